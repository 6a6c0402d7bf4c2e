"""The observation operator on a point mesh, which evaluates all rows in one compiled call.

A *row* r is an experiment and a time, at which a snapshot has the state x_r. Each prediction is a
weighted sum of a scalar expression g over some rows, which may lie on any rank::

    y[i] = sum over the rows with targets[r] = i of weights[r] * g(x_r, times[r], p)

An observation has one row of weight 1 for each prediction. A cost has a single prediction, and its
weights may be those of a quadrature rule.
"""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Indices, as_floats, name_rows
from pdeflow.core.parallel.collective import total
from pdeflow.core.points.expressions import PointExpressions
from pdeflow.core.points.mesh import experiment_names, experiments_of
from pdeflow.errors import InputError, unknown_name

# So many multiplications take about as long as it takes SciPy to set up a sparse matrix.
_MAX_DENSE_PRODUCTS = 200_000


def checked_experiments(experiment: npt.ArrayLike | None, mesh: Mesh) -> Array:
    """Turn the argument `experiment` of an observation into places, of shape (rows, 1).

    On a point mesh, the only coordinate of a place is the number of its experiment. The argument
    has numbers or, if the mesh has any, names.

    Raises:
        InputError: If there is no such experiment, or if none is named among several.
    """
    _, count = experiments_of(mesh)
    if experiment is None and count > 1:
        raise InputError(
            f"the mesh has {count} experiments, so say with experiment= which is meant"
        )
    names = experiment_names(mesh)
    if names and experiment is not None:
        experiment = _with_numbers_for_names(experiment, names)
    what = "experiment" if names else "experiment, unless point_mesh was given names,"
    numbers = as_floats(0 if experiment is None else experiment, what).reshape(-1)
    wrong_rows = np.flatnonzero(~np.isin(numbers, np.arange(count)))
    if len(wrong_rows):
        raise InputError(
            f"no experiment {numbers[wrong_rows[0]]:g}, as in {name_rows(wrong_rows)}; they are "
            f"numbered from 0 to {count - 1}"
        )
    return numbers[:, None]


def _with_numbers_for_names(experiment: npt.ArrayLike, names: tuple[str, ...]) -> npt.ArrayLike:
    """Replace each text by the number of the experiment with that name, even a text such as "2"."""
    entries = np.asarray(experiment, dtype=object).reshape(-1).tolist()
    if not any(isinstance(entry, str) for entry in entries):
        return experiment
    numbers = {name: number for number, name in enumerate(names)}
    for row, entry in enumerate(entries):
        if not isinstance(entry, str):
            continue
        if entry not in numbers:
            raise unknown_name("experiment", str(entry), names, f"row {row + 1}")
        entries[row] = numbers[entry]
    return np.array(entries, dtype=object)


def own_rows(mesh: Mesh, places: Array) -> tuple[Indices, Indices]:
    """Find the rows whose experiment is on this rank.

    Args:
        mesh: The point mesh.
        places: The experiment of each row, as from `checked_experiments`.

    Returns:
        The indices of those rows, and their experiments, counted from this rank's first.
    """
    own, _ = experiments_of(mesh)
    numbers = places[:, 0]
    rows = np.flatnonzero((own.start <= numbers) & (numbers < own.stop))
    return rows, numbers[rows].astype(np.intp) - own.start


@dataclass(frozen=True)
class PointOperator:
    """An `ObservationOperator` on a point mesh. Its arrays cover this rank's rows.

    Attributes:
        expression: The scalar expression g.
        slots: Where the parameters of g stand among those of the term.
        entries: Where a snapshot's state has each component of each row: (components, rows).
        experiments: The experiment of each row, counted from this rank's first.
        times: The time of each row.
        weights: The weight of each row.
        targets: The prediction that each row adds to.
        count: The number of predictions.
    """

    expression: PointExpressions
    slots: Indices
    entries: Indices
    experiments: Indices
    times: Array
    weights: Array
    targets: Indices
    count: int

    def __call__(self, state: Array, constants: Array) -> "PointPrediction":
        # The last constant is the time, but each row has a time of its own.
        return PointPrediction(self, state, parameters=constants[:-1])


