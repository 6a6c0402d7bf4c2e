"""`Backtracking`: halves a step, projected on the bounds, until its end is acceptable.

With P the projection on the bounds, the trial points are::

    theta_k = P(theta + step / 2**k),    k = 0, 1, 2, ...

Armijo's condition accepts the first of them that achieves a part of the decrease that the slope
predicts; see Nocedal and Wright (2006), section 3.1::

    J(theta) - J(theta_k) > SUFFICIENT_DECREASE * gradient . (theta - theta_k)

A trial point at which the objective or its gradient is undefined counts as a step that is too long.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.methods.steps.line_search import SUFFICIENT_DECREASE
from pdeflow.methods.steps.projection import active_normals, projected
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective

# These leave 1e-12 of a step. A Newton step that is still too long then leads nowhere.
_MAX_HALVINGS = 40
# A change of a variable by less than this part of its scale is round-off.
_MIN_CHANGE = 1e-15


class Backtracking:
    """A search from one point. Every call is collective.

    The point that a search returns has a value and a gradient.

    Args:
        objective: The objective.
        start: The point from which the steps lead.
        normals: Those of the constraints that the projection keeps; by default the active ones.

    Attributes:
        obstacle: Why the last undefined trial point was undefined; empty if there was none.
        halvings: How often `armijo` has halved its step.
    """

    def __init__(
        self, objective: Objective, start: Evaluation, normals: Array | None = None
    ) -> None:
        self._objective = objective
        self._variables = objective.variables
        self._start = start
        self._normals = active_normals(start) if normals is None else normals
        self.obstacle = ""
        self.halvings = 0

    def armijo(self, step: Array) -> Evaluation | None:
        """Return the first trial point that meets Armijo's condition, or None if none does.

        The number of halvings is limited, so the step should be of about the right length.
        """
        start = self._start
        for _ in range(_MAX_HALVINGS):
            theta = self._projected(step)
            predicted = -self._variables.dot(start.gradient, theta - start.theta)
            # The projection can turn a long step uphill, and such a trial is not worth a solve.
            if predicted > 0:
                trial = self._try(theta, partial(self._decreases_enough, predicted))
                if trial is not None:
                    return trial
            step = step / 2
            self.halvings += 1
        return None

    def below(self, ceiling: float, step: Array) -> Evaluation | None:
        """Return the first trial point whose objective is below a ceiling, which may be infinite.

        The step may have any length, since it is halved until it no longer moves a variable. The
        result is then None.
        """
        variables = self._variables
        while True:
            theta = self._projected(step)
            has_moved = np.abs(theta - self._start.theta) > _MIN_CHANGE * variables.scale
            if not variables.anywhere(has_moved.any()):
                return None
            trial = self._try(theta, lambda value: value < ceiling)
            if trial is not None:
                return trial
            step = np.nan_to_num(step) / 2  # halving alone would leave an infinite step infinite

    def _projected(self, step: Array) -> Array:
        return projected(self._objective, self._start.theta, step, self._normals)

    def _decreases_enough(self, predicted: float, value: float) -> bool:
        return self._start.value - value > SUFFICIENT_DECREASE * predicted

    def _try(self, theta: Array, accepts: Callable[[float], bool]) -> Evaluation | None:
        """Return the point at theta, if it is defined and its objective is accepted."""
        try:
            trial = self._objective.solve(theta, near=self._start)
            if accepts(trial.value):
                trial.gradient  # noqa: B018 (a point without derivatives is undefined too)
                return trial
        except SolveError as error:
            self.obstacle = str(error)
        return None
