"""Tells a mesh file from a table or an image, by its ending and its first bytes.

It stands outside `meshes`, since importing that package loads DOLFINx.
"""

import re
import zlib
from pathlib import Path

from pdeflow.io.gzipped import head_of, without_gz

# The endings that pdeflow's own readers or meshio's know, and that no table has.
_MESH_SUFFIXES = frozenset(
    {
        *(".avs", ".bdf", ".cgns", ".dato", ".e", ".ele", ".ex2", ".exo", ".f3grid", ".fem"),
        *(".geo", ".h5m", ".hmf", ".inp", ".mdpa", ".med", ".mesh", ".meshb", ".mphbin"),
        *(".mphtxt", ".msh", ".msh2", ".msh22", ".msh4", ".msh41", ".nas", ".node", ".obj"),
        *(".off", ".ply", ".post", ".pvd", ".pvtu", ".stl", ".su2", ".tec", ".ugrid", ".vol"),
        *(".vtk", ".vtu", ".wkt", ".xdmf", ".xmf", ".xml"),
    }
)

# Tecplot shares the ending .dat with tables. A mesh has a zone of finite elements.
_TECPLOT_ZONE = re.compile(
    rb"^\s*ZONE\b.*?\b(ZONETYPE\s*=\s*FE|F\s*=\s*FE|ET\s*=)",
    re.IGNORECASE | re.MULTILINE | re.DOTALL,
)


def is_mesh_file(file: Path) -> bool:
    """Return whether a file is to be read as a mesh. It need not exist, nor be sound.

    Args:
        file: The path of the file, which may be gzipped.
    """
    suffix = without_gz(file).suffix.lower()
    if suffix in _MESH_SUFFIXES:
        return True
    try:
        head = head_of(file) if file.is_file() else b""
    except (OSError, EOFError, zlib.error):  # Whichever reader is tried will name the cause.
        return False
    if suffix == ".dat" and _TECPLOT_ZONE.search(head):
        return True
    return head.startswith(b"$MeshFormat")
