"""The thermal diffusivity of a soil, from temperatures that are logged at several depths.

Between the shallowest and the deepest sensor, the temperature follows::

    dT/dt = D d2T/dz2

Those two records are the boundary values, and the first row, joined by lines, is the initial state.
The records between them are fitted. Depths are in centimetres, and times in hours. The errors of a
sensor drift, so their correlation is estimated too.
"""

import re

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

SIMULATED = {"D": 20.0, "sigma": 0.05, "tau": 2.0}

# The cells between neighbouring sensors.
CELLS = 4

type Numbers = npt.NDArray[np.float64]


def problem(
    comm: MPI.Comm, data: str | None = None, correlated: bool = True, days: int = 7
) -> pf.Problem:
    """Build the fit of the diffusivity D, in square centimetres an hour.

    Args:
        comm: The MPI ranks that share the mesh.
        data: A table with the time in the column hours, or else in its first, as hours or as dates.
            Each other column with a number in its name is a temperature, and the last number is its
            depth in centimetres, as in T_10cm. Values may be missing. By default five sensors are
            simulated at the values `SIMULATED`.
        correlated: Whether the errors of a sensor are correlated in time, or independent.
        days: The length of the simulated record.

    Raises:
        InputError: The table cannot be read, or has fewer than three depths.
    """
    hours, depths, temperatures = _read(data) if data else _weather(days)

    # The sensors lie on nodes, and so do the kinks of the initial state.
    column = mesh.create_interval(comm, CELLS * (len(depths) - 1), [0, len(depths) - 1])
    column.geometry.x[:, 0] = np.interp(column.geometry.x[:, 0], range(len(depths)), depths)
    V = fem.functionspace(column, ("Lagrange", 2))
    T = fem.Function(V, name="T")
    v = ufl.TestFunction(V)

    initial = fem.Function(V)
    logged = ~np.isnan(temperatures[0])
    initial.interpolate(lambda x: np.interp(x[0], depths[logged], temperatures[0, logged]))
    top = pf.Input(column, hours, temperatures[:, 0])
    bottom = pf.Input(column, hours, temperatures[:, -1])
    ends = [
        pf.Dirichlet(V, top, lambda x: np.isclose(x[0], depths[0])),
        pf.Dirichlet(V, bottom, lambda x: np.isclose(x[0], depths[-1])),
    ]
    D = pf.Parameter(column, "D", 10.0, bounds=(0.1, 1e3), log=True)
    start = fem.Constant(column, hours[0])
    # A thousandth of the temperature's swing is below what a sensor resolves.
    soil = pf.Transient(D * T.dx(0) * v.dx(0) * ufl.dx, T, initial, start, ends, accuracy=1e-3)

    at = pf.Points(np.tile(depths[1:-1], len(hours) - 1))
    times = np.repeat(hours[1:], len(depths) - 2)
    measured = temperatures[1:, 1:-1].ravel()
    if not data:
        if MPI.COMM_WORLD.rank == 0:
            print(f"No data given: simulating {days} days with {SIMULATED}")
        drifting = pf.Normal(SIMULATED["sigma"], correlation=SIMULATED["tau"])
        logging = pf.Observation(soil, T, at, times=times, noise=drifting)
        [measured] = pf.Problem(logging).simulate({"D": SIMULATED["D"]})

    sigma = pf.Parameter(column, "sigma", 0.3, bounds=(1e-4, 30.0), log=True)
    tau = None
    if correlated:
        tau = pf.Parameter(column, "tau", 1.0, bounds=(1e-2, 1e4), log=True)
    noise = pf.Normal(sigma, correlation=tau)
    return pf.Problem(
        pf.Observation(soil, T, at, times=times, data=measured, noise=noise, name="temperature")
    )


def _read(path: str) -> tuple[Numbers, Numbers, Numbers]:
    """The hours, the increasing depths, and the temperatures of shape (hours, depths)."""
    table = pf.read_table(path)
    time = "hours" if "hours" in table.columns else table.columns[0]
    name_at = {}
    for name in table.columns:
        numbers = re.findall(r"\d+(?:\.\d+)?", name)
        if name == time or not numbers:
            continue
        if float(numbers[-1]) in name_at:
            raise pf.InputError(f"the column {name!r} needs a depth of its own, as in T_10cm")
        name_at[float(numbers[-1])] = name
    if len(name_at) < 3:
        raise pf.InputError(f"{path} needs three columns named like T_10cm, and has {len(name_at)}")
    depths = sorted(name_at)
    temperatures = np.column_stack([table[name_at[depth]] for depth in depths])
    if len(temperatures) < 2 or np.isnan(temperatures[0]).all():
        raise pf.InputError(f"{path} needs a first row to start the soil from, and further rows")
    for end in (0, -1):
        if np.isnan(temperatures[:, end]).all():
            raise pf.InputError(f"the column {name_at[depths[end]]!r} is empty; remove it")
    has_dates = re.search(r"\d[-/:]\d|\..*\.|[A-Za-z]{3}", table.text(time)[0])
    hours = table.times(time, unit="h") if has_dates else table[time]
    return hours, np.array(depths), temperatures


def _weather(days: int) -> tuple[Numbers, Numbers, Numbers]:
    """Like `_read`, for a daily wave and a warm spell that enter a deep soil."""
    hours = np.arange(24.0 * days + 1)
    depths = np.array([5.0, 10.0, 20.0, 30.0, 50.0])
    temperatures = np.full((len(hours), len(depths)), 12.0)
    for period, amplitude in ((24, 6.0), (130, 3.0)):
        damping = depths / np.sqrt(SIMULATED["D"] * period / np.pi)
        phase = 2 * np.pi * hours[:, None] / period - damping
        temperatures += amplitude * np.exp(-damping) * np.sin(phase)
    return hours, depths, temperatures
