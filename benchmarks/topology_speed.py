"""The cantilever, beside dolfinx-adjoint; and its steps as the mesh changes.

    make bench-topology, or .venv-bench/bin/python benchmarks/topology_speed.py [CELLS ...]

Both tools get the same forms, and the same factorization. The peer's volume is a NumPy product. Its
optimizers are IPOPT with limited-memory BFGS, the method of moving asymptotes of NLopt and of
Svanberg (mmapy), and the classic rule of optimality criteria, which serves only this kind of
problem. Each has its best of several settings for each goal.

A goal is a compliance within some part of pdeflow's final one. Any excess volume is charged at the
multiplier's price, so no tool gains by breaking the constraint. A tool that has not reached a goal
in five times pdeflow's whole fit has missed it, as it does in another local minimum.
"""

import contextlib
import sys
import time
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import cyipopt
import dolfinx_adjoint as adjoint
import mmapy
import nlopt
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.estimation.refinement import minimize_accurately
from pdeflow.examples import cantilever
from pdeflow.methods.base import Path

COMM, FRACTION, RADIUS = MPI.COMM_SELF, 0.5, 0.04
GOALS = np.array([1e-2, 1e-3, 1e-4])
PATIENCE = 5


class Finished(Exception):
    """The last goal is reached, or the time is up."""


class Clock:
    """Notes when each goal is first reached."""

    def __init__(self, best: pf.Fit, limit: float = np.inf) -> None:
        self._goals = best.objective * (1 + GOALS)
        self._price = best.constraints[0].multiplier
        self._limit = limit
        self._began = time.perf_counter()
        self.seconds = np.full(len(GOALS), np.inf)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def see(self, compliance: float, density: np.ndarray) -> None:
        charged = compliance + self._price * max(density.mean() - FRACTION, 0.0)
        self.seconds[(charged <= self._goals) & np.isinf(self.seconds)] = self.elapsed

    def stop_if_done(self) -> None:
        if np.isfinite(self.seconds).all() or self.elapsed > self._limit:
            raise Finished


class Peer:
    """The taped compliance, divided by that of the start."""

    def __init__(self, n: int) -> None:
        domain = cantilever.sheet(COMM, n)
        D = fem.functionspace(domain, ("DG", 0))
        V = fem.functionspace(domain, ("Lagrange", 1))
        W = fem.functionspace(domain, ("Lagrange", 1, (2,)))
        pyadjoint.set_working_tape(pyadjoint.Tape())
        pyadjoint.continue_annotation()
        rho, self._input = adjoint.Function(D), adjoint.Function(D)
        rho.x.array[:] = FRACTION
        smooth, u = adjoint.Function(V), adjoint.Function(W)
        v, w = ufl.TestFunction(V), ufl.TestFunction(W)
        clamped = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0], 0))
        solver = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
        options = {"petsc_options": solver, "adjoint_petsc_options": solver}
        self._problems = [
            adjoint.LinearProblem(
                cantilever.filter_form(ufl.TrialFunction(V), v, RADIUS),
                rho * v * ufl.dx,
                u=smooth,
                **options,
            ),
            adjoint.LinearProblem(
                cantilever.elastic_form(smooth, ufl.TrialFunction(W), w),
                cantilever.work_of_load(domain, w),
                u=u,
                bcs=[fem.dirichletbc(adjoint.Function(W), clamped)],
                **options,
            ),
        ]
        for problem in self._problems:
            problem.solve()
        compliance = adjoint.assemble_scalar(cantilever.work_of_load(domain, u))
        self._reduced = pyadjoint.ReducedFunctional(compliance, pyadjoint.Control(rho))
        pyadjoint.pause_annotation()
        self.first = float(compliance)
        self.start = np.full(len(rho.x.array), FRACTION)
        self._reduced.derivative()  # which compiles
        self.clock: Clock | None = None
        self._last = (np.zeros(0), 0.0)

    def value(self, density: np.ndarray) -> float:
        if not np.array_equal(density, self._last[0]):
            self._input.x.array[:] = density
            self._last = density.copy(), float(self._reduced(self._input))
            self.clock.see(self._last[1], density)
            self.clock.stop_if_done()
        return self._last[1] / self.first

    def gradient(self, density: np.ndarray) -> np.ndarray:
        self.value(density)
        return self._reduced.derivative().x.array / self.first


def by_ipopt(peer: Peer, memory: int, strategy: str, scale: float) -> None:
    size = len(peer.start)

    class Callbacks:
        objective = staticmethod(peer.value)
        gradient = staticmethod(peer.gradient)
        constraints = staticmethod(lambda density: [density.sum()])
        jacobian = staticmethod(lambda density: np.ones(size))

    bounds = np.zeros(size), np.ones(size), [-1e20], [FRACTION * size]
    solver = cyipopt.Problem(size, 1, Callbacks(), *bounds)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "max_iter": 100_000}
    options |= {"limited_memory_max_history": memory, "mu_strategy": strategy}
    # The entries of the gradient are then of the order of `scale` on any mesh.
    options |= {"obj_scaling_factor": scale * size, "jac_d_constant": "yes"}
    for name, value in options.items():
        solver.add_option(name, value)
    solver.solve(peer.start)


