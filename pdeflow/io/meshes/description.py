"""How a mesh file is understood, in the lines that `pdeflow inspect` prints."""

from pathlib import Path

import numpy as np

from pdeflow.core.arrays import Mask
from pdeflow.io.files import existing_file, printable
from pdeflow.io.meshes.cells import Cells
from pdeflow.io.meshes.loading import load_mesh


def describe_mesh(file: Path, facets: Path | None = None) -> list[str]:
    """Read a mesh as `read_mesh` does, and describe it. Not collective.

    Args:
        file: The mesh file.
        facets: A second file with facet groups, or None.

    Returns:
        Lines on the cells, the coordinates, each group and what was passed over. Each doubt is a
        line that begins with "warning: ", and is not issued as a Python warning.

    Raises:
        InputError: If `read_mesh` would raise it.
    """
    facet_file = None if facets is None else existing_file(facets, "facet file")
    mesh = load_mesh(existing_file(file, "mesh file"), facet_file)
    lines = _describe_cells(mesh.cells)

    for key, members in mesh.cell_groups.items():
        lines.append(f"cell group {key}: {_counted(len(members), 'cell')}")
    for key, members in mesh.facet_groups.items():
        lines.append(f"facet group {key}: {_counted_facets(mesh.cells.is_on_boundary[members])}")
    if not mesh.cell_groups and not mesh.facet_groups:
        lines.append("no groups")

    lines += [f"passed over: {note}" for note in mesh.passed_over]
    lines += [f"warning: {doubt}" for doubt in mesh.doubts]
    return printable(lines)


def _describe_cells(cells: Cells) -> list[str]:
    points = cells.points[cells.is_used]
    order = "first" if cells.degree == 1 else "second"
    lines = [
        f"mesh of {_counted(len(cells.nodes), f'{cells.shape.name} cell')} of {order} order, "
        f"in {cells.geometric_dimension}-D space",
        f"{_counted(len(points), 'node')}, {_counted_facets(cells.is_on_boundary)}",
    ]
    if cells.piece_count > 1:
        lines.append(f"{cells.piece_count:,} pieces that share no nodes")
    for axis, coordinates in enumerate(points.T):
        if axis < cells.geometric_dimension:
            lines.append(f"{'xyz'[axis]} from {coordinates.min():.6g} to {coordinates.max():.6g}")
        else:
            lines.append(f"{'xyz'[axis]} is {coordinates[0]:.6g} throughout, and is dropped")
    return lines


def _counted_facets(is_on_boundary: Mask) -> str:
    boundary_count = int(np.count_nonzero(is_on_boundary))
    counts = {"boundary": boundary_count, "interior": len(is_on_boundary) - boundary_count}
    return " and ".join(_counted(count, f"{kind} facet") for kind, count in counts.items() if count)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
