"""Prints, as JSON, numbers that must not depend on how many ranks run this."""

import json

from mpi4py import MPI

import designs
import noisy
import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples import ccl21, cstr, kermack_mckendrick, poisson_control, van_der_pol

import cases
import closed_forms
import posteriors
import surveys


def derivatives(problem, second=True):
    gradient = np.hstack(list(problem.gradient().values()))
    numbers = {"objective": [problem.value()], "gradient": gradient.tolist()}
    if second:
        point = problem._objective.solve(problem._objective.variables.start())
        numbers["gauss-newton"] = point.gauss_newton.ravel().tolist()
        chord = point.chord_gradient(problem._objective.solve(1.01 * point.theta))
        numbers["chord"] = [0.0] if chord is None else chord.tolist()
        numbers["hessian"] = point.hessian_action(np.ones(len(gradient))).tolist()
    return numbers


def fitted(problem, method):
    fit = pf.estimate(problem, method, check_mesh=False)
    return {"estimates": [*fit.values.values(), fit.converged]}


def whole_error(problem):
    fit = pf.estimate(problem, check_mesh=True)
    [band] = pf.predict(problem, fit)
    [sources] = (picture for picture in fit.pictures if picture["kind"] == "mesh error")
    [table] = fit.observations
    numbers = [*fit.mesh_error.values(), *band.stderr.ravel(), sources["values"].max()]
    return {"estimates": [*numbers, *table.get("curve_upper", [])]}


def at_rest(problem):
    rates = pf.taylor_test(problem)
    assert abs(rates.gradient - 2) < 0.1 and abs(rates.hessian - 3) < 0.1, rates
    return fitted(problem, pf.Flow())


def norm(function):
    local = fem.assemble_scalar(fem.form(ufl.inner(function, function) * ufl.dx))
    return world.allreduce(local) ** 0.5


def field_derivatives(problem):
    gradient = [
        each if isinstance(each, float) else norm(each) for each in problem.gradient().values()
    ]
    objective = problem._objective
    point = objective.solve(theta := objective.variables.start())
    curvatures = [
        objective.variables.dot(theta, f(theta))
        for f in (point.hessian_action, point.gauss_newton_action)
    ]
    return {"objective": [problem.value()], "gradient": gradient, "hessian": curvatures}


def gaussian_of_field():
    case = posteriors.source(1, 30, scalars=posteriors.BESIDE, comm=world)
    fit = pf.estimate(case.problem, pf.NewtonCG(tolerance=1e-10), check_mesh=False)
    gaussian = pf.laplace_approximation(case.problem, fit)
    draw = gaussian.draw(seed=3)
    norms = [norm(named["f"].function(case.V)) for named in (gaussian.std, draw)]
    [band] = pf.predict(case.problem, gaussian)
    return {"estimates": [*gaussian.eigenvalues, *norms, draw["level"], *band.stderr]}


def fitted_field(method):
    problem = poisson_control.problem(world, n=8, upper=0.6)
    fit = pf.estimate(problem, method)
    control = fit.values["f"].function(problem.models[0].state.function_space)
    return {"estimates": [fit.objective, norm(control), fit.converged]}


def taylor_rates_and_derivatives(problem):
    rates = pf.taylor_test(problem)
    assert abs(rates.gradient - 2) < 0.1 and abs(rates.hessian - 3) < 0.1, rates
    gradient = problem._objective.solve(problem._objective.variables.start()).gradient
    size = problem._objective.variables.dot(gradient, gradient)
    return {"estimates": [problem.value(), size]}


def lightest_bar(method):
    area, compliance, model = designs.bar(comm=world)
    limit = pf.Constraint(compliance, model, upper=0.125)
    fit = pf.estimate(pf.Problem(pf.Cost(area * ufl.dx), limit), method)
    assert abs(fit.constraints[0].multiplier - 16) < 1e-3
    return {"estimates": [fit.objective, fit.constraints[0].value, fit.converged]}


def shared_matrix(terms, matrices):
    numbers, count = surveys.derivatives(terms)
    assert count == matrices
    surveys.assert_same(numbers, surveys.summed_alone(terms))
    return {"estimates": [pf.Problem(*terms).value()]}


