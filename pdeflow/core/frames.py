"""Turns the columns and frames of pandas and Polars into arrays, without importing either library.

NumPy's own conversion falls short: it fails on the missing values of pandas, and makes Python
objects of dates with a zone and of frames whose columns differ in type. Rows are always taken by
position, and an index is never looked at.
"""

import datetime
from typing import Any

import numpy as np

from pdeflow.errors import InputError

TIME_KINDS = "mM"
"""NumPy's codes for the kinds timedelta64 and datetime64."""

_LIBRARIES = ("pandas", "polars")
_TYPES_OF_MISSING = ("NoneType", "NAType", "NaTType")
_NUMPY_TIMES = (np.datetime64, np.timedelta64)


def is_frame_type(kind: type) -> bool:
    """Return whether a class comes from pandas or Polars, or is derived from one that does."""
    return any(str(base.__module__).partition(".")[0] in _LIBRARIES for base in kind.__mro__)


def is_frame(values: object) -> bool:
    """Return whether something is a column, a frame or another object of pandas or Polars."""
    return is_frame_type(type(values))


def is_table(values: object) -> bool:
    """Return whether something is a whole frame, as opposed to one column."""
    return is_frame(values) and hasattr(type(values), "columns")


def columns_of(frame: Any, what: str) -> list[np.ndarray]:
    """Return the columns of a frame, or the one column that is given, as arrays.

    Each holds booleans, numbers, dates in UTC or durations. A missing entry is NaN or NaT.

    Args:
        frame: Something for which `is_frame` holds.
        what: What messages call it, such as "the data".

    Raises:
        InputError: If it holds no values, or an entry is not a number. That entry is named.
    """
    if _is_missing(frame):
        return [np.array(np.nan)]
    if not hasattr(type(frame), "__array__"):
        advice = "; call its collect() first" if hasattr(type(frame), "collect") else _advice(frame)
        raise InputError(f"{what} must be numbers, not a {type(frame).__name__}{advice}")
    return [_as_array(column, what) for column in _split(frame)]


def holds_booleans(values: object) -> bool:
    """Return whether an array, a list or any column of a frame has truth values, gaps aside."""
    for column in _split(values):
        entries = np.asarray(column.to_list() if hasattr(column, "to_list") else column)
        if entries.dtype == object:
            if any(isinstance(entry, bool | np.bool_) for entry in entries.flat):
                return True
        elif entries.dtype == bool:
            return True
    return False


def _split(frame: Any) -> list[Any]:
    if not is_table(frame):
        return [frame]
    # pandas allows two columns of one name, so the columns are not looked up by name.
    if hasattr(type(frame), "iloc"):
        return [column for _, column in frame.items()]
    return list(frame.get_columns())


def _is_missing(entry: object) -> bool:
    return type(entry).__name__ in _TYPES_OF_MISSING


def _as_array(column: Any, what: str) -> np.ndarray:
    dtype: Any = getattr(column, "dtype", None)
    kind = getattr(dtype, "kind", None)  # Only the types of pandas have one.
    if kind is not None and kind in TIME_KINDS and not isinstance(dtype, np.dtype):
        if hasattr(dtype, "pyarrow_dtype"):
            return np.asarray(getattr(column, "array", column).__arrow_array__())
        return np.asarray(column.to_numpy(dtype=dtype.base))  # These are times with a zone.

    # NumPy has no integers of 128 bits, which Polars has.
    is_too_wide = "Int128" in str(dtype)
    entries = np.array(column.to_list(), dtype=object) if is_too_wide else np.asarray(column)
    if entries.dtype.kind not in "OUST":
        return entries
    name = getattr(column, "name", None)
    where = f" of the column {name!r}" if name not in (None, "") else ""
    numbers = []
    for row, entry in enumerate(entries.tolist(), start=1):
        try:
            numbers.append(_as_number(entry))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{what} must be numbers, but row {row}{where} has {entry!r}{_advice(entry)}"
            ) from None
    return np.array(numbers)


def _as_number(entry: Any) -> float | list[Any]:
    """Convert one entry of a column of objects. A column of lists gives an axis more."""
    if _is_missing(entry):
        return np.nan
    if isinstance(entry, list | tuple | np.ndarray):
        return [_as_number(each) for each in entry]
    # A Parameter would pass as its start value, a complex number as its real part, and a time as
    # a count of nanoseconds.
    if hasattr(entry, "ufl_shape") or isinstance(entry, (np.complexfloating, *_NUMPY_TIMES)):
        raise TypeError("not a real number")
    # Python would read a label such as "1_2" as 12.
    if isinstance(entry, str) and "_" in entry:
        raise ValueError("not a number")
    return float(entry)


def _advice(entry: object) -> str:
    if isinstance(entry, (datetime.date, datetime.time, datetime.timedelta, *_NUMPY_TIMES)):
        return "; convert times to numbers in the model's unit, counted from its start"
    if isinstance(entry, str):
        return "; replace text by numbers, or by NaN where a value is missing"
    return ""
