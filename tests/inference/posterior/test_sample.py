"""The sampler against closed forms, its warnings, and its saved chains."""

import csv
import math
import re
import warnings

import noisy
import numpy as np
import pytest
import ufl

import pdeflow as pf
from pdeflow.estimation.jobs.runner import Watch
from pdeflow.estimation.jobs.signals import Interrupted

import cases
import posteriors
from posteriors import DATA, NOISE, curve

SHORT = {"draws": 30, "chains": 2, "warmup": 30}

# Most of these runs are too short to be trusted, which is tested once.
pytestmark = pytest.mark.filterwarnings("ignore:the draws cannot be trusted")


def sampled(problem, fit=None, **options):
    return pf.sample(problem, fit or pf.estimate(problem), progress=False, **SHORT | options)


def complaints(problem, fit=None, **options):
    with warnings.catch_warnings(record=True, action="always") as raised:
        posterior = sampled(problem, fit, **options)
    assert [str(each.message) for each in raised] == posterior.warnings
    return " ".join(posterior.warnings)


@pytest.mark.parametrize("name", posteriors.SCALAR_CASES)
def test_moments_are_those_of_the_closed_form(name):
    problem, moments = posteriors.SCALAR_CASES[name]()
    posterior = sampled(problem, draws=500, warmup=80)
    for label, (mean, sd) in moments.items():
        assert np.abs(posteriors.z_scores(posterior.draws[label], mean, sd)).max() < 4
        assert posterior.ess[label] > 100
    assert all("cannot be trusted" in warning for warning in posterior.warnings)


def test_vectors_and_fixed_components_keep_their_shapes_and_bounds():
    def make(points, x):
        c = pf.Parameter(points, "c", [1.0, 1.0, 0.0], bounds=(0, 2))
        return c[0] + c[1] * x + c[2] * x**2, pf.Normal(NOISE)

    problem = curve(make)
    posterior = sampled(problem, pf.estimate(problem, fix={"c[0]": 1.0}))
    draws = posterior.draws["c"]
    assert draws.shape == (2, 30, 3)
    assert np.all(draws[..., 0] == 1)
    assert 0 <= draws.min() < draws.max() <= 2
    assert np.isnan(posterior.rhat["c"]).tolist() == [True, False, False]
    assert "c[0]" not in repr(posterior)
    assert posterior.to_arviz().posterior["c"].shape == (2, 30, 3)


def test_a_poor_first_frame_is_mended_by_the_warm_up():
    """The Gauss-Newton matrix of a cost on a state lacks nearly all of this curvature."""
    model, u = cases.line()
    seen = pf.Observation(model, u, pf.Points([0.0, 1.0]), data=[1.0, 2.0], noise=pf.Normal(1.0))
    problem = pf.Problem(seen, pf.Cost(1e6 * (u - 1.5) ** 4 * ufl.dx, model))
    posterior = sampled(problem, warmup=100, draws=100)
    assert posterior.statistics["gradients"].mean() < 15
    assert posterior.divergences < 5


# Warnings


def test_a_run_that_can_be_trusted_has_no_warning_and_a_short_one_has():
    problem = posteriors.line()
    assert not complaints(problem, draws=600, warmup=20)
    assert "fewer than 400 effective draws" in complaints(problem)
    assert "fewer than 400 effective draws" in complaints(problem, draws=1, chains=1, warmup=0)


def test_a_failed_solve_is_a_rejection_and_is_reported():
    mean, covariance = posteriors.gaussian_of_line()
    edge = mean[1] + 0.5 * np.sqrt(covariance[1, 1])

    def make(points, x):
        a, b = (pf.Parameter(points, name, 1.0) for name in ("offset", "slope"))
        return a + b * x + 1e-12 * ufl.sqrt(edge - b), pf.Normal(NOISE)

    with pytest.warns(UserWarning, match=r"a solve failed in \d+ of 600 .* a prediction is nan"):
        posterior = sampled(curve(make), draws=300, warmup=60)
    assert posterior.failures > 0
    assert posterior.divergences == 0
    _, moments = posteriors.bounded(0.5)
    assert np.abs(posteriors.z_scores(posterior.draws["slope"], *moments["slope"])).max() < 4


@pytest.mark.parametrize(("bounds", "is_missed"), [((-3, 3), True), ((0, 3), False)])
def test_another_mode_of_like_mass_is_warned_of(bounds, is_missed):
    def make(points, x):
        return 1 + pf.Parameter(points, "root", 1.0, bounds) ** 2 * x, pf.Normal(NOISE)

    problem = curve(make)
    said = complaints(problem, pf.estimate(problem, starts=6))
    assert ("about 1 times the mass" in said) == is_missed


