"""`Evolution`: what all time-dependent models share.

That is the span of time, the checks of the times that terms name, and the meaning of the argument
`initial`, which becomes a UFL expression:

    None                        a copy of the state's present values
    a steady model              that model's state
    numbers or an expression    themselves; they may hold the state of one steady model

That steady model is the *source*. It is solved first, and derivatives go through it.
"""

import gc
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array, as_column, name_rows
from pdeflow.core.compile.jit import numbers_as_data
from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.symbolic.conversions import callers_names_for
from pdeflow.core.symbolic.expressions import Expr, Symbolic, as_expression, broadcast, terminals
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.errors import InputError, number_above
from pdeflow.models.base import Model, SolveContext, models_of
from pdeflow.models.coupling import with_stand_ins
from pdeflow.models.functional import TimeIntegral
from pdeflow.models.origin import checksum
from pdeflow.models.snapshot import Demand
from pdeflow.models.stationary import Stationary, StationarySolution
from pdeflow.models.switches.instants import with_time_tolerance
from pdeflow.models.timeline import Timeline
from pdeflow.models.uses import Uses, checked_uses

# The names of Python variables that are taken to mean the time, such as t, t_min and time_s.
_NAME_OF_A_TIME = re.compile(r"t|t_(s|min|h|d|sec|now)|time(_\w+)?")

# An attribute that is left on the user's function: the checksum of the final state written to it.
_FINAL_CHECKSUM = "_pdeflow_final_state"


@dataclass(frozen=True)
class _SourcedExpression:
    """An initial state whose source is known, whichever model of its function is the latest."""

    expression: Expr
    source: Stationary | None


