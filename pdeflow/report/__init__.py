"""A fit as one HTML page, and each of its plots as a Matplotlib figure. Neither needs DOLFINx.

`write` makes the page. Every other function takes a `Fit`, returns a figure, and raises
`InputError` if the fit has nothing for it to show. None of them is collective or uses pyplot.

Example:
    Relabel one plot of a saved fit, and write the whole page::

        fit = pf.load("run")
        figure = pf.report.data_and_fit(fit)
        figure.axes[0].set(xlabel="position, mm")
        figure.savefig("profile.pdf")
        pf.report.write(fit, "run.html")
"""

from pdeflow.report.diagnostics import quantiles, residuals
from pdeflow.report.laplace import laplace
from pdeflow.report.mesh import mesh_error
from pdeflow.report.observations import data_and_fit
from pdeflow.report.page import write
from pdeflow.report.posterior import marginals, pairs, predictive_bands, traces
from pdeflow.report.starts import convergence, objectives
from pdeflow.report.states import fields
from pdeflow.report.uncertainty import correlations, profiles

__all__ = [
    "convergence",
    "correlations",
    "data_and_fit",
    "fields",
    "laplace",
    "marginals",
    "mesh_error",
    "objectives",
    "pairs",
    "predictive_bands",
    "profiles",
    "quantiles",
    "residuals",
    "traces",
    "write",
]
