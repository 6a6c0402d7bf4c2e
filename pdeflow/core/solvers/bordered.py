"""A singular system, made regular by a border of a few dense rows and columns.

The columns of C are the dual vectors of k functions, to which the solution is to be orthogonal::

    [A   C] [x        ]   [rhs]
    [C'  0] [imbalance] = [0  ]

The imbalance is the part of the right-hand side that no x can meet. A dense row would ruin a sparse
factorization and multigrid alike. So k entries are *pinned*, as Dirichlet entries are, which leaves
a regular sparse matrix. Their values and the imbalance then solve a dense system of the size 2 k:
the rows of the pinned entries, and C' x = 0. That takes 2 k solves for each factorization.
"""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.core.space import Space
from pdeflow.errors import InputError, SolveError

# Beside their own size, less than this is left of a function that the others already span.
_MIN_INDEPENDENCE = 1e-8
# The dense system is singular if its equilibrated condition number exceeds this.
_MAX_CONDITION = 1e13

DEPENDENT_FUNCTIONS = (
    "the functions in nullspace must be independent, and none may be zero where the state is free"
)


class Border:
    """The functions to which a solution is orthogonal. Making it is collective.

    Args:
        space: The space of the solution.
        dirichlet: This rank's Dirichlet entries.
        functions: The entries of the functions, as columns.
        duals: Their dual vectors.

    Attributes:
        rows: The matrix C, of shape (entries, k).
        columns: C with zeros in the Dirichlet rows.
        functions: Combinations Z of the functions, zero in those rows, for which C' Z = I.
        pins: The pinned entries that this rank owns.
        pin_numbers: Their places among all k.

    Raises:
        InputError: If the functions are not independent.
    """

    def __init__(self, space: Space, dirichlet: Indices, functions: Array, duals: Array) -> None:
        self.space = space
        self.dirichlet = dirichlet
        self.pins, self.pin_numbers = _pivots(space, self._free_part(functions))
        self.renew(functions, duals)

    def _free_part(self, vectors: Array) -> Array:
        free = vectors.copy()
        free[self.dirichlet] = 0.0
        return free

    def renew(self, functions: Array, duals: Array) -> None:
        """Take up new values, as after the mesh has moved, and keep the pins. Collective."""
        free = self._free_part(functions)
        self.rows = duals
        self.columns = self._free_part(duals)
        self.functions = free @ np.linalg.inv(total(self.space.comm, duals.T @ free))

    def orthogonal_part(self, state: Array) -> Array:
        """Return a state less its parts along the functions. Collective."""
        return np.asarray(state - self.functions @ total(self.space.comm, state @ self.rows))

    def imbalance(self, residual: Array) -> Array:
        """Return the multiples of C that a residual holds. Collective."""
        return total(self.space.comm, residual @ self.functions)

    def balanced(self, residual: Array) -> Array:
        """Return a residual less those multiples. Collective."""
        return np.asarray(residual - self.columns @ self.imbalance(residual))

    def at_pins(self, vectors: Array) -> Array:
        """Return this rank's share of the pinned entries of a vector or of columns."""
        values = np.zeros((self.rows.shape[1], *vectors.shape[1:]))
        values[self.pin_numbers] = vectors[self.pins]
        return values


def _pivots(space: Space, functions: Array) -> tuple[Indices, Indices]:
    """Choose entries at which the functions are most independent, by QR with pivoting.

    Returns:
        Those that this rank owns, and their places among all.
    """
    comm = space.comm
    norms = np.sqrt(total(comm, np.sum(functions**2, axis=0)))
    rest = np.divide(functions, norms, out=np.zeros_like(functions), where=norms > 0)
    entries = []
    numbers = []
    for number in range(functions.shape[1]):
        sizes = np.linalg.norm(rest, axis=1)
        largest, owner = max(comm.allgather((sizes.max(initial=0.0), comm.rank)))
        if not largest > _MIN_INDEPENDENCE / math.sqrt(space.global_size):
            raise InputError(DEPENDENT_FUNCTIONS)
        direction = None
        if comm.rank == owner:
            entries.append(int(np.argmax(sizes)))
            numbers.append(number)
            direction = rest[entries[-1]] / largest
        direction = comm.bcast(direction, root=owner)
        rest = rest - np.outer(rest @ direction, direction)
    return np.array(entries, dtype=np.intp), np.array(numbers, dtype=np.intp)


