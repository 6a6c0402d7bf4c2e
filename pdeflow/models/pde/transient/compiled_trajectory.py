"""`CompiledTrajectory`: a trajectory whose sweeps run in C, many steps at a time."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.models.pde.transient.grid import TimeGrid
from pdeflow.models.pde.transient.loop.loop import CompiledLoop
from pdeflow.models.pde.transient.schedule import Schedule
from pdeflow.models.pde.transient.stepper import Stages
from pdeflow.models.pde.transient.trajectory import SeedAt, TakenSteps, Trajectory

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.model import Transient

# After a step has failed in C, the next call gets only this many, since more may fail. Each call
# that succeeds doubles that.
_STEPS_AFTER_A_FAILURE = 4


class _Batch(NamedTuple):
    """Some consecutive steps of the grid, with their rows of the states."""

    steps: range
    schedule: Schedule
    states: Array

    @property
    def ends(self) -> slice:
        """The times of the grid at which they end."""
        return slice(self.steps.start + 1, self.steps.stop + 1)


class CompiledTrajectory(Trajectory):
    """A `Trajectory` whose stages all fit the model's budget, and stand in one array.

    A step that the loop cannot take is taken by `Step`, which also reports any failure. So are the
    derivatives of a batch of steps in which the loop cannot factor some Jacobian.
    """

    def __init__(
        self,
        model: "Transient",
        parameters: Array,
        grid: TimeGrid,
        initial_state: Array,
        loop: CompiledLoop,
    ) -> None:
        super().__init__(model, parameters, grid, initial_state)
        self._loop = loop
        self._schedule = grid.schedule
        # The row of the state at each time of the grid.
        self._rows = self._schedule.first_stages
        self._states = np.empty((1 + self._schedule.stage_count, len(initial_state)))
        self._states[0] = initial_state
        self._taken = 0

    def _take_all(self) -> None:
        most = self._loop.steps_of_a_call()
        count = most
        while self._taken < len(self.grid):
            batch = self._batch(self._taken, count)
            has_served = self._loop.serves
            self._taken += self._loop.take(batch.schedule, self.parameters, batch.states)
            if has_served and not self._loop.serves:  # so its earlier steps are suspect too
                self._taken = 0
            count = min(2 * count, most)
            if self._taken < batch.steps.stop:
                self._take_general_step()
                count = _STEPS_AFTER_A_FAILURE

    def _take_general_step(self) -> None:
        first, last = self._rows[self._taken : self._taken + 2]
        stages = self.grid_step(self._taken).take(self._states[first])
        self._states[first + 1 : last + 1] = stages.states
        self._taken += 1

    def _batch(self, first: int, count: int) -> _Batch:
        end = min(first + count, len(self.grid))
        states = self._states[self._rows[first] : self._rows[end] + 1]
        return _Batch(range(first, end), self._schedule.part(first, end), states)

    def _batches(self, columns: int = 1) -> list[_Batch]:
        self._take_all()
        count = self._loop.steps_of_a_call(columns)
        return [self._batch(first, count) for first in range(0, len(self.grid), count)]

    def _stages(self, index: int, state: Array | None = None) -> Stages:
        self._take_all()
        first, last = self._rows[index : index + 2]
        return Stages(self._states[first], list(self._states[first + 1 : last + 1]))

    def _steps_of(self, indices: range | list[int]) -> TakenSteps:
        return ((index, self._stages(index)) for index in indices)

    def states(self, is_stop: Mask) -> Iterator[Array]:
        self._take_all()
        return (self._states[row] for row in self._rows[is_stop].tolist())

    def error(self, negligible: float) -> float:
        if not self._loop.serves:
            return super().error(negligible)
        largest = 0.0
        for batch in self._batches():
            errors = self._loop.errors(batch.schedule, self.parameters, batch.states)
            # Only the general steps know how much of a larger error is round-off.
            is_small = errors <= negligible
            others = self._steps_of((batch.steps.start + np.flatnonzero(~is_small)).tolist())
            small = float(errors.max(where=is_small, initial=0.0))
            largest = max(largest, small, self._largest_error(others, negligible))
        return largest

    def tangents(
        self, is_stop: Mask, changes: Array, initial_changes: Array
    ) -> Iterator[tuple[Array, Array]]:
        states = self.states(is_stop)
        yield next(states), initial_changes
        state_changes = initial_changes
        for batch in self._batches(columns=changes.shape[1]):
            at_stops, state_changes = self._push(batch, is_stop, changes, state_changes)
            for columns in at_stops:
                yield next(states), columns

    def _push(
        self, batch: _Batch, is_stop: Mask, changes: Array, first_changes: Array
    ) -> tuple[Array | list[Array], Array]:
        """The changes of the states at the stops within a batch, and of its last state."""
        pushed = self._loop.push(
            batch.schedule,
            self.parameters,
            batch.states,
            changes=changes,
            state_changes=first_changes,
            is_stop=is_stop[batch.ends],
        )
        if pushed is not None:
            return pushed
        steps = list(self._pushed(self._steps_of(batch.steps), changes, first_changes))
        return [columns for index, _, columns in steps if is_stop[index + 1]], steps[-1][2]

    def pull(self, is_stop: Mask, seed_at: SeedAt) -> tuple[Array, Array]:
        gradient = np.zeros(len(self.parameters))
        dual = np.zeros(len(self.initial_state))
        for batch in reversed(self._batches()):
            rows = batch.schedule.first_stages[1:]
            seeds = np.zeros_like(batch.states)
            seeds[-1] = dual
            for step in np.flatnonzero(is_stop[batch.ends])[::-1].tolist():
                row = rows[step]
                seeds[row] += seed_at(batch.steps[step] + 1, batch.states[row])
            dual = self._pull(batch, seeds, gradient)
        return gradient, dual

    def _pull(self, batch: _Batch, seeds: Array, gradient: Array) -> Array:
        """Add to the gradient, and return the derivative by the first state of a batch."""
        adjoints = seeds.copy()
        through_batch = self._loop.pull(batch.schedule, self.parameters, batch.states, adjoints)
        if through_batch is not None:
            gradient += through_batch
            observer = self.model.equation.observer
            if observer is not None:
                residuals_at = partial(self._loop.residuals, batch.schedule, self.parameters)
                observer.add_stages(batch.states, adjoints[1:], residuals_at)
            return np.asarray(adjoints[0])

        dual = np.zeros(seeds.shape[1])
        rows = batch.schedule.first_stages[:0:-1]
        for row, (index, stages) in zip(rows, self._steps_of(batch.steps[::-1]), strict=True):
            dual = self.grid_step(index).pull(stages, dual + seeds[row], gradient)
        return dual
