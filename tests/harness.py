"""Runs commands as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

# The tests run more ranks than a small machine has cores, and as root in a container. So a rank
# that waits should give way, and Open MPI must neither refuse nor tie all jobs to the first cores.
CROWDED_MPI = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}

# All ranks are on one node. Open MPI would try the networks too, and complain of those it lacks.
ONE_NODE = {"OMPI_MCA_btl": "self,sm", "OMPI_MCA_osc": "^ucx"}


def launch(*arguments, ranks=1, cwd=None, **environment):
    """Starts Python, under mpiexec if there are several ranks.

    What two ranks print can be mixed within a line, so a script whose output is read prints on one.
    """
    beside = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpiexec", path=beside), "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    defaults = CROWDED_MPI | ONE_NODE | {"PYTHONPATH": path, "MPLBACKEND": "Agg"}
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env=os.environ | defaults | environment,
    )


def python(*arguments, timeout=300, **options):
    with launch(*arguments, **options) as job:
        try:
            printed = job.communicate(timeout=timeout)
        finally:
            job.kill()
    return subprocess.CompletedProcess(job.args, job.returncode, *printed)


def pdeflow(*arguments, **options):
    return python("-m", "pdeflow", *arguments, **options)


def succeeded(run):
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout
