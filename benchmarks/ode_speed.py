"""States and all forward sensitivities of two ODE models, beside CasADi with CVODES.

    make bench, or .venv-bench/bin/python benchmarks/ode_speed.py

Each tool gets the loosest tolerance, in half decades, that meets a stated error. The error is the
largest over the sensitivities, each relative to its own largest value, against a tight run
of CVODES. The peer's best of BDF and Adams counts, with its functions interpreted or compiled.
"""

import contextlib
import io
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import casadi
import numpy as np
from dolfinx import fem

import pdeflow as pf

type Run = Callable[[], np.ndarray]  # of shape (times, states, parameters)


def calcium(x: Any, p: Any) -> list[Any]:
    k, Km = [None, *(p[i] for i in range(11))], [None, *(p[i] for i in range(11, 17))]
    release = k[7] * x[1] * x[2] * x[3] / (x[3] + Km[4])
    uptake = k[11] * x[2] / (x[2] + Km[6])
    losses = k[3] * x[1] / (x[0] + Km[1]) + k[4] * x[2] / (x[0] + Km[2])
    return [
        k[1] + (k[2] - losses) * x[0],
        k[5] * x[0] - k[6] * x[1] / (x[1] + Km[3]),
        release + k[8] * x[1] + k[9] * x[0] - k[10] * x[2] / (x[2] + Km[5]) - uptake,
        uptake - release,
    ]


def belousov(x: Any, k: Any) -> list[Any]:
    return [
        k[0] * (x[1] + k[3] * x[0] - x[0] * x[1] - k[4] * x[0] ** 2),
        (x[2] - k[1] * x[1] - x[0] * x[1]) / k[0],
        k[2] * (x[0] - x[2]),
    ]


@dataclass(frozen=True)
class Case:
    rhs: Callable[[Any, Any], list[Any]]
    first: list[float]
    values: list[float]
    times: np.ndarray
    errors: tuple[float, ...]
    methods: tuple[str, ...]


RATES = [0.09, 2, 1.27, 3.73, 1.27, 32.24, 2, 0.05, 13.58, 153, 4.85]
CASES = [
    Case(
        calcium,
        [0.12, 0.31, 0.0058, 4.3],
        [*RATES, 0.19, 0.73, 29.09, 2.67, 0.16, 0.05],
        np.linspace(0, 20, 201),
        (1e-4, 1e-6),
        ("bdf", "adams"),
    ),
    Case(
        belousov,
        [0.3] * 3,
        [77.27, 1, 0.161, 1, 8.375e-6],
        np.linspace(0, 500, 201),
        (1e-3, 1e-5),
        ("bdf",),
    ),
]


def ours(case: Case, tolerance: float) -> Run:
    point = pf.point_mesh(MPI.COMM_SELF)
    x = fem.Function(fem.functionspace(point, ("DG", 0, (len(case.first),))))
    rhs = case.rhs(x, pf.Parameter(point, "p", case.values))
    model = pf.ODE(rhs, x, case.first, accuracy=tolerance)
    objective = pf.Problem(pf.Observation(model, x, times=case.times))._objective

    def run() -> np.ndarray:
        [(_, slopes)] = objective.solve(np.array(case.values)).solutions[model].sensitivities()
        return slopes.reshape(len(case.first), len(case.times), -1).transpose(1, 0, 2)

    return run


def theirs(case: Case, method: str, compiled: bool, tolerance: float) -> Run:
    x, p = casadi.SX.sym("x", len(case.first)), casadi.SX.sym("p", len(case.values))
    options = {"reltol": tolerance, "abstol": 1e-2 * tolerance, "max_num_steps": 10**6}
    options |= {"linear_multistep_method": method, "disable_internal_warnings": True}
    if compiled:
        options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": "-O2"}}
    dae = {"x": x, "p": p, "ode": casadi.vertcat(*case.rhs(x, p))}
    integrator = casadi.integrator("run", "cvodes", dae, 0.0, case.times, options)
    count = len(case.values)
    forward = integrator.forward(count)  # integrates the states too, once

    def run() -> np.ndarray:
        with contextlib.redirect_stderr(io.StringIO()):  # a failure lists all inputs
            slopes = forward(x0=case.first, p=case.values, fwd_p=np.eye(count))["fwd_xf"].full()
        return slopes.reshape(len(case.first), count, -1).transpose(2, 0, 1)

    return run


def median_seconds(run: Run) -> float:
    times = []
    for _ in range(15):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def loosest(
    make: Callable[[float], Run], reference: np.ndarray, allowed: float
) -> tuple[float, float]:
    """The loosest tolerance that meets an error, and the error with it."""
    for tolerance in allowed * 10 ** -np.arange(0, 8, 0.5):
        with contextlib.suppress(pf.SolveError, RuntimeError):
            error = np.max(np.abs(make(tolerance)() - reference) / np.abs(reference).max(axis=0))
            if error <= allowed:
                return tolerance, error
    raise SystemExit(f"no tolerance gives the error {allowed}")


def main() -> None:
    print("| model | tool | error | ms | to pdeflow |\n|---|---|---|---|---|")
    for case in CASES:
        reference = theirs(case, "bdf", False, 1e-12)()
        for allowed in case.errors:
            tolerance, error = loosest(partial(ours, case), reference, allowed)
            rows = {"pdeflow": (median_seconds(ours(case, tolerance)), error)}
            for method, compiled in itertools.product(case.methods, (False, True)):
                tolerance, error = loosest(partial(theirs, case, method, False), reference, allowed)
                seconds = median_seconds(theirs(case, method, compiled, tolerance))
                name = "CVODES, compiled" if compiled else "CVODES"
                rows[name] = min((seconds, error), rows.get(name, (np.inf, 0.0)))
            for name, (seconds, error) in rows.items():
                ratio = seconds / rows["pdeflow"][0]
                print(
                    f"| {case.rhs.__name__} | {name} | {error:.0e} | {1e3 * seconds:.1f} "
                    f"| {ratio:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for CasADi's C files
        main()
