"""Reads a mesh in DOLFIN's XML, with the markers in it and in the files beside it.

For `plate.xml`, dolfin-convert writes the markers to `plate_physical_region.xml` and
`plate_facet_region.xml`. meshio writes each cell array to `plate_NAME.xml`.
"""

import glob
from pathlib import Path

from pdeflow.core.arrays import Indices
from pdeflow.io.files import reading
from pdeflow.io.gzipped import plain_or_gzipped, without_gz
from pdeflow.io.meshes.arrays import ElementBlock, Group, MeshArrays
from pdeflow.io.meshes.dolfin.document import Document, Markers
from pdeflow.io.meshes.dolfin.markers import (
    cell_groups,
    collected_facet_groups,
    is_marker_file,
    read_markers,
)
from pdeflow.io.meshes.source import Source

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


def read_dolfin(source: Source) -> MeshArrays:
    """Return the nodes, the cells and the groups of a DOLFIN XML file."""
    document = Document(source)
    points, cells = document.mesh()
    dimension = cells.shape[1] - 1
    passed_over = ["the arrays in <data>"] if document.has_mesh_data else []

    groups = []
    for markers in document.markers:
        if markers.dimension == dimension:
            groups += cell_groups(markers, cells)
        elif markers.dimension == dimension - 1 and markers.is_collection:
            groups += collected_facet_groups(markers, cells)
        else:
            passed_over.append(f"the markers on entities of dimension {markers.dimension}")

    doubts = []
    beside = _cell_groups_beside(source.path, cells, passed_over)
    if beside:
        chosen, *others = beside
        # Numbers from two sources must not be joined, and the file beside the mesh is the later.
        if any(group.key.dimension == dimension for group in groups):
            passed_over.append(f"the cell markers in <domains>, which {chosen.name} replaces")
        groups = [group for group in groups if group.key.dimension != dimension] + beside[chosen]
        if others:
            names = ", ".join(other.name for other in others)
            doubts.append(f"its cell groups are taken from {chosen.name}, and not from {names}")

    return MeshArrays(
        points,
        [ElementBlock(dimension, _SIMPLICES[dimension], cells)],
        groups,
        facet_file=_companion(source.path, "facet_region"),
        passed_over=passed_over,
        doubts=doubts,
    )


def _companion(path: Path, name: str) -> Path | None:
    return plain_or_gzipped(path.with_name(f"{without_gz(path).stem}_{name}.xml"))


def _cell_groups_beside(
    path: Path, cells: Indices, passed_over: list[str]
) -> dict[Path, list[Group]]:
    """Return the groups of each file that may hold the cell markers of a mesh."""
    regions = _companion(path, "physical_region")
    if regions is not None:
        with reading(regions, "cell markers"):
            markers = read_markers(regions)
            if markers is None or not _is_on_cells(markers, cells):
                raise ValueError("it has no integer markers on cells")
            return {regions: cell_groups(markers, cells)}

    found = {}
    stem = without_gz(path).stem
    names = {without_gz(other).stem for other in path.parent.glob(f"{glob.escape(stem)}_*.xml*")}
    for name in sorted(names):
        # Such a file belongs to another mesh, whose name begins like this one's, or marks facets.
        if name.endswith(("_physical_region", "_facet_region")):
            continue
        other = plain_or_gzipped(path.with_name(f"{name}.xml"))
        if other is None:
            continue
        with reading(other, "cell markers"):
            if not is_marker_file(other):
                continue
            markers = read_markers(other)
            if markers is not None and _is_on_cells(markers, cells) and markers.size == len(cells):
                found[other] = cell_groups(markers, cells)
            else:
                passed_over.append(f"{other.name}, which is read only if it is passed as facets=")
    return found


def _is_on_cells(markers: Markers, cells: Indices) -> bool:
    # meshio gives the dimension of space, which for a surface exceeds that of the cells.
    return bool(markers.dimension >= cells.shape[1] - 1)
