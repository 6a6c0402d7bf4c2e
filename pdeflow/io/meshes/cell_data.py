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

# Floats hold whole numbers exactly up to here. Beyond it lies DOLFIN's value for "no marker".
_LARGEST_TAG = 2**53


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
    tag_name, block_tags = choose_tags(data.arrays)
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
        f"the cell array {name!r}, which gives no groups"
        for name in data.arrays
        if name != tag_name and not name.startswith(_BOOKKEEPING)
    ]
    return MeshArrays(points, blocks, join_groups(group_parts), passed_over=passed_over)


def choose_tags(arrays: dict[str, list[np.ndarray]]) -> tuple[str | None, list[Indices]]:
    """Return the name of the array that numbers the groups, if any, and its tags on each block.

    That is Gmsh's physical groups, or else the first array of integers, or else the only array of
    floats that are whole numbers, which is how DOLFIN and DOLFINx often write their markers.
    """
    physical = "gmsh:physical"
    if physical in arrays:
        # Gmsh writes 0 for an element in no group.
        block_tags = [_as_tags(values) for values in arrays[physical]]
        return physical, [np.where(tags == 0, UNTAGGED, tags) for tags in block_tags]

    scalars = {
        name: blocks
        for name, blocks in arrays.items()
        if not name.startswith(_BOOKKEEPING) and all(len(each) == each.size for each in blocks)
    }
    integers = [name for name, blocks in scalars.items() if all(map(_has_integers, blocks))]
    candidates = integers[:1] or [
        name for name, blocks in scalars.items() if all(map(_has_whole_floats, blocks))
    ]
    if len(candidates) != 1:
        return None, []
    return candidates[0], [_as_tags(values) for values in scalars[candidates[0]]]


def _has_integers(values: np.ndarray) -> bool:
    return bool(np.issubdtype(values.dtype, np.integer))


def _has_whole_floats(values: np.ndarray) -> bool:
    return np.issubdtype(values.dtype, np.floating) and np.array_equal(values, np.round(values))


def _as_tags(values: np.ndarray) -> Indices:
    if _has_integers(values):
        return values.ravel()
    return np.where(np.abs(values) < _LARGEST_TAG, values, UNTAGGED).astype(np.int64).ravel()
