"""Steady models that feed other models."""

import designs
import numpy as np
import pytest
from dolfinx import fem
from ufl import dx

import pdeflow as pf
from pdeflow.models.pde.equation import DiscreteEquation

from cases import MIDDLE, left, point_state, state_and_test, unit_mesh


class Rod:
    """A steady model whose state is k everywhere, and a second state in a richer space."""

    def __init__(self, cells=4):
        self.mesh = unit_mesh(1, cells)
        self.s, self.q = state_and_test(self.mesh)
        self.s.name = "s"
        self.u, self.v = state_and_test(self.mesh, ("Lagrange", 2))
        self.k = pf.Parameter(self.mesh, "k", 3.0)
        self.first = pf.Steady(
            (self.s.dx(0) * self.q.dx(0) + (self.s - self.k) * self.q) * dx, self.s
        )
        self.laplace = self.u.dx(0) * self.v.dx(0) * dx


def test_a_chain_has_the_closed_form_and_follows_changed_data():
    rod = Rod()
    gain = fem.Constant(rod.mesh, 1.0)
    m, w = state_and_test(rod.mesh, ("DG", 0))
    middle = pf.Steady((m - gain * rod.s**2) * w * dx, m, uses=rod.first)
    last = pf.Steady(rod.laplace + (rod.u - m) * rod.v * dx, rod.u, uses=[middle])
    # A term may hold every state up the chain: this is k**2 * k.
    problem = pf.Problem(pf.Cost(rod.u * rod.s * dx, last))
    assert (problem.value(), problem.gradient()["k"]) == pytest.approx((27, 27))
    gain.value = 2.0
    assert problem.value() == pytest.approx(54)
    assert last.solve().x.array == pytest.approx(18)
    assert not rod.s.x.array.any()


@pytest.mark.parametrize("plain", [False, True])
def test_a_used_state_is_a_boundary_value(plain):
    rod = Rod()
    u, v = state_and_test(rod.mesh)
    V = u.function_space
    bc = pf.Dirichlet(V, rod.s, left)
    if plain:
        bc = fem.dirichletbc(rod.s, fem.locate_dofs_geometrical((V, rod.s.function_space), left), V)
    model = pf.Steady(u.dx(0) * v.dx(0) * dx, u, bc, uses=[rod.first])
    problem = pf.Problem(pf.Cost(u**2 * dx, model))
    assert (problem.value(), problem.gradient()["k"]) == pytest.approx((9, 6))


def test_each_model_is_solved_once_forwards_and_once_backwards(monkeypatch):
    problem = designs.diamond()
    calls = []
    for name in ("solve", "pull"):
        original = getattr(DiscreteEquation, name)

        def counted(self, *arguments, name=name, original=original, **options):
            calls.append(name)
            return original(self, *arguments, **options)

        monkeypatch.setattr(DiscreteEquation, name, counted)
    problem.gradient()
    assert (calls.count("solve"), calls.count("pull")) == (3, 3)


def test_the_matrix_of_a_chain_agrees_with_its_products():
    objective = designs.diamond()._objective
    by_adjoint, by_sensitivities = (objective.solve(objective.variables.start()) for _ in range(2))
    products = [by_adjoint.gauss_newton_action(unit) for unit in np.eye(3)]
    np.testing.assert_allclose(by_sensitivities.gauss_newton, products, rtol=1e-9)
    np.testing.assert_allclose(by_sensitivities.gradient, by_adjoint.gradient, rtol=1e-9)


@pytest.mark.parametrize(
    "method",
    [pf.Flow(), pf.Flow(mode="trajectory"), pf.Flow(retraction=1e6), pf.LBFGS(tolerance=1e-9)],
    ids=["flow", "trajectory", "slow retraction", "lbfgs"],
)
def test_every_method_fits_a_nonlinear_chain(method):
    truth = {"a": 0.5, "b": 1.1, "c": 0.8}
    problem = designs.diamond(data=designs.diamond().predict(truth))
    fit = pf.estimate(problem, method, check_mesh=False)
    assert fit.converged and fit.values == pytest.approx(truth, rel=1e-3)


