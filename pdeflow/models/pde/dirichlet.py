"""`Dirichlet`: a boundary value that may hold unknowns, and the checks of a model's `bcs`."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, locate_entities_boundary

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.core.compile.jit import compile_interpolation, numbers_as_data
from pdeflow.core.elements import is_lagrange, part_of
from pdeflow.core.fixed_attributes import FixedAttributes
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.parallel.collective import anywhere, together
from pdeflow.core.space import Space
from pdeflow.core.symbolic.domains import require_own_functions
from pdeflow.core.symbolic.expressions import (
    Expr,
    as_expression,
    broadcast,
    components,
    is_uniform,
    terminals,
)
from pdeflow.core.symbolic.sub_functions import varying_behind
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.parameter import unknown_behind
from pdeflow.errors import InputError
from pdeflow.models.base import Model, models_of
from pdeflow.models.coupling import with_stand_ins


@dataclass(frozen=True)
class Entities:
    """A part of a mesh, as pairs of a dimension and this rank's entities of that dimension."""

    by_dimension: list[tuple[int, Indices]]


type Where = npt.ArrayLike | Callable[[Array], Mask] | Entities
"""A part of the boundary: facet indices, or a marker function of the coordinates."""

# The default `atol` of `np.isclose`, within which a marker cannot tell two points apart.
_ISCLOSE_TOLERANCE = 1e-8

# Fewer expressions are interpolated one by one, which often needs nothing new to be compiled.
_MIN_FOR_ONE_PASS = 3


