"""Makes any method keep constraints, by the augmented Lagrangian.

For constraints c(theta) = 0 or c(theta) <= 0, each round minimizes, within the bounds::

    J + multipliers . binding + weights . binding**2 / 2

Here `binding` is c, except that for an inequality it is no lower than -multiplier / weight. Then::

    multipliers += weights * binding

and the weight of each constraint that approaches zero too slowly is raised. The rounds end when
`binding` vanishes. See Nocedal and Wright (2006), sections 17.3 and 17.4.
"""

from collections.abc import Callable

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.methods.base import Path
from pdeflow.objective.box import Box
from pdeflow.objective.constraints import Penalty
from pdeflow.objective.function import ObjectiveFunction, Point
from pdeflow.results.status import Outcome, Status

FEASIBILITY_TOLERANCE = 1e-8
"""A constraint is met if relative changes of this size in its parameters would meet it."""

# A violation of at most this many times what is allowed is small enough for one linear correction.
_NEARLY_FEASIBLE = 1000
# By then a weight may have grown by 1e12 or more, and the penalty leaves few digits to J.
_MAX_ROUNDS = 14
# The first penalty is this many times as stiff as the objective across each constraint. A stiffer
# one needs fewer rounds, and makes each of them harder.
_FIRST_STIFFNESS = 100
# A round should leave at most this part of a violation, as one with that stiffness does.
_EXPECTED_REDUCTION = 0.01
# If it leaves more, the weight grows by this factor.
_WEIGHT_GROWTH = 10
# Each variable counts with at least this part of the largest curvature, so that no weight is zero.
_MIN_CURVATURE = 1e-8
# A variable at zero has no size of its own, so this part of its scale is added.
_MIN_SIZE = 1e-6


def within_constraints[P: Point](path: Path[P], minimize: Callable[[], Status]) -> Status:
    """Minimize again and again, until the path ends where the constraints hold. Collective.

    Args:
        path: The start so far. At the end, its point is in the view without a penalty.
        minimize: Goes on along the path. It must take its objective from `path.point`, which is in
            a view with another penalty at each call.

    Returns:
        The status of the last call, or one with `Outcome.INFEASIBLE` if the rounds are used up.
    """
    objective = path.point.objective
    if not len(objective.constraints):
        return minimize()

    penalty = _first_penalty(objective, path.point)
    last_violation = np.full(len(penalty.weights), np.inf)
    try:
        for _ in range(_MAX_ROUNDS):
            penalized = path.point.objective.with_penalty(penalty)
            start = penalized.solve(path.point.theta, path.point)
            path.point = start
            status = minimize()

            excess, slopes = objective.constraints_at(path.point)
            binding = penalty.binding(excess)
            violation = np.abs(binding)
            allowed = FEASIBILITY_TOLERANCE * constraint_scales(objective, path.point, slopes)
            is_unmet = violation > allowed
            if not is_unmet.any() or status.is_limit:
                return status

            if path.point is start and np.all(violation <= _NEARLY_FEASIBLE * allowed):
                # What is left is below the method's tolerance, so it would never take this step.
                active = binding == excess
                theta = _projected(objective.variables, start.theta, excess[active], slopes[active])
                path.point = penalized.solve(theta, start)
                return status

            is_slow = is_unmet & (violation > _EXPECTED_REDUCTION * last_violation)
            penalty = _next_penalty(penalty, binding, is_slow)
            last_violation = violation

        cause = "" if status.converged else f" ({status})"
        return Status(Outcome.INFEASIBLE, remarks=cause)
    finally:
        # An interrupted start, too, must report the objective without the penalty.
        path.point = path.point.objective.with_penalty(None).solve(path.point.theta, path.point)


def constraint_scales[P: Point](objective: ObjectiveFunction[P], point: P, slopes: Array) -> Array:
    """Return how much each constraint changes as its variables change by their own size.

    Args:
        objective: The objective.
        point: The point whose variables give those sizes.
        slopes: The Jacobian of the constraints by theta, of shape (constraints, variables).
    """
    sizes = _sizes(objective.variables, point.theta)
    return np.array([objective.variables.dot(np.abs(row), sizes) for row in slopes])


def _first_penalty[P: Point](objective: ObjectiveFunction[P], point: P) -> Penalty:
    """Return a penalty without multipliers, whose weights suit the curvature of the objective."""
    _, slopes = objective.constraints_at(point)
    if not objective.variables.is_dense:
        weights = []
        for row in slopes:
            dot = objective.variables.dot
            direction = objective.metric.riesz(row)
            sq = dot(row, direction)
            rate = abs(dot(direction, point.gauss_newton_action(direction))) / sq
            rate = max(rate, dot(point.gradient, objective.metric.riesz(point.gradient)) ** 0.5)
            import os

            weights.append(float(os.environ.get("STIFF", 10)) * rate / sq)
        return Penalty(objective.constraints, np.zeros(len(weights)), np.array(weights))
    curvatures = point.gauss_newton.diagonal()
    floor = _MIN_CURVATURE * float(curvatures.max())
    if floor == 0:  # the objective is flat, so it offers no scale
        floor = 1.0
    curvatures = np.maximum(curvatures, floor)

    # The compliance is how far a multiplier of 1 moves its constraint against the objective.
    compliances = slopes**2 @ (1 / curvatures)
    weights = _FIRST_STIFFNESS / np.where(compliances > 0, compliances, 1.0)
    return Penalty(objective.constraints, multipliers=np.zeros(len(weights)), weights=weights)


def _next_penalty(penalty: Penalty, binding: Array, is_slow: Mask) -> Penalty:
    """Return the penalty with updated multipliers, and with larger weights where it is slow."""
    return Penalty(
        penalty.constraints,
        multipliers=penalty.multipliers + penalty.weights * binding,
        weights=np.where(is_slow, _WEIGHT_GROWTH * penalty.weights, penalty.weights),
    )


def _projected(variables: Box, theta: Array, excess: Array, slopes: Array) -> Array:
    """Return theta after the least relative change that meets the linearized constraints."""
    # A variable that is on a bound gets the size zero, and so stays there.
    is_inside = (variables.lower < theta) & (theta < variables.upper)
    sizes = _sizes(variables, theta) * is_inside
    relative_change = np.linalg.lstsq(slopes * sizes, excess)[0]
    moved: Array = theta - sizes * relative_change
    return np.clip(moved, variables.lower, variables.upper)


def _sizes(variables: Box, theta: Array) -> Array:
    """Return the change of each variable that changes its parameter by about its own size."""
    return np.where(variables.log, 1.0, np.abs(theta) + _MIN_SIZE * variables.scale)
