"""One step of Alexander's two-stage SDIRK method, and its exact derivatives.

The method has order 2 and is L-stable. Both stages solve the same kind of equation with the same
shift, 1 / (gamma h), and the second stage is the new state, so algebraic constraints hold there.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.inputs import constants_at
from pdeflow.errors import SolveError
from pdeflow.models.implicit import Implicit, Point, Pullback

_GAMMA = 1 - math.sqrt(0.5)
_REACH = (1 - _GAMMA) / _GAMMA


@dataclass(frozen=True)
class Stages:
    """The state before a step, its first stage and the state after it; or changes of these."""

    before: Array
    middle: Array
    after: Array


def _second_anchor(before: Array, middle: Array) -> Array:
    return before + _REACH * (middle - before)


class Step:
    """The step that ends at a time, at some parameter values. Every call is collective."""

    def __init__(
        self, equation: Implicit, parameters: Array, end: float, size: float, at_switch: bool
    ) -> None:
        self._equation, self._shift = equation, 1 / (_GAMMA * size)
        # A step that ends on a switch must see the model as it was just before.
        last = end - max(1e-9 * size, 4 * math.ulp(end)) if at_switch else end
        times = (end - (1 - _GAMMA) * size, last)
        self._constants = [constants_at(parameters, time) for time in times]
        self._start = end - size

    def take(self, state: Array) -> Stages:
        """The stages from a state."""
        first, second = self._constants
        try:
            middle = self._equation.solve(Point(state, first, self._shift, state)).state
            guess = state + (middle - state) / _GAMMA
            at = Point(guess, second, self._shift, _second_anchor(state, middle))
            return Stages(state, middle, self._equation.solve(at).state)
        except SolveError as error:
            raise SolveError(f"in the step from t = {self._start:.6g}, {error}") from None

    def _points(self, stages: Stages, constants: list[Array]) -> tuple[Point, Point]:
        anchor = _second_anchor(stages.before, stages.middle)
        return (
            Point(stages.middle, constants[0], self._shift, stages.before),
            Point(stages.after, constants[1], self._shift, anchor),
        )

    def push(self, stages: Stages, changes: Array, state_changes: Array) -> Stages:
        """The stages' changes, for each column of changes of the parameters and of the state."""
        first, second = self._points(stages, self._constants)
        middle = self._equation.push(first, changes, state_changes)
        after = self._equation.push(second, changes, _second_anchor(state_changes, middle))
        return Stages(state_changes, middle, after)

    def pull(self, stages: Stages, seed: Array) -> tuple[Array, Array]:
        """From a dual vector after the step, those of the parameters and of the state before."""
        first, second = self._points(stages, self._constants)
        late = self._equation.pull(second, seed)
        return _joined(self._equation.pull(first, _middle_seed(late)), late)

    def second_pull(
        self, stages: Stages, moved: Stages, change: Array, seed: Array, seed_change: Array
    ) -> tuple[Array, Array, Array]:
        """The dual vector before the step, then the derivatives of both results of `pull`."""
        first, second = self._points(stages, self._constants)
        first_moved, second_moved = self._points(moved, [change, change])
        late = self._equation.second_pull(second, second_moved, seed, seed_change)
        early = self._equation.second_pull(first, first_moved, *map(_middle_seed, late))
        return _joined(early[0], late[0])[1], *_joined(early[1], late[1])


def _middle_seed(late: Pullback) -> Array:
    return np.asarray(_REACH * late.anchor)


def _joined(early: Pullback, late: Pullback) -> tuple[Array, Array]:
    return early.parameters + late.parameters, np.asarray(early.anchor + (1 - _REACH) * late.anchor)
