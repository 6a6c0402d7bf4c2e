"""`Transient`: a parabolic problem mass(du/dt, v) + F(u; v) = 0.

The model puts the parts of this folder together:

    initial       projects the initial state
    grid          holds the time steps, which `first_grid` lays out
    tableau       has the Runge-Kutta methods, which `stepper` takes and differentiates
    adaptation    refines the steps until they are accurate
    trajectory    takes the steps, and solves the tangent and adjoint equations
    loop          does that in C, for a small model
    solution      shows the terms those states that `stops` selects
    family        lets models with the same matrices share their factors
    functional    integrates a cost over time
    rest          finds the state in which the model comes to rest
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.petsc_options import SolverOptions, option_table
from pdeflow.core.unknowns.field import timed_fields_in
from pdeflow.core.unknowns.parameter import Parameter, distinct, positions
from pdeflow.errors import InputError, number_above
from pdeflow.models.base import SolveContext
from pdeflow.models.coupling import with_stand_ins
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.evolution import Evolution, named_times
from pdeflow.models.family import Family
from pdeflow.models.functional import StateFunctional, TimeIntegral
from pdeflow.models.pde.dirichlet import Condition, checked_conditions
from pdeflow.models.pde.enriched_conditions import enriched_conditions
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.null_space import NullSpaceArgument, checked_null_space
from pdeflow.models.pde.residual_form import residual_form
from pdeflow.models.pde.transient.adaptation import adapt_grid
from pdeflow.models.pde.transient.family import TransientFamily, transient_families
from pdeflow.models.pde.transient.first_grid import first_grid
from pdeflow.models.pde.transient.functional import IntegratedForm, integrands_of
from pdeflow.models.pde.transient.initial import InitialState
from pdeflow.models.pde.transient.loop.loop import CompiledLoop, LoopKeeper
from pdeflow.models.pde.transient.rest.model import TransientRest
from pdeflow.models.pde.transient.solution import TransientSolution
from pdeflow.models.pde.transient.stops import in_stacks
from pdeflow.models.pde.transient.timeline import GridTimeline
from pdeflow.models.snapshot import Demand
from pdeflow.models.stationary import StationarySolution
from pdeflow.models.switches.search import Switches
from pdeflow.models.timeline import Steps, Timeline
from pdeflow.models.uses import Uses

# The default of `accuracy`. At second order, each further digit takes about three times the steps.
_DEFAULT_ACCURACY = 1e-4

# On the way to a state of rest, steps are chosen if `dt` would take more than this many.
_MAX_LEAD_IN_STEPS = 10**4

# The steps of one solution seldom span more octaves, each of which has a factorization.
_MAX_RUNGS = 16
# A factorization with its matrices takes about the memory of this many states, on a large 2-D mesh.
_VECTORS_PER_FACTORIZATION = 250

# Beside its values, a field with times has two gradients and a few masks during an adjoint sweep.
_COPIES_OF_A_CONTROL = 2.5
# The states keep at least this part of the memory, since fewer checkpoints would save little.
_MIN_SHARE_OF_STATES = 0.25

_BYTES_PER_MEGABYTE = 1e6
_BYTES_PER_ENTRY = 8


class Transient(Evolution):
    """A time-dependent PDE: mass(du/dt, v) + F(u; v) = 0 for all test functions v.

    It is integrated by an L-stable implicit method of second order. The steps land on every time
    that a term names, on the times of each `Input`, and on those at which a condition such as
    `t < 5` switches. Making a model is collective. All times are in the units of the user's forms.

    Args:
        F: The residual, a UFL form that is linear in a test function of the space of `u`. It may
            hold `u`, `t`, inputs, unknowns and known data. A trial function stands for `u`.
        u: The state, which may be scalar, vector-valued or mixed.
        initial: The initial state: numbers, a UFL expression that may hold unknowns, a `Steady`
            model or a `steady_state()`, or an expression of the state of one such model. By default
            it is a copy of the present values of `u`. It is projected so that it keeps the total
            that `mass` counts.
        t: A scalar `fem.Constant` that stands for the time in forms, boundary values, observables
            and costs. Its present value is the initial time. Without it, the model starts at zero.
        bcs: A `Dirichlet` or `fem.dirichletbc` condition, or a list of them; by default none.
            Where conditions overlap, the last one holds.
        mass: A bilinear form, by default the L2 product. It may hold unknowns and `t`, but not
            `u`. A field that it omits is algebraic, as the pressure is in incompressible flow.
        dt: The longest step. By default the steps are chosen for `accuracy`.
        end: The final time. By default it is the last time that an observation or a cost names.
        accuracy: The error allowed for the time stepping in each field, relative to the field's
            size; by default 1e-4. It has no effect if `dt` is given.
        memory: The megabytes on each rank for the states of one solution; by default 500. Past
            them, the adjoint recomputes states from checkpoints, with the same result. The
            gradient of a field with times counts towards them too. A linear model with an `Input`
            or such a field may take about as much again for factorizations.
        petsc_options: KSP, PC and SNES options for this model alone, as for `Steady`. Options that
            PETSc has under the prefix `pdeflow_transient_` apply to every `Transient`, and take
            precedence.
        uses: Steady models on the same mesh, in any spaces, whose states stand in the forms, in
            `bcs`, in `initial` or in the terms of this model, as a flow does that carries a tracer.
        nullspace: As for `Steady`, for an algebraic field such as the pressure of an enclosed flow.

    Attributes:
        state: The function `u`.

    Raises:
        InputError: If `F` is no residual on the space of `u`, if `mass` is not bilinear or holds
            `u`, if `initial` does not fit `u`, if `t` is no scalar constant, if `end` is not after
            the initial time, or if `dt`, `accuracy` or `memory` is not positive.

    Example:
        Estimate a diffusivity from a rod that is heated at x = 0 until t = 1::

            line = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
            V = fem.functionspace(line, ("Lagrange", 1))
            u = fem.Function(V)
            v = ufl.TestFunction(V)
            t = fem.Constant(line, 0.0)
            [x] = ufl.SpatialCoordinate(line)
            D = pf.Parameter(line, "D", 0.5, log=True)

            heating = ufl.conditional(t < 1, 1 - x, 0)
            F = D * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - heating * v * ufl.ds
            model = pf.Transient(F, u, initial=0.0, t=t)

            far_end = pf.Points([1.0])
            measured = pf.Observation(model, u, far_end, times=[1, 2], data=[0.31, 0.88])
            fit = pf.estimate(pf.Problem(measured))
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        initial: object = None,
        t: fem.Constant | None = None,
        bcs: Condition | Iterable[Condition] | None = None,
        mass: ufl.Form | None = None,
        dt: float | None = None,
        *,
        end: float | None = None,
        accuracy: float = _DEFAULT_ACCURACY,
        memory: float = 500.0,
        petsc_options: Mapping[str, object] | None = None,
        uses: Uses = None,
        nullspace: NullSpaceArgument = None,
    ) -> None:
        form = residual_form(F, u, needs_state=False)
        super().__init__(u, initial, t, end, uses)
        self._nullspace = checked_null_space(nullspace, u)
        self._set_step_control(dt, accuracy)
        # This is checked before any form is compiled, so that a slip is reported at once.
        self._megabytes = number_above("memory", memory)

        options = SolverOptions("pdeflow_transient_", option_table(petsc_options))
        if isinstance(mass, ufl.Form):
            mass = with_stand_ins(mass, self.uses)
        conditions = checked_conditions(bcs, u.function_space, self.uses)
        self._build(with_stand_ins(form, self.uses), mass, conditions, options)
        self._register()

    def _build(
        self, form: ufl.Form, mass: ufl.Form | None, bcs: list[Condition], options: SolverOptions
    ) -> None:
        """Make all that depends on the space of the state."""
        self._form = form
        self._mass = mass
        self.has_own_mass = mass is not None
        self._discretize(bcs, options)
        self.vector_budget = self._vectors_within(self._megabytes)
        self._plan_factorizations()
        self.switches = Switches(self.equation.sources, self.space.mesh, self.state, self.time)
        self._lay_out_parameters()
        self._revision = 0
        self._rest: TransientRest | None = None

    def enriched(self, enrichment: Enrichment) -> Self:
        twin = copy.copy(self)
        twin.state = enrichment.state(self.state)
        if self.source is not None:
            twin.source = enrichment.model(self.source)
        twin.uses = [enrichment.model(model) for model in self.uses]
        twin.dependencies = [enrichment.model(model) for model in self.dependencies]
        twin.initial_expression = enrichment.rewritten(self.initial_expression)
        V = twin.state.function_space
        twin._build(
            form=enrichment.equation(self._form, self.state),
            mass=None if self._mass is None else enrichment.equation(self._mass, self.state),
            bcs=enriched_conditions(self.equation.conditions, self.space, V, self.time, enrichment),
            options=self.equation.options,
        )
        return twin

    def _set_step_control(self, dt: float | None, accuracy: float) -> None:
        self.dt = None if dt is None else number_above("dt", dt)
        self.steps = Steps.CHOSEN if dt is None else Steps.GIVEN
        self.accuracy = number_above("accuracy", accuracy)
        if dt is not None and accuracy != _DEFAULT_ACCURACY:
            self.caution(
                "accuracy has no effect beside dt, which fixes the steps; give one of them"
            )

    def _discretize(self, bcs: list[Condition], options: SolverOptions) -> None:
        """Make the equation of the steps, and the projection of the initial state."""
        state = self.state
        mass_of_state = _mass_of_state(self._mass, state)
        self.equation = DiscreteEquation(
            self._form,
            state,
            bcs,
            options,
            mass=mass_of_state,
            time=self.time,
            nullspace=self._nullspace,
        )
        self._loop_keeper = LoopKeeper(self.equation)
        self.space = self.equation.space
        self.holds_functions = self.equation.holds_functions
        self.sources = [*self.equation.sources, self.initial_expression]
        own_mass = None if self._mass is None else mass_of_state
        self.initial = InitialState(self, self.equation, own_mass)

    def _vectors_within(self, megabytes: float) -> int:
        """How many states fit into some memory on each rank, beside the gradients. Collective."""
        # All ranks must take the same steps again, so the largest part decides for all.
        comm = self.space.comm
        entries = comm.allreduce(self.space.size, MPI.MAX)
        controls = sum(field.size for field in timed_fields_in(self.sources))
        available = _BYTES_PER_MEGABYTE * megabytes / _BYTES_PER_ENTRY
        left = available - _COPIES_OF_A_CONTROL * comm.allreduce(controls, MPI.MAX)
        return int(max(left, _MIN_SHARE_OF_STATES * available) / entries)

    def _plan_factorizations(self) -> None:
        """Let the steps between the times of an input share a few matrices, if that can be."""
        equation = self.equation
        self.shares_matrices = equation.holds_inputs and equation.has_constant_jacobian
        if self.shares_matrices:
            affordable = min(self.vector_budget // _VECTORS_PER_FACTORIZATION, _MAX_RUNGS)
            equation.systems.capacity = max(equation.systems.capacity, affordable)

    def _lay_out_parameters(self) -> None:
        """List all unknowns, and find where the components of each part's own stand among them."""
        self.parameters = distinct([*self.equation.parameters, *self.initial.parameters])
        self.equation_slots = positions(self.equation.parameters, self.parameters)
        self.initial_slots = positions(self.initial.parameters, self.parameters)
        self.switch_slots = positions(self.switches.parameters, self.parameters)

    # Describing itself

    @property
    def cautions(self) -> list[str]:
        return [*super().cautions, *self.equation.cautions, *self.initial.cautions]

    @property
    def weak_form(self) -> DiscreteEquation:
        return self.equation

    @property
    def equation_parameters(self) -> list[Parameter]:
        return self.equation.parameters

    def evolving_fields(self, parameters: Array) -> Mask:
        """Which fields have a mass at the initial time; the others are algebraic. Collective."""
        if not self.has_own_mass:
            return np.ones(self.space.field_count, dtype=bool)
        constants = self.equation.constants_at(parameters[self.equation_slots], self.start)
        return self.equation.evolving_fields(constants)

    # Solving

    def refresh(self) -> int:
        revision = self.equation.refresh() + self.initial.refresh()
        if revision != self._revision:
            self._revision = revision
            self.switches.forget()
        return revision

    @property
    def loop(self) -> CompiledLoop | None:
        """The compiled time loop, if one serves this model."""
        return self._loop_keeper.loop

    def stacked(self, demand: Demand) -> Demand:
        return in_stacks(demand, self.space, self.vector_budget)

    def functional(self, form: ufl.Form, when: str | None) -> StateFunctional:
        if when == "integral":
            return IntegratedForm(self.space.mesh, form, self.state, self.time)
        return super().functional(form, when)

    @classmethod
    def families(cls, models: Sequence[Self]) -> list[Family]:
        return transient_families(models)

    def solution(self, parameters: Array, context: SolveContext) -> TransientSolution:
        assert isinstance(context.timeline, GridTimeline)
        steady = self.source_solution(context)
        family = context.family
        shared = family.discretizations[self] if isinstance(family, TransientFamily) else None
        return TransientSolution(self, parameters, steady, context.timeline, shared)

    def solution_until(
        self, times: Sequence[float], parameters: Array, steady: StationarySolution | None
    ) -> TransientSolution:
        """The trajectory through any times, on steps chosen for these values. Collective."""
        end = max(times)
        # The user has given `dt` for the times of the data, which may be far earlier.
        is_dt_affordable = self.dt is not None and end - self.start <= _MAX_LEAD_IN_STEPS * self.dt
        dt = self.dt if is_dt_affordable else None
        grid = first_grid(self, times, end, parameters, integrals=(), dt=dt)
        timeline = GridTimeline(end=end, grid=grid)
        solution = TransientSolution(self, parameters, steady, timeline)
        if dt is not None or end == self.start:
            return solution
        adapted = replace(timeline, grid=adapt_grid(solution, self.accuracy))
        return TransientSolution(self, parameters, steady, adapted)

    def at_infinity(self) -> TransientRest:
        for field in timed_fields_in(self.sources):
            raise InputError(
                f"a Transient that holds the field {field.name!r}, which has times, offers no "
                "state of rest; run it to a late time instead"
            )
        if self._rest is None:
            self._rest = TransientRest(self)
        return self._rest

    # Choosing the time steps

    def timeline(
        self,
        demands: Sequence[Demand],
        horizon: float,
        parameters: Array,
        integrals: Sequence[TimeIntegral],
    ) -> Timeline:
        end = super().timeline(demands, horizon, parameters, integrals).end
        grid = first_grid(self, named_times(demands), end, parameters, integrals, self.dt)
        return GridTimeline(demands, end, grid=grid)

    def refine(self, parameters: Array, context: SolveContext, accuracy: float) -> Timeline:
        # An integrand whose switches move has a rule of its own, which the steps need not serve.
        integrands = [
            partial(integrand.value_at, values)
            for integrand, values in integrands_of(context.integrals)
            if not integrand.switches.jump_moves
        ]
        solution = self.solution(parameters, context)
        grid = adapt_grid(solution, max(accuracy, self.accuracy), integrands)
        assert isinstance(context.timeline, GridTimeline)
        return replace(context.timeline, grid=grid)


def _mass_of_state(mass: ufl.Form | None, state: fem.Function) -> ufl.Form:
    """The linear form mass(state, v), from the user's bilinear form or else the L2 product."""
    if mass is None:
        return ufl.inner(state, ufl.TestFunction(state.function_space)) * ufl.dx
    if not isinstance(mass, ufl.Form) or len(ufl.algorithms.extract_arguments(mass)) != 2:
        raise InputError("mass must be a bilinear form, with a trial and a test function")
    if state in mass.coefficients():
        raise InputError(
            "the mass form cannot depend on the state; make the stored quantity a further field, "
            "tied to the state by an algebraic equation"
        )
    return residual_form(mass, state)
