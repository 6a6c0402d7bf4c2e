"""The gradient methods, on the benchmarks of Riahi and Al Qattan and on every kind of model."""

import functools

import numpy as np
import pytest

import pdeflow as pf
from pdeflow.examples import competing_species, fitzhugh_nagumo, linear_system, van_der_pol

import cases
from cases import MIDDLE, WORLD, line

BENCHMARKS = [fitzhugh_nagumo, linear_system, van_der_pol, competing_species]
BETAS = ["fr", "pr", "hs", "dy"]
METHODS = [
    pf.Flow(),
    pf.Flow(mode="trajectory", direction="gauss-newton"),
    pf.GaussNewton(),
    pf.ConjugateGradient(),
    pf.ConjugateGradient("hs", restart=False),
    pf.SteepestDescent(step=0.02),
    pf.LBFGS(),
    pf.Adam(),
    pf.NewtonCG(),
]

# Computed independently with RK4: y(T); J and dJ/dlog u at 1.1 times the truth; the best cell.
CHECKS = {
    fitzhugh_nagumo: (
        [-0.2161081, 0.0973187],
        2.713381e-2,
        [-0.233085, 0.151600, -0.194277, 1.26485],
        [0.2751, 0.0688, 0.0067, 3.668],
    ),
    linear_system: (
        [3.871869, 3.991827],
        1.080447e-2,
        [0.0137789, 0.0189164, 0.224311],
        [0.6877, 0.0727, 0.1538],
    ),
    van_der_pol: ([1.193482, 0.3230578], 7.460350e-5, [0.00163974], [0.0087]),
    competing_species: (
        [0.0, 1.897502],
        1.010620e-2,
        [-0.104716, 0.147889, 0.0502612, 0.361161, -0.0713882, -0.177473],
        [0.1919] + [0.7071] * 5,
    ),
}
# Cramer-Rao relative standard errors at 1% noise, in percent.
LIMITS = {
    fitzhugh_nagumo: [0.43, 0.28, 0.095, 0.082],
    linear_system: [2.8, 0.79, 0.11],
    van_der_pol: [0.41],
    competing_species: [0.76, 0.32, 0.97, 0.36, 0.51, 0.69],
}
each_benchmark = pytest.mark.parametrize(
    "example", BENCHMARKS, ids=lambda each: each.__name__.split(".")[-1]
)


@functools.cache
def problem_of(example, noise=0.0):
    return example.problem(WORLD, noise=noise)


def flat(named):
    return np.hstack(list(named.values()))


def errors(example, fit):
    return np.abs(flat(fit.values) / flat(example.SIMULATED) - 1)


@each_benchmark
def test_check_values(example):
    (final, value, gradient, cell), problem = CHECKS[example], problem_of(example)
    beside = {name: 1.1 * truth for name, truth in example.SIMULATED.items()}
    assert problem.predict(example.SIMULATED)[0][-1] == pytest.approx(final, abs=1e-6)
    assert problem.value(beside) == pytest.approx(value, rel=2e-5)
    adjoint = flat(problem.gradient(beside)) * flat(beside)
    assert adjoint == pytest.approx(gradient, rel=5e-5)

    forward = problem._objective.solve(np.log(flat(beside)))
    assert forward.gauss_newton.any()
    assert forward.gradient == pytest.approx(adjoint, rel=1e-6)

    fit = pf.estimate(problem, pf.GaussNewton(), grid=example.GRID)
    assert flat(fit.starts[0].initial) == pytest.approx(cell, abs=6e-5, rel=2e-4)
    assert pf.taylor_test(problem).passed


@each_benchmark
@pytest.mark.parametrize("beta", BETAS)
def test_each_formula_recovers_each_benchmark_by_wolfe_steps(example, beta):
    fit = pf.estimate(problem_of(example), pf.ConjugateGradient(beta), grid=example.GRID)
    [start] = fit.starts
    assert start.converged
    assert errors(example, fit).max() < 1e-3
    assert start.evaluations <= 600

    # The slopes are measured anew from the accepted points, not read from the method's record.
    objective, thetas = problem_of(example)._objective, np.log(start.history["values"])
    points = [objective.solve(theta) for theta in thetas]
    lower, upper = objective.variables.lower, objective.variables.upper
    for before, after, step in zip(points, points[1:], np.diff(thetas, axis=0), strict=False):
        slope = before.gradient @ step
        assert after.value <= before.value + 1e-4 * slope < before.value
        on_bound = np.isclose(after.theta, [lower, upper], rtol=1e-12).any()
        assert abs(after.gradient @ step) <= -0.1001 * slope or on_bound


@each_benchmark
@pytest.mark.parametrize(("beta", "noise"), list(zip(BETAS, [0.01, 0.05, 0.1, 0.05], strict=True)))
def test_noisy_estimates_are_within_four_cramer_rao_errors(example, beta, noise):
    fit = pf.estimate(problem_of(example, noise), pf.ConjugateGradient(beta), grid=example.GRID)
    assert fit.converged
    assert np.all(errors(example, fit) < 4 * noise * np.array(LIMITS[example]))
    if noise == 0.01:
        relative = 100 * flat(fit.stderr) / flat(fit.values)
        assert relative == pytest.approx(LIMITS[example], rel=0.15)