def shared_singular_matrix():
    survey = surveys.Survey(world)
    terms = [survey.term(load, robin=0.0) for load in (1.0, 2.0)]
    try:
        pf.Problem(*terms).value()
    except pf.SolveError as error:
        return {"estimates": [float("singular" in str(error))]}
    raise AssertionError("a singular matrix was solved")


world = MPI.COMM_WORLD
results = {
    "ccl21": derivatives(ccl21.problem(world, degree=1)),
    "everything": derivatives(cases.everything(world)),
    "stokes": derivatives(cases.stokes(world)),
    "experiments": derivatives(cases.experiments(world)),
    "bi-level": fitted(cases.chain(world)[0], pf.BiLevel(tries=1, shooting=False)),
    "hidden": fitted(cstr.problem(world), pf.BiLevel(tries=1, hidden="unknowns")),
    "driven": fitted(cstr.problem(world), pf.BiLevel(tries=1)),
    "delay": fitted(kermack_mckendrick.problem(world), kermack_mckendrick.METHOD),
    "forward": derivatives(cases.records(world, gradient="forward"), second=False),
    "reverse": derivatives(cases.records(world, gradient="reverse"), second=False),
    "one point": derivatives(van_der_pol.problem(world)),
    "mesh error": whole_error(closed_forms.membrane(8, 1, world).problem(0.05)),
    "events": derivatives(cases.dosed(world), second=False),
    "flow": fitted(cases.reaction(world, cubic=1.0), pf.Flow()),
}
if world.size < 3:  # more ranks than cores make each of the many small messages slow
    results["over time"] = derivatives(cases.over_time(world))
    results["checkpoints"] = derivatives(cases.over_time(world, memory=1e-3))
    chosen = cases.over_time(world, dt=None, accuracy=1e-2)
    results["chosen steps"] = derivatives(chosen, second=False)
    results["switches"] = derivatives(cases.switched(world), second=False)
    results["fields"] = field_derivatives(cases.fields(world))
    results["fields over time"] = field_derivatives(cases.fields(world, transient=True))
    for method in (pf.NewtonCG(), pf.LBFGS(), pf.ConjugateGradient(), pf.Flow()):
        results[f"a field by {method.name}"] = fitted_field(method)
    results["a Laplace approximation"] = gaussian_of_field()
    results["trajectory"] = fitted(cases.reaction(world), pf.Flow(mode="trajectory"))
    results["an ODE at rest"] = at_rest(cases.stimulus(world))
    results["a PDE at rest"] = at_rest(cases.tissue(world))
    for kind in ("Dirichlet values", "convection", "null space"):
        results[f"sources, {kind}"] = shared_matrix(surveys.SHARING[kind](world), 1)
    results["sources, one node differs"] = shared_matrix(surveys.APART["one node"](world), 2)
    results["sources over time"] = shared_matrix(surveys.pumping(world), 1)
    results["sources, singular"] = shared_singular_matrix()
    results["inputs"] = derivatives(cases.driven(world, cubic=0.5))
    for kind, make in noisy.MODELS.items():
        made = make(world)
        for law, censored in noisy.VARIANTS:
            problem = noisy.problem(made, law, censored)
            numbers = derivatives(problem) | {"draws": problem.simulate()[0].tolist()}
            results[f"{kind}, {law}{', censored' * censored}"] = numbers
    results["mixed mesh error"] = whole_error(closed_forms.wake(4, 2, world).problem(0.002))
    results["mesh error over time"] = whole_error(closed_forms.well(25, 1, world).problem(0.01))
    results["corners"] = fitted(noisy.problem(noisy.steady(world), "Laplace"), pf.Flow())
    results["saddle point"] = fitted(cases.stokes(world), pf.Flow())
    for kind, make in designs.TAYLOR_CASES.items():
        results[kind] = taylor_rates_and_derivatives(make(world))
    for method in (pf.NewtonCG(), pf.LBFGS(), pf.Flow()):
        results[f"a design by {method.name}"] = lightest_bar(method)
if world.rank == 0:
    print(json.dumps(results))
