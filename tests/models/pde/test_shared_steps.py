"""Transient models with the same matrices share their factors, and give what each gives alone."""

import gc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.core.assembly.signatures import Signatures
from pdeflow.core.solvers.ksp import Solver

from cases import WORLD, factorizations, left, right
from surveys import SENSORS, Wells, assert_same, derivatives, fit_and_errors, pumping, summed_alone


def gradients(terms):
    """The gradients at some points, one of which returns, and the factorizations of each."""
    problem = pf.Problem(*terms)
    values = []
    counts = []
    for c in (0.7, 0.8, 0.7, 0.9):
        before = factorizations()
        values.append(problem.gradient({"c": c})["c"])
        counts.append(factorizations() - before)
    return np.array(values), np.array(counts)


def test_wells_with_different_loads_share_one_factorization():
    terms = pumping(WORLD)
    numbers, count = derivatives(terms)
    assert count == 1
    assert_same(numbers, summed_alone(terms))


@pytest.mark.parametrize(
    "differences",
    [
        [{"times": (0.1, 0.3, 0.45, 0.5)}] * 3,
        [{}, {"times": np.cumsum(np.linspace(0.01, 0.1, 9))}, {"dt": 0.125}],
        [{"dt": None, "accuracy": 0.03, "load": load} for load in (1.0, 2.0)],
    ],
    ids=["the same four sizes", "one with more sizes than there is room for", "chosen steps"],
)
def test_steps_of_several_sizes_never_take_more_factorizations_than_alone(differences):
    wells = Wells()
    terms = [wells.term(**each) for each in differences]
    values, counts = gradients(terms)
    values_alone, counts_alone = np.sum([gradients([term]) for term in terms], axis=0)
    np.testing.assert_allclose(values, values_alone, rtol=1e-9)
    assert np.all(counts <= counts_alone)
    if differences[0] == differences[1]:
        assert counts[-1] == 4


def test_models_that_only_look_alike_do_not_share():
    wells = Wells()
    rate = pf.Input(wells.mesh, [0.0, 1.0], [1.0, 2.0])
    singles = [{}, {"robin": 2.0}, {"storage": 2.0}, {"held": left}, {"held": right}]
    pairs = [{"robin": 1 + wells.t}, {"robin": rate}, {"storage": 1 + wells.t}, {"cubic": 1}]
    assert pf.Transient.families([wells.model(**each) for each in singles + 2 * pairs]) == []


@pytest.mark.skipif(WORLD.size > 1, reason="the compiled loop runs on one rank")
def test_small_models_keep_their_compiled_loop():
    wells = Wells()
    models = [wells.model(load, petsc_options=None) for load in (1.0, 2.0)]
    assert pf.Transient.families(models) == []
    assert all(model.loop for model in models)


@pytest.mark.parametrize("name", ["robin", "storage"])
def test_matrices_that_are_wrongly_shared_are_given_up(monkeypatch, name):
    wells = Wells()
    terms = [wells.term(), wells.term(**{name: 2.0}), wells.term(load=2.0)]
    expected = summed_alone(terms)
    monkeypatch.setattr(Signatures, "_of_datum", lambda self, datum: "all the same")
    assert len(pf.Transient.families([term.model for term in terms])[0].members) == 3
    numbers, count = derivatives(terms)
    assert count == 2
    assert_same(numbers, expected)


def test_sharing_follows_the_data_that_the_user_changes():
    wells = Wells()
    storages = [wells.constant(1.0) for _ in range(2)]
    terms = [wells.term(storage=each) for each in storages]
    problem = pf.Problem(*terms)
    for values, matrices in (((1, 1), 1), ((1, 3), 2), ((3, 3), 1)):
        storages[0].value, storages[1].value = values
        assert problem.value() == pytest.approx(sum(pf.Problem(term).value() for term in terms))
        before = factorizations()
        problem.gradient({"c": 0.9})
        assert factorizations() - before == matrices


def test_the_factors_that_a_problem_holds_do_not_grow_with_its_wells():
    def solver_count():
        gc.collect()
        return sum(isinstance(each, Solver) for each in gc.get_objects())

    wells = Wells()
    terms = [wells.term(load=float(load)) for load in range(5)]
    before = solver_count()
    problem = pf.Problem(*terms)
    for c in np.linspace(0.5, 1, 5):
        problem.gradient({"c": c})
    assert solver_count() == before + 4  # three points, and the L2 matrix
    del problem
    assert solver_count() == before


def test_used_models_and_states_of_rest_work_beside_shared_steps():
    wells = Wells()
    w, v = fem.Function(wells.V), ufl.TestFunction(wells.V)
    used = pf.Steady((w - wells.c**2) * v * ufl.dx, w)
    terms = [wells.term(load=w, uses=[used]), wells.term(initial=used)]
    terms.append(wells.term(times=(0.5, np.inf)))
    assert len(pf.Transient.families([term.model for term in terms[:2]])) == 1
    assert_same(derivatives(terms)[0], summed_alone(terms))


def test_a_fit_and_its_mesh_check_agree_with_those_of_separate_factorizations(monkeypatch):
    wells = Wells()

    def observed(model, **given):
        return pf.Observation(model, model.state, pf.Points(SENSORS), times=[0.5] * 4, **given)

    models = [wells.model(load) for load in (1.0, 2.0)]
    data = pf.Problem(*map(observed, models)).predict({"c": 0.4})
    noise = pf.Normal(1e-3)
    terms = [observed(each, data=y, noise=noise) for each, y in zip(models, data, strict=True)]

    shared = fit_and_errors(terms)
    monkeypatch.setattr(pf.Transient, "families", lambda models: [])
    np.testing.assert_allclose(shared, fit_and_errors(terms), rtol=1e-6)
    assert shared[0] == pytest.approx(0.4, rel=1e-4)
