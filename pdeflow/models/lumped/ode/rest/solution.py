"""The derivatives of the states of rest of an ODE.

If the conservation laws make A = R_x regular in every experiment, the implicit function theorem
gives S = -A^-1 R_p. The rows of R_p are f_p, and -l . dx0/dp for a law l. With ' for a transpose,
and the adjoint A' a = seed split into the weights `a_f` of f and `a_x0` of the initial state::

    S' seed     = -f_p' a_f + (dx0/dp)' a_x0
    d(S' seed)  = S' (d(seed) - (a_f . f)_xx dx - (a_f . f)_xp dp)
                  - (a_f . f)_px dx - (a_f . f)_pp dp + a_x0 . (x0)_pp dp

Otherwise the state of rest depends on the way there, as the final size of an epidemic does. The
sensitivities are then integrated along that way, until they are at rest too.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array, magnitudes
from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.core.points.mesh import entries_of
from pdeflow.errors import SolveError
from pdeflow.models.base import SolveContext
from pdeflow.models.lumped.batch import Request
from pdeflow.models.lumped.initial import InitialStates
from pdeflow.models.lumped.ode.rest.equations import ROUND_OFF, RestEquations
from pdeflow.models.lumped.ode.solution import ODESolution
from pdeflow.models.rest import RestSolution
from pdeflow.models.stationary import StationarySolution, allows_second_adjoint

if TYPE_CHECKING:
    from pdeflow.models.lumped.ode.rest.model import ODERest

# The sensitivities are at rest if, in the second half of their span, each changes by less than this
# many times the model's accuracy. That is beside its own size, or that of its state.
_SETTLED = 1e3
# If they are not, the span grows by this factor, and at most so many times.
_SPAN_GROWTH = 4
_MAX_EXTENSIONS = 4


class _ExperimentsAtRest(RestSolution):
    """What both kinds of solution share. Their arrays have the experiments on the first axis."""

    model: "ODERest"

    def __init__(self, model: "ODERest", parameters: Array, states: Array, peaks: Array) -> None:
        self._entries = entries_of(model.space.V).T
        super().__init__(model, parameters, self._flat(states), self._flat(peaks))

    def _flat(self, by_experiment: Array) -> Array:
        """Put an array of shape (experiments, states, ...) into the order of the entries."""
        flat = np.empty((self._entries.size, *by_experiment.shape[2:]))
        flat[self._entries] = by_experiment
        return flat

    def tangent(self, change: Array) -> Array:
        return self.sensitivity @ change

    def pull(self, seed: Array) -> Array:
        return total(self.model.space.comm, seed @ self.sensitivity)

    def moved_to(self, state: Array, context: SolveContext) -> RestSolution:
        # These Jacobians are too small to be worth keeping.
        return self.carried_to(self.parameters, state, context)


class RegularRest(_ExperimentsAtRest):
    """States that the equations of rest determine.

    Args:
        model: The model.
        parameters: The components of its parameters.
        states: The states, of shape (experiments, states).
        equations: The equations of all this rank's experiments, at any parameters.
        source: The solution that the initial states are made from, if there is one.
    """

    def __init__(
        self,
        model: "ODERest",
        parameters: Array,
        states: Array,
        equations: RestEquations,
        source: StationarySolution | None,
    ) -> None:
        super().__init__(model, parameters, states, peaks=equations.sizes)
        ode = model.evolution
        self.has_second_adjoint = allows_second_adjoint(source)
        self._initial = InitialStates(ode, parameters, source)
        self._equations = replace(
            equations, parameters=parameters[ode.rate_slots], initial=self._initial.states.T
        )
        self._point = self._equations.at(states)

    def carried_to(self, parameters: Array, state: Array, context: SolveContext) -> "RegularRest":
        source = self.model.evolution.source_solution(context)
        return RegularRest(self.model, parameters, state[self._entries], self._equations, source)

    @cached_property
    def _inverse(self) -> Array:
        point = self._point
        if anywhere(self.model.space.comm, not point.is_regular.all()):
            raise SolveError("the Jacobian of the state of rest is singular, or not finite")
        return point.inverse

    def _solve(self, rhs: Array) -> Array:
        return self._flat(np.einsum("eij,ej...->ei...", self._inverse, rhs))

    @cached_property
    def residual(self) -> Array:
        return self._flat(self._point.residual)

    @cached_property
    def round_off(self) -> Array:
        errors = np.einsum("eij,ej->ei", np.abs(self._inverse), ROUND_OFF * self._point.terms)
        return self.model.space.field_norms(self._flat(errors))

    def correction_of(self, other: "RegularRest", fraction: float = 0.0) -> Array:
        return self._solve(other._point.residual - fraction * self._point.residual)

    @cached_property
    def sensitivity(self) -> Array:
        laws = self._equations.laws
        initial_slopes = self._initial.push(np.eye(len(self.parameters))).transpose(1, 0, 2)
        rate_slopes = np.zeros_like(initial_slopes)
        slots = self.model.evolution.rate_slots
        rate_slopes[:, :, slots] = self._point.rows.by_parameters().transpose(1, 0, 2)
        is_pivot = laws.is_pivot[:, :, None]
        return self._solve(np.where(is_pivot, laws.rows @ initial_slopes, -rate_slopes))

    def second_pull(self, change: Array, seed: Array, seed_change: Array) -> Array:
        laws = self._equations.laws
        slots = self.model.evolution.rate_slots
        adjoint = np.einsum("eij,ei->ej", self._inverse, seed[self._entries])
        rate_weights = np.where(laws.is_pivot, 0.0, adjoint).T
        initial_weights = np.einsum("eij,ei->je", laws.rows, adjoint)

        state_change = self.tangent(change)[self._entries].T
        by_states, by_own = self._point.rows.second(rate_weights, state_change, change[slots])
        gradient_change = self.pull(seed_change - self._flat(by_states.T))
        gradient_change[slots] -= total(self.model.space.comm, by_own)
        unchanged = np.zeros_like(initial_weights)
        return gradient_change + self._initial.second_pull(change, initial_weights, unchanged)


class IntegratedRest(_ExperimentsAtRest):
    """States that depend on the way to them. The flow solves for them at each point.

    Args:
        model, parameters, states, source: See `RegularRest`.
        sizes: The size of each state on the way.
        spans: For each experiment, a span of time within which its sensitivities should be at rest.
    """

    is_carried = False
    is_reached = True

    def __init__(
        self,
        model: "ODERest",
        parameters: Array,
        states: Array,
        source: StationarySolution | None,
        *,
        sizes: Array,
        spans: Array,
    ) -> None:
        super().__init__(model, parameters, states, peaks=sizes)
        self.accuracy = model.evolution.accuracy
        self._source = source
        self._sizes = sizes
        self._spans = spans

    def carried_to(self, parameters: Array, state: Array, context: SolveContext) -> RestSolution:
        return self.model.solution(parameters, context)

    # Newton's method has left only round-off, and no equation leads to another state of rest.

    @property
    def residual(self) -> Array:
        return np.zeros_like(self.state)

    @property
    def round_off(self) -> Array:
        return np.zeros(self.model.space.field_count)

    def correction_of(self, other: "IntegratedRest", fraction: float = 0.0) -> Array:
        return np.zeros_like(self.state)

    @cached_property
    def sensitivity(self) -> Array:
        parameter_sizes = magnitudes(self.parameters)
        units = self._sizes[:, :, None] / parameter_sizes
        for extension in range(_MAX_EXTENSIONS):
            halfway, last = self._integrated(self._spans * _SPAN_GROWTH**extension)
            is_moving = np.abs(last - halfway) > _SETTLED * self.accuracy * (np.abs(last) + units)
            if not anywhere(self.model.space.comm, is_moving.any()):
                return self._flat(last)
        raise SolveError("the state of rest has no derivatives, since its sensitivities never rest")

    def _integrated(self, spans: Array) -> Array:
        """Return dx/dp halfway and at the end, of shape (2, experiments, states, parameters)."""
        ode = self.model.evolution
        experiment_count, state_count = self._sizes.shape
        times = ode.start + np.concatenate([spans / 2, spans])
        request = Request(np.tile(np.arange(experiment_count), 2), times)
        run = ODESolution(ode, self.parameters, self._source, [request], end=ode.start)
        [(_, slopes)] = run.sensitivities()
        by_state = slopes.reshape(state_count, 2, experiment_count, len(self.parameters))
        return by_state.transpose(1, 2, 0, 3)
