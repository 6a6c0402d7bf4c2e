"""Finds parts of a mesh that touch or overlap but are not joined.

In a conforming mesh, a vertex lies in no cell but those of which it is a vertex. So one test finds
coincident nodes, meshes that do not match on a shared face, hanging nodes and parts that overlap:
whether a vertex of the boundary lies in or on another cell. Cells count as straight here.
"""

import numpy as np
from scipy.spatial import KDTree

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.io.meshes.cells import Cells
from pdeflow.io.meshes.text import shown_point

# A vertex touches a cell if the gap is at most this fraction of the vertex's distance to its
# nearest neighbour. That allows for coordinates of seven digits, and leaves thin layers alone.
_GAP_TOLERANCE = 1e-4

# Each cell is tested against this many vertices near its centre: those of a hexahedron, and as many
# again. A bound keeps the work linear where cells are slender, and one contact is proof enough.
_NEAREST_VERTICES = 16

# Cells are tested in batches of this size, to bound the memory and to stop at the first contact.
_BATCH_SIZE = 20_000


def contact_doubt(cells: Cells) -> str | None:
    """Return a doubt that says where parts of the mesh touch without being joined, if any do."""
    contact = _find_contact(cells)
    if contact is None:
        return None
    vertex, cell = contact
    place = shown_point(cells.points[vertex, : cells.geometric_dimension])
    remedy = (
        "merge the duplicate nodes or mesh the parts as one (BooleanFragments or Coherence in "
        "Gmsh, merged instances in Abaqus, Form Union in COMSOL)"
    )
    if cells.piece_of_node[vertex] == cells.piece_of_node[cells.vertices[cell, 0]]:
        return (
            f"it has cells that touch but share no nodes, as at {place}, so it is not connected "
            f"there and nothing flows across; unless that is a crack, {remedy}"
        )
    return (
        f"it has {cells.piece_count} pieces, of which some touch or overlap but share no nodes, as "
        f"at {place}, so they are not connected and nothing flows between them; {remedy}"
    )


def _find_contact(cells: Cells) -> tuple[int, int] | None:
    """Return a vertex of the boundary and a foreign cell that it lies in, if there are such."""
    boundary_vertices = np.unique(cells.facets.rows[cells.is_on_boundary])
    if len(boundary_vertices) == 0:
        return None
    tree = KDTree(cells.points[boundary_vertices])

    # One piece can touch itself only at its boundary, but another piece may lie deep inside it.
    candidates = np.arange(len(cells.vertices))
    if cells.piece_count == 1:
        boundary_listings = cells.facets.first_listings[cells.is_on_boundary]
        candidates = np.unique(boundary_listings // len(cells.shape.facets))
    allowed_gaps = _GAP_TOLERANCE * _spacings(cells, boundary_vertices)

    for start in range(0, len(candidates), _BATCH_SIZE):
        batch = candidates[start : start + _BATCH_SIZE]
        near_cells, near_points = _near_pairs(cells.points[cells.vertices[batch]], tree)
        pair_cells = batch[near_cells]
        pair_vertices = boundary_vertices[near_points]
        is_foreign = (cells.vertices[pair_cells] != pair_vertices[:, None]).all(axis=1)
        pair_cells = pair_cells[is_foreign]
        pair_vertices = pair_vertices[is_foreign]
        for simplex in cells.shape.simplices:
            corners = cells.points[cells.vertices[pair_cells][:, simplex]]
            touches = _is_within(cells.points[pair_vertices], corners, allowed_gaps[pair_vertices])
            if touches.any():
                first = touches.argmax()
                return int(pair_vertices[first]), int(pair_cells[first])
    return None


def _spacings(cells: Cells, vertices: Indices) -> Array:
    """Return, at the index of each of some vertices, the distance to the next one in its cells."""
    is_wanted = np.zeros(len(cells.points), dtype=bool)
    is_wanted[vertices] = True
    spacings = np.full(len(cells.points), np.inf)
    for column in range(cells.shape.vertex_count):
        rows = cells.vertices[is_wanted[cells.vertices[:, column]]]
        offsets = cells.points[np.delete(rows, column, axis=1)] - cells.points[rows[:, [column]]]
        np.minimum.at(spacings, rows[:, column], np.linalg.norm(offsets, axis=2).min(axis=1))
    return spacings


def _near_pairs(corners: Array, tree: KDTree) -> tuple[Indices, Indices]:
    """Pair cells, given by their corners, with the points of a tree in the ball around each."""
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    radii *= 1 + 2 * _GAP_TOLERANCE
    distances, nearest = tree.query(centres, _NEAREST_VERTICES, distance_upper_bound=radii.max())
    is_near = distances <= radii[:, None]
    return np.nonzero(is_near)[0], nearest[is_near]


def _is_within(points: Array, corners: Array, gaps: Array) -> Mask:
    """Return whether each point lies in its simplex, or outside it by at most its gap."""
    edges = corners[:, 1:] - corners[:, :1]
    offsets = points - corners[:, 0]
    metrics = edges @ edges.mT
    # A simplex without volume has no barycentric coordinates, and so holds no point. Nearly flat
    # ones may overflow, and then hold none either.
    with np.errstate(all="ignore"):
        has_volume = np.linalg.det(metrics) > 0
        metrics[~has_volume] = np.eye(edges.shape[1])
        gradients = np.linalg.solve(metrics, edges)
        weights = np.einsum("pij,pj->pi", gradients, offsets)
        # A shell or a line has directions that its barycentric coordinates do not see.
        off_plane = np.linalg.norm(offsets - np.einsum("pi,pij->pj", weights, edges), axis=1)
        weights = np.column_stack([1 - weights.sum(axis=1), weights])
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        outside = (-weights / np.linalg.norm(gradients, axis=2)).max(axis=1)
    return np.asarray(has_volume & (outside <= gaps) & (off_plane <= gaps))
