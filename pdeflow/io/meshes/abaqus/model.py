"""Places the nodes and the elements of all instances in one model, and numbers them through."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io import limits
from pdeflow.io.meshes.abaqus.deck import Deck, Definition, ElementList, Instance, NodeList
from pdeflow.io.meshes.abaqus.elements import ElementKind
from pdeflow.io.meshes.rows import ABSENT, rows_by_value
from pdeflow.io.meshes.shapes import with_inner_nodes_in_order

# Each instance repeats the work on every keyword of its part, however little that defines.
_DEFINITIONS = limits.Limit(1_000_000, "lists of nodes, elements and sets in its instances")


class Labels:
    """The labels that the nodes, or the elements, have within one instance.

    Args:
        labels: The labels in the order of the file. Where one repeats, the last one counts.
        first_index: The index in the model of the first of them.

    Attributes:
        repeated: The positions in the file's order of the labels that occur again later.
    """

    def __init__(self, labels: Indices, first_index: int) -> None:
        order = np.argsort(labels, kind="stable")
        is_last = np.ones(len(labels), dtype=bool)
        is_last[:-1] = np.diff(labels[order]) != 0
        self.repeated = order[~is_last]
        self._labels = labels[order[is_last]]
        self._indices = first_index + order[is_last]

    def find(self, labels: Indices) -> Indices:
        """Return the index in the model of each label, or `ABSENT`."""
        if len(self._labels) == 0:
            return np.full(labels.shape, ABSENT)
        positions = np.searchsorted(self._labels, labels).clip(max=len(self._labels) - 1)
        return np.where(self._labels[positions] == labels, self._indices[positions], ABSENT)

    def in_range(self, first: int, last: int, step: int) -> Indices:
        """Return the indices of those labels of a range that exist, without listing the range."""
        start = np.searchsorted(self._labels, first)
        stop = np.searchsorted(self._labels, last, side="right")
        is_on_step = (self._labels[start:stop] - first) % step == 0
        return np.asarray(self._indices[start:stop][is_on_step])


@dataclass(frozen=True)
class Body:
    """An instance in the model, or else all that is defined outside the instances.

    Attributes:
        name: The name of the instance, or "".
        definitions: Its nodes, elements, sets and surfaces, in the order of the file.
        nodes: The labels of its nodes.
        elements: The labels of its elements.
        first_element: The index in the model of its first element.
    """

    name: str
    definitions: list[Definition]
    nodes: Labels
    elements: Labels
    first_element: int


class Model:
    """The nodes and the elements of an input file, in their final places.

    Attributes:
        bodies: The instances, followed by one body for the rest.
        points: The coordinates of all nodes.
        kinds: The kinds of element that occur.
        kind_of_element: For each element, an index into `kinds`.
        doubts: Reasons why the model may not be what the file means.
    """

    def __init__(self, deck: Deck, path: Path) -> None:
        instances = [*deck.instances, Instance("", None, deck.outer)]
        _check_sizes(instances, path)
        self.bodies: list[Body] = []
        self.kinds: list[ElementKind] = []
        self.doubts: list[str] = []
        self._node_count = 0
        self._element_count = 0
        self._placed_points: list[Array] = []
        self._placed_elements: list[tuple[int, Indices]] = []
        for instance in instances:
            self._place(instance)

        self.points: Array = np.vstack(self._placed_points)
        self.kind_of_element: Indices = np.repeat(
            np.array([kind for kind, _ in self._placed_elements], dtype=np.int64),
            [len(nodes) for _, nodes in self._placed_elements],
        )
        self._row_of_element = np.zeros(self._element_count, dtype=np.int64)
        for elements in rows_by_value(self.kind_of_element).values():
            self._row_of_element[elements] = np.arange(len(elements))
        self._nodes_by_kind = [self._nodes_of_kind(index) for index in range(len(self.kinds))]

    def by_kind(self, elements: Indices) -> list[tuple[ElementKind, Indices, Indices]]:
        """Split some elements by kind, into the kind, the elements and their nodes."""
        parts = []
        for index, rows in rows_by_value(self.kind_of_element[elements]).items():
            nodes = self._nodes_by_kind[index][self._row_of_element[elements[rows]]]
            parts.append((self.kinds[index], elements[rows], nodes))
        return parts

    def _place(self, instance: Instance) -> None:
        node_lists = [each for each in instance.definitions if isinstance(each, NodeList)]
        element_lists = [each for each in instance.definitions if isinstance(each, ElementList)]
        points = np.vstack([np.zeros((0, 3)), *(each.points for each in node_lists)])
        node_labels = _joined_labels(node_lists)
        element_labels = _joined_labels(element_lists)
        body = Body(
            name=instance.name,
            definitions=instance.definitions,
            nodes=Labels(node_labels, self._node_count),
            elements=Labels(element_labels, self._element_count),
            first_element=self._element_count,
        )

        repeated = body.nodes.repeated
        last_listings = body.nodes.find(node_labels[repeated]) - self._node_count
        moved = repeated[(points[repeated] != points[last_listings]).any(axis=1)]
        redefined = {"node": node_labels[moved], "element": element_labels[body.elements.repeated]}
        for noun, labels in redefined.items():
            if len(labels) > 0:
                self.doubts.append(
                    f"it defines the {noun} {labels[0]} more than once, and a label is taken to "
                    "mean the last definition"
                )

        for elements in element_lists:
            self._add_elements(elements, body.nodes)
        if instance.placement is not None:
            points = instance.placement.apply(points)
        self._placed_points.append(points)
        self._node_count += len(points)
        self.bodies.append(body)

    def _add_elements(self, elements: ElementList, node_labels: Labels) -> None:
        nodes = node_labels.find(elements.node_labels)
        if np.any(nodes == ABSENT):
            label = elements.node_labels[nodes == ABSENT][0]
            raise ValueError(
                f"{elements.keyword.place} uses the node {label}, which is not defined"
            )
        if elements.kind not in self.kinds:
            self.kinds.append(elements.kind)
        self._placed_elements.append((self.kinds.index(elements.kind), nodes))
        self._element_count += len(nodes)

    def _nodes_of_kind(self, index: int) -> Indices:
        """Return the nodes of all elements of a kind in VTK's order, which is mostly Abaqus's."""
        nodes = np.vstack([nodes for kind, nodes in self._placed_elements if kind == index])
        element_type = self.kinds[index].element_type
        if element_type == "hexahedron27":
            return with_inner_nodes_in_order(element_type, nodes, self.points)
        if element_type == "line3":
            # Abaqus lists the middle node second, and meshio lists it last. The ends are the two
            # nodes that are farther apart.
            spans = np.linalg.norm(self.points[nodes[:, 1:]] - self.points[nodes[:, :1]], axis=2)
            if spans[:, 1].sum() > spans[:, 0].sum():
                return nodes[:, [0, 2, 1]]
        return nodes


def _joined_labels(lists: list[NodeList] | list[ElementList]) -> Indices:
    return np.concatenate([np.zeros(0, np.int64), *(each.labels for each in lists)])


def _check_sizes(instances: list[Instance], path: Path) -> None:
    """Hold the sum over all instances to the limits, before any part is copied."""
    _DEFINITIONS.check(sum(1 + len(instance.definitions) for instance in instances), path)
    definitions = [each for instance in instances for each in instance.definitions]
    node_lists = [each for each in definitions if isinstance(each, NodeList)]
    element_lists = [each for each in definitions if isinstance(each, ElementList)]
    limits.MESH_NODES.check(sum(len(each.labels) for each in node_lists), path)
    limits.MESH_CELLS.check(sum(len(each.labels) for each in element_lists), path)
    limits.MESH_NUMBERS.check(sum(each.node_labels.size for each in element_lists), path)
