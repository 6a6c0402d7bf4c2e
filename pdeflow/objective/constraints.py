"""The constraints of a problem as rows c <= 0 or c = 0, and the penalty that stands in for them.

The rows of the *relations* between parameters come first. They are one compiled function. Those of
the functionals follow, one for each bound. While a method runs, the augmented Lagrangian of
Hestenes (1969), Powell (1969) and Rockafellar (1973) is added to the objective:

    sum over rows of  multiplier b + weight b**2 / 2,

where b = c for an equality, and b = max(c, -multiplier / weight) for an inequality.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.compile.pointwise import NO_LOCALS, Pointwise
from pdeflow.core.symbolic.expressions import tensor
from pdeflow.errors import SolveError
from pdeflow.models.snapshot import Snapshot
from pdeflow.objective.term import Contribution, Term
from pdeflow.objective.terms.constraint import Constraint
from pdeflow.objective.terms.cost import Cost
from pdeflow.objective.variables import Variables

# This part of a number is beyond its round-off, and changes no result.
_ACTIVE_MARGIN = 1e-14


class Row(NamedTuple):
    """The row c = sign (value - bound) of a constraint.

    Attributes:
        number: The place of the constraint among the user's, from 0.
        functional: Its functional, or None for a relation, whose value is a difference.
    """

    number: int
    sign: int
    bound: float
    is_equality: bool
    functional: Cost | None


class Constraints:
    """The rows of some constraints. Making it is collective.

    The relations are functions of a vector p, which has the scalars among some variables. Entries
    beyond those are ignored.

    Attributes:
        given: The user's constraints.
        rows: Their rows.
        symbols: A UFL symbol for each component of p.
        outputs: The c of each relation, in those symbols.
        parameters: The unknowns that lay out p.
    """

    def __init__(self, mesh: Mesh, given: Sequence[Constraint], variables: Variables) -> None:
        self.mesh = mesh
        self.given = given
        self.parameters = variables.parameters
        rows = [
            Row(
                number,
                sign,
                each.upper if sign > 0 else each.lower,
                each.is_equality,
                each.functional,
            )
            for number, each in enumerate(given)
            for sign in each.signs
        ]
        self.rows = sorted(rows, key=lambda row: row.functional is not None)

        relations = [constraint for constraint in given if constraint.functional is None]
        self.symbols = [
            ufl.Constant(mesh) for _ in range(variables.scalar_count if relations else 0)
        ]
        stand_ins = {}
        for relation in relations:
            for leaf in relation.leaves:
                symbols = [self.symbols[slot] for slot in variables.slots([leaf])]
                stand_ins[leaf] = tensor(symbols, leaf.ufl_shape)
        self.outputs = [ufl.replace(relation.expression, stand_ins) for relation in relations]
        self._compiled_rows = np.arange(len(relations))
        self._function = Pointwise(mesh.comm, self.outputs, [], self.symbols, self.symbols)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_equality(self) -> Mask:
        """Which rows are equalities."""
        return np.array([row.is_equality for row in self.rows], dtype=bool)

    @property
    def functional_rows(self) -> list[Row]:
        """The rows that follow those of the relations."""
        return self.rows[len(self.outputs) :]

    @property
    def functionals(self) -> list[Cost]:
        """The functionals, each once."""
        return list(dict.fromkeys(row.functional for row in self.rows if row.functional))

    def part(self, chosen: Mask) -> "Constraints":
        """Some of the relations, which share the compiled function, and no functional."""
        part = copy.copy(self)
        indices = np.flatnonzero(chosen)
        part._compiled_rows = self._compiled_rows[indices]
        part.rows = [self.rows[index] for index in indices]
        part.outputs = [self.outputs[index] for index in indices]
        return part

    def with_functionals(self, replaced: Callable[[Cost], Cost | None]) -> "Constraints":
        """The constraints with another functional for each, or without those that get None."""
        others = {functional: replaced(functional) for functional in self.functionals}
        twin = copy.copy(self)
        twin.rows = [
            row._replace(functional=others[row.functional]) if row.functional else row
            for row in self.rows
            if row.functional is None or others[row.functional]
        ]
        return twin

    def values(self, excess: Array) -> Array:
        """The value of each constraint, from the c of the rows."""
        result = np.zeros(len(self.given))
        for row, own in zip(self.rows, excess, strict=True):
            result[row.number] = row.bound + row.sign * own
        return result

    def signed(self, multipliers: Array) -> Array:
        """The multiplier of each constraint's value, from those of the rows."""
        result = np.zeros(len(self.given))
        for row, multiplier in zip(self.rows, multipliers, strict=True):
            result[row.number] += row.sign * multiplier
        return result

    def by_row(self, signed: Sequence[float]) -> Array:
        """The inverse of `signed`."""
        multipliers = np.array([row.sign * signed[row.number] for row in self.rows])
        return np.where(self.is_equality, multipliers, np.maximum(multipliers, 0.0))

    def linearize(self, values: Array) -> tuple[Array, Array]:
        """The c of the relations, and its Jacobian with a row for each."""
        if not self.outputs:
            return np.zeros(0), np.zeros((0, len(values)))
        count = len(self.symbols)
        excess, slopes = self._function.linearize(NO_LOCALS, values[:count])
        excess = excess[self._compiled_rows, ..., 0]
        slopes = slopes[self._compiled_rows, ..., 0]
        if not (np.isfinite(excess).all() and np.isfinite(slopes).all()):
            raise SolveError("a Constraint is not finite")
        return excess, np.pad(slopes, ((0, 0), (0, len(values) - count)))

    def curvature(self, values: Array, multipliers: Array) -> Array:
        """The Hessian of multipliers . c, over the relations."""
        if not multipliers.any():
            return np.zeros((len(values), len(values)))
        count = len(self.symbols)
        hessians = self._function.curvature(NO_LOCALS, values[:count])[self._compiled_rows, ..., 0]
        return np.pad(np.tensordot(multipliers, hessians, 1), (0, len(values) - count))


