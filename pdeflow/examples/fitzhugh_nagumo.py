"""The FitzHugh-Nagumo model of a firing nerve cell.

A benchmark of Riahi and Al Qattan, with pdeflow's own sampling, initial state and bounds:

    dv/dt = -v (v - a) (v - 1) - w + I0
    dw/dt = eps (v - d w)

noise: of the simulated data, relative to each state's size; 0.05 is 5%.
seed: of that noise.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples._tracking import simulated_tracking

METHOD = pf.ConjugateGradient()
GRID = 4

SIMULATED = {"a": 0.1, "I0": 0.02, "eps": 0.01, "d": 4.0}


def problem(comm: MPI.Comm, noise: float = 0.0, seed: int = 0) -> pf.Problem:
    point = pf.point_mesh(comm)
    y = fem.Function(fem.functionspace(point, ("DG", 0, (2,))), name="y")
    a = pf.Parameter(point, "a", 0.2, bounds=(0.02, 0.4), log=True)
    I0 = pf.Parameter(point, "I0", 0.05, bounds=(0.005, 0.1), log=True)
    eps = pf.Parameter(point, "eps", 0.02, bounds=(0.002, 0.05), log=True)
    d = pf.Parameter(point, "d", 3.0, bounds=(1.0, 8.0), log=True)

    v, w = ufl.split(y)
    model = pf.ODE([-v * (v - a) * (v - 1) - w + I0, eps * (v - d * w)], y, initial=(0.0, 0.0))
    return simulated_tracking(model, y, 200.0, SIMULATED, noise, seed)
