"""Unknown fields against closed forms, optimality conditions and their own derivatives."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import pdeflow as pf
from pdeflow.examples import conductivity, poisson_control

import cases
from cases import WORLD, state_and_test, unit_mesh

METHODS = [pf.NewtonCG(), pf.NewtonCG("exact"), pf.LBFGS(), pf.ConjugateGradient(), pf.Flow()]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda each: each.name)


def integral(integrand):
    return fem.assemble_scalar(fem.form(integrand * dx(degree=6)))


def control(method=METHODS[0], **settings):
    problem = poisson_control.problem(WORLD, **settings)
    fit, V = pf.estimate(problem, method), problem.models[0].state.function_space
    assert fit.converged
    return problem, fit, fit.values["f"].function(V)


@pytest.mark.parametrize(("upper", "order"), [(None, 2.0), (0.6, 1.5)])
def test_the_control_converges_to_the_analytic_one(upper, order):
    errors = []
    for n in (16, 32, 64):
        f = control(n=n, upper=upper, weight=1e-3)[2]
        errors.append(
            integral((f - poisson_control.optimal_control(f.function_space.mesh, upper)) ** 2)
            ** 0.5
        )
    rates = -np.diff(np.log2(errors))
    assert np.all((order - 0.1 < rates) & (rates < 2.2))


@pytest.mark.parametrize(
    "method", [*METHODS, pf.SteepestDescent(300.0)], ids=lambda each: each.name
)
def test_the_bounded_control_meets_its_optimality_conditions(method):
    problem, fit, f = control(method, n=16, upper=0.6, weight=1e-3)
    test = ufl.TestFunction(f.function_space)
    start, end = (
        fem.assemble_vector(fem.form(problem.gradient(at)["f"] * test * dx)).array
        for at in (None, fit.values)
    )
    on_bound, noise = f.x.array == 0.6, 2e-4 * np.abs(start).max()
    assert f.x.array.max() == 0.6
    assert 20 < on_bound.sum() < 100
    assert np.abs(end[~on_bound]).max() < noise
    assert end[on_bound].min() < -100 * noise
    assert end[on_bound].max() < noise


@each_method
def test_neither_refining_nor_grading_changes_the_iterations(method):
    counts = [
        control(method, n=n, grading=grading)[1].starts[0].iterations
        for n, grading in ((16, 1), (64, 1), (32, 3))
    ]
    assert max(counts) <= 1.3 * min(counts)


@pytest.mark.parametrize("transient", [False, True])
def test_taylor_rates_and_symmetric_hessian_actions(transient):
    problem = cases.fields(transient=transient)
    rates = pf.taylor_test(problem)
    assert (rates.gradient, rates.hessian) == pytest.approx((2, 3), abs=0.1)
    objective = problem._objective
    point = objective.solve(objective.variables.start())
    a, b = np.random.default_rng(0).normal(size=(2, len(point.theta)))
    for action in (point.hessian_action, point.gauss_newton_action):
        assert a @ action(b) == pytest.approx(b @ action(a), rel=1e-10)


@pytest.mark.parametrize(
    "make", [cases.everything, cases.over_time, cases.experiments, cases.records]
)
def test_the_gauss_newton_action_is_that_of_the_matrix(make):
    objective = make()._objective
    point = objective.solve(objective.variables.start())
    direction = np.cos(np.arange(len(point.theta)))
    assert point.gauss_newton_action(direction) == pytest.approx(
        point.gauss_newton @ direction, rel=1e-8
    )


@pytest.mark.parametrize(("product", "factor"), [("L2", 1), ("H1", 1 + np.pi**2), ("own", 3)])
def test_a_gradient_is_the_riesz_representative(product, factor):
    domain = unit_mesh(1, 16)
    V = fem.functionspace(domain, ("Lagrange", 3))
    wave = ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0])
    own = 3 * ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    f = pf.Field(V, "f", inner=own if product == "own" else product)
    assert (
        integral((factor * pf.Problem(pf.Cost(f * wave * dx)).gradient()["f"] - wave) ** 2) < 1e-11
    )


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
def test_regularizations_of_a_ramp(element):
    domain = unit_mesh(1, 200)
    f = pf.Field(fem.functionspace(domain, element), "f", lambda x: 3 * x[0])
    terms = pf.L2(f, 2.0), pf.H1(f, 2.0), pf.TotalVariation(f, 2.0, smoothing=4.0)
    assert [pf.Problem(each).value() for each in terms] == pytest.approx([3, 9, 10], rel=6e-3)


def denoising(kind, weight, element=("Lagrange", 1), truth=lambda x: 1.0 * (x > 0.5)):
    domain, x = unit_mesh(1, 100), np.linspace(0, 1, 400)
    u, v = state_and_test(domain)
    f = pf.Field(fem.functionspace(domain, element), "f")
    data = truth(x) + 0.1 * np.random.default_rng(0).standard_normal(400)
    observed = pf.Observation(
        pf.Steady((u - f) * v * dx, u), u, pf.Points(x), data=data, noise=pf.Normal(0.1)
    )
    return pf.Problem(observed, term := kind(f, weight)), term, truth(x)


def test_total_variation_keeps_an_edge_that_h1_blurs():
    errors = []
    for kind in (pf.TotalVariation, pf.H1):
        problem, term, truth = denoising(kind, 1.0, ("DG", 0))
        choice = pf.choose_weight(problem, term)
        [rows] = pf.estimate(problem, pf.NewtonCG()).observations
        assert term.weight == choice.weight
        assert np.sum((rows["prediction"] - rows["data"]) ** 2) / 0.01 == pytest.approx(
            400, rel=0.011
        )
        errors.append(np.abs(rows["prediction"] - truth).mean())
    assert errors[0] < 0.7 * errors[1]


def test_the_corner_of_the_l_curve_is_near_the_best_weight():
    problem, term, truth = denoising(pf.H1, 1.0, truth=lambda x: np.sin(6 * x))
    choice, errors = pf.choose_weight(problem, term, "l-curve"), {}
    assert np.all(np.diff(choice.misfits) > 0)
    assert np.all(np.diff(choice.sizes) < 0)
    for weight in choice.weights:
        term.weight = weight
        errors[weight] = np.std(
            pf.estimate(problem, pf.NewtonCG()).observations[0]["prediction"] - truth
        )
    assert errors[choice.weight] < 1.5 * min(errors.values())


def test_a_misfit_that_no_weight_reaches_is_said_and_the_weight_kept():
    problem, term, _ = denoising(pf.H1, 1.0, truth=lambda x: np.sin(3000 * x))
    with pytest.raises(pf.SolveError, match="no weight gives the misfit 400"):
        pf.choose_weight(problem, term)
    assert term.weight == 1.0


def test_the_conductivity_is_recovered_saved_and_loaded(tmp_path):
    problem = conductivity.problem(WORLD)
    fit = pf.estimate(problem, conductivity.METHOD, out=tmp_path)
    V = problem.models[0].state.function_space
    loaded, truth = pf.load(tmp_path).values["m"].function(V), conductivity.simulated_map(V.mesh)
    assert integral((loaded - truth) ** 2) < 0.2 * integral(truth**2)
    assert problem.value({"m": loaded}) == pytest.approx(fit.objective, rel=1e-12)
    document = json.loads((tmp_path / "result.json").read_text())
    assert (tmp_path / document["parameters"]["m"]["file"]).is_file()
    assert "fields/m.pvd" in document["states"]
    assert "m: a field of 1089 nodes" in str(fit)
    with pytest.raises(pf.InputError, match="needs the mesh and the element"):
        fit.values["m"].function(fem.functionspace(V.mesh, ("DG", 0)))


@each_method
def test_a_scalar_beside_a_field_with_its_standard_error(method):
    # A constant field with the prior variance 1/4 adds that to the variance of the offset.
    domain = unit_mesh(1, 1)
    u, v = state_and_test(domain)
    f = pf.Field(fem.functionspace(domain, ("DG", 0)), "f", 1.0)
    offset = pf.Parameter(domain, "offset", 1.0)
    model = pf.Steady((u - f - offset) * v * dx, u)
    observed = pf.Observation(model, u, cases.MIDDLE, data=[3.0], noise=pf.Normal(0.2))
    fit = pf.estimate(pf.Problem(observed, pf.L2(f, 4.0)), method)
    assert fit.values["offset"] == pytest.approx(3.0, abs=0.01)
    assert fit.stderr == pytest.approx({"offset": np.hypot(0.2, 0.5)})


@pytest.mark.parametrize("method", [pf.NewtonCG(), pf.LBFGS()], ids=lambda each: each.name)
def test_an_initial_state_from_its_final_one(method):
    domain = unit_mesh(1, 32)
    u, v = state_and_test(domain)
    first = pf.Field(u.function_space, "first")
    wave = ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0])
    model = pf.Transient(inner(grad(u), grad(v)) * dx, u, first, end=0.1)
    problem = pf.Problem(pf.Cost((u - wave) ** 2 / 2 * dx, model, when="final"), pf.L2(first, 0.01))
    decay, found = np.exp(-0.1 * np.pi**2), pf.estimate(problem, method).values["first"]
    assert (
        integral((found.function(u.function_space) - decay / (decay**2 + 0.01) * wave) ** 2) < 1e-5
    )


def test_a_field_without_regularization_gets_a_warning():
    problem = pf.Problem(conductivity.terms(WORLD, 8, sensors=2)[0])
    assert "no Cost regularizes the field 'm'" in str(pf.estimate(problem, pf.NewtonCG()))


@pytest.mark.parametrize(
    "method", [pf.GaussNewton(), pf.Flow(direction="newton"), pf.BiLevel(), pf.Adam()]
)
def test_a_dense_method_is_refused_with_one_that_fits(method):
    with pytest.raises(pf.InputError, match=r"field 'f' rules out .*; use NewtonCG"):
        pf.estimate(poisson_control.problem(WORLD, n=2), method)


def laplace(u, bcs):
    return pf.Steady(inner(grad(u), grad(ufl.TestFunction(u.function_space))) * dx, u, bcs)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda V, u: pf.Field(V, "f", 2.0, bounds=(0, 1)), "starts outside its bounds"),
        (lambda V, u: pf.Field(V, "f", [1.0, 2.0]), r"has the shape \(2,\)"),
        (lambda V, u: pf.Field(V, "f", inner="L1"), "inner must be"),
        (lambda V, u: pf.Field(fem.functionspace(V.mesh, ("RT", 1)), "f"), "Lagrange or DG"),
        (lambda V, u: pf.Cost(pf.Field(V, "f") * pf.Field(V, "f") * dx), "cannot share its name"),
        (lambda V, u: pf.H1(u, 1.0), "needs a Field first"),
        (lambda V, u: pf.L2(pf.Field(V, "f"), 0), "positive number"),
    ],
)
def test_bad_input(mistake, message):
    u, _ = state_and_test(unit_mesh(2, 2))
    with pytest.raises(pf.InputError, match=message):
        mistake(u.function_space, u)
