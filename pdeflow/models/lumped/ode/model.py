"""`ODE`: ordinary and delay differential equations, for each experiment of a point mesh.

The model is the initial value problem::

    dx/dt = rhs(x(t), x(t - delays), t; p)
    x(start) = initial(p)
    x(t) = history(t; p)    for t < start
    x = change(x, t; p)     at each event

This module checks and compiles what the user wrote. `solution.py` has the equations for the
derivatives, and `dynamics.py` the choice of schemes and tolerances.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import ufl
from dolfinx import fem
from ufl import classes

from pdeflow.core.arrays import Array
from pdeflow.core.compile.jit import prepare_library
from pdeflow.core.petsc_options import SolverOptions, ineffective, option_table
from pdeflow.core.points.expressions import PointExpressions
from pdeflow.core.points.guards import Symbols
from pdeflow.core.symbolic.expressions import (
    Expr,
    Symbolic,
    as_expression,
    broadcast,
    components,
    nodes,
    terminals,
)
from pdeflow.core.symbolic.linearity import conditions_of
from pdeflow.core.unknowns.parameter import Parameter, positions
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError, number_above, unknown_name
from pdeflow.models.base import Model, SolveContext
from pdeflow.models.coupling import with_stand_ins
from pdeflow.models.functional import StateFunctional, TimeIntegral
from pdeflow.models.lumped.batch import requests_of
from pdeflow.models.lumped.functional import IntegratedRows, RowFunctional, integrand_of
from pdeflow.models.lumped.model import LumpedModel, by_experiment
from pdeflow.models.lumped.ode.dynamics import Dynamics, Settings
from pdeflow.models.lumped.ode.event import Event
from pdeflow.models.lumped.ode.events import Events
from pdeflow.models.lumped.ode.rest.model import ODERest
from pdeflow.models.lumped.ode.solution import Integrand, ODESolution
from pdeflow.models.switches.search import Switches
from pdeflow.models.uses import Uses

_SCHEMES = ("auto", "explicit", "implicit")

# The largest `max_steps`, since each run reserves room for that many steps in advance.
_MAX_STEPS = 10**7

# The options of a TS that each run sets itself.
_OVERRULED_OPTIONS = (
    "ts_rtol",
    "ts_atol",
    "ts_dt",
    "ts_time_step",
    "ts_max_steps",
    "ts_max_time",
    "ts_adapt_dt_min",
    "ts_adapt_dt_max",
)

# The options that only the implicit scheme reads.
_IMPLICIT_PREFIXES = ("ts_bdf_", "snes_")

# The functions from which bells, steps and barriers are made. Where such a feature is flat, nothing
# tells the error control of what lies ahead, and a long step may pass over it.
_LOCALIZED = (
    classes.Exp
    | classes.Tanh
    | classes.Erf
    | classes.Condition
    | classes.MaxValue
    | classes.MinValue
    | classes.Abs
)


class ODE(LumpedModel):
    """A system of ordinary or delay differential equations, dx/dt = rhs.

    Each point of a `point_mesh` is one experiment with its own trajectory, and the ranks share out
    the experiments. The model runs from the value of `t` to `end`, or else to the last time that an
    observation or a cost names. Every solve chooses its own steps for `accuracy`.

    Conditions on the time and on the state are handled exactly: the integration restarts where one
    changes, and derivatives follow the motion of that time. A trajectory that diverges, becomes
    undefined, is trapped at a condition or reaches `max_steps` raises `SolveError` when it is
    computed; in a fit, that is a rejected trial point.

    Making the model is collective.

    Args:
        rhs: The right-hand side: a UFL expression in the shape of `x`, or a list with one for each
            component. It may hold `x`, `t`, parameters, `Input`, `Delayed` and `per_experiment`
            terms, and known constants and functions on the same mesh.
        x: The state, a function in a `("DG", 0, (n,))` space on a `point_mesh`.
        initial: The state at the initial time. It may be numbers or a UFL expression of
            parameters, in the shape of `x`; an array of shape (experiments, n); a `Steady` model or
            a `steady_state()` on the same mesh; or an expression of the state of one such model. By
            default it is the end of `history` if that is given, and otherwise the present values of
            `x`.
        t: A scalar `fem.Constant` that stands for the time in the model and its terms. Its present
            value is the initial time. Without it, the initial time is zero.
        end: The final time. By default it is the last time that a term names.
        history: The state before the initial time, which `Delayed` terms see: numbers, an array of
            shape (experiments, n), or a UFL expression of parameters that is smooth in `t`. It may
            end with a jump to `initial`. By default it is constant, and equal to the initial state.
        scheme: `"explicit"` for the Dormand-Prince pair of orders 5 and 4, or `"implicit"` for BDF
            of order up to 5, which suits stiff models. The default, `"auto"`, begins explicitly,
            and starts again implicitly if the model looks stiff.
        accuracy: The relative error allowed in one step, by default 1e-9. Below a thousandth of a
            state's typical size, the error is absolute.
        max_steps: The most steps for one trajectory: by default 200,000, and at most 10,000,000.
        petsc_options: Options for the PETSc TS of this model alone, without a prefix. Options in
            PETSc's own database take precedence, under the prefix `pdeflow_ode_` for the explicit
            scheme and `pdeflow_stiff_` for the implicit one. Tolerances and limits on the steps
            have no effect here, since `accuracy` and `max_steps` set them. Without any option, the
            same schemes run without a TS, which for a small model is several times faster.
        uses: Steady models on the same mesh, such as a `steady_state()`, whose states stand in
            `rhs`, `initial`, `history` or the terms of this model. They are solved first, and
            derivatives go through them.
        events: A list of `Event`, at which the state jumps. A delay equation can have none.

    Attributes:
        state: The function `x`, in terms of which observables and costs are written.

    Raises:
        InputError: If `x` is not on a point mesh, if an expression has the wrong shape or holds
            something that belongs to space or to another model, if a delay holds the time, or if
            an option is out of its range.

    Example:
        Two patients get different doses of a drug, whose rates of uptake and loss are unknown::

            points = pf.point_mesh(MPI.COMM_WORLD, 2)
            x = fem.Function(fem.functionspace(points, ("DG", 0, (2,))))
            gut, blood = ufl.split(x)
            uptake = pf.Parameter(points, "uptake", 1.0, log=True)
            loss = pf.Parameter(points, "loss", 0.1, log=True)
            dose = pf.per_experiment(points, [10.0, 25.0])
            model = pf.ODE([-uptake * gut, uptake * gut - loss * blood], x, initial=(dose, 0))

            samples = pf.Observation(
                model, blood, experiment=[0, 0, 1], times=[0.5, 6, 2], data=[4.9, 3.4, 17.8]
            )
            fit = pf.estimate(pf.Problem(samples))
    """

    def __init__(
        self,
        rhs: object,
        x: fem.Function,
        initial: object = None,
        t: fem.Constant | None = None,
        *,
        end: float | None = None,
        history: object = None,
        scheme: str = "auto",
        accuracy: float = 1e-9,
        max_steps: int = 200_000,
        petsc_options: Mapping[str, object] | None = None,
        uses: Uses = None,
        events: Sequence[Event] | None = None,
    ) -> None:
        super().__init__(
            rhs,
            x,
            initial=history if initial is None else initial,
            t=t,
            end=end,
            rate_name="the right-hand side",
            uses=uses,
        )
        mesh = self.space.mesh
        history = by_experiment(history, x)
        self.settings = _checked_settings(scheme, accuracy, max_steps, petsc_options)
        self.accuracy = self.settings.accuracy
        self.resolution = self.accuracy
        prepare_library("integration.c", with_petsc=True)

        self.rates = PointExpressions(mesh, components(self.rate), state=x, time=t, may_lag=True)
        self.delays = self._compile_delays()
        self.history_expression = _history_expression(history, x, self.uses)
        self.history = self._compile_history()
        self.events = Events(events, x, t, self.start, self.uses)
        self.equations = self._compile_equations()
        self.sources = [*self.sources, *self.events.sources]
        data = self._register_parts(self.delays, self.history, self.equations, self.events.times)
        if self.history_expression is not None:
            self.sources = [*self.sources, self.history_expression]
        self.delay_slots = positions(self.delays.parameters, self.parameters)
        self.history_slots = positions(self.history.parameters, self.parameters)
        self.equation_slots = positions(self.equations.parameters, self.parameters)
        self.event_time_slots = positions(self.events.times.parameters, self.parameters)

        switching = [self.rate, *self.events.triggers]
        self.switches = Switches(switching, mesh, x, t, controls_error=True)
        self.switch_slots = positions(self.switches.parameters, self.parameters)
        self.is_forced = bool(self.equations.inputs) or any(t in terminals(s) for s in switching)
        is_localized = any(_is_localized(source, x) for source in switching)
        self.may_hide_features = self.switches.is_forced or is_localized

        self._check_history(has_initial=initial is not None)
        self._check_overruled_options()
        self._are_options_reviewed = not self.settings.options

        database_options = [SolverOptions("pdeflow_ode_"), SolverOptions("pdeflow_stiff_")]
        self._watch = Watch(mesh.comm, [*data, *database_options])
        self.dynamics = self._make_dynamics()
        # The adjoint would have to look ahead, or to jump with the state or at times that move.
        self.has_adjoint = self.dynamics.is_smooth and not (self.rates.lags or self.switches.moves)
        self._rest: ODERest | None = None

    # The steps of the constructor

    def _compile_delays(self) -> PointExpressions:
        """The delay of each lag in `rates`, in scalar symbols."""
        delays = [with_stand_ins(term.delay, self.uses) for term, _ in self.rates.lags.values()]
        if any(self.time in terminals(delay) for delay in delays):
            raise InputError("a delay cannot change with the time")
        return PointExpressions(self.space.mesh, delays, state=None, time=None)

    def _compile_history(self) -> PointExpressions:
        """The components of the history in scalar symbols, or none if the user gave no history."""
        history = self.history_expression
        entries = [] if history is None else components(history)
        return PointExpressions(self.space.mesh, entries, state=None, time=self.time)

    def _compile_equations(self) -> PointExpressions:
        """The rates and then the expressions of the events, in the same scalar symbols."""
        if not self.events:
            return self.rates
        expressions = [*components(self.rate), *self.events.expressions]
        equations = PointExpressions(
            self.space.mesh, expressions, self.state, self.time, may_lag=True
        )
        if equations.lags:
            raise InputError("an ODE cannot have both events and a Delayed term")
        return equations

    def _check_history(self, has_initial: bool) -> None:
        """Warn of a history that polynomials cannot follow, or that nothing uses. Collective."""
        if self.history_expression is None:
            return
        has_held_input = any(term.hold for term in self.history.inputs)
        conditions = conditions_of(self.history_expression)
        has_time_condition = any(self.time in leaves for leaves in conditions)
        if self.rates.lags and (has_held_input or has_time_condition):
            self.caution(
                "the history switches in time, but it is taken as smooth; start the model "
                "earlier, with the switch in its equation"
            )
        # Without `initial`, the history at least gives the initial state.
        if has_initial and not self.rates.lags:
            self.caution("history has no effect, since the right-hand side holds no Delayed")

    def _check_overruled_options(self) -> None:
        """Warn of options that PETSc accepts, but that each run overwrites. Collective."""
        names = [name for name in self.settings.options if name.lstrip("-") in _OVERRULED_OPTIONS]
        if names:
            self.caution(
                f"petsc_options has {', '.join(map(repr, names))}, which had no effect: an ODE "
                "takes its steps from accuracy= and max_steps="
            )

    def _make_dynamics(self) -> Dynamics:
        equations = self.equations
        states = equations.states
        lags = list(equations.lags)
        return Dynamics(
            self.space.comm,
            outputs=equations.outputs[: len(states)],
            symbols=Symbols(states, equations.time, equations.active, equations.passive, lags),
            parameters=sum(parameter.size for parameter in self.parameters),
            settings=self.settings,
            jumps=self.events.jumps(equations.outputs[len(states) :]),
        )

    # Solving

    def solution(self, parameters: Array, context: SolveContext) -> ODESolution:
        return ODESolution(
            self,
            parameters,
            steady=self.source_solution(context),
            requests=requests_of(context.timeline.demands),
            end=context.timeline.end,
            integrands=[_integrand(integral) for integral in context.integrals],
            other_steps=context.other_steps,
        )

    def at_infinity(self) -> ODERest:
        if self._rest is None:
            self._rest = ODERest(self)
        return self._rest

    @cached_property
    def tangent_dynamics(self) -> Dynamics:
        """The dynamics of the state and its change, whose adjoint gives second derivatives."""
        return self.dynamics.with_tangent()

    def refresh(self) -> int:
        return self._watch.check(self.dynamics.forget, self.switches.forget, self._forget_tangent)

    def _forget_tangent(self) -> None:
        vars(self).pop("tangent_dynamics", None)

    def review_options(self) -> None:
        """Warn of options that PETSc has not asked for, after the first run. Collective."""
        if self._are_options_reviewed:
            return
        self._are_options_reviewed = True
        options = SolverOptions("", self.settings.options, self.dynamics.read_options)
        unread = options.unread(self.space.comm)
        # With the automatic scheme, an option may wait for a stiff trajectory.
        if self.settings.scheme == "auto":
            unread = [
                name for name in unread if not name.lstrip("-").startswith(_IMPLICIT_PREFIXES)
            ]
        if unread:
            self.caution(ineffective(unread))

    # Serving terms

    def functional(self, form: ufl.Form, when: str | None) -> StateFunctional:
        integrand = self._compile_integrand(form, when)
        if when == "integral":
            if self.events.may_move:
                raise InputError(
                    "a Cost cannot be integrated over time across events whose times depend on the "
                    "state or on unknowns; make the integral a further state, and take that with "
                    'when="final"'
                )
            switches = Switches([form], self.space.mesh, self.state, self.time)
            functional: RowFunctional = IntegratedRows(integrand, switches)
        else:
            functional = RowFunctional(integrand)
        if any(self.state in leaves for leaves in conditions_of(integrand_of(form))):
            functional.cautions = [
                "a condition in a Cost holds the state of an ODE; if the integrand jumps there, "
                "derivatives miss that the jump moves, so make the integral a further state, or "
                "use a smooth step such as tanh"
            ]
        return functional

    # Describing itself

    @property
    def sources_with_jumps(self) -> Sequence[Symbolic]:
        return [source for source in self.sources if source is not self.rate]

    @property
    def parameters_of_the_past(self) -> list[Parameter]:
        return [*self.delays.parameters, *self.history.parameters]

    def replaced(self, stand_ins: dict[Expr, Expr]) -> "ODE":
        history = self.history_expression
        return ODE(
            ufl.replace(self.rate, stand_ins),
            self.state,
            initial=self.initial_with(stand_ins),
            t=self.time,
            end=self.end,
            history=None if history is None else ufl.replace(history, stand_ins),
            scheme=self.settings.scheme,
            accuracy=self.settings.accuracy,
            max_steps=self.settings.max_steps,
            petsc_options=self.settings.options,
            uses=self.uses,
            events=[event.replaced(stand_ins) for event in self.events.each],
        )


def _checked_settings(
    scheme: str, accuracy: float, max_steps: int, petsc_options: Mapping[str, object] | None
) -> Settings:
    """Check the arguments that steer the integration."""
    if scheme not in _SCHEMES:
        raise unknown_name("scheme", scheme, _SCHEMES)
    accuracy = number_above("accuracy", accuracy)
    step_limit = int(number_above("max_steps", max_steps))
    if step_limit > _MAX_STEPS:
        raise InputError(f"max_steps can be at most {_MAX_STEPS}, not {max_steps}")
    return Settings(scheme, accuracy, max_steps=step_limit, options=option_table(petsc_options))


def _history_expression(history: object, state: fem.Function, uses: Sequence[Model]) -> Expr | None:
    """The user's history as UFL in the shape of the state, if there is one."""
    if history is None:
        return None
    expression = with_stand_ins(as_expression(history, "the history"), uses)
    return broadcast(expression, state.ufl_shape, "the history")


def _is_localized(rate: Expr, state: fem.Function) -> bool:
    """Whether a right-hand side may have a narrow feature that the state passes through."""
    return any(isinstance(node, _LOCALIZED) and state in terminals(node) for node in nodes(rate))


def _integrand(integral: TimeIntegral) -> Integrand:
    """What a solution must know of an integral, to lay out its quadrature rule."""
    functional = integral.functional
    assert isinstance(functional, IntegratedRows)
    [request] = requests_of([integral.demand])
    return Integrand(
        request=request,
        values=partial(functional.values_at, integral.parameters),
        switches=functional.switches,
        switch_values=integral.parameters[functional.switch_slots],
    )
