"""The headers of instruments and programs."""

import numpy as np
import pytest

import pdeflow as pf

from tables import read, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COMSOL = (
    "% Model:     rod.mph\n% Version:   COMSOL 6.2.0.290\n% Nodes:     2\n% Description: Heat\n"
)
LABVIEW = (
    "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
    "Y_Unit_Label\tVolts\tVolts\t\nDelta_X\t1\t1\t\n***End_of_Header***\t\t\t\n"
    "X_Value\tx\tT\tComment\n0\t0.5\t20.5\n1\t1.5\t21.5\tlid opened\n"
)

FILES = {
    "COMSOL text": COMSOL + "% x      T (K)\n0.5      20.5\n1.5      21.5\n",
    "COMSOL CSV": COMSOL.replace(":  ", ",") + "% x,T (K)\n0.5,20.5\n1.5,21.5\n",
    "COMSOL times": COMSOL + "% x   T   u (K) @ t=0 u (K) @ t=1\n0.5 20.5 1 2\n1.5 21.5 3 4\n",
    "LabVIEW": LABVIEW,
    "LabVIEW with commas": LABVIEW.replace(".", ","),
    "TOA5": '"TOA5","Plot","CR300","77","OS9","CPU:a.CR3","1","Min"\n"TIMESTAMP","x","T"\n'
    '"TS","m","Deg C"\n"","Smp","Avg"\n"2024-01-05 00:00:00",0.5,20.5\n'
    '"2024-01-05 00:01:00",1.5,21.5\n',
    "RDB": "# Survey\n#\nagency\tx\tT\tT_cd\n5s\t14n\t14n\t10s\n"
    "USGS\t0.5\t20.5\tA\nUSGS\t1.5\t21.5\n",
    "R": '"x" "T"\n"a" 0.5 20.5\n"b" 1.5 21.5\n',
    "R with tabs": '"x"\t"T"\n"7"\t0.5\t20.5\n"9"\t1.5\t21.5\n',
    "NIST": "NIST/ITL StRD\nData:  1 Response (T)\n  b1 =  5  2  2.3E+02\n\nData:  T   x\n"
    "  20.5E0  0.5E0\n  21.5E0  1.5E0\n",
    "savetxt with commas": "# run 3 of May\n# x T\n0.5,20.5\n1.5,21.5\n",
    "savetxt with blanks": "# x,T\n0.5 20.5\n1.5 21.5\n",
    "savetxt with both": "# x, T\n0.5 20.5\n1.5 21.5\n",
    "MATLAB": "% x T\n0.5 20.5\n1.5 21.5\n",
    "Tecplot": 'VARIABLES = "x", "T"\n0.5 20.5\n1.5 21.5\n',
    "date and time": "when x T\n1/30/2024 1:00 PM 0.5 20.5\n1/30/2024 2:00 PM 1.5 21.5\n",
    "a last column of notes": "x,T,Notes\n0.5,20.5\n1.5,21.5\n",
    "a rule": "x     T\n----- -----\n0.5   20.5\n1.5   21.5\n",
    "settings": "Serial,1234,\nGain,2,\n\nwell,x,T\nA1,0.5,20.5\nA2,1.5,21.5\n",
    "units of a clock": "time,x,T\nhh:mm,-,-\n08:00,0.5,20.5\n08:10,1.5,21.5\n",
    "a name like a limit": "ND,0,x,T\n1,2,0.5,20.5\n1,2,1.5,21.5\n",
    "OpenFOAM": "# Probe 0 (0 1 0.5)\n# x  T  0\n0.5 20.5 1\n1.5 21.5 1\n",
    "a serial number": "Serial:\n2144\nTime,x,T\n1:00 pm,0.5,20.5\n2:00 pm,1.5,21.5\n",
    "a count": "2\nx T\n0.5 20.5\n1.5 21.5\n",
}
UNITS = [
    "ft,°F",
    "gpm,NTU",
    "mg/kg,‰",
    "[furlong],[Jy]",
    "(rods),(ticks)",
    "1,K",
    "W m-2,",
    "-,psu",
]
FILES |= {f"units {units}": f"x,T\n{units}\n0.5,20.5\n1.5,21.5\n" for units in UNITS}


@pytest.mark.parametrize("name", FILES)
def test_a_header_needs_no_options(tmp_path, name):
    assert read(tmp_path, FILES[name])["x", "T"].tolist() == [[0.5, 20.5], [1.5, 21.5]]


def test_comsol_names_keep_their_times(tmp_path):
    content = COMSOL + "% x     T (K) @ t=0 T (K) @ t=0.5\n0.5 20 21\n"
    assert read(tmp_path, content).columns == ["x", "T (K) @ t=0", "T (K) @ t=0.5"]


