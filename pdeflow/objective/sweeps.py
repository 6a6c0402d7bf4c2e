"""The terms of one model, summed in sweeps over that model's snapshots.

A `Sweep` joins a model's `Solution`, which knows du/dp, to its terms' contributions, which know the
partial derivatives j_u and j_p. All vectors of parameters here are in the user's units, and have
every unknown of the problem.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.models.base import Model
from pdeflow.models.snapshot import Snapshot
from pdeflow.models.solution import SecondSeed, Seed, Solution
from pdeflow.objective.term import Contribution, JointContribution, Term


class NoState(Solution):
    """Stands in for the solution of terms that have no model."""

    keeps_sensitivities = True
    has_second_adjoint = True
    _snapshot = Snapshot(np.zeros(0), requested=(0.0,))

    def snapshots(self) -> Iterator[Snapshot]:
        yield self._snapshot

    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        yield self._snapshot, np.zeros((0, 0))

    # With no state and no parameters, each of these calls its seed and returns an empty vector.

    def adjoint(self, seed: Seed) -> Array:
        return seed(self._snapshot)

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        return second_seed(self._snapshot, change)

    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        return second_seed(self._snapshot, change)


@dataclass(frozen=True)
class ModelTerms:
    """A model with its terms.

    Attributes:
        model: None for the terms that have no model.
        slots: Where the model's parameters stand among all.
        terms: Each term, with the slots of its own parameters.
    """

    model: Model | None
    slots: Indices
    terms: Sequence[tuple[Term, Indices]]


class Sweep:
    """The terms of one model at one point. Every call is collective.

    Args:
        group: The model and its terms.
        solution: The model's solution at `values`.
        values: All unknowns, in the user's units.
    """

    def __init__(self, group: ModelTerms, solution: Solution, values: Array) -> None:
        self.terms = group.terms
        self.slots = group.slots
        self.solution = solution
        self._values = values
        # Each entry holds its snapshot, so that the id in its key cannot pass to another.
        self._kept: dict[tuple[Term, int], tuple[Snapshot, list[Contribution]]] = {}
        self._joints: list[tuple[Term, Indices, JointContribution]] = []
        for term, slots in self.terms:
            joint = term.joint_contribution(values[slots])
            if joint is not None:
                self._joints.append((term, slots, joint))

    def contributions(self, snapshot: Snapshot) -> Iterator[tuple[Term, Indices, Contribution]]:
        """Each contribution at a snapshot, with its term and that term's slots."""
        for term, slots in self.terms:
            key = term, id(snapshot)
            if key in self._kept:
                _, contributions = self._kept[key]
            else:
                contributions = term.contributions(snapshot, self._values[slots])
                if self.solution.keeps_snapshots:
                    self._kept[key] = snapshot, contributions
            for contribution in contributions:
                yield term, slots, contribution

    @cached_property
    def values(self) -> dict[Term, float]:
        """What each term adds to the objective."""
        values = {term: 0.0 for term, _ in self.terms}
        served: list[Hashable] = []
        final_count = 0
        for snapshot in self.solution.snapshots():
            served += snapshot.requested
            final_count += snapshot.is_final
            for term, _, contribution in self.contributions(snapshot):
                values[term] += contribution.value
            for _, _, joint in self._joints:
                joint.gather(snapshot)
        self._require_served(Counter(served), final_count)
        for term, _, joint in self._joints:
            values[term] += joint.value
        return values

    def _prepare_joints(self) -> None:
        """Make sure that the joint contributions have seen all states, and no derivatives."""
        if self._joints:
            self.values  # noqa: B018 (computing them gathers the states)
        for _, _, joint in self._joints:
            joint.forget_derivatives()

    def _gradients(self, snapshot: Snapshot) -> Iterator[tuple[Indices, Array, Array]]:
        """The parts of J_u and of J_p at a snapshot, each after the slots of its term."""
        for _, slots, contribution in self.contributions(snapshot):
            yield slots, *contribution.gradient()
        for _, slots, joint in self._joints:
            for by_state, by_parameters in joint.gradients(snapshot):
                yield slots, by_state, by_parameters

    def quadratics(self) -> Iterator[tuple[Term, Indices, Array, Array]]:
        """The parts of the gradient and of the Gauss-Newton matrix, from the sensitivities.

        Each comes after its term and the slots of its rows. A parameter of both the model and the
        term has two rows, which add up.
        """
        self._prepare_joints()
        for snapshot, sensitivity in self.solution.sensitivities():
            for term, slots, contribution in self.contributions(snapshot):
                yield (
                    term,
                    np.concatenate((self.slots, slots)),
                    *contribution.quadratic(sensitivity),
                )
            for _, _, joint in self._joints:
                joint.gather_jacobians(snapshot, sensitivity)
        for term, slots, joint in self._joints:
            yield term, np.concatenate((self.slots, slots)), *joint.quadratic()
            joint.forget_derivatives()

    def _require_served(self, served: Counter[Hashable], final_count: int) -> None:
        """Refuse a solution whose snapshots would leave out some data, or count them twice."""
        solution = type(self.solution).__name__
        for term, _ in self.terms:
            demand = term.demand
            if demand is None:
                continue
            if demand.when == "final" and not demand.groups and final_count != 1:
                raise TypeError(
                    f"exactly one snapshot of a {solution} must have is_final, not {final_count}"
                )
            # An integral may be served in any number of parts.
            for key in demand.groups if demand.when is None else ():
                if served[key] != 1:
                    raise TypeError(
                        f"exactly one snapshot of a {solution} must list {key!r} in `requested`, "
                        f"since a term needs it, but {served[key]} do"
                    )

    def jitter(self) -> float:
        """How far this rank's part of those may jump, as the states do within their accuracy."""
        accuracy = self.solution.accuracy
        if not accuracy:
            return 0.0
        self._prepare_joints()
        return sum(
            accuracy * float(np.abs(by_state * snapshot.state).sum())
            for snapshot in self.solution.snapshots()
            for _, by_state, _ in self._gradients(snapshot)
        )

    def seed(self, direct: Array) -> Seed:
        """The function that gives J_u. As the solution calls it, J_p is added to `direct`."""
        self._prepare_joints()

        def seed(snapshot: Snapshot) -> Array:
            by_state = np.zeros_like(snapshot.state)
            for slots, state_part, parameter_part in self._gradients(snapshot):
                by_state += state_part
                direct[slots] += parameter_part
            return by_state

        return seed

    def _second_seed(self, change: Array, direct: Array, exact: bool) -> SecondSeed:
        """Like `seed`, for the changes of J_u and J_p along a change of the unknowns."""
        self._prepare_joints()
        # A joint contribution needs the changes of all states first, which costs a tangent solve.
        tangents = self.solution.tangents(change[self.slots]) if self._joints else ()
        for snapshot, state_change in tangents:
            for _, slots, joint in self._joints:
                joint.gather_changes(snapshot, state_change, change[slots])

        def parts(
            snapshot: Snapshot, state_change: Array
        ) -> Iterator[tuple[Indices, Array, Array]]:
            for _, slots, contribution in self.contributions(snapshot):
                yield slots, *contribution.second(state_change, change[slots], exact)
            for _, slots, joint in self._joints:
                for part in joint.seconds(snapshot, state_change, change[slots], exact):
                    yield slots, *part

        def second_seed(snapshot: Snapshot, state_change: Array) -> Array:
            by_state = np.zeros_like(snapshot.state)
            for slots, state_part, parameter_part in parts(snapshot, state_change):
                by_state += state_part
                direct[slots] += parameter_part
            return by_state

        return second_seed

    # In each of these, the solution must run before `+=` reads the array that its seed adds to.

    def add_gradient(self, gradient: Array, cheapest: bool = False) -> None:
        """Add the terms' gradient, by one adjoint solve or else by the cheapest route."""
        route = self.solution.cheapest_gradient if cheapest else self.solution.adjoint
        through_state = route(self.seed(gradient))
        gradient[self.slots] += through_state

    def add_gauss_newton_action(self, change: Array, action: Array) -> None:
        """Add their Gauss-Newton matrix times a change, by a tangent and an adjoint solve."""
        second_seed = self._second_seed(change, action, exact=False)
        through_state = self.solution.push_and_pull(change[self.slots], second_seed)
        action[self.slots] += through_state

    def add_hessian_action(self, change: Array, action: Array) -> None:
        """Add their Hessian times a change, by a tangent and two adjoint solves."""
        seed = self.seed(direct=np.zeros_like(action))
        second_seed = self._second_seed(change, action, exact=True)
        through_state = self.solution.second_adjoint(change[self.slots], seed, second_seed)
        action[self.slots] += through_state

    @property
    def has_second_adjoint(self) -> bool:
        """Whether `add_hessian_action` gives the whole Hessian."""
        has_curvatures = all(term.has_curvature for term, _ in self.terms)
        return self.solution.has_second_adjoint and has_curvatures
