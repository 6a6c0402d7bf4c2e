"""The noise laws of the package: their values, their derivatives, their information and draws."""

import noisy
import numpy as np
import pytest
import scipy.special
import scipy.stats
import ufl
from dolfinx import fem, mesh

import pdeflow as pf
from pdeflow.objective.noise.censoring import Censored
from pdeflow.objective.problem import objective_of

import cases


@pytest.fixture(scope="module", params=noisy.MODELS)
def made(request):
    return noisy.MODELS[request.param](cases.WORLD)


@pytest.mark.parametrize(("law", "censored"), noisy.VARIANTS)
def test_the_objective_is_scipys_and_has_exact_derivatives(made, law, censored):
    problem = noisy.problem(made, law, censored)
    [y] = problem.predict()
    assert problem.value() == pytest.approx(noisy.negative_log_likelihood(law, censored, y), 1e-11)
    rates = pf.taylor_test(problem)
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.15)

    # The tangents give what the adjoints do, for the law and for its stand-in.
    objective = objective_of(problem)
    for view in (objective, objective.stand_in(0.3)):
        by_adjoint = view.solve(view.variables.start())
        gradient = by_adjoint.gradient.copy()
        products = [by_adjoint.gauss_newton_action(unit) for unit in np.eye(len(gradient))]
        by_tangents = view.solve(by_adjoint.theta)
        np.testing.assert_allclose(by_tangents.gauss_newton, products, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(by_tangents.gradient, gradient, rtol=1e-7)


# Each law with a prediction and its parameters.
SINGLE = {
    "normal": (pf.Normal, 3.0, [0.5]),
    "log-normal": (pf.LogNormal, 3.0, [0.5]),
    "Student": (pf.StudentT, 3.0, [0.5, 3.0]),
    "Laplace": (pf.Laplace, 3.0, [0.5]),
    "few counts": (pf.Poisson, 1.3, []),
    "many counts": (pf.Poisson, 400.0, []),
    "clustered counts": (pf.NegativeBinomial, 30.0, [0.7]),
    "nearly Poisson": (pf.NegativeBinomial, 4.0, [50.0]),
}


def sample_of(name, count):
    """A law whose parameters are unknown, its arguments, and data drawn at those."""
    kind, y, values = SINGLE[name]
    point = pf.point_mesh(cases.WORLD)
    law = kind(*(pf.Parameter(point, f"p{i}", value) for i, value in enumerate(values)))
    z = np.full(count, y), [np.array([value]) for value in values]
    return law, z, law.draw(*z, np.random.default_rng(3))


def censored_at_quantiles(law, data, lower, upper):
    low, high = np.quantile(data, [lower, upper], method="lower")
    sides = np.select([data <= low, data >= high], [-1, 1], 0)
    return Censored(law, sides), np.clip(data, low, high)


@pytest.mark.parametrize("limits", [None, (0.3, 0.9), (0.6, 0.98)], ids=str)
@pytest.mark.parametrize("name", SINGLE)
def test_the_information_is_the_variance_of_the_slopes_and_residuals_are_normal(name, limits):
    law, (y, phi), data = sample_of(name, 100_000)
    if limits:
        law, data = censored_at_quantiles(law, data, *limits)
    # Equal data add the same, so each value is taken once.
    values, first, counts = np.unique(data, return_index=True, return_counts=True)
    distinct = Censored(law._law, law._sides[first]) if limits else law
    slopes = np.array(distinct.slopes(y[first], phi, values))
    triangle = distinct.gauss_newton(y[first], phi, values)
    sizes = np.sqrt(slopes**2 @ counts)
    for i, row in enumerate(triangle):
        assert abs(slopes[i] @ counts) < 4 * sizes[i]
        for j, entry in enumerate(row):
            difference = (entry - slopes[i] * slopes[j]) @ counts
            assert abs(difference) < 0.05 * sizes[i] * sizes[j]

    if limits:
        law = Censored(law._law, law._sides[:4000])
    assert scipy.stats.kstest(law.residuals(y[:4000], phi, data[:4000]), "norm").pvalue > 1e-3


@pytest.mark.parametrize(("y", "k"), [(0.01, 0.01), (3, 0.2), (800, 0.5), (20, 40), (5, 1e7)])
def test_the_information_of_a_dispersion_is_its_sum_over_all_counts(y, k):
    law = pf.NegativeBinomial(k)
    counts = np.arange(60_000.0)
    z = np.full(len(counts), float(y)), [np.array([k])]
    probabilities = np.exp(-law.loss(*z, counts))
    assert probabilities.sum() == pytest.approx(1, abs=1e-9)
    expected = probabilities @ law.slopes(*z, counts)[1] ** 2
    assert law.information(z[0][:1], z[1])[1][1] == pytest.approx(expected, rel=1e-3)


def test_the_information_of_the_freedom_has_no_jump_where_its_series_begins():
    nu = np.array([999.999, 1000.001])
    below, above = pf.StudentT(1, nu).information(np.zeros(2), [np.ones(1), nu])[2][2] * nu**4
    assert below == pytest.approx(above, rel=1e-4)


@pytest.mark.parametrize(
    ("law", "y", "limit", "side"),
    [
        (pf.Poisson(), 3000.0, 5, -1),
        (pf.Poisson(), 2.0, 400, 1),
        (pf.NegativeBinomial(500.0), 1e4, 3, -1),
    ],
)
def test_a_tail_beyond_the_range_of_floats_keeps_its_logarithm(law, y, limit, side):
    phi = [parameter.value[None] for parameter in law.parameters]
    counts = np.arange(limit + 1.0) if side < 0 else np.arange(limit, limit + 200.0)
    expected = scipy.special.logsumexp(-law.loss(np.full(len(counts), y), phi, counts))
    assert expected < -700
    assert law.log_tail(np.array([y]), phi, np.array([limit]), side) == pytest.approx(expected)


def test_correlated_errors_have_the_textbook_information():
    problem = noisy.problem(noisy.ode(cases.WORLD), "correlated")
    objective = objective_of(problem)
    theta = objective.variables.start()
    used = ~np.isnan(noisy.DATA)
    lags = np.abs(noisy.TIMES[used, None] - noisy.TIMES[used])
    same_series = noisy.SERIES[used, None] == noisy.SERIES[used]

    def moments(theta):
        rate, a, b, c = np.exp(theta)
        y = problem.predict({"rate": rate})[0][used]
        return y, np.outer(a + b * y, a + b * y) * np.exp(-lags / c) * same_series

    changes = [
        [
            (up - down) / 2e-4
            for up, down in zip(moments(theta + h), moments(theta - h), strict=True)
        ]
        for h in 1e-4 * np.eye(4)
    ]
    inverse = np.linalg.inv(moments(theta)[1])
    expected = [
        [m @ inverse @ n + np.trace(inverse @ A @ inverse @ B) / 2 for n, B in changes]
        for m, A in changes
    ]
    np.testing.assert_allclose(objective.solve(theta).gauss_newton, expected, rtol=1e-5)


def test_correlated_draws_follow_each_place_and_component_apart():
    model, u = cases.line()
    times = np.tile(np.cumsum(np.tile([0.5, 1.5], 2000)), 2)
    at = pf.Points(np.repeat([0.0, 1.0], 4000))
    options = {"times": times, "noise": pf.Normal([0.1, 0.3], correlation=2.0)}
    [data] = pf.Problem(pf.Observation(model, [u, u], at, **options)).simulate()
    series = data.reshape(2, 4000, 2).transpose(0, 2, 1).reshape(4, -1)
    np.testing.assert_allclose(series.std(axis=1), [0.1, 0.3, 0.1, 0.3], rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(series), np.eye(4), atol=0.08)
    for first, lag in [(0, 1.5), (1, 0.5)]:
        pairs = series[0, first:-1:2], series[0, first + 1 :: 2]
        assert np.corrcoef(*pairs)[0, 1] == pytest.approx(np.exp(-lag / 2), abs=0.04)

    fit = pf.estimate(pf.Problem(pf.Observation(model, [u, u], at, data=data, **options)))
    assert scipy.stats.kstest(fit.observations[0]["residual"].ravel(), "norm").pvalue > 1e-3
    assert not fit.warnings
    assert fit.goodness.p_value > 0.01


def test_a_level_is_sampled_like_the_observable_unless_it_is_one_number():
    domain = mesh.create_interval(cases.WORLD, 4, [0, 2])
    u, v = cases.state_and_test(domain)
    s = pf.Parameter(domain, "s", 0.5)
    model = pf.Steady((u - 3) * v * ufl.dx, u)
    for level, sigma in [(2 * s, 1.0), (s * u, 3.0), (fem.Constant(domain, 0.7), 0.7)]:
        problem = pf.Problem(pf.Observation(model, u, ufl.dx, data=[5, 8], noise=pf.Normal(level)))
        assert problem.value() == pytest.approx(-scipy.stats.norm(6, sigma).logpdf([5, 8]).sum())


def test_each_component_may_have_a_level_of_its_own():
    model, u = cases.line()
    levels = pf.Parameter(model.space.mesh, "levels", [0.5, 2.0])
    seen = pf.Observation(model, [u, 2 * u], pf.Points([0.5]), data=[0, 1], noise=pf.Normal(levels))
    expected = -scipy.stats.norm([1, 2], [0.5, 2]).logpdf([0, 1]).sum()
    assert pf.Problem(seen).value() == pytest.approx(expected)


def test_a_mean_of_zero_is_possible_only_for_a_count_of_zero():
    model, u = cases.line(offset=0.0)

    def observe(data):
        return pf.Problem(
            pf.Observation(model, u, pf.Points([1, 0]), data=data, noise=pf.Poisson())
        )

    assert observe([2, 0]).value() == pytest.approx(-scipy.stats.poisson(1).logpmf(2))
    with pytest.raises(pf.SolveError, match="the value 3 in row 2 is impossible"):
        observe([2, 3]).value()
    with pytest.raises(pf.SolveError, match=r"is -0\.5, and it must be zero or more; see row 2"):
        observe([2, 0]).value({"offset": -0.5})
    with pytest.raises(pf.SolveError, match="cannot be drawn in row 2"):
        observe(None).simulate({"offset": -0.5})


def test_a_level_that_the_state_makes_negative_is_named_by_its_row():
    model, u = cases.line()
    seen = pf.Observation(model, u, pf.Points([0, 1]), data=[1, 1], noise=pf.Normal(1 - u))
    with pytest.raises(pf.SolveError, match=r"sigma must be positive, but row 2 has -0\.5"):
        pf.Problem(seen).value()
    with pytest.raises(pf.SolveError, match="cannot be drawn in row 2"):
        pf.Problem(seen).simulate()


MISTAKES = {
    "counts .* under Poisson noise, but row 2 has -1": {"data": [1, -1, 2], "noise": pf.Poisson()},
    "but row 3 has 2.5": {"data": [1, 0, 2.5], "noise": pf.NegativeBinomial(2)},
    "dispersion must be positive, but row 1": {"noise": pf.NegativeBinomial(0)},
    "freedom must be positive, but row 2": {"noise": pf.StudentT(1, [4, -4, 4])},
    "scale must be positive, but row 3": {"noise": pf.Laplace([1, 1, 0])},
    "correlation must be positive": {"noise": pf.Normal(1, correlation=0), "times": [1, 2, 3]},
    "censored must be -1, 0 or 1, but row 2 has 2": {"noise": pf.Normal(1), "censored": [0, 2, 0]},
    "which True does not": {"noise": pf.Normal(1), "censored": [True, False, False]},
    "censored has 2 values for 3 rows": {"noise": pf.Normal(1), "censored": [0, 1]},
    "censored data need a noise model": {"censored": [0, 1, 0]},
    "censored data cannot have a correlation": {
        "noise": pf.Normal(1, correlation=1),
        "times": [1, 2, 3],
        "censored": 1,
    },
    "needs times=": {"noise": pf.Normal(1, correlation=1)},
    "row 3 repeats the time 1 of row 1": {"noise": pf.Normal(1, correlation=1), "times": [1, 2, 1]},
    "one weight at each place, but row 3 differs from row 2": {
        "noise": pf.Normal(1, correlation=1),
        "times": [1, 2, 3],
        "weights": [2, 2, 1e-9],
    },
    "freedom must be finite": {"noise": pf.StudentT(1, np.inf)},
    "the correlation has no effect": {
        "noise": pf.Normal(1, correlation=1),
        "times": [1, 2, 3],
        "at": pf.Points([0, 0.5, 1]),
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    model, u = cases.line()
    options = {"at": pf.Points([0.5] * 3), "data": [1, 2, 3]} | MISTAKES[message]
    with pytest.raises(pf.InputError, match=message):
        pf.Observation(model, u, **options)


def test_a_level_without_the_state_is_checked_at_once():
    model, u = cases.line()
    [x] = ufl.SpatialCoordinate(model.space.mesh)
    at = pf.Points([1, 0])
    with pytest.raises(pf.InputError, match="sigma must be positive, but row 2 has 0"):
        pf.Observation(model, u, at, data=[1, 2], noise=pf.Normal(x))
    with pytest.raises(pf.InputError, match=r"sigma must be a scalar, or have the shape \(\)"):
        pf.Observation(model, u, at, data=[1, 2], noise=pf.Normal([x, x]))