def test_bands_and_the_mesh_error_go_through_the_chain():
    """s = k x (1 - x) / 2 and u = s**2 + s; the data fix u at the middle, where s = k / 8."""
    rod = unit_mesh(1, 5)
    s, q = state_and_test(rod)
    u, v = state_and_test(rod, ("DG", 2))
    k = pf.Parameter(rod, "k", 5.0)
    ends = pf.Dirichlet(s.function_space, 0.0, lambda x: True)
    first = pf.Steady((s.dx(0) * q.dx(0) - k * q) * dx, s, ends)
    model = pf.Steady((u - s**2) * v * dx, u, uses=[first])
    problem = pf.Problem(pf.Observation(model, u + s, MIDDLE, data=[2.0], noise=pf.Normal(0.01)))
    fit = pf.estimate(problem, check_mesh=True)
    assert fit.values["k"] == pytest.approx(1 / 0.12)
    assert fit.values["k"] + fit.mesh_error["k"] == pytest.approx(8, rel=1e-3)
    [band] = pf.predict(problem, fit, pf.Observation(model, s, MIDDLE))
    assert band.stderr == pytest.approx([0.01 / 3])


def test_an_ode_uses_a_state_of_rest_and_comes_to_rest_itself():
    points, level = point_state(points=2)
    a = pf.Parameter(points, "a", 4.0)
    rest = pf.ODE(a * pf.per_experiment(points, [1.0, 4.0]) - level**2, level, 1.0).steady_state()
    x = fem.Function(level.function_space)
    model = pf.ODE(1 - level * x, x, 0.0, uses=[rest])
    rows = {"experiment": [0, 1], "times": [0.5, np.inf]}
    [predicted] = pf.Problem(pf.Observation(model, x, **rows)).predict()
    assert predicted == pytest.approx([(1 - np.exp(-1)) / 2, 1 / 4])
    problem = pf.Problem(pf.Observation(model, x, data=[1 - np.exp(-0.5), 0.5], **rows))
    assert pf.estimate(problem).values["a"] == pytest.approx(1, rel=1e-5)
    with pytest.raises(pf.InputError, match="BiLevel takes no model with uses="):
        pf.estimate(problem, pf.BiLevel())
    with pytest.raises(pf.InputError, match="discover takes no model with uses="):
        pf.discover(problem, 0.1, method=pf.GaussNewton())


def test_a_used_model_cannot_hold_the_time():
    u, v = state_and_test(unit_mesh(1, 2))
    inlet, t = fem.Function(u.function_space), fem.Constant(u.function_space.mesh, 0.0)
    rising = pf.Steady((inlet - 1 - t) * v * dx, inlet)
    with pytest.raises(pf.InputError, match="holds the time t"):
        pf.Transient(-inlet * v * dx, u, 0.0, t, uses=[rising])


def circle(rod):
    w, q = state_and_test(rod.mesh)
    first = pf.Steady((w - rod.u) * q * dx, w)
    return pf.Steady((rod.u - w) * rod.v * dx, rod.u, uses=[first])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda rod: pf.Steady((rod.u - rod.s) * rod.v * dx, rod.u), r"uses=\["),
        (circle, "form a circle"),
        (lambda rod: pf.Steady(rod.s * rod.q * dx, rod.s, uses=[rod.first]), "its own state"),
        (lambda rod: pf.Steady(rod.laplace, rod.u, uses=[Rod().first]), "another mesh"),
        (lambda rod: pf.Steady(rod.laplace, rod.u, uses=[rod.s]), "the Steady model whose state"),
        (
            lambda rod: pf.Steady(
                rod.laplace, rod.u, uses=[pf.Transient(rod.s * rod.q * dx, rod.s)]
            ),
            r"steady_state\(\)",
        ),
    ],
)
def test_bad_uses(make, message):
    with pytest.raises(pf.InputError, match=message):
        make(Rod())


def test_a_state_that_was_known_data_to_an_earlier_model_draws_a_warning():
    rod = Rod()
    w, q = state_and_test(rod.mesh)
    early = pf.Steady((w - rod.u) * q * dx, w)
    late = pf.Steady((rod.u - rod.k) * rod.v * dx, rod.u)
    with pytest.warns(UserWarning, match="as known data"):
        pf.Problem(pf.Cost(w * dx, early), pf.Cost(rod.u * dx, late))
