"""The compiled time loop gives what the general one does, and leaves to it what it cannot do."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, dS, ds, dx, grad, inner, jump

import pdeflow as pf
from pdeflow.models.pde.transient.loop import loop as compiled
from pdeflow.models.pde.transient.stepper import Step

import cases
from cases import MIDDLE, left, predict, right, state_and_test, uniform, unit_mesh

TIMES = np.array([0.0, 0.13, 0.2, 0.2, 0.41, 0.77, 0.8, 1.0])


def sensed(model, expression, **options):
    places = cases.scattered(len(TIMES), model.space.mesh.geometry.dim)
    data = np.linspace(0.1, 0.9, len(TIMES))
    return pf.Observation(model, expression, pf.Points(places), times=TIMES, data=data, **options)


def upwind(**options):
    """Linear, with interior facets, tagged cells, a known function, and fields in both forms."""
    square = unit_mesh(2, 3)
    u, v = state_and_test(square, ("DG", 1))
    V = fem.functionspace(square, ("Lagrange", 1))
    t = fem.Constant(square, 0.0)
    speed = pf.Parameter(square, "speed", 0.7)
    storage = pf.Field(V, "storage", 0.2)
    known = fem.Function(V)
    known.interpolate(lambda x: 1 + x[0] * x[1])
    cells = np.arange(18, dtype=np.int32)
    tagged = dx(subdomain_data=mesh.meshtags(square, 2, cells, cells % 3))
    flow = speed * ufl.as_vector([known, 0.3])
    outward = ufl.max_value(inner(flow, ufl.FacetNormal(square)), 0)
    F = -inner(u * flow, grad(v)) * dx + jump(outward * u) * jump(v) * dS + outward * u * v * ds
    F += avg(storage) * jump(u) * jump(v) * dS - ufl.cos(3 * t * known) * v * tagged(1)
    mass = ufl.exp(storage) * ufl.TrialFunction(u.function_space) * v * dx
    model = pf.Transient(F, u, 0.1, t, mass=mass, **options)
    return pf.Problem(sensed(model, u), pf.H1(storage, 1.0))


def logger(**options):
    """Linear, with irregular inputs, a control, a point source, and three kinds of condition."""
    line = unit_mesh(1, 12)
    u, v = state_and_test(line, ("Lagrange", 2))
    V = u.function_space
    t = fem.Constant(line, 0.0)
    [x] = ufl.SpatialCoordinate(line)
    D = pf.Parameter(line, "D", 0.3)
    control = pf.Input(line, [0, 0.3, 0.52, 1], pf.Parameter(line, "control", [0.5, 0.1, 0.9, 0.4]))
    rain = pf.Input(line, [0, 0.17, 0.6, 0.93], [1.0, 0.0, 2.0, 0.5], hold=True)
    wells = ufl.dP(
        subdomain_data=mesh.meshtags(line, 0, np.array([3, 8], np.int32), np.array([1, 2]))
    )
    F = (D * u.dx(0) * v.dx(0) - rain * control * x * v) * dx
    F += ufl.sin(D * t * x) * v * wells(2) + ufl.exp(D * x) * u * v * wells
    bcs = [
        fem.dirichletbc(t, fem.locate_dofs_geometrical(V, left), V),
        pf.Dirichlet(V, control * ufl.sin(D * t + x), right),
        fem.dirichletbc(D, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0.5)), V),
    ]
    model = pf.Transient(F, u, 0.0, t, bcs, **options)
    level = pf.Parameter(line, "level", 0.3, log=True)
    noise = pf.Normal(level * (1 + u**2), correlation=0.2)
    series = pf.Observation(
        model, u, pf.Points([0.7]), times=TIMES[3:], data=TIMES[3:], noise=noise
    )
    outflow = pf.Observation(model, D * t * u * u.dx(0), ds, times=TIMES[::-1], data=TIMES)
    return pf.Problem(sensed(model, D * u.dx(0), noise=pf.Normal(level**2)), series, outflow)


def derivatives(problem):
    objective = problem._objective
    objective.refresh()
    point = objective.solve_accurately(objective.variables.start())
    direction = np.random.default_rng(0).normal(size=len(point.theta))
    assert all(solution.error(1e-9) < 1e-9 for solution in point.solutions.values())
    found = [point.value, point.gradient, point.gauss_newton_action(direction)]
    if objective.variables.is_dense:
        found.append(point.gauss_newton)
    steps = [timeline.step_count for timeline in point.objective.timelines.values()]
    return steps, found


@pytest.fixture
def general_steps(monkeypatch):
    """How often `Step` has taken, pushed or pulled a step."""
    calls = []

    def count(name):
        method = getattr(Step, name)
        monkeypatch.setattr(Step, name, lambda *arguments: calls.append(name) or method(*arguments))

    for name in ("take", "push", "pull"):
        count(name)
    return calls


def assert_general_loop_agrees(make, found, monkeypatch):
    steps, values = found
    monkeypatch.setattr(pf.Transient, "loop", None)
    monkeypatch.setattr(pf.Transient, "stacked", lambda _, demand: demand)
    general_steps, general_values = derivatives(make())
    assert steps == general_steps
    for value, general in zip(values, general_values, strict=True):
        np.testing.assert_allclose(value, general, rtol=0, atol=1e-9 * np.abs(general).max())


@pytest.mark.parametrize("dt", [0.04, None])
@pytest.mark.parametrize("make", [upwind, logger, cases.over_time])
def test_both_loops_give_the_same_steps_and_derivatives(make, dt, general_steps, monkeypatch):
    options = {"dt": dt} if dt else {"dt": None, "accuracy": 3e-3}
    # Short calls put the ends of batches between the stops.
    monkeypatch.setattr(compiled.CompiledLoop, "steps_of_a_call", lambda *_: 7)
    found = derivatives(make(**options))
    assert general_steps == []
    assert_general_loop_agrees(lambda: make(**options), found, monkeypatch)
    assert set(general_steps) == {"take", "push", "pull"}


@pytest.mark.parametrize("memory", [500, 0.0135])
def test_stacks_give_the_same_hessian_also_from_checkpoints(memory, monkeypatch):
    def product():
        objective = logger(dt=0.02, memory=memory)._objective
        point = objective.solve(objective.variables.start())
        direction = np.linspace(1, 2, len(point.theta))
        [timeline] = objective.timelines.values()
        products = point.hessian_action(direction), point.gauss_newton_action(direction)
        return len(timeline.stops.stacks), np.concatenate(products)

    stacks, stacked = product()
    monkeypatch.setattr(pf.Transient, "stacked", lambda _, demand: demand)
    no_stacks, plain = product()
    assert (stacks, no_stacks) == (2, 0)
    np.testing.assert_allclose(stacked, plain, rtol=1e-10)


def test_a_long_record_is_read_in_several_stacks():
    line = unit_mesh(1, 2000)
    u, v = state_and_test(line)
    model = pf.Transient(-2 * v * dx, u, 1.0, dt=1.0)
    times = np.random.default_rng(0).permutation(np.arange(100.0).repeat(2))
    term = pf.Observation(model, u, MIDDLE, times=times)
    assert len(term.demand.groups) > 2
    np.testing.assert_allclose(pf.Problem(term).predict()[0], 1 + 2 * times, rtol=1e-12)


def test_a_step_that_needs_a_line_search_is_taken_by_the_general_loop(general_steps, monkeypatch):
    def make():
        model, u = uniform(lambda u, t, a: -100 * a * ufl.atan(u), 10.0, dt=0.5)
        return pf.Problem(pf.Observation(model, u, MIDDLE, times=[0.5, 1, 9], data=[0, 0, 0]))

    found = derivatives(make())
    assert 0 < general_steps.count("take") < 9
    assert "pull" not in general_steps
    assert_general_loop_agrees(make, found, monkeypatch)


def test_a_matrix_that_needs_row_exchanges_is_left_to_the_general_loop(general_steps):
    """With u' = -a w and the algebraic 0 = w - u in swapped rows, each first pivot is zero."""
    line = unit_mesh(1, 4)
    state, test = state_and_test(line, ("DG", 0, (2,)))
    a = pf.Parameter(line, "a", 1.0)
    trial = ufl.TrialFunction(state.function_space)
    F = (state[1] - ufl.exp(-a)) * test[0] * dx + state[0] * test[1] * dx - a * test[1] * dx
    model = pf.Transient(F, state, (1.0, 0.0), mass=trial[0] * test[1] * dx, dt=0.01)
    problem = pf.Problem(pf.Observation(model, state[0], MIDDLE, times=[1.0], data=[0.0]))
    # The first component follows u' = a - u from 1.
    expected = 2 + (1 - 2) * np.exp(-1)
    assert problem.gradient({"a": 2})["a"] == pytest.approx(expected * (1 - np.exp(-1)), rel=1e-4)
    assert general_steps.count("pull") == 100
    assert model.loop is None


