"""The observations of a fit as series: one for each component, with its layout and its curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from pdeflow.report.canvas import plain
from pdeflow.report.labels import AxisLabels, with_unit
from pdeflow.results.fit import Fit
from pdeflow.results.layout import Coordinates, Layout, Rows, coordinates_of
from pdeflow.results.named import Numbers

_PREDICTIVE = ("predictive_lower", "predictive_upper")
_COLUMNS = ("data", "prediction", "residual", "sigma", "censored", *_PREDICTIVE)


@dataclass(frozen=True)
class Curve:
    """The model along one coordinate.

    Attributes:
        x: The coordinate, in increasing order.
        value: The predictions.
        band: The lower and the upper ends of their intervals, which are NaN if there are none.
    """

    x: Numbers
    value: Numbers
    band: Numbers


@dataclass(frozen=True)
class Series:
    """One component of an observation, in the rows that were fitted.

    Attributes:
        title: The observation's name and the component's index, fit for Matplotlib.
        quantity: What is measured, with its unit, as far as the user has said.
        labels: The words for the coordinates.
        data: The measured values.
        prediction: The fitted values.
        residual: The residuals, which are standard normal under the right model.
        sigma: The noise level, in the data's units.
        censored: -1 where a value is at most its datum, 1 where it is at least that, and else 0.
        predictive_lower, predictive_upper: The ends of a posterior's interval for a new
            measurement, or NaN.
        coordinates: All coordinates of the rows, by name.
        layout: The curves or maps that they form.
        model_coordinates: Those of the rows of the curves that the fit has kept, if any.
        model_values: For each of those rows, the prediction and the two ends of its band.
    """

    title: str
    quantity: str
    labels: AxisLabels
    data: Numbers
    prediction: Numbers
    residual: Numbers
    sigma: Numbers
    censored: Numbers
    predictive_lower: Numbers
    predictive_upper: Numbers
    coordinates: Coordinates
    layout: Layout
    model_coordinates: Coordinates
    model_values: Numbers

    @property
    def is_map(self) -> bool:
        """Whether the rows spread over a plane."""
        return len(self.layout.along) == 2

    def groups(self) -> dict[str, Rows]:
        """By its label, the rows of each curve or map, sorted along it."""
        return {self._label(rows[0]): rows for rows in self.layout.groups()}

    def _label(self, row: int) -> str:
        across = self.layout.across.items()
        return ", ".join(self.labels.at(name, values[row]) for name, values in across)

    def curve(self, rows: Rows) -> Curve:
        """The model's curve through a group of rows; if none was kept, their own predictions."""
        [(along, abscissa)] = self.layout.along.items()
        is_on_curve = np.full(len(self.model_values), along in self.model_coordinates)
        for name, values in self.model_coordinates.items():
            if name != along:
                is_on_curve &= values == self.coordinates[name][rows[0]]
        if not is_on_curve.any():
            return Curve(abscissa[rows], self.prediction[rows], np.full((2, len(rows)), np.nan))
        x = self.model_coordinates[along][is_on_curve]
        order = np.argsort(x)
        value, *band = self.model_values[is_on_curve][order].T
        return Curve(x[order], value, np.array(band))


def series_of(fit: Fit) -> list[Series]:
    """A series for every component of every observation, unless none of its rows was fitted."""
    whole = (_defaults(table["data"].shape) | table for table in fit.observations)
    tables = (part for table in whole for part in _apart_from_rest(table))
    return [series for table in tables for series in _components(table)]


def _defaults(shape: tuple[int, ...]) -> dict[str, Numbers]:
    """The columns that a table may lack."""
    return {"censored": np.zeros(shape)} | dict.fromkeys(_PREDICTIVE, np.full(shape, np.nan))


def _apart_from_rest(table: dict[str, Any]) -> list[dict[str, Any]]:
    """The table, with any rows at the time inf in one of their own, since no axis reaches them."""
    is_at_rest = np.isinf(table.get("times", 0.0))
    if not is_at_rest.any():
        return [table]

    def with_rows(rows: npt.NDArray[np.bool_]) -> dict[str, Any]:
        columns = {key: table[key][rows] for key in ("coordinates", "times", *_COLUMNS)}
        return table | columns

    at_rest = with_rows(is_at_rest) | {"name": f"{table['name']} at rest"}
    del at_rest["times"]
    at_rest.pop("curve_value", None)  # the curves are those of the way to rest
    return [at_rest] if is_at_rest.all() else [with_rows(~is_at_rest), at_rest]


def _components(table: dict[str, Any]) -> list[Series]:
    coordinates = coordinates_of(table)
    row_count, *value_shape = table["data"].shape

    components = []
    for flat_index, index in enumerate(np.ndindex(*value_shape)):
        columns = {key: table[key].reshape(row_count, -1)[:, flat_index] for key in _COLUMNS}
        fitted = np.isfinite(columns["residual"])
        if not fitted.any():
            continue
        title = plain(table["name"])
        if index:
            title += f" {list(index)}"
        kept = {name: values[fitted] for name, values in coordinates.items()}
        series = Series(
            title=title,
            quantity=with_unit(table.get("label", ""), table.get("unit", "")),
            labels=AxisLabels(table),
            coordinates=kept,
            layout=Layout.of(kept, row_count=int(fitted.sum())),
            model_coordinates=coordinates_of(table, "curve_") if "curve_value" in table else {},
            model_values=_model_values(table, index),
            **{key: column[fitted] for key, column in columns.items()},
        )
        components.append(series)
    return components


def _model_values(table: dict[str, Any], index: tuple[int, ...]) -> Numbers:
    """One component of the kept curves, with the columns value, lower and upper."""
    if "curve_value" not in table:
        return np.zeros((0, 3))
    missing = np.full_like(table["curve_value"], np.nan)
    keys = ("curve_value", "curve_lower", "curve_upper")
    return np.column_stack([table.get(key, missing)[:, *index] for key in keys])
