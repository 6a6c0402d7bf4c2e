"""The times at which terms look at a time-dependent model."""

import numpy as np
import numpy.typing as npt

from pdeflow.core.arrays import Array, as_floats, name_rows
from pdeflow.errors import InputError
from pdeflow.models.base import Model
from pdeflow.models.evolution import Evolution


def checked_times(times: npt.ArrayLike | None, model: Model | None, name: str) -> Array | None:
    """The times as a vector that the model covers; None for a model without time."""
    if not isinstance(model, Evolution):
        if times is not None:
            raise InputError(f"{name}= needs a time-dependent model, such as Transient")
        return None
    if times is None:
        raise InputError(f"a term on a time-dependent model needs {name}=")
    values = np.atleast_1d(as_floats(times, name))
    if values.ndim > 1 or not values.size:
        raise InputError(f"{name} must be a number or a list of them, not of shape {values.shape}")
    end = np.inf if model.end is None else model.end
    if np.isfinite(values).all():
        values = model.on_grid(values)
    faults = {
        "not a finite number": ~np.isfinite(values),
        f"before the initial time {model.start:g}": values < model.start,
        f"after the end {end:g}": values > end,
    }
    for fault, wrong in faults.items():
        if len(rows := np.flatnonzero(wrong)):
            raise InputError(f"the time {values[rows[0]]:g} in {name_rows(rows)} is {fault}")
    return values
