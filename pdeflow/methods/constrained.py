"""Makes any method keep constraints, by the augmented Lagrangian.

For constraints c(theta) = 0 or c(theta) <= 0, each round minimizes, within the bounds::

    J + multipliers . binding + weights . binding**2 / 2

Here `binding` is c, except that for an inequality it is no lower than -multiplier / weight. Then::

    multipliers += weights * binding

and the weight of each constraint that approaches zero too slowly is raised. What is left below a
method's tolerance is removed by a projection, after which another round tests the point. The rounds
end when one converges and `binding` vanishes. The gradient of that round is the Lagrangian's, so
these are the conditions of Karush, Kuhn and Tucker. See Nocedal and Wright (2006), chapter 17.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.methods.base import Method, Path
from pdeflow.methods.steps.factory import model_at
from pdeflow.methods.steps.projection import moved_along
from pdeflow.objective.box import Box
from pdeflow.objective.constraints import Penalty
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import on_manifold
from pdeflow.objective.function import ObjectiveFunction, Point
from pdeflow.objective.objective import Objective
from pdeflow.results.status import Outcome, Status

FEASIBILITY_TOLERANCE = 1e-8
"""A constraint is met if relative changes of this size in its parameters would meet it."""

# A violation of at most this many times what is allowed is small enough for one linear correction.
_NEARLY_FEASIBLE = 1000
# A functional is known only to this many times the resolution of its state.
_NOISE_MARGIN = 10
# By then a weight may have grown by 1e12 or more, and the penalty leaves few digits to J.
_MAX_ROUNDS = 14
# The first penalty is this many times as stiff as the objective across each constraint. A stiffer
# one needs fewer rounds, and makes each of them harder.
_FIRST_STIFFNESS = 100
# Beside fields a step follows the constraints, so a stiffer penalty costs nothing and saves rounds.
_STIFFNESS_BESIDE_FIELDS = 1000
# A method that has only gradients is slowed in proportion, and takes more rounds instead.
_SOFT_STIFFNESS = 3
# If a round leaves more of a violation than its stiffness promises, the weight grows by this.
_WEIGHT_GROWTH = 10
# Each variable counts with at least this part of the largest curvature, so that no weight is zero.
_MIN_CURVATURE = 1e-8
# A variable at zero has no size of its own, so this part of its scale is added.
_MIN_SIZE = 1e-6


def within_constraints[P: Point](
    path: Path[P], minimize: Callable[[], Status], method: Method | None = None
) -> Status:
    """Minimize again and again, until the path ends where the constraints hold. Collective.

    Args:
        path: The start so far. At the end, its point is in the view without a penalty.
        minimize: Goes on along the path. It must take its objective from `path.point`, which is in
            a view with another penalty at each call.
        method: The method that it runs, if that is a `Method`.

    Returns:
        The status of the last call, or one with `Outcome.INFEASIBLE` if the rounds are used up.
    """
    objective = path.point.objective
    if not len(objective.constraints):
        return minimize()

    stiffness = _first_stiffness(objective, method)
    # A round leaves about this part of a violation.
    expected_reduction = 1 / min(stiffness, _FIRST_STIFFNESS)
    weights = stiffness * _rigidities(objective, path.point)
    penalty = Penalty(objective.constraints, np.zeros(len(weights)), weights)
    last_violation = np.full(len(penalty.weights), np.inf)
    try:
        for _ in range(_MAX_ROUNDS):
            penalized = path.point.objective.with_penalty(penalty)
            path.point = penalized.solve(path.point.theta, path.point)
            status = minimize()

            end = path.point
            excess, slopes = end.objective.constraints_at(end)
            binding = penalty.binding(excess)
            violation = np.abs(binding)
            allowed = allowed_violations(end, excess, slopes)
            is_unmet = violation > allowed
            if not is_unmet.any() and status.converged:
                path.multipliers = objective.constraints.signed(_multipliers(end, penalty))
            if not is_unmet.any() or status.is_limit:
                return status

            if np.all(violation <= _NEARLY_FEASIBLE * allowed):
                is_active = binding == excess
                theta = _projected(end, excess[is_active], slopes[is_active])
                path.point = end.objective.solve(theta, end)
            is_slow = is_unmet & (violation > expected_reduction * last_violation)
            penalty = _next_penalty(penalty, binding, is_slow)
            last_violation = violation

        cause = "" if status.converged else f" ({status})"
        return Status(Outcome.INFEASIBLE, remarks=cause)
    finally:
        # An interrupted start, too, must report the objective without the penalty.
        path.point = _without_penalty(path.point)


def _without_penalty[P: Point](point: P) -> P:
    plain = point.objective.with_penalty(None)
    if not isinstance(point, Evaluation):
        return plain.solve(point.theta, point)
    # A solve in the plain view might refuse a point that does not meet the constraints.
    return cast(P, on_manifold(point).in_view(cast(Objective, plain)))


def with_multipliers(
    minimum: Evaluation, multipliers: Sequence[float], stiffness: float
) -> Evaluation:
    """Return a constrained minimum in a view with a penalty, where it is a plain one. Collective.

    Args:
        minimum: The point, in the view without a penalty.
        multipliers: That of each constraint there; see `Path.multipliers`.
        stiffness: How many times as stiff as the objective the penalty is across a constraint.
    """
    objective = minimum.objective
    if not len(multipliers):
        return minimum
    weights = stiffness * _rigidities(objective, minimum)
    penalty = Penalty(objective.constraints, objective.constraints.by_row(multipliers), weights)
    return minimum.in_view(objective.with_penalty(penalty))


def allowed_violations(point: Point, excess: Array, slopes: Array) -> Array:
    """Return how far each row of the constraints may be from being met at a point. Collective."""
    objective = point.objective
    values = [
        abs(row.bound + row.sign * c)
        for row, c in zip(objective.constraints.rows, excess, strict=True)
    ]
    noise = _NOISE_MARGIN * objective.resolution * np.array(values)
    allowed = FEASIBILITY_TOLERANCE * constraint_scales(objective, point, slopes)
    return np.asarray(np.maximum(allowed, noise))


def _multipliers(minimum: Point, penalty: Penalty) -> Array:
    """Return the force of each row after a Newton step, which removes its error of first order."""
    excess, slopes = minimum.objective.constraints_at(minimum)
    step, gain = model_at(minimum.objective, minimum).newton()
    if math.isfinite(gain):
        excess = excess + [minimum.objective.variables.dot(row, step) for row in slopes]
    return penalty.on_rows(excess).forces


def constraint_scales[P: Point](objective: ObjectiveFunction[P], point: P, slopes: Array) -> Array:
    """Return how much each constraint changes as its variables change by their own size.

    Args:
        objective: The objective.
        point: The point whose variables give those sizes.
        slopes: The Jacobian of the constraints by theta, of shape (constraints, variables).
    """
    sizes = _sizes(objective.variables, point.theta)
    return np.array([objective.variables.dot(np.abs(row), sizes) for row in slopes])


def _first_stiffness[P: Point](objective: ObjectiveFunction[P], method: Method | None) -> float:
    """Return how many times as stiff as the objective the first penalty is to be."""
    if not (isinstance(objective, Objective) and objective.has_design_constraints):
        return _FIRST_STIFFNESS
    if method is None or not method.bears_stiff_penalty:
        return _SOFT_STIFFNESS
    return _FIRST_STIFFNESS if objective.variables.is_dense else _STIFFNESS_BESIDE_FIELDS


def _rigidities[P: Point](objective: ObjectiveFunction[P], point: P) -> Array:
    """Return the multiplier that would move each row by 1 against the objective, roughly."""
    excess, slopes = objective.constraints_at(point)
    if isinstance(point, Evaluation) and point.objective.has_design_constraints:
        return np.array([_rigidity_along(point, *row) for row in zip(excess, slopes, strict=True)])
    curvatures = point.gauss_newton.diagonal()
    floor = _MIN_CURVATURE * float(curvatures.max())
    if floor == 0:  # the objective is flat, so it offers no scale
        floor = 1.0
    compliances = slopes**2 @ (1 / np.maximum(curvatures, floor))
    return np.asarray(1 / np.where(compliances > 0, compliances, 1.0))


def _rigidity_along(point: Evaluation, excess: float, normal: Array) -> float:
    """The same for one row, by one product. Lengths are in the metric, so no mesh changes it."""
    dot = point.objective.variables.dot
    riesz = point.objective.metric.riesz
    direction = riesz(normal)
    squared_slope = dot(normal, direction)
    # A linear objective has no curvature, but resists a step of the length 1 with its slope.
    rate = math.sqrt(dot(point.gradient, riesz(point.gradient)))
    if squared_slope > 0:
        rate = max(rate, abs(dot(direction, point.gauss_newton_action(direction))) / squared_slope)
    # Where a constraint has little slope, as a norm has at zero, its distance gives its scale.
    return (rate or abs(point.value) or 1.0) / (max(squared_slope, excess**2) or 1.0)


def _next_penalty(penalty: Penalty, binding: Array, is_slow: Mask) -> Penalty:
    """Return the penalty with updated multipliers, and with larger weights where it is slow."""
    return Penalty(
        penalty.constraints,
        multipliers=penalty.multipliers + penalty.weights * binding,
        weights=np.where(is_slow, _WEIGHT_GROWTH * penalty.weights, penalty.weights),
    )


def _projected(point: Point, excess: Array, slopes: Array) -> Array:
    """Return theta after the least relative change that meets the linearized constraints."""
    variables = point.objective.variables
    theta = point.theta
    is_inside = (variables.lower < theta) & (theta < variables.upper)
    if isinstance(point, Evaluation) and not variables.is_dense:
        return moved_along(point.objective, theta, slopes, -excess, is_held=~is_inside)
    # A variable that is on a bound gets the size zero, and so stays there.
    sizes = _sizes(variables, theta) * is_inside
    relative_change = np.linalg.lstsq(slopes * sizes, excess)[0]
    moved: Array = theta - sizes * relative_change
    return np.clip(moved, variables.lower, variables.upper)


def _sizes(variables: Box, theta: Array) -> Array:
    """Return the change of each variable that changes its parameter by about its own size."""
    return np.where(variables.log, 1.0, np.abs(theta) + _MIN_SIZE * variables.scale)
