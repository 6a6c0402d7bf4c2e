"""How firmly an objective resists each constraint, which sets the weight of its penalty.

The *rigidity* of a row is the multiplier that would move it by 1 against the objective::

    rigidity = curvature of J across the row / slope of the row**2

A weight is some *stiffness* times that, so the stiffness has no unit. Every call is collective.
"""

import math

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.function import Point

# Each variable counts with at least this part of the largest curvature, so that no weight is zero.
_MIN_CURVATURE = 1e-8
# A row without any slope is curved, and steps would crawl along a stiff penalty on it. This factor
# lets the first round all but ignore it, after which it has a slope to measure.
_WITHOUT_SLOPE = 1e-9


def is_design(point: Point) -> bool:
    """Whether a point's problem has constraints on functionals, or any beside fields."""
    return isinstance(point, Evaluation) and point.objective.has_design_constraints


def rigidities(point: Point) -> Array:
    """Return the rigidity of each row, roughly, at a point of the view without a penalty."""
    excess, slopes = point.objective.constraints_at(point)
    if isinstance(point, Evaluation) and is_design(point):
        return np.array([_rigidity_along(point, *row) for row in zip(excess, slopes, strict=True)])
    curvatures = point.gauss_newton.diagonal()
    floor = _MIN_CURVATURE * float(curvatures.max())
    if floor == 0:  # the objective is flat, so it offers no scale
        floor = 1.0
    compliances = slopes**2 @ (1 / np.maximum(curvatures, floor))
    return np.asarray(1 / np.where(compliances > 0, compliances, 1.0))


def first_rigidities(start: Point) -> Array:
    """Return the same at a start, where a constraint may be far away and have no slope yet.

    Such a row is at most so rigid that reaching it would cost what one step of the objective
    gains. That needs no scale, which an unknown that starts at zero does not have.
    """
    found = rigidities(start)
    if not (isinstance(start, Evaluation) and is_design(start)):
        return found
    objective = start.objective
    squared_slope, curvature = _slope_and_curvature(start, start.gradient)
    if not curvature > 0:
        return found
    excess, slopes = objective.constraints_at(start)
    is_flat = np.array([not objective.variables.anywhere(row.any()) for row in slopes])
    is_slack = (excess < 0) & ~objective.constraints.is_equality
    is_far = (is_slack | is_flat) & (excess != 0)
    found[is_far] = np.minimum(found[is_far], squared_slope / curvature / excess[is_far] ** 2)
    found[is_flat] *= _WITHOUT_SLOPE
    return found


def _rigidity_along(point: Evaluation, excess: float, normal: Array) -> float:
    """The rigidity of one row, by one product. Lengths are in the metric, so no mesh changes it."""
    dot = point.objective.variables.dot
    metric = point.objective.metric
    size = max(1.0, metric.length(point.theta * ~point.objective.variables.log))
    squared_slope, curvature = _slope_and_curvature(point, normal)
    # A linear objective has no curvature, but resists a step of the point's size with its slope.
    rate = max(curvature, math.sqrt(dot(point.gradient, metric.riesz(point.gradient))) / size)
    rate = rate or (abs(point.value) or 1.0) / size**2
    # Where a constraint has little slope, as a norm has at zero, its distance gives its scale.
    return rate / (max(squared_slope, (excess / size) ** 2) or 1.0)


def _slope_and_curvature(point: Evaluation, dual: Array) -> tuple[float, float]:
    """The squared norm of a gradient, and the size of the objective's curvature along it."""
    dot = point.objective.variables.dot
    direction = point.objective.metric.riesz(dual)
    squared_slope = dot(dual, direction)
    if not squared_slope > 0:
        return 0.0, 0.0
    return squared_slope, abs(dot(direction, point.gauss_newton_action(direction))) / squared_slope
