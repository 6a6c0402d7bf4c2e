"""Reads Gmsh's .msh format, in versions 2 and 4.1, ASCII and binary.

meshio's reader does not serve here. It keeps only the first group of an element, and only one of
two groups that share a name. It fails where only some elements are in groups, and it allocates by
the largest node number.

As in Gmsh's manual, a tag is the number of a node or an entity, and an entity is a point, curve,
surface or volume of the geometry. Node tags need be neither consecutive nor in order.
"""

import mmap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io import limits
from pdeflow.io.meshes.arrays import ElementBlock, GroupKey, GroupParts, MeshArrays, join_groups
from pdeflow.io.meshes.gmsh_sections import CUT_SHORT, DOUBLE, INT, MshFile
from pdeflow.io.meshes.rows import rows_by_value
from pdeflow.io.meshes.shapes import node_count, shape_of
from pdeflow.io.meshes.source import Source
from pdeflow.io.meshes.text import decode_name

# Gmsh's index of each node in VTK's order, for the element types in which the two differ.
_HEXAHEDRON_EDGES = [8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_HEXAHEDRON_CENTRES = [22, 23, 21, 24, 20, 25, 26]
_VTK_ORDER = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": [*range(8), *_HEXAHEDRON_EDGES],
    "hexahedron27": [*range(8), *_HEXAHEDRON_EDGES, *_HEXAHEDRON_CENTRES],
}

# Version 2 gives this physical number to the elements that are in no group.
_NO_GROUP = 0

# Each record of elements in version 2 opens with three integers.
_RECORD_HEADER_LENGTH = 3


class _ElementType(NamedTuple):
    """A type of element, with meshio's name for it."""

    name: str
    dimension: int
    node_count: int


class _Elements(NamedTuple):
    """Elements of one type, as the file lists them.

    Attributes:
        element_type: The type of all these elements.
        node_tags: One row for each element, in Gmsh's order.
        rows_by_group: Which rows are in each physical group, by the group's number.
    """

    element_type: _ElementType
    node_tags: Indices
    rows_by_group: Mapping[int, Indices | slice]


