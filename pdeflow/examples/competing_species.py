"""Two species that compete for one resource.

A benchmark of Riahi and Al Qattan, with pdeflow's own sampling, initial state and bounds:

    dv/dt = v (z1 - e1 v - t1 w)
    dw/dt = w (z2 - e2 w - t2 v)

noise: of the simulated data, relative to each state's size; 0.05 is 5%.
seed: of that noise.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples._tracking import simulated_tracking

METHOD = pf.ConjugateGradient()
GRID = 3

SIMULATED = {"z1": 0.4, "e1": 1.0, "t1": 3.3, "z2": 0.5, "e2": 0.25, "t2": 0.75}


def problem(comm: MPI.Comm, noise: float = 0.0, seed: int = 0) -> pf.Problem:
    point = pf.point_mesh(comm)
    y = fem.Function(fem.functionspace(point, ("DG", 0, (2,))), name="y")
    z1, e1, t1, z2, e2, t2 = (
        pf.Parameter(point, name, 0.7, bounds=(0.1, 5.0), log=True)
        for name in ("z1", "e1", "t1", "z2", "e2", "t2")
    )

    v, w = ufl.split(y)
    rates = [v * (z1 - e1 * v - t1 * w), w * (z2 - e2 * w - t2 * v)]
    model = pf.ODE(rates, y, initial=(2.0, 0.05))
    return simulated_tracking(model, y, 20.0, SIMULATED, noise, seed)
