"""Gives a node of a second-order mesh one role: a vertex, or the middle of one edge, face or cell.

At a hanging node, the middle of a coarse edge is a vertex of the finer cells. DOLFINx assumes that
no node has two roles. Where one does, it reads past its arrays and gives cells the wrong shape.
"""

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io.meshes.shapes import INNER_NODES, shape_of


def split_shared_nodes(element_type: str, points: Array, cells: Indices) -> tuple[Array, Indices]:
    """Return the points and the cells, with a copy of a node for each further role that it has."""
    if element_type not in INNER_NODES:
        return points, cells
    vertex_count = shape_of(element_type).vertex_count
    inner = cells[:, vertex_count:].copy()
    # An edge, a face or a cell goes by how many vertices it has, and by the least and the greatest.
    roles = np.empty_like(inner)
    for column, amid in enumerate(INNER_NODES[element_type]):
        vertices = cells[:, amid]
        roles[:, column] = np.ravel_multi_index(
            (len(amid), vertices.min(axis=1), vertices.max(axis=1)),
            (vertex_count + 1, len(points), len(points)),
        )

    role_of_node = np.zeros(len(points), dtype=np.int64)
    role_of_node[inner] = roles
    role_of_node[cells[:, :vertex_count]] = 0
    is_displaced = role_of_node[inner] != roles
    copies = points[inner[is_displaced]]
    inner[is_displaced] = len(points) + np.arange(len(copies))
    return np.vstack([points, copies]), np.hstack([cells[:, :vertex_count], inner])
