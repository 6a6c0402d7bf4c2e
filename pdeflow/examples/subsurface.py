"""Subsurface flow: a map of the log-permeability k from heads, for `pdeflow laplace`.

The head u on the unit square solves::

    div(exp(k) grad u) = 0,        u = 0 at the bottom and 1 at the top

No water crosses the sides. A Matern prior says how large k is and over what distance it varies.
Simulated heads come from a mesh of their own, so they are the same for every mesh of the fit.
"""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

METHOD = pf.NewtonCG()

WELLS = 100


def simulated_map(domain: mesh.Mesh) -> ufl.core.expr.Expr:
    """The true k, with a winding channel that conducts well and a lens that conducts badly."""
    x, y = ufl.SpatialCoordinate(domain)
    channel = ufl.exp(-25 * (x - 0.3 - 0.15 * ufl.sin(5 * y)) ** 2)
    lens = ufl.exp(-12 * (x - 0.75) ** 2 - 40 * (y - 0.45) ** 2)
    return 1.2 * channel - 1.5 * lens


def flow(square: mesh.Mesh, k: ufl.core.expr.Expr) -> pf.Steady:
    """The model of the head, in quadratic elements, for the log-permeability k."""
    V = fem.functionspace(square, ("Lagrange", 2))
    u = fem.Function(V, name="head")
    v = ufl.TestFunction(V)
    height = ufl.SpatialCoordinate(square)[1]
    ends = pf.Dirichlet(V, height, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
    return pf.Steady(ufl.exp(k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=4), u, ends)


def simulated_heads(comm: MPI.Comm, noise: float) -> tuple[npt.NDArray[np.float64], ...]:
    """The places of some scattered wells, and their heads with errors of the size `noise`."""
    places = np.random.default_rng(0).uniform(0.05, 0.95, (WELLS, 2))
    square = mesh.create_unit_square(comm, 40, 40)
    model = flow(square, simulated_map(square))
    observed = pf.Observation(model, model.state, pf.Points(places), noise=pf.Normal(noise))
    [heads] = pf.Problem(observed).simulate()
    return places, heads


def problem(
    comm: MPI.Comm,
    data: str | None = None,
    cells: int = 32,
    noise: float = 0.005,
    sd: float = 1.0,
    length: float = 0.5,
) -> pf.Problem:
    """Build the fit of the field k.

    Args:
        comm: The MPI ranks that share the mesh.
        data: A table with the columns x, y and head. By default 100 wells are simulated.
        cells: The number of cells along each side.
        noise: The standard deviation of the errors of the heads.
        sd: The standard deviation of the prior of k.
        length: Its correlation length.
    """
    if data:
        table = pf.read_table(data)
        places, heads = table["x", "y"], table["head"]
    else:
        if MPI.COMM_WORLD.rank == 0:
            print(f"No data given: simulating {WELLS} wells with the noise {noise:g}")
        places, heads = simulated_heads(comm, noise)
    square = mesh.create_unit_square(comm, cells, cells)
    k = pf.Field(fem.functionspace(square, ("Lagrange", 1)), "k", 0.0)
    model = flow(square, k)
    observed = pf.Observation(
        model, model.state, pf.Points(places), data=heads, noise=pf.Normal(noise), name="head"
    )
    return pf.Problem(observed, pf.Matern(k, sd, length))
