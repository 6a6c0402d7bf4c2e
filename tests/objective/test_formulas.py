"""Observations that have no model."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeflow as pf

import cases


def test_a_calibration_curve_shares_its_gain_with_a_pde():
    model, u = cases.line()
    gain = pf.Parameter(model.space.mesh, "gain", 1.0, log=True)
    x = np.array([0.0, 0.5, 1.0])
    image = pf.Observation(model, gain * u, pf.Points(x), data=4 * (2 + 3 * x))
    standards = pf.per_experiment(pf.point_mesh(cases.WORLD, 3), [1, 2, 5])
    curve = pf.Observation(None, gain * standards, data=[4, 8, 20])
    problem = pf.Problem(image, curve)
    assert problem.models == (model,)
    assert pf.taylor_test(problem).passed
    fit = pf.estimate(problem)
    assert fit.values == pytest.approx({"offset": 2, "slope": 3, "gain": 4})
    assert not fit.warnings


def test_a_formula_is_taken_at_points_over_a_measure_or_as_one_number():
    domain = cases.unit_mesh(1, 4)
    [x] = ufl.SpatialCoordinate(domain)
    k = pf.Parameter(domain, "k", 3.0)
    f = pf.Field(fem.functionspace(domain, ("Lagrange", 1)), "f", 2.0)
    problem = pf.Problem(
        pf.Observation(None, k * x**2, pf.Points([0.3, 1.0]), data=[0, 0]),
        pf.Observation(None, k * x**2, ufl.dx, data=[0]),
        pf.Observation(None, k**2, data=[0, 0]),
        pf.Observation(None, k * f, pf.Points([0.1]), data=[0]),
    )
    np.testing.assert_allclose(np.concatenate(problem.predict()), [0.27, 3, 1, 9, 9, 6])
    assert pf.taylor_test(problem).passed


def test_a_formula_of_an_input_follows_the_times_of_its_rows():
    point = pf.point_mesh(cases.WORLD)
    trend = pf.Parameter(point, "slope", 2.0) * pf.Input(point, [0, 10], [0, 10])
    [predicted] = pf.Problem(pf.Observation(None, trend, times=[1, 4])).predict()
    np.testing.assert_allclose(predicted, [2, 8])
    with pytest.raises(pf.InputError, match="without times= has no time"):
        pf.Observation(None, trend)


def test_a_formula_refuses_a_state_and_plain_numbers():
    _, u = cases.line()
    with pytest.raises(pf.InputError, match="the state of a model"):
        pf.Observation(None, u, pf.Points([0.5]))
    with pytest.raises(pf.InputError, match="needs a formula of parameters"):
        pf.Observation(None, 2.0, data=[1])


def test_parameters_of_very_different_sizes_are_fitted_from_afar():
    """Meyer's thermistor curve, whose parameters span six decades along a narrow valley."""
    x = np.arange(50.0, 130, 5)
    truth = {"b1": 0.0056, "b2": 6180.0, "b3": 345.0}
    rows = pf.point_mesh(cases.WORLD, len(x))
    b1, b2, b3 = (pf.Parameter(rows, *start) for start in zip(truth, (2, 4e5, 2.5e4), strict=True))
    curve = b1 * ufl.exp(b2 / (pf.per_experiment(rows, x) + b3))
    data = truth["b1"] * np.exp(truth["b2"] / (x + truth["b3"]))
    fit = pf.estimate(pf.Problem(pf.Observation(None, curve, data=data)))
    assert fit.converged
    assert fit.values == pytest.approx(truth, rel=1e-5)
