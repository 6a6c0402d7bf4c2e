"""The time steps of a transient model before any refinement."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import InputError
from pdeflow.models.functional import TimeIntegral
from pdeflow.models.pde.transient.functional import integrands_of
from pdeflow.models.pde.transient.grid import TimeGrid, lost_pulse
from pdeflow.models.pde.transient.tableau import ladder_base
from pdeflow.models.switches.forcing import LONGEST_STEP
from pdeflow.models.switches.search import Switches

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.model import Transient

# A `dt` that takes more steps than this is more likely a slip in its units than a wish.
_MAX_GIVEN_STEPS = 10**7

# Adaptation begins with at least this many steps, so that it sees what happens between data.
_MIN_FIRST_STEPS = 8
# If the equation holds the time, no step may be longer than the search for its pulses assumes.
_MIN_FIRST_STEPS_WITH_FORCING = round(1 / LONGEST_STEP)


class _SwitchesAt(NamedTuple):
    """The switches of the equation or of an integrand, with the values of their parameters."""

    switches: Switches
    values: Array


def first_grid(
    model: "Transient",
    times: Iterable[float],
    end: float,
    parameters: Array,
    integrals: Sequence[TimeIntegral],
    dt: float | None,
) -> TimeGrid:
    """The grid through some times, with a given step or before any refinement. Collective."""
    # The steps must respect the switches of the equation, which come first, and of integrands.
    all_switches = [_SwitchesAt(model.switches, parameters[model.switch_slots])]
    for integrand, values in integrands_of(integrals):
        all_switches.append(_SwitchesAt(integrand.switches, values[integrand.switch_slots]))

    grid = _coarsest_grid(
        model,
        times,
        end,
        all_switches,
        parameters,
        integrated=bool(integrals),
        has_stops=dt is None,
    )
    if dt is None:
        grid = _grid_to_adapt(model, grid, end)
    else:
        grid = _grid_of_given_step(model, grid, end, dt, all_switches)
    if model.shares_matrices and len(grid):
        return replace(grid, ladder=ladder_base(grid.steps))
    return grid


def _coarsest_grid(
    model: "Transient",
    times: Iterable[float],
    end: float,
    all_switches: Sequence[_SwitchesAt],
    parameters: Array,
    *,
    integrated: bool,
    has_stops: bool,
) -> TimeGrid:
    """The grid of only those times on which a step must land. Collective.

    Args:
        model: The model.
        times: The times that terms name.
        end: The last time.
        all_switches: The switches of the equation, and then those of each integrand.
        parameters: The model's own parameters.
        integrated: Whether a term integrates over time.
        has_stops: Whether the steps land around fast changes of smooth forcing too.
    """
    start = model.start
    known = [switches.known(start, end) for switches, _ in all_switches]
    switch_times = np.concatenate(known)
    pulse_time = lost_pulse(start, switch_times)
    if pulse_time is not None:
        model.caution(
            f"two switches at t = {pulse_time:.6g} are too close for a step between them, so a "
            "pulse there is lost; let the time start nearer to it, or make it longer"
        )

    stops = np.zeros(0)
    if has_stops:
        stops = np.concatenate(
            [switches.stops(values, start, end) for switches, values in all_switches]
        )

    # An algebraic field may jump at the start and at the equation's own switches. Only an
    # integral over time needs to know of that.
    restarts = np.zeros(0)
    if integrated and model.has_own_mass and not model.evolving_fields(parameters).all():
        restarts = np.append(start, known[0])

    return TimeGrid.through(
        start,
        end,
        times,
        switches=switch_times,
        restarts=restarts,
        further=stops,
        integrated=integrated,
    )


def _grid_to_adapt(model: "Transient", coarsest: TimeGrid, end: float) -> TimeGrid:
    """A grid that is just fine enough for `refine` to see where it must be finer."""
    steps = _MIN_FIRST_STEPS_WITH_FORCING if model.equation.holds_time else _MIN_FIRST_STEPS
    if coarsest.integrated:
        # The trapezoidal rule must resolve the integrand, whatever the state does. Its error
        # falls with the square of the number of steps.
        steps = max(steps, round(model.accuracy**-0.5))
    longest_step = (end - model.start) / steps
    if longest_step == 0:  # the terms look only at the initial state
        return coarsest
    return coarsest.no_coarser_than(longest_step)


def _grid_of_given_step(
    model: "Transient",
    coarsest: TimeGrid,
    end: float,
    dt: float,
    all_switches: Sequence[_SwitchesAt],
) -> TimeGrid:
    """The grid whose steps are at most the user's `dt`. Collective."""
    steps = (end - model.start) / dt
    if steps > _MAX_GIVEN_STEPS:
        raise InputError(f"dt = {dt:g} would take {steps:.2g} steps")
    grid = coarsest.no_coarser_than(dt)
    if any(switches.is_missed_by(grid.times, values) for switches, values in all_switches):
        model.caution(
            "a function of the time changes much faster than dt, so the steps miss a part of "
            "it; give a smaller dt, or none"
        )
    return grid
