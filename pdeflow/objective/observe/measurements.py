"""The table behind an observation, checked before anything is solved."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from pdeflow.core.arrays import Array, Indices, Mask, as_floats, name_rows
from pdeflow.core.frames import holds_booleans
from pdeflow.errors import InputError
from pdeflow.objective.noise.censoring import takes_censored_data
from pdeflow.objective.noise.law import ABOVE, BELOW, Noise
from pdeflow.objective.noise.least_squares import LeastSquares
from pdeflow.objective.noise.parameter import NoiseParameter


@dataclass(frozen=True)
class Measurements:
    """What is known of each datum, in arrays of the shape (rows, components).

    Attributes:
        data: The measured values; NaN where one is missing.
        noise_parameters: The values of each parameter of the noise law; NaN unless it is known.
        weights: The factor on each datum's loss.
        censored: `BELOW` or `ABOVE` where a value is only a limit, and otherwise 0.
        used: False where a value is missing or has no weight.
    """

    data: Array
    noise_parameters: list[Array]
    weights: Array
    censored: Indices
    used: Mask

    def of_rows(self, rows: Mask) -> "Measurements":
        """The table of some of the rows."""
        return Measurements(
            data=self.data[rows],
            noise_parameters=[values[rows] for values in self.noise_parameters],
            weights=self.weights[rows],
            censored=self.censored[rows],
            used=self.used[rows],
        )


def checked_measurements(
    data: npt.ArrayLike | None,
    noise: Noise,
    weights: npt.ArrayLike | None,
    censored: npt.ArrayLike | None,
    *,
    rows: int,
    shape: tuple[int, ...],
) -> Measurements:
    """The table for the arguments of an `Observation`.

    Args:
        data: The measured values. With None, all are missing.
        noise: The law, which says what data and parameters it admits.
        weights: The weights. With None, all are 1.
        censored: Which values are limits, and on which side. With None, none is.
        rows: The number of rows.
        shape: The shape of the observable, whose entries are the components.

    Raises:
        InputError: If a shape does not fit, or a value is not admitted. It names the row.
    """
    table_shape = (rows, int(np.prod(shape)))
    if data is None:
        values = np.full(table_shape, np.nan)
    else:
        values = _checked_data(data, rows, shape).reshape(table_shape)
    present = ~np.isnan(values)

    weights = _per_datum(1.0 if weights is None else weights, "weights", table_shape)
    is_weight = np.isfinite(weights) & (weights >= 0)
    _require(~present | is_weight, weights, "weights must be zero or more")
    used = present & (weights > 0)
    if data is not None and not used.any():
        raise InputError("an Observation has no data: every value is missing or has zero weight")

    admitted = noise.admitted_data
    _require(~used | np.isfinite(values), values, "data must be finite")
    _require(
        ~used | admitted.contains(values),
        values,
        f"data must be {admitted.requirement} under {noise.name} noise",
    )

    # An observation without data is there to simulate them, which takes the noise of every row.
    needed = np.ones(table_shape, dtype=bool) if data is None else used
    noise_parameters = [_known_values(parameter, needed) for parameter in noise.all_parameters]
    sides = _checked_sides(censored, noise, used)
    return Measurements(values, noise_parameters, weights, sides, used)


def _checked_sides(censored: npt.ArrayLike | None, noise: Noise, used: Mask) -> Indices:
    """The argument `censored` for each datum, with zeros for those that are not used."""
    if censored is None:
        return np.broadcast_to(np.int8(0), used.shape)
    if holds_booleans(censored):
        raise InputError(
            "censored must say on which side each limit lies, which True does not: -1 for a value "
            "that is at most `data`, 1 for one that is at least `data`, and 0 for a measured one"
        )
    sides = _per_datum(censored, "censored", used.shape)
    _require(~used | np.isin(sides, (BELOW, 0, ABOVE)), sides, "censored must be -1, 0 or 1")
    sides = np.where(used, sides, 0)
    if sides.any() and isinstance(noise, LeastSquares):
        raise InputError("censored data need a noise model, such as noise=Normal(sigma)")
    if sides.any() and noise.correlation_time is not None:
        raise InputError("censored data cannot have a correlation; leave out one or the other")
    if sides.any() and not takes_censored_data(noise):
        raise InputError(f"{noise.name} noise has no tails, so it takes no censored data")
    return sides.astype(np.int8)


def ambiguities(
    noise: Noise, measurements: Measurements, **others: npt.ArrayLike | None
) -> list[str]:
    """The cautions for lists that are taken row by row, but would fit the components as well.

    Args:
        noise: The law, whose known parameters are such lists.
        measurements: The table that was made of them.
        **others: The further arguments that are, by name.
    """
    rows, components = measurements.data.shape
    if rows != components:
        return []
    known = [parameter for parameter in noise.all_parameters if parameter.is_known]
    lists = [(parameter.name, parameter.value) for parameter in known]
    lists += [(name, as_floats(given, name)) for name, given in others.items() if given is not None]
    return [
        f"{name} has {rows} values, for {rows} rows of {components} components, and is taken row "
        f"by row. Say which is meant by its shape: ({rows}, 1) for the rows, or (1, {components}) "
        "for the components"
        for name, values in lists
        if values.shape == (rows,) and not np.all(values == values[0])
    ]


def _checked_data(data: npt.ArrayLike, rows: int, shape: tuple[int, ...]) -> Array:
    """The data as floats, in any of the shapes that leave no doubt about the rows."""
    values = as_floats(data, "the data")
    expected = (rows, *shape)
    flattened = (rows, int(np.prod(shape)))
    if values.shape in (expected, flattened) or (rows == 1 and values.shape == shape):
        return values
    if not shape and values.ndim <= 1:
        raise InputError(f"the lengths differ: {values.size} data values for {rows} places")
    raise InputError(
        f"the data have the shape {values.shape}, but {rows} places and an observable of shape "
        f"{shape} need {expected}"
    )


def _known_values(parameter: NoiseParameter, needed: Mask) -> Array:
    """A noise parameter for each datum, checked where it is needed; NaN unless it is known."""
    if not parameter.is_known:
        return np.full(needed.shape, np.nan)
    values = _per_datum(parameter.value, parameter.name, needed.shape)
    _require(~needed | ~np.isinf(values), values, f"{parameter.name} must be finite")
    admitted = parameter.admitted
    rule = f"{parameter.name} must be {admitted.requirement}"
    _require(~needed | admitted.contains(values), values, rule)
    return values


def _per_datum(given: npt.ArrayLike, name: str, table_shape: tuple[int, ...]) -> Array:
    """Spread one number, or one for each row, component or datum, over the table."""
    rows, components = table_shape
    values = as_floats(given, name)
    if values.ndim > 0:
        is_by_row = len(values) == rows and values.size in (rows, rows * components)
        is_by_component = components > 1 and values.size == components
        if is_by_row:
            values = values.reshape(rows, -1)
        elif not is_by_component:
            raise InputError(
                f"the lengths differ: {name} has {values.size} values for {rows} rows of data"
            )
    return np.broadcast_to(values, table_shape)


def _require(holds: Mask, values: Array, rule: str) -> None:
    """Refuse a table in which some values break a rule, and name the first of them."""
    if not holds.all():
        rows = np.flatnonzero(~holds.all(axis=1))
        raise InputError(f"{rule}, but {name_rows(rows)} has {values[~holds][0]:g}")
