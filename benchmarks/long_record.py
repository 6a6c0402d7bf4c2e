"""The time and the memory of a gradient, for a month and for a year of hourly boundary data.

    python benchmarks/long_record.py [--only KIND ...]

A soil column of 41 nodes is driven by a noisy hourly temperature at its top, and is observed each
hour. Every case runs in a process of its own, on a warm cache of compiled code. The speed of a
shared machine drifts by a tenth within seconds, which would hide the growth that is to be measured.
So twelve months and one year run at once on one core, and their processor times are compared. That
needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

from memory import peak_mib

HOURS = {"month": 730, "year": 8760}
KINDS = ("hourly steps", "irregular times", "a control", "correlated noise", "chosen steps")
REPEATS = 3
# A later gradient is so short that one collection of garbage would show in it.
LATER_GRADIENTS = 20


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
    """Time the building of the problem with its first gradient, and then a later gradient.

    Each is done as often as makes up a year, or several. The memory is that of the first round.
    """
    rounds = HOURS["year"] // hours
    problem(24, kind).gradient()
    memory_before = peak_mib()
    peaks = []
    began = time.process_time()
    for _ in range(rounds):
        fitted = problem(hours, kind)
        fitted.gradient()
        peaks.append(peak_mib())
    between = time.process_time()
    for diffusivity in np.linspace(0.051, 0.052, LATER_GRADIENTS * rounds):
        fitted.gradient({"D": diffusivity})
    return {
        "first": (between - began) / rounds,
        "later": (time.process_time() - between) / (LATER_GRADIENTS * rounds),
        "memory": peaks[0] - memory_before,
    }


def on_one_core(kind: str) -> dict[str, dict[str, float]]:
    """Measure the lengths at once, in processes that share a core, so that both see its drift."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    def in_own_process(hours: int) -> dict[str, float]:
        command = [sys.executable, __file__, "--measure", str(hours), kind]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    with ThreadPoolExecutor(len(HOURS)) as pool:
        return dict(zip(HOURS, pool.map(in_own_process, HOURS.values()), strict=True))


def print_table(kinds: list[str]) -> None:
    print(f"{'':18}{'first gradient, s':>26}{'a later one, s':>26}{'added memory, MiB':>26}")
    print(f"{'':18}" + f"{'month':>10}{'year':>9}{'ratio':>7}" * 3)
    for kind in kinds:
        runs = [on_one_core(kind) for _ in range(REPEATS)]
        cells = []
        for quantity in ("first", "later", "memory"):
            month, year = (np.array([run[name][quantity] for run in runs]) for name in HOURS)
            ratio = np.median(year / month)
            cells.append(f"{np.median(month):10.3f}{np.median(year):9.3f}{ratio:7.1f}")
        print(f"{kind:18}{''.join(cells)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        hours, kind = options.measure
        print(json.dumps(measure(int(hours), kind)))
    else:
        print_table(options.only)


if __name__ == "__main__":
    main()