class Evolution(Model):
    """A model that runs from an initial state at the time `start`. Making one is collective.

    A subclass writes `solution` and `refresh`. Its solution has a snapshot for each of the
    `named_times`, and a final one at the end of the timeline; `snapshot.py` shows how those serve
    the terms. To allow costs that are integrated over time, it also overrides `functional`.

    Args:
        state: The user's function.
        initial: The initial state, in any of the forms that the module's docstring lists.
        t: The user's constant for the time, whose value is the initial time; or None, for a model
            that starts at zero.
        end: The final time, or None for the last one that a term names.
        uses: The steady models whose states are coefficients of this one.

    Attributes:
        end: The final time, if the user has given one.
        source: The steady model that the initial state is made from, if any.
        initial_expression: The initial state, in the shape of `state`.

    Example:
        The state exp(-rate t) everywhere, which needs no initial state::

            class Fading(Evolution):
                def __init__(self, u, rate):
                    super().__init__(u, initial=0.0, t=None, end=None)
                    self.space = Space(u.function_space)
                    self.parameters = distinct([rate])
                    self.sources = []
                    self._register()

                def refresh(self):
                    return 0

                def solution(self, parameters, context):
                    return FadingSolution(self.space, parameters, context.timeline)

            class FadingSolution(SensitivitySolution):
                def __init__(self, space, parameters, timeline):
                    super().__init__(space.comm)
                    self.size = space.size
                    [self.rate] = parameters
                    self.named = set(named_times(timeline.demands))
                    self.end = timeline.end

                @property
                def time_span(self):
                    return 0.0, self.end

                def sensitivities(self):
                    for t in sorted(self.named | {self.end}):
                        state = np.full(self.size, np.exp(-self.rate * t))
                        requested = (t,) if t in self.named else ()
                        snapshot = Snapshot(state, t, requested, is_final=t == self.end)
                        yield snapshot, -t * state[:, None]
    """

    is_time_dependent = True

    def __init__(
        self,
        state: fem.Function,
        initial: object,
        t: fem.Constant | None,
        end: float | None,
        uses: Uses = None,
    ) -> None:
        _check_time_symbol(t)
        self.state = state
        self.time = t
        self.start = 0.0 if t is None else float(t)
        self.end = None if end is None else number_above("end", end, self.start)

        self.uses = checked_uses(uses, state, t)
        self.dependencies = self.uses

        self._copied_checksum = checksum(state) if initial is None else None
        expression, self.source = self._expression_and_source(initial)
        if self.source is not None:
            self.source.is_initial_state = True
            self.dependencies = [self.source, *self.uses]
        self.initial_expression = self._checked_initial_expression(expression)

    # The initial state

    def _expression_and_source(self, initial: object) -> tuple[Expr, Stationary | None]:
        """The argument `initial` as an expression, with the steady model that it is made from."""
        if isinstance(initial, _SourcedExpression):
            return initial.expression, initial.source
        if isinstance(initial, Stationary):
            return initial.state, initial
        if initial is None:
            present_values = self.state.copy()
            self._caution_if_state_is_final()
            return present_values, None
        expression = with_stand_ins(as_expression(initial, "the initial state"), self.uses)
        return expression, self._source_of(expression)

    def _source_of(self, expression: Expr) -> Stationary | None:
        """The steady model whose state an expression holds; the latest, if several share it."""
        steady_states = [leaf for leaf in terminals(expression) if _steady_models_of(leaf)]
        if len(steady_states) > 1:
            raise InputError(
                f"the initial state involves {len(steady_states)} Steady models, and may involve "
                "one beside those in uses=; list the others there"
            )
        if not steady_states:
            return None

        [function] = steady_states
        if _is_ambiguous(function):
            # A model that the user has dropped lingers in a reference cycle. No variable here may
            # hold the models, or they would survive the collection.
            gc.collect()
        if anywhere(self.state.function_space.mesh.comm, _is_ambiguous(function)):
            self.caution(
                f"several Steady models have the state {function.name!r}, and the initial "
                "state is that of the latest; give each model a function of its own. A state of "
                "rest counts as such a model"
            )
        return _steady_models_of(function)[-1]

    def _checked_initial_expression(self, expression: Expr) -> Expr:
        """The initial state in the shape of `state`, and safe from later writes to `state`."""
        state = self.state
        mesh = state.function_space.mesh

        # Unless it stands for the source's solution, the state means its present values.
        shares_state_with_source = self.source is not None and self.source.state is state
        if not shares_state_with_source and state in terminals(expression):
            expression = ufl.replace(expression, {state: state.copy()})

        for leaf in terminals(expression):
            if isinstance(leaf, fem.Function) and leaf.function_space.mesh is not mesh:
                raise InputError("the initial state must be on the mesh of its model")
        expression = numbers_as_data(expression, mesh)
        return broadcast(expression, state.ufl_shape, "the initial state")

    def initial_with(self, stand_ins: dict[Expr, Expr]) -> object:
        """The argument `initial` of a copy of this model, with other terms in place of some."""
        return _SourcedExpression(ufl.replace(self.initial_expression, stand_ins), self.source)

    def source_solution(self, context: SolveContext) -> StationarySolution | None:
        """The solution that the initial state is made from, if there is one."""
        if self.source is None:
            return None
        solution = context.solutions[self.source]
        assert isinstance(solution, StationarySolution)
        return solution

    # The state of rest

    def steady_state(self) -> Model:
        """Return a model of the state in which this one comes to rest. Collective.

        That is the state which the dynamics reach from `initial`, with whatever they conserve. The
        model serves wherever a `Steady` does: in an `Observation` or a `Cost`, and as the `initial`
        of another model. It has this model's state function, and its method `solve()` writes the
        state into that. Where the dynamics do not come to rest, a solve raises `SolveError`.

        Raises:
            InputError: If this is neither a `Transient` nor an `ODE`.

        Example:
            A receptor at rest is stimulated, which triples its rate of activation::

                flux = k * x[0] - x[1]
                rest = pf.ODE([-flux, flux], x, initial=(1, 0)).steady_state()

                stimulated = 3 * k * x[0] - x[1]
                model = pf.ODE([-stimulated, stimulated], x, initial=rest)
        """
        rest = self.at_infinity()
        rest.claim_state()
        return rest

    # Times

    def on_grid(self, times: Array) -> Array:
        """The model's own times for some that a term names. By default it can serve any time."""
        return times

    def no_later_than(self, time: float) -> float:
        """The last time up to this one at which the model has a state."""
        return time

    def checked_times(self, times: npt.ArrayLike | None, name: str) -> Array:
        if times is None:
            raise InputError(f"a term on a time-dependent model needs {name}=")
        values = np.atleast_1d(as_column(times, name))
        if values.ndim > 1 or not values.size:
            raise InputError(
                f"{name} must be a number or a list of them, not of shape {values.shape}"
            )

        # This comes before the comparisons, since it may move a time onto the start or the end.
        if np.isfinite(values).all():
            values = self.on_grid(values)

        end = np.inf if self.end is None else self.end
        faults = {
            "for an Observation; take any other term on model.steady_state()": values == np.inf,
            "not a finite number": ~np.isfinite(values),
            f"before the initial time {self.start:g}": values < self.start,
            f"after the end {end:g}": values > end,
        }
        for fault, is_wrong in faults.items():
            rows = np.flatnonzero(is_wrong)
            if len(rows):
                raise InputError(f"the time {values[rows[0]]:g} in {name_rows(rows)} is {fault}")
        return values

    def timeline(
        self,
        demands: Sequence[Demand],
        horizon: float,
        parameters: Array,
        integrals: Sequence[TimeIntegral],
    ) -> Timeline:
        end = max([self.start, *named_times(demands)]) if self.end is None else self.end
        # An integral over time or a final cost names no time, but needs an end.
        if end == self.start and any(demand.when for demand in demands):
            raise InputError(f"nothing says when this {type(self).__name__} ends; give it end=")
        if end > horizon:
            end = self.no_later_than(max(horizon, self.start))
        return Timeline(demands, end)

    def bind(self, expression: Symbolic, at_instants: bool = True) -> Symbolic:
        # In an integral it does not matter on which side of a switch a single instant falls.
        if not at_instants:
            return expression
        return with_time_tolerance(expression, self.time, self.start)

    # Slips of the user

    def _register(self) -> None:
        super()._register()
        if self.time is None:
            self._caution_if_time_is_forgotten()

    def _caution_if_time_is_forgotten(self) -> None:
        """Warn of a constant that looks like the time, but was not given as `t`.

        Nothing but the name of the user's variable tells it from any other constant that is zero.
        That name is looked up in the first frame outside pdeflow. So no other package's code, such
        as a `cached_property` or a decorator, may lie between the constructor and this method.
        """
        leaves = set().union(*map(terminals, self.sources)) - set(self.signals)
        names: list[str] = []
        for leaf in leaves:
            # The exact type leaves out parameters.
            if type(leaf) is fem.Constant and not leaf.ufl_shape and not leaf.value:
                names += filter(_NAME_OF_A_TIME.fullmatch, callers_names_for(leaf))
        if not names:
            return
        # A set has no fixed order, and all ranks must choose the same name.
        name = min(names)
        self.caution(
            f"the constant {name} stays at zero, since this {type(self).__name__} was not "
            f"given it as its time; pass t={name}"
        )

    def leave_final_state(self, values: Array) -> None:
        super().leave_final_state(values)
        vars(self.state)[_FINAL_CHECKSUM] = checksum(self.state)

    def _caution_if_state_is_final(self) -> None:
        """Warn if the values in `state` are still those that `leave_final_state` wrote."""
        has_other_values = vars(self.state).get(_FINAL_CHECKSUM) != checksum(self.state)
        if not anywhere(self.state.function_space.mesh.comm, has_other_values):
            self.caution(
                f"no initial state is given, so this {type(self).__name__} starts from the final "
                f"state that Problem.solve left in {self.state.name!r}; give initial=, which may "
                "be that function"
            )

    def late_mistakes(self) -> list[str]:
        """The caution for a function that was filled only after the model had copied it."""
        if self._copied_checksum is None:
            return []
        # A final state was written by pdeflow, and so is no change by the user.
        expected = (self._copied_checksum, vars(self.state).get(_FINAL_CHECKSUM))
        if not anywhere(self.space.comm, checksum(self.state) not in expected):
            return []
        return [
            f"{self.state.name!r} has changed since its {type(self).__name__} was made, which "
            "starts from the values that it had then; give initial=, or fill the function first"
        ]


def named_times(demands: Sequence[Demand]) -> list[float]:
    """All the times that some terms name, unsorted and with any repeats."""
    times: list[float] = []
    for demand in demands:
        if demand.times is not None:
            times += demand.times.tolist()
    return times


def _check_time_symbol(t: fem.Constant | None) -> None:
    if t is None:
        return
    is_known_constant = isinstance(t, fem.Constant) and type(t) is not Parameter
    if not is_known_constant or t.ufl_shape:
        raise InputError("t must be a scalar fem.Constant, whose value is the initial time")


def _steady_models_of(function: object) -> list[Stationary]:
    """The steady models whose state a function is, in the order in which they were made."""
    return [model for model in models_of(function) if isinstance(model, Stationary)]


def _is_ambiguous(function: fem.Function) -> bool:
    """Whether the user might mean an earlier steady model of a function, and not the latest.

    An earlier one from which some model already starts has served its purpose, and does not count.
    """
    earlier_models = _steady_models_of(function)[:-1]
    return not all(model.is_initial_state for model in earlier_models)
