"""A sparse system with Dirichlet rows, factored once for all solves with it or its transpose."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.options import SolverOptions
from pdeflow.core.parallel import anywhere
from pdeflow.core.residual import SAME_PATTERN
from pdeflow.core.space import Space
from pdeflow.errors import SolveError

# Up to this many unknowns, by dimension, PETSc's own factorizations beat those of MUMPS.
_NATIVE_LIMIT = {2: 80_000, 3: 4_000}
_DIRECT = ("lu", "cholesky")
_SINGULAR = (
    "the Jacobian is singular; check for a missing boundary condition, or for a field such as a "
    "pressure that is determined only up to a constant"
)


def _pivoting_package() -> str:
    return "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "superlu_dist"


def _candidates(space: Space, options: SolverOptions) -> list[SolverOptions]:
    """Solvers to try in turn, the fastest first and the most robust last."""

    def direct(kind: str, package: str) -> SolverOptions:
        # MUMPS's guess of its workspace is too small for saddle points, and it counts negative
        # pivots only if it leaves ScaLAPACK out.
        tuning = {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_13": 1} if package == "mumps" else {}
        return options.over(
            ksp_type="preonly", pc_type=kind, pc_factor_mat_solver_type=package, **tuning
        )

    with options.active():
        kind = PETSc.Options(options.prefix).getString("pc_type", "lu")
    if kind not in _DIRECT:
        return [options.over(ksp_type="gmres", ksp_rtol=1e-12, ksp_max_it=2000)]
    package = _pivoting_package()
    if "pc_type" in options or "pc_factor_mat_solver_type" in options:
        return [direct(kind, package)]
    limit = _NATIVE_LIMIT.get(space.mesh.topology.dim, math.inf)
    if space.comm.size == 1 and space.size <= limit:
        fast = [direct("cholesky", "petsc"), direct("lu", "petsc")]
    else:
        fast = [direct("cholesky", package)] if package == "mumps" else []
    return [*fast, direct("lu", package)]


class LinearSystem:
    """The matrix [[A_ff, A_fd], [0, I]], where d are the Dirichlet entries and f the free ones.

    Only A_ff is factored, which keeps a symmetric problem symmetric. The fast factorizations assume
    symmetry or do not pivot, so each must solve a test problem before it is believed. Every call
    is collective.
    """

    def __init__(
        self, space: Space, pattern: PETSc.Mat, dirichlet: Indices, options: SolverOptions
    ) -> None:
        self._space, self._dirichlet, self._options = space, dirichlet, options
        self._constrained = anywhere(space.comm, len(dirichlet) > 0)
        self._pattern = pattern
        self._candidates: list[SolverOptions] = []
        self._ksp: PETSc.KSP | None = None
        self._key: object = None
        self._accurate = True
        self._probe = np.random.default_rng(space.comm.rank).uniform(0.5, 1.5, space.size)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """A, as it was filled."""
        return self._pattern.duplicate()

    @cached_property
    def _decoupled(self) -> PETSc.Mat:
        return self._pattern.duplicate() if self._constrained else self.matrix

    def forget(self) -> None:
        """Take nothing for granted: read the options and fill the matrix again."""
        self._candidates, self._ksp, self._key = [], None, None

    def update(self, key: object, fill: Callable[[PETSc.Mat], None]) -> None:
        """Let `fill` add A to a zero matrix and factor it, unless `key` is that of the last one."""
        if not anywhere(self._space.comm, key != self._key):
            return
        self._key = None
        self.matrix.zeroEntries()
        fill(self.matrix)
        if not math.isfinite(self.matrix.norm(PETSc.NormType.FROBENIUS)):
            raise SolveError("the Jacobian is not finite")
        if self._constrained:
            self.matrix.copy(self._decoupled, SAME_PATTERN)
            self._decoupled.zeroRowsColumnsLocal(self._dirichlet, 1.0)
        self._factor()
        self._key = key

    @property
    def _solver(self) -> PETSc.KSP:
        assert self._ksp is not None, "the system is used before its first update"
        return self._ksp

    def _factor(self) -> None:
        self._candidates = self._candidates or _candidates(self._space, self._options)
        while True:
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(self._space.comm)
                self._ksp.setOperators(self._decoupled)
                self._candidates[0].configure(self._ksp)
                with self._candidates[0].active():  # nested solvers read options only now
                    self._ksp.setUp()
                    self._ksp.setUpOnBlocks()
            self._accurate = self._ksp.getType() != "preonly" or self._passes_test()
            if self._accurate or len(self._candidates) == 1:
                return
            self._ksp.destroy()
            self._ksp, self._candidates = None, self._candidates[1:]

    def _passes_test(self) -> bool:
        space, multiply = self._space, self._decoupled.mult
        rhs = space.through(multiply, self._probe)
        miss = space.through(self._solver.solve, rhs) - self._probe
        error = space.norm(miss) / math.sqrt(space.global_size)
        if error <= 1e-9:
            return True
        # An ill-conditioned matrix costs digits with any solver, but leaves a tiny residual.
        return error <= 1e-4 and space.norm(space.through(multiply, miss)) <= 1e-13 * space.norm(
            rhs
        )

    def _solve_free(self, rhs: Array, transposed: bool) -> Array:
        space, ksp, matrix = self._space, self._solver, self._decoupled
        # Some symmetric methods have no transposed solve, and none needs it.
        transposed = transposed and ksp.getType() not in ("cg", "minres")
        solve = ksp.solveTranspose if transposed else ksp.solve
        solution = space.through(solve, rhs)
        reason = ksp.getConvergedReason()
        if reason < 0 and ksp.getType() != "preonly":
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise SolveError(f"the linear solver under {self._options.prefix} failed ({name})")
        if not self._accurate:
            defect = rhs - space.through(
                matrix.multTranspose if transposed else matrix.mult, solution
            )
            refinement = space.through(solve, defect)
            if not space.norm(refinement) <= 1e-4 * space.norm(solution) < math.inf:
                raise SolveError(_SINGULAR)
            solution += refinement
        return solution

    def apply(self, vector: Array) -> Array:
        """The system's matrix times a vector."""
        product = self._space.through(self.matrix.mult, vector)
        product[self._dirichlet] = vector[self._dirichlet]
        return product

    def solve(self, rhs: Array) -> Array:
        """The solution for one right-hand side, or for each column of several."""
        if rhs.ndim == 2:
            solutions = np.empty_like(rhs)
            for column in range(rhs.shape[1]):
                solutions[:, column] = self.solve(rhs[:, column])
            return solutions
        if not self._constrained:
            return self._solve_free(rhs, transposed=False)
        lifted = np.zeros_like(rhs)
        lifted[self._dirichlet] = rhs[self._dirichlet]
        return self._solve_free(rhs - self.apply(lifted), transposed=False) + lifted

    def solve_transposed(self, rhs: Array) -> tuple[Array, Array]:
        """The adjoint solution in two parts: zero on the Dirichlet entries, and those entries."""
        if not self._constrained:
            return self._solve_free(rhs, transposed=True), np.zeros(0)
        free_rhs = rhs.copy()
        free_rhs[self._dirichlet] = 0.0
        free = self._solve_free(free_rhs, transposed=True)
        free[self._dirichlet] = 0.0
        reaction = rhs - self._space.through(self.matrix.multTranspose, free)
        return free, reaction[self._dirichlet]

    def is_positive_definite(self) -> bool:
        """Whether x . A_ff x > 0 for all x. False too where only iterative solves are affordable."""
        pc = self._solver.getPC()
        if pc.getType() not in _DIRECT or self._decoupled.getDiagonal().min()[1] <= 0:
            return False
        if pc.getType() == "cholesky" and self._accurate:
            return bool(pc.getFactorMatrix().getInertia()[:2] == (0, 0))
        if _pivoting_package() != "mumps":
            return False
        symmetric = self._decoupled.copy().transpose()
        symmetric.axpy(1.0, self._decoupled)
        test = PETSc.PC().create(self._space.comm)
        test.setOperators(symmetric)
        settings = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
        options = SolverOptions("pdeflow_inertia_", settings).over(mat_mumps_icntl_13=1)
        options.configure(test)
        with options.active():
            test.setUp()
        definite = not test.getFailedReason() and test.getFactorMatrix().getInertia()[:2] == (0, 0)
        test.destroy()
        symmetric.destroy()
        return definite


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for one of its convergence codes, in words."""
    names = (name for name, value in vars(reasons).items() if name.isupper() and value == code)
    return next(names, str(code)).lower().removeprefix("diverged_").replace("_", " ")
