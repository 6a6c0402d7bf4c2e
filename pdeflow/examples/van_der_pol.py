"""Van der Pol's oscillator, weakly damped.

A benchmark of Riahi and Al Qattan, with pdeflow's own sampling, initial state and bounds:

    dv/dt = w
    dw/dt = mu (1 - v^2) w - v

noise: of the simulated data, relative to each state's size; 0.05 is 5%.
seed: of that noise.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples._tracking import simulated_tracking

METHOD = pf.ConjugateGradient()
GRID = 8

SIMULATED = {"mu": 0.0123}


def problem(comm: MPI.Comm, noise: float = 0.0, seed: int = 0) -> pf.Problem:
    point = pf.point_mesh(comm)
    y = fem.Function(fem.functionspace(point, ("DG", 0, (2,))), name="y")
    mu = pf.Parameter(point, "mu", 0.03, bounds=(0.001, 1.0), log=True)

    v, w = ufl.split(y)
    model = pf.ODE([w, mu * (1 - v**2) * w - v], y, initial=(1.0, 0.0))
    return simulated_tracking(model, y, 50.0, SIMULATED, noise, seed)