def one_parameter(formula, datum, noise, constraint=None, **options):
    def make(points, x):
        a = pf.Parameter(points, "a", 1.5, **options)
        return formula(a) * x, noise, *([pf.Constraint(constraint(a))] if constraint else [])

    return curve(make, np.array([datum]), x=np.ones(1))


@pytest.mark.parametrize(
    ("formula", "datum", "sigma", "bounds", "gap", "edge"),
    [
        (lambda a: a**3 - 3 * a, 2.05, 0.1, (-3, 3), 0, 0),  # a mode without a slope
        (lambda a: math.e**-a, 0.37, 0.07, (0, 1e5), 0, 10),  # a plateau
        (lambda a: a, 0.02, 1.0, (-4, 4), 2, 0),  # a constraint between two halves
    ],
)
def test_missed_mass_is_that_of_a_quadrature(formula, datum, sigma, bounds, gap, edge):
    constraint = (lambda a: a * a >= gap**2) if gap else None
    problem = one_parameter(formula, datum, pf.Normal(sigma), constraint, bounds=bounds)
    fit = pf.estimate(problem, starts=8)
    [ratio] = re.findall(r"about (\S+) times the mass", complaints(problem, fit))
    a = np.linspace(*bounds, 10**6)
    density = np.exp(-(((formula(a) - datum) / sigma) ** 2) / 2) * (np.abs(a) >= gap)
    is_sampled = (a > edge) == (fit.values["a"] > edge)
    assert float(ratio) == pytest.approx(
        density[~is_sampled].sum() / density[is_sampled].sum(), 0.4
    )


def test_starts_at_the_ends_of_a_valley_are_no_other_modes():
    def make(points, x):
        a, b = (pf.Parameter(points, name, 1.0, bounds=(0, 5)) for name in "ab")
        return 1 + (a + b) * x, pf.Normal(NOISE)

    problem = curve(make)
    assert "the mass" not in complaints(problem, pf.estimate(problem, starts=12), draws=200)


@pytest.mark.parametrize(
    ("problem", "potential"),
    [
        (
            lambda: one_parameter(lambda a: a * a, -0.1, pf.Normal(0.5)),
            lambda a: 2 * (a * a + 0.1) ** 2,
        ),
        (
            lambda: one_parameter(lambda a: 3 * a, 0.0, pf.Poisson(), bounds=(0, None)),
            lambda a: np.where(a > 0, 3 * a, np.inf),
        ),
    ],
    ids=["no information", "infinite information"],
)
def test_a_width_that_the_information_misses_is_measured(problem, potential):
    posterior = sampled(problem(), draws=400, warmup=60, acceptance=0.9)
    a = np.linspace(-5, 5, 10**5)
    weights = np.exp(-potential(a))
    mean = np.average(a, weights=weights)
    sd = np.average((a - mean) ** 2, weights=weights) ** 0.5
    assert np.abs(posteriors.z_scores(posterior.draws["a"], mean, sd)).max() < 4
    assert posterior.ess["a"] > 100
    assert "improper" not in " ".join(posterior.warnings)


@pytest.mark.parametrize(
    ("formula", "options", "is_improper"),
    [
        (lambda a, b, x: 1 + (a + b) * x, {}, True),
        (lambda a, b, x: 1 + a * b * x, {"log": True}, True),
        (lambda a, b, x: 1 + a * x + 0.01 * b * x**2, {"log": True}, True),
        (lambda a, b, x: 1 + a * x * (x + 0.3) / (b + x), {"log": True}, True),
        (lambda a, b, x: 1 + (a + b) * x, {"bounds": (0, None)}, False),
        (lambda a, b, x: 1 + a * b * x, {"log": True, "prior": (0, 1)}, False),
        (lambda a, b, x: 1 + (a + b) * x, {"bounds": (-5, 5)}, False),
        (lambda a, b, x: a + b * x, {"log": True}, False),
    ],
)
def test_a_posterior_that_may_be_improper_is_warned_of(formula, options, is_improper):
    def make(points, x):
        a, b = (pf.Parameter(points, name, 1.0, **options) for name in "ab")
        return formula(a, b, x), pf.Normal(NOISE)

    data = DATA + 0.05 * posteriors.X**2
    said = complaints(curve(make, data), draws=2, chains=1, warmup=0)
    assert ("may be improper" in said) == is_improper


