"""Discrete-time models against plain loops and the check values of their benchmarks."""

import json
import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import pdeflow as pf
from pdeflow.examples import logistic_map, satellite
from pdeflow.models.lumped.recurrence.model import WINDOW

import cases
from cases import WORLD, point_state

PLAIN_DESCENT = pf.SteepestDescent(
    0.1, backtracking=False, gradient_tolerance=1e-7, max_iterations=1000
)


def flat(named):
    return np.hstack(list(named.values()))


@pytest.mark.parametrize("steps", [30, WINDOW, 2 * WINDOW + 5])
def test_forward_and_reverse_gradients_agree_and_pass_the_taylor_test(steps):
    forward, reverse = (
        cases.records(steps=steps, gradient=each) for each in ("forward", "reverse")
    )
    assert flat(forward.gradient()) == pytest.approx(flat(reverse.gradient()), rel=1e-10, abs=1e-13)
    point = forward._objective.solve(forward._objective.variables.start())
    assert point.gauss_newton.any()
    assert point.gradient == pytest.approx(reverse._last[1].gradient, rel=1e-10, abs=1e-13)
    for problem in (forward, reverse)[: 2 if steps == 30 else 1]:
        rates = pf.taylor_test(problem)
        assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.2)


def filtered(signal, steps, **options):
    point, x = point_state(points=len(signal) if isinstance(signal, list) else 1)
    u = fem.Constant(point, 0.0)
    return (
        pf.Recurrence(
            pf.Parameter(point, "a", 0.9) * x + u, x, 1.0, {u: signal}, end=steps, **options
        ),
        x,
        u,
    )


def test_a_long_record_and_its_sum_against_a_loop():
    signal, states = np.random.default_rng(0).normal(size=20_001), [1.0]
    for value in signal[:-1]:
        states.append(0.9 * states[-1] + value)
    model, x, u = filtered(signal, 20_000)
    times = np.array([20_000, WINDOW, 0, WINDOW - 1, 3])
    [found] = pf.Problem(pf.Observation(model, [x, u], times=times)).predict()
    assert found == pytest.approx(np.column_stack((states, signal))[times], rel=1e-12)
    assert pf.Problem(pf.Cost(x * u * dx, model)).value() == pytest.approx(signal @ states)


def test_memory_does_not_grow_with_the_horizon():
    peaks = []
    for steps in (5 * WINDOW, 50 * WINDOW):
        model, x, _ = filtered(np.ones(steps), steps, gradient="forward")
        problem = pf.Problem(pf.Cost(x**2 * dx, model))
        problem.gradient({"a": 0.5})
        tracemalloc.start()
        problem.gradient()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("order", [1, 2, 4])
