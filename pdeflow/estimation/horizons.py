"""A growing horizon: fits of ever more of the record, each from the end of the last.

Over a long record, an error in a frequency or a growth rate gives the objective many local minima.
Over a short one it has few, and its minimum is a good start for a somewhat longer one. The
automatic horizons are

    horizon[k] = start + 2**k * (first - start),

each rounded down to the time of a measurement. At `first` there are about twice as many data as
scalar unknowns.
"""

from collections.abc import Sequence

import numpy as np

from pdeflow.core.arrays import Array, as_column
from pdeflow.errors import InputError
from pdeflow.objective.objective import Objective

type Horizons = str | Sequence[float] | None
"""Increasing times, or `auto`, or None for the whole record at once."""

# Without measurements, nothing tells how short the first horizon may be. It is then the span
# halved this many times, which trades further fits against an easier first one.
_STAGES_WITHOUT_DATA = 6

# A doubled time that falls on a measurement must not miss it by round-off.
_TIME_SLACK = 1e-9


def shortened(objective: Objective, horizons: Horizons) -> list[Objective]:
    """The views of an objective up to each horizon, the shortest first. Collective.

    A horizon that leaves out nothing, or everything, gets no view.

    Raises:
        InputError: If no model depends on time, or the horizons are not increasing times.
    """
    if horizons is None:
        return []
    span = objective.time_span
    if span is None:
        raise InputError("horizons need a time-dependent model, with terms at finite times")
    start, end = span
    if isinstance(horizons, str):
        if horizons != "auto":
            raise InputError(f"horizons must be 'auto' or a list of times, not {horizons!r}")
        times = _doubling_horizons(objective, start, end)
    else:
        times = np.atleast_1d(as_column(horizons, "horizons"))
        if times.ndim > 1 or not np.all(np.diff(times, prepend=start) > 0):
            raise InputError(f"horizons must be increasing times after {start:g}, not {horizons!r}")
    views = [objective.until(time) for time in times[times < end].tolist()]
    return [view for view in views if view is not None]


def _doubling_horizons(objective: Objective, start: float, end: float) -> Array:
    times = _times_of_data(objective)
    times = times[(times > start) & np.isfinite(times)]
    if not len(times):
        fractions = 0.5 ** np.arange(_STAGES_WITHOUT_DATA, 0, -1)
        return np.asarray(start + (end - start) * fractions)
    unknowns = max(objective.variables.scalar_count, 1)
    first_count = min(2 * unknowns - 1, len(times))
    first_length = times[first_count - 1] - start
    doublings = np.arange(np.ceil(np.log2((end - start) / first_length)))
    doubled = start + first_length * 2.0**doublings * (1 + _TIME_SLACK)
    return np.unique(times[np.searchsorted(times, doubled, side="right") - 1])


def _times_of_data(objective: Objective) -> Array:
    """The time of each single value that is fitted, in increasing order."""
    times = [np.zeros(0)]
    for observation in objective.observations:
        if observation.times is not None and observation.follows_time:
            values_per_row = observation.measurements.used.sum(axis=1)
            times.append(np.repeat(observation.times, values_per_row))
    return np.sort(np.concatenate(times))
