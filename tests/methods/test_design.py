"""Constraints on functionals of fields and states, against closed forms."""

import designs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import pdeflow as pf
from pdeflow.examples import cantilever

import cases
from cases import point_state, state_and_test, unit_mesh

METHODS = [pf.Flow(), pf.NewtonCG(), pf.LBFGS(), pf.ConjugateGradient()]


def named(method):
    return method.name


@pytest.mark.parametrize("method", METHODS, ids=named)
def test_the_stiffest_bar_of_a_given_volume(method):
    """The section is 2 V (1 - x), and the compliance 1 / (4 V)."""
    area, compliance, model = designs.bar()
    fit = pf.estimate(
        pf.Problem(pf.Cost(compliance, model), pf.Constraint(area * dx, upper=2)), method
    )
    [volume] = fit.constraints
    assert fit.converged and not fit.warnings and fit.objective == pytest.approx(1 / 8, rel=1e-6)
    assert volume.value == pytest.approx(2, rel=1e-8)
    assert volume.multiplier == pytest.approx(1 / 16, rel=1e-5)
    best = fit.values["area"]
    assert best.values == pytest.approx(4 * (1 - best.points[:, 0]), abs=5e-3)


@pytest.mark.parametrize("method", METHODS[:3], ids=named)
def test_the_lightest_bar_of_a_given_compliance(method):
    area, compliance, model = designs.bar()
    idle = pf.Constraint(area**2 * dx, lower=0.1, upper=100)
    problem = pf.Problem(pf.Cost(area * dx), idle, pf.Constraint(compliance, model, upper=0.125))
    fit = pf.estimate(problem, method)
    assert fit.converged and not fit.warnings and fit.objective == pytest.approx(2, rel=1e-6)
    assert [each.multiplier for each in fit.constraints] == pytest.approx([0, 16], rel=1e-5)


def nearest(cells, bounds, *constraints):
    """The field nearest to x, with its square."""
    V = fem.functionspace(unit_mesh(1, cells), ("DG", 0))
    f, [x] = pf.Field(V, "f", 0.0, bounds), ufl.SpatialCoordinate(V.mesh)
    return pf.Problem(pf.L2(f, 1.0, reference=x), *(make(f) for make in constraints))


@pytest.mark.parametrize("method", METHODS[:3], ids=named)
def test_counts_do_not_grow_with_the_mesh_beside_active_bounds(method):
    """Of mean 1/8 and not negative, it is max(x - 1/2, 0)."""
    counts = []
    for cells in (20, 2000):
        mean = nearest(cells, (0, None), lambda f: pf.Constraint(f * dx, lower=1 / 8, upper=1 / 8))
        fit = pf.estimate(mean, method)
        assert fit.converged and fit.constraints[0].multiplier == pytest.approx(0.5, rel=1e-5)
        counts.append(fit.starts[0].iterations)
    assert counts[1] <= counts[0] + 4


@pytest.mark.parametrize("method", METHODS[:3], ids=named)
def test_a_norm_that_has_no_slope_at_the_start_and_a_lower_bound(method):
    fit = pf.estimate(nearest(50, None, lambda f: pf.Constraint(f**2 * dx, upper=1 / 12)), method)
    assert fit.converged and fit.constraints[0].multiplier == pytest.approx(0.5, rel=1e-3)
    fit = pf.estimate(nearest(50, None, lambda f: pf.Constraint(f * dx, lower=2, upper=3)), method)
    assert fit.converged and fit.constraints[0].multiplier == pytest.approx(-1.5, rel=1e-5)


@pytest.mark.parametrize("method", METHODS[:3], ids=named)
def test_a_constraint_that_the_bounds_rule_out_is_no_convergence(method):
    fit = pf.estimate(nearest(10, (0, 1), lambda f: pf.Constraint(f * dx, lower=1.01)), method)
    assert "constraints are not met" in fit.starts[0].status
    assert fit.constraints[0].value == pytest.approx(1) and np.isnan(fit.constraints[0].multiplier)


