"""A control in space and time: the heating with which a warm spot circles on a plate.

On the unit square and for 0 < t < 1, the heating f is to::

    minimize     the integral over both of (u - target)^2 / 2 + weight f^2 / 2
    subject to   du/dt = 0.02 lap(u) - 5 u + f,   with insulated edges and u = 0 at first
                 0 <= f <= power,   and the integral of f over both <= energy

A heater cannot cool, so it must run ahead of the spot and cannot remove its trail.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

METHOD = pf.LBFGS()

DIFFUSIVITY = 0.02
COOLING = 5.0


def target(plate: mesh.Mesh, t: fem.Constant) -> ufl.core.expr.Expr:
    """A spot that goes once around the middle."""
    x, y = ufl.SpatialCoordinate(plate)
    angle = 2 * ufl.pi * t
    squared_distance = (x - 0.5 - ufl.cos(angle) / 4) ** 2 + (y - 0.5 - ufl.sin(angle) / 4) ** 2
    return ufl.exp(-squared_distance / 0.03)


def problem(
    comm: MPI.Comm,
    n: int = 24,
    times: int = 41,
    weight: float = 1e-3,
    power: float = 15.0,
    energy: float = 0.5,
) -> pf.Problem:
    """Build the control problem for the field f.

    Args:
        comm: The MPI ranks that share the mesh.
        n: The number of cells along each side.
        times: The number of times at which the heating can be chosen.
        weight: The cost of heating.
        power: The most heating at any place and time.
        energy: The most heat in all.
    """
    plate = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(plate, ("Lagrange", 1))
    u = fem.Function(V, name="temperature")
    v = ufl.TestFunction(V)
    t = fem.Constant(plate, 0.0)
    f = pf.Field(V, "f", 0.0, bounds=(0, power), times=np.linspace(0, 1, times))

    F = (DIFFUSIVITY * ufl.inner(ufl.grad(u), ufl.grad(v)) + (COOLING * u - f) * v) * ufl.dx
    model = pf.Transient(F, u, initial=0.0, t=t, dt=0.25 / (times - 1), end=1.0)
    tracking = pf.Cost((u - target(plate, t)) ** 2 / 2 * ufl.dx(degree=3), model)
    return pf.Problem(tracking, pf.L2(f, weight), pf.Constraint(f * ufl.dx, upper=energy))
