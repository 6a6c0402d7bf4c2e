"""`Cost`: any UFL functional as a term of the objective."""

import copy

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import total
from pdeflow.core.points.input import refuse_inputs
from pdeflow.core.symbolic.squares import is_sum_of_squares
from pdeflow.core.unknowns.field import Field, timed_fields_in
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError, SolveError
from pdeflow.models.base import Model, models_of, refuse_foreign_states, refuse_times
from pdeflow.models.coupling import stand_ins_among
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.functional import (
    FormFunctional,
    IntegralOverFieldTimes,
    StateFunctional,
    TimeIntegral,
)
from pdeflow.models.prediction import Prediction
from pdeflow.models.snapshot import Snapshot
from pdeflow.objective.term import Contribution, Term


class Cost(Term):
    """A functional of a model's state and the unknowns: a tracking term, a penalty or a barrier.

    Making one is collective.

    Args:
        form: A UFL form with no test or trial function. It may hold the model's state, those of
            the models that it `uses`, its time `t`, an `Input`, unknowns and known data.
        model: The model whose state the form holds, or None for a form in the unknowns alone. Such
            a form is integrated over the times of any field in it that has them.
        when: For a time-dependent model only. With `"integral"`, the default, the form is
            integrated over time. With `"final"` it is taken at the model's end. With a list of
            times, it is summed over them.

    Raises:
        InputError: If the form is no functional, lies on another mesh than the model, or holds
            the state of a model that this one does not use.

    Example:
        Steer a state towards a target, with a small control::

            problem = pf.Problem(
                pf.Cost((u - target) ** 2 * ufl.dx, model),
                pf.Cost(1e-3 * control**2 * ufl.dx),
            )
    """

    def __init__(
        self, form: ufl.Form, model: Model | None = None, when: str | npt.ArrayLike | None = None
    ) -> None:
        _check_arguments(form, model)
        self.model = model
        self.mesh = model.space.mesh if model else _mesh_of(form)
        if form.ufl_domain().ufl_cargo() is not self.mesh._cpp_object:
            raise InputError("a Cost must be an integral over its model's mesh")
        if model is not None:
            form = model.with_used_states(form)
        self.form = form
        self.sources = [form]
        self.when, self.times = _when_and_times(when, model)
        self._functional: StateFunctional
        if model is None:
            refuse_inputs([form], "a Cost without a model")
            self._functional = self._without_model()
        else:
            self._functional = model.functional(form, self.when)
            self.demand = model.demand(form, self.times, when=self.when)
        self.parameters = self._functional.parameters
        self.cautions = self._functional.cautions
        self.has_curvature = self._functional.has_curvature
        self._note_origin()
        refuse_foreign_states(self._functional.data, "a Cost")
        self._watch = Watch(self.mesh.comm, [*self._functional.data, self.mesh])

    def _without_model(self) -> StateFunctional:
        timed_fields = timed_fields_in([self.form])
        if not timed_fields:
            return FormFunctional(self.mesh, self.form)
        integral = IntegralOverFieldTimes(self.mesh, self.form, timed_fields)
        self.own_times = tuple(integral.rule)
        return integral

    @property
    def is_least_squares(self) -> bool:
        """Whether Gauss-Newton suits it, as it does a sum of squares or a cost without a state."""
        if self.model is None:
            return True
        varying = {self.model.state, *stand_ins_among(self.parameters)}
        return is_sum_of_squares(self.form, varying, weights_exclude=set(self.parameters))

    def contributions(self, snapshot: Snapshot, parameters: Array) -> list[Contribution]:
        summands = self._functional.summands(snapshot, parameters, self.demand)
        return [
            WeightedSum(
                each.prediction,
                np.array([each.weight], float),
                self.mesh.comm,
                each.through_switches,
            )
            for each in summands
        ]

    def time_integral(self, parameters: Array) -> TimeIntegral | None:
        if self.demand is None or self.when != "integral":
            return None
        return TimeIntegral(self._functional, parameters, self.demand)

    def until(self, horizon: float) -> "Cost | None":
        if self.model is None or self.times is None:
            return None if self.when == "final" else self
        times = self.times[self.times <= horizon]
        if not len(times):
            return None
        part = copy.copy(self)
        part.times = times
        part.demand = self.model.demand(self.form, times)
        return part

    def _of_enriched_model(self, model: Model, enrichment: Enrichment) -> "Cost":
        when = self.when if self.times is None else self.times
        return Cost(enrichment.rewritten(self.form), model, when)

    def refresh(self) -> int:
        return self._watch.check(self._functional.forget)

    def add_field_hessian(self, matrix: PETSc.Mat, field: Field, parameters: Array) -> None:
        """Add the second derivative by a field, unless it depends on the state. Collective."""
        self._functional.add_field_hessian(matrix, field, parameters)


