"""Reads .vtu files, the .pvtu files that list them as pieces, and the .pvd files that list either.

meshio's reader does not serve here. It refuses the version that DOLFINx writes, and keeps only the
last of several pieces.
"""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from pdeflow.io import limits
from pdeflow.io.files import reading
from pdeflow.io.gzipped import plain_or_gzipped, without_gz
from pdeflow.io.meshes.arrays import MeshArrays
from pdeflow.io.meshes.source import Source, opened
from pdeflow.io.meshes.vtk.grid_file import GridFile
from pdeflow.io.meshes.vtk.joining import join_pieces
from pdeflow.io.meshes.vtk.piece import Piece, read_piece

# A .pvd file lists .pvtu files, which list .vtu files. Anything deeper is a circle.
_MAX_DEPTH = 2

# DOLFIN and DOLFINx name the piece of rank 1 at step 0 "mesh_p1_000000.vtu", and its list
# "mesh000000.pvtu". VTK and most others name them "mesh_1.vtu" and "mesh.pvtu".
_PIECE_NUMBER = re.compile(r"_p\d+_(?=\d+$)|[_.-]\d+$")


def read_vtk_xml(source: Source) -> MeshArrays:
    """Return the nodes, the elements and the groups of a .vtu, .pvtu or .pvd file."""
    pieces = _read_pieces(source, depth=0)
    if not pieces:
        raise ValueError("it has no piece of an unstructured grid")
    arrays = join_pieces(pieces)
    if len(pieces) == 1 and (pieces[0].is_partial or _is_listed_with_others(source.path)):
        doubt = (
            "it is only one piece of a mesh that was written in parallel; for the whole mesh, read "
            "the .pvtu or .pvd file that lists all pieces"
        )
        return replace(arrays, doubts=[doubt])
    return arrays


def _read_pieces(source: Source, depth: int) -> list[Piece]:
    file = GridFile(source)
    if file.root.get("type") == "UnstructuredGrid":
        elements = file.root.findall("UnstructuredGrid/Piece")
        _check_sizes(
            sum(int(element.attrib["NumberOfPoints"]) for element in elements),
            sum(int(element.attrib["NumberOfCells"]) for element in elements),
            source.path,
        )
        return [read_piece(file, element) for element in elements]
    if depth == _MAX_DEPTH:
        raise ValueError("it is a list of files, where a grid should be")

    pieces: list[Piece] = []
    point_count = 0
    cell_count = 0
    for name in dict.fromkeys(_listed_files(file.root)):
        path = plain_or_gzipped(source.path.parent / name)
        if path is None:
            raise ValueError(f"it lists the file {name!r}, which is not there")
        with reading(path, "mesh"), opened(path) as listed:
            added = _read_pieces(listed, depth + 1)
        pieces += added
        point_count += sum(len(piece.points) for piece in added)
        cell_count += sum(len(piece.codes) for piece in added)
        _check_sizes(point_count, cell_count, source.path)
    return pieces


def _check_sizes(point_count: int, cell_count: int, path: Path) -> None:
    limits.MESH_NODES.check(point_count, path)
    limits.MESH_CELLS.check(cell_count, path)


def _listed_files(root: ElementTree.Element) -> list[str]:
    """Return the pieces of a parallel grid, or the parts of the first step of a collection."""
    if root.get("type") == "PUnstructuredGrid":
        return [piece.attrib["Source"] for piece in root.findall("PUnstructuredGrid/Piece")]
    if root.get("type") != "Collection":
        raise ValueError(f"it holds VTK's type {root.get('type')}, and not an UnstructuredGrid")
    entries = root.findall("Collection/DataSet")
    parts: dict[str | None, str] = {}
    for entry in entries:
        if entry.get("timestep") == entries[0].get("timestep"):
            # DOLFINx lists a mesh and each function of one time as the same part.
            parts.setdefault(entry.get("part"), entry.attrib["file"])
    return list(parts.values())


def _is_listed_with_others(path: Path) -> bool:
    """Return whether a .pvtu file nearby lists this file as one of several pieces."""
    plain = without_gz(path)
    list_name = _PIECE_NUMBER.sub("", plain.stem) + ".pvtu"
    # ParaView puts the pieces into a folder beside their list.
    for folder in (path.parent, path.absolute().parent.parent):
        if plain.suffix.lower() == ".vtu" and (folder / list_name).is_file():
            sources = re.findall(rb'Source="([^"]*)"', (folder / list_name).read_bytes())
            names = [Path(source.decode(errors="replace")).name for source in sources]
            if len(names) > 1 and plain.name in names:
                return True
    return False
