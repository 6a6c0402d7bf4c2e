"""One piece of an unstructured grid, which is the whole mesh or the share of one rank."""

from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io.meshes.vtk.grid_file import GridFile

# This bit of vtkGhostType marks a cell or a point that another piece owns.
_DUPLICATE = 1


@dataclass(frozen=True)
class Piece:
    """One <Piece> of a grid.

    Attributes:
        points: The coordinates of its points.
        point_ids: The number of each point in the whole mesh, or None.
        connectivity: The points of all cells, one cell after another.
        sizes: The number of points of each cell.
        codes: VTK's code for the type of each cell.
        cell_arrays: By name, the arrays that have one number for each cell.
        field_data: By name, the pairs of numbers in its file that belong to no cell or point.
        is_partial: Whether it shows that the mesh has other pieces.
    """

    points: Array
    point_ids: Indices | None
    connectivity: Indices
    sizes: Indices
    codes: Indices
    cell_arrays: dict[str, np.ndarray]
    field_data: dict[str, np.ndarray]
    is_partial: bool


def read_piece(file: GridFile, piece: ElementTree.Element) -> Piece:
    """Return the arrays of an element <Piece> of a file."""
    point_count = int(piece.attrib["NumberOfPoints"])
    cell_count = int(piece.attrib["NumberOfCells"])

    def required(location: str, count: int) -> np.ndarray:
        item = piece.find(location)
        if item is None and count > 0:
            raise ValueError(f"it has a piece without {location}")
        return np.zeros(0, int) if item is None else file.array(item, count)

    def scalars(location: str, count: int) -> dict[str, np.ndarray]:
        return {
            item.get("Name", ""): file.array(item, count)
            for item in piece.findall(location)
            if file.has_numbers(item) and int(item.get("NumberOfComponents") or 1) == 1
        }

    coordinates = piece.find("Points/DataArray")
    width = 3 if coordinates is None else int(coordinates.get("NumberOfComponents") or 3)
    points = required("Points/DataArray", point_count * width).reshape(point_count, width)
    ends = required("Cells/DataArray[@Name='offsets']", cell_count).astype(np.int64)
    sizes = np.diff(ends, prepend=0)
    if np.any(sizes < 0):
        raise ValueError("the offsets of its cells are not in order")
    connectivity = required("Cells/DataArray[@Name='connectivity']", int(sizes.sum()))
    if np.any((connectivity < 0) | (connectivity >= point_count)):
        raise ValueError("it has cells whose nodes it does not list")

    cell_arrays = scalars("CellData/DataArray", cell_count)
    point_arrays = scalars("PointData/DataArray[@Name='vtkOriginalPointIds']", point_count)
    point_arrays |= scalars("PointData/DataArray[@Name='vtkGhostType']", point_count)
    has_ghosts = (
        is_ghost(cell_arrays, cell_count).any() or is_ghost(point_arrays, point_count).any()
    )
    # DOLFINx gives the range of the cell numbers in the whole mesh, not in the piece.
    cell_ids = piece.find("CellData/DataArray[@Name='vtkOriginalCellIds']")
    is_short = (
        cell_ids is not None
        and "vtkGhostType" in cell_arrays
        and float(cell_ids.get("RangeMax") or 0) >= cell_count
    )
    return Piece(
        points=points.astype(np.float64),
        point_ids=point_arrays.get("vtkOriginalPointIds"),
        connectivity=connectivity.astype(np.int64),
        sizes=sizes,
        codes=required("Cells/DataArray[@Name='types']", cell_count).astype(np.int64),
        cell_arrays=cell_arrays,
        field_data={
            item.get("Name", ""): file.array(item, 2)
            for item in file.root.findall(
                "UnstructuredGrid/FieldData/DataArray[@NumberOfTuples='2']"
            )
            if file.has_numbers(item) and int(item.get("NumberOfComponents") or 1) == 1
        },
        is_partial=bool(has_ghosts or is_short),
    )


def is_ghost(arrays: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Return whether another piece owns each cell or point, given the arrays on those."""
    flags = arrays.get("vtkGhostType", np.zeros(count)).astype(np.int64)
    return np.asarray((flags & _DUPLICATE) != 0)
