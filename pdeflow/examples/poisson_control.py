"""The heating that best gives a target temperature, with a known optimal control.

Minimize |u - target|^2 / 2 + weight |f|^2 / 2, where -lap(u) = f + background and u = 0 on the
boundary of the unit square or cube. The target and the background are made so that the optimal f
is a skewed bump, cut off at the bound.

n: cells per side.
dimension: 2, or 3, which is solved by CG and GAMG.
upper: a bound on f, which is active below about 0.98.
weight: the cost of heating.
grading: above 1, cells shrink towards the origin, as this power of the coordinates.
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
    return math.prod(ufl.sin(ufl.pi * each) for each in ufl.SpatialCoordinate(domain))


def skewed(domain: mesh.Mesh) -> ufl.core.expr.Expr:
    """A bump that holds all eigenfunctions."""
    x = ufl.SpatialCoordinate(domain)
    return bump(domain) * ufl.exp(2 * (x[0] - x[1])) / 1.5


def optimal_control(domain: mesh.Mesh, upper: float | None) -> ufl.core.expr.Expr:
    """f, for the problem below."""
    return skewed(domain) if upper is None else ufl.min_value(skewed(domain), upper)


def problem(
    comm: MPI.Comm,
    n: int = 32,
    dimension: int = 2,
    upper: float | None = None,
    weight: float = 1e-4,
    grading: float = 1.0,
) -> pf.Problem:
    if dimension not in (2, 3):
        raise pf.InputError(f"the dimension must be 2 or 3, not {dimension}")
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(comm, *[n] * dimension)
    domain.geometry.x[:] **= grading
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    f = pf.Field(V, "f", 0.0, bounds=(None, upper))

    # At the optimum u = bump / eigenvalue, and the adjoint is -weight * skewed.
    eigenvalue, dx = dimension * np.pi**2, ufl.dx(degree=4)
    background = bump(domain) - optimal_control(domain, upper)
    target = bump(domain) / eigenvalue - weight * ufl.div(ufl.grad(skewed(domain)))

    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - f * v) * ufl.dx - background * v * dx
    walls = pf.Dirichlet(V, 0.0, lambda x: np.full(x.shape[1], True))
    solver = {"ksp_type": "cg", "pc_type": "gamg"} if dimension == 3 else None
    model = pf.Steady(F, u, walls, petsc_options=solver)
    return pf.Problem(pf.Cost((u - target) ** 2 / 2 * dx, model), pf.L2(f, weight))
