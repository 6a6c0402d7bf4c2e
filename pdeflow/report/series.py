"""Arranges the rows of an observation as curves or maps, by the coordinates over which they vary.

An observation is a flat table whose rows may come in any order. Its coordinates are those in space,
or the experiment's number, and the time. A plot runs *along* one or two of them, and has a curve or
a map for each combination of the others, which it runs *across*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from pdeflow.report.canvas import plain
from pdeflow.results.fit import Fit
from pdeflow.results.named import Numbers

type Coordinates = dict[str, Numbers]
type Rows = npt.NDArray[np.intp]

# Fewer places in a plane show no pattern, so their data are plotted against the predictions.
MIN_PLACES_OF_A_MAP = 20

_COLUMNS = ("data", "prediction", "residual", "sigma", "censored")


@dataclass(frozen=True)
class Series:
    """One component of an observation, in the rows that were fitted.

    Attributes:
        title: The observation's name and the component's index, fit for Matplotlib.
        data: The measured values.
        prediction: The fitted values.
        residual: The residuals, which are standard normal under the right model.
        sigma: The noise level, in the data's units.
        censored: -1 where a value is at most its datum, 1 where it is at least that, and else 0.
        along: By name, the one coordinate of a curve or the two of a map. It is empty if the rows
            form neither.
        across: The other coordinates that vary, whose values tell curves or maps apart.
    """

    title: str
    data: Numbers
    prediction: Numbers
    residual: Numbers
    sigma: Numbers
    censored: Numbers
    along: Coordinates
    across: Coordinates

    @property
    def is_map(self) -> bool:
        """Whether the rows spread over a plane."""
        return len(self.along) == 2

    def groups(self) -> dict[str, Rows]:
        """By its label, the rows of each curve or map, sorted by the first of `along`."""
        abscissa = next(iter(self.along.values()))
        # The last key of lexsort decides first, so the rows of a group become neighbours.
        order = np.lexsort([abscissa, *reversed(self.across.values())])
        keys = np.reshape([values[order] for values in self.across.values()], (-1, len(order)))
        group_starts = 1 + np.flatnonzero(np.diff(keys).any(axis=0))
        return {self._label(rows[0]): rows for rows in np.split(order, group_starts)}

    def _label(self, row: int) -> str:
        return ", ".join(f"{name} = {values[row]:.8g}" for name, values in self.across.items())


def series_of(fit: Fit) -> list[Series]:
    """A series for every component of every observation, unless none of its rows was fitted."""
    whole = ({"censored": np.zeros(table["data"].shape)} | table for table in fit.observations)
    tables = (part for table in whole for part in _apart_from_rest(table))
    return [series for table in tables for series in _components(table)]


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
    return [at_rest] if is_at_rest.all() else [with_rows(~is_at_rest), at_rest]


def _components(table: dict[str, Any]) -> list[Series]:
    coordinates = dict(zip(table["axes"].split(), table["coordinates"].T, strict=True))
    if "times" in table:
        coordinates["t"] = table["times"]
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
        along, across = _arrange(kept, row_count=int(fitted.sum()))
        columns = {key: column[fitted] for key, column in columns.items()}
        components.append(Series(title, along=along, across=across, **columns))
    return components


def _arrange(coordinates: Coordinates, row_count: int) -> tuple[Coordinates, Coordinates]:
    """Split the coordinates that vary into those to plot along and those to plot across."""
    varying = {name: values for name, values in coordinates.items() if np.ptp(values) > 0}
    if not varying:
        return {"repeat": np.arange(1.0, row_count + 1)}, {}
    along = {name: varying[name] for name in _names_to_plot_along(varying)}
    across = {name: values for name, values in varying.items() if name not in along}
    return along, across


def _names_to_plot_along(varying: Coordinates) -> list[str]:
    """Prefer time or space, whichever is sampled more finely."""
    spatial = [name for name in varying if name != "t"]
    if not spatial:
        return ["t"]
    place_count = np.unique([varying[name] for name in spatial], axis=1).shape[1]
    # Experiments have no order for a curve to show, so time wins however many they are.
    if "t" in varying and (len(np.unique(varying["t"])) >= place_count or "experiment" in varying):
        return ["t"]
    if len(spatial) == 1 or (len(spatial) == 2 and place_count >= MIN_PLACES_OF_A_MAP):
        return spatial
    return []
