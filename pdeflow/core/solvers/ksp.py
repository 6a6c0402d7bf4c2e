"""A PETSc KSP for one sparse matrix A, chosen for speed and checked before it is believed.

The fast factorizations assume symmetry or do not pivot, and do not say when that is wrong. So each
new factorization must find a known vector again::

    solve(A probe) = probe

An iterative solver that the user has not chosen gets the same test on each matrix. A solver that
fails is replaced by the next candidate. The test cannot speak for a field that is far smaller than
the others, nor for the other solves of an iterative solver. In those cases every solution x is
improved by iterative refinement::

    x += solve(rhs - A x)

until the residual of each field is small beside the terms of its equations::

    ||rhs - A x|| <= tolerance * || |A| |x| + |rhs| ||

This is the backward error of Oettli and Prager (1964), taken by field, and it does not depend on
any units. The product |A| |x| is estimated by |A (random_factors * x)|, in which terms rarely
cancel.
"""

import math

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.petsc_options import SolverOptions, reason_name
from pdeflow.core.solvers.candidates import (
    create_ksp,
    no_solver_advice,
    preconditioner_advice,
    solver_candidates,
)
from pdeflow.core.solvers.factors import (
    FACTORIZATIONS,
    count_negative_pivots,
    has_factors,
    solve_block,
)
from pdeflow.core.space import Space
from pdeflow.errors import InputError, SolveError, TooLargeError

SINGULAR_CAUSES = (
    "check for a missing boundary condition, a field such as a pressure that is determined only "
    "up to a constant, a rigid motion (list all that is free in nullspace=), a conserved total "
    "that no equation states, or an unstable pair of elements"
)
"""The advice that ends a message about a singular matrix."""

# A factorization passes if it finds the probe, whose entries are about 1, with this RMS error.
_PROBE_ERROR = 1e-9

# An ill-conditioned matrix costs digits with any solver, but leaves a tiny residual. So an error up
# to the first number passes too, if the relative residual is below the second.
_ILL_CONDITIONED_PROBE_ERROR = 1e-4
_ILL_CONDITIONED_PROBE_RESIDUAL = 1e-13

# An iterative solver passes if it reaches the second number as its RMS error, with the first as its
# relative tolerance. A looser tolerance of the user's would let a singular matrix pass.
_ITERATIVE_PROBE_TOLERANCE = 1e-12
_ITERATIVE_PROBE_ERROR = 1e-7

# The relative tolerance of a rough solve. It is below what the iterations that use one gain in a
# step, so it does not slow them.
_ROUGH_TOLERANCE = 1e-4

# A stable factorization leaves a residual of some 1e-16 beside the terms of each equation. This
# allows for the growth of that in a large system.
_BACKWARD_ERROR = 1e-12

# A Krylov method bounds the preconditioned residual, and the true one may be this much larger.
_KRYLOV_SLACK = 1e3

# However loose a Krylov method's tolerance is, a larger backward error is no solution.
_MAX_BACKWARD_ERROR = 0.1

# Each refinement gains many digits, but the fields may differ in size by many too.
_MAX_REFINEMENTS = 6

# With a regular matrix, refinements shrink below this part of the solution. With a singular one,
# each adds as much of a null vector as the one before.
_REGULAR_REFINEMENT = 1e-4

# A solve has lost a null vector if it misses more than this part of the probe in some field, ...
_MIN_NULL_PART = 0.1
# ... and the image of what it misses is below this part of the terms that make up that image.
_MAX_NULL_IMAGE = 1e-7


