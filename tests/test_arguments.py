"""Whatever the user writes takes effect, or gets a warning or a refusal."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx

import pdeflow as pf

from cases import MIDDLE, everywhere, line, point_state, predict, state_and_test, unit_mesh


@pytest.fixture
def s():
    domain = unit_mesh(1, 8)
    u, v = state_and_test(domain)
    V, x = u.function_space, ufl.SpatialCoordinate(domain)[0]
    F, trial = (u.dx(0) * v.dx(0) + (u - 1) * v) * dx, ufl.TrialFunction(V)
    half = mesh.meshtags(domain, 1, mesh.locate_entities(domain, 1, lambda x: x[0] < 0.51), 1)
    return SimpleNamespace(**locals())


def test_the_initial_state_keeps_the_amount_in_a_sphere(s):
    core = ufl.conditional(s.x < 0.25, 1.0, 0.0)
    F, mass = s.x**2 * s.u.dx(0) * s.v.dx(0) * dx, s.x**2 * s.trial * s.v * dx
    model = pf.Transient(F, s.u, core, mass=mass, dt=0.5)
    assert predict(model, s.u, MIDDLE, [10.0]) == pytest.approx(0.25**3, rel=1e-8)


def test_derivatives_go_through_a_mass_form_with_an_unknown_and_an_algebraic_field(s):
    w, test = state_and_test(s.domain, ("Lagrange", 1, (2,)))
    porosity, level = pf.Parameter(s.domain, "porosity", 3.0), pf.Parameter(s.domain, "level", 2.0)
    pf.Steady((s.u - level) * s.v * dx, s.u)
    layer = ufl.conditional(s.x < 0.5, 1.0, 0.0)
    mass = (1 + porosity**2 * layer) * ufl.TrialFunction(w.function_space)[0] * test[0] * dx
    F = (100 * w[0].dx(0) * test[0].dx(0) + (w[1] - w[0]) * test[1]) * dx
    model = pf.Transient(F, w, (s.u**2 * layer, s.x), mass=mass, dt=1.0)
    seen = pf.Observation(model, w[1], MIDDLE, times=[9.0], data=[0.0])
    problem = pf.Problem(seen, pf.Cost(w[0] ** 4 * dx, model, when=[0.0]))
    assert problem.predict()[0] == pytest.approx(4 * 10 / 11)
    assert pf.taylor_test(problem).passed
    by_adjoint, forward = (problem._objective.solve(np.array([3.0, 2.0])) for _ in range(2))
    np.testing.assert_allclose(forward.gradient_by(sensitivities=True), by_adjoint.gradient)


def test_a_singular_mass_form_says_if_it_cannot_keep_the_total(s):
    w, test = state_and_test(s.domain, ("Lagrange", 1, (2,)))
    trial = ufl.TrialFunction(w.function_space)
    mass = (1 + 9 * s.x) * (trial[0] + trial[1]) * (test[0] + test[1]) * dx
    F = (w[0] - w[1]) * test[0] * dx
    model = pf.Transient(F, w, ufl.conditional(s.x < 0.5, 1.0, 0.0), mass=mass, dt=1.0)
    with pytest.warns(UserWarning, match="mass form is singular"):
        assert predict(model, w[0], dx, [0.0]) == pytest.approx(0.5)


def test_a_dg_regularization_counts_only_the_jumps_within_its_measure(s):
    cellwise = fem.functionspace(s.domain, ("DG", 0))
    steps = pf.Field(cellwise, "steps", lambda x: 1.0 * (x[0] > 0.25) + 5.0 * (x[0] > 0.5))
    part = ufl.Measure("dx", s.domain, subdomain_data=s.half)(1)
    term = pf.TotalVariation(steps, 1.0, smoothing=1e-9, measure=part)
    assert pf.Problem(term).value() == pytest.approx(1)
    with pytest.raises(pf.InputError, match="cells or of interior facets"):
        pf.H1(steps, 1.0, measure=ds)


def test_every_part_follows_a_mesh_that_moves(s):
    model = pf.Transient(-s.x * s.v * dx, s.u, initial=s.x, dt=1.0)
    weights = pf.library(s.domain, "law", {"one": 1})
    seen = pf.Observation(model, s.u, pf.Points([0.75]), times=[1.0], data=[0.0])
    problem = pf.Problem(seen, pf.Cost((1 + weights) * s.u * dx, model, "final"))
    sparse = pf.Problem(pf.Sparsity(weights, 1.0, smoothing=0.5))
    for length in (1, 3):
        s.domain.geometry.x[:] *= length
        assert problem.value() == pytest.approx(1.5**2 / 2 + length**2)
        assert sparse.value() == pytest.approx(0.5)
    s.domain.geometry.x[:] /= 6
    for _ in range(2):
        with pytest.raises(pf.InputError, match="outside the mesh"):
            problem.value()


def test_a_mesh_that_was_made_alike_serves_and_any_other_is_refused(s):
    twin, other = (state_and_test(unit_mesh(1, cells))[0] for cells in (8, 5))
    twin.x.array[:] = 1.0
    assert pf.Steady(
        s.F, s.u, pf.Dirichlet(s.V, twin, everywhere)
    ).solve().x.array == pytest.approx(1)
    model, elsewhere = pf.Steady(s.F, s.u), other.function_space.mesh
    foreign = mesh.meshtags(elsewhere, 1, np.arange(5, dtype=np.int32), 1)
    for mistake in (
        lambda: pf.Dirichlet(s.V, 2 * other, everywhere),
        lambda: pf.Steady(s.F + other * s.v * dx(s.domain), s.u),
        lambda: pf.Observation(model, s.u, dx(elsewhere)),
        lambda: pf.Cost(s.u * dx(1, domain=s.domain, subdomain_data=foreign), model),
        lambda: pf.L2(pf.Field(s.V, "f"), 1.0, reference=other, measure=dx(s.domain)),
    ):
        with pytest.raises(pf.InputError, match=r"another mesh|its model's mesh"):
            mistake()


def decay(**options):
    _, x = point_state()
    model = pf.ODE(-x, x, 1.0, **options)
    return pf.Problem(pf.Observation(model, x, times=[1.0])).predict()


def frozen_boundary(s):
    other = fem.Function(s.V, name="u")
    pf.Steady((other - pf.Parameter(s.domain, "a", 1.0)) * s.v * dx, other)
    pf.Steady(s.F, s.u, fem.dirichletbc(other, np.zeros(1, np.int32)))


def inner_facet(s):
    middle = mesh.locate_entities(s.domain, 0, lambda x: np.isclose(x[0], 0.5))
    tags = mesh.meshtags(s.domain, 0, middle, 3)
    pf.Observation(pf.Steady(s.F, s.u), s.u, ds(3, subdomain_data=tags))


WITHOUT_EFFECT = {
    r"dx\(2\) has no mesh tags": lambda s: pf.Steady(s.F + s.v * dx(2), s.u),
    r"dx\(2\) covers nothing": lambda s: pf.Steady(s.F + s.v * dx(2, subdomain_data=s.half), s.u),
    r"ds\(3\) covers nothing": inner_facet,
    "'pc_typ', which had no effect": lambda s: pf.Steady(s.F, s.u, None, {"pc_typ": "lu"}).solve(),
    "'ts_rtol', which had no effect": lambda s: decay(petsc_options={"ts_rtol": 1e-12}),
    "'ts_typ', which had no effect": lambda s: decay(petsc_options={"ts_typ": "rk"}),
    "accuracy has no effect beside dt": lambda s: pf.Transient(s.F, s.u, dt=1, accuracy=1e-9),
    "history has no effect": lambda s: decay(history=2.0),
    "takes its values from 'u'.*keeps the present": frozen_boundary,
}


@pytest.mark.parametrize("message", WITHOUT_EFFECT)
def test_what_has_no_effect_gets_a_warning_at_the_users_line(s, message):
    with pytest.warns(UserWarning, match=message) as raised:
        WITHOUT_EFFECT[message](s)
    assert [each.filename for each in raised] == [__file__]


def test_what_cannot_be_meant_is_refused(s):
    point, x = point_state(points=2)
    rows = pf.Input(pf.point_mesh(point.comm, 3), [0, 1], np.ones((3, 2)))
    mistakes = {
        "ds.1. needs tags of dimension 0": lambda: pf.Cost(s.x * ds(1, subdomain_data=s.half)),
        "log must be True or False": lambda: pf.Parameter(point, "k", 1.0, log="no"),
        "hold must be True or False": lambda: pf.Input(point, [0], [1], hold="no"),
        "sharpness must be a positive": lambda: pf.barrier(x, 0, sharpness=-5),
        "values for 3 experiments": lambda: pf.ODE(rows, x),
        "takes plain ufl.dx": lambda: pf.Cost(x * ds, pf.ODE(-x, x)),
    }
    for message, make in mistakes.items():
        with pytest.raises(pf.InputError, match=message):
            make()


@pytest.mark.parametrize(
    ("method", "idle"),
    [(pf.Flow(accuracy=1e-6), "accuracy"), (pf.Adam(initial_step=0.1), "initial_step")],
)
def test_an_option_without_effect_gets_a_warning(method, idle):
    model, u = line()
    seen = pf.Observation(model, u, pf.Points([0, 1]), data=[0.5, 1.5], noise=pf.Normal(0.1))
    [warning] = pf.estimate(pf.Problem(seen), method).warnings
    assert f"the option {idle} of {type(method).__name__} has no effect" in warning


def test_a_recurrence_is_solved_to_its_end():
    _, x = point_state()
    pf.Problem(pf.Observation(pf.Recurrence(2 * x, x, 1.0, end=5), x, times=[2])).solve()
    assert x.x.array == pytest.approx([32])
