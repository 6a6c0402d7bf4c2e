"""All Dirichlet conditions of a model as one vector g(p, t), with its derivatives.

A `Dirichlet` and a `fem.dirichletbc` each become a *part* with the same members:

    dofs            the entries of the state that it fixes on this rank, with ghosts
    varies          which of `Inputs.varying` its value holds
    follows_time    whether any of those changes with the time
    values()        g, of shape (dofs,)
    slopes          g_p, which can `push` and `pull`
    slope_changes   the derivative of g_p in the direction that `Inputs.set_direction` has set

A part reads the constants that `Inputs.load` has set.
"""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.parallel.collective import total
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import directional_derivative, expand, terminals
from pdeflow.core.unknowns.parameter import unknown_behind
from pdeflow.errors import InputError
from pdeflow.models.pde.boundary_slopes import Slopes
from pdeflow.models.pde.dirichlet import Condition, Dirichlet


class InterpolatedPart:
    """The part for a `Dirichlet`. Its derivatives are compiled when they are first needed."""

    def __init__(self, condition: Dirichlet, inputs: Inputs) -> None:
        self.condition = condition
        self._inputs = inputs
        self.value = expand(inputs.bind(condition.value))
        self.dofs = condition.dofs
        self.values = condition.interpolator(self.value)
        self.varies = inputs.used_by(self.value)
        self.follows_time = bool((self.varies & inputs.changes_with_time).any())
        self.holds_fields = bool(inputs.fields_in(self.value))

    def forget(self) -> None:
        for name in ("slopes", "slope_changes"):
            if name in vars(self):
                vars(self)[name].forget()

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes(self.condition, self.value, self._inputs)

    @cached_property
    def slope_changes(self) -> Slopes:
        inputs = self._inputs
        change = directional_derivative(self.value, inputs.symbols, inputs.direction)
        for each in inputs.fields_in(self.value):
            change += expand(ufl.derivative(self.value, each.function, each.direction))
        return Slopes(self.condition, change, inputs)


class _Selection(NamedTuple):
    """Slopes that are one known matrix by the symbols; see `Slopes`."""

    matrix: Array
    inputs: Inputs

    def push(self, changes: Array) -> Array:
        return self.matrix @ self.inputs.to_symbols(changes, self.inputs.loaded_time)

    def pull(self, weights: Array, by_symbols: Array, gradient: Array) -> None:
        by_symbols += weights @ self.matrix


class PlainPart:
    """The part for a `fem.dirichletbc`, whose value is known, a parameter or the time.

    In the last two cases g = selection @ (p, t), where each row of the selection holds a single 1.
    """

    holds_fields = False

    def __init__(self, condition: fem.DirichletBC, inputs: Inputs, space: Space) -> None:
        self._condition = condition
        self._inputs = inputs
        self._space = space
        self.dofs = np.array(condition.dof_indices()[0])

        self.selection: Array = np.zeros((len(self.dofs), len(inputs.varying)))
        parameter = unknown_behind(condition.g, space.mesh)
        if parameter is not None:
            slots = inputs.symbols_of(parameter)
            # The components of a vector alternate in the state's array.
            components = self.dofs % len(slots)
            self.selection[np.arange(len(self.dofs)), slots[components]] = 1.0
        if inputs.user_time is not None and condition.g is inputs.user_time._cpp_object:
            self.selection[:, -1] = 1.0
        # A rank without any of the dofs must agree with the others on what varies.
        self.varies = total(space.comm, self.selection.sum(axis=0)) > 0
        self.follows_time = bool(self.varies[-1])
        by_symbols = self.selection[:, : len(inputs.symbols)]
        self.slopes = _Selection(by_symbols, inputs)
        self.slope_changes = _Selection(np.zeros_like(by_symbols), inputs)

    def forget(self) -> None:
        """Nothing is kept."""

    def values(self) -> Array:
        if self.varies.any():
            # The condition itself would read the user's constant, which a fit never changes.
            numbers = [float(stand_in) for stand_in in self._inputs.varying]
            return np.asarray(self.selection @ numbers)
        state = np.zeros(self._space.ghosted_size)
        self._condition.set(state)
        return np.asarray(state[self.dofs])


class Placed(NamedTuple):
    """A part, those of its entries that hold and are owned, and the rows of g that they give."""

    part: InterpolatedPart | PlainPart
    entries: Indices
    rows: Indices

    def weights(self, of_rows: Array) -> Array:
        """A weight for each of the part's entries, from one for each row of g."""
        weights = np.zeros(len(self.part.dofs))
        weights[self.entries] = of_rows[self.rows]
        return weights


