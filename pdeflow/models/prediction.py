"""Predictions y(u, p): functions of a model's state u and the parameters p, with derivatives.

Every rank gets the whole of y, and every call is collective.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.forms import Functional
from pdeflow.core.parallel.collective import total


class Prediction(Protocol):
    """The predictions y at one state and one set of constants."""

    @property
    def values(self) -> Array:
        """The vector y."""

    def jacobian(self, state_changes: Array) -> Array:
        """Columns of derivatives: along each column of state changes, then by each parameter."""

    def push(self, state_change: Array, change: Array) -> Array:
        """The change of y along a change of (u, p)."""

    def pull(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of weights . y with respect to u and to p."""

    def second(self, weights: Array, state_change: Array, change: Array) -> tuple[Array, Array]:
        """The Hessian of weights . y, applied to a change of (u, p)."""


type ObservationOperator = Callable[[Array, Array], Prediction]
"""Takes the state and the constants, which are the parameters followed by the time."""


class IntegralPrediction:
    """One integral over the mesh, as the `Prediction` of some repeated measurements.

    Args:
        functional: The compiled integral. Other predictions share it, so it is loaded before
            each use.
        count: The number of measurements, all of which have this one value.
        state: This rank's entries of u.
        constants: The parameters, followed by the time.
    """

    def __init__(self, functional: Functional, count: int, state: Array, constants: Array) -> None:
        self._functional = functional
        self._count = count
        self._state = state
        self._constants = constants

    @cached_property
    def values(self) -> Array:
        self._functional.load(self._state, self._constants)
        return np.full(self._count, self._functional.value())

    @cached_property
    def _gradient(self) -> tuple[Array, Array]:
        self._functional.load(self._state, self._constants)
        return self._functional.gradient.state(), self._functional.gradient.parameters()

    def jacobian(self, state_changes: Array) -> Array:
        by_state, by_parameters = self._gradient
        along_changes = total(self._functional.inputs.mesh.comm, by_state @ state_changes)
        return np.tile(np.concatenate((along_changes, by_parameters)), (self._count, 1))

    def push(self, state_change: Array, change: Array) -> Array:
        by_state, by_parameters = self._gradient
        inputs = self._functional.inputs
        # The scalars are the same on all ranks, so only the state and the fields are summed.
        scalars = inputs.scalar_count
        distributed = by_state @ state_change + by_parameters[scalars:] @ change[scalars:]
        replicated = by_parameters[:scalars] @ change[:scalars]
        return np.full(self._count, total(inputs.mesh.comm, np.array(distributed)) + replicated)

    def pull(self, weights: Array) -> tuple[Array, Array]:
        by_state, by_parameters = self._gradient
        return weights.sum() * by_state, weights.sum() * by_parameters

    def second(self, weights: Array, state_change: Array, change: Array) -> tuple[Array, Array]:
        self._functional.load(self._state, self._constants)
        by_state, by_parameters = self._functional.second(state_change, change)
        return weights.sum() * by_state, weights.sum() * by_parameters