def _check_arguments(form: object, model: object) -> None:
    if not isinstance(form, ufl.Form) or form.empty() or form.arguments():
        raise InputError(
            "a Cost is a UFL functional such as (u - target)**2 * ufl.dx, with a measure and "
            "without a test or trial function"
        )
    if model is None and any(map(models_of, form.coefficients())):
        raise InputError("this Cost holds a model's state, so pass that model as model=")
    if not isinstance(model, Model | None):
        raise InputError(f"a Cost's model is one such as Steady, not {type(model).__name__}")


def _when_and_times(
    when: str | npt.ArrayLike | None, model: Model | None
) -> tuple[str | None, Array | None]:
    """The argument `when`, as either a word or a vector of times."""
    if model is None:
        refuse_times(when, "when")
        return None, None
    if not (model.is_time_dependent and isinstance(when, str | None)):
        return None, model.checked_times(when, "when")
    if when not in (None, "integral", "final"):
        raise InputError(f"when must be 'integral', 'final' or a list of times, not {when!r}")
    return "final" if when == "final" else "integral", None


def _mesh_of(form: ufl.Form) -> Mesh:
    """The mesh of a function in the form, since the form itself keeps only the C++ object."""
    for coefficient in form.coefficients():
        if isinstance(coefficient, fem.Function):
            return coefficient.function_space.mesh
    domain = form.ufl_domain()
    return Mesh(domain.ufl_cargo(), domain)


class WeightedSum:
    """A weighted sum of predictions, such as one `Summand` of a functional, as a `Contribution`."""

    def __init__(
        self,
        prediction: Prediction,
        weights: Array,
        comm: MPI.Comm,
        through_switches: Array | float = 0.0,
    ) -> None:
        self._prediction = prediction
        self._weight = weights
        self._through_switches = through_switches
        self._comm = comm

    @property
    def value(self) -> float:
        value = float(self._weight @ self._prediction.values)
        if not np.isfinite(value):
            raise SolveError("a Cost is not finite")
        return value

    def gradient(self) -> tuple[Array, Array]:
        by_state, by_parameters = self._prediction.pull(self._weight)
        return by_state, by_parameters + self._through_switches

    def second(self, state_change: Array, change: Array, exact: bool = True) -> tuple[Array, Array]:
        # Gauss-Newton drops the model's curvature, but keeps that of the functional.
        return self._prediction.second(self._weight, state_change, change)

    def quadratic(self, state_changes: Array) -> tuple[Array, Array]:
        gradient = self._weight @ self._prediction.jacobian(state_changes)
        gradient[state_changes.shape[1] :] += self._through_switches
        count = len(gradient) - state_changes.shape[1]
        same_state = np.zeros(len(state_changes))
        same_parameters = np.zeros(count)
        directions = [(change, same_parameters) for change in state_changes.T]
        directions += [(same_state, unit) for unit in np.eye(count)]
        matrix = np.zeros((len(directions), len(directions)))
        for row, (state_change, change) in zip(matrix, directions, strict=True):
            by_state, by_parameters = self.second(state_change, change)
            row[:] = np.concatenate((total(self._comm, by_state @ state_changes), by_parameters))
        return gradient, matrix
