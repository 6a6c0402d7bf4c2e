"""Makes any method minimize a likelihood that has corners or heavy tails.

A method works on the `stand_in` of the objective J, in which a corner is rounded over some width.
The stand-in J_w is smooth and no lower than J. If theta minimizes it, then for a linear model

    J(theta) - min J  <=  J_w(theta) - J(theta),

since the slopes of the rounded corners are a feasible point of the dual problem. So the width is
lowered until that *excess* is negligible, each time from the last minimum. This is the smoothing
method of Madsen and Nielsen (1993) for least absolute deviations, with a hyperbola as the rounding.

The minimum moves in proportion to a small width, so two minima predict the next.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.methods.base import Method, Path
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import on_manifold
from pdeflow.results.status import CONVERGED, Status, stalled

FIRST_WIDTH = 1.0
"""In units of the noise's scale. The stand-in is then smooth over several standard errors."""

# Each round divides the width by this. A larger factor needs fewer rounds, and longer ones.
_NARROWING = 10.0
# The last width is then 1e-11, where the residuals have no digits left.
_MAX_ROUNDS = 12
# A smaller excess than this is not sought, since the errors of most solves are as large.
_MIN_EXCESS = 1e-6
# If a method can go no further, this excess is accepted. It is worth a tenth of a standard error.
_TOLERABLE_EXCESS = 0.1**2 / 2

type Minimizer = Callable[[], Status]
"""Goes on along a path, in the view of the objective that its last point has."""


def across_corners(
    method: Method, path: Path[Evaluation], first: Minimizer, later: Minimizer | None
) -> Status:
    """Minimize stand-ins of the objective, until they have its minimum. Collective.

    Args:
        method: The method, whose `tolerance` is the excess to reach if it has one.
        path: The start so far. At the end, its point is in a view of the objective itself.
        first: Minimizes the first stand-in, or the objective if it has none.
        later: Minimizes each further one; None if a rough minimum is enough.
    """
    smooth = path.point.objective.stand_in(FIRST_WIDTH)
    if smooth is path.point.objective:
        return first()
    path.point = path.point.in_view(smooth)
    try:
        status = first()
        if later is None or not status.converged:
            return status
        return _narrow(path, later, max(getattr(method, "tolerance", 0.0), _MIN_EXCESS))
    finally:
        # An interrupted start, too, must report the objective itself.
        path.point = _with_width(path.point, None)


def _narrow(path: Path[Evaluation], minimize: Minimizer, goal: float) -> Status:
    """Go on from the minimum of the first stand-in, until the excess is at most a goal."""
    width = FIRST_WIDTH
    previous: Array | None = None
    for _ in range(_MAX_ROUNDS):
        minimum = on_manifold(path.point)
        exact = _with_width(minimum, None)
        excess = minimum.value - exact.value
        if excess <= goal:
            return CONVERGED

        width /= _NARROWING
        path.point = _predicted(_with_width(minimum, width), previous)
        previous = minimum.theta
        status = minimize()
        if not status.converged:
            if excess > _TOLERABLE_EXCESS:
                return status
            reached = _with_width(on_manifold(path.point), None)
            path.point = min(exact, reached, key=lambda point: point.value)
            return CONVERGED
    return stalled("the minimum still depends on how the corners of the likelihood are rounded")


def _with_width(point: Evaluation, width: float | None) -> Evaluation:
    return point.in_view(point.objective.stand_in(width))


def _predicted(last: Evaluation, previous: Array | None) -> Evaluation:
    """The better start for a round: the last minimum, or its extrapolation from the one before."""
    if previous is None:
        return last
    variables = last.objective.variables
    theta = last.theta + (last.theta - previous) / _NARROWING
    with contextlib.suppress(SolveError):
        guess = last.objective.solve(np.clip(theta, variables.lower, variables.upper), near=last)
        if guess.value < last.value:
            return guess
    return last
