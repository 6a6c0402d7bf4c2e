"""Evaluates any UFL expression at arbitrary points, as sparse matrices and a compiled kernel.

Pulled back to the reference cell, an expression is a pointwise function of a few *leaves*: the
components and reference derivatives of the functions in it and of the coordinates. At a point with
the reference coordinates X, a leaf of the function with the coefficients c is

    sum over the dofs i of the point's cell of  c[i] (D^alpha basis_i)(X),

which is one row of a sparse matrix times c. The Jacobian of the geometry and the Piola maps become
part of the pointwise function. So this holds for any element, and on curved cells too.
"""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.compile.pointwise import Pointwise
from pdeflow.core.symbolic.expressions import Expr, components, expand, nodes, tensor, terminals
from pdeflow.errors import InputError
from pdeflow.objective.observe.locate import Located

# Basix tabulates all lower derivatives too, so points go in chunks that bound the memory of this.
_CHUNK_SIZE = 50_000


@dataclass(frozen=True)
class Leaf:
    """A quantity at points that is linear in the coefficients of one function.

    Attributes:
        function: The function, or None for the coordinates.
        component: Which of its reference components is meant, as a flat index.
        derivative: The multi-index alpha, which counts the derivatives along each reference axis.
    """

    function: fem.Function | None
    component: int
    derivative: tuple[int, ...]

    def matrix(self, mesh: Mesh, points: Located) -> scipy.sparse.csr_array:
        """The map from the function's local array, ghosts included, to the leaf at the points.

        Collective.
        """
        if self.function is None:
            element = mesh.ufl_domain().ufl_coordinate_element()
            dofmap = mesh.geometry.dofmaps[0]
            block_size = mesh.geometry.dim
            size = len(mesh.geometry.x) * block_size
        else:
            V = self.function.function_space
            element = V.ufl_element()
            dofmap = V.dofmap.list
            block_size = V.dofmap.bs
            size = len(self.function.x.array)
        basis = self._tabulate(element, points.reference, dofmap.shape[1] * block_size)
        if self.function is not None and V.element.needs_dof_transformations:
            # This is collective, so a rank without points must not skip it.
            mesh.topology.create_entity_permutations()
            if len(points.cells):
                _orient(V, basis, mesh.topology.get_cell_permutation_info()[points.cells])
        return _sparse_rows(basis, dofmap.take(points.cells, axis=0), block_size, size)

    def known_values(self, mesh: Mesh) -> Array:
        """The array that `matrix` applies to."""
        if self.function is None:
            return np.ravel(mesh.geometry.x[:, : mesh.geometry.dim])
        return np.asarray(self.function.x.array)

    def _tabulate(self, element: Any, reference: Array, dofs_per_cell: int) -> Array:
        """The leaf of each basis function of a cell, of shape (points, dofs per cell)."""
        basis = np.zeros((len(reference), dofs_per_cell))
        scalar_element, offset, stride = element.get_component_element(self.component)
        for start in range(0, len(reference), _CHUNK_SIZE):
            rows = slice(start, start + _CHUNK_SIZE)
            all_derivatives = scalar_element.tabulate(sum(self.derivative), reference[rows])
            table = all_derivatives[basix.index(*self.derivative)]
            basis[rows, offset : offset + stride * table.shape[1] : stride] = table
        return basis


def _orient(V: fem.FunctionSpace, basis: Array, orientations: Indices) -> None:
    """Adapt rows of reference basis values to their cells' edges and faces, in place."""
    if V.ufl_element().is_mixed:  # DOLFINx crashes if it is asked for the whole
        parts = [V.sub(index) for index in range(V.num_sub_spaces)]
        edges = np.cumsum([part.element.space_dimension for part in parts])[:-1]
        for part, columns in zip(parts, np.split(basis, edges, axis=1), strict=True):
            _orient(part, columns, orientations)
    elif V.element.needs_dof_transformations:
        flat = basis.flatten()
        V.element.T_apply(flat, orientations, 1)
        basis[:] = flat.reshape(basis.shape)


def _sparse_rows(
    basis: Array, blocks: Indices, block_size: int, size: int
) -> scipy.sparse.csr_array:
    """The matrix that has each row of `basis` in the columns of its cell's dofs.

    Args:
        basis: Of shape (points, dofs per cell). The matrix takes over its memory.
        blocks: For each point, the row of the dofmap for its cell.
        block_size: How many consecutive dofs each entry of the dofmap stands for.
        size: The number of columns.
    """
    point_count, dofs_per_cell = basis.shape
    # Narrow indices take half the memory, and SciPy keeps whatever it is given.
    index_type = scipy.sparse.get_index_dtype(maxval=max(basis.size, size))
    dofs = blocks.astype(index_type, copy=False)
    if block_size > 1:
        dofs = dofs[:, :, None] * block_size + np.arange(block_size, dtype=index_type)
    row_starts = np.arange(point_count + 1, dtype=index_type) * dofs_per_cell
    matrix = scipy.sparse.csr_array(
        (basis.reshape(-1), dofs.reshape(-1), row_starts), shape=(point_count, size)
    )
    matrix.eliminate_zeros()  # the dofs of the other components
    return matrix


