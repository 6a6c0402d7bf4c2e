"""`Observation`: measurements of an expression of a model's state."""

import functools
from collections.abc import Iterable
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
from pdeflow.objective.readouts import IntegralReading, Readout, Samples
from pdeflow.objective.sampling import SampledExpression
from pdeflow.objective.term import Share, Term


@dataclass(frozen=True)
class _Block:
    """The rows that one readout predicts, for one component of the observable."""

    rows: Indices
    component: int
    readout: Readout
    comparison: Comparison


class Observation(Term):
    """Measurements, one per row, and the expression that predicts them. Collective.

    Every rank passes all rows. They may come in any order and may repeat.

    Args:
        model: The model whose state is observed.
        expression: UFL in the state, its derivatives, parameters, `x` and known functions.
        at: `Points`, `Pixels`, or a UFL measure to observe the integral.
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
        self._inputs = Inputs(self.mesh, [expression], [model.state])
        refuse_foreign_states(self._inputs.data, "the observable")
        self._watch = Watch(self.mesh.comm, self._inputs.data)
        estimated = [self.noise.sigma] if isinstance(self.noise.sigma, Parameter) else []
        self.parameters = distinct([*self._inputs.parameters, *estimated])
        self._observable_slots = positions(self._inputs.parameters, self.parameters)
        self._sigma_slot = positions(estimated, self.parameters)

        self._at, self.shape = at, expression.ufl_shape
        if isinstance(at, Points):
            self.coordinates = at.coordinates(self.mesh.geometry.dim)
        else:
            repeats = 1 if data is None else as_floats(data, "the data").size // np.prod(self.shape)
            self.coordinates = np.zeros((max(int(repeats), 1), 0))
        rows = len(self.coordinates)
        if not rows:
            raise InputError("an Observation has no rows")
        self.measurements = checked_measurements(data, self.noise, weights, rows, self.shape)
        self.has_data = data is not None
        self._inside = np.ones(rows, dtype=bool)
        self._samples: list[Samples] = []
        self._blocks = self._make_blocks(components(expression))

    def _make_blocks(self, entries: list[Expr]) -> list[_Block]:
        rows = np.arange(len(self.coordinates))
        readouts = self._readouts(entries, rows)
        return [
            _Block(rows, component, readout, self._comparison(rows, component))
            for component, readout in enumerate(readouts)
        ]

    def _readouts(self, entries: list[Expr], rows: Indices) -> list[Readout]:
        state, inputs, at = self.model.state, self._inputs, self._at
        if not isinstance(at, Points):
            measure = at if at.ufl_domain() else at(domain=self.mesh)
            forms = [inputs.bind(discretize(entry * measure)) for entry in entries]
            functionals = [Functional(form, state, inputs) for form in forms]
            return [functools.partial(IntegralReading, each, len(rows)) for each in functionals]
        offsets, weights = at.stencil(self.mesh.geometry.dim)
        points = (self.coordinates[rows, None] + offsets).reshape(-1, offsets.shape[1])
        located = Locator(self.mesh).locate(points)
        self._inside[rows] = located.found.reshape(len(rows), -1).all(axis=1)
        self._refuse_outside(at, ~self._inside)
        self._samples += [
            Samples(SampledExpression(entry, state, inputs), self.model.space, located, weights)
            for entry in entries
        ]
        return list(self._samples[-len(entries) :])

    def _refuse_outside(self, at: Points, outside: Mask) -> None:
        needed = self.measurements.used.any(axis=1) | (not self.has_data)
        if len(rows := np.flatnonzero(outside & needed)):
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

    def shares(self, snapshot: Snapshot, parameters: Array) -> list[Share]:
        constants = constants_at(parameters[self._observable_slots], snapshot.time)
        return [
            Misfit(block.comparison, block.readout(snapshot.state, constants), parameters)
            for block in self._blocks
        ]

    def predict(self, snapshots: Iterable[Snapshot], parameters: Array) -> Array:
        """The prediction for every row, in the data's shape; NaN outside the mesh."""
        predictions = np.full(self.measurements.data.shape, np.nan)
        for snapshot in snapshots:
            constants = constants_at(parameters[self._observable_slots], snapshot.time)
            for block in self._blocks:
                reading = block.readout(snapshot.state, constants)
                predictions[block.rows, block.component] = reading.values
        predictions[~self._inside] = np.nan
        return predictions.reshape(-1, *self.shape)

    def add_noise(self, predictions: Array, parameters: Array, rng: np.random.Generator) -> Array:
        """Random data around the predictions."""
        known = self.measurements.sigma.reshape(predictions.shape)
        sigma = parameters[self._sigma_slot] if len(self._sigma_slot) else known
        return self.noise.draw(predictions, sigma, rng)
