"""A PETSc KSP for one sparse matrix, chosen for speed and checked before it is believed."""

import math

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.options import SolverOptions, reason_name
from pdeflow.core.space import Space
from pdeflow.errors import SolveError

# Up to this many unknowns, by dimension, PETSc's own factorizations beat those of MUMPS.
_NATIVE_LIMIT = {2: 30_000, 3: 1_500}
_DIRECT = ("lu", "cholesky")
_SINGULAR = (
    "the Jacobian is singular; check for a missing boundary condition, a field such as a "
    "pressure that is determined only up to a constant, or an unstable pair of elements"
)


def _direct(options: SolverOptions, kind: str, package: str) -> SolverOptions:
    # MUMPS's guess of its workspace is too small for saddle points, and it counts negative pivots
    # only if it leaves ScaLAPACK out.
    tuning = {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_13": 1} if package == "mumps" else {}
    return options.over(
        ksp_type="preonly", pc_type=kind, pc_factor_mat_solver_type=package, **tuning
    )


def _candidates(space: Space, options: SolverOptions) -> list[SolverOptions]:
    """Solvers to try in turn, the fastest first and the most robust last."""
    with options.active():
        kind = PETSc.Options(options.prefix).getString("pc_type", "lu")
    if kind not in _DIRECT:
        return [options.over(ksp_type="gmres", ksp_rtol=1e-12, ksp_max_it=2000)]
    package = "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "superlu_dist"
    if "pc_type" in options or "pc_factor_mat_solver_type" in options:
        return [_direct(options, kind, package)]
    limit = _NATIVE_LIMIT.get(space.mesh.topology.dim, math.inf)
    if space.comm.size == 1 and space.size <= limit:
        fast = [("cholesky", "petsc"), ("lu", "petsc")]
    else:
        fast = [("cholesky", package)] if package == "mumps" else []
    return [_direct(options, *choice) for choice in (*fast, ("lu", package))]


class Solver:
    """Solves with a matrix and with its transpose. Every call is collective.

    The fast factorizations assume symmetry or do not pivot, so each must solve a test problem.
    One that fails is replaced for good by the next.
    """

    def __init__(self, space: Space, matrix: PETSc.Mat, options: SolverOptions) -> None:
        self._space, self._matrix, self._options = space, matrix, options
        self._candidates = _candidates(space, options)
        self._probe = np.random.default_rng(space.comm.rank).uniform(0.5, 1.5, space.size)
        self._ksp, self._accurate = self._create(), True
        self.refactor()

    def _create(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._space.comm)
        ksp.setOperators(self._matrix)
        self._candidates[0].configure(ksp)
        with self._candidates[0].active():  # nested solvers read their options only now
            ksp.setUp()
            ksp.setUpOnBlocks()
        return ksp

    def refactor(self) -> None:
        """Take up new values in the matrix."""
        self._of_transpose: Solver | None = None
        if not self._accurate:  # MUMPS never recovers from a singular matrix
            self._ksp.destroy()
            self._ksp = self._create()
        while True:
            self._accurate = self._ksp.getType() != "preonly" or self._passes_test()
            if self._accurate or len(self._candidates) == 1:
                return
            self._ksp.destroy()
            del self._candidates[0]
            self._ksp = self._create()

    def _passes_test(self) -> bool:
        space, multiply = self._space, self._matrix.mult
        rhs = space.through(multiply, self._probe)
        miss = space.through(self._ksp.solve, rhs) - self._probe
        error = space.norm(miss) / math.sqrt(space.global_size)
        if error <= 1e-9:
            return True
        # An ill-conditioned matrix costs digits with any solver, but leaves a tiny residual.
        defect = space.norm(space.through(multiply, miss))
        return error <= 1e-4 and defect <= 1e-13 * space.norm(rhs)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """The solution for one right-hand side."""
        space, ksp, matrix = self._space, self._ksp, self._matrix
        # Some symmetric methods have no transposed solve, and none needs it.
        transposed = transposed and ksp.getType() not in ("cg", "minres")
        if transposed and ksp.getPC().getFactorSolverType() == "superlu_dist":
            # Asked for a transposed solve, it does the plain one and says nothing.
            if self._of_transpose is None:
                self._of_transpose = Solver(space, matrix.copy().transpose(), self._options)
            return self._of_transpose.solve(rhs)
        solve = ksp.solveTranspose if transposed else ksp.solve
        solution = space.through(solve, rhs)
        if (reason := ksp.getConvergedReason()) < 0 and ksp.getType() != "preonly":
            cause = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise SolveError(f"the linear solver under {self._options.prefix} failed ({cause})")
        if not self._accurate:
            product = space.through(matrix.multTranspose if transposed else matrix.mult, solution)
            refinement = space.through(solve, rhs - product)
            if not space.norm(refinement) <= 1e-4 * space.norm(solution) < math.inf:
                raise SolveError(_SINGULAR)
            solution += refinement
        return solution

    def is_positive_definite(self) -> bool:
        """Whether x . A x > 0 for all x. False too where only iterative solves are affordable."""
        pc = self._ksp.getPC()
        if pc.getType() not in _DIRECT or self._matrix.getDiagonal().min()[1] <= 0:
            return False
        if pc.getType() == "cholesky":
            factor, by_mumps = pc.getFactorMatrix(), pc.getFactorSolverType() == "mumps"
            # For MUMPS, INFOG(12) counts the negative pivots without asking it for null ones.
            return self._accurate and not (
                factor.getMumpsInfog(12) if by_mumps else factor.getInertia()[0]
            )
        if not PETSc.Sys.hasExternalPackage("mumps"):
            return False
        symmetric = self._matrix.copy().transpose()
        symmetric.axpy(1.0, self._matrix)
        options = SolverOptions("pdeflow_inertia_", {"pc_type": "cholesky"})
        return Solver(self._space, symmetric, options).is_positive_definite()
