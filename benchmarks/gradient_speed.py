"""One value and gradient of a linear reaction-diffusion model, beside dolfinx-adjoint.

    make bench, or .venv-bench/bin/python benchmarks/gradient_speed.py

du/dt = D lap(u) - rate u on the unit square, with 4,225 unknowns and 100 steps. The peer is run
with implicit Euler, one solve a step, although pdeflow takes two. It is timed with each of several
direct solvers, and its best counts. To compare answers, it also runs pdeflow's own scheme.
"""

import statistics
import time
from collections.abc import Callable

from mpi4py import MPI

import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import pdeflow as pf

CELLS, STEPS, DT = 64, 100, 0.01
SOLVERS = [("cholesky", "petsc"), ("lu", "petsc"), ("cholesky", "mumps"), ("lu", "mumps")]

type Evaluate = Callable[[float, float], np.ndarray]  # (D, rate) to the value and the gradient

square = mesh.create_unit_square(MPI.COMM_SELF, CELLS, CELLS)
V = fem.functionspace(square, ("Lagrange", 1))


def bump(x: np.ndarray) -> np.ndarray:
    return np.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))


def ours(when: str | np.ndarray) -> Evaluate:
    u, v, first = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    first.interpolate(bump)
    D, rate = pf.Parameter(square, "D", 0.05), pf.Parameter(square, "rate", 0.5)
    F = (D * inner(grad(u), grad(v)) + rate * u * v) * dx
    model = pf.Transient(F, u, initial=first, dt=DT, end=STEPS * DT)
    problem = pf.Problem(pf.Cost((u - 0.02) ** 2 * dx, model, when=when))

    def evaluate(D: float, rate: float) -> np.ndarray:
        values = {"D": D, "rate": rate}
        return np.array([problem.value(values), *problem.gradient(values).values()])

    return evaluate


def theirs(every_step: bool, solver: tuple[str, str], two_stages: bool = False) -> Evaluate:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    pyadjoint.continue_annotation()
    D, rate = adjoint.Constant(square, 0.05), adjoint.Constant(square, 0.5)
    u, old, middle = (adjoint.Function(V) for _ in range(3))
    old.interpolate(bump)
    trial, v, gamma = ufl.TrialFunction(V), ufl.TestFunction(V), 1 - np.sqrt(0.5)
    shift = 1 / (gamma * DT if two_stages else DT)
    a = ((shift + rate) * trial * v + D * inner(grad(trial), grad(v))) * dx
    options = {"ksp_type": "preonly", "pc_type": solver[0], "pc_factor_mat_solver_type": solver[1]}
    stages = [(middle, old), (u, old + (1 - gamma) / gamma * (middle - old))]
    problems = [
        adjoint.LinearProblem(
            a,
            shift * anchor * v * dx,
            u=result,
            petsc_options=options,
            adjoint_petsc_options=options,
        )
        for result, anchor in (stages if two_stages else [(u, old)])
    ]
    objective = 0.0
    for step in range(STEPS):
        for problem in problems:
            problem.solve()
        adjoint.assign(u, old)
        if every_step or step == STEPS - 1:
            objective += adjoint.assemble_scalar((u - 0.02) ** 2 * dx)
    reduced = pyadjoint.ReducedFunctional(objective, [pyadjoint.Control(c) for c in (D, rate)])
    pyadjoint.pause_annotation()
    inputs = [adjoint.Constant(square, 0.0) for _ in range(2)]

    def evaluate(*values: float, _alive: object = problems) -> np.ndarray:
        for constant, value in zip(inputs, values, strict=True):
            constant.x.array[:] = value
        return np.array([reduced(inputs), *(each.x.array[0] for each in reduced.derivative())])

    return evaluate


def median_seconds(evaluate: Evaluate, repeats: int) -> float:
    times = []
    for repeat in range(repeats + 1):  # the first one compiles
        began = time.perf_counter()
        evaluate(0.05 + 1e-3 * repeat, 0.5)
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def main() -> None:
    print("| objective | pdeflow, ms | dolfinx-adjoint, ms | ratio | relative difference |")
    print("|---|---|---|---|---|")
    for name, when in (("final", "final"), ("every step", DT * np.arange(1, STEPS + 1))):
        evaluate, every_step = ours(when), name != "final"
        same_scheme = theirs(every_step, SOLVERS[0], two_stages=True)
        difference = np.abs(evaluate(0.06, 0.4) / same_scheme(0.06, 0.4) - 1).max()
        assert difference < 1e-8, "the answers differ"
        own = median_seconds(evaluate, 9)
        peer = min(median_seconds(theirs(every_step, solver), 3) for solver in SOLVERS)
        print(
            f"| {name} | {1e3 * own:.0f} | {1e3 * peer:.0f} | {peer / own:.1f} | {difference:.0e} |"
        )


if __name__ == "__main__":
    main()
