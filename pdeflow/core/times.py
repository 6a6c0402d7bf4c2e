"""Tables over time, as an `Input` and a `Field` with times have them."""

import bisect

import numpy as np
import numpy.typing as npt

from pdeflow.core.arrays import Array, Indices, as_column, name_rows
from pdeflow.errors import InputError

# The two-point Gauss-Legendre rule on [0, 1], whose weights are both 1/2.
GAUSS_POINTS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)


def increasing_times(given: npt.ArrayLike, what: str) -> Array:
    """Return a user's times as an array.

    Raises:
        InputError: Unless they are finite and increase. The message calls them `what`.
    """
    times = as_column(given, what)
    rule = f"{what} must be a list of increasing numbers"
    if times.ndim != 1 or times.size == 0:
        raise InputError(f"{rule}, not of the shape {times.shape}")
    rows = np.flatnonzero(~np.isfinite(times))
    if len(rows):
        raise InputError(f"{rule}, but {name_rows(rows)} has {times[rows[0]]:g}")
    rows = 1 + np.flatnonzero(np.diff(times) <= 0)
    if len(rows):
        before, after = times[rows[0] - 1 : rows[0] + 1]
        raise InputError(f"{rule}, but {name_rows(rows)} has {after:.12g} after {before:.12g}")
    return times


def bracket(times: Array, time: float, slack: float = 0.0) -> tuple[int, int, float]:
    """Find the rows of a table between which a time lies. Outside the table, both are its end.

    Args:
        times: The increasing times of the rows.
        time: The time.
        slack: A row counts as reached this much early.

    Returns:
        The indices `left` and `right`, and the `fraction` of the way from the one to the other.
    """
    reached = bisect.bisect_right(times, time + slack)
    left = max(reached - 1, 0)
    if reached in (0, len(times)):
        return left, left, 0.0
    return left, reached, float((time - times[left]) / (times[reached] - times[left]))


def brackets(times: Array, some: Array, slack: float = 0.0) -> tuple[Indices, Indices, Array]:
    """Like `bracket`, for each of some times."""
    reached = np.searchsorted(times, some + slack, side="right")
    left = np.maximum(reached - 1, 0)
    right = np.minimum(reached, len(times) - 1)
    length = times[right] - times[left]
    fraction = np.divide(some - times[left], length, out=np.zeros(len(some)), where=length > 0)
    return left, right, fraction


def trapezoidal_weights(times: Array) -> Array:
    """Return the weight of each time in the trapezoidal rule."""
    halves = np.diff(times) / 2
    return np.asarray(np.append(halves, 0.0) + np.append(0.0, halves))


def gauss_rule(times: Array) -> dict[float, float]:
    """Return the weight of each node of a rule that is exact for cubics between the times."""
    widths = np.diff(times).tolist()
    return {
        start + point * width: width / 2
        for start, width in zip(times.tolist(), widths, strict=False)
        for point in GAUSS_POINTS
    }
