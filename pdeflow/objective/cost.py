"""`Cost`: any UFL functional as a term of the objective."""

import copy
from collections import Counter
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.field import Field
from pdeflow.core.forms import Functional, state_derivative
from pdeflow.core.inputs import Inputs, constants_at
from pdeflow.core.jit import compile_form
from pdeflow.core.parallel import total
from pdeflow.core.point_expressions import PointExpressions
from pdeflow.core.symbolic import discretize
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError, SolveError
from pdeflow.models.base import Model, Snapshot, models_of, refuse_foreign_states
from pdeflow.models.evolution import Evolution
from pdeflow.models.point_model import Batch, PointModel, Request
from pdeflow.models.point_switches import STATE_SWITCH, Switches
from pdeflow.objective.point_readouts import PointReadout
from pdeflow.objective.readouts import IntegralReading, Reading, Readout
from pdeflow.objective.term import Share, Term
from pdeflow.objective.times import checked_times


class Cost(Term):
    """A functional of a model's state and the parameters: a tracking term, penalty or barrier.

    Args:
        form: A UFL form with no test or trial function.
        model: The model whose state the form holds; None for pure regularization.
        when: On a time-dependent model: `integral` over time (the default), at the `final` time,
            or summed over a list of times. The form may hold the model's `t`.
    """

    def __init__(
        self, form: ufl.Form, model: Model | None = None, when: str | npt.ArrayLike | None = None
    ) -> None:
        if not isinstance(form, ufl.Form) or form.empty() or form.arguments():
            raise InputError(
                "a Cost is a UFL functional such as (u - target)**2 * ufl.dx, with a measure and "
                "without a test or trial function"
            )
        if model is None and any(map(models_of, form.coefficients())):
            raise InputError("this Cost holds a model's state, so pass that model as model=")
        if model is not None and not isinstance(model, Model):
            raise InputError(f"a Cost's model is one such as Steady, not {type(model).__name__}")
        domain = form.ufl_domain()
        self.mesh = model.space.mesh if model else _mesh_of(form)
        if domain.ufl_cargo() is not self.mesh._cpp_object:
            raise InputError("a Cost must be an integral over its model's mesh")
        self.model, self.form = model, form
        self._field_hessians: dict[Field, fem.Form | None] = {}
        self._on_change: list[Callable[[], None]] = []
        if isinstance(model, Evolution) and isinstance(when, str | None):
            self.when = when or "integral"
            if self.when not in ("integral", "final"):
                raise InputError(
                    f"when must be 'integral', 'final' or a list of times, not {when!r}"
                )
        else:
            self.times = checked_times(when, model, "when")
        if isinstance(model, PointModel):
            data = self._prepare_rows(form, model)
        else:
            state = model.state if model else None
            inputs = Inputs(self.mesh, [form], [state], model.time if model else None)
            self.parameters, data = inputs.parameters, inputs.data
            self._functional = Functional(inputs.bind(discretize(form)), state, inputs)
        self._lay_out()
        refuse_foreign_states(data, "a Cost")
        self._watch = Watch(self.mesh.comm, data)

    def _prepare_rows(self, form: ufl.Form, model: PointModel) -> list[object]:
        """Here the integral over the mesh is a sum over rows. Returns the known data."""
        if any(part.subdomain_id() != "everywhere" for part in form.integrals()):
            raise InputError("a Cost on a point mesh takes plain ufl.dx; weigh by per_experiment")
        self.expression = sum(part.integrand() for part in form.integrals())
        integrand = model.bind(self.expression)
        self._integrand = PointExpressions(self.mesh, [integrand], model.state, model.time)
        self.parameters = self._integrand.parameters
        self._switches = Switches(integrand, model.state, model.time, may_move=False)
        self._on_change = [self._switches.forget]
        self.cautions = [STATE_SWITCH] if self._switches.on_state else []
        self._integrand.compile()
        return self._integrand.data

    def _lay_out(self) -> None:
        self._counts = Counter[object]([0.0] if self.times is None else self.times.tolist())
        if isinstance(self.model, PointModel):
            times = np.zeros(0) if self.times is None else self.times
            local = np.arange(len(self.model.experiments))
            windows = {0: np.zeros(0, dtype=int)} if self.when else self.model.windows(times)
            self.requests = [
                Request(
                    np.repeat(local, len(rows)),
                    np.tile(times[rows], len(local)),
                    self.when,
                    self._switches,
                    window=window,
                )
                for window, rows in windows.items()
            ]

    def until(self, horizon: float) -> "Cost | None":
        if self.times is None:
            return None if self.when == "final" else self
        part = copy.copy(self)
        part.times = self.times[self.times <= horizon]
        part._lay_out()
        return part if len(part.times) else None

    def add_field_hessian(self, matrix: PETSc.Mat, field: Field, parameters: Array) -> None:
        """Add the second derivative by a field, unless it depends on the state. Collective."""
        functional = self._functional
        if field not in self._field_hessians:
            [own] = (each.function for each in functional.inputs.fields if each.field is field)
            form = functional.form
            for argument in (ufl.TestFunction, ufl.TrialFunction):
                form = state_derivative(form, own, argument(field.function_space))
            usable = not form.empty() and functional.state not in form.coefficients()
            self._field_hessians[field] = compile_form(form) if usable else None
        if (compiled := self._field_hessians[field]) is not None:
            functional.inputs.load(constants_at(parameters))
            dolfinx.fem.petsc.assemble_matrix(matrix, compiled)

    def integrand(self, parameters: Array, index: int, states: Array, times: Array) -> Array:
        """On an ODE, given the parameters: an `Integrand`."""
        return self._integrand.at(states, parameters, np.full(len(times), index), times).values

    def refresh(self) -> int:
        return self._watch.check(*self._on_change)

    def shares(self, snapshot: Snapshot, parameters: Array) -> list[Share]:
        readout: Readout
        if isinstance(snapshot, Batch):
            weight, rows = float(snapshot.requested[0] in self.requests), len(snapshot.times)
            entries = np.arange(len(snapshot.state)).reshape(len(self._integrand.states), rows)
            layout = snapshot.experiments, snapshot.times, snapshot.weights, np.zeros(rows, int)
            readout = PointReadout(self._integrand, np.arange(len(parameters)), entries, *layout, 1)
        else:
            weights = {"integral": snapshot.weight, "final": float(snapshot.is_final)}
            named = sum(self._counts[time] for time in snapshot.requested)
            weight = weights[self.when] if self.when else named
            readout = partial(IntegralReading, self._functional, 1)
        if not weight:
            return []
        reading = readout(snapshot.state, constants_at(parameters, snapshot.time))
        return [_CostShare(reading, weight, len(parameters), self.mesh.comm)]


