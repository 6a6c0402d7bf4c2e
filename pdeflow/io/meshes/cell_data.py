"""Finds the groups in the arrays and the sets that a file attaches to its elements."""

from dataclasses import dataclass, field

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io.meshes.arrays import ElementBlock, GroupKey, GroupParts, MeshArrays, join_groups
from pdeflow.io.meshes.rows import rows_by_value

UNTAGGED = -1
"""A tag for the elements in no group, as is any negative one."""

# meshio and VTK keep their own records in integer arrays and sets whose names begin like this.
_BOOKKEEPING = ("gmsh:", "vtkGhost", "vtkOriginal", "vtkProcessId")


@dataclass(frozen=True)
class CellData:
    """What a file attaches to its elements, laid out as meshio does it.

    Attributes:
        arrays: By name, the values on each block.
        sets: By name, the rows of each block that are in the set.
        field_data: Arrays that belong to no element. One of two numbers gives the number and the
            dimension of the group that has its name.
    """

    arrays: dict[str, list[np.ndarray]]
    sets: dict[str, list[Indices]] = field(default_factory=dict)
    field_data: dict[str, np.ndarray] = field(default_factory=dict)


def with_groups(points: Array, blocks: list[ElementBlock], data: CellData) -> MeshArrays:
    """Return a mesh with the groups that it has as integer tags and as named sets."""
    names = {}
    for name, entry in data.field_data.items():
        if np.shape(entry) == (2,):
            number, dimension = entry
            names[int(dimension), int(number)] = name
    numbers = {(dimension, name): number for (dimension, number), name in names.items()}

    group_parts: GroupParts = {}
    tag_name, block_tags = _integer_tags(data)
    for block, tags in zip(blocks, block_tags, strict=False):
        if len(tags) != len(block.nodes):
            raise ValueError(f"its array {tag_name!r} does not have one value for each element")
        for number, rows in rows_by_value(tags).items():
            if number >= 0:
                key = GroupKey(block.dimension, names.get((block.dimension, number)), number)
                group_parts.setdefault(key, []).append(block.nodes[rows])

    for name, rows_by_block in data.sets.items():
        if name.startswith(_BOOKKEEPING):
            continue
        for block, rows in zip(blocks, rows_by_block, strict=False):
            if rows is not None and len(rows) > 0:
                key = GroupKey(block.dimension, name, numbers.get((block.dimension, name)))
                group_parts.setdefault(key, []).append(block.nodes[np.asarray(rows, dtype=int)])

    passed_over = [
        f"the cell array {name!r}, since only the first one of integers gives groups"
        for name in data.arrays
        if name != tag_name and not name.startswith(_BOOKKEEPING)
    ]
    return MeshArrays(points, blocks, join_groups(group_parts), passed_over=passed_over)


def _integer_tags(data: CellData) -> tuple[str | None, list[np.ndarray]]:
    """Return the name and the tags of Gmsh's physical groups, or of the first integer array."""
    physical = "gmsh:physical"
    if physical in data.arrays:
        # Gmsh writes 0 for an element in no group.
        block_tags = [tags.ravel().astype(np.int64) for tags in data.arrays[physical]]
        return physical, [np.where(tags == 0, UNTAGGED, tags) for tags in block_tags]
    for name, block_tags in data.arrays.items():
        if not name.startswith(_BOOKKEEPING) and all(map(_is_one_integer_per_cell, block_tags)):
            return name, [tags.ravel() for tags in block_tags]
    return None, []


def _is_one_integer_per_cell(values: np.ndarray) -> bool:
    return bool(np.issubdtype(values.dtype, np.integer)) and len(values) == values.size
