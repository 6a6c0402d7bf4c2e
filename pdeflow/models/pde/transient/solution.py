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
for seeds that are made from du. No A_k or B_k is ever formed: a `Trajectory` applies them. This
module joins that to the initial state, and to the snapshots that the terms have asked for.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array, Mask, as_range
from pdeflow.models.pde.transient.compiled_trajectory import CompiledTrajectory
from pdeflow.models.pde.transient.family import Discretization
from pdeflow.models.pde.transient.loop.loop import CompiledLoop
from pdeflow.models.pde.transient.stepper import Stages, Step
from pdeflow.models.pde.transient.timeline import GridTimeline
from pdeflow.models.pde.transient.trajectory import SeedAt, Trajectory
from pdeflow.models.snapshot import Snapshot, Stack
from pdeflow.models.solution import SecondSeed, Seed, Solution
from pdeflow.models.stationary import StationarySolution, allows_second_adjoint
from pdeflow.models.switches.search import MovingSwitches

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.model import Transient

# An initial state may miss an algebraic equation by this part of the equation's terms. It is a
# heuristic: a smaller one would take the error of the projection for a mistake of the user.
_CONSISTENCY_TOLERANCE = 0.05


class TransientSolution(Solution):
    """The trajectory of a `Transient` at some parameter values. Every call is collective.

    Args:
        model: The model.
        parameters: The components of its parameters, in the user's units.
        steady: The solution that the initial state is made from, if there is one.
        timeline: The time steps, and what the terms need of them.
        shared: What takes the place of the model's own parts, if it is in a family.

    Attributes:
        equation: The model's equation, or in a family the view of it that shares its matrices.
        parameters: The values at which the steps are taken. They differ from the argument by a
            nudge, where that keeps a moving switch off another switch or a time of the grid.
        equation_parameters: Those of them that the equation holds.
    """

    keeps_snapshots = False

    def __init__(
        self,
        model: "Transient",
        parameters: Array,
        steady: StationarySolution | None,
        timeline: GridTimeline,
        shared: Discretization | None = None,
    ) -> None:
        self.model = model
        self.equation, self._initial = shared or Discretization(model.equation, model.initial)
        self.grid = grid = timeline.grid
        self._stops = timeline.stops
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
        self.equation_parameters = self.parameters[as_range(model.equation_slots)]
        # A `SplitStep` has no second derivatives.
        self.has_second_adjoint = self._moving is None and allows_second_adjoint(steady)

        self._stacked: dict[Stack, Snapshot] = {}

    # The states

    @property
    def time_span(self) -> tuple[float, float]:
        return float(self.grid.times[0]), float(self.grid.times[-1])

    @cached_property
    def initial_state(self) -> Array:
        """The state u_0 at the first time."""
        return self._initial.value(self._initial_parameters, self._steady)

    @property
    def loop(self) -> CompiledLoop | None:
        """The compiled loop, if it can take these steps. It knows no switch that moves."""
        return self.model.loop if self._moving is None else None

    @cached_property
    def trajectory(self) -> Trajectory:
        """The steps from the initial state."""
        arguments = self.model, self.equation_parameters, self.grid, self.initial_state
        loop = self.loop if 0 < self.grid.stage_bound < self.model.vector_budget else None
        if loop is None:
            return Trajectory(*arguments, self._moving, self.equation)
        return CompiledTrajectory(*arguments, loop)

    def snapshots(self) -> Iterator[Snapshot]:
        states = self.trajectory.states(self._stops.is_stop)
        for snapshot, _ in self._stops.snapshots(zip(states)):
            if stack := _stack_of(snapshot):
                self._stacked[stack] = snapshot
            yield snapshot

    def _frame_candidates(self) -> Iterator[Snapshot]:
        states = self.trajectory.states(np.ones(len(self.grid.times), dtype=bool))
        return (self.grid.snapshot(index, state) for index, state in enumerate(states))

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
        stops = self._stops
        equation_changes = changes[self.model.equation_slots]
        pushed = self.trajectory.tangents(
            stops.is_stop, equation_changes, self._initial_changes(changes)
        )
        return ((snapshot, columns) for snapshot, [columns] in stops.snapshots(pushed))

    def _initial_changes(self, changes: Array) -> Array:
        """The changes du_0 = C dp, with a column for each column of `changes`."""
        model = self.model
        return self._initial.push(
            self._initial_parameters, self._steady, changes[model.initial_slots]
        )

    # The adjoint equations

    def adjoint(self, seed: Seed) -> Array:
        seed_at = self._by_stop(seed)
        through_steps, dual = self.trajectory.pull(self._stops.is_stop, seed_at)
        return self._through_initial_state(through_steps, dual + seed_at(0, self.initial_state))

    def _by_stop(self, seed: Seed) -> SeedAt:
        """The seed of each stop: that of its own snapshot, and its layers of the stacks' seeds."""
        stops = self._stops
        if len(self._stacked) < len(stops.stacks):
            deque(self.snapshots(), maxlen=0)
        of_stacks = [
            seed(self._stacked[stack]).reshape(len(stack.times), -1) for stack in stops.stacks
        ]

        def seed_at(index: int, state: Array) -> Array:
            parts: list[Array] = [
                of_stacks[number][layer] for number, layer in stops.layers.get(index, ())
            ]
            if stops.has_snapshot[index]:
                parts.append(seed(self.grid.snapshot(index, state)))
            return sum(parts[1:], parts[0])

        return seed_at

    def _through_initial_state(self, through_steps: Array, dual: Array) -> Array:
        """The gradient, from the derivatives by the equation's parameters and by u_0."""
        pulled = self._initial.pull(self._initial_parameters, self._steady, dual)
        return self._gradient_from(through_steps, pulled)

    def _gradient_from(self, through_steps: Array, through_initial_state: Array) -> Array:
        """Add the derivatives by the equation's parameters and by the initial state's."""
        gradient = through_steps
        if len(through_steps) < len(self.parameters):
            gradient = np.zeros(len(self.parameters))
            gradient[self.model.equation_slots] = through_steps
        gradient[self.model.initial_slots] += through_initial_state
        return gradient

    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        # To keep du takes one more vector for each stop.
        if np.count_nonzero(self._stops.is_stop) >= self.trajectory.free_vectors:
            return self._push_and_pull_from_checkpoints(change, second_seed)
        state_changes = {_key_of(snapshot): moved for snapshot, moved in self.tangents(change)}
        return self.adjoint(
            lambda snapshot: second_seed(snapshot, state_changes[_key_of(snapshot)])
        )

    def _second_by_stop(
        self, change: Array, second_seed: SecondSeed, state_change: Callable[[], Array]
    ) -> SeedAt:
        """`_by_stop` for a second seed, where a function gives du at the stop that is asked for."""
        tangents = self.tangents(change) if self._stops.stacks else ()
        of_stacks = {stack: moved for each, moved in tangents if (stack := _stack_of(each))}

        def seed(snapshot: Snapshot) -> Array:
            stack = _stack_of(snapshot)
            return second_seed(snapshot, of_stacks[stack] if stack else state_change())

        return self._by_stop(seed)

    def _push_and_pull_from_checkpoints(self, change: Array, second_seed: SecondSeed) -> Array:
        """`push_and_pull`, with each du computed again when the backward sweep comes to it."""
        initial_change = self._initial_changes(change[:, None])[:, 0]
        equation_change = change[self.model.equation_slots]
        trajectory = self.trajectory
        # A stop's seed is asked for right after its step has been drawn from `backward`, and the
        # initial one after the last. So this is always the du that the seed needs.
        state_change = initial_change
        seed_at = self._second_by_stop(change, second_seed, lambda: state_change)

        def backward() -> Iterator[tuple[int, Stages]]:
            nonlocal state_change
            steps = trajectory.backward_with_changes(equation_change, initial_change)
            for index, (stages, stage_changes) in steps:
                state_change = stage_changes.after
                yield index, stages
            state_change = initial_change

        through_steps, dual = trajectory.pull_along(backward(), self._stops.is_stop, seed_at)
        return self._through_initial_state(through_steps, dual + seed_at(0, self.initial_state))

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        model = self.model
        trajectory = self.trajectory
        equation_change = change[model.equation_slots]
        initial_change = self._initial_changes(change[:, None])[:, 0]
        state_change = initial_change
        seed_at = self._by_stop(seed)
        second_seed_at = self._second_by_stop(change, second_seed, lambda: state_change)

        through_steps = np.zeros(len(self.equation_parameters))
        dual = np.zeros(model.space.size)
        dual_change = np.zeros(model.space.size)
        steps = trajectory.backward_with_changes(equation_change, initial_change)
        for index, (stages, stage_changes) in steps:
            step = trajectory.grid_step(index)
            assert isinstance(step, Step), "a switch that moves leaves no second adjoint"
            if self._stops.is_stop[index + 1]:
                state_change = stage_changes.after
                dual = dual + seed_at(index + 1, stages.after)
                dual_change = dual_change + second_seed_at(index + 1, stages.after)
            dual, dual_change = step.second_pull(
                stages, stage_changes, equation_change, (dual, dual_change), through_steps
            )

        state_change = initial_change
        through_initial_state = self._initial.second_pull(
            self._initial_parameters,
            self._steady,
            change=change[model.initial_slots],
            seed=dual + seed_at(0, self.initial_state),
            seed_change=dual_change + second_seed_at(0, self.initial_state),
        )
        return self._gradient_from(through_steps, through_initial_state)

    # Checks

    @cached_property
    def watched_fields(self) -> Mask:
        """Which fields the error estimate measures: the evolving ones, or else all."""
        is_evolving = self.model.evolving_fields(self.parameters)
        return is_evolving if is_evolving.any() else np.ones_like(is_evolving)

    def error(self, negligible: float) -> float:
        return self.trajectory.error(negligible)

    def diagnosis(self, seed: Seed) -> str | None:
        """Say so if a term sees an initial value that violates an algebraic equation.

        The first step mends such a value, so it matters only to a term at the initial time.
        """
        if self.time_span[0] not in self.grid.requested:
            return None
        is_evolving = self.model.evolving_fields(self.parameters)
        if is_evolving.all():
            return None
        seed_norms = self.model.space.field_norms(self._by_stop(seed)(0, self.initial_state))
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
        equation = self.equation
        constants = equation.constants_at(self.equation_parameters, model.start)

        evolving_state = self.initial_state * is_evolving[space.field_of_entry]
        residual = equation.form.value(self.initial_state, constants)
        evolving_part = equation.form.value(evolving_state, constants)
        residual[equation.boundary.dofs] = 0.0
        evolving_part[equation.boundary.dofs] = 0.0
        algebraic_part = residual - evolving_part

        scales = np.maximum(space.field_norms(evolving_part), space.field_norms(algebraic_part))
        is_solved = space.field_norms(residual) <= _CONSISTENCY_TOLERANCE * scales
        return bool(is_solved[~is_evolving].all())


def _stack_of(snapshot: Snapshot) -> Stack | None:
    """The stack whose states a snapshot has, unless it has those of one time."""
    return next((key for key in snapshot.requested if isinstance(key, Stack)), None)


def _key_of(snapshot: Snapshot) -> Stack | float:
    """What tells a snapshot from the others of a sweep."""
    return _stack_of(snapshot) or snapshot.time
