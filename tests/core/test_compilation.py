"""What a user waits for: nothing is compiled twice, and the command starts without DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.core.compile import jit

import cases
from harness import python, succeeded


def steady(c):
    domain = cases.unit_mesh(1, 4 + int(c))
    u, v = cases.state_and_test(domain)
    k = pf.Parameter(domain, "k", c, bounds=(c / 9, 9 * c), log=True, prior=(c, c))
    F = (k * u.dx(0) * v.dx(0) + u**3 * v) * ufl.dx
    model = pf.Steady(F, u, pf.Dirichlet(u.function_space, c, cases.left))
    return pf.Observation(model, u, pf.Pixels([1 / c], 1 / c), data=[c / 2], noise=pf.Normal(c))


def transient(c):
    model, u = cases.uniform(lambda u, t, a: -a * u, c, start=c, dt=c / 4)
    return pf.Observation(model, u, cases.MIDDLE, times=[2 * c], data=[c / 3], weights=c)


def ode(c):
    point, x = cases.point_state(2, points=int(c))
    k, dose = pf.Parameter(point, "k", c), pf.per_experiment(point, c + np.arange(int(c)))
    model = pf.ODE([-k * x[0], dose * pf.Input(point, [0, c], [c, 0])], x, [c, 1 / c])
    return pf.Observation(model, x[0], times=[1 / c], experiment=0, data=[c / 3])


def recurrence(c):
    point, x = cases.point_state()
    given = fem.Constant(point, 0.0)
    model = pf.Recurrence(pf.Parameter(point, "k", 1 / c) * x + given, x, c, {given: [c] * 3})
    return pf.Observation(model, x, times=[3], data=[c])


def field(c):
    domain = cases.unit_mesh(1, 4)
    u, v = cases.state_and_test(domain)
    f = pf.Field(u.function_space, "f", c, bounds=(0, 9 * c))
    model = pf.Steady((u - f) * v * ufl.dx, u)
    return pf.Observation(model, u, cases.MIDDLE, data=[c]), pf.H1(f, c, reference=c / 2)


@pytest.mark.parametrize("terms", [steady, transient, ode, recurrence, field])
def test_other_data_and_starts_need_no_other_code(terms, monkeypatch):
    asked, look_up = [], jit._provide

    def noting(recipe, comm):
        asked.append(recipe.folder.name)
        look_up(recipe, comm)

    def modules_for(number):
        asked.clear()
        problem = pf.Problem(*np.atleast_1d(terms(number)))
        assert pf.estimate(problem, pf.NewtonCG() if terms is field else None).converged
        return set(asked)

    monkeypatch.setattr(jit, "_provide", noting)
    assert set() < modules_for(2.5) >= modules_for(3.25)


def test_dolfinx_compiles_a_form_with_the_terms_of_pdeflow(tmp_path):
    point = cases.point_state(points=2)[0]
    k, dose = pf.Parameter(point, "k", 3.0), pf.per_experiment(point, [1.0, 4.0])
    domain = cases.unit_mesh(1, 4)
    f = pf.Field(cases.state_and_test(domain)[0].function_space, "f", 2.0)
    for form, integral in ((k * dose * ufl.dx, 15.0), (f * ufl.dx, 2.0)):
        # In an empty cache, since code that is there hides a failure to generate it.
        compiled = fem.form(form, jit_options={"cache_dir": tmp_path})
        assert fem.assemble_scalar(compiled) == pytest.approx(integral)


NAMES = """
from mpi4py import MPI
import pdeflow.core.compile.jit as jit, cases
look_up = jit._provide
jit._provide = lambda recipe, comm: print(recipe.folder.name) or look_up(recipe, comm)
for problem in (cases.everything(), cases.over_time(), cases.experiments()):
    problem.gradient()
"""


def test_a_second_run_asks_for_the_same_code():
    first, second = (succeeded(python("-c", NAMES, PYTHONHASHSEED=seed)) for seed in "12")
    assert set() < set(first.split()) == set(second.split())
