"""Plots of the draws in `Fit.posterior`, and of the bands that they give."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from pdeflow.report.canvas import BLUE, SKY_BLUE, VERMILION, Panel, figure_of, palette
from pdeflow.report.labels import parameter_labels
from pdeflow.report.observations import data_and_fit
from pdeflow.report.uncertainty import MIN_LOG_AXIS_RATIO
from pdeflow.results.fit import Fit, scalar_estimates, scales_and_bounds
from pdeflow.results.named import Numbers, flattened
from pdeflow.results.posterior import sampled
from pdeflow.results.statistics import LEVEL

NO_DRAWS = "the fit has no draws; `pdeflow sample` makes them"

# A histogram of a few thousand draws is smooth with this many bins.
BINS = 36
# It leaves out this part of the draws at each end, so that one far draw does not squeeze the rest.
HIDDEN_TAIL = 0.001
# More dots or points of a trace would only darken the plot.
MAX_SHOWN_DRAWS = 1500


class _Component:
    """The draws of one scalar component, with what a plot needs beside them."""

    def __init__(self, label: str, draws: Numbers, estimate: float, is_log: bool) -> None:
        self.label = label
        self.draws = draws
        self.estimate = estimate
        self.has_log_axis = is_log and draws.max() > MIN_LOG_AXIS_RATIO * draws.min()

    def set_axis(self, axes: Axes, name: str) -> None:
        """Label and scale the axis "x" or "y" for it."""
        axes.set(**{f"{name}label": self.label})
        if self.has_log_axis:
            axes.set(**{f"{name}scale": "log"})
            axis = axes.xaxis if name == "x" else axes.yaxis
            axis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))  # no minor labels
        else:
            axes.locator_params(axis="x" if name == "x" else "y", nbins=3)


def _components(fit: Fit) -> dict[str, _Component]:
    """The components that were sampled, by their keys in the fit."""
    if fit.posterior is None:
        return {}
    labels = parameter_labels(fit, units=True)
    estimates = scalar_estimates(fit)
    is_log = dict(zip(estimates, scales_and_bounds(fit)[0], strict=True))
    return {
        key: _Component(labels[key], draws, estimates[key], bool(is_log[key]))
        for key, draws in sampled(fit.posterior).items()
        if draws.size
    }


def marginals(fit: Fit, page: int = 1) -> Figure:
    """Plot a histogram of each parameter's draws, with its 95% interval and the fit's estimate.

    Args:
        fit: A fit to which `sample` has added a posterior.
        page: Which 24 panels to draw, if there are more, counted from 1.

    Returns:
        A figure with a panel for each component that was not fixed.

    Raises:
        InputError: The fit has no draws, or there is no such page.
    """
    panels: list[Panel] = [partial(_draw_marginal, each) for each in _components(fit).values()]
    return figure_of(panels, if_empty=NO_DRAWS, page=page)


def _draw_marginal(component: _Component, axes: Axes) -> None:
    draws = component.draws.ravel()
    low, high = np.quantile(draws, [HIDDEN_TAIL, 1 - HIDDEN_TAIL])
    if low < high:
        spacing = np.geomspace if component.has_log_axis else np.linspace
        counts, edges = np.histogram(draws, spacing(low, high, BINS + 1))
        axes.stairs(counts, edges, fill=True, color=SKY_BLUE)
    ends = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    axes.plot(ends, [0, 0], color=BLUE, linewidth=4, solid_capstyle="butt", clip_on=False, zorder=3)
    axes.axvline(component.estimate, color=VERMILION, linewidth=1.1)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    component.set_axis(axes, "x")


def pairs(fit: Fit, page: int = 1) -> Figure:
    """Plot the draws of each pair of parameters, the most strongly correlated first.

    A draw whose trajectory diverged is marked.

    Args:
        fit: A fit to which `sample` has added a posterior.
        page: Which 24 panels to draw, if there are more, counted from 1.

    Returns:
        A figure with a panel for each pair, whose title has the correlation of their ranks.

    Raises:
        InputError: The fit has no draws, or of one parameter only, or there is no such page.
    """
    components = list(_components(fit).values())
    panels: list[Panel] = []
    if fit.posterior is not None and len(components) > 1:
        ranks = [each.draws.ravel().argsort().argsort() for each in components]
        has_spread = len(ranks[0]) > 1
        correlations = np.asarray(np.corrcoef(ranks)) if has_spread else np.eye(len(ranks))
        diverged = fit.posterior.statistics["diverged"].ravel()
        indices = combinations(range(len(components)), 2)
        for i, j in sorted(indices, key=lambda pair: -abs(correlations[pair])):
            panels.append(
                partial(_draw_pair, components[i], components[j], correlations[i, j], diverged)
            )
    reason = "only one parameter was sampled" if components else NO_DRAWS
    return figure_of(panels, if_empty=reason, page=page)


def _draw_pair(
    first: _Component, second: _Component, correlation: float, diverged: Numbers, axes: Axes
) -> None:
    x = first.draws.ravel()
    y = second.draws.ravel()
    shown = slice(None, None, 1 + len(x) // MAX_SHOWN_DRAWS)
    style: dict[str, Any] = {"markeredgewidth": 0, "rasterized": True}
    axes.plot(x[shown], y[shown], "o", markersize=1.8, color=BLUE, alpha=0.35, **style)
    is_marked = diverged.astype(bool)
    axes.plot(x[is_marked], y[is_marked], "o", markersize=3, color=VERMILION, **style)
    axes.set_title(f"correlation {round(correlation, 2) + 0.0:.2f}")  # adding zero mends -0.00
    first.set_axis(axes, "x")
    second.set_axis(axes, "y")


def traces(fit: Fit, page: int = 1) -> Figure:
    """Plot each parameter's draws in their order, with a colour for each chain.

    Args:
        fit: A fit to which `sample` has added a posterior.
        page: Which 24 panels to draw, if there are more, counted from 1.

    Returns:
        A figure with a panel for each component that was not fixed.

    Raises:
        InputError: The fit has no draws, or there is no such page.
    """
    rhat = flattened(fit.posterior.rhat) if fit.posterior else {}
    ess = flattened(fit.posterior.ess) if fit.posterior else {}
    panels: list[Panel] = [
        partial(_draw_traces, component, f"R-hat {rhat[key]:.3f}, ESS {ess[key]:.0f}")
        for key, component in _components(fit).items()
    ]
    return figure_of(panels, if_empty=NO_DRAWS, page=page)


def _draw_traces(component: _Component, title: str, axes: Axes) -> None:
    chain_count, draw_count = component.draws.shape
    shown = np.arange(0, draw_count, 1 + draw_count // MAX_SHOWN_DRAWS)
    for draws, colour in zip(component.draws, palette(chain_count), strict=True):
        axes.plot(shown, draws[shown], color=colour, linewidth=0.4, alpha=0.6, rasterized=True)
    axes.set(title=title.replace("nan", "unknown"), xlabel="draw")
    axes.locator_params(axis="x", nbins=3, integer=True)
    component.set_axis(axes, "y")


def predictive_bands(fit: Fit, page: int = 1) -> Figure:
    """Plot the data along each curve with the posterior's mean and two 95% bands.

    The dark band holds the model's true values, and the pale one a new measurement.

    Args:
        fit: A fit to which `sample` has added a posterior.
        page: Which 24 panels to draw, if there are more, counted from 1.

    Returns:
        A figure like that of `data_and_fit`, for the observations whose rows form curves.

    Raises:
        InputError: The fit has no draws, its data form no curves, or there is no such page.
    """
    if fit.posterior is None or not any(fit.posterior.curves):
        reason = "the data form no curves, or the chains are unfinished"
        return figure_of([], if_empty=reason if fit.posterior else NO_DRAWS)
    with_bands = [
        # The bars of the noise would repeat the pale band.
        table | bands | {"sigma": np.full(table["sigma"].shape, np.nan)}
        for table, bands in zip(fit.observations, fit.posterior.curves, strict=True)
        if bands
    ]
    return data_and_fit(replace(fit, observations=with_bands), page)
