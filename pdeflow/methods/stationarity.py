"""The test that a start must pass to be called converged.

A small gradient is no evidence: on a plateau it is tiny long before the minimum, and its size
depends on units. The test asks what a Newton step within the bounds would still gain.
"""

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.methods.base import CONVERGED
from pdeflow.methods.quadratic import Quadratic
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.landscape import Landscape, Point
from pdeflow.objective.objective import Objective

# Where round-off in the solves stops all progress, the test is this much looser.
_SLACK_WHEN_STALLED = 1e3
_LOOSEST = 1e-3


def is_stationary[P: Point](
    objective: Landscape[P], point: P, tolerance: float, slack: float = 1.0
) -> bool:
    """Whether a Gauss-Newton step would gain less than `tolerance`, or hardly move."""
    model = Quadratic(objective.variables, point.theta, point.gradient, point.gauss_newton)
    return gains_little(objective, point, model, tolerance, slack)


def gains_little[P: Point](
    objective: Landscape[P], point: P, model: Quadratic, tolerance: float, slack: float = 1.0
) -> bool:
    """The same question for any quadratic model, with tests that are `slack` times looser.

    A log-likelihood has a unit. Any other objective is measured against itself. Where it falls to
    zero, the step must be short, and change the predictions little beside the data: a variable
    that starts at zero has no scale, and in a chaotic model every step is short. In a likelihood
    even a small change may gain much, so there it must be lost in the states' errors.
    """
    tolerance = max(tolerance, min(tolerance * slack, _LOOSEST))
    unit = 1.0 if objective.is_likelihood else 1e-3 * abs(point.value)
    step, shortest = model.newton_step, objective.resolution * slack
    shortest = shortest if objective.is_likelihood else max(shortest, tolerance / 10)
    gain = model.decrease(step)
    if gain <= max(tolerance * unit, point.round_off):
        return True
    if model.length(step) > shortest:
        return False
    sizes = np.where(objective.variables.log, 1.0, point.theta)
    signal = point.signal or float(model.curvature.diagonal() @ sizes**2)
    return gain <= shortest**2 * len(step) * signal


class LazyTest:
    """`is_stationary` for methods that have only gradients.

    The Gauss-Newton matrix of an earlier point foretells the answer, so a new one is rarely needed.
    """

    def __init__(self, objective: Objective, tolerance: float) -> None:
        self._objective, self._tolerance = objective, tolerance
        self._matrix: Array | None = None
        self._calls, self._next_renewal = 0, 1

    def __call__(self, point: Evaluation) -> bool:
        self._calls += 1
        if self._matrix is not None and self._calls < self._next_renewal:
            model = Quadratic(self._objective.variables, point.theta, point.gradient, self._matrix)
            if not gains_little(self._objective, point, model, self._tolerance):
                return False
        self._matrix, self._next_renewal = point.gauss_newton, 2 * self._calls + 4
        return is_stationary(self._objective, point, self._tolerance)


def status_when_stalled[P: Point](
    objective: Landscape[P], point: P, tolerance: float, obstacle: str = ""
) -> str:
    """The status of a start that can make no more progress."""
    loosely = objective, point, tolerance, _SLACK_WHEN_STALLED
    if is_stationary(*loosely) or _is_minimum(*loosely):
        return CONVERGED
    cause = f"; at a trial point, {obstacle}" if obstacle else ""
    return f"stalled: no step lowers the objective, although this is no minimum{cause}"


def _is_minimum[P: Point](
    objective: Landscape[P], point: P, tolerance: float, slack: float
) -> bool:
    """The test with the exact Hessian, for minima at which the sensitivities vanish."""
    try:
        hessian = point.hessian
    except SolveError:
        return False
    model = Quadratic(objective.variables, point.theta, point.gradient, hessian)
    free = np.ix_(model.free, model.free)
    size = np.sqrt(model.curvature.diagonal())
    is_convex = np.all(np.abs((model.curvature - hessian) / np.outer(size, size))[free] <= 1e-6)
    return bool(is_convex) and gains_little(objective, point, model, tolerance, slack)
