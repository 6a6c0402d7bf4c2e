"""What could be misread is read rightly, refused, or read with a warning."""

import numpy as np
import pytest

import pdeflow as pf

from tables import read, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = "t,c\n0,1.0\n1,1.5\n2,3.5\n"
SAMPLES = "sample,t,c\nA,0,1.0\nB,1,1.5\nC,2,3.5\n"
VALUES = [1, 1.5, 3.5]
LONG = "t,c\n" + "".join(f"{row},0.5\n" for row in range(4000))


@pytest.mark.parametrize(
    ("header", "name", "column"),
    [
        ("t,T (°C)", "T", 1),
        ("t (s),T (K)", "t", 0),
        ("t (s),T (K)", "T", 1),
        ("h,H [ft of water]", "H", 1),
        ("C_1,c 1", "c1", 1),
        ("X,Y", "y", 1),
        ("Time (s),Signal", "time", 0),
        ("time (corrected),Time", "time", 1),
        ("c (sd),c (mg/kg)", "c", 1),
        ("t,k (W/(m K))", "k", 1),
        ("% x,y", "x", 0),
    ],
)
def test_a_name_finds_its_column(tmp_path, header, name, column):
    assert read(tmp_path, f"{header}\n0,1\n")[name].tolist() == [column]


@pytest.mark.parametrize(
    ("header", "name"), [("T", "t"), ("T (K)", "t"), ("dT", "dt"), ("c (mm)", "c (mM)")]
)
def test_a_symbol_in_its_other_case_is_doubted(tmp_path, header, name):
    table = read(tmp_path, f"time,{header}\n0,1\n")
    with pytest.warns(UserWarning, match="its case differs") as raised:
        assert table[name].tolist() == [1]
    assert raised[0].filename == __file__


@pytest.mark.parametrize("header", ["log(c),x", "c (sd),x", "c (sd) (mg/L),x", "c (mM),c (g/L)"])
def test_a_name_does_not_find_another_quantity(tmp_path, header):
    with pytest.raises(pf.InputError, match="'c'"):
        read(tmp_path, f"{header}\n0,1\n")["c"]


@pytest.mark.parametrize(
    "content",
    [
        TABLE + "Mean,2\nSE,0.76\nn,3\n",
        TABLE + "\nStd. dev.:,1.3\n",
        "c,t\n1.0,0\n1.5,1\n3.5,2\n2.0,Mean\n0.76,SE\n",
        TABLE + "END\n",
        SAMPLES + "Gemiddelde,1,2.0\n",
        SAMPLES.replace("c\n", "c\n,-,[-]\n"),
        SAMPLES + "\nAverage (n=3),,2.0\n",
        SAMPLES + "Total,3,6.0\n",
        SAMPLES + "Min,0,1.0\nMax,2,3.5\nSD,1.00,1.32\n",
        " ,Label,c\n1,,1.0\n2,,1.5\n3,,3.5\n4,Mean,2\n5,SD,1.323\n6,Min,1\n7,Max,3.5\n",
        "t,c\n00:00:00,1.0\n00:01:00,1.5\n00:02:00,3.5\nMean,2\n",
        TABLE + "\nc(t): the concentration\nT2m: air at 2 m\n",
    ],
)
def test_what_is_surely_no_data_is_passed_over(tmp_path, content):
    assert read(tmp_path, content)["c"].tolist() == VALUES


def test_a_first_reading_that_is_a_word_is_not_taken_for_the_names(tmp_path):
    table = read(tmp_path, "time,c\n08:00:00,Err\n08:01:00,1.5\n", missing="Err")
    assert table.times("time").tolist() == [0, 60]
    with pytest.raises(pf.InputError, match=r"line 2.*'Err'.*missing="):
        read(tmp_path, "time,c\n08:00:00,Err\n08:01:00,1.5\n")["c"]


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (SAMPLES + "Average (n=2),,2.5\n", 5),
        (SAMPLES + "Mean,1,2.0\nD,3,4.0\n", 5),
        (SAMPLES + "Minimum,0,1.0\nMaximum,2,3.5\n", 5),
        ("c,t\n1.0,0\n1.5,1\n3.5,2\n2.0,Mean\n4.0,3\n", 5),
        (SAMPLES + "All,1,2.0\n", 5),
        (SAMPLES + "std,0,9.0\nN,0,8.0\n", 5),
        (SAMPLES + "SE,0.9,0.1\n", 5),
        (SAMPLES + "Keskiarvo,1.000,2.000\n", 5),
        (SAMPLES + ",,1.323\n", 5),
        (TABLE + "\nRun 2,\n0,7.0\n", 6),
        (TABLE + "\n,9.9\n", 6),
        (TABLE + ",6.0\n", 5),
        (TABLE + "\n3,6.0\n", 6),
        (TABLE + "! port,50\n", 5),
        (SAMPLES + "% blank,0,0.1\n", 5),
        (",t,c\n,0,1.0\n,1,1.5\n,2,3.5\nSlope,1,1.25\n", 5),
        (TABLE + "Slope,1.25\n", 5),
        (TABLE + "t,20\n0,7.0\n", 5),
    ],
)
def test_a_row_that_may_be_a_summary_is_kept_with_a_warning(tmp_path, content, line):
    with pytest.warns(UserWarning, match=rf"line {line}.*skip=\[{line}"):
        assert len(read(tmp_path, content)["c"]) > 3
    assert read(tmp_path, content, skip=range(5, 9))["c"].tolist() == VALUES