class Dirichlet(FixedAttributes):
    """A boundary value that is any UFL expression of space, time and unknowns. Collective.

    Pass it to `Steady` or `Transient` as `bcs`. Unlike a function in a `fem.dirichletbc`, the
    expression is interpolated anew whenever its parameters or the time change, and derivatives go
    through it. Where the conditions of a model overlap, the last one holds.

    Args:
        V: The model's function space, or a subspace of it such as `W.sub(0)`, not collapsed.
        value: A UFL expression or numbers, of the shape of `V`; a scalar serves for every
            component. It may hold the coordinates, the model's time, an `Input`, parameters,
            fields, the states of the models in `uses`, and known functions and constants on the
            same mesh. The model refuses a value that holds its own state.
        where: The part of the boundary. Either this rank's facet indices, such as those from
            `read_mesh(...).facets(name)`, or a function that takes the coordinates `x`, of shape
            (3, points), and is true on that part. The function is asked only on the boundary, so
            `lambda x: True` marks all of it. It may mark a single vertex, as to pin a pressure.

    Attributes:
        V: The space, as it was given.
        value: The value, as a UFL expression of the shape of `V`.
        dofs: The entries of the state's array that the condition fixes on this rank, with ghosts.

    Raises:
        InputError: If `V` is no function space, if `value` has another shape or holds a function
            on another mesh, if `where` is neither facet indices nor a function, or if it marks no
            degree of freedom on any rank.

    Example:
        An inlet profile of unknown height on the left side of a square::

            x = ufl.SpatialCoordinate(mesh)
            height = pf.Parameter(mesh, "height", 1.0)
            inlet = pf.Dirichlet(V, height * x[1] * (1 - x[1]), lambda x: np.isclose(x[0], 0))
            model = pf.Steady(F, u, bcs=inlet)
    """

    def __init__(self, V: fem.FunctionSpace, value: object, where: Where) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise InputError(f"Dirichlet needs a function space first, not {type(V).__name__}")
        self.V = V
        # A subspace holds no function of its own, so values are interpolated in a collapsed copy.
        is_subspace = len(V.component()) > 0
        self._collapsed = V.collapse()[0] if is_subspace else V

        description = "a Dirichlet value"
        expression = numbers_as_data(as_expression(value, description), V.mesh)
        require_own_functions(terminals(expression), V.mesh, description)
        self.value = broadcast(expression, tuple(V.value_shape), description)

        self.entities = _marked_entities(V.mesh, where)
        dof_pairs = [
            fem.locate_dofs_topological((V, self._collapsed), dimension, entities)
            for dimension, entities in self.entities.by_dimension
        ]
        self.dofs, self._collapsed_dofs = np.unique(np.hstack(dof_pairs), axis=1)
        if not anywhere(V.mesh.comm, len(self.dofs) > 0):
            raise InputError(
                "a Dirichlet condition fixes nothing: `where` marks no part of the boundary on "
                "which its space has degrees of freedom"
            )

    def with_value(self, value: Expr) -> "Dirichlet":
        """Return the condition on the same entries with another value of the same shape."""
        twin = copy.copy(self)
        twin.value = value
        return twin

    def interpolator(self, expression: Expr) -> Callable[[], Array]:
        """Compile an expression for interpolation at `dofs`. Collective.

        Args:
            expression: A UFL expression of the shape of `V`, such as a derivative of `value`.

        Returns:
            A function without arguments, which gives one number for each of `dofs`, from the
            values that the expression's constants and functions have when it is called.
        """
        if isinstance(expression, ufl.classes.Zero):
            return lambda: np.zeros(len(self.dofs))
        if isinstance(expression, fem.Constant) and not expression.ufl_shape:
            # Interpolation is linear, so one number, such as an input's value, needs none.
            of_one = self._compile_interpolator(fem.Constant(self.V.mesh, 1.0))()
            return lambda: expression.value * of_one
        return self._compile_interpolator(expression)

    def _compile_interpolator(self, expression: Expr) -> Callable[[], Array]:
        function = fem.Function(self._collapsed)
        # Only the cells at the marked boundary are visited, since this may run in every time step.
        cells = np.unique(self._incidence.indices).astype(np.int32)
        compiled = compile_interpolation(expression, self._collapsed)

        def interpolate() -> Array:
            function.interpolate(compiled, cells)
            return np.array(function.x.array[self._collapsed_dofs])

        return interpolate

    def interpolator_of_many(self, expressions: Sequence[Expr]) -> Callable[[], Array]:
        """Like `interpolator`, with a column for each expression. Collective."""
        if len(expressions) < _MIN_FOR_ONE_PASS or not self.is_nodal:
            singles = [self.interpolator(expression) for expression in expressions]
            shape = len(expressions), len(self.dofs)
            return lambda: np.reshape([interpolate() for interpolate in singles], shape).T

        by_component = zip(*map(components, expressions), strict=True)
        compiled, cells, positions = self.at_nodes(ufl.as_matrix(list(map(list, by_component))))
        mesh = self.V.mesh
        return lambda: np.asarray(
            compiled.eval(mesh, cells).reshape(-1, len(expressions))[positions]
        )

    @property
    def is_nodal(self) -> bool:
        """Whether each entry is the value of one component at a node."""
        return is_lagrange(self._collapsed)

    def at_nodes(self, expression: Expr) -> tuple[fem.Expression, Indices, Indices]:
        """Compile an expression for the nodes of a condition that `is_nodal`. Collective.

        Returns:
            The compiled expression, the cells on which to evaluate it, and where each of `dofs`
            stands in a flat array of the shape (cells, nodes, components).
        """
        V = self._collapsed
        # As in an interpolation, the last cell around a node gives the value there.
        incidence = self._incidence
        last_cells = incidence.indices[incidence.indptr[1:] - 1]
        blocks, component = np.divmod(self._collapsed_dofs, V.dofmap.bs)
        node = np.argmax(V.dofmap.list[last_cells] == blocks[:, None], axis=1)
        if is_uniform(expression):  # one cell then serves for all
            last_cells = np.zeros_like(last_cells)
        cells, cell = np.unique(last_cells.astype(np.int32), return_inverse=True)
        positions = (cell * V.dofmap.list.shape[1] + node) * V.dofmap.bs + component
        return compile_interpolation(expression, V), cells, positions

    def pattern(self, W: fem.FunctionSpace) -> scipy.sparse.csr_array:
        """Return for each of `dofs` the entries of another space in the cells around it."""
        return self._incidence @ _entries_of_cells(W)

    @cached_property
    def _incidence(self) -> scipy.sparse.csr_array:
        """The matrix that marks the cells around each of `dofs`, in increasing order."""
        return _entries_of_cells(self._collapsed).T.tocsr()[self._collapsed_dofs].sorted_indices()


