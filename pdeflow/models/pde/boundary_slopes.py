"""The derivatives of an interpolated boundary value by the unknowns, as matrices.

By the symbols, all derivatives are one vector expression, which is evaluated in one pass. By a
field the matrix is sparse, since an entry sees only the cells around it. A few interpolations then
give all of it; see `ColouredPattern`. So an adjoint takes no further solve, and its cost grows with
neither kind of unknown.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import FieldInput, Inputs
from pdeflow.core.colouring import ColouredPattern
from pdeflow.core.symbolic.expressions import Expr, expand, partial
from pdeflow.models.pde.dirichlet import Dirichlet

# Comparing more values than this would cost more than keeping a matrix could save.
_MAX_COMPARED = 10


class _Kept[T]:
    """A function of the loaded point, which is kept while the values in an expression stay."""

    def __init__(self, compute: Callable[[], T], expressions: list[Expr], inputs: Inputs) -> None:
        self._compute = compute
        self._held = [inputs.varying[i] for i in np.flatnonzero(inputs.used_by(*expressions))]
        self._may_keep = not (inputs.fields_in(*expressions) or inputs.is_directed(*expressions))
        self._key: list[float] | None = None

    def forget(self) -> None:
        self._key = None

    def __call__(self) -> T:
        if not self._may_keep or len(self._held) > _MAX_COMPARED:
            return self._compute()
        key = [float(symbol) for symbol in self._held]
        if key != self._key:
            self._result = self._compute()
            self._key = key
        return self._result


class Slopes:
    """The derivatives of an expression at the entries of a condition. Every call is collective.

    They are taken at the point that `Inputs.load` has set.

    Args:
        condition: Says where to interpolate.
        expression: An expanded expression of the condition's shape, in the stand-ins.
        inputs: Those stand-ins.
    """

    def __init__(self, condition: Dirichlet, expression: Expr, inputs: Inputs) -> None:
        self._inputs = inputs
        self._count = len(condition.dofs)
        self._columns = np.flatnonzero(inputs.symbols_in(expression))
        partials = [partial(expression, inputs.symbols[column]) for column in self._columns]
        self._by_symbols = _Kept(condition.interpolator_of_many(partials), partials, inputs)
        self._by_fields = [
            (field_input, _by_field(condition, expression, field_input, inputs))
            for field_input in inputs.fields_in(expression)
        ]

    def forget(self) -> None:
        """Compute them again at the next use, because known data have changed."""
        self._by_symbols.forget()
        for _, matrix in self._by_fields:
            matrix.forget()

    def push(self, changes: Array) -> Array:
        """The changes at the entries, for changes of shape (parameters, directions)."""
        inputs = self._inputs
        of_symbols = inputs.to_symbols(changes, inputs.loaded_time)[self._columns]
        result = self._by_symbols() @ of_symbols
        for field_input, matrix in self._by_fields:
            result += matrix() @ field_input.field.space.with_ghosts(changes[field_input.span])
        return result

    def pull(self, weights: Array, by_symbols: Array, gradient: Array) -> None:
        """Add the derivatives of a weighted sum of the entries.

        Args:
            weights: One for each entry.
            by_symbols: Gains this rank's part of those by the symbols.
            gradient: Gains those by the fields, in their places among the parameters.
        """
        by_symbols[self._columns] += weights @ self._by_symbols()
        for field_input, matrix in self._by_fields:
            gradient[field_input.span] += field_input.field.space.accumulate(weights @ matrix())


def _by_field(
    condition: Dirichlet, expression: Expr, field_input: FieldInput, inputs: Inputs
) -> _Kept[scipy.sparse.csr_array]:
    """The derivative by a field, with a column for each of its entries and ghosts."""
    probe = fem.Function(field_input.field.space.V)
    derivative = expand(ufl.derivative(expression, field_input.function, probe))
    interpolate = condition.interpolator(derivative)
    pattern = ColouredPattern(condition.pattern(probe.function_space))

    def along(change: Array) -> Array:
        probe.x.array[:] = change
        return interpolate()

    return _Kept(lambda: pattern.matrix_of(along), [derivative], inputs)
