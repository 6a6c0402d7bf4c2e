"""A fit as one HTML page, and each of its plots as a Matplotlib figure. Neither needs DOLFINx."""

from pdeflow.report.data import data_and_fit, residuals
from pdeflow.report.page import write
from pdeflow.report.search import convergence, objectives
from pdeflow.report.states import fields
from pdeflow.report.uncertainty import correlations, profiles

__all__ = [
    "convergence",
    "correlations",
    "data_and_fit",
    "fields",
    "objectives",
    "profiles",
    "residuals",
    "write",
]
