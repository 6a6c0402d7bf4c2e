"""Notices when the user changes something that assembled matrices or samples were made from.

Users write straight into the arrays of functions, constants and meshes, and nothing signals that.
So their contents are compared with a snapshot.
"""

import zlib
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.petsc_options import SolverOptions


class Watch:
    """Remembers the contents of some objects, to tell later whether they have changed.

    Args:
        comm: The ranks that must agree on whether there was a change.
        sources: Functions, constants, `SolverOptions` and meshes. Of a mesh, the coordinates of
            the nodes are watched.
    """

    def __init__(self, comm: MPI.Comm, sources: Iterable[object]) -> None:
        self._comm = comm
        self._sources = list(sources)
        self._snapshots = [_snapshot(source) for source in self._sources]
        self._change_count = 0

    def check(self, *reactions: Callable[[], None]) -> int:
        """React if a source has changed on any rank since the last check. Collective.

        Args:
            *reactions: Called in order, on all ranks, if there was a change.

        Returns:
            How many checks have found a change so far, which serves as a version number.
        """
        snapshots = [_snapshot(source) for source in self._sources]
        if anywhere(self._comm, snapshots != self._snapshots):
            for react in reactions:
                react()
            # The change is recorded last, so that a reaction that fails is tried again.
            self._snapshots = snapshots
            self._change_count += 1
        return self._change_count


def node_checksum(mesh: Mesh) -> int:
    """Return a checksum of the coordinates of this rank's nodes."""
    return zlib.crc32(mesh.geometry.x.tobytes())


def _snapshot(source: Any) -> object:
    """Return a value that compares equal for as long as the source keeps its contents."""
    if isinstance(source, SolverOptions):
        return source.given()
    if isinstance(source, Mesh):
        # Many objects watch the same mesh, so each keeps a checksum and not a copy.
        return node_checksum(source)
    is_function = hasattr(source, "x")
    values = source.x.array if is_function else source.value
    return values.tobytes()
