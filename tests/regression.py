"""A straight line through twelve points, whose statistics have closed forms."""

import numpy as np

import pdeflow as pf

import cases

X = np.linspace(0, 1, 12)
DATA = 1 + 2 * X + np.random.default_rng(0).normal(0, 0.1, len(X))
DESIGN = np.column_stack((np.ones(len(X)), X))
LINE, (SQUARES,), *_ = np.linalg.lstsq(DESIGN, DATA)
SPREAD = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))


def regression(noise=lambda domain: None, **declared):
    model, u = cases.line(**declared)
    return pf.Problem(
        pf.Observation(model, u, pf.Points(X), data=DATA, noise=noise(model.space.mesh))
    )


def pair(named):
    return [named["offset"], named["slope"]]


def known(domain):
    return pf.Normal(0.1)


def estimated(domain):
    return pf.Normal(pf.Parameter(domain, "s", 1.0, log=True))


def unstated(domain):
    return None
