"""Reads a mesh file of any supported format into plain arrays, on one rank."""

import contextlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.files import first_bytes, reading
from pdeflow.io.meshes.arrays import MeshArrays
from pdeflow.io.meshes.gmsh import read_gmsh
from pdeflow.io.meshes.meshio_formats import read_with_meshio

# Gmsh runs in a process of its own: it needs graphics libraries, brings its own PETSc and may crash
# on bad input. It saves only the elements in physical groups, so cells without any get one.
_MESHING_SCRIPT = """
import sys, gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(sys.argv[1])
gmsh.model.mesh.generate(3)
dimension = gmsh.model.getDimension()
if not gmsh.model.getPhysicalGroups(dimension):
    gmsh.model.addPhysicalGroup(dimension, [tag for _, tag in gmsh.model.getEntities(dimension)])
gmsh.option.setNumber("Mesh.SaveAll", 0)
gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
gmsh.option.setNumber("Mesh.Binary", 1)
gmsh.write(sys.argv[2])
"""


def read_mesh_arrays(path: Path) -> MeshArrays:
    """Return the nodes, the elements and the groups of a mesh file.

    Raises:
        InputError: If the file is damaged, too large, or of an unknown format.
    """
    # meshio prints its warnings and errors, where the user should see only the InputError.
    discarded = io.StringIO()
    with (
        reading(path, "mesh"),
        contextlib.redirect_stdout(discarded),
        contextlib.redirect_stderr(discarded),
    ):
        limits.MESH_BYTES.check(path.stat().st_size, path)
        arrays = _read_by_format(path)
    # Some formats state no counts in advance.
    limits.MESH_NODES.check(len(arrays.points), path)
    limits.MESH_CELLS.check(sum(len(block.nodes) for block in arrays.blocks), path)
    return arrays


def _read_by_format(path: Path) -> MeshArrays:
    suffix = path.suffix.lower()
    if suffix == ".geo":
        return _mesh_geometry(path)
    # ANSYS uses the ending .msh too.
    if suffix.startswith(".msh") and b"$MeshFormat" in first_bytes(path):
        return read_gmsh(path)
    return read_with_meshio(path)


def _mesh_geometry(path: Path) -> MeshArrays:
    """Have Gmsh mesh a .geo file, and read the result."""
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "mesh.msh")
        command = [sys.executable, "-c", _MESHING_SCRIPT, str(path.resolve()), str(target)]
        process = subprocess.run(command, capture_output=True, text=True, check=False)
        if process.returncode == 0:
            return read_gmsh(target)

    traceback_lines = process.stderr.strip().splitlines()
    cause = traceback_lines[-1] if traceback_lines else "it crashed"
    if cause.startswith("ModuleNotFoundError"):  # pip leaves it out where it has no wheel
        cause += "; install python-gmsh from conda-forge, or mesh elsewhere and pass the .msh file"
    elif cause.startswith("OSError"):
        cause += "; install what Gmsh lacks, or mesh elsewhere and pass the .msh file"
    raise InputError(f"Gmsh cannot mesh {path}: {cause.removeprefix('Exception: ')}")
