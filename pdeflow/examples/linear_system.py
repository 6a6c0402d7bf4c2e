"""A forced linear system whose matrix is nonlinear in its parameters.

A benchmark of Riahi and Al Qattan, with pdeflow's own sampling, initial state and bounds:

    dy/dt = [[c1^2 c2, c2 c3], [sin c3, c1 c3^2]] y + (sin t, 0)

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

SIMULATED = {"c1": 0.119, "c2": 0.352, "c3": 0.22}


def problem(comm: MPI.Comm, noise: float = 0.0, seed: int = 0) -> pf.Problem:
    point = pf.point_mesh(comm)
    y = fem.Function(fem.functionspace(point, ("DG", 0, (2,))), name="y")
    t = fem.Constant(point, 0.0)
    c1, c2, c3 = (
        pf.Parameter(point, name, 0.2, bounds=(0.05, 1.0), log=True) for name in ("c1", "c2", "c3")
    )

    matrix = ufl.as_matrix([[c1**2 * c2, c2 * c3], [ufl.sin(c3), c1 * c3**2]])
    model = pf.ODE(matrix * y + ufl.as_vector([ufl.sin(t), 0]), y, initial=(1.0, -1.0), t=t)
    return simulated_tracking(model, y, 10.0, SIMULATED, noise, seed)
