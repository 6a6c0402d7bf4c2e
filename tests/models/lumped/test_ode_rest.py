"""The state of rest of an ODE is the one that its dynamics reach, with what they conserve."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem

import pdeflow as pf

import cases
from cases import point_state


def at_rest(model, expression):
    count = model.experiment_count
    rest = model.steady_state()
    return pf.Problem(
        pf.Observation(rest, expression, experiment=np.arange(count), data=np.zeros(count))
    )


def assert_exact_derivatives(problem):
    rates = pf.taylor_test(problem)
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.1)


@pytest.fixture(scope="module")
def binding():
    """A + B <-> C, with a leak of A that is closed at first."""
    point, x = point_state(3, 3)
    on, off, total = (pf.Parameter(point, name, 2.0, log=True) for name in ("on", "off", "total"))
    ligand = pf.per_experiment(point, [1e-9, 1.0, 1e4])
    leak = fem.Constant(point, 0.0)
    flux = on * x[0] * x[1] - off * x[2]
    model = pf.ODE([leak * (3 - x[0]) - flux, -flux, flux], x, (total**2, ligand, 0))
    return at_rest(model, x[2] / ligand), leak


@pytest.mark.parametrize("unit_of_time", [1.0, 1e-12, 1e9])
def test_each_experiment_keeps_its_totals_however_scarce(binding, unit_of_time):
    problem, _ = binding
    ligand = np.array([1e-9, 1.0, 1e4])
    middle = 4 + ligand + 0.25
    bound = 8 / (middle + np.sqrt(middle**2 - 16 * ligand))
    [predicted] = problem.predict({"on": 4 * unit_of_time, "off": unit_of_time})
    np.testing.assert_allclose(predicted, bound, rtol=1e-12)


def test_derivatives_go_through_the_totals(binding):
    assert_exact_derivatives(binding[0])


def test_a_slow_leak_is_no_conservation_law(binding):
    problem, leak = binding
    leak.value = 1e-6
    [predicted] = problem.predict()
    leak.value = 0.0
    np.testing.assert_allclose(predicted, 3 / 4, rtol=1e-5)


@pytest.fixture(scope="module")
def cubic():
    point, x = point_state()
    coefficients = pf.Parameter(point, "c", [0.0, 0.0, 0.0, 0.0])
    rate = sum(coefficients[power] * x**power for power in range(1, 4)) + coefficients[0]
    return at_rest(pf.ODE(rate, x, pf.Parameter(point, "first", 0.0)), x)


BISTABLE = [0, -0.3, 1.3, -1]


@pytest.mark.parametrize(
    ("coefficients", "first", "rest"),
    [
        ([0.1, 1, -1, 0], 0.0, 0.5 + np.sqrt(0.35)),
        (BISTABLE, 0.3 - 1e-8, 0.0),
        (BISTABLE, 0.3 + 1e-8, 1.0),
        ([0, 2, -1, 0], 1e-30, 2.0),
        ([0, 2, -1, 0], 0.0, 0.0),
        ([0, 0, -1, 0], 1.0, 0.0),
    ],
    ids=["not the nearest", "below", "above", "tiny seed", "no seed", "algebraic decay"],
)
def test_the_initial_state_picks_the_root(cubic, coefficients, first, rest):
    [predicted] = cubic.predict({"c": coefficients, "first": first})
    assert predicted == pytest.approx(rest, abs=1e-9)


@pytest.mark.parametrize(
    ("coefficients", "cause"), [([1, 0, 0, 0], "keeps moving"), ([1, 0, 1, 0], "escapes")]
)
def test_a_state_that_grows_has_no_rest(cubic, coefficients, cause):
    with pytest.raises(pf.SolveError, match=f"no state of rest.*{cause}"):
        cubic.predict({"c": coefficients})


def test_an_unstable_state_has_no_derivative_by_its_seed(cubic):
    with pytest.raises(pf.SolveError):
        cubic.gradient({"c": [0, 2, -1, 0], "first": 0.0})


def test_an_oscillator_rests_only_if_it_is_damped():
    point, x = point_state(2)
    gain = pf.Parameter(point, "gain", 0.0)
    rhs = [x[1], (gain - x[0] ** 2) * x[1] + 0.1 - x[0]]
    problem = at_rest(pf.ODE(rhs, x, (0.1 + 1e-8, 0), max_steps=5000), x[0])
    assert problem.predict({"gain": -1.0})[0] == pytest.approx(0.1)
    with pytest.raises(pf.SolveError, match="no state of rest"):
        problem.predict({"gain": 1.0})


def test_the_final_size_of_an_epidemic_depends_on_its_course():
    point, x = point_state(2)
    contact = pf.Parameter(point, "contact", 2.0)
    infection = contact * x[0] * x[1]
    problem = at_rest(pf.ODE([-infection, infection - x[1]], x, (0.99, 0.01)), x[0])
    spared = scipy.optimize.brentq(lambda s: np.log(s / 0.99) - 2 * (s - 1), 1e-3, 0.5)
    slope = (spared - 1) / (1 / spared - 2)
    assert problem.predict()[0] == pytest.approx(spared, rel=1e-7)
    assert problem.gradient()["contact"] == pytest.approx(spared * slope, rel=1e-6)


def test_a_late_dose_counts_in_a_total_over_unknown_volumes():
    point, x = point_state(2)
    t = fem.Constant(point, 0.0)
    volume, duration = pf.Parameter(point, "volume", 3.0), pf.Parameter(point, "duration", 5.0)
    frequency = fem.Constant(point, 0.0)
    dose = ufl.conditional(ufl.And(t > 1000, t < 1000 + duration), 1, 0) + ufl.sin(frequency * t)
    level = pf.Input(point, [0, 7], [0, 2])
    model = pf.ODE([x[1] - x[0] + dose, (x[0] - x[1]) / volume], x, (1, 0), t)
    problem = at_rest(model, level * x[1])
    assert problem.predict()[0] == pytest.approx(2 * 6 / 4, rel=1e-7)
    assert problem.gradient() == pytest.approx({"volume": -3 * 0.75, "duration": 3 * 0.5}, rel=1e-6)

    with pytest.raises(pf.InputError, match="cannot hold the time"):
        pf.Observation(model, t * x[0], times=[1, np.inf])
    frequency.value = 1.0
    with pytest.raises(pf.SolveError, match="never stops changing"):
        problem.predict()


def test_what_is_switched_off_or_rarely_on_still_counts():
    point, x = point_state(3)
    spill, fading = pf.Parameter(point, "spill", 0.0), pf.Parameter(point, "fading", 0.0)
    rhs = [-x[0], spill * ufl.max_value(x[0] - 95, 0), 0.5 - ufl.sqrt(x[2])]
    problem = at_rest(pf.ODE(rhs, x, (100, 0, 0)), x[1] + 4 * x[2])
    overflow = 5 - 95 * np.log(100 / 95)
    assert problem.predict({"spill": 1.0})[0] == pytest.approx(1 + overflow, rel=1e-6)
    assert problem.gradient()["spill"] == pytest.approx(overflow, rel=1e-5)

    t = fem.Constant(point, 0.0)
    rhs = [fading * ufl.exp(-((t - 50) ** 2)), -x[1], -x[2]]
    problem = at_rest(pf.ODE(rhs, x, (1, 1, 1), t), x[0])
    assert problem.gradient()["fading"] == pytest.approx(np.sqrt(np.pi), rel=1e-6)


def test_a_delay_hides_a_part_of_the_total_in_the_past():
    point, x = point_state()
    delay = pf.Parameter(point, "delay", 3.0)
    problem = at_rest(pf.ODE(pf.Delayed(x, delay) - x, x, 1.0, history=0.0), x)
    assert problem.predict()[0] == pytest.approx(1 / 4, rel=1e-7)
    assert problem.gradient()["delay"] == pytest.approx(-1 / 4**3, rel=1e-5)


@pytest.fixture(scope="module")
def stimulus():
    return cases.stimulus()


def test_a_stimulus_after_rest_has_rows_on_its_way_and_at_its_own_rest(stimulus):
    def response(dose, time):
        k, total = cases.STIMULUS_TRUTH.values()
        before, after = total / (1 + k), total / (1 + dose * k)
        return after + (before - after) * np.exp(-(1 + dose * k) * time)

    [observation] = stimulus._parts
    doses = np.array([3.0, 9.0])[observation.coordinates[:, 0].astype(int)]
    [predicted] = stimulus.predict(cases.STIMULUS_TRUTH)
    np.testing.assert_allclose(predicted, response(doses, observation.times), rtol=1e-7)
    assert_exact_derivatives(stimulus)


@pytest.mark.parametrize(
    "options",
    [
        {"method": pf.Flow(), "horizons": "auto"},
        {"method": pf.Flow(mode="trajectory")},
        {"method": pf.LBFGS()},
    ],
    ids=["horizons", "trajectory", "lbfgs"],
)
def test_every_way_to_fit_takes_those_rows(stimulus, options):
    fit = pf.estimate(stimulus, **options)
    reference = pf.estimate(stimulus, pf.GaussNewton())
    assert fit.converged
    assert fit.values == pytest.approx(reference.values, rel=1e-4)
    for name, value in cases.STIMULUS_TRUTH.items():
        assert abs(fit.values[name] - value) < 3 * fit.stderr[name]


def test_those_rows_are_saved_and_reported(stimulus, tmp_path):
    pf.estimate(stimulus, out=tmp_path)
    fit = pf.load(tmp_path)
    assert np.isinf(fit.observations[0]["times"]).sum() == 2
    titles = [series.title for series in pf.report.series.series_of(fit)]
    assert titles == ["observation 1", "observation 1 at rest"]
    assert pf.report.write(fit, tmp_path / "report.html").exists()


def test_the_flow_does_not_end_on_a_root_that_the_dynamics_miss():
    """From 0.5, the state rests at 1 + a while a < 0.5, and else at zero. The data want a = 0.9."""
    point, x = point_state()
    a = pf.Parameter(point, "a", 0.2, bounds=(0.1, 0.95))
    rest = pf.ODE(x * (1 + a - x) * (x - a), x, 0.5, accuracy=1e-6).steady_state()
    problem = pf.Problem(pf.Observation(rest, x, data=[1.9], noise=pf.Normal(0.1)))
    [start] = pf.estimate(problem, pf.Flow(max_iterations=6)).starts
    assert not start.converged
    assert start.values["a"] < 0.5
    assert start.objective == pytest.approx(problem.value(start.values))


def test_what_has_no_state_of_rest_is_refused_by_name(stimulus):
    _, x = point_state()
    with pytest.raises(pf.InputError, match="a Recurrence has no state of rest"):
        pf.Recurrence(x / 2, x, 1.0).steady_state()
    model = stimulus._parts[0].model
    with pytest.raises(pf.InputError, match=r"model.steady_state\(\)"):
        pf.Cost(model.state[0] * ufl.dx, model, when=[np.inf])
    with pytest.raises(pf.InputError, match="not for states of rest"):
        pf.Flow().retraction_bound(stimulus)
