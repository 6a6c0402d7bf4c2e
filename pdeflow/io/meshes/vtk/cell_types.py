"""Turns the cells of VTK, which go by a code, into blocks of elements."""

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io.meshes.arrays import ElementBlock
from pdeflow.io.meshes.shapes import (
    from_tensor_order,
    node_count,
    shape_of,
    type_with,
    with_inner_nodes_in_order,
)

_ELEMENT_TYPES = {
    1: "vertex",
    3: "line",
    5: "triangle",
    8: "quad",
    9: "quad",
    10: "tetra",
    11: "hexahedron",
    12: "hexahedron",
    13: "wedge",
    14: "pyramid",
    21: "line3",
    22: "triangle6",
    23: "quad8",
    24: "tetra10",
    25: "hexahedron20",
    26: "wedge15",
    27: "pyramid13",
    28: "quad9",
    29: "hexahedron27",
    32: "wedge18",
    34: "triangle7",
    35: "line4",
}

# A pixel and a voxel list their vertices row by row.
_TENSOR_CODES = (8, 11)

# These types have any number of nodes and cannot be cells, but may lie beside those of a mesh.
_OTHER_TYPES = {
    0: (0, "empty"),
    2: (0, "polyvertex"),
    4: (1, "polyline"),
    6: (2, "triangle strip"),
    7: (2, "polygon"),
    42: (3, "polyhedron"),
}

LAGRANGE_SHAPES = {
    "VTK_LAGRANGE_CURVE": "line",
    "VTK_LAGRANGE_TRIANGLE": "triangle",
    "VTK_LAGRANGE_QUADRILATERAL": "quad",
    "VTK_LAGRANGE_TETRAHEDRON": "tetra",
    "VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
    "VTK_LAGRANGE_WEDGE": "wedge",
    "VTK_LAGRANGE_PYRAMID": "pyramid",
}
"""The shape of each of VTK's cell types of any order."""

_LAGRANGE_NAMES = dict(enumerate(LAGRANGE_SHAPES, start=68))


def element_block(code: int, nodes: Indices, points: Array) -> ElementBlock:
    """Return the block of some cells that have the same code and number of nodes."""
    if code in _LAGRANGE_NAMES:
        return lagrange_block(_LAGRANGE_NAMES[code], nodes, points)
    if code in _OTHER_TYPES:
        return ElementBlock(*_OTHER_TYPES[code], nodes)
    if code not in _ELEMENT_TYPES:
        raise ValueError(f"it has cells of VTK's type {code}, which cannot be read")

    element_type = _ELEMENT_TYPES[code]
    if nodes.shape[1] != node_count(element_type):
        raise ValueError(f"it has cells of the type {element_type} with {nodes.shape[1]} nodes")
    if code in _TENSOR_CODES:
        nodes = from_tensor_order(element_type, nodes)
    return ElementBlock(shape_of(element_type).dimension, element_type, nodes)


def lagrange_block(name: str, nodes: Indices, points: Array) -> ElementBlock:
    """Return the block of some Lagrange cells, whose number of nodes tells their order."""
    element_type = type_with(LAGRANGE_SHAPES[name], nodes.shape[1])
    # VTK 9 swapped two edges of the hexahedron, and writers do not reliably say which they mean.
    if element_type == "hexahedron27":
        nodes = with_inner_nodes_in_order(element_type, nodes, np.asarray(points, dtype=float))
    return ElementBlock(shape_of(element_type).dimension, element_type, nodes)
