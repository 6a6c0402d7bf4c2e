"""The command, in this process where possible."""

import json
import re
import runpy

import numpy as np
import pytest

import pdeflow as pf
from pdeflow.cli import main

from harness import launch, pdeflow, python, succeeded

FILE = """
import pdeflow as pf
import cases

METHOD = pf.GaussNewton(max_iterations=77)
STARTS = 2


def problem(comm, cubic: float = 0.0, broken=False):
    if broken:
        return undefined_name
    return cases.reaction(comm, cubic=cubic)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text(FILE)

    def command(line):
        status = main(line.split())
        return status, "".join(capsys.readouterr())

    return command


def test_fit_uses_the_files_defaults_unless_told_otherwise(run):
    status, printed = run("fit mine.py --set cubic=1.5 --option tolerance=1e-9 --out a")
    assert status == 0
    assert "gauss-newton: 2 of 2 starts converged, 2 to the best objective" in printed
    settings = pf.load("a").settings
    assert settings["options"] == {"tolerance": 1e-9, "max_iterations": 77}
    assert settings["arguments"] == {"cubic": 1.5}
    assert settings["file"].endswith("mine.py")
    assert len(settings["inputs"][settings["file"]]) == 64

    line = "fit mine.py --method flow --option retraction=1e7 --starts 1 --seed 3 --out b --quiet"
    assert run(line) == (0, "")
    fit = pf.load("b")
    assert (fit.method, len(fit.starts), fit.settings["seed"]) == ("flow", 1, 3)
    assert set(fit.starts[0].history["retraction"]) == {1e7}


def test_no_converged_start_is_status_one(run, tmp_path):
    status, printed = run("fit mine.py --option max-iterations=1 --out a")
    assert status == 1
    assert "2 x iteration limit" in printed
    assert json.loads((tmp_path / "a/result.json").read_text())["parameters"]["k"]["stderr"] is None


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nothing.py", "no problem file or example 'nothing.py'; available: belousov"),
        ("fit mine", "did you mean 'mine.py'"),
        ("fit mine.py --set cubik=1", "did you mean 'cubic'"),
        ("fit mine.py --set cubic", "KEY=VALUE"),
        ("fit mine.py --set cubic=much", "cubic must be a number"),
        ("fit mine.py --set broken=true", "mine.py, line 11: NameError"),
        ("fit mine.py --method magic", "no method 'magic'; available: flow, gauss-newton"),
        ("fit mine.py --option mode=trajectory", "no option 'mode'; available: tolerance"),
        ("fit mine.py --starts 0", "starts must be"),
        ("fit mine.py --starts many", "invalid int value"),
        ("fit mine.py --ranks-per-start 2", "do not divide"),
        ("check ccl21 --set data=none.csv", "no table 'none.csv'"),
        ("simulate ccl21 --set mesh=none.msh", "no mesh file 'none.msh'"),
        ("examples ccl", "did you mean 'ccl21'"),
    ],
)
def test_bad_input_is_status_two_and_one_line(run, line, message):
    status, printed = run(line)
    assert status == 2
    assert message in printed
    assert printed.count("\n") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def problem(:", "line 1"),
        ("x = 1", "must define a function problem"),
        ("def problem(comm): pass", "NoneType"),
        ("def problem(comm, data): pass", "'data'"),
        ("def problem(data='a.csv'): pass", "must be the communicator"),
        ("import pdeflow\npdeflow.read_table('none.csv')", "(at bad.py, line 2)"),
    ],
)
@pytest.mark.parametrize("command", ["fit", "check"])
def test_bad_problem_files(run, tmp_path, command, text, message):
    (tmp_path / "bad.py").write_text(text)
    status, printed = run(f"{command} bad.py")
    assert (status, message in printed) == (2, True)


def test_check(run):
    status, printed = run("check mine.py")
    assert status == 0
    assert "parameter k = 1 in [0.01, 10], log scale" in printed
    rates = re.search(r"gradient (\S+) .*Hessian (\S+)", printed).groups()
    assert list(map(float, rates)) == pytest.approx([2, 3], abs=0.2)


def test_simulate_writes_predictions_and_spares_a_fit(run, tmp_path):
    assert run("simulate mine.py --out s")[0] == 0
    table = pf.read_table("s/observation1.csv")
    np.testing.assert_allclose(table["x"], np.linspace(0, 1, 15))
    mean = np.trapezoid(table["prediction"], table["x"])
    assert mean == pytest.approx(np.sqrt(np.pi) / 6, rel=1e-3)  # the integral of the source
    assert (tmp_path / "s/states/u.pvd").exists()
    run("fit mine.py --out a")
    assert run("simulate mine.py --out a")[0] == 2


def test_simulate_says_when_a_solution_blows_up(run, tmp_path):
    (tmp_path / "hot.py").write_text(
        "import cases, ufl, pdeflow as pf\n"
        "def problem(comm):\n"
        "    u, v = cases.state_and_test(cases.unit_mesh(1, 2, comm))\n"
        "    model = pf.Transient(-u**2 * v * ufl.dx, u, initial=0.4, dt=0.01)\n"
        "    return pf.Problem(pf.Observation(model, u, ufl.dx, times=3.0))\n"
    )
    status, printed = run("simulate hot.py")
    assert status == 1
    assert float(re.search(r"t = ([\d.]+)", printed)[1]) == pytest.approx(2.5, abs=0.03)


@pytest.mark.parametrize("name", ["ccl21", "pom1", "scratch"])
def test_a_printed_example_is_a_problem_file_that_recovers_what_it_simulates(run, tmp_path, name):
    assert name in run("examples")[1]
    (tmp_path / "copy_of_example.py").write_text(run(f"examples {name}")[1])
    status, printed = run("fit copy_of_example.py --starts 3 --out a")
    assert (status, "simulating" in printed) == (0, True)
    fit = pf.load("a")
    for parameter, truth in runpy.run_path("copy_of_example.py")["SIMULATED"].items():
        assert abs(fit.values[parameter] - truth) < 4 * fit.stderr[parameter]


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_has_gone_does_not_end_the_fit(tmp_path, unbuffered):
    command = ("-m", "pdeflow", "fit", "pom1", "--starts", 1, "--out", tmp_path)
    with launch(*command, PYTHONUNBUFFERED=unbuffered) as job:
        job.stdout.close()
        job.stderr.close()
    assert job.returncode == 0
    assert pf.load(tmp_path).converged


def test_streams_that_were_never_open_do_not_end_the_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.stdout", None)
    monkeypatch.setattr("sys.stderr", None)
    assert main(["fit", "pom1", "--starts", "2", "--out", str(tmp_path)]) == 0
    assert pf.load(tmp_path).converged


def test_help_loads_no_dolfinx():
    imports = python("-X", "importtime", "-m", "pdeflow", "--help")
    assert "simulate" in succeeded(imports)
    assert not {"dolfinx", "mpi4py", "numpy"} & set(imports.stderr.split())


def test_without_dolfinx_the_command_says_how_to_get_it(tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise ModuleNotFoundError('No module named dolfinx')")
    run = pdeflow("fit", "ccl21", PYTHONPATH=str(tmp_path))
    assert (run.returncode, "[binary]" in run.stderr, "Traceback" in run.stderr) == (2, True, False)
