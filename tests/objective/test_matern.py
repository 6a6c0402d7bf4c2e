"""The Matérn prior: its density, its statistics, and the counts of the methods under it."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import ufl
from dolfinx import fem, mesh

import pdeflow as pf
from pdeflow.examples import subsurface
from pdeflow.objective.problem import objective_of

import cases
import posteriors
from cases import WORLD


def field_on(dimension, cells, element=("Lagrange", 1), **options):
    return pf.Field(fem.functionspace(cases.unit_mesh(dimension, cells, **options), element), "f")


@pytest.mark.parametrize(("dimension", "cells"), [(1, 30), (2, 6), (3, 4)])
def test_the_value_and_its_derivatives_are_those_of_the_dense_precision(dimension, cells):
    f = field_on(dimension, cells)
    x = ufl.SpatialCoordinate(f.mesh)
    problem = pf.Problem(pf.Matern(f, 3.0, 0.7, mean=1 + x[0]))
    values = np.random.default_rng(0).normal(size=f.size)
    gap = values - 1 - f.function_space.tabulate_dof_coordinates()[:, 0]
    precision = posteriors.matern_precision(f.function_space, 3.0, 0.7)

    point = objective_of(problem).solve(values)
    assert point.value == pytest.approx(gap @ precision @ gap / 2)
    assert point.gradient == pytest.approx(precision @ gap)
    assert point.hessian_action(values) == pytest.approx(precision @ values)


@pytest.mark.parametrize(
    ("dimension", "cells", "length", "tolerance"),
    [(1, 200, 0.2, 0.01), (2, 60, 0.25, 0.02), (3, 20, 0.35, 0.07)],
)
def test_sd_and_length_mean_what_they_say(dimension, cells, length, tolerance):
    f = field_on(dimension, cells)
    covariance = pf.Matern(f, 3.0, length).covariance
    offsets = f.function_space.tabulate_dof_coordinates()[:, :dimension] - 0.5
    centre = np.linalg.norm(offsets, axis=1).argmin()
    aside = np.linalg.norm(offsets - length * np.eye(dimension)[0], axis=1).argmin()
    column = covariance.times(1.0 * (np.arange(f.size) == centre))

    nu = 2 - dimension / 2
    r = np.sqrt(8 * nu)
    correlation = 2 ** (1 - nu) / scipy.special.gamma(nu) * r**nu * scipy.special.kv(nu, r)
    assert np.sqrt(column[centre]) == pytest.approx(3.0, rel=tolerance)
    assert column[aside] / 9 == pytest.approx(correlation, rel=3 * tolerance)


@pytest.mark.parametrize(
    ("element", "cell_type"),
    [(("Lagrange", 2), "triangle"), (("Lagrange", 1, (2,)), "quadrilateral")],
)
def test_draws_have_the_covariance(element, cell_type):
    f = field_on(2, 3, element, cell_type=mesh.CellType[cell_type])
    f.mesh.geometry.x[:, 0] **= 1.5
    prior = pf.Matern(f, 2.0, 1.0).covariance
    units = np.eye(np.prod(prior._noise_shape)).reshape(-1, *prior._noise_shape)
    factor = np.array([prior._coloured(unit) for unit in units])
    expected = np.linalg.inv(posteriors.matern_precision(f.function_space, 2.0, 1.0))
    assert factor.T @ factor == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("method", [pf.NewtonCG(), pf.Flow()], ids=lambda method: method.name)
def test_counts_do_not_grow_with_the_mesh(method):
    fits = [pf.estimate(subsurface.problem(WORLD, cells=cells), method) for cells in (16, 40)]
    coarse, fine = (fit.starts[0] for fit in fits)
    assert coarse.converged
    assert fine.converged
    assert fine.iterations <= 1.3 * coarse.iterations
    assert sum(fine.history.get("products", [])) <= 1.5 * sum(coarse.history.get("products", []))


@pytest.mark.parametrize("method", [pf.NewtonCG(), pf.Flow(), pf.LBFGS(max_iterations=3000)])
def test_bounds_on_the_field_give_the_minimum_of_a_dense_solver(method):
    case = posteriors.source(1, 30, noise=0.1, bounds=(-1.0, 1.2))
    fit = pf.estimate(case.problem, method)
    point = objective_of(case.problem).solve(np.zeros(31))
    root = np.linalg.cholesky(sum(case.matrices())).T
    target = -np.linalg.solve(root.T, point.gradient)
    best = scipy.optimize.lsq_linear(root, target, (-1.0, 1.2), method="bvls")
    assert fit.converged
    assert np.count_nonzero(best.active_mask) > 3
    assert fit.values["f"].function(case.V).x.array == pytest.approx(best.x, abs=5e-3)


def level_and_field(noise, start, unit=1.0, domain=None):
    """A level that only the field's prior determines, and its estimate by dense matrices."""
    u, v = cases.state_and_test(domain or cases.unit_mesh(1, 100))
    V = u.function_space
    f, level = pf.Field(V, "f"), pf.Parameter(V.mesh, "level", start * unit)
    model = pf.Steady((0.01 * u.dx(0) * v.dx(0) + (u - level - f) * v) * ufl.dx, u)
    nodes = [10, 20, 30, 40, 50, 80]
    data = np.array([0.4, 0.7, 0.9, 0.6, 0.2, 0.0])
    places = pf.Points(V.tabulate_dof_coordinates()[nodes, 0])
    seen = pf.Observation(model, u, places, data=unit * data, noise=pf.Normal(unit * noise))

    w = ufl.TrialFunction(V)
    mass = posteriors.dense(w * v * ufl.dx)
    stiffness = posteriors.dense(0.01 * w.dx(0) * v.dx(0) * ufl.dx)
    response = np.linalg.solve(stiffness + mass, mass)[nodes]
    covariance = response @ np.linalg.solve(posteriors.matern_precision(V, 1.0, 0.3), response.T)
    weights = np.linalg.solve(covariance + noise**2 * np.eye(6), np.ones(6))
    return pf.Problem(seen, pf.Matern(f, unit, 0.3)), unit * weights @ data / weights.sum()


