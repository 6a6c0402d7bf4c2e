"""Estimates the error of the time stepping on a grid, by step doubling.

One pass advances two solutions side by side: `coarse` on the grid, and `fine` with every step
halved. From the fine state before each step it also takes the whole step, which gives `single`.
The method has order 2, so in the norm of each field (Richardson extrapolation)

    global error  =  4/3 |coarse - fine|        which counts at the times that terms look at
    step error    =  |single - fine|            which tells where to refine

An integral over time takes the state as a straight line within a step of the size h. So with the
fine states `before`, `halfway` and `fine`, and an integrand c, there are two more errors:

    mean error        =  sum of h / span (global error + |halfway - (before + fine) / 2|)
    quadrature error  =  sum of 2/3 h |c(halfway) - (c(before) + c(fine)) / 2|

The second is the difference between Simpson's rule and the trapezoidal rule. A field's error is the
larger of its global and its mean error, less round-off, and relative to its size or its change.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError, in_context
from pdeflow.models.pde.transient.grid import Side, TimeGrid
from pdeflow.models.pde.transient.solution import TransientSolution

type Integrand = Callable[[Array, float], float]
"""What a term integrates over time, at a state and a time."""

# Steps that damp growth are halved only up to this part of the most steps, which leaves room for
# the refinement.
_SHARE_FOR_GROWTH = 1 / 4
# A step is not halved below this part of the time since the start, where a grid merges times.
_MIN_RELATIVE_STEP = 1e-10
# A floor for divisors, so that a field that is zero throughout has the relative error zero.
TINY = 1e-300

# At second order, halved steps leave a quarter of the error, so the difference is 3/4 of it.
_RICHARDSON_FACTOR = 4 / 3

# A field that changes by less than this fraction of the state may do so by round-off alone, which
# no step size improves. So its errors count only beyond what round-off explains.
_SMALL_CHANGE = 1e-4
# A field is measured by how much it changes, since its size may be an offset, as in kelvin. But
# its solves leave errors of their own, so no error below this part of its size is asked for.
_MIN_RELATIVE_ERROR = 1e-9
# The trapezoidal rule may miss an integral by this many times the accuracy. This trades digits of
# the integral for steps, of which it would often need far more than the state does.
_QUADRATURE_SLACK = 10

# Long steps damp growth as they damp decay, and the error then dies out with the field, unseen by
# the estimate. So a step is halved at once if it shrinks a field to less than this part of it,
_MIN_SHRINK_RATIO = 0.3
# or if it differs from its halves by more than this part of the field,
_MAX_DISAGREEMENT = 0.2
# unless the field has already fallen below this part of its largest size.
_VANISHED = 1e-12


@dataclass(frozen=True)
class ErrorEstimate:
    """The result of one pass. All errors are relative, and the same on all ranks.

    Attributes:
        grid: The grid that they hold for, in which any step that could not be taken is halved.
        error_beside_size: The largest error of a field, relative to its largest size.
        error_beside_change: The largest error of a field, relative to its largest change where that
            is less than its size.
        quadrature_error: The largest error of an integral over time, relative to its scale.
        step_errors: For each step, the largest error that it adds to a field or an integral.
    """

    grid: TimeGrid
    error_beside_size: float
    error_beside_change: float
    quadrature_error: float
    step_errors: Array


def estimate_error(
    solution: TransientSolution,
    grid: TimeGrid,
    *,
    accuracy: float,
    integrands: Sequence[Integrand],
    first_step: float,
) -> ErrorEstimate:
    """Go through a grid once, and halve on the way each step that cannot be taken. Collective.

    Args:
        solution: Gives the model, the parameters and the initial state.
        grid: The solution's grid, or a refinement of it.
        accuracy: The error that is aimed at. The scales are chosen so that noise stays below it.
        integrands: What the terms integrate over time.
        first_step: The first step of the unrefined grid, for `shortest_step`.

    Raises:
        SolveError: If a step fails that may not be halved any more.
    """
    return _Pass(solution, grid, accuracy, integrands, first_step).run()


def shortest_step(elapsed: float, first_step: float) -> float:
    """The size below which no step is halved, at the time `elapsed` since the start.

    Near the start that time gives no scale, so the first step of the unrefined grid does.
    """
    return _MIN_RELATIVE_STEP * max(elapsed, first_step)


@dataclass(frozen=True)
class _Trial:
    """A step that has been tried, but not yet accepted.

    Attributes:
        end: The time at its end.
        size: Its size.
        coarse: The state at its end, on the grid's own steps throughout.
        single: The state at its end, in one step from the fine state.
        halfway: The state after one half step from the fine state.
        fine: The state after both half steps.
        damps_growth: Whether the step to `single` has turned back a state that should grow.
    """

    end: float
    size: float
    coarse: Array
    single: Array
    halfway: Array
    fine: Array
    damps_growth: bool


class _Pass:
    """The running state of `estimate_error`.

    Every decision rests on norms over all ranks, so all ranks take the same steps.
    """

    def __init__(
        self,
        solution: TransientSolution,
        grid: TimeGrid,
        accuracy: float,
        integrands: Sequence[Integrand],
        first_step: float,
    ) -> None:
        self._solution = solution
        self._grid = grid
        self._accuracy = accuracy
        self._integrands = integrands
        self._first_step = first_step
        self._span = float(np.ptp(grid.times))
        # Algebraic fields follow the others, and may jump as a pressure does at a sudden start.
        self._watched = solution.model.watched_fields(solution.parameters)

        # The accepted times, and both solutions at the last of them.
        self._times = [float(grid.times[0])]
        self._coarse = solution.initial_state
        self._fine = solution.initial_state

        # For each watched field: the largest norms so far, and the sum for the mean error.
        self._sizes = self._norms(self._fine)
        self._changes = np.zeros(len(self._sizes))
        self._round_off = np.zeros(len(self._sizes))
        self._global_errors = np.zeros(len(self._sizes))
        self._mean_errors = np.zeros(len(self._sizes))

        # For each accepted step: the errors of the watched fields, and of the integrals.
        self._step_errors: list[Array] = []
        self._quadrature_errors: list[Array] = []
        self._integral_scales = np.zeros(len(integrands))

    def run(self) -> ErrorEstimate:
        grid = self._grid
        # A stack of the ends and sizes of the steps to take, with the next one on top.
        pending = list(zip(grid.times[1:].tolist(), grid.steps.tolist(), strict=True))
        pending.reverse()
        while pending:
            end, size = pending.pop()
            trial = self._acceptable_trial(end, size)
            if trial is None:
                pending.append((end, size / 2))
                pending.append((end - size / 2, size / 2))
            else:
                is_last = not pending
                self._accept(trial, is_observed=end in grid.requested or is_last)
        return self._estimate()

    def _acceptable_trial(self, end: float, size: float) -> _Trial | None:
        """The trial of a step, or None if the step must be halved."""
        may_halve = size > shortest_step(end - self._times[0], self._first_step)
        try:
            trial = self._try_step(end, size)
        except SolveError as failure:
            if not may_halve or len(self._times) > self._grid.max_steps:
                raise in_context("the solution blows up or cannot go on:", failure) from None
            return None
        if may_halve and self._is_unresolved(trial):
            return None
        return trial

    def _try_step(self, end: float, size: float) -> _Trial:
        solution = self._solution
        whole_step = solution.step(end, size)
        coarse = whole_step.take(self._coarse).after
        single = whole_step.take(self._fine)
        # This reads the Jacobian of the whole step, so it comes before the half steps.
        damps_growth = whole_step.damps_growth(single)
        halfway = solution.step(end - size / 2, size / 2).take(self._fine).after
        fine = solution.step(end, size / 2).take(halfway).after

        sizes = self._norms(fine)
        if not np.isfinite(sizes + self._norms(coarse)).all():
            raise SolveError(f"at t = {end:.6g}, the solution overflows")
        self._update_round_off(fine, sizes)
        return _Trial(
            end=end,
            size=size,
            coarse=coarse,
            single=single.after,
            halfway=halfway,
            fine=fine,
            damps_growth=damps_growth,
        )

    def _update_round_off(self, state: Array, sizes: Array) -> None:
        """Measure the round-off of a state, which costs a solve, if a field has hardly changed."""
        model = self._solution.model
        state_norm = model.space.norm(state)
        changes = np.maximum(self._changes, self._norms(state - self._solution.initial_state))
        if np.any((sizes > 0) & (changes < _SMALL_CHANGE * state_norm)):
            round_off = model.equation.round_off(state)[self._watched]
            self._round_off = np.maximum(self._round_off, round_off)

    def _is_unresolved(self, trial: _Trial) -> bool:
        """Whether a step is so long that the estimate of its error cannot be trusted."""
        before = self._norms(self._fine)
        after = self._norms(trial.fine)
        disagrees = self._error_norms(trial.single - trial.fine) > _MAX_DISAGREEMENT * after
        if trial.damps_growth and len(self._times) < _SHARE_FOR_GROWTH * self._grid.max_steps:
            return True
        collapses = after < _MIN_SHRINK_RATIO * before
        matters = (before > _VANISHED * self._sizes) & (before > self._round_off)
        return bool(np.any((collapses | disagrees) & matters))

    def _accept(self, trial: _Trial, is_observed: bool) -> None:
        """Record the errors of a step, and move on to its end."""
        global_error = _RICHARDSON_FACTOR * self._error_norms(trial.coarse - trial.fine)
        if is_observed:
            self._global_errors = np.maximum(self._global_errors, global_error)

        step_error = self._error_norms(trial.single - trial.fine)
        if self._grid.integrated:
            # After a restart, the grid's rule takes the state at the step's end for all of it.
            is_restart = self._times[-1] in self._grid.restarts
            chord = trial.fine if is_restart else (self._fine + trial.fine) / 2
            chord_error = self._error_norms(trial.halfway - chord) * trial.size / self._span
            self._mean_errors += chord_error + global_error * trial.size / self._span
            step_error += chord_error
            self._record_quadrature_error(trial, is_restart)
        self._step_errors.append(step_error)

        self._times.append(trial.end)
        self._coarse = trial.coarse
        self._fine = trial.fine
        self._sizes = np.maximum(self._sizes, self._norms(trial.fine))
        change = self._norms(trial.fine - self._solution.initial_state)
        self._changes = np.maximum(self._changes, change)

    def _record_quadrature_error(self, trial: _Trial, is_restart: bool) -> None:
        """Record by how much the grid's rule misses each integral over a step, and the scales."""
        start = self._times[-1]
        end = trial.end
        # Either end may be a switch, so the integrands are taken just inside the step.
        before_end = end - self._grid.margin(Side(end, start))
        at_end = self._integrand_values(trial.fine, before_end)
        if is_restart:
            at_start = at_end
        else:
            after_start = start + self._grid.margin(Side(start, end))
            at_start = self._integrand_values(self._fine, after_start)
        at_middle = self._integrand_values(trial.halfway, end - trial.size / 2)
        errors = 2 / 3 * trial.size * np.abs(at_middle - (at_start + at_end) / 2)
        self._quadrature_errors.append(errors)

        # At an exact fit an integrand is only the error of the states, and never smooth. So the
        # scale allows for as much as that error, or the noise of the solves, changes the integrand.
        perturbed = trial.coarse * (1 + _MIN_RELATIVE_ERROR)
        noise = np.abs(self._integrand_values(perturbed, before_end) - at_end)
        scales = _QUADRATURE_SLACK * np.abs(at_middle) + noise / self._accuracy
        self._integral_scales += trial.size * scales

    def _estimate(self) -> ErrorEstimate:
        """Relate the recorded errors to the scales, which are known only at the end."""
        solver_error = max(_MIN_RELATIVE_ERROR, self._solution.model.equation.tolerance)
        # On a smaller scale than this, the error of the solves alone would exceed the accuracy.
        least_scales = solver_error / self._accuracy * self._sizes
        changes = np.maximum(self._changes, least_scales)
        change_scales = np.maximum(np.minimum(self._sizes, changes), TINY)
        size_scales = np.maximum(self._sizes, TINY)

        errors = np.maximum(self._global_errors, self._mean_errors)
        step_errors = np.max(self._step_errors / change_scales, axis=1)

        quadrature_error = 0.0
        if self._integrands:
            # The shape is (steps, integrands). No refinement mends an integrand that is not finite.
            relative = self._quadrature_errors / np.maximum(self._integral_scales, TINY)
            relative = np.nan_to_num(relative, nan=0.0, posinf=0.0)
            quadrature_error = float(relative.sum(axis=0).max())
            step_errors = np.maximum(step_errors, relative.max(axis=1))

        return ErrorEstimate(
            grid=replace(self._grid, times=np.array(self._times)),
            error_beside_size=float(np.max(errors / size_scales)),
            error_beside_change=float(np.max(errors / change_scales)),
            quadrature_error=quadrature_error,
            step_errors=step_errors,
        )

    def _norms(self, vector: Array) -> Array:
        """The norm of each watched field of a vector. Collective."""
        return np.asarray(self._solution.model.space.field_norms(vector)[self._watched])

    def _error_norms(self, difference: Array) -> Array:
        """The `_norms` of a difference of two states, less what round-off explains. Collective."""
        return np.asarray(np.maximum(self._norms(difference) - self._round_off, 0.0))

    def _integrand_values(self, state: Array, time: float) -> Array:
        return np.array([integrand(state, time) for integrand in self._integrands])
