"""`AndersonMixing`: accelerates an iteration that subtracts a correction from a state.

The plain iteration is u <- u - c(u). Anderson (1965) first takes the combination of the earlier
iterates whose correction would be least if c were linear::

    weights = argmin ||c - dC weights||
    u <- (u - dU weights) - (c - dC weights)

The columns of dU and dC are the differences of successive states and corrections. For a linear c
this is GMRES; see Walker and Ni (2011). PETSc's own SNES of this name would measure all fields in
one norm, and cannot stop with a correction that has been applied but not evaluated again.
"""

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import total
from pdeflow.core.space import Space

# The least-squares problem is solved by its normal equations, whose smaller eigenvalues than this
# part of the largest are mostly round-off.
_MIN_EIGENVALUE = 1e-12


class AndersonMixing:
    """The memory of one iteration. Every call is collective.

    Args:
        space: The space of the states.
        sizes: The size of each field, against which its corrections are measured. One whose size
            is zero does not count.
    """

    def __init__(self, space: Space, sizes: Array) -> None:
        self._comm = space.comm
        scales = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        self._scales = scales[space.field_of_entry]
        self._scaled_corrections: list[Array] = []
        self._corrected_states: list[Array] = []

    def next_state(self, state: Array, correction: Array) -> Array:
        """Return the next iterate, from the present one and its correction."""
        scaled = self._scales * correction
        corrected = state - correction
        self._scaled_corrections.append(scaled)
        self._corrected_states.append(corrected)
        if len(self._corrected_states) == 1:
            return corrected

        changes = np.diff(self._scaled_corrections, axis=0)
        gram = total(self._comm, changes @ changes.T)
        rhs = total(self._comm, changes @ scaled)
        weights = np.linalg.lstsq(gram, rhs, rcond=_MIN_EIGENVALUE)[0]
        return np.asarray(corrected - weights @ np.diff(self._corrected_states, axis=0))
