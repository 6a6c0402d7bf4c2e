"""The predictions y(u, p) at points and pixels, with their derivatives.

`sampling` writes the observable as a pointwise function g(a) of its *active symbols*

    a = (leaves of the state, leaves of the unknown fields, symbols of the parameters) = L (u, p),

where L is linear and sparse. A sparse matrix A averages the samples of each measurement. So

    y = A g(L (u, p)),

    push        dy                 = A sum_i g_i da_i,      da = L (du, dp)
    pull        gradient of w . y  = L^T (g_i A^T w)
    second      its change         = L^T (sum_j g_ij da_j A^T w).

Each rank samples the points in its own cells. The sum over the ranks gives every rank the whole of
y, so every call is collective.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.parallel.collective import total
from pdeflow.core.space import Space
from pdeflow.models.prediction import Prediction
from pdeflow.objective.observe.locate import Located
from pdeflow.objective.observe.sampling import SampledExpression


class SamplingOperator:
    """An `ObservationOperator` whose predictions are weighted sums of an expression at points.

    Args:
        expression: The scalar expression g.
        space: The space of the state, or None if there is no model.
        points: The samples of all measurements, with those of each measurement next to each other.
        weights: The weight of each sample of one measurement.
        layers: If the state is that of a `Stack`, the layer of each measurement.
    """

    def __init__(
        self,
        expression: SampledExpression,
        space: Space | None,
        points: Located,
        weights: Array,
        layers: Indices | None = None,
    ) -> None:
        self.expression = expression
        self._space = space
        self._point_count = len(points.indices)
        mesh = expression.inputs.mesh
        self._comm = mesh.comm

        state_matrices = [leaf.matrix(mesh, points) for leaf in expression.state_leaves]
        # The empty block gives the stack its width if the expression does not hold the state.
        empty = scipy.sparse.csr_array((0, space.ghosted_size if space else 0))
        self._state_matrix = scipy.sparse.vstack([empty, *state_matrices], format="csr")
        self._field_matrices = [
            (field_input, leaf.matrix(mesh, points))
            for field_input, leaf in expression.field_leaves
        ]
        self._known_matrices = [
            (leaf, leaf.matrix(mesh, points)) for leaf in expression.known_leaves
        ]

        measurement, sample = np.divmod(points.indices, len(weights))
        if layers is not None:
            of_rows = np.tile(layers[measurement], len(state_matrices))
            self._state_matrix = _in_layers(self._state_matrix, of_rows, int(layers.max()) + 1)
        self._averaging = scipy.sparse.csr_array(
            (weights[sample], (measurement, np.arange(self._point_count))),
            shape=(len(points.found) // len(weights), self._point_count),
        )
        self.refresh()

    def refresh(self) -> None:
        """Sample the known functions again."""
        mesh = self.expression.inputs.mesh
        self._known_values = [
            matrix @ leaf.known_values(mesh) for leaf, matrix in self._known_matrices
        ]

    def __call__(self, state: Array, constants: Array) -> Prediction:
        leaves = np.vstack(
            [self.sample_state(state), *self._sample_fields(constants), *self._known_values]
        )
        return _SampledPrediction(self, leaves, self.expression.shared(constants), constants[-1])

    def sample_state(self, state: Array) -> Array:
        """The leaves of a state, of shape (leaves, points)."""
        with_ghosts = self._space.with_ghosts(state) if self._space else state
        sampled: Array = self._state_matrix @ with_ghosts
        return sampled.reshape(len(self.expression.state_leaves), self._point_count)

    def _sample_fields(self, parameters: Array) -> list[Array]:
        """Each leaf of the unknown fields at the points."""
        return [
            matrix @ field_input.field.space.with_ghosts(parameters[field_input.span])
            for field_input, matrix in self._field_matrices
        ]

    def symbol_changes(self, state_change: Array, change: Array, time: float) -> Array:
        """The changes da = L (du, dp), of shape (active symbols, points)."""
        of_symbols = self.expression.inputs.to_symbols(change, time)
        scalars = np.outer(of_symbols, np.ones(self._point_count))
        return np.vstack([self.sample_state(state_change), *self._sample_fields(change), scalars])

    def average(self, *at_points: Array) -> Array:
        """A times each array of values at this rank's points, as rows, summed over the ranks."""
        rows = np.empty((len(at_points), self._averaging.shape[0]))
        for row, values in zip(rows, at_points, strict=True):
            row[:] = self._averaging @ values
        return total(self._comm, rows)

    @cached_property
    def _transposes(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """A^T and the state's part of L^T, which a method without adjoints never needs."""
        return self._averaging.T.tocsr(), self._state_matrix.T.tocsr()

    def pull(self, weights: Array, slopes: Array, time: float) -> tuple[Array, Array]:
        """L^T (slopes A^T weights), as its parts for u and for p.

        Args:
            weights: One for each measurement.
            slopes: Of shape (active symbols, points).
            time: That of the state.
        """
        averaging_transpose, state_transpose = self._transposes
        point_weights = averaging_transpose @ weights
        first_field = len(self.expression.state_leaves)
        first_scalar = first_field + len(self._field_matrices)
        state_slopes = slopes[:first_field]
        field_slopes = slopes[first_field:first_scalar]
        scalar_slopes = slopes[first_scalar:]

        by_state = state_transpose @ (state_slopes * point_weights).reshape(-1)
        by_symbols = total(self._comm, scalar_slopes @ point_weights)
        by_parameters = self.expression.inputs.from_symbols(by_symbols, time)
        for (field_input, matrix), slope in zip(self._field_matrices, field_slopes, strict=True):
            with_ghosts = (slope * point_weights) @ matrix
            by_parameters[field_input.span] += field_input.field.space.accumulate(with_ghosts)
        return self._space.accumulate(by_state) if self._space else by_state, by_parameters


def _in_layers(
    matrix: scipy.sparse.csr_array, layers: Indices, count: int
) -> scipy.sparse.csr_array:
    """The matrix that applies each row to one layer of a stack of states."""
    rows, size = matrix.shape
    columns = matrix.indices + size * np.repeat(layers, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(rows, count * size))


class _SampledPrediction:
    """The `Prediction` of a `SamplingOperator`, from the values of the leaves and the constants."""

    def __init__(
        self, operator: SamplingOperator, leaves: Array, shared: Array, time: float
    ) -> None:
        self._time = time
        self._operator = operator
        self._leaves = leaves
        self._shared = shared
        # The first axis of these arrays runs over the outputs, of which there is one.
        values, slopes = operator.expression.function.linearize(leaves, shared)
        self._slopes = slopes[0]
        self.values = operator.average(values[0])[0]

    def jacobian(self, state_changes: Array) -> Array:
        # No dense Jacobian is formed beside fields, so all other symbols are those of scalars.
        operator = self._operator
        by_leaf, by_symbol = np.split(self._slopes, [len(operator.expression.state_leaves)])
        along_changes = [
            np.einsum("lp,lp->p", by_leaf, operator.sample_state(column))
            for column in state_changes.T
        ]
        rows = operator.average(*along_changes, *by_symbol)
        count = len(along_changes)
        by_parameters = operator.expression.inputs.from_symbols(rows[count:], self._time)
        return np.vstack((rows[:count], by_parameters)).T

    def push(self, state_change: Array, change: Array) -> Array:
        symbol_changes = self._operator.symbol_changes(state_change, change, self._time)
        at_points = np.einsum("ap,ap->p", self._slopes, symbol_changes)
        return np.asarray(self._operator.average(at_points)[0])

    def pull(self, weights: Array) -> tuple[Array, Array]:
        return self._operator.pull(weights, self._slopes, self._time)

    @cached_property
    def _curvature(self) -> Array:
        """The second derivatives g_ij, of shape (active symbols, active symbols, points)."""
        function = self._operator.expression.function
        return np.asarray(function.curvature(self._leaves, self._shared)[0])

    def second(self, weights: Array, state_change: Array, change: Array) -> tuple[Array, Array]:
        symbol_changes = self._operator.symbol_changes(state_change, change, self._time)
        slope_changes = np.einsum("abp,bp->ap", self._curvature, symbol_changes)
        return self._operator.pull(weights, slope_changes, self._time)
