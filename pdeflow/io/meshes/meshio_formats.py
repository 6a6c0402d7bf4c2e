"""Reads the formats that pdeflow leaves to meshio."""

import contextlib
import io
import re
from collections.abc import Buffer
from dataclasses import replace
from typing import NamedTuple

import meshio

from pdeflow.io.gzipped import plain_or_gzipped, without_gz
from pdeflow.io.meshes.arrays import ElementBlock, MeshArrays
from pdeflow.io.meshes.cell_data import CellData, with_groups
from pdeflow.io.meshes.header_sizes import check_header_sizes
from pdeflow.io.meshes.source import Source, opened
from pdeflow.io.meshes.vtk.cell_types import LAGRANGE_SHAPES, lagrange_block


class _Format(NamedTuple):
    """meshio's name for a format, and whether its reader takes text rather than bytes."""

    name: str
    is_text: bool


# meshio's readers of these formats loop for ever on a file that is cut short.
_LOOPING_FORMATS = {
    ".dat": _Format("tecplot", is_text=True),
    ".mdpa": _Format("mdpa", is_text=False),
    ".msh": _Format("ansys", is_text=False),
    ".off": _Format("off", is_text=True),
    ".ply": _Format("ply", is_text=False),
    ".tec": _Format("tecplot", is_text=True),
}

# A sound reader meets the end of its file a few times. One that does so this often is in a loop.
_MAX_READS_AT_END = 100

# meshio looks for the other half of such a file under the same name, with these endings.
_PARTNER_SUFFIXES = {".xdmf": ".h5", ".xmf": ".h5", ".node": ".ele", ".ele": ".node"}

# What meshio says as it leaves out cells of legacy VTK and of H5M.
_SKIPPED_CELLS = re.compile("cells that meshio cannot handle|Unsupported H5M element type")


class _LoopGuardedFile(io.FileIO):
    """A file that raises once it has been read at its end too often."""

    _reads_at_end = 0

    def readinto(self, buffer: Buffer, /) -> int:
        count = super().readinto(buffer)
        if count:
            return count
        self._reads_at_end += 1
        if self._reads_at_end > _MAX_READS_AT_END:
            raise ValueError("it is cut short, or not in the format that its ending says")
        return 0


def read_with_meshio(source: Source) -> MeshArrays:
    """Return the nodes, the elements and the groups of a file whose ending meshio knows."""
    check_header_sizes(source)
    with contextlib.ExitStack() as stack:
        if source.plain != source.path and source.suffix in _PARTNER_SUFFIXES:
            _bring_partner(source, stack)
        mesh, doubts = _read_quietly(source)

    blocks = []
    for block in mesh.cells:
        if block.type in LAGRANGE_SHAPES:
            blocks.append(lagrange_block(block.type, block.data, mesh.points))
        else:
            blocks.append(ElementBlock(block.dim, block.type, block.data))
    data = CellData(mesh.cell_data, mesh.cell_sets, mesh.field_data)
    return replace(with_groups(mesh.points, blocks, data), doubts=doubts)


def _bring_partner(source: Source, stack: contextlib.ExitStack) -> None:
    """Put the other half of a gzipped file beside its unpacked copy, while the stack is open."""
    suffix = _PARTNER_SUFFIXES[source.suffix]
    partner = plain_or_gzipped(without_gz(source.path).with_suffix(suffix))
    if partner is not None:
        contents = stack.enter_context(opened(partner))
        check_header_sizes(contents)
        source.plain.with_suffix(suffix).symlink_to(contents.plain.resolve())


def _read_quietly(source: Source) -> tuple[meshio.Mesh, list[str]]:
    """Return the mesh and any doubts, from what meshio would have printed."""
    errors = io.StringIO()
    warnings = io.StringIO()
    try:
        with contextlib.redirect_stdout(errors), contextlib.redirect_stderr(warnings):
            mesh = _read(source)
    except SystemExit:  # meshio prints why it cannot read a file, if it knows, and then exits.
        raise ValueError(errors.getvalue().strip()) from None
    if _SKIPPED_CELLS.search(" ".join(warnings.getvalue().split())):
        return mesh, ["it has elements of a type that meshio cannot read, and these are left out"]
    return mesh, []


def _read(source: Source) -> meshio.Mesh:
    if source.suffix not in _LOOPING_FORMATS:
        return meshio.read(source.plain)
    file_format = _LOOPING_FORMATS[source.suffix]
    with io.BufferedReader(_LoopGuardedFile(source.plain)) as stream:
        contents = io.TextIOWrapper(stream) if file_format.is_text else stream
        return meshio.read(contents, file_format.name)
