"""The equations of a drawn model, in variables of order one.

The pointwise formulas take UFL or plain numbers. Each side supplies its own `Symbols`, and so its
own treatment of parameters, times and switches.
"""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from .draw import LAYOUTS, Case, Structure

# Exact for two quadratics and a linear capacity, so masses and projections have no error.
QUADRATURE = {"quadrature_degree": 5}
MIDDLE = 0.5  # where subdomains meet, and where capacities and initial states jump
LEFT, RIGHT = 1, 2

# The functions of UFL that the formulas use, for plain numbers.
PLAIN = SimpleNamespace(
    sin=math.sin,
    sign=np.sign,
    max_value=max,
    conditional=lambda condition, yes, no: yes if condition else no,
)


@dataclass
class Symbols:
    functions: Any  # `ufl` or `PLAIN`
    numbers: dict[str, Any]
    t: Any
    on: dict[str, Any]  # for each switch, 1 while its condition holds and else 0
    x: Any = 0.0
    y: Any = 0.0
    signal: Any = 0.0

    def of(self, i: int) -> SimpleNamespace:
        """The numbers of component i."""
        own = {name[:-1]: value for name, value in self.numbers.items() if name[-1] == str(i)}
        return SimpleNamespace(**own)


def sink(structure: Structure, symbols: Symbols, w, i: int):
    """What the state takes from component i."""
    part, own, functions = structure.components[i], symbols.of(i), symbols.functions
    total = own.decay * w[i]
    for j in part.driven_by:
        total -= own.coupling * w[j]
    match part.reaction:
        case "cubic":
            total += own.reaction * w[i] ** 3
        case "saturating":
            total += own.reaction * w[i] / (1 + w[i] ** 2)
        case "sign":
            total += own.reaction * functions.sign(w[i])
        case "threshold":
            total += functions.conditional(w[i] > own.threshold, own.jump, 0.0)
        case "abs":
            total += own.reaction * abs(w[i] - own.threshold)
        case "max":
            total += own.reaction * functions.max_value(w[i] - own.threshold, 0.0)
    return total


def source(structure: Structure, symbols: Symbols, i: int):
    own, functions = symbols.of(i), symbols.functions
    total = own.source
    match structure.components[i].source:
        case "sloped":
            total *= 1 + symbols.x - symbols.y / 2
        case "patch":
            total *= functions.conditional(symbols.x < own.border, 2.0, 0.5)
        case "wave":
            total *= 1 + functions.sin(5 * symbols.t) / 2
    if i == 0:
        total *= 1 + symbols.on.get("source", 0)
        total += symbols.signal
    return total


def slope(structure: Structure, symbols: Symbols, w) -> list:
    """The rate of change of a model without space."""
    return [source(structure, symbols, i) - sink(structure, symbols, w, i) for i in range(len(w))]


def boundary_value(structure: Structure, symbols: Symbols, i: int):
    """The Dirichlet value of component i at x = 0."""
    kind = structure.components[i].dirichlet
    value = symbols.of(i).edge
    if kind != "plain constant":
        value = value * (1 + symbols.x + symbols.y**2)
    if kind == "moving":
        value = value * (1 + symbols.t**2)
    if kind in ("profile", "moving"):
        value = value * (1 + symbols.on.get("boundary", 0) / 2)
    return value


def initial_value(structure: Structure, symbols: Symbols, i: int):
    level = symbols.of(i).level
    match structure.components[i].initial:
        case "parabola":
            return level * (1 + symbols.x * (symbols.y - symbols.x / 2))
        case "jump":
            return level * symbols.functions.conditional(symbols.x < MIDDLE, 1 + symbols.x, 0.4)
    return level


def capacity(structure: Structure, symbols: Symbols, i: int):
    """The weight of component i in the mass form, or in L2 if that omits it."""
    size = symbols.of(i).capacity
    match structure.components[i].capacity:
        case "constant":
            return size
        case "sloped":
            return 0.2 + size * symbols.x
        case "jumping":
            return ufl.conditional(symbols.x < MIDDLE, size, 1.0)
        case "growing":
            return 1 + size * symbols.t * symbols.x
    return 1.0


def cost_density(structure: Structure, symbols: Symbols, w):
    """At most quadratic in the time, on each side of its switch."""
    drift = symbols.t if structure.moving_target else 0.0
    total = sum((w[i] - symbols.of(i).target + drift) ** 2 for i in structure.watched)
    return total * (1 + 2 * symbols.on.get("cost", 0))


