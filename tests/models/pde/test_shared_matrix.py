"""Steady models with one matrix share its factorization, and give what each gives alone."""

import gc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import pdeflow as pf
from pdeflow.core.assembly.signatures import Signatures
from pdeflow.core.solvers import linear_system
from pdeflow.core.solvers.ksp import Solver
from pdeflow.models.pde import steady_family

import surveys
from cases import WORLD, factorizations, left
from surveys import Survey, assert_same, derivatives, summed_alone


def factorizations_of(action):
    before = factorizations()
    action()
    return factorizations() - before


@pytest.mark.parametrize("kind", surveys.SHARING)
def test_sources_share_one_factorization(kind):
    terms = surveys.SHARING[kind](WORLD)
    numbers, count = derivatives(terms)
    assert count == 1
    assert_same(numbers, summed_alone(terms))


@pytest.mark.parametrize("kind", surveys.APART)
def test_matrices_that_only_look_alike_are_told_apart_by_their_forms(kind):
    terms = surveys.APART[kind](WORLD)
    assert pf.Steady.families([term.model for term in terms]) == []


def test_derivatives_of_many_sources_have_their_taylor_rates():
    rates = pf.taylor_test(pf.Problem(*surveys.kinds_of_load(WORLD)))
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.1)


def test_more_columns_than_a_block_holds_are_solved_in_several(monkeypatch):
    terms = surveys.varied("load", [1.0, 2.0, 3.0], field=False, held=(1.0, left))(WORLD)
    expected = summed_alone(terms)
    for module in (linear_system, steady_family):
        monkeypatch.setattr(module, "BLOCK_WIDTH", 2)
    assert_same(derivatives(terms)[0], expected)
    point = pf.Problem(*terms)._objective.solve(np.array([0.7]))
    system = point.solutions[terms[0].model].system
    columns = np.random.default_rng(0).normal(size=(terms[0].model.space.size, 5))
    products = np.column_stack([system.apply(column) for column in columns.T])
    np.testing.assert_allclose(system.solve(products), columns)


def test_nonlinear_models_do_not_share():
    survey = Survey(field=False)
    models = []
    for load in (1.0, 5.0):
        u, v = fem.Function(survey.V), ufl.TestFunction(survey.V)
        F = survey.k * inner(grad(u), grad(v)) + (u + u**3 - survey.constant(load)) * v
        models.append(pf.Steady(F * dx, u))
    assert pf.Steady.families(models) == []


def test_an_iterative_solver_is_shared_and_its_options_count_as_read():
    survey = Survey()
    options = {"ksp_type": "cg", "pc_type": "icc"}
    terms = [survey.term(load, petsc_options=options) for load in (1.0, 2.0)]
    numbers, count = derivatives(terms)
    assert count == 1  # the incomplete one
    assert not any(term.model.cautions for term in terms)
    assert_same(numbers, summed_alone(terms), 1e-7)


@pytest.mark.parametrize("kind", ["constant", "function"])
def test_sharing_follows_the_data_that_the_user_changes(kind):
    survey = Survey()
    if kind == "constant":
        data = [survey.constant(1.0) for _ in range(2)]
        entries = [each.value for each in data]
    else:
        data = [survey.function(lambda x: 1 + 0 * x[0]) for _ in range(2)]
        entries = [each.x.array for each in data]
    terms = [survey.term(load, robin=each) for load, each in zip((1.0, 2.0), data, strict=True)]
    problem = pf.Problem(*terms)
    for values, matrices in (((1, 1), 1), ((1, 3), 2), ((3, 3), 1), ((2, 2), 1)):
        entries[0][...], entries[1][...] = values
        assert factorizations_of(problem.value) == matrices
        afresh = survey.term(1.0, robin=float(values[0])), survey.term(2.0, robin=float(values[1]))
        assert problem.value() == pytest.approx(sum(pf.Problem(term).value() for term in afresh))


def test_a_matrix_that_is_wrongly_shared_is_given_up(monkeypatch):
    survey = Survey()
    # At the first point the second load is zero, and so is its state with any matrix.
    terms = [survey.term(1.0), survey.term(survey.c - 0.7, robin=2.0)]
    terms.append(survey.term(2.0))
    expected = summed_alone(terms)
    monkeypatch.setattr(Signatures, "_of_datum", lambda self, datum: "all the same")
    assert len(pf.Steady.families([term.model for term in terms])[0].members) == 3
    numbers, count = derivatives(terms)
    assert count == 2
    assert_same(numbers, expected)


def test_a_problem_holds_one_factorization_and_leaves_its_models_as_they_were():
    def solver_count():
        gc.collect()
        return sum(isinstance(each, Solver) for each in gc.get_objects())

    survey = Survey(field=False)
    terms = [survey.term(load) for load in (1.0, 2.0, 3.0)]
    before = solver_count()
    problem = pf.Problem(*terms)
    problem.gradient()
    assert solver_count() == before + 1
    del problem
    assert solver_count() == before
    assert factorizations_of(terms[1].model.solve) == 1


def test_a_fit_and_its_mesh_check_agree_with_those_of_separate_factorizations(monkeypatch):
    survey = Survey(field=False)
    models = [survey.model(load) for load in (1.0, 2.0)]
    data = [pf.Problem(surveys.observed(model)).predict({"c": 0.4})[0] for model in models]
    places = pf.Points(surveys.SENSORS)
    terms = [
        pf.Observation(model, model.state, places, data=values, noise=pf.Normal(1e-3))
        for model, values in zip(models, data, strict=True)
    ]

    shared = surveys.fit_and_errors(terms)
    monkeypatch.setattr(pf.Steady, "families", lambda models: [])
    np.testing.assert_allclose(shared, surveys.fit_and_errors(terms), rtol=1e-6)
    assert shared[0] == pytest.approx(0.4, rel=1e-4)
