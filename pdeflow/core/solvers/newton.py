"""Newton's method on PETSc SNES, with the factorization that the derivatives use afterwards.

For the equation residual(u) = 0, each step is::

    jacobian(u) correction = residual(u)
    u <- u - step_length * correction

The iteration ends when the next correction is small beside the state. Unlike a test of the
residual, this does not depend on the units of the equations; it is the error-oriented test of
Deuflhard (2004). That correction is computed with the last factorization, which is also kept for
the next step as long as the corrections shrink fast.

SNES chooses the step lengths, with one norm for all fields. A field that is far smaller than the
others may still be unsolved when it ends, so full steps follow until for each field::

    ||correction|| <= tolerance * ||u||
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.petsc_options import SolverOptions, reason_name
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.core.solvers.shell import shell_jacobian
from pdeflow.core.space import Space
from pdeflow.errors import InputError, SolveError, in_context

_Reason = PETSc.SNES.ConvergedReason

# Only the size of the correction ends the iteration, unless the user's options say otherwise.
_SNES_OPTIONS = {
    "snes_stol": 1e-13,
    "snes_rtol": 0,
    "snes_atol": 0,
    "snes_divergence_tolerance": "unlimited",
}

# A relative correction this small is as far as round-off lets an ill-conditioned problem come.
_STAGNATION_TOLERANCE = 1e-8

# A field whose relative correction is this small is solved: applying it leaves only round-off.
_FIELD_TOLERANCE = 1e-11

# Full steps converge in a few iterations if they converge at all, so this limit is generous.
_MAX_FULL_STEPS = 50

# A correction above this fraction of the last one is no longer the convergence of Newton's method.
_SLOW_CONTRACTION = 0.5

# While each correction is at most this fraction of the last, the factorization is kept. This trades
# a few more iterations for fewer factorizations.
_FAST_CONTRACTION = 0.02

# Equations whose terms differ by this factor have no common norm that a line search could use.
_MAX_IMBALANCE = 1e4

# Along this part of a step a residual is linear, unless it is nothing but round-off.
_SHORT_STEP = 1e-4


@dataclass(frozen=True)
class Equation:
    """The equation residual(u) = 0.

    Attributes:
        residual: Returns the residual at a state.
        jacobian: Returns the factored Jacobian at a state.
        linear: Whether the residual is affine in the state, so that one step solves the equation.
        jumps: Whether the residual holds a condition on the state, at which it may jump.
    """

    residual: Callable[[Array], Array]
    jacobian: Callable[[Array], LinearSystem]
    linear: bool
    jumps: bool


class Newton:
    """Solves equations on one space, all with the same SNES. Every call is collective.

    Args:
        space: The space of the states.
        options: The PETSc options of the SNES. Those for a KSP belong to each `LinearSystem`.
    """

    def __init__(self, space: Space, options: SolverOptions) -> None:
        self._space = space
        self._options = options
        self._snes: PETSc.SNES | None = None
        self._callbacks = _Callbacks(space)

    def forget(self) -> None:
        """Read the options again at the next solve."""
        self._snes = None

    def solve(self, equation: Equation, guess: Array, distance: float = 0.0) -> Array:
        """Return the solution near a guess.

        Args:
            equation: The equation to solve.
            guess: The first state.
            distance: If positive, the iteration may end as soon as the next correction of each
                field is this part of the field.

        Raises:
            SolveError: If the iteration fails, or the Jacobian is singular or not finite.
        """
        if equation.linear:
            state = guess - equation.jacobian(guess).solve(equation.residual(guess))
            if not math.isfinite(self._space.norm(state)):
                raise SolveError("the solution is not finite")
            return state

        if self._snes is None:
            self._snes = self._create_snes()
        snes = self._snes
        state = self._run_snes(snes, equation, guess, distance)
        reason = snes.getConvergedReason()
        # A line search also fails at a solution, where round-off keeps the residual from falling.
        if reason < 0 and not self._is_solved(equation, state):
            cause = reason_name(_Reason, reason)
            failure = f"Newton's method failed after {snes.getIterationNumber()} steps ({cause})"
            if equation.jumps:
                return self._solve_across_jumps(equation, guess, failure)
            if not self._is_unbalanced(equation, state):
                raise SolveError(failure)
            return self._solve_by_full_steps(equation, state)

        correction = self._callbacks.correction
        if correction is not None:
            # With one field, the norm of SNES is that of the field.
            if self._space.field_count == 1 or distance:
                return state
            errors = self._callbacks.system.relative_errors(state, correction, self._tolerance)
            if errors.max() <= self._tolerance:
                return state - correction
        elif reason == _Reason.CONVERGED_FNORM_ABS and snes.getFunctionNorm() == 0:
            return state
        return self._solve_by_full_steps(equation, state)

    def error(self, equation: Equation, state: Array, negligible: float) -> float:
        """Return the largest relative error of a field of a state, as a Newton step shows it.

        Args:
            equation: The equation that the state should solve.
            state: The state to judge.
            negligible: An error up to this is returned as it is. Of a larger one, the part that
                round-off explains is left out, which takes more work.
        """
        system = equation.jacobian(state)
        residual = equation.residual(state)
        correction = system.solve(residual)
        errors = system.relative_errors(state, correction, negligible)
        if errors.max() > negligible:
            errors[self._is_noise(equation, state, residual, correction)] = 0.0
        return float(errors.max())

    def _create_snes(self) -> PETSc.SNES:
        callbacks = self._callbacks
        snes = PETSc.SNES().create(self._space.comm)
        solution = self._space.vector()
        snes.setSolution(solution)
        snes.setFunction(callbacks.residual, self._space.vector())
        self._options.with_defaults(**_SNES_OPTIONS).configure(snes)

        # The options for a KSP are meant for the LinearSystem, to which this one only forwards.
        # So it is set after the SNES has read its options.
        ksp = PETSc.KSP().create(self._space.comm)
        snes.setKSP(ksp)
        jacobian = shell_jacobian(ksp, solution, callbacks.apply, callbacks.solve)
        snes.setJacobian(callbacks.linearize, jacobian)
        snes.setConvergenceTest(callbacks.test_convergence)
        return snes

    def _run_snes(
        self, snes: PETSc.SNES, equation: Equation, guess: Array, distance: float
    ) -> Array:
        """Return the last iterate of SNES, whether it has converged or not."""
        callbacks = self._callbacks
        callbacks.begin(equation, distance)
        solution = snes.getSolution()
        solution.setArray(guess)
        try:
            snes.solve(None, solution)
        finally:
            callbacks.end()
        if isinstance(callbacks.failure, InputError):
            raise callbacks.failure
        if callbacks.failure is not None:
            raise in_context("Newton's method failed:", callbacks.failure)
        return np.array(solution.array_r)

    @property
    def _tolerance(self) -> float:
        """The relative correction at which a field is solved. The user's options may loosen it."""
        assert self._snes is not None
        relative_tolerance, _, step_tolerance, _ = self._snes.getTolerances()
        return float(max(_FIELD_TOLERANCE, relative_tolerance, step_tolerance))

    def _is_solved(self, equation: Equation, state: Array) -> bool:
        """Whether a state is finite, and as close to a solution as round-off may allow."""
        correction = equation.jacobian(state).solve(equation.residual(state))
        correction_norm = self._space.norm(correction)
        state_norm = self._space.norm(state)
        return math.isfinite(state_norm) and correction_norm <= _STAGNATION_TOLERANCE * state_norm

    def _is_unbalanced(self, equation: Equation, state: Array) -> bool:
        """Whether the equations of one field hide the others' residuals from the line search."""
        terms = equation.jacobian(state).term_norms(state)
        smallest = terms.min(where=terms > 0, initial=np.inf)
        return bool(terms.max() > _MAX_IMBALANCE * smallest)

    def _solve_across_jumps(self, equation: Equation, guess: Array, failure: str) -> Array:
        """Start again with full steps, which cross a jump that stops a line search."""
        try:
            return self._solve_by_full_steps(equation, guess)
        except SolveError:
            raise SolveError(
                f"{failure}; the form holds a condition on the state, and where it jumps there "
                "may be no solution, so use a smooth step such as tanh"
            ) from None

    def _solve_by_full_steps(self, equation: Equation, state: Array) -> Array:
        """Iterate with no line search, until each field is solved or has stalled at round-off."""
        last_error = math.inf
        for _ in range(_MAX_FULL_STEPS):
            system = equation.jacobian(state)
            residual = equation.residual(state)
            correction = system.solve(residual)
            errors = system.relative_errors(state, correction, self._tolerance)
            error = errors.max()
            if error <= self._tolerance:
                return state - correction
            if error > _SLOW_CONTRACTION * last_error:
                is_noise = self._is_noise(equation, state, residual, correction)
                if np.all((errors <= _STAGNATION_TOLERANCE) | is_noise):
                    return state
            state = state - correction
            last_error = error
        raise SolveError(
            f"Newton's method leaves field {np.argmax(errors)} of the state unsolved; give it a "
            "better first guess, or scale the fields and their equations alike"
        )

    def _is_noise(
        self, equation: Equation, state: Array, residual: Array, correction: Array
    ) -> Mask:
        """Return for each field whether its residual is only round-off.

        `LinearSystem.round_off` misses the round-off of terms that the Jacobian does not show. But
        a true residual falls in proportion along a short part of the step, and round-off does not.
        """
        norms = self._space.field_norms
        decrease = residual - equation.residual(state - _SHORT_STEP * correction)
        deviation = norms(decrease - _SHORT_STEP * residual)
        is_erratic = deviation >= _SHORT_STEP * norms(residual) / 2
        is_tiny = norms(correction) <= _STAGNATION_TOLERANCE * norms(state).max()
        return np.asarray(is_erratic & is_tiny)


