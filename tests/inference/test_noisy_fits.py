"""Fits under each noise law: their minima, their errors, their profiles and their warnings."""

import re

import noisy
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow import report

import cases

X = np.linspace(0, 1, 61)
DESIGN = np.column_stack((np.ones(len(X)), X))
LINE = DESIGN @ [2.0, 5.0]
METHODS = [
    pf.Flow(),
    pf.Flow(direction="newton"),
    pf.GaussNewton(),
    pf.NewtonCG(),
    pf.LBFGS(),
    pf.ConjugateGradient(),
]


def line_fit(data, noise, method=None, x=X, **options):
    """Fit offset + slope x. The noise is a function of a maker of parameters, and of the state."""
    model, u = cases.line(offset=1.0, slope=1.0)
    law = noise(lambda name, value: pf.Parameter(model.space.mesh, name, value, log=True), u)
    problem = pf.Problem(pf.Observation(model, u, pf.Points(x), data=data, noise=law, **options))
    return problem, pf.estimate(problem, method)


def least_absolute_deviations(data, design=DESIGN):
    """The coefficients and the sum of the deviations, from a linear program."""
    rows, columns = design.shape
    found = scipy.optimize.linprog(
        np.append(np.zeros(columns), np.ones(2 * rows)),
        A_eq=np.hstack((design, np.eye(rows), -np.eye(rows))),
        b_eq=data,
        bounds=[(None, None)] * columns + [(0, None)] * (2 * rows),
    )
    return found.x[:columns], found.fun


def laplace_data(scale=0.3):
    return LINE + np.random.default_rng(4).laplace(0, scale, len(X))


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_every_method_finds_the_least_absolute_deviations(method):
    data = laplace_data()
    problem, fit = line_fit(data, lambda make, _: pf.Laplace(make("scale", 1.0)), method)
    coefficients, deviations = least_absolute_deviations(data)
    scale = deviations / len(X)
    assert fit.converged
    assert not fit.warnings
    assert fit.objective == problem.value(fit.values)
    least = len(X) * (np.log(2 * scale) + 1)
    assert fit.objective == pytest.approx(least, abs=max(10 * method.tolerance, 1e-5))
    assert list(fit.values.values()) == pytest.approx([*coefficients, scale], rel=5e-3)
    errors = scale * np.sqrt([*np.linalg.inv(DESIGN.T @ DESIGN).diagonal(), 1 / len(X)])
    assert list(fit.stderr.values()) == pytest.approx(errors, rel=5e-3)


def test_a_profile_under_laplace_noise_ends_where_linear_programs_say():
    data = laplace_data()
    problem, fit = line_fit(data, lambda *_: pf.Laplace(0.3))
    _, least = least_absolute_deviations(data)
    for end in pf.profile(problem, fit, ["slope"])["slope"].interval:
        _, deviations = least_absolute_deviations(data - end * X, DESIGN[:, :1])
        assert 2 * (deviations - least) / 0.3 == pytest.approx(scipy.stats.chi2.ppf(0.95, 1), 0.01)


@pytest.mark.parametrize("law", [pf.Laplace(1e-4), pf.StudentT(1e-4, 3)], ids=lambda law: law.name)
def test_a_start_far_out_in_a_heavy_tail_takes_few_steps(law):
    _, fit = line_fit(laplace_data(1e-4), lambda *_: law)
    assert fit.converged
    assert fit.starts[0].iterations < 80
    assert list(fit.values.values()) == pytest.approx([2, 5], abs=2e-4)


@pytest.mark.parametrize(("law", "censored"), noisy.VARIANTS)
def test_a_fit_has_scipys_minimum_a_profile_and_a_report(law, censored, tmp_path):
    problem = noisy.problem(noisy.steady(cases.WORLD), law, censored)
    fixed = {name: value for name, value in noisy.STARTS.items() if name in problem.gradient()}
    fit = pf.estimate(problem, fix=fixed, out=tmp_path)

    def reference(log_rate):
        [y] = problem.predict({"rate": np.exp(log_rate)})
        return noisy.negative_log_likelihood(law, censored, y)

    found = scipy.optimize.minimize_scalar(reference, (-0.5, 0), options={"xtol": 1e-10})
    assert fit.converged
    assert fit.objective == pytest.approx(found.fun, abs=2e-6)
    for end in pf.profile(problem, fit, out=tmp_path)["rate"].interval:
        assert 2 * (reference(np.log(end)) - found.fun) == pytest.approx(3.84, rel=0.01)

    markers = {line.get_marker() for line in report.data_and_fit(pf.load(tmp_path)).axes[0].lines}
    assert ({"v", "^"} <= markers) == censored


