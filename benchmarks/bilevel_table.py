"""Table 1 of Prabhu, Rangarajan and Kothare: bi-level, single shooting and collocation.

    .venv-bench/bin/python benchmarks/bilevel_table.py [--limit SECONDS] [EXAMPLE...]

All three get the same exact data, weights, starts, bounds and log scales. Each run is a process of
its own, which is ended at the limit; pdeflow's kernels are compiled beforehand. The error is the
mean squared difference between the true trajectory and that of the estimate.

Collocation is by CasADi and IPOPT, with three Radau points an element and the states started at
the data. To fit in memory it takes every tenth sample of Mendes, and one experiment of Belousov.
"""

import argparse
import contextlib
import dataclasses
import importlib
import io
import json
import math
import subprocess
import sys
import time
from typing import Any

from mpi4py import MPI

import casadi
import numpy as np

import pdeflow as pf

from contests.symbolic import as_casadi

EXAMPLES = ["calcium", "mendes", "ethanol", "belousov", "kermack_mckendrick", "cstr"]
METHODS = ["bi-level, first stage", "bi-level", "single shooting", "collocation"]

type Result = tuple[str, int, float, dict[str, float]]  # status, iterations, seconds, estimate


def collocation(name: str, problem: pf.Problem, limit: float) -> Result:
    objective = problem._objective
    [model], [observed], variables = objective.models, objective.observations, objective.variables
    if model.rates.lags:
        return "has no delays", 0, 0.0, {}
    count = len(model.rates.states)
    f = as_casadi(model.rates)
    stride = 10 if name == "mendes" else 1
    tables = (observed.measurements.data, observed.measurements.weights, observed.times[:, None])
    data, weights, times = (
        t.reshape(model.experiment_count, -1, t.shape[1])[:, ::stride] for t in tables
    )
    measured, step = slice(count - data.shape[2], count), float(times[0, 1, 0] - times[0, 0, 0])

    points = casadi.collocation_points(3, "radau")
    first, stages = casadi.SX.sym("first", count), casadi.SX.sym("stages", count, 3)
    constants = casadi.SX.sym("constants", f.size1_in(1))
    slopes = casadi.horzcat(first, stages) @ casadi.collocation_coeff(points)[0]
    defect = casadi.vec(slopes - step * f.map(3)(stages, constants))
    element = casadi.Function("element", [first, stages, constants], [defect])

    theta, elements = casadi.MX.sym("theta", variables.size), data.shape[1] - 1
    values = casadi.vertcat(
        *(casadi.exp(theta[i]) if log else theta[i] for i, log in enumerate(variables.log))
    )
    own = values[objective.slots[model][model.rate_slots][model.rates.own_slots].tolist()]
    initial = objective.solve(variables.start()).solutions[model].states_at(np.zeros(1))[:, 0]
    unknowns, guesses, defects, misfit = [theta], [variables.start()], [], 0
    for index in range(1 if name == "belousov" else model.experiment_count):
        states = casadi.MX.sym("states", count, 3 * elements)
        ends, passive = states[:, 2::3], model.rates.varying(np.array([index]), np.zeros(1))[0]
        starts = casadi.horzcat(initial[index], ends[:, :-1])
        defects.append(
            casadi.vec(element.map(elements)(starts, states, casadi.vertcat(own, passive)))
        )
        misfit += casadi.sumsqr(
            (ends[measured, :] - data[index, 1:].T) * np.sqrt(weights[index, 1:].T)
        )
        guess = np.tile(initial[index], (3 * elements, 1))
        when = np.add.outer(range(elements), points).ravel()
        guess[:, measured] = np.transpose(
            [np.interp(when, range(elements + 1), y) for y in data[index].T]
        )
        unknowns.append(casadi.vec(states))
        guesses.append(guess.ravel())
    program = {"x": casadi.vertcat(*unknowns), "f": misfit / 2, "g": casadi.vertcat(*defects)}
    ipopt = {"print_level": 0, "sb": "yes", "max_iter": 1000, "max_wall_time": 0.6 * limit}
    ipopt |= {"mumps_pivot_order": 0, "mumps_permuting_scaling": 0}  # 25 times faster on calcium
    options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False}
    solver, start = casadi.nlpsol("fit", "ipopt", program, options), np.concatenate(guesses)
    lower, upper = (
        np.pad(side, (0, len(start) - len(side)), constant_values=far)
        for side, far in ((variables.lower, -np.inf), (variables.upper, np.inf))
    )
    began = time.perf_counter()
    found = solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().ravel()
    seconds, stats = time.perf_counter() - began, solver.stats()
    status = "converged" if stats["success"] else stats["return_status"].replace("_", " ").lower()
    return (
        status,
        stats["iter_count"],
        seconds,
        variables.to_names(variables.to_values(found[: variables.size])),
    )


def with_pdeflow(problem: pf.Problem, method: Any) -> Result:
    pf.estimate(problem, dataclasses.replace(method, max_iterations=1))  # compiles
    began = time.perf_counter()
    fit = pf.estimate(problem, method)
    seconds, [start] = time.perf_counter() - began, fit.starts
    iterations = start.iterations + (start.first_estimate.iterations if start.first_estimate else 0)
    return start.status.partition(":")[0], iterations, seconds, fit.values


def run(name: str, method: str, limit: float) -> list[object]:
    example = importlib.import_module(f"pdeflow.examples.{name}")
    problem, truth = example.problem(MPI.COMM_WORLD), example.SIMULATED
    methods = [
        dataclasses.replace(example.METHOD, shooting=False),
        example.METHOD,
        pf.GaussNewton(),
    ]
    if method == "collocation":
        *figures, values = collocation(name, problem, limit)
    else:
        *figures, values = with_pdeflow(problem, methods[METHODS.index(method)])
    error = worst = math.nan
    if values:
        worst = max(abs(values[each] / truth[each] - 1) for each in truth)
        with contextlib.suppress(pf.SolveError):
            error = float(np.mean((problem.predict(values)[0] - problem.predict(truth)[0]) ** 2))
    return [*figures, error, worst]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=EXAMPLES)
    parser.add_argument("--limit", type=float, default=180.0)
    parser.add_argument("--run", choices=METHODS, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.run:
        with contextlib.redirect_stdout(io.StringIO()):
            figures = run(given.examples[0], given.run, given.limit)
        print(json.dumps(figures))
        return
    print(
        "| example | method | status | trajectory error | worst parameter | iterations | seconds |"
    )
    print("|---|---|---|---|---|---|---|")
    for name in given.examples:
        for method in METHODS:
            command = [sys.executable, __file__, name, "--run", method, "--limit", str(given.limit)]
            try:
                printed = subprocess.check_output(command, text=True, timeout=given.limit)
                status, iterations, seconds, error, worst = json.loads(printed.splitlines()[-1])
                cells = f"{status} | {error:.1e} | {worst:.0e} | {iterations} | {seconds:.1f}"
            except subprocess.TimeoutExpired:
                cells = f"ended at the limit | | | | {given.limit:.0f}"
            print(f"| {name} | {method} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
