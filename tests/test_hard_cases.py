"""Models on which a plausible solver gives a wrong answer without a word."""

import basix.ufl
import numpy as np
import pytest
import ufl
from ufl import div, dx, grad, inner

import pdeflow as pf

from cases import MIDDLE, everywhere, line, predict, scattered, state_and_test, uniform, unit_mesh


@pytest.mark.parametrize("first", [1e-6, 1e-3, 0.1])
@pytest.mark.parametrize("end", [30.0, 250.0, 320.0, 500.0, 5000.0])
def test_long_steps_do_not_damp_a_growing_population(first, end):
    model, u = uniform(lambda u, t, a: a * u * (1 - u), first)
    expected = 1 / (1 + (1 / first - 1) * np.exp(-end))
    assert predict(model, u, MIDDLE, [end]) == pytest.approx(expected, rel=1e-3)


def test_small_late_values_count_under_log_normal_noise():
    model, u = uniform(lambda u, t, a: -a * u, 1.0)
    times = np.arange(1.0, 9.0)
    data, noise = np.exp(-2 * times), pf.LogNormal(0.01)
    fit = pf.estimate(
        pf.Problem(pf.Observation(model, u, MIDDLE, times=times, data=data, noise=noise))
    )
    assert abs(fit.values["a"] - 2) < 0.2 * fit.stderr["a"]


def test_a_smooth_pulse_between_two_observations_is_seen():
    model, u = uniform(lambda u, t, a: a * ufl.exp(-(((t - 3.7) / 0.05) ** 2)), 0.0)
    assert predict(model, u, MIDDLE, [10.0]) == pytest.approx(0.05 * np.sqrt(np.pi), rel=1e-3)


def test_a_pulse_is_seen_however_it_is_written():
    model, u = uniform(lambda u, t, a: ufl.conditional(abs(t - 3.7) < 1e-4, 5e3 * a, 0.0), 0.0)
    assert predict(model, u, MIDDLE, [10.0]) == pytest.approx(1.0)


def test_a_short_step_that_gains_much_likelihood_is_taken():
    model, u = line(slope=1.000005, offset=0.5)
    sensors, noise = pf.Points([0.0, 1.0]), pf.Normal(1e-7)
    problem = pf.Problem(pf.Observation(model, u, sensors, data=[0.5, 1.5], noise=noise))
    fit = pf.estimate(problem, pf.ConjugateGradient())
    assert abs(fit.values["slope"] - 1) < 0.1 * fit.stderr["slope"]


def test_an_integral_follows_a_target_that_moves_while_the_state_rests():
    model, u = uniform(lambda u, t, a: a * (1 - u), 1.0, end=8.0)
    cost = pf.Cost((u - ufl.cos(2 * np.pi * model.time)) ** 2 * dx, model)
    assert pf.Problem(cost).value() == pytest.approx(12.0, rel=1e-3)


def test_a_sudden_start_of_stokes_flow_needs_no_dt():
    domain = unit_mesh(2, 3)
    cell = domain.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    w, test = state_and_test(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q), W = ufl.split(w), ufl.split(test), w.function_space
    y = ufl.SpatialCoordinate(domain)[1]
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = pf.Dirichlet(
        W.sub(0), (4 * y * (1 - y), 0.0), lambda x: (x[0] < 1e-9) | (x[1] % 1 < 1e-9)
    )
    model = pf.Transient(F, w, 0.0, bcs=bcs, mass=inner(ufl.TrialFunctions(W)[0], v) * dx)
    assert predict(model, u[0], pf.Points([0.5, 0.5]), [2.0]) == pytest.approx(1.0, rel=1e-3)


def test_newton_solves_for_a_field_far_smaller_than_the_other():
    domain = unit_mesh(1, 2)
    w, test = state_and_test(domain, ("Lagrange", 1, (2,)))
    w.x.array[1::2] = 1e-6
    F = ((w[0] - 1e6) * test[0] + (1e9 * w[1] ** 2 - 4e-9) * test[1]) * dx
    assert pf.Steady(F, w).solve().x.array[1::2] == pytest.approx(2e-9, rel=1e-6)


def test_a_flux_in_a_mixed_space_is_observed_with_its_orientation():
    domain = unit_mesh(2, 4)
    cell, x = domain.basix_cell(), ufl.SpatialCoordinate(domain)
    parts = [basix.ufl.element("RT", cell, 2), basix.ufl.element("DG", cell, 1)]
    w, test = state_and_test(domain, basix.ufl.mixed_element(parts))
    model = pf.Steady(inner(w - ufl.as_vector((x[1], 2 * x[0], x[0])), test) * dx, w)
    xy = scattered(20, 2)
    expected = np.column_stack((xy[:, 1], 2 * xy[:, 0], xy[:, 0]))
    assert predict(model, w, pf.Points(xy), None) == pytest.approx(expected)


@pytest.mark.parametrize("method", [pf.Flow(), pf.GaussNewton()], ids=lambda each: each.name)
def test_a_tiny_parameter_that_starts_at_zero_is_fitted(method):
    model, u = line(slope=0.0, offset=0.0)
    x = np.linspace(0, 1, 5)
    problem = pf.Problem(pf.Observation(model, u, pf.Points(x), data=1e-12 * (2 + 3 * x)))
    values = pf.estimate(problem, method).values
    assert values == pytest.approx({"offset": 2e-12, "slope": 3e-12}, rel=1e-6, abs=0)


def test_the_trajectory_leaves_a_state_and_parameters_of_zero():
    model, u = line(slope=0.0, offset=0.0)
    problem = pf.Problem(pf.Observation(model, u, pf.Points([0.0, 1.0]), data=[2, 5]))
    fit = pf.estimate(problem, pf.Flow(mode="trajectory"))
    assert fit.values == pytest.approx({"offset": 2, "slope": 3})


def boundary_fit(value_of):
    domain = unit_mesh(1, 4)
    u, v = state_and_test(domain)
    bcs = pf.Dirichlet(u.function_space, value_of(pf.Parameter(domain, "b", 0.0)), everywhere)
    model = pf.Steady(inner(grad(u), grad(v)) * dx, u, bcs)
    return pf.estimate(pf.Problem(pf.Observation(model, u, MIDDLE, data=[4.0], noise=pf.Normal(1))))


def test_a_saddle_is_not_called_converged():
    [start] = boundary_fit(lambda b: b**2).starts
    assert "saddle" in start.status


def test_a_parameter_without_slope_gets_a_warning():
    fit = boundary_fit(lambda b: ufl.conditional(b < 1, 1.0, 4.0))
    assert np.isnan(fit.stderr["b"])
    assert "no slope by b" in fit.warnings[0]
