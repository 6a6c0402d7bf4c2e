"""Fields with times, and fields as boundary values."""

import tracemalloc

import designs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import pdeflow as pf

from cases import MIDDLE, WORLD, everywhere, left, state_and_test, unit_mesh

TIMES = np.array([0.0, 0.2, 0.5, 1.0])


def heated(start=0.0, times=TIMES, cells=4, loss=0.0, bounds=None, **options):
    """du/dt = u'' - loss u + f, without flux."""
    u, v = state_and_test(unit_mesh(1, cells))
    f = pf.Field(u.function_space, "f", start, bounds, times=times)
    loss = fem.Constant(f.mesh, loss)
    return f, pf.Transient((u.dx(0) * v.dx(0) + (loss * u - f) * v) * dx, u, 0.0, **options)


def test_the_values_are_joined_by_lines_and_held_outside():
    f, model = heated([0.0, 1.0, 1.0, 3.0])
    seen = pf.Observation(model, [model.state, f], MIDDLE, times=[0.1, 0.75, 2.0])
    [predicted] = pf.Problem(seen).predict()
    np.testing.assert_allclose(predicted, [[0.025, 0.5], [0.775, 2.0], [4.4, 3.0]], rtol=1e-9)


def test_regularizations_integrate_over_the_times():
    V = fem.functionspace(unit_mesh(1, 4), ("Lagrange", 1))
    f = pf.Field(V, "f", [lambda x, t=t: t * x[0] for t in TIMES], times=TIMES)
    assert pf.Problem(pf.L2(f, 2.0)).value() == pytest.approx(1 / 9)
    assert pf.Problem(pf.H1(f, 2.0)).value() == pytest.approx(1 / 3)
    slopes = pf.Problem(pf.Cost(3 * f * dx)).gradient()["f"]
    np.testing.assert_allclose([each.x.array for each in slopes], np.full((4, 5), 3.0))


def steering(count=21, cells=4, upper=None):
    f, model = heated(0.0, np.linspace(0, 1, count), cells, 1.0, (None, upper), dt=0.025, end=1.0)
    return pf.Problem(pf.Cost(5 * (model.state - 1) ** 2 * dx, model, "final"), pf.L2(f, 1.0))


@pytest.mark.parametrize("method", [pf.NewtonCG(), pf.LBFGS(), pf.Flow()], ids=lambda m: m.name)
def test_the_optimal_control_under_a_bound(method):
    """It is min(c exp(t - 1), upper), with c = 10 (1 - u(1))."""
    fit = pf.estimate(steering(upper=1.8), method)
    t = np.linspace(0, 1, 2001)
    c = 2.0
    for _ in range(200):
        reached = np.trapezoid(np.minimum(c * np.exp(t - 1), 1.8) * np.exp(t - 1), t)
        c += 0.1 * (10 * (1 - reached) - c)
    control = fit.values["f"]
    assert fit.converged and not fit.warnings and control.values.max() == 1.8
    expected = np.minimum(c * np.exp(control.times - 1), 1.8)
    np.testing.assert_allclose(control.values, np.outer(expected, np.ones(5)), atol=0.02)


def test_the_result_is_saved_shown_and_starts_another_fit(tmp_path):
    problem = steering()
    fit = pf.estimate(problem, pf.NewtonCG(), out=tmp_path)
    control = pf.load(tmp_path).values["f"]
    np.testing.assert_array_equal(control.values, fit.values["f"].values)
    assert "5 nodes at 21 times" in str(fit)
    assert (tmp_path / "fields" / "f.pvd").read_text().count("timestep=") == 21
    assert pf.report.fields(fit).axes[0].get_legend().texts[-1].get_text() == "t = 1"
    assert pf.estimate(problem, pf.NewtonCG(), out=tmp_path).objective == fit.objective

    V = problem.models[0].state.function_space
    between = control.at(0.525).function(V).x.array
    assert between == pytest.approx(control.values[10:12].mean(axis=0))
    assert steering(count=41).value({"f": control}) == pytest.approx(fit.objective)
    with pytest.raises(pf.InputError, match="choose one"):
        control.function(V)


def test_checkpoints_give_the_same_derivatives():
    def derivatives(**options):
        objective = designs.timed_control(**options)._objective
        point = objective.solve(objective.variables.start())
        products = point.hessian_action(point.theta), point.gauss_newton_action(point.theta)
        return np.concatenate([point.gradient, *products])

    np.testing.assert_allclose(derivatives(memory=5e-4), derivatives(), rtol=1e-9, atol=1e-13)


