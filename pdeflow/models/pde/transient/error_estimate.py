"""Estimates the error of the time stepping on a grid, by step doubling.

One pass advances two solutions side by side: `coarse` on the grid, and `fine` with every step
halved. From the fine state before each step it also takes the whole step, which gives `single`.
The method has order 2, so in the norm of each field (Richardson extrapolation)

    global error  =  4/3 |coarse - fine|        which counts at the times that terms look at
    step error    =  |single - fine|            which tells where to refine
    damping       =  |coarse - single| / |coarse - fine| before the step

Diffusion damps the error of an early step long before a term looks at it, and to refine that step
would gain nothing. So a step error counts by the product of the dampings up to such a time.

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

from pdeflow.core.arrays import Array, Mask
from pdeflow.errors import SolveError, in_context
from pdeflow.models.pde.transient.grid import Side, TimeGrid
from pdeflow.models.pde.transient.solution import TransientSolution
from pdeflow.models.pde.transient.trials import Trials, try_steps

type Integrand = Callable[[Array, float], float]
"""What a term integrates over time, at a state and a time."""

# The compiled loop tries many steps at once, and wastes those behind one that must be halved. So it
# begins with this many, and then tries this many times as many as it has just had accepted.
_FIRST_BATCH = 32
_BATCH_GROWTH = 8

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

# The damping is measured on the global error alone, and a step's own may fade more slowly. So at
# least this part of it is taken to survive, and no more than the inverse of this where errors grow.
_MIN_SURVIVAL = 0.01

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
        step_errors: For each step, the largest error that it leaves in a field or an integral.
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


def shortest_step(elapsed: Array | float, first_step: float) -> Array:
    """The size below which no step is halved, at the time `elapsed` since the start.

    Near the start that time gives no scale, so the first step of the unrefined grid does.
    """
    return np.asarray(_MIN_RELATIVE_STEP * np.maximum(elapsed, first_step))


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
        self._end = float(grid.times[-1])
        self._span = float(np.ptp(grid.times))
        # Algebraic fields follow the others, and may jump as a pressure does at a sudden start.
        self._watched = solution.watched_fields

        # The accepted times, and both solutions at the last of them.
        self._times = [float(grid.times[0])]
        self._initial = solution.initial_state
        self._coarse = solution.initial_state
        self._fine = solution.initial_state

        # For each watched field: the largest norms so far, and the sum for the mean error.
        [self._sizes] = self._norms(self._fine[None])
        self._changes = np.zeros(len(self._sizes))
        self._round_off = np.zeros(len(self._sizes))
        self._global_errors = np.zeros(len(self._sizes))
        self._mean_errors = np.zeros(len(self._sizes))

        # For each accepted step: the errors of the watched fields, and of the integrals.
        self._step_errors: list[Array] = []
        self._quadrature_errors: list[Array] = []
        self._integral_scales = np.zeros(len(integrands))
        # Likewise: |coarse - fine| before it, what it has left of that, and whether a term looks.
        self._differences = [np.zeros((1, len(self._sizes)))]
        self._carried: list[Array] = []
        self._is_observed: list[bool] = []

    def run(self) -> ErrorEstimate:
        grid = self._grid
        # A stack of the ends and sizes of the steps to take, with the next one on top.
        pending = list(zip(grid.times[1:].tolist(), grid.steps.tolist(), strict=True))
        pending.reverse()
        count = _FIRST_BATCH
        while pending:
            ends, sizes = np.array(pending[: -count - 1 : -1]).T.copy()
            trials = self._trials(ends, sizes)
            accepted = 0 if trials is None else self._accept_resolved(trials)
            del pending[len(pending) - accepted :]
            if trials is None or accepted < len(trials.ends):
                end, size = pending.pop()
                pending.append((end, size / 2))
                pending.append((end - size / 2, size / 2))
            count = _BATCH_GROWTH * max(accepted, 1)
        return self._estimate()

    def _may_halve(self, ends: Array, sizes: Array) -> Mask:
        return np.asarray(sizes > shortest_step(ends - self._times[0], self._first_step))

    def _trials(self, ends: Array, sizes: Array) -> Trials | None:
        """The trials of one or more of some steps, or None if the first must be halved."""
        try:
            return try_steps(self._solution, self._grid, ends, sizes, self._coarse, self._fine)
        except SolveError as failure:
            if not self._may_halve(ends, sizes)[0] or len(self._times) > self._grid.max_steps:
                raise in_context("the solution blows up or cannot go on:", failure) from None
            return None

    def _accept_resolved(self, trials: Trials) -> int:
        """Accept the steps before the first that must be halved, and return their number."""
        after = self._norms(trials.fine)
        before = np.vstack((self._norms(self._fine[None]), after[:-1]))
        largest = _running_maxima(self._sizes, after)
        changes = _running_maxima(self._changes, self._norms(trials.fine - self._initial))
        round_off = self._round_off_of(trials, after, changes[1:])
        step_errors = np.maximum(self._norms(trials.single - trials.fine) - round_off, 0.0)

        # The estimate of the error cannot be trusted in a step that is this long.
        collapses = after < _MIN_SHRINK_RATIO * before
        disagrees = step_errors > _MAX_DISAGREEMENT * after
        matters = (before > _VANISHED * largest[:-1]) & (before > round_off)
        is_unresolved = np.any((collapses | disagrees) & matters, axis=1)
        if len(self._times) < _SHARE_FOR_GROWTH * self._grid.max_steps:
            is_unresolved |= trials.damps_growth
        is_halved = is_unresolved & self._may_halve(trials.ends, trials.sizes)
        count = int(np.argmax(is_halved)) if is_halved.any() else len(is_halved)

        self._round_off = round_off[min(count, len(round_off) - 1)]
        self._sizes = largest[count]
        self._changes = changes[count]
        if count:
            self._accept(trials.first(count), step_errors[:count], round_off[:count])
        return count

    def _round_off_of(self, trials: Trials, sizes: Array, changes: Array) -> Array:
        """The round-off up to each step. It costs a solve, so it waits for a field to need it."""
        fields = self._solution.model.space.field_norms_of_rows(trials.fine)
        state_norms = np.linalg.norm(fields, axis=1, keepdims=True)
        is_needed = np.any((sizes > 0) & (changes < _SMALL_CHANGE * state_norms), axis=1)
        measured = np.zeros_like(sizes)
        if is_needed.any():
            count = np.flatnonzero(is_needed)[-1] + 1
            measured[:count] = trials.round_off(count)[:, self._watched]
            measured[~is_needed] = 0.0
        return _running_maxima(self._round_off, measured)[1:]

    def _accept(self, trials: Trials, step_errors: Array, round_off: Array) -> None:
        """Record the errors of some steps, and move on to the end of the last."""
        grid = self._grid
        ends = trials.ends.tolist()
        differences = self._norms(trials.coarse - trials.fine)
        global_errors = _RICHARDSON_FACTOR * np.maximum(differences - round_off, 0.0)
        is_observed = [end in grid.requested or end == self._end for end in ends]
        self._global_errors = _running_maxima(self._global_errors, global_errors[is_observed])[-1]
        self._is_observed += is_observed
        self._differences.append(differences)
        self._carried.append(self._norms(trials.coarse - trials.single))

        if grid.integrated:
            starts = [self._times[-1], *ends[:-1]]
            befores = np.vstack((self._fine, trials.fine[:-1]))
            # After a restart, the grid's rule takes the state at the step's end for all of it.
            is_restart = np.array([start in grid.restarts for start in starts])
            chords = np.where(is_restart[:, None], trials.fine, (befores + trials.fine) / 2)
            shares = trials.sizes[:, None] / self._span
            chord_errors = shares * np.maximum(
                self._norms(trials.halfway - chords) - round_off, 0.0
            )
            self._mean_errors += np.sum(chord_errors + shares * global_errors, axis=0)
            step_errors = step_errors + chord_errors
            for step, (start, before) in enumerate(zip(starts, befores, strict=True)):
                self._record_quadrature_error(trials, step, start, before)
        self._step_errors.append(step_errors)

        self._times += ends
        self._coarse = trials.coarse[-1]
        self._fine = trials.fine[-1]

    def _record_quadrature_error(
        self, trials: Trials, step: int, start: float, before: Array
    ) -> None:
        """Record by how much the grid's rule misses each integral over a step, and the scales."""
        end = float(trials.ends[step])
        size = float(trials.sizes[step])
        # Either end may be a switch, so the integrands are taken just inside the step.
        before_end = end - self._grid.margin(Side(end, start))
        at_end = self._integrand_values(trials.fine[step], before_end)
        if start in self._grid.restarts:
            at_start = at_end
        else:
            at_start = self._integrand_values(before, start + self._grid.margin(Side(start, end)))
        at_middle = self._integrand_values(trials.halfway[step], end - size / 2)
        errors = 2 / 3 * size * np.abs(at_middle - (at_start + at_end) / 2)
        self._quadrature_errors.append(errors)

        # At an exact fit an integrand is only the error of the states, and never smooth. So the
        # scale allows for as much as that error, or the noise of the solves, changes the integrand.
        perturbed = trials.coarse[step] * (1 + _MIN_RELATIVE_ERROR)
        noise = np.abs(self._integrand_values(perturbed, before_end) - at_end)
        scales = _QUADRATURE_SLACK * np.abs(at_middle) + noise / self._accuracy
        self._integral_scales += size * scales

    def _estimate(self) -> ErrorEstimate:
        """Relate the recorded errors to the scales, which are known only at the end."""
        solver_error = max(_MIN_RELATIVE_ERROR, self._solution.equation.tolerance)
        # On a smaller scale than this, the error of the solves alone would exceed the accuracy.
        least_scales = solver_error / self._accuracy * self._sizes
        changes = np.maximum(self._changes, least_scales)
        change_scales = np.maximum(np.minimum(self._sizes, changes), TINY)
        size_scales = np.maximum(self._sizes, TINY)

        errors = np.maximum(self._global_errors, self._mean_errors)
        error_beside_change = float(np.max(errors / change_scales))
        step_errors = np.max(np.vstack(self._step_errors) / change_scales, axis=1)
        if not self._grid.integrated:  # an integral sees every error at once
            step_errors *= self._surviving_parts(change_scales)
            # A sudden start has a large error in its first step, however short that is.
            step_errors = np.minimum(step_errors, error_beside_change)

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
            error_beside_change=error_beside_change,
            quadrature_error=quadrature_error,
            step_errors=step_errors,
        )

    def _surviving_parts(self, scales: Array) -> Array:
        """For each step, the largest part of its error that is left when a term looks."""
        before = np.max(np.vstack(self._differences)[:-1] / scales, axis=1)
        after = np.max(np.vstack(self._carried) / scales, axis=1)
        dampings = np.divide(after, before, out=np.ones(len(after)), where=before > 0)
        logarithms = np.cumsum(np.log(np.clip(dampings, _MIN_SURVIVAL, 1 / _MIN_SURVIVAL)))
        when_observed = np.where(self._is_observed, logarithms, -np.inf)
        largest_later = np.maximum.accumulate(when_observed[::-1])[::-1]
        limit = -np.log(_MIN_SURVIVAL)
        return np.asarray(np.exp(np.clip(largest_later - logarithms, -limit, limit)))

    def _norms(self, rows: Array) -> Array:
        """The norm of each watched field of each row. Collective."""
        return self._solution.model.space.field_norms_of_rows(rows)[:, self._watched]

    def _integrand_values(self, state: Array, time: float) -> Array:
        return np.array([integrand(state, time) for integrand in self._integrands])


def _running_maxima(first: Array, rows: Array) -> Array:
    """The largest entries before each of some rows, which follow `first`, and then of all."""
    return np.maximum.accumulate(np.vstack((first, rows)))
