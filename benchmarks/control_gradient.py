"""What the gradient of a long control costs, in forward solves and in memory.

    make bench, or .venv/bin/python benchmarks/control_gradient.py

The model is the heat equation on a square, over as many steps as the control has intervals. A
forward solve is the model with its tracking cost alone. A gradient is `Problem.gradient` at a new
point, so it includes that solve, the regularization and the Riesz map. The memory is the peak of
all arrays during the call, with the functions that it returns.
"""

import time
import tracemalloc
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import pdeflow as pf

TIMES = np.linspace(0, 1, 200)
REPEATS = 5
KINDS = ("source", "boundary flux", "boundary value", "vector Parameter", "Input")


def problems(kind: str, cells: int, memory: float = 500.0) -> tuple[pf.Problem, pf.Problem]:
    """The problem without its regularization, and with it."""
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(square, 0.0)
    F = inner(grad(u), grad(v)) * dx
    value: object = 0.0
    penalties = []
    if kind in ("vector Parameter", "Input"):
        f = pf.Parameter(square, "f", np.ones(len(TIMES)))
        value = pf.Input(square, TIMES, f)
        if kind == "vector Parameter":
            steps = zip(TIMES, np.append(TIMES[1:], 2.0), strict=True)
            windows = [ufl.And(start <= t, t < end) for start, end in steps]
            value = sum(ufl.conditional(each, f[k], 0.0) for k, each in enumerate(windows))
    else:
        f = pf.Field(V, "f", 1.0, times=TIMES)
        penalties = [pf.L2(f, 1e-3, measure=dx if kind == "source" else ds)]
        if kind == "boundary value":
            value = f
        else:
            F -= f * v * (dx if kind == "source" else ds)
    wall = pf.Dirichlet(V, value, lambda x: np.isclose(x[0], 0))
    time_if_held = t if kind == "vector Parameter" else None
    model = pf.Transient(F, u, 0.0, time_if_held, wall, dt=TIMES[1], end=1.0, memory=memory)
    tracking = pf.Cost((u - 1) ** 2 * dx, model)
    return pf.Problem(tracking), pf.Problem(tracking, *penalties)


def point(kind: str, number: int) -> dict[str, object]:
    is_vector = kind in ("vector Parameter", "Input")
    return {"f": np.full(len(TIMES), 1.0 + number) if is_vector else 1.0 + number}


def seconds(call: Callable[[dict], object], kind: str) -> float:
    call(point(kind, 0))  # which compiles
    times = []
    for number in range(1, REPEATS + 1):
        began = time.perf_counter()
        call(point(kind, number))
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def megabytes(problem: pf.Problem) -> tuple[float, float]:
    """The peak of a gradient, and the size of the control."""
    problem.gradient()
    tracemalloc.start()
    functions = problem.gradient({"f": 2.0})["f"]
    at_end, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    control = sum(function.x.array.nbytes for function in functions)
    # Functions are not traced. They are made last, from one array that is gone by now.
    return max(peak, at_end + 2 * control) / 1e6, control / 1e6


if __name__ == "__main__":
    print(
        "| control | cells a side | forward, s | gradient, in forward solves |\n|---|---|---|---|"
    )
    for kind in KINDS:
        for cells in (16, 64):
            forward, whole = problems(kind, cells)
            solve = seconds(forward.value, kind)
            ratio = seconds(whole.gradient, kind) / solve
            print(f"| {kind} | {cells} | {solve:.3f} | {ratio:.1f} |", flush=True)

    print("\n| memory=, MB | control, MB | peak, MB | gradient, in forward solves |")
    print("|---|---|---|---|")
    for memory in (70.0, 55.0, 45.0, 20.0):
        forward, whole = problems("source", 96, memory)
        peak, control = megabytes(whole)
        ratio = seconds(whole.gradient, "source") / seconds(forward.value, "source")
        print(f"| {memory:g} | {control:.1f} | {peak:.1f} | {ratio:.1f} |", flush=True)
