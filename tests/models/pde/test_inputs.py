"""An `Input` on a mesh of cells: in forms, boundary values, observables and costs."""

import numpy as np
import pytest
import scipy.integrate
import ufl
from dolfinx import fem
from ufl import dx

import pdeflow as pf
from pdeflow.core.solvers.ksp import Solver
from pdeflow.models.pde.transient.tableau import GAMMA, on_ladder
from pdeflow.objective.problem import objective_of

import cases

MIDDLE = pf.Points([0.5])


def tank(times, values, hold=False, loss=0.0, start=0.0, **options):
    """du/dt = input - loss u, the same all along a rod."""
    domain = cases.unit_mesh(1, 2)
    u, v = cases.state_and_test(domain)
    inflow = pf.Input(domain, times, values, hold)
    F = (fem.Constant(domain, loss) * u - inflow) * v * dx
    t = fem.Constant(domain, start) if start else None
    return pf.Transient(F, u, initial=0.0, t=t, **options), u, inflow


def predicted(model, expression, times, at=MIDDLE):
    return pf.Problem(pf.Observation(model, expression, at, times=times)).predict()[0]


def irregular(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.uniform(0.2, 1.8, count)) / count, rng.normal(size=count)


@pytest.mark.parametrize("start", [0.0, 1.7e9])
@pytest.mark.parametrize("hold", [False, True])
def test_a_source_adds_up_exactly_whatever_the_step(hold, start):
    times = start + 3600 * np.array([0, 1, 1.01, 2.5, 7])
    values = np.array([1.0, 40, -2, 3, 5])
    model, u, _ = tank(times, values, hold, start=start, dt=1e5)
    heights = values[:-1] if hold else (values[:-1] + values[1:]) / 2
    totals = np.cumsum(heights * np.diff(times))
    np.testing.assert_allclose(predicted(model, u, times[1:]), totals, rtol=1e-7)


def test_steps_between_irregular_times_have_order_two():
    times, values = irregular(12)
    exact, _ = scipy.integrate.quad(
        lambda s: np.exp(3 * (s - 1)) * np.interp(s, times, values), 0, 1, points=times[times < 1]
    )
    model, u, _ = tank(times, values, loss=3.0, dt=0.02)
    objective = objective_of(pf.Problem(pf.Observation(model, u, MIDDLE, times=1.0)), False)
    errors = []
    for _ in range(3):
        errors.append(objective.predict(objective.solve(np.zeros(0)))[0][0] - exact)
        objective = objective.halved([model])
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.05)


@pytest.mark.parametrize("size", [0.708, 0.9, 1.0, 1.2, 1.414, 5.0])
def test_each_method_of_the_ladder_is_l_stable_and_as_accurate_as_two_stages(size):
    tableau = on_ladder(size, base=1.0)
    assert np.log2(tableau.shift * GAMMA) == pytest.approx(-round(np.log2(size)))

    def growth(z):
        states = []
        for factors in tableau.extrapolations:
            anchor = 1 + sum(f * (state - 1) for f, state in zip(factors, states, strict=True))
            states.append(anchor / (1 - z / (tableau.shift * size)))
        return states[-1]

    assert np.abs(growth(1j * np.geomspace(1e-2, 1e6, 400))).max() <= 1 + 1e-12
    assert abs(growth(-1e9)) < 1e-7
    assert abs(growth(1e-3) - np.exp(1e-3)) < 0.041 * 1e-9


@pytest.mark.parametrize("dt", [None, 1.0])
def test_irregular_times_share_a_few_factorizations(monkeypatch, dt):
    times, values = irregular(150)
    model, u, _ = tank(times, values, loss=3.0, dt=dt)
    problem = pf.Problem(pf.Observation(model, u, MIDDLE, times=times))
    factored = []
    test = Solver._test_candidates
    monkeypatch.setattr(Solver, "_test_candidates", lambda self: factored.append(test(self)))
    problem.predict()
    assert 2 < len(factored) < 12


def test_a_wave_at_the_surface_enters_as_the_closed_form_says():
    domain = cases.unit_mesh(1, 10)
    u, v = cases.state_and_test(domain, ("Lagrange", 2))
    [x] = ufl.SpatialCoordinate(domain)
    depth = np.sqrt(0.1 / np.pi)

    def wave(z, days, library=np):
        return library.exp(-z / depth) * library.sin(2 * np.pi * days - z / depth)

    days = np.append(0, irregular(200)[0])
    ends = [
        pf.Dirichlet(u.function_space, pf.Input(domain, days, wave(z, days)), where)
        for z, where in [(0, cases.left), (1, cases.right)]
    ]
    model = pf.Transient(0.1 * u.dx(0) * v.dx(0) * dx, u, wave(x, 0, ufl), bcs=ends)
    found = predicted(model, u, days, pf.Points([0.2]))
    np.testing.assert_allclose(found, wave(0.2, days), atol=1e-3)


