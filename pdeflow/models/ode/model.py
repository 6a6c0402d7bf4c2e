"""`ODE`: dx/dt = rhs, for each experiment of a point mesh."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from dolfinx import fem

from pdeflow.core.arrays import Array, as_floats, holds_ufl
from pdeflow.core.options import SolverOptions, option_table
from pdeflow.core.parameter import distinct, positions
from pdeflow.core.point_expressions import PointExpressions
from pdeflow.core.points import experiments_of, is_point_mesh, per_experiment
from pdeflow.core.space import Space
from pdeflow.core.symbolic import Expr, as_expression, broadcast, components, terminals
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError, unknown_name
from pdeflow.models.base import refuse_foreign_states
from pdeflow.models.evolution import Evolution, number_above
from pdeflow.models.ode.dynamics import Dynamics, Settings
from pdeflow.models.ode.switches import STATE_SWITCH, Switches
from pdeflow.models.steady import SteadySolution

_SCHEMES = ("auto", "explicit", "implicit")
_MOST_STEPS = 10**7


class ODE(Evolution):
    """The model dx/dt = rhs. Collective.

    Args:
        rhs: A UFL expression, or a list of them, in `x`, `t`, parameters, inputs and known data.
        x: The state, a `("DG", 0, (n,))` function on a `point_mesh`.
        initial: As for `Transient`; or an array with one row per experiment.
        t: The time in the expressions, whose value is the initial time; by default that is zero.
        end: The final time, if it is not the last one that is named.
        history: For `Delayed` terms, the state before the initial time, as UFL that is smooth in
            `t`. By default it is the initial state throughout; and that is by default its end.
        scheme: `explicit`, `implicit` for stiff models, or `auto`, which begins with the first.
        accuracy: The relative error allowed in one step.
        max_steps: A trajectory that needs more is undefined.
        petsc_options: TS options for this model alone. PETSc's own, under `pdeflow_ode_` for the
            explicit scheme and `pdeflow_stiff_` for the implicit one, take precedence.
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
    ) -> None:
        if not isinstance(x, fem.Function) or not is_point_mesh(x.function_space.mesh):
            raise InputError("the state of an ODE must be a fem.Function on a point_mesh")
        self.space = Space(x.function_space)
        mesh, rate = self.space.mesh, as_expression(rhs, "the right-hand side")
        if rate.ufl_shape != x.ufl_shape and {rate.ufl_shape, x.ufl_shape} != {(), (1,)}:
            raise InputError(
                f"the right-hand side has the shape {rate.ufl_shape}, but the state has "
                f"{x.ufl_shape}"
            )
        if scheme not in _SCHEMES:
            raise unknown_name("scheme", scheme, _SCHEMES)
        self.experiments, self.experiment_count = experiments_of(mesh)
        history = _initial_term(history, x)
        super().__init__(x, history if initial is None else _initial_term(initial, x), t, end)
        self.accuracy = number_above(0.0, "accuracy", accuracy)
        if (most := int(number_above(0, "max_steps", max_steps))) > _MOST_STEPS:
            raise InputError(f"max_steps can be at most {_MOST_STEPS}, not {max_steps}")
        self.settings = Settings(scheme, self.accuracy, most, option_table(petsc_options))

        self.rate, self.rates = rate, PointExpressions(mesh, components(rate), x, t, may_lag=True)
        steady_state = self.source.state if self.source else None
        self.initial = PointExpressions(mesh, components(self.initial_expression), steady_state, t)
        delays = [term.delay for term, _ in self.rates.lags.values()]
        if any(t in terminals(delay) for delay in delays):
            raise InputError("a delay cannot change with the time")
        self.delays = PointExpressions(mesh, delays, None, None)
        self.history_expression = None
        if history is not None:
            what = "the history"
            self.history_expression = broadcast(as_expression(history, what), x.ufl_shape, what)
        before = [] if history is None else components(self.history_expression)
        self.history = PointExpressions(mesh, before, None, t)
        own = self.rates, self.initial, self.delays, self.history
        data = [each for part in own for each in part.data]
        refuse_foreign_states(data, "the right-hand side or the initial state")
        upstream = self.source.parameters if self.source else []
        parts = (*(part.parameters for part in own), upstream)
        self.parameters = distinct(each for part in parts for each in part)
        slots = [positions(part, self.parameters) for part in parts]
        self.rate_slots, self.initial_slots, self.delay_slots, self.history_slots = slots[:4]
        self.source_slots = slots[4]
        self.switches = Switches(rate, x, t, may_move=True)
        self.switch_slots = positions(self.switches.parameters, self.parameters)
        # The adjoint would have to look ahead, or to jump at times that move.
        self.has_adjoint = not (self.rates.lags or self.switches.parameters)
        self.cautions = [STATE_SWITCH] if self.switches.on_state else []
        prefixes = [SolverOptions("pdeflow_ode_"), SolverOptions("pdeflow_stiff_")]
        self._watch = Watch(mesh.comm, [*data, *prefixes])
        rates, count = self.rates, sum(each.size for each in self.parameters)
        symbols = rates.states, rates.time, rates.active, rates.passive
        self.dynamics = Dynamics(
            mesh.comm, rates.outputs, symbols, count, self.settings, list(rates.lags)
        )
        self._claim_state()

    @cached_property
    def tangent_dynamics(self) -> Dynamics:
        """Those of the state and its change, whose adjoint gives second derivatives. Collective."""
        return self.dynamics.with_tangent()

    def refresh(self) -> int:
        return self._watch.check(
            self.dynamics.forget,
            self.switches.forget,
            lambda: vars(self).pop("tangent_dynamics", None),
        )

    def with_rate(self, rate: Expr) -> "ODE":
        """The same model with another right-hand side. Collective."""
        settings = self.settings
        return ODE(
            rate,
            self.state,
            self.initial_expression,
            self.time,
            end=self.end,
            history=self.history_expression,
            scheme=settings.scheme,
            accuracy=settings.accuracy,
            max_steps=settings.max_steps,
            petsc_options=settings.options,
        )

    def at_rest(self, parameters: Array) -> SteadySolution | None:
        """The steady solution that the experiments start from, if any. Collective."""
        return self.source.solution(parameters[self.source_slots]) if self.source else None

    def label(self, index: int) -> str:
        """Words to append for one of this rank's experiments."""
        return f" of experiment {self.experiments[index]}" * (self.experiment_count > 1)


def _initial_term(initial: object, state: fem.Function) -> object:
    """A table of numbers with a row per experiment as a function, and all else as it is."""
    if isinstance(initial, list | tuple | np.ndarray) and not holds_ufl(initial):
        table = as_floats(initial, "the initial state")
        if table.ndim == len(state.ufl_shape) + 1:
            return per_experiment(state.function_space.mesh, table)
    return initial
