"""`Observation`: measurements of an expression of a model's state."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import ufl

from pdeflow.core.arrays import Array, Indices, Mask, as_floats, name_rows
from pdeflow.core.forms import Functional
from pdeflow.core.inputs import Inputs, constants_at
from pdeflow.core.parameter import Parameter, distinct, positions
from pdeflow.core.symbolic import Expr, as_expression, components, discretize
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError
from pdeflow.models.base import Model, Snapshot, refuse_foreign_states
from pdeflow.objective.locate import Locator, extent
from pdeflow.objective.measurements import checked_measurements
from pdeflow.objective.misfit import Comparison, Misfit
from pdeflow.objective.noise import LeastSquares, Noise
from pdeflow.objective.places import Points
from pdeflow.objective.readouts import IntegralReading, Reading, Readout, Samples
from pdeflow.objective.sampling import SampledExpression
from pdeflow.objective.term import Share, Term
from pdeflow.objective.times import checked_times


@dataclass(frozen=True)
class _Block:
    """The rows of one time, for one component of the observable."""

    rows: Indices
    component: int
    readout: Readout
    comparison: Comparison


class Observation(Term):
    """Measurements, one per row, and the expression that predicts them. Collective.

    Every rank passes all rows. They may come in any order and may repeat.

    Args:
        model: The model whose state is observed.
        expression: UFL in the state, its derivatives, parameters, `x`, time and known functions.
        at: `Points`, `Pixels`, or a UFL measure to observe the integral.
        times: For a time-dependent model, the time of each row. One time or one place serves for
            all rows.
        data: The values, of shape (rows,) or, for a vector observable, (rows, components). NaN
            marks a missing one. Without data the observation only predicts.
        noise: `Normal` or `LogNormal`; without one, plain least squares.
        weights: A factor on each row's contribution to the objective.
    """

    model: Model

    def __init__(
        self,
        model: Model,
        expression: Expr,
        at: Points | ufl.Measure | None = None,
        *,
        times: npt.ArrayLike | None = None,
        data: npt.ArrayLike | None = None,
        noise: Noise | None = None,
        weights: npt.ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"an Observation needs a model first, not {type(model).__name__}")
        if not isinstance(at, Points | ufl.Measure):
            raise InputError(
                f"`at` must be Points(xy), Pixels(centres, size) or a measure such as ufl.dx, "
                f"not {type(at).__name__}"
            )
        if not isinstance(noise, Noise | None):
            raise InputError(f"`noise` must be Normal(sigma) or LogNormal(sigma), not {noise!r}")
        expression = as_expression(expression, "the observable")
        self.model, self.mesh, self.noise = model, model.space.mesh, noise or LeastSquares()
        self._inputs = Inputs(self.mesh, [expression], [model.state], model.time)
        refuse_foreign_states(self._inputs.data, "the observable")
        self._watch = Watch(self.mesh.comm, self._inputs.data)
        estimated = [self.noise.sigma] if isinstance(self.noise.sigma, Parameter) else []
        self.parameters = distinct([*self._inputs.parameters, *estimated])
        self._observable_slots = positions(self._inputs.parameters, self.parameters)
        self._sigma_slot = positions(estimated, self.parameters)

        self.shape, self.has_data = expression.ufl_shape, data is not None
        self.coordinates, self.times = self._rows(at, checked_times(times, model, "times"), data)
        rows = len(self.coordinates)
        self.measurements = checked_measurements(data, self.noise, weights, rows, self.shape)
        self._inside = np.ones(rows, dtype=bool)
        self._samples: list[Samples] = []
        when = np.zeros(rows) if self.times is None else self.times
        order = np.argsort(when, kind="stable")
        moments, firsts = np.unique(when[order], return_index=True)
        groups: list[Indices] = [*np.split(order, firsts[1:])]
        if isinstance(at, Points):
            readouts = self._sampled(components(expression), at, groups)
        else:
            readouts = self._integrated(components(expression), at, groups)
        self._blocks = {
            moment: [
                _Block(group, c, each, self._comparison(group, c)) for c, each in enumerate(by)
            ]
            for moment, group, by in zip(moments.tolist(), groups, readouts, strict=True)
        }

    def _rows(
        self, at: Points | ufl.Measure, times: Array | None, data: npt.ArrayLike | None
    ) -> tuple[Array, Array | None]:
        """The coordinates and the time of each row."""
        count = 1 if times is None else len(times)
        if isinstance(at, Points):
            places = at.coordinates(self.mesh.geometry.dim)
        elif data is None or count > 1:
            places = np.zeros((1, 0))
        else:
            places = np.zeros(
                (as_floats(data, "the data").size // int(np.prod(self.shape)) or 1, 0)
            )
        if not len(places):
            raise InputError("an Observation has no rows")
        if len(places) != count and 1 not in (len(places), count):
            raise InputError(f"the lengths differ: {count} times for {len(places)} places")
        rows = max(len(places), count)
        coordinates = np.array(np.broadcast_to(places, (rows, places.shape[1])))
        return coordinates, None if times is None else np.array(np.broadcast_to(times, rows))

    def _integrated(
        self, entries: list[Expr], measure: ufl.Measure, groups: list[Indices]
    ) -> list[list[Readout]]:
        measure = measure if measure.ufl_domain() else measure(domain=self.mesh)
        forms = [self._inputs.bind(discretize(entry * measure)) for entry in entries]
        functionals = [Functional(form, self.model.state, self._inputs) for form in forms]
        return [
            [functools.partial(IntegralReading, each, len(rows)) for each in functionals]
            for rows in groups
        ]

    def _sampled(
        self, entries: list[Expr], at: Points, groups: list[Indices]
    ) -> list[list[Readout]]:
        expressions = [SampledExpression(e, self.model.state, self._inputs) for e in entries]
        locator, (offsets, weights) = Locator(self.mesh), at.stencil(self.mesh.geometry.dim)
        made: dict[bytes, tuple[list[Samples], Mask]] = {}  # frames at the same places share them
        readouts: list[list[Readout]] = []
        for rows in groups:
            places = self.coordinates[rows]
            if (key := places.tobytes()) not in made:
                located = locator.locate((places[:, None] + offsets).reshape(-1, offsets.shape[1]))
                samples = [
                    Samples(each, self.model.space, located, weights) for each in expressions
                ]
                made[key] = samples, located.found.reshape(len(rows), -1).all(axis=1)
                self._samples += samples
            readouts.append(list(made[key][0]))
            self._inside[rows] = made[key][1]
        self._refuse_outside(at)
        return readouts

    def _refuse_outside(self, at: Points) -> None:
        needed = self.measurements.used.any(axis=1) | (not self.has_data)
        if len(rows := np.flatnonzero(needed & ~self._inside)):
            box = " x ".join(f"[{low:g}, {high:g}]" for low, high in extent(self.mesh))
            place = ", ".join(f"{value:g}" for value in self.coordinates[rows[0]])
            raise InputError(
                f"the {at.noun} at ({place}) in {name_rows(rows)} is outside the mesh"
                f"{'' if at.noun == 'point' else ', wholly or in part'}; the mesh spans {box}"
            )

    def _comparison(self, rows: Indices, component: int) -> Comparison:
        table = self.measurements
        used = table.used[rows, component]
        columns = (each[rows[used], component] for each in (table.data, table.sigma, table.weights))
        data, sigma, weights = columns
        selection = slice(None) if used.all() else np.flatnonzero(used)
        slots = self._observable_slots, self._sigma_slot
        return Comparison(self.noise, selection, data, sigma, weights, *slots)

    def refresh(self) -> int:
        return self._watch.check(*(samples.refresh for samples in self._samples))

    def _readings(self, snapshot: Snapshot, parameters: Array) -> Iterator[tuple[_Block, Reading]]:
        for time in snapshot.requested:
            for block in self._blocks.get(time, ()):
                constants = constants_at(parameters[self._observable_slots], time)
                yield block, block.readout(snapshot.state, constants)

    def shares(self, snapshot: Snapshot, parameters: Array) -> list[Share]:
        readings = self._readings(snapshot, parameters)
        return [Misfit(block.comparison, reading, parameters) for block, reading in readings]

    def predict(self, snapshots: Iterable[Snapshot], parameters: Array) -> Array:
        """The prediction for every row, in the data's shape; NaN outside the mesh."""
        predictions = np.full(self.measurements.data.shape, np.nan)
        for snapshot in snapshots:
            for block, reading in self._readings(snapshot, parameters):
                predictions[block.rows, block.component] = reading.values
        predictions[~self._inside] = np.nan
        return predictions.reshape(-1, *self.shape)

    def add_noise(self, predictions: Array, parameters: Array, rng: np.random.Generator) -> Array:
        """Random data around the predictions."""
        known = self.measurements.sigma.reshape(predictions.shape)
        sigma = parameters[self._sigma_slot] if len(self._sigma_slot) else known
        return self.noise.draw(predictions, sigma, rng)
