"""A mesh as plain arrays, on its way from a file to DOLFINx."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Indices


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one type.

    Attributes:
        dimension: The topological dimension of the elements.
        element_type: meshio's name for the type, such as "triangle6".
        nodes: One row of node indices for each element, in VTK's order.
    """

    dimension: int
    element_type: str
    nodes: Indices


class GroupKey(NamedTuple):
    """What identifies a group: its dimension, and a name, a number or both."""

    dimension: int
    name: str | None
    number: int | None

    def __str__(self) -> str:
        if self.name is None:
            return str(self.number)
        if self.number is None:
            return repr(self.name)
        return f"{self.name!r} (number {self.number})"


@dataclass(frozen=True)
class Group:
    """Entities of one dimension that a file has grouped.

    Attributes:
        key: The dimension, the name and the number of the group.
        entities: One row of node indices for each entity, with the vertices first.
    """

    key: GroupKey
    entities: Indices


@dataclass(frozen=True)
class MeshArrays:
    """What a mesh file holds.

    Attributes:
        points: One row of coordinates for each node.
        blocks: The elements of all dimensions.
        groups: The groups of all dimensions. They may overlap.
        node_sets: The nodes of each named set, which may stand for the facets between them.
        facet_file: The file beside this one in which its format keeps the facet groups, if any.
        model_dimension: The dimension of the model that was meshed, if the file states it.
        ignores_case: Whether names that differ only by case are the same name in this format.
        passed_over: What the file holds and the reader has no use for, each as a noun phrase.
        doubts: Why the result may not be what the file means, each as a clause about "it".
    """

    points: Array
    blocks: list[ElementBlock]
    groups: list[Group]
    node_sets: dict[str, Indices] = field(default_factory=dict)
    facet_file: Path | None = None
    model_dimension: int | None = None
    ignores_case: bool = False
    passed_over: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


type GroupParts = dict[GroupKey, list[Indices]]
"""The entities of each group, as they are collected from one block after another."""


def join_groups(group_parts: GroupParts) -> list[Group]:
    """Join the parts of each group. Elements of several types give several groups of one key."""
    groups = []
    for key, parts in group_parts.items():
        for node_count in sorted({part.shape[1] for part in parts}):
            alike = [part for part in parts if part.shape[1] == node_count]
            groups.append(Group(key, np.vstack(alike)))
    return groups


def in_space(points: Array) -> Array:
    """Return points with three coordinates each, of which those that they lacked are zero."""
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
