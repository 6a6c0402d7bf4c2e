"""Plots of the data beside the predictions, and of the residuals."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdeflow.report.canvas import (
    BLUE,
    GREY,
    SKY_BLUE,
    Panel,
    evenly_spread,
    figure_of,
    legend,
    palette,
)
from pdeflow.report.maps import colour_range, draw_map
from pdeflow.report.series import Rows, Series, series_of
from pdeflow.results.fit import Fit
from pdeflow.results.named import Numbers

# More curves in a panel would cover each other.
MAX_CURVES = 30
# Each map takes a panel or two, so one observation must not use them all up.
MAX_MAPS = 3
# More error bars would merge into a band that hides the data.
MAX_ERROR_BARS = 200
# From this many on, dots overlap, and paler ones show where they are dense.
MIN_PALE_DOTS = 500
# More dots are rasterized, to keep a PDF or SVG file small.
MAX_VECTOR_DOTS = 2000
# More dots are thinned out, since they cost time and show nothing new.
MAX_DOTS = 20_000
# The colours of residuals saturate at this quantile, so that an outlier does not bleach the map.
SATURATION_QUANTILE = 0.999
# For a measured value, an upper limit and a lower limit.
MARKERS = {0: "o", -1: "v", 1: "^"}

_NO_DATA = "the fit has no predictions of measurements"


def data_and_fit(fit: Fit) -> Figure:
    """Plot the data of each observation with its predictions.

    Data along time or along a line are dots, with error bars of one sigma, and the predictions are
    curves. Data over a plane are a pair of maps on one colour scale. Any others are plotted against
    their predictions. A censored datum is a triangle that points to the side of its value.

    Args:
        fit: A result of `estimate` or `load`.

    Returns:
        A figure with panels for each component of each observation, the maps first.

    Raises:
        InputError: The fit has no predictions of measurements.
    """
    all_series = series_of(fit)
    panels: list[Panel] = []
    # Maps come first and in two columns, so that each stands beside its fit.
    for series in sorted(all_series, key=lambda series: -len(series.along)):
        if series.is_map:
            panels += _pairs_of_maps(series)
        elif series.along:
            panels.append(partial(_draw_curves, series))
        else:
            panels.append(partial(_draw_against_prediction, series))
    has_maps = any(series.is_map for series in all_series)
    return figure_of(panels, if_empty=_NO_DATA, columns=2 if has_maps else None)


def residuals(fit: Fit) -> Figure:
    """Plot the residuals; for normal noise, the data less the predictions, over their level.

    Under every noise law, the residuals of a good fit show no pattern, and follow the standard
    normal density.

    Args:
        fit: A result of `estimate` or `load`.

    Returns:
        A figure with the histogram of all residuals, and then panels for each component of each
        observation.

    Raises:
        InputError: The fit has no predictions of measurements.
    """
    all_series = series_of(fit)
    panels: list[Panel] = []
    if all_series:
        pooled = np.concatenate([series.residual for series in all_series])
        panels.append(partial(_draw_histogram, pooled))
    for series in all_series:
        if series.is_map:
            panels += _maps_of_residuals(series)
        else:
            panels.append(partial(_draw_residuals, series))
    return figure_of(panels, if_empty=_NO_DATA)


def _some_groups(series: Series, max_count: int) -> dict[str, Rows]:
    return dict(evenly_spread(list(series.groups().items()), max_count))


def _pairs_of_maps(series: Series) -> list[Panel]:
    panels: list[Panel] = []
    for label, rows in _some_groups(series, MAX_MAPS).items():
        style = colour_range(series.data[rows], series.prediction[rows])
        for kind, values in (("data", series.data), ("fit", series.prediction)):
            panels.append(
                partial(_draw_map, series, rows, values, label=f"{kind} {label}", style=style)
            )
    return panels


def _maps_of_residuals(series: Series) -> list[Panel]:
    limit = float(np.quantile(np.abs(series.residual), SATURATION_QUANTILE))
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return [
        partial(_draw_map, series, rows, series.residual, label=label, style=style)
        for label, rows in _some_groups(series, MAX_MAPS).items()
    ]


def _draw_map(
    series: Series, rows: Rows, values: Numbers, axes: Axes, *, label: str, style: dict[str, Any]
) -> None:
    points = np.column_stack(list(series.along.values()))[rows]
    draw_map(axes, points, values[rows], labels=list(series.along), **style)
    axes.set_title(f"{series.title}: {label}".strip(": "))


def _draw_curves(series: Series, axes: Axes) -> None:
    [(name, abscissa)] = series.along.items()
    groups = _some_groups(series, MAX_CURVES)
    is_single = len(groups) == 1
    for (label, rows), colour in zip(groups.items(), palette(len(groups)), strict=True):
        x = abscissa[rows]
        if len(abscissa) <= MAX_ERROR_BARS:
            measured = rows[series.censored[rows] == 0]
            bars = abscissa[measured], series.data[measured], series.sigma[measured]
            axes.errorbar(*bars, linestyle="none", color=colour, elinewidth=0.6, alpha=0.6)
        _draw_data(axes, series, abscissa, rows, colour)
        axes.plot(
            x,
            series.prediction[rows],
            marker="_" if np.ptp(x) == 0 else "",  # a line of no length would not be seen
            markersize=20,
            linewidth=1,
            color="black" if is_single else colour,
            label=None if is_single else label,
        )
    legend(axes)
    _label_axes(axes, series.title, name)


def _draw_against_prediction(series: Series, axes: Axes) -> None:
    _draw_data(axes, series, series.prediction, np.arange(len(series.data)), BLUE)
    diagonal = [series.prediction.min(), series.prediction.max()]
    axes.plot(diagonal, diagonal, color="black", linewidth=1)
    axes.set(title=series.title, xlabel="prediction", ylabel="data")


def _draw_residuals(series: Series, axes: Axes) -> None:
    if series.along:
        [(name, x)] = series.along.items()
        groups = list(_some_groups(series, MAX_CURVES).values())
    else:
        name = "prediction"
        x = series.prediction
        groups = [np.arange(len(x))]
    axes.axhline(0, color=GREY, linewidth=0.8)
    for rows, colour in zip(groups, palette(len(groups)), strict=True):
        _draw_dots(axes, x[rows], series.residual[rows], colour=colour, total=len(x))
    # At least three sigma are shown, so that small residuals look small.
    limit = max(3.0, 1.1 * float(np.abs(series.residual).max()))
    axes.set(ylabel="residual / sigma", ylim=(-limit, limit))
    _label_axes(axes, series.title, name)


def _draw_histogram(values: Numbers, axes: Axes) -> None:
    # At least four sigma are shown, which hold all that can be seen of the normal density.
    limit = max(4.0, float(np.abs(values).max()))
    bins = int(np.clip(2 * np.sqrt(len(values)), 11, 60))
    axes.hist(values, bins, range=(-limit, limit), density=True, color=SKY_BLUE)
    x = np.linspace(-limit, limit, 400)
    axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1)
    axes.set(title="all residuals", xlabel="residual / sigma", ylabel="density")


def _draw_data(axes: Axes, series: Series, abscissa: Numbers, rows: Rows, colour: Any) -> None:
    """Draw measured values as dots, and limits as triangles that point to where the value lies."""
    for side, marker in MARKERS.items():
        shown = rows[series.censored[rows] == side]
        if len(shown):
            x, y = abscissa[shown], series.data[shown]
            _draw_dots(axes, x, y, colour=colour, total=len(abscissa), marker=marker)


def _draw_dots(
    axes: Axes, x: Numbers, y: Numbers, *, colour: Any, total: int, marker: str = "o"
) -> None:
    """Draw dots that are the smaller and paler, the greater the `total` number in their panel."""
    stride = 1 + total // MAX_DOTS
    axes.plot(
        x[::stride],
        y[::stride],
        marker,
        markersize=float(np.clip(40 / np.sqrt(total), 1, 3.5)) * (1 if marker == "o" else 1.7),
        markeredgewidth=0,
        color=colour,
        alpha=0.9 if total < MIN_PALE_DOTS else 0.45,
        rasterized=total > MAX_VECTOR_DOTS,
    )


def _label_axes(axes: Axes, title: str, abscissa: str) -> None:
    axes.set(title=title, xlabel=abscissa)
    if abscissa in ("repeat", "experiment"):
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
