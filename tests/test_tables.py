"""Tables as people save them."""

import numpy as np
import pytest

import pdeflow as pf

CLEAN = "x,y,value\n0.5,1.5,2e-3\n-1,2,\n"


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return pf.read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "# a comment\n\n X , Y , Value,\n0.5, 1.5, 0.002,\n,,,\n-1,2,NA,\n",
        '"x","y","value",note\n"0.5",1.5,2E-3,"a, b"\n\N{MINUS SIGN}1,2,#N/A,c',
        "  x   y  value\n0.5 1.5  2e-3\n -1   2   nan\n",
    ],
)
def test_forms_of_one_table(tmp_path, content):
    table = read(tmp_path, content)
    np.testing.assert_array_equal(table["x", "y"], [[0.5, 1.5], [-1, 2]])
    np.testing.assert_array_equal(table["value"], [0.002, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n", "no column 'x'.*available: a, b"),
        ("x,x\n1,2\n", "2 columns named 'x'"),
        ("x,y\n\n1,2\noops,3\n", "line 4, column 'x': 'oops' is not a number"),
        ("x,y\n1,2\n3\n", "line 3: 1 cells"),
        ("x,y\n1,2,3\n", "line 2: 3 cells"),
        ("1,2\n3,4\n", "must name the columns"),
        ("x,y\n", "no data"),
        ("x;y\n1,234;1\n12;2\n", "decimals or thousands"),
        ("x;y\n1,5;1\n2.5;2\n", "has a point"),
        ("x,y\n1_0,2\n", "not a number"),
        ("x,\N{MICRO SIGN}m\n1,2\n".encode("cp1252"), "line 1: not UTF-8"),
        (b"PK\x03\x04\0\0", "not a text table"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(pf.InputError, match=message):
        read(tmp_path, content)["x"]


def test_a_missing_file_lists_its_neighbours(tmp_path):
    read(tmp_path, CLEAN)
    with pytest.raises(pf.InputError, match=r"tabel.csv.*available: .*table.csv"):
        pf.read_table(tmp_path / "tabel.csv")
