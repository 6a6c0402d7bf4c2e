"""The time and memory of one value and gradient in 3-D, up to a million unknowns.

    python benchmarks/field_scaling.py

The model is the conductivity's, on the unit cube with CG and GAMG, so each gradient assembles and
sets up anew. Each size runs in a process of its own. Memory is the peak less that at the start.
"""

import subprocess
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

from memory import peak_mib


def problem(comm: MPI.Comm, n: int) -> pf.Problem:
    V = fem.functionspace(mesh.create_unit_cube(comm, n, n, n), ("Lagrange", 1))
    u, v, m = fem.Function(V), ufl.TestFunction(V), pf.Field(V, "m")
    F = (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx(degree=1)
    walls = pf.Dirichlet(V, 0.0, lambda x: np.full(x.shape[1], True))
    model = pf.Steady(F, u, walls, petsc_options={"ksp_type": "cg", "pc_type": "gamg"})
    return pf.Problem(pf.Cost((u - 0.02) ** 2 * ufl.dx, model), pf.L2(m, 1e-3))


def measure(n: int) -> None:
    before, times, built = peak_mib(), [], problem(MPI.COMM_WORLD, n)
    for slope in (0.1, 0.2, 0.3)[: 3 if n < 60 else 2]:  # the first one also sets up
        values, began = {"m": lambda x, slope=slope: slope * x[0]}, time.perf_counter()
        built.value(values)
        built.gradient(values)
        times.append(time.perf_counter() - began)
    if MPI.COMM_WORLD.rank == 0:
        print(min(times[1:]), peak_mib() - before)


def main() -> None:
    print("| unknowns | seconds | growth | MiB | growth |\n|---|---|---|---|---|")
    last = None
    for n in (8, 21, 46, 100):  # the first one compiles
        printed = subprocess.check_output([sys.executable, __file__, str(n)], text=True)
        figures = np.array(printed.split(), dtype=float)
        growth = ["", ""] if last is None else [f"{each:.1f}" for each in figures / last]
        if n > 8:
            last = figures
            print(
                f"| {(n + 1) ** 3:,} | {figures[0]:.2f} | {growth[0]} "
                f"| {figures[1]:.0f} | {growth[1]} |",
                flush=True,
            )


if __name__ == "__main__":
    measure(int(sys.argv[1])) if len(sys.argv) > 1 else main()
