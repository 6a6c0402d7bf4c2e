"""A transient model's states on a time grid, and the sweeps that differentiate them.

With the parameters p, the states are u_0 = `InitialState`(p) and u_k+1 = `Step`_k(u_k, p) for
k = 0, ..., N - 1. Let A_k and B_k be the derivatives of the step k by the state before it and by
p, let C be the derivative of u_0 by p, and let ' transpose. The tangent equations run forward:

    du_0   = C dp
    du_k+1 = A_k du_k + B_k dp

The adjoint equations run backward. With seed_k, the objective's partial derivative by u_k, they are

    dual_N   = seed_N
    dual_k   = seed_k + A_k' dual_k+1
    gradient = C' dual_0 + sum over k of B_k' dual_k+1

`second_adjoint` differentiates the adjoint equations along (du, dp). `push_and_pull` solves them
for seeds that are made from du. No A_k or B_k is ever formed: `Step.push` and `Step.pull` apply
them. A backward sweep needs the stages of each step. If those do not all fit the model's budget
of memory, it takes the steps again from checkpoints.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array, Mask, as_range
from pdeflow.models.pde.transient.checkpoints import in_reverse
from pdeflow.models.pde.transient.grid import TimeGrid
from pdeflow.models.pde.transient.stepper import SplitStep, Stages, Step
from pdeflow.models.pde.transient.tableau import on_ladder, two_stages
from pdeflow.models.snapshot import Snapshot
from pdeflow.models.solution import SecondSeed, Seed, Solution
from pdeflow.models.stationary import StationarySolution, allows_second_adjoint
from pdeflow.models.switches.search import MovingSwitches

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.model import Transient

# A checkpoint of the tangent equations holds a state and its change.
_VECTORS_PER_TANGENT_CHECKPOINT = 2

# An initial state may miss an algebraic equation by this part of the equation's terms. It is a
# heuristic: a smaller one would take the error of the projection for a mistake of the user.
_CONSISTENCY_TOLERANCE = 0.05


class TransientSolution(Solution):
    """The trajectory of a `Transient` at some parameter values. Every call is collective.

    Steps are taken when they are first needed, and kept if all of them fit the model's budget.

    Args:
        model: The model.
        parameters: The components of its parameters, in the user's units.
        steady: The solution that the initial state is made from, if there is one.
        grid: The time steps.

    Attributes:
        parameters: The values at which the steps are taken. They differ from the argument by a
            nudge, where that keeps a moving switch off another switch or a time of the grid.
    """

    keeps_snapshots = False

    def __init__(
        self,
        model: "Transient",
        parameters: Array,
        steady: StationarySolution | None,
        grid: TimeGrid,
    ) -> None:
        self.model = model
        self.grid = grid
        self.parameters = parameters
        self._initial_parameters = parameters[model.initial_slots]
        self._steady = steady

        self._moving: MovingSwitches | None = None
        if model.switches.jump_moves:
            start, end = self.time_span
            values = parameters[model.switch_slots]
            self._moving = model.switches.moving(values, start, end, grid=grid.times).merged()
            self.parameters = parameters.copy()
            self.parameters[model.switch_slots] = self._moving.values
        # A control has as many values as there are steps, so the slots are not indexed in each.
        self._equation_parameters = self.parameters[as_range(model.equation_slots)]
        # A `SplitStep` has no second derivatives.
        self.has_second_adjoint = self._moving is None and allows_second_adjoint(steady)

        # A step that is kept holds its stages. The state before it belongs to the previous step.
        self._vectors_per_step = 2 if grid.ladder is None else 3
        self._keeps_steps = self._vectors_per_step * len(grid) < model.vector_budget
        self._kept_stages: list[Stages] = []

    # The states

    @property
    def time_span(self) -> tuple[float, float]:
        return float(self.grid.times[0]), float(self.grid.times[-1])

    @cached_property
    def initial_state(self) -> Array:
        """The state u_0 at the first time."""
        return self.model.initial.value(self._initial_parameters, self._steady)

    def snapshots(self) -> Iterator[Snapshot]:
        yield self.grid.snapshot(0, self.initial_state)
        for index, stages in self._forward():
            yield self.grid.snapshot(index + 1, stages.after)

    def step(self, end: float, size: float) -> Step | SplitStep:
        """The step of some size that ends at a time, in pieces if moving switches lie within it.

        It need not be a step of the grid, so that the error estimate can take shorter ones.
        """
        model = self.model
        equation = model.equation
        parameters = self._equation_parameters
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
        slopes = np.zeros((len(pieces) + 1, len(self.parameters)))
        slopes[1:-1, model.switch_slots] = moving.slopes[is_inside]
        return SplitStep(equation, pieces, slopes[:, model.equation_slots])

    def _grid_step(self, index: int) -> Step | SplitStep:
        """The step from `grid.times[index]` to the next time."""
        return self.step(float(self.grid.times[index + 1]), float(self.grid.steps[index]))

    def _stages(self, index: int, state: Array) -> Stages:
        """The stages of a step of the grid: as they were kept, or else from the state before it."""
        if index < len(self._kept_stages):
            return self._kept_stages[index]
        stages = self._grid_step(index).take(state)
        if self._keeps_steps:
            # Every sweep reaches the steps in order, so this one lands at its own index.
            self._kept_stages.append(stages)
        return stages

    def _forward(self) -> Iterator[tuple[int, Stages]]:
        """The index and the stages of each step, from the first to the last."""
        state = self.initial_state
        for index in range(len(self.grid)):
            stages = self._stages(index, state)
            state = stages.after
            yield index, stages

    def _backward(self) -> Iterator[tuple[int, Stages]]:
        """The index and the stages of each step, from the last to the first."""
        if self._keeps_steps:
            return reversed(list(self._forward()))

        def advance(index: int, state: Array) -> tuple[Stages, Array]:
            stages = self._stages(index, state)
            return stages, stages.after

        checkpoints = max(self.model.vector_budget, 1)
        return in_reverse(self.initial_state, advance, len(self.grid), checkpoints)

    # The tangent equations

    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        return self.tangent_columns(np.eye(len(self.parameters)))

    def tangents(self, change: Array) -> Iterator[tuple[Snapshot, Array]]:
        for snapshot, columns in self.tangent_columns(change[:, None]):
            yield snapshot, columns[:, 0]

    def final_changes(self, changes: Array) -> Array:
        """The changes of the last state, for changes dp of shape (parameters, directions)."""
        [(_, columns)] = deque(self.tangent_columns(changes), maxlen=1)
        return columns

    def tangent_columns(self, changes: Array) -> Iterator[tuple[Snapshot, Array]]:
        state_changes = self._initial_changes(changes)
        yield self.grid.snapshot(0, self.initial_state), state_changes
        equation_changes = changes[self.model.equation_slots]
        for index, stages in self._forward():
            step = self._grid_step(index)
            state_changes = step.push(stages, equation_changes, state_changes).after
            yield self.grid.snapshot(index + 1, stages.after), state_changes

    def _initial_changes(self, changes: Array) -> Array:
        """The changes du_0 = C dp, with a column for each column of `changes`."""
        model = self.model
        return model.initial.push(
            self._initial_parameters, self._steady, changes[model.initial_slots]
        )

    def _backward_with_changes(
        self, change: Array, initial_change: Array
    ) -> Iterator[tuple[int, tuple[Stages, Stages]]]:
        """The index of each step with its stages and their changes, from the last to the first.

        Args:
            change: The change dp of the parameters.
            initial_change: The change du_0 that it gives.
        """
        equation_changes = change[self.model.equation_slots, None]

        def advance(
            index: int, before: tuple[Array, Array]
        ) -> tuple[tuple[Stages, Stages], tuple[Array, Array]]:
            state, state_change = before
            stages = self._stages(index, state)
            columns = self._grid_step(index).push(stages, equation_changes, state_change[:, None])
            stage_changes = Stages(state_change, [column[:, 0] for column in columns.states])
            return (stages, stage_changes), (stages.after, stage_changes.after)

        free_vectors = self.model.vector_budget - self._vectors_per_step * len(self._kept_stages)
        checkpoints = max(free_vectors // _VECTORS_PER_TANGENT_CHECKPOINT, 1)
        first = (self.initial_state, initial_change)
        return in_reverse(first, advance, len(self.grid), checkpoints)

    # The adjoint equations

    def adjoint(self, seed: Seed) -> Array:
        return self._pull(self._backward(), seed)

    def _pull(self, backward: Iterator[tuple[int, Stages]], seed: Seed) -> Array:
        """Solve the adjoint equations along some steps, which come from the last to the first."""
        model = self.model
        through_steps = np.zeros(len(self._equation_parameters))
        dual = np.zeros(model.space.size)
        for index, stages in backward:
            dual = dual + seed(self.grid.snapshot(index + 1, stages.after))
            dual = self._grid_step(index).pull(stages, dual, through_steps)

        dual = dual + seed(self.grid.snapshot(0, self.initial_state))
        through_initial_state = model.initial.pull(self._initial_parameters, self._steady, dual)
        return self._gradient_from(through_steps, through_initial_state)

    def _gradient_from(self, through_steps: Array, through_initial_state: Array) -> Array:
        """Add the derivatives by the equation's parameters and by the initial state's."""
        gradient = through_steps
        if len(through_steps) < len(self.parameters):
            gradient = np.zeros(len(self.parameters))
            gradient[self.model.equation_slots] = through_steps
        gradient[self.model.initial_slots] += through_initial_state
        return gradient

    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        # To keep du takes one more vector for each step.
        if (self._vectors_per_step + 1) * len(self.grid) >= self.model.vector_budget:
            return self._push_and_pull_from_checkpoints(change, second_seed)
        state_changes = {snapshot.time: moved for snapshot, moved in self.tangents(change)}
        return self.adjoint(lambda snapshot: second_seed(snapshot, state_changes[snapshot.time]))

    def _push_and_pull_from_checkpoints(self, change: Array, second_seed: SecondSeed) -> Array:
        """`push_and_pull`, with each du computed again when the backward sweep comes to it."""
        initial_change = self._initial_changes(change[:, None])[:, 0]
        # `_pull` asks for a snapshot's seed right after it has drawn that step from `backward`,
        # and for the initial one after the last. So this is always the du that the seed needs.
        state_change = initial_change

        def backward() -> Iterator[tuple[int, Stages]]:
            nonlocal state_change
            steps = self._backward_with_changes(change, initial_change)
            for index, (stages, stage_changes) in steps:
                state_change = stage_changes.after
                yield index, stages
            state_change = initial_change

        return self._pull(backward(), lambda snapshot: second_seed(snapshot, state_change))

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        model = self.model
        equation_change = change[model.equation_slots]
        initial_change = self._initial_changes(change[:, None])[:, 0]

        through_steps = np.zeros(len(self._equation_parameters))
        dual = np.zeros(model.space.size)
        dual_change = np.zeros(model.space.size)
        for index, (stages, stage_changes) in self._backward_with_changes(change, initial_change):
            snapshot = self.grid.snapshot(index + 1, stages.after)
            step = self._grid_step(index)
            assert isinstance(step, Step), "a switch that moves leaves no second adjoint"
            dual = dual + seed(snapshot)
            dual_change = dual_change + second_seed(snapshot, stage_changes.after)
            dual, dual_change = step.second_pull(
                stages, stage_changes, equation_change, (dual, dual_change), through_steps
            )

        snapshot = self.grid.snapshot(0, self.initial_state)
        dual = dual + seed(snapshot)
        dual_change = dual_change + second_seed(snapshot, initial_change)
        through_initial_state = model.initial.second_pull(
            self._initial_parameters,
            self._steady,
            change=change[model.initial_slots],
            seed=dual,
            seed_change=dual_change,
        )
        return self._gradient_from(through_steps, through_initial_state)

    # Checks

    def error(self, negligible: float) -> float:
        step_errors = (
            self._grid_step(index).error(stages, negligible) for index, stages in self._forward()
        )
        return max(step_errors, default=0.0)

    def diagnosis(self, seed: Seed) -> str | None:
        """Say so if a term sees an initial value that violates an algebraic equation.

        The first step mends such a value, so it matters only to a term at the initial time.
        """
        first = self.grid.snapshot(0, self.initial_state)
        if not first.requested:
            return None
        is_evolving = self.model.evolving_fields(self.parameters)
        if is_evolving.all():
            return None
        seed_norms = self.model.space.field_norms(seed(first))
        if not seed_norms[~is_evolving].any() or self._starts_consistently(is_evolving):
            return None
        return (
            "a term looks at an algebraic field at the initial time, where that has the value from "
            "initial= and does not solve its equation; give it a value that does"
        )

    def _starts_consistently(self, is_evolving: Mask) -> bool:
        """Whether u_0 solves the equations of the fields that do not evolve.

        Their residuals are compared with the two parts that should cancel in them: what is left
        when the algebraic fields are zero, and what those fields add.
        """
        model = self.model
        space = model.space
        equation = model.equation
        constants = equation.constants_at(self._equation_parameters, model.start)

        evolving_state = self.initial_state * is_evolving[space.field_of_entry]
        residual = equation.form.value(self.initial_state, constants)
        evolving_part = equation.form.value(evolving_state, constants)
        residual[equation.boundary.dofs] = 0.0
        evolving_part[equation.boundary.dofs] = 0.0
        algebraic_part = residual - evolving_part

        scales = np.maximum(space.field_norms(evolving_part), space.field_norms(algebraic_part))
        is_solved = space.field_norms(residual) <= _CONSISTENCY_TOLERANCE * scales
        return bool(is_solved[~is_evolving].all())