def test_a_loop_that_fails_its_check_is_given_up(monkeypatch):
    right_values = compiled.BoundaryTables.values
    expected = logger(dt=0.04).value()
    monkeypatch.setattr(
        compiled.BoundaryTables, "values", lambda *arguments: right_values(*arguments) + 1e-6
    )
    problem = logger(dt=0.04)
    assert problem.value() == pytest.approx(expected, rel=1e-11)
    assert problem._objective.models[0].loop is None


def test_the_loop_follows_changes_of_known_data_and_of_the_mesh():
    line = unit_mesh(1, 4)
    u, v = state_and_test(line)
    t = fem.Constant(line, 0.0)
    gain = fem.Constant(line, 1.0)
    source = fem.Function(u.function_space)
    source.x.array[:] = 1.0
    model = pf.Transient(-ufl.cos(source * t) * gain * v * dx, u, 0.0, t, dt=0.01)
    times = np.array([0.5, 1.0])
    problem = pf.Problem(pf.Observation(model, source * u, dx, times=times))
    assert problem.predict()[0] == pytest.approx(np.sin(times), rel=1e-4)
    gain.value = 3.0
    source.x.array[:] = 2.0
    assert problem.predict()[0] == pytest.approx(3 * np.sin(2 * times), rel=1e-4)
    line.geometry.x[:] *= 5
    assert problem.predict()[0] == pytest.approx(15 * np.sin(2 * times), rel=1e-4)
    assert model.loop is not None


def test_options_for_the_solver_select_the_general_loop():
    model, u = uniform(lambda u, t, a: -a * u, 1.0, dt=0.01, petsc_options={"ksp_type": "gmres"})
    assert predict(model, u, MIDDLE, 1.0) == pytest.approx(np.exp(-1), rel=1e-4)
    assert model.loop is None


def test_the_sources_of_the_mesh_error_are_the_same_in_both_loops(monkeypatch):
    def shares():
        line = unit_mesh(1, 8)
        u, v = state_and_test(line)
        D = pf.Parameter(line, "D", 0.3, log=True)
        end = pf.Dirichlet(u.function_space, 1.0, left)
        model = pf.Transient(D * u.dx(0) * v.dx(0) * dx, u, 0.0, bcs=end, dt=0.02)
        term = pf.Observation(model, u, MIDDLE, times=[0.2, 0.4, 0.8], data=[0.05, 0.21, 0.36])
        return pf.estimate(pf.Problem(term), check_mesh=True).pictures[-1]["values"]

    found = shares()
    monkeypatch.setattr(pf.Transient, "loop", None)
    np.testing.assert_allclose(found, shares(), rtol=1e-6)
