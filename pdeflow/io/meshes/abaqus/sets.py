"""Resolves the node sets, the element sets and the surfaces of a model into indices.

Each instance has its own names and labels. From the assembly they are reached with the option
INSTANCE, or as in `Plate-1.Left` and `Plate-1.17`. To define a set again adds to it.
"""

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

import numpy as np

from pdeflow.core.arrays import Indices
from pdeflow.io import limits
from pdeflow.io.meshes.abaqus.deck import ElementList, NodeList
from pdeflow.io.meshes.abaqus.faces import Faces, UnknownFaceError
from pdeflow.io.meshes.abaqus.keywords import Keyword
from pdeflow.io.meshes.abaqus.model import Body, Labels, Model
from pdeflow.io.meshes.rows import ABSENT

# A short line can name a large set, so the size of the file does not bound that of its sets.
_MEMBERS = limits.Limit(limits.MESH_CELLS.maximum, "members of sets")

# No label has more digits, and so every label fits into 64 bits.
_MAX_LABEL_DIGITS = 18

_COMBINATIONS: dict[str, Callable[[Indices, Indices], Indices]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


class SetKind(Enum):
    """What a set holds. Each kind has names of its own, and its value is its word in messages."""

    NODES = "node set"
    ELEMENTS = "element set"
    FACES = "surface"
    SURFACE_NODES = "node surface"


# The kind of a set, the name of its body, and its own name in capitals.
type _SetKey = tuple[SetKind, str, str]


@dataclass
class NamedSet:
    """A set, with its name as first written and the members that each definition has added.

    Attributes:
        name: The name.
        parts: The members, in one array or several.
        parts_by_spelling: What was added under each spelling of the name.
    """

    name: str
    parts: list[Indices]
    parts_by_spelling: dict[str, list[Indices]] = field(default_factory=dict)

    def members(self) -> Indices:
        """Return the distinct indices of its nodes, elements or faces."""
        if len(self.parts) > 1:
            self.parts = [np.unique(np.concatenate(self.parts))]
        return self.parts[0]


class _UnresolvedError(ValueError):
    """A definition refers to something that is not defined, or that cannot be read."""


class Sets:
    """All sets and surfaces of a model.

    Attributes:
        named: The sets, by their kind, the name of their body and their own name in capitals.
        faces: The numbering of the faces of which surfaces are made.
        passed_over: Notes on the surfaces that are no part of the mesh.
        doubts: Notes on the sets that could not be resolved in full.
    """

    def __init__(self, model: Model, path: Path) -> None:
        self.named: dict[_SetKey, NamedSet] = {}
        self.faces = Faces(model)
        self.passed_over: list[str] = []
        self.doubts: list[str] = []
        self._model = model
        self._path = path
        self._bodies = {body.name.upper(): body for body in model.bodies}
        self._member_count = 0
        self._broken: set[_SetKey] = set()
        self._waiting: Counter[_SetKey] = Counter()
        for body in model.bodies:
            self._resolve_body(body)

    def is_defined_outside(self, kind: SetKind, capitals: str) -> bool:
        """Return whether the assembly has a set of this name, even one that was left out."""
        key = (kind, "", capitals)
        return key in self.named or key in self._broken

    def _resolve_body(self, body: Body) -> None:
        next_element = body.first_element
        postponed = []
        for definition in body.definitions:
            if isinstance(definition, NodeList):
                name = definition.keyword.options.get("NSET")
                if name:
                    self._add(SetKind.NODES, body, name, body.nodes.find(definition.labels))
            elif isinstance(definition, ElementList):
                elements = next_element + np.arange(len(definition.labels))
                next_element += len(elements)
                name = definition.keyword.options.get("ELSET")
                if name:
                    self._add(SetKind.ELEMENTS, body, name, elements)
            elif definition.name == "SURFACE" or not self._try_define(body, definition):
                postponed.append(definition)
                self._waiting[_key(body, definition)] += 1

        # CalculiX lets a definition name a set that comes later. Surfaces wait for all sets.
        for keyword in sorted(postponed, key=lambda keyword: keyword.name == "SURFACE"):
            self._waiting[_key(body, keyword)] -= 1
            try:
                self._define(body, keyword)
            except (_UnresolvedError, UnknownFaceError) as error:
                self._give_up(body, keyword, str(error))

    def _try_define(self, body: Body, keyword: Keyword) -> bool:
        try:
            self._define(body, keyword)
        except _UnresolvedError:
            return False
        return True

    def _give_up(self, body: Body, keyword: Keyword, reference: str) -> None:
        kind, name = _kind_and_name(keyword)
        fault = f"{keyword.place} refers to {reference}, which is unknown"
        if kind is SetKind.ELEMENTS:
            raise ValueError(fault)
        # The mesh is of use without this set, but a part of the set must not pass for the whole.
        self._broken.add(_key(body, keyword))
        self.named.pop(_key(body, keyword), None)
        self.doubts.append(f"its {kind.value} {name!r} is left out, since {fault}")

    def _define(self, body: Body, keyword: Keyword) -> None:
        kind, name = _kind_and_name(keyword)
        scope = body
        if "INSTANCE" in keyword.options:
            instance = keyword.required("INSTANCE")
            if instance.upper() not in self._bodies:
                raise _UnresolvedError(f"the instance {instance!r}")
            scope = self._bodies[instance.upper()]

        if keyword.name == "SURFACE":
            self._define_surface(body, keyword)
        elif kind is SetKind.NODES and "ELSET" in keyword.options:
            elements = self._lookup(SetKind.ELEMENTS, scope, [keyword.required("ELSET")], keyword)
            parts = [nodes.ravel() for _, _, nodes in self._model.by_kind(elements)]
            self._add(kind, body, name, _joined(parts))
        elif "GENERATE" in keyword.options:
            self._add(kind, body, name, self._generated(kind, scope, keyword))
        else:
            words = [word for row in keyword.rows() for word in row]
            self._add(kind, body, name, self._lookup(kind, scope, words, keyword))

    def _define_surface(self, body: Body, keyword: Keyword) -> None:
        kind, name = _kind_and_name(keyword)
        rows = keyword.rows()
        surface_type = keyword.options.get("TYPE", "ELEMENT").upper()
        if "COMBINE" in keyword.options:
            self._combine(body, keyword)
        elif surface_type not in ("ELEMENT", "NODE") or "CROP" in keyword.options:
            self.passed_over.append(f"the surface {name!r}, which lists neither faces nor nodes")
        elif kind is SetKind.SURFACE_NODES:
            # The second field of a line is an area.
            nodes = self._lookup(SetKind.NODES, body, [row[0] for row in rows], keyword)
            self._add(kind, body, name, nodes)
        else:
            words_by_face: dict[str, list[str]] = {}
            for word, *rest in rows:
                words_by_face.setdefault(rest[0].upper() if rest else "", []).append(word)
            parts = []
            for face, words in words_by_face.items():
                elements = self._lookup(SetKind.ELEMENTS, body, words, keyword)
                parts.append(self.faces.named(elements, face))
            self._add(kind, body, name, _joined(parts))

    def _combine(self, body: Body, keyword: Keyword) -> None:
        operation = keyword.options["COMBINE"].upper() or "UNION"
        words = [word for row in keyword.rows() for word in row]
        if operation not in _COMBINATIONS or not words:
            raise _UnresolvedError(f"the combination {operation!r}")
        kind = SetKind.FACES
        if self._find_set(kind, body, words[0]) is None:
            kind = SetKind.SURFACE_NODES
        operands = [self._lookup(kind, body, [word], keyword) for word in words]
        members = functools.reduce(_COMBINATIONS[operation], operands)
        self._add(kind, body, keyword.required("NAME"), members)

    def _generated(self, kind: SetKind, scope: Body, keyword: Keyword) -> Indices:
        """Return the members in ranges of labels. A range may have gaps, as in Abaqus."""
        limit = limits.MESH_NODES if kind is SetKind.NODES else limits.MESH_CELLS
        parts = []
        for row in keyword.rows():
            if len(row) not in (2, 3) or not all(map(_is_label, row)):
                raise _UnresolvedError(f"the range {', '.join(row)!r}")
            first, last, step = map(int, [*row, "1"][:3])
            if step == 0 or last < first:
                raise _UnresolvedError(f"the range {', '.join(row)!r}")
            limit.check((last - first) // step + 1, self._path)
            parts.append(self._counted(_labels(kind, scope).in_range(first, last, step)))
        return _joined(parts)

    def _lookup(self, kind: SetKind, scope: Body, words: list[str], keyword: Keyword) -> Indices:
        """Return the members that some labels and names of sets stand for."""
        parts = []
        labels_by_body: dict[str, list[int]] = {}
        for word in dict.fromkeys(words):
            if _is_label(word):
                labels_by_body.setdefault(scope.name.upper(), []).append(int(word))
                continue
            named = self._find_set(kind, scope, word)
            instance, _, label = word.upper().rpartition(".")
            if named is not None:
                parts.append(self._counted(named))
            elif _is_label(label) and instance in self._bodies:
                labels_by_body.setdefault(instance, []).append(int(label))
            else:
                raise _UnresolvedError(f"the {kind.value} {word!r}")

        for body_name, labels in labels_by_body.items():
            if kind not in (SetKind.NODES, SetKind.ELEMENTS):
                raise _UnresolvedError(f"the {kind.value} {labels[0]}")
            found = self._find_labels(kind, self._bodies[body_name], np.array(labels))
            is_absent = found == ABSENT
            if is_absent.any():
                self.doubts.append(
                    f"{keyword.place} lists labels that are not defined, such as "
                    f"{labels[is_absent.argmax()]}, and these are left out"
                )
            parts.append(self._counted(found[~is_absent]))
        return _joined(parts)

    def _find_labels(self, kind: SetKind, scope: Body, labels: Indices) -> Indices:
        found = _labels(kind, scope).find(labels)
        # With one instance, a label that the assembly lacks can mean only that instance's.
        if not scope.name and len(self._bodies) == 2:
            in_instance = _labels(kind, self._model.bodies[0]).find(labels)
            return np.where(found == ABSENT, in_instance, found)
        return found

    def _find_set(self, kind: SetKind, scope: Body, word: str) -> Indices | None:
        """Return the members of the set that a word names, or None if there is no such set."""
        name = word.upper()
        instance, _, inner_name = name.removeprefix("ASSEMBLY.").partition(".")
        keys = [(kind, scope.name, name)]
        if instance in self._bodies:
            keys.append((kind, self._bodies[instance].name, inner_name))
        for key in keys:
            if self._waiting[key]:  # A set that is still incomplete must not be copied.
                return None
            if key in self.named:
                return self.named[key].members()
        if scope.name or keys[0] in self._broken:
            return None

        # In the assembly, the bare name of a part's set means that set in all instances.
        keys = [(kind, body.name, name) for body in self._model.bodies]
        parts = [self.named[key].members() for key in keys if key in self.named]
        return _joined(parts) if parts else None

    def _add(self, kind: SetKind, body: Body, name: str, members: Indices) -> None:
        key = (kind, body.name, name.upper())
        if key not in self._broken:
            named = self.named.setdefault(key, NamedSet(name, []))
            named.parts.append(np.unique(members))
            named.parts_by_spelling.setdefault(name, []).append(named.parts[-1])

    def _counted(self, members: Indices) -> Indices:
        self._member_count += len(members)
        _MEMBERS.check(self._member_count, self._path)
        return members


def _kind_and_name(keyword: Keyword) -> tuple[SetKind, str]:
    if keyword.name == "NSET":
        return SetKind.NODES, keyword.required("NSET")
    if keyword.name == "ELSET":
        return SetKind.ELEMENTS, keyword.required("ELSET")
    has_nodes = keyword.options.get("TYPE", "").upper() == "NODE"
    return SetKind.SURFACE_NODES if has_nodes else SetKind.FACES, keyword.required("NAME")


def _key(body: Body, keyword: Keyword) -> _SetKey:
    kind, name = _kind_and_name(keyword)
    return kind, body.name, name.upper()


def _labels(kind: SetKind, body: Body) -> Labels:
    return body.nodes if kind is SetKind.NODES else body.elements


def _is_label(word: str) -> bool:
    return word.isdecimal() and len(word) <= _MAX_LABEL_DIGITS


def _joined(parts: list[Indices]) -> Indices:
    return np.concatenate([np.zeros(0, np.int64), *parts])
