"""One step of a singly diagonally implicit Runge-Kutta method, and its exact derivatives.

`tableau` has the methods. From the state `before`, each stage i solves the equation of
`DiscreteEquation` at its own time, and all stages have the same shift:

    R(u_i; anchor_i) = 0,     anchor_i = before + sum over j < i of  e_ij (u_j - before)

The last stage is the state after the step. Let J_i = shift M_i + F_u be the Jacobian of a stage,
and let ' transpose. The tangent equations (`push`) are

    J_i du_i = shift M_i d(anchor_i) - R_p dp

The adjoint equations (`pull`) are their transposes, and run from the last stage to the first. The
last has the dual vector after the step as its seed:

    J_i' adjoint_i = seed_i,        by_anchor_i = shift M_i' adjoint_i
    seed_j = sum over i > j of  e_ij by_anchor_i
    by the state before:   sum over i of  (1 - sum over j of e_ij) by_anchor_i
    by the parameters:     -sum over i of  R_p' adjoint_i

These are the derivatives of the discrete step, so a gradient is exact at any step size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import total
from pdeflow.errors import SolveError, in_context
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point, Pullback
from pdeflow.models.pde.transient import growth
from pdeflow.models.pde.transient.drift import stage_drift
from pdeflow.models.pde.transient.tableau import Tableau

# A step that ends on a switch takes its last stage this part of its size earlier. That is far below
# the error of the step, and puts every condition on the side before the switch.
_SWITCH_MARGIN = 1e-9
# The least such margin, in units in the last place of the time, lest rounding undo it.
_MIN_SWITCH_MARGIN_ULPS = 4

# Of the step size: short for a second-order difference in time, and long beside round-off.
_DIFFERENCE_STEP = 1e-3


def before_switch(end: Array | float, size: Array | float, switch: Array | float) -> Array:
    """The time of the last stage of each step that ends on a switch."""
    margin = np.maximum(_SWITCH_MARGIN * size, _MIN_SWITCH_MARGIN_ULPS * np.spacing(np.abs(end)))
    return np.asarray(np.minimum(end, switch) - margin)


@dataclass(frozen=True, slots=True)
class Stages:
    """The states of one step, or the changes of these states.

    Attributes:
        before: The state before the step.
        states: The state of each stage.
        pieces: For a `SplitStep`, the stages of each of its pieces.
    """

    before: Array
    states: Sequence[Array]
    pieces: tuple["Stages", ...] = ()

    @property
    def after(self) -> Array:
        """The state after the step, which is the last stage."""
        return self.states[-1]


class Step:
    """One step in time, at some parameter values. Every call is collective.

    It keeps no states: `take` returns them, and the other methods are given them.

    Args:
        equation: The equation of the stages.
        parameters: The values of the equation's parameters, with each field at all its times.
        tableau: The method. Steps whose shifts are exactly equal can share a factorization.
        end: The time at which the step ends.
        size: Its size h.
        switch: The time of a switch on which it ends, if there is one. The step then sees the model
            as it was just before that time.
    """

    def __init__(
        self,
        equation: DiscreteEquation,
        parameters: Array,
        tableau: Tableau,
        *,
        end: float,
        size: float,
        switch: float | None,
    ) -> None:
        self._equation = equation
        self._tableau = tableau
        self._start = end - size
        self._size = size
        self._parameters = parameters

        times = [end - (1 - fraction) * size for fraction in tableau.fractions]
        if switch is not None:
            times[-1] = float(before_switch(end, size, switch))
        self._times = times
        self._constants = [equation.constants_at(parameters, time) for time in times]

    def take(self, state: Array) -> Stages:
        """Solve the stages from the state before the step.

        Raises:
            SolveError: If a stage cannot be solved. The message names the step's time.
        """
        tableau = self._tableau
        states: list[Array] = []
        guess = state
        try:
            for stage, constants in enumerate(self._constants):
                if stage:
                    elapsed = tableau.fractions[stage - 1] / tableau.fractions[stage]
                    guess = state + (states[-1] - state) / elapsed
                point = Point(guess, constants, tableau.shift, self._anchor(stage, state, states))
                solved = self._equation.solve(point)
                self._equation.require_compatible_load(solved)
                states.append(solved.state)
        except SolveError as error:
            raise in_context(f"in the step from t = {self._start:.6g},", error) from None
        return Stages(state, states)

    def push(self, stages: Stages, changes: Array, state_changes: Array) -> Stages:
        """Solve the tangent equations, for several directions.

        Args:
            stages: The result of `take`.
            changes: The changes of the parameters, of shape (parameters, directions).
            state_changes: The changes of the state before the step, of shape (entries, directions).

        Returns:
            The changes of the stages, each of shape (entries, directions).
        """
        stage_changes: list[Array] = []
        for stage, point in enumerate(self._points(stages, self._constants)):
            anchor_changes = self._anchor(stage, state_changes, stage_changes)
            own_changes = self._equation.instants.at(changes, self._times[stage])
            stage_changes.append(self._equation.push(point, own_changes, anchor_changes))
        return Stages(state_changes, stage_changes)

    def pull(self, stages: Stages, seed: Array, gradient: Array) -> Array:
        """Solve the adjoint equations.

        Args:
            stages: The result of `take`.
            seed: The derivative of a scalar by the state after the step.
            gradient: Its derivative by the parameters, to which this step's part is added.

        Returns:
            Its derivative by the state before the step.
        """
        sums = _AdjointSums(self._tableau, seed)
        for point in reversed(self._points(stages, self._constants)):
            pullback = self._equation.pull(point, sums.next_seed())
            sums.add(pullback)
            self._equation.instants.add(gradient, pullback.parameters, point.constants[-1])
        return sums.by_before

    def second_pull(
        self,
        stages: Stages,
        moved: Stages,
        change: Array,
        seeds: tuple[Array, Array],
        gradient_change: Array,
    ) -> tuple[Array, Array]:
        """Solve the adjoint equations, and differentiate them in one direction.

        Args:
            stages: The result of `take`.
            moved: The changes of the stages in that direction, from `push`, as vectors.
            change: The change of the parameters.
            seeds: The derivative of a scalar by the state after the step, and its change.
            gradient_change: The change of its derivative by the parameters, to which this step's
                part is added.

        Returns:
            Its derivative by the state before the step, and the change of that.
        """
        instants = self._equation.instants
        points = self._points(stages, self._constants)
        moves = self._points(moved, [instants.at(change, time) for time in self._times])
        sums, changes = (_AdjointSums(self._tableau, seed) for seed in seeds)
        for point, move in zip(reversed(points), reversed(moves), strict=True):
            pullback, pullback_change = self._equation.second_pull(
                point, move, sums.next_seed(), changes.next_seed()
            )
            sums.add(pullback)
            changes.add(pullback_change)
            instants.add(gradient_change, pullback_change.parameters, point.constants[-1])
        return sums.by_before, changes.by_before

    def derivatives_by_ends(self, stages: Stages) -> Array:
        """The derivatives of the state after the step by its start and its end, as two columns.

        They hold for a method whose gamma does not depend on the size of the step.
        """
        points = self._points(stages, self._constants)
        # A power of two, so that the times of the difference are exactly this far apart.
        spacing = 2.0 ** math.floor(math.log2(_DIFFERENCE_STEP * self._size))
        spacing = max(spacing, math.ulp(points[-1].constants[-1]))

        # The size is end - start, and a stage is at (1 - fraction) start + fraction end.
        stretches = np.array([-1.0, 1.0]) / self._size
        before_changes = np.zeros((len(stages.before), 2))
        stage_changes: list[Array] = []
        for stage, fraction in enumerate(self._tableau.fractions):
            drift = stage_drift(
                self._equation,
                points[stage],
                self._parameters,
                delays=np.array([1 - fraction, fraction]),
                stretches=stretches,
                anchor_changes=self._anchor(stage, before_changes, stage_changes),
                spacing=spacing,
            )
            stage_changes.append(drift)
        return stage_changes[-1]

    def damps_growth(self, stages: Stages) -> bool:
        """Whether the step has turned back a growing state. It must be the one taken last."""
        return growth.damps_growth(self._equation, stages.before, stages.after, self._constants[0])

    def error(self, stages: Stages, negligible: float) -> float:
        """The largest `DiscreteEquation.error` of the stages: how well they solve the equations."""
        points = self._points(stages, self._constants)
        return max(self._equation.error(point, negligible) for point in points)

    def _anchor(self, stage: int, before: Array, states: Sequence[Array]) -> Array:
        """The anchor of a stage; or its change, from the changes of the earlier states."""
        anchor = before
        for factor, state in zip(self._tableau.extrapolations[stage], states, strict=False):
            anchor = anchor + factor * (state - before)
        return anchor

    def _points(self, stages: Stages, constants: Sequence[Array]) -> list[Point]:
        """The arguments of R in each stage. They are linear in `stages`, so changes serve too."""
        shift = self._tableau.shift
        return [
            Point(state, constants[stage], shift, self._anchor(stage, stages.before, stages.states))
            for stage, state in enumerate(stages.states)
        ]


class _AdjointSums:
    """The sums of the adjoint equations, as the stages are added from the last to the first."""

    def __init__(self, tableau: Tableau, seed: Array) -> None:
        self.by_before = np.zeros(len(seed))
        self._extrapolations = tableau.extrapolations
        self._seeds = [*(np.zeros(len(seed)) for _ in tableau.fractions[:-1]), seed]

    def next_seed(self) -> Array:
        """The seed of the latest stage that has not been added."""
        return self._seeds[-1]

    def add(self, pullback: Pullback) -> None:
        """Take up the derivatives through that stage."""
        self._seeds.pop()
        factors = self._extrapolations[len(self._seeds)]
        for seed, factor in zip(self._seeds, factors, strict=True):
            seed += factor * pullback.anchor
        self.by_before += (1 - sum(factors)) * pullback.anchor


class SplitStep:
    """A step of the grid that is taken in pieces, because switches that move lie within it.

    The pieces meet at the switches, so their ends depend on the parameters. Each piece adds

        d(after)/d(start) d(start)/dp + d(after)/d(end) d(end)/dp

    to its tangent. The methods take and return what those of `Step` do. There is no `second_pull`.

    Args:
        equation: The equation of the stages.
        pieces: The steps from switch to switch, in order.
        slopes: The derivatives by the parameters of the first piece's start and of each piece's
            end, of shape (pieces + 1, parameters).
    """

    def __init__(self, equation: DiscreteEquation, pieces: Sequence[Step], slopes: Array) -> None:
        self._comm = equation.space.comm
        self._pieces = pieces
        self._slopes = slopes

    def take(self, state: Array) -> Stages:
        """Take the pieces one after another."""
        before = state
        taken = []
        for piece in self._pieces:
            piece_stages = piece.take(state)
            taken.append(piece_stages)
            state = piece_stages.after
        return Stages(before, [state], pieces=tuple(taken))

    def push(self, stages: Stages, changes: Array, state_changes: Array) -> Stages:
        """Solve the tangent equations of the pieces, with the motion of their ends."""
        time_changes = self._slopes @ changes
        after_changes = state_changes
        for index, piece in enumerate(self._pieces):
            piece_stages = stages.pieces[index]
            at_fixed_ends = piece.push(piece_stages, changes, after_changes)
            through_ends = piece.derivatives_by_ends(piece_stages) @ time_changes[index : index + 2]
            after_changes = at_fixed_ends.after + through_ends
        return Stages(state_changes, [after_changes])

    def pull(self, stages: Stages, seed: Array, gradient: Array) -> Array:
        """Solve the adjoint equations of the pieces, with the motion of their ends."""
        for index in reversed(range(len(self._pieces))):
            piece = self._pieces[index]
            piece_stages = stages.pieces[index]
            by_ends = total(self._comm, seed @ piece.derivatives_by_ends(piece_stages))
            seed = piece.pull(piece_stages, seed, gradient)
            gradient += by_ends @ self._slopes[index : index + 2]
        return seed

    def damps_growth(self, stages: Stages) -> bool:
        """Whether the last piece, whose Jacobian is still at hand, has turned back growth."""
        return self._pieces[-1].damps_growth(stages.pieces[-1])

    def error(self, stages: Stages, negligible: float) -> float:
        """The largest `Step.error` of the pieces."""
        return max(
            piece.error(piece_stages, negligible)
            for piece, piece_stages in zip(self._pieces, stages.pieces, strict=True)
        )
