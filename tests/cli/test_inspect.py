"""`pdeflow inspect`, and the doubts about files in the other commands."""

import io
from pathlib import Path

import numpy as np
import pytest

import pdeflow as pf
from pdeflow.cli.entry import main

import harness

LOGGER = """Site 4
time,well,T (°C),flow
,,,gpm
2024-03-01 08:00,A,4.5,ND
2024-03-01 09:00,A,-9999,2
# paused
2024-03-01 10:30,B\x1b[2J,NA,3

Checked by the lab
"""

PROBLEM = """
import pdeflow as pf

def problem(comm):
    table = pf.read_table("data.csv")
    point = pf.point_mesh(comm)
    level = pf.Parameter(point, "level", 1.0)
    seen = pf.Observation(None, level, times=table["t"], data=table["c"], noise=pf.Normal(1.0))
    return pf.Problem(seen)
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inspected(capsys, *arguments):
    assert main(["inspect", *map(str, arguments)]) == 0
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_a_table(capsys):
    Path("log.csv").write_text(LOGGER, encoding="utf-8")
    lines = inspected(capsys, "log.csv")
    assert lines[1] == "names on line 2; 3 row(s) of data on lines 4 to 7"
    assert lines[3:7] == [
        "time times from 2024-03-01 08:00 to 2024-03-01 10:30, 9,000 s apart",
        "well text: 'A' (2), 'B\\x1b[2J' (1)",
        "T (°C) °C numbers from -9999 to 4.5, 1 missing",
        "flow gpm numbers, but see below",
    ]
    assert [line.split()[3] for line in lines if line.startswith("passed")] == list("1369")
    assert "missing=[-9999]" in lines[-2]
    assert "censored=" in lines[-1]

    lines = inspected(capsys, "log.csv", "--option", "missing=ND,-9999", "--option", "skip=7")
    assert lines[6] == "flow gpm numbers from 2 to 2, 1 missing"
    assert not any(line.startswith("warning") for line in lines)


def test_a_table_without_names_and_an_image_need_no_dolfinx():
    Path("bare.dat").write_text("1 2\n3 4\n")
    np.save("image.npy", np.arange(6.0).reshape(2, 3))
    script = (
        "import sys, pdeflow.cli.entry as cli\n"
        "for file in sys.argv[1:]: cli.main(['inspect', file])\n"
        "assert 'dolfinx' not in sys.modules"
    )
    printed = harness.succeeded(harness.python("-c", script, "bare.dat", "image.npy"))
    for expected in ("numbers from 2 to 4", "names=", "2 rows, 3 columns", "from 0 to 5"):
        assert expected in printed


def test_a_name_that_the_terminal_cannot_show_is_escaped(monkeypatch):
    Path("log.csv").write_text(LOGGER, encoding="utf-8")
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr("sys.stdout", terminal)
    assert main(["inspect", "log.csv"]) == 0
    assert rb"T (\xb0C)" in terminal.buffer.getvalue()


def test_a_mesh(capsys):
    lines = inspected(capsys, Path(pf.__file__).parent / "examples" / "vessel.msh")
    assert any(line.startswith("cell group 'vessel'") for line in lines)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "no file 'absent.csv'"),
        (["ragged.csv"], "line 3: 3 cells"),
        (["ragged.csv", "--option", "channel=1"], "no option 'channel'"),
    ],
)
def test_refusals(capsys, arguments, message):
    Path("ragged.csv").write_text("x,y\n1,2\n1,2,3\n4,5\n")
    assert main(["inspect", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_a_doubt_about_a_file_reaches_the_check_and_the_saved_fit(capsys):
    Path("data.csv").write_text("t,c\n0,1.5\n1,-999\n2,2.5\n")
    Path("level.py").write_text(PROBLEM)
    assert main(["check", "level.py"]) == 0
    assert "warning: data.csv, line 3, column 'c': -999" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="missing="):
        main(["fit", "level.py", "--out", "run", "--quiet"])
    assert sum("missing=[-999]" in text for text in pf.load("run").warnings) == 1
