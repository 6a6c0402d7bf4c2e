"""`RecentSystems`: the factorizations that a model keeps, so that it need not repeat them."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.core.solvers.linear_system import LinearSystem


class RecentSystems:
    """The linear systems that were used last, each under a key and a shift. All is collective.

    Args:
        comm: The ranks of the systems.
        new_system: Makes an empty system.
        capacity: The most systems to keep.

    Attributes:
        capacity: It may be raised later.
    """

    def __init__(
        self, comm: MPI.Comm, new_system: Callable[[], LinearSystem], capacity: int
    ) -> None:
        self.capacity = capacity
        self._comm = comm
        self._new_system = new_system
        # The system that was used last comes first.
        self._systems = [new_system()]
        self._shifts: dict[LinearSystem, float] = {}

    def __iter__(self) -> Iterator[LinearSystem]:
        return iter(self._systems)

    @property
    def last(self) -> LinearSystem:
        """The system that was used last."""
        return self._systems[0]

    def get(self, key: object, shift: float, fill: Callable[[PETSc.Mat], None]) -> LinearSystem:
        """The system with a matrix, which is factored unless it is kept.

        Args:
            key: All that the matrix depends on for this rank, besides the shift.
            shift: The factor of the mass matrix in it.
            fill: See `LinearSystem.update`.
        """
        whole_key = (key, shift)
        if self.capacity > 1 and anywhere(self._comm, self.last.key != whole_key):
            self._systems.insert(0, self._take_out(whole_key, shift))
            self._shifts[self.last] = shift
        self.last.update(whole_key, fill)
        return self.last

    def _take_out(self, whole_key: object, shift: float) -> LinearSystem:
        """Remove the earlier system that has a matrix, or else find the one to overwrite."""
        systems = self._systems
        earlier = systems[1:]
        mismatches = total(self._comm, np.array([float(each.key != whole_key) for each in earlier]))
        candidates = [each for each, count in zip(earlier, mismatches, strict=True) if not count]
        # One with the same shift is from other values of the parameters, which will not return.
        candidates += [each for each in earlier if self._shifts.get(each) == shift]
        if not candidates and len(systems) < self.capacity:
            return self._new_system()
        chosen = candidates[0] if candidates else systems[-1]
        systems.remove(chosen)
        return chosen
