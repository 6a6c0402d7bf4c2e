"""Prints, as JSON, numbers that must not depend on how many ranks run this."""

import json

from mpi4py import MPI

import numpy as np

import pdeflow as pf
from pdeflow.examples import ccl21, cstr, kermack_mckendrick, pom1, van_der_pol

import cases


def derivatives(problem, second=True):
    gradient = np.hstack(list(problem.gradient().values()))
    numbers = {"objective": [problem.value()], "gradient": gradient.tolist()}
    if second:
        point = problem._objective.solve(problem._objective.variables.start())
        numbers["gauss-newton"] = point.gauss_newton.ravel().tolist()
        numbers["hessian"] = point.hessian_action(np.ones(len(gradient))).tolist()
    return numbers


def fitted(problem, method):
    fit = pf.estimate(problem, method)
    return {"estimates": [*fit.values.values(), fit.converged]}


world = MPI.COMM_WORLD
results = {
    "ccl21": derivatives(ccl21.problem(world)),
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
    "flow": fitted(cases.reaction(world, cubic=1.0), pf.Flow()),
}
if world.size < 3:  # more ranks than cores make each of the many small messages slow
    results["over time"] = derivatives(cases.over_time(world))
    results["checkpoints"] = derivatives(cases.over_time(world, memory=1e-3))
    results["chosen steps"] = derivatives(pom1.problem(world, frap=True), second=False)
    results["trajectory"] = fitted(cases.reaction(world), pf.Flow(mode="trajectory"))
    results["saddle point"] = fitted(cases.stokes(world), pf.Flow())
if world.rank == 0:
    print(json.dumps(results))
