"""An integral over the mesh at all times of a `Stack`, assembled in one compiled call."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.assembly.forms import Functional
from pdeflow.core.assembly.inputs import Inputs, constants_at
from pdeflow.core.assembly.kernels import Integrals, can_assemble, integrals_of, own_entries
from pdeflow.models.snapshot import Stack


def can_stack(forms: list[object], state: fem.Function | None, inputs: Inputs) -> bool:
    """Whether some forms hold no more than a state, scalar parameters, the time and known data."""
    if state is None or inputs.fields or inputs.holds_inputs:
        return False
    return can_assemble(forms, [state.function_space])


class TabulatedFunctional:
    """A functional that `can_stack`, for rows of the parameters, the time and the state.

    Attributes:
        functional: The functional, for one time.
    """

    def __init__(self, functional: Functional) -> None:
        self.functional = functional
        varying = functional.inputs.varying
        self._places = {each: index for index, each in enumerate([*varying, functional.state])}

    def forget(self) -> None:
        """Pack the known data and the mesh again at the next use."""
        vars(self).pop("value", None)
        vars(self).pop("gradient", None)

    @cached_property
    def value(self) -> Integrals:
        return integrals_of([(self.functional.compiled, own_entries)], self._places)

    @cached_property
    def gradient(self) -> Integrals:
        """The derivatives by the parameters, followed by those by the state."""
        gradient = self.functional.gradient
        count = self.functional.inputs.size
        by_symbols = [(form, lambda entries: entries % count) for form, _ in gradient.symbol_forms]
        by_state = gradient.state_form, lambda entries: count + entries
        return integrals_of([*by_symbols, by_state], self._places)


class StackedIntegral:
    """The `Prediction` of one integral for each of some rows, at the time of that row.

    Args:
        tabulated: The integral.
        stack: The times of the state.
        layers: The layer of each row.
        state: The state of the stack.
        constants: The parameters, followed by any time.
    """

    def __init__(
        self,
        tabulated: TabulatedFunctional,
        stack: Stack,
        layers: Indices,
        state: Array,
        constants: Array,
    ) -> None:
        self._tabulated = tabulated
        self._times = stack.times
        self._layers = layers
        self._parameters = constants[:-1]
        self._states = state.reshape(len(stack.times), -1)
        repeated = np.tile(self._parameters, (len(stack.times), 1))
        self._variables = np.column_stack((repeated, stack.times, self._states))

    @cached_property
    def values(self) -> Array:
        of_layers = self._tabulated.value.tabulate(self._variables, width=1)
        return np.take(of_layers, self._layers)

    @cached_property
    def _gradients(self) -> tuple[Array, Array]:
        """The derivatives of each layer's integral by its state, and by the parameters."""
        count = len(self._parameters)
        both = self._tabulated.gradient.tabulate(self._variables, count + self._states.shape[1])
        return both[:, count:], both[:, :count]

    def jacobian(self, state_changes: Array) -> Array:
        by_states, by_parameters = self._gradients
        changes = state_changes.reshape(*by_states.shape, state_changes.shape[1])
        along_changes = np.einsum("le,led->ld", by_states, changes)
        return np.hstack((along_changes, by_parameters))[self._layers]

    def push(self, state_change: Array, change: Array) -> Array:
        return np.asarray(self.jacobian(state_change[:, None]) @ np.append(1.0, change))

    def _of_layers(self, weights: Array) -> Array:
        return np.bincount(self._layers, weights, minlength=len(self._times)).astype(float)

    def pull(self, weights: Array) -> tuple[Array, Array]:
        by_states, by_parameters = self._gradients
        of_layers = self._of_layers(weights)
        return (of_layers[:, None] * by_states).ravel(), of_layers @ by_parameters

    def second(self, weights: Array, state_change: Array, change: Array) -> tuple[Array, Array]:
        functional = self._tabulated.functional
        changes = state_change.reshape(self._states.shape)
        by_states = np.empty_like(self._states)
        by_parameters = np.zeros(len(change))
        for layer, weight in enumerate(self._of_layers(weights)):
            functional.load(self._states[layer], constants_at(self._parameters, self._times[layer]))
            by_state, by_own = functional.second(changes[layer], change)
            by_states[layer] = weight * by_state
            by_parameters += weight * by_own
        return by_states.ravel(), by_parameters
