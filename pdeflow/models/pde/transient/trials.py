"""Tries steps for `error_estimate`: each as a whole from two states, and in two halves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.errors import SolveError
from pdeflow.models.pde.transient.grid import TimeGrid
from pdeflow.models.pde.transient.loop.loop import CompiledLoop
from pdeflow.models.pde.transient.schedule import Schedule
from pdeflow.models.pde.transient.solution import TransientSolution


@dataclass(frozen=True)
class Trials:
    """Consecutive steps that have been tried, but not yet accepted. Each array has a row for each.

    Attributes:
        ends: The time at its end.
        sizes: Its size.
        coarse: The state at its end, on the grid's own steps throughout.
        single: The state at its end, in one step from the fine state.
        halfway: The state after one half step from the fine state.
        fine: The state after both half steps.
        damps_growth: Whether the step to `single` has turned back a state that should grow.
        round_off: Gives `DiscreteEquation.round_off` of so many rows of `fine`. It must be called
            before any other step is taken.
    """

    ends: Array
    sizes: Array
    coarse: Array
    single: Array
    halfway: Array
    fine: Array
    damps_growth: Mask
    round_off: Callable[[int], Array]

    def first(self, count: int) -> "Trials":
        """The first few steps."""
        arrays = {name: rows[:count] for name, rows in vars(self).items() if name != "round_off"}
        return replace(self, **arrays)


def try_steps(
    solution: TransientSolution,
    grid: TimeGrid,
    ends: Array,
    sizes: Array,
    coarse: Array,
    fine: Array,
) -> Trials:
    """Try the first of some steps, and as many more as the compiled loop takes. Collective.

    Args:
        solution: Gives the model and the parameters.
        grid: The solution's grid, or a refinement of it.
        ends, sizes: Those of the steps.
        coarse, fine: The two states before the first.

    Raises:
        SolveError: If the first step fails.
    """
    loop = solution.loop
    if loop is not None:
        most = loop.steps_of_a_call()
        parameters = solution.equation_parameters
        trials = _in_loop(loop, parameters, grid, ends[:most], sizes[:most], (coarse, fine))
        if trials is not None:
            return trials
    return _one_step(solution, float(ends[0]), float(sizes[0]), coarse, fine)


def _one_step(
    solution: TransientSolution, end: float, size: float, coarse: Array, fine: Array
) -> Trials:
    step = solution.trajectory.step
    whole_step = step(end, size)
    coarse = whole_step.take(coarse).after
    single = whole_step.take(fine)
    # This reads the Jacobian of the whole step, so it comes before the half steps.
    damps_growth = whole_step.damps_growth(single)
    halfway = step(end - size / 2, size / 2).take(fine).after
    fine = step(end, size / 2).take(halfway).after

    model = solution.model
    if not np.isfinite(model.space.norm(fine) + model.space.norm(coarse)):
        raise SolveError(f"at t = {end:.6g}, the solution overflows")
    return Trials(
        ends=np.array([end]),
        sizes=np.array([size]),
        coarse=coarse[None],
        single=single.after[None],
        halfway=halfway[None],
        fine=fine[None],
        damps_growth=np.array([damps_growth]),
        round_off=lambda _: solution.equation.round_off(fine)[None],
    )


def _in_loop(
    loop: CompiledLoop,
    parameters: Array,
    grid: TimeGrid,
    ends: Array,
    sizes: Array,
    firsts: tuple[Array, Array],
) -> Trials | None:
    """The steps before the first that the loop cannot take, or None if there are none."""

    def taken(schedule: Schedule, first: Array) -> tuple[Array, int]:
        states = np.empty((1 + schedule.stage_count, len(first)))
        states[0] = first
        return states, loop.take(schedule, parameters, states)

    whole = grid.schedule_of(ends, sizes)
    coarse_states, count = taken(whole, firsts[0])
    if not count:
        return None
    half_ends = np.column_stack((ends - sizes / 2, ends))[:count].ravel()
    halves = grid.schedule_of(half_ends, np.repeat(sizes[:count] / 2, 2))
    fine_states, half_count = taken(halves, firsts[1])
    count = half_count // 2
    if not count:
        return None
    fine = fine_states[halves.first_stages[: 2 * count + 1 : 2]]
    single = loop.take_each(whole.part(0, count), parameters, befores=fine[:-1])
    count = len(single)
    if not count:
        return None
    return Trials(
        ends=ends[:count],
        sizes=sizes[:count],
        coarse=coarse_states[whole.first_stages[1 : count + 1]],
        single=single,
        halfway=fine_states[halves.first_stages[1 : 2 * count : 2]],
        fine=fine[1 : count + 1],
        damps_growth=np.zeros(count, dtype=bool),
        round_off=lambda rows: loop.round_off(halves.part(0, 2 * rows), parameters, fine_states)[
            1::2
        ],
    )
