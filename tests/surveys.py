"""Problems with one model for each source, whose matrices are equal or only look so."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner

import pdeflow as pf

from cases import factorizations, left, right, scattered, unit_mesh

SENSORS = scattered(4, 2)


class Survey:
    """A square of unknown conductivity, with its left and right sides and two corners tagged."""

    def __init__(self, comm=MPI.COMM_WORLD, field=True):
        self.mesh = unit_mesh(2, 4, comm)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.c = pf.Parameter(self.mesh, "c", 0.7)
        self.log_k = pf.Field(self.V, "log_k", 0.2) if field else None
        self.k = ufl.exp(self.log_k) if field else 1 + self.c**2
        self.ds = ds(self.mesh, subdomain_data=self.tags(1, left, right))
        corners = [lambda x, side=side: side(x) & np.isclose(x[1], 0) for side in (left, right)]
        self.dP = ufl.dP(self.mesh, subdomain_data=self.tags(0, *corners))

    def tags(self, dimension, *places):
        found = [mesh.locate_entities_boundary(self.mesh, dimension, place) for place in places]
        entities = np.concatenate(found)
        markers = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), list(map(len, found)))
        order = np.argsort(entities)
        self.mesh.topology.create_connectivity(dimension, 2)
        return mesh.meshtags(self.mesh, dimension, entities[order], markers[order])

    def constant(self, value):
        return fem.Constant(self.mesh, value) if isinstance(value, float) else value

    def function(self, formula):
        function = fem.Function(self.V)
        function.interpolate(formula)
        return function

    def model(self, load, on=dx, robin=1.0, sides=ds, cells=dx, wind=None, **options):
        """Each model has a space and constants of its own, as a loop over the sources gives it."""
        V = fem.functionspace(self.mesh, ("Lagrange", 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        F = self.k * inner(grad(u), grad(v)) * cells + self.constant(robin) * u * v * sides
        if wind is not None:
            F += self.c * dot(ufl.as_vector(wind), grad(u)) * v * cells
        if "held" in options:
            value, side = options.pop("held")
            options["bcs"] = pf.Dirichlet(V, self.constant(value) * self.c, side)
        return pf.Steady(F - self.constant(load) * v * on, u, **options)

    def term(self, *arguments, **options):
        return observed(self.model(*arguments, **options))


def observed(model, expression=None):
    expression = model.state if expression is None else expression
    return pf.Observation(model, expression, pf.Points(SENSORS), data=[0.1, 0.4, 0.2, 0.3])


def varied(name, values, field=True, load=1.0, **common):
    """Makes the terms of models that differ in one argument of `Survey.model`."""

    def terms(comm):
        survey = Survey(comm, field)
        given = values(survey) if callable(values) else values
        return [survey.term(**{"load": load, **common, name: value}) for value in given]

    return terms


def kinds_of_load(comm):
    survey = Survey(comm)
    loads = [(2.0, dx), (survey.function(lambda x: x[0]), dx), (1.0, survey.dP(2))]
    loads += [(survey.c**2, survey.ds(marker)) for marker in (1, 2)]
    return [survey.term(load, on) for load, on in loads]


def field_in_a_load(comm):
    survey = Survey(comm)
    return [survey.term(load) for load in (1.0, survey.log_k, 2.0)]


def floating(comm):
    survey = Survey(comm)
    loads = [survey.constant(size) * (survey.x[0] - 0.5) for size in (1.0, -3.0)]
    return [survey.term(load, robin=0.0, nullspace="constant") for load in loads]


def chained(comm):
    """Two sources, and a third model of the same matrix whose load is the first one's state."""
    survey = Survey(comm, field=False)
    first, second = survey.model(1.0), survey.model(2.0)
    third = survey.model(first.state, uses=[first])
    return [observed(model) for model in (third, second, first)]