class BoundaryValues:
    """The values g(p, t) of a model's conditions. Where they overlap, the last one holds.

    Every call is collective. The `constants` that the methods take are as `Inputs` lays them out.

    Attributes:
        dofs: The owned entries of the state that are fixed, in increasing order. They are the rows
            of g.
        placed: The part of each condition.
    """

    def __init__(
        self, conditions: Iterable[Condition], inputs: Inputs, space: Space, state: fem.Function
    ) -> None:
        self._inputs = inputs
        self._comm = space.comm
        parts: list[InterpolatedPart | PlainPart] = []
        for condition in conditions:
            if not isinstance(condition, Dirichlet):
                parts.append(PlainPart(condition, inputs, space))
            elif state in terminals(condition.value):
                raise InputError("a Dirichlet value cannot depend on the state that it constrains")
            else:
                parts.append(InterpolatedPart(condition, inputs))

        last_part = np.full(space.ghosted_size, -1)
        for number, part in enumerate(parts):
            last_part[part.dofs] = number
        last_part[space.size :] = -1
        self.dofs: Indices = np.flatnonzero(last_part >= 0).astype(np.int32)
        placed = []
        for number, part in enumerate(parts):
            entries = np.flatnonzero(last_part[part.dofs] == number)
            # A `fem.dirichletbc` may list an entry twice, which must have one weight.
            _, firsts = np.unique(part.dofs[entries], return_index=True)
            entries = entries[firsts]
            rows = np.searchsorted(self.dofs, part.dofs[entries])
            placed.append(Placed(part, entries, rows))
        self._take(placed)

    def _take(self, all_placed: list[Placed]) -> None:
        inputs = self._inputs
        self.placed = all_placed
        parts = [placed.part for placed in all_placed]
        self._varies = np.zeros(len(inputs.varying), dtype=bool)
        for part in parts:
            self._varies |= part.varies
        self._holds_fields = any(part.holds_fields for part in parts)
        self._with_unknowns = [
            placed
            for placed in self.placed
            if placed.part.holds_fields or placed.part.varies[: len(inputs.symbols)].any()
        ]

        # The last g, with the bytes of the constants that it depends on.
        self._cached_key: bytes | None = None
        self._cached_values = np.zeros(0)

    def without_time(self) -> "BoundaryValues":
        """The same with zeros for all values that change with the time, until known data change."""
        twin = copy.copy(self)
        twin._take([placed for placed in self.placed if not placed.part.follows_time])
        return twin

    def forget(self) -> None:
        """Read the known values again at the next use."""
        self._cached_key = None
        for placed in self.placed:
            placed.part.forget()

    def values(self, constants: Array) -> Array:
        """The vector g. It is kept for the next call, so the caller must not change it."""
        key = self._inputs.numbers(constants)[self._varies].tobytes()
        if self._holds_fields or key != self._cached_key:
            self._inputs.load(constants)
            self._cached_values = np.zeros(len(self.dofs))
            for part, entries, rows in self.placed:
                self._cached_values[rows] = part.values()[entries]
            self._cached_key = key
        return self._cached_values

    def push(self, constants: Array, changes: Array) -> Array:
        """The changes g_p dp, for changes dp of shape (parameters, directions)."""
        result = np.zeros((len(self.dofs), changes.shape[1]))
        if self._with_unknowns:
            self._inputs.load(constants)
        for part, entries, rows in self._with_unknowns:
            result[rows] = part.slopes.push(changes)[entries]
        return result

    def pull(self, constants: Array, weights: Array) -> Array:
        """The gradient of weights . g by all parameters."""
        if not self._with_unknowns:
            return np.zeros(self._inputs.size)
        self._inputs.load(constants)
        return self._pulled([placed.part.slopes for placed in self._with_unknowns], weights)

    def second(self, constants: Array, weights: Array, change: Array) -> Array:
        """The Hessian of weights . g, applied to a change of the parameters."""
        if not self._with_unknowns:
            return np.zeros(self._inputs.size)
        self._inputs.load(constants)
        self._inputs.set_direction(change)
        return self._pulled([placed.part.slope_changes for placed in self._with_unknowns], weights)

    def _pulled(self, slopes: list[Slopes | _Selection], weights: Array) -> Array:
        """The sum of the transposes of some slopes, one for each part that holds unknowns."""
        inputs = self._inputs
        by_symbols = np.zeros(len(inputs.symbols))
        by_fields = np.zeros(inputs.size)
        for placed, own in zip(self._with_unknowns, slopes, strict=True):
            own.pull(placed.weights(weights), by_symbols, by_fields)
        return by_fields + inputs.from_symbols(total(self._comm, by_symbols), inputs.loaded_time)
