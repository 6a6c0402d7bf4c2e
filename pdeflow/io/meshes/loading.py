"""Loads a mesh on one rank: its cells, the members of its groups, and what is doubtful about it."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdeflow.core.arrays import Indices
from pdeflow.io.meshes.arrays import Group, GroupKey, MeshArrays
from pdeflow.io.meshes.cells import Cells
from pdeflow.io.meshes.contact import contact_doubt
from pdeflow.io.meshes.facet_file import read_facet_groups
from pdeflow.io.meshes.formats import read_mesh_arrays
from pdeflow.io.meshes.hollow import hollow_doubt
from pdeflow.io.meshes.node_sets import FacetsOfNodes
from pdeflow.io.meshes.rows import ABSENT

type Members = dict[GroupKey, Indices]
"""The distinct cells, or facets, of each group that has any."""


@dataclass(frozen=True)
class LoadedMesh:
    """A whole mesh that has been checked.

    Attributes:
        cells: The cells, with their nodes and their facets.
        cell_groups: The indices of the cells in each group.
        facet_groups: The indices of the facets in each group.
        ignores_case: Whether names that differ only by case are the same name.
        passed_over: What the files hold beside the mesh and its groups, each as a noun phrase.
        doubts: The warnings for the user, each of which names its file.
    """

    cells: Cells
    cell_groups: Members
    facet_groups: Members
    ignores_case: bool
    passed_over: list[str]
    doubts: list[str]


def load_mesh(file: Path, facet_file: Path | None) -> LoadedMesh:
    """Read and check a mesh. Not collective.

    Args:
        file: The mesh file.
        facet_file: A second file with facet groups, or None.

    Raises:
        InputError: If a file cannot be read, or the two do not belong together.
    """
    arrays = read_mesh_arrays(file)
    cells = Cells(arrays, file)
    dimension = cells.shape.dimension
    passed_over = [*arrays.passed_over, *_unused_parts(arrays, cells)]
    losses: list[str] = []
    cell_groups = _members(arrays.groups, cells, dimension, losses)
    facet_groups = _members(arrays.groups, cells, dimension - 1, losses)
    facet_groups |= _members_from_nodes(arrays, cells, facet_groups, passed_over)

    facet_doubts: list[str] = []
    facet_file = facet_file or arrays.facet_file
    if facet_file is not None:
        groups, facet_doubts = read_facet_groups(facet_file, cells, file)
        added = _members(groups, cells, dimension - 1, losses)
        facet_groups = _without_namesakes(facet_groups, added, passed_over) | added

    passed_over += losses
    has_only_cell_groups = bool(cell_groups) and not facet_groups
    doubts = [
        *arrays.doubts,
        _loss_doubt(losses),
        hollow_doubt(cells, arrays.model_dimension, has_only_cell_groups),
        contact_doubt(cells),
    ]
    warnings = [f"the mesh {file}: {doubt}" for doubt in doubts if doubt is not None]
    warnings += [f"the facet file {facet_file}: {doubt}" for doubt in facet_doubts]
    return LoadedMesh(cells, cell_groups, facet_groups, arrays.ignores_case, passed_over, warnings)


def _unused_parts(arrays: MeshArrays, cells: Cells) -> list[str]:
    """Describe the nodes, the elements and the groups that are neither cells nor facets."""
    notes = []
    unused_count = np.count_nonzero(~cells.is_used)
    if unused_count:
        notes.append(f"nodes that no cell uses: {unused_count:,}")

    facet_dimension = cells.shape.dimension - 1
    counts: Counter[str] = Counter()
    for block in arrays.blocks:
        if block.dimension < facet_dimension and len(block.nodes) > 0:
            counts[block.element_type] += len(block.nodes)
    notes += [f"elements of the type {name}: {count:,}" for name, count in counts.items()]
    for key in dict.fromkeys(group.key for group in arrays.groups):
        if key.dimension < facet_dimension:
            kind = "edges" if key.dimension else "points"
            notes.append(f"the group {key} of {kind}, which are neither cells nor facets")
    return notes


def _members(groups: list[Group], cells: Cells, dimension: int, losses: list[str]) -> Members:
    """Find the entities of the groups of one dimension in the mesh, and note those it lacks."""
    parts: dict[GroupKey, list[Indices]] = {}
    for group in groups:
        if group.key.dimension == dimension:
            parts.setdefault(group.key, []).append(cells.find(dimension, group.entities))

    members = {}
    for key, found in parts.items():
        indices = np.concatenate(found)
        is_absent = indices == ABSENT
        if is_absent.any():
            losses.append(
                f"elements of the group {key} that are not on the mesh: "
                f"{is_absent.sum():,} of {len(indices):,}"
            )
        if not is_absent.all():
            members[key] = np.unique(indices[~is_absent])
    return members


def _loss_doubt(losses: list[str]) -> str | None:
    if not losses:
        return None
    others = f", and some of {len(losses) - 1} more group(s)" if len(losses) > 1 else ""
    return (
        f"it has {losses[0]}{others}; they are left out, so if they should count, save the cells "
        "beside them too (in Gmsh, by a physical group), or embed them in the mesh"
    )


def _members_from_nodes(
    arrays: MeshArrays, cells: Cells, facet_groups: Members, passed_over: list[str]
) -> Members:
    """Return the facet groups that sets of nodes stand for, unless their names are taken."""
    if not arrays.node_sets:
        return {}
    taken = {key.name.upper() for key in facet_groups if key.name is not None}
    facets_of = FacetsOfNodes(cells)
    members = {}
    for name, nodes in arrays.node_sets.items():
        if name.upper() in taken:
            continue
        facets = facets_of(nodes)
        if facets is None:
            passed_over.append(f"the node set {name!r}, whose nodes are not just those of facets")
        elif facets_of.are_ambiguous(facets):
            passed_over.append(
                f"the node set {name!r}, whose nodes also span a side that it may not mean; "
                "define a surface in its place"
            )
        else:
            members[GroupKey(cells.shape.dimension - 1, name, None)] = facets
    return members


def _without_namesakes(groups: Members, others: Members, passed_over: list[str]) -> Members:
    """Leave out the groups that share a name or a number with one of the others."""
    taken = {name for key in others for name in (key.name, key.number)} - {None}
    kept = {}
    for key, members in groups.items():
        if key.name in taken or key.number in taken:
            passed_over.append(f"the mesh file's facet group {key}, which the facet file replaces")
        else:
            kept[key] = members
    return kept
