"""The factorizations that a model keeps, or several together, so that they need not repeat them."""

from collections.abc import Callable, Iterator, Sequence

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
            self._systems.insert(0, self._system_for(key, shift))
            self._shifts[self.last] = shift
        self.last.update(whole_key, fill)
        return self.last

    def _system_for(self, key: object, shift: float) -> LinearSystem:
        """Remove the earlier system that has a matrix, or else find the one to overwrite."""
        systems = self._systems
        earlier = systems[1:]
        candidates = _having(self._comm, earlier, [(key, shift)] * len(earlier))
        # One with the same shift is from other values of the parameters, which will not return.
        candidates += [each for each in earlier if self._shifts.get(each) == shift]
        if not candidates and len(systems) < self.capacity:
            return self._new_system()
        chosen = candidates[0] if candidates else systems[-1]
        systems.remove(chosen)
        return chosen


class SystemPool:
    """The systems of several models with one matrix, in which a key means the same for all.

    The models take their sweeps one after another. With a single list of recent systems, one with
    many sizes of step would push out those that another is about to use again. So each model has a
    `PooledSystems`, which keeps just the matrices that it would keep alone, and the pool overwrites
    none of those. Hence no model factors more often than it does alone.

    The pool has room for as many systems as the models would have together. It uses that room only
    for further shifts at the same key, which the next model is likely to need too.

    Args:
        comm: The ranks of the systems.
        new_system: Makes an empty system.
    """

    def __init__(self, comm: MPI.Comm, new_system: Callable[[], LinearSystem]) -> None:
        self.comm = comm
        self.new_system = new_system
        self._capacity = 0
        self._kept_by_models: list[list[LinearSystem]] = []
        # Each system with its shift. The one that was asked for last comes last.
        self._shifts: dict[LinearSystem, float] = {}

    def join(self, kept: list[LinearSystem], capacity: int) -> None:
        """Make room for one more model, and never overwrite what is in its list at the time."""
        self._kept_by_models.append(kept)
        self._capacity += capacity

    def system_for(self, key: object, shift: float) -> LinearSystem:
        """The system that has a matrix, or else one to overwrite with it. Collective."""
        whole_keys = [(key, each) for each in self._shifts.values()]
        current = _having(self.comm, list(self._shifts), whole_keys)
        found = [each for each in current if self._shifts[each] == shift]
        system = found[0] if found else self._spare(current)
        self._shifts.pop(system, None)
        self._shifts[system] = shift
        return system

    def _spare(self, current: list[LinearSystem]) -> LinearSystem:
        """A system that no model keeps; if possible none of those that have the current key."""
        kept = {system for systems in self._kept_by_models for system in systems}
        free = [each for each in self._shifts if each not in kept]
        outdated = [each for each in free if each not in current]
        if outdated:
            return outdated[0]
        return free[0] if len(self._shifts) >= self._capacity else self.new_system()


class PooledSystems(RecentSystems):
    """The recent systems of one model, which it takes from a pool. The capacity is at least 2."""

    def __init__(self, pool: SystemPool, capacity: int) -> None:
        assert capacity > 1, "a single system is overwritten in place"
        super().__init__(pool.comm, pool.new_system, capacity)
        self._pool = pool
        pool.join(self._systems, capacity)

    def _system_for(self, key: object, shift: float) -> LinearSystem:
        # The model lets go of the one that it would overwrite, which others may still need.
        super()._system_for(key, shift)
        return self._pool.system_for(key, shift)


def _having(
    comm: MPI.Comm, systems: list[LinearSystem], whole_keys: Sequence[object]
) -> list[LinearSystem]:
    """Those of some systems that have, on all ranks, the key that is given for each."""
    differs = [float(each.key != key) for each, key in zip(systems, whole_keys, strict=True)]
    mismatches = total(comm, np.array(differs))
    return [each for each, count in zip(systems, mismatches, strict=True) if not count]
