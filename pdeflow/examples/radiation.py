"""A ceramic block that is heated inside, and loses its heat by convection and radiation.

The temperature T is in units of that of the surroundings. In the unit cube it solves::

    -div(k (1 + growth (T**3 - 1)) grad(T)) = power exp(-|x - centre|**2 / 0.08)

Radiation through the pores makes the conductivity grow with T**3. The flux through the faces is::

    convection (T - 1) + emission (T**4 - 1)

The power is known, and thermocouples measure T. Each solve of this model takes several sparse
factorizations, and on a fine mesh those are most of its cost. The flow needs only one for each of
its steps, and so takes half as many as `GaussNewton`.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

STARTS = 4

SIMULATED = {"k": 0.08, "growth": 0.15, "convection": 0.5, "emission": 0.1}

POWER = 60.0
CENTRE = (0.4, 0.5, 0.35)


def problem(
    comm: MPI.Comm, n: int = 16, sensors: int = 60, noise: float = 0.005, seed: int = 0
) -> pf.Problem:
    """Build the fit of the four material constants to simulated temperatures.

    Args:
        comm: The MPI ranks that share the mesh.
        n: The number of cells along each edge.
        sensors: The number of thermocouples, which lie at random places.
        noise: The standard deviation of their errors.
        seed: That of the places and the errors.
    """
    block = mesh.create_unit_cube(comm, n, n, n)
    V = fem.functionspace(block, ("Lagrange", 1))
    T = fem.Function(V, name="T")
    v = ufl.TestFunction(V)
    T.x.array[:] = 1.0

    k = pf.Parameter(block, "k", 0.3, bounds=(0.03, 3.0), log=True)
    growth = pf.Parameter(block, "growth", 0.05, bounds=(0.01, 0.5), log=True)
    convection = pf.Parameter(block, "convection", 1.0, bounds=(0.1, 10.0), log=True)
    emission = pf.Parameter(block, "emission", 0.3, bounds=(0.01, 1.0), log=True)

    offset = ufl.SpatialCoordinate(block) - ufl.as_vector(CENTRE)
    heating = POWER * ufl.exp(-ufl.inner(offset, offset) / 0.08)
    conductivity = k * (1 + growth * (T**3 - 1))
    loss = convection * (T - 1) + emission * (T**4 - 1)
    # This rule keeps the order of linear elements. UFL's own would make assembly the main cost.
    dx = ufl.dx(degree=2)
    ds = ufl.ds(degree=2)
    F = (conductivity * ufl.inner(ufl.grad(T), ufl.grad(v)) - heating * v) * dx + loss * v * ds
    model = pf.Steady(F, T)

    if MPI.COMM_WORLD.rank == 0:
        print(f"No data given: simulating temperatures with {SIMULATED}")
    places = pf.Points(np.random.default_rng(seed).uniform(0.0, 1.0, (sensors, 3)))
    errors = pf.Normal(noise)
    [data] = pf.Problem(pf.Observation(model, T, places, noise=errors)).simulate(SIMULATED, seed)
    return pf.Problem(pf.Observation(model, T, places, data=data, noise=errors, name="temperature"))
