"""Gives each edge, face and cell of a second-order mesh an inner node of its own, and only one.

DOLFINx assumes this, and where it does not hold it reads past its arrays. Files break it in two
ways: neighbours list separate nodes in the same place, or a hanging node is both the middle of a
coarse edge and a vertex of the finer cells.
"""

from pathlib import Path

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.errors import InputError
from pdeflow.io.meshes.rows import RowIndex
from pdeflow.io.meshes.shapes import INNER_NODES, shape_of

# Two listings of an inner node agree up to this fraction of the edge or face, as rounded ones do.
_SAME_PLACE = 1e-3


def with_own_inner_nodes(
    element_type: str, points: Array, cells: Indices, path: Path
) -> tuple[Array, Indices]:
    """Return the points and the cells, with inner nodes merged or copied where need be.

    Raises:
        InputError: If two cells put the middle of a shared edge or face in different places.
    """
    if element_type not in INNER_NODES:
        return points, cells
    vertex_count = shape_of(element_type).vertex_count
    surroundings = INNER_NODES[element_type]
    cells = cells.copy()
    use_counts = np.zeros(len(points), dtype=np.int64)
    use_counts[cells[:, :vertex_count]] = 1

    # Edges come first, then faces and then the cell, which differ in their numbers of vertices.
    for size in sorted({len(amid) for amid in surroundings}):
        chosen = [index for index, amid in enumerate(surroundings) if len(amid) == size]
        columns = vertex_count + np.array(chosen)
        vertices = cells[:, [surroundings[index] for index in chosen]].reshape(-1, size)
        entities = RowIndex(vertices)
        listed = cells[:, columns].ravel()
        nodes = listed[entities.first_listings]
        _check_places(points, listed, nodes[entities.row_of_listing], vertices, path)

        use_counts += np.bincount(nodes, minlength=len(points))
        is_shared = use_counts[nodes] > 1
        copies = points[nodes[is_shared]]
        nodes[is_shared] = len(points) + np.arange(len(copies))
        points = np.vstack([points, copies])
        use_counts = np.append(use_counts, np.ones(len(copies), dtype=np.int64))
        cells[:, columns] = nodes[entities.row_of_listing].reshape(len(cells), -1)
    return points, cells


def _check_places(
    points: Array, listed: Indices, kept: Indices, vertices: Indices, path: Path
) -> None:
    """Refuse to merge inner nodes that lie apart, given the vertices around each."""
    is_merged = listed != kept
    gaps = np.linalg.norm(points[listed[is_merged]] - points[kept[is_merged]], axis=1)
    sizes = np.linalg.norm(np.ptp(points[vertices[is_merged]], axis=1), axis=1)
    if np.any(gaps > _SAME_PLACE * sizes):
        raise InputError(
            f"the mesh {path} has cells that share an edge or a face, but put its middle node in "
            "different places"
        )
