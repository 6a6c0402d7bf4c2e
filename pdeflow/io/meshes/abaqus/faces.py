"""The faces of elements, of which a surface is made.

A face is one integer, so that a surface is a set of integers like any other set. It is the index of
its element times `_SLOTS`, plus the face's number from 1, or plus 0 for the element itself, which
is what either side of a shell or a beam stands for.
"""

import re
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Indices
from pdeflow.io.meshes.abaqus.elements import ElementKind, Family
from pdeflow.io.meshes.abaqus.model import Model
from pdeflow.io.meshes.rows import RowIndex, rows_by_value
from pdeflow.io.meshes.shapes import shape_of

# An element has itself and at most six faces.
_SLOTS = 7
_ITSELF = 0

# CalculiX calls the sides of a plane element SP and SN.
_SIDES = ("SPOS", "SNEG", "SP", "SN")

# CalculiX calls the sides of a shell S1 and S2, and its edges S3 to S6.
_CALCULIX_SIDE_COUNT = 2

_NUMBERED_FACE = re.compile(r"(S|E|END)([1-6])")


class UnknownFaceError(ValueError):
    """A surface names a face that its elements do not have."""


class Faces:
    """Numbers the faces of the elements of a model, and finds their nodes."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def named(self, elements: Indices, name: str) -> Indices:
        """Return the faces of some elements that have a name such as S3, E1 or SPOS.

        With the name "", they are the faces of solids that no two share, and shells themselves.
        """
        faces: list[Indices] = [np.zeros(0, np.int64)]
        for kind, alike, _ in self._model.by_kind(elements):
            if kind.family is Family.DISCRETE:
                continue
            if name == "EDGE" or (name == "" and kind.family is Family.CONTINUUM):
                all_faces = (alike[:, None] * _SLOTS + np.arange(1, _SLOTS)).ravel()
                faces.append(all_faces[self._is_free[all_faces]])
            else:
                faces.append(alike * _SLOTS + _face_number(kind, name))
        return np.concatenate(faces)

    def entities(self, faces: Indices) -> list[tuple[int, Indices]]:
        """Return the nodes of some faces in blocks, each with the dimension of its entities."""
        blocks = []
        for number, rows in rows_by_value(faces % _SLOTS).items():
            for kind, _, nodes in self._model.by_kind(faces[rows] // _SLOTS):
                shape = shape_of(kind.element_type)
                if number == _ITSELF:
                    blocks.append((shape.dimension, nodes))
                else:
                    blocks.append((shape.dimension - 1, nodes[:, shape.facets[number - 1]]))
        return blocks

    @cached_property
    def _is_free(self) -> np.ndarray:
        """For each face, whether no other element of the same type has it."""
        element_count = len(self._model.kind_of_element)
        is_free = np.zeros(element_count * _SLOTS, dtype=bool)
        for kind, elements, nodes in self._model.by_kind(np.arange(element_count)):
            if kind.family is Family.DISCRETE or not shape_of(kind.element_type).facets:
                continue
            listings = nodes[:, shape_of(kind.element_type).facets]
            index = RowIndex(listings.reshape(-1, listings.shape[2]))
            faces = elements[:, None] * _SLOTS + 1 + np.arange(listings.shape[1])
            is_free[faces.ravel()] = index.counts[index.row_of_listing] == 1
        return is_free


def _face_number(kind: ElementKind, name: str) -> int:
    shape = shape_of(kind.element_type)
    if name == "" or (name in _SIDES and shape.dimension < 3):
        return _ITSELF
    if not shape.facets:  # A prism or a pyramid, for which the whole mesh is refused later.
        return _ITSELF

    numbered = _NUMBERED_FACE.fullmatch(name)
    if numbered:
        letter = numbered[1]
        number = int(numbered[2])
        if letter == "S" and kind.family is Family.SHELL:
            number = max(number - _CALCULIX_SIDE_COUNT, _ITSELF)
        # The S of a beam in CalculiX is a side of its cross-section, and a solid's E is an edge.
        is_facet = {
            "S": kind.family is not Family.BEAM,
            "E": shape.dimension == 2,
            "END": shape.dimension == 1,
        }
        if is_facet[letter] and number <= len(shape.facets):
            return number
    raise UnknownFaceError(f"the face {name} of a {shape.name}")