def test_comsol_names_that_run_together_are_refused(tmp_path):
    content = COMSOL + "% Time (s)      Power (W), Probe 1Heat (K), Probe 2\n0 20 21\n"
    with pytest.raises(pf.InputError, match=r"line 6.*names="):
        read(tmp_path, content)


def test_a_further_segment_of_labview_is_no_data(tmp_path):
    with pytest.warns(UserWarning, match="a further table"):
        table = read(tmp_path, LABVIEW + "\t\n" + LABVIEW[LABVIEW.index("Channels") :])
    assert table["T"].tolist() == [20.5, 21.5]


def test_row_names_without_quotes_are_doubted(tmp_path):
    with pytest.warns(UserWarning, match="row name.*names="):
        assert read(tmp_path, "x T\n1 0.5 20.5\n2 1.5 21.5\n")["x"].tolist() == [0.5, 1.5]
    with pytest.raises(pf.InputError, match="line 2: 3 cells"):
        read(tmp_path, "x T\n0.1 0.5 20.5\n0.2 1.5 21.5\n")


def test_units_that_are_not_known_are_doubted(tmp_path):
    with pytest.warns(UserWarning, match=r"line 2.*taken for the units; skip=\[2\]"):
        assert read(tmp_path, "x,T\nrods,ticks\n1,2\n", header=1)["x"].tolist() == [1]


@pytest.mark.parametrize("first", ["2024-01-05 10:00,NA,NA", "A,,", "A,ND,ND"])
def test_a_first_row_without_values_is_data(tmp_path, first):
    key = first.partition(",")[0]
    table = read(tmp_path, f"key,x,T\n{first}\n{key},1,2\n", missing="ND")
    np.testing.assert_array_equal(table["x"], [np.nan, 1])


@pytest.mark.parametrize("above", ["", "# from the solver\n", "Run of May\n\n", "a b\nm s\n"])
def test_names_for_a_file_that_has_none_or_others(tmp_path, above):
    table = read(tmp_path, above + "0.5 20.5\n1.5 21.5\n", names=["x", "T"])
    assert table["x", "T"].tolist() == [[0.5, 20.5], [1.5, 21.5]]


def test_a_file_without_names_is_refused_and_loses_no_row(tmp_path):
    with pytest.raises(pf.InputError, match=r"pass 2 name\(s\) as names="):
        read(tmp_path, "# from the solver\n0.5 20.5\n")
    with pytest.raises(pf.InputError, match="line 1, column 'x': 'oops'"):
        read(tmp_path, "oops,1\n0.5,2\n0.7,3\n", names=["x", "T"])["x"]
    assert len(pf.read_table(workbook(tmp_path, [[1, 2], [3, 4]]), names=["x", "T"])) == 2


def test_a_title_above_unnamed_columns_is_refused_with_the_number_of_names(tmp_path):
    content = "well number F50\n0.5,20.5\n1.5,21.5\n"
    with pytest.raises(pf.InputError, match="pass 2 names as names="):
        read(tmp_path, content)
    assert read(tmp_path, content, names=["t", "s"])["t"].tolist() == [0.5, 1.5]


def segmented(*starts, name="T"):
    head = "LabVIEW Measurement\t\nMulti_Headings\tYes\n***End_of_Header***\t\n"
    names = ["T"] + [name] * (len(starts) - 1)
    return head + "".join(
        f"\t\nChannels\t1\t\nDate\t2024/03/14\t\nX0\t{start}\t\n***End_of_Header***\t\t\n"
        f"X_Value\t{name}\tComment\n{start}\t20.5\n{start + 1}\t21.5\n"
        for start, name in zip(starts, names, strict=True)
    )


def test_the_segments_of_labview_are_joined_if_they_have_the_same_channels(tmp_path):
    assert read(tmp_path, segmented(0, 2, 4))["X_Value"].tolist() == list(range(6))
    with pytest.warns(UserWarning, match="line 17: a segment begins its time anew"):
        assert read(tmp_path, segmented(0, 0))["T"].tolist() == [20.5, 21.5] * 2
    with pytest.raises(pf.InputError, match=r"line \d"):
        read(tmp_path, segmented(0, 2, name="p"))["T"]


def test_comsol_names_with_parameters_between_commas(tmp_path):
    content = COMSOL + "% x,T (K) @ t=10, k=0.5,T (K) @ t=10, k=1.5\n0.1,20,21\n"
    assert read(tmp_path, content)["T (K) @ t=10, k=1.5"].tolist() == [21]