@pytest.mark.parametrize("method", [pf.NewtonCG(), pf.Flow()], ids=lambda each: each.name)
@pytest.mark.parametrize(
    ("noise", "start", "unit"), [(1e-4, 1, 1), (1e-6, 100, 1), (0.02, 1, 1e-10), (0.02, 1, 1e5)]
)
def test_a_level_beside_the_field_is_found_from_precise_data_and_in_any_unit(
    method, noise, start, unit
):
    problem, expected = level_and_field(noise, start, unit)
    fit = pf.estimate(problem, method, check_mesh=False)
    assert fit.converged
    assert fit.values["level"] == pytest.approx(expected, abs=0.01 * fit.stderr["level"])


def test_a_submesh_serves_like_any_other():
    whole = mesh.create_interval(WORLD, 200, (0, 2))
    left, *_ = mesh.create_submesh(whole, 1, mesh.locate_entities(whole, 1, lambda x: x[0] < 1.001))
    problem, expected = level_and_field(0.02, 1.0, domain=left)
    fit = pf.estimate(problem, pf.NewtonCG())
    assert fit.values["level"] == pytest.approx(expected, abs=1e-3)
    assert pf.laplace_approximation(problem, fit).draw()["f"].values.std() > 0.1


def test_a_length_beyond_the_domain_is_warned_of_with_the_true_deviation():
    f = field_on(1, 30)
    variances = np.linalg.inv(posteriors.matern_precision(f.function_space, 1.0, 100.0)).diagonal()
    with pytest.warns(UserWarning, match=f"typically {np.median(variances) ** 0.5:.2g}, and not 1"):
        pf.Matern(f, 1.0, 100.0)
    assert not pf.Matern(f, 1.0, 1.0).cautions


def test_a_mean_that_is_changed_later_counts():
    f = field_on(1, 30)
    mean = fem.Function(f.function_space)
    problem = pf.Problem(pf.Matern(f, 1.0, 0.5, mean))
    assert problem.value() == 0
    mean.x.array[:] = 2.0
    assert problem.value() > 1
    assert problem.value({"f": 2.0}) == 0


def test_a_length_that_the_mesh_does_not_resolve_is_warned_of():
    with pytest.warns(UserWarning, match="less than two cells"):
        pf.Matern(field_on(2, 6), 1.0, 0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f, k: pf.Matern(k, 1.0, 0.5), "a Parameter takes prior="),
        (lambda f, k: pf.Matern(field_on(1, 30, ("DG", 0)), 1.0, 0.5), "continuous field"),
        (lambda f, k: pf.Matern(f, 0.0, 0.5), "sd must be a positive"),
        (lambda f, k: pf.Matern(f, 1.0, np.inf), "length must be a positive"),
        (lambda f, k: pf.Matern(f, k, 0.5), "cannot be estimated"),
        (lambda f, k: pf.Matern(f, 1.0, 0.5, mean=2 * k), "level . field"),
        (lambda f, k: pf.Matern(f, 1.0, 0.5, mean=np.nan), "not finite"),
        (lambda f, k: pf.Matern(f, 1.0, 0.5, mean=lambda x: 1.0), "a value for each point"),
        (lambda f, k: pf.Problem(pf.Matern(f, 1, 1), pf.Matern(f, 2, 1)), "two Matern priors"),
    ],
)
def test_bad_input_is_refused(make, message):
    f = field_on(1, 30)
    with pytest.raises(pf.InputError, match=message):
        make(f, pf.Parameter(f.mesh, "k", 1.0))
