"""Newton's method on PETSc SNES, with the factorization that the derivatives use afterwards."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.linear import LinearSystem
from pdeflow.core.options import SolverOptions, reason_name
from pdeflow.core.shell import shell_jacobian
from pdeflow.core.space import Space
from pdeflow.errors import SolveError

_REASON = PETSc.SNES.ConvergedReason

# A correction this small is as far as round-off lets an ill-conditioned problem come.
_ROUND_OFF = 1e-8
_SMALL_FIELD = 1e-5

# While each correction is at most this fraction of the last, the factorization is kept.
_KEEP_JACOBIAN = 0.02


@dataclass(frozen=True)
class Equation:
    """r(u) = 0, with a function that returns the system of r_u at a state."""

    residual: Callable[[Array], Array]
    jacobian: Callable[[Array], LinearSystem]
    linear: bool


class Newton:
    """Solves equations on one space. Collective.

    It stops when the next correction is small beside the state, a test that does not depend on
    the units of the residual.
    """

    def __init__(self, space: Space, options: SolverOptions) -> None:
        self._space, self._options = space, options
        self._snes: PETSc.SNES | None = None
        self._iteration = _Iteration(space)

    def forget(self) -> None:
        """Read the options again at the next solve."""
        self._snes = None

    def solve(self, equation: Equation, guess: Array) -> Array:
        """The solution near a guess."""
        if equation.linear:
            state = guess - equation.jacobian(guess).solve(equation.residual(guess))
            if not math.isfinite(self._space.norm(state)):
                raise SolveError("the solution is not finite")
            return state
        snes, iteration = self._snes or self._create(), self._iteration
        iteration.begin(equation)
        solution = snes.getSolution()
        solution.setArray(guess)
        snes.solve(None, solution)
        state = np.array(solution.array_r)
        if iteration.failure:
            raise SolveError(f"Newton's method failed: {iteration.failure}")
        reason = snes.getConvergedReason()
        if reason < 0 and not self._is_solved(equation, state):
            steps, cause = snes.getIterationNumber(), reason_name(_REASON, reason)
            raise SolveError(f"Newton's method failed after {steps} steps ({cause})")
        return state if self._space.field_count == 1 else self._settle_small_fields(equation, state)

    def _settle_small_fields(self, equation: Equation, state: Array) -> Array:
        """Go on for fields so much smaller than the rest that the norms of SNES cannot see them."""
        norms = self._space.field_norms
        last = np.full(self._space.field_count, np.inf)
        if np.all((sizes := norms(state)) >= _SMALL_FIELD * sizes.max()):
            return state
        for _ in range(50):
            correction = equation.jacobian(state).solve(equation.residual(state))
            state, change = state - correction, norms(correction)
            is_round_off = (change >= 0.9 * last) & (change <= 1e-14 * sizes.max())
            if np.all((change <= _ROUND_OFF * norms(state)) | is_round_off):
                return state
            last = np.minimum(last, change)
        raise SolveError("Newton's method failed for a small field; scale the fields alike")

    def _is_solved(self, equation: Equation, state: Array) -> bool:
        correction = equation.jacobian(state).solve(equation.residual(state))
        return self._space.norm(correction) <= _ROUND_OFF * self._space.norm(state) < math.inf

    def _create(self) -> PETSc.SNES:
        snes, iteration = PETSc.SNES().create(self._space.comm), self._iteration
        solution = self._space.vector()
        snes.setSolution(solution)
        snes.setFunction(iteration.residual, self._space.vector())
        options = self._options.over(
            snes_stol=1e-13, snes_rtol=0, snes_atol=0, snes_divergence_tolerance="unlimited"
        )
        options.configure(snes)
        # The options for a KSP are meant for the LinearSystem, to which this one only forwards.
        ksp = PETSc.KSP().create(self._space.comm)
        snes.setKSP(ksp)
        jacobian = shell_jacobian(ksp, solution, iteration.apply, iteration.solve)
        snes.setJacobian(iteration.linearize, jacobian)
        snes.setConvergenceTest(iteration.test)
        self._snes = snes
        return snes


class _Iteration:
    """The callbacks of SNES. They note a failure, since raising would leave SNES unusable."""

    _equation: Equation
    _system: LinearSystem

    def __init__(self, space: Space) -> None:
        self._space = space
        self._first_norm = 0.0
        self._contracts_fast = False
        self.failure: SolveError | None = None

    def begin(self, equation: Equation) -> None:
        self._equation, self.failure, self._contracts_fast = equation, None, False

    def residual(self, _: PETSc.SNES, state: PETSc.Vec, result: PETSc.Vec) -> None:
        result.setArray(self._equation.residual(state.array_r))

    def linearize(self, _: PETSc.SNES, state: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self._contracts_fast:
            return
        try:
            self._system = self._equation.jacobian(state.array_r.copy())
        except SolveError as error:
            self.failure = error

    def apply(self, vector: Array) -> Array:
        return np.zeros_like(vector) if self.failure else self._system.apply(vector)

    def solve(self, rhs: Array) -> Array:
        if not self.failure:
            try:
                return self._system.solve(rhs)
            except SolveError as error:
                self.failure = error
        return np.zeros_like(rhs)

    def test(self, snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
        state_norm, step_norm, residual_norm = norms
        relative, absolute, tolerance, _ = snes.getTolerances()
        if step == 0:
            self._first_norm = residual_norm
        if self.failure:
            return int(_REASON.DIVERGED_LINEAR_SOLVE)
        if residual_norm <= max(absolute, relative * self._first_norm):
            return int(_REASON.CONVERGED_FNORM_ABS)
        if step > 0:
            # The last factorization gives the next correction well enough to judge it.
            correction = self._space.norm(self.solve(snes.getFunction()[0].array_r))
            self._contracts_fast = correction <= _KEEP_JACOBIAN * step_norm
            if correction <= tolerance * state_norm:
                return int(_REASON.CONVERGED_SNORM_RELATIVE)
        return int(_REASON.ITERATING)
