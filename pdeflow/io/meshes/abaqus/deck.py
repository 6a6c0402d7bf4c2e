"""Sorts the keywords of an input file by the part, the instance or the assembly that has them."""

from dataclasses import dataclass, field

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io.meshes.abaqus.elements import ElementKind, Family, element_kind
from pdeflow.io.meshes.abaqus.keywords import Keyword
from pdeflow.io.meshes.abaqus.placement import Placement, instance_placement, system_placement
from pdeflow.io.meshes.abaqus.records import element_rows, real_rows
from pdeflow.io.meshes.shapes import node_count

# These keywords make or move nodes or elements. To skip one would give another mesh in silence.
_UNSUPPORTED = frozenset(
    {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION"}
)

# These move the nodes a little when the analysis starts, so the mesh is right but for that.
_PERTURBING = frozenset({"IMPERFECTION", "ADJUST", "PARAMETERSHAPEVARIATION"})

# Labels are parsed with the coordinates as floats, which hold whole numbers exactly up to here.
_LARGEST_LABEL = 2**53


@dataclass(frozen=True)
class NodeList:
    """The nodes of one keyword *Node, with three coordinates each."""

    keyword: Keyword
    labels: Indices
    points: Array


@dataclass(frozen=True)
class ElementList:
    """The elements of one keyword *Element, with the labels of their nodes."""

    keyword: Keyword
    kind: ElementKind
    labels: Indices
    node_labels: Indices


type Definition = NodeList | ElementList | Keyword
"""Nodes, elements, or a keyword that defines a set or a surface."""


@dataclass(frozen=True)
class Instance:
    """A placed copy of a part, with the part's definitions followed by its own."""

    name: str
    placement: Placement | None
    definitions: list[Definition]


@dataclass
class Deck:
    """What an input file defines.

    Attributes:
        instances: The instances of the assembly. Without any, each part stands for one.
        outer: The definitions of the assembly, and those outside all parts.
        passed_over: Notes on what is left out.
        doubts: Reasons why the mesh may not be what the file means.
    """

    instances: list[Instance] = field(default_factory=list)
    outer: list[Definition] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Scope:
    """A keyword *Part or *Instance, with the definitions up to its end."""

    keyword: Keyword
    definitions: list[Definition] = field(default_factory=list)


def sort_keywords(keywords: list[Keyword]) -> Deck:
    """Return the instances and the outer definitions that some keywords make."""
    deck = Deck()
    scopes: dict[str, dict[str, _Scope]] = {"PART": {}, "INSTANCE": {}}
    is_from_meshio = any(b"written by meshio" in keyword.data for keyword in keywords[:1])
    scope: _Scope | None = None
    system: Placement | None = None
    for keyword in keywords:
        definitions = deck.outer if scope is None else scope.definitions
        if keyword.name in _UNSUPPORTED:
            raise ValueError(
                f"it makes or moves nodes or elements with {keyword.place}, which pdeflow does not "
                "do; import the file into Abaqus/CAE and write it again, which lists them all"
            )
        if keyword.name in _PERTURBING:
            deck.doubts.append(
                f"its nodes are read as listed, and not as {keyword.place} moves them"
            )
        elif keyword.name == "NODE":
            definitions.append(_read_nodes(keyword, system))
        elif keyword.name == "ELEMENT":
            definitions.append(_read_elements(keyword, is_from_meshio))
        elif keyword.name in ("NSET", "ELSET", "SURFACE"):
            definitions.append(keyword)
        elif keyword.name == "SYSTEM":
            system = system_placement(keyword)
        elif keyword.name in scopes:
            if scope is not None:
                raise ValueError(f"{scope.keyword.place} has no end before {keyword.place}")
            scope = _open_scope(keyword, scopes[keyword.name])
            system = None
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            scope = None
            system = None
    if scope is not None:
        deck.doubts.append(f"it may be cut short, since {scope.keyword.place} has no end")

    _add_instances(deck, scopes["PART"], list(scopes["INSTANCE"].values()))
    return deck


def _open_scope(keyword: Keyword, others: dict[str, _Scope]) -> _Scope:
    if keyword.name == "INSTANCE" and "PART" not in keyword.options:
        raise ValueError(f"{keyword.place} names no part, and results cannot be imported")
    name = keyword.required("NAME")
    if name.upper() in others:
        raise ValueError(f"{keyword.place} repeats the name {name!r}")
    others[name.upper()] = _Scope(keyword)
    return others[name.upper()]


def _add_instances(deck: Deck, parts: dict[str, _Scope], instances: list[_Scope]) -> None:
    if not instances:
        for part in parts.values():
            deck.instances.append(Instance(part.keyword.options["NAME"], None, part.definitions))
        if len(parts) > 1:
            deck.doubts.append("it has no instances, so each of its parts is taken once, unmoved")
        return

    unused = dict(parts)
    for instance in instances:
        part_name = instance.keyword.required("PART")
        if part_name.upper() not in parts:
            raise ValueError(f"{instance.keyword.place} names the unknown part {part_name!r}")
        unused.pop(part_name.upper(), None)
        definitions = parts[part_name.upper()].definitions
        if instance.definitions:
            definitions = definitions + instance.definitions
        placement = instance_placement(instance.keyword)
        deck.instances.append(Instance(instance.keyword.options["NAME"], placement, definitions))
    for part in unused.values():
        deck.passed_over.append(f"the part {part.keyword.options['NAME']!r}, which has no instance")


def _read_nodes(keyword: Keyword, system: Placement | None) -> NodeList:
    # Columns beyond the coordinates hold the direction of a normal.
    rows = real_rows(keyword, width=4)
    labels = rows[:, 0]
    if not np.all((np.abs(labels) < _LARGEST_LABEL) & (labels == np.round(labels))):
        raise ValueError(f"{keyword.place} has a node whose label is not a whole number")

    points = rows[:, 1:]
    coordinates = keyword.options.get("SYSTEM", "R").upper()
    if coordinates == "C":
        radii, degrees, heights = points.T
        angles = np.radians(degrees)
        points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    elif coordinates != "R":
        raise ValueError(f"{keyword.place} has SYSTEM={coordinates}; give Cartesian coordinates")
    if system is not None:
        points = system.apply(points)
    return NodeList(keyword, labels.astype(np.int64), points)


def _read_elements(keyword: Keyword, is_from_meshio: bool) -> ElementList:
    name = keyword.required("TYPE")
    kind = element_kind(name)
    if kind is None:
        raise ValueError(f"{keyword.place} has the element type {name}, which pdeflow cannot use")
    if is_from_meshio and name == "B33H":  # meshio takes this cubic beam for one of three nodes.
        kind = ElementKind(Family.BEAM, "line3")

    if kind.family is Family.DISCRETE:
        # Sets may name these elements, so their labels are kept.
        labels = np.array([int(row[0]) for row in keyword.rows() if row[0].isdecimal()], np.int64)
        return ElementList(keyword, kind, labels, np.zeros((len(labels), 0), np.int64))
    rows = element_rows(keyword, node_count(kind.element_type), kind.family is Family.BEAM)
    return ElementList(keyword, kind, rows[:, 0], rows[:, 1:])
