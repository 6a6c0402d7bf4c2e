"""Plots of the Laplace approximation in `Fit.laplace`."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdeflow.report.canvas import BLUE, GREY, Panel, figure_of
from pdeflow.report.states import panels_of
from pdeflow.results.fit import Fit
from pdeflow.results.named import Numbers


def laplace(fit: Fit, page: int = 1) -> Figure:
    """Plot the standard deviation of each field, and the spectrum of the data against the priors.

    Args:
        fit: A fit to which `laplace_approximation` has added its result.
        page: Which 24 panels to draw, if there are more, counted from 1.

    Returns:
        A figure with panels for each component of each field, and then one for the spectrum.

    Raises:
        InputError: The fit has no Laplace approximation, that has neither fields nor eigenvalues,
            or there is no such page.
    """
    panels: list[Panel] = []
    reason = "the fit has no Laplace approximation; `pdeflow laplace` makes it"
    if fit.laplace is not None:
        reason = "there is no field, and no prior that the data add to"
        for picture in fit.laplace.pictures:
            panels += panels_of(picture, prefix="standard deviation of ")
        if len(fit.laplace.eigenvalues):
            panels.append(partial(_draw_spectrum, fit.laplace.eigenvalues))
    return figure_of(panels, if_empty=reason, page=page)


def _draw_spectrum(eigenvalues: Numbers, axes: Axes) -> None:
    axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
    axes.plot(1 + np.arange(len(eigenvalues)), eigenvalues, "o", color=BLUE, markersize=2.5)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(title="data against prior", xlabel="number", ylabel="eigenvalue", yscale="log")
