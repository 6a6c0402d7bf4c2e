"""The times that a solution steps through, and their weights in an integral over time.

The state at a time of the grid stands for the solution on the steps to both sides of it, with the
weight of a hat function: 1 at that time, and 0 at its neighbours. This gives the trapezoidal rule.

At a *restart* the state may jump, and the grid has only the state before the jump. So the step
after a restart counts wholly with the state at its end.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.models.pde.transient.schedule import Schedule
from pdeflow.models.snapshot import Snapshot

# Times this close, relative to the time since the start, share one time of the grid, since a step
# between them would be mostly round-off. Step sizes this close, relative to their size, are equal.
_TOLERANCE = 1e-10
# So do times within this many floats of each other, which matters where the start is far from zero.
_MIN_FLOATS_APART = 4
# The relative error that a long sum of equal steps may have gathered.
_SUMMATION_ERROR = 1e-13

# Refinement gives up at this many steps, which bounds the time spent on a hopeless solution...
_MAX_STEPS = 20_000
# ...but a long record is not hopeless, so each time that the steps must land on may have this many.
_MAX_STEPS_PER_LANDING = 128


def _resolution(start: float, times: Array | float) -> Array:
    """The distance from each of some times within which the grid takes another time for it."""
    return np.asarray(_TOLERANCE * (times - start) + _MIN_FLOATS_APART * np.spacing(np.abs(times)))


def lost_pulse(start: float, switches: Array) -> float | None:
    """The time of the first two switches that a grid from `start` would merge, if there are any.

    Switches that differ only by round-off are meant to be one, and do not count.
    """
    times = np.unique(switches)
    gaps = np.diff(times)
    later = times[1:]
    is_merged = gaps <= _resolution(start, later)
    is_distinct = gaps > _SUMMATION_ERROR * np.abs(later)
    lost = later[is_merged & is_distinct]
    return float(lost[0]) if len(lost) else None


class Side(NamedTuple):
    """The step from a time of the grid to a neighbour, and that time's hat function on it.

    Attributes:
        start: The time of the grid.
        end: Its neighbour, which is the earlier time for the side before it.
        hat_at_start: The hat function at `start`.
        hat_at_end: The hat function at `end`, which is 1 if that is a restart before `start`.
    """

    start: float
    end: float
    hat_at_start: float = 1.0
    hat_at_end: float = 0.0

    def hat(self, time: float) -> float:
        """The hat function at a time within the step."""
        fraction = (time - self.start) / (self.end - self.start)
        return self.hat_at_start + fraction * (self.hat_at_end - self.hat_at_start)

    @property
    def weight(self) -> float:
        """The integral of the hat function over the step."""
        return abs(self.end - self.start) * (self.hat_at_start + self.hat_at_end) / 2


@dataclass(frozen=True, kw_only=True)
class GridSnapshot(Snapshot):
    """The state at the time `grid.times[index]`, with its `weight` in an integral over time."""

    weight: float
    grid: "TimeGrid"
    index: int


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The ends of the steps of a transient solution. Its length is the number of steps.

    Attributes:
        times: The increasing times, which include every requested time and every known switch.
        requested: For a time of the grid, the requested times that it stands for.
        switches: The times of the grid at which the model or an integrand changes abruptly.
        restarts: The times after which the state itself may jump, as an algebraic field does.
        integrated: Whether a term integrates over time, and so needs the state at all times.
        ladder: The base of the ladder whose matrices the steps share, if any; see `tableau`.
    """

    times: Array
    requested: dict[float, tuple[float, ...]]
    switches: frozenset[float]
    restarts: frozenset[float]
    integrated: bool
    ladder: float | None = None

    @classmethod
    def through(
        cls,
        start: float,
        end: float,
        times: Iterable[float],
        *,
        switches: Array,
        restarts: Array,
        further: Array,
        integrated: bool,
    ) -> "TimeGrid":
        """The coarsest grid through some times. Of times that nearly coincide, it has the first.

        Args:
            start: The first time.
            end: The last time.
            times: The times that terms request.
            switches: The known switches, of which those after `start` and up to `end` count.
            restarts: The times after which the state may jump: the start, or switches.
            further: Other times for steps to land on.
            integrated: Whether a term integrates over time.
        """
        requested_times = sorted(set(times))
        inner_switches = switches[(start < switches) & (switches <= end)]
        candidates = np.unique([start, end, *requested_times, *inner_switches, *further])
        is_distinct = np.diff(candidates, prepend=-np.inf) > _resolution(start, candidates)
        grid_times = candidates[is_distinct]

        def on_grid(some: Array | list[float]) -> list[float]:
            return list(grid_times[np.searchsorted(grid_times, some, side="right") - 1].tolist())

        requested: dict[float, tuple[float, ...]] = {}
        for time, grid_time in zip(requested_times, on_grid(requested_times), strict=True):
            requested[grid_time] = (*requested.get(grid_time, ()), time)
        return cls(
            times=grid_times,
            requested=requested,
            switches=frozenset(on_grid(inner_switches)),
            restarts=frozenset(on_grid(restarts)),
            integrated=integrated,
        )

    def __len__(self) -> int:
        return len(self.times) - 1

    @cached_property
    def steps(self) -> Array:
        """The step sizes, of which those that differ only by round-off are made exactly equal.

        Equal steps then share one factorization of the Jacobian.
        """
        sizes, size_of_step = np.unique(np.diff(self.times), return_inverse=True)
        starts_cluster = np.diff(sizes, prepend=-np.inf) > _TOLERANCE * sizes
        cluster_of_size = np.cumsum(starts_cluster) - 1
        cluster_sizes = sizes[starts_cluster]
        return np.asarray(cluster_sizes[cluster_of_size[size_of_step]])

    @property
    def stage_bound(self) -> int:
        """The most stages that the steps can have together."""
        return (2 if self.ladder is None else 3) * len(self)

    @cached_property
    def schedule(self) -> Schedule:
        """The stages of all steps."""
        return self.schedule_of(self.times[1:], self.steps)

    def schedule_of(self, ends: Array, sizes: Array) -> Schedule:
        """The stages of any steps with this grid's switches and its ladder."""
        return Schedule.of(ends, sizes, self._sorted_switches, self.ladder)

    @cached_property
    def _sorted_switches(self) -> Array:
        return np.sort(np.fromiter(self.switches, float))

    def indices_of(self, requested: Sequence[float]) -> Indices:
        """For each of some requested times, the index of the time that stands for it."""
        return np.searchsorted(self.times, requested, side="right") - 1

    @cached_property
    def max_steps(self) -> int:
        """The most steps to which the grid may be refined."""
        landings = len(self.switches.union(self.requested))
        return max(_MAX_STEPS, _MAX_STEPS_PER_LANDING * landings)

    def split(self, parts: Indices) -> "TimeGrid":
        """The grid with the step number k cut into `parts[k]` equal steps."""
        step = np.repeat(np.arange(len(self)), parts)
        part = np.arange(len(step)) - (np.cumsum(parts) - parts)[step]
        starts = self.times[step] + part * (np.diff(self.times) / parts)[step]
        return replace(self, times=np.append(starts, self.times[-1]))

    def no_coarser_than(self, step: float) -> "TimeGrid":
        """The grid with each step cut into as few equal ones as make them at most this long."""
        # Without the tolerance, round-off could give a whole multiple of `step` one part too many.
        parts = np.ceil(np.diff(self.times) / step * (1 - _TOLERANCE))
        return self.split(parts.astype(int))

    def margin(self, side: Side) -> float:
        """This far into a step from a switch, an expression has its value from that side."""
        # The switch itself may lie a whole resolution away from the time that stands for it.
        resolution = float(_resolution(float(self.times[0]), side.start))
        return max(2 * resolution, _TOLERANCE * abs(side.end - side.start))

    def sides(self, index: int) -> list[Side]:
        """The steps in which the state at `times[index]` stands for the solution."""
        time = float(self.times[index])
        sides = []
        if index > 0:
            previous = float(self.times[index - 1])
            hat_at_previous = 1.0 if previous in self.restarts else 0.0
            sides.append(Side(time, previous, hat_at_end=hat_at_previous))
        if index < len(self) and time not in self.restarts:
            sides.append(Side(time, float(self.times[index + 1])))
        return sides

    def snapshot(self, index: int, state: Array) -> GridSnapshot:
        """The state at `times[index]`, with its weight in an integral if there is one."""
        time = float(self.times[index])
        weight = sum(side.weight for side in self.sides(index)) if self.integrated else 0.0
        return GridSnapshot(
            state=state,
            time=time,
            requested=self.requested.get(time, ()),
            weight=weight,
            is_final=index == len(self),
            grid=self,
            index=index,
        )
