"""The part of the objective that compares predictions with data.

A `Loss` j is a function of the arguments z of a noise law, and a `Reading` gives z(u, p). With a
prime for the derivative by (u, p), the chain rule gives

    gradient        j_z z'
    Gauss-Newton    z'^T G z'                   G: the law's information, or its stand-in's matrix
    Hessian         z'^T j_zz z'  +  j_z z''

Independent data add one `Misfit` for each block of rows. Correlated ones have a loss that joins
all blocks, so a `JointMisfit` first gathers z, or its changes, from all snapshots.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.models.snapshot import Snapshot
from pdeflow.objective.noise.loss import ByArgument, Loss, chained
from pdeflow.objective.observe.arguments import Reading


class Misfit:
    """The loss of the data in one block, as a `Contribution`."""

    def __init__(self, reading: Reading, loss: Loss) -> None:
        self._reading = reading
        self._loss = loss
        self.value = loss.value

    def gradient(self) -> tuple[Array, Array]:
        return self._reading.pull(self._loss.slopes)

    def quadratic(self, state_changes: Array) -> tuple[Array, Array]:
        jacobians = self._reading.jacobians(state_changes)
        return chained(self._loss.slopes, jacobians), self._loss.matrix(jacobians)

    def second(self, state_change: Array, change: Array, exact: bool = True) -> tuple[Array, Array]:
        action = self._loss.action(self._reading.push(state_change, change), exact)
        slopes = self._loss.slopes if exact else None
        return _second(self._reading, action, slopes, state_change, change)


def _second(
    reading: Reading,
    action: ByArgument,
    slopes: ByArgument | None,
    state_change: Array,
    change: Array,
) -> tuple[Array, Array]:
    """The change of the gradient, from that of j_z as `action`; without `slopes`, less j_z z''."""
    by_state, by_parameters = reading.pull(action)
    if slopes is None:
        return by_state, by_parameters
    bend_by_state, bend_by_parameters = reading.second(slopes, state_change, change)
    return by_state + bend_by_state, by_parameters + bend_by_parameters


class JointMisfit:
    """The loss of all data of an observation, as a `JointContribution`.

    Args:
        read: Gives the readings at a snapshot.
        places: The place of each cell of the table among the data, of shape (rows, components).
        loss_at: Gives the loss from the arguments of all data.
    """

    def __init__(
        self,
        read: Callable[[Snapshot], Iterable[Reading]],
        places: Indices,
        loss_at: Callable[[list[Array]], Loss],
    ) -> None:
        self._read = read
        self._places = places
        self._count = int(places.max()) + 1
        self._loss_at = loss_at
        self._z: ByArgument = {}
        self._derivatives: ByArgument = {}
        self._action: ByArgument | None = None

    def _readings(self, snapshot: Snapshot) -> Iterator[tuple[Reading, Indices]]:
        """Each reading at a snapshot, with the places of its data among all."""
        for reading in self._read(snapshot):
            block = reading.block
            yield reading, self._places[block.rows[block.used], block.component]

    def _store(self, whole: ByArgument, places: Indices, parts: ByArgument) -> None:
        for index, part in parts.items():
            if index not in whole:
                whole[index] = np.zeros((self._count, *part.shape[1:]))
            whole[index][places] = part

    def gather(self, snapshot: Snapshot) -> None:
        for reading, places in self._readings(snapshot):
            self._store(self._z, places, dict(enumerate(reading.z)))

    @cached_property
    def _loss(self) -> Loss:
        return self._loss_at(list(self._z.values()))

    @property
    def value(self) -> float:
        return self._loss.value

    def gradients(self, snapshot: Snapshot) -> Iterator[tuple[Array, Array]]:
        for reading, places in self._readings(snapshot):
            yield reading.pull(_rows_of(self._loss.slopes, places))

    def forget_derivatives(self) -> None:
        self._derivatives = {}
        self._action = None

    def gather_jacobians(self, snapshot: Snapshot, state_changes: Array) -> None:
        for reading, places in self._readings(snapshot):
            self._store(self._derivatives, places, reading.jacobians(state_changes))

    def quadratic(self) -> tuple[Array, Array]:
        return chained(self._loss.slopes, self._derivatives), self._loss.matrix(self._derivatives)

    def gather_changes(self, snapshot: Snapshot, state_change: Array, change: Array) -> None:
        for reading, places in self._readings(snapshot):
            self._store(self._derivatives, places, reading.push(state_change, change))

    def seconds(
        self, snapshot: Snapshot, state_change: Array, change: Array, exact: bool
    ) -> Iterator[tuple[Array, Array]]:
        if self._action is None:
            self._action = self._loss.action(self._derivatives, exact)
        for reading, places in self._readings(snapshot):
            slopes = _rows_of(self._loss.slopes, places) if exact else None
            yield _second(reading, _rows_of(self._action, places), slopes, state_change, change)


def _rows_of(whole: ByArgument, places: Indices) -> ByArgument:
    return {index: values[places] for index, values in whole.items()}
