"""A Kermack-McKendrick epidemic with two unknown delays.

A benchmark of Prabhu, Rangarajan and Kothare. All 8 unknowns start at 1, and the state is constant
before the start. The interpolation has several minima in the delays.

noise: of the simulated data, relative to each state's size; 0.01 is 1%.
seed: of that noise.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples._states import simulated_states

METHOD = pf.BiLevel(tries=16)
SIMULATED = {f"k{i}": i / 10 for i in range(1, 7)} | {"tau1": 1.0, "tau2": 10.0}


def problem(comm: MPI.Comm, noise: float = 0.0, seed: int = 0) -> pf.Problem:
    point = pf.point_mesh(comm)
    x = fem.Function(fem.functionspace(point, ("DG", 0, (3,))), name="x")
    k = {i: pf.Parameter(point, f"k{i}", 1.0, (1e-3, 10.0), log=True) for i in range(1, 7)}
    tau1, tau2 = (pf.Parameter(point, f"tau{i}", 1.0, (0.2, 30.0), log=True) for i in (1, 2))

    susceptible, infected, _ = ufl.split(x)
    contacts, returning = susceptible * pf.Delayed(x, tau1)[1], pf.Delayed(x, tau2)[1]
    rhs = [
        k[2] * returning - k[1] * contacts,
        k[3] * contacts - k[4] * infected,
        k[5] * infected - k[6] * returning,
    ]
    model = pf.ODE(rhs, x, initial=(5.0, 0.1, 1.0))
    rows = simulated_states(model, x, 0.1 * np.arange(600), SIMULATED, noise, seed)
    return pf.Problem(pf.Observation(model, x, **rows))
