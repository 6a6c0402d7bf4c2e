"""Turns DOLFIN's markers into groups, by numbering the entities of a mesh as DOLFIN does.

DOLFIN sorts the vertices of each cell, and then facet i of the cell is the one opposite vertex i.
It numbers the facets of the whole mesh in the lexicographic order of their sorted vertices. Its
older versions numbered them as they met them, cell by cell, and a file does not say which it means.
"""

import re
from pathlib import Path

import numpy as np

from pdeflow.core.arrays import Indices
from pdeflow.errors import InputError
from pdeflow.io.gzipped import head_of
from pdeflow.io.meshes.arrays import Group, GroupKey
from pdeflow.io.meshes.cells import Cells
from pdeflow.io.meshes.dolfin.document import Document, Markers
from pdeflow.io.meshes.rows import RowIndex, rows_by_value
from pdeflow.io.meshes.source import opened

_FIRST_CONTENT = re.compile(
    rb"<dolfin\b.*?<(mesh|mesh_?function|mesh_value_collection)\b", re.DOTALL
)

# The older numbering is taken only if it brings at least this many more of the marked facets onto
# the boundary, or joins them with this many fewer vertices. Less may be chance in a small mesh.
_LEAST_EVIDENCE = 8


def is_marker_file(path: Path) -> bool:
    """Return whether a file holds DOLFIN's markers without a mesh."""
    content = _FIRST_CONTENT.search(head_of(path))
    return content is not None and content[1] != b"mesh"


def read_markers(path: Path) -> Markers | None:
    """Return the integer markers of a file that has no mesh, or None if it has none."""
    with opened(path) as source:
        markers = Document(source).markers
    return markers[0] if markers else None


def cell_groups(markers: Markers, cells: Indices) -> list[Group]:
    """Return the groups of markers on cells, given the vertices of all cells."""
    indices, _, values = markers.columns()
    if not markers.is_collection and markers.size != len(cells):
        raise ValueError(f"it has markers for {markers.size} cells, but the mesh has {len(cells)}")
    return _groups(cells.shape[1] - 1, _marked_cells(indices, cells), values)


def collected_facet_groups(markers: Markers, cells: Indices) -> list[Group]:
    """Return the groups of a collection of markers on facets, given the vertices of all cells."""
    indices, local_numbers, values = markers.columns()
    if np.any((local_numbers < 0) | (local_numbers >= cells.shape[1])):
        raise ValueError("it has markers on facets that the cells do not have")
    facets = _facets_of_cells(_marked_cells(indices, cells))
    return _groups(markers.dimension, facets[np.arange(len(facets)), local_numbers], values)


def read_facet_markers(file: Path, cells: Cells, mesh_file: Path) -> tuple[list[Group], list[str]]:
    """Return the facet groups in a file of markers, and any doubts about them.

    Args:
        file: The file with a mesh function or a mesh value collection.
        cells: The cells of the mesh, whose nodes are numbered as they were in DOLFIN.
        mesh_file: The file of the mesh, for error messages.
    """
    markers = read_markers(file)
    if markers is None:
        raise ValueError("it has no markers that are integers")
    mismatch = f"{file} does not belong to the mesh {mesh_file}"
    if markers.dimension != cells.shape.dimension - 1:
        raise InputError(
            f"{mismatch}: it marks entities of dimension {markers.dimension}, and the facets have "
            f"dimension {cells.shape.dimension - 1}"
        )
    if len(cells.shape.simplices) > 1:
        raise InputError(f"{mismatch}: DOLFIN's markers are read only for a mesh of simplices")
    if markers.is_collection:
        return collected_facet_groups(markers, cells.vertices), []

    if markers.size != len(cells.facets.rows):
        raise InputError(
            f"{mismatch}: it has markers for {markers.size} facets, and the mesh has "
            f"{len(cells.facets.rows)}"
        )
    indices, _, values = markers.columns()
    return _numbered_facet_groups(values[np.argsort(indices)], cells)


def _numbered_facet_groups(values: Indices, cells: Cells) -> tuple[list[Group], list[str]]:
    """Return the groups of a value for each facet, in the numbering that makes sense of them."""
    dimension = cells.shape.dimension - 1
    listings = _facets_of_cells(cells.vertices).reshape(-1, dimension + 1)
    facets = RowIndex(listings)
    as_met = np.argsort(facets.first_listings)

    # The commonest value is that of the unmarked facets. The others are mostly on the boundary.
    distinct, counts = np.unique(values, return_counts=True)
    is_marked = values != distinct[counts.argmax()]
    is_interior = facets.counts > 1
    interior_count = np.count_nonzero(is_marked & is_interior)
    older_interior_count = np.count_nonzero(is_marked & is_interior[as_met])
    gained_on_boundary = int(interior_count - older_interior_count)
    vertex_count = _vertex_count(facets.rows[is_marked])
    older_vertex_count = _vertex_count(facets.rows[as_met][is_marked])
    # The facets of intervals are vertices, whose numbers the file gives.
    if dimension == 0 or older_vertex_count >= vertex_count:
        return _groups(dimension, facets.rows, values), []

    numbered = "numbered as older versions of DOLFIN did it"
    advice = "check that the groups lie where they should"
    if max(gained_on_boundary, vertex_count - older_vertex_count) < _LEAST_EVIDENCE:
        doubt = f"its facets may be {numbered}, but are not read so; {advice}"
        return _groups(dimension, facets.rows, values), [doubt]
    doubt = f"its facets seem to be {numbered}, and are read so; {advice}"
    return _groups(dimension, facets.rows[as_met], values), [doubt]


def _vertex_count(facets: Indices) -> int:
    """Count the vertices of some facets, which are few if the facets form patches."""
    return len(np.unique(facets))


def _marked_cells(indices: Indices, cells: Indices) -> Indices:
    if np.any((indices < 0) | (indices >= len(cells))):
        raise ValueError("it has markers on cells that the mesh does not have")
    return cells[indices]


def _facets_of_cells(cells: Indices) -> Indices:
    """Return the vertices of each facet of each cell, in DOLFIN's order."""
    corners = np.arange(cells.shape[1])
    if len(corners) == 2:  # An interval is the exception: its facet i is its vertex i.
        return np.sort(cells)[:, :, None]
    return np.sort(cells)[:, [np.delete(corners, opposite) for opposite in corners]]


def _groups(dimension: int, entities: Indices, values: Indices) -> list[Group]:
    return [
        Group(GroupKey(dimension, None, value), entities[rows])
        for value, rows in rows_by_value(values).items()
        if value >= 0
    ]
