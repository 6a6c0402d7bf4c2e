"""What the program that started this process, such as `mpiexec` or `srun`, says about the job.

A launcher tells its processes how to find each other by a protocol, PMI or PMIx. If their MPI
library speaks another, there is often no error: each process takes itself for the whole job.
"""

import math
import os
import sys
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI


class _Launcher(NamedTuple):
    """A launcher, and the environment variable in which it gives the number of its processes."""

    name: str
    size_variable: str
    remedy: str


_OWN_MPIEXEC = "Use the mpiexec that was installed with that library, usually in {programs}"

# The innermost launcher counts. An `mpiexec` in a Slurm job may start its helpers by `srun`, and
# `srun --mpi=pmi2` sets PMI_SIZE too, where the step's number of tasks is then the same.
_OPEN_MPI = _Launcher("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", _OWN_MPIEXEC)
_PMI = _Launcher("the launcher", "PMI_SIZE", _OWN_MPIEXEC)
_SLURM = _Launcher(
    "srun",
    # SLURM_NTASKS would not do, since a batch script has it without having started anything.
    "SLURM_STEP_NUM_TASKS",
    "Give srun --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI (srun --mpi=list shows what there "
    "is), or use the mpiexec that was installed with that library, usually in {programs}",
)

# The variables in which the `mpiexec` of MPICH and of Open MPI count the processes on this node.
_NODE_SIZE_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")


def unconnected_processes() -> str:
    """Return a warning if several processes were started and MPI sees one, and else nothing."""
    if MPI.COMM_WORLD.size > 1:
        return ""
    launcher = _innermost_launcher()
    started = _number_in(launcher.size_variable)
    if started < 2:
        return ""
    library, _ = MPI.get_vendor()
    remedy = launcher.remedy.format(programs=Path(sys.executable).parent)
    return (
        f"{launcher.name} started {started} processes, but MPI reports a size of 1, so each of "
        f"them works alone. The launcher does not match the MPI library, which is {library}. "
        f"{remedy}"
    )


def _innermost_launcher() -> _Launcher:
    if _number_in(_OPEN_MPI.size_variable):
        return _OPEN_MPI
    if _number_in(_PMI.size_variable) in (0, _number_in(_SLURM.size_variable)):
        return _SLURM
    return _PMI


def ranks_on_node(comm: MPI.Comm) -> int:
    """Return how many ranks of the job share this node, in `comm` or outside it. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    counts = [node.size, *map(_number_in, _NODE_SIZE_VARIABLES)]
    node.Free()
    if MPI.COMM_WORLD.size > comm.size:
        nodes = _number_in("SLURM_STEP_NUM_NODES") or 1
        counts.append(_number_in(_SLURM.size_variable) // nodes)
    return max(counts)


def own_cores() -> int:
    """Return how many cores this process has to itself, which is at least 1. Not collective.

    The other ranks on the node are taken to have the same cores as this one.
    """
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    else:
        allowed = os.cpu_count() or 1
    nodes = _number_in("SLURM_STEP_NUM_NODES") or 1
    ranks = max(map(_number_in, _NODE_SIZE_VARIABLES)) or math.ceil(MPI.COMM_WORLD.size / nodes)
    return max(1, allowed // ranks)


def _number_in(variable: str) -> int:
    """Return the whole number in an environment variable, or 0 if it holds none."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
