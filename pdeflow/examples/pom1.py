"""The gradient of the kinase Pom1p along the membrane of fission yeast.

The protein attaches around the tip x0 at the rate J, diffuses, and leaves at the rate mu:

    du/dt = D u_xx - mu u + J exp(-(x - x0)^2 / (2 w^2)) / (sqrt(2 pi) w)    on [-7, 7], no flux

The steady profile alone cannot tell time scales apart, so mu = 1, and its intensity is b + u.

data: a folder with profile.csv (columns x, intensity, sem), such as the measurements of Saunders
    et al. (2012); by default simulated.
frap: false fits the profile alone.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

STARTS = 10

SIMULATED = {"D": 1.0, "J": 3.0, "w": 0.7, "x0": -0.1, "b": 0.05}


def problem(comm: MPI.Comm, data: Path | None = None, frap: bool = False) -> pf.Problem:
    if frap:
        raise pf.InputError("the recoveries after bleaching need a time-dependent model")
    membrane = mesh.create_interval(comm, 140, [-7.0, 7.0])
    V = fem.functionspace(membrane, ("Lagrange", 2))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    [x] = ufl.SpatialCoordinate(membrane)

    D = pf.Parameter(membrane, "D", 0.3, bounds=(1e-2, 1e2), log=True)
    J = pf.Parameter(membrane, "J", 1.0, bounds=(1e-2, 1e2), log=True)
    w = pf.Parameter(membrane, "w", 1.0, bounds=(0.1, 5.0), log=True)
    x0 = pf.Parameter(membrane, "x0", 0.0, bounds=(-2.0, 2.0))
    b = pf.Parameter(membrane, "b", 0.01, bounds=(1e-3, 1.0), log=True)

    influx = J * ufl.exp(-((x - x0) ** 2) / (2 * w**2)) / (np.sqrt(2 * np.pi) * w)
    model = pf.Steady((D * u.dx(0) * v.dx(0) + u * v - influx * v) * ufl.dx, u)

    if data:
        table = pf.read_table(Path(data) / "profile.csv")
        at, noise, measured = pf.Points(table["x"]), pf.Normal(table["sem"]), table["intensity"]
    else:
        if MPI.COMM_WORLD.rank == 0:
            print(f"No data given: simulating a profile with {SIMULATED}")
        at, noise = pf.Points(np.linspace(-6.0, 6.0, 61)), pf.Normal(0.01)
        [measured] = pf.Problem(pf.Observation(model, b + u, at, noise=noise)).simulate(SIMULATED)

    return pf.Problem(pf.Observation(model, b + u, at, data=measured, noise=noise))
