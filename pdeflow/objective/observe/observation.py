"""`Observation`: measurements of an expression of a model's state.

The term is the negative log-likelihood of the data, which for independent errors is

    sum over rows and components of  weight * loss(prediction, noise parameters, datum).

The model says which rows one snapshot of its state serves. Each such group of rows has a `Block`
for each component, which reads the predictions and the noise levels, and compares them with the
data. All that depends on the distribution of the errors is left to the noise law.
"""

import copy
import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import numpy.typing as npt
import ufl

from pdeflow.core.arrays import Array, Indices, Mask, as_floats, name_rows
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.points.input import refuse_functions_of_time
from pdeflow.core.points.mesh import experiments_of, is_point_mesh
from pdeflow.core.symbolic.expressions import Expr, as_expression, components, nodes
from pdeflow.core.unknowns.parameter import values_of
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError, SolveError
from pdeflow.models.base import Model
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.snapshot import Demand, Snapshot
from pdeflow.models.solution import Solution
from pdeflow.objective.noise.law import Noise
from pdeflow.objective.noise.least_squares import LeastSquares
from pdeflow.objective.noise.shapes import check_declaration, check_shapes
from pdeflow.objective.observe.arguments import Arguments, Block, Reading
from pdeflow.objective.observe.captions import Captions
from pdeflow.objective.observe.comparison import Comparison, check_series, series_in, simulated
from pdeflow.objective.observe.formula import mesh_of_formula
from pdeflow.objective.observe.measurements import ambiguities, checked_measurements
from pdeflow.objective.observe.misfit import JointMisfit, Misfit
from pdeflow.objective.observe.observables import Observable
from pdeflow.objective.observe.places import Points
from pdeflow.objective.observe.rows import checked_times, paired
from pdeflow.objective.term import Contribution, JointContribution, Term

type Solutions = Mapping[Model | None, Solution]


