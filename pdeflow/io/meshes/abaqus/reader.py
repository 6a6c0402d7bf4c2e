"""Reads an input file of Abaqus or CalculiX, and names its groups.

A set of the assembly goes by its name. A set of a part goes by `Instance.Set`, and by its bare name
for all instances together, unless the assembly has a set of that kind and name.
"""

from collections.abc import Iterator

import numpy as np

from pdeflow.core.arrays import Indices
from pdeflow.io.meshes.abaqus.deck import sort_keywords
from pdeflow.io.meshes.abaqus.elements import Family
from pdeflow.io.meshes.abaqus.keywords import KeywordReader
from pdeflow.io.meshes.abaqus.model import Model
from pdeflow.io.meshes.abaqus.sets import NamedSet, SetKind, Sets
from pdeflow.io.meshes.arrays import ElementBlock, GroupKey, GroupParts, MeshArrays, join_groups
from pdeflow.io.meshes.shapes import shape_of
from pdeflow.io.meshes.source import Source

# So many doubts of a file are issued. A broken file may have one for each of its sets.
_MAX_DOUBTS = 5


def read_abaqus(source: Source) -> MeshArrays:
    """Return the nodes, the elements, the sets and the surfaces of an .inp file."""
    keywords = KeywordReader(source.path).read(source.plain)
    if not keywords:
        raise ValueError("it has no keywords such as *Node, so it is not an input file of Abaqus")
    deck = sort_keywords(keywords)
    model = Model(deck, source.path)
    sets = Sets(model, source.path)

    blocks = []
    passed_over = deck.passed_over + sets.passed_over
    model_dimension = None
    for kind, elements, nodes in model.by_kind(np.arange(len(model.kind_of_element))):
        if kind.family is Family.DISCRETE:
            passed_over.append(f"masses, springs, connectors and the like: {len(elements):,}")
            continue
        dimension = shape_of(kind.element_type).dimension
        blocks.append(ElementBlock(dimension, kind.element_type, nodes))
        # Whoever chose shells or beams means a thin structure, and not the outside of a solid.
        if kind.family in (Family.SHELL, Family.BEAM):
            model_dimension = max(dimension, model_dimension or 0)
    if model_dimension != max((block.dimension for block in blocks), default=0):
        model_dimension = None

    group_parts = _element_groups(model, sets)
    doubts = deck.doubts + model.doubts + sets.doubts + _lost_elements(blocks, len(model.points))
    doubts += _add_surfaces(group_parts, sets) + _spelling_doubts(sets)
    node_sets = dict(_named(sets, SetKind.NODES)) | dict(_named(sets, SetKind.SURFACE_NODES))
    return MeshArrays(
        model.points,
        blocks,
        join_groups(group_parts),
        node_sets=node_sets,
        model_dimension=model_dimension,
        ignores_case=True,
        passed_over=list(dict.fromkeys(passed_over)),
        doubts=_first_few(list(dict.fromkeys(doubts))),
    )


def _named(sets: Sets, wanted: SetKind) -> Iterator[tuple[str, Indices]]:
    """Yield the members of the sets of one kind, under each name that a user may call them."""
    bare_names: dict[str, str] = {}
    bare_parts: dict[str, list[Indices]] = {}
    for (kind, instance, capitals), named in sets.named.items():
        if kind is not wanted:
            continue
        if _is_kept_apart(kind, instance, named):
            for spelling, parts in named.parts_by_spelling.items():
                yield spelling, np.concatenate(parts)
            continue
        yield f"{instance}.{named.name}" if instance else named.name, named.members()
        if instance and not sets.is_defined_outside(kind, capitals):
            bare_names.setdefault(capitals, named.name)
            bare_parts.setdefault(capitals, []).append(named.members())
    for capitals, parts in bare_parts.items():
        yield bare_names[capitals], np.concatenate(parts)


def _is_kept_apart(kind: SetKind, instance: str, named: NamedSet) -> bool:
    """Return whether the spellings of a set's name may be different groups, as Gmsh means them."""
    return kind is SetKind.ELEMENTS and not instance and len(named.parts_by_spelling) > 1


def _spelling_doubts(sets: Sets) -> list[str]:
    return [
        f"its element sets {' and '.join(map(repr, named.parts_by_spelling))} are kept apart, "
        "though Abaqus takes them for one; name them all for their union"
        for (kind, instance, _), named in sets.named.items()
        if _is_kept_apart(kind, instance, named)
    ]


def _element_groups(model: Model, sets: Sets) -> GroupParts:
    group_parts: GroupParts = {}
    for name, elements in _named(sets, SetKind.ELEMENTS):
        for kind, _, nodes in model.by_kind(elements):
            if kind.family is not Family.DISCRETE:
                key = GroupKey(shape_of(kind.element_type).dimension, name, None)
                group_parts.setdefault(key, []).append(nodes)
    return group_parts


def _add_surfaces(group_parts: GroupParts, sets: Sets) -> list[str]:
    """Add each surface to the groups, unless an element set has its name. Return any doubts."""
    set_keys = {(key.dimension, str(key.name).upper()): key for key in group_parts}
    doubts = []
    for name, faces in _named(sets, SetKind.FACES):
        surface: dict[int, list[Indices]] = {}
        for dimension, nodes in sets.faces.entities(faces):
            surface.setdefault(dimension, []).append(nodes)
        if len(surface) > 1:
            doubts.append(f"its surface {name!r} mixes dimensions, so no one group has all of it")
        for dimension, parts in surface.items():
            namesake = set_keys.get((dimension, name.upper()))
            if namesake is None:
                group_parts[GroupKey(dimension, name, None)] = parts
            elif _entities(group_parts[namesake]) != _entities(parts):
                doubts.append(f"{name!r} is taken to mean its element set, and not its surface")
    return doubts


def _entities(parts: list[Indices]) -> set[frozenset[int]]:
    return {frozenset(nodes) for part in parts for nodes in part.tolist()}


def _lost_elements(blocks: list[ElementBlock], node_count: int) -> list[str]:
    """Return a doubt if shells or beams stand apart from the cells, which have more dimensions."""
    dimension = max((block.dimension for block in blocks), default=0)
    is_in_cell = np.zeros(node_count, dtype=bool)
    for block in blocks:
        if block.dimension == dimension:
            is_in_cell[block.nodes] = True
    count = sum(np.count_nonzero(~is_in_cell[block.nodes].all(axis=1)) for block in blocks)
    if count == 0:
        return []
    return [
        f"its cells have {dimension} dimensions, so {count:,} of its elements are left out, which "
        "have fewer and do not lie on the cells"
    ]


def _first_few(doubts: list[str]) -> list[str]:
    if len(doubts) <= _MAX_DOUBTS:
        return doubts
    return [*doubts[:_MAX_DOUBTS], f"there are {len(doubts) - _MAX_DOUBTS} more such doubts"]
