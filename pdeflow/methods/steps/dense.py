"""`DenseModel`: the quadratic model with a dense matrix, and its damped steps within the bounds.

A damped step minimizes m(s) + s . damping s / 2, and so solves::

    (curvature + damping) s = -gradient

in the free variables. With damping = factor * metric, the step shrinks and turns from Newton's
towards the steepest descent as the factor grows, so the factor can be chosen to fit a trust region.
See Levenberg (1944), Marquardt (1963), and Nocedal and Wright (2006), sections 4.3 and 10.3.

Parameters may differ by many orders of magnitude, so every matrix is scaled before it is factored.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from pdeflow.core.arrays import Array, Mask
from pdeflow.errors import SolveError
from pdeflow.methods.steps.model import ModelTest, QuadraticModel, StepTest
from pdeflow.objective.box import Box
from pdeflow.objective.function import Point

# An eigenvalue below this, in a matrix that is scaled to entries of about 1, is round-off.
_MIN_EIGENVALUE = 1e-13
# This part of the largest entry is added to the diagonal, so that scaling never divides by zero.
_DIAGONAL_FLOOR = 1e-100
# This stands in for the largest entry of a matrix that is zero.
_MIN_LARGEST_ENTRY = 1e-50
# No entry of a semidefinite matrix exceeds the geometric mean of its two diagonal entries. One that
# is this many times larger is beyond round-off.
_INDEFINITE_RATIO = 2
# Each sweep roughly halves the logarithm of the imbalance, so these cover the range of a float.
_EQUILIBRATION_SWEEPS = 20
# A Hessian counts as convex if `convexified` changes no scaled entry by more than this.
_CONVEXITY_TOLERANCE = 1e-6

# However well the steps have been predicted, none changes a logarithm by more than 1, since longer
# ones leap onto plateaus and into bent valleys. But a start between very wide bounds may have many
# decades to cross. So the limit rises to the second number as the bounds come to span more decades.
_MAX_LOG_STEPS = (1.0, 3.0)
_DECADES_OF_BOUNDS = (4.0, 8.0)
# A step may be this many times too long before the bounds cut it. What is left of a longer one
# would be a difference of large numbers.
_MAX_OVERSHOOT = 1e4
# Damping by this part of the weakest curvature leaves the Newton step practically as it is.
_NEGLIGIBLE_DAMPING = 1e-6
# These two keep the damping factor, and its products, within the range of a float.
_MIN_DAMPING = 1e-200
_MAX_DAMPING = 1e200
# The search for a large enough factor grows it by this, and the growth itself by as much, since
# the factor may lie anywhere in that range.
_DAMPING_GROWTH = 1e3
_MAX_DAMPING_GROWTH = 1e30
# From a good guess it begins with this factor instead.
_GUESS_GROWTH = 2.0
# A trust radius is a rough figure, so the bisection stops once its ends are within this ratio.
_DAMPING_RATIO = 1.1


def convexified(matrix: Array) -> Array:
    """Make a symmetric matrix positive definite, in a way that does not depend on units.

    The matrix is scaled, its negative eigenvalues are reversed, those that are round-off are
    raised to a floor, and the scaling is undone.
    """
    sizes = _balancing_sizes(matrix)
    scaling = np.outer(sizes, sizes)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / scaling)
    positive = np.maximum(np.abs(eigenvalues), _MIN_EIGENVALUE)
    return np.asarray((eigenvectors * positive) @ eigenvectors.T * scaling)


def _balancing_sizes(matrix: Array) -> Array:
    """Return d such that the largest entry in each row of matrix / outer(d, d) is about 1."""
    magnitude = np.abs(matrix)
    magnitude += np.eye(len(matrix)) * _DIAGONAL_FLOOR * magnitude.max(initial=_MIN_LARGEST_ENTRY)
    sizes: Array = np.sqrt(magnitude.diagonal())
    if not np.any(magnitude > _INDEFINITE_RATIO * np.outer(sizes, sizes)):
        return sizes

    # The diagonal of an indefinite matrix says little, so this is Ruiz's equilibration.
    sizes = np.ones(len(matrix))
    for _ in range(_EQUILIBRATION_SWEEPS):
        sizes *= np.sqrt((magnitude / np.outer(sizes, sizes)).max(axis=1))
    return sizes


def _bracket_above(
    least: float, first_growth: float, fits: Callable[[float], bool]
) -> tuple[float, float]:
    """Return a damping factor that does not fit and one that does, or else `least` twice."""
    low = high = least
    growth = first_growth
    while not fits(high) and high < _MAX_DAMPING:
        low = high
        high = high * growth
        growth = min(growth * first_growth, _MAX_DAMPING_GROWTH)
    return low, high


def _bracket_near(guess: float, least: float, fits: Callable[[float], bool]) -> tuple[float, float]:
    """Like `_bracket_above`, by a search that begins at a guess."""
    low, high = _bracket_above(guess, _GUESS_GROWTH, fits)
    growth = _GUESS_GROWTH
    while low == high > least:
        low = max(least, high / growth)
        if fits(low):
            high = low
        growth = min(growth**2, _MAX_DAMPING_GROWTH)
    return low, high


def _longest_log_steps(variables: Box) -> Array:
    """Return how far one step may change each variable, if that is a logarithm."""
    decades = (variables.upper - variables.lower) / math.log(10)
    return np.interp(np.where(np.isfinite(decades), decades, 0), _DECADES_OF_BOUNDS, _MAX_LOG_STEPS)


def solve_free(free: Mask, matrix: Array, rhs: Array) -> Array:
    """Solve a positive definite system in the free variables. The other entries are zero."""
    [indices] = free.nonzero()
    if len(indices) == len(rhs):
        return _solve_scaled(matrix, rhs)
    solution = np.zeros(len(rhs))
    if len(indices):
        block = matrix.take(indices, axis=0).take(indices, axis=1)
        solution[indices] = _solve_scaled(block, rhs[indices])
    return solution


def _solve_scaled(matrix: Array, rhs: Array) -> Array:
    sizes = np.sqrt(matrix.diagonal())
    # A step takes a dozen of these small solves, and NumPy's checks would take longer than LAPACK.
    _, _, solution, zero_pivot = lapack.dgesv(matrix / sizes / sizes[:, None], rhs / sizes)
    if zero_pivot:
        raise np.linalg.LinAlgError("the matrix of a step is singular")
    return np.asarray(solution / sizes)


class DenseModel(QuadraticModel):
    """The quadratic model with a dense matrix, of which every rank has the same copy.

    Args:
        variables: The bounds and scales of the variables.
        theta: The point.
        gradient: The gradient there.
        curvature: A symmetric matrix, which may be singular or indefinite.

    Attributes:
        variables: Their bounds and scales.
        curvature: The matrix H of the model: the given one, made positive definite.
        scale: The typical change of each variable, in which the length of a step is measured.
    """

    def __init__(self, variables: Box, theta: Array, gradient: Array, curvature: Array) -> None:
        self.variables = variables
        self._given_curvature = curvature
        self.theta = theta
        self.gradient = gradient
        self.free = variables.free(theta, gradient)
        self.scale = variables.scale_at(theta)
        # Curvature across a bound that holds says nothing about the free variables.
        coupled = np.outer(self.free, self.free) | np.eye(len(theta), dtype=bool)
        self.curvature = convexified(curvature * coupled)

    def product(self, direction: Array) -> Array:
        return self.curvature @ direction

    def newton(self, is_enough: StepTest | None = None) -> tuple[Array, float]:
        step = self.step()
        return step, self.decrease(step)

    def decrease(self, step: Array) -> float:
        return -float(step @ (self.gradient + self.product(step) / 2))

    def length(self, step: Array) -> float:
        return float(np.abs(step / self.scale).max())

    # Damped steps

    def step(self, damping: Array | float = 0.0) -> Array:
        """Return the minimizer of m(s) + s . damping s / 2 in the free variables."""
        return solve_free(self.free, self.curvature + damping, -self.gradient)

    def landing(self, step: Array, damping: Array) -> Array:
        """Return the point at which a damped step ends within the bounds.

        Clipping a step along a narrow valley would leave the valley. So the variables that cross
        a bound are held on it one by one, and each time the others are solved for again.

        Args:
            step: The step without bounds.
            damping: The matrix with which it was damped.
        """
        lower = self.variables.lower
        upper = self.variables.upper
        target = self.theta + step
        if ((lower < target) & (target < upper)).all():
            return target

        matrix = self.curvature + damping
        free = self.free.copy()
        position = self.theta
        while True:
            if not np.isfinite(target).all():
                raise SolveError("the step is not finite, as when the objective has no minimum")
            inside = target.clip(lower, upper)
            overshoot = np.where(free, target - inside, 0.0)
            crossing = overshoot.nonzero()[0]
            if not len(crossing):
                return inside

            # The model falls all the way to each target, so it does along the whole bent path.
            way = target - position
            fractions = (inside - position)[crossing] / way[crossing]
            first = crossing[fractions.argmin()]
            position = (position + fractions.min() * way).clip(lower, upper)
            free[first] = False
            target = target + solve_free(free, matrix, matrix[:, first] * overshoot[first])
            target[first] = inside[first]

    def damping_factor(self, metric: Array, radius: float, guess: float = 0.0) -> float:
        """Return the least factor of a metric, within 10%, whose step lands within a radius.

        What a bound cuts off does not count. Otherwise a variable that cannot move would use up
        the radius, and leave the others a tiny step.

        Args:
            metric: A positive definite matrix.
            radius: The largest `length` of the step. However large it is, no logarithm changes
                by more than 1, or 3 between very wide bounds.
            guess: A factor that is probably near the result, which shortens the search.
        """
        log_limits = np.minimum(radius, _longest_log_steps(self.variables))
        limits = np.where(self.variables.log, log_limits, radius * self.scale)

        def fits(factor: float) -> bool:
            damping = factor * metric
            step = self.step(damping)
            if not (np.abs(step) <= _MAX_OVERSHOOT * limits).all():
                return False
            return bool((np.abs(self.landing(step, damping) - self.theta) <= limits).all())

        return self._least_factor(metric, fits, guess)

    def speed_damping(self, metric: Array, speed: float) -> float:
        """Return the least factor of a metric whose whole step has at most some `length`."""
        return self._least_factor(
            metric, lambda factor: self.length(self.step(factor * metric)) <= speed
        )

    def _least_factor(
        self, metric: Array, fits: Callable[[float], bool], guess: float = 0.0
    ) -> float:
        low = max(_MIN_DAMPING, _NEGLIGIBLE_DAMPING * self._slowest_rate(metric))
        if guess > low:
            low, high = _bracket_near(min(guess, _MAX_DAMPING), low, fits)
        else:
            low, high = _bracket_above(low, _DAMPING_GROWTH, fits)

        while high > _DAMPING_RATIO * low:
            middle = math.sqrt(low) * math.sqrt(high)  # low * high might overflow
            if fits(middle):
                high = middle
            else:
                low = middle
        return high

    def _slowest_rate(self, metric: Array) -> float:
        """Return 1 / trace(H^-1 metric), a lower bound on the curvature relative to a metric."""
        sizes = np.sqrt(self.curvature.diagonal())
        scaling = np.outer(sizes, sizes)
        trace = np.trace(np.linalg.solve(self.curvature / scaling, metric / scaling))
        return abs(float(1 / trace))

    # The stationarity test

    def signal(self) -> float:
        sizes = np.where(self.variables.log, 1.0, self.theta)
        return float(self.curvature.diagonal() @ sizes**2)

    def is_gauss_newton(self, point: Point) -> bool:
        return self._given_curvature is point.gauss_newton

    def with_convex_hessian(self, point: Point) -> "DenseModel | None":
        try:
            hessian = point.hessian
        except SolveError:
            return None
        model = DenseModel(self.variables, self.theta, self.gradient, hessian)
        sizes = np.sqrt(model.curvature.diagonal())
        change = np.abs((model.curvature - hessian) / np.outer(sizes, sizes))
        is_convex = np.all(change[np.ix_(model.free, model.free)] <= _CONVEXITY_TOLERANCE)
        return model if is_convex else None

    def forecast[P: Point](self, passes: ModelTest[P], negligible: float) -> Callable[[P], bool]:
        """Guess by the test itself, with the later gradient and this curvature."""

        def may_pass(later: P) -> bool:
            model = DenseModel(self.variables, later.theta, later.gradient, self._given_curvature)
            return passes(later, model)

        return may_pass