class PointPrediction:
    """The `Prediction` of a `PointOperator`. Every call is collective.

    Args:
        operator: The expression and the rows.
        state: The state of a snapshot on this rank.
        parameters: The components of the term's parameters.
    """

    def __init__(self, operator: PointOperator, state: Array, parameters: Array) -> None:
        self._operator = operator
        self._num_entries = len(state)
        self._num_parameters = len(parameters)
        self._comm = operator.expression.comm
        self._rows = operator.expression.at(
            state[operator.entries],
            parameters[operator.slots],
            operator.experiments,
            operator.times,
        )
        weighted = operator.weights * self._rows.values[0]
        sums = np.bincount(operator.targets, weights=weighted, minlength=operator.count)
        # On a rank without rows, bincount returns integers.
        self.values = total(self._comm, sums.astype(float))

    def jacobian(self, state_changes: Array) -> Array:
        operator = self._operator
        rows = self._rows
        is_small = operator.count * state_changes.size <= _MAX_DENSE_PRODUCTS
        # The zeros of a dense matrix would spread a change that is not finite to all rows.
        assemble = self._dense if is_small and np.isfinite(state_changes).all() else self._sparse
        by_state = assemble(rows.state_slopes[0], operator.entries, self._num_entries)
        columns = by_state @ state_changes
        if self._num_parameters:
            slots = operator.slots[rows.slots]
            by_parameters = self._dense(rows.active_slopes[0], slots, self._num_parameters)
            columns = np.concatenate((columns, by_parameters), axis=1)
        return total(self._comm, columns)

    def push(self, state_change: Array, change: Array) -> Array:
        # The first column is already the derivative along the whole change of the state.
        columns = self.jacobian(state_change[:, None])
        return np.asarray(columns @ np.append(1.0, change))

    def pull(self, weights: Array) -> tuple[Array, Array]:
        by_row_states, by_own = self._rows.pull(self._row_weights(weights))
        return self._scatter(by_row_states, by_own)

    def second(self, weights: Array, state_change: Array, change: Array) -> tuple[Array, Array]:
        by_row_states, by_own = self._rows.second(
            self._row_weights(weights),
            state_change[self._operator.entries],
            change[self._operator.slots],
        )
        return self._scatter(by_row_states, by_own)

    def _sparse(self, slopes: Array, columns: Indices, width: int) -> scipy.sparse.csr_array:
        """Sum derivatives of g into a matrix that has a row for each prediction.

        Args:
            slopes: The derivatives of g by some symbols, of shape (symbols, rows).
            columns: The column of the matrix that each of them belongs in.
            width: The number of columns.
        """
        operator = self._operator
        symbols, rows = np.nonzero(slopes)
        values = operator.weights[rows] * slopes[symbols, rows]
        indices = (operator.targets[rows], columns[symbols, rows])
        return scipy.sparse.csr_array((values, indices), shape=(operator.count, width))

    def _dense(self, slopes: Array, columns: Indices, width: int) -> Array:
        """The same matrix as an array."""
        operator = self._operator
        places = operator.targets * width + columns
        values = operator.weights * slopes
        sums = np.bincount(places.ravel(), values.ravel(), minlength=operator.count * width)
        # With nothing to count, bincount returns integers.
        return sums.astype(float, copy=False).reshape(operator.count, width)

    def _row_weights(self, weights: Array) -> Array:
        """The factor of each row's g in weights . y, of shape (1, rows)."""
        operator = self._operator
        return np.asarray(operator.weights * weights[operator.targets])[None]

    def _scatter(self, by_row_states: Array, by_own: Array) -> tuple[Array, Array]:
        """Turn derivatives by the arguments of g into those by the snapshot and the term.

        Args:
            by_row_states: The derivatives by the state of each row: (components, rows).
            by_own: This rank's part of the derivatives by the parameters of g.
        """
        operator = self._operator
        by_parameters = np.zeros(self._num_parameters)
        by_parameters[operator.slots] = by_own
        by_state = np.bincount(
            operator.entries.ravel(), weights=by_row_states.ravel(), minlength=self._num_entries
        )
        return by_state.astype(float), total(self._comm, by_parameters)
