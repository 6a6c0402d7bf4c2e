"""Brings a loaded mesh into the form that DOLFINx takes.

DOLFINx gives each entity a single tag, while the groups of a file may overlap. So each combination
of groups that occurs gets a tag of its own, and a group is the set of all tags whose combination
includes it. With the overlapping groups A and B, for instance::

    tag 1: only in B        A = (2, 3)
    tag 2: only in A        B = (1, 3)
    tag 3: in both
"""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type

from pdeflow.core.arrays import Array, Indices
from pdeflow.io.meshes.loading import LoadedMesh, Members
from pdeflow.io.meshes.serendipity import SERENDIPITY_TYPES, add_inner_nodes

type GroupName = str | int
"""The name or the number of a group."""


@dataclass(frozen=True)
class TaggedEntities:
    """The cells, or the facets, that are in any group.

    Attributes:
        vertices: One row of node indices for each entity.
        tags: The tag of each entity, counted from 1.
        tags_by_group: The tags that make up each group, under both its name and its number.
    """

    vertices: Indices
    tags: Indices
    tags_by_group: dict[GroupName, tuple[int, ...]]

    def without_arrays(self) -> "TaggedEntities":
        """Return a copy whose arrays have no rows."""
        return replace(self, vertices=self.vertices[:0], tags=self.tags[:0])


@dataclass(frozen=True)
class PreparedMesh:
    """The arguments from which DOLFINx builds a mesh and its tags.

    Attributes:
        cell_name: The DOLFINx name of the cells, such as "triangle".
        degree: The polynomial degree of the geometry.
        points: The coordinates of the nodes, of shape (nodes, geometric dimension).
        cells: One row of node indices for each cell, in DOLFINx's order.
        cells_per_facet: The most cells that share a facet. It exceeds 2 where a network branches.
        tagged_cells: The cells that are in groups.
        tagged_facets: The facets that are in groups.
        ignores_case: Whether names that differ only by case are the same name.
        passed_over: What the files hold beside the mesh and its groups.
        doubts: The warnings for the user.
    """

    cell_name: str
    degree: int
    points: Array
    cells: Indices
    cells_per_facet: int
    tagged_cells: TaggedEntities
    tagged_facets: TaggedEntities
    ignores_case: bool
    passed_over: list[str]
    doubts: list[str]

    def without_arrays(self) -> "PreparedMesh":
        """Return a copy whose arrays have no rows, for the ranks that did not read the file."""
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            tagged_cells=self.tagged_cells.without_arrays(),
            tagged_facets=self.tagged_facets.without_arrays(),
        )


def prepare_mesh(loaded: LoadedMesh) -> PreparedMesh:
    """Return the cells in DOLFINx's order, with only the nodes that they use, and their tags."""
    cells = loaded.cells
    points = cells.points
    nodes = cells.nodes
    if cells.element_type in SERENDIPITY_TYPES:
        points, nodes = add_inner_nodes(points, nodes)

    is_used = np.zeros(len(points), dtype=bool)
    is_used[nodes] = True
    new_index = np.cumsum(is_used) - 1
    vtk_to_dolfinx = cell_perm_vtk(to_type(cells.shape.name), nodes.shape[1])
    return PreparedMesh(
        cell_name=cells.shape.name,
        degree=cells.degree,
        points=np.ascontiguousarray(points[is_used, : cells.geometric_dimension]),
        cells=np.ascontiguousarray(new_index[nodes][:, vtk_to_dolfinx]),
        cells_per_facet=int(cells.facets.counts.max()),
        tagged_cells=_tag_entities(loaded.cell_groups, cells.vertices, new_index),
        tagged_facets=_tag_entities(loaded.facet_groups, cells.facets.rows, new_index),
        ignores_case=loaded.ignores_case,
        passed_over=loaded.passed_over,
        doubts=loaded.doubts,
    )


def _tag_entities(groups: Members, vertices: Indices, new_index: Indices) -> TaggedEntities:
    """Tag the cells, or the facets, by the combination of groups that each is in."""
    # Each group splits the combinations that it meets, by giving its members new labels. So the
    # work grows with the sizes of the groups, and not with their number times that of the entities.
    labels = np.zeros(len(vertices), dtype=np.int64)
    next_label = 1
    for members in reversed(groups.values()):
        met, position = np.unique(labels[members], return_inverse=True)
        labels[members] = next_label + position
        next_label += len(met)

    is_tagged = labels > 0
    is_label_left = np.zeros(next_label, dtype=bool)
    is_label_left[labels[is_tagged]] = True
    tag_of_entity = np.cumsum(is_label_left, dtype=np.int32)[labels]

    tags_by_group: dict[GroupName, tuple[int, ...]] = {}
    for key, members in groups.items():
        tags = tuple(np.unique(tag_of_entity[members]).tolist())
        for name in (key.name, key.number):
            if name is not None:
                # Groups that share a name are joined under it.
                tags_by_group[name] = tags_by_group.get(name, ()) + tags
    return TaggedEntities(new_index[vertices[is_tagged]], tag_of_entity[is_tagged], tags_by_group)
