"""Cells that move and divide to close a scratch in a monolayer.

With u the density over its capacity, no flux at the ends, and the first counts as initial state:

    fisher:  du/dt = D u_xx + rate u (1 - u)
    porous:  du/dt = D (u u_x)_x + rate u (1 - u)

data: a table with the columns Position (micrometres), Time (hours) and AvgDens, such as those of
    Jin et al. (2016); by default simulated.
model: fisher or porous.
"""

from typing import Literal

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

STARTS = 4

CAPACITY = 1.7e-3  # cells per square micrometre

SIMULATED = {"D": 1500.0, "rate": 0.06}


def problem(
    comm: MPI.Comm, data: str | None = None, model: Literal["fisher", "porous"] = "fisher"
) -> pf.Problem:
    if model not in ("fisher", "porous"):
        raise pf.InputError(f"the model is fisher or porous, not {model!r}")
    if data:
        table = pf.read_table(data)
        position, time, density = table["Position"], table["Time"], table["AvgDens"] / CAPACITY
    else:
        position, time = np.reshape(np.meshgrid(np.arange(25, 1900, 50), range(0, 49, 12)), (2, -1))
        density = 0.36 + 0.34 * np.tanh((np.abs(position - 950) - 300) / 60)  # used at time zero
    first, later = time == np.min(time), time > np.min(time)

    # Four cells between neighbouring counts, so that the initial state's kinks lie on nodes.
    ends = [np.min(position), np.max(position)]
    strip = mesh.create_interval(comm, 4 * (len(np.unique(position)) - 1), ends)
    V = fem.functionspace(strip, ("Lagrange", 2))
    u, v, initial = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Function(V)
    counted = first & ~np.isnan(density)
    order = np.argsort(position[counted])
    initial.interpolate(
        lambda x: np.interp(x[0], position[counted][order], density[counted][order])
    )

    D = pf.Parameter(strip, "D", 500.0, bounds=(10.0, 1e5), log=True)
    rate = pf.Parameter(strip, "rate", 0.02, bounds=(1e-3, 1.0), log=True)
    diffusivity = D * u if model == "porous" else D
    F = (diffusivity * u.dx(0) * v.dx(0) - rate * u * (1 - u) * v) * ufl.dx
    cells = pf.Transient(F, u, initial=initial, t=fem.Constant(strip, float(np.min(time))))

    at, times, measured = pf.Points(position[later]), time[later], density[later]
    if not data:
        if MPI.COMM_WORLD.rank == 0:
            print(f"No data given: simulating counts with {SIMULATED}")
        counting = pf.Observation(cells, u, at, times=times, noise=pf.Normal(0.05))
        [measured] = pf.Problem(counting).simulate(SIMULATED)
    return pf.Problem(pf.Observation(cells, u, at, times=times, data=measured))
