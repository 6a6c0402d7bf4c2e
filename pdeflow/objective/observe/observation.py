"""`Observation`: measurements of an expression of a model's state.

The term is the negative log-likelihood of the data,

    sum over rows and components of  weight * loss(prediction, noise parameters, datum).

The model says which rows one snapshot of its state serves. For each such group of rows and each
component, an observation operator gives the predictions, and a `Misfit` compares them with the
data. All that depends on the distribution of the errors is left to the noise law.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import ufl

from pdeflow.core.arrays import Array, Indices, Mask, as_floats
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.symbolic.expressions import Expr, as_expression, nodes
from pdeflow.core.unknowns.parameter import distinct, positions, values_of
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError
from pdeflow.models.base import Model, refuse_foreign_states
from pdeflow.models.prediction import ObservationOperator, Prediction
from pdeflow.models.snapshot import Demand, Snapshot
from pdeflow.models.solution import Solution
from pdeflow.objective.noise.law import Noise, select
from pdeflow.objective.noise.least_squares import LeastSquares, implied_parameters
from pdeflow.objective.noise.shapes import check_declaration, check_shapes
from pdeflow.objective.observe.measurements import ambiguities, checked_measurements
from pdeflow.objective.observe.misfit import Comparison, Misfit, noise_values
from pdeflow.objective.observe.observables import make_observable
from pdeflow.objective.observe.places import Points
from pdeflow.objective.term import Contribution, Term


@dataclass(frozen=True)
class _Block:
    """The rows that one snapshot serves, for one component of the observable."""

    rows: Indices
    time: float
    component: int
    operator: ObservationOperator
    comparison: Comparison


class Observation(Term):
    """Measurements, one per row, and the expression that predicts them.

    As a term of a `Problem`, it adds the negative log-likelihood of its data to the objective.
    Rows may come in any order and may repeat. Making an observation is collective, and every rank
    passes all rows.

    Args:
        model: The model whose state is observed.
        expression: The observable: UFL in the state, its derivatives, parameters, fields, `x`, the
            time and known functions on the model's mesh. It may be a scalar, a vector or a tensor.
        at: Where it is measured: `Points`, `Pixels`, or a UFL measure such as `ufl.dx` to observe
            the integral, of which several data are repeats. On a point mesh it is None.
        times: For a time-dependent model, the time of each row, of shape (rows,). One time or one
            place serves for all rows. A row at `inf` is taken in the model's `steady_state()`.
        experiment: On a point mesh, the number of each row's experiment, counted from 0, in place
            of `at`. It may be left out if there is only one.
        data: The measured values, of shape (rows,) or, for a vector observable, (rows, components).
            A NaN or masked value is left out, and only such a row may lie outside the mesh.
            Without data, the observation only predicts and simulates.
        noise: The law of the errors, `Normal` or `LogNormal`. Without one, each datum adds
            (data - prediction)**2 / 2, and the variance is estimated after the fit.
        weights: A factor of zero or more on each datum's part of the objective: a number, or one
            for each row, component or datum; by default 1. Under a noise model a weight counts as
            so many repeats, and without one it is an inverse variance.
        name: What plots call the observation; by default they number it.

    Attributes:
        expression: The observable.
        shape: The UFL shape of the observable.
        coordinates: The place of each row, of shape (rows, dimension). On a point mesh the one
            column is the experiment, and for an integral there is no column.
        times: The time of each row, or None for a model without time.
        measurements: The table of data and weights.
        noise: The noise law, or a stand-in for plain least squares.
        has_data: Whether data were given.
        has_noise_model: Whether a noise law was given.

    Raises:
        InputError: If the arguments do not fit the model or each other, a place is outside the
            mesh, or the noise law does not admit a value. The message counts rows from 1.

    Example:
        Three sensors with a known error, and two readings of an integral over the boundary::

            sensors = pf.Points([[0.5, 0.5], [0.2, 0.7], [0.9, 0.1]])
            problem = pf.Problem(
                pf.Observation(model, u, sensors, data=[0.9, 0.8, 0.7], noise=pf.Normal(0.01)),
                pf.Observation(model, u, ufl.ds, data=[3.1, 2.9], noise=pf.LogNormal(0.05)),
            )
    """

    model: Model
    demand: Demand

    def __init__(
        self,
        model: Model,
        expression: Expr,
        at: Points | ufl.Measure | None = None,
        *,
        times: npt.ArrayLike | None = None,
        experiment: npt.ArrayLike | None = None,
        data: npt.ArrayLike | None = None,
        noise: Noise | None = None,
        weights: npt.ArrayLike | None = None,
        name: str = "",
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"an Observation needs a model first, not {type(model).__name__}")
        if not isinstance(noise, Noise | None):
            raise InputError(f"`noise` must be Normal(sigma) or LogNormal(sigma), not {noise!r}")
        self.model = model
        self.mesh = model.space.mesh
        self.expression = as_expression(expression, "the observable")
        self.shape = self.expression.ufl_shape
        self.sources = [self.expression]
        self.noise = LeastSquares() if noise is None else noise
        check_declaration(self.noise)
        self.name = str(name)
        self.has_data = data is not None
        self.has_noise_model = noise is not None

        self._observable = make_observable(model, model.bind(self.expression), at, experiment)
        refuse_foreign_states(self._observable.data, "the observable")
        self._watch = Watch(self.mesh.comm, self._observable.data)
        self._mesh_watch = Watch(self.mesh.comm, [self.mesh])
        self._collect_parameters()

        repeats = 1
        if data is not None and not isinstance(at, Points):
            # Only the data can tell how often one integral or experiment was measured.
            repeats = as_floats(data, "the data").size // int(np.prod(self.shape))
        self.coordinates, self.times = self._rows(self._checked_times(times), repeats)
        self.measurements = checked_measurements(
            data, self.noise, weights, rows=len(self.coordinates), shape=self.shape
        )
        self._row_numbers = np.arange(len(self.coordinates))
        self._check_noise_law()

        ambiguous = ambiguities(self.noise, weights, self.measurements)
        announced = [announce(self.mesh.comm, caution) for caution in ambiguous]
        self.cautions = [*self._observable.cautions, *announced]
        self._note_origin()
        self._at_rest: Observation | None = None
        if self.times is not None and np.isinf(self.times).any():
            self._at_rest = self._of_rest(at, experiment)
        self._lay_out()

    def _checked_times(self, times: npt.ArrayLike | None) -> Array | None:
        """The argument `times`, of which the model checks the finite ones."""
        model = self.model
        if times is None or not model.is_time_dependent:
            return model.checked_times(times, "times")
        values = np.atleast_1d(as_floats(times, "times"))
        is_at_rest = values == np.inf
        checked = model.checked_times(np.where(is_at_rest, model.start, values), "times")
        return np.where(is_at_rest, np.inf, np.asarray(checked))

    def _of_rest(self, at: object, experiment: npt.ArrayLike | None) -> "Observation":
        """The part with the rows at the time inf, as an observation of the state of rest."""
        assert self.times is not None
        part = self._of_rows(np.isinf(self.times))
        part.model = self.model.at_infinity()
        part.times = None
        expression = part.model.bind(self.expression)
        part._observable = make_observable(part.model, expression, at, experiment)
        part._lay_out()
        return part

    def _of_rows(self, rows: Mask) -> "Observation":
        """A copy with some of the rows, which is not yet laid out."""
        assert self.times is not None
        part = copy.copy(self)
        part.coordinates = self.coordinates[rows]
        part.times = self.times[rows]
        part.measurements = self.measurements.of_rows(rows)
        part._at_rest = None
        part._row_numbers = self._row_numbers[rows]
        return part

    def _collect_parameters(self) -> None:
        """List the unknowns of the observable and of the noise, and note where each stands."""
        self.parameters = distinct([*self._observable.parameters, *self.noise.unknowns])
        self._observable_slots = positions(self._observable.parameters, self.parameters)
        self._noise_slots: list[tuple[int, int]] = []
        for index, parameter in enumerate(self.noise.parameters, 1):
            if parameter.unknown is not None:
                [slot] = positions([parameter.unknown], self.parameters)
                self._noise_slots.append((index, int(slot)))

    def _rows(self, times: Array | None, repeats: int) -> tuple[Array, Array | None]:
        """The coordinates and the time of each row."""
        places = self._observable.places
        time_count = 1 if times is None else len(times)
        if not len(places):
            raise InputError("an Observation has no rows")
        if len(places) != time_count and 1 not in (len(places), time_count):
            raise InputError(f"the lengths differ: {time_count} times for {len(places)} places")
        rows = max(len(places), time_count)
        if rows == 1:
            rows = max(repeats, 1)
        coordinates = np.array(np.broadcast_to(places, (rows, places.shape[1])))
        return coordinates, None if times is None else np.array(np.broadcast_to(times, rows))

    def _check_noise_law(self) -> None:
        # The known values have been checked at every used datum, or without data at all of them.
        first_used = int(np.argmax(self.measurements.used))
        known = [values.flat[[first_used]] for values in self.measurements.noise_parameters]
        phi = noise_values(known, self._noise_slots, values_of(self.parameters))
        check_shapes(self.noise, [values.item() for values in phi])

    def _lay_out(self) -> None:
        """Ask the model for snapshots, and make the blocks of rows that each serves. Collective."""
        if self._at_rest is not None:
            self._lay_out_parts(self._at_rest)
            return
        self._parts: list[Observation] = []
        takes_log = any(isinstance(node, ufl.classes.Ln) for node in nodes(self.expression))
        self.demand = self.model.demand(
            self.expression,
            self.times,
            places=self.coordinates,
            relative=self.noise.is_relative or takes_log,
        )
        times = np.zeros(len(self.coordinates)) if self.times is None else self.times
        self._inside = np.ones(len(self.coordinates), dtype=bool)
        self._blocks = {
            key: self._blocks_of(rows, times) for key, rows in self.demand.groups.items()
        }
        needed = self.measurements.used.any(axis=1) | (not self.has_data)
        outside = np.flatnonzero(needed & ~self._inside)
        if len(outside):
            raise self._observable.outside(self.coordinates[outside[0]], self._row_numbers[outside])

    def _lay_out_parts(self, at_rest: "Observation") -> None:
        """Leave the rows to two parts, since the state of rest is a model of its own."""
        assert self.times is not None
        is_finite = np.isfinite(self.times)
        self._parts = [at_rest]
        if is_finite.any():
            on_the_way = self._of_rows(is_finite)
            on_the_way._lay_out()
            self._parts.insert(0, on_the_way)

    def _blocks_of(self, rows: Indices, times: Array) -> list[_Block]:
        """A block of these rows for each component. Also notes which rows are inside the mesh."""
        operators, inside = self._observable.operators(self.coordinates[rows], times[rows])
        self._inside[rows] = inside
        time = float(times[rows[0]])
        return [
            _Block(rows, time, component, operator, self._comparison(rows, component))
            for component, operator in enumerate(operators)
        ]

    def _comparison(self, rows: Indices, component: int) -> Comparison:
        table = self.measurements
        used = table.used[rows, component]
        used_rows = rows[used]
        return Comparison(
            noise=self.noise,
            # A slice selects without a copy.
            used=slice(None) if used.all() else np.flatnonzero(used),
            data=table.data[used_rows, component],
            weights=table.weights[used_rows, component],
            known=[values[used_rows, component] for values in table.noise_parameters],
            observable_slots=self._observable_slots,
            noise_slots=self._noise_slots,
        )

    # As a term of the objective

    @property
    def parts(self) -> list["Observation"]:
        return self._parts or [self]

    def contributions(self, snapshot: Snapshot, parameters: Array) -> list[Contribution]:
        return [
            Misfit(block.comparison, prediction, parameters)
            for block, prediction in self._predictions(snapshot, parameters)
        ]

    def _predictions(
        self, snapshot: Snapshot, parameters: Array
    ) -> Iterator[tuple[_Block, Prediction]]:
        for key in snapshot.requested:
            for block in self._blocks.get(key, ()):
                constants = constants_at(parameters[self._observable_slots], block.time)
                yield block, block.operator(snapshot.state, constants)

    def signal(self, parameters: Array) -> float:
        data = self.measurements.data[self.measurements.used]
        return float(self._precisions_at(self.noise_at_data(parameters)) @ data**2)

    def until(self, horizon: float) -> "Observation | None":
        if self.times is None:
            return self
        early = self.times <= horizon
        if not self.measurements.used[early].any():
            return None
        part = self._of_rows(early)
        part._lay_out()
        return part

    def refresh(self) -> int:
        return self._mesh_watch.check(self._relocate) + self._watch.check(self._take_up_data)

    def _relocate(self) -> None:
        for part in self.parts:
            part._observable.relocate()
            part._lay_out()

    def _take_up_data(self) -> None:
        for part in self.parts:
            part._observable.refresh()

    # The data

    @property
    def count(self) -> float:
        """How many data there are. Under a noise model, a weight counts as so many repeats."""
        used = self.measurements.used
        if self.has_noise_model:
            return float(self.measurements.weights[used].sum())
        return float(used.sum())

    @property
    def has_known_noise(self) -> bool:
        """Whether there is a noise model, and none of its parameters is estimated."""
        return self.has_noise_model and not self.noise.unknowns

    def fingerprint_arrays(self) -> list[Array]:
        """The arrays that identify this observation's data in the fingerprint of a run.

        Saved runs continue only while their order and their values stay the same.
        """
        times = np.zeros(0) if self.times is None else self.times
        table = self.measurements
        return [self.coordinates, times, table.data, *table.noise_parameters, table.weights]

    def precisions(self) -> Array:
        """The inverse variance of each datum before any fit, of shape (rows, components).

        It is NaN where a datum is not used. Unless `has_known_noise`, only the ratios mean
        something: an estimated Gaussian scale counts as 1, and any other unknown has its start.
        """
        phi = self.noise_at_data(values_of(self.parameters))
        for index, parameter in enumerate(self.noise.parameters):
            if parameter.is_gaussian_scale and parameter.unknown is not None:
                phi[index] = np.ones(1)
        return self._as_table(self._precisions_at(phi))

    def _precisions_at(self, phi: list[Array]) -> Array:
        """The weight times the information I_yy of each used datum, if its prediction is exact."""
        table = self.measurements
        data = table.data[table.used]
        admitted = self.noise.admitted_predictions.contains(data)
        if admitted.all():
            return table.weights[table.used] * self.noise.information(data, phi)[0][0]
        # No prediction equals a datum such as a count of zero, whose information would be
        # infinite. It is taken to be as precise as the most precise of the others.
        information = np.ones(len(data))
        if admitted.any():
            others = self.noise.information(data[admitted], select(phi, admitted))[0][0]
            information[admitted] = others
            information[~admitted] = np.max(others)
        return table.weights[table.used] * information

    def saturated_loss(self, parameters: Array) -> float:
        """The least that the term could add to the objective, whatever the predictions."""
        table = self.measurements
        losses = self.noise.saturated_loss(self.noise_at_data(parameters), table.data[table.used])
        return float(table.weights[table.used] @ losses)

    def noise_at_data(self, parameters: Array) -> list[Array]:
        """The noise law's phi for the used data."""
        table = self.measurements
        known = [values[table.used] for values in table.noise_parameters]
        return noise_values(known, self._noise_slots, parameters)

    def _as_table(self, per_datum: Array) -> Array:
        """Values of the used data in the shape (rows, components), with NaN for the others."""
        table = np.full(self.measurements.used.shape, np.nan)
        table[self.measurements.used] = per_datum
        return table

    # Predictions

    def predict(self, solutions: Mapping[Model | None, Solution], parameters: Array) -> Array:
        """The prediction for every row, in the data's shape; NaN outside the mesh. Collective."""
        predictions = np.full(self.measurements.data.shape, np.nan)
        for part in self.parts:
            rows = np.searchsorted(self._row_numbers, part._row_numbers)
            for snapshot in solutions[part.model].snapshots():
                for block, prediction in part._predictions(snapshot, parameters):
                    predictions[rows[block.rows], block.component] = prediction.values
            predictions[rows[~part._inside]] = np.nan
        return predictions.reshape(-1, *self.shape)

    def residuals_and_spread(
        self, predictions: Array, parameters: Array, variance: float
    ) -> tuple[Array, Array]:
        """The noise law's residuals and their spread, shaped like the predictions.

        Both are NaN where a datum is not used.

        Args:
            predictions: What `predict` has returned.
            parameters: The components of `self.parameters`, in the user's units.
            variance: Without a noise model, the variance of a datum whose weight is 1.
        """
        table = self.measurements
        y = predictions.reshape(table.used.shape)[table.used]
        if self.has_noise_model:
            phi = self.noise_at_data(parameters)
        else:
            phi = implied_parameters(variance, table.weights[table.used])
        residuals = self._as_table(self.noise.residuals(y, phi, table.data[table.used]))
        spread = self._as_table(self.noise.spread(y, phi))
        return residuals.reshape(predictions.shape), spread.reshape(predictions.shape)

    def add_noise(self, predictions: Array, parameters: Array, rng: np.random.Generator) -> Array:
        """Random data around the predictions, in their shape."""
        known = [values.ravel() for values in self.measurements.noise_parameters]
        phi = noise_values(known, self._noise_slots, parameters)
        return self.noise.simulate(predictions.ravel(), phi, rng).reshape(predictions.shape)
