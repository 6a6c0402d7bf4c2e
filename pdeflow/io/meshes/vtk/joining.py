"""Joins the pieces of a grid through the points that they share."""

import itertools

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pdeflow.core.arrays import Array, Indices
from pdeflow.io.meshes.arrays import MeshArrays
from pdeflow.io.meshes.cell_data import CellData, with_groups
from pdeflow.io.meshes.rows import rows_by_value
from pdeflow.io.meshes.vtk.cell_types import element_block
from pdeflow.io.meshes.vtk.piece import Piece, is_ghost

# Two listings of a point agree up to this fraction of the mesh's size. They differ by round-off,
# since DOLFINx computes the points of a function space anew in each cell.
_SAME_POINT_TOLERANCE = 1e-10

# A listing of a point is linked to this many of the nearest. No vertex has twice as many cells, so
# the links join all its listings.
_LINKED_LISTINGS = 32


def join_pieces(pieces: list[Piece]) -> MeshArrays:
    """Make one mesh of the pieces, in which each point and each cell occurs once."""
    # A rank that had no cells may not have written its arrays.
    pieces = [piece for piece in pieces if len(piece.codes) > 0] or pieces[:1]
    points = np.vstack([piece.points for piece in pieces])
    first_points = itertools.accumulate((len(piece.points) for piece in pieces), initial=0)
    connectivity = np.concatenate(
        [piece.connectivity + first for piece, first in zip(pieces, first_points, strict=False)]
    )
    numbers = _point_numbers(pieces, points)
    _, kept_listings, node_of_listing = np.unique(numbers, return_index=True, return_inverse=True)
    points = points[kept_listings]
    connectivity = node_of_listing[connectivity]

    sizes = np.concatenate([piece.sizes for piece in pieces])
    codes = np.concatenate([piece.codes for piece in pieces])
    starts = np.cumsum(sizes) - sizes
    arrays = {
        name: np.concatenate([piece.cell_arrays[name] for piece in pieces])
        for name in pieces[0].cell_arrays
        if all(name in piece.cell_arrays for piece in pieces)
    }
    kept_cells = np.arange(len(codes))
    if len(pieces) > 1:
        kept_cells = np.flatnonzero(~is_ghost(arrays, len(codes)))

    blocks = []
    block_cells = []
    for code, rows in rows_by_value(codes[kept_cells]).items():
        for size, alike in rows_by_value(sizes[kept_cells[rows]]).items():
            cells = kept_cells[rows[alike]]
            nodes = connectivity[starts[cells, None] + np.arange(size)]
            blocks.append(element_block(code, nodes, points))
            block_cells.append(cells)
    by_block = {name: [values[cells] for cells in block_cells] for name, values in arrays.items()}
    return with_groups(points, blocks, CellData(by_block, field_data=pieces[0].field_data))


def _point_numbers(pieces: list[Piece], points: Array) -> Indices:
    """Return a number for each listing of a point, which is the same for those of one point."""
    known_ids = [piece.point_ids for piece in pieces if piece.point_ids is not None]
    has_ids = len(known_ids) == len(pieces)
    # For a discontinuous function, DOLFINx gives each cell points of its own.
    is_broken_up = has_ids and all(len(piece.connectivity) == len(piece.points) for piece in pieces)
    if len(points) == 0 or (len(pieces) == 1 and not is_broken_up):
        return np.arange(len(points))

    tolerance = _SAME_POINT_TOLERANCE * np.ptp(points, axis=0).max()
    if has_ids and not is_broken_up:
        ids = np.concatenate(known_ids)
        _, first_listings, id_of_listing = np.unique(ids, return_index=True, return_inverse=True)
        # The filters of VTK write an array of the same name, whose numbers hold within one piece.
        if np.abs(points - points[first_listings[id_of_listing]]).max() <= tolerance:
            return np.asarray(id_of_listing)
    return _numbers_by_position(points, tolerance)


def _numbers_by_position(points: Array, tolerance: float) -> Indices:
    """Return a number for each point, which is the same for points that coincide."""
    distinct, listing_to_distinct = np.unique(points, axis=0, return_inverse=True)
    count = len(distinct)
    distances, nearest = KDTree(distinct).query(
        distinct, _LINKED_LISTINGS, distance_upper_bound=tolerance
    )
    rows, columns = np.nonzero(np.isfinite(distances))
    links = coo_array((np.ones(len(rows)), (rows, nearest[rows, columns])), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1][listing_to_distinct])
