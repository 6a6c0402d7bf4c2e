"""All Dirichlet conditions of a model as one vector g(p, t), with its derivatives.

A `Dirichlet` and a `fem.dirichletbc` each become a *part* with the same members:

    dofs              the entries of the state that it fixes on this rank, with ghosts
    varies            which of `Inputs.varying` its value holds
    values()          g, of shape (dofs,)
    slopes()          g_p, of shape (dofs, symbols)
    slope_changes()   the derivative of g_p in the direction that `Inputs.set_direction` has set

A part reads the constants that `Inputs.load` has set. No boundary value holds a field.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from dolfinx import fem

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.parallel.collective import total
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import (
    Expr,
    directional_derivative,
    expand,
    partial,
    terminals,
)
from pdeflow.core.unknowns.parameter import unknown_behind
from pdeflow.errors import InputError
from pdeflow.models.pde.dirichlet import Condition, Dirichlet


class _InterpolatedPart:
    """The part for a `Dirichlet`. Its derivatives are compiled when they are first needed."""

    def __init__(self, condition: Dirichlet, inputs: Inputs) -> None:
        self._condition = condition
        self._inputs = inputs
        self._value = expand(inputs.bind(condition.value))
        self.dofs = condition.dofs
        self.values = condition.interpolator(self._value)
        self.varies = inputs.used_by(self._value)
        self._used_symbols = np.flatnonzero(inputs.symbols_in(self._value))

    @cached_property
    def slopes(self) -> Callable[[], Array]:
        return self._compile_partials(self._value)

    @cached_property
    def slope_changes(self) -> Callable[[], Array]:
        value_change = directional_derivative(
            self._value, self._inputs.symbols, self._inputs.direction
        )
        return self._compile_partials(value_change)

    def _compile_partials(self, expression: Expr) -> Callable[[], Array]:
        """A function that gives an expression's derivatives by the symbols at `dofs`."""
        symbols = self._inputs.symbols
        interpolators = {
            column: self._condition.interpolator(partial(expression, symbols[column]))
            for column in self._used_symbols
        }

        def partials() -> Array:
            matrix = np.zeros((len(self.dofs), len(symbols)))
            for column, interpolate in interpolators.items():
                matrix[:, column] = interpolate()
            return matrix

        return partials


class _PlainPart:
    """The part for a `fem.dirichletbc`, whose value is known, a parameter or the time.

    In the last two cases g = selection @ (p, t), where each row of the selection holds a single 1.
    """

    def __init__(self, condition: fem.DirichletBC, inputs: Inputs, space: Space) -> None:
        self._condition = condition
        self._inputs = inputs
        self._space = space
        self.dofs = np.array(condition.dof_indices()[0])

        self._selection: Array = np.zeros((len(self.dofs), len(inputs.varying)))
        parameter = unknown_behind(condition.g, space.mesh)
        if parameter is not None:
            slots = inputs.symbols_of(parameter)
            # The components of a vector alternate in the state's array.
            components = self.dofs % len(slots)
            self._selection[np.arange(len(self.dofs)), slots[components]] = 1.0
        if inputs.user_time is not None and condition.g is inputs.user_time._cpp_object:
            self._selection[:, -1] = 1.0
        # A rank without any of the dofs must agree with the others on what varies.
        self.varies = total(space.comm, self._selection.sum(axis=0)) > 0

    def values(self) -> Array:
        if self.varies.any():
            # The condition itself would read the user's constant, which a fit never changes.
            numbers = [float(stand_in) for stand_in in self._inputs.varying]
            return np.asarray(self._selection @ numbers)
        state = np.zeros(self._space.ghosted_size)
        self._condition.set(state)
        return np.asarray(state[self.dofs])

    def slopes(self) -> Array:
        return self._selection[:, : len(self._inputs.symbols)]

    def slope_changes(self) -> Array:
        return np.zeros_like(self.slopes())


