"""Reads COMSOL's text format .mphtxt.

A file is a stream of numbers and strings, with comments from # to the end of a line. A string
follows its length, as in `3 tri`. After a list of tags and one of types come the objects: a mesh,
and any named selections of its entities.

Each element has the index of its geometric entity. The file counts domains from 1 and all other
entities from 0, while COMSOL shows every kind counted from 1. The groups have the numbers it shows.
"""

import re
from pathlib import Path

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io import limits
from pdeflow.io.meshes.arrays import ElementBlock, Group, GroupKey, MeshArrays
from pdeflow.io.meshes.rows import rows_by_value
from pdeflow.io.meshes.shapes import (
    from_tensor_order,
    shape_of,
    type_with,
    with_inner_nodes_in_order,
)
from pdeflow.io.meshes.source import Source
from pdeflow.io.meshes.text import decode_name, parse_numbers

# The types of second order add a 2 to these names.
_SHAPES = {
    "vtx": "vertex",
    "edg": "line",
    "tri": "triangle",
    "quad": "quad",
    "tet": "tetra",
    "pyr": "pyramid",
    "prism": "wedge",
    "hex": "hexahedron",
}

# Earlier versions of the mesh object list parameters and neighbouring domains for each element.
_FIRST_PLAIN_VERSION = 4

_WORD = re.compile(rb"(?:\s+|#[^\n]*+)*+([^\s#]++)")
_COMMENT = re.compile(rb"#[^\n]*")

_CUT_SHORT = "it is cut short, or holds less than it claims"


class _Stream:
    """A cursor in the text of a file. Each method consumes what it returns."""

    def __init__(self, text: bytes) -> None:
        self._text = text
        self._position = 0

    def integer(self) -> int:
        word = _WORD.match(self._text, self._position)
        if word is None:
            raise ValueError(_CUT_SHORT)
        self._position = word.end()
        return int(parse_numbers(word[1], np.int64)[0])

    def string(self) -> str:
        length = self.integer()
        if not 0 <= length < len(self._text) - self._position:
            raise ValueError(_CUT_SHORT)
        # The length counts characters, each of which has at most four bytes.
        ahead = self._text[self._position + 1 : self._position + 1 + 4 * length]
        raw = ahead.decode(errors="surrogateescape")[:length].encode(errors="surrogateescape")
        raw = raw.partition(b"\n")[0]
        self._position += 1 + len(raw)
        return decode_name(raw).strip()

    def numbers(self, count: int, dtype: type) -> np.ndarray:
        return parse_numbers(_COMMENT.sub(b"", self._repeated(_WORD.pattern, count)), dtype)

    def skip_lines(self, count: int) -> None:
        """Skip lines that are neither blank nor comments."""
        self._repeated(_WORD.pattern + rb"[^\n]*+", count)

    def _repeated(self, pattern: bytes, count: int) -> bytes:
        if not 0 <= count <= len(self._text):
            raise ValueError(_CUT_SHORT)
        # Without its group, and repeated possessively, the pattern needs no memory to backtrack.
        bare = pattern.replace(b"([", b"(?:[")
        found = re.compile(b"(?:%b){%d}+" % (bare, count)).match(self._text, self._position)
        if found is None:
            raise ValueError(_CUT_SHORT)
        self._position = found.end()
        return found[0]


def read_comsol(source: Source) -> MeshArrays:
    """Return the nodes, the elements, the entities and the selections of a .mphtxt file."""
    stream = _Stream(source.plain.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    stream.numbers(2, np.int64)  # Skip the version of the format.
    for _ in range(stream.integer()):
        stream.string()  # Skip the tags.
    object_types = [stream.string() for _ in range(stream.integer())]

    first_class = _read_class(stream)
    if first_class != "Mesh":
        raise ValueError(f"it holds a {first_class} and no mesh; export the mesh, not the geometry")
    points, blocks, entities = _read_mesh_object(stream, source.path)

    selections = []
    for _ in object_types[1:]:
        object_class = _read_class(stream)
        if object_class != "Selection":
            raise ValueError(f"it holds a {object_class} after its mesh; export one mesh alone")
        selections += _read_selection(stream, entities, points.shape[1])
    return MeshArrays(points, blocks, entities + selections)


def _read_class(stream: _Stream) -> str:
    stream.numbers(3, np.int64)  # Every object opens with 0 0 1.
    return stream.string()


def _read_mesh_object(stream: _Stream, path: Path) -> tuple[Array, list[ElementBlock], list[Group]]:
    version = stream.integer()
    space_dimension = stream.integer()
    if not 1 <= space_dimension <= 3:
        raise ValueError("its mesh is empty, or has more than three coordinates")
    point_count = stream.integer()
    limits.MESH_NODES.check(point_count, path)
    first_index = stream.integer()
    points = stream.numbers(point_count * space_dimension, np.float64).reshape(-1, space_dimension)

    blocks = []
    groups = []
    for _ in range(stream.integer()):
        block = _read_block(stream, points, first_index, path)
        blocks.append(block)
        if version < _FIRST_PLAIN_VERSION:
            stream.integer()  # Skip the number of parameters in each line.
            stream.skip_lines(stream.integer())
        indices = stream.numbers(stream.integer(), np.int64)
        if len(indices) not in (0, len(block.nodes)):
            raise ValueError("it does not give the geometric entity of each element")
        if version < _FIRST_PLAIN_VERSION:
            stream.skip_lines(stream.integer())

        numbers = _shown_numbers(indices, block.dimension, space_dimension)
        for number, rows in rows_by_value(numbers).items():
            groups.append(Group(GroupKey(block.dimension, None, number), block.nodes[rows]))
    return points, blocks, groups


def _read_block(stream: _Stream, points: Array, first_index: int, path: Path) -> ElementBlock:
    name = stream.string()
    if name.removesuffix("2") not in _SHAPES:
        raise ValueError(f"it has elements of the unknown type {name!r}")
    width = stream.integer()
    element_type = type_with(_SHAPES[name.removesuffix("2")], width)
    shape = shape_of(element_type)
    if width < shape.vertex_count:
        raise ValueError(f"it has elements of the type {name!r} with {width} nodes")

    count = stream.integer()
    limits.MESH_CELLS.check(count, path)
    limits.MESH_NUMBERS.check(width, path)
    nodes = stream.numbers(count * width, np.int64).reshape(count, width) - first_index
    if np.any((nodes < 0) | (nodes >= len(points))):
        raise ValueError("it has elements whose nodes it does not list")
    if count > 0:
        nodes = from_tensor_order(element_type, nodes)
        nodes = with_inner_nodes_in_order(element_type, nodes, points)
    return ElementBlock(shape.dimension, element_type, nodes)


def _read_selection(stream: _Stream, entities: list[Group], space_dimension: int) -> list[Group]:
    stream.integer()  # Skip the version.
    label = stream.string()
    stream.string()  # Skip the tag of the mesh.
    dimension = stream.integer()
    indices = stream.numbers(stream.integer(), np.int64)
    numbers = set(_shown_numbers(indices, dimension, space_dimension).tolist())
    return [
        Group(GroupKey(dimension, label, None), entity.entities)
        for entity in entities
        if entity.key.dimension == dimension and entity.key.number in numbers
    ]


def _shown_numbers(indices: Indices, dimension: int, space_dimension: int) -> Indices:
    return indices if dimension == space_dimension else indices + 1