class OfEntries(Dirichlet):
    """A `fem.dirichletbc` whose function varies, and so is given as an expression. Collective.

    Args:
        plain: The condition.
        V: The space of its model.
        value: Its function.
    """

    def __init__(self, plain: fem.DirichletBC, V: fem.FunctionSpace, value: Expr) -> None:
        self.plain = plain
        self.V = part_of(V, plain.function_space)
        self.value = value
        self.dofs = np.unique(plain.dof_indices()[0])
        self._collapsed = self.V
        self._collapsed_dofs = self.dofs
        if len(self.V.component()):
            self._collapsed, in_whole = self.V.collapse()
            in_whole = np.ravel(in_whole)
            order = np.argsort(in_whole)
            self._collapsed_dofs = order[np.searchsorted(in_whole, self.dofs, sorter=order)]


def _entries_of_cells(V: fem.FunctionSpace) -> scipy.sparse.csr_array:
    """The matrix that marks the entries of each cell, with the ghosts of both."""
    dofmap = V.dofmap
    entries = dofmap.list[:, :, None] * dofmap.bs + np.arange(dofmap.bs)
    starts = np.arange(len(entries) + 1) * V.element.space_dimension
    shape = len(entries), Space(V).ghosted_size
    return scipy.sparse.csr_array((np.ones(entries.size), entries.ravel(), starts), shape)


def _marked_entities(mesh: Mesh, where: Where) -> Entities:
    """The entities that `where` marks. Collective."""
    if isinstance(where, Entities):
        return where
    topology = mesh.topology
    for dimension in range(topology.dim):
        topology.create_connectivity(dimension, topology.dim)
    if callable(where):
        return Entities(_locate_on_boundary(mesh, where))
    return Entities([(topology.dim - 1, _checked_facets(mesh, where))])


def _locate_on_boundary(mesh: Mesh, where: Callable[[Array], Mask]) -> list[tuple[int, Indices]]:
    """The marked entities of every dimension, since a single vertex or edge fills no facet."""
    _warn_of_loose_isclose(mesh, where)

    def marker(x: Array) -> Mask:
        # The user's function may give one truth value for all points.
        return np.array(np.broadcast_to(where(x), x.shape[1]), dtype=bool)

    def locate() -> list[tuple[int, Indices]]:
        return [
            (dimension, locate_entities_boundary(mesh, dimension, marker))
            for dimension in range(mesh.topology.dim)
        ]

    # The user's function may fail on some ranks only.
    return together(mesh.comm, locate)


def _warn_of_loose_isclose(mesh: Mesh, where: Callable[[Array], Mask]) -> None:
    """Warn of `np.isclose` with its default tolerance on a mesh whose cells are smaller."""
    code = getattr(where, "__code__", None)
    if code is None or "isclose" not in code.co_names:
        return
    # The names of a call's keywords are among the constants of the code, in a tuple.
    if "atol" in repr(code.co_consts):
        return

    cell_nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    cell_widths = np.ptp(cell_nodes, axis=1).max(axis=1)
    if anywhere(mesh.comm, np.any(cell_widths < _ISCLOSE_TOLERANCE)):
        announce(
            mesh.comm,
            "`where` uses np.isclose, whose default tolerance of 1e-8 exceeds the size of the "
            "cells, so it may mark other parts of the boundary too; give it atol=",
        )


