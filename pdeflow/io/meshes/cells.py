"""The cells of a mesh and their facets, on one rank and with the nodes numbered as in the file."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.errors import InputError
from pdeflow.io.meshes.arrays import MeshArrays
from pdeflow.io.meshes.inner_nodes import with_own_inner_nodes
from pdeflow.io.meshes.rows import ABSENT, RowIndex
from pdeflow.io.meshes.shapes import CELL_TYPES, node_count, shape_of
from pdeflow.io.meshes.text import shown_point

# A coordinate is constant if it varies by at most this fraction of the mesh's size, which allows
# for the round-off of a mesh generator.
_FLATNESS_TOLERANCE = 1e-12

# No choice of units gives a larger coordinate, and the square of a volume would overflow.
_LARGEST_COORDINATE = 1e50


class Cells:
    """The elements of a file that have the highest dimension.

    Args:
        arrays: What the file holds.
        path: The file's path, for error messages.

    Attributes:
        element_type: meshio's name for the type of the cells.
        shape: Their shape.
        degree: The polynomial degree of their geometry.
        points: The coordinates of all nodes in the file, used or not.
        nodes: One row of node indices for each cell, in VTK's order.
        vertices: The leading columns of `nodes`, which are the cells' vertices.
        is_used: For each node, whether a cell has it.
        geometric_dimension: The number of coordinates, without trailing ones that are constant.

    Raises:
        InputError: If the cells are absent, of several types, of an unsupported type, or invalid.
    """

    def __init__(self, arrays: MeshArrays, path: Path) -> None:
        self.element_type, listings = _highest_elements(arrays, path)
        self.shape = shape_of(self.element_type)
        self.degree = 1 if listings.shape[1] == self.shape.vertex_count else 2
        points = np.asarray(arrays.points, dtype=np.float64)
        _check_nodes(points, listings, self.shape.dimension, path)

        # Some formats list a cell once for each group that it is in.
        self._index = RowIndex(listings[:, : self.shape.vertex_count])
        in_file_order = np.argsort(self._index.first_listings)
        self._cell_of_row = np.argsort(in_file_order)
        distinct = listings[self._index.first_listings[in_file_order]]
        self.points, self.nodes = with_own_inner_nodes(self.element_type, points, distinct, path)
        self.vertices: Indices = self.nodes[:, : self.shape.vertex_count]

        self.is_used: Mask = np.zeros(len(self.points), dtype=bool)
        self.is_used[self.nodes] = True
        self.geometric_dimension = _varying_axes(self.points[self.is_used], self.shape.dimension)
        # Two simplices with two facets in common would be the same cell.
        if len(self.shape.simplices) > 1:
            self._refuse_doublets(path)

    @cached_property
    def facets(self) -> RowIndex:
        """The facets by their vertices. Each cell lists its own, in the order of its shape's."""
        listings = self.vertices[:, self.shape.facets]
        return RowIndex(listings.reshape(-1, listings.shape[2]))

    @cached_property
    def is_on_boundary(self) -> Mask:
        """For each facet, whether only one cell has it."""
        return np.asarray(self.facets.counts == 1)

    @cached_property
    def piece_of_node(self) -> Indices:
        """For each vertex, a number that is the same throughout a connected piece of the mesh."""
        first = np.repeat(self.vertices[:, 0], self.shape.vertex_count - 1)
        others = self.vertices[:, 1:].ravel()
        size = len(self.points)
        links = coo_array((np.ones(len(first), dtype=bool), (first, others)), shape=(size, size))
        return np.asarray(connected_components(links, directed=False)[1])

    @cached_property
    def piece_count(self) -> int:
        """The number of pieces that share no node with each other."""
        return int(np.count_nonzero(np.bincount(self.piece_of_node[self.vertices[:, 0]])))

    def find(self, dimension: int, entities: Indices) -> Indices:
        """Return the index of each of some cells or facets, or `ABSENT` if the mesh lacks it.

        Args:
            dimension: That of the cells, or one less for facets.
            entities: One row of node indices for each entity, with the vertices first.
        """
        index = self._index if dimension == self.shape.dimension else self.facets
        vertex_count = index.rows.shape[1]
        if entities.shape[1] < vertex_count:
            return np.full(len(entities), ABSENT)
        found = index.find(entities[:, :vertex_count].astype(np.int64))
        if index is self._index:
            return np.where(found == ABSENT, ABSENT, self._cell_of_row[found])
        return found

    def _refuse_doublets(self, path: Path) -> None:
        """Refuse two cells that share several facets, on which DOLFINx corrupts its memory."""
        facets = self.facets.row_of_listing
        cells = np.arange(len(facets)) // len(self.shape.facets)
        incidence = coo_array((np.ones(len(facets), dtype=np.int8), (cells, facets))).tocsr()
        shared = (incidence @ incidence.T).tocoo()
        doublets = shared.row[(shared.data > 1) & (shared.row != shared.col)]
        if len(doublets) > 0:
            place = shown_point(self.points[self.vertices[doublets[0]]].mean(axis=0))
            raise InputError(
                f"the mesh {path} has two cells that share more than one facet, near {place}, "
                "which DOLFINx cannot take; merge them into one, or mesh again"
            )


def _highest_elements(arrays: MeshArrays, path: Path) -> tuple[str, Indices]:
    """Return meshio's name for the type of the cells, and their nodes."""
    filled_blocks = [block for block in arrays.blocks if len(block.nodes) > 0]
    dimension = max((block.dimension for block in filled_blocks), default=0)
    if dimension == 0:
        raise InputError(f"the mesh {path} has no cells")

    cell_blocks = [block for block in filled_blocks if block.dimension == dimension]
    types = sorted({block.element_type for block in cell_blocks})
    if len(types) > 1 or types[0] not in CELL_TYPES:
        raise InputError(
            f"the mesh {path} has cells of the type {' and '.join(types)}; it must have just one "
            f"of {', '.join(sorted(CELL_TYPES))}"
        )
    if any(block.nodes.shape[1:] != (node_count(types[0]),) for block in cell_blocks):
        raise InputError(f"the mesh {path} has cells with too few or too many nodes for their type")
    return types[0], np.vstack([block.nodes for block in cell_blocks]).astype(np.int64)


def _check_nodes(points: Array, cells: Indices, dimension: int, path: Path) -> None:
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise InputError(f"the mesh {path} has too few or too many coordinates for its cells")
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(f"the mesh {path} has cells whose nodes it does not list")
    if not np.diff(np.sort(cells)).all():
        raise InputError(f"the mesh {path} has a collapsed cell, which lists one node twice")
    is_finite = (np.abs(points) < _LARGEST_COORDINATE).all(axis=1)
    if not is_finite[cells].all():
        raise InputError(f"the mesh {path} has coordinates that are not finite")


def _varying_axes(points: Array, dimension: int) -> int:
    """Count the coordinates without the trailing constant ones, but at least `dimension`."""
    extents = np.ptp(points, axis=0)
    count: int = points.shape[1]
    while count > dimension and extents[count - 1] <= _FLATNESS_TOLERANCE * extents.max():
        count -= 1
    return count
