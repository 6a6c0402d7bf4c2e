"""The gradient of the kinase Pom1p along the membrane of fission yeast.

The protein attaches around the tip x0 at the rate J, diffuses, and leaves at the rate mu:

    du/dt = D u_xx - mu u + J exp(-(x - x0)^2 / (2 w^2)) / (sqrt(2 pi) w)    on [-7, 7], no flux

data: a folder with profile.csv (columns x, intensity, sem) and, for frap, frap_full.csv and
    frap_half.csv (t, intensity, sem), as measured by Saunders et al. (2012); by default simulated.
frap: false fits the steady profile b + u alone. That cannot tell time scales apart, so mu = 1.
    true adds the number of molecules, and the recoveries after the whole tip and half of it are
    bleached; the three kinds of image have the unknown gains s1, s2 and s3.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

STARTS = 10

TIP = 1.75 * np.pi / 2  # the tip's half-length along the membrane, in micrometres
MOLECULES, MOLECULES_ERROR = 5000.0, 1900 / np.sqrt(82)

SIMULATED = {"D": 1.0, "J": 3.0, "w": 0.7, "x0": -0.1, "b": 0.05}
SIMULATED_FRAP = SIMULATED | {"D": 0.1, "mu": 0.05, "J": 125.0, "s1": 1e-3, "s2": 4e-4, "s3": 7e-4}


def membrane_mesh(comm: MPI.Comm) -> mesh.Mesh:
    """An interval with nodes on the edges of the bleached regions."""
    half = np.concatenate((np.linspace(0, TIP, 29), np.linspace(TIP, 7, 43)[1:]))
    nodes = np.concatenate((-half[:0:-1], half))[: None if comm.rank == 0 else 0, None]
    cells = np.arange(len(nodes))[:-1, None] + [0, 1]
    return mesh.create_mesh(comm, cells, basix.ufl.element("P", "interval", 1, shape=(1,)), nodes)


def problem(comm: MPI.Comm, data: Path | None = None, frap: bool = False) -> pf.Problem:
    membrane = membrane_mesh(comm)
    V = fem.functionspace(membrane, ("Lagrange", 2))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    [x] = ufl.SpatialCoordinate(membrane)

    def positive(name: str, start: float, lower: float, upper: float) -> pf.Parameter:
        return pf.Parameter(membrane, name, start, bounds=(lower, upper), log=True)

    D = positive("D", 0.3, 1e-2, 1e2)
    mu = positive("mu", 0.01, 1e-3, 1.0) if frap else 1.0
    J = positive("J", 30.0, 1.0, 1e4) if frap else positive("J", 1.0, 1e-2, 1e2)
    w = positive("w", 1.0, 0.1, 5.0)
    x0 = pf.Parameter(membrane, "x0", 0.0, bounds=(-2.0, 2.0))
    b = positive("b", 0.01, 1e-3, 1.0)
    s1 = positive("s1", 1e-3, 1e-5, 1e-2) if frap else 1.0

    influx = J * ufl.exp(-((x - x0) ** 2) / (2 * w**2)) / (np.sqrt(2 * np.pi) * w)
    F = (D * u.dx(0) * v.dx(0) + mu * u * v - influx * v) * ufl.dx
    rest = pf.Steady(F, u)

    truth = SIMULATED_FRAP if frap else SIMULATED
    if not data and MPI.COMM_WORLD.rank == 0:
        print(f"No data given: simulating some with {truth}")

    def observe(
        file: str, model: pf.Steady | pf.Transient, signal: ufl.core.expr.Expr, seed: int
    ) -> pf.Observation:
        """A profile over x of the steady model, or a recovery over t of a transient one."""
        table = pf.read_table(Path(data) / file) if data else None
        if model is rest:
            at, times = pf.Points(table["x"] if table else np.linspace(-6.0, 6.0, 61)), None
        else:
            at, times = ufl.dx, table["t"] if table else np.linspace(4.0, 60.0, 15)
        noise = pf.Normal(table["sem"] if table else 0.01)
        if table:
            measured = table["intensity"]
        else:
            blank = pf.Observation(model, signal, at, times=times, noise=noise)
            used = {each.name: truth[each.name] for each in (*model.parameters, *blank.parameters)}
            [measured] = pf.Problem(blank).simulate(used, seed)
        name = Path(file).stem
        return pf.Observation(model, signal, at, times=times, data=measured, noise=noise, name=name)

    terms = [observe("profile.csv", rest, b + s1 * u, seed=0)]
    if frap:
        count = pf.Normal(MOLECULES_ERROR)
        terms.append(pf.Observation(rest, 2 * u, ufl.dx, data=MOLECULES, noise=count, name="count"))
        for seed, (part, gain, edge) in enumerate((("full", "s2", -TIP), ("half", "s3", 0.0)), 1):
            bleached = ufl.conditional(ufl.And(x > edge, x < TIP), 1.0, 0.0)
            recovery = pf.Transient(F, u, initial=(1 - bleached) * u)
            signal = positive(gain, 1e-3, 1e-5, 1e-2) * bleached * u
            terms.append(observe(f"frap_{part}.csv", recovery, signal, seed))
    return pf.Problem(*terms)