def _checked_facets(mesh: Mesh, where: npt.ArrayLike) -> Indices:
    """The user's facet indices, each of which must be one of this rank's. Collective."""
    facets = np.asarray(where)
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    facet_count = index_map.size_local + index_map.num_ghosts

    # A rank may have none of the facets, and an empty list has the type float.
    are_integers = facets.size == 0 or np.issubdtype(facets.dtype, np.integer)
    is_valid = False
    if facets.ndim == 1 and are_integers:
        is_valid = bool(np.all((facets >= 0) & (facets < facet_count)))
    if anywhere(mesh.comm, not is_valid):
        raise InputError(
            "a Dirichlet condition's `where` must be facet indices, such as those from "
            "read_mesh(...).facets(name), or a function of x"
        )
    return facets.astype(np.int32)


type Condition = Dirichlet | fem.DirichletBC
"""One of a model's `bcs`."""


def checked_conditions(
    bcs: Condition | Iterable[Condition] | None, V: fem.FunctionSpace, uses: Sequence[Model] = ()
) -> list[Condition]:
    """The user's `bcs` as a list, each of them on the state's space `V` or a subspace of it.

    Their values have stand-ins for the states of the models in `uses`. Collective.
    """
    if bcs is None:
        return []
    conditions = list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for condition in conditions:
        if isinstance(condition, Dirichlet):
            space = condition.V._cpp_object
        elif isinstance(condition, fem.DirichletBC):
            space = condition.function_space
        else:
            kind = type(condition).__name__
            raise InputError(f"bcs takes Dirichlet and fem.dirichletbc conditions, not {kind}")
        if not V._cpp_object.contains(space):
            raise InputError("a boundary condition is not on the state's space or a subspace of it")
    return [_following_unknowns(condition, V, uses) for condition in conditions]


def _following_unknowns(
    condition: Condition, V: fem.FunctionSpace, uses: Sequence[Model]
) -> Condition:
    """The condition in a form whose value follows the fields and the used states in it."""
    if isinstance(condition, Dirichlet):
        return condition.with_value(with_stand_ins(condition.value, uses))
    function = varying_behind(condition.g, V.mesh)
    is_used = any(function is model.state for model in uses)
    if function is None or not (is_used or isinstance(function, Field)):
        return condition
    if function._cpp_object is not condition.g:
        raise InputError(
            f"a fem.dirichletbc takes its values from a part of {function.name!r}, which would "
            "keep its present ones; give a pdeflow.Dirichlet that part, from ufl.split"
        )
    return OfEntries(condition, V, with_stand_ins(function, uses))


def symbolic_values(
    conditions: Iterable[Condition], mesh: Mesh, time: fem.Constant | None
) -> list[Expr]:
    """The UFL in the conditions, from which a model collects its unknowns.

    A `fem.dirichletbc` has a part in it only if its value is a parameter or the time.
    """
    candidates = [_symbolic_value(condition, mesh, time) for condition in conditions]
    return [value for value in candidates if value is not None]


def _symbolic_value(condition: Condition, mesh: Mesh, time: fem.Constant | None) -> Expr | None:
    if isinstance(condition, Dirichlet):
        return condition.value
    # A `fem.dirichletbc` keeps only the C++ object of its value, which must be traced back.
    if time is not None and condition.g is time._cpp_object:
        return time
    return unknown_behind(condition.g, mesh)


def frozen_value_cautions(conditions: Iterable[Condition], state: fem.Function) -> list[str]:
    """A caution for each `fem.dirichletbc` whose function would have to follow the unknowns."""
    cautions = []
    for condition in conditions:
        if not isinstance(condition, fem.DirichletBC):
            continue
        function = varying_behind(condition.g, state.function_space.mesh)
        if function is None or function is state:
            continue
        if any(model.parameters for model in models_of(function)):
            cautions.append(
                f"a fem.dirichletbc takes its values from {function.name!r}, which depends on the "
                "unknowns, but it keeps the present ones; list its model in uses=, or pass a "
                ".copy()"
            )
    return cautions