class SampledExpression:
    """A scalar expression as a compiled function of its leaves and constants. Collective.

    Args:
        expression: The expression, in the user's unknowns.
        state: The model's state, if there is a model.
        inputs: The stand-ins for the unknowns and the time.

    Attributes:
        state_leaves: The leaves of the state.
        field_leaves: The leaves of the unknown fields, each after its field's `FieldInput`.
        known_leaves: The leaves of the known functions and of the coordinates.
        function: The compiled function. Its local symbols are these three lists in turn, and its
            shared ones get their values from `shared`. It is differentiated by the leaves of the
            state and the fields, and by the scalar parameters.
    """

    def __init__(self, expression: Expr, state: fem.Function | None, inputs: Inputs) -> None:
        self.inputs = inputs
        self._constants = [known for known in inputs.data if isinstance(known, fem.Constant)]
        pulled_back = _pull_back(inputs.bind(expression), inputs.mesh)
        scalar, leaves, constant_symbols = _in_symbols(pulled_back, self._constants, inputs.mesh)

        field_inputs = {field_input.function: field_input for field_input in inputs.fields}
        of_state: dict[ufl.Constant, Leaf] = {}
        of_fields: dict[ufl.Constant, Leaf] = {}
        known: dict[ufl.Constant, Leaf] = {}
        for symbol, leaf in leaves.items():
            if state is not None and leaf.function is state:
                of_state[symbol] = leaf
            elif leaf.function in field_inputs:
                of_fields[symbol] = leaf
            else:
                known[symbol] = leaf
        self.state_leaves = list(of_state.values())
        self.field_leaves = [(field_inputs[leaf.function], leaf) for leaf in of_fields.values()]
        self.known_leaves = list(known.values())
        self.function = Pointwise(
            inputs.mesh.comm,
            [scalar],
            local=[*of_state, *of_fields, *known],
            shared=[*inputs.varying, *constant_symbols],
            active=[*of_state, *of_fields, *inputs.symbols],
        )
        self.function.prepare()

    def shared(self, constants: Array) -> Array:
        """The values of the shared symbols: the parameters, the time, and the known constants."""
        return np.concatenate(
            [self.inputs.numbers(constants), *(known.value.ravel() for known in self._constants)]
        )


def _pull_back(expression: Expr, mesh: Mesh) -> Expr:
    """The expression in reference values and reference derivatives."""
    for terminal in terminals(expression):
        if isinstance(terminal, fem.Function) and terminal.function_space.mesh is not mesh:
            raise InputError(f"the observable holds {terminal.name!r}, a function on another mesh")
    expression = apply_function_pullbacks(expand(expression))
    for _ in range(2):  # lowering gives new derivatives, and those give new geometry
        expression = apply_derivatives(apply_geometry_lowering(expression))
    return expression


def _in_symbols(
    pulled_back: Expr, constants: list[fem.Constant], mesh: Mesh
) -> tuple[Expr, dict[ufl.Constant, Leaf], list[ufl.Constant]]:
    """Replace each leaf, and each entry of the known constants, by a scalar symbol.

    Returns:
        The new expression, the leaves that it needs by their symbols, and the constants' symbols.
    """
    domain = mesh.ufl_domain()
    replacements = {}
    constant_symbols = []
    for constant in constants:
        symbols = [ufl.Constant(domain) for _ in components(constant)]
        constant_symbols += symbols
        replacements[constant] = tensor(symbols, constant.ufl_shape)

    leaves: dict[ufl.Constant, Leaf] = {}
    for node in nodes(pulled_back):
        entries = _leaves_of(node, mesh.topology.dim)
        if entries:
            symbols = [ufl.Constant(domain) for _ in entries]
            leaves.update(zip(symbols, entries, strict=True))
            replacements[node] = tensor(symbols, node.ufl_shape)

    # With its indices expanded, the expression holds only the entries that it really reads.
    scalar = expand_indices(ufl.replace(pulled_back, replacements))
    used = terminals(scalar)
    for terminal in used:
        if isinstance(terminal, classes.GeometricQuantity):
            raise InputError(
                f"an observable at points cannot hold {type(terminal).__name__}; interpolate "
                "it into a function, or observe an integral"
            )
    used_leaves = {symbol: leaf for symbol, leaf in leaves.items() if symbol in used}
    return scalar, used_leaves, constant_symbols


def _leaves_of(node: Expr, dimension: int) -> list[Leaf]:
    """The leaf of each entry, if the node is a function, the coordinates, or their derivative."""
    base = node
    order = 0
    while isinstance(base, classes.ReferenceGrad):
        base = base.ufl_operands[0]
        order += 1
    if isinstance(base, classes.ReferenceValue):
        function = base.ufl_operands[0]
    elif isinstance(base, classes.SpatialCoordinate):
        function = None
    else:
        return []
    # Each gradient has added an index, which names the axis of one derivative.
    multi_indices = [
        tuple(axes.count(axis) for axis in range(dimension))
        for axes in np.ndindex((dimension,) * order)
    ]
    return [
        Leaf(function, component, multi_index)
        for component in range(int(np.prod(base.ufl_shape)))
        for multi_index in multi_indices
    ]