@pytest.mark.parametrize(
    "content",
    [
        "t,wind,c\n0,N,1.0\n1,NE,1.5\n2,SE,3.5\n",
        "t,c,unit\n0,1.0,s\n1,1.5,min\n2,3.5,min\n",
        "t,kind,c\n0,mean,1.0\n0,sd,1.5\n1,mean,3.5\n",
        "name,c\nMax,1.0\nAnn,1.5\nEve,3.5\n",
        "t,c\n0,1.0\n1,1.5\n\n2,3.5\n",
        "t,c\n0,1.0\n#1,9.0\n1,1.5\n2,3.5\n",
        "# t c\n0 1.0\n1 1.5\n2 3.5\n# the end\n",
    ],
)
def test_ordinary_rows_raise_no_doubt(tmp_path, content):
    assert read(tmp_path, content)["c"].tolist() == VALUES


@pytest.mark.parametrize("first", [TABLE, LONG], ids=["short", "long"])
@pytest.mark.parametrize(
    ("second", "offset"),
    [
        ("\nt,c\n0,7.0\n", 2),
        ("\n\nFit\nwell,rate,c\n,1/s,mM\nA1,3,7.0\n", 4),
        ("# second run\nhours,c\n0,7.0\n", 2),
    ],
)
def test_a_second_table_is_read_only_on_request(tmp_path, first, second, offset):
    header = first.count("\n") + offset
    with pytest.warns(UserWarning, match=f"a further table begins; header={header} "):
        assert len(read(tmp_path, first + second)) == first.count("\n") - 1
    assert read(tmp_path, first + second, header=header)["c"].tolist() == [7]


@pytest.mark.parametrize(
    ("content", "message", "rows"),
    [
        ("t,c\n0,7\n1,8\n\nt,c,d\n" + "0,1,2\n" * 5, "above the table are passed over", 5),
        ("# t c\n0 1\n\n# t d\n0 2\n", "line 4: a comment names the columns anew", 2),
        ("# t c\n0 1\n# x T\n0 2\n", "line 3: a comment names the columns anew", 2),
        ("mouse,c\n#1,1.5\n2,2.5\n3,3.5\n", "begin with #", 2),
        ("id,c\n#1,ND\nctl,2.5\nref,3.5\n", "begin with #", 2),
        ("id,t,c\nx,,0\ny,,0\n,0,1\n,1,2\n,2,3\n", r"description.*skip=\[2, 3\]", 5),
        (TABLE + "\nResults\n,1,2\nA,0.5,0.7\n", "line 6.*does not fit the columns", 3),
        (TABLE + "\nGain,100,auto\nLamp,on,5\n", "line 6.*does not fit the columns", 3),
    ],
)
def test_other_parts_of_a_file_are_mentioned(tmp_path, content, message, rows):
    with pytest.warns(UserWarning, match=message):
        assert len(read(tmp_path, content)) == rows


@pytest.mark.parametrize("label", ["SD", "SE", "std", "average", "total", "max"])
@pytest.mark.parametrize("form", ["{t},{c},{label}", "{label},{t},{c}"])
def test_the_last_condition_of_a_long_table_is_no_summary(tmp_path, label, form):
    values = np.random.default_rng(0).random(12).round(1)
    rows = [
        form.format(t=row % 6, c=value, label="YPD" if row < 6 else label)
        for row, value in enumerate(values)
    ]
    content = "\n".join([form.format(t="t", c="c", label="medium"), *rows])
    np.testing.assert_array_equal(read(tmp_path, content)["c"], values)


def test_a_condition_named_total_may_alternate_with_another(tmp_path):
    content = "t,fraction,c\n0,free,1\n0,total,3\n1,free,1.2\n1,total,3.1\n"
    assert len(read(tmp_path, content)) == 4


def test_a_summary_is_proven_only_by_all_its_numbers(tmp_path):
    with pytest.warns(UserWarning, match="line 5.*may be a summary"):
        assert len(read(tmp_path, "t,c,kind\n0,1,a\n1,2,b\n2,4,c\n3,9.1,total\n")) == 4


def test_repeated_names_without_a_gap_are_refused_as_such(tmp_path):
    with pytest.raises(pf.InputError, match=r"further table.*header=5.*skip=\[5\]"):
        read(tmp_path, TABLE + TABLE)["c"]


