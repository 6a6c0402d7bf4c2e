"""Array types, and the conversion to arrays of what users pass."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt

from pdeflow.core.frames import TIME_KINDS, columns_of, is_frame, is_frame_type, is_table
from pdeflow.errors import InputError, ProblemWarning

type Array = npt.NDArray[np.float64]
type Indices = npt.NDArray[np.integer]
type Mask = npt.NDArray[np.bool_]

# A linear map, given by its action on a vector.
type Operator = Callable[[Array], Array]

# Fewer indices select faster than they can be inspected.
_MIN_RANGE = 1000

# A warning skips the frames under this folder, and so points at the user's line.
_PACKAGE_FOLDER = str(Path(__file__).parents[1])


def holds_ufl(values: object) -> bool:
    """Return whether something is a UFL term, or a nested list or tuple with one in it."""
    if isinstance(values, list | tuple):
        return any(holds_ufl(entry) for entry in values)
    return hasattr(values, "ufl_shape")


def as_floats(values: object, what: str) -> Array:
    """Copy a user's numbers into an array of floats, in which masked or missing entries are NaN.

    Dates and durations count in their own unit, with a warning.

    Args:
        values: A number, anything that NumPy makes an array of, or a column or a frame of pandas
            or Polars, whose rows are taken by position.
        what: What messages call the values, such as "the data".

    Raises:
        InputError: If the values are not real numbers.
    """
    # A Parameter converts to a float, and so would pass as its start value.
    if holds_ufl(values):
        raise InputError(f"{what} must be numbers, not UFL terms")

    try:
        return _converted(values, what)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None


def as_column(values: object, what: str) -> Array:
    """Convert as `as_floats` does, where a list is expected: a frame of one column serves too."""
    numbers = as_floats(values, what)
    if is_table(values) and numbers.shape[1] == 1:
        return numbers[:, 0]
    return numbers


def _converted(values: object, what: str) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        # What lies under the mask need not be a number.
        is_present = ~np.ma.getmaskarray(values)
        numbers = np.full(values.shape, np.nan)
        numbers[is_present] = _converted(np.asarray(values)[is_present], what)
        return numbers
    if is_frame(values):
        columns = [_converted(column, what) for column in columns_of(values, what)]
        return np.stack(columns, axis=1) if is_table(values) else columns[0]
    if isinstance(values, list | tuple) and _may_hide_gaps(values):
        return np.array([_converted(entry, what) for entry in values])

    given = np.asarray(values)
    # The to_numpy() of a frame with nullable columns has the missing value of pandas in it.
    if given.dtype == object and _may_hide_gaps(given.ravel().tolist()):
        return np.array([_converted(entry, what) for entry in given.flat]).reshape(given.shape)
    # NumPy would convert complex numbers too, by dropping their imaginary parts.
    if np.iscomplexobj(given):
        raise InputError(f"{what} must be real numbers, not complex ones")
    numbers = np.array(values, dtype=np.float64)
    if given.dtype.kind in TIME_KINDS:
        warnings.warn(
            f"{what} are of the type {given.dtype}, and are taken as numbers in that unit"
            f"{' since 1970' if given.dtype.kind == 'M' else ''}; divide a duration by one such as "
            "np.timedelta64(1, 's') to choose the unit, or use .dt.total_seconds() of a column",
            ProblemWarning,
            skip_file_prefixes=(_PACKAGE_FOLDER,),
        )
        # A missing time would otherwise count as the most negative integer.
        numbers[np.isnat(given)] = np.nan
    return numbers


def _may_hide_gaps(values: Sequence[object]) -> bool:
    """Return whether a nested list holds a masked array, or an object of pandas or Polars."""
    entries = values
    while entries:
        # A long list has few types, so each type is examined only once.
        kinds = set(map(type, entries))
        if any(is_frame_type(kind) or issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            return True
        entries = [each for entry in entries if isinstance(entry, list | tuple) for each in entry]
    return False


def magnitudes(values: Array) -> Array:
    """Return the size of each value as a scale for it: its absolute value, or 1 if it is zero."""
    return np.where(values == 0, 1.0, np.abs(values))


def name_rows(rows: Indices) -> str:
    """Name some offending rows for a message, as in "row 3 (and 2 more)".

    Args:
        rows: At least one index, counted from zero. The text counts from one, as a person does.
    """
    text = f"row {rows[0] + 1}"
    if len(rows) > 1:
        text += f" (and {len(rows) - 1} more)"
    return text


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """Return c' X c for each row c, which is the diagonal of a product that is never formed."""
    return np.asarray(np.sum((rows @ matrix) * rows, axis=1))


def as_range(indices: Indices) -> Indices | slice:
    """Return many consecutive indices as a slice, which selects without a copy."""
    if len(indices) < _MIN_RANGE or indices[-1] - indices[0] != len(indices) - 1:
        return indices
    if not np.all(indices[1:] > indices[:-1]):
        return indices
    return slice(int(indices[0]), int(indices[-1]) + 1)