def test_the_errors_of_censored_data_are_those_of_the_curvature():
    x = np.linspace(0, 1, 3000)
    values = 2 + 5 * x + np.random.default_rng(0).normal(0, 1.5, len(x))
    options = {"x": x, "censored": -1 * (values < 5)}
    problem, fit = line_fit(
        np.maximum(values, 5), lambda make, _: pf.Normal(make("s", 1)), **options
    )
    steps = {name: 1e-5 * value for name, value in fit.values.items()}
    hessian = [
        np.array(list(problem.gradient(fit.values | {name: fit.values[name] + step}).values()))
        / step
        for name, step in steps.items()
    ]
    at_minimum = np.array(list(problem.gradient(fit.values).values()))
    hessian -= np.outer(1 / np.array(list(steps.values())), at_minimum)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(hessian), rtol=0.06)
    assert not fit.warnings


def test_a_known_correlation_gives_the_intervals_of_generalized_least_squares():
    times = np.arange(30.0)
    correlation = np.exp(-np.abs(times[:, None] - times) / 3)
    data = np.random.default_rng(1).multivariate_normal(np.full(30, 2.0), 0.25 * correlation)
    point = pf.point_mesh(cases.WORLD)
    noise = pf.Normal(pf.Parameter(point, "sigma", 1.0, log=True), correlation=3)
    mean = pf.Parameter(point, "mean", 1.0)
    fit = pf.estimate(pf.Problem(pf.Observation(None, mean, times=times, data=data, noise=noise)))

    weights = np.linalg.solve(correlation, np.ones(30))
    estimate = weights @ data / weights.sum()
    variance = (data - estimate) @ np.linalg.solve(correlation, data - estimate) / 29
    expected = scipy.stats.t.interval(0.95, 29, estimate, np.sqrt(variance / weights.sum()))
    assert fit.intervals()["mean"] == pytest.approx(expected, rel=1e-4)


def test_an_estimated_correlation_widens_the_intervals_of_a_short_record():
    point = pf.point_mesh(cases.WORLD)
    sigma, tau = (pf.Parameter(point, name, 1.0, log=True) for name in ("sigma", "tau"))
    options = {"times": np.arange(0, 400, 0.25), "noise": pf.Normal(sigma, correlation=tau)}
    mean = pf.Parameter(point, "mean", 1.0)
    [data] = pf.Problem(pf.Observation(None, mean, **options)).simulate({"tau": 5.0})
    fit = pf.estimate(pf.Problem(pf.Observation(None, mean, data=data, **options)))
    # For a finely sampled span T, the mean's variance has T / (4 tau) degrees of freedom, and is
    # too small by the part 4 tau / T.
    share = 4 * fit.values["tau"] / 400
    assert fit.calibration.inverse_freedom[-1] == pytest.approx(share, rel=0.15)
    assert fit.calibration.inflation[-1] - 1 == pytest.approx(share, rel=0.15)


NEEDLESS = {
    "freedom": lambda make, u: pf.StudentT(make("s", 1.0), make("needless", 5.0)),
    "dispersion": lambda make, u: pf.NegativeBinomial(make("needless", 5.0)),
    "proportional": lambda make, u: pf.Normal(make("s", 1.0) + make("needless", 0.1) * u),
    "correlation": lambda make, u: pf.Normal(make("s", 1.0), correlation=make("needless", 3.0)),
}


@pytest.mark.parametrize("method", [pf.Flow(), pf.NewtonCG()], ids=lambda method: method.name)
@pytest.mark.parametrize("kind", NEEDLESS)
def test_a_noise_parameter_that_runs_to_its_limit_leaves_the_simpler_law(kind, method):
    # These errors are bounded, alternate, and shrink as the line rises.
    steps = np.arange(len(X))
    data = np.round(20 + 60 * X + (3 - 2 * X) * (-1) ** steps)
    options = {"times": steps, "x": [0.5]} if kind == "correlation" else {}
    if options:
        data = data - 60 * X
    _, fit = line_fit(data, NEEDLESS[kind], method, **options)
    simpler = pf.Poisson() if kind == "dispersion" else None
    x = np.full(len(X), 0.5) if options else X
    _, plain = line_fit(data, lambda make, _: simpler or pf.Normal(make("s", 1.0)), x=x)
    assert fit.converged
    assert fit.objective == pytest.approx(plain.objective, abs=1e-5)
    assert np.isnan(fit.stderr["needless"])


def drawn(seed=0):
    return np.random.default_rng(seed).standard_normal(300)


LONG = np.linspace(0, 1, 300)
STEEP = 5 + 200 * LONG
WILD = 2 + 5 * LONG + 0.1 * drawn() + 3 * (np.arange(300) == 41)
CLUSTERED = np.random.default_rng(0).negative_binomial(5, 5 / (5 + STEEP))

