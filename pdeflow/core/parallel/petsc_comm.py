"""Keeps PETSc's own copy of a mesh's communicator alive, on all ranks alike.

PETSc duplicates a communicator for its first object, and frees the duplicate with its last. The
garbage collector drops objects at other times on each rank. So one rank may have freed the
duplicate, and make a new one collectively, while another still has the old one and never joins it.
A point mesh is prone to that, since it has no matrices that would outlast a run of a method.
"""

from dolfinx.mesh import Mesh
from petsc4py import PETSc

_ATTRIBUTE = "_pdeflow_petsc_comm"


def keep_petsc_comm(mesh: Mesh) -> None:
    """Hold a reference to that duplicate for as long as the mesh lives. Collective."""
    if mesh.comm.size > 1 and _ATTRIBUTE not in vars(mesh):
        vars(mesh)[_ATTRIBUTE] = PETSc.Comm(mesh.comm).duplicate()
