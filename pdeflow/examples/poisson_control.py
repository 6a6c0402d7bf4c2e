"""The heating that best gives a target temperature, with a known optimal control.

On the unit square or cube, the heating f is to::

    minimize     integral of (u - target)^2 / 2 + weight f^2 / 2
    subject to   -lap(u) = f + background,   u = 0 on the boundary,   f <= upper

The problem is pdeflow's own, by the method of manufactured solutions. The target and the background
are made so that the optimal f is a skewed bump, cut off at the bound.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

METHOD = pf.NewtonCG()


def bump(domain: mesh.Mesh) -> ufl.core.expr.Expr:
    """The first eigenfunction of the Laplacian."""
    return math.prod(ufl.sin(ufl.pi * coordinate) for coordinate in ufl.SpatialCoordinate(domain))


def skewed(domain: mesh.Mesh) -> ufl.core.expr.Expr:
    """A lopsided bump, which has a part in every eigenfunction of the Laplacian."""
    x = ufl.SpatialCoordinate(domain)
    return bump(domain) * ufl.exp(2 * (x[0] - x[1])) / 1.5


def optimal_control(domain: mesh.Mesh, upper: float | None) -> ufl.core.expr.Expr:
    """The exact optimal f under the bound `upper`, or under none."""
    return skewed(domain) if upper is None else ufl.min_value(skewed(domain), upper)


def problem(
    comm: MPI.Comm,
    n: int = 32,
    dimension: int = 2,
    upper: float | None = None,
    weight: float = 1e-4,
    grading: float = 1.0,
) -> pf.Problem:
    """Build the control problem for the field f.

    Args:
        comm: The MPI ranks that share the mesh.
        n: The number of cells along each side.
        dimension: 2 for the square, or 3 for the cube.
        upper: An upper bound on f, or None. It is active if it is below about 0.98.
        weight: The cost of heating.
        grading: The power to which the coordinates are raised. Above 1, the cells shrink towards
            the origin.

    Raises:
        InputError: The dimension is neither 2 nor 3.
    """
    if dimension not in (2, 3):
        raise pf.InputError(f"the dimension must be 2 or 3, not {dimension}")
    if dimension == 2:
        domain = mesh.create_unit_square(comm, n, n)
    else:
        domain = mesh.create_unit_cube(comm, n, n, n)
    domain.geometry.x[:] **= grading
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = fem.Function(V, name="u")
    v = ufl.TestFunction(V)
    f = pf.Field(V, "f", 0.0, bounds=(None, upper))

    # At the optimum u = bump / eigenvalue, and the adjoint is -weight * skewed.
    eigenvalue = dimension * np.pi**2
    background = bump(domain) - optimal_control(domain, upper)
    target = bump(domain) / eigenvalue - weight * ufl.div(ufl.grad(skewed(domain)))

    # UFL would estimate a needlessly high degree for the sines and exponentials.
    dx = ufl.dx(degree=4)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - f * v) * ufl.dx - background * v * dx
    walls = pf.Dirichlet(V, 0.0, lambda x: np.full(x.shape[1], True))
    model = pf.Steady(F, u, walls)
    return pf.Problem(pf.Cost((u - target) ** 2 / 2 * dx, model), pf.L2(f, weight))