def read_gmsh(source: Source) -> MeshArrays:
    """Return the nodes, the elements and the physical groups of a .msh file."""
    path = source.path
    with (
        source.plain.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        msh = MshFile(data)
        if msh.is_version_4:
            node_tags, points = _read_nodes_v4(msh, path)
            elements = _read_elements_v4(msh, path)
        else:
            node_tags, points = _read_nodes_v2(msh, path)
            elements = _read_elements_v2(msh, path)
        blocks, group_parts = _index_elements(elements, node_tags, _read_group_names(msh))
        groups = join_groups(group_parts)
        return MeshArrays(points, blocks, groups, model_dimension=_model_dimension(msh))


def _model_dimension(msh: MshFile) -> int | None:
    """Return the highest dimension of the entities, which version 4 lists even if not meshed."""
    section = msh.find("Entities") if msh.is_version_4 else None
    if section is None:
        return None
    counts = section.opening_counts()
    return max((dimension for dimension, count in enumerate(counts) if count), default=None)


def _index_elements(
    elements: Iterator[_Elements], node_tags: Indices, group_names: dict[tuple[int, int], str]
) -> tuple[list[ElementBlock], GroupParts]:
    """Replace the elements' node tags by indices in VTK's order, and collect the groups."""
    # Tags are found by bisection, since a lookup table would be as long as the largest tag.
    order = np.argsort(node_tags)
    sorted_tags = node_tags[order]
    if len(sorted_tags) == 0 or not np.diff(sorted_tags).all():
        raise ValueError("it has no nodes, or two of one number")

    blocks = []
    group_parts: GroupParts = {}
    for element_type, listed_tags, rows_by_group in elements:
        positions = np.searchsorted(sorted_tags, listed_tags).clip(max=len(sorted_tags) - 1)
        if not np.array_equal(sorted_tags[positions], listed_tags):
            raise ValueError("it has elements whose nodes it does not list")
        nodes = order[positions]
        if element_type.name in _VTK_ORDER:
            nodes = nodes[:, _VTK_ORDER[element_type.name]]

        dimension = element_type.dimension
        blocks.append(ElementBlock(dimension, element_type.name, nodes))
        for number in rows_by_group.keys() - {_NO_GROUP}:
            key = GroupKey(dimension, group_names.get((dimension, number)), number)
            group_parts.setdefault(key, []).append(nodes[rows_by_group[number]])
    return blocks, group_parts


def _element_type(code: int) -> _ElementType:
    name = meshio.gmsh.gmsh_to_meshio_type.get(code)
    if name is None:
        raise ValueError(f"it has elements of the unknown type {code}")
    return _ElementType(name, shape_of(name).dimension, node_count(name))


def _read_group_names(msh: MshFile) -> dict[tuple[int, int], str]:
    """Return the name of each physical group that has one, by its dimension and its number."""
    section = msh.find("PhysicalNames")
    if section is None:
        return {}
    names = {}
    for _ in range(int(section.line())):
        dimension, number, quoted = section.line().strip().split(maxsplit=2)
        names[int(dimension), int(number)] = decode_name(quoted).strip('"')
    return names


def _read_nodes_v2(msh: MshFile, path: Path) -> tuple[Indices, Array]:
    """Return the tags and the coordinates of the nodes."""
    if msh.find("Nodes") is None and msh.find("ParametricNodes") is not None:
        raise ValueError("save it as version 4.1, or without Mesh.SaveParametric")
    section = msh.require("Nodes")
    count = int(section.line())
    limits.MESH_NODES.check(count, path)
    # Each node is its tag, and then x, y and z.
    if msh.is_binary:
        records = section.array(count, f"{INT},(3,){DOUBLE}")
        return records["f0"].astype(np.int64), records["f1"]
    rows = section.array(4 * count, DOUBLE).reshape(-1, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _read_elements_v2(msh: MshFile, path: Path) -> Iterator[_Elements]:
    """Yield the elements in runs of one type."""
    section = msh.require("Elements")
    remaining = int(section.line())
    limits.MESH_CELLS.check(remaining, path)
    numbers = section.array(None, INT)
    while remaining > 0:
        elements, consumed = _read_run_v2(numbers, msh.is_binary)
        numbers = numbers[consumed:]
        remaining -= len(elements.node_tags)
        yield elements
    has_surplus = len(numbers) > 0 and not msh.is_binary
    if remaining != 0 or has_surplus:
        raise ValueError("it holds more elements than it claims")


def _read_run_v2(numbers: Indices, is_binary: bool) -> tuple[_Elements, int]:
    """Read the leading records that are alike, and return them with the count of numbers used.

    A binary record has several elements, and an ASCII record has one::

        binary:  type, element_count, tag_count, element_count * (number, tags..., nodes...)
        ASCII:   number, type, tag_count, tags..., nodes...

    The first of an element's tags is its physical group.
    """
    if len(numbers) < _RECORD_HEADER_LENGTH:
        raise ValueError(CUT_SHORT)
    header = numbers[:_RECORD_HEADER_LENGTH].tolist()
    if is_binary:
        code, element_count, tag_count = header
        first_element = _RECORD_HEADER_LENGTH
        first_tag = 1
        shared_columns = slice(0, _RECORD_HEADER_LENGTH)
    else:
        _, code, tag_count = header
        element_count = 1
        first_element = 0
        first_tag = _RECORD_HEADER_LENGTH
        shared_columns = slice(1, _RECORD_HEADER_LENGTH)
    if tag_count < 0 or element_count < 1:
        raise ValueError(CUT_SHORT)

    element_type = _element_type(code)
    first_node = first_tag + tag_count
    element_length = first_node + element_type.node_count
    record_length = first_element + element_count * element_length
    records = _leading_records(numbers, record_length, shared_columns)
    rows = records[:, first_element:].reshape(-1, element_length)

    rows_by_group = {}
    if tag_count > 0:
        # A negative number is the same group, with the element reversed.
        rows_by_group = rows_by_value(np.abs(rows[:, first_tag]))
    return _Elements(element_type, rows[:, first_node:], rows_by_group), records.size


def _leading_records(numbers: Indices, length: int, shared_columns: slice) -> Indices:
    """Return the leading records of one length, as long as they equal the first in some columns."""
    available = len(numbers) // length
    records = numbers[: available * length].reshape(-1, length)
    if available == 0:
        raise ValueError(CUT_SHORT)
    # The range that is compared doubles, so that a short run costs little in a long file.
    count = 1
    while count < available:
        compared = records[count : 2 * count, shared_columns]
        is_alike = (compared == records[0, shared_columns]).all(axis=1)
        if not is_alike.all():
            return records[: count + int(is_alike.argmin())]
        count *= 2
    return records


def _read_nodes_v4(msh: MshFile, path: Path) -> tuple[Indices, Array]:
    """Return the tags and the coordinates of the nodes."""
    section = msh.require("Nodes")
    block_count, total, *_ = section.opening_counts()
    limits.MESH_NODES.check(total, path)
    tags = [np.zeros(0, np.int64)]
    points = [np.zeros((0, 3))]
    for _ in range(block_count):
        dimension, _entity, parametric = section.ints(3)
        (count,) = section.sizes(1)
        limits.MESH_NODES.check(count, path)
        # The flag is 0 or 1. With 1, a coordinate for each dimension follows x, y and z.
        width = 3 + dimension * parametric
        tags.append(section.array(count, msh.size_type).astype(np.int64))
        coordinates = section.array(count * width, DOUBLE).reshape(-1, width)
        points.append(coordinates[:, :3])
    return np.concatenate(tags), np.vstack(points)


def _read_elements_v4(msh: MshFile, path: Path) -> Iterator[_Elements]:
    """Yield the elements in the file's blocks, each of which belongs to one entity."""
    section = msh.require("Elements")
    block_count, remaining, *_ = section.opening_counts()
    limits.MESH_CELLS.check(remaining, path)
    groups_by_entity = _read_entity_groups(msh, partitioned=False)
    groups_by_entity |= _read_entity_groups(msh, partitioned=True)
    for _ in range(block_count):
        dimension, entity, code = section.ints(3)
        (count,) = section.sizes(1)
        limits.MESH_CELLS.check(count, path)
        remaining -= count

        element_type = _element_type(code)
        width = 1 + element_type.node_count  # The element's own tag comes first.
        rows = section.array(count * width, msh.size_type).astype(np.int64).reshape(-1, width)
        # A negative number is the same group, with the entity reversed.
        groups = map(abs, groups_by_entity.get((dimension, entity), []))
        yield _Elements(element_type, rows[:, 1:], dict.fromkeys(groups, slice(None)))
    if remaining != 0:
        raise ValueError("it holds another number of elements than it claims")


def _read_entity_groups(msh: MshFile, partitioned: bool) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each entity, by its dimension and its tag."""
    section = msh.find("PartitionedEntities" if partitioned else "Entities")
    if section is None:
        return {}
    if partitioned:
        _partition_count, ghost_count = section.sizes(2)
        section.array(2 * ghost_count, INT)  # Skip the tag and the partition of each ghost.

    groups_by_entity = {}
    for dimension, count in enumerate(section.sizes(4)):
        for _ in range(count):
            if partitioned:
                tag, parent_dimension, _parent_tag = section.ints(3)
                section.counted_ints()  # Skip the partitions.
            else:
                (tag,) = section.ints(1)
                parent_dimension = dimension
            section.array(6 if dimension > 0 else 3, DOUBLE)  # Skip the bounding box or the point.
            groups = section.counted_ints()
            if dimension > 0:
                section.counted_ints()  # Skip the entities that bound this one.
            # A border between partitions lists the groups of the entity that it cuts, though it
            # belongs to none of them.
            if parent_dimension == dimension:
                groups_by_entity[dimension, tag] = groups
    return groups_by_entity
