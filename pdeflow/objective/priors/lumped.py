"""`LumpedPrecision`: a sparse stand-in for the precision of a Matérn prior.

The precision A M^-1 A is dense, so it has no cheap inverse among some of the field's entries, which
a method needs while bounds hold the others. With a diagonal matrix D in place of M,

    A D^-1 A

is sparse. It differs from the precision by a factor that does not grow with the mesh, and only in
the shortest waves.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Mask, Operator
from pdeflow.core.assembly.mass import SAME_PATTERN
from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.objective.priors.covariance import MaternCovariance


class LumpedPrecision:
    """The matrix A D^-1 A, with its inverse among any entries. Every call is collective."""

    def __init__(self, prior: MaternCovariance) -> None:
        self._prior = prior
        self._space = prior.space
        # The sums of the rows may vanish for higher degrees, but the diagonal never does.
        diagonal = np.array(prior.mass.getDiagonal().array_r)
        ones = np.ones(self._space.size)
        volume = self._space.dot(ones, self._space.apply(prior.mass.mult, ones))
        self._weights = diagonal * volume / self._space.dot(ones, diagonal)
        self._kept: tuple[Mask, LinearSystem] | None = None

    def product(self, change: Array) -> Array:
        """The matrix times a change of the field."""
        multiply = self._prior.operator.mult
        return self._space.apply(multiply, self._space.apply(multiply, change) / self._weights)

    def inverse(self, free: Mask) -> Operator:
        """The inverse of the matrix among the free entries."""
        comm = self._space.comm
        if not anywhere(comm, not free.all()):
            solve = self._prior.solve
            return lambda dual: solve(self._weights * solve(dual))
        if self._kept is None or anywhere(comm, not np.array_equal(self._kept[0], free)):
            held = np.flatnonzero(~free).astype(np.int32)
            system = LinearSystem(self._space, self._matrix, held, SolverOptions("pdeflow_field_"))
            system.update("precision", lambda matrix: matrix.axpy(1.0, self._matrix, SAME_PATTERN))
            self._kept = free.copy(), system
        _, system = self._kept
        return lambda dual: system.solver.solve(dual * free) * free

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        operator = self._prior.operator
        inverse_weights = self._space.vector()
        inverse_weights.setArray(1 / self._weights)
        scaled = operator.copy()
        scaled.diagonalScale(L=inverse_weights)
        matrix = operator.matMult(scaled)
        # `LinearSystem` names its held rows by local numbers, and must keep their entries.
        matrix.setLGMap(*operator.getLGMap())
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return matrix
