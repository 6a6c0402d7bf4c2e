"""`Density`: the posterior of the free variables, in coordinates z that have no bounds.

The objective is the negative log-density of theta, within its bounds and constraints. So without a
prior, a parameter is uniform on its own scale. All points are solved on the time steps of the
estimate and from its states. The density is thus a function of z alone, whatever a chain has
visited before.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pdeflow.core.arrays import Array
from pdeflow.inference.intervals.identifiability import redundancies
from pdeflow.inference.posterior.sampling.coordinates import SoftBounds
from pdeflow.inference.posterior.sampling.frame import Frame
from pdeflow.objective.evaluation import Evaluation

# The softness of the bounds, in standard deviations. A smaller one needs shorter steps at a bound,
# and a larger one bends more of the posterior.
_SOFTNESS = 0.5
# A uniform distribution has the variance width**2 / 12.
_UNIFORM_PRECISION = 12.0
# Where the data say nothing, the first guess of a deviation is this many times the variable's
# scale. It only decides where the warm-up begins.
_WIDEST_GUESS = 3.0


class InfeasibleError(Exception):
    """A point does not meet the constraints, so its density is zero."""


class Sounding(NamedTuple):
    """The density at one point.

    Attributes:
        potential: The negative log-density of z, less the objective of the estimate.
        gradient: Its gradient by z.
        objective: The objective.
    """

    potential: float
    gradient: Array
    objective: float


class Density:
    """The posterior on one group of ranks. Every call is collective.

    Args:
        estimate: The point of the fit, whose variables are all scalars.

    Attributes:
        estimate: That point.
        free: Which of its variables are sampled; the others are fixed.
        guess: The Gaussian of those that the curvature at the estimate gives.
        bounds: Their coordinates z.
        first_frame: That Gaussian within the bounds, as one in z.
    """

    def __init__(self, estimate: Evaluation) -> None:
        variables = estimate.objective.variables
        self.estimate = estimate
        self.free = variables.lower < variables.upper
        precision = guessed_precision(estimate)
        self.guess = Frame.of(estimate.theta[self.free], precision)
        deviations = np.linalg.norm(self.guess.factor, axis=1)
        self.bounds = SoftBounds(
            variables.lower[self.free], variables.upper[self.free], _SOFTNESS * deviations
        )
        self.first_frame = self._frame_of_quadratic(precision)

    def softened(self, softness: Array) -> "Density":
        """The same posterior in the coordinates with another softness, as of an earlier run."""
        other = copy.copy(self)
        other.bounds = replace(self.bounds, softness=softness)
        return other

    def theta_at(self, z: Array) -> Array:
        """All variables at one point, or at each row of an array."""
        theta = np.tile(self.estimate.theta, (*z.shape[:-1], 1))
        theta[..., self.free] = self.bounds.to_theta(z)
        return theta

    def solve(self, theta: Array) -> Evaluation:
        """The point at some variables, whose states may not be computed until they are needed.

        Raises:
            InfeasibleError: If they do not meet the constraints.
            SolveError: If a model or a constraint is undefined there.
        """
        objective = self.estimate.objective
        if len(objective.constraints):
            excess, _ = objective.constraints.linearize(objective.values_at(theta))
            if np.any(excess > 0):
                raise InfeasibleError
        return objective.solve(theta, near=self.estimate)

    def at(self, z: Array) -> Sounding:
        """The density at a point. The errors are those of `solve`."""
        point = self.solve(self.theta_at(z))
        gradient = point.cheapest_gradient()[self.free]  # first, since it may give the states too
        rise = point.value - self.estimate.value
        return Sounding(*self.bounds.pull_back(z, rise, gradient), point.value)

    def _frame_of_quadratic(self, precision: Array) -> Frame:
        """The Gaussian at the mode in z of the quadratic model, which takes no solves.

        It differs from the model itself only near bounds.
        """
        of_model = self.guess
        theta = of_model.centre
        pressure = _pressure_on_bounds(self.estimate)[self.free]

        def quadratic(x: Array) -> tuple[float, Array]:
            z = of_model.point(x)
            step = self.bounds.to_theta(z) - theta
            slope = pressure + precision @ step
            rise = float((pressure + slope) @ step) / 2
            value, gradient = self.bounds.pull_back(z, rise, slope)
            return value, gradient @ of_model.factor

        found = scipy.optimize.minimize(quadratic, np.zeros(len(theta)), jac=True, method="BFGS")
        mode = of_model.point(found.x)
        slopes = self.bounds.slopes(mode)
        in_z = precision * np.outer(slopes, slopes) + np.diag(self.bounds.curvatures(mode))
        return Frame.of(mode, in_z)


def guessed_precision(minimum: Evaluation) -> Array:
    """A definite precision for the free variables, even where the Gauss-Newton matrix is singular.

    To that matrix it adds what else confines a variable: its bounds, and a slope against one.
    """
    variables = minimum.objective.variables
    free = variables.lower < variables.upper
    information = minimum.gauss_newton[np.ix_(free, free)]
    widths = (variables.upper - variables.lower)[free]
    diagonal = _UNIFORM_PRECISION / widths**2 + _pressure_on_bounds(minimum)[free] ** 2

    # On a plateau the information of a logarithm is tiny, without being singular.
    needs_limit = variables.log[free].copy()
    for members, _ in redundancies(information, np.zeros((0, len(information)))):
        needs_limit[members] = True
    diagonal += needs_limit / (_WIDEST_GUESS * variables.scale_at(minimum.theta)[free]) ** 2
    return np.asarray(information + np.diag(diagonal))


def _pressure_on_bounds(minimum: Evaluation) -> Array:
    """The gradient of the variables that it presses against a bound, and zero for the others."""
    is_pressed = minimum.objective.variables.blocks(minimum.theta, -minimum.gradient)
    return np.where(is_pressed, minimum.gradient, 0.0)
