"""Parses a DOLFIN XML file into arrays, without building a tree of its many small elements."""

import re
from array import array
from dataclasses import dataclass, field
from xml.parsers import expat

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io import limits
from pdeflow.io.meshes.cell_data import UNTAGGED
from pdeflow.io.meshes.source import Source

_VERTEX_COUNTS = {"interval": 2, "triangle": 3, "tetrahedron": 4}

# DOLFIN leaves the largest unsigned integer, of 32 or 64 bits, on entities without a marker.
_LEAST_UNSET = 2**32 - 1

# With NumPy 2, meshio writes a value as "np.int64(5)".
_NUMPY_SCALAR = re.compile(r"np\.\w+\((.*)\)")

_TRUTH_VALUES = {"false": 0, "true": 1}

type _Attributes = dict[str, str]


@dataclass
class Markers:
    """The integer values of a mesh function, or of a mesh value collection.

    Attributes:
        dimension: The dimension of the entities that are marked.
        size: The number of values that the file claims.
        is_collection: Whether an entity goes by a cell and its number in that cell. Otherwise it
            goes by its index in the mesh.
        numbers: For each value in turn, the index of the entity or cell, the number of the entity
            in that cell, and the value.
    """

    dimension: int
    size: int
    is_collection: bool
    numbers: "array[int]" = field(default_factory=lambda: array("q"))

    def columns(self) -> tuple[Indices, Indices, Indices]:
        """Return the indices, the numbers within cells, and the values."""
        indices, local_numbers, values = np.array(self.numbers).reshape(-1, 3).T
        if len(values) != self.size:
            raise ValueError(f"it has {len(values)} markers where it claims {self.size}")
        if not self.is_collection and not _is_permutation(indices):
            raise ValueError("its markers are not numbered from 0 without gaps")
        return indices, local_numbers, values


class Document:
    """The mesh and the markers in a file, either of which may be absent.

    Attributes:
        markers: Each mesh function or collection of integers, in the order of the file.
        has_mesh_data: Whether the mesh has a <data> element, which is not read.
    """

    def __init__(self, source: Source) -> None:
        self.markers: list[Markers] = []
        self.has_mesh_data = False
        self._path = source.path
        self._axes = ""
        self._vertex_keys: list[str] = []
        self._claimed_sizes: dict[str, int] = {}
        self._vertices = array("d")
        self._cells = array("q")
        self._open_markers: Markers | None = None
        self._is_in_data = False

        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        with source.plain.open("rb") as file:
            try:
                parser.ParseFile(file)
            except KeyError as error:
                raise ValueError(
                    f"its line {parser.CurrentLineNumber} lacks the attribute {error}"
                ) from None

    def mesh(self) -> tuple[Array, Indices]:
        """Return the coordinates of the vertices, and the vertices of the cells."""
        if not self._axes and self.markers:
            raise ValueError("it has markers and no mesh; pass it as facets=, beside its mesh")
        if not self._axes:
            raise ValueError("it has no <mesh> element, so it is not a mesh in DOLFIN's XML")
        points = self._by_index("vertices", np.array(self._vertices), len(self._axes))
        return points, self._by_index("cells", np.array(self._cells), len(self._vertex_keys))

    def _by_index(self, kind: str, numbers: np.ndarray, width: int) -> np.ndarray:
        """Order rows that each begin with their index."""
        rows = numbers.reshape(-1, 1 + width)
        if len(rows) != self._claimed_sizes.get(kind) or not _is_permutation(rows[:, 0]):
            raise ValueError(f"it has other {kind} than it claims, or numbers them with gaps")
        return rows[np.argsort(rows[:, 0]), 1:]

    def _start(self, tag: str, attributes: _Attributes) -> None:
        if self._is_in_data:
            return
        if tag == "vertex":
            self._vertices.extend([float(attributes[key]) for key in ("index", *self._axes)])
        elif tag in _VERTEX_COUNTS:
            self._cells.extend([int(attributes[key]) for key in ("index", *self._vertex_keys)])
        elif tag in ("entity", "value"):
            self._add_marker(attributes)
        elif tag in ("vertices", "cells"):
            self._claimed_sizes[tag] = int(attributes["size"])
            limit = limits.MESH_NODES if tag == "vertices" else limits.MESH_CELLS
            limit.check(self._claimed_sizes[tag], self._path)
        elif tag == "mesh":
            self._start_mesh(attributes)
        elif tag in ("mesh_function", "meshfunction", "mesh_value_collection"):
            self._start_markers(attributes, is_collection=tag == "mesh_value_collection")
        elif tag == "data":
            self._is_in_data = True
            self.has_mesh_data = True

    def _end(self, tag: str) -> None:
        if tag == "data":
            self._is_in_data = False

    def _start_mesh(self, attributes: _Attributes) -> None:
        cell_name = attributes["celltype"]
        if self._axes:
            raise ValueError("it holds several meshes")
        if cell_name not in _VERTEX_COUNTS:
            raise ValueError(f"its cells are of the type {cell_name!r}; save such a mesh as XDMF")
        self._axes = "xyz"[: int(attributes["dim"])]
        self._vertex_keys = [f"v{index}" for index in range(_VERTEX_COUNTS[cell_name])]

    def _start_markers(self, attributes: _Attributes, is_collection: bool) -> None:
        # DOLFIN writes a mesh function as a bare element around a collection.
        self._open_markers = None
        if "dim" in attributes and attributes.get("type") not in ("double", "float"):
            size = int(attributes["size"])
            limits.MESH_NUMBERS.check(size, self._path)
            if self.markers and not self.markers[-1].numbers:
                self.markers.pop()
            self._open_markers = Markers(int(attributes["dim"]), size, is_collection)
            self.markers.append(self._open_markers)

    def _add_marker(self, attributes: _Attributes) -> None:
        markers = self._open_markers
        if markers is None:
            return
        if markers.is_collection:
            markers.numbers.extend([int(attributes["cell_index"]), int(attributes["local_entity"])])
        else:
            markers.numbers.extend([int(attributes["index"]), 0])
        markers.numbers.append(_marker_value(attributes["value"]))


def _marker_value(text: str) -> int:
    if text in _TRUTH_VALUES:
        return _TRUTH_VALUES[text]
    scalar = _NUMPY_SCALAR.fullmatch(text)
    value = int(scalar[1] if scalar else text)
    return value if 0 <= value < _LEAST_UNSET else UNTAGGED


def _is_permutation(indices: np.ndarray) -> bool:
    return np.array_equal(np.sort(indices), np.arange(len(indices)))