class Solver:
    """Solves with a matrix and with its transpose. Every call is collective.

    Args:
        space: The space of the matrix's rows and columns.
        matrix: The assembled matrix. Call `refactor` whenever its values have changed.
        options: The user's PETSc options, which take precedence over the choices made here.

    Attributes:
        is_singular: Whether the matrix has defeated even the last candidate, so that `solve` fails.

    Raises:
        InputError: If the matrix can only be factored, and its factors do not fit into the memory.
    """

    is_singular: bool

    def __init__(self, space: Space, matrix: PETSc.Mat, options: SolverOptions) -> None:
        self._space = space
        self._matrix = matrix
        self._options = options
        self._probe = np.abs(space.random_factors)
        self._ksp: PETSc.KSP = PETSc.KSP()
        self._take_first_candidate()
        may_iterate = not self._is_direct
        self._test_candidates()
        # Whether factors fit depends on the sparsity alone, so no other values would do better.
        if self._is_too_large and not may_iterate:
            raise InputError(no_solver_advice(space, matrix, options))

    def refactor(self) -> None:
        """Take up new values in the matrix, and test the solver on them."""
        if self.is_singular and self._candidate.is_for_large:
            self._take_first_candidate()  # iteration, which failed on other values, may do now
        elif self._failed_probe:
            self._create_ksp()  # MUMPS never recovers from a singular matrix
        self._test_candidates()

    def _take_first_candidate(self) -> None:
        self._later_candidates = solver_candidates(self._space, self._matrix, self._options)
        self._take_next_candidate()

    def _take_next_candidate(self) -> bool:
        """Change to the next candidate, and return whether there was one."""
        candidate = next(self._later_candidates, None)
        if candidate is None:
            return False
        self._candidate = candidate
        self._create_ksp()
        return True

    def _create_ksp(self) -> None:
        self._ksp.destroy()
        self._ksp = create_ksp(self._matrix, self._candidate.options, self._space)
        self._is_direct = self._ksp.getType() == "preonly"
        self._needs_transpose_solver = self._transposes_wrongly()

    def _test_candidates(self) -> None:
        """Go through the candidates from the present one, until one passes or none is left."""
        self._transpose_solver: Solver | None = None
        self._failed_probe = self._fails_probe()
        while self._failed_probe and self._take_next_candidate():
            self._failed_probe = self._fails_probe()

        self._is_too_large = (
            self._failed_probe
            and self._candidate.is_for_large
            and not has_factors(self._ksp.getPC())
        )
        self.is_singular = self._failed_probe and (
            self._is_too_large or not self._refinements_shrink()
        )

    @property
    def _takes_probe(self) -> bool:
        """Whether the solver is tested. The user's own iterative one may be meant to be rough."""
        return self._is_direct or self._candidate.is_for_large

    def _fails_probe(self) -> bool:
        if not self._takes_probe:
            return False
        return not (self._recovers_probe() if self._is_direct else self._iterates_to_probe())

    def _recovers_probe(self) -> bool:
        """Whether the factorization solves a system whose solution is known."""
        space = self._space
        rhs = space.apply(self._matrix.mult, self._probe)
        error = space.apply(self._ksp.solve, rhs) - self._probe
        rms_error = self._rms(error)
        if rms_error <= _PROBE_ERROR:
            return True
        residual_norm = space.norm(space.apply(self._matrix.mult, error))
        return (
            rms_error <= _ILL_CONDITIONED_PROBE_ERROR
            and residual_norm <= _ILL_CONDITIONED_PROBE_RESIDUAL * space.norm(rhs)
        )

    def _iterates_to_probe(self) -> bool:
        """Whether the iterative solver converges to the solution of that system."""
        rhs = self._space.apply(self._matrix.mult, self._probe)
        own_tolerances = self._ksp.getTolerances()
        self._ksp.setTolerances(rtol=_ITERATIVE_PROBE_TOLERANCE, atol=0.0)
        try:
            error = self._solve_once(rhs) - self._probe
        except SolveError:
            return False
        finally:
            self._ksp.setTolerances(*own_tolerances)
        return self._rms(error) <= _ITERATIVE_PROBE_ERROR

    def _rms(self, vector: Array) -> float:
        return self._space.norm(vector) / math.sqrt(self._space.global_size)

    def _refinements_shrink(self) -> bool:
        """Tell a badly scaled matrix from a singular one, for which A x = probe has no solution.

        The user's own right-hand side cannot tell them apart, since it may have many solutions.
        """
        space = self._space
        solution = self._solve_once(self._probe)
        for _ in range(_MAX_REFINEMENTS):
            if not math.isfinite(space.norm(solution)):
                return False
            residual = self._probe - space.apply(self._matrix.mult, solution)
            refinement = self._solve_once(residual)
            refinement_norms = space.field_norms(refinement)
            if np.all(refinement_norms <= _REGULAR_REFINEMENT * space.field_norms(solution)):
                return True
            solution += refinement
        return False

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve for one right-hand side, accurately in each field on its own scale.

        Args:
            rhs: The entries that this rank owns.
            transposed: Whether to solve with the transpose of the matrix.

        Raises:
            SolveError: If the matrix is singular, or no candidate solves all fields.
        """
        if self.is_singular:
            raise self._singular_error()
        try:
            return self._solve_all_fields(rhs, transposed)
        except SolveError:
            # A right-hand side that is not finite is no fault of the solver.
            if not math.isfinite(self._space.norm(rhs)) or not self._take_next_candidate():
                raise
        self._test_candidates()
        return self.solve(rhs, transposed)

    def solve_columns(self, rhs: Array, transposed: bool = False, roughly: bool = False) -> Array:
        """Like `solve` or `solve_roughly`, for each column of a 2-D array."""
        solutions = np.empty_like(rhs)
        is_solved = np.zeros(rhs.shape[1], dtype=bool)
        if rhs.shape[1] > 1 and self._solves_blocks:
            solutions = solve_block(self._ksp, rhs, transposed)
            # The probe has not taken this route, so it does not speak for it.
            for column in range(rhs.shape[1]):
                is_solved[column] = self._refine(rhs[:, column], solutions[:, column], transposed)
        for column in np.flatnonzero(~is_solved).tolist():
            load = rhs[:, column]
            solved = self.solve_roughly(load) if roughly else self.solve(load, transposed)
            solutions[:, column] = solved
        return solutions

    @property
    def _solves_blocks(self) -> bool:
        """Whether a block is faster than its columns. PETSc's own factors only loop over those."""
        if not self._is_direct or self._failed_probe:
            return False
        return bool(self._ksp.getPC().getFactorSolverType() == "mumps")

    def solve_roughly(self, rhs: Array) -> Array:
        """Like `solve`, but an iterative solver stops at a few digits of each field."""
        if self._is_direct or self.is_singular:
            return self.solve(rhs)
        ksp = self._ksp
        own_tolerances = ksp.getTolerances()
        ksp.setTolerances(rtol=max(own_tolerances[0], _ROUGH_TOLERANCE))
        try:
            return self._solve_all_fields(rhs, transposed=False)
        finally:
            ksp.setTolerances(*own_tolerances)

    def _solve_all_fields(self, rhs: Array, transposed: bool) -> Array:
        solution = self._solve_once(rhs, transposed)
        probe_suffices = self._is_direct and not self._failed_probe and self._space.field_count == 1
        if probe_suffices or self._refine(rhs, solution, transposed):
            return solution
        raise SolveError(
            f"the linear solver under {self._options.prefix} leaves a field unsolved; choose "
            f"another, scale the fields alike, or {SINGULAR_CAUSES}"
        )

    def _singular_error(self) -> SolveError:
        if self._is_too_large:
            advice = no_solver_advice(self._space, self._matrix, self._options)
            return TooLargeError(f"{advice}. If it may be singular, {SINGULAR_CAUSES}")
        # One application of a mere preconditioner fails the tests just as a singular matrix does.
        if self._ksp.getPC().getType() not in FACTORIZATIONS:
            return SolveError(
                f"the linear solver under {self._options.prefix} is preonly, but its "
                "preconditioner is no factorization; give it a ksp_type such as gmres"
            )
        return SolveError(f"the Jacobian is singular, or nearly so; {SINGULAR_CAUSES}")

    def _solve_once(self, rhs: Array, transposed: bool = False) -> Array:
        """Call the KSP, with no refinement."""
        if transposed and self._needs_transpose_solver:
            if self._transpose_solver is None:
                self._transpose_solver = self._create_transpose_solver()
            return self._transpose_solver._solve_once(rhs)

        ksp = self._ksp
        solution = self._space.apply(ksp.solveTranspose if transposed else ksp.solve, rhs)
        if self._is_direct:
            return solution
        reason = ksp.getConvergedReason()
        # GMRES breaks down where its norm is lost among the fields' scales; refinement goes on.
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN:
            cause = reason_name(PETSc.KSP.ConvergedReason, reason)
            failure = f"the linear solver under {self._options.prefix} failed ({cause})"
            if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
                failure += preconditioner_advice(self._space, self._matrix)
            raise SolveError(failure)
        return solution

    def _transposes_wrongly(self) -> bool:
        """Whether `solveTranspose` would fail, or do the plain solve and say nothing."""
        # Those of the blocks of a field split count too.
        preconditioners = self._candidate.options.values_of("pc_type")
        return (
            self._ksp.getType() in ("cg", "minres")
            or not preconditioners.isdisjoint(("sor", "hypre"))
            or self._ksp.getPC().getFactorSolverType() == "superlu_dist"
        )

    def _create_transpose_solver(self) -> "Solver":
        """Return a solver for the transpose, which for a symmetric matrix is this one."""
        space = self._space
        product = space.apply(self._matrix.mult, space.random_factors)
        transposed_product = space.apply(self._matrix.multTranspose, space.random_factors)
        asymmetry = space.field_norms(product - transposed_product)
        if np.all(asymmetry <= _BACKWARD_ERROR * space.field_norms(product)):
            return self
        solver = Solver(space, self._matrix.copy().transpose(), self._options)
        if solver.is_singular:
            raise solver._singular_error()
        return solver

    @property
    def tolerance(self) -> float:
        """The backward error that a solve may leave."""
        if self._is_direct:
            return _BACKWARD_ERROR
        relative_tolerance = float(self._ksp.getTolerances()[0])
        return min(max(_KRYLOV_SLACK * relative_tolerance, _BACKWARD_ERROR), _MAX_BACKWARD_ERROR)

    def _row_scales(self) -> Array | float:
        """Return what each equation is divided by, before the norms of a field are taken."""
        if self._is_direct:
            return 1.0
        # A Krylov method neglects the rows of a region whose coefficients are tiny.
        diagonal = np.abs(self._matrix.getDiagonal().array_r)
        return np.where(diagonal != 0, diagonal, 1.0)

    def _refine(self, rhs: Array, solution: Array, transposed: bool) -> bool:
        """Improve a solution in place, and return whether each field is then solved."""
        space = self._space
        norms = space.field_norms
        tolerance = self.tolerance
        row_scales = self._row_scales()
        multiply = self._matrix.multTranspose if transposed else self._matrix.mult

        for _ in range(_MAX_REFINEMENTS):
            residual = rhs - space.apply(multiply, solution)
            residual_norms = norms(residual / row_scales)
            if not np.isfinite(residual_norms).all():
                return True  # the caller knows what is not finite, and says so
            terms = np.abs(space.apply(multiply, space.random_factors * solution)) + np.abs(rhs)
            is_solved = residual_norms <= tolerance * norms(terms / row_scales)
            if is_solved.all():
                return True

            if self._is_direct:
                # Pivoting would spill the round-off of a large field into a tiny one again.
                residual[is_solved[space.field_of_entry]] = 0.0
            # The residual is normalized, or an absolute tolerance could end its solve at once.
            size = space.norm(residual)
            refinement = size * self._solve_once(residual / size, transposed)
            solution += refinement
            # A field that has cancelled was only round-off, and may be exactly zero.
            has_cancelled = norms(solution) <= _BACKWARD_ERROR * norms(refinement)
            solution[has_cancelled[space.field_of_entry]] = 0.0
            # A small refinement proves nothing for a Krylov method, which may not see a field.
            if self._is_direct and np.all(norms(refinement) <= tolerance * norms(solution)):
                return True
        return False

    def has_null_space(self) -> bool:
        """Whether the matrix is singular although the solver copes, and picks one of the solutions.

        Krylov methods do that, and so does a factorization that is told to skip zero pivots.
        """
        if self._takes_probe and not self._failed_probe:
            return False
        space = self._space
        multiply = self._matrix.mult
        try:
            lost = self.solve(space.apply(multiply, self._probe)) - self._probe
        except SolveError:
            return False
        if np.all(space.field_norms(lost) <= _MIN_NULL_PART * space.field_norms(self._probe)):
            return False

        # Bad scaling loses a part of the probe too, but the terms of that part do not cancel.
        terms = space.norm(space.apply(multiply, space.random_factors * lost))
        image = space.norm(space.apply(multiply, lost))
        return image <= _MAX_NULL_IMAGE * terms

    def is_positive_definite(self) -> bool:
        """Whether x . A x > 0 for all x other than zero, as the signs of Cholesky pivots show.

        The answer is False too if that cannot be found out, as with an iterative solver.
        """
        pc = self._ksp.getPC()
        if pc.getType() not in FACTORIZATIONS:
            return False
        _, least_diagonal = self._matrix.getDiagonal().min()
        if least_diagonal <= 0:
            return False
        if pc.getType() == "cholesky":
            return not self._failed_probe and count_negative_pivots(pc) == 0
        # A large matrix leaves no room for a second factorization.
        if self._candidate.is_for_large or not PETSc.Sys.hasExternalPackage("mumps"):
            return False

        # x . A x depends only on the symmetric part of A, which has a Cholesky factorization.
        symmetric = self._matrix.copy().transpose()
        symmetric.axpy(1.0, self._matrix)
        options = SolverOptions("pdeflow_inertia_", {"pc_type": "cholesky"})
        return Solver(self._space, symmetric, options).is_positive_definite()
