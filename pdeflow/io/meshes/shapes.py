"""The shapes of elements, and the order of their nodes, which is VTK's throughout the readers.

An element type has meshio's name: that of its shape, followed by the number of nodes if it has
more than its vertices, as in "triangle6".
"""

from typing import NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Indices

type VertexLists = tuple[tuple[int, ...], ...]


class Shape(NamedTuple):
    """The shape of an element.

    Attributes:
        name: What DOLFINx calls the shape.
        dimension: Its topological dimension.
        vertex_count: Its number of vertices.
        facets: The vertices of each facet, in the order of Abaqus's faces S1, S2 and so on. A
            shape that cannot be a cell lists none.
        simplices: The vertices of some simplices that fill the shape.
    """

    name: str
    dimension: int
    vertex_count: int
    facets: VertexLists = ()
    simplices: VertexLists = ()


_HEXAHEDRON_FACES = (
    (0, 1, 2, 3),
    (4, 7, 6, 5),
    (0, 4, 5, 1),
    (1, 5, 6, 2),
    (2, 6, 7, 3),
    (3, 7, 4, 0),
)
_HEXAHEDRON_SIMPLICES = ((0, 1, 3, 4), (1, 2, 3, 6), (1, 4, 5, 6), (3, 4, 6, 7), (1, 3, 4, 6))
_TETRAHEDRON_FACES = ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0))

_SHAPES = {
    "vertex": Shape("point", 0, 1),
    "line": Shape("interval", 1, 2, ((0,), (1,)), ((0, 1),)),
    "triangle": Shape("triangle", 2, 3, ((0, 1), (1, 2), (2, 0)), ((0, 1, 2),)),
    "quad": Shape("quadrilateral", 2, 4, ((0, 1), (1, 2), (2, 3), (3, 0)), ((0, 1, 2), (0, 2, 3))),
    "tetra": Shape("tetrahedron", 3, 4, _TETRAHEDRON_FACES, ((0, 1, 2, 3),)),
    "pyramid": Shape("pyramid", 3, 5),
    "wedge": Shape("prism", 3, 6),
    "hexahedron": Shape("hexahedron", 3, 8, _HEXAHEDRON_FACES, _HEXAHEDRON_SIMPLICES),
}

_SQUARE_EDGES = ((0, 1), (1, 2), (2, 3), (3, 0))
_CUBE_EDGES = (*_SQUARE_EDGES, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7))
_CUBE_FACES = ((0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7))

INNER_NODES: dict[str, VertexLists] = {
    "line3": ((0, 1),),
    "triangle6": ((0, 1), (1, 2), (2, 0)),
    "quad8": _SQUARE_EDGES,
    "quad9": (*_SQUARE_EDGES, (0, 1, 2, 3)),
    "tetra10": ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)),
    "hexahedron20": _CUBE_EDGES,
    "hexahedron27": (*_CUBE_EDGES, *_CUBE_FACES, tuple(range(8))),
}
"""For each node of a second-order cell that is not a vertex, the vertices amid which it lies."""

CELL_TYPES = ("line", "triangle", "quad", "tetra", "hexahedron", *INNER_NODES)
"""The element types that can be the cells of a mesh."""

# This many elements, spread over a block, settle the order that all of them share.
_SAMPLE_SIZE = 1000


def shape_of(element_type: str) -> Shape:
    """Return the shape of an element type."""
    return _SHAPES[element_type.rstrip("0123456789")]


def node_count(element_type: str) -> int:
    """Return the number of nodes of an element type."""
    digits = element_type.removeprefix(element_type.rstrip("0123456789"))
    return int(digits) if digits else shape_of(element_type).vertex_count


def type_with(shape: str, nodes: int) -> str:
    """Return the element type that has a shape, such as "triangle", and so many nodes."""
    return shape if nodes == _SHAPES[shape].vertex_count else f"{shape}{nodes}"


def from_tensor_order(element_type: str, nodes: Indices) -> Indices:
    """Reorder vertices that are listed row by row, so that they run around each quadrilateral."""
    order = np.arange(nodes.shape[1])
    shape = shape_of(element_type)
    if shape.name in ("quadrilateral", "hexahedron"):
        order[: shape.vertex_count] = [0, 1, 3, 2, 4, 5, 7, 6][: shape.vertex_count]
    return nodes[:, order]


def with_inner_nodes_in_order(element_type: str, nodes: Indices, points: Array) -> Indices:
    """Order the nodes that follow the vertices by where they lie.

    This serves formats whose writers disagree on that order. Each column goes to the midpoint of
    the edge, face or cell that it is nearest to, summed over the elements.
    """
    if element_type not in INNER_NODES or len(nodes) == 0:
        return nodes
    from scipy.optimize import linear_sum_assignment  # slow to import, and straight cells need none

    vertex_count = shape_of(element_type).vertex_count
    sample = points[nodes[:: 1 + len(nodes) // _SAMPLE_SIZE]]
    midpoints = np.stack([sample[:, amid].mean(axis=1) for amid in INNER_NODES[element_type]], 1)
    offsets = midpoints[:, :, None] - sample[:, None, vertex_count:]
    _, columns = linear_sum_assignment(np.square(offsets).sum(axis=(0, 3)))
    return nodes[:, [*range(vertex_count), *(vertex_count + columns)]]