def test_a_switch_that_moves_sees_the_field_change_in_time():
    u, v = state_and_test(unit_mesh(1, 4))
    V = u.function_space
    f, t = pf.Field(V, "f", [0.0, 2.0], times=[0, 1]), fem.Constant(V.mesh, 0.0)
    is_on = ufl.conditional(t < pf.Parameter(V.mesh, "off", 0.6), 1.0, 0.0)
    model = pf.Transient((u.dx(0) * v.dx(0) - is_on * f * v) * dx, u, 0.0, t, dt=0.25, end=1.0)
    problem = pf.Problem(pf.Cost(u * dx, model, "final"))
    assert (problem.value(), problem.gradient()["off"]) == pytest.approx((0.36, 1.2))


def test_a_gradient_stays_within_the_memory_and_the_control():
    f, model = heated(times=np.linspace(0, 1, 101), cells=1000, dt=0.005, end=1.0, memory=3.0)
    problem = pf.Problem(pf.Cost(((model.state - 1) ** 2 + f**2) * dx, model), pf.L2(f, 1.0))
    problem.gradient()
    tracemalloc.start()
    problem.gradient({"f": 1.0})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3e6 + f.value.nbytes


def test_what_has_no_time_refuses_a_field_with_times():
    f, model = heated()
    V, u = f.function_space, model.state
    refusals = [
        (lambda: pf.Steady((u - f) * ufl.TestFunction(V) * dx, u), "Steady model has no time"),
        (lambda: pf.Observation(None, f, MIDDLE), "has no time"),
        (model.steady_state, "no state of rest"),
        (lambda: pf.Matern(f, 1.0, 0.1), "no field with times"),
        (lambda: pf.Field(V, "g", times=[1.0]), "two times or more"),
        (lambda: pf.Field(V, "g", times=[1.0, 0.5]), "increasing"),
        (lambda: pf.Field(V, "g", np.ones(5), times=np.arange(5)), "could be one for each time"),
        (lambda: pf.Field(V, "g", np.ones((3, 5)), times=TIMES), "shape"),
    ]
    for make, message in refusals:
        with pytest.raises(pf.InputError, match=message):
            make()


def test_a_start_or_a_bound_does_not_follow_the_time():
    u, v = state_and_test(unit_mesh(1, 2))
    V = u.function_space
    t = fem.Constant(V.mesh, 0.0)
    for start in (pf.Input(V.mesh, [0, 1], [1, 2]), lambda x, t: t * x[0]):
        with pytest.raises(pf.InputError, match="values for each time"):
            pf.Field(V, "f", start, times=TIMES)
    f = pf.Field(V, "f", bounds=(0, 1 + t), times=TIMES)
    model = pf.Transient(-f * v * dx, u, 0.0, t, dt=0.5, end=1.0)
    with pytest.raises(pf.InputError, match="'f' holds the time t"):
        pf.Problem(pf.Cost(u**2 * dx, model))


def test_a_dirichlet_control_takes_as_many_steps_on_any_mesh():
    counts = []
    for cells in (12, 48):
        square = unit_mesh(2, cells, WORLD)
        u, v = state_and_test(square)
        V, x = u.function_space, ufl.SpatialCoordinate(square)
        g = pf.Field(V, "g", 0.0)
        model = pf.Steady(inner(grad(u), grad(v)) * dx, u, pf.Dirichlet(V, g, everywhere))
        target = x[0] - 2 * x[1]
        terms = pf.Cost((u - target) ** 2 * dx, model), pf.L2(g, 1e-2, target, measure=ufl.ds)
        fit = pf.estimate(pf.Problem(*terms), pf.NewtonCG())
        points, values = fit.values["g"].points, fit.values["g"].values
        is_on_edge = np.any((points[:, :2] < 1e-9) | (points[:, :2] > 1 - 1e-9), axis=1)
        assert fit.converged and not values[~is_on_edge].any()
        assert values[is_on_edge] == pytest.approx(points[is_on_edge] @ [1, -2, 0], abs=1e-5)
        counts.append(fit.starts[0].iterations)
    assert counts[1] <= counts[0] + 1


def test_a_boundary_value_may_be_a_sum_of_hundreds_of_terms():
    """The state is the constant sum of the weighted components, so the gradient is the weights."""
    u, v = state_and_test(unit_mesh(1, 2))
    weights = np.linspace(1, 2, 300)
    c = pf.Parameter(u.function_space.mesh, "c", np.ones(300))
    value = sum(float(weight) * c[k] for k, weight in enumerate(weights))
    model = pf.Steady(u.dx(0) * v.dx(0) * dx, u, pf.Dirichlet(u.function_space, value, left))
    assert pf.Problem(pf.Cost(u * dx, model)).gradient()["c"] == pytest.approx(weights)


@pytest.mark.parametrize("name", designs.TAYLOR_CASES)
def test_taylor_rates(name):
    rates = pf.taylor_test(designs.TAYLOR_CASES[name](WORLD))
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.02)
