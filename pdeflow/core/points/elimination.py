"""Plans the sparse LU factorization of an implicit stage, which `c/sparse_lu.h` carries out."""

import ctypes
import heapq

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.symbolic.jacobian import Jacobian

# Factors that fill more than this part of the matrix are computed faster without indices.
_MAX_FILL = 0.5

# So few entries gain little by that. And unlike row exchanges, diagonal pivots put no round-off
# into a state that is absent, from which it might grow.
_FEW_ENTRIES = 400

# By this much the diagonal outweighs the rest of its row, in the matrix that shows the fill.
_SLIGHT_DOMINANCE = 1e-6


def elimination_plan(jacobian: Jacobian) -> dict[str, Indices | Array] | None:
    """Return the members of the struct `SparseLU`, or None if dense factors are better.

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

    order = np.argsort(position)
    entries = [(row, column) for row in range(size) for column in order[filled[position[row]]]]
    place_of = {entry: place for place, entry in enumerate(entries)}
    factor_rows, factor_columns = np.array(entries).T
    places = np.full(len(jacobian.rows), -1)
    places[is_by_state] = [place_of[entry] for entry in zip(rows, columns, strict=True)]
    indices = {
        "order": order,
        "row_starts": np.searchsorted(factor_rows, np.arange(size + 1)),
        "columns": factor_columns,
        "diagonal": np.flatnonzero(factor_rows == factor_columns),
        "places": places,
    }
    plan: dict[str, Indices | Array] = {
        name: np.ascontiguousarray(array, dtype=ctypes.c_long) for name, array in indices.items()
    }
    return plan | {"values": np.zeros(len(entries)), "row": np.zeros(size)}


def symmetric_plan(
    row_starts: Indices, columns: Indices, most_work: float
) -> dict[str, np.ndarray] | None:
    """Return the members of `SparseLU` for a symmetric pattern in compressed rows.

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

    position = factors.perm_c.astype(np.int64)
    order = np.argsort(position)
    later = lower.indices.astype(np.int64)
    earlier = np.repeat(np.arange(size), np.diff(lower.indptr))
    # An entry's key sorts it by its row, and then by when its column is eliminated.
    is_below = later != earlier
    of_lower = order[later] * size + earlier
    of_upper = order[earlier[is_below]] * size + later[is_below]
    keys = np.sort(np.concatenate((of_lower, of_upper)))
    indices = {
        "order": order,
        "row_starts": np.searchsorted(keys, np.arange(size + 1) * size),
        "columns": order[keys % size],
        "diagonal": np.searchsorted(keys, np.arange(size) * size + position),
        "places": np.searchsorted(keys, rows * size + position[columns]),
    }
    plan = {name: np.ascontiguousarray(array, ctypes.c_long) for name, array in indices.items()}
    return plan | {"values": np.zeros(len(keys)), "row": np.zeros(size)}


def _superlu_without_pivoting(matrix: scipy.sparse.csc_array) -> scipy.sparse.linalg.SuperLU:
    return scipy.sparse.linalg.splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def solves_per_factorization(plan: dict[str, Indices | Array] | None, size: int) -> float:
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