type _Part = _InterpolatedPart | _PlainPart


class BoundaryValues:
    """The values g(p, t) of a model's conditions. Where they overlap, the last one holds.

    Making it is collective. The `constants` that the methods take are as `Inputs` lays them out.

    Attributes:
        dofs: The owned entries of the state that are fixed, in increasing order. They are the rows
            of g.
    """

    def __init__(
        self, conditions: Iterable[Condition], inputs: Inputs, space: Space, state: fem.Function
    ) -> None:
        self._inputs = inputs
        self._comm = space.comm
        self._parts: list[_Part] = []
        for condition in conditions:
            if not isinstance(condition, Dirichlet):
                self._parts.append(_PlainPart(condition, inputs, space))
            elif state in terminals(condition.value):
                raise InputError("a Dirichlet value cannot depend on the state that it constrains")
            else:
                self._parts.append(_InterpolatedPart(condition, inputs))

        # `np.unique` finds first occurrences, so the reversed stack gives the last condition.
        stacked_dofs = np.concatenate([np.zeros(0, np.int32), *(part.dofs for part in self._parts)])
        distinct_dofs, rows_from_end = np.unique(stacked_dofs[::-1], return_index=True)
        is_owned = distinct_dofs < space.size
        self.dofs: Indices = distinct_dofs[is_owned].astype(np.int32)
        self._stacked_rows = len(stacked_dofs) - 1 - rows_from_end[is_owned]

        self._varies = np.zeros(len(inputs.varying), dtype=bool)
        for part in self._parts:
            self._varies |= part.varies
        self._holds_unknowns = self._varies[: len(inputs.symbols)].any()

        # The last g, with the bytes of the constants that it depends on.
        self._cached_key: bytes | None = None
        self._cached_values = np.zeros(0)

    def forget(self) -> None:
        """Read the known values again at the next use."""
        self._cached_key = None

    def values(self, constants: Array) -> Array:
        """The vector g. It is kept for the next call, so the caller must not change it."""
        key = self._inputs.numbers(constants)[self._varies].tobytes()
        if key != self._cached_key:
            self._inputs.load(constants)
            stacked = np.concatenate([np.zeros(0), *(part.values() for part in self._parts)])
            self._cached_values = stacked[self._stacked_rows]
            self._cached_key = key
        return self._cached_values

    def push(self, constants: Array, changes: Array) -> Array:
        """The changes g_p dp, for changes dp of shape (parameters, directions). Collective."""
        if not self._holds_unknowns:
            return np.zeros((len(self.dofs), changes.shape[1]))
        self._inputs.load(constants)
        slopes = self._stacked(part.slopes() for part in self._parts)
        return slopes @ self._inputs.to_symbols(changes, constants[-1])

    def pull(self, constants: Array, weights: Array) -> Array:
        """The gradient of weights . g by all parameters. Collective."""
        if not self._holds_unknowns:
            return np.zeros(self._inputs.size)
        self._inputs.load(constants)
        return self._by_parameters(weights @ self._stacked(part.slopes() for part in self._parts))

    def second(self, constants: Array, weights: Array, change: Array) -> Array:
        """The Hessian of weights . g, applied to a change of the parameters. Collective."""
        if not self._holds_unknowns:
            return np.zeros(self._inputs.size)
        self._inputs.load(constants)
        self._inputs.set_direction(change)
        slope_changes = self._stacked(part.slope_changes() for part in self._parts)
        return self._by_parameters(weights @ slope_changes)

    def _stacked(self, matrices: Iterable[Array]) -> Array:
        """One matrix of shape (dofs, symbols), from such a matrix of each part."""
        return np.vstack(list(matrices))[self._stacked_rows]

    def _by_parameters(self, by_symbols: Array) -> Array:
        """The gradient by all parameters, from this rank's part of that by the symbols."""
        inputs = self._inputs
        return inputs.from_symbols(total(self._comm, by_symbols), inputs.loaded_time)