def test_divergences_are_counted_and_warned_of():
    """Neal's funnel, whose neck no one step suits."""

    def make(points, x):
        width = pf.Parameter(points, "width", 0.0, prior=(0, 3))
        c = pf.Parameter(points, "c", [0.1] * 2)
        funnel = ufl.inner(c, c) * ufl.exp(-2 * width) / 2 + 2 * width
        return c[0] * x, pf.Normal(1e3), pf.Cost(funnel * ufl.dx)

    problem = curve(make, np.zeros(1), x=np.ones(1))
    assert "trajectories diverged" in complaints(problem, draws=100, acceptance=0.3)


# Models


@pytest.mark.filterwarnings("ignore:halving dt")
def test_time_steps_stay_fixed_and_coarse_ones_are_warned_of():
    def decay(dt):
        model, u = cases.uniform(lambda u, t, a: -a * u, 1.0, dt=dt)
        times = np.array([1.0, 2.0, 3.0])
        at = pf.Points([0.5] * 3)
        return pf.Problem(
            pf.Observation(model, u, at, times=times, data=np.exp(-times), noise=pf.Normal(1e-3))
        )

    assert "too coarse" in complaints(decay(1.0), chains=1, draws=12, warmup=0)
    assert "too coarse" not in complaints(decay(None), chains=1, draws=12, warmup=0)


@pytest.mark.filterwarnings("ignore:the posterior may be improper")
@pytest.mark.parametrize("kind", noisy.MODELS)
def test_a_continued_chain_is_the_same_in_every_kind_of_model(kind, tmp_path):
    def run(draws, out):
        problem = noisy.problem(noisy.MODELS[kind](cases.WORLD), "normal")
        return sampled(problem, fit, draws=draws, chains=1, warmup=3, out=out)

    fit = pf.estimate(noisy.problem(noisy.MODELS[kind](cases.WORLD), "normal"), check_mesh=False)
    run(2, tmp_path)
    np.testing.assert_equal(run(5, tmp_path).draws, run(5, None).draws)


# Predictions


def test_predictions_are_the_quantiles_over_the_draws():
    problem, _ = posteriors.log_normal()
    posterior = sampled(problem)
    with pytest.warns(UserWarning, match="doubtful draws"):
        [band] = pf.predict(problem, posterior, level=0.8)
    draws = posterior.draws["factor"]
    found = [band.value[0], band.stderr[0], band.lower[0], band.upper[0]]
    assert found == pytest.approx([draws.mean(), draws.std(), *np.quantile(draws, [0.1, 0.9])])
    assert posterior.intervals(0.8)["factor"] == pytest.approx(found[2:])


def test_the_bands_of_the_report_are_those_of_the_closed_form(tmp_path):
    problem = posteriors.line(slope={"label": "<b>$x$", "unit": "m"})
    fit = pf.estimate(problem)
    [bands] = sampled(problem, fit, draws=200, warmup=0, out=tmp_path).curves
    mean, covariance = posteriors.gaussian_of_line()
    design = posteriors.DESIGN
    variances = (design @ covariance @ design.T).diagonal()
    for key, deviations in (
        ("curve", variances**0.5),
        ("predictive", (variances + NOISE**2) ** 0.5),
    ):
        assert (bands[f"{key}_upper"] - design @ mean) / deviations == pytest.approx(
            [1.96] * 12, abs=0.5
        )

    page = pf.report.write(pf.load(tmp_path), tmp_path / "report.html").read_text()
    for heading in ("Marginal posteriors", "Pairs", "Traces", "Predictive bands"):
        assert f'<img alt="{heading}"' in page
    assert "cannot be trusted" in page
    assert "<b>" not in page
    [trace, _] = pf.report.traces(fit).axes[1].lines
    assert np.array_equal(trace.get_ydata(), fit.posterior.draws["slope"][0])


# The folder


@pytest.mark.parametrize("stop", [1, 20, 45, 70])
def test_an_interrupted_run_continues_to_the_same_draws(stop, tmp_path, monkeypatch):
    problem, _ = posteriors.bounded(0.5)
    fit = pf.estimate(problem)
    calls = iter(range(1, 1000))

    def watch(self, save=None):
        if next(calls) == stop:
            self._stop._signal_name = "SIGTERM"
            raise Interrupted

    with monkeypatch.context() as patch:
        patch.setattr(Watch, "__call__", watch)
        with pytest.warns(UserWarning, match="chains are unfinished"):
            partial = sampled(problem, fit, out=tmp_path)
    assert partial.draws["slope"].size == {1: 0, 20: 0, 45: 15, 70: 30}[stop]
    assert repr(pf.load(tmp_path).posterior) == repr(partial)
    if stop == 1:
        assert "has no draws" in pf.report.write(fit, tmp_path / "report.html").read_text()
    np.testing.assert_equal(sampled(problem, fit, out=tmp_path).draws, sampled(problem, fit).draws)