# Data, a law that they reject with some words, and the law that those words name.
REMEDIES = {
    "poor fit.*Normal.sigma. with a Parameter": (
        2 + 5 * LONG + drawn(),
        lambda make, u: pf.Normal(0.5),
        lambda make, u: pf.Normal(make("s", 1.0)),
    ),
    "poor fit.*NegativeBinomial": (
        CLUSTERED,
        lambda make, u: pf.Poisson(),
        lambda make, u: pf.NegativeBinomial(make("k", 1.0)),
    ),
    "row 42 lies far beyond.*StudentT": (
        WILD,
        lambda make, u: pf.Normal(make("s", 1.0)),
        lambda make, u: pf.StudentT(make("s", 1.0), 3),
    ),
    r"grow with the prediction.*Normal\(a \+ b \* u\)": (
        STEEP * (1 + 0.1 * drawn()),
        lambda make, u: None,
        lambda make, u: pf.Normal(0.1 + make("b", 1.0) * u),
    ),
}


@pytest.mark.parametrize("words", REMEDIES)
def test_a_warning_names_the_law_that_answers_it(words):
    data, rejected, named = REMEDIES[words]
    assert re.search(words, " ".join(line_fit(data, rejected, x=LONG)[1].warnings))
    _, fit = line_fit(data, named, x=LONG)
    assert fit.converged
    assert not fit.warnings


def test_the_warning_of_a_pattern_names_the_correlation_that_answers_it():
    model, u, rows = noisy.ode(cases.WORLD)
    rows = {"experiment": 0, "times": np.linspace(0.01, 3, 300)}
    drifting = pf.Normal(0.1, correlation=pf.Parameter(model.space.mesh, "tau", 0.05, log=True))
    [data] = pf.Problem(pf.Observation(model, u, noise=drifting, **rows)).simulate()

    def warnings(noise, **options):
        problem = pf.Problem(pf.Observation(model, u, data=data, noise=noise, **rows))
        return pf.estimate(problem, **options).warnings

    assert "Normal(sigma, correlation=tau) allows" in " ".join(warnings(pf.Normal(0.1)))
    assert not warnings(drifting, horizons="auto")


def test_a_short_horizon_leaves_no_noise_parameter_at_its_limit():
    model, x, _ = noisy.ode(cases.WORLD)
    times = np.linspace(0.05, 3, 60)
    rows = {"experiment": 0, "times": times}
    [exact] = pf.Problem(pf.Observation(model, x, **rows)).predict()
    # The first errors alternate, and the later ones persist.
    errors = 0.1 * np.where(times < 0.5, (-1) ** np.arange(60), 3 * np.sin(5 * times))
    noise = pf.Normal(0.2, correlation=pf.Parameter(model.space.mesh, "tau", 0.1, log=True))
    problem = pf.Problem(pf.Observation(model, x, data=exact + errors, noise=noise, **rows))
    plain, grown = (pf.estimate(problem, horizons=horizons) for horizons in (None, [0.45]))
    assert grown.values == pytest.approx(plain.values, rel=1e-3)


def test_rows_at_rest_have_independent_errors():
    model, x, _ = noisy.ode(cases.WORLD)
    options = {"experiment": 0, "noise": pf.Normal(0.1 * x, correlation=2.0)}
    times, data = [1, 2, np.inf, np.inf], [7, 5, 3, 2.5]
    whole = pf.Problem(pf.Observation(model, x, times=times, data=data, **options))
    early = pf.Problem(pf.Observation(model, x, times=times[:2], data=data[:2], **options))
    at_rest = -scipy.stats.norm(2 / 0.7, 0.2 / 0.7).logpdf(data[2:]).sum()
    assert whole.value() == pytest.approx(early.value() + at_rest)
    assert pf.taylor_test(whole).passed


@pytest.mark.parametrize("law", ["Laplace", "Student", "correlated"])
def test_a_field_is_fitted_under_any_law(law):
    domain = cases.unit_mesh(1, 8)
    u, v = cases.state_and_test(domain)
    f = pf.Field(fem.functionspace(domain, ("Lagrange", 1)), "f", 3.0)
    model = pf.Steady((u.dx(0) * v.dx(0) + (u - f) * v) * ufl.dx, u)
    noise = noisy.LAWS[law].make(**noisy.STARTS, y=u)
    rows = {"times": noisy.TIMES} if law == "correlated" else {}
    at = pf.Points(0.1 + 0.7 * noisy.SERIES)
    seen = pf.Observation(model, u, at, data=noisy.DATA, noise=noise, **rows)
    problem = pf.Problem(seen, pf.H1(f, 0.1))
    fits = [pf.estimate(problem, method) for method in (pf.NewtonCG(), pf.LBFGS())]
    assert all(fit.converged for fit in fits)
    assert fits[0].objective == pytest.approx(fits[1].objective, abs=1e-4)
