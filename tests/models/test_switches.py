"""Models, observations and costs see the same switches in time, known or not."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import beta
from ufl import conditional, dx

import pdeflow as pf
from pdeflow.models.switches.roots import sign_changes

from cases import MIDDLE, WORLD, point_state, predict, state_and_test, switched, uniform, unit_mesh


@pytest.fixture(params=["Transient", "ODE"])
def tank(request):
    """Makes du/dt = rhs(u, t, a) from 1 up to t = 2, and gives the model, u, t, a and a place."""

    def make(rhs, **options):
        if request.param == "Transient":
            model, u = uniform(rhs, 1.0, end=2.0, **{"dt": 0.02} | options)
            return model, u, model.time, pf.Parameter(u.function_space.mesh, "a", 1.0), MIDDLE
        point, u = point_state()
        t, a = fem.Constant(point, 0.0), pf.Parameter(point, "a", 1.0)
        return pf.ODE(rhs(u, t, a), u, 1.0, t, end=2.0), u, t, a, None

    return make


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda t: 1e-14 - (t - 0.31) ** 2, 2),
        (lambda t: np.sin(20 * np.pi * t) - (1 - 1e-9), 20),
        (lambda t: np.sin(2 * np.pi * 4096 * t + 1), 8192),
    ],
)
def test_narrow_and_frequent_pulses_are_all_found(function, count):
    _, roots = sign_changes(lambda t: function(t)[None], 0.0, 1.0, np.zeros(0))
    assert len(roots) == count
    assert np.all((function(roots) > 0) != (function(np.nextafter(roots, 2)) > 0))


def test_a_cost_over_a_window_that_is_shorter_than_a_step(tank):
    model, u, t, _, _ = tank(lambda u, t, a: a + 0 * u)
    window = conditional(ufl.And(t > 0.503, t < 0.504), u, 0.0) + conditional(t > 0, 1.0, 0.0)
    assert pf.Problem(pf.Cost(window * dx, model)).value() == pytest.approx(2 + 1.5035e-3, rel=1e-9)


# On a node of the grid, between two, and where a known switch is too.
@pytest.mark.parametrize("time", [1.0, 0.713, 0.5])
def test_a_cost_from_an_unknown_time_on(tank, time):
    model, u, t, a, _ = tank(lambda u, t, a: -u)
    cost = conditional(t > a, u, 0.0) + conditional(t > 0.5, 1.0, 0.0)
    problem = pf.Problem(pf.Cost(cost * dx, model))
    assert problem.value({"a": time}) == pytest.approx(1.5 + np.exp(-time) - np.exp(-2), rel=1e-4)
    assert problem.gradient({"a": time})["a"] == pytest.approx(-np.exp(-time), rel=1e-4)


@pytest.mark.parametrize("time", [1.0, 0.713, 0.5, 0.0])
def test_a_feed_from_an_unknown_time_on(tank, time):
    model, u, *_, at = tank(
        lambda u, t, a: conditional(t > a, 3, 0) + conditional(t > 0.5, 7, 0) - u
    )
    problem = pf.Problem(pf.Observation(model, u, at, times=[2.0], data=[0.0]))
    exact = np.exp(-2) + 3 * (1 - np.exp(time - 2)) + 7 * (1 - np.exp(-1.5))
    assert problem.predict({"a": time})[0] == pytest.approx(exact, rel=1e-4)
    slope = -3 * np.exp(time - 2) * exact
    assert problem.gradient({"a": time})["a"] == pytest.approx(slope, rel=2e-4)


@pytest.mark.parametrize("method", [pf.Flow(), pf.NewtonCG(), pf.LBFGS()], ids=lambda m: m.name)
def test_the_time_at_which_a_pump_stops_is_estimated(method):
    model, u = uniform(lambda u, t, a: conditional(t < a, a, 0.0) - u, 0.0, accuracy=1e-3)
    times = np.array([0.4, 1.7, 2.0])
    data = 1.37 * (np.exp(np.minimum(1.37 - times, 0)) - np.exp(-times))
    seen = pf.Observation(model, u, MIDDLE, times=times, data=data, noise=pf.Normal(0.01))
    fit = pf.estimate(pf.Problem(seen), method)
    assert fit.converged
    assert fit.values["a"] == pytest.approx(1.37, abs=1e-3)
    assert fit.warnings == []


def test_the_best_time_to_stop_is_found(tank):
    model, u, t, a, _ = tank(lambda u, t, a: -u, dt=0.2)
    fit = pf.estimate(pf.Problem(pf.Cost(conditional(t < a, 0.25 - u, 0.0) * dx, model)))
    assert fit.converged
    assert fit.values["a"] == pytest.approx(np.log(4), rel=2e-3)


def test_derivatives_by_switching_times_are_exact_for_the_steps():
    problem = switched()
    rates = pf.taylor_test(problem)
    assert rates.gradient == pytest.approx(2, abs=0.05)
    assert rates.passed
    objective = problem._objective
    by_adjoint, forward = (objective.solve(objective.variables.start()) for _ in range(2))
    np.testing.assert_allclose(forward.gradient_by(sensitivities=True), by_adjoint.gradient, 1e-9)
    direction = np.arange(1.0, 1 + objective.variables.size)
    for each in (objective, switched(memory=1e-9)._objective):
        action = each.solve(each.variables.start()).gauss_newton_action(direction)
        np.testing.assert_allclose(action, forward.gauss_newton @ direction, 1e-9)


def test_a_narrow_smooth_dose_at_an_unknown_time_is_not_stepped_over(tank):
    model, u, *_, at = tank(lambda u, t, a: 1e3 * ufl.exp(-((1e3 * (t - a)) ** 2)), dt=None)
    assert predict(model, u, at, [2.0], {"a": 1.234}) == pytest.approx(1 + np.sqrt(np.pi), rel=1e-3)


def test_the_integral_of_an_algebraic_field_that_jumps():
    domain = unit_mesh(1, 1)
    w, test = state_and_test(domain, ("Lagrange", 1, (2,)))
    t = fem.Constant(domain, 0.0)
    mass = ufl.TrialFunction(w.function_space)[0] * test[0] * dx
    F = (w[1] - conditional(t < 0.3, 2.0, 5.0)) * test[1] * dx
    model = pf.Transient(F, w, 0.0, t, mass=mass, dt=0.25, end=1.0)
    assert pf.Problem(pf.Cost(w[1] * dx, model)).value() == pytest.approx(0.6 + 3.5)


def test_conditions_at_decimal_times_of_a_recurrence():
    point, x = point_state(3)
    t = fem.Constant(point, 0.0)
    conditions = (t >= 0.9, ufl.eq(t, 0.33), t < 0.45)  # 30, 11 and 15 steps give a little less
    step = x + ufl.as_vector([conditional(each, 1.0, 0.0) for each in conditions])
    model = pf.Recurrence(step, x, 0.0, t=t, dt=0.03)
    assert predict(model, x, None, [0.99]).tolist() == [[3, 1, 15]]


def test_terms_at_times_that_differ_from_a_switch_by_round_off(tank):
    model, u, t, _, at = tank(lambda u, t, a: 1 - u, dt=1.0)
    times, late = [30 * 0.03, 3 * 0.1], conditional(ufl.Or(t >= 0.9, t <= 0.3), u, 0.0)
    assert predict(model, late, at, times) == pytest.approx([1, 1])
    assert pf.Problem(pf.Cost(late * dx, model, when=times)).value() == pytest.approx(2)


def test_a_held_input_is_observed_with_the_value_of_that_time():
    point, x = point_state()
    level = pf.Input(point, [0, 0.9], [1, 2], hold=True)
    assert predict(pf.ODE(-x, x, 1.0), level, None, [30 * 0.03]) == pytest.approx([2])


def test_times_that_a_file_has_rounded_are_those_of_the_steps_or_get_a_warning():
    point, x = point_state()
    steps = np.arange(30)

    def follower(digits):
        logged = pf.Input(point, np.round(steps / 30, digits), steps, hold=True)
        return pf.Recurrence(logged, x, 0.0, dt=1 / 30)

    assert predict(follower(6), x, None, (steps + 1) / 30) == pytest.approx(steps)
    with pytest.warns(UserWarning, match="0.067 of a held Input lies just after a step"):
        follower(3)


FORCINGS = {
    "a fast decay from the start": (lambda t: 1e3 * ufl.exp(-1e3 * t), 1.0),
    "and after a switch": (lambda t: conditional(t > 1, 1e4 * ufl.exp(1e4 * (1 - t)), 0), 1.0),
    "periodic peaks": (lambda t: ufl.sin(np.pi * (t + 0.1)) ** 4000, 2 * beta(2000.5, 0.5) / np.pi),
    "a flash at the start": (lambda t: conditional(t < 1e-11, 1e11, 0), 1.0),
}


@pytest.mark.parametrize("name", FORCINGS)
def test_chosen_steps_see_all_of_a_forcing(tank, name):
    forcing, dose = FORCINGS[name]
    model, u, *_, at = tank(lambda u, t, a: forcing(t), dt=None)
    assert predict(model, u - 1, at, [2.0]) == pytest.approx(dose, rel=1e-3)


def test_a_pulse_of_an_unknown_and_tiny_width(tank):
    model, u, *_, at = tank(lambda u, t, a: conditional(t < a, 1e10, 0))
    assert predict(model, u, at, [2.0], {"a": 1e-10}) == pytest.approx(2, rel=1e-5)


def test_a_pulse_whose_time_varies_in_space_is_seen():
    u, v = state_and_test(unit_mesh(1, 2), ("DG", 0))
    t, onset = fem.Constant(u.function_space.mesh, 0.0), fem.Function(u.function_space)
    onset.x.array[:] = [12.3, 71.9]
    model = pf.Transient(-conditional(abs(t - onset) < 0.01, 50, 0) * v * dx, u, 0.0, t)
    assert predict(model, u, pf.Points([0.2, 0.8]), 100.0) == pytest.approx([1, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (lambda t: ufl.exp(-((1e3 * (t - 0.7)) ** 2)), "much faster than dt"),
        (lambda t: conditional(abs(t - 1) < 1e-11, 1e11, 0), "too close for a step between"),
    ],
)
def test_a_pulse_that_the_steps_cannot_see_gets_a_warning(forcing, message):
    model, u = uniform(lambda u, t, a: forcing(t), 0.0, dt=0.5)
    with pytest.warns(UserWarning, match=message):
        predict(model, u, MIDDLE, [2.0])


def test_a_switch_between_two_runge_kutta_steps_is_sharp():
    point, x = point_state()
    t = fem.Constant(point, 0.0)
    step = pf.runge_kutta(conditional(ufl.And(t > 0.3, t <= 0.9), 1, 0), x, 0.1, t)
    assert predict(pf.Recurrence(step, x, 0.0, t=t, dt=0.1), x, None, [2.0]) == pytest.approx(0.6)


@pytest.mark.filterwarnings("error::pdeflow.errors.ProblemWarning")
def test_a_fast_start_that_changes_nothing_gets_no_warning():
    model, u = uniform(lambda u, t, a: 1 - ufl.exp(-1e5 * t), 0.0, dt=0.5)
    assert predict(model, u, MIDDLE, [2.0]) == pytest.approx(2, rel=1e-4)


def test_a_smooth_pulse_between_two_observations_is_seen():
    model, u = uniform(lambda u, t, a: a * ufl.exp(-(((t - 3.7) / 0.05) ** 2)), 0.0)
    assert predict(model, u, MIDDLE, [10.0]) == pytest.approx(0.05 * np.sqrt(np.pi), rel=1e-3)


def test_a_pulse_is_seen_however_it_is_written():
    model, u = uniform(lambda u, t, a: ufl.conditional(abs(t - 3.7) < 1e-4, 5e3 * a, 0.0), 0.0)
    assert predict(model, u, MIDDLE, [10.0]) == pytest.approx(1.0)


@pytest.mark.parametrize("kind", ["ode", "transient"])
@pytest.mark.parametrize(
    ("values", "threshold", "duration"),
    [([0, 1, 0.3, 1], 0.3, 2.7), ([-1, 1, 0, 1], 0, 2.5), ([0, 0, 2, 0, 0, 1, 0], 0, 4)],
)
def test_a_control_may_touch_or_rest_on_the_threshold_of_a_condition(
    kind, values, threshold, duration
):
    is_ode = kind == "ode"
    domain = pf.point_mesh(WORLD) if is_ode else unit_mesh(1, 2)
    u, v = state_and_test(domain, ("DG", 0))
    control = pf.Input(domain, range(len(values)), pf.Parameter(domain, "control", values))
    is_on = ufl.conditional(control > fem.Constant(domain, float(threshold)), 1, 0)
    model = pf.ODE(is_on, u, 0.0) if is_ode else pf.Transient(-is_on * v * ufl.dx, u, 0.0)
    seen = pf.Observation(model, u, None if is_ode else ufl.dx, times=len(values) - 1)
    assert pf.Problem(seen).predict()[0] == pytest.approx([duration], abs=1e-5)
