"""The whole single-shooting fit of calcium and of Mendes, beside CasADi with SciPy's least_squares.

Both get the example's data with 1% noise, its weights, bounds and scales, and one start. For Mendes
that is the example's own. From calcium's own, shooting finds false minima, so it is the bi-level
first estimate. CVODES has compiled functions and forward sensitivities. The peer's best of BDF and
Adams and of several tolerances counts, among those that end within 0.01 of the best log-likelihood,
and it is stopped as soon as it is there. pdeflow has its defaults, and GaussNewton.
"""

import contextlib
import dataclasses
import io
import itertools
from collections.abc import Callable, Iterator
from functools import partial

from mpi4py import MPI

import casadi
import numpy as np
import scipy.optimize

import pdeflow as pf
from pdeflow.examples import calcium, mendes

from contests import Result, medians
from contests.symbolic import as_casadi

type Run = Callable[[], np.ndarray]


def theirs(problem: pf.Problem, chi_square: float, method: str, tolerance: float) -> Run:
    objective = problem._objective
    [model], [seen], variables = objective.models, objective.observations, objective.variables
    count, states = model.experiment_count, len(model.rates.states)
    data, sigma = (
        each.reshape(count, -1, states)
        for each in (seen.measurements.data, seen.measurements.sigma)
    )
    theta, x = casadi.SX.sym("theta", variables.size), casadi.SX.sym("x", states)
    passive = casadi.SX.sym("passive", len(model.rates.passive))
    values = casadi.vertcat(
        *(casadi.exp(theta[i]) if log else theta[i] for i, log in enumerate(variables.log))
    )
    own = values[objective.slots[model][model.rate_slots][model.rates.own_slots].tolist()]
    rhs = as_casadi(model.rates)(x, casadi.vertcat(own, passive))
    options = {"reltol": tolerance, "abstol": 1e-2 * tolerance, "max_num_steps": 10**5}
    options |= {"linear_multistep_method": method, "disable_internal_warnings": True}
    options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": "-O2"}}
    dae = {"x": x, "p": casadi.vertcat(theta, passive), "ode": rhs}
    plain = casadi.integrator("run", "cvodes", dae, 0.0, seen.times[: data.shape[1]], options)
    forward, seeds = plain.forward(variables.size), np.eye(dae["p"].numel(), variables.size)
    first = objective.solve(variables.start()).solutions[model].states_at(np.zeros(1))[:, 0]
    known = model.rates.varying(np.arange(count), np.zeros(count))[0].T

    def residuals(theta: np.ndarray) -> np.ndarray:
        try:
            runs = [
                plain(x0=x0, p=np.append(theta, p))["xf"].full().T
                for x0, p in zip(first, known, strict=True)
            ]
        except RuntimeError:
            return np.full(data.size, np.inf)
        return ((runs - data) / sigma).ravel()

    def jacobian(theta: np.ndarray) -> np.ndarray:
        runs = [
            forward(x0=x0, p=np.append(theta, p), fwd_p=seeds)["fwd_xf"]
            .full()
            .reshape(states, len(theta), -1)
            for x0, p in zip(first, known, strict=True)
        ]
        return (np.transpose(runs, (0, 3, 1, 2)) / sigma[..., None]).reshape(-1, len(theta))

    def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.cost <= chi_square / 2 + 0.005:
            raise StopIteration

    def run() -> np.ndarray:
        with contextlib.redirect_stderr(io.StringIO()):  # a failure lists all inputs
            result = scipy.optimize.least_squares(
                residuals,
                variables.start(),
                jacobian,
                (variables.lower, variables.upper),
                max_nfev=150,
                callback=watch,
            )
        return variables.to_values(result.x)

    return run


def results() -> Iterator[Result]:
    for name, example in (("calcium", calcium), ("Mendes", mendes)):
        problem = example.problem(MPI.COMM_SELF, noise=0.01)
        variables = problem._objective.variables
        if example is calcium:
            first = pf.estimate(problem, dataclasses.replace(example.METHOD, shooting=False))
            for each in variables.parameters:
                each.value = first.values[each.name]
        own = partial(pf.estimate, problem, pf.GaussNewton(), progress=False)
        fit, peers = own(), {}
        assert fit.converged
        for method, tolerance in itertools.product(("bdf", "adams"), (1e-6, 1e-7, 1e-8, 1e-9)):
            if method not in peers:
                run, ends = theirs(problem, fit.goodness.chi_square, method, tolerance), []
                [seconds] = medians([lambda run=run, ends=ends: ends.append(run())], rounds=1)
                gap = problem.value(variables.to_names(ends[0])) - fit.objective
                print(name, method, tolerance, seconds, gap, file=__import__("sys").stderr)
                if gap <= 0.01:
                    peers[method] = seconds, f"{method} at {tolerance:g}; {gap:.0e} apart", run
        _, notes, peer = min(peers.values())
        yield Result(f"{name}, the whole shooting fit", *medians([own, peer], rounds=3), 3, notes)
