"""Checks the sizes that a mesh file's headers claim, before meshio allocates them."""

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import h5py

from pdeflow.io.files import first_bytes
from pdeflow.io.limits import MESH_CELLS, MESH_NODES, MESH_NUMBERS, Limit
from pdeflow.io.meshes.source import Source

XDMF_SUFFIXES = (".xdmf", ".xmf")

# A file is searched in pieces of this size, so that it is never in memory whole.
_PIECE_BYTES = 2**22
# Pieces overlap by this much, for a header or a file name that straddles two of them.
_OVERLAP_BYTES = 512

# A binary STL file has a comment of 80 bytes, and then its number of triangles.
_STL_HEADER = struct.Struct("<80xI")
# A text STL file has no zero bytes, and a binary one nearly always has some among this many.
_STL_PROBE_BYTES = 512

# XDMF refers to its arrays as in <DataItem>mesh.h5:/geometry</DataItem>. The group is the file.
_HDF5_REFERENCE = re.compile(rb">\s*([^<>\s][^<>\n]{0,255}):/?[^<>:\n]+\s*<")

_XDMF_CLAIMS = {
    rb"""Dimensions\s*=\s*["']([\d\s]+)""": MESH_NUMBERS,
    rb"""NumberOfElements\s*=\s*["']([\d\s]+)""": MESH_CELLS,
}

# For each file ending, the patterns that find a count, or several numbers whose product is one.
_CLAIMS: dict[str, dict[bytes, Limit]] = {
    ".xdmf": _XDMF_CLAIMS,
    ".xmf": _XDMF_CLAIMS,
    ".vtk": {
        rb"\n(?i:POINTS|POINT_DATA|[XYZ]_COORDINATES) +(\d+)": MESH_NODES,
        rb"\n(?i:DIMENSIONS) +(\d+ +\d+ +\d+)": MESH_NODES,
        rb"\n(?i:CELLS|CELL_TYPES|CELL_DATA) +(\d+)": MESH_CELLS,
        rb"\n(?i:CELLS) +\d+ +(\d+)": MESH_NUMBERS,
    },
    ".mesh": {
        rb"Vertices\s+(\d+)": MESH_NODES,
        rb"(?:Edges|Triangles|Quadrilaterals|hedra|Prisms|Pyramids)\s+(\d+)": MESH_CELLS,
    },
    ".ply": {
        rb"element vertex +(\d+)": MESH_NODES,
        rb"element face +(\d+)": MESH_CELLS,
    },
    ".off": {
        rb"OFF\s+(\d+)": MESH_NODES,
        rb"OFF\s+\d+ +(\d+)": MESH_CELLS,
    },
    ".su2": {
        rb"NPOIN *= *(\d+)": MESH_NODES,
        rb"(?:NELEM|MARKER_ELEMS) *= *(\d+)": MESH_CELLS,
    },
}


def check_header_sizes(source: Source) -> None:
    """Refuse a file that claims more than the limits allow, or refers to an HDF5 file that does."""
    path = source.path
    suffix = source.suffix
    if suffix == ".stl":
        _check_binary_stl(source)
    if h5py.is_hdf5(source.plain):
        _check_datasets(source.plain)
    if suffix not in _CLAIMS:
        return

    referenced_names: set[bytes] = set()
    for text in _overlapping_pieces(source.plain):
        for pattern, limit in _CLAIMS[suffix].items():
            for claim in re.findall(pattern, text):
                limit.check(math.prod(map(int, claim.split())), path)
        if suffix in XDMF_SUFFIXES:
            referenced_names.update(_HDF5_REFERENCE.findall(text))

    for name in referenced_names:
        referenced = path.parent / name.decode(errors="replace")
        if referenced.is_file() and h5py.is_hdf5(referenced):
            _check_datasets(referenced)


def _overlapping_pieces(path: Path) -> Iterator[bytes]:
    overlap = b""
    with path.open("rb") as file:
        while piece := file.read(_PIECE_BYTES):
            yield overlap + piece
            overlap = piece[-_OVERLAP_BYTES:]


def _check_binary_stl(source: Source) -> None:
    head = first_bytes(source.plain, _STL_PROBE_BYTES)
    if b"\0" in head and len(head) >= _STL_HEADER.size:
        (triangle_count,) = _STL_HEADER.unpack_from(head)
        MESH_CELLS.check(triangle_count, source.path)


def _check_datasets(path: Path) -> None:
    """Check each HDF5 dataset, which may be far larger than its file and than the XDMF says."""

    def check(_name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            MESH_NUMBERS.check(math.prod(item.shape), path)

    with h5py.File(path) as file:
        file.visititems(check)
