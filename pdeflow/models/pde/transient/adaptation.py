"""Refines a time grid until the solution on it has a stated accuracy.

Each pass estimates the error on the grid (see `error_estimate`), with the part e_k that each step
adds. At second order, the error of a step falls with the cube of its size, so n_k equal parts of it
add e_k / n_k**2 together. A given sum takes the fewest steps if all parts have the same error:

    n_k = (e_k / target) ** (1/3),   rounded up to a power of 2

The `target` is lowered until the sum of e_k / n_k**2 has fallen as far as the accuracy asks. Steps
are only ever halved, so a grid has few different sizes to factor the Jacobian for.
"""

from collections.abc import Sequence

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.errors import SolveError
from pdeflow.models.pde.transient.error_estimate import (
    TINY,
    ErrorEstimate,
    Integrand,
    estimate_error,
    shortest_step,
)
from pdeflow.models.pde.transient.grid import TimeGrid
from pdeflow.models.pde.transient.solution import TransientSolution

# A pass that fails is tried once more with each step cut into this many.
_RETRY_PARTS = 16
# Refinements in a row that may fail to halve the error, as they do until an oscillation is
# resolved. More would be spent on the noise of the solves.
_MAX_STALLS = 2

# A refinement aims this far below the accuracy, since a near miss would cost a whole further pass.
_SAFETY_FACTOR = 1.5
# An estimate from coarse steps cannot be trusted far, so one pass halves a step only this often.
_MAX_HALVINGS = 4
# Nor does a pass aim to reduce the error by more than this. It must stay below 4**_MAX_HALVINGS,
# which is the most that any target can give.
_MAX_REDUCTION = 64.0
# The target falls by this factor at a time. With a root of 2, equal errors would land exactly on
# the powers of 2, and round-off would decide their parts.
_TARGET_DIVISOR = 1.4


def adapt_grid(
    solution: TransientSolution, accuracy: float, integrands: Sequence[Integrand] = ()
) -> TimeGrid:
    """The solution's own grid if that is accurate enough, and otherwise a finer one. Collective.

    The aim is that each field is accurate beside its change. Where that cannot be reached, a grid
    on which the fields are accurate beside their sizes is accepted.

    Args:
        solution: Gives the model, the parameters, the initial state and the first grid.
        accuracy: The relative error to reach.
        integrands: What the terms integrate over time. If their integrals cannot be made accurate,
            the model gets a caution.

    Raises:
        SolveError: If the solution blows up, or no grid within the limits is accurate enough.
    """
    grid = solution.grid
    if not len(grid):
        return grid
    first_step = float(grid.steps[0])

    # The first grid on which the fields are accurate beside their sizes, if not their changes.
    fallback: TimeGrid | None = None
    least_error = np.inf
    stalls = 0
    while True:
        estimate = _estimate_with_retry(solution, grid, accuracy, integrands, first_step)
        # An unchanged grid stays the same object, by which callers know that nothing has changed.
        if len(estimate.grid) > len(grid):
            grid = estimate.grid
        error = max(estimate.error_beside_change, estimate.quadrature_error)
        if error <= accuracy:
            return grid

        if fallback is None and estimate.error_beside_size <= accuracy:
            fallback = grid
        stalls = stalls + 1 if error > least_error / 2 else 0
        least_error = min(least_error, error)
        if fallback is not None and stalls > _MAX_STALLS and estimate.quadrature_error <= accuracy:
            # What is left is the noise of the solves, so the finer grids have gained nothing.
            return fallback

        reduction = min(_SAFETY_FACTOR * error / accuracy, _MAX_REDUCTION)
        parts = _parts_of_steps(estimate.step_errors, reduction)
        worst = int(np.argmax(estimate.step_errors))
        shortest = shortest_step(grid.times[worst] - grid.times[0], first_step)
        if grid.steps[worst] < shortest or parts.sum() > grid.max_steps:
            break
        grid = grid.split(parts)

    # The grid can be refined no further.
    if fallback is None:
        raise SolveError(
            f"the solution blows up or changes too fast near t = {grid.times[worst]:.6g}: "
            f"{len(grid)} steps leave the error {estimate.error_beside_size:.1g}, and the accuracy "
            f"{accuracy:g} is out of reach; loosen it, or give dt"
        )
    if estimate.quadrature_error > accuracy:
        solution.model.caution(
            "a Cost's integral over time does not reach the model's accuracy; its "
            "integrand is singular, or varies much faster than the state"
        )
    return grid


def _estimate_with_retry(
    solution: TransientSolution,
    grid: TimeGrid,
    accuracy: float,
    integrands: Sequence[Integrand],
    first_step: float,
) -> ErrorEstimate:
    """The estimate on a grid or, if the solution fails there, on a much finer one."""
    try:
        return estimate_error(
            solution, grid, accuracy=accuracy, integrands=integrands, first_step=first_step
        )
    except SolveError:
        # Coarse steps run into a singularity too early, or into one that is not there.
        finer = grid.split(np.full(len(grid), _RETRY_PARTS))
        return estimate_error(
            solution, finer, accuracy=accuracy, integrands=integrands, first_step=first_step
        )


def _parts_of_steps(step_errors: Array, reduction: float) -> Indices:
    """Into how many parts to cut each step, so that the sum of the errors falls by `reduction`."""
    errors = np.maximum(step_errors, TINY)
    target = errors.max()
    while True:
        target /= _TARGET_DIVISOR
        halvings = np.ceil(np.log2(errors / target) / 3)
        parts = 2 ** np.clip(halvings, 0, _MAX_HALVINGS).astype(int)
        if np.sum(errors / parts**2) <= errors.sum() / reduction:
            return np.asarray(parts)
