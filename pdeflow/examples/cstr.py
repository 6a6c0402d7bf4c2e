"""A stirred-tank reactor of which only the temperature is measured.

A benchmark of Prabhu, Rangarajan and Kothare. All 3 unknowns start at 1. The concentration is
hidden; `--option hidden=unknowns` is the other way to deal with that.

noise: of the simulated data, relative to each state's size; 0.01 is 1%.
seed: of that noise.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples._states import simulated_states

METHOD = pf.BiLevel()
SIMULATED = {"U": 5.3417, "kref": 0.461, "EdivR": 0.833}
FLOW, FEED, FEED_TEMPERATURE, COOLANT_TEMPERATURE = 1.0, 2.0, 323.0, 340.0


def problem(comm: MPI.Comm, noise: float = 0.0, seed: int = 0) -> pf.Problem:
    point = pf.point_mesh(comm)
    x = fem.Function(fem.functionspace(point, ("DG", 0, (2,))), name="x")
    U, kref, EdivR = (pf.Parameter(point, name, 1.0, (0.05, 20.0), log=True) for name in SIMULATED)

    c, T = ufl.split(x)
    reaction = kref * ufl.exp(-1e4 * EdivR * (1 / T - 1 / 350)) * c
    heating = FLOW * (FEED_TEMPERATURE - T) + U * (COOLANT_TEMPERATURE - T)
    model = pf.ODE([FLOW * (FEED - c) - reaction, 130 * reaction + heating], x, (1.6, 340.0))
    rows = simulated_states(model, T, 0.1 * np.arange(100), SIMULATED, noise, seed)
    return pf.Problem(pf.Observation(model, T, **rows))
