"""`Probe`: an observable at any places and times, with its derivatives and without data."""

import copy
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.core.unknowns.instants import Instants
from pdeflow.models.coupling import stand_ins_among
from pdeflow.models.prediction import ObservationOperator, Prediction
from pdeflow.models.snapshot import Snapshot
from pdeflow.objective.observe.observation import Observation
from pdeflow.objective.term import Contribution, Term
from pdeflow.objective.terms.cost import WeightedSum


class _Group(NamedTuple):
    """The rows that one snapshot serves, with their time and an operator for each component."""

    rows: Indices
    time: float
    operators: list[ObservationOperator]


class Probe(Term):
    """A term that adds nothing to the objective, but makes its model serve some rows.

    It shares the compiled observable of an observation. Every call is collective. The methods take
    snapshots of `model` and the components of `parameters`.

    Args:
        observation: One of the `parts` of an observation.
        coordinates: The place of each row, as in `Observation.coordinates`.
        times: The time of each row, if the observation has times.

    Attributes:
        shape: The numbers of rows and of components.
    """

    def __init__(self, observation: Observation, coordinates: Array, times: Array | None) -> None:
        self.mesh = observation.mesh
        self.model = observation.model
        self.parameters = observation.observable_unknowns
        self._instants = Instants(self.parameters)
        self.demand = observation.demand_for(coordinates, times)
        self.shape = (len(coordinates), int(np.prod(observation.shape)))

        if times is None:
            times = np.zeros(len(coordinates))
        groups = self.demand.groups if self.demand else {0.0: np.arange(len(coordinates))}
        self._weights: Array | None = None
        self._is_inside = np.ones(len(coordinates), dtype=bool)
        self._groups: dict[Hashable, _Group] = {}
        for key, rows in groups.items():
            operators, inside = observation.observable.operators(
                coordinates[rows], times[rows], key
            )
            self._is_inside[rows] = inside
            self._groups[key] = _Group(rows, float(times[rows[0]]), operators)

    def weighted(self, weights: Array) -> "Probe":
        """The probe that adds a weighted sum of its values to the objective."""
        twin = copy.copy(self)
        twin._weights = weights
        return twin

    def contributions(self, snapshot: Snapshot, parameters: Array) -> list[Contribution]:
        if self._weights is None:
            return []
        return [
            WeightedSum(prediction, self._weights[rows, component], self.mesh.comm)
            for rows, component, prediction in self._predictions(snapshot, parameters)
        ]

    def _predictions(
        self, snapshot: Snapshot, parameters: Array
    ) -> Iterator[tuple[Indices, int, Prediction]]:
        """The rows, the component and the prediction of each group that a snapshot serves."""
        for key in snapshot.requested:
            if key not in self._groups:
                continue
            rows, time, operators = self._groups[key]
            constants = constants_at(self._instants.at(parameters, snapshot.time), time)
            for component, operator in enumerate(operators):
                yield rows, component, operator(snapshot.state, constants)

    def empty(self, *further: int) -> Array:
        """An array of NaN for each row and component, with any further axes."""
        return np.full((*self.shape, *further), np.nan)

    def read(self, snapshot: Snapshot, parameters: Array, values: Array) -> None:
        """Enter into `values` the rows that a snapshot serves, unless they are outside the mesh."""
        for rows, component, prediction in self._predictions(snapshot, parameters):
            values[rows, component] = np.where(self._is_inside[rows], prediction.values, np.nan)

    def read_slopes(
        self,
        snapshot: Snapshot,
        sensitivity: Array,
        parameters: Array,
        changes: Array,
        slopes: Array,
    ) -> None:
        """Like `read`, for the derivatives along some directions.

        Args:
            snapshot, parameters: As for `read`.
            sensitivity: The changes of the snapshot's state, with a column for each direction.
            changes: Those of the parameters.
            slopes: Of shape (rows, components, directions).
        """
        count = sensitivity.shape[1]
        for rows, component, prediction in self._predictions(snapshot, parameters):
            if stand_ins_among(self.parameters):  # a Jacobian by those would be dense and wide
                directions = zip(sensitivity.T, changes.T, strict=True)
                slopes[rows, component] = np.transpose(
                    [prediction.push(*each) for each in directions]
                )
            else:
                jacobian = prediction.jacobian(sensitivity)
                slopes[rows, component] = jacobian[:, :count] + jacobian[:, count:] @ changes
