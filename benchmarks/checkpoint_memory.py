"""The peak memory of one value and gradient, as the steps grow tenfold under a fixed budget.

    python benchmarks/checkpoint_memory.py

Each case runs in a process of its own, on a linear model with 16,641 unknowns.
"""

import subprocess
import sys
import time

from memory import peak_mib

BUDGET, NO_BUDGET = 20.0, 1e6  # megabytes


def measure(steps: int, memory: float) -> None:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    import pdeflow as pf

    square = mesh.create_unit_square(MPI.COMM_SELF, 128, 128)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    F = pf.Parameter(square, "D", 0.05) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    model = pf.Transient(F, u, initial=ufl.cos(ufl.pi * x[0]), dt=1 / steps, end=1.0, memory=memory)
    problem = pf.Problem(pf.Cost(u**2 * ufl.dx, model, when="final"))
    began = time.perf_counter()
    problem.value()
    gradient = problem.gradient()["D"]
    peak = peak_mib()
    print(peak, time.perf_counter() - began, gradient)


def run(steps: int, memory: float) -> list[float]:
    command = [sys.executable, __file__, str(steps), str(memory)]
    return list(map(float, subprocess.check_output(command, text=True).split()))


def main() -> None:
    run(1, BUDGET)  # so that no case holds the form compiler
    print("| budget | steps | peak, MiB | to 300 steps | seconds | gradient |")
    print("|---|---|---|---|---|---|")
    for name, memory in ((f"{BUDGET:g} MB", BUDGET), ("none", NO_BUDGET)):
        cases = {steps: run(steps, memory) for steps in (300, 3000)}
        for steps, (peak, seconds, gradient) in cases.items():
            ratio = peak / cases[300][0]
            print(
                f"| {name} | {steps} | {peak:.0f} | {ratio:.2f} | {seconds:.1f} | {gradient:.12g} |"
            )


if __name__ == "__main__":
    measure(int(sys.argv[1]), float(sys.argv[2])) if len(sys.argv) > 1 else main()