class PenaltyAt(NamedTuple):
    """The penalty on some rows, with its first and its second derivative by the c of each."""

    value: float
    forces: Array
    stiffnesses: Array


class Penalty(Term):
    """What the augmented Lagrangian adds to an objective.

    As a term it is the part for the relations. An `Evaluation` adds that for the functionals.

    Args:
        constraints: The constraints that it stands in for.
        multipliers: The present estimate of each row's Lagrange multiplier.
        weights: The stiffness of each row's quadratic penalty.
    """

    is_closed_form = True

    def __init__(self, constraints: Constraints, multipliers: Array, weights: Array) -> None:
        self.mesh = constraints.mesh
        self.parameters = constraints.parameters
        self.constraints = constraints
        self.multipliers = multipliers
        self.weights = weights

    def binding(self, excess: Array, rows: slice = slice(None)) -> Array:
        """The vector b: c, but no lower for an inequality than where its multiplier vanishes."""
        least = np.where(self.constraints.is_equality, -np.inf, -self.multipliers / self.weights)
        return np.maximum(excess, least[rows])

    def on_rows(self, excess: Array, rows: slice = slice(None)) -> PenaltyAt:
        """The penalty on some rows, given their c."""
        multipliers = self.multipliers[rows]
        weights = self.weights[rows]
        binding = self.binding(excess, rows)
        is_active = binding == excess
        return PenaltyAt(
            value=float(binding @ (multipliers + weights * binding / 2)),
            forces=np.where(is_active, multipliers + weights * binding, 0.0),
            stiffnesses=np.where(is_active, weights, 0.0),
        )

    def exerting(self, forces: Array, is_active: Mask, excess: Array) -> "Penalty":
        """A penalty of the same weights that has some forces at some c, and only in some rows."""
        # The margin keeps round-off from releasing an active row that has no force.
        margin = _ACTIVE_MARGIN * self.weights * np.abs(excess)
        at_rest = np.where(is_active, forces + margin, -margin - self.weights * np.abs(excess))
        return Penalty(self.constraints, at_rest - self.weights * excess, self.weights)

    def at(self, values: Array) -> tuple[float, Array, Array]:
        """The value, the gradient and the Hessian for the relations, in the user's units."""
        excess, slopes = self.constraints.linearize(values)
        value, forces, stiffnesses = self.on_rows(excess, slice(len(excess)))
        hessian = (slopes.T * stiffnesses) @ slopes + self.constraints.curvature(values, forces)
        return value, forces @ slopes, hessian

    def contributions(self, snapshot: Snapshot, parameters: Array) -> list[Contribution]:
        value, slope, hessian = self.at(parameters)
        return [_PenaltyContribution(value, slope, hessian)]


@dataclass(frozen=True)
class _PenaltyContribution:
    """The penalty at one point, as a `Contribution`. Its Hessian serves Gauss-Newton too."""

    value: float
    slope: Array
    hessian: Array

    def gradient(self) -> tuple[Array, Array]:
        return np.zeros(0), self.slope

    def quadratic(self, state_changes: Array) -> tuple[Array, Array]:
        return self.slope, self.hessian

    def second(self, state_change: Array, change: Array, exact: bool = True) -> tuple[Array, Array]:
        return np.zeros(0), self.hessian @ change