def test_a_first_row_of_dashes_may_be_units_or_missing_values(tmp_path):
    content = "a,c\n-,-\n0,1.0\n"
    with pytest.warns(UserWarning, match=r"line 2.*taken for the units.*missing=\['-'\]"):
        assert read(tmp_path, content)["c"].tolist() == [1]
    np.testing.assert_array_equal(read(tmp_path, content, missing="-")["c"], [np.nan, 1])


def test_summaries_in_a_workbook(tmp_path):
    rows = [["well", "c"], ["A1", 0.1], ["A2", 0.2], ["A3", 0.4]]
    assert len(pf.read_table(workbook(tmp_path, [*rows, ["Mean", 0.7 / 3]]))) == 3
    with pytest.warns(UserWarning, match="line 6.*summary"):
        pf.read_table(workbook(tmp_path, [*rows, [], [None, 0.7]]))


@pytest.mark.parametrize("delimiter", ",\t ")
@pytest.mark.parametrize(("middle", "unasked"), [("blank", [1.5]), ("#2", VALUES), ("2", [1.5])])
def test_samples_whose_names_begin_with_a_hash(tmp_path, delimiter, middle, unasked):
    content = f"sample,c\n#1,1.0\n{middle},1.5\n#3,3.5\n".replace(",", delimiter)
    with pytest.warns(UserWarning, match="begin with #.*comments=False"):
        assert read(tmp_path, content)["c"].tolist() == unasked
    table = read(tmp_path, content, comments=False)
    assert (table["c"].tolist(), table.text("sample")[0]) == (VALUES, "#1")
    if middle != "#2":
        assert read(tmp_path, content, comments=True)["c"].tolist() == [1.5]


@pytest.mark.parametrize("code", ["-9999", "-999.0", "-99.9", "9999", "-7999", "-9900", "9.9E+37"])
def test_a_sentinel_is_doubted_until_it_is_declared(tmp_path, code):
    content = f"t,c\n0,-1.5\n1,{code}\n2,4.5\n"
    with pytest.warns(UserWarning, match=r"line 3, column 'c'.*pass missing=\["):
        assert read(tmp_path, content)["c"][1] == float(code)
    for declared in (float(code), [code]):
        values = read(tmp_path, content, missing=declared)["c"]
        np.testing.assert_array_equal(values, [-1.5, np.nan, 4.5])


@pytest.mark.parametrize(
    "values",
    ["999 1005 1013", "0 500 999", "10 50 99.9", "-99 -90 -60", "1e19 3e20 8e21", "5e22 6e22"],
)
def test_ordinary_values_are_no_sentinels(tmp_path, values):
    table = read(tmp_path, "\n".join(["c", *values.split()]))
    assert table["c"].tolist() == list(map(float, values.split()))


@pytest.mark.parametrize(
    "content",
    [
        "t\tc\n0\t1.200\n1\t2.450\n",
        "t,c\n0,1.200\n1,980\n",
        "t c\n0 1.234\n1 980\n",
        "t\tc\n1.1\t1.200\n1.2\t980\n",
    ],
)
def test_a_point_that_may_mark_thousands_is_doubted(tmp_path, content):
    with pytest.warns(UserWarning, match="line 2.*decimals or thousands.*decimal="):
        as_decimals = read(tmp_path, content)["c"][0]
    assert read(tmp_path, content, decimal=".")["c"][0] == as_decimals
    assert read(tmp_path, content, decimal=",")["c"][0] == pytest.approx(1000 * as_decimals)


@pytest.mark.parametrize(
    "content", ["t,c\n0,1.200\n1,2.450\n", "t\tc\n0.5\t1.200\n", "c\n1.200e0\n"]
)
def test_a_point_that_hardly_marks_thousands_is_not(tmp_path, content):
    assert read(tmp_path, content)["c"][0] == 1.2


@pytest.mark.parametrize("dash", ["-", "--", "\N{EN DASH}", "\N{EM DASH}"])
def test_a_dash_is_missing(tmp_path, dash):
    np.testing.assert_array_equal(read(tmp_path, f"t,c\n0,{dash}\n1,2\n")["c"], [np.nan, 2])


@pytest.mark.parametrize("cell", ["ND", "n.d.", "<0.05", "> 200", "<LOQ", "BLQ"])
def test_a_value_beyond_a_limit_is_refused_until_it_is_declared(tmp_path, cell):
    content = f"well,c\nA,{cell}\nB,0.5\n"
    with pytest.raises(pf.InputError, match=r"line 2.*missing=.*censored="):
        read(tmp_path, content)["c"]
    table = read(tmp_path, content, missing=[cell.lower()])
    np.testing.assert_array_equal(table["c"], [np.nan, 0.5])
    assert table.text("c").tolist() == [cell, "0.5"]
