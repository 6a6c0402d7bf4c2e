"""The terms of one model, summed in sweeps over that model's snapshots.

A `Sweep` joins a model's `Solution`, which knows du/dp, to its terms' contributions, which know the
partial derivatives j_u and j_p. All vectors of parameters here are in the user's units, and have
every argument of the problem; see `Chain`.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Indices, as_range
from pdeflow.core.unknowns.instants import Instants
from pdeflow.models.base import Model
from pdeflow.models.snapshot import Snapshot
from pdeflow.models.solution import SecondSeed, Seed, Solution
from pdeflow.objective.term import Contribution, JointContribution, Term


class NoState(Solution):
    """Stands in for the solution of terms that have no model.

    Args:
        times: The times at which the terms are taken.
    """

    keeps_sensitivities = True
    has_second_adjoint = True

    def __init__(self, times: Sequence[float] = (0.0,)) -> None:
        self._snapshots = [Snapshot(np.zeros(0), time, requested=(time,)) for time in times]
        # What is computed at one time is as large as a field.
        self.keeps_snapshots = len(times) == 1

    def snapshots(self) -> Iterator[Snapshot]:
        yield from self._snapshots

    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        for snapshot in self._snapshots:
            yield snapshot, np.zeros((0, 0))

    # With no state and no parameters, each of these calls its seed and returns an empty vector.

    def adjoint(self, seed: Seed) -> Array:
        return np.concatenate([seed(snapshot) for snapshot in self._snapshots])

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        return self.push_and_pull(change, second_seed)

    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        return self.adjoint(lambda snapshot: second_seed(snapshot, change))


class PlacedTerm(NamedTuple):
    """A term, the slots of its own parameters among the arguments, and those at one time."""

    term: Term
    slots: Indices
    instants: Instants


@dataclass(frozen=True)
class ModelTerms:
    """A model with its terms.

    Attributes:
        model: None for terms that have no model.
        slots: Where the model's parameters stand among the arguments.
        terms: The terms.
        no_state: What stands in for the solution, if there is no model.
    """

    model: Model | None
    slots: Indices
    terms: Sequence[PlacedTerm]
    no_state: NoState | None = None


type _Parts = Iterator[tuple[Instants, Array, Array]]
"""Derivatives by the state and by a term's parameters at an instant, after where those belong."""