class Observation(Term):
    """Measurements, one per row, and the expression that predicts them.

    As a term of a `Problem`, it adds the negative log-likelihood of its data to the objective.
    Rows may come in any order and may repeat. Making an observation is collective, and every rank
    passes all rows.

    Args:
        model: The model whose state is observed, or None for a formula with no equation behind it.
        expression: The observable: UFL in the state, its derivatives, parameters, fields, `x`, the
            time, inputs and known functions on the model's mesh. It may be a scalar, a vector or a
            tensor.
        at: Where it is measured: `Points`, `Pixels`, or a UFL measure such as `ufl.dx` to observe
            the integral, of which several data are repeats. On a point mesh it is None.
        times: For a time-dependent model, the time of each row, of shape (rows,). One time or one
            place serves for all rows. A row at `inf` is taken in the model's `steady_state()`.
            Correlated errors and a formula take times without such a model too.
        experiment: On a point mesh, in place of `at`, each row's experiment by name or by number,
            from 0. It may be left out if there is only one, or if a formula has a row for each.
        data: The measured values, of shape (rows,) or, for a vector observable, (rows, components).
            A NaN or masked value is left out, and only such a row may lie outside the mesh.
            Without data, the observation only predicts and simulates.
        noise: The law of the errors: `Normal`, `LogNormal`, `StudentT`, `Laplace`, `Poisson` or
            `NegativeBinomial`. Without one, each datum adds (data - prediction)**2 / 2, and the
            variance is estimated after the fit.
        weights: A factor of zero or more on each datum's part of the objective: a number, or one
            for each row, component or datum; by default 1. Under a noise model a weight counts as
            so many repeats, and without one it is an inverse variance.
        name: What plots call the observation; by default they number it.
        censored: For each row or datum, -1 if the value is at most `data`, as below a detection
            limit; 1 if it is at least `data`; and 0 if it is measured, as all are by default. A
            censored datum adds the negative log-probability of its side. It needs a noise law.
        label: What plots call the measured quantity, such as "drawdown".
        unit: Its unit, such as "m". It is only shown, and converts nothing.
        axes: What plots call the coordinates `t`, `x`, `y`, `z` and `experiment`, each with any
            unit in parentheses, as in `{"t": "time (d)", "x": "radius (m)"}`.

    Attributes:
        expression: The observable.
        shape: The UFL shape of the observable.
        coordinates: The place of each row, of shape (rows, dimension). On a point mesh the one
            column is the experiment, and for an integral there is no column.
        times: The time of each row, or None if there are none.
        measurements: The table of data and weights.
        comparison: The data that are used, under their law.
        noise: The noise law, or a stand-in for plain least squares.
        observable_unknowns: The unknowns in the observable.
        noise_unknowns: Those that can adapt the noise to the residuals.
        captions: The arguments `label`, `unit` and `axes`.
        row_numbers: For one of the `parts`, which rows of the whole observation it has.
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

    def __init__(
        self,
        model: Model | None,
        expression: Expr,
        at: Points | ufl.Measure | None = None,
        *,
        times: npt.ArrayLike | None = None,
        experiment: npt.ArrayLike | None = None,
        data: npt.ArrayLike | None = None,
        noise: Noise | None = None,
        weights: npt.ArrayLike | None = None,
        name: str = "",
        censored: npt.ArrayLike | None = None,
        label: str = "",
        unit: str = "",
        axes: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(model, Model | None):
            raise InputError(f"an Observation needs a model first, not {type(model).__name__}")
        if not isinstance(noise, Noise | None):
            raise InputError(f"`noise` must be a law such as Normal(sigma), not {noise!r}")
        self.model = model
        self.expression = as_expression(expression, "the observable")
        self.shape = self.expression.ufl_shape
        self.noise = LeastSquares() if noise is None else noise
        check_declaration(self.noise)
        self.name = str(name)
        self.captions = Captions.of(label, unit, axes)
        self.has_data = data is not None
        self.has_noise_model = noise is not None
        levels = [each.expression for each in self.noise.all_parameters]
        self.sources = [self.expression, *(level for level in levels if level is not None)]
        self.mesh = model.space.mesh if model else mesh_of_formula(self.sources, at)

        if model is None and (times is None or at is not None):
            refuse_functions_of_time(self.sources, "a formula with `at` or without times=")
        if model is None and experiment is None and is_point_mesh(self.mesh):
            experiment = np.arange(experiments_of(self.mesh)[1])
        self._compile = partial(
            Arguments,
            mesh=self.mesh,
            expression=self.expression,
            noise=self.noise,
            at=at,
            experiment=experiment,
        )
        self._compile_for(model)
        self._watch = Watch(self.mesh.comm, self._arguments.data)
        self._mesh_watch = Watch(self.mesh.comm, [self.mesh])

        repeats = 1
        if data is not None and not isinstance(at, Points):
            # Only the data can tell how often one integral or experiment was measured.
            repeats = as_floats(data, "the data").size // int(np.prod(self.shape))
        own_times = checked_times(model, times, self.is_correlated)
        self.coordinates, self.times = paired(self.observable.places, own_times, repeats)
        self.measurements = checked_measurements(
            data, self.noise, weights, censored, rows=len(self.coordinates), shape=self.shape
        )
        self.row_numbers = np.arange(len(self.coordinates))
        self._width: float | None = None

        ambiguous = ambiguities(self.noise, self.measurements, weights=weights, censored=censored)
        announced = [announce(self.mesh.comm, caution) for caution in ambiguous]
        self.cautions = [*self.observable.cautions, *announced]
        self._note_origin()
        self._at_rest = self._of_rest()
        self._lay_out()
        self._check_noise()

    def _compile_for(self, model: Model | None) -> None:
        self._arguments = self._compile(model)
        self.parameters = self._arguments.parameters
        self.observable_unknowns = self.observable.parameters
        self.noise_unknowns = self._arguments.noise_unknowns

    def _of_rest(self) -> "Observation | None":
        """The part with any rows at the time inf, as an observation of the state of rest."""
        if self.times is None or not np.isinf(self.times).any():
            return None
        assert self.model is not None
        part = self._of_rows(np.isinf(self.times))
        part.model = self.model.at_infinity()
        part.times = None
        part._arguments = self._compile(part.model)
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
        part.row_numbers = self.row_numbers[rows]
        return part

    def _check_noise(self) -> None:
        """Try the law, its levels and its correlation, as far as that needs no solve."""
        # The known values have been checked at every used datum, or without data at all of them.
        first_used = int(np.argmax(self.measurements.used))
        known = [values.flat[[first_used]] for values in self.measurements.noise_parameters]
        _, *phi = self._arguments.without_expressions(known, values_of(self.parameters))
        check_shapes(self.noise, [values.item() for values in phi[: len(self.noise.parameters)]])

        for part in self.parts:
            for block in itertools.chain.from_iterable(part._blocks.values()):
                needed = part._needed[block.rows, block.component]
                part._arguments.check_starts(block, needed, part.row_numbers[block.rows])

        if self.is_correlated and self.times is not None:
            check_series(self._needed, self.coordinates, self.times, self.measurements.weights)

    @property
    def _needed(self) -> Mask:
        """The cells that must have a prediction: those that are used, or all if none has data."""
        used = self.measurements.used
        return used if self.has_data else np.broadcast_to(True, used.shape)

    def _lay_out(self) -> None:
        """Ask the model for snapshots, and make the blocks of rows that each serves. Collective."""
        table = self.measurements
        rows, columns = np.nonzero(table.used)
        self.comparison = Comparison.of(self.noise, table, (rows, columns), self.row_numbers)
        if self.is_correlated:
            series = series_in(table.used, self.coordinates, self.times)
            self.comparison = replace(self.comparison, series=series)
        if self._at_rest is not None:
            self._lay_out_parts(self._at_rest)
            return
        self._parts: list[Observation] = []
        times = np.zeros(len(self.coordinates)) if self.times is None else self.times
        self._inside = np.ones(len(self.coordinates), dtype=bool)
        self._blocks = {
            key: self._blocks_of(key, rows, times) for key, rows in self._groups().items()
        }
        outside = np.flatnonzero(self._needed.any(axis=1) & ~self._inside)
        if len(outside):
            raise self.observable.outside(self.coordinates[outside[0]], self.row_numbers[outside])

    def _groups(self) -> Mapping[Hashable, Indices]:
        """Make the `demand`, and return the rows that each snapshot serves."""
        self.demand = self.demand_for(self.coordinates, self.times)
        return self.demand.groups if self.demand else {0.0: np.arange(len(self.coordinates))}

    def demand_for(self, coordinates: Array, times: Array | None) -> Demand | None:
        """What the model, if there is one, must supply for rows at some places and times."""
        if self.model is None:
            return None
        entries = ufl.as_vector([entry for each in self.sources for entry in components(each)])
        takes_log = any(isinstance(node, ufl.classes.Ln) for node in nodes(entries))
        demand = self.model.demand(
            entries,
            times if self.follows_time else None,
            places=coordinates,
            # A noise level that falls with the state makes small values matter too.
            relative=self.noise.is_relative or takes_log or self._arguments.noise_holds_state,
        )
        return self.model.stacked(demand) if self._arguments.takes_stacks else demand

    def _lay_out_parts(self, at_rest: "Observation") -> None:
        """Leave the rows to two parts, since the state of rest is a model of its own."""
        assert self.times is not None
        is_finite = np.isfinite(self.times)
        self._parts = [at_rest]
        if is_finite.any():
            on_the_way = self._of_rows(is_finite)
            on_the_way._lay_out()
            self._parts.insert(0, on_the_way)

    def _blocks_of(self, key: Hashable, rows: Indices, times: Array) -> list[Block]:
        """A block of these rows for each component. Also notes which rows are inside the mesh."""
        by_component, inside = self._arguments.operators(self.coordinates[rows], times[rows], key)
        self._inside[rows] = inside
        table = self.measurements
        blocks = []
        for component, operators in enumerate(by_component):
            used = table.used[rows, component]
            comparison = Comparison.of(self.noise, table, (rows[used], component), self.row_numbers)
            comparison = replace(comparison, name=self.name)
            # A slice selects without a copy.
            chosen = slice(None) if used.all() else np.flatnonzero(used)
            time = float(times[rows[0]])
            blocks.append(Block(rows, time, component, operators, chosen, comparison))
        return blocks

    # As a term of the objective

    @property
    def parts(self) -> list["Observation"]:
        return self._parts or [self]

    def _blocks_at(self, snapshot: Snapshot) -> Iterator[Block]:
        for key in snapshot.requested:
            yield from self._blocks.get(key, ())

    def _readings(self, snapshot: Snapshot, parameters: Array) -> Iterator[Reading]:
        for block in self._blocks_at(snapshot):
            if len(block.comparison.data):
                values = self._arguments.instants.at(parameters, snapshot.time)
                yield Reading(self._arguments, block, snapshot.state, values)

    def contributions(self, snapshot: Snapshot, parameters: Array) -> list[Contribution]:
        if self.is_correlated:
            return []
        misfits: list[Contribution] = []
        for reading in self._readings(snapshot, parameters):
            comparison = reading.block.comparison.stand_in(self._width)
            misfits.append(Misfit(reading, comparison.loss(reading.z, self._arguments.varied)))
        return misfits

    def joint_contribution(self, parameters: Array) -> JointContribution | None:
        used = self.measurements.used
        if not (self.is_correlated and used.any()):
            return None
        return JointMisfit(
            read=partial(self._readings, parameters=parameters),
            places=np.cumsum(used).reshape(used.shape) - 1,
            loss_at=partial(self.comparison.loss, varied=self._arguments.varied),
        )

    def stand_in(self, width: float | None) -> "Observation":
        if self.comparison.stand_in(1.0) is self.comparison:
            return self
        twin = copy.copy(self)
        twin._width = width
        twin._parts = [part.stand_in(width) for part in self._parts]
        return twin

    def signal(self, solutions: Solutions, parameters: Array) -> float:
        comparison = self.comparison
        if len(self._arguments.observables) > 1:
            z = self.at_data(self.arguments(solutions, parameters))
        else:  # no pass over the states is needed
            z = self._arguments.without_expressions(comparison.known, parameters)
        return float(comparison.precisions(z) @ comparison.data**2)

    def until(self, horizon: float) -> "Observation | None":
        if self.times is None or not self.follows_time:
            return self
        early = self.times <= horizon
        if not self.measurements.used[early].any():
            return None
        part = self._of_rows(early)
        part._lay_out()
        return part

    def _of_enriched_model(self, model: Model, enrichment: Enrichment) -> "Observation":
        twin = copy.copy(self)
        twin.model = model
        twin.sources = [enrichment.rewritten(source) for source in self.sources]
        twin.expression = twin.sources[0]
        at = self._compile.keywords["at"]
        twin._compile = partial(
            self._compile,
            expression=twin.expression,
            at=enrichment.measure(at) if isinstance(at, ufl.Measure) else at,
            rewrite=enrichment.rewritten,
        )
        twin._compile_for(model)
        twin._at_rest = twin._of_rest()
        twin._lay_out()
        return twin

    def refresh(self) -> int:
        return self._mesh_watch.check(self._relocate) + self._watch.check(self._take_up_data)

    def _relocate(self) -> None:
        for part in self.parts:
            for observable in part._arguments.observables.values():
                observable.relocate()
            part._lay_out()

    def _take_up_data(self) -> None:
        for part in self.parts:
            for observable in part._arguments.observables.values():
                observable.refresh()

    # The data and their noise

    @property
    def follows_time(self) -> bool:
        """Whether the `times` are those of a time-dependent model."""
        return self.model is not None and self.model.is_time_dependent

    @property
    def is_correlated(self) -> bool:
        """Whether the errors are correlated in time."""
        return self.noise.correlation_time is not None

    @property
    def count(self) -> float:
        """How many data there are. Under a noise model, a weight counts as so many repeats."""
        weights = self.comparison.weights
        return float(weights.sum() if self.has_noise_model else len(weights))

    @property
    def has_known_noise(self) -> bool:
        """Whether there is a noise model, and all its parameters are given as numbers."""
        return self.has_noise_model and self._arguments.varied == [0]

    def fingerprint_arrays(self) -> list[Array]:
        """The arrays that identify this observation's data in the fingerprint of a run.

        Saved runs continue only while their order and their values stay the same.
        """
        times = np.zeros(0) if self.times is None else self.times
        table = self.measurements
        arrays = [self.coordinates, times, table.data, *table.noise_parameters, table.weights]
        return [*arrays, table.censored.astype(float)] if table.censored.any() else arrays

    def precisions(self) -> Array:
        """The inverse variance of each datum before any fit, of shape (rows, components).

        It is NaN where a datum is not used. Unless `has_known_noise`, only the ratios mean
        something: an estimated Gaussian scale and an expression count as 1, and any other unknown
        has its start.
        """
        z = self._arguments.without_expressions(self.comparison.known, values_of(self.parameters))
        for index, parameter in enumerate(self.noise.parameters, 1):
            is_estimated_scale = parameter.is_gaussian_scale and not parameter.is_known
            if is_estimated_scale or parameter.expression is not None:
                z[index] = np.ones(1)
        return self.as_table(self.comparison.precisions(z))

    def as_table(self, per_datum: Array) -> Array:
        """Values of the used data in the shape (rows, components), with NaN for the others."""
        table = np.full(self.measurements.used.shape, np.nan)
        table[self.measurements.used] = per_datum
        return table

    # Predictions

    @property
    def observable(self) -> Observable:
        """The compiled expression, which serves any places and times."""
        return self._arguments.observables[0]

    def arguments(self, solutions: Solutions, parameters: Array) -> list[Array]:
        """The predictions, and then each parameter of the noise, for every row. Collective.

        Each has the shape (rows, components), and an expression is NaN outside the mesh.
        """
        table = self.measurements
        z = self._arguments.without_expressions(table.noise_parameters, parameters)
        z = [np.array(np.broadcast_to(values, table.data.shape)) for values in z]
        for part in self.parts:
            rows = np.searchsorted(self.row_numbers, part.row_numbers)
            for snapshot in solutions[part.model].snapshots():
                for block in part._blocks_at(snapshot):
                    values = part._arguments.instants.at(parameters, snapshot.time)
                    predictions = part._arguments.predictions(block, snapshot.state, values)
                    for index, prediction in predictions.items():
                        z[index][rows[block.rows], block.component] = prediction.values
            for index in part._arguments.observables:
                z[index][rows[~part._inside]] = np.nan
        return z

    def at_data(self, z: list[Array]) -> list[Array]:
        """The entries of `arguments` for the data of the `comparison`."""
        return [values[self.measurements.used] for values in z]

    def simulate(self, z: list[Array], rng: np.random.Generator) -> Array:
        """Random data in every row, none of them censored, from the `arguments`.

        Raises:
            SolveError: If the law does not admit a prediction, or an expression is negative.
        """
        series = None
        if self.is_correlated:
            # Rows without data may repeat a time, and then get the same error.
            series = series_in(np.ones(z[0].shape, dtype=bool), self.coordinates, self.times)
        data = simulated(self.noise, [values.ravel() for values in z], series, rng)
        is_undefined = np.isnan(data).reshape(z[0].shape) & np.isfinite(z[0])
        for index in self._arguments.observables.keys() - {0}:
            is_undefined |= z[index] < 0
        rows = np.flatnonzero((is_undefined & self._needed).any(axis=1))
        if len(rows):
            raise SolveError(
                f"{self.noise.name} noise cannot be drawn in {name_rows(rows)}, since it does not "
                "admit the prediction or the noise level there"
            )
        return data.reshape(-1, *self.shape)
