"""A sparse system with Dirichlet rows, factored once for all solves with it or its transpose.

With f the free entries and d the Dirichlet entries, the system is::

    [A_ff  A_fd] [x_f]   [rhs_f]
    [0     I   ] [x_d] = [rhs_d]

Only A_ff is factored, which keeps a symmetric problem symmetric. A solve lifts the Dirichlet values
to the right-hand side, and a transposed solve gives the reactions on the Dirichlet entries::

    plain:        x_d = rhs_d                  A_ff x_f = rhs_f - A_fd x_d
    transposed:   A_ff^T y_f = rhs_f           y_d = rhs_d - A_fd^T y_f

The matrix also tells how large the terms of each equation are, and so what counts as round-off.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.core.assembly.mass import SAME_PATTERN
from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers.ksp import Solver
from pdeflow.core.space import Space
from pdeflow.errors import SolveError

# The round-off of a sum, beside its terms, with room for the many that add up in a solve.
ROUND_OFF = 1e3 * float(np.finfo(float).eps)

BLOCK_WIDTH = 32
"""The most columns to solve at once. More gain little, and their copies take much memory."""


class LinearSystem:
    """The matrix [[A_ff, A_fd], [0, I]] and its factorization. Every call is collective.

    Call `update` before anything else. Vectors are arrays of the entries that this rank owns.

    Args:
        space: The space of the rows and columns.
        pattern: A matrix with the sparsity of A. Its values are neither read nor changed.
        dirichlet: The indices of this rank's Dirichlet entries.
        options: The PETSc options of the linear solver.

    Attributes:
        key: The key of the last `update` that succeeded, or None if there is no valid matrix.
    """

    def __init__(
        self, space: Space, pattern: PETSc.Mat, dirichlet: Indices, options: SolverOptions
    ) -> None:
        self._space = space
        self._pattern = pattern
        self._options = options
        self._dirichlet = dirichlet
        # All ranks must take the same branches, also those that own no Dirichlet entry.
        self._has_dirichlet = anywhere(space.comm, len(dirichlet) > 0)
        self.forget()

    def forget(self) -> None:
        """Make the next `update` read the options and fill the matrix again, whatever its key."""
        self._solver: Solver | None = None
        self.key: object = None

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        """A as it was assembled, with no regard to the Dirichlet entries."""
        return self._pattern.duplicate()

    @cached_property
    def _decoupled(self) -> PETSc.Mat:
        """The matrix that is factored, [[A_ff, 0], [0, I]]."""
        return self._pattern.duplicate() if self._has_dirichlet else self._matrix

    @property
    def solver(self) -> Solver:
        """The solver for A_ff, which leaves the Dirichlet entries of a vector as they are."""
        assert self._solver is not None, "the system is used before its first update"
        return self._solver

    def update(self, key: object, fill: Callable[[PETSc.Mat], None]) -> None:
        """Assemble and factor a new matrix, unless it is the one that the system has.

        Args:
            key: Stands for all that A depends on. Nothing is done if it equals the last key on
                every rank.
            fill: Adds A to the zero matrix that it is given.

        Raises:
            SolveError: If A is not finite.
        """
        if not anywhere(self._space.comm, key != self.key):
            return
        self.key = None  # a failure below must not leave the old key on another matrix
        self._matrix.zeroEntries()
        fill(self._matrix)
        if not math.isfinite(self._matrix.norm(PETSc.NormType.FROBENIUS)):
            raise SolveError("the Jacobian is not finite")

        if self._has_dirichlet:
            self._matrix.copy(self._decoupled, SAME_PATTERN)
            self._decoupled.zeroRowsColumnsLocal(self._dirichlet, 1.0)
        if self._solver is None:
            self._solver = Solver(self._space, self._decoupled, self._options)
        else:
            self._solver.refactor()
        self.key = key

    def apply(self, vector: Array) -> Array:
        """Multiply a vector by the system's matrix."""
        product = self._space.apply(self._matrix.mult, vector)
        product[self._dirichlet] = vector[self._dirichlet]
        return product

    def solve(self, rhs: Array, roughly: bool = False) -> Array:
        """Solve for one right-hand side, or for each column of a 2-D array.

        Args:
            rhs: The entries that this rank owns.
            roughly: Whether a few digits are enough, which saves an iterative solver most steps.
        """
        if rhs.ndim == 1 or rhs.shape[1] <= BLOCK_WIDTH:
            return self._solve_block(rhs, roughly)
        solutions = np.empty_like(rhs)
        for first in range(0, rhs.shape[1], BLOCK_WIDTH):
            columns = slice(first, first + BLOCK_WIDTH)
            solutions[:, columns] = self._solve_block(rhs[:, columns], roughly)
        return solutions

    def _solve_block(self, rhs: Array, roughly: bool) -> Array:
        if not self._has_dirichlet:
            return self._solve_decoupled(rhs, roughly=roughly)
        lifting = np.zeros_like(rhs)
        lifting[self._dirichlet] = rhs[self._dirichlet]
        free_rhs = rhs - self._product(self._matrix.mult, lifting)
        free_rhs[self._dirichlet] = 0.0
        return self._solve_decoupled(free_rhs, roughly=roughly) + lifting

    def _solve_decoupled(
        self, rhs: Array, transposed: bool = False, roughly: bool = False
    ) -> Array:
        """Solve with the matrix that is factored, for a vector or for columns."""
        if rhs.ndim == 2:
            return self.solver.solve_columns(rhs, transposed, roughly)
        return self.solver.solve_roughly(rhs) if roughly else self.solver.solve(rhs, transposed)

    def _product(self, multiply: "PETSc.Mat.mult", vectors: Array) -> Array:
        """Apply a product of PETSc to a vector or to columns."""
        if vectors.ndim == 1:
            return self._space.apply(multiply, vectors)
        products = np.empty_like(vectors)
        for column in range(vectors.shape[1]):
            products[:, column] = self._space.apply(multiply, vectors[:, column])
        return products

    def solve_transposed(self, rhs: Array) -> tuple[Array, Array]:
        """Solve with the transpose, as for an adjoint, for a vector or for columns.

        Returns:
            y_f, as a whole vector that is zero on the Dirichlet entries, and y_d, with one value
            for each of this rank's Dirichlet entries.
        """
        if not self._has_dirichlet:
            return self._solve_decoupled(rhs, transposed=True), np.zeros_like(rhs[:0])
        free_rhs = rhs.copy(order="K")
        free_rhs[self._dirichlet] = 0.0
        free = self._solve_decoupled(free_rhs, transposed=True)
        free[self._dirichlet] = 0.0
        reaction = rhs - self._product(self._matrix.multTranspose, free)
        return free, reaction[self._dirichlet]

    def term_norms(self, state: Array) -> Array:
        """Return for each field the norm of the terms of its equations at a state."""
        return self._free_norms(self.terms(state))

    def is_round_off(self, state: Array, residual: Array) -> Mask:
        """Return for each field whether its residual is lost beside the terms of its equations."""
        return np.asarray(self._free_norms(residual) <= ROUND_OFF * self.term_norms(state))

    def round_off(self, state: Array) -> Array:
        """Return for each field the norm of the error that round-off in the equations gives it.

        This tells a field that is small from one that is zero, as the flow across a channel is. It
        costs a solve.
        """
        return ROUND_OFF * self._space.field_norms(self.solve(self.terms(state)))

    def relative_errors(self, state: Array, correction: Array, negligible: float) -> Array:
        """Measure a Newton correction against the state, field by field.

        The size of a field is the larger of its norms before and after the correction, so no
        result is more than 2.

        Args:
            state: The state before the correction.
            correction: What is to be subtracted from it.
            negligible: If any result would be larger than this, the part of each that round-off
                explains is left out. Otherwise the solve that this takes is saved.

        Raises:
            SolveError: If the correction is not finite.
        """
        norms = self._space.field_norms
        errors = norms(correction)
        sizes = np.maximum(norms(state), norms(state - correction))
        if not np.isfinite(errors).all():
            raise SolveError("the residual is not finite")
        if np.any(errors > negligible * sizes):
            errors = np.maximum(errors - self.round_off(state), 0.0)
        return np.divide(errors, sizes, out=np.zeros(len(errors)), where=sizes > 0)

    def terms(self, state: Array) -> Array:
        """Estimate the size of the terms of each equation, |A| |state|, with random signs."""
        factors = self._space.random_factors
        return np.asarray(factors * self.apply(factors * state))

    def _free_norms(self, rows: Array) -> Array:
        """Return the norm of the free rows of each field.

        The Dirichlet rows are in the unit of the state, and would hide equations with small terms.
        """
        free = rows.copy()
        free[self._dirichlet] = 0.0
        return self._space.field_norms(free)
