"""The problems of the folders beside this file, which are in format 1 and must never be rewritten.

Each came from `estimate(NAME, out="NAME")`: `rod` with two starts and then `profile`, `source` with
NewtonCG, and `decay` with BiLevel. Absolute paths were then made relative. Of `cooling` there is
only what a kill after its start would have left.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf


def interval(comm):
    line = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(line, ("Lagrange", 1))
    return line, V, fem.Function(V, name="u"), ufl.TestFunction(V)


def rod(comm):
    line, V, u, v = interval(comm)
    loss = pf.Parameter(line, "loss", 1.0, bounds=(0.01, 100), log=True)
    camera = pf.Parameter(line, "camera", [0.0, 50.0], bounds=([-20, 10], [20, 200]))
    sigma = pf.Parameter(line, "sigma", 1.0, bounds=(0.01, 10), log=True)
    F = (u.dx(0) * v.dx(0) + loss * u * v) * ufl.dx
    model = pf.Steady(F, u, pf.Dirichlet(V, 1.0, lambda x: x[0] < 1e-9))
    readings = [82.3, 64.6, 52.1, 42.4, 34.7, np.nan, 26.2, 23.7, 23.4]
    at, seen = pf.Points(np.linspace(0, 1, 9)), camera[0] + camera[1] * u
    return pf.Problem(
        pf.Observation(model, seen, at, data=readings, noise=pf.Normal(sigma), name="Tempé <1>")
    )


def source(comm):
    _, V, u, v = interval(comm)
    heat = pf.Field(V, "heat", 0.0)
    model = pf.Transient((0.1 * u.dx(0) * v.dx(0) - heat * v) * ufl.dx, u, 0.0, dt=0.5)
    at, noise = pf.Points([0.2, 0.8, 0.2, 0.8]), pf.Normal(0.02)
    seen = pf.Observation(
        model, u, at, times=[0.5, 0.5, 1, 1], data=[0.16, 0.35, 0.33, 0.66], noise=noise
    )
    return pf.Problem(seen, pf.H1(heat, 1.0))


def decay(comm):
    point = pf.point_mesh(comm)
    x = fem.Function(fem.functionspace(point, ("DG", 0, (1,))), name="x")
    rate = pf.Parameter(point, "rate", 1.0, bounds=(0.01, 10))
    data = [1.0, 0.62, 0.36, 0.23, 0.13, 0.08, 0.05]
    model = pf.ODE(-rate * x, x, initial=[1.0])
    return pf.Problem(pf.Observation(model, x[0], times=np.arange(7.0), data=data))


def cooling(comm, conductivity=0.1):
    line, _, u, v = interval(comm)
    loss = pf.Parameter(line, "loss", 5.0, bounds=(0.01, 100), log=True)
    F = (conductivity * u.dx(0) * v.dx(0) + loss * (u - 280) * v) * ufl.dx
    model = pf.Transient(F, u, 300 + 5 * ufl.cos(np.pi * ufl.SpatialCoordinate(line)[0]))
    at, times, data = pf.Points([0.1, 0.9, 0.3]), [0.3, 1.0, 3.0], [290.0, 280.8, 280.1]
    return pf.Problem(pf.Observation(model, u, at, times=times, data=data, noise=pf.Normal(0.5)))
