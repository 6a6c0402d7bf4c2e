"""The derivative of a stage of a time step by where the step lies in time.

A switch that moves with the parameters takes the ends of two steps with it. A stage's time then
changes by a `delay`, and its step size by the fraction `stretch`. Since the shift is inversely
proportional to the step size, the equation R = 0 of `DiscreteEquation` gives

    R_u du = stretch M rate + shift M d(anchor) - delay R_t

R_t comes from a one-sided difference of second order, because a switch may follow the stage:

    R_t = (3 R(t) - 4 R(t - spacing) + R(t - 2 spacing)) / (2 spacing)
"""

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point


def stage_drift(
    equation: DiscreteEquation,
    stage: Point,
    parameters: Array,
    *,
    delays: Array,
    stretches: Array,
    anchor_changes: Array,
    spacing: float,
) -> Array:
    """The changes of a stage's state, of shape (entries, moves), as it moves in time. Collective.

    Args:
        equation: The equation that the stage solves.
        stage: Its solution.
        parameters: The values of its parameters, with each field at all its times.
        delays: For each move, the change of the stage's time.
        stretches: For each move, the relative change of the step size.
        anchor_changes: The changes of the anchor, of shape (entries, moves).
        spacing: The step of the difference. R must be smooth for twice this long before the stage.
    """
    mass = equation.mass
    assert mass
    rhs = np.outer(mass.value(stage.rate, stage.constants), stretches)
    for column, anchor_change in enumerate(anchor_changes.T):
        rhs[:, column] += mass.value(stage.shift * anchor_change, stage.constants)
    rhs[equation.boundary.dofs] = 0.0

    def residual_before(lag: float) -> Array:
        constants = equation.constants_at(parameters, stage.constants[-1] - lag)
        return equation.residual(Point(stage.state, constants, stage.shift, stage.anchor))

    # Differences come first, so that a residual without the time has a derivative of exactly zero.
    residual = residual_before(0.0)
    near_difference = residual - residual_before(spacing)
    far_difference = residual - residual_before(2 * spacing)
    by_time = (4 * near_difference - far_difference) / (2 * spacing)
    return equation.jacobian(stage).solve(rhs - np.outer(by_time, delays))
