"""The times that a solution steps through."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.models.base import Snapshot

# Times or step sizes closer than this, relative to the whole span or the step, are the same.
_SAME = 1e-10


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Increasing `times` that include every requested time and every switch.

    Attributes:
        requested: For a time of the grid, the requested times that it stands for.
        switches: The times of the grid at which the model changes abruptly.
        integrated: Whether a term needs the state at all times.
    """

    times: Array
    requested: dict[float, tuple[float, ...]]
    switches: frozenset[float]
    integrated: bool

    @classmethod
    def through(
        cls, start: float, end: float, times: Iterable[float], switches: Array, integrated: bool
    ) -> "TimeGrid":
        """The coarsest grid."""
        wanted, inner = sorted(set(times)), switches[(start < switches) & (switches <= end)]
        stops = np.unique([start, end, *wanted, *inner])
        stops = stops[np.diff(stops, prepend=-np.inf) > _SAME * (end - start)]

        def landing(time: float) -> float:
            return float(stops[np.searchsorted(stops, time, side="right") - 1])

        requested: dict[float, tuple[float, ...]] = {}
        for time in wanted:
            requested[landing(time)] = (*requested.get(landing(time), ()), time)
        return cls(stops, requested, frozenset(map(landing, inner)), integrated)

    def __len__(self) -> int:
        return len(self.times) - 1

    @cached_property
    def steps(self) -> Array:
        """The step sizes, in which round-off does not tell equal ones apart.

        Equal steps share a factorization, and give exactly the same one.
        """
        sizes, where = np.unique(np.diff(self.times), return_inverse=True)
        new = np.diff(sizes, prepend=-np.inf) > _SAME * sizes
        return np.asarray(sizes[new][np.cumsum(new) - 1][where])

    def split(self, parts: Indices) -> "TimeGrid":
        """The grid with each step cut into this many equal ones."""
        pieces = zip(self.times, self.times[1:], parts, strict=False)
        inner = [np.linspace(start, end, count, endpoint=False) for start, end, count in pieces]
        return replace(self, times=np.concatenate([*inner, self.times[-1:]]))

    def no_coarser_than(self, step: float) -> "TimeGrid":
        """The grid with each step cut into as few equal ones as make them at most this long."""
        return self.split(np.ceil(np.diff(self.times) / step * (1 - _SAME)).astype(int))

    def snapshot(self, index: int, state: Array) -> Snapshot:
        """The state at one of the times, with its weight in the trapezoidal rule."""
        time, last = float(self.times[index]), len(self)
        weight = float(self.times[min(index + 1, last)] - self.times[max(index - 1, 0)]) / 2
        return Snapshot(state, time, self.requested.get(time, ()), weight, index == last)
