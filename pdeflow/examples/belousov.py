"""The stiff Belousov-Zhabotinsky oscillator, from 499,000 samples of three states.

A benchmark of Prabhu, Rangarajan and Kothare. All 5 unknowns start at 1. Samples twice as far
apart already bias the first estimate by percents.

experiments: how many, each with 49,900 samples.
noise: of the simulated data, relative to each state's size; 0.01 is 1%.
seed: of that noise and of the initial states.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples._states import simulated_states

METHOD = pf.BiLevel(tries=1)
SIMULATED = {"k1": 77.27, "k2": 1.0, "k3": 0.161, "k4": 1.0, "k5": 8.375e-6}


def problem(comm: MPI.Comm, experiments: int = 10, noise: float = 0.0, seed: int = 0) -> pf.Problem:
    points = pf.point_mesh(comm, experiments)
    x = fem.Function(fem.functionspace(points, ("DG", 0, (3,))), name="x")
    k1, k2, k3, k4, k5 = (
        pf.Parameter(points, name, 1.0, (1e-8, 1e4), log=True) for name in SIMULATED
    )

    a, b, c = ufl.split(x)
    rhs = [k1 * (b + k4 * a - a * b - k5 * a**2), (c - k2 * b - a * b) / k1, k3 * (a - c)]
    initial = np.random.default_rng([seed, 1]).uniform(0.1, 0.5, (experiments, 3))
    model = pf.ODE(rhs, x, initial)
    rows = simulated_states(model, x, 0.01 * np.arange(49_900), SIMULATED, noise, seed)
    return pf.Problem(pf.Observation(model, x, **rows))
