"""Takes a set of nodes for the facets between them, where the nodes are exactly those of facets.

Abaqus puts boundary conditions on sets of nodes, so such a set is often all that names a boundary.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.io.meshes.arrays import in_space
from pdeflow.io.meshes.cells import Cells
from pdeflow.io.meshes.shapes import INNER_NODES

# Facets that meet at more than 50 degrees are on different sides. An octagon is still round.
_CREASE_COSINE = np.cos(np.radians(50))


class FacetsOfNodes:
    """Finds the facets of a mesh that a set of nodes stands for."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._points = in_space(cells.points)
        self._cells_at_node = _incidence(cells.vertices, len(cells.points))
        self._facets_at_node = _incidence(cells.facets.rows, len(cells.points))
        self._is_vertex = np.diff(self._cells_at_node.indptr) > 0

    def __call__(self, nodes: Indices) -> Indices | None:
        """Return the facets of some distinct nodes, or None if those are points or a region."""
        facet_vertices = self._cells.facets.rows
        vertices = nodes[self._is_vertex[nodes]]
        facets = _enclosed(self._facets_at_node, vertices, facet_vertices.shape[1])
        if len(vertices) < len(nodes) and self._cells.degree == 2:
            facets = facets[self._have_edge_nodes_among(facets, nodes)]
        if len(facets) == 0:
            return None

        # At a corner, an interior facet may join two nodes of the boundary without being meant.
        on_boundary = facets[self._cells.is_on_boundary[facets]]
        if len(np.unique(facet_vertices[on_boundary])) == len(vertices):
            return on_boundary
        if len(_enclosed(self._cells_at_node, vertices, self._cells.shape.vertex_count)) > 0:
            return None
        return facets if len(np.unique(facet_vertices[facets])) == len(vertices) else None

    def are_ambiguous(self, facets: Indices) -> bool:
        """Return whether some side of a group has only vertices that its other sides have too.

        The nodes on the top and the bottom of a plate one cell thick also span its rim.
        """
        cells = self._cells
        if cells.degree == 2 or cells.shape.dimension == 1:  # The nodes amid the edges have told.
            return False
        vertices = cells.facets.rows[facets]
        sides = _sides(vertices, self._points)
        listed = np.column_stack([vertices.ravel(), np.repeat(sides, vertices.shape[1])])
        vertex_of_pair, side_of_pair = np.unique(listed, axis=0).T
        is_on_one_side = np.bincount(vertex_of_pair)[vertex_of_pair] == 1
        return len(np.unique(side_of_pair[is_on_one_side])) <= int(sides.max())

    def _have_edge_nodes_among(self, facets: Indices, nodes: Indices) -> Mask:
        """Return which facets of second-order cells have all nodes of their edges in a set."""
        cells = self._cells
        listings = cells.facets.first_listings[facets]
        owners, local_facets = np.divmod(listings, len(cells.shape.facets))
        inner_nodes = INNER_NODES[cells.element_type]
        is_on_facet = np.array(
            [
                [len(amid) == 2 and set(amid) <= set(facet) for amid in inner_nodes]
                for facet in cells.shape.facets
            ]
        )
        is_listed = np.isin(cells.nodes[owners, cells.shape.vertex_count :], nodes)
        return np.asarray((is_listed | ~is_on_facet[local_facets]).all(axis=1))


def _sides(facets: Indices, points: Array) -> Indices:
    """Number the smooth sides that some facets form, given their vertices."""
    directions = points[facets[:, 1]] - points[facets[:, 0]]
    if facets.shape[1] > 2:
        directions = np.cross(directions, points[facets[:, 2]] - points[facets[:, 0]])
    lengths = np.linalg.norm(directions, axis=1)
    incidence = _incidence(facets, len(points))
    first, second = (incidence.T @ incidence).nonzero()
    alignments = np.abs(np.einsum("ij,ij->i", directions[first], directions[second]))
    is_smooth = alignments >= _CREASE_COSINE * lengths[first] * lengths[second]
    entries = np.ones(np.count_nonzero(is_smooth), dtype=bool)
    links = csr_array((entries, (first[is_smooth], second[is_smooth])), shape=(len(facets),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])


def _incidence(entities: Indices, node_count: int) -> csr_array:
    """Return a matrix whose row for a node lists the entities that have it."""
    columns = np.repeat(np.arange(len(entities)), entities.shape[1])
    entries = np.ones(len(columns), dtype=bool)
    return csr_array((entries, (entities.ravel(), columns)), shape=(node_count, len(entities)))


def _enclosed(incidence: csr_array, vertices: Indices, vertex_count: int) -> Indices:
    """Return the entities that have all their vertices among the given ones."""
    entities, counts = np.unique(incidence[vertices].indices, return_counts=True)
    return np.asarray(entities[counts == vertex_count])
