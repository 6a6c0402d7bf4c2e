"""Notices when the user changes something that assembled matrices or samples were made from."""

from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

from pdeflow.core.options import SolverOptions
from pdeflow.core.parallel import anywhere


def _contents(source: Any) -> object:
    if isinstance(source, SolverOptions):
        return source.given()
    return (source.x.array if hasattr(source, "x") else source.value).tobytes()


class Watch:
    """Remembers the contents of functions, constants and solver options."""

    def __init__(self, comm: MPI.Comm, sources: Iterable[object]) -> None:
        self._comm, self._sources = comm, list(sources)
        self._seen = [_contents(source) for source in self._sources]
        self._changes = 0

    def check(self, *reactions: Callable[[], None]) -> int:
        """Run the reactions if anything changed, and return how often it has. Collective."""
        before, self._seen = self._seen, [_contents(source) for source in self._sources]
        if anywhere(self._comm, before != self._seen):
            self._changes += 1
            for react in reactions:
                react()
        return self._changes
