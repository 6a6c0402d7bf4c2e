"""Plans the sparse LU factorization of an implicit stage, which `c/sparse_lu.h` carries out."""

import ctypes
import heapq

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from pdeflow.core.arrays import Indices
from pdeflow.core.symbolic.jacobian import Jacobian

# Factors that fill more than this part of the matrix are computed faster without indices.
_MAX_FILL = 0.5

# So few entries gain little by that. And unlike row exchanges, diagonal pivots put no round-off
# into a state that is absent, from which it might grow.
_FEW_ENTRIES = 400

# By this much the diagonal outweighs the rest of its row, in the matrix that shows the fill.
_SLIGHT_DOMINANCE = 1e-6

type Plan = dict[str, np.ndarray]
"""The members of the struct `SparseLU`."""


def elimination_plan(jacobian: Jacobian) -> Plan | None:
    """Return the plan for the stages of an ODE, or None if dense factors are better.

    Args:
        jacobian: The derivatives of n rates, whose first n columns are those by the states.
    """
    size = jacobian.shape[0]
    is_by_state = jacobian.columns < size
    rows = jacobian.rows[is_by_state]
    columns = jacobian.columns[is_by_state]
    most_entries = max(_MAX_FILL * size**2, _FEW_ENTRIES)
    if len(rows) > most_entries:
        return None

    position = _minimum_degree_positions(rows, columns, size)
    filled = _filled_pattern(position[rows], position[columns], size)
    if sum(map(len, filled)) > most_entries:
        return None

    filled_rows = np.repeat(np.arange(size), [len(row) for row in filled])
    plan = _plan(position, (filled_rows, np.concatenate(filled)), rows, columns)
    # C reads no place of an entry by anything but a state.
    places = np.full(len(jacobian.rows), -1, ctypes.c_long)
    places[is_by_state] = plan["places"]
    return plan | {"places": places}


def symmetric_plan(row_starts: Indices, columns: Indices, most_work: float) -> Plan | None:
    """Return the plan for a symmetric pattern in compressed rows.

    The result is None if a factorization would take more than `most_work` multiplications.
    """
    size = len(row_starts) - 1
    counts = np.diff(row_starts)
    rows = np.repeat(np.arange(size), counts)
    # The fill of an M-matrix never cancels. This one is nearly singular, so none underflows.
    values = np.where(rows == columns, counts[rows] - 1 + _SLIGHT_DOMINANCE, -1.0)
    matrix = scipy.sparse.csc_array((values, columns, row_starts), shape=(size, size))
    factors = _superlu_without_pivoting(matrix)
    lower = factors.L
    if np.sum(np.diff(lower.indptr).astype(float) ** 2) > most_work:
        return None

    later = lower.indices
    earlier = np.repeat(np.arange(size), np.diff(lower.indptr))
    is_below = later != earlier
    filled = np.append(later, earlier[is_below]), np.append(earlier, later[is_below])
    return _plan(factors.perm_c, filled, rows, columns)


def _plan(
    position: Indices, filled: tuple[Indices, Indices], rows: Indices, columns: Indices
) -> Plan:
    """Lay out the factors.

    Args:
        position: When each unknown is eliminated.
        filled: The positions of the row and of the column of each entry of L + U.
        rows: The row of each entry of the matrix.
        columns: Its column.
    """
    size = len(position)
    order = np.argsort(position)
    first_keys = np.arange(size + 1, dtype=np.int64) * size
    # An entry's key sorts it by its row, and then by when its column is eliminated.
    keys = np.sort(first_keys[order[filled[0]]] + filled[1])
    indices = {
        "order": order,
        "row_starts": np.searchsorted(keys, first_keys),
        "columns": order[keys % size],
        "diagonal": np.searchsorted(keys, first_keys[:-1] + position),
        "places": np.searchsorted(keys, first_keys[rows] + position[columns]),
    }
    plan = {name: np.ascontiguousarray(array, ctypes.c_long) for name, array in indices.items()}
    return plan | {"values": np.zeros(len(keys)), "row": np.zeros(size)}


def _superlu_without_pivoting(matrix: scipy.sparse.csc_array) -> scipy.sparse.linalg.SuperLU:
    return scipy.sparse.linalg.splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def solves_per_factorization(plan: Plan | None, size: int) -> float:
    """Return how many solves take as many operations as a factorization, by a plan or densely."""
    if plan is None:
        return size / 3
    starts = plan["row_starts"]
    diagonal = plan["diagonal"]
    num_entries = len(plan["columns"])
    # Each entry of L subtracts the part of its pivot's row that is in U.
    is_lower = np.arange(num_entries) < np.repeat(diagonal, np.diff(starts).astype(int))
    upper_counts = starts[1:] - diagonal - 1
    return float(upper_counts[plan["columns"][is_lower].astype(int)].sum() / num_entries)


def _minimum_degree_positions(rows: Indices, columns: Indices, size: int) -> Indices:
    """Return when each unknown is eliminated. SuperLU tells that only after a factorization."""
    pattern = scipy.sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    dominant = (pattern + (size + 1) * scipy.sparse.eye_array(size)).tocsc()
    return np.asarray(_superlu_without_pivoting(dominant).perm_c, dtype=np.intp)


def _filled_pattern(rows: Indices, columns: Indices, size: int) -> list[list[int]]:
    """Return the sorted columns of each row of L + U, for an elimination in the natural order."""
    patterns = [{row} for row in range(size)]
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        patterns[row].add(column)

    upper: list[set[int]] = []
    for row, pattern in enumerate(patterns):
        pivots = sorted(pattern)
        while (pivot := heapq.heappop(pivots)) < row:
            fill = upper[pivot] - pattern
            pattern.update(fill)
            for column in fill:
                heapq.heappush(pivots, column)
        upper.append({column for column in pattern if column > row})
    return [sorted(pattern) for pattern in patterns]
