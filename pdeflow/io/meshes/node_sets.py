"""Takes a set of nodes for the facets between them, where the nodes are exactly those of facets.

Abaqus puts boundary conditions on sets of nodes, so such a set is often all that names a boundary.
"""

import numpy as np
from scipy.sparse import csr_array

from pdeflow.core.arrays import Indices
from pdeflow.io.meshes.cells import Cells


class FacetsOfNodes:
    """Finds the facets of a mesh that a set of nodes stands for."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._cells_at_node = _incidence(cells.vertices, len(cells.points))
        self._facets_at_node = _incidence(cells.facets.rows, len(cells.points))
        self._is_vertex = np.diff(self._cells_at_node.indptr) > 0

    def __call__(self, nodes: Indices) -> Indices | None:
        """Return the facets of some distinct nodes, or None if those are points or a region."""
        facet_vertices = self._cells.facets.rows
        vertices = nodes[self._is_vertex[nodes]]
        facets = _enclosed(self._facets_at_node, vertices, facet_vertices.shape[1])
        if len(facets) == 0:
            return None

        # At a corner, an interior facet may join two nodes of the boundary without being meant.
        on_boundary = facets[self._cells.is_on_boundary[facets]]
        if len(np.unique(facet_vertices[on_boundary])) == len(vertices):
            return on_boundary
        if len(_enclosed(self._cells_at_node, vertices, self._cells.shape.vertex_count)) > 0:
            return None
        return facets if len(np.unique(facet_vertices[facets])) == len(vertices) else None


def _incidence(entities: Indices, node_count: int) -> csr_array:
    """Return a matrix whose row for a node lists the entities that have it."""
    columns = np.repeat(np.arange(len(entities)), entities.shape[1])
    entries = np.ones(len(columns), dtype=bool)
    return csr_array((entries, (entities.ravel(), columns)), shape=(node_count, len(entities)))


def _enclosed(incidence: csr_array, vertices: Indices, vertex_count: int) -> Indices:
    """Return the entities that have all their vertices among the given ones."""
    entities, counts = np.unique(incidence[vertices].indices, return_counts=True)
    return np.asarray(entities[counts == vertex_count])
