"""The Dirichlet values g(p, t) of many stages at once, with their derivatives."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.assembly.kernels import expression_on
from pdeflow.core.symbolic.expressions import Expr, partial
from pdeflow.models.pde.boundary_values import BoundaryValues, InterpolatedPart, Placed, PlainPart

type _Table = Callable[[Array], Array]
"""Takes a row of `Inputs.numbers` for each stage, and gives a row of values for each."""


def can_tabulate(boundary: BoundaryValues) -> bool:
    """Whether each value that changes with the time is one at nodes, and holds no field."""
    parts = (placed.part for placed in boundary.placed if placed.part.follows_time)
    return all(
        isinstance(part, PlainPart) or (part.condition.is_nodal and not part.holds_fields)
        for part in parts
    )


class _Timed:
    """The part of g that one condition gives, if its value changes with the time."""

    def __init__(self, placed: Placed, inputs: Inputs) -> None:
        self.rows = placed.rows
        self._entries = placed.entries
        self._part = placed.part
        self._inputs = inputs

    @cached_property
    def values(self) -> _Table:
        part = self._part
        if isinstance(part, PlainPart):
            selection = part.selection[self._entries]
            return lambda numbers: numbers @ selection.T
        return self._compiled(part, part.value)

    @cached_property
    def slopes(self) -> dict[int, _Table]:
        """The derivative by each symbol that the value holds."""
        part = self._part
        if isinstance(part, PlainPart):  # its value is the time itself
            return {}
        symbols = self._inputs.symbols
        return {
            index: self._compiled(part, partial(part.value, symbols[index]))
            for index in np.flatnonzero(part.varies[: len(symbols)]).tolist()
        }

    def _compiled(self, part: InterpolatedPart, expression: Expr) -> _Table:
        compiled, cells, positions = part.condition.at_nodes(expression)
        places = {stand_in: index for index, stand_in in enumerate(self._inputs.varying)}
        integrals = expression_on(compiled, self._inputs.mesh, cells, places)
        width = len(cells) * len(compiled.X()) * compiled.value_size
        own_positions = positions[self._entries]
        return lambda numbers: integrals.tabulate(numbers, width)[:, own_positions]


class BoundaryTables:
    """The values of conditions that `can_tabulate`.

    The methods take the `constants` of any one stage, for the values that stay the same, and the
    `numbers` of each stage, as rows.
    """

    def __init__(self, boundary: BoundaryValues, inputs: Inputs) -> None:
        self._steady = boundary.without_time()
        self._timed = [
            _Timed(placed, inputs) for placed in boundary.placed if placed.part.follows_time
        ]

    def values(self, constants: Array, numbers: Array) -> Array:
        """The values, of shape (stages, rows of g)."""
        values = np.tile(self._steady.values(constants), (len(numbers), 1))
        for timed in self._timed:
            values[:, timed.rows] = timed.values(numbers)
        return values

    def push(self, constants: Array, numbers: Array, changes: Array, of_symbols: Array) -> Array:
        """Their changes, of shape (stages, directions, rows of g).

        Args:
            constants, numbers: See the class.
            changes: Those of the parameters, of shape (parameters, directions).
            of_symbols: Those of the symbols, of shape (stages or 1, directions, symbols).
        """
        pushed = np.tile(self._steady.push(constants, changes).T, (len(numbers), 1, 1))
        for timed in self._timed:
            for symbol, slope in timed.slopes.items():
                pushed[:, :, timed.rows] += of_symbols[:, :, symbol, None] * slope(numbers)[:, None]
        return np.ascontiguousarray(pushed)

    def pull(self, constants: Array, numbers: Array, weights: Array, by_symbols: Array) -> Array:
        """Differentiate the sum of all values with some weights, which have their shape.

        Returns:
            The gradient through the values that stay the same. That through the others is added to
            `by_symbols`, of shape (stages, symbols).
        """
        for timed in self._timed:
            for symbol, slope in timed.slopes.items():
                by_symbols[:, symbol] += np.sum(weights[:, timed.rows] * slope(numbers), axis=1)
        return self._steady.pull(constants, weights.sum(axis=0))
