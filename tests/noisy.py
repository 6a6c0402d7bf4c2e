"""Each noise law on each kind of model, with the same likelihood from `scipy.stats`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx

import pdeflow as pf

import cases

STARTS = {"a": 0.8, "b": 0.1, "c": 5.0}

# Two series of six rows, which are shuffled.
ORDER = np.random.default_rng(0).permutation(12)
SERIES = np.repeat([0, 1], 6)[ORDER]
TIMES = np.array([0.1, 0.2, 0.4, 0.5, 0.8, 1.0, 0.1, 0.3, 0.4, 0.7, 0.9, 1.0])[ORDER]
DATA = np.array([9, 14, 8, np.nan, 11, 5, 12, 7, 10, 16, 6, 9])[ORDER]
CENSORED = np.array([0, 1, 0, 0, -1, 0, -1, 0, 0, 1, -1, 0])[ORDER]


@dataclass(frozen=True)
class Law:
    """A law of the parameters a, b, c and the observable, and SciPy's of their values."""

    make: Callable
    reference: Callable
    is_correlated: bool = False


def negative_binomial(y, k):
    return scipy.stats.nbinom(k, k / (k + y))


LAWS = {
    "normal": Law(
        lambda a, b, c, y: pf.Normal(a + b * y), lambda a, b, c, y: scipy.stats.norm(y, a + b * y)
    ),
    "log-normal": Law(
        lambda a, b, c, y: pf.LogNormal(a * b),
        lambda a, b, c, y: scipy.stats.lognorm(a * b, scale=y),
    ),
    "Student": Law(
        lambda a, b, c, y: pf.StudentT(a + b * y, c),
        lambda a, b, c, y: scipy.stats.t(c, y, a + b * y),
    ),
    "Laplace": Law(
        lambda a, b, c, y: pf.Laplace(a + b * y),
        lambda a, b, c, y: scipy.stats.laplace(y, a + b * y),
    ),
    "Poisson": Law(lambda a, b, c, y: pf.Poisson(), lambda a, b, c, y: scipy.stats.poisson(y)),
    "negative binomial": Law(
        lambda a, b, c, y: pf.NegativeBinomial(a + b * y),
        lambda a, b, c, y: negative_binomial(y, a + b * y),
    ),
    "correlated": Law(
        lambda a, b, c, y: pf.Normal(a + b * y, correlation=c),
        lambda a, b, c, y: scipy.stats.norm(y, a + b * y),
        is_correlated=True,
    ),
    "correlated log-normal": Law(
        lambda a, b, c, y: pf.LogNormal(a, correlation=b),
        lambda a, b, c, y: scipy.stats.lognorm(a, scale=y),
        is_correlated=True,
    ),
}

# Each law, and whether some of its rows are censored.
VARIANTS = [
    (name, censored)
    for name, law in LAWS.items()
    for censored in ([False] if law.is_correlated else [False, True])
]


def steady(comm):
    domain = cases.unit_mesh(1, 6, comm)
    u, v = cases.state_and_test(domain)
    rate = pf.Parameter(domain, "rate", 0.7, log=True)
    model = pf.Steady((u.dx(0) * v.dx(0) + rate * u * v) * dx - 4 * v * ufl.ds, u)
    return model, u, {"at": pf.Points(0.1 + 0.7 * SERIES)}


def transient(comm):
    domain = cases.unit_mesh(1, 6, comm)
    u, v = cases.state_and_test(domain)
    rate = pf.Parameter(domain, "rate", 0.7, log=True)
    F = (u.dx(0) * v.dx(0) + rate * u * v) * dx - v * ufl.ds
    model = pf.Transient(F, u, initial=12.0, dt=0.1)
    return model, u, {"at": pf.Points(0.1 + 0.7 * SERIES), "times": TIMES}


def ode(comm):
    points = pf.point_mesh(comm, 2)
    x = fem.Function(fem.functionspace(points, ("DG", 0)))
    rate = pf.Parameter(points, "rate", 0.7, log=True)
    model = pf.ODE(2 - rate * x, x, initial=[12.0, 14.0], accuracy=1e-11)
    return model, x, {"experiment": SERIES, "times": TIMES}


MODELS = {"steady": steady, "transient": transient, "ode": ode}


def problem(made, law, censored=False, **options):
    """The problem of a law, on what one of the `MODELS` has made."""
    model, state, rows = made
    a, b, c = (pf.Parameter(model.space.mesh, *start, log=True) for start in STARTS.items())
    if LAWS[law].is_correlated:
        rows = rows | {"times": TIMES}
    options = {"data": DATA, "censored": CENSORED if censored else None} | options
    noise = LAWS[law].make(a, b, c, state)
    del a, b, c  # a fit refuses a parameter that is alive and unused
    return pf.Problem(pf.Observation(model, state, noise=noise, **rows, **options))


def negative_log_likelihood(law, censored, y):
    """SciPy's, at the predictions y and the `STARTS`."""
    used = ~np.isnan(DATA)
    data = DATA[used]
    frozen = LAWS[law].reference(**STARTS, y=y[used])
    if LAWS[law].is_correlated:
        is_log = "log" in law
        tau = STARTS["b" if is_log else "c"]
        sigma = np.full(len(data), STARTS["a"]) if is_log else frozen.std()
        same_series = SERIES[used, None] == SERIES[used]
        correlation = np.exp(-np.abs(TIMES[used, None] - TIMES[used]) / tau) * same_series
        errors = np.log(data / y[used]) if is_log else data - y[used]
        normal = scipy.stats.multivariate_normal(cov=correlation * np.outer(sigma, sigma))
        return is_log * np.log(data).sum() - normal.logpdf(errors)
    is_discrete = hasattr(frozen.dist, "pmf")
    measured = frozen.logpmf(data) if is_discrete else frozen.logpdf(data)
    sides = CENSORED[used] * censored
    tails = np.where(sides < 0, frozen.logcdf(data), frozen.logsf(data - is_discrete))
    return -np.where(sides == 0, measured, tails).sum()
