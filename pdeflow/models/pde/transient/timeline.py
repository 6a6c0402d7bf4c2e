"""The timeline of a transient model, which holds its time grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdeflow.models.pde.transient.grid import TimeGrid
from pdeflow.models.pde.transient.stops import Stops
from pdeflow.models.timeline import Timeline


@dataclass(frozen=True, eq=False, kw_only=True)
class GridTimeline(Timeline):
    """A timeline whose steps are those of `grid`."""

    grid: TimeGrid

    @cached_property
    def stops(self) -> Stops:
        """The times of the grid that the terms look at."""
        return Stops(self.grid, self.demands)

    @property
    def step_count(self) -> int:
        return len(self.grid)

    def halved(self) -> "GridTimeline":
        return replace(self, grid=self.grid.split(np.full(len(self.grid), 2)))

    def has_steps_of(self, other: Timeline) -> bool:
        assert isinstance(other, GridTimeline)
        return np.array_equal(self.grid.times, other.grid.times)