def test_observables_and_costs_see_the_right_side_of_a_jump():
    model, u, inflow = tank([0, 0.9, 2], [1, 3, 7], hold=True, dt=0.5, end=2.0)
    for at in (MIDDLE, dx):
        np.testing.assert_allclose(predicted(model, inflow, [0.5, 30 * 0.03, 2], at), [1, 3, 7])
    cost = pf.Cost(inflow**2 * dx(domain=u.function_space.mesh), model)
    assert pf.Problem(cost).value() == pytest.approx(0.9 + 9 * 1.1)


def test_at_rest_an_input_has_its_last_value():
    model, u, inflow = tank([0, 1, 2], [5, 1, 6], loss=2.0)
    assert predicted(model, u + inflow, np.inf) == pytest.approx([9.0])


@pytest.mark.parametrize("cubic", [0.0, 0.5])
def test_controls_have_exact_derivatives(cubic):
    problem = cases.driven(cubic=cubic)
    rates = pf.taylor_test(problem)
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.15)
    objective = objective_of(problem)
    by_adjoint = objective.solve(objective.variables.start())
    products = [by_adjoint.gauss_newton_action(unit) for unit in np.eye(6)]
    by_tangents = objective.solve(by_adjoint.theta)
    np.testing.assert_allclose(by_tangents.gauss_newton, products, atol=1e-9)
    np.testing.assert_allclose(by_tangents.gradient, by_adjoint.gradient)


def test_a_longer_record_or_control_compiles_nothing():
    def gradient(count):
        domain = cases.unit_mesh(1, 4)
        u, v = cases.state_and_test(domain)
        times, values = irregular(count, seed=count)
        control = pf.Input(domain, times, pf.Parameter(domain, "flux", values))
        end = pf.Dirichlet(u.function_space, pf.Input(domain, times, values), cases.left)
        F = u.dx(0) * v.dx(0) * dx - control * v * ufl.ds
        model = pf.Transient(F, u, initial=0.0, bcs=end, dt=1.0)
        return pf.Problem(pf.Observation(model, u, MIDDLE, times=1.0, data=[1])).gradient()

    gradient(3)
    compiled = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pdeflow.core.compile.compiler._Compiler", lambda *_: compiled.append(1))
        assert gradient(217)["flux"].shape == (217,)
    assert not compiled


@pytest.mark.parametrize(
    ("hold", "bridged"), [(False, [2, 2, 4, 6, 8, 8]), (True, [2] * 4 + [8] * 2)]
)
def test_gaps_are_bridged_and_counted(hold, bridged):
    times = np.arange(6.0)
    with pytest.warns(UserWarning, match="bridges 4 missing value.* in 3 gap.* t = 2 to 3"):
        model, u, inflow = tank(times, [np.nan, 2, np.nan, np.nan, 8, np.nan], hold, dt=1.0)
    np.testing.assert_allclose(predicted(model, inflow, times), bridged)
    gain = pf.Parameter(u.function_space.mesh, "gain", 1.0)
    fit = pf.estimate(
        pf.Problem(pf.Observation(model, gain * u, MIDDLE, times=[1, 5], data=[2, 9]))
    )
    assert any("bridges 4 missing" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1, 1, 2], [1, 2, 3, 4], "increasing numbers, but row 3 has 1 after 1"),
        ([0, np.nan], [1, 2], "row 2 has nan"),
        ([0, 1], [1, np.inf], "row 2 is infinite"),
        ([0, 1], [np.nan, np.nan], "all of them are missing"),
        ([0, 1], [[1, 2], [3, 4]], "the lengths differ"),
    ],
)
def test_a_bad_record_is_refused(times, values, message):
    with pytest.raises(pf.InputError, match=message):
        pf.Input(cases.unit_mesh(1, 2), times, values)


def test_whatever_has_no_time_refuses_an_input():
    model, u = cases.line()
    level = pf.Input(model.space.mesh, [0, 1], [1, 2])
    other, v = cases.state_and_test(model.space.mesh)
    for make in (
        lambda: pf.Steady((other - level) * v * dx, other),
        lambda: pf.Observation(model, level * u, MIDDLE),
        lambda: pf.Cost(level * u * dx, model),
        lambda: pf.Cost(level * dx(domain=model.space.mesh)),
    ):
        with pytest.raises(pf.InputError, match="has no time, so it cannot hold an Input"):
            make()
