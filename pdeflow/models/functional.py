"""A UFL functional of a model's state, as a weighted sum over the model's snapshots.

A cost is a functional c(u, p, t) at some instants, or its integral over time. Either way it is

    sum over snapshots k of  w_k c(u_k, p, t_k),

and only the model knows the nodes t_k and the weights w_k. So `Model.functional` makes one of the
classes here, or a subclass of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.forms import Functional, state_derivative
from pdeflow.core.assembly.inputs import Inputs, constants_at
from pdeflow.core.compile.jit import compile_form
from pdeflow.core.symbolic.expressions import Expr, discretize
from pdeflow.core.times import gauss_rule
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.instants import Instants
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.models.prediction import IntegralPrediction, Prediction
from pdeflow.models.snapshot import Demand, Snapshot


@dataclass(frozen=True)
class Summand:
    """One part w c(u, p, t) of a functional.

    Attributes:
        prediction: The single value c, with its derivatives.
        weight: The weight w.
        through_switches: What the gradient by p gains because a switch in c moves with p.
    """

    prediction: Prediction
    weight: float
    through_switches: Array


class StateFunctional(ABC):
    """A compiled functional. Every call is collective.

    Attributes:
        parameters: The unknowns in it, which lay out all vectors of parameters here.
        data: The known functions and constants in it.
        cautions: What every fit should warn of.
        has_curvature: Whether the predictions of its summands give its whole second derivative.
            They do not if a switch moves with the parameters.
    """

    parameters: list[Parameter]
    data: list[Expr]
    cautions: Sequence[str] = ()
    has_curvature = True

    @abstractmethod
    def summands(
        self, snapshot: Snapshot, parameters: Array, demand: Demand | None
    ) -> list[Summand]:
        """The parts that fall to a snapshot, for a term with some demand, or none if no model.

        Their derivatives are by the parameters at the snapshot's time; see `Instants`.
        """

    def forget(self) -> None:  # noqa: B027 (most functionals keep nothing)
        """Drop whatever was computed from `data`, because those have changed."""

    def add_field_hessian(  # noqa: B027 (only forms on a mesh of cells hold fields)
        self, matrix: PETSc.Mat, field: Field, parameters: Array
    ) -> None:
        """Add the second derivative by a field to a matrix, unless it depends on the state."""


@dataclass(frozen=True)
class TimeIntegral:
    """A functional that a term integrates over time, with the values of its parameters.

    A model needs these as it solves, since its time steps must resolve each integrand too.
    """

    functional: StateFunctional
    parameters: Array
    demand: Demand


class FormFunctional(StateFunctional):
    """A form that is assembled over the mesh at single instants.

    Args:
        mesh: The mesh of the form.
        form: The functional, with the model's meaning for its symbols.
        state: The model's state, if there is a model.
        time: The model's time, if it has one.
        at_instants: False for a subclass that integrates the form over time.
    """

    def __init__(
        self,
        mesh: Mesh,
        form: ufl.Form,
        state: fem.Function | None = None,
        time: fem.Constant | None = None,
        at_instants: bool = True,
    ) -> None:
        inputs = Inputs(mesh, [form], [state], time, at_instants)
        self.parameters = inputs.parameters
        self.data = inputs.data
        self.cautions = inputs.cautions
        self._instants = Instants(self.parameters)
        self._compiled = Functional(inputs.bind(discretize(form)), state, inputs)
        self._field_hessians: dict[Field, fem.Form | None] = {}

    def summands(
        self, snapshot: Snapshot, parameters: Array, demand: Demand | None
    ) -> list[Summand]:
        if demand is None:
            counts = {snapshot.time: 1}
        elif demand.when == "final":
            counts = {snapshot.time: 1} if snapshot.is_final else {}
        else:
            # A time that the term names twice counts twice.
            times = (key for key in snapshot.requested if isinstance(key, float))
            counts = {time: len(demand.groups[time]) for time in times if time in demand.groups}
        return [self._summand(snapshot, parameters, time, count) for time, count in counts.items()]

    def _summand(
        self, snapshot: Snapshot, parameters: Array, time: float, weight: float
    ) -> Summand:
        """The form at a time near a snapshot, from which it takes the state and the fields."""
        constants = constants_at(self._instants.at(parameters, snapshot.time), time)
        prediction = IntegralPrediction(self._compiled, 1, snapshot.state, constants)
        return Summand(prediction, weight, through_switches=np.zeros(self._instants.size))

    def add_field_hessian(self, matrix: PETSc.Mat, field: Field, parameters: Array) -> None:
        if field not in self._field_hessians:
            self._field_hessians[field] = self._compile_field_hessian(field)
        hessian = self._field_hessians[field]
        if hessian is not None:
            # One time stands for all, since the matrix is only a preconditioner.
            time = 0.0 if field.times is None else float(np.median(field.times))
            self._compiled.inputs.load(constants_at(self._instants.at(parameters, time), time))
            dolfinx.fem.petsc.assemble_matrix(matrix, hessian)

    def _compile_field_hessian(self, field: Field) -> fem.Form | None:
        compiled = self._compiled
        [stand_in] = (entry.function for entry in compiled.inputs.fields if entry.field is field)
        form = compiled.form
        for argument in (ufl.TestFunction, ufl.TrialFunction):
            form = state_derivative(form, stand_in, argument(field.function_space))
        if form.empty() or compiled.state in form.coefficients():
            return None
        return compile_form(form)


class IntegralOverFieldTimes(FormFunctional):
    """A form without a model that holds fields with times, integrated over all those times.

    Attributes:
        rule: The weight of each time at which it needs a snapshot.
    """

    def __init__(self, mesh: Mesh, form: ufl.Form, fields: Sequence[Field]) -> None:
        super().__init__(mesh, form)
        times = [field.times for field in fields if field.times is not None]
        self.rule = gauss_rule(np.unique(np.concatenate(times)))

    def summands(
        self, snapshot: Snapshot, parameters: Array, demand: Demand | None
    ) -> list[Summand]:
        return [self._summand(snapshot, parameters, snapshot.time, self.rule[snapshot.time])]