def heated_rod(unit, bounds=None):
    """The source in some unit, the model, and the terms that make the state follow x."""
    u, v = state_and_test(unit_mesh(1, 12))
    V = u.function_space
    f, [x] = pf.Field(V, "f", 0.0, bounds), ufl.SpatialCoordinate(V.mesh)
    source = f / fem.Constant(V.mesh, unit)
    ends = pf.Dirichlet(V, 0.0, cases.everywhere)
    model = pf.Steady((u.dx(0) * v.dx(0) - source * v) * dx, u, ends)
    return model, [pf.Cost((u - x) ** 2 * dx, model), pf.Cost(5e-5 * source**2 * dx)]


@pytest.mark.parametrize("method", METHODS[:3], ids=named)
def test_a_field_that_starts_at_zero_may_have_any_unit(method):
    fits = []
    for unit in (1.0, 1e-8, 1e8):
        model, terms = heated_rod(unit)
        ball = pf.Constraint(model.state**2 * dx, model, upper=0.05)
        fits.append(pf.estimate(pf.Problem(*terms, ball), method))
    for fit in fits:
        assert fit.converged and fit.objective == pytest.approx(fits[0].objective, rel=1e-6)
        assert fit.constraints[0].multiplier == pytest.approx(
            fits[0].constraints[0].multiplier, rel=1e-4
        )


@pytest.mark.parametrize("method", METHODS[:3], ids=named)
def test_a_bound_on_the_excess_of_a_state_keeps_it_near_a_ceiling(method):
    model, terms = heated_rod(1.0, bounds=(0, 12))
    ceiling = pf.Constraint(ufl.max_value(model.state - 0.4, 0) ** 2 * dx, model, upper=1e-6)
    problem = pf.Problem(*terms, ceiling)
    fit = pf.estimate(problem, method)
    profile = pf.Observation(model, model.state, pf.Points(np.linspace(0, 1, 13)))
    assert fit.converged and 0.4 < pf.Problem(profile).predict(fit.values)[0].max() < 0.41


@pytest.mark.parametrize("method", METHODS[:3], ids=named)
@pytest.mark.parametrize("upper", [None, 100])
def test_an_objective_that_outruns_the_penalty_is_brought_back(method, upper):
    rod = unit_mesh(1, 2)
    a, b = (pf.Parameter(rod, name, 1.0, bounds=(0, upper)) for name in "ab")
    volume = pf.Cost(-a * b**2 * dx(rod))
    fit = pf.estimate(pf.Problem(volume, pf.Constraint((a + b) * dx(rod), upper=10)), method)
    assert fit.converged and fit.values == pytest.approx({"a": 10 / 3, "b": 20 / 3}, rel=1e-3)


def test_an_objective_without_a_minimum_is_no_convergence():
    rod = unit_mesh(1, 2)
    a, b = (pf.Parameter(rod, name, 1.0, bounds=(0, None)) for name in "ab")
    assert not pf.estimate(pf.Problem(pf.Cost(-a * b**2 * dx(rod)))).converged


