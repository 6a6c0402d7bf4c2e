"""`pdeflow sample` and `pdeflow laplace`: on several ranks, and after a kill."""

import shutil
import signal
import time

import numpy as np
import pytest

import pdeflow as pf
from pdeflow.cli import main

import posteriors
from harness import launch, pdeflow, succeeded

# A nonlinear model, whose solves would remember a chain's past if anything did.
REACTION = """
import cases, pdeflow as pf
from pdeflow.estimation.jobs import runner

runner.SAVE_SECONDS = 0.0

def problem(comm):
    return cases.reaction(comm, cubic=1.0, noise=pf.Normal(0.01))
"""
SHORT = ["--draws", 15, "--warmup", 15, "--chains", 3, "--seed", 5]

SOURCE = """
import posteriors
import pdeflow as pf

METHOD = pf.NewtonCG()

def problem(comm):
    return posteriors.source(2, 26, sensors=40, scalars=posteriors.BESIDE, comm=comm).problem
"""


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A folder with a fit, and the draws that one uninterrupted process makes from it."""
    folder = tmp_path_factory.mktemp("sample")
    (folder / "reaction.py").write_text(REACTION)
    succeeded(pdeflow("fit", "reaction.py", "--no-check-mesh", "--out", "fit", cwd=folder))
    run = shutil.copytree(folder / "fit", folder / "run")
    printed = succeeded(pdeflow("sample", run, *SHORT))
    assert "posterior: 3 chain(s) of 15 draws" in printed
    assert "cannot be trusted" in printed
    return folder / "fit", pf.load(run).posterior.draws


@pytest.mark.parametrize("ranks_per_chain", [1, 2])
def test_two_ranks_give_the_draws_of_one(reference, tmp_path, ranks_per_chain):
    fit, expected = reference
    run = shutil.copytree(fit, tmp_path / "run")
    printed = succeeded(
        pdeflow("sample", run, *SHORT, "--ranks-per-start", ranks_per_chain, ranks=2)
    )
    assert printed.count("tail ESS") == 1
    # A shared mesh changes the round-off, which a short chain does not yet magnify.
    tolerance = 0 if ranks_per_chain == 1 else 1e-5
    for name, draws in pf.load(run).posterior.draws.items():
        np.testing.assert_allclose(draws, expected[name], rtol=tolerance)


def test_killed_chains_continue_to_the_same_draws(reference, tmp_path):
    fit, expected = reference
    run = shutil.copytree(fit, tmp_path / "run")
    for chains_begun in (1, 2):
        with launch("-m", "pdeflow", "sample", run, *SHORT) as job:
            deadline = time.monotonic() + 120
            while len(list(run.glob("posterior/chains-*/??????.*.npz"))) < chains_begun:
                assert job.poll() is None and time.monotonic() < deadline
                time.sleep(0.002)
            job.kill()
        assert job.returncode == -signal.SIGKILL
        assert pf.load(run).posterior is None
    succeeded(pdeflow("sample", run, *SHORT, ranks=2))
    np.testing.assert_equal(pf.load(run).posterior.draws, expected)


def test_a_run_that_is_out_of_time_fails_and_says_how_to_go_on(reference, tmp_path):
    run = shutil.copytree(reference[0], tmp_path / "run")
    stopped = pdeflow("sample", run, "--draws", 10**6, "--max-time", 1)
    assert stopped.returncode == 1
    assert "4 of 4 chains are unfinished" in stopped.stdout
    assert "the same command continues" in stopped.stdout


def test_two_ranks_give_the_dense_deviations_of_a_field(tmp_path, capsys):
    (tmp_path / "source.py").write_text(SOURCE)
    run = tmp_path / "run"
    assert main(["fit", str(tmp_path / "source.py"), "--no-check-mesh", "--out", str(run)]) == 0
    assert main(["sample", str(run)]) == 2
    assert "`pdeflow laplace DIR`" in capsys.readouterr().err

    assert succeeded(pdeflow("laplace", run, ranks=2)).count("Laplace approximation:") == 1
    assert len(list(run.glob("laplace/*.vtu"))) == 2
    case = posteriors.source(2, 26, sensors=40, scalars=posteriors.BESIDE)
    expected = np.sqrt(case.covariance().diagonal())
    assert case.deviations(pf.load(run).laplace) == pytest.approx(expected, rel=0.02)
