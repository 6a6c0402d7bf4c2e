"""Numbers for the cells of a mesh, by which results are made the same on any number of ranks."""

import numpy as np
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Indices


def cell_numbers(mesh: Mesh) -> Indices:
    """The place of each of this rank's cells in the mesh's file, with the ghosts last.

    A submesh has no such order. It gets its global indices, which depend on the partition.
    """
    try:
        return np.asarray(mesh.topology.original_cell_index)
    except RuntimeError:
        cells = mesh.topology.index_map(mesh.topology.dim)
        return np.concatenate([np.arange(*cells.local_range), cells.ghosts])