def test_the_flow_goes_on_where_the_curvature_is_negative():
    """A heat sink without a filter."""
    u, v = state_and_test(unit_mesh(2, 8))
    a = pf.Field(u.function_space, "a", 0.4, bounds=(0, 1))
    cold = pf.Dirichlet(u.function_space, 0.0, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
    F = (1e-3 + a**5) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 1e-2 * v
    compliance = pf.Cost(1e-2 * u * dx, pf.Steady(F * dx, u, cold))
    fit = pf.estimate(pf.Problem(compliance, pf.H1(a, 2e-8), pf.Constraint(a * dx, upper=0.4)))
    assert fit.converged and fit.starts[0].iterations < 200


@pytest.mark.parametrize("method", [pf.Flow(), pf.GaussNewton(), pf.LBFGS()], ids=named)
def test_an_ode_is_steered_to_a_final_state_at_least_cost(method):
    """dx/dt = control, x(1) = 2, and the least integral of control**2 is 4."""
    points, x = point_state()
    control = pf.Input(points, np.linspace(0, 1, 5), pf.Parameter(points, "c", np.zeros(5)))
    model = pf.ODE(control, x, 0.0, end=1.0)
    arrival = pf.Constraint(x * dx, model, 2.0, 2.0, when="final")
    fit = pf.estimate(pf.Problem(pf.Cost(control**2 * dx, model), arrival), method)
    assert fit.converged and fit.values["c"] == pytest.approx(np.full(5, 2.0), rel=1e-4)
    assert fit.constraints[0].multiplier == pytest.approx(-4, rel=1e-5)
    with pytest.raises(pf.InputError, match="discover takes no Constraint on a functional"):
        pf.discover(pf.Problem(pf.Cost(control**2 * dx, model), arrival), 0.1)


def test_the_cantilever_meets_its_volume_and_is_one_design_on_two_meshes():
    places = pf.Points(cases.scattered(400, 2) * [2, 1])
    densities = []
    for cells in (24, 32):  # the coarsest that resolve the filter
        problem = cantilever.problem(cases.WORLD, cells, 0.5)
        fit = pf.estimate(problem, pf.LBFGS())
        assert fit.converged and fit.constraints[0].value == pytest.approx(0.5, abs=1e-6)
        helmholtz = problem.models[0]
        filtered = pf.Observation(helmholtz, helmholtz.state, places)
        densities += pf.Problem(filtered).predict(fit.values)
    assert np.std(densities[1]) > 0.3  # a structure, and no even grey
    assert np.mean(np.abs(densities[1] - densities[0])) < 0.06


def test_a_budget_over_time_holds_a_control_in_space_and_time():
    u, v = state_and_test(unit_mesh(1, 4))
    f = pf.Field(u.function_space, "f", 0.0, times=[0, 0.5, 1])
    model = pf.Transient((u.dx(0) * v.dx(0) - f * v) * dx, u, 0.0, dt=0.25, end=1.0)
    terms = pf.Cost((u - 5) ** 2 * dx, model, "final"), pf.L2(f, 2.0)
    fit = pf.estimate(pf.Problem(*terms, pf.Constraint(f * dx, upper=1.0)), pf.NewtonCG())
    assert fit.converged and not fit.warnings and fit.objective == pytest.approx(17)
    assert fit.constraints[0].multiplier == pytest.approx(6, rel=1e-5)


def measured_line(bound):
    """A line whose offset and slope are each measured with an error of 0.1, as 1 and 2."""
    model, u = cases.line()
    seen = pf.Observation(
        model, [u, u.dx(0)], pf.Points([0.0]), data=[[1, 2]], noise=pf.Normal(0.1)
    )
    return pf.Problem(seen, pf.Constraint(u * dx, model, upper=bound))


def test_errors_profiles_and_draws_keep_a_constraint_on_the_state(tmp_path):
    problem = measured_line(1.5)
    fit = pf.estimate(problem, out=tmp_path)
    assert fit.values == pytest.approx({"offset": 0.6, "slope": 1.8}, abs=1e-4)
    assert fit.stderr == pytest.approx({"offset": 0.1 / 5**0.5, "slope": 0.2 / 5**0.5})
    assert "constraint 1: 1.5 (at most 1.5), multiplier 40" in str(fit)
    assert pf.load(tmp_path).constraints == fit.constraints
    with pytest.raises(pf.InputError, match="holds a"):
        pf.estimate(measured_line(1.6), out=tmp_path)

    with pytest.raises(pf.InputError, match="its constraints differ"):
        pf.profile(measured_line(1.6), fit)

    lower, upper = pf.profile(problem, fit, ["slope"])["slope"].interval
    assert (upper - lower) / 2 == pytest.approx(1.96 * fit.stderr["slope"], rel=1e-2)
    with pytest.warns(UserWarning, match="cannot be trusted"):  # so few
        draws = pf.sample(problem, fit, draws=40, chains=1).draws
    assert np.all(draws["offset"] + draws["slope"] / 2 <= 1.5)


def test_a_scalar_beside_a_field_has_its_error_within_the_constraints():
    """Only level + mean(f) is measured, and the constraint leaves that to the level alone."""
    u, v = state_and_test(unit_mesh(1, 6))
    V = u.function_space
    f, level = pf.Field(V, "f"), pf.Parameter(V.mesh, "level", 1.0)
    model = pf.Steady((u - f - level) * v * dx, u)
    seen = pf.Observation(model, u, dx, data=[3.0], noise=pf.Normal(0.1))
    problem = pf.Problem(seen, pf.Matern(f, 1.0, 0.4), pf.Constraint(f * dx, lower=1, upper=1))
    fit = pf.estimate(problem, pf.NewtonCG(), check_mesh=False)
    assert (fit.values["level"], fit.stderr["level"]) == pytest.approx((2, 0.1), rel=1e-3)
    [band] = pf.predict(problem, fit, pf.Observation(None, f, dx))
    assert band.stderr == pytest.approx([0], abs=1e-6)
    with pytest.raises(pf.InputError, match="no active Constraint"):
        pf.laplace_approximation(problem, fit)


def test_the_mesh_error_sees_a_constraint_that_moves_with_the_mesh():
    """The integral of u is q / 12, and on four linear cells 15 / 16 of that."""
    u, v = state_and_test(unit_mesh(1, 4))
    q = pf.Parameter(u.function_space.mesh, "q", 1.0)
    ends = pf.Dirichlet(u.function_space, 0.0, cases.everywhere)
    model = pf.Steady((u.dx(0) * v.dx(0) - q * v) * dx, u, ends)
    problem = pf.Problem(pf.Cost((q - 20) ** 2 * dx), pf.Constraint(u * dx, model, upper=1.0))
    fit = pf.estimate(problem, check_mesh=True)
    assert fit.values["q"] == pytest.approx(12.8)
    assert fit.mesh_error["q"] == pytest.approx(-0.8, rel=1e-2)


@pytest.mark.parametrize("bound", [0.39, 0.395], ids=["active", "active on a finer mesh"])
def test_the_mesh_error_of_a_fit_under_a_constraint_is_that_of_a_refit(bound):
    def problem(cells):
        u, v = state_and_test(unit_mesh(1, cells))
        k = pf.Parameter(u.function_space.mesh, "k", 3.0, log=True)
        s = pf.Parameter(u.function_space.mesh, "s", 5.0)
        ends = pf.Dirichlet(u.function_space, 0.0, cases.everywhere)
        model = pf.Steady((u.dx(0) * v.dx(0) + (k * u - s) * v) * dx, u, ends)
        x = np.array([0.125, 0.25, 0.5, 0.75])
        data = 1 - np.cosh(3 * (x - 0.5)) / np.cosh(1.5)
        seen = pf.Observation(model, u, pf.Points(x), data=data, noise=pf.Normal(0.01))
        return pf.Problem(seen, pf.Constraint(u * dx, model, upper=bound))

    coarse = pf.estimate(problem(16), check_mesh=True)
    fine = pf.estimate(problem(512), check_mesh=False)
    shifts = {name: fine.values[name] - value for name, value in coarse.values.items()}
    assert coarse.mesh_error == pytest.approx(shifts, rel=0.05)


def test_bad_constraints_on_functionals():
    area, compliance, model = designs.bar()
    k = pf.Parameter(area.mesh, "k", 1.0)
    refusals = [
        (lambda: pf.Constraint(area * dx), "lower=, upper= or both"),
        (lambda: pf.Constraint(area * dx, lower=2, upper=1), "above upper"),
        (lambda: pf.Constraint(area * dx, upper=k), "belongs in the functional"),
        (lambda: pf.Constraint(compliance, upper=1), "this Constraint holds a model's state"),
        (lambda: pf.Constraint(area, upper=1), "a functional with bounds"),
        (lambda: pf.Constraint(k <= 1, model), "only a functional takes more"),
        (lambda: pf.Constraint(area * dx, 0.4), "needs lower="),
    ]
    for make, message in refusals:
        with pytest.raises(pf.InputError, match=message):
            make()
