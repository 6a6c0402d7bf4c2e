"""Array types, and the conversion of what users pass."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import numpy.typing as npt

from pdeflow.errors import InputError, ProblemWarning

type Array = npt.NDArray[np.float64]
type Indices = npt.NDArray[np.integer]
type Mask = npt.NDArray[np.bool_]
type Operator = Callable[[Array], Array]

_PACKAGE = str(Path(__file__).parents[1])


def holds_ufl(values: object) -> bool:
    """Whether something is a UFL term, or a nested list with one."""
    if isinstance(values, list | tuple):
        return any(map(holds_ufl, values))
    return hasattr(values, "ufl_shape")


def as_floats(values: object, what: str) -> Array:
    """A float copy of `values`, in which masked entries are NaN."""
    if holds_ufl(values):  # a Parameter would pass as its start value
        raise InputError(f"{what} must be numbers, not UFL terms")
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.array(np.ma.filled(values.astype(float), np.nan))
        if (kind := np.asarray(values).dtype).kind in "mM":
            text = (
                f"{what} are of the type {kind}, and are taken as numbers in that unit; divide a "
                "duration by one such as np.timedelta64(1, 's') to choose the unit"
            )
            warnings.warn(text, ProblemWarning, skip_file_prefixes=(_PACKAGE,))
        if not np.iscomplexobj(np.asarray(values)):
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None
    raise InputError(f"{what} must be real numbers, not complex ones")


def name_rows(rows: Indices) -> str:
    """Words for some offending rows, counted from one as a person does."""
    others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
    return f"row {rows[0] + 1}{others}"
