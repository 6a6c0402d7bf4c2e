"""What a preconditioner that is a factorization tells about its factors, and does with them."""

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array

FACTORIZATIONS = ("lu", "cholesky")
"""The values of `pc_type` that solve a system directly."""

MEGABYTE = 1e6
"""The unit in which MUMPS counts memory."""

# Entries of MUMPS's array INFOG: the error code, the count of negative pivots, and the estimate of
# the memory on the rank that needs most.
_MUMPS_STATUS = 1
_MUMPS_NEGATIVE_PIVOTS = 12
_MUMPS_ESTIMATE = 16

# The error codes that tell of too little memory.
_MUMPS_MEMORY_ERRORS = (-5, -7, -8, -9, -13, -19)


def solve_block(ksp: PETSc.KSP, rhs: Array, transposed: bool) -> Array:
    """Solve for all columns of an array in one pass through the factors. Collective."""
    matrix, _ = ksp.getOperators()
    row_sizes, _ = matrix.getSizes()
    sizes = (row_sizes, (PETSc.DECIDE, rhs.shape[1]))
    loads = PETSc.Mat().createDense(sizes, comm=ksp.getComm())
    loads.setUp()
    loads.getDenseArray()[...] = rhs
    loads.assemble()
    solutions = loads.duplicate()
    is_symmetric = ksp.getPC().getType() == "cholesky"
    solve = ksp.matSolveTranspose if transposed and not is_symmetric else ksp.matSolve
    solve(loads, solutions)
    result = np.array(solutions.getDenseArray(readonly=True), order="F")
    loads.destroy()
    solutions.destroy()
    return result


def has_factors(pc: PETSc.PC) -> bool:
    """Whether it is a factorization that has had enough memory."""
    if pc.getFactorSolverType() != "mumps":
        return pc.getType() in FACTORIZATIONS
    return pc.getFactorMatrix().getMumpsInfog(_MUMPS_STATUS) not in _MUMPS_MEMORY_ERRORS


def bytes_needed_by_mumps(pc: PETSc.PC) -> float:
    """Return MUMPS's estimate for one rank, which it has even if the factors did not fit."""
    return float(MEGABYTE * pc.getFactorMatrix().getMumpsInfog(_MUMPS_ESTIMATE))


def count_negative_pivots(pc: PETSc.PC) -> int:
    """Count the negative entries of D in a factorization L D L^T."""
    factor = pc.getFactorMatrix()
    if pc.getFactorSolverType() == "mumps":
        # `getInertia` would ask MUMPS for the null pivots too.
        return int(factor.getMumpsInfog(_MUMPS_NEGATIVE_PIVOTS))
    negative, _, _ = factor.getInertia()
    return int(negative)
