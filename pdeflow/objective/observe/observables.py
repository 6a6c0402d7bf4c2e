"""Observables: an expression together with the way in which it is measured.

There are four kinds: samples at points or pixels, an integral over a measure, the experiments of a
point mesh, and one number for a whole mesh. Each compiles its expression once, and then makes
observation operators for any of its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Indices, Mask, name_rows
from pdeflow.core.assembly.forms import Functional
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.points.expressions import PointExpressions
from pdeflow.core.points.mesh import is_point_mesh
from pdeflow.core.symbolic.expressions import Expr, components, discretize, is_uniform, terminals
from pdeflow.core.unknowns.parameter import Parameter, distinct, positions
from pdeflow.errors import InputError
from pdeflow.models.base import Model
from pdeflow.models.lumped.operators import PointOperator, checked_experiments, own_rows
from pdeflow.models.prediction import IntegralPrediction, ObservationOperator
from pdeflow.models.snapshot import Stack
from pdeflow.objective.observe.locate import extent, locator_of
from pdeflow.objective.observe.operators import SamplingOperator
from pdeflow.objective.observe.places import Points
from pdeflow.objective.observe.sampling import SampledExpression
from pdeflow.objective.observe.stacked_integral import (
    StackedIntegral,
    TabulatedFunctional,
    can_stack,
)


class Observable(ABC):
    """An expression of a model's state, with the places where it is measured. All is collective.

    Attributes:
        parameters: The unknowns in the expression.
        data: The known functions and constants in the expression.
        places: One row of coordinates for each place.
        cautions: What every fit should warn of.
        takes_stacks: Whether its operators can read the states of a `Stack`.
    """

    parameters: list[Parameter]
    data: list[Expr]
    places: Array
    cautions: Sequence[str] = ()
    takes_stacks = False

    @abstractmethod
    def operators(
        self, places: Array, times: Array, key: Hashable = None
    ) -> tuple[list[ObservationOperator], Mask]:
        """An operator for each component, and which rows are inside the mesh.

        Args:
            places: The coordinates of some rows that one snapshot serves.
            times: The time of each of these rows.
            key: That of their group in the `Demand`.
        """

    def refresh(self) -> None:  # noqa: B027
        """Take up changes of `data`."""

    def relocate(self) -> None:  # noqa: B027
        """Forget where the places are in the mesh, because it has moved."""

    def outside(self, place: Array, rows: Indices) -> InputError:
        """The error for rows that are outside the mesh, the first of which is at `place`."""
        return InputError(f"{name_rows(rows)} is outside the mesh")


def make_observable(
    model: Model | None, mesh: Mesh, expression: Expr, at: object, experiment: npt.ArrayLike | None
) -> Observable:
    """The kind of observable that the arguments of an `Observation` ask for. Collective."""
    if model is not None:
        expression = model.bind(expression)
    if is_point_mesh(mesh):
        if at is not None:
            raise InputError(
                "on a point mesh, experiment= takes the place of `at`; give times as times="
            )
        return _InExperiments(model, mesh, expression, checked_experiments(experiment, mesh))
    if experiment is not None:
        raise InputError("experiment= is for point meshes; give each PDE experiment a model")
    if isinstance(at, Points):
        return _Sampled(model, mesh, expression, at)
    if isinstance(at, ufl.Measure):
        return _Integrated(model, mesh, expression, at)
    if at is None and model is None and is_uniform(expression):
        return _Uniform(model, mesh, expression)
    raise InputError(
        "`at` must be Points(xy), Pixels(centres, size) or a measure such as ufl.dx, "
        f"not {type(at).__name__}"
    )


def make_noise_observable(
    model: Model | None, mesh: Mesh, expression: Expr, at: object, experiment: npt.ArrayLike | None
) -> Observable:
    """Like `make_observable`, for a noise level. One number is not integrated over a measure."""
    if is_point_mesh(mesh) or not is_uniform(expression):
        return make_observable(model, mesh, expression, at, experiment)
    return _Uniform(model, mesh, model.bind(expression) if model else expression)


def _state_and_time(model: Model | None) -> tuple[fem.Function | None, fem.Constant | None]:
    return (None, None) if model is None else (model.state, model.time)


class _Integrated(Observable):
    """The integral over a measure, which is one place without coordinates."""

    def __init__(
        self, model: Model | None, mesh: Mesh, expression: Expr, measure: ufl.Measure
    ) -> None:
        state, time = _state_and_time(model)
        if not measure.ufl_domain():
            measure = measure(domain=mesh)  # the integrand may hold nothing that names a mesh
        forms = [entry * measure for entry in components(expression)]
        inputs = Inputs(mesh, [expression, *forms], [state], time)
        self.parameters = inputs.parameters
        self.data = inputs.data
        self.places = np.zeros((1, 0))
        self.cautions = inputs.cautions
        self._functionals = [
            Functional(inputs.bind(discretize(form)), state, inputs) for form in forms
        ]
        self.takes_stacks = can_stack(forms, state, inputs)
        self._tabulated = [TabulatedFunctional(functional) for functional in self._functionals]

    def refresh(self) -> None:
        for tabulated in self._tabulated:
            tabulated.forget()

    def relocate(self) -> None:
        self.refresh()

    def operators(
        self, places: Array, times: Array, key: Hashable = None
    ) -> tuple[list[ObservationOperator], Mask]:
        count = len(places)
        operators: list[ObservationOperator]
        if isinstance(key, Stack):
            layers = np.searchsorted(key.times, times)
            operators = [partial(StackedIntegral, each, key, layers) for each in self._tabulated]
        else:
            operators = [partial(IntegralPrediction, each, count) for each in self._functionals]
        return operators, np.ones(count, dtype=bool)


class _Sampled(Observable):
    """The values at points, or the means over pixels."""

    def __init__(self, model: Model | None, mesh: Mesh, expression: Expr, at: Points) -> None:
        state, time = _state_and_time(model)
        inputs = Inputs(mesh, [expression], [state], time)
        self.parameters = inputs.parameters
        self.data = inputs.data
        self.places = at.coordinates(mesh.geometry.dim)
        # The rows of one operator share the values of all constants.
        self.takes_stacks = not inputs.holds_time
        self._mesh = mesh
        self._space = model.space if model else None
        self._noun = at.noun
        self._offsets, self._weights = at.stencil(mesh.geometry.dim)
        self._expressions = [
            SampledExpression(entry, state, inputs) for entry in components(expression)
        ]
        self.relocate()

    def relocate(self) -> None:
        self._locator = locator_of(self._mesh)
        self._by_places: dict[tuple[bytes, int], tuple[list[SamplingOperator], Mask]] = {}

    def operators(
        self, places: Array, times: Array, key: Hashable = None
    ) -> tuple[list[ObservationOperator], Mask]:
        # The frames of a film have the same places, and so share their sparse matrices.
        layers = np.searchsorted(key.times, times) if isinstance(key, Stack) else None
        layout = places.tobytes() + (b"" if layers is None else layers.tobytes()), len(places)
        if layout not in self._by_places:
            self._by_places[layout] = self._operators_at(places, layers)
        operators, inside = self._by_places[layout]
        return list(operators), inside

    def _operators_at(
        self, places: Array, layers: Indices | None
    ) -> tuple[list[SamplingOperator], Mask]:
        samples = (places[:, None] + self._offsets).reshape(-1, self._offsets.shape[1])
        located = self._locator.locate(samples)
        operators = [
            SamplingOperator(expression, self._space, located, self._weights, layers)
            for expression in self._expressions
        ]
        inside = located.found.reshape(len(places), -1).all(axis=1)
        return operators, inside

    def refresh(self) -> None:
        for operators, _ in self._by_places.values():
            for operator in operators:
                operator.refresh()

    def outside(self, place: Array, rows: Indices) -> InputError:
        coordinates = ", ".join(f"{value:g}" for value in place)
        how = "" if self._noun == Points.noun else ", wholly or in part"
        box = " x ".join(f"[{low:g}, {high:g}]" for low, high in extent(self._mesh))
        return InputError(
            f"the {self._noun} at ({coordinates}) in {name_rows(rows)} is outside the mesh{how}; "
            f"the mesh spans {box}"
        )


class _InExperiments(Observable):
    """The values on a point mesh, where the only coordinate is the experiment's number."""

    def __init__(self, model: Model | None, mesh: Mesh, expression: Expr, places: Array) -> None:
        self._mesh = mesh
        self.places = places
        state, time = _state_and_time(model)
        # An expression without the state can then be evaluated before anything is solved.
        self._model = model if state in terminals(expression) else None
        self._expressions = [
            PointExpressions(mesh, [entry], state if self._model else None, time)
            for entry in components(expression)
        ]
        self.parameters = distinct(
            parameter for entry in self._expressions for parameter in entry.parameters
        )
        self.data = [known for entry in self._expressions for known in entry.data]

    def _own_rows(self, places: Array) -> tuple[Indices, Indices]:
        """The rows that this rank evaluates, and their experiments."""
        return own_rows(self._mesh, places)

    def operators(
        self, places: Array, times: Array, key: Hashable = None
    ) -> tuple[list[ObservationOperator], Mask]:
        rows, experiments = self._own_rows(places)
        if self._model is None:
            entries: Indices = np.zeros((0, len(rows)), np.intp)
        else:
            entries = self._model.snapshot_entries(experiments)
        own_times = times[rows]
        weights = np.ones(len(rows))
        operators: list[ObservationOperator] = [
            PointOperator(
                expression=expression,
                slots=positions(expression.parameters, self.parameters),
                entries=entries,
                experiments=experiments,
                times=own_times,
                weights=weights,
                targets=rows,
                count=len(places),
            )
            for expression in self._expressions
        ]
        return operators, np.ones(len(places), dtype=bool)


class _Uniform(_InExperiments):
    """An expression that is the same all over a mesh of cells, which counts as one experiment."""

    takes_stacks = True

    def __init__(self, model: Model | None, mesh: Mesh, expression: Expr) -> None:
        super().__init__(model, mesh, expression, places=np.zeros((1, 0)))

    def _own_rows(self, places: Array) -> tuple[Indices, Indices]:
        # The ranks' values are summed, so one of them takes all rows.
        rows = np.arange(len(places) if self._mesh.comm.rank == 0 else 0)
        return rows, np.zeros_like(rows)
