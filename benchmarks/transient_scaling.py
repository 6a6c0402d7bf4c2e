"""The time and the memory of a gradient, with ten times the steps or ten times the unknowns.

    python benchmarks/transient_scaling.py

The model is diffusion on a line, with decay or with logistic growth, and it is observed at every
tenth step. Each size runs in a process of its own, on a warm cache of compiled code, and gives the
least processor time of several gradients. The memory is the peak of what a gradient allocates, as
`tracemalloc` sees it: that is all of NumPy's arrays, and the compiled loop has none of its own.
"""

import json
import sys
import time
import tracemalloc

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

from earlier import REPOSITORY, run_with

REPEATS = 7
TARGET = 12
# Each chain of (cells, steps) grows tenfold from one size to the next.
CHAINS = {
    "steps": [(50, 1000), (50, 10_000), (50, 100_000)],
    "unknowns": [(50, 200), (500, 200), (5000, 200), (50_000, 200)],
}


def problem(cells: int, steps: int, is_linear: bool) -> pf.Problem:
    line = mesh.create_interval(MPI.COMM_SELF, cells, [0.0, cells / 50])
    V = fem.functionspace(line, ("Lagrange", 1))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    t = fem.Constant(line, 0.0)
    D = pf.Parameter(line, "D", 0.02, log=True)
    k = pf.Parameter(line, "k", 0.5, log=True)
    reaction = k * (0.4 - u) if is_linear else k * u * (1 - u)
    tide = pf.Dirichlet(V, 0.5 + 0.4 * ufl.cos(2 * t), lambda x: np.isclose(x[0], 0))
    model = pf.Transient((D * u.dx(0) * v.dx(0) - reaction * v) * ufl.dx, u, 0.9, t, tide, dt=0.01)
    times = np.arange(1, steps // 10 + 1) / 10
    data = np.full(len(times), 0.5)
    return pf.Problem(pf.Observation(model, u, pf.Points([0.1]), times=times, data=data))


def measure(cells: int, steps: int, is_linear: bool) -> list[float]:
    fitted = problem(cells, steps, is_linear)
    fitted.gradient()
    seconds = []
    for diffusivity in np.linspace(0.021, 0.022, REPEATS):
        began = time.process_time()
        fitted.gradient({"D": diffusivity})
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    fitted.gradient()
    return [min(seconds), tracemalloc.get_traced_memory()[1] / 2**20]


def main() -> None:
    if len(sys.argv) > 1:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
        return
    print("| model | cells | steps | ms | MiB | time, to the size before | memory, likewise |")
    worst = 0.0
    for is_linear in (True, False):
        for chain in CHAINS.values():
            before = None
            for cells, steps in chain:
                cost = np.array(
                    run_with(REPOSITORY, __file__, json.dumps([cells, steps, is_linear]))
                )
                ratios = "|"
                if before is not None:
                    ratios = "{:.1f} | {:.1f}".format(*cost / before)
                    worst = max(worst, *cost / before)
                name = "linear" if is_linear else "nonlinear"
                measured = f"{1e3 * cost[0]:.1f} | {cost[1]:.1f}"
                print(f"| {name} | {cells} | {steps} | {measured} | {ratios} |")
                before = cost
    if worst > TARGET:
        sys.exit(f"ten times the size has cost {worst:.1f} times as much")


if __name__ == "__main__":
    main()
