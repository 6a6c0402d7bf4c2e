"""Finds the conservation laws of dx/dt = f(x, p): the vectors l with l . f = 0 for all x and p.

They are the left null space of a matrix whose columns are f and its derivatives, at a few random
states and parameters. For a reaction network, that is the left null space of the stoichiometry.

The laws are brought into reduced echelon form, in which each has a *pivot* state that no other law
holds. Its total then takes the place of that state's equation, which the others make redundant.

Arrays here have the experiments on their first axis. Nothing is collective.
"""

from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array, Mask

# A singular value below this part of the largest is round-off, once rows and columns are scaled.
_MAX_NULL_VALUE = 1e-13
# A coefficient of a law below this part of its largest is round-off. Left in, it would let an
# abundant state spoil the total of a scarce one.
_MIN_COEFFICIENT = 1e-10


@dataclass(frozen=True)
class Laws:
    """The conservation laws of some experiments.

    Attributes:
        is_pivot: Which states are the pivot of a law, of shape (experiments, states).
        rows: The law of each pivot, and zeros for other states: (experiments, states, states).
    """

    is_pivot: Mask
    rows: Array

    @classmethod
    def none(cls, experiments: int, states: int) -> "Laws":
        """Return no law for each experiment."""
        return cls(np.zeros((experiments, states), bool), np.zeros((experiments, states, states)))


def conservation_laws(columns: Array, sizes: Array) -> Laws:
    """Return the laws that some samples of the right-hand side obey.

    Args:
        columns: Values and derivatives of f, of shape (experiments, states, samples). There must be
            at least as many samples as states. Those that are not finite are passed over.
        sizes: The positive size of each state, of shape (experiments, states). The pivots are the
            largest states, whose totals lose the fewest digits.
    """
    columns = np.where(np.isfinite(columns).all(axis=1, keepdims=True), columns, 0.0)
    columns = columns / _largest(columns, axis=1)
    row_sizes = _largest(columns, axis=2)
    scaled = columns / row_sizes
    left, values, _ = np.linalg.svd(scaled / _largest(scaled, axis=1), full_matrices=False)
    is_null = values <= _MAX_NULL_VALUE * values[:, :1]
    basis = left.transpose(0, 2, 1) * is_null[:, :, None]

    state_units = row_sizes[:, :, 0]
    is_pivot, rows = _echelon_form(basis, sizes / state_units)
    return Laws(is_pivot, rows * state_units[:, :, None] / state_units[:, None, :])


def _largest(array: Array, axis: int) -> Array:
    """Return the largest size along an axis, or 1 where all are zero."""
    largest = np.abs(array).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1.0)


def _echelon_form(basis: Array, weights: Array) -> tuple[Mask, Array]:
    """Return `Laws.is_pivot` and `Laws.rows`, by Gauss-Jordan elimination with weighted pivots."""
    experiment_count, state_count = weights.shape
    is_pivot = np.zeros((experiment_count, state_count), dtype=bool)
    rows = np.zeros_like(basis)
    for _ in range(state_count):
        basis = np.where(np.abs(basis) > _MIN_COEFFICIENT, basis, 0.0)
        [unfinished] = np.nonzero(basis.any(axis=(1, 2)))
        if not len(unfinished):
            break
        shares = np.abs(basis[unfinished]) * weights[unfinished, None, :]
        law, pivot = np.divmod(shares.reshape(len(unfinished), -1).argmax(axis=1), state_count)
        row = basis[unfinished, law] / basis[unfinished, law, pivot][:, None]
        for laws in (basis, rows):
            laws[unfinished] -= laws[unfinished, :, pivot][:, :, None] * row[:, None, :]
        rows[unfinished, pivot] = row
        is_pivot[unfinished, pivot] = True
    return is_pivot, np.where(np.abs(rows) > _MIN_COEFFICIENT * _largest(rows, axis=2), rows, 0.0)
