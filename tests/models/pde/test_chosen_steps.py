"""The steps that a Transient chooses miss nothing that matters, in any units."""

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import pdeflow as pf
from pdeflow.models.pde.transient import adaptation

from cases import MIDDLE, predict, state_and_test, uniform, unit_mesh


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


def test_chosen_steps_resolve_a_trace_that_oscillates_beside_a_still_bulk():
    domain = unit_mesh(1, 1)
    w, test = state_and_test(domain, ("Lagrange", 1, (2,)))
    t = fem.Constant(domain, 0.0)
    model = pf.Transient(
        -1e-15 * ufl.cos(150 * t) * w[0] * test[1] * dx, w, (1, 0), t, accuracy=1e-2
    )
    assert 150e15 * predict(model, w[1], MIDDLE, [1.0]) == pytest.approx(np.sin(150), abs=1e-2)


def test_chosen_steps_are_as_accurate_in_kelvin_as_in_celsius():
    model, u = uniform(lambda u, t, a: 300 - u, 300.01, end=50.0)
    assert predict(model, u - 300, MIDDLE, [1.0]) == pytest.approx(0.01 / np.e, rel=1e-3)
    assert pf.Problem(pf.Cost((u - 300) ** 2 * dx, model)).value() == pytest.approx(5e-5, rel=2e-3)


def test_long_steps_do_not_damp_a_seed_beside_a_region_that_is_full():
    domain = unit_mesh(1, 2)
    u, v = state_and_test(domain, ("DG", 0))
    seed = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, 1, 1e-6)
    model = pf.Transient(-u * (1 - u) * v * dx, u, seed)
    assert predict(model, u, pf.Points([0.9]), [300.0]) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    "options", [None, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-7}]
)
def test_a_state_at_rest_needs_no_more_steps_than_the_first(options):
    domain = unit_mesh(1, 400)
    u, v = state_and_test(domain)
    F = (u.dx(0) * v.dx(0) + (u - ufl.SpatialCoordinate(domain)[0]) * v) * dx
    model = pf.Transient(F, u, pf.Steady(F, u), petsc_options=options)
    problem = pf.Problem(pf.Observation(model, u, MIDDLE, times=[10.0]))
    assert problem.predict()[0] == pytest.approx(0.5)
    objective = problem._objective
    point = objective.solve_accurately(objective.variables.start())
    assert point.objective.timelines[model].step_count == 8


@pytest.mark.parametrize("decades", [3, 6])
def test_a_record_over_decades_gets_graded_steps_in_few_passes(decades, monkeypatch):
    """A face of a deep slab is suddenly heated, so u = erfc(x / (2 sqrt(t)))."""
    passes = []
    estimate = adaptation.estimate_error
    monkeypatch.setattr(
        adaptation,
        "estimate_error",
        lambda *given, **named: passes.append(None) or estimate(*given, **named),
    )
    slab = unit_mesh(1, 120)
    slab.geometry.x[:, 0] = 1e-5 * np.expm1(14 * slab.geometry.x[:, 0])
    u, v = state_and_test(slab, ("Lagrange", 2))
    face = pf.Dirichlet(u.function_space, 1.0, lambda x: x[0] == 0)
    model = pf.Transient(u.dx(0) * v.dx(0) * ufl.dx, u, 0.0, bcs=face)
    times = np.logspace(-decades, 0, decades + 1)
    problem = pf.Problem(pf.Observation(model, u, pf.Points(np.sqrt(times)), times=times))
    np.testing.assert_allclose(problem.predict()[0], scipy.special.erfc(0.5), atol=3e-4)

    assert len(passes) <= 4
    [timeline] = problem._last[1].objective.timelines.values()
    in_each_decade, _ = np.histogram(timeline.grid.times, times)
    assert in_each_decade.min() >= 4
    assert in_each_decade.max() <= 64
