"""`Evaluation`: the objective and its derivatives at one point, each computed when first needed.

The terms work in the user's units p, and methods in the variables theta, which are log p for a
parameter on a log scale. With D = dp/dtheta, a diagonal matrix, the chain rule gives

    gradient        D J_p
    Gauss-Newton    D G D
    Hessian         D J_pp D + diag(gradient of the logarithms)

The gradient takes one adjoint solve for each model, the Gauss-Newton matrix one tangent solve for
each parameter, and a product with either matrix two or three solves. All of them use the
factorization of the state's Jacobian.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array, Mask, as_range
from pdeflow.core.parallel.collective import total
from pdeflow.errors import SolveError
from pdeflow.models.base import Model
from pdeflow.models.equilibrium import EquilibriumSolution, equilibrium_solutions
from pdeflow.models.solution import Solution
from pdeflow.objective.differences import gradient_difference
from pdeflow.objective.functionals import FunctionalPenalty, Functionals
from pdeflow.objective.insensitivity import insensitive_variables
from pdeflow.objective.sums import Sum
from pdeflow.objective.sweeps import ModelTerms
from pdeflow.objective.term import Term

if TYPE_CHECKING:
    from pdeflow.objective.objective import Objective
    from pdeflow.objective.observe.observation import Observation

# The error of a sum of many rounded numbers, relative to the sum of their sizes.
_SUMMATION_ERROR = 100 * float(np.finfo(float).eps)


class Evaluation:
    """J and its derivatives with respect to theta, given the states. Every call is collective.

    Whatever is undefined raises `SolveError` on every rank.

    Attributes:
        objective: The objective, or the view of it, to which this point belongs.
        theta: The variables.
        values: The unknowns in the user's units.
        arguments: Those, followed by the states that models use; see `Chain`.
        solutions: The solution of each model.
        slope_floors: What is known, from here or from earlier points, of the round-off in the
            slopes; see `Insensitivity`.
        products: How many products with a curvature matrix have been taken here.
    """

    def __init__(
        self,
        objective: "Objective",
        theta: Array,
        values: Array,
        solutions: dict[Model | None, Solution],
    ) -> None:
        self.objective = objective
        self.theta = theta
        self.values = values
        self.solutions = solutions
        self.products = 0
        self.slope_floors: Array | float = np.inf
        self._variables = objective.variables
        self.arguments = objective.chain.arguments(values, solutions)
        self._value_slopes = objective.variables.value_slopes(theta)
        self._sum = self._sum_of(objective.model_terms)
        self._sweeps = self._sum.sweeps

    def _sum_of(self, groups: Sequence[ModelTerms]) -> Sum:
        return Sum(groups, self.objective.chain, self.solutions, self.arguments)

    @cached_property
    def functionals(self) -> Functionals:
        """The functionals that constraints bound."""
        objective = self.objective
        sums = {cost: self._sum_of(groups) for cost, groups in objective.functional_terms.items()}
        return Functionals(objective.constraints.functional_rows, sums)

    @cached_property
    def excess(self) -> Array:
        """The c of each row of the constraints, which takes no adjoint solve."""
        of_relations, _ = self.objective.constraints.linearize(self.values)
        return np.append(of_relations, self.functionals.excess)

    @cached_property
    def _penalty(self) -> FunctionalPenalty:
        return FunctionalPenalty(self.functionals, self.objective.penalty, self._variables)

    @cached_property
    def equilibria(self) -> dict[Model, EquilibriumSolution]:
        """The solutions of the objective's `equilibria`, in their order."""
        return equilibrium_solutions(self.solutions.values())

    # The value

    @cached_property
    def term_values(self) -> dict[Term, float]:
        """What each term adds to J."""
        values: dict[Term, float] = {}
        for part, value in self._sum.values.items():
            term = self.objective.whole_of[part]
            values[term] = values.get(term, 0.0) + value
        if self.objective.penalty is not None:
            values[self.objective.penalty] += self._penalty.value
        return values

    @cached_property
    def value(self) -> float:
        """The objective J."""
        return float(self._finite(np.array(sum(self.term_values.values())), "objective"))

    @cached_property
    def round_off(self) -> float:
        """The size of a change in J that means nothing."""
        return _SUMMATION_ERROR * sum(map(abs, self.term_values.values()))

    @cached_property
    def signal(self) -> float:
        """The sum of the data's squares, with the weights that J gives their residuals."""
        terms = (placed.term for sweep in self._sweeps for placed in sweep.terms)
        return sum(term.signal(self.solutions, self.own_values(term)) for term in terms)

    def own_values(self, holder: Model | Term) -> Array:
        """The components of the parameters of a model or a term."""
        return self.arguments[as_range(self.objective.slots[holder])]

    def jitter(self) -> float:
        """How far this rank's part of J may jump between nearby points, as adaptive steps do."""
        return sum(sweep.jitter() for sweep in self._sweeps)

    def diagnoses(self) -> list[str]:
        """What about the models' solutions here may defeat a fit."""
        found = [sweep.solution.diagnosis(sweep.seed(None)) for sweep in self._sweeps]
        return [text for text in found if text]

    def noise_arguments(self, observation: "Observation") -> list[Array]:
        """The predictions of an observation and its noise levels, as in its `arguments`."""
        return observation.arguments(self.solutions, self.own_values(observation))

    def in_view(self, view: "Objective") -> "Evaluation":
        """This point in another view that has the same time steps, so that nothing is solved."""
        if view is self.objective:
            return self
        point = Evaluation(view, self.theta, self.values, self.solutions)
        if view.functional_terms is self.objective.functional_terms:
            point.functionals = self.functionals
        return point

    def state_changes(self, change: Array) -> list[Array]:
        """The change of the state of each of `equilibria`, along a change of theta."""
        pushed, known = self.objective.chain.push(change * self._value_slopes, self.solutions)
        slots = self.objective.slots
        return [
            known[model] if model in known else solution.tangent(pushed[slots[model]])
            for model, solution in self.equilibria.items()
        ]

    # First derivatives

    @cached_property
    def gradient(self) -> Array:
        """The gradient, by one adjoint solve for each model."""
        return self.adjoint_gradient()

    def adjoint_gradient(self) -> Array:
        """The same, computed anew and not kept."""
        return self._whole_gradient(self._sum.gradient())

    def cheapest_gradient(self) -> Array:
        """The gradient by whichever route suits each model, where no curvature will follow."""
        return self._whole_gradient(self._sum.gradient(cheapest=True))

    def _whole_gradient(self, of_terms: Array) -> Array:
        """The gradient by theta, made in the place of the terms' gradient in the user's units."""
        self._penalty.add_gradient(of_terms)
        of_terms *= self._value_slopes
        return self._finite(of_terms, "gradient")

    def gradient_by(self, sensitivities: bool) -> Array:
        """`gradient`; unless that is at hand, from the sensitivities or else from the adjoint."""
        if sensitivities and not self.objective.needs_hessian:
            self._raw_term_matrices  # noqa: B018 (computing them sets the gradient)
        return self.gradient

    def chord_gradient(self, other: "Evaluation") -> Array | None:
        """The gradient at another point through this one's sensitivities, if those are kept."""
        if not all(sweep.solution.keeps_sensitivities for sweep in self._sweeps):
            return None
        if self.objective.chain.spans:  # those of a chain are not kept
            return None
        by_values = np.zeros(len(self.theta))
        for here, there in zip(self._sweeps, other._sweeps, strict=True):
            seeds = map(there.seed(by_values), there.solution.snapshots())
            pairs = zip(seeds, here.solution.sensitivities(), strict=True)
            parts = [seed @ sensitivity for seed, (_, sensitivity) in pairs]
            by_values[here.slots] += total(self._variables.comm, np.sum(parts, axis=0))
        # Closed-form terms need no chord, so they take the other point's own chain rule.
        closed_form = other._closed_form_slopes
        other._penalty.add_gradient(by_values)
        gradient = (by_values - closed_form) * self._value_slopes
        gradient[self.insensitive] = 0.0
        return self._finite(gradient + closed_form * other._value_slopes, "gradient")

    @cached_property
    def _closed_form_slopes(self) -> Array:
        """The gradient of the priors and the penalty, in the user's units."""
        slopes = np.zeros(len(self.theta))
        for sweep in self._sweeps:
            if any(placed.term.is_closed_form for placed in sweep.terms):
                [snapshot] = sweep.solution.snapshots()
                for (term, slots, _), contribution in sweep.contributions(snapshot):
                    if term.is_closed_form:
                        slopes[slots] += contribution.gradient()[1]
        self._penalty.add_gradient(slopes)
        return slopes

    # The Gauss-Newton matrix

    @cached_property
    def _raw_term_matrices(self) -> dict[Term, Array]:
        """Each term's Gauss-Newton matrix, with the round-off of insensitive variables in it."""
        size = len(self.theta)
        chain_rule = np.diag(self._value_slopes)
        gradient = np.zeros(size)
        whole_of = self.objective.whole_of
        matrices = {term: np.zeros((size, size)) for term in whole_of.values()}
        for term, slots, slope, matrix in self._sum.quadratics():
            lift = chain_rule[slots]
            gradient += slope @ lift
            matrices[whole_of[term]] += lift.T @ matrix @ lift
        if self.objective.penalty is not None and self._penalty.is_active:
            slope = np.zeros(size)
            self._penalty.add_gradient(slope)
            gradient += slope @ chain_rule
            actions = np.zeros((size, size))
            for change, action in zip(chain_rule, actions, strict=True):
                self._penalty.add_action(change, action)
            matrices[self.objective.penalty] += actions @ chain_rule
        # The sensitivities give the gradient for free, which saves the adjoint solves.
        vars(self).setdefault("gradient", self._finite(gradient, "gradient"))
        return matrices

    def _computed_curvature(self) -> Array:
        """The Gauss-Newton matrix of the terms whose slopes may be round-off."""
        matrices = (m for term, m in self._raw_term_matrices.items() if not term.is_closed_form)
        return sum(matrices, np.zeros((len(self.theta),) * 2))

    @cached_property
    def insensitive(self) -> Mask:
        """The variables whose slopes are only round-off, and count as zero."""

        def curvature_at(theta: Array, other_steps: bool) -> Array:
            return self.objective.solve(theta, self, other_steps=other_steps)._computed_curvature()

        mask, self.slope_floors = insensitive_variables(
            self._variables,
            self.theta,
            self._computed_curvature(),
            self.signal,
            curvature_at,
            self.slope_floors,
            gains=self._single_gains,
        )
        return mask

    def _single_gains(self) -> Array:
        """What a Gauss-Newton step in each free variable alone would gain."""
        diagonal = np.sum([each.diagonal() for each in self._raw_term_matrices.values()], axis=0)
        can_gain = self._variables.free(self.theta, self.gradient) & (diagonal > 0)
        gains = np.zeros(len(self.theta))
        gains[can_gain] = (self.gradient[can_gain] / np.sqrt(diagonal[can_gain])) ** 2 / 2
        return gains

    @cached_property
    def term_matrices(self) -> dict[Term, Array]:
        """What each term adds to the Gauss-Newton matrix."""
        insensitive = self.insensitive
        if not insensitive.any():
            return self._raw_term_matrices
        # The gradient changes in place, for whoever holds it already.
        self.gradient[insensitive] = (self._closed_form_slopes * self._value_slopes)[insensitive]
        kept = np.outer(~insensitive, ~insensitive)
        return {
            term: matrix if term.is_closed_form else matrix * kept
            for term, matrix in self._raw_term_matrices.items()
        }

    @cached_property
    def gauss_newton(self) -> Array:
        """The Hessian without the models' curvature; for a likelihood, the Fisher information.

        If the objective `needs_hessian`, it is the Hessian itself.
        """
        if self.objective.needs_hessian:
            return self.hessian
        matrix = sum(self.term_matrices.values(), np.zeros((len(self.theta),) * 2))
        return self._finite((matrix + matrix.T) / 2, "Gauss-Newton matrix")

    def gauss_newton_action(self, direction: Array) -> Array:
        """`gauss_newton` times a direction, by a tangent and an adjoint solve for each model."""
        if self.objective.needs_hessian:
            return self.hessian_action(direction)
        self.products += 1
        return self._finite(self._action(direction, exact=False), "Hessian")

    def _action(self, direction: Array, exact: bool) -> Array:
        """D times a curvature in the user's units times D, times a direction."""
        change = direction * self._value_slopes
        action = self._sum.action(change, exact)
        self._penalty.add_action(change, action)
        return action * self._value_slopes

    # The Hessian

    @property
    def has_second_adjoint(self) -> bool:
        """Whether the Hessian comes from the forms, and not from differences of gradients."""
        of_penalty = not self._penalty.is_active or self.functionals.has_second_adjoint
        return self._sum.has_second_adjoint and of_penalty

    def hessian_action(self, direction: Array) -> Array:
        """The exact Hessian times a direction, by the second-order adjoint if there is one."""
        self.products += 1
        if not self.has_second_adjoint:
            return gradient_difference(
                self._variables,
                self.theta,
                direction,
                accuracy=max(solution.accuracy for solution in self.solutions.values()),
                gradient_here=lambda: self.gradient,
                gradient_at=lambda theta: self.objective.solve(theta, self).gradient,
            )
        action = self._action(direction, exact=True)
        from_logs = self._variables.log * self.gradient * direction
        return self._finite(action + from_logs, "Hessian")

    @cached_property
    def hessian(self) -> Array:
        """The exact Hessian."""
        matrix = np.array([self.hessian_action(unit) for unit in np.eye(len(self.theta))])
        return (matrix + matrix.T) / 2

    def _finite(self, values: Array, what: str) -> Array:
        if self._variables.anywhere(not np.isfinite(values).all()):
            raise SolveError(f"the {what} is not finite")
        return values