def flows(comm):
    survey = Survey(comm, field=False)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    mixed = basix.ufl.mixed_element([velocity, survey.V.ufl_element()])
    W = fem.functionspace(survey.mesh, mixed)
    terms = []
    for force in np.eye(2):
        w = fem.Function(W)
        (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
        F = survey.k * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
        F -= dot(fem.Constant(survey.mesh, force), v)
        wall = pf.Dirichlet(W.sub(0), (0.0, 0.0), left)
        terms.append(observed(pf.Steady(F * dx, w, wall), u[1]))
    return terms


def differing_in_one_node(comm):
    survey = Survey(comm)
    bump = survey.function(lambda x: 1.0 + left(x) * np.isclose(x[1], 0))
    return [
        survey.term(1.0, robin=each) for each in (bump, survey.function(lambda x: 1 + 0 * x[0]))
    ]


def on_two_meshes(comm):
    one, other = Survey(comm, field=False), Survey(comm, field=False)
    other.mesh.geometry.x[:] *= 1.5
    return [one.term(1.0), other.term(1.0)]


def marked_sides(survey):
    return [survey.ds(1), survey.ds(2), ds(survey.mesh, subdomain_data=survey.tags(1, right))(1)]


MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

SHARING = {
    "kinds of load": kinds_of_load,
    "more sources than one pass takes": varied("load", list(map(float, range(9)))),
    "a field in a load": field_in_a_load,
    "literals that raise the quadrature": varied(
        "load", lambda survey: [survey.x[0], survey.x[1] ** 5], field=False
    ),
    "Dirichlet values": varied("held", [(1.0, left), (-2.0, left)]),
    "convection": varied(
        "held", [(1.0, left), (-2.0, left)], field=False, wind=(3.0, 1.0), petsc_options=MUMPS
    ),
    "null space": floating,
    "a chain": chained,
    "a mixed space": flows,
}

APART = {
    "a constant": varied("robin", [1.0, 1.0 + 1e-12]),
    "one node": differing_in_one_node,
    "tags": varied("sides", marked_sides, field=False),
    "Dirichlet entries": varied("held", [(1.0, left), (1.0, right)]),
    "quadrature": varied("cells", [dx, dx(degree=1)], on=ds),
    "options": varied("petsc_options", [None, {"pc_type": "cholesky"}]),
    "meshes": on_two_meshes,
}


class Wells(Survey):
    """The same square over time, on the general loop."""

    def __init__(self, comm=MPI.COMM_WORLD, field=False):
        super().__init__(comm, field)
        self.t = fem.Constant(self.mesh, 0.0)

    def model(self, load=1.0, robin=1.0, storage=1.0, cubic=0, held=None, jumps=False, **options):
        u, v = fem.Function(self.V), ufl.TestFunction(self.V)
        F = self.k * inner(grad(u), grad(v)) * dx + self.constant(robin) * u * v * ds
        F -= self.constant(load) * v * self.ds(2)
        if cubic:
            F += u**3 * v * dx
        if jumps:  # which widens the sparsity
            F -= ufl.avg(v) * ufl.dS
        if held:
            options["bcs"] = pf.Dirichlet(self.V, self.c * self.t, held)
        mass = self.constant(storage) * ufl.TrialFunction(self.V) * v * dx
        defaults = {"initial": 0.0, "dt": 0.25, "petsc_options": {"ksp_type": "preonly"}}
        return pf.Transient(F, u, t=self.t, mass=mass, **(defaults | options))

    def term(self, times=(0.25, 0.5), **options):
        model = self.model(**options)
        places = pf.Points(SENSORS[np.arange(len(times)) % len(SENSORS)])
        return pf.Observation(model, model.state, places, times=times, data=np.ones(len(times)))


def pumping(comm):
    """Wells whose loads hold different unknowns and inputs, in rock of unknown storage."""
    wells = Wells(comm, field=True)
    rate = pf.Input(wells.mesh, [0.0, 0.25, 0.5], [0.0, 2.0, 1.0])
    differences = [
        {"jumps": True},
        {"load": pf.Parameter(wells.mesh, "a", 2.0), "initial": wells.c},
        {"load": rate},
    ]
    return [wells.term(storage=wells.k, held=left, **each) for each in differences]


def derivatives(terms):
    """A problem's derivatives by name, and the factorizations that they take at a second point."""
    objective = pf.Problem(*terms)._objective
    variables = objective.variables
    theta = variables.start()
    # The first solve may try several solvers, and factors the L2 matrix for an initial state.
    assert np.isfinite(objective.solve(theta).value)
    direction = np.zeros(len(theta))
    for unknown in variables.unknowns:
        span = variables.span(unknown)
        direction[span] = np.cos(np.arange(span.stop - span.start))
    before = factorizations()
    point = objective.solve(theta + 0.1 * direction)
    vectors = {
        "gradient": point.gradient,
        "Gauss-Newton": point.gauss_newton_action(direction),
        "Hessian": point.hessian_action(direction),
    }
    numbers = {"value": [point.value]}
    for kind, vector in vectors.items():
        numbers |= {(kind, each.name): vector[variables.span(each)] for each in variables.unknowns}
    return numbers, factorizations() - before


def summed_alone(terms):
    """The same derivatives, from one problem for each term."""
    sums = {}
    for term in terms:
        for key, values in derivatives([term])[0].items():
            sums[key] = sums.get(key, 0.0) + np.asarray(values)
    return sums


def assert_same(numbers, expected, tolerance=1e-9):
    assert numbers.keys() == expected.keys()
    for key, values in expected.items():
        floor = tolerance * np.abs(values).max(initial=0.0)
        np.testing.assert_allclose(numbers[key], values, tolerance, floor, err_msg=str(key))


def fit_and_errors(terms):
    """The estimate of c, and what the fit says of its errors, those of the mesh included."""
    problem = pf.Problem(*terms)
    fit = pf.estimate(problem, check_mesh=True, progress=False)
    _, band = pf.predict(problem, fit)
    [sources] = (picture for picture in fit.pictures if picture["kind"] == "mesh error")
    errors = [fit.stderr["c"], fit.mesh_error["c"], *band.stderr, sources["values"].max()]
    return np.array([fit.values["c"], *errors])
