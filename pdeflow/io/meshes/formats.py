"""Reads a mesh file of any supported format into plain arrays, on one rank."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.files import first_bytes, reading
from pdeflow.io.meshes.abaqus.reader import read_abaqus
from pdeflow.io.meshes.arrays import MeshArrays
from pdeflow.io.meshes.comsol import read_comsol
from pdeflow.io.meshes.dolfin.reader import read_dolfin
from pdeflow.io.meshes.gmsh import read_gmsh
from pdeflow.io.meshes.header_sizes import XDMF_SUFFIXES
from pdeflow.io.meshes.meshio_formats import read_with_meshio
from pdeflow.io.meshes.source import Source, opened
from pdeflow.io.meshes.vtk.reader import read_vtk_xml
from pdeflow.io.meshes.xdmf import read_xdmf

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
print(dimension)
"""


def read_mesh_arrays(path: Path, kind: str = "mesh") -> MeshArrays:
    """Return the nodes, the elements and the groups of a mesh file.

    Args:
        path: The file, which may be gzipped.
        kind: What error messages call the file.

    Raises:
        InputError: If the file is damaged, too large, or of an unknown format.
    """
    with (
        reading(path, kind),
        np.errstate(all="ignore"),  # Coordinates that overflow are refused later, by that name.
        opened(path) as source,
    ):
        arrays = _read_by_format(source)
    # Some formats state no counts in advance.
    limits.MESH_NODES.check(len(arrays.points), path)
    limits.MESH_CELLS.check(sum(len(block.nodes) for block in arrays.blocks), path)
    return arrays


def _read_by_format(source: Source) -> MeshArrays:
    head = first_bytes(source.plain)
    if not head:
        raise ValueError("it is empty")
    # The ending does not tell Gmsh's files, since ANSYS uses .msh too.
    if head.startswith(b"$MeshFormat") or (
        source.suffix.startswith(".msh") and b"$MeshFormat" in head
    ):
        return read_gmsh(source)
    if source.suffix in XDMF_SUFFIXES:
        return read_xdmf(source)
    match source.suffix:
        case ".geo":
            return _mesh_geometry(source)
        case ".inp":
            return read_abaqus(source)
        case ".xml":
            return read_dolfin(source)
        case ".vtu" | ".pvtu" | ".pvd":
            return read_vtk_xml(source)
        case ".mphtxt":
            return read_comsol(source)
        case ".mph" | ".mphbin":
            raise ValueError("it is a binary file of COMSOL; export the mesh as text (.mphtxt)")
        case ".cae" | ".odb":
            raise ValueError("it is a database of Abaqus; write the job's input file (.inp)")
    return read_with_meshio(source)


def _mesh_geometry(source: Source) -> MeshArrays:
    """Have Gmsh mesh a .geo file, and read the result."""
    geometry = source.plain.resolve() if source.plain == source.path else source.plain
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "mesh.msh")
        command = [sys.executable, "-c", _MESHING_SCRIPT, str(geometry), str(target)]
        process = subprocess.run(command, capture_output=True, text=True, check=False)
        if process.returncode == 0:
            arrays = read_gmsh(Source(source.path, target))
            return replace(arrays, model_dimension=int(process.stdout.split()[-1]))

    traceback_lines = process.stderr.strip().splitlines()
    cause = traceback_lines[-1] if traceback_lines else "it crashed"
    if cause.startswith("ModuleNotFoundError"):  # pip leaves it out where it has no wheel
        cause += "; install python-gmsh from conda-forge, or mesh elsewhere and pass the .msh file"
    elif cause.startswith("OSError"):
        cause += "; install what Gmsh lacks, or mesh elsewhere and pass the .msh file"
    raise InputError(f"Gmsh cannot mesh {source.path}: {cause.removeprefix('Exception: ')}")
