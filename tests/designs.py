"""A nonlinear problem for each kind of control, coupling and null space, for Taylor tests."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, ds, dx, grad, inner

import pdeflow as pf

from cases import WORLD, everywhere, left, point_state, right, scattered, state_and_test, unit_mesh

# One low degree keeps the compiled forms small.
DX = dx(degree=3)
TIMES = [0.0, 0.13, 0.3, 0.5]


def space_state_and_test(domain, element=("Lagrange", 1)):
    u, v = state_and_test(domain, element)
    return u.function_space, u, v


def wavy(V, name, **options):
    x = ufl.SpatialCoordinate(V.mesh)
    return pf.Field(V, name, 0.8 + 0.2 * ufl.sin(3 * x[0] + x[1]), **options)


def taylor_hood(square):
    cell = square.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    return space_state_and_test(square, basix.ufl.mixed_element(parts))


def diamond(comm=WORLD, data=((0.3, 0.4, 0.5), [2.0], [1.0])):
    """Three scalars, and a steady model that feeds two others, of which a fourth uses both."""
    square = unit_mesh(2, 4, comm)
    x = ufl.SpatialCoordinate(square)
    a, b = pf.Parameter(square, "a", 1.2, log=True), pf.Parameter(square, "b", 0.7)
    c = pf.Parameter(square, "c", 0.4)
    s, v = state_and_test(square)
    first = pf.Steady((a * inner(grad(s), grad(v)) + (s + s**3 - 2 * b * (1 + x[0])) * v) * DX, s)
    m, q = state_and_test(square, ("DG", 0))
    middle = pf.Steady((m - s**2 - c) * q * DX, m, uses=[first])
    u, w = state_and_test(square, ("Lagrange", 2))
    F = ((m + u**2) * inner(grad(u), grad(w)) + (u - s) * w) * DX
    last = pf.Steady(F, u, pf.Dirichlet(u.function_space, c * s**2, left), uses=[first, middle])
    places = pf.Points(scattered(3, 2))
    return pf.Problem(
        pf.Observation(last, u, places, data=data[0], noise=pf.Normal(0.01)),
        pf.Observation(
            last, u * s + m, pf.Points([[0.3, 0.6]]), data=data[1], noise=pf.Normal(0.1)
        ),
        pf.Observation(first, s, pf.Points([[0.9, 0.2]]), data=data[2], noise=pf.Normal(0.01)),
    )


def tracer(comm=WORLD, **options):
    """A mixed Darcy flow in an unknown field, which carries a tracer and gives its first state."""
    square = unit_mesh(2, 4, comm)
    cell = square.basix_cell()
    parts = [basix.ufl.element("RT", cell, 1), basix.ufl.element("DG", cell, 0)]
    flow, test = state_and_test(square, basix.ufl.mixed_element(parts))
    (flux, pressure), (w, q) = ufl.split(flow), ufl.split(test)
    V, c, v = space_state_and_test(square)
    k, x = wavy(V, "k"), ufl.SpatialCoordinate(square)
    F = (inner(flux, w) / k - pressure * div(w) - div(flux) * q) * DX
    darcy = pf.Steady(F + (1 - x[0]) * inner(w, ufl.FacetNormal(square)) * ds, flow)
    D = pf.Parameter(square, "D", 0.2, log=True)
    F = (D * inner(grad(c), grad(v)) + inner(flux, grad(c)) * v) * DX
    inlet = pf.Dirichlet(V, 1.0, left)
    model = pf.Transient(F, c, pressure**2, bcs=inlet, dt=0.25, end=0.5, uses=[darcy], **options)
    return pf.Problem(
        pf.Cost(c**2 * flux[0] * DX, model),
        pf.Observation(model, c * flux[0], pf.Points([[0.6, 0.4]]), times=[0.25], data=[0.0]),
    )


def lumped_chain(comm=WORLD):
    """An ODE of two experiments with the state of rest of another as its rate."""
    points, level = point_state(points=2, comm=comm)
    a, b = pf.Parameter(points, "a", 1.2), pf.Parameter(points, "b", 0.7, log=True)
    dose = pf.per_experiment(points, [1.0, 2.0])
    rest = pf.ODE(a * dose - level**2, level, initial=1.0).steady_state()
    x = fem.Function(level.function_space)
    model = pf.ODE(b - level * x, x, initial=level / 2, uses=[rest], accuracy=1e-11)
    return pf.Problem(
        pf.Observation(model, x * level, experiment=[0, 1], times=[0.5, 1.0], data=[0.2, 0.1])
    )


def timed_control(comm=WORLD, **options):
    """One field over time in a source, a boundary term, a boundary value and the terms."""
    square = unit_mesh(2, 4, comm)
    V, u, v = space_state_and_test(square)
    x = ufl.SpatialCoordinate(square)
    f = pf.Field(V, "f", [0.5 + t * x[0] for t in TIMES], times=TIMES)
    k = pf.Parameter(square, "k", 0.6)
    F = (k * f * inner(grad(u), grad(v)) - f**2 * v) * DX + f * u * v * ds
    model = pf.Transient(F, u, 0.0, bcs=pf.Dirichlet(V, k * f**2, left), dt=0.2, end=0.6, **options)
    noise = pf.Normal(0.3, correlation=0.5)
    sensor = pf.Points([[0.6, 0.4]])
    return pf.Problem(
        pf.Cost((u * f - 1) ** 2 * DX, model),
        pf.Observation(model, u * f, sensor, times=[0.2, 0.4], data=[0.0, 0.1], noise=noise),
        pf.H1(f, 0.1),
    )


def boundary_control(comm=WORLD):
    """Fields as the boundary values of a mixed state, by both kinds of condition."""
    square = unit_mesh(2, 3, comm)
    W, state, test = taylor_hood(square)
    (u, p), (w, q) = ufl.split(state), ufl.split(test)
    velocities, _ = W.sub(0).collapse()
    inflow = wavy(velocities, "inflow")
    lid = wavy(fem.functionspace(square, ("Lagrange", 1)), "lid")
    k = pf.Parameter(square, "k", 0.6)
    inlet = fem.locate_dofs_geometrical((W.sub(0), velocities), left)
    bcs = [
        fem.dirichletbc(inflow, inlet, W.sub(0)),
        pf.Dirichlet(W.sub(0), [k * lid**2, 0], lambda x: np.isclose(x[1], 1)),
    ]
    F = (inner(grad(u), grad(w)) + inner(grad(u) * u, w) - p * div(w) - q * div(u)) * DX
    return pf.Problem(pf.Cost((inner(u, u) + p**2) * DX, pf.Steady(F, state, bcs)))


def vector_on_the_boundary(comm=WORLD):
    square = unit_mesh(2, 4, comm)
    V, u, v = space_state_and_test(square)
    x = ufl.SpatialCoordinate(square)
    modes = pf.Parameter(square, "modes", [0.5, 0.2, -0.3, 0.1])
    profile = ufl.exp(sum(modes[k] * x[1] ** k for k in range(4)))
    model = pf.Steady((inner(grad(u), grad(v)) + u * v) * dx, u, pf.Dirichlet(V, profile, right))
    return pf.Problem(pf.Cost(u**2 * dx, model))


def neumann(comm=WORLD):
    """A nonlinear, convected pure Neumann problem, whose kernel is no constant."""
    square = unit_mesh(2, 4, comm)
    V, u, v = space_state_and_test(square)
    x, k, a = ufl.SpatialCoordinate(square), wavy(V, "k"), pf.Parameter(square, "a", 0.6)
    F = (k * (1 + u**2) * inner(grad(u), grad(v)) - a * (u + 2) * v.dx(1)) * DX
    model = pf.Steady(F - a * (x[0] - 0.5) * v * ds, u, nullspace="constant")
    return pf.Problem(pf.Cost((u - x[1]) ** 2 * DX, model))


def cavity(comm=WORLD, transient=False, options=None):
    """An enclosed flow, whose pressure is free."""
    square = unit_mesh(2, 3, comm)
    W, state, test = taylor_hood(square)
    (u, p), (w, q) = ufl.split(state), ufl.split(test)
    x = ufl.SpatialCoordinate(square)
    nu, lid = pf.Parameter(square, "nu", 0.3, log=True), pf.Parameter(square, "lid", 2.0)
    walls = pf.Dirichlet(W.sub(0), [lid * x[0] * (1 - x[0]) * x[1], 0], everywhere)
    F = (nu * inner(grad(u), grad(w)) + inner(grad(u) * u, w) - p * div(w) - q * div(u)) * DX
    if transient:
        mass = inner(ufl.split(ufl.TrialFunction(W))[0], w) * dx
        model = pf.Transient(
            F,
            state,
            0.0,
            None,
            walls,
            mass,
            0.25,
            end=0.5,
            petsc_options=options,
            nullspace="constant",
        )
        return pf.Problem(pf.Cost((p - x[0]) ** 2 * DX, model, "final"))
    model = pf.Steady(F, state, walls, options, nullspace="constant")
    return pf.Problem(pf.Cost((inner(u, u) + (p - x[0]) ** 2) * DX, model))


def free_body(comm=WORLD):
    """A free sheet that is pulled at both ends. With nu = 0 its strain is pull / E."""
    square = unit_mesh(2, 3, comm)
    u, v = state_and_test(square, ("Lagrange", 1, (2,)))
    x, n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)
    E, pull = pf.Parameter(square, "E", 2e11, log=True), pf.Parameter(square, "pull", 1e8)
    F = E * inner(ufl.sym(grad(u)), grad(v)) * dx - pull * n[0] * v[0] * ds
    model = pf.Steady(F, u, nullspace=[[1, 0], [0, 1], [-x[1], x[0]]])
    return pf.Problem(pf.Cost(1e8 * inner(u, u) * dx, model))


def point_terms(comm=WORLD):
    """A point source and a spring at the middle of a rod, whose ends are held."""
    rod = unit_mesh(1, 8, comm)
    V, u, v = space_state_and_test(rod)
    middle = mesh.locate_entities(rod, 0, lambda x: np.isclose(x[0], 0.5))
    dP = ufl.Measure("dP", rod, subdomain_data=mesh.meshtags(rod, 0, middle, 1))
    load, spring = pf.Parameter(rod, "load", 3.0), pf.Parameter(rod, "spring", 2.0, log=True)
    F = u.dx(0) * v.dx(0) * dx + (spring * u - load) * v * dP(1)
    model = pf.Steady(F, u, pf.Dirichlet(V, 0.0, everywhere))
    return pf.Problem(pf.Cost(load * u * dP(1), model))


def bar(cells=16, comm=WORLD):
    """The section of a loaded bar, as the field, the compliance and the model."""
    rod = unit_mesh(1, cells, comm)
    V, u, v = space_state_and_test(rod)
    area = pf.Field(fem.functionspace(rod, ("DG", 0)), "area", 0.5, bounds=(1e-3, 10))
    model = pf.Steady((area * u.dx(0) * v.dx(0) - v) * dx, u, pf.Dirichlet(V, 0.0, left))
    return area, u * dx, model


TAYLOR_CASES = {
    "a chain of steady models": diamond,
    "a flow with a tracer": tracer,
    "a chain on a point mesh": lumped_chain,
    "a field with times": timed_control,
    "fields as boundary values": boundary_control,
    "a vector as a boundary value": vector_on_the_boundary,
    "a pure Neumann problem": neumann,
    "an enclosed flow": cavity,
    "an enclosed flow in time": lambda comm: cavity(comm, transient=True),
    "a free body": free_body,
    "point terms": point_terms,
}
