"""`StateOfRest`: the state in which a time-dependent model comes to rest, as a model of its own.

For M du/dt + F(u, p) = 0, such a state solves F = 0. But that equation may have several roots, of
which the dynamics choose one. And if they conserve some totals L' M u, because L' F is zero at all
states, then its Jacobian is singular. So a state of rest is the root that the dynamics reach from
the initial state u0, and it solves::

    F(u, p) = 0,    L' M (u - u0(p)) = 0

Each kind of model follows its dynamics until they are near rest, finishes with Newton's method on
these equations, and differentiates them.
"""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array
from pdeflow.core.points.input import inputs_in
from pdeflow.core.symbolic.expressions import Symbolic, terminals
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.errors import InputError, SolveError, in_context
from pdeflow.models.base import SolveContext, solve_into_state
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.equilibrium import Equilibrium, EquilibriumSolution

if TYPE_CHECKING:
    from pdeflow.models.evolution import Evolution
    from pdeflow.models.pde.equation import DiscreteEquation

# A field that decays to zero has no size of its own at rest, so it counts as at least this part of
# the largest size that it has had.
_MIN_SIZE = 1e-6

# Two solves of one root differ by less than this part of each field, and two roots by more.
_SAME_ROOT = 1e-6

# Parameters that move by this part keep their meaning, and still lift a term far above round-off.
_PERTURBATION = 1e-2


def generic_parameters(values: Array) -> Array:
    """Return values near the given ones, at which no term is zero by chance."""
    # The scalars come first, and so get the same factors on all ranks.
    factors = np.random.default_rng(0).uniform(0.5, 1.0, len(values))
    return np.asarray(values + _PERTURBATION * factors * np.where(values == 0, 1.0, values))


class StateOfRest[E: "Evolution"](Equilibrium):
    """What `steady_state` returns. It serves wherever a `Steady` does.

    Args:
        evolution: The model that comes to rest. Its state and its unknowns are this one's too.
    """

    def __init__(self, evolution: E) -> None:
        self.evolution = evolution
        self.state = evolution.state
        self.space = evolution.space
        self.parameters = evolution.parameters
        self.sources = evolution.sources
        self.dependencies = evolution.dependencies
        self.uses = evolution.uses
        self.resolution = evolution.resolution
        # It is not registered here, since a row at t = inf must not change what `initial=u` means.
        self.first_data = evolution.first_data

    def solve(self) -> fem.Function:
        """Find the state of rest at the parameters' own values. Collective.

        Returns:
            The model's function, into which the state has been written.

        Raises:
            SolveError: If the dynamics do not come to rest.
        """
        with np.errstate(all="ignore"):
            return solve_into_state(self)

    def solution(self, parameters: Array, context: SolveContext) -> "RestSolution":
        # A nearby solution is no help: only the dynamics can tell which root they reach.
        try:
            return self._follow_dynamics(parameters, context)
        except SolveError as error:
            raise in_context("no state of rest was found:", error) from None

    @abstractmethod
    def _follow_dynamics(self, parameters: Array, context: SolveContext) -> "RestSolution":
        """Solve the model from its initial state. Collective."""

    def linearized_at(
        self, parameters: Array, state: Array, context: SolveContext
    ) -> "RestSolution":
        near = context.near
        assert isinstance(near, RestSolution)
        return near.carried_to(parameters, state, context)

    def refresh(self) -> int:
        return self.evolution.refresh()

    def enriched(self, enrichment: Enrichment) -> Self:
        return cast(Self, enrichment.model(self.evolution).at_infinity())

    @property
    def weak_form(self) -> "DiscreteEquation | None":
        return self.evolution.weak_form

    def leave_final_state(self, values: Array) -> None:
        self.evolution.leave_final_state(values)

    def bind(self, expression: Symbolic, at_instants: bool = True) -> Symbolic:
        if self.evolution.time in terminals(expression):
            raise InputError(
                "an expression of a state of rest cannot hold the time t, which has no value "
                "there; give the rows at rest an Observation of their own, without t"
            )
        # At rest, each input has its last value.
        last_values = {term: term.anticipated(np.inf) for term in inputs_in([expression])}
        return ufl.replace(expression, last_values) if last_values else expression

    @property
    def kind(self) -> str:
        return f"state of rest of the {self.evolution.kind}"

    @property
    def equation_parameters(self) -> list[Parameter]:
        return self.evolution.equation_parameters

    @property
    def cautions(self) -> list[str]:
        return [*self.evolution.cautions, *super().cautions]

    def late_mistakes(self) -> list[str]:
        return self.evolution.late_mistakes()


class RestSolution(EquilibriumSolution):
    """A state of rest, or a state beside one. Every call is collective.

    Args:
        model, parameters, state: See `StationarySolution`.
        peak: The largest size that each entry has had on the way to rest.

    Attributes:
        is_reached: Whether the dynamics have been followed to this very state.
    """

    is_reached = False

    def __init__(self, model: Equilibrium, parameters: Array, state: Array, peak: Array) -> None:
        super().__init__(model, parameters, state)
        self.peak = peak

    @abstractmethod
    def carried_to(self, parameters: Array, state: Array, context: SolveContext) -> "RestSolution":
        """`Equilibrium.linearized_at` near this point; a whole solve, unless it `is_carried`."""

    def relative_size(self, state: Array, correction: Array) -> float:
        norms = self.model.space.field_norms
        errors = norms(correction)
        if not np.isfinite(errors).all():
            raise SolveError("the residual is not finite")
        if not errors.any():
            return 0.0
        sizes = np.max([norms(state), norms(state - correction), self._least_sizes], axis=0)
        has_size = sizes > 0
        return float(((errors - self.round_off)[has_size] / sizes[has_size]).max(initial=0.0))

    @cached_property
    def _least_sizes(self) -> Array:
        return _MIN_SIZE * self.model.space.field_norms(self.peak)

    def is_confirmed(self, context: SolveContext) -> bool:
        """Whether the dynamics lead here, and not to another root or nowhere."""
        if self.is_reached:
            return True
        try:
            reached = self.model.solution(self.parameters, context)
        except SolveError:
            return False
        return self.relative_size(self.state, self.state - reached.state) <= _SAME_ROOT
