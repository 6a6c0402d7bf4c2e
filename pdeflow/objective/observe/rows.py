"""The place and the time of each row of an observation, from its arguments."""

import numpy as np
import numpy.typing as npt

from pdeflow.core.arrays import Array, as_column, name_rows
from pdeflow.errors import InputError
from pdeflow.models.base import Model, refuse_times


def checked_times(
    model: Model | None, times: npt.ArrayLike | None, is_correlated: bool
) -> Array | None:
    """The argument `times` of an observation.

    A time-dependent model checks the finite ones. Without one, times only tell the rows of a
    formula or of correlated errors apart.
    """
    if model is not None and model.is_time_dependent:
        if times is None:
            return model.checked_times(times, "times")
        values = np.atleast_1d(as_column(times, "times"))
        is_at_rest = values == np.inf
        checked = model.checked_times(np.where(is_at_rest, model.start, values), "times")
        return np.where(is_at_rest, np.inf, np.asarray(checked))

    if times is None:
        if is_correlated:
            raise InputError("a correlation is one in time, so its Observation needs times=")
        return None
    if model is not None and not is_correlated:
        refuse_times(times, "times")
    values = np.atleast_1d(as_column(times, "times"))
    if values.ndim > 1 or not values.size:
        raise InputError(f"times must be a number or a list of them, not of shape {values.shape}")
    rows = np.flatnonzero(~np.isfinite(values))
    if len(rows):
        raise InputError(
            f"the time {values[rows[0]]:g} in {name_rows(rows)} is not a finite number"
        )
    return values


def paired(places: Array, times: Array | None, repeats: int) -> tuple[Array, Array | None]:
    """The coordinates and the time of each row.

    Args:
        places: One for each row, or one for all.
        times: Likewise, if there are any.
        repeats: The number of rows if there is only one place and one time.
    """
    time_count = 1 if times is None else len(times)
    if not len(places):
        raise InputError("an Observation has no rows")
    if len(places) != time_count and 1 not in (len(places), time_count):
        raise InputError(f"the lengths differ: {time_count} times for {len(places)} places")
    rows = max(len(places), time_count)
    if rows == 1:
        rows = max(repeats, 1)
    coordinates = np.array(np.broadcast_to(places, (rows, places.shape[1])))
    return coordinates, None if times is None else np.array(np.broadcast_to(times, rows))
