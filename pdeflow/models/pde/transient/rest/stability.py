"""Finds a mode that would grow from a root, which long implicit steps may have damped instead.

A mode of the linearized dynamics M du/dt + A u = 0 goes as exp(rate t), and is an eigenvector of::

    T = shift (A + shift M)^-1 M,    with the eigenvalue  shift / (shift - rate)

So the modes that decay fill the disc around 1/2 of the radius 1/2. One that grows lies outside it,
and well apart from the others if the shift is near the size of its rate. Arnoldi's method finds
such an eigenvalue in a few steps. It is run for shifts that span all rates of the model.
"""

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.parallel.collective import total
from pdeflow.models.pde.transient.rest.dynamics import ModelDynamics

# With shifts this far apart, a real rate lies at least 0.2 outside the disc for one of them...
_SHIFT_RATIO = 30
# ...and this many steps then magnify its mode by 1e8 beside the others.
_ARNOLDI_STEPS = 20
# A Ritz value counts if it lies outside the disc by this many times its residual...
_RESIDUAL_MARGIN = 10
# ...and by this much besides, since round-off scatters the conserved totals around its edge.
_MIN_GAP = 1e-5
# A new basis vector of less than this length, beside 1, means that the basis is complete.
_BREAKDOWN = 1e-12


def growing_rate(
    dynamics: ModelDynamics, state: Array, least_shift: float, sizes: Array, is_disturbed: Mask
) -> complex | None:
    """Return the rate of a mode that grows from a root, or None if there is none. Collective.

    Args:
        dynamics: The equation.
        state: The root.
        least_shift: A number well below its slowest rate that is not zero.
        sizes: The positive size of each field.
        is_disturbed: The entries to which a mode must keep.
    """
    space = dynamics.space
    units = sizes[space.field_of_entry]
    fastest_rate = dynamics.fastest_rate(state)
    shift = least_shift
    while True:
        shift *= _SHIFT_RATIO
        for value, residual in _ritz_values(dynamics, state, shift, units, is_disturbed):
            if abs(value - 0.5) - 0.5 > _RESIDUAL_MARGIN * residual + _MIN_GAP:
                return complex(shift * (1 - 1 / value))
        if shift >= fastest_rate:
            return None


def _ritz_values(
    dynamics: ModelDynamics, state: Array, shift: float, units: Array, is_disturbed: Mask
) -> list[tuple[complex, float]]:
    """Return approximate eigenvalues of T, each with the norm of its residual."""
    space = dynamics.space
    system = dynamics.jacobian(state, shift)
    vector = space.random_factors * is_disturbed
    length = space.norm(vector)
    basis = np.zeros((0, space.size))
    hessenberg = np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
    while len(basis) < _ARNOLDI_STEPS and length > _BREAKDOWN:
        basis = np.vstack([basis, vector / length])
        rhs = shift * dynamics.mass_product(units * basis[-1])
        rhs[dynamics.equation.boundary.dofs] = 0.0
        vector = is_disturbed * system.solve(rhs) / units
        count = len(basis)
        for _ in range(2):  # once is not enough where the vector nearly lies in the basis
            overlaps = total(space.comm, basis @ vector)
            vector = vector - overlaps @ basis
            hessenberg[:count, count - 1] += overlaps
        length = space.norm(vector)
        hessenberg[count, count - 1] = length

    count = len(basis)
    if not count:
        return []
    values, vectors = np.linalg.eig(hessenberg[:count, :count])
    return list(zip(values, length * np.abs(vectors[-1]), strict=True))
