"""`Equilibrium`: a stationary model whose state solves a residual equation R(u, p) = 0.

The solutions for all p form a manifold. The flow moves u and p together, and so also needs states
beside it. With A = R_u, the *correction* A^-1 R leads from such a state to the manifold, to first
order. The flow factors A at one state, and uses it for the corrections of others nearby.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.errors import SolveError
from pdeflow.models.base import Model, SolveContext
from pdeflow.models.solution import Solution
from pdeflow.models.stationary import Stationary, StationarySolution

SOLVED = 1e-12
"""A state this close to the solution, relative to its size, needs no further solve."""


class Equilibrium(Stationary):
    """A stationary model that is defined by R(u, p) = 0, and whose state the flow carries."""

    @abstractmethod
    def solution(self, parameters: Array, context: SolveContext) -> "EquilibriumSolution":
        """Solve the model; see `Model.solution`."""

    @abstractmethod
    def linearized_at(
        self, parameters: Array, state: Array, context: SolveContext
    ) -> "EquilibriumSolution":
        """The model at some state, whether or not that solves it. Collective.

        Args:
            parameters: The components of `self.parameters`.
            state: This rank's entries of the state.
            context: Its `near` is a solution of this model at a nearby point.
        """

    def first_guess(self) -> Array | None:
        """The state from which a flow may relax onto the manifold, if any will do."""
        return None

    def l2_product(self, vector: Array) -> Array:
        """The matrix of the L2 inner product times a vector, if the model has a `first_guess`."""
        raise NotImplementedError

    def mass_product(self, vector: Array) -> Array:
        """M times a vector, where M is that matrix with unit rows for prescribed values."""
        raise NotImplementedError


class EquilibriumSolution(StationarySolution):
    """An equilibrium, linearized at a state that need not lie on the manifold.

    Every call is collective.

    Attributes:
        is_carried: Whether the flow should move this state by corrections, and not by whole solves.
            It should not if one factorization solves the model, or if R does not determine the
            state near this point.
    """

    model: Equilibrium
    is_carried = True

    # How far the state is from the solution

    @property
    @abstractmethod
    def residual(self) -> Array:
        """The residual R."""

    @cached_property
    def correction(self) -> Array:
        """A^-1 R: to first order, the state less the solution."""
        return self.correction_of(self)

    @cached_property
    def distance(self) -> float:
        """The size of `correction` relative to the state: 0 on the manifold, and at most 2."""
        return self.relative_size(self.state, self.correction)

    @property
    @abstractmethod
    def round_off(self) -> Array:
        """For each field, the norm of the error that round-off in the equations gives it."""

    def relative_size(self, state: Array, correction: Array) -> float:
        """The size of a correction beside a nearby state.

        Each field is also measured on its own scale, lest a large one hide a small one's error.

        Raises:
            SolveError: If the correction is not finite.
        """
        space = self.model.space
        correction_norm = space.norm(correction)
        if not math.isfinite(correction_norm):
            raise SolveError("the residual is not finite")
        if correction_norm == 0:  # the state may be zero too
            return 0.0
        corrected = state - correction
        overall = correction_norm / max(space.norm(state), space.norm(corrected))
        if space.field_count == 1:
            return overall

        errors = space.field_norms(correction)
        before = space.field_norms(state)
        after = space.field_norms(corrected)
        sizes = np.maximum(before, after)
        if np.any(errors > max(overall, SOLVED) * sizes):
            errors = errors - self.round_off
        # A field that is on its way to zero has no scale of its own.
        has_scale = after > SOLVED * before
        return max(overall, float((errors[has_scale] / sizes[has_scale]).max(initial=0.0)))

    # Other states

    @abstractmethod
    def correction_of(self, other: Self, fraction: float = 0.0) -> Array:
        """A^-1 (R at the other point - fraction R at this one), with the A of this point."""

    @abstractmethod
    def moved_to(self, state: Array, context: SolveContext) -> "EquilibriumSolution":
        """The model at a state close by, with derivatives that need no new factorization."""

    def solved_at(
        self, parameters: Array, context: SolveContext, fraction: float
    ) -> "EquilibriumSolution":
        """A whole solve at other parameters, which may leave a fraction of this residual.

        Args:
            parameters: The components of the model's parameters.
            context: As for `Model.solution`.
            fraction: The part of R that the flow has not yet removed.
        """
        return self.model.solution(parameters, context)

    @abstractmethod
    def is_confirmed(self, context: SolveContext) -> bool:
        """Whether a state that was carried onto the manifold passes the checks of a whole solve."""

    # The retraction of equation 17

    def is_monotone(self) -> bool:
        """Whether R_u is known to be positive definite."""
        return False

    def shifted_system(self, shift: float) -> LinearSystem:
        """(R_u + shift M) / (1 + shift), factored, if the model `is_monotone`."""
        raise NotImplementedError


def equilibria_among(models: Iterable[Model]) -> list[Equilibrium]:
    """Those of some models whose states can be carried off their manifolds."""
    return [model for model in models if isinstance(model, Equilibrium)]


def equilibrium_solutions(solutions: Iterable[Solution]) -> dict[Model, EquilibriumSolution]:
    """The solutions of those models, by model."""
    return {
        solution.model: solution
        for solution in solutions
        if isinstance(solution, EquilibriumSolution)
    }