def _mesh_of(form: ufl.Form) -> Mesh:
    functions = [c for c in form.coefficients() if isinstance(c, fem.Function)]
    domain = form.ufl_domain()
    return functions[0].function_space.mesh if functions else Mesh(domain.ufl_cargo(), domain)


class _CostShare:
    def __init__(self, reading: Reading, weight: float, parameters: int, comm: MPI.Comm) -> None:
        self._reading, self._count, self._comm = reading, parameters, comm
        self._weight = np.array([weight], dtype=float)

    @property
    def value(self) -> float:
        value = float(self._weight @ self._reading.values)
        if not np.isfinite(value):
            raise SolveError("a Cost is not finite")
        return value

    def gradient(self) -> tuple[Array, Array]:
        return self._reading.pull(self._weight)

    def second(self, state_change: Array, change: Array, exact: bool = True) -> tuple[Array, Array]:
        return self._reading.second(self._weight, state_change, change)

    def quadratic(self, state_changes: Array) -> tuple[Array, Array]:
        # Gauss-Newton drops the model's curvature but keeps that of the functional.
        still_state, still_parameters = np.zeros(len(state_changes)), np.zeros(self._count)
        directions = [(change, still_parameters) for change in state_changes.T]
        directions += [(still_state, unit) for unit in np.eye(self._count)]
        matrix = np.zeros((len(directions), len(directions)))
        for row, direction in zip(matrix, directions, strict=True):
            by_state, by_parameters = self.second(*direction)
            row[:] = np.concatenate((total(self._comm, by_state @ state_changes), by_parameters))
        return self._weight @ self._reading.jacobian(state_changes), matrix