class Domain:
    """The mesh, the space and the measures of a PDE model."""

    def __init__(self, case: Case):
        self.structure = structure = case.structure
        if structure.cell == "interval":
            self.mesh = mesh.create_unit_interval(MPI.COMM_SELF, case.cells)
        else:
            cell = mesh.CellType[structure.cell]
            self.mesh = mesh.create_unit_square(MPI.COMM_SELF, case.cells, 3, cell)
        self.dimension = self.mesh.topology.dim
        self.space = fem.functionspace(self.mesh, self._element())

        position = ufl.SpatialCoordinate(self.mesh)
        self.x = position[0]
        self.y = position[1] if self.dimension == 2 else 0.0
        self.dx = ufl.Measure("dx", self.mesh, metadata=QUADRATURE)
        self.halves = self.dx(subdomain_data=self._halves())
        ends = ufl.Measure("ds", self.mesh, subdomain_data=self._right_end(), metadata=QUADRATURE)
        self.right_end = ends(RIGHT)

    def _element(self):
        def lagrange(i, shape=None):
            degree = self.structure.degrees[i]
            return basix.ufl.element("Lagrange", self.structure.cell, degree, shape=shape)

        mixed = basix.ufl.mixed_element
        match self.structure.layout:
            case "scalar":
                return lagrange(0)
            case "vector":
                return lagrange(0, (2,))
            case "mixed":
                return mixed([lagrange(0), lagrange(1)])
            case "vector in mixed":
                return mixed([lagrange(0, (2,)), lagrange(2)])
        return mixed([mixed([lagrange(0), lagrange(1)]), lagrange(2)])

    def _halves(self) -> mesh.MeshTags:
        cells = np.arange(self.mesh.topology.index_map(self.dimension).size_local, dtype=np.int32)
        centres = mesh.compute_midpoints(self.mesh, self.dimension, cells)
        tags = np.where(centres[:, 0] < MIDDLE, LEFT, RIGHT).astype(np.int32)
        return mesh.meshtags(self.mesh, self.dimension, cells, tags)

    def _right_end(self) -> mesh.MeshTags:
        dimension = self.dimension - 1
        facets = mesh.locate_entities_boundary(self.mesh, dimension, lambda x: np.isclose(x[0], 1))
        return mesh.meshtags(self.mesh, dimension, np.sort(facets), RIGHT)

    def part(self, whole, i: int):
        """Component i of the space, or of a function in it."""
        for index in LAYOUTS[self.structure.layout][i]:
            whole = whole.sub(index)
        return whole

    def collapsed(self, i: int) -> tuple[fem.FunctionSpace, np.ndarray]:
        """Component i as a space of its own, and where its dofs are in the whole."""
        if self.structure.layout == "scalar":
            return self.space, np.arange(self.space.dofmap.index_map.size_local)
        space, dofs = self.part(self.space, i).collapse()
        return space, np.ravel(dofs)


def components(function) -> list:
    return [function[i] for i in range(function.ufl_shape[0])] if function.ufl_shape else [function]


def on_left_end(x: np.ndarray) -> np.ndarray:
    return np.isclose(x[0], 0)


def residual(domain: Domain, symbols: Symbols, w: list, v: list) -> ufl.Form:
    structure = domain.structure
    terms = []
    for i, part in enumerate(structure.components):
        own = symbols.of(i)
        supply = source(structure, symbols, i)
        terms.append((sink(structure, symbols, w, i) - supply) * v[i] * domain.dx)
        if part.source == "subdomain":
            terms.append(-supply * v[i] * domain.halves(RIGHT))
        if part.robin:
            terms.append(own.transfer * (w[i] - own.threshold / 2) * v[i] * domain.right_end)

        flux = own.diffusion * ufl.inner(ufl.grad(w[i]), ufl.grad(v[i]))
        match part.diffusion:
            case "constant":
                terms.append(flux * domain.dx)
            case "nonlinear":
                terms.append((1 + w[i] ** 2 / 4) * flux * domain.dx)
            case "subdomains":
                terms.append(flux * domain.halves(LEFT) + 3 * flux * domain.halves(RIGHT))
    return sum(terms)


def mass(domain: Domain, symbols: Symbols, w: list, v: list) -> ufl.Form:
    structure = domain.structure
    return sum(
        capacity(structure, symbols, i) * w[i] * v[i] * domain.dx
        for i, part in enumerate(structure.components)
        if part.capacity != "algebraic"
    )
