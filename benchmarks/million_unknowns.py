"""The time and the peak memory of a 3-D fit with a million unknowns and no solver options.

    mpiexec -n 2 python benchmarks/million_unknowns.py [CELLS_PER_SIDE]

The model is -D laplace(u) + k u = f on the unit cube, with u = 0 on its walls. The source f is a
sum of two eigenfunctions, so the data come from a closed form, and not from the fitted model.
"""

import sys
import tempfile
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

from memory import peak_mib

TRUTH = {"D": 0.02, "k": 1.5}
# The numbers of half waves along x, y and z.
MODES = np.array([[1, 1, 1], [2, 2, 1]])
SENSORS = 200
NOISE = 0.003


def eigenfunction(mode: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.prod(np.sin(np.pi * mode[:, None] * x), axis=0)


def exact_state(x: np.ndarray) -> np.ndarray:
    gains = 1 / (TRUTH["D"] * np.pi**2 * np.sum(MODES**2, axis=1) + TRUTH["k"])
    return gains @ [eigenfunction(mode, x) for mode in MODES]


def problem(comm: MPI.Comm, cells: int) -> pf.Problem:
    cube = mesh.create_unit_cube(comm, cells, cells, cells)
    V = fem.functionspace(cube, ("Lagrange", 1))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    source = fem.Function(V)
    source.interpolate(lambda x: sum(eigenfunction(mode, x) for mode in MODES))
    D = pf.Parameter(cube, "D", 0.1, bounds=(1e-3, 10), log=True)
    k = pf.Parameter(cube, "k", 0.5, bounds=(1e-2, 100), log=True)

    F = (D * ufl.inner(ufl.grad(u), ufl.grad(v)) + (k * u - source) * v) * ufl.dx
    model = pf.Steady(F, u, pf.Dirichlet(V, 0.0, lambda x: np.full(x.shape[1], True)))

    generator = np.random.default_rng(0)
    places = generator.uniform(0.1, 0.9, (SENSORS, 3))
    data = exact_state(places.T) + NOISE * generator.standard_normal(SENSORS)
    observed = pf.Observation(model, u, pf.Points(places), data=data, noise=pf.Normal(NOISE))
    return pf.Problem(observed)


def main(cells: int = 100) -> None:
    pf.abort_on_error()
    world = MPI.COMM_WORLD
    began = time.perf_counter()
    built = problem(world, cells)
    building = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        fit = pf.estimate(built, out=world.bcast(folder))
    seconds = time.perf_counter() - began
    peaks = world.gather(peak_mib() / 1024)
    if world.rank > 0:
        return

    print(fit)
    print(f"{(cells + 1) ** 3:,} unknowns on {world.size} rank(s)")
    print(f"{seconds:.0f} s in all, of which {building:.0f} s build the problem")
    print(f"peak memory: {sum(peaks):.1f} GiB over the ranks, and {max(peaks):.1f} GiB on one")
    for name, true_value in TRUTH.items():
        distance = (fit.values[name] - true_value) / fit.stderr[name]
        print(f"{name} is {distance:+.1f} standard errors from the truth")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
