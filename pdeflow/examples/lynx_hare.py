"""Lynx and hare: the rates of a predator and its prey, with priors, for `pdeflow sample`.

The numbers H of hares and L of lynxes follow the equations of Lotka and Volterra::

    dH/dt = (alpha - beta L) H,        dL/dt = (delta H - gamma) L

Times are in years, and the numbers are thousands of pelts, as the Hudson's Bay Company recorded
them from 1900 to 1920. Each series has log-normal errors, and each parameter a log-normal prior.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

import pdeflow as pf

STARTS = 10

SIMULATED = {
    "alpha": 0.55,
    "beta": 0.028,
    "gamma": 0.8,
    "delta": 0.024,
    "H0": 34.0,
    "L0": 6.0,
    "sigma_hare": 0.25,
    "sigma_lynx": 0.25,
}

# A parameter stays within this factor of the median of its prior.
RANGE = 20


def problem(comm: MPI.Comm, data: str | None = None, accuracy: float = 1e-9) -> pf.Problem:
    """Build the fit of the four rates, the first numbers and the two noise levels.

    Args:
        comm: The MPI ranks, of which one has the model.
        data: A table with the columns Year, Hare and Lynx. By default 21 years are simulated at
            the values `SIMULATED`.
        accuracy: That of the integration. A looser one makes sampling faster.
    """
    point = pf.point_mesh(comm)
    numbers = fem.Function(fem.functionspace(point, ("DG", 0, (2,))), name="pelts")
    hare, lynx = numbers[0], numbers[1]

    def unknown(name: str, median: float, sd: float = 1.0, unit: str = "") -> pf.Parameter:
        bounds = (median / RANGE, median * RANGE)
        prior = (np.log(median), sd)
        return pf.Parameter(point, name, median, bounds, log=True, prior=prior, unit=unit)

    alpha = unknown("alpha", 1.0, sd=0.5, unit="1/year")
    beta = unknown("beta", 0.05)
    gamma = unknown("gamma", 1.0, sd=0.5, unit="1/year")
    delta = unknown("delta", 0.05)
    first = (unknown("H0", 10.0), unknown("L0", 10.0))
    rates = [(alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx]
    model = pf.ODE(rates, numbers, first, accuracy=accuracy)
    species = {"Hare": hare, "Lynx": lynx}
    noises = {name: pf.LogNormal(unknown(f"sigma_{name.lower()}", 0.37)) for name in species}

    def observations(years: ArrayLike, pelts: dict[str, ArrayLike]) -> list[pf.Observation]:
        return [
            pf.Observation(
                model,
                species[name],
                times=years,
                data=pelts.get(name),
                noise=noises[name],
                name=name,
                label="pelts",
                unit="thousands",
                axes={"t": "time (years)"},
            )
            for name in species
        ]

    if data:
        table = pf.read_table(data)
        years = table["Year"] - table["Year"].min()
        return pf.Problem(*observations(years, {name: table[name] for name in species}))
    if MPI.COMM_WORLD.rank == 0:
        print(f"No data given: simulating 21 years with {SIMULATED}")
    years = np.arange(21.0)
    simulated = pf.Problem(*observations(years, {})).simulate(SIMULATED)
    return pf.Problem(*observations(years, dict(zip(species, simulated, strict=True))))
