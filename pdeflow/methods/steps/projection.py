"""The end of a step within the bounds, where constraints are active beside a field.

A plain projection cuts off a part of the step, and so changes each constraint by as much. A stiff
penalty then rejects all but tiny steps. So the entries that remain inside make up for it::

    end = P(theta + step - D N' shift),    with the shift for which  N (end - theta) = N step

Here P projects on the bounds, the rows of N are the normals of the active constraints, and D is the
inverse of the lumped metric. For one volume constraint this is the projection on the feasible set.
It needs no solve.
"""

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective

# The equation for the shift is piecewise linear, so Newton's method needs only a few rounds.
_MAX_ROUNDS = 20
# It has ended when this part of the first miss is left.
_TOLERANCE = 1e-10
# A round that makes the miss worse is halved at most this often.
_MAX_HALVINGS = 10


def projected(objective: Objective, theta: Array, step: Array, normals: Array) -> Array:
    """Return the end of a step within the bounds. Collective.

    Args:
        objective: The objective.
        theta: Where the step begins.
        step: The step, which may cross bounds.
        normals: The rows N, along which the end is to lie as far as the whole step goes.
    """
    variables = objective.variables
    target = theta + step
    end = np.clip(target, variables.lower, variables.upper)
    if not len(normals) or not variables.anywhere(np.any(end != target)):
        return end
    is_held = variables.on_bound(theta) & (step == 0)
    return moved_along(objective, target, normals, np.zeros(len(normals)), is_held)


def moved_along(
    objective: Objective, theta: Array, normals: Array, changes: Array, is_held: Mask
) -> Array:
    """Return the nearest point within the bounds at which some linear functions have changed.

    If the bounds do not allow that, it is the best that was found. Collective.

    Args:
        objective: The objective.
        theta: The point from which to move, which may lie outside the bounds.
        normals: The gradients of the functions, as rows.
        changes: How much each is to change.
        is_held: The variables that must not move.
    """
    variables = objective.variables
    directions = normals * objective.metric.lumped_inverse() * ~is_held
    sizes = np.sqrt(variables.products(normals, directions).diagonal())
    sizes[sizes == 0] = np.inf

    def end_and_miss(shift: Array) -> tuple[Array, Array]:
        end = np.clip(theta - shift @ directions, variables.lower, variables.upper)
        return end, (variables.products(normals, [end - theta])[:, 0] - changes) / sizes

    shift = np.zeros(len(normals))
    end, miss = end_and_miss(shift)
    enough = _TOLERANCE * np.linalg.norm(miss)
    for _ in range(_MAX_ROUNDS):
        if np.linalg.norm(miss) <= enough:
            break
        slopes = variables.products(normals, directions * ~variables.on_bound(end))
        correction = np.linalg.lstsq(slopes / np.outer(sizes, sizes), miss)[0] / sizes
        for _ in range(_MAX_HALVINGS):
            trial, trial_miss = end_and_miss(shift + correction)
            if np.linalg.norm(trial_miss) < np.linalg.norm(miss):
                break
            correction = correction / 2
        else:
            break
        shift, end, miss = shift + correction, trial, trial_miss
    return end


def active_normals(point: Evaluation) -> Array:
    """Return the normals of the constraints that a penalty presses on, in a design problem."""
    objective = point.objective
    if objective.penalty is None or not objective.has_design_constraints:
        return np.zeros((0, len(point.theta)))
    excess, normals = objective.constraints_at(point)
    return np.asarray(normals[objective.penalty.on_rows(excess).stiffnesses > 0])
