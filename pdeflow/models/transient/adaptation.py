"""Refines a time grid until the solution on it has a stated accuracy.

Each pass solves on the grid and, beside that, with every step halved. The difference gives the
error where the terms look (Richardson), and one more step gives each step's own error, which says
where to refine. Steps are only ever halved, so a grid has few different sizes to factor for.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.errors import SolveError
from pdeflow.models.transient.grid import TimeGrid
from pdeflow.models.transient.solution import TransientSolution

_MOST_STEPS = 20_000
_SHORTEST_STEP = 1e-10  # of the whole span
_RICHARDSON = 4 / 3  # at second order, the error over its difference from halved steps

# A field below this fraction of the largest may be nothing but round-off, which no step size
# improves. So its errors count only beyond what round-off explains.
_SMALL_FIELD = 1e-6

# Long steps damp growth as they damp decay, and the error then dies out with the field. So until a
# field has all but vanished, no step may shrink it, or differ from its halves, past these ratios.
_COLLAPSE, _DISAGREEMENT, _VANISHED = 0.3, 0.2, 1e-12


@dataclass(frozen=True)
class _Survey:
    """One pass. Errors are relative to the largest size of each field.

    Attributes:
        grid: With any step halved that could not be taken.
        error: The largest where the terms look.
        step_errors: What each step adds.
    """

    grid: TimeGrid
    error: float
    step_errors: Array


def adapted(solution: TransientSolution, accuracy: float) -> TimeGrid:
    """The solution's own grid if that is accurate enough, and otherwise a finer one. Collective."""
    grid = solution.grid
    while len(grid):
        try:
            survey = _survey(solution, grid)
        except SolveError:
            # Coarse steps run into a singularity too early, or into one that is not there.
            survey = _survey(solution, grid.split(np.full(len(grid), 16)))
        if survey.error <= accuracy:
            return survey.grid if len(survey.grid) > len(grid) else grid
        parts = _cuts(survey.step_errors, gain=min(1.5 * survey.error / accuracy, 64.0))
        worst = int(np.argmax(survey.step_errors))
        too_short = survey.grid.steps[worst] < _SHORTEST_STEP * np.ptp(grid.times)
        if too_short or parts.sum() > _MOST_STEPS:
            raise SolveError(
                f"the solution blows up or changes too fast near t = {survey.grid.times[worst]:.6g}"
                f": {len(survey.grid)} steps leave the error {survey.error:.1g}, and the accuracy "
                f"{accuracy:g} is out of reach; loosen it, or give dt"
            )
        grid = survey.grid.split(parts)
    return grid


def _survey(solution: TransientSolution, grid: TimeGrid) -> _Survey:
    def take(state: Array, end: float, size: float) -> Array:
        return solution.step(end, size).take(state).after

    def norms(vector: Array) -> Array:
        return np.asarray(solution.model.space.field_norms(vector)[evolving])

    def errors(difference: Array) -> Array:
        return np.asarray(np.maximum(norms(difference) - round_off, 0.0))

    # Algebraic fields follow the others, and may jump as a pressure does at a sudden start.
    evolving = solution.model.watched_fields(solution.parameters)
    coarse = fine = solution.initial_state
    sizes = norms(fine)
    span = float(np.ptp(grid.times))
    times, step_errors = [float(grid.times[0])], []
    error, mean_error, round_off = np.zeros((3, len(sizes)))
    pending = list(zip(grid.times[:0:-1].tolist(), grid.steps[::-1].tolist(), strict=True))
    pulse_from = -np.inf  # the start of the step that led to the last pulse
    while pending:
        end, size = pending.pop()
        # No stage looks at the start of a step, so a long one would miss the rest of a pulse.
        if times[-1] in grid.pulses and len(times) > 1:
            pulse_from = times[-2]
        if size > 2 * (times[-1] - pulse_from):
            pending += [(end, size / 2), (end - size / 2, size / 2)]
            continue
        try:
            next_coarse, single = take(coarse, end, size), take(fine, end, size)
            halfway = take(fine, end - size / 2, size / 2)
            next_fine = take(halfway, end, size / 2)
            if not np.isfinite(norms(next_fine) + norms(next_coarse)).all():
                raise SolveError(f"at t = {end:.6g}, the solution overflows")
        except SolveError as failure:
            if size < _SHORTEST_STEP * span or len(times) > _MOST_STEPS:
                raise SolveError(f"the solution blows up or cannot go on: {failure}") from None
            pending += [(end, size / 2), (end - size / 2, size / 2)]
            continue
        before, after = norms(fine), norms(next_fine)
        whole = solution.model.space.norm(next_fine)
        if np.any((after > 0) & (np.maximum(sizes, after) < _SMALL_FIELD * whole)):
            round_off = np.maximum(
                round_off, solution.model.equation.round_off(next_fine)[evolving]
            )
        own_error = errors(single - next_fine)
        unresolved = (after < _COLLAPSE * before) | (own_error > _DISAGREEMENT * after)
        matters = (before > _VANISHED * sizes) & (before > round_off)
        if size > _SHORTEST_STEP * span and np.any(unresolved & matters):
            pending += [(end, size / 2), (end - size / 2, size / 2)]
            continue
        # An integral over time also needs the state to be nearly straight within a step.
        mean = next_fine if times[-1] in grid.restarts else (fine + next_fine) / 2
        bend = errors(halfway - mean) * size / span * grid.integrated
        coarse, fine = next_coarse, next_fine
        gap, sizes = _RICHARDSON * errors(coarse - fine), np.maximum(sizes, norms(fine))
        mean_error += bend + gap * size / span * grid.integrated
        if end in grid.requested or not pending:
            error = np.maximum(error, gap)
        times.append(end)
        step_errors.append(own_error + bend)
    scale = np.maximum(sizes, 1e-300)
    return _Survey(
        replace(grid, times=np.array(times)),
        float(np.max(np.maximum(error, mean_error) / scale)),
        np.max(step_errors / scale, axis=1),
    )


def _cuts(step_errors: Array, gain: float) -> Indices:
    """Into how many parts to cut each step, so that their errors shrink by `gain` in sum.

    A step's error falls with the cube of its size, and equal errors need the fewest steps.
    """
    errors = np.maximum(step_errors, 1e-300)
    target = errors.max()
    while True:
        target /= 1.4  # no root of 2, or round-off would decide the ceiling below
        parts = 2 ** np.clip(np.ceil(np.log2(errors / target) / 3), 0, 4).astype(int)
        if np.sum(errors / parts**2) <= errors.sum() / gain:
            return np.asarray(parts)
