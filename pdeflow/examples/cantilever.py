"""The stiffest cantilever of a given volume: topology optimization with a filter.

A sheet of 2 by 1 is clamped on the left, and a load pulls down the middle of its right edge. The
density rho, between 0 and 1, is to::

    minimize     the work of the load, which is the compliance
    subject to   -radius^2 lap(smooth) + smooth = rho      with no flux
                 div(stiffness(smooth) stress(u)) = 0
                 mean of rho <= fraction

The stiffness grows with the cube of the density, which makes intermediate values uneconomic; this
is the SIMP method. The Helmholtz filter gives the members a least width, so that a finer mesh finds
the same design. It is a steady model that the elastic one uses.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

METHOD = pf.LBFGS()

LENGTH = 2.0
POISSON_RATIO = 0.3
VOID_STIFFNESS = 1e-3
LOADED_WIDTH = 0.25


def sheet(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """The design domain, with n square cells along its height."""
    corners = [[0, 0], [LENGTH, 1]]
    return mesh.create_rectangle(comm, corners, [2 * n, n], mesh.CellType.quadrilateral)


def filter_form(smooth: object, v: ufl.Argument, radius: float) -> ufl.Form:
    """The left side of the filter's equation."""
    return (radius**2 * ufl.inner(ufl.grad(smooth), ufl.grad(v)) + smooth * v) * ufl.dx(degree=2)


def elastic_form(smooth: fem.Function, u: object, w: ufl.Argument) -> ufl.Form:
    """The virtual work of the stresses, in plane stress."""
    strain = ufl.sym(ufl.grad(u))
    nu = POISSON_RATIO
    stress = (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2)) / (1 + nu)
    stiffness = VOID_STIFFNESS + (1 - VOID_STIFFNESS) * smooth**3
    return stiffness * ufl.inner(stress, ufl.grad(w)) * ufl.dx(degree=2)


def work_of_load(domain: mesh.Mesh, displacement: ufl.core.expr.Expr) -> ufl.Form:
    """The work of a unit force that is spread over the middle of the right edge."""
    x, y = ufl.SpatialCoordinate(domain)
    is_loaded = ufl.And(x > LENGTH - 1e-9, abs(y - 0.5) < LOADED_WIDTH / 2)
    return -ufl.conditional(is_loaded, 1 / LOADED_WIDTH, 0.0) * displacement[1] * ufl.ds


def problem(comm: MPI.Comm, n: int = 32, fraction: float = 0.5, radius: float = 0.04) -> pf.Problem:
    """Build the design problem for the field rho.

    Args:
        comm: The MPI ranks that share the mesh.
        n: The number of cells along the height. A multiple of 8 puts the ends of the load on nodes.
        fraction: The part of the sheet that the material may fill.
        radius: The length of the filter, which should be more than that of a cell.
    """
    domain = sheet(comm, n)
    rho = pf.Field(fem.functionspace(domain, ("DG", 0)), "rho", fraction, bounds=(0, 1))

    V = fem.functionspace(domain, ("Lagrange", 1))
    smooth = fem.Function(V, name="density")
    v = ufl.TestFunction(V)
    helmholtz = pf.Steady(filter_form(smooth, v, radius) - rho * v * ufl.dx, smooth)

    W = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u = fem.Function(W, name="displacement")
    w = ufl.TestFunction(W)
    clamp = pf.Dirichlet(W, 0.0, lambda x: np.isclose(x[0], 0))
    F = elastic_form(smooth, u, w) - work_of_load(domain, w)
    elastic = pf.Steady(F, u, clamp, uses=[helmholtz])

    compliance = pf.Cost(work_of_load(domain, u), elastic)
    return pf.Problem(compliance, pf.Constraint(rho / LENGTH * ufl.dx, upper=fraction))
