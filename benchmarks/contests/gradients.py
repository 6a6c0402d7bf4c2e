"""One value and gradient of a linear reaction-diffusion model, by its two parameters.

du/dt = D lap(u) - rate u + source on the unit square, in P1: steady, or over 100 steps with the
cost at the end or at every step. The floor assembles each matrix once, factors once an evaluation,
and solves once forward and once back a step. It and dolfinx-adjoint take implicit Euler steps,
although pdeflow's have two stages; to compare answers, the peer runs that scheme too. Both get the
fastest of four direct solvers.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import dolfinx.fem.petsc
import dolfinx_adjoint as adjoint
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

import pdeflow as pf

from contests import Result, agreement, fastest, medians
from contests.taped import SOLVERS, Taped

DT, TARGET, START = 0.01, 0.02, (0.05, 0.5)

type Evaluate = Callable[[float, float], np.ndarray]  # (D, rate) to the value and the gradient


@dataclass(frozen=True)
class Case:
    name: str
    cells: int
    steps: int
    least_gain: float
    most_loss: float
    repeats: int
    every_step: bool = False


CASES = [
    Case("gradient, 1,089 unknowns", 32, 0, 5, 6, 20),
    Case("gradient, 66,049 unknowns", 256, 0, 1.5, 1.5, 1),
    Case("gradient, 4,225 unknowns, 100 steps", 64, 100, 10, 9, 1),
    Case("the same with a cost at every step", 64, 100, 10, 9, 1, every_step=True),
]


def bump(x: np.ndarray) -> np.ndarray:
    """The source of the steady model, and the initial state of the other."""
    return np.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))


def ours(case: Case, V: fem.FunctionSpace) -> Evaluate:
    u, v, given = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    given.interpolate(bump)
    D, rate = pf.Parameter(V.mesh, "D", START[0]), pf.Parameter(V.mesh, "rate", START[1])
    F = (D * inner(grad(u), grad(v)) + rate * u * v) * dx
    if case.steps:
        model = pf.Transient(F, u, initial=given, dt=DT, end=case.steps * DT)
        when = DT * np.arange(1, case.steps + 1) if case.every_step else "final"
    else:
        model, when = pf.Steady(F - given * v * dx, u), None
    problem = pf.Problem(pf.Cost((u - TARGET) ** 2 * dx, model, when))

    def evaluate(D: float, rate: float) -> np.ndarray:
        values = {"D": D, "rate": rate}
        return np.array([problem.value(values), *problem.gradient(values).values()])

    return evaluate


def theirs(case: Case, V: fem.FunctionSpace, solver: dict, two_stages: bool = False) -> Evaluate:
    def record(D: ufl.Coefficient, rate: ufl.Coefficient) -> tuple:
        u, old, middle = (adjoint.Function(V) for _ in range(3))
        old.interpolate(bump)
        trial, v, gamma = ufl.TrialFunction(V), ufl.TestFunction(V), 1 - np.sqrt(0.5)
        shift = (1 / (gamma * DT if two_stages else DT)) if case.steps else 0
        a = ((shift + rate) * trial * v + D * inner(grad(trial), grad(v))) * dx
        stages = [(middle, old), (u, old + (1 - gamma) / gamma * (middle - old))]
        options = {"petsc_options": solver, "adjoint_petsc_options": solver}
        problems = [
            adjoint.LinearProblem(a, (shift or 1) * anchor * v * dx, u=result, **options)
            for result, anchor in (stages if two_stages and case.steps else [(u, old)])
        ]
        objective = 0.0
        for left in range(max(case.steps, 1), 0, -1):
            for problem in problems:
                problem.solve()
            if left > 1:
                adjoint.assign(u, old)
            if case.every_step or left == 1:
                objective += adjoint.assemble_scalar((u - TARGET) ** 2 * dx)
        return objective, problems

    return Taped(V.mesh, START, record)


def floor(case: Case, V: fem.FunctionSpace, solver: dict) -> Evaluate:
    trial, v, given = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    given.interpolate(bump)
    forms = inner(grad(trial), grad(v)) * dx, trial * v * dx
    K, M = (dolfinx.fem.petsc.assemble_matrix(fem.form(each)) for each in forms)
    K.assemble()
    M.assemble()
    A, ksp = K.copy(), PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType(solver["pc_type"])
    ksp.getPC().setFactorSolverType(solver["pc_factor_mat_solver_type"])
    states = [given.x.petsc_vec.copy() for _ in range(1 + max(case.steps, 1))]
    dual, rhs, gap, work = (states[0].duplicate() for _ in range(4))
    shift, same = 1 / DT if case.steps else 0.0, PETSc.Mat.Structure.SAME_NONZERO_PATTERN

    def evaluate(D: float, rate: float, _alive: object = given) -> np.ndarray:
        K.copy(A, same)
        A.scale(D)
        A.axpy(rate + shift, M, same)
        for before, after in itertools.pairwise(states):
            M.mult(before, work)
            work.scale(shift or 1.0)
            ksp.solve(work, after)
        result = np.zeros(3)
        rhs.zeroEntries()
        for state in states[:0:-1]:
            if case.every_step or state is states[-1]:
                state.copy(gap)
                gap.shift(-TARGET)
                M.mult(gap, work)
                result[0] += gap.dot(work)
                rhs.axpy(2.0, work)
            ksp.solve(rhs, dual)
            K.mult(dual, work)
            M.mult(dual, rhs)
            result[1:] -= work.dot(state), rhs.dot(state)
            rhs.scale(shift)
        return result

    return evaluate


def moving(evaluate: Evaluate) -> Callable[[], np.ndarray]:
    """Evaluations at ever new values, which no tool can have kept."""
    steps = itertools.count()
    return lambda: evaluate(START[0] + 1e-5 * next(steps), START[1])


def results() -> Iterator[Result]:
    for case in CASES:
        square = mesh.create_unit_square(MPI.COMM_SELF, case.cells, case.cells)
        V = fem.functionspace(square, ("Lagrange", 1))
        own, at = ours(case, V), (0.06, 0.4)
        notes = agreement(own(*at), theirs(case, V, SOLVERS[0], two_stages=True)(*at), 1e-8)
        agreement(floor(case, V, SOLVERS[0])(*at), theirs(case, V, SOLVERS[0])(*at), 1e-8)
        peer, least = (
            fastest([moving(make(solver)) for solver in SOLVERS], rounds=case.repeats)
            for make in (partial(theirs, case, V), partial(floor, case, V))
        )
        seconds = medians([moving(own), peer, least], rounds=7, repeats=case.repeats)
        yield Result(case.name, *seconds[:2], case.least_gain, notes, seconds[2], case.most_loss)
