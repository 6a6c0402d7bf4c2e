"""Makes any method keep constraints, by the augmented Lagrangian.

For constraints c(theta) = 0 or c(theta) <= 0, each round minimizes, within the bounds::

    J + multipliers . binding + weights . binding**2 / 2

Here `binding` is c, except that for an inequality it is no lower than -multiplier / weight. Then::

    multipliers += weights * binding

Each weight is a stiffness times the row's `rigidity`, and the stiffness is raised if the row
approaches zero too slowly. What is left below a method's tolerance is removed by a projection,
after which another round tests the point. The rounds end when one converges and `binding` vanishes.
The gradient of that round is the Lagrangian's, so these are the conditions of Karush, Kuhn and
Tucker. See Nocedal and Wright (2006), chapter 17.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.methods.base import Method, Path
from pdeflow.methods.rigidity import first_rigidities, is_design, rigidities
from pdeflow.methods.steps.factory import model_at
from pdeflow.methods.steps.projection import moved_along
from pdeflow.objective.box import Box
from pdeflow.objective.constraints import Penalty
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import on_manifold
from pdeflow.objective.function import Point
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
# A rigidity is replaced by a new measurement if that differs by more than this factor.
_RIGIDITY_DRIFT = 10
# A penalty that is this many times stiffer than it was meant to be may hide a slope along the
# constraints from the stationarity test.
_TOO_STIFF = 100
# A round has run away if a violation has grown to this many times the constraint's scale at its
# start, and is at least the inverse of that part of its present scale.
_RUNAWAY_RATIO = 10
# It then begins again with weights that are larger by this factor, at most this often.
_RUNAWAY_GROWTH = 100
_MAX_RUNAWAYS = 3
# However its variables are scaled, this part of a bound is a violation.
_MAX_PART_OF_BOUND = 1e-6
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

    first_stiffness = _first_stiffness(path.point, method)
    # A round leaves about this part of a violation.
    expected_reduction = 1 / min(first_stiffness, _FIRST_STIFFNESS)
    rigidity = first_rigidities(path.point)
    stiffness = np.full(len(rigidity), first_stiffness, dtype=float)
    multipliers = np.zeros(len(rigidity))
    last_violation = np.full(len(rigidity), np.inf)
    runaways = 0
    try:
        for _ in range(_MAX_ROUNDS):
            penalty = Penalty(objective.constraints, multipliers, stiffness * rigidity)
            penalized = path.point.objective.with_penalty(penalty)
            path.point = penalized.solve(path.point.theta, path.point)
            try:
                status = _unless_runaway(path, minimize) if runaways < _MAX_RUNAWAYS else minimize()
            except _Runaway:
                runaways += 1
                rigidity = _RUNAWAY_GROWTH * rigidity
                continue
            if status.is_limit:
                return status

            end = path.point
            excess, slopes = end.objective.constraints_at(end)
            binding = penalty.binding(excess)
            is_active = binding == excess
            violation = np.abs(binding)
            allowed = allowed_violations(end, excess, slopes)
            is_unmet = violation > allowed
            measured = _remeasured(rigidity, end, is_active)
            if not is_unmet.any() and np.all(rigidity <= _TOO_STIFF * measured):
                if status.converged:
                    path.multipliers = objective.constraints.signed(_multipliers(end, penalty))
                return status

            if np.all(violation <= _NEARLY_FEASIBLE * allowed):
                theta = _projected(end, excess[is_active], slopes[is_active])
                path.point = end.objective.solve(theta, end)
            is_slow = is_unmet & (violation > expected_reduction * last_violation)
            is_slow &= measured <= rigidity  # or else its weight grows already
            stiffness = np.where(is_slow, _WEIGHT_GROWTH * stiffness, stiffness)
            rigidity = measured
            multipliers = multipliers + penalty.weights * binding
            last_violation = violation

        cause = "" if status.converged else f" ({status})"
        return Status(Outcome.INFEASIBLE, remarks=cause)
    finally:
        # An interrupted start, too, must report the objective without the penalty.
        path.point = _without_penalty(path.point)


class _Runaway(Exception):
    """A round has left the constraints far behind."""


def _unless_runaway[P: Point](path: Path[P], minimize: Callable[[], Status]) -> Status:
    """Make a round, but stop it and go back if the objective falls faster than the penalty rises.

    Raises:
        _Runaway: If it does.
    """
    start = path.point
    if not isinstance(start, Evaluation):
        return minimize()
    variables = start.objective.variables
    excess, slopes = start.objective.constraints_at(start)
    scales = variables.largest_changes(slopes, variables.scale_at(start.theta))
    # A row without a slope has no scale yet.
    limits = np.where(scales > 0, _RUNAWAY_RATIO * np.maximum(np.abs(excess), scales), np.inf)
    is_equality = start.objective.constraints.is_equality
    visits = len(path.history.get("objective", ()))
    outer_watch = path.watch

    def watch() -> None:
        if outer_watch:
            outer_watch()
        point = cast(Evaluation, path.point)
        is_far = np.where(is_equality, np.abs(point.excess), point.excess) > limits
        if not is_far.any():
            return
        _, present_slopes = point.objective.constraints_at(point)
        present_scales = variables.largest_changes(present_slopes, _sizes(variables, point.theta))
        if np.any(is_far & (_RUNAWAY_RATIO * np.abs(point.excess) > present_scales)):
            raise _Runaway

    path.watch = watch
    try:
        return minimize()
    except _Runaway:
        path.rewind(start, visits)
        raise
    finally:
        path.watch = outer_watch


def _remeasured(rigidity: Array, end: Point, is_active: Mask) -> Array:
    """Return the rigidities, with those of the active rows corrected at the end of a round."""
    if not (is_design(end) and is_active.any()):
        return rigidity
    measured = rigidities(_without_penalty(end))
    has_drifted = np.maximum(measured / rigidity, rigidity / measured) > _RIGIDITY_DRIFT
    return np.where(is_active & has_drifted, measured, rigidity)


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
    weights = stiffness * rigidities(minimum)
    penalty = Penalty(objective.constraints, objective.constraints.by_row(multipliers), weights)
    return minimum.in_view(objective.with_penalty(penalty))


def allowed_violations(point: Point, excess: Array, slopes: Array) -> Array:
    """Return how far each row of the constraints may be from being met at a point. Collective."""
    objective = point.objective
    variables = objective.variables
    bounds = np.array([row.sign * row.bound for row in objective.constraints.rows])
    noise = _NOISE_MARGIN * objective.resolution * np.abs(bounds + excess)
    own_sizes = np.where(variables.log, 1.0, np.abs(point.theta))
    least = FEASIBILITY_TOLERANCE * variables.largest_changes(slopes, own_sizes)
    most = FEASIBILITY_TOLERANCE * variables.largest_changes(slopes, _sizes(variables, point.theta))
    of_bounds = np.where(bounds == 0, np.inf, _MAX_PART_OF_BOUND * np.abs(bounds))
    return np.asarray(np.maximum(np.clip(of_bounds, least, most), noise))


def stretch_energy(point: Evaluation, step: Array) -> float:
    """Return the part of a step's gain that comes from the penalty's stiffness. Collective."""
    objective = point.objective
    if objective.penalty is None or not objective.constraints.functionals:
        return 0.0
    excess, slopes = objective.constraints_at(point)
    stretches = objective.variables.products(slopes, [step])[:, 0]
    return float(objective.penalty.on_rows(excess).stiffnesses @ stretches**2 / 2)


def _multipliers(minimum: Point, penalty: Penalty) -> Array:
    """Return the force of each row after a Newton step, which removes its error of first order."""
    excess, slopes = minimum.objective.constraints_at(minimum)
    step, gain = model_at(minimum.objective, minimum).newton()
    if math.isfinite(gain):
        excess = excess + [minimum.objective.variables.dot(row, step) for row in slopes]
    return penalty.on_rows(excess).forces


def _first_stiffness(start: Point, method: Method | None) -> float:
    """Return how many times as stiff as the objective the first penalty is to be."""
    if not is_design(start):
        return _FIRST_STIFFNESS
    if method is None or not method.bears_stiff_penalty:
        return _SOFT_STIFFNESS
    return _FIRST_STIFFNESS if start.objective.variables.is_dense else _STIFFNESS_BESIDE_FIELDS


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