class BorderedSystem(LinearSystem):
    """A `LinearSystem` whose solutions are orthogonal to some functions. Every call is collective.

    A solve leaves out the imbalance of its right-hand side, and a product leaves out its own.
    """

    def __init__(
        self, space: Space, pattern: PETSc.Mat, border: Border, options: SolverOptions
    ) -> None:
        held = np.concatenate((border.dirichlet, border.pins)).astype(np.int32)
        super().__init__(space, pattern, held, options)
        self._border = border
        self._pins = border.pins

    def update(self, key: object, fill: Callable[[PETSc.Mat], None]) -> None:
        if not anywhere(self._space.comm, key != self.key):
            return
        super().update(key, fill)
        self.key = None  # until the border is known too
        self._factor_border()
        self.key = key

    def _factor_border(self) -> None:
        """Find how x responds to each pinned value and each imbalance, and invert their system."""
        border = self._border
        count = border.rows.shape[1]
        units = np.zeros_like(border.rows)
        units[self._pins, border.pin_numbers] = 1.0
        loads = np.hstack((units, -self._off_pins(border.columns)))
        self._responses = super().solve(loads)

        matrix = self._conditions(self._responses)
        matrix[:count, count:] += total(self._space.comm, border.at_pins(border.columns))
        # The rows and the columns have several units, and the first block is only round-off.
        pinned_rows = np.abs(matrix[:count, count:]).max(axis=1)
        border_rows = np.abs(matrix[count:, :count]).max(axis=1)
        blocks = (
            matrix[:count, count:] / pinned_rows[:, None],
            matrix[count:, :count] / border_rows[:, None],
        )
        for block in blocks:
            block = block / np.abs(block).max(axis=0)
            if not (np.isfinite(block).all() and np.linalg.cond(block) < _MAX_CONDITION):
                raise SolveError("the functions in nullspace do not determine the solution")
        self._inverse = np.linalg.inv(matrix)

    def _off_pins(self, vectors: Array) -> Array:
        result = vectors.copy()
        result[self._pins] = 0.0
        return result

    def _conditions(self, solution: Array) -> Array:
        """The pinned rows of A x, and then C' x, for a vector or for columns."""
        border = self._border
        product = self._product(self._matrix.mult, solution)
        shares = np.concatenate((border.at_pins(product), border.rows.T @ solution))
        return total(self._space.comm, shares)

    def _unbalanced_product(self, vector: Array) -> Array:
        product = self._space.apply(self._matrix.mult, vector)
        product[self._border.dirichlet] = vector[self._border.dirichlet]
        return product

    def apply(self, vector: Array) -> Array:
        return self._border.balanced(self._unbalanced_product(vector))

    def solve(self, rhs: Array, roughly: bool = False) -> Array:
        first = super().solve(self._off_pins(rhs), roughly)
        wanted = total(self._space.comm, self._border.at_pins(rhs))
        misses = np.concatenate((wanted, np.zeros_like(wanted))) - self._conditions(first)
        return np.asarray(first + self._responses @ (self._inverse @ misses))

    def solve_transposed(self, rhs: Array) -> tuple[Array, Array]:
        border = self._border
        weights = self._inverse.T @ total(self._space.comm, self._responses.T @ rhs)
        of_pins, of_rows = np.split(weights, 2)
        at_pins = np.zeros_like(rhs)
        at_pins[self._pins] = of_pins[border.pin_numbers]
        rest = rhs - self._product(self._matrix.multTranspose, at_pins) - border.rows @ of_rows
        free, reaction = super().solve_transposed(rest)
        return free + at_pins, reaction[: len(border.dirichlet)]

    def terms(self, state: Array) -> Array:
        # Balancing would spread the terms of one field, and the Dirichlet values, over all rows.
        factors = self._space.random_factors
        return np.asarray(factors * self._unbalanced_product(factors * state))