class _Callbacks:
    """The callbacks of SNES, for the equation between `begin` and `end`.

    An exception would leave SNES unusable. So a linear solve that fails is only noted, and returns
    zero until the convergence test ends the iteration.

    Attributes:
        system: The last factorization.
        correction: The next correction, if the iteration has ended because that is small.
        failure: The error that has ended the iteration, if there was one.
    """

    _equation: Equation
    _distance: float
    system: LinearSystem

    def __init__(self, space: Space) -> None:
        self._space = space
        self._first_residual_norm = 0.0
        self._keeps_jacobian = False
        self.failure: SolveError | InputError | None = None
        self.correction: Array | None = None

    def begin(self, equation: Equation, distance: float) -> None:
        self._equation = equation
        self._distance = distance
        self._keeps_jacobian = False
        self.failure = None
        self.correction = None

    def end(self) -> None:
        """Let go of the equation, since Python cannot collect a cycle that runs through PETSc."""
        del self._equation

    def residual(self, _: PETSc.SNES, state: PETSc.Vec, result: PETSc.Vec) -> None:
        result.setArray(self._equation.residual(state.array_r))

    def linearize(self, _: PETSc.SNES, state: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self._keeps_jacobian:
            return
        try:
            self.system = self._equation.jacobian(state.array_r.copy())
        except (SolveError, InputError) as error:
            self.failure = error

    def apply(self, vector: Array) -> Array:
        if self.failure is not None:
            return np.zeros_like(vector)
        return self.system.apply(vector)

    def solve(self, rhs: Array) -> Array:
        if self.failure is None:
            try:
                return self.system.solve(rhs)
            except SolveError as error:
                self.failure = error
        return np.zeros_like(rhs)

    def test_convergence(
        self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]
    ) -> int:
        """Return the reason to stop, if any, and decide whether the next step refactors."""
        state_norm, step_norm, residual_norm = norms
        relative_tolerance, absolute_tolerance, step_tolerance, _ = snes.getTolerances()
        if iteration == 0:
            self._first_residual_norm = residual_norm
        if self.failure is not None:
            return int(_Reason.DIVERGED_LINEAR_SOLVE)
        if residual_norm <= max(absolute_tolerance, relative_tolerance * self._first_residual_norm):
            return int(_Reason.CONVERGED_FNORM_ABS)
        if iteration == 0:  # there is no factorization yet
            return int(_Reason.ITERATING)

        # The last factorization gives the next correction well enough to judge it.
        residual, _ = snes.getFunction()
        correction = self.solve(residual.array_r)
        correction_norm = self._space.norm(correction)
        self._keeps_jacobian = correction_norm <= _FAST_CONTRACTION * step_norm
        if correction_norm <= step_tolerance * state_norm or self._is_near(snes, correction):
            self.correction = correction
            return int(_Reason.CONVERGED_SNORM_RELATIVE)
        return int(_Reason.ITERATING)

    def _is_near(self, snes: PETSc.SNES, correction: Array) -> bool:
        """Whether each field is within the `distance` that the caller has allowed."""
        if not self._distance or self.failure is not None:
            return False
        try:
            errors = self.system.relative_errors(
                snes.getSolution().array_r, correction, self._distance
            )
        except SolveError:  # SNES itself ends where the residual is not finite
            return False
        return bool(errors.max() <= self._distance)