def test_runs_add_to_each_other_and_none_replaces_another(tmp_path):
    problem = curve(lambda points, x: (1 + pf.Parameter(points, "=k", 1.0) * x, pf.Normal(NOISE)))
    fit = pf.estimate(problem, out=tmp_path)
    first = sampled(problem, fit, out=tmp_path)
    other = sampled(problem, fit, out=tmp_path, seed=1)
    assert not np.isin(other.draws["=k"], first.draws["=k"]).any()
    assert sampled(problem, fit, out=tmp_path).seconds == first.seconds

    longer = sampled(problem, fit, out=tmp_path, draws=40, chains=3)
    assert np.array_equal(longer.draws["=k"][:2, :30], first.draws["=k"])
    np.testing.assert_equal(pf.load(tmp_path).posterior.draws, longer.draws)
    with (tmp_path / "posterior/draws.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header == ["chain", "draw", "'=k"]
    assert [float(row[2]) for row in rows] == longer.draws["=k"].ravel().tolist()


def test_a_saturation_that_the_data_hardly_show_may_be_improper():
    """The valley of Michaelis and Menten bends, and levels off 9 above the minimum."""

    def make(points, x):
        most, half = (pf.Parameter(points, name, 1.0, log=True) for name in "VK")
        return most * x / (half + x), pf.Normal(0.01)

    x = np.linspace(0.1, 0.5, 5)
    said = complaints(curve(make, x / (1 + x), x=x), draws=2, chains=1, warmup=0)
    assert "do not keep V, K from going without limit" in said


def test_no_later_run_loses_a_finished_posterior(tmp_path):
    problem = one_parameter(lambda a: a**3 - 3 * a, -2.5, pf.Normal(0.1), bounds=(-3, 3))
    fit = pf.estimate(problem)
    first = sampled(problem, fit, out=tmp_path)
    with pytest.warns(UserWarning, match="unfinished"):
        sampled(problem, fit, out=tmp_path, seed=1, max_time=1e-9)
    np.testing.assert_equal(pf.load(tmp_path).posterior.draws, first.draws)

    table = (tmp_path / "posterior/draws.csv").read_bytes()
    assert pf.estimate(problem, starts=6, out=tmp_path).objective < fit.objective - 1
    assert pf.load(tmp_path).posterior is None
    assert (tmp_path / "posterior/outdated/draws.csv").read_bytes() == table


def test_chains_of_another_density_are_not_continued(tmp_path):
    problem = posteriors.line()
    fit = pf.estimate(problem)
    sampled(problem, fit, out=tmp_path)

    def make(points, x):
        a, b = (pf.Parameter(points, name, 1.0) for name in ("offset", "slope"))
        return a + b * x + 50 * (b - fit.values["slope"]) ** 2, pf.Normal(NOISE)

    with pytest.raises(pf.InputError, match="drawn for another model"):
        sampled(curve(make), fit, out=tmp_path)


# Refusals


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be a whole number"),
        ({"chains": 1.5}, "chains must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"warmup": None}, "warmup must be a whole number"),
        ({"acceptance": 80}, "acceptance must lie between 0 and 1"),
        ({"fit": "run"}, "then its Fit, not str"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(pf.InputError, match=message):
        sampled(posteriors.line(), **options)


def test_problems_without_a_density_to_move_in_are_refused():
    def make(points, x, noise, is_tied):
        a, b = (pf.Parameter(points, name, 1.0) for name in ("offset", "slope"))
        return a + b * x, noise, *[pf.Constraint(ufl.eq(a, b))] * is_tied

    with pytest.raises(pf.InputError, match="has no noise model"):
        sampled(curve(lambda *given: make(*given, None, False)))
    with pytest.raises(pf.InputError, match="equality Constraint"):
        sampled(curve(lambda *given: make(*given, pf.Normal(NOISE), True)))
    problem = posteriors.source(1, 30).problem
    with pytest.raises(pf.InputError, match="field 'f'; use laplace_approximation"):
        sampled(problem, pf.estimate(problem, pf.NewtonCG()))
    with pytest.raises(pf.InputError, match="not the problem that was fitted"):
        sampled(posteriors.with_priors()[0], pf.estimate(posteriors.line()))
    with pytest.raises(pf.InputError, match="'slope' differs in its bounds="):
        sampled(posteriors.bounded(2.0)[0], pf.estimate(posteriors.line()))
