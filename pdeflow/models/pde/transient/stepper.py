"""One step of Alexander's two-stage SDIRK method, and its exact derivatives.

The method (Alexander, 1977) has order 2 and is L-stable. With gamma = 1 - 1/sqrt(2), its tableau is

    gamma |   gamma        0
      1   | 1 - gamma    gamma
    ------+--------------------
          | 1 - gamma    gamma

The weights are the last row, so the second stage is the new state, and algebraic constraints hold
there. A step of the size h from the state `before` at the time t solves the equation
R(u; anchor, time) = 0 of `DiscreteEquation` twice, both times with shift = 1 / (gamma h):

    R(middle; before, t + gamma h) = 0
    R(after;  anchor, t + h)       = 0,     anchor = before + c (middle - before)

where c = (1 - gamma) / gamma. Let J = shift M + F_u be the Jacobian of a stage, let 1 and 2 name
the stages, and let ' transpose. The tangent equations (`push`) are

    J1 d(middle) = shift M1 d(before) - R1_p dp
    J2 d(after)  = shift M2 d(anchor) - R2_p dp,    d(anchor) = (1 - c) d(before) + c d(middle)

The adjoint equations (`pull`) are their transposes, for a dual vector `seed` after the step:

    J2' adjoint2 = seed,            by_anchor = shift M2' adjoint2
    J1' adjoint1 = c by_anchor
    by the state before:   shift M1' adjoint1 + (1 - c) by_anchor
    by the parameters:     -R1_p' adjoint1 - R2_p' adjoint2

These are the derivatives of the discrete step, so a gradient is exact at any step size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.core.parallel.collective import total
from pdeflow.errors import SolveError, in_context
from pdeflow.models.pde.equation import DiscreteEquation, Point, Pullback
from pdeflow.models.pde.transient import growth
from pdeflow.models.pde.transient.drift import stage_drift

# Of the two values that give order 2, this one keeps the first stage inside the step.
_GAMMA = 1 - math.sqrt(0.5)
# The c of the formulas: how far the second anchor extrapolates the change in the first stage.
_EXTRAPOLATION = (1 - _GAMMA) / _GAMMA

# A step that ends on a switch takes its last stage this part of its size earlier. That is far below
# the error of the step, and puts every condition on the side before the switch.
_SWITCH_MARGIN = 1e-9
# The least such margin, in units in the last place of the time, lest rounding undo it.
_MIN_SWITCH_MARGIN_ULPS = 4

# Of the step size: short for a second-order difference in time, and long beside round-off.
_DIFFERENCE_STEP = 1e-3


@dataclass(frozen=True)
class Stages:
    """The states of one step, or the changes of these states.

    Attributes:
        before: The state before the step.
        middle: The first stage.
        after: The second stage, which is the state after the step.
        pieces: For a `SplitStep`, the stages of each of its pieces.
    """

    before: Array
    middle: Array
    after: Array
    pieces: tuple["Stages", ...] = ()


class Step:
    """One step in time, at some parameter values. Every call is collective.

    It keeps no states: `take` returns them, and the other methods are given them.

    Args:
        equation: The equation of the stages.
        parameters: The values of the equation's parameters.
        end: The time at which the step ends.
        size: Its size h. Steps of exactly equal sizes can share a factorization.
        switch: The time of a switch on which it ends, if there is one. The step then sees the model
            as it was just before that time.
    """

    def __init__(
        self,
        equation: DiscreteEquation,
        parameters: Array,
        end: float,
        size: float,
        switch: float | None,
    ) -> None:
        self._equation = equation
        self._start = end - size
        self._size = size
        self._shift = 1 / (_GAMMA * size)

        first_time = end - (1 - _GAMMA) * size
        second_time = end
        if switch is not None:
            margin = max(_SWITCH_MARGIN * size, _MIN_SWITCH_MARGIN_ULPS * math.ulp(end))
            second_time = min(end, switch) - margin
        self._constants = (
            constants_at(parameters, first_time),
            constants_at(parameters, second_time),
        )

    def take(self, state: Array) -> Stages:
        """Solve both stages from the state before the step.

        Raises:
            SolveError: If a stage cannot be solved. The message names the step's time.
        """
        first_constants, second_constants = self._constants
        try:
            first_guess = Point(state, first_constants, self._shift, state)
            middle = self._equation.solve(first_guess).state

            extrapolated = state + (middle - state) / _GAMMA
            anchor = _second_anchor(state, middle)
            second_guess = Point(extrapolated, second_constants, self._shift, anchor)
            after = self._equation.solve(second_guess).state
        except SolveError as error:
            raise in_context(f"in the step from t = {self._start:.6g},", error) from None
        return Stages(state, middle, after)

    def push(self, stages: Stages, changes: Array, state_changes: Array) -> Stages:
        """Solve the tangent equations, for several directions.

        Args:
            stages: The result of `take`.
            changes: The changes of the parameters, of shape (parameters, directions).
            state_changes: The changes of the state before the step, of shape (entries, directions).

        Returns:
            The changes of the stages, each of shape (entries, directions).
        """
        first, second = self._points(stages, self._constants)
        middle_changes = self._equation.push(first, changes, state_changes)
        anchor_changes = _second_anchor(state_changes, middle_changes)
        after_changes = self._equation.push(second, changes, anchor_changes)
        return Stages(state_changes, middle_changes, after_changes)

    def pull(self, stages: Stages, seed: Array) -> tuple[Array, Array]:
        """Solve the adjoint equations.

        Args:
            stages: The result of `take`.
            seed: The derivative of a scalar by the state after the step.

        Returns:
            The scalar's derivatives through this step: by the parameters, and by the state before.
        """
        first, second = self._points(stages, self._constants)
        second_pullback = self._equation.pull(second, seed)
        first_pullback = self._equation.pull(first, _first_stage_seed(second_pullback))
        return _step_pullback(first_pullback, second_pullback)

    def second_pull(
        self, stages: Stages, moved: Stages, change: Array, seed: Array, seed_change: Array
    ) -> tuple[Array, Array, Array]:
        """Solve the adjoint equations, and differentiate them in one direction.

        Args:
            stages: The result of `take`.
            moved: The changes of the stages in that direction, from `push`, as vectors.
            change: The change of the parameters.
            seed: The derivative of a scalar by the state after the step.
            seed_change: The change of `seed`.

        Returns:
            The derivative by the state before the step, the change of the derivative by the
            parameters, and the change of the derivative by the state before the step.
        """
        first, second = self._points(stages, self._constants)
        first_moved, second_moved = self._points(moved, (change, change))
        second_pullback, second_change = self._equation.second_pull(
            second, second_moved, seed, seed_change
        )
        first_pullback, first_change = self._equation.second_pull(
            first, first_moved, _first_stage_seed(second_pullback), _first_stage_seed(second_change)
        )
        _, by_state = _step_pullback(first_pullback, second_pullback)
        by_parameters_change, by_state_change = _step_pullback(first_change, second_change)
        return by_state, by_parameters_change, by_state_change

    def derivatives_by_ends(self, stages: Stages) -> Array:
        """The derivatives of the state after the step by its start and its end, as two columns."""
        first, second = self._points(stages, self._constants)
        # A power of two, so that the times of the difference are exactly this far apart.
        spacing = 2.0 ** math.floor(math.log2(_DIFFERENCE_STEP * self._size))
        spacing = max(spacing, math.ulp(second.constants[-1]))

        # The size is end - start, and the stages are at (1 - gamma) start + gamma end, and at end.
        stretches = np.array([-1.0, 1.0]) / self._size
        before_changes = np.zeros((len(stages.before), 2))
        middle_changes = stage_drift(
            self._equation,
            first,
            delays=np.array([1 - _GAMMA, _GAMMA]),
            stretches=stretches,
            anchor_changes=before_changes,
            spacing=spacing,
        )
        return stage_drift(
            self._equation,
            second,
            delays=np.array([0.0, 1.0]),
            stretches=stretches,
            anchor_changes=_second_anchor(before_changes, middle_changes),
            spacing=spacing,
        )

    def damps_growth(self, stages: Stages) -> bool:
        """Whether the step has turned back a growing state. It must be the one taken last."""
        return growth.damps_growth(self._equation, stages.before, stages.after, self._constants[0])

    def error(self, stages: Stages, negligible: float) -> float:
        """The larger `DiscreteEquation.error` of the stages: how well they solve the equations."""
        first, second = self._points(stages, self._constants)
        first_error = self._equation.error(first, negligible)
        second_error = self._equation.error(second, negligible)
        return max(first_error, second_error)

    def _points(self, stages: Stages, constants: tuple[Array, Array]) -> tuple[Point, Point]:
        """The arguments of R in both stages. They are linear in `stages`, so changes serve too."""
        anchor = _second_anchor(stages.before, stages.middle)
        return (
            Point(stages.middle, constants[0], self._shift, stages.before),
            Point(stages.after, constants[1], self._shift, anchor),
        )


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
        return Stages(before, taken[-1].middle, state, pieces=tuple(taken))

    def push(self, stages: Stages, changes: Array, state_changes: Array) -> Stages:
        """Solve the tangent equations of the pieces, with the motion of their ends."""
        time_changes = self._slopes @ changes
        after_changes = state_changes
        for index, piece in enumerate(self._pieces):
            piece_stages = stages.pieces[index]
            at_fixed_ends = piece.push(piece_stages, changes, after_changes)
            through_ends = piece.derivatives_by_ends(piece_stages) @ time_changes[index : index + 2]
            after_changes = at_fixed_ends.after + through_ends
        return Stages(state_changes, at_fixed_ends.middle, after_changes)

    def pull(self, stages: Stages, seed: Array) -> tuple[Array, Array]:
        """Solve the adjoint equations of the pieces, with the motion of their ends."""
        gradient = np.zeros(self._slopes.shape[1])
        for index in reversed(range(len(self._pieces))):
            piece = self._pieces[index]
            piece_stages = stages.pieces[index]
            by_ends = total(self._comm, seed @ piece.derivatives_by_ends(piece_stages))
            by_parameters, seed = piece.pull(piece_stages, seed)
            gradient += by_parameters + by_ends @ self._slopes[index : index + 2]
        return gradient, seed

    def damps_growth(self, stages: Stages) -> bool:
        """Whether the last piece, whose Jacobian is still at hand, has turned back growth."""
        return self._pieces[-1].damps_growth(stages.pieces[-1])

    def error(self, stages: Stages, negligible: float) -> float:
        """The largest `Step.error` of the pieces."""
        return max(
            piece.error(piece_stages, negligible)
            for piece, piece_stages in zip(self._pieces, stages.pieces, strict=True)
        )


def _second_anchor(before: Array, middle: Array) -> Array:
    """The anchor of the second stage; or its change, from the changes of the two states."""
    return before + _EXTRAPOLATION * (middle - before)


def _first_stage_seed(second: Pullback) -> Array:
    """The derivative by the first stage, which acts on the result through the second anchor."""
    return np.asarray(_EXTRAPOLATION * second.anchor)


def _step_pullback(first: Pullback, second: Pullback) -> tuple[Array, Array]:
    """The derivatives by the parameters and by the state before a step, from both stages."""
    by_parameters = first.parameters + second.parameters
    by_state = first.anchor + (1 - _EXTRAPOLATION) * second.anchor
    return by_parameters, np.asarray(by_state)
