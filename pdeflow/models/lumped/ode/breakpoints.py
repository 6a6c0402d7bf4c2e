"""The times at which the integration of one experiment restarts, and the segments between them.

A step has its order only where the right-hand side is smooth. So the time is cut at the switches of
the model, at the kinks that delays make of them, and at the stops that keep steps from passing over
a pulse. The switches and stops of integrands are added too, since the steps are also the first
panels of the quadrature rule. So are the times of events.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.points.mesh import SAME_TIME
from pdeflow.core.points.run import Past, Schedule, Segments
from pdeflow.models.lumped.ode.events import DueEvents
from pdeflow.models.lumped.ode.past import propagated_kinks
from pdeflow.models.switches.ties import distances_to_nearest

if TYPE_CHECKING:
    from pdeflow.models.lumped.ode.model import ODE

# A model with events runs on for this part of the time, so that one at the very end takes place.
# That is far more than the round-off of a time, and for a run of no length it is the part of 1.
_OVERRUN = 1e-12


@dataclass(frozen=True)
class Breakpoints:
    """The times at which one experiment's integration restarts.

    Attributes:
        parameters: The values for which the times hold. The search may have nudged them, to keep
            two switches apart.
        times: The times, which are not sorted, may repeat, and may lie beyond the end.
        slopes: The derivatives of the first few times by the parameters: (few, parameters). At
            all later ones, the right-hand side has no jump that moves.
    """

    parameters: Array
    times: Array
    slopes: Array


def breakpoints_of(
    model: "ODE", parameters: Array, index: int, end: float, past: Past | None
) -> Breakpoints:
    """Find the breakpoints of the right-hand side in one experiment.

    Args:
        model: The model.
        parameters: The components of all its parameters.
        index: The experiment, counted from this rank's first.
        end: The time up to which it runs.
        past: Its delays, if it has any.
    """
    start = model.start
    moving = model.switches.moving(parameters[model.switch_slots], start, end, index)
    nudged = parameters.copy()
    nudged[model.switch_slots] = moving.values

    times = np.concatenate([moving.times, model.switches.known(start, end, index)])
    slopes = np.zeros((len(times), len(parameters)))
    slopes[: len(moving.times), model.switch_slots] = moving.slopes
    if past is not None:
        kinks, kink_slopes = propagated_kinks(np.append(start, times), past)
        times = np.append(times, kinks)
        slopes = np.vstack((slopes, kink_slopes))
    # The stops come last: nothing jumps there, so the delays make no kinks of them.
    times = np.concatenate([times, model.switches.stops(moving.values, start, end, index)])
    return Breakpoints(nudged, times, slopes)


@dataclass(frozen=True)
class Cut:
    """How the time of one experiment is cut into segments.

    Attributes:
        parameters: The values for which the edges hold.
        edges, edge_slopes, schedule: See `Segments`.
    """

    parameters: Array
    edges: Array
    edge_slopes: Array | None = None
    schedule: Schedule | None = None


def cut_of(
    model: "ODE", index: int, end: float, breakpoints: Breakpoints, further_times: Sequence[Array]
) -> Cut:
    """Cut the time of one experiment at all its breakpoints and events.

    Args:
        model: The model.
        index: The experiment, counted from this rank's first.
        end: The time up to which it runs.
        breakpoints: The breakpoints of its right-hand side.
        further_times: The breakpoints of integrands, which do not affect the sensitivities.
    """
    times = np.concatenate([breakpoints.times, *further_times])
    if not len(times) and not model.events and end > model.start:
        return Cut(breakpoints.parameters, edges=np.array([model.start, end], dtype=float))

    due = None
    if model.events:
        due = model.events.due(breakpoints.parameters[model.event_time_slots], index)
        # An event at the time of a switch shares its edge, which carries the switch's own jump.
        switches = np.unique([model.start, *times])
        is_new = distances_to_nearest(due.times, switches) > _round_off(model, due.times)
        times = np.concatenate([times, due.times[is_new], [end]])
        end += _OVERRUN * (abs(model.start) + abs(end) or 1.0)
    edges = np.unique([model.start, end, *times[times < end]])

    slopes = breakpoints.slopes
    moving = np.flatnonzero(slopes.any(axis=1) & (times[: len(slopes)] < end))
    edge_slopes = None
    if len(moving):
        edge_slopes = np.zeros((len(edges), len(breakpoints.parameters)))
        edge_slopes[np.searchsorted(edges, times[moving])] = slopes[moving]

    schedule = None if due is None else _schedule(model, due, edges)
    return Cut(breakpoints.parameters, edges, edge_slopes, schedule)


def segments_of(model: "ODE", cuts: Sequence[Cut]) -> list[Segments]:
    """Look up the constants in the segments of all this rank's experiments at once."""
    if not cuts:
        return []
    # The times of every input are among the edges, so a segment lies in one piece of each.
    starts = [cut.edges[:-1] for cut in cuts]
    all_values, all_slots = model.equations.table(
        cuts[0].parameters[model.equation_slots],
        experiments=np.arange(len(cuts)).repeat([len(own) for own in starts]),
        times=np.concatenate(starts),
    )
    all_slots = np.ascontiguousarray(model.equation_slots[all_slots.T])

    segments = []
    first = 0
    for cut, own_starts in zip(cuts, starts, strict=True):
        rows = slice(first, first + len(own_starts))
        first = rows.stop
        table = all_values.T[rows]
        slots = all_slots[rows]
        # Each experiment may have nudged the parameters in its own way.
        table[:, : slots.shape[1]] = cut.parameters[slots]
        segments.append(Segments(cut.edges, table, slots, cut.edge_slopes, cut.schedule))
    return segments


def _schedule(model: "ODE", due: DueEvents, edges: Array) -> Schedule:
    """Put each event at the last edge that is its time but for round-off, after all that switch."""
    latest = due.times + _round_off(model, due.times)
    segments = np.searchsorted(edges, latest, side="right") - 1
    order = np.lexsort((due.events, segments))
    order = order[segments[order] < len(edges) - 1]
    slopes = np.zeros((len(order), sum(parameter.size for parameter in model.parameters)))
    slopes[:, model.event_time_slots] = due.slopes[order]
    return Schedule(segments[order], due.events[order], slopes)


def _round_off(model: "ODE", times: Array) -> Array:
    return SAME_TIME * (abs(model.start) + np.abs(times))
