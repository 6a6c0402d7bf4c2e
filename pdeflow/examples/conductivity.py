"""A map of the log-conductivity m, from noisy point sensors.

-div(exp(m) grad u) = 1 on the unit square, with u = 0 on its boundary. The data are simulated
with quadratic elements on a mesh of their own, so they are the same for every n.

n: cells per side.
sensors: per side of their grid.
noise, seed: the standard deviation of the errors in u, and their seed.
weight: of the H1 regularization.
grading: above 1, cells shrink towards the origin, as this power of the coordinates.
"""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

METHOD = pf.NewtonCG()


def simulated_map(domain: mesh.Mesh) -> ufl.core.expr.Expr:
    """One patch that conducts well, and one that conducts badly."""
    x, y = ufl.SpatialCoordinate(domain)
    return ufl.exp(-30 * ((x - 0.3) ** 2 + (y - 0.65) ** 2)) - ufl.exp(
        -40 * ((x - 0.7) ** 2 + (y - 0.3) ** 2)
    )


def heat(V: fem.FunctionSpace, m: ufl.core.expr.Expr) -> pf.Steady:
    """The model for some map."""
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    rule = ufl.dx(degree=2 * V.ufl_element().degree)
    F = (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * rule
    return pf.Steady(F, u, pf.Dirichlet(V, 0.0, lambda x: np.full(x.shape[1], True)))


def readings(
    comm: MPI.Comm, sensors: int, noise: float, seed: int
) -> tuple[npt.NDArray[np.float64], ...]:
    """The sensors' places, and what they read."""
    places = (np.indices((sensors, sensors)).reshape(2, -1).T + 0.5) / sensors
    nature = mesh.create_unit_square(comm, 40, 40)
    model = heat(fem.functionspace(nature, ("Lagrange", 2)), simulated_map(nature))
    observed = pf.Observation(model, model.state, pf.Points(places), noise=pf.Normal(noise))
    return places, pf.Problem(observed).simulate(seed=seed)[0]


def terms(
    comm: MPI.Comm,
    n: int,
    sensors: int = 12,
    noise: float = 1e-3,
    weight: float = 3.0,
    grading: float = 1.0,
    seed: int = 0,
) -> tuple[pf.Observation, pf.H1]:
    """The two terms of the problem."""
    if MPI.COMM_WORLD.rank == 0:
        print(f"No data given: simulating {sensors**2} sensors with the noise {noise:g}")
    places, data = readings(comm, sensors, noise, seed)
    square = mesh.create_unit_square(comm, n, n)
    square.geometry.x[:] **= grading
    V = fem.functionspace(square, ("Lagrange", 1))
    m = pf.Field(V, "m", 0.0)
    model = heat(V, m)
    observed = pf.Observation(
        model, model.state, pf.Points(places), data=data, noise=pf.Normal(noise)
    )
    return observed, pf.H1(m, weight)


def problem(
    comm: MPI.Comm,
    n: int = 32,
    sensors: int = 12,
    noise: float = 1e-3,
    weight: float = 3.0,
    grading: float = 1.0,
    seed: int = 0,
) -> pf.Problem:
    return pf.Problem(*terms(comm, n, sensors, noise, weight, grading, seed))