def test_runge_kutta_steps_have_their_order(order):
    point, x = point_state()
    t, errors = fem.Constant(point, 0.0), []
    for dt in (0.05, 0.025):
        model = pf.Recurrence(pf.runge_kutta(-2 * t * x**2, x, dt, t, order), x, 1.0, t=t, dt=dt)
        errors.append(abs(pf.Problem(pf.Observation(model, x, times=2.0)).predict()[0][0] - 0.2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("barrier", "value", "slope", "iterates"),
    [
        (0, 0.15192387, -1.38673353, [3.9, 4.03867, -44.24]),
        (3, 0.21145858, -0.33514170, [3.9, 3.93351, 3.74343, 3.66715]),
    ],
)
def test_the_logistic_fit_explodes_without_the_barrier_and_ends_near_the_truth_with_it(
    barrier, value, slope, iterates, tmp_path
):
    problem = logistic_map.problem(WORLD, steps=6, barrier=barrier)
    assert (problem.value(), problem.gradient()["theta"]) == pytest.approx((value, slope), abs=1e-8)
    [start] = pf.estimate(problem, PLAIN_DESCENT, out=tmp_path).starts
    assert start.history["values"][: len(iterates), 0] == pytest.approx(iterates, rel=3e-5)
    assert json.loads((tmp_path / "result.json").read_text())["objective"] == start.objective
    if barrier:
        assert start.converged
        assert start.values["theta"] == pytest.approx(3.49852, abs=2e-4)
    else:
        assert start.status.startswith(
            "exploded: the gradient grew from 1.4 to 3.8e+150; the running sum"
        )
        assert "escapes at step 1" in start.status


def test_a_bounded_chaotic_trajectory_is_diagnosed_too():
    problem = logistic_map.problem(WORLD)
    assert problem.gradient()["theta"] == pytest.approx(-5e8, rel=0.1)
    [start] = pf.estimate(problem, pf.SteepestDescent(1e-20, max_iterations=1)).starts
    assert "at step 50, and the trajectory stays bounded; try horizons" in start.status
    fit = pf.estimate(problem, pf.GaussNewton())
    assert fit.objective < problem.value()
    assert "explodes" in str(fit)


def test_overflow_is_a_status_with_the_step_of_the_escape():
    x, step = 0.14, 0
    while 0 <= x <= 1:
        x, step = 4.1 * x * (1 - x), step + 1
    fit = pf.estimate(logistic_map.problem(WORLD, start=4.1), PLAIN_DESCENT)
    escape = int(
        fit.starts[0].status.removeprefix("failed: the trajectory escapes at step ").split(",")[0]
    )
    assert step <= escape <= step + 2
    assert fit.values == {"theta": 4.1}


def test_a_growing_horizon_rescues_random_trials():
    rng, successes = np.random.default_rng(0), np.zeros(2)
    for seed in range(50):
        trial = {"first": rng.uniform(0.1, 0.9), "start": rng.uniform(3.8, 4), "seed": seed}
        problem = logistic_map.problem(WORLD, noise=0.01, **trial)
        fits = (pf.estimate(problem, pf.GaussNewton(), horizons=each) for each in ("auto", None))
        successes += [fit.converged and abs(fit.values["theta"] - 3.5) < 0.05 for fit in fits]
    assert successes[0] >= 49
    assert successes[1] < 10


@pytest.mark.parametrize("kind", ["ode", "transient", "cost"])
def test_horizons_serve_every_time_dependent_model(kind):
    times = np.linspace(0.5, 12, 24)
    if kind == "transient":
        model, x = cases.uniform(lambda u, t, a: a * ufl.cos(a * t), 0.0, dt=0.25)
        term = pf.Observation(model, x, cases.MIDDLE, times=times, data=np.sin(1.6 * times))
    else:
        point, x = point_state()
        t, a = fem.Constant(point, 0.0), pf.Parameter(point, "a", 1.0)
        model = pf.ODE(a * ufl.cos(a * t), x, 0.0, t, end=12.0)
        term = pf.Observation(model, x, times=times, data=np.sin(1.6 * times))
        term = pf.Cost((x - ufl.sin(1.6 * t)) ** 2 * dx, model) if kind == "cost" else term
    problem = pf.Problem(term)
    assert abs(pf.estimate(problem, pf.GaussNewton()).values["a"] - 1.6) > 0.1
    for horizons in ("auto", [1, 4]):
        assert pf.estimate(problem, pf.GaussNewton(), horizons=horizons).values[
            "a"
        ] == pytest.approx(1.6, rel=2e-3)


def two_unknowns():
    point, x = point_state()
    model = pf.Recurrence(pf.Parameter(point, "a", 0.4) * x, x, pf.Parameter(point, "first", 1.0))
    return pf.Problem(pf.Observation(model, x, times=range(6), data=2 * 0.7 ** np.arange(6)))


def test_the_initial_state_has_a_step_size_of_its_own():
    problem = two_unknowns()
    slopes = flat(problem.gradient())
    for method, moves in (
        (pf.SteepestDescent(0.01, backtracking=False, initial_step=0.2), -slopes * [0.01, 0.2]),
        (pf.Adam(0.01, initial_step=0.2), -np.sign(slopes) * [0.4 * 0.01, 0.2]),
    ):
        fit = pf.estimate(problem, method)
        assert np.diff(fit.starts[0].history["values"], axis=0)[0] == pytest.approx(moves)
        assert fit.converged
        assert fit.values == pytest.approx({"a": 0.7, "first": 2}, rel=1e-4)


@pytest.mark.parametrize(("test", "record"), [("cost", "objective"), ("gradient", "gradient")])
@pytest.mark.parametrize("kind", [pf.SteepestDescent, pf.Adam])
def test_the_two_stopping_tests_are_not_called_convergence(kind, test, record):
    [start] = pf.estimate(two_unknowns(), kind(0.02, **{f"{test}_tolerance": 0.05})).starts
    assert start.status.startswith(f"stopped: the {test} is below its tolerance")
    assert start.history[record][-1] < 0.05 <= start.history[record][:-1].min()


def test_satellite_check_values():
    applied = satellite.torques(500)
    assert satellite.true_spin(WORLD, applied)[-1] == pytest.approx(
        [-0.22717718, 0.30815380, -0.00170053], abs=1e-8
    )
    bare = satellite.rigid_body(satellite.spin(WORLD), ufl.zero(3), satellite.FIRST, applied)
    assert satellite.predicted(bare, 500, satellite.SIMULATED)[-1] == pytest.approx(
        [0.42024147, 0.50502048, 0.25604930], abs=1e-8
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_the_satellite_keeps_its_three_drag_terms_and_predicts_a_new_input(seed):
    t = 0.1 * np.arange(500)
    new = np.column_stack((2e-3 * np.cos(0.4 * t), 2e-3 * np.sin(0.6 * t), 4e-4 * np.sin(0.25 * t)))
    errors = []
    for library in (False, True):
        problem = satellite.problem(WORLD, library=library, seed=seed)
        fit = pf.estimate(problem, satellite.METHOD, horizons="auto")
        [model] = problem._objective.models
        values = {name: value for name, value in fit.values.items() if name != "w0"}
        other = model.with_inputs(dict.fromkeys(model.inputs, new), initial=satellite.FIRST)
        miss = satellite.predicted(other, 500, values) - satellite.true_spin(WORLD, new)
        errors.append(np.sqrt(np.mean(miss**2)))
    drag = {f"extra{i}: w{i}": -rate for i, rate in enumerate(satellite.DRAG, 1)}
    assert fit.converged
    assert values == pytest.approx(satellite.SIMULATED | drag, rel=0.01)
    assert {k: values[k] for k in satellite.SIMULATED} == pytest.approx(
        satellite.SIMULATED, rel=2e-3
    )
    assert errors[0] > 100 * errors[1]


def test_barriers_and_sparsity_serve_a_pde_too():
    domain = cases.unit_mesh(1, 4)
    domain.geometry.x[:] *= 3
    u, v = cases.state_and_test(domain)
    source = pf.library(domain, "source", {"1": 1})
    model = pf.Steady((u - source) * v * dx, u)
    problem = pf.Problem(
        pf.Cost(pf.barrier(u, upper=1, sharpness=2) * dx, model), pf.Sparsity(source, 0.5, 0.3)
    )
    assert problem.value({"source: 1": 0.4}) == pytest.approx(3 * np.exp(-1.2) + 0.5 * 0.5)


def observing(signal, steps, expression=lambda x, u: x, **rows):
    model, x, u = filtered(signal, None)
    return pf.Problem(pf.Observation(model, expression(x, u), times=steps, **rows))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: observing(np.ones(9), 10), "has 9 values, but the record needs 10"),
        (lambda: observing(np.ones(10), 10, lambda x, u: x + u), "has 10 values, .* needs 11"),
        (
            lambda: observing([[1] * 9, [1] * 4], [9, 5], experiment=[0, 1]),
            "has 4 .* experiment 1 needs 5",
        ),
        (lambda: observing(np.ones(9), [1, 2.5]), "2.5 in row 2 is not that of a step"),
        (lambda: observing(np.array([1, np.nan]), 1), "not in row 2"),
        (lambda: observing(np.ones((3, 2)), 1), "3 records for 1 experiment"),
        (lambda: pf.Recurrence([1, 2], point_state()[1]), r"the step has the shape \(2,\)"),
        (lambda: pf.Recurrence(1, point_state()[1], inputs={"u": [1]}), "must be a fem.Constant"),
        (lambda: pf.runge_kutta(1, point_state()[1], 0.1, order=3), "available: 1, 2, 4"),
        (lambda: pf.estimate(two_unknowns(), horizons=[3, 2]), "increasing times"),
        (lambda: pf.estimate(cases.reaction(), horizons="auto"), "time-dependent model"),
        (lambda: pf.Sparsity(point_state()[1], 1.0), "with a library"),
        (lambda: pf.Adam(beta1=1), "below 1"),
    ],
)
def test_bad_input(mistake, message):
    with pytest.raises(pf.InputError, match=message):
        mistake()


def test_a_recurrence_is_solved_to_its_end():
    _, x = point_state()
    pf.Problem(pf.Observation(pf.Recurrence(2 * x, x, 1.0, end=5), x, times=[2])).solve()
    assert x.x.array == pytest.approx([32])
