"""The Laplace approximation against dense matrices, and in the folder and the report."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples import subsurface
from pdeflow.inference.posterior.gaussian import fields, pointwise

import cases
import posteriors
from cases import WORLD
from posteriors import BESIDE, source


def approximated(problem, **options):
    fit = pf.estimate(problem, pf.NewtonCG(), check_mesh=False)
    return fit, pf.laplace_approximation(problem, fit, **options)


@pytest.mark.filterwarnings("ignore:the noise is so small")
@pytest.mark.parametrize(
    ("dimension", "cells", "options"),
    [
        (1, 30, {}),
        (1, 30, {"scalars": BESIDE}),
        (1, 30, {"noise": 1e-6, "sd": 1e3}),
        (1, 600, {"sensors": 200, "noise": 1e-4}),
        (2, 26, {"sensors": 40}),
        (2, 26, {"length": 0.1}),
        (3, 8, {"length": 0.6}),
    ],
)
def test_deviations_and_eigenvalues_are_those_of_dense_matrices(dimension, cells, options):
    case = source(dimension, cells, **options)
    _, gaussian = approximated(case.problem)
    information, precision = case.matrices()
    if options.get("sd"):  # which is too much for a plain inverse
        jacobian = case.response()[case.nodes]
        prior = np.linalg.inv(precision)
        gain = prior @ jacobian.T @ np.linalg.inv(jacobian @ prior @ jacobian.T)
        covariance = prior - gain @ jacobian @ prior
    else:
        covariance = case.covariance()
    assert case.deviations(gaussian) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.02)

    has_prior = np.ix_(*[precision.diagonal() > 0] * 2)
    expected = scipy.linalg.eigvalsh(information[has_prior], precision[has_prior])[::-1]
    expected = expected[expected > max(1, 1e-12 * expected[0])]
    assert gaussian.eigenvalues[: len(expected)] == pytest.approx(expected, rel=0.02)
    assert not gaussian.warnings or "round-off" in gaussian.warnings[0]


def test_multiple_eigenvalues_are_all_found():
    """A vector field that is observed alike in each component has each eigenvalue three times."""
    domain = cases.unit_mesh(1, 30)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    f = pf.Field(V, "f")
    u, v = cases.state_and_test(domain, ("Lagrange", 1, (3,)))
    model = pf.Steady(ufl.inner(u - f, v) * ufl.dx, u)
    seen = pf.Observation(model, u, pf.Points([0.2, 0.5]), data=np.ones((2, 3)), noise=pf.Normal(1))
    fit, gaussian = approximated(pf.Problem(seen, pf.Matern(f, 2.0, 0.4)))
    assert gaussian.eigenvalues.reshape(2, 3) == pytest.approx(
        gaussian.eigenvalues[[0, 0, 0, 3, 3, 3]].reshape(2, 3)
    )
    assert gaussian.std["f"].values.shape == fit.values["f"].values.shape == (31, 3)
    assert np.ptp(gaussian.std["f"].values, axis=1).max() < 1e-8


@pytest.fixture(scope="module")
def beside_scalars():
    case = source(1, 30, scalars=BESIDE)
    return case, *approximated(case.problem)


def test_draws_have_the_dense_mean_and_covariance(beside_scalars):
    case, fit, gaussian = beside_scalars

    def flat(values):
        return np.array([values["level"], values["flux"], *values["f"].values])

    draws = np.array([flat(gaussian.draw(seed)) for seed in range(1500)]) - flat(fit.values)
    white = np.linalg.solve(np.linalg.cholesky(case.covariance()), draws.T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(1500)
    assert np.abs(np.cov(white) - np.eye(33)).max() < 5 / np.sqrt(1500)
    assert flat(gaussian.draw(7)) == pytest.approx(draws[7] + flat(fit.values))
    assert np.isfinite(case.problem.value(gaussian.draw(7)))


def test_predictions_have_the_dense_errors_by_either_route(beside_scalars):
    case, fit, gaussian = beside_scalars
    nodes = pf.Points(case.V.tabulate_dof_coordinates()[:, 0])
    everywhere = pf.Observation(case.model, case.model.state, nodes)
    response = case.response()
    expected = np.sqrt((response @ case.covariance() @ response.T).diagonal())
    for posterior in (gaussian, fit.laplace):
        [band] = pf.predict(case.problem, posterior, everywhere)
        assert band.stderr == pytest.approx(expected, rel=0.01)
        assert band.upper - band.value == pytest.approx(1.96 * expected, rel=0.01)


def test_a_transient_model_with_two_fields_has_the_inverse_of_its_products():
    domain = cases.unit_mesh(1, 12)
    u, v = cases.state_and_test(domain)
    first, m = (pf.Field(u.function_space, name) for name in ("first", "m"))
    k = pf.Parameter(domain, "k", 0.05, log=True, prior=(-3, 0.5))
    model = pf.Transient(k * ufl.exp(m) * u.dx(0) * v.dx(0) * ufl.dx, u, first, dt=0.25)
    x, t = np.tile([0.1, 0.4, 0.8], 2), np.repeat([0.5, 1.0], 3)
    data = 100 * np.cos(3 * x) * np.exp(-t / 2)
    seen = pf.Observation(model, u, pf.Points(x), times=t, data=data, noise=pf.Normal(2.0))
    fit, gaussian = approximated(
        pf.Problem(seen, pf.Matern(first, 100, 0.5), pf.Matern(m, 0.3, 0.5))
    )
    precision = [gaussian.estimate.gauss_newton_action(unit) for unit in np.eye(27)]
    found = [
        gaussian.std["k"] / fit.values["k"],
        *gaussian.std["first"].values,
        *gaussian.std["m"].values,
    ]
    assert found == pytest.approx(np.sqrt(np.linalg.inv(precision).diagonal()), rel=0.01)
    assert gaussian.std["k"] == pytest.approx(fit.stderr["k"], rel=1e-3)


def test_scalars_alone_have_their_closed_form():
    problem, moments = posteriors.with_priors()
    gaussian = pf.laplace_approximation(problem, pf.estimate(problem))
    assert gaussian.std == pytest.approx({name: sd for name, (_, sd) in moments.items()})
    whitened = posteriors.DESIGN * [0.05, 0.2] / posteriors.NOISE
    assert gaussian.eigenvalues == pytest.approx(np.linalg.svdvals(whitened) ** 2)


def test_a_rank_that_does_not_fit_is_warned_of(monkeypatch):
    monkeypatch.setattr(fields, "_MAX_RANK", 4)
    with pytest.warns(UserWarning, match="too large"):
        approximated(source(1, 30).problem)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: source(1, 30, noise=0.1, bounds=(-1.0, 1.2)).problem, "a part of the field f"),
        (lambda: posteriors.bounded(-3.0)[0], "on a bound as known: slope"),
        (lambda: posteriors.bounded(0.5)[0], "within two standard deviations of slope"),
    ],
)
def test_bounds_are_warned_of(make, message):
    with pytest.warns(UserWarning, match=message):
        approximated(make())


@pytest.mark.filterwarnings("ignore:the Laplace approximation ignores a bound")
def test_predictions_ignore_the_bounds_of_a_field_by_either_route():
    case = source(1, 30, noise=0.1, bounds=(-1.0, 1.2))
    fit, gaussian = approximated(case.problem)
    jacobian = case.response()[case.nodes]
    expected = np.sqrt((jacobian @ case.covariance() @ jacobian.T).diagonal())
    for posterior in (gaussian, fit.laplace):
        assert pf.predict(case.problem, posterior)[0].stderr == pytest.approx(expected, rel=0.01)


def test_a_noise_level_that_the_field_absorbs_is_warned_of():
    case = source(1, 30)
    seen, prior = case.problem._parts
    noise = pf.Normal(pf.Parameter(case.V.mesh, "sigma", 0.1, bounds=(0.01, 1), log=True))
    places = pf.Points(seen.coordinates)
    data = np.cos(np.arange(len(case.nodes)))
    problem = pf.Problem(
        pf.Observation(case.model, case.model.state, places, data=data, noise=noise), prior
    )
    warning = "the noise (sigma) is estimated beside a field"
    with pytest.warns(UserWarning) as raised:
        fit, _ = approximated(problem)
    assert warning in " ".join(fit.warnings)
    assert warning in str(raised[0].message)
    assert not pf.estimate(problem, pf.NewtonCG(), fix={"sigma": 0.7}, check_mesh=False).warnings


def test_slow_deviations_show_their_progress(monkeypatch, capsys):
    monkeypatch.setattr(pointwise, "_SILENT_SECONDS", 0.0)
    monkeypatch.setattr(pointwise, "_MAX_SAMPLED_ENTRIES", 0)
    problem = source(2, 26, sensors=40).problem
    fit, _ = approximated(problem)
    assert "laplace: 50 of 1000 draws done" in capsys.readouterr().err
    pf.laplace_approximation(problem, fit, progress=False)
    assert not capsys.readouterr().err


def test_a_field_needs_a_matern_prior():
    case = source(1, 30)
    seen, prior = case.problem._parts
    with pytest.raises(pf.InputError, match="needs a Matern prior on the field 'f'"):
        approximated(pf.Problem(seen, pf.H1(prior.field, 1.0)))


def test_the_folder_and_the_report_get_it_until_the_fit_changes(tmp_path, beside_scalars):
    case, fit, _ = beside_scalars
    gaussian = pf.laplace_approximation(case.problem, fit, tmp_path)
    loaded = pf.load(tmp_path)
    assert repr(loaded.laplace) == repr(gaussian)
    assert np.array_equal(loaded.laplace.std["f"].values, gaussian.std["f"].values)
    saved = np.loadtxt(tmp_path / "laplace/eigenvalues.csv", skiprows=1)
    assert np.array_equal(saved, gaussian.eigenvalues)
    assert "f_std" in next(tmp_path.glob("laplace/*.vtu")).read_text()
    assert (tmp_path / "laplace/f_std.pvd").exists()
    deviation, spectrum = pf.report.laplace(loaded).axes
    assert deviation.lines[0].get_ydata().max() == pytest.approx(gaussian.std["f"].values.max())
    assert np.array_equal(spectrum.lines[1].get_ydata(), gaussian.eigenvalues)

    other = pf.estimate(case.problem, pf.NewtonCG(), fix={"level": 0.0}, check_mesh=False)
    with pytest.raises(pf.InputError, match="holds another fit"):
        pf.laplace_approximation(case.problem, other, tmp_path)
    pf.results.store.save(other, tmp_path)
    assert pf.load(tmp_path).laplace is None
    assert not (tmp_path / "laplace").exists()


def test_the_figures_of_hippylib(reference_data):
    problem = subsurface.problem(WORLD, reference_data / "subsurface/heads.csv")
    fit, gaussian = approximated(problem)
    distances = fit.values["k"].points[:, None, :2] - [(0.5, 0.5), (0.25, 0.75), (0, 0)]
    nodes = np.linalg.norm(distances, axis=2).argmin(axis=0)
    assert fit.values["k"].values[nodes] == pytest.approx([0.28048, 1.26312, 0.11725], abs=1e-3)
    assert gaussian.eigenvalues[[0, 9, 29]] == pytest.approx([60536, 195.9, 6.66], rel=2e-3)
    assert gaussian.std["k"].values[nodes] == pytest.approx([0.6544, 0.6163, 0.733], rel=0.01)