def by_nlopt(peer: Peer, algorithm: int, scale: float) -> None:
    size = len(peer.start)

    def objective(density: np.ndarray, gradient: np.ndarray) -> float:
        if gradient.size:
            gradient[:] = scale * peer.gradient(density)
        return scale * peer.value(density)

    def volume(density: np.ndarray, gradient: np.ndarray) -> float:
        gradient[:] = scale / size
        return scale * (density.mean() - FRACTION)

    optimizer = nlopt.opt(algorithm, size)
    optimizer.set_min_objective(objective)
    optimizer.add_inequality_constraint(volume)
    optimizer.set_lower_bounds(0.0)
    optimizer.set_upper_bounds(1.0)
    optimizer.optimize(peer.start)


def by_svanberg(peer: Peer, move: float) -> None:
    size = len(peer.start)
    density = older = oldest = peer.start[:, None]
    lower, upper = np.zeros((size, 1)), np.ones((size, 1))
    asymptotes = lower, upper
    slack = 1.0, np.zeros((1, 1)), np.full((1, 1), 1e3), np.zeros((1, 1))
    for step in range(1, 100_000):
        objective = 100 * peer.value(density[:, 0]), 100 * peer.gradient(density[:, 0])[:, None]
        volume = (
            np.array([[density.mean() / FRACTION - 1]]),
            np.full((1, size), 1 / size / FRACTION),
        )
        points = density, lower, upper, older, oldest
        result = mmapy.mmasub(
            1, size, step, *points, *objective, *volume, *asymptotes, *slack, move
        )
        density, older, oldest, asymptotes = result[0], density, older, result[-2:]


def by_criteria(peer: Peer, move: float, damping: float) -> None:
    density = peer.start
    for _ in range(100_000):
        gains = np.maximum(-peer.gradient(density), 0.0) * len(density)
        lower, upper = np.maximum(density - move, 0.0), np.minimum(density + move, 1.0)
        low, high = 0.0, 1e3
        while high - low > 1e-9 * high:
            price = (low + high) / 2
            trial = np.clip(density * (gains / price) ** damping, lower, upper)
            low, high = (price, high) if trial.mean() > FRACTION else (low, price)
        density = trial


OPTIMIZERS: dict[str, list[Callable[[Peer], None]]] = {
    "IPOPT": [
        partial(by_ipopt, memory=memory, strategy=strategy, scale=scale)
        for memory, strategy, scale in (
            (6, "adaptive", 1.0),
            (25, "adaptive", 1.0),
            (6, "adaptive", 100.0),
            (6, "monotone", 100.0),
        )
    ],
    "NLopt": [
        partial(by_nlopt, algorithm=algorithm, scale=scale)
        for algorithm in (nlopt.LD_MMA, nlopt.LD_CCSAQ)
        for scale in (1e2, 1e5)
    ],
    "Svanberg's MMA": [partial(by_svanberg, move=move) for move in (0.2, 0.5)],
    "optimality criteria": [
        partial(by_criteria, move=move, damping=damping)
        for move, damping in ((0.2, 0.5), (0.5, 0.5), (0.2, 1.0))
    ],
}


def own_run(problem: pf.Problem, method: object, best: pf.Fit) -> tuple[Clock, list[int], int]:
    """The clock, the steps to each goal, and those to convergence."""
    objective = problem._objective
    clock = Clock(best)
    path = Path(objective.solve(objective.variables.start()), recorded=slice(0))
    steps = np.zeros(len(GOALS), dtype=int)

    def watch() -> None:
        point = path.point
        steps[np.isinf(clock.seconds)] = path.iterations
        clock.see(point.term_values[objective.terms[0]], point.values)

    path.watch = watch
    assert minimize_accurately(method, path).converged
    return clock, steps.tolist(), path.iterations


def cells_of(seconds: np.ndarray, own: np.ndarray) -> str:
    pairs = zip(seconds, own, strict=True)
    return " | ".join(f"{s:.2f} ({s / o:.1f})" if s < np.inf else "missed" for s, o in pairs)


def compare(n: int) -> None:
    problem, peer = cantilever.problem(COMM, n, FRACTION, RADIUS), Peer(n)
    assert abs(peer.first / problem.value() - 1) < 1e-9, "the problems differ"
    best = pf.estimate(problem, pf.LBFGS(), progress=False)
    own, steps, all_steps = own_run(problem, pf.LBFGS(), best)
    whole = own.elapsed
    print(f"| {n} | pdeflow, LBFGS | {cells_of(own.seconds, own.seconds)} |")
    print(f"  {best.objective:.6f} in {whole:.2f} s; steps {steps}, and {all_steps} to convergence")
    for method in (pf.Flow(), pf.NewtonCG()):
        clock, steps, all_steps = own_run(problem, method, best)
        print(f"  {method.name}: {clock.elapsed:.2f} s; steps {steps}, and {all_steps}", flush=True)
    for name, settings in OPTIMIZERS.items():
        seconds = np.full(len(GOALS), np.inf)
        for optimize in settings:
            # A setting that is slower than an earlier one at every goal need not be waited for.
            peer.clock = Clock(best, min(PATIENCE * whole, seconds.max()))
            with contextlib.suppress(Finished, nlopt.RoundoffLimited):
                optimize(peer)
            seconds = np.minimum(seconds, peer.clock.seconds)
        print(f"| {n} | dolfinx-adjoint, {name} | {cells_of(seconds, own.seconds)} |", flush=True)


if __name__ == "__main__":
    print("| cells | tool | 1% | 0.1% | 0.01% |\n|---|---|---|---|---|")
    for cells in map(int, sys.argv[1:] or (32, 64)):
        compare(cells)
