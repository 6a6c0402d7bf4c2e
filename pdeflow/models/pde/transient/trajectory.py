"""The states of a transient model on a grid, with their tangents and adjoints, step by step.

A sweep reports only at its *stops*, which are those times of the grid that some term looks at. A
backward sweep needs the stages of each step. If those do not all fit the model's budget of memory,
it takes the steps again from checkpoints.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.transient.checkpoints import in_reverse
from pdeflow.models.pde.transient.grid import TimeGrid
from pdeflow.models.pde.transient.stepper import SplitStep, Stages, Step
from pdeflow.models.pde.transient.tableau import on_ladder, two_stages
from pdeflow.models.switches.search import MovingSwitches

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.model import Transient

type SeedAt = Callable[[int, Array], Array]
"""Gives the objective's partial derivative by the state at a stop, from its index and state."""

type TakenSteps = Iterable[tuple[int, Stages]]
"""The index and the stages of some steps."""

# A checkpoint of the tangent equations holds a state and its change.
_VECTORS_PER_TANGENT_CHECKPOINT = 2


class Trajectory:
    """The steps of a grid at some parameter values. Every call is collective.

    Steps are taken when they are first needed, and kept if all of them fit the model's budget. The
    sweeps take `is_stop`, which has an entry for each time of the grid. The first is always a stop.

    Args:
        model: The model.
        parameters: The values of its equation's parameters.
        grid: The time steps.
        initial_state: The state at the first time.
        moving: The switches that move with the parameters, if there are any.
        equation: A view of the model's equation, to use in its place.
    """

    def __init__(
        self,
        model: "Transient",
        parameters: Array,
        grid: TimeGrid,
        initial_state: Array,
        moving: MovingSwitches | None = None,
        equation: DiscreteEquation | None = None,
    ) -> None:
        self.model = model
        self._equation = equation or model.equation
        self.parameters = parameters
        self.grid = grid
        self.initial_state = initial_state
        self._moving = moving
        self._keeps_steps = grid.stage_bound < model.vector_budget
        self._kept_stages: list[Stages] = []

    @property
    def free_vectors(self) -> int:
        """How many more vectors fit the model's budget."""
        return self.model.vector_budget - (self.grid.stage_bound if self._keeps_steps else 0)

    # The steps

    def step(self, end: float, size: float) -> Step | SplitStep:
        """The step of some size that ends at a time, in pieces if moving switches lie within it.

        It need not be a step of the grid, so that the error estimate can take shorter ones.
        """
        model = self.model
        equation = self._equation
        parameters = self.parameters
        switch = end if end in self.grid.switches else None
        ladder = self.grid.ladder
        tableau = two_stages(size) if ladder is None else on_ladder(size, ladder)
        moving = self._moving
        if moving is None:
            return Step(equation, parameters, tableau, end=end, size=size, switch=switch)

        # A switch within its margin of either end counts as on that end, and cuts off no piece.
        start = end - size
        is_at_end = np.abs(moving.times - end) <= moving.margins
        if is_at_end.any():
            switch = float(moving.times[is_at_end][0])
        is_inside = (start + moving.margins < moving.times) & (moving.times < end) & ~is_at_end
        if not is_inside.any():
            return Step(equation, parameters, tableau, end=end, size=size, switch=switch)

        cuts = moving.times[is_inside].tolist()
        pieces = [
            Step(
                equation,
                parameters,
                two_stages(right - left),
                end=right,
                size=right - left,
                switch=switch if right == end else right,
            )
            for left, right in itertools.pairwise([start, *cuts, end])
        ]
        # The cuts move with the parameters, while the ends of the whole step stay.
        slopes = np.zeros((len(pieces) + 1, sum(each.size for each in model.parameters)))
        slopes[1:-1, model.switch_slots] = moving.slopes[is_inside]
        return SplitStep(equation, pieces, slopes[:, model.equation_slots])

    def grid_step(self, index: int) -> Step | SplitStep:
        """The step from `grid.times[index]` to the next time."""
        return self.step(float(self.grid.times[index + 1]), float(self.grid.steps[index]))

    def _stages(self, index: int, state: Array) -> Stages:
        """The stages of a step of the grid: as they were kept, or else from the state before it."""
        if index < len(self._kept_stages):
            return self._kept_stages[index]
        stages = self.grid_step(index).take(state)
        if self._keeps_steps:
            # Every sweep reaches the steps in order, so this one lands at its own index.
            self._kept_stages.append(stages)
        return stages

    def _forward(self) -> TakenSteps:
        """The steps from the first to the last."""
        state = self.initial_state
        for index in range(len(self.grid)):
            stages = self._stages(index, state)
            state = stages.after
            yield index, stages

    def _backward(self) -> TakenSteps:
        """The steps from the last to the first."""
        if self._keeps_steps:
            return reversed(list(self._forward()))

        def advance(index: int, state: Array) -> tuple[Stages, Array]:
            stages = self._stages(index, state)
            return stages, stages.after

        checkpoints = max(self.model.vector_budget, 1)
        return in_reverse(self.initial_state, advance, len(self.grid), checkpoints)

    def states(self, is_stop: Mask) -> Iterator[Array]:
        """The state at each stop."""
        yield self.initial_state
        for index, stages in self._forward():
            if is_stop[index + 1]:
                yield stages.after

    def error(self, negligible: float) -> float:
        """The largest `Step.error`."""
        return self._largest_error(self._forward(), negligible)

    def _largest_error(self, steps: TakenSteps, negligible: float) -> float:
        errors = (self.grid_step(index).error(stages, negligible) for index, stages in steps)
        return max(errors, default=0.0)

    # The tangent equations

    def tangents(
        self, is_stop: Mask, changes: Array, initial_changes: Array
    ) -> Iterator[tuple[Array, Array]]:
        """The state at each stop, with its changes.

        Args:
            is_stop: See the class.
            changes: Those of the parameters, of shape (parameters, directions).
            initial_changes: Those of the first state, of shape (entries, directions).
        """
        yield self.initial_state, initial_changes
        for index, state, state_changes in self._pushed(self._forward(), changes, initial_changes):
            if is_stop[index + 1]:
                yield state, state_changes

    def _pushed(
        self, steps: TakenSteps, changes: Array, state_changes: Array
    ) -> Iterator[tuple[int, Array, Array]]:
        """The index of each of some steps, with the state after it and the changes of that."""
        for index, stages in steps:
            state_changes = self.grid_step(index).push(stages, changes, state_changes).after
            yield index, stages.after, state_changes

    def backward_with_changes(
        self, change: Array, initial_change: Array
    ) -> Iterator[tuple[int, tuple[Stages, Stages]]]:
        """The index of each step with its stages and their changes, from the last to the first.

        Args:
            change: The change of the parameters.
            initial_change: The change of the first state that it gives.
        """

        def advance(
            index: int, before: tuple[Array, Array]
        ) -> tuple[tuple[Stages, Stages], tuple[Array, Array]]:
            state, state_change = before
            stages = self._stages(index, state)
            columns = self.grid_step(index).push(stages, change[:, None], state_change[:, None])
            stage_changes = Stages(state_change, [column[:, 0] for column in columns.states])
            return (stages, stage_changes), (stages.after, stage_changes.after)

        checkpoints = max(self.free_vectors // _VECTORS_PER_TANGENT_CHECKPOINT, 1)
        first = (self.initial_state, initial_change)
        return in_reverse(first, advance, len(self.grid), checkpoints)

    # The adjoint equations

    def pull(self, is_stop: Mask, seed_at: SeedAt) -> tuple[Array, Array]:
        """The derivatives by the parameters and by the first state, whose own seed is left out.

        It asks for the other seeds once each, from the last to the first.
        """
        return self.pull_along(self._backward(), is_stop, seed_at)

    def pull_along(
        self, backward: TakenSteps, is_stop: Mask, seed_at: SeedAt
    ) -> tuple[Array, Array]:
        """`pull`, along some steps that come from the last to the first."""
        gradient = np.zeros(len(self.parameters))
        dual = np.zeros(len(self.initial_state))
        for index, stages in backward:
            if is_stop[index + 1]:
                dual = dual + seed_at(index + 1, stages.after)
            dual = self.grid_step(index).pull(stages, dual, gradient)
        return gradient, dual
