"""The time and the memory of a gradient, for a month and for a year of hourly boundary data.

    python benchmarks/long_record.py

A soil column of 41 nodes is driven by a noisy hourly temperature at its top, and is observed each
hour. Every case runs in a process of its own, on a warm cache of compiled code.
"""

import json
import subprocess
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

from memory import peak_mib

HOURS = {"month": 730, "year": 8760}
REPEATS = 3


def problem(hours: int, kind: str) -> pf.Problem:
    """The column with a record of some length, whose `kind` says how it is stepped."""
    column = mesh.create_interval(MPI.COMM_SELF, 40, [0.0, 1.0])
    V = fem.functionspace(column, ("Lagrange", 1))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    D = pf.Parameter(column, "D", 0.05, log=True)

    days = np.arange(hours + 1) / 24
    if kind == "irregular times":
        days[1:] += np.random.default_rng(1).uniform(-0.3, 0.3, hours) / 24
    values = 10 + 5 * np.sin(2 * np.pi * days) + np.random.default_rng(0).normal(0, 0.3, hours + 1)
    if kind == "a control":
        values = pf.Parameter(column, "surface", values)
    top = pf.Dirichlet(V, pf.Input(column, days, values), lambda x: np.isclose(x[0], 0))
    dt = None if kind == "chosen steps" else 1 / 16
    model = pf.Transient(D * u.dx(0) * v.dx(0) * ufl.dx, u, initial=10.0, bcs=top, dt=dt)
    noise = pf.Normal(0.1, correlation=0.2) if kind == "correlated noise" else None
    data = np.full(hours, 10.0)
    return pf.Problem(
        pf.Observation(model, u, pf.Points([0.1]), times=days[1:], data=data, noise=noise)
    )


def measure(hours: int, kind: str) -> dict[str, float]:
    """Build the problem and take its first gradient, which chooses the steps; then take another."""
    problem(24, kind).gradient()
    memory_before = peak_mib()
    began = time.process_time()
    fitted = problem(hours, kind)
    fitted.gradient()
    first = time.process_time() - began
    began = time.process_time()
    fitted.gradient({"D": 0.051})
    later = time.process_time() - began
    return {"first": first, "later": later, "memory": peak_mib() - memory_before}


def in_own_process(hours: int, kind: str) -> dict[str, float]:
    command = [sys.executable, __file__, str(hours), kind]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def main() -> None:
    print(f"{'':18}{'first gradient, s':>26}{'a later one, s':>26}{'added memory, MiB':>26}")
    print(f"{'':18}" + f"{'month':>10}{'year':>9}{'ratio':>7}" * 3)
    for kind in (
        "chosen steps",
        "hourly steps",
        "irregular times",
        "a control",
        "correlated noise",
    ):
        # The lengths take turns, so that a drift of the machine's speed touches both alike.
        runs = [{name: in_own_process(HOURS[name], kind) for name in HOURS} for _ in range(REPEATS)]
        cells = []
        for quantity in ("first", "later", "memory"):
            month, year = (np.median([run[name][quantity] for run in runs]) for name in HOURS)
            cells.append(f"{month:10.2f}{year:9.1f}{year / month:7.1f}")
        print(f"{kind:18}{''.join(cells)}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]), sys.argv[2])))
    else:
        main()
