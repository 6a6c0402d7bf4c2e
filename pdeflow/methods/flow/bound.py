"""The estimate of the least retraction factor for which the flow is stable.

Remark 5.2 of Boiger et al. (2018), with its equations 23 and 24, requires::

    lambda > (L + Lg**2 / 4) / gamma_c

The constants are measured here at one theta, between a state u off the manifold and the solution.
With gap = u - solution in the H1 norm, and g the velocity of theta::

    gamma_c = R(u) . gap / |gap|**2                           the monotonicity of the model
    L       = (S0(u) - S0(solution)) g(u) . M gap / |gap|**2  how S0 changes across the manifold
    Lg      = the part of g(solution) - g(u) along g(solution), over |gap|
"""

import numpy as np
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.forms import assemble_vector
from pdeflow.core.compile.jit import compile_form
from pdeflow.core.space import Space
from pdeflow.errors import InputError
from pdeflow.methods.flow.directions import Direction
from pdeflow.methods.flow.frame import at_first_guess
from pdeflow.methods.steps.dense import solve_free
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective


def retraction_bound(
    objective: Objective, direction: Direction, theta: Array, monotonicity: float | None
) -> float:
    """Return the bound at theta and the states in the user's functions. Collective.

    `Flow.retraction_bound` explains the arguments and the errors.
    """
    solved = objective.solve_accurately(theta)
    if any(model.first_guess() is None for model in objective.equilibria):
        raise InputError("the bound for lambda is for Steady models, and not for states of rest")
    if objective.chain.spans:
        raise InputError("the bound for lambda is for models that use no others")
    unsolved = at_first_guess(solved)
    solved_velocity = _unbounded_velocity(direction, solved)
    unsolved_velocity = _unbounded_velocity(direction, unsolved)
    value_rates = unsolved_velocity * objective.variables.value_slopes(theta)

    squared_gap = 0.0
    drift = 0.0  # L |gap|**2
    secant = 0.0  # gamma_c |gap|**2
    for model in objective.equilibria:
        space = model.space
        off = unsolved.equilibria[model]
        on = solved.equilibria[model]
        gap = off.state - on.state
        weighted_gap = model.l2_product(gap)
        squared_gap += space.dot(gap, weighted_gap) + _squared_h1_seminorm(space, gap)
        own_rates = value_rates[objective.slots[model]]
        drift += space.dot(off.tangent(own_rates) - on.tangent(own_rates), weighted_gap)
        secant += space.dot(off.residual, gap)
    if squared_gap == 0:
        return 0.0

    if not monotonicity:
        monotonicity = secant / squared_gap
    if monotonicity <= 0:
        raise InputError(
            "the model is not monotone here, so the bound does not apply; the flow then uses the "
            "Newton retraction, which is stable for every positive factor"
        )

    speed = float(np.linalg.norm(solved_velocity))
    projection = solved_velocity @ (solved_velocity - unsolved_velocity)
    velocity_change = 0.0 if speed == 0 else projection / speed  # Lg |gap|
    return float((drift + velocity_change**2 / 4) / squared_gap / monotonicity)


def _unbounded_velocity(direction: Direction, point: Evaluation) -> Array:
    """Return g at a point with all variables free, since the paper has no bounds."""
    all_free = np.ones(len(point.theta), dtype=bool)
    return solve_free(all_free, direction.metric_at(point), -point.gradient)


def _squared_h1_seminorm(space: Space, vector: Array) -> float:
    """Return the integral of the squared gradient of the function with these entries."""
    function = fem.Function(space.V)
    space.write(function, vector)
    form = ufl.inner(ufl.grad(function), ufl.grad(ufl.TestFunction(space.V))) * ufl.dx
    return space.dot(vector, assemble_vector(space, compile_form(form)))
