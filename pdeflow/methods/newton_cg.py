"""`NewtonCG`: inexact Newton steps, from products with the curvature alone.

With H the Gauss-Newton matrix or the exact Hessian, conjugate gradients solve::

    H step = -gradient

in the free variables. The step is then projected on the bounds, and halved until it meets Armijo's
condition. An accurate solve is wasted far from the minimum, so its relative accuracy follows the
gain of the last step::

    accuracy = (gain / first_gain) ** (1 / 4),      kept within [1e-3, 0.1]

The gain is quadratic in the gradient, so this is the forcing term sqrt(|gradient|) of Nocedal and
Wright (2006), algorithm 7.1, in a form that does not depend on units.

In a design problem H is often indefinite, and a projection may turn its step uphill. There the
step is damped by |gradient| / radius times the metric, which vanishes at the minimum. The radius
grows after a whole step, and shrinks after one that had to be shortened.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.methods.base import Method, Path
from pdeflow.methods.stationarity import gains_little, negligible_gain, status_when_stalled
from pdeflow.methods.steps.backtracking import Backtracking
from pdeflow.methods.steps.krylov import DEFAULT_ACCURACY, KrylovModel
from pdeflow.methods.steps.model import StepTest
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.objective.variables import Variables
from pdeflow.results.status import CONVERGED, ITERATION_LIMIT, Status

# A Newton step that would change a logarithm by this much says only which way it should go.
_RUNAWAY_STEP = 30.0
# The relative accuracy of the first solve. A looser one saves products, and costs Newton steps.
_LOOSEST_ACCURACY = 0.1
# A tighter solve than this seldom saves a step, since H itself is only a local model.
_TIGHTEST_ACCURACY = 1e-3
# This power of the gain is the square root of the gradient, which gives superlinear convergence.
_FORCING_EXPONENT = 0.25
# The radius of a damped step grows and shrinks by this factor.
_RADIUS_FACTOR = 3.0
# Within a smaller radius a step follows the gradient, so one that fails there has met round-off.
_MIN_RADIUS = 1e-4


@dataclass(frozen=True)
class NewtonCG(Method):
    """An inexact Newton method that forms no matrix, with a projected line search.

    Choose it when an unknown is a `Field`. Conjugate gradients find each step, preconditioned by
    the regularization, so the work in solves does not grow as the mesh is refined. It keeps the
    bounds, and takes problems without fields too. The history of a start has the number of
    `products` with the curvature in each step, each of which costs two or three linear solves.

    Args:
        hessian: The curvature: `gauss-newton`, the default, or `exact`. The exact Hessian can save
            steps near a minimum whose residuals are large, but may be indefinite far from it.
        tolerance: A start has converged when a full Gauss-Newton step would gain less
            log-likelihood than this; by default 1e-6. Without a noise model, the unit of the gain
            is a thousandth of the objective.
        max_iterations: The most Newton steps of one start; by default 200.

    Raises:
        InputError: If `hessian` is unknown, or a number is not positive.

    Example:
        A field m, with a penalty on its slope::

            problem = pf.Problem(observation, pf.H1(m, 1e-3))
            fit = pf.estimate(problem, pf.NewtonCG())
    """

    name = "newton-cg"
    tests_stationarity = True
    bears_stiff_penalty = True

    hessian: str = "gauss-newton"
    tolerance: float = 1e-6
    max_iterations: int = 200

    def __post_init__(self) -> None:
        self._require_choice("hessian", ("gauss-newton", "exact"))
        self._require_positive("tolerance", "max_iterations")

    def minimize(self, objective: Objective, path: Path[Evaluation]) -> Status:
        path.visit(path.point, products=0)
        accuracy = _LOOSEST_ACCURACY
        first_gain = 0.0
        radius = 1.0 if objective.may_be_indefinite else math.inf
        while True:
            point = path.point
            model = KrylovModel(objective, point, exact=self.hessian == "exact")
            earlier_products = point.products
            negligible = negligible_gain(objective, point, self.tolerance)
            shift = _damping(objective, model, radius)
            step, gain = model.solve(-point.gradient, shift, accuracy, matters=_above(negligible))

            is_negligible = gain <= negligible
            is_plain = model.is_gauss_newton(point) and not shift
            if is_negligible and is_plain and accuracy <= DEFAULT_ACCURACY:
                return CONVERGED  # this solve was as good as that of the stationarity test
            # The test takes a solve of its own, so it is made only where it may pass.
            if is_negligible or model.length(step) <= self.tolerance:
                gauss_newton = KrylovModel(objective, point)
                if gains_little(objective, point, gauss_newton, self.tolerance):
                    return CONVERGED
            if path.iterations >= self.max_iterations:
                return ITERATION_LIMIT

            search = Backtracking(objective, point)
            accepted = search.armijo(_limited(objective.variables, model, step, accuracy))
            if shift:
                is_whole = search.halvings == 0 and math.isfinite(gain)
                radius *= _RADIUS_FACTOR if is_whole else 1 / _RADIUS_FACTOR
                if accepted is None and radius > _MIN_RADIUS:
                    continue
            if accepted is None:
                return status_when_stalled(objective, point, self.tolerance, search.obstacle)
            path.visit(accepted, products=point.products - earlier_products)

            if math.isfinite(gain):  # it is infinite where the curvature is negative
                if first_gain == 0:
                    first_gain = gain
                forcing = (gain / first_gain) ** _FORCING_EXPONENT
                accuracy = float(np.clip(forcing, _TIGHTEST_ACCURACY, _LOOSEST_ACCURACY))


def _damping(objective: Objective, model: KrylovModel, radius: float) -> float:
    """Return the multiple of the metric with which a step goes no further than a radius."""
    if radius == math.inf:
        return 0.0
    return model.length(objective.metric.riesz(model.gradient, model.free)) / radius


def _above(negligible: float) -> StepTest:
    """Return the test of whether a step gains more than some amount."""
    return lambda _, gain: gain > negligible


def _limited(variables: Variables, model: KrylovModel, step: Array, accuracy: float) -> Array:
    """Return a step, shortened if need be so that it changes no logarithm by more than 1."""
    # A parameter on its way to zero or infinity asks for a huge step, and shortening that would
    # stop all others. So they get their step with it held, and it moves only if that is downhill.
    is_runaway = variables.log & (np.abs(step) > _RUNAWAY_STEP)
    if variables.anywhere(is_runaway.any()):
        held = copy.copy(model)
        held.free = model.free & ~is_runaway
        of_others, _ = held.solve(-model.gradient, accuracy=accuracy)
        is_downhill = step * model.gradient < 0
        step = np.where(is_runaway, np.sign(step) * is_downhill, of_others)

    # Only scalars can be logarithms, and all ranks have them, so this needs no reduction.
    scalars = slice(variables.scalar_count)
    log_changes = np.abs(step[scalars] * variables.log[scalars])
    largest_change: float = log_changes.max(initial=0.0)
    return step / max(1.0, largest_change)
