"""The same answers under mpiexec, and no hang on the error path."""

import json

import numpy as np
import pytest

import pdeflow as pf
from pdeflow.examples import conductivity

from cases import WORLD
from harness import ROOT, pdeflow, python, succeeded


def results(ranks):
    printed = succeeded(python(ROOT / "tests/parallel_run.py", ranks=ranks))
    return json.loads(printed.splitlines()[-1])


def test_one_two_and_three_ranks_agree():
    serial = results(1)
    for ranks in (2, 3):
        for case, numbers in results(ranks).items():
            for name, values in numbers.items():
                expected = np.array(serial[case][name])
                tolerance = 1e-7 if name == "estimates" else 1e-9
                if name == "hessian" and "censored" in case:
                    tolerance = 1e-6  # a tail's curvature is a difference of differences
                floor = 1e-12 * np.abs(expected).max()
                np.testing.assert_allclose(values, expected, tolerance, floor, err_msg=case + name)


def test_groups_of_ranks_share_the_starts(tmp_path):
    fits = []
    for ranks, per_start in ((1, 1), (2, 1), (2, 2)):
        folder = tmp_path / f"{ranks}-{per_start}"
        options = ("--starts", 3, "--ranks-per-start", per_start, "--out", folder)
        assert succeeded(pdeflow("fit", "pom1", *options, ranks=ranks)).count("std. error") == 1
        assert len(list(folder.glob("states/*.vtu"))) == per_start
        fits.append(pf.load(folder))
    for fit in fits[1:]:
        assert [start.initial for start in fit.starts] == [s.initial for s in fits[0].starts]
        assert fit.agreeing == 3
        assert fit.values == pytest.approx(fits[0].values, rel=1e-4)


def test_a_field_that_two_ranks_saved_loads_on_one(tmp_path):
    succeeded(
        pdeflow(
            "fit",
            "conductivity",
            "--set",
            "n=8",
            "--ranks-per-start",
            2,
            "--out",
            tmp_path,
            ranks=2,
        )
    )
    fit = pf.load(tmp_path)
    succeeded(
        pdeflow("fit", "conductivity", "--set", "n=8", "--out", tmp_path)
    )  # it is the same fit
    assert conductivity.problem(WORLD, n=8).value(fit.values) == pytest.approx(
        fit.objective, rel=1e-10
    )


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("pf.read_mesh('missing.msh', comm)", "no mesh file"),
        ("pf.Observation(*cases.line(comm), pf.Points([2.0]), data=[1])", "outside the mesh"),
        ("1 / (comm.rank - 1), comm.barrier()", "ZeroDivisionError"),
    ],
)
def test_an_error_ends_all_ranks_with_one_message(tmp_path, body, message):
    (tmp_path / "bad.py").write_text(f"import cases, pdeflow as pf\ndef problem(comm): {body}")
    run = pdeflow("fit", tmp_path / "bad.py", ranks=2, timeout=90)
    assert run.returncode == 2
    assert run.stderr.count(message) == 1


def test_ranks_that_collect_their_garbage_at_other_times_do_not_hang():
    """PETSc's communicator must outlive each run of a method, and Laplace noise takes many."""
    script = """
import gc
import pdeflow as pf
import cases, noisy
problem = noisy.problem(noisy.ode(cases.WORLD), "Laplace")
if cases.WORLD.rank:
    gc.disable()
else:
    gc.set_threshold(20, 1, 1)
assert pf.estimate(problem, fix={"a": 0.8, "b": 0.1}, progress=False).converged
"""
    succeeded(python("-c", script, ranks=2, timeout=60))
