"""Model discovery: which terms of a library are kept, and what can be done with them."""

import numpy as np
import pytest
import ufl

import pdeflow as pf
from pdeflow.examples import cstr

from cases import WORLD, point_state


def logistic(condition=None):
    point, x = point_state()
    rate = pf.Parameter(point, "rate", 5.0, bounds=(4, 9))
    terms = {"1": 1, "x": x, "x^2": x**2, "x^3": x**3, "wave": ufl.sin(rate * x)}
    law = pf.library(point, "growth", terms)
    model, times = pf.ODE(law, x, 0.1), np.linspace(0, 6, 61)
    data = 3 / (1 + 29 * np.exp(-1.5 * times))
    constraints = (
        [pf.Constraint(condition({p.name: p for p in model.parameters}))] if condition else []
    )
    return pf.Problem(pf.Observation(model, x, times=times, data=data), *constraints)


def test_a_discovered_model_can_be_simulated_and_fitted():
    found = pf.discover(logistic(), threshold=0.05, ridge=1e-8)
    assert found.laws["growth"] == pytest.approx({"x": 1.5, "x^2": -0.5}, rel=1e-3)
    assert set(found.values) == {"growth: x", "growth: x^2"}
    assert not found.warnings
    assert " x - 0.49" in str(found) or " x - 0.5" in str(found)
    later = pf.Problem(pf.Observation(found.model, found.model.state, times=30.0))
    assert later.predict()[0] == pytest.approx(3.0, rel=1e-3)
    assert pf.estimate(found.problem).values == pytest.approx(
        {"growth: x": 1.5, "growth: x^2": -0.5}
    )


def test_a_constraint_outlives_the_terms_that_were_dropped():
    found = pf.discover(logistic(lambda p: p["growth: x"] + p["growth: x^3"] <= 1.49), 0.2, 1e-5)
    assert list(found.laws["growth"]) == ["x", "x^2"]
    assert pf.estimate(found.problem).values["growth: x"] == pytest.approx(1.49)


def test_dropping_a_term_that_matters_draws_a_warning():
    point, x = point_state()
    model = pf.ODE(pf.library(point, "growth", {"1": 1, "x": x, "x^2": x**2}), x, 0.1)
    times = np.linspace(0, 1, 41)
    data = 20.1 * np.exp(times / 10) - 20  # dx/dt = 2 + x / 10
    found = pf.discover(pf.Problem(pf.Observation(model, x, times=times, data=data)), 0.2)
    assert list(found.laws["growth"]) == ["1"]
    [warning] = found.warnings
    assert "times worse than all terms" in warning


def test_a_threshold_that_removes_every_term_says_so():
    with pytest.raises(pf.SolveError, match="threshold 50 removes every term; the largest"):
        pf.discover(logistic(), threshold=50)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: pf.discover(cstr.problem(WORLD), 0.1), r"with a library\(...\)"),
        (lambda: pf.discover(logistic(), -1), "threshold must be"),
        (lambda: pf.library(point_state()[0], "r", [1]), "dict of terms"),
        (lambda: pf.library(point_state()[0], "r", {"a": (1, 2)}), "must be a scalar"),
    ],
)
def test_bad_input(mistake, message):
    with pytest.raises(pf.InputError, match=message):
        mistake()
