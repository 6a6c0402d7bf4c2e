"""The matrices that stand in for repeated assemblies of the derivative by the fields."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.core.assembly import field_jacobian

import cases
from harness import python, succeeded


@pytest.fixture
def assemblies(monkeypatch):
    """Makes the matrices worthwhile on any mesh, and lists the times that they are assembled."""
    monkeypatch.setattr(field_jacobian, "_MIN_SIZE", 0)
    calls = []
    assemble = field_jacobian.FieldJacobian._assemble
    monkeypatch.setattr(
        field_jacobian.FieldJacobian, "_assemble", lambda *given: calls.append(assemble(*given))
    )
    return calls


def repeated_products(problem, factor=1.0):
    """The same product at one point, first by assemblies and last by the matrices."""
    problem.value()
    objective = problem._objective
    point = objective.solve(theta := factor * objective.variables.start())
    change = np.cos(np.arange(len(theta)))
    return np.array([point.gauss_newton_action(change) for _ in range(5)])


def assert_alike(products):
    assert np.abs(products - products[0]).max() < 1e-11 * np.abs(products).max()


def test_products_are_the_same_by_either_route_at_each_point(assemblies):
    problem = cases.fields()
    assert_alike(repeated_products(problem))
    assert_alike(repeated_products(problem, factor=1.2))
    assert len(assemblies) == 2


def test_a_change_of_known_data_drops_the_matrices(assemblies):
    domain = cases.unit_mesh(1, 8)
    u, v = cases.state_and_test(domain)
    gain = fem.Function(u.function_space)
    gain.x.array[:] = 1.0
    f = pf.Field(u.function_space, "f")  # at zero, so the state does not tell of the change
    model = pf.Steady((u - gain * f) * v * ufl.dx, u)
    problem = pf.Problem(pf.Cost((u - 1) ** 2 * ufl.dx, model), pf.L2(f, 1e-12))
    before = repeated_products(problem)
    gain.x.array[:] = 3.0
    assert repeated_products(problem) == pytest.approx(9 * before)
    assert len(assemblies) == 2


def test_products_are_the_same_by_either_route_on_two_ranks():
    script = f"""
import runpy, cases
tests = runpy.run_path({__file__!r})
tests["field_jacobian"]._MIN_SIZE = 0
tests["assert_alike"](tests["repeated_products"](cases.fields()))
"""
    succeeded(python("-c", script, ranks=2))
