"""Array types, and the conversion to arrays of what users pass."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import numpy.typing as npt

from pdeflow.errors import InputError, ProblemWarning

type Array = npt.NDArray[np.float64]
type Indices = npt.NDArray[np.integer]
type Mask = npt.NDArray[np.bool_]

# A linear map, given by its action on a vector.
type Operator = Callable[[Array], Array]

# A warning skips the frames under this folder, and so points at the user's line.
_PACKAGE_FOLDER = str(Path(__file__).parents[1])

# NumPy's codes for the kinds timedelta64 and datetime64.
_TIME_KINDS = "mM"


def holds_ufl(values: object) -> bool:
    """Return whether something is a UFL term, or a nested list or tuple with one in it."""
    if isinstance(values, list | tuple):
        return any(holds_ufl(entry) for entry in values)
    return hasattr(values, "ufl_shape")


def as_floats(values: object, what: str) -> Array:
    """Copy a user's numbers into an array of floats, in which masked entries are NaN.

    Dates and durations count in their own unit, with a warning.

    Args:
        values: A number, or anything that NumPy makes an array of.
        what: What messages call the values, such as "the data".

    Raises:
        InputError: If the values are not real numbers.
    """
    # A Parameter converts to a float, and so would pass as its start value.
    if holds_ufl(values):
        raise InputError(f"{what} must be numbers, not UFL terms")

    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.array(np.ma.filled(values.astype(float), np.nan))
        given = np.asarray(values)
        if given.dtype.kind in _TIME_KINDS:
            warnings.warn(
                f"{what} are of the type {given.dtype}, and are taken as numbers in that unit; "
                "divide a duration by one such as np.timedelta64(1, 's') to choose the unit",
                ProblemWarning,
                skip_file_prefixes=(_PACKAGE_FOLDER,),
            )
        # NumPy would convert complex numbers too, by dropping their imaginary parts.
        if not np.iscomplexobj(given):
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None
    raise InputError(f"{what} must be real numbers, not complex ones")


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
