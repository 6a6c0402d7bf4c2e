"""Many sources with one matrix: the gradient beside that of an earlier commit, and its scaling.

    python benchmarks/many_sources.py [--commit COMMIT] [--problem FILE] [--sources 16] [--cells 64]
                                      [--steps 0]

The model is steady diffusion of light in a square of unknown diffusivity, which is lit from one
place on its edge at a time. With `--steps`, the light is switched on and followed for so many time
steps. FILE may have another `problem(comm, sources=, cells=)`. Each figure comes from a process of
its own, and the exit status is 1 if the answers differ.
"""

import argparse
import json
import runpy
import statistics
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import pdeflow as pf

from earlier import RELEASED, REPOSITORY, package_at, run_with
from memory import peak_mib

GRADIENTS = 20
ROUNDS = 3
SCALE = 10
EQUAL = 1e-9


def problem(comm: MPI.Comm, sources: int, cells: int, steps: int = 0) -> pf.Problem:
    square = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(square)
    log_diffusivity = pf.Field(V, "log_diffusivity", -1.0)
    detectors = pf.Points(on_edge(24))
    terms = []
    for place in on_edge(sources):
        light = fem.Function(V)
        offset = x - fem.Constant(square, place)
        spot = ufl.exp(-50 * ufl.dot(offset, offset))
        flux = ufl.exp(log_diffusivity) * ufl.grad(light)
        F = (ufl.dot(flux, ufl.grad(v)) + 0.5 * light * v) * ufl.dx + (light - spot) * v * ufl.ds
        model = pf.Transient(F, light, 0.0, dt=1 / steps) if steps else pf.Steady(F, light)
        times = np.ones(24) if steps else None
        terms.append(pf.Observation(model, light, detectors, times=times, data=np.full(24, 0.05)))
    return pf.Problem(*terms, pf.H1(log_diffusivity, 1e-3))


def on_edge(count: int) -> np.ndarray:
    """Points all around the edge of the unit square."""
    angles = 2 * np.pi * np.arange(count) / count
    rays = np.column_stack((np.cos(angles), np.sin(angles)))
    return 0.5 + 0.5 * rays / np.abs(rays).max(axis=1, keepdims=True)


def factorizations() -> int:
    events = map(PETSc.Log.Event, ("MatCholFctrNum", "MatLUFactorNum"))
    return sum(event.getPerfInfo()["count"] for event in events)


def measure(file: str, sources: int, cells: int, steps: int) -> dict[str, Any]:
    """Build a problem, and take its gradient at some points that are all new to it."""
    make = runpy.run_path(file)["problem"]
    if steps:
        make = partial(make, steps=steps)
    make(MPI.COMM_SELF, sources=2, cells=2).gradient()  # so that all modules are imported
    PETSc.Log.begin()
    idle_mib = peak_mib()
    began = time.perf_counter()
    made = make(MPI.COMM_SELF, sources=sources, cells=cells)
    shapes = made.gradient()
    first = time.perf_counter() - began

    [name] = shapes
    field = fem.Function(shapes[name].function_space)
    seconds = []
    counts = []
    for number in range(1, GRADIENTS + 1):
        field.interpolate(lambda x, number=number: 0.3 * np.sin(number * x[0] + x[1]))
        before = factorizations()
        began = time.perf_counter()
        gradient = made.gradient({name: field})[name]
        seconds.append(time.perf_counter() - began)
        counts.append(factorizations() - before)
    return {
        "first": first,
        "gradient": statistics.mean(seconds),
        "factorizations": max(counts),
        "memory": peak_mib() - idle_mib,
        "answer": [made.value({name: field}), *gradient.x.array],
    }


def best_of(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return runs[0] | {key: min(run[key] for run in runs) for key in ("first", "gradient", "memory")}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASED)
    parser.add_argument("--problem", type=Path, default=Path(__file__))
    parser.add_argument("--sources", type=int, default=16)
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--steps", type=int, default=0)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    file = str(given.problem.resolve())
    if given.measure:
        print(json.dumps(measure(file, given.sources, given.cells, given.steps)))
        return 0

    def run(source: Path, sources: int) -> dict[str, Any]:
        options = ("--problem", file, "--sources", str(sources), "--cells", str(given.cells))
        return run_with(source, __file__, "--measure", "--steps", str(given.steps), *options)

    with package_at(given.commit) as earlier:
        cases = [
            (given.commit, earlier, given.sources),
            ("today", REPOSITORY, given.sources),
            ("today", REPOSITORY, SCALE * given.sources),
        ]
        for _, source, sources in cases:
            run(source, sources)  # which fills the compile cache
        rounds = [[run(source, sources) for _, source, sources in cases] for _ in range(ROUNDS)]
    before, today, scaled = results = [best_of(list(runs)) for runs in zip(*rounds, strict=True)]

    print("code      sources  factorizations  gradient, ms  set-up and first, s  memory, MiB")
    for (label, _, sources), row in zip(cases, results, strict=True):
        print(
            f"{label:<10}{sources:>7}{row['factorizations']:>16}{1e3 * row['gradient']:>14.1f}"
            f"{row['first']:>21.2f}{row['memory']:>13.0f}"
        )
    value, *gradient = np.array(today["answer"]) - before["answer"]
    difference = max(
        abs(value / before["answer"][0]),
        np.linalg.norm(gradient) / np.linalg.norm(before["answer"][1:]),
    )
    speedup = before["gradient"] / today["gradient"]
    print(f"\nThe gradient is {speedup:.1f} times as fast; the answers differ by {difference:.0e}.")
    growth = {key: scaled[key] / today[key] for key in ("gradient", "first", "memory")}
    print(
        f"{SCALE} times the sources take {growth['gradient']:.1f} times as long for a gradient, "
        f"{growth['first']:.1f} times for the set-up, and {growth['memory']:.1f} times the memory."
    )
    return int(not difference <= EQUAL)


if __name__ == "__main__":
    sys.exit(main())
