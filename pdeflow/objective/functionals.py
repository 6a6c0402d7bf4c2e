"""The functionals that constraints bound, at one point, and the penalty on them.

With c = sign (value - bound) for each row, and the forces f and stiffnesses k of `PenaltyAt`::

    gradient    sum of  f c'
    Hessian     sum of  k c' c'^T  +  f c''

The second part is kept in the Gauss-Newton matrix too, since a force does not vanish at the minimum
as a residual may. Each functional has a `Sum` of its own, and costs solves only while it is active.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.objective.constraints import Penalty, PenaltyAt, Row
from pdeflow.objective.sums import Sum
from pdeflow.objective.terms.cost import Cost
from pdeflow.objective.variables import Variables


class Functionals:
    """The rows of the functionals. Every call is collective, and vectors are in the user's units.

    Args:
        rows: The rows.
        sums: Each of their functionals at the point.
    """

    def __init__(self, rows: Sequence[Row], sums: Mapping[Cost, Sum]) -> None:
        self._rows = rows
        self._sums = [sums[row.functional] for row in rows if row.functional]
        self._gradients: dict[Sum, Array] = {}

    @cached_property
    def excess(self) -> Array:
        """The c of each row."""
        try:
            values = [sum(each.values.values()) for each in self._sums]
        except SolveError as error:
            raise SolveError(str(error).replace("a Cost", "a Constraint")) from None
        return np.array(
            [row.sign * (value - row.bound) for row, value in zip(self._rows, values, strict=True)]
        )

    @property
    def has_second_adjoint(self) -> bool:
        """Whether `curvature` is exact."""
        return all(each.has_second_adjoint for each in self._sums)

    def slope(self, index: int) -> Array:
        """The gradient c' of a row."""
        own = self._sums[index]
        if own not in self._gradients:
            self._gradients[own] = own.gradient()
        return self._rows[index].sign * self._gradients[own]

    def curvature(self, index: int, change: Array) -> Array:
        """c'' of a row times a change; its Gauss-Newton part, if there is no second adjoint."""
        own = self._sums[index]
        return self._rows[index].sign * own.action(change, exact=own.has_second_adjoint)


class FunctionalPenalty:
    """The penalty on those rows, which is nothing in a view without a penalty."""

    def __init__(
        self, functionals: Functionals, penalty: Penalty | None, variables: Variables
    ) -> None:
        self._functionals = functionals
        self._penalty = penalty
        self._dot = variables.dot

    @cached_property
    def _state(self) -> PenaltyAt:
        if self._penalty is None:
            return PenaltyAt(0.0, np.zeros(0), np.zeros(0))
        first = len(self._penalty.constraints.outputs)
        return self._penalty.on_rows(self._functionals.excess, slice(first, None))

    @property
    def value(self) -> float:
        """What it adds to the objective."""
        return self._state.value

    @property
    def is_active(self) -> bool:
        """Whether it has any derivatives."""
        return bool(self._state.stiffnesses.any())

    def add_gradient(self, gradient: Array) -> None:
        """Add its gradient to a vector."""
        for index in np.flatnonzero(self._state.forces):
            gradient += self._state.forces[index] * self._functionals.slope(int(index))

    def add_action(self, change: Array, action: Array) -> None:
        """Add its Hessian times a change to a vector."""
        _, forces, stiffnesses = self._state
        for index in np.flatnonzero(stiffnesses).tolist():
            slope = self._functionals.slope(index)
            action += stiffnesses[index] * self._dot(slope, change) * slope
            if forces[index]:
                action += forces[index] * self._functionals.curvature(index, change)
