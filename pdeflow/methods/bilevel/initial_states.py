"""Estimates the parameters that only the initial states hold, after the first stage.

The residuals compare changes of the splines, so they do not depend on where a measured state
starts. A parameter q of the initial state x0 that they leave open is matched to the splines s at
the first time t_0 of their grid::

    minimize over q    the sum over states and experiments of ((x0(q) - s(t_0)) / scale)**2

This takes Gauss-Newton steps, each clipped to the bounds.
"""

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.methods.bilevel.interpolation import InterpolationProblem
from pdeflow.methods.bilevel.residuals import Residuals
from pdeflow.objective.box import Box

# Most initial states are linear in their parameters, and need one step. The further steps cost
# little, and serve a mildly nonlinear one without a test of convergence.
_GAUSS_NEWTON_STEPS = 10


def with_initial_states(problem: InterpolationProblem, variables: Box, values: Array) -> Array:
    """Complete a result of the first stage. Collective.

    Args:
        problem: The problem that was solved.
        variables: The box of the parameters alone.
        values: All its values, including any hidden coefficients.

    Returns:
        The parameters, of shape (variables.size,), with those of the initial states matched.
    """
    parameters = values[: variables.size].copy()
    for residuals in problem.residuals:
        model = residuals.model
        slots = residuals.slots[model.initial_slots]
        is_open = ~(problem.is_fitted[slots] | variables.fixed[slots])
        # A start from another model's steady state would need that model's solves.
        if not is_open.any() or model.source:
            continue
        targets = residuals.first_states(values)
        open_slots = slots[is_open]
        lower, upper = variables.bounds[:, open_slots]
        for _ in range(_GAUSS_NEWTON_STEPS):
            step = _gauss_newton_step(residuals, parameters[slots], is_open, targets)
            if step is None:
                break
            parameters[open_slots] = np.clip(parameters[open_slots] + step, lower, upper)
    return parameters


def misses_an_initial_state(problem: InterpolationProblem, variables: Box) -> bool:
    """Whether an initial state with open parameters lies before its splines begin. Collective."""
    for residuals in problem.residuals:
        model = residuals.model
        experiments = residuals.splines.experiments
        begins_late = any(experiment.grid[0] > model.start for experiment in experiments)
        slots = residuals.slots[model.initial_slots]
        is_open = not (problem.is_fitted[slots] | variables.fixed[slots]).all()
        if anywhere(problem.comm, begins_late and is_open):
            return True
    return False


def _gauss_newton_step(
    residuals: Residuals, parameters: Array, is_open: Mask, targets: Array
) -> Array | None:
    """Return the step of the open parameters, or None if it is not finite. Collective.

    Args:
        residuals: The residuals of the model.
        parameters: The values of the parameters in its initial state.
        is_open: Which of those are to be matched.
        targets: The states to match, of shape (states, this rank's experiments), or NaN.
    """
    model = residuals.model
    count = targets.shape[1]
    initial = model.initial.at(
        states=np.zeros((0, count)),
        parameters=parameters,
        experiments=np.arange(count),
        times=np.full(count, model.start),
    )
    # With the misfit as a last column, one product gives both sides of the normal equations.
    augmented = np.dstack((initial.by_parameters()[..., is_open], targets - initial.values))
    scaled = augmented / residuals.splines.scale[:, None, None]
    rows = scaled[np.isfinite(targets)]
    gram = total(model.space.comm, rows.T @ rows)
    if not np.isfinite(gram).all():
        return None
    return np.asarray(np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0])