@each_benchmark
def test_backtracking_never_raises_the_objective(example):
    method = pf.SteepestDescent(step=100.0, max_iterations=40)
    [start] = pf.estimate(problem_of(example), method, grid=example.GRID).starts
    assert start.iterations > 3
    assert np.all(np.diff(start.history["objective"]) < 0)


def test_a_fixed_step_contracts_at_the_predicted_rate_and_a_long_one_is_not_converged():
    model, u = cases.line(slope=0.0, offset=0.0)
    x = np.array([0.0, 1.0])
    problem = pf.Problem(pf.Observation(model, u, pf.Points(x), data=1 + 2 * x))
    curvatures = np.linalg.eigvalsh([[2, 1], [1, 1]])
    [start] = pf.estimate(problem, pf.SteepestDescent(0.3, backtracking=False)).starts
    values = start.history["objective"]
    assert start.converged
    assert values[30] / values[29] == pytest.approx((1 - 0.3 * curvatures[0]) ** 2)
    unstable = pf.SteepestDescent(2.1 / curvatures[1], backtracking=False, max_iterations=50)
    assert pf.estimate(problem, unstable).starts[0].status == "iteration limit"


def growth(kind, upper=10.0):
    """x' = a x^2 - b x, or its balance with a source. The first two blow up for large a."""
    if kind in ("ode", "recurrence"):
        (domain, x), at = cases.point_state(), None
    else:
        domain, at = cases.unit_mesh(1, 2), MIDDLE
        x, v = cases.state_and_test(domain)
    a = pf.Parameter(domain, "a", 0.3, bounds=(0.0, upper))
    b = pf.Parameter(domain, "b", 1.0, bounds=(0.1, 10.0), log=True)
    noise, times = pf.Normal(0.1), np.array([0.5, 1.0, 1.5])
    if kind == "steady":  # with no solution past a = b^2 / 2
        model = pf.Steady((b * x - a * x**2 - 0.5) * v * cases.dx, x)
        root = (1.2 - np.sqrt(1.2**2 - 2 * 0.6)) / 1.2
        return pf.Problem(pf.Observation(model, [x, b], at, data=[root, 1.2], noise=noise))
    if kind == "ode":
        model = pf.ODE(a * x**2 - b * x, x, 1.9)
    elif kind == "recurrence":
        model = pf.Recurrence(pf.runge_kutta(a * x**2 - b * x, x, 0.25), x, 1.9, dt=0.25)
    else:
        model = pf.Transient((b * x - a * x**2) * v * cases.dx, x, 1.9, dt=0.25)
    data = 1 / (0.5 + (1 / 1.9 - 0.5) * np.exp(1.2 * times))
    return pf.Problem(
        pf.Observation(model, x, at, times=times, data=data, noise=pf.Normal(1.0)),
        pf.Observation(model, b, at, times=0.0, data=[1.2], noise=noise),
    )


@pytest.mark.parametrize("kind", ["steady", "transient", "ode", "recurrence"])
@pytest.mark.parametrize("method", METHODS, ids=lambda each: each.name)
@pytest.mark.parametrize("upper", [10.0, 0.5])
def test_every_method_fits_every_kind_of_model_within_its_bounds(method, kind, upper):
    fit = pf.estimate(growth(kind, upper), method)
    assert fit.converged
    assert fit.starts[0].history["values"][:, 0].max() <= upper
    if upper < 0.6:
        assert fit.values["a"] == upper
    else:
        assert fit.values == pytest.approx({"a": 0.6, "b": 1.2}, rel=5e-3)


@pytest.mark.parametrize(
    "method", [*METHODS[:5], pf.SteepestDescent(), pf.LBFGS()], ids=lambda each: each.name
)
def test_an_undefined_trial_is_a_step_too_long(method, monkeypatch):
    point, x = cases.point_state()
    model = pf.ODE(pf.Parameter(point, "a", 0.8) * x**2, x, 1.0)
    problem = pf.Problem(pf.Observation(model, x, times=1.0, data=[20.0], noise=pf.Normal(1.0)))
    objective = problem._objective
    tried, values_at = [], objective.values_at
    monkeypatch.setattr(objective, "values_at", lambda at: tried.append(at[0]) or values_at(at))
    fit = pf.estimate(problem, method)
    assert max(tried) > 1 or method.name == "flow"
    assert fit.converged
    assert fit.values["a"] == pytest.approx(0.95, abs=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pf.ConjugateGradient("cd"), "available: fr, pr, hs, dy"),
        (lambda: pf.SteepestDescent(step=0), "step must be a positive"),
        (lambda: pf.estimate(problem_of(competing_species), grid=100), "1000000000000 cells"),
        (lambda: pf.estimate(problem_of(van_der_pol), starts=9, grid=8), "from 9"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(pf.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("method", "idle"),
    [(pf.Flow(accuracy=1e-6), "accuracy"), (pf.Adam(initial_step=0.1), "initial_step")],
)
def test_an_option_without_effect_gets_a_warning(method, idle):
    model, u = line()
    seen = pf.Observation(model, u, pf.Points([0, 1]), data=[0.5, 1.5], noise=pf.Normal(0.1))
    [warning] = pf.estimate(pf.Problem(seen), method).warnings
    assert f"the option {idle} of {type(method).__name__} has no effect" in warning
