"""`KrylovModel`: the quadratic model that is known only by its products, as fields require.

With B the metric of the variables, a step solves::

    (H + shift B) s = rhs

in the free variables, by preconditioned conjugate gradients; see Nocedal and Wright (2006),
algorithm 5.3 and section 7.1. Each iteration takes one product with H, which costs two or three
linear solves for each model. It adds step_length * residual . preconditioned residual / 2 to the
gain rhs . s / 2, so the gain of a partial step is a lower bound on that of the whole.

The preconditioner of a field is the Hessian of its regularization. The data inform only a limited
number of directions beyond that, so the number of iterations does not grow with the mesh.

That of a scalar is a lower bound on its curvature when the fields follow it. The diagonal of H can
be far larger, and would hide the valley in which a field makes up for the scalar. So no block is
stiffer than H, and half the squared residual is about the most that a solve may still gain.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, Mask, Operator
from pdeflow.methods.steps.model import ModelTest, QuadraticModel, StepTest
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.function import Point
from pdeflow.objective.metric import FieldMetric
from pdeflow.objective.objective import Objective

DEFAULT_ACCURACY = 1e-2
"""The relative accuracy of a solve. A gain needs few digits to decide a test."""

# This bounds the work on a system that is too ill conditioned to be solved.
_MAX_PRODUCTS = 1000
# A squared residual that has fallen by this factor is round-off, whatever accuracy was asked for.
_SQUARED_ROUND_OFF = 1e-24
# The iteration cannot go on beyond negative curvature. So the gain along that direction is taken
# this many times, for the flatter directions that it has not seen.
_UNEXPLORED_MARGIN = 100

# A forecast waits until the squared slope has fallen by this factor at least, so that a test that
# has failed is not repeated at once.
_MIN_SLOPE_REDUCTION = 10
# It waits for no smaller part of the squared slope than this, since the curvature changes on the
# way, and a point may also pass by the shortness of its step.
_MIN_SLOPE_FRACTION = 1e-6


class KrylovModel(QuadraticModel):
    """The quadratic model without a matrix. Every call is collective.

    Args:
        objective: The objective.
        point: The point, whose factorizations the products use.
        exact: Whether H is the exact Hessian, and not the Gauss-Newton matrix.
    """

    def __init__(self, objective: Objective, point: Evaluation, exact: bool = False) -> None:
        self._objective = objective
        self._variables = objective.variables
        self._metric = objective.metric
        self._point = point
        self._exact = exact
        self.theta = point.theta
        self.gradient = point.gradient
        self.free = self._variables.free(point.theta, point.gradient)

    def product(self, direction: Array) -> Array:
        if self._exact:
            return self._point.hessian_action(direction)
        return self._point.gauss_newton_action(direction)

    def newton(self, is_enough: StepTest | None = None) -> tuple[Array, float]:
        # Only a design may have negative curvature at a point that meets the first-order
        # conditions, as a symmetric one often has.
        reverses = self._objective.may_be_indefinite
        return self.solve(-self.gradient, is_enough=is_enough, matters=is_enough, reverses=reverses)

    def decrease(self, step: Array) -> float:
        return -self._variables.dot(step, self.gradient + self.product(step) / 2)

    def length(self, step: Array) -> float:
        return self._metric.length(step, self.theta)

    @cached_property
    def steepest_rate(self) -> float:
        """The curvature along the steepest descent, relative to the metric; 1 without a slope."""
        dot = self._variables.dot
        direction = self._metric.riesz(self.gradient, self.free)
        squared_slope = dot(direction, self.gradient)
        if squared_slope == 0:
            return 1.0
        return abs(dot(direction, self.product(direction))) / squared_slope

    # Conjugate gradients

    def solve(
        self,
        rhs: Array,
        shift: float = 0.0,
        accuracy: float = DEFAULT_ACCURACY,
        is_enough: StepTest | None = None,
        matters: StepTest | None = None,
        precondition: Operator | None = None,
        reverses: bool = False,
    ) -> tuple[Array, float]:
        """Solve (H + shift B) s = rhs in the free variables.

        Args:
            rhs: A dual vector, such as the negative gradient.
            shift: The damping.
            accuracy: The relative size of the residual, and of the last addition to the gain, at
                which the iteration stops.
            is_enough: Stops the iteration early, at the first partial step of which it holds.
            matters: A test of the gain that the solve is to decide. It goes on beyond its accuracy
                while the test fails, but would hold with what may still be gained.
            precondition: An inverse of the matrix that is better than the model's own guess.
            reverses: Whether negative curvature counts as positive, as it does in a `DenseModel`.

        Returns:
            The step s, and its gain rhs . s / 2. The gain is infinite if the iteration meets
            curvature that is not positive, or does not end. The step is then the last iterate, or
            the first search direction if there is none. With a shift, it goes on along the last
            direction as far as the damping alone allows, much as that of Steihaug (1983) does.
        """
        dot = self._variables.dot
        precondition = precondition or self._preconditioner(shift)
        step = np.zeros_like(rhs)
        gain = 0.0
        residual = rhs * self.free
        direction = precondition(residual)
        squared_norm = dot(residual, direction)
        first_squared_norm = squared_norm

        for iteration in range(_MAX_PRODUCTS):
            if squared_norm == 0:
                return step, gain
            if not squared_norm > 0:  # the preconditioner is indefinite, or has given a NaN
                return step, math.inf

            image = self.product(direction)
            if shift:
                damping = shift * self._metric.apply(direction)
                image = image + damping
            curvature = dot(direction, image)
            if reverses and curvature < 0:
                step_length = squared_norm / -curvature
                gain += _UNEXPLORED_MARGIN * step_length * squared_norm / 2
                return step + step_length * direction, gain
            if not curvature > 0:
                if shift:  # the iterate may have mended only a stiff direction so far
                    return step + squared_norm / dot(direction, damping) * direction, math.inf
                return (direction if iteration == 0 else step), math.inf

            step_length = squared_norm / curvature
            step = step + step_length * direction
            residual = residual - step_length * image * self.free
            added_gain = step_length * squared_norm / 2
            gain += added_gain

            preconditioned = precondition(residual)
            last_squared_norm = squared_norm
            squared_norm = dot(residual, preconditioned)
            if is_enough is not None and is_enough(step, gain):
                return step, gain
            # The residual is blind to weak directions, and the gain to a pause in convergence.
            if squared_norm <= accuracy**2 * first_squared_norm and added_gain <= accuracy * gain:
                most = gain + squared_norm / 2
                if matters is None or matters(step, gain) or not matters(step, most):
                    return step, gain
            if squared_norm <= _SQUARED_ROUND_OFF * first_squared_norm:
                return step, gain
            direction = preconditioned + squared_norm / last_squared_norm * direction
        return step, math.inf

    def _preconditioner(self, shift: float) -> Operator:
        """Return a block diagonal approximation of the inverse of H + shift B."""
        count = self._variables.scalar_count
        blocks = [
            (span, self._field_block(part, self.free[span], shift))
            for part, span in self._metric.parts
        ]

        def of_fields(dual: Array) -> Array:
            parts = [solve(dual[span]) for span, solve in blocks]
            return np.asarray(self.free * np.concatenate([np.zeros(count), *parts]))

        divisors = self._scalar_divisors(shift, of_fields)

        def precondition(dual: Array) -> Array:
            step = of_fields(dual)
            step[:count] = self.free[:count] * dual[:count] / divisors
            return step

        return precondition

    def _scalar_divisors(self, shift: float, of_fields: Operator) -> Array:
        """Return each scalar's least curvature. It is infinite if there is none, to hold that one.

        With its diagonal entry h, its coupling b to the fields and their preconditioner P, the
        inequality of Cauchy and Schwarz bounds the Schur complement by h**2 / (h + b . P b).
        """
        variables = self._variables
        scales = variables.scale
        divisors = np.full(variables.scalar_count, np.inf)
        for index, row in enumerate(self._scalar_rows):
            diagonal = abs(row[index]) + shift / scales[index] ** 2
            if diagonal > 0:
                absorbed = abs(variables.dot(row, of_fields(row)))
                divisors[index] = diagonal / (1 + absorbed / diagonal)
        return divisors

    @cached_property
    def _scalar_rows(self) -> list[Array]:
        """Each scalar's row of H, by one product for each."""
        units = np.eye(self._variables.scalar_count, len(self.theta))
        return [self.product(unit) for unit in units]

    def _field_block(self, part: FieldMetric, free: Mask, shift: float) -> Operator:
        """Return the inverse Hessian of a field's regularization, or else its scaled Riesz map."""

        regularized = part.preconditioner(free, self._point.own_values, shift)
        if regularized is not None:
            return regularized

        # The factor puts this block on the scale of the others, which approximate the inverse of H.
        riesz = part.riesz(free)
        rate = self.steepest_rate + shift
        factor = part.unit if rate == 0 else part.unit / rate
        return lambda dual: factor * riesz(dual)

    # The stationarity test

    def signal(self) -> float:
        sizes = np.where(self._variables.log, 1.0, self.theta)
        return abs(self._variables.dot(sizes, self.product(sizes)))

    def is_gauss_newton(self, point: Point) -> bool:
        return not self._exact

    def with_convex_hessian(self, point: Point) -> QuadraticModel | None:
        """Return None, since a few products cannot show that no eigenvalue is negative."""
        return None

    def forecast[P: Point](self, passes: ModelTest[P], negligible: float) -> Callable[[P], bool]:
        """Guess by the slope, since the test with an old curvature would cost as much as a new one.

        The best step along the steepest descent gains slope**2 / (2 * steepest_rate), and the
        Newton step gains at least as much. So a point can pass only if that is negligible.
        """
        objective = self._objective
        squared_slope = _squared_slope(objective, self._point)
        needed = 2 * self.steepest_rate * negligible
        goal = min(
            squared_slope / _MIN_SLOPE_REDUCTION, max(needed, _MIN_SLOPE_FRACTION * squared_slope)
        )
        return lambda later: _squared_slope(objective, later) <= goal


def _squared_slope(objective: Objective, point: Point) -> float:
    """Return the squared norm of the gradient in the metric, among the free variables."""
    free = objective.variables.free(point.theta, point.gradient)
    return objective.variables.dot(point.gradient, objective.metric.riesz(point.gradient, free))
