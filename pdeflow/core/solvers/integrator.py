"""`Integrator`: PETSc TS, made to take single steps that the caller may still reject.

It integrates an implicit system, residual(y, dy/dt) = 0. The caller may judge a step by something
that TS does not know, such as an objective. So the integrator keeps the time and the point itself,
and resets TS to them before each attempt.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.petsc_options import SolverOptions, reason_name
from pdeflow.core.solvers.shell import shell_jacobian
from pdeflow.errors import SolveError

# The time has no natural unit, so these three limits of TS are moved to near the ends of the range
# of floats. The longest step leaves room for very many of them in the final time.
_MAX_TIME = 1e300
_MIN_DURATION = 1e-300
_MAX_DURATION = 1e280
# The durations add up to the final time only within this relative error.
_TIME_ROUND_OFF = 1e-14

# The types of TS that give SNES the stage itself as its unknown. Others give it an increment.
_SCHEMES_WITH_STAGES = ("beuler", "theta", "cn", "bdf")


class ImplicitSystem(Protocol):
    """The equations that an `Integrator` follows. Each method is collective.

    Vectors have this rank's entries. Where the equations are undefined, a method raises
    `SolveError`.
    """

    def residual(self, vector: Array, rates: Array, at_start: bool) -> Array:
        """Return the residual at y and dy/dt; `at_start` says that the step begins at this y."""

    def apply(self, shift: float, vector: Array) -> Array:
        """Multiply by the Jacobian by y plus `shift` times that by dy/dt, at the step's start."""

    def solve(self, shift: float, vector: Array) -> Array:
        """Return the inverse of `apply` times a vector."""


type StageSolver = Callable[[float, Array, Array, int], Array]
"""Solves a stage, from the shift, a guess, the residual there and the most iterations allowed."""


@dataclass(frozen=True)
class Step:
    """A step that TS has taken.

    Attributes:
        end: The vector at its end.
        duration: Its length in time.
    """

    end: Array
    duration: float


