"""The chord method, which moves a state towards its manifold with a factorization that is at hand.

With A the Jacobian at a *base* point nearby, each iteration costs one residual and one solve::

    u <- u - A^-1 (R(u, p) - fraction R(base))

The corrections shrink by about the relative difference between A and the true Jacobian, and
Anderson mixing speeds that up. The `fraction` is what a finite lambda leaves of the residual.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.solvers.anderson import AndersonMixing
from pdeflow.errors import SolveError
from pdeflow.models.base import SolveContext
from pdeflow.models.equilibrium import EquilibriumSolution

# A correction this small beside the state leaves only round-off, once it has been applied.
_MIN_TOLERANCE = 1e-13
# Corrections that stop shrinking below this size have met round-off.
_STAGNATION = 1e-8


class NoContraction(SolveError):
    """The corrections of the chord method do not shrink, so its Jacobian is too far off."""


@dataclass(frozen=True)
class Goal:
    """Where the chord method is to end.

    Attributes:
        tolerance: It ends with the first correction that is at most this part of the state.
        max_corrections: It ends with this many at the latest.
        max_distance: If the last of those is more than this part of the state, it has failed.
        fraction: The part of the base's residual that is to remain.
    """

    tolerance: float
    max_corrections: int
    max_distance: float
    fraction: float = 0.0


def retracted(
    base: EquilibriumSolution, first: EquilibriumSolution, context: SolveContext, goal: Goal
) -> Array:
    """Return the state that the chord method reaches. Collective.

    Args:
        base: The point whose Jacobian is used.
        first: The model at the parameters for which the state is wanted, and at the first guess.
        context: That of `first`.
        goal: When to stop.

    Raises:
        NoContraction: If the iteration fails, or leaves the states at which R is defined.
    """
    space = base.model.space
    sizes = np.maximum(space.field_norms(base.state), space.field_norms(first.state))
    mixing = AndersonMixing(space, sizes)
    iterate = first
    last_distance = math.inf
    for _ in range(goal.max_corrections):
        correction, distance = _correction(base, iterate, goal.fraction)
        if distance >= last_distance:
            if distance <= _STAGNATION:
                return iterate.state
            break
        state = mixing.next_state(iterate.state, correction)
        if distance <= max(goal.tolerance, _MIN_TOLERANCE):
            return state
        last_distance = distance
        iterate = base.model.linearized_at(first.parameters, state, context)
    else:
        if distance <= goal.max_distance:
            return state
    raise NoContraction("the retraction does not contract")


def _correction(
    base: EquilibriumSolution, iterate: EquilibriumSolution, fraction: float
) -> tuple[Array, float]:
    """Return the correction of an iterate, and its size relative to the state."""
    if iterate is base and not fraction:
        return base.correction, base.distance
    try:
        correction = base.correction_of(iterate, fraction)
        return correction, base.relative_size(iterate.state, correction)
    except SolveError as error:
        raise NoContraction(str(error)) from None
