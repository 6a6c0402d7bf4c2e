"""Reads facet groups from a second file, and matches them to the mesh by their coordinates."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pdeflow.core.arrays import Array, Indices
from pdeflow.errors import InputError
from pdeflow.io.files import reading
from pdeflow.io.gzipped import without_gz
from pdeflow.io.meshes.arrays import Group, MeshArrays, in_space
from pdeflow.io.meshes.cells import Cells
from pdeflow.io.meshes.dolfin.markers import is_marker_file, read_facet_markers
from pdeflow.io.meshes.formats import read_mesh_arrays
from pdeflow.io.meshes.rows import ABSENT
from pdeflow.io.meshes.text import shown_point

# Two files mean the same node if they differ by at most this fraction of the largest coordinate,
# which allows for one of them having six digits or single precision.
_POSITION_TOLERANCE = 1e-5

# And every other vertex must be this many times as far away, so that there is no mistaking them.
_LEAST_MARGIN = 10


def read_facet_groups(file: Path, cells: Cells, mesh_file: Path) -> tuple[list[Group], list[str]]:
    """Return the facet groups of a file, in the nodes of a mesh, and any doubts about them.

    Args:
        file: The file with the facet groups.
        cells: The cells of the mesh.
        mesh_file: The file of the mesh, for error messages.

    Raises:
        InputError: If the file has no facet groups, or has a facet that the mesh lacks.
    """
    with reading(file, "facet file"):
        if is_marker_file(file):
            groups, doubts = read_facet_markers(file, cells, mesh_file)
            if without_gz(mesh_file).suffix.lower() != ".xml":
                doubts.append(
                    "it has no coordinates, so it fits only a mesh that is still numbered as it "
                    "was in DOLFIN; check that the groups lie where they should"
                )
            return groups, doubts

    arrays = read_mesh_arrays(file, "facet file")
    dimension = cells.shape.dimension - 1
    groups = [group for group in arrays.groups if group.key.dimension == dimension]
    if not groups:
        raise InputError(
            f"{file} has no facet groups for the mesh {mesh_file}, which would be elements of "
            f"dimension {dimension} with integer tags or in named sets"
        )

    vertex_count = cells.facets.rows.shape[1]
    listed = [group.entities[:, :vertex_count] for group in groups]
    with reading(file, "facet file"):
        new_index = _match_nodes(arrays, np.unique(np.concatenate(listed, axis=None)), cells)
    matched = []
    for group, vertices in zip(groups, listed, strict=True):
        is_absent = cells.find(dimension, new_index[vertices]) == ABSENT
        if is_absent.any():
            centre = arrays.points[vertices[is_absent.argmax()]].mean(axis=0)
            raise InputError(
                f"{file} does not belong to the mesh {mesh_file}: {is_absent.sum()} of the "
                f"{len(vertices)} facets in its group {group.key} match no single facet of the "
                f"mesh, such as the one at {shown_point(centre)}"
            )
        matched.append(Group(group.key, new_index[vertices]))
    return matched, arrays.doubts


def _match_nodes(arrays: MeshArrays, nodes: Indices, cells: Cells) -> Indices:
    """Return, at the index of each of some nodes of the second file, the mesh's or `ABSENT`."""
    if nodes.min() < 0 or nodes.max() >= len(arrays.points):
        raise ValueError("it has facets whose nodes it does not list")
    wanted = _like_mesh(np.asarray(arrays.points[nodes], dtype=np.float64), cells)
    points = in_space(cells.points)
    vertices = np.unique(cells.vertices)
    tolerance = _POSITION_TOLERANCE * np.abs(points[vertices]).max()
    new_index = np.full(len(arrays.points), ABSENT)

    # Equal numbers tell apart even the coincident nodes on the two sides of a crack.
    if len(arrays.points) == len(points) and np.array_equal(points[nodes], wanted):
        new_index[nodes] = nodes
        return new_index

    distances, nearest = KDTree(points[vertices]).query(wanted, 2)
    is_matched = (distances[:, 0] <= tolerance) & (
        _LEAST_MARGIN * distances[:, 0] < distances[:, 1]
    )
    new_index[nodes[is_matched]] = vertices[nearest[is_matched, 0]]
    return new_index


def _like_mesh(points: Array, cells: Cells) -> Array:
    """Give points three coordinates, where a constant one may be pruned from only one file."""
    wanted = in_space(points)
    on_mesh = in_space(cells.points[cells.vertices[:1, 0]])[0]
    for axis in range(cells.geometric_dimension, 3):
        is_pruned = axis >= min(points.shape[1], cells.points.shape[1])
        if is_pruned and np.allclose(wanted[:, axis], wanted[0, axis]):
            wanted[:, axis] = on_mesh[axis]
    return wanted