class Sweep:
    """The terms of one model at one point. Every call is collective.

    Args:
        group: The model and its terms.
        solution: The model's solution at `arguments`.
        arguments: All unknowns in the user's units, and the used states.
    """

    def __init__(self, group: ModelTerms, solution: Solution, arguments: Array) -> None:
        self.model = group.model
        self.terms = group.terms
        self.slots = group.slots
        self.solution = solution
        self._own_values = {term: arguments[as_range(slots)] for term, slots, _ in self.terms}
        # Each entry holds its snapshot, so that the id in its key cannot pass to another.
        self._kept: dict[tuple[Term, int], tuple[Snapshot, list[Contribution]]] = {}
        self._joints: list[tuple[PlacedTerm, JointContribution]] = []
        for placed in self.terms:
            joint = placed.term.joint_contribution(self._own_values[placed.term])
            if joint is not None:
                self._joints.append((placed, joint))

    def contributions(self, snapshot: Snapshot) -> Iterator[tuple[PlacedTerm, Contribution]]:
        """Each contribution at a snapshot, with its term."""
        for placed in self.terms:
            term = placed.term
            key = term, id(snapshot)
            if key in self._kept:
                _, contributions = self._kept[key]
            else:
                contributions = term.contributions(snapshot, self._own_values[term])
                if self.solution.keeps_snapshots:
                    self._kept[key] = snapshot, contributions
            for contribution in contributions:
                yield placed, contribution

    @cached_property
    def values(self) -> dict[Term, float]:
        """What each term adds to the objective."""
        values = {placed.term: 0.0 for placed in self.terms}
        served: list[Hashable] = []
        final_count = 0
        for snapshot in self.solution.snapshots():
            served += snapshot.requested
            final_count += snapshot.is_final
            for placed, contribution in self.contributions(snapshot):
                values[placed.term] += contribution.value
            for _, joint in self._joints:
                joint.gather(snapshot)
        self._require_served(Counter(served), final_count)
        for placed, joint in self._joints:
            values[placed.term] += joint.value
        return values

    def _prepare_joints(self) -> None:
        """Make sure that the joint contributions have seen all states, and no derivatives."""
        if self._joints:
            self.values  # noqa: B018 (computing them gathers the states)
        for _, joint in self._joints:
            joint.forget_derivatives()

    def _gradients(self, snapshot: Snapshot) -> _Parts:
        """The parts of J_u and of J_p at a snapshot."""
        for placed, contribution in self.contributions(snapshot):
            yield placed.instants, *contribution.gradient()
        for placed, joint in self._joints:
            for by_state, by_parameters in joint.gradients(snapshot):
                yield placed.instants, by_state, by_parameters

    def quadratics(
        self, sensitivities: Iterable[tuple[Snapshot, Array]], columns: Indices
    ) -> Iterator[tuple[Term, Indices, Array, Array]]:
        """The parts of the gradient and of the Gauss-Newton matrix.

        Each comes after its term and the slots of its rows. A parameter of both the model and the
        term has two rows, which add up.

        Args:
            sensitivities: Each snapshot with its derivatives by some unknowns.
            columns: The slots of those.
        """
        self._prepare_joints()
        for snapshot, sensitivity in sensitivities:
            for (term, slots, _), contribution in self.contributions(snapshot):
                yield term, np.concatenate((columns, slots)), *contribution.quadratic(sensitivity)
            for _, joint in self._joints:
                joint.gather_jacobians(snapshot, sensitivity)
        for (term, slots, _), joint in self._joints:
            yield term, np.concatenate((columns, slots)), *joint.quadratic()
            joint.forget_derivatives()

    def _require_served(self, served: Counter[Hashable], final_count: int) -> None:
        """Refuse a solution whose snapshots would leave out some data, or count them twice."""
        solution = type(self.solution).__name__
        for placed in self.terms:
            demand = placed.term.demand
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

    def seed(self, direct: Array | None, of_users: Array | float = 0.0) -> Seed:
        """The function that gives J_u.

        Args:
            direct: As the solution calls the function, J_p is added to this, unless it is None.
            of_users: What the models that use this one add to J_u.
        """
        self._prepare_joints()
        return lambda snapshot: _summed(self._gradients(snapshot), snapshot, direct) + of_users

    def second_seed(
        self, change: Array, direct: Array, exact: bool, of_users: Array | float = 0.0
    ) -> SecondSeed:
        """Like `seed`, for the changes of J_u and J_p along a change of the arguments."""
        self._prepare_joints()
        # A joint contribution needs the changes of all states first, which costs a tangent solve.
        tangents = self.solution.tangents(change[self.slots]) if self._joints else ()
        for snapshot, state_change in tangents:
            for placed, joint in self._joints:
                own_change = placed.instants.at(change, snapshot.time)
                joint.gather_changes(snapshot, state_change, own_change)

        def parts(snapshot: Snapshot, state_change: Array) -> _Parts:
            for (_, _, instants), contribution in self.contributions(snapshot):
                own_change = instants.at(change, snapshot.time)
                yield instants, *contribution.second(state_change, own_change, exact)
            for (_, _, instants), joint in self._joints:
                own_change = instants.at(change, snapshot.time)
                for part in joint.seconds(snapshot, state_change, own_change, exact):
                    yield instants, *part

        def second_seed(snapshot: Snapshot, state_change: Array) -> Array:
            return _summed(parts(snapshot, state_change), snapshot, direct) + of_users

        return second_seed

    @property
    def has_second_adjoint(self) -> bool:
        """Whether the solution and the terms give the whole Hessian."""
        has_curvatures = all(placed.term.has_curvature for placed in self.terms)
        return self.solution.has_second_adjoint and has_curvatures


def _summed(parts: _Parts, snapshot: Snapshot, direct: Array | None) -> Array:
    """The sum of some derivatives by the state. Those by the parameters are added to `direct`."""
    by_state = np.zeros_like(snapshot.state)
    for instants, state_part, parameter_part in parts:
        by_state += state_part
        if direct is not None:
            instants.add(direct, parameter_part, snapshot.time)
    return by_state
