"""Prints, as JSON, numbers that must not depend on how many ranks run this."""

import json

from mpi4py import MPI

import numpy as np

import pdeflow as pf
from pdeflow.examples import ccl21

import cases


def derivatives(problem):
    point = problem._objective.solve(problem._objective.variables.start())
    gradient = np.hstack(list(problem.gradient().values()))
    return {
        "objective": [problem.value()],
        "gradient": gradient.tolist(),
        "gauss-newton": point.gauss_newton.ravel().tolist(),
        "hessian": point.hessian.ravel().tolist(),
    }


def fitted(problem, method):
    fit = pf.estimate(problem, method)
    return {"estimates": [*fit.values.values(), fit.converged]}


world = MPI.COMM_WORLD
results = {
    "ccl21": derivatives(ccl21.problem(world)),
    "everything": derivatives(cases.everything(world)),
    "stokes": derivatives(cases.stokes(world)),
    "flow": fitted(cases.reaction(world, cubic=1.0), pf.Flow()),
}
if world.size < 3:  # more ranks than cores make each of the many small messages slow
    results["trajectory"] = fitted(cases.reaction(world), pf.Flow(mode="trajectory"))
    results["saddle point"] = fitted(cases.stokes(world), pf.Flow())
if world.rank == 0:
    print(json.dumps(results))