class Integrator:
    """A TS, to be used in a `with` block. Every call is collective.

    Args:
        comm: The ranks that share the vectors.
        system: The equations.
        start: The first vector.
        options: Those of the TS.
        time: The time of the first vector.
        steps: The number of steps that led there.
        stage_solver: What SNES solves a stage with, unless the options name another `snes_type`.

    Attributes:
        time: The time at the end of the last accepted step.
        ts: The TS.
        options: Its options.
        step_was_given: Whether the user has set the duration of the first step.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        system: ImplicitSystem,
        start: Array,
        options: SolverOptions,
        *,
        time: float = 0.0,
        steps: int = 0,
        stage_solver: StageSolver | None = None,
    ) -> None:
        self.time = time
        self._steps = steps
        self._comm = comm
        self._system = system
        self._start = start
        self._shift = 0.0
        self._failure: SolveError | None = None
        self._vector = PETSc.Vec().createMPI((len(start), None), comm=comm)
        self._vector.setArray(start)

        self.ts = self._create_ts()
        self.options = options.with_defaults(
            ts_max_time=_MAX_TIME,
            ts_max_snes_failures="unlimited",
            ts_adapt_dt_min=_MIN_DURATION,
            ts_adapt_dt_max=_MAX_DURATION,
        )
        self.options.configure(self.ts)
        if stage_solver is not None and "snes_type" not in self.options:
            self._use_stage_solver(stage_solver)
        _, self._max_duration = self.ts.getStepLimits()
        self._max_time: float = self.ts.getMaxTime()
        self._max_steps: int = self.ts.getMaxSteps()
        self.step_was_given = "ts_dt" in self.options or "ts_time_step" in self.options
        self.ts.monitor(steps, time, self._vector)

    def _create_ts(self) -> PETSc.TS:
        ts = PETSc.TS().create(self._comm)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setIFunction(self._residual, self._vector.duplicate())
        ksp = ts.getSNES().getKSP()
        self._jacobian = shell_jacobian(
            ksp, self._vector, self._apply_jacobian, self._solve_jacobian
        )
        ts.setIJacobian(self._linearize, self._jacobian)
        ts.setSolution(self._vector)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setErrorIfStepFails(False)
        return ts

    def _use_stage_solver(self, stage_solver: StageSolver) -> None:
        snes = self.ts.getSNES()
        if self.ts.getType() not in _SCHEMES_WITH_STAGES:
            snes.setType(PETSc.SNES.Type.KSPONLY)
            return
        max_iterations = snes.getTolerances()[3]

        def solve(guess: Array, residual: Array) -> Array:
            return self._guarded(lambda: stage_solver(self._shift, guess, residual, max_iterations))

        snes.setType(PETSc.SNES.Type.PYTHON)
        snes.setPythonContext(_StageContext(solve, self._jacobian))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, traceback: object) -> None:
        # Destruction is collective, and only a `SolveError` is sure to be raised on all ranks.
        if not isinstance(error, SolveError | None):
            return
        self.ts.viewFromOptions("-ts_view")
        self.ts.destroy()
        self._jacobian.destroy()
        self._vector.destroy()
        PETSc.garbage_cleanup(self._comm)

    # Steps

    def set_tolerances(self, errors: Array) -> None:
        """Set the absolute error that each entry may gain in a step, unless an option does."""
        if "ts_atol" in self.options or "ts_rtol" in self.options:
            return
        absolute = self._vector.duplicate()
        absolute.setArray(errors)
        self.ts.setTolerances(rtol=0.0, atol=absolute)
        absolute.destroy()

    def attempt(self, duration: float) -> Step:
        """Take one step. The limits and the error control of TS may shorten it.

        Raises:
            SolveError: If the system is undefined at a stage of the step, or TS fails.
        """
        ts = self.ts
        self._failure = None
        self._vector.setArray(self._start)
        ts.setTime(self.time)
        ts.setStepNumber(self._steps)
        ts.setTimeStep(min(duration, self._max_duration, self._max_time - self.time))
        ts.setConvergedReason(PETSc.TS.ConvergedReason.ITERATING)
        ts.step()

        reason = ts.getConvergedReason()
        if self._failure is None and reason < 0:
            name = reason_name(PETSc.TS.ConvergedReason, reason)
            self._failure = SolveError(f"TS failed ({name})")
        if self._failure is not None:
            ts.restartStep()  # a multistep method must not build on this step
            raise self._failure
        return Step(self._vector.array_r.copy(), duration=ts.getTime() - self.time)

    def accept(self, start: Array, duration: float) -> None:
        """Count a step of some duration, and begin the next at `start`."""
        self.time += duration
        self._steps += 1
        self._start = start
        self._vector.setArray(start)
        self.ts.monitor(self._steps, self.time, self._vector)

    @property
    def is_out_of_steps(self) -> bool:
        """Whether `ts_max_steps` have been accepted."""
        return self._steps >= self._max_steps

    @property
    def is_out_of_time(self) -> bool:
        """Whether `ts_max_time` has been reached."""
        return self.time >= self._max_time * (1 - _TIME_ROUND_OFF)

    # The callbacks of TS

    def _residual(
        self, _: PETSc.TS, time: float, vector: PETSc.Vec, rates: PETSc.Vec, result: PETSc.Vec
    ) -> None:
        point = vector.array_r
        rate = rates.array_r
        at_start = not anywhere(self._comm, (point != self._start).any())
        result.setArray(self._guarded(lambda: self._system.residual(point, rate, at_start)))

    def _linearize(
        self, _: PETSc.TS, time: float, x: PETSc.Vec, rates: PETSc.Vec, shift: float, *__: PETSc.Mat
    ) -> None:
        # The Jacobian is that of the start throughout a step, so only its shift can change.
        self._shift = shift

    def _apply_jacobian(self, vector: Array) -> Array:
        return self._guarded(lambda: self._system.apply(self._shift, vector))

    def _solve_jacobian(self, vector: Array) -> Array:
        return self._guarded(lambda: self._system.solve(self._shift, vector))

    def _guarded(self, compute: Callable[[], Array]) -> Array:
        """Return the result of a callback, or zeros once the present step has failed.

        An exception or a NaN would leave TS unusable. With zeros it finishes the step, and
        `attempt` raises the error afterwards.
        """
        if self._failure is None:
            try:
                return compute()
            except SolveError as error:
                self._failure = error
        return np.zeros_like(self._start)


class _StageContext:
    """The Python context of a SNES, which hands the equation of a stage to a function."""

    def __init__(self, solve: Callable[[Array, Array], Array], jacobian: PETSc.Mat) -> None:
        self._solve = solve
        self._jacobian = jacobian

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec | None, stage: PETSc.Vec) -> None:
        residual, _ = snes.getFunction()
        snes.computeFunction(stage, residual)
        snes.computeJacobian(stage, self._jacobian)
        stage.setArray(self._solve(stage.array_r, residual.array_r))
        snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_ITS)
