"""How much more memory a rank can take before the system, or the job's limit, ends it."""

import contextlib
import math
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import psutil

from pdeflow.core.parallel.launcher import ranks_on_node

# Containers and Slurm limit memory by Linux's control groups. Elsewhere these files do not exist.
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def free_bytes(comm: MPI.Comm) -> float:
    """Return the memory that every rank can still take, as its share of its node. Collective."""
    ranks = ranks_on_node(comm)
    used = psutil.Process().memory_info()
    shares = [
        psutil.virtual_memory().available / ranks,
        min(_group_limits(), default=math.inf) / ranks - used.rss,
    ]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        shares.append(address_space - used.vms)
    return float(comm.allreduce(max(min(shares), 0), MPI.MIN))


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, in bytes."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2 has one tree for all controllers
            tree = _GROUPS
            name = "memory.max"
        elif "memory" in controllers.split(","):
            tree = _GROUPS / "memory"
            name = "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # a level may be hidden, or say "max"
                yield int((tree / level / name).read_text())
