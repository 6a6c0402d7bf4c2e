"""Tells a solid that was saved without its inside from a mesh that is meant to be a surface.

Once a model has any physical group, Gmsh saves only the elements in groups. Whoever names the
inlet and the wall, but not the volume, gets a file with nothing but those surfaces.
"""

import numpy as np

from pdeflow.io.meshes.cells import Cells

# Neighbouring cells that meet at more than this angle form the edge of a solid. Even a sphere of
# eight triangles has only 71 degrees, and a box has 90.
_CREASE_COSINE = np.cos(np.radians(80))

# Points lie in a plane if they leave it by less than this fraction, as rounded coordinates do.
_FLATNESS = 1e-5

# Each sign of a lost inside is common in true surface meshes, but two together are not.
_LEAST_SIGNS = 2


def hollow_doubt(
    cells: Cells, model_dimension: int | None, has_only_cell_groups: bool
) -> str | None:
    """Return a doubt if the cells seem to be only the boundary of what was modelled.

    Args:
        cells: The cells of the mesh.
        model_dimension: The dimension of the model, if the file states it.
        has_only_cell_groups: Whether there are groups of cells and none of facets, as there are
            when the groups were meant for the boundary.
    """
    dimension = cells.shape.dimension
    if model_dimension is not None:
        if model_dimension <= dimension:
            return None
    elif not _looks_hollow(cells, has_only_cell_groups):
        return None

    if dimension == 2 or model_dimension == 3:
        model = "a 3-D model without its volume"
        group = "Physical Volume"
    else:
        model = "a 2-D model without its area"
        group = "Physical Surface"
    held = "surfaces" if dimension == 2 else "curves"
    return (
        f"it has only {held}, and seems to be {model}, so equations would be solved on those "
        f"{held} alone; if that is not meant, mesh the inside too, and in Gmsh give it a {group}"
    )


def _looks_hollow(cells: Cells, has_only_cell_groups: bool) -> bool:
    if cells.geometric_dimension == cells.shape.dimension:
        return False
    # A plane in any position bounds nothing, and neither does a straight line.
    points = cells.points[cells.is_used]
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if np.count_nonzero(spreads > _FLATNESS * spreads[0]) <= cells.shape.dimension:
        return False

    is_closed = not cells.is_on_boundary.any()
    # Networks of pipes and trusses have sharp corners as a rule.
    is_angular = cells.piece_count > 1 or (cells.shape.dimension == 2 and _has_crease(cells))
    return is_closed + is_angular + has_only_cell_groups >= _LEAST_SIGNS


def _has_crease(cells: Cells) -> bool:
    """Return whether two cells of a surface meet at a sharp angle."""
    edges = cells.points[cells.facets.rows[cells.facets.row_of_listing]]
    centres = np.repeat(cells.points[cells.vertices].mean(axis=1), len(cells.shape.facets), axis=0)
    # These normals are taken about the shared edge, so the cells' orientation does not matter.
    normals = np.cross(edges[:, 1] - edges[:, 0], centres - edges[:, 0])
    lengths = np.linalg.norm(normals, axis=1)

    first = cells.facets.first_listings[cells.facets.row_of_listing]
    is_second = first != np.arange(len(first))
    alignments = -np.einsum("ij,ij->i", normals, normals[first])
    return bool(np.any(is_second & (alignments < _CREASE_COSINE * lengths * lengths[first])))
