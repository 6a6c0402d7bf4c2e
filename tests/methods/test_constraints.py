"""Constraints against the closed forms of a straight-line fit."""

import numpy as np
import pytest
import scipy.optimize
import ufl

import pdeflow as pf

import cases

X = np.linspace(0, 1, 5)
DESIGN, DATA = np.column_stack((np.ones(5), X)), 1 + 2 * X
METHODS = [pf.Flow(), pf.GaussNewton(), pf.ConjugateGradient(), pf.LBFGS()]


def fit_with(conditions, method=None, x=X, **start):
    model, u = cases.line(**start)
    observed = pf.Observation(model, u, pf.Points(x), data=1 + 2 * x, noise=pf.Normal(0.1))
    constraints = map(pf.Constraint, conditions(*model.parameters))
    return pf.estimate(pf.Problem(observed, *constraints), method)


@pytest.mark.parametrize("method", METHODS, ids=lambda each: each.name)
@pytest.mark.parametrize("relation", [ufl.eq, ufl.le])
def test_an_affine_constraint_with_its_standard_errors(method, relation):
    fit = fit_with(lambda a, b: [relation(a + b, 2.0), b >= -5], method)
    column = DESIGN @ [-1, 1]  # offset = 2 - slope
    slope = column @ (DATA - 2) / (column @ column)
    assert fit.converged
    assert fit.values == pytest.approx({"offset": 2 - slope, "slope": slope}, abs=1e-3)
    assert sum(fit.values.values()) == pytest.approx(2, abs=1e-7)
    assert list(fit.stderr.values()) == pytest.approx([0.1 / np.linalg.norm(column)] * 2)
    *active, poor = fit.warnings
    assert active == ["constraint 1 is active; the errors take it as an equality"] * (
        relation is ufl.le
    )
    assert poor.startswith("poor fit")  # the data break the constraint


@pytest.mark.parametrize("method", METHODS[:2], ids=lambda each: each.name)
def test_a_large_start_does_not_loosen_a_constraint(method):
    fit = fit_with(lambda a, b: [b <= 1.99], method, slope=1e6)
    assert fit.values == pytest.approx({"offset": 1.005, "slope": 1.99}, rel=1e-5)


def test_a_curved_constraint():
    fit = fit_with(lambda a, b: [a**2 + b**2 <= 1])
    best = scipy.optimize.minimize_scalar(
        lambda angle: np.sum((DESIGN @ [np.cos(angle), np.sin(angle)] - DATA) ** 2), (0, 1)
    )
    assert list(fit.values.values()) == pytest.approx([np.cos(best.x), np.sin(best.x)], abs=1e-6)
    assert fit.objective == pytest.approx(best.fun / 0.02 + 5 * np.log(0.1 * np.sqrt(2 * np.pi)))


def test_an_equality_makes_parameters_identifiable():
    fit = fit_with(lambda a, b: [ufl.eq(b, 2 * a)], x=np.array([1.0]))
    assert fit.values == pytest.approx({"offset": 1, "slope": 2})
    assert fit.stderr == pytest.approx({"offset": 0.1 / 3, "slope": 0.2 / 3})


def test_constraints_that_cannot_be_met_are_not_converged():
    [start] = fit_with(lambda a, b: [a >= 2, a <= 1]).starts
    assert "constraints are not met" in start.status


@pytest.mark.parametrize(
    ("condition", "message"),
    [(lambda a, u: a == 1, "ufl.eq"), (lambda a, u: a <= u, "bound a functional")],
)
def test_bad_constraints(condition, message):
    model, u = cases.line()
    with pytest.raises(pf.InputError, match=message):
        pf.Constraint(condition(model.parameters[0], u))
