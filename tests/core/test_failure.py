"""The abort of a job in which one rank has failed."""

import pytest

from harness import python

FAILS_ALONE = """
import os
from mpi4py import MPI
from pdeflow.core.parallel import failure

failure._GRACE_SECONDS = failure._STAGGER_SECONDS = 0.0
world = MPI.COMM_WORLD
try:
    with failure.failing_together(world):
        1 / (world.rank - 1)
        world.Barrier()
except ZeroDivisionError:
    os.mkdir("handled")
"""


def test_a_rank_that_aborts_the_job_runs_no_more_of_the_script(tmp_path):
    # A rank that went on would race with the launcher's kill, so one run could miss it.
    for _ in range(3):
        run = python("-c", FAILS_ALONE, ranks=2, cwd=tmp_path, timeout=60)
        assert run.returncode == 1
        assert run.stderr.count("ZeroDivisionError") == 1
        assert not (tmp_path / "handled").exists()


SCRIPT = """
from mpi4py import MPI
import pdeflow as pf
from pdeflow.core.parallel import failure

pf.abort_on_error()
world = MPI.COMM_WORLD
"""


@pytest.mark.parametrize(
    "body",
    [
        "failure._GRACE_SECONDS = 0.0; 1 / (world.rank - 1); world.Barrier()",
        "world.Barrier(); 1 / 0",
    ],
    ids=["on one rank", "on all ranks"],
)
def test_one_call_makes_an_error_end_a_script_with_one_traceback(body):
    run = python("-c", SCRIPT + body, ranks=2, timeout=60)
    assert run.returncode == 1
    assert run.stderr.count("Traceback") == run.stderr.count("ZeroDivisionError") == 1
