"""`Sum`: some terms of any models at one point, with derivatives by the user's unknowns.

Its sweeps are ordered so that a model comes after all that use it. So one pass gives a gradient,
with one adjoint solve for each model; see `Chain`. Models of one `Batch` take theirs together.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, Indices, as_range
from pdeflow.core.unknowns.instants import Instants
from pdeflow.models.base import Model, in_solving_order
from pdeflow.models.coupling import stand_ins_among
from pdeflow.models.family import Batch
from pdeflow.models.snapshot import Snapshot
from pdeflow.models.stationary import StationarySolution
from pdeflow.objective.chain import Chain, Solutions
from pdeflow.objective.sweeps import ModelTerms, NoState, PlacedTerm, Sweep
from pdeflow.objective.term import Term


def grouped(terms: Sequence[Term], chain: Chain) -> list[ModelTerms]:
    """Sort terms that have one model or none into the groups of a `Sum`, in its order."""
    by_key: dict[tuple[Model | None, tuple[float, ...]], list[PlacedTerm]] = {}
    for term in terms:
        slots = chain.slots(term.parameters)
        placed = PlacedTerm(term, slots, Instants(term.parameters, slots))
        by_key.setdefault((term.model, term.own_times), []).append(placed)

    # A used model has a group even without terms, since derivatives pass through it.
    needed = in_solving_order(model for model, _ in by_key if model)
    for model in reversed(needed):
        if model in chain.spans:
            by_key[model, ()] = by_key.pop((model, ()), [])
    return [
        ModelTerms(model, chain.slots(model.parameters), placed)
        if model
        else ModelTerms(None, chain.slots([]), placed, NoState(times or (0.0,)))
        for (model, times), placed in by_key.items()
    ]


class Sum:
    """The sum of some terms. Every call is collective, and vectors are in the user's units.

    Args:
        groups: The terms, from `grouped`.
        chain: The layout of the arguments.
        solutions: The solution of each model.
        arguments: The arguments at which they were solved.

    Attributes:
        sweeps: One for each group.
    """

    def __init__(
        self, groups: Sequence[ModelTerms], chain: Chain, solutions: Solutions, arguments: Array
    ) -> None:
        self._chain = chain
        self._solutions = solutions
        self._arguments = arguments
        self.sweeps = [
            Sweep(group, group.no_state or solutions[group.model], arguments) for group in groups
        ]
        # No model uses those of the batches, so they may go first. A used one waits for its users.
        self._batched: dict[Batch, list[Sweep]] = {}
        self._single: list[Sweep] = []
        for sweep in self.sweeps:
            if sweep.solution.batch and sweep.model not in chain.spans:
                self._batched.setdefault(sweep.solution.batch, []).append(sweep)
            else:
                self._single.append(sweep)

    @cached_property
    def values(self) -> dict[Term, float]:
        """What each term adds."""
        return {term: value for sweep in self.sweeps for term, value in sweep.values.items()}

    @property
    def has_second_adjoint(self) -> bool:
        """Whether `action` can be exact."""
        return all(sweep.has_second_adjoint for sweep in self.sweeps)

    # First derivatives

    def gradient(self, cheapest: bool = False) -> Array:
        """The gradient, by one adjoint solve for each model, or else by its cheapest route."""
        gradient = np.zeros(self._chain.size)
        for batch, sweeps in self._batched.items():
            seeds = [sweep.seed(gradient) for sweep in sweeps]
            _add(gradient, sweeps, batch.adjoints([sweep.solution for sweep in sweeps], seeds))
        duals = {}
        for sweep in self._single:
            duals[sweep.model] = self._of_users(sweep, gradient)
            route = sweep.solution.cheapest_gradient if cheapest else sweep.solution.adjoint
            # The solution must run before `+=` reads the array that its seed adds to.
            through_state = route(sweep.seed(gradient, duals[sweep.model]))
            gradient[as_range(sweep.slots)] += through_state
        self._duals = duals
        return gradient[: self._chain.unknown_count]

    def _of_users(self, sweep: Sweep, gradient: Array) -> Array | float:
        """What the users of a sweep's model have added to a gradient by its state."""
        if sweep.model not in self._chain.spans:
            return 0.0
        assert sweep.model is not None
        return self._chain.dual(sweep.model, gradient)

    @cached_property
    def _duals(self) -> dict[Model | None, Array | float]:
        """The seeds that the first adjoints get from the users of their models."""
        if self._chain.spans:
            self.gradient()
            return self._duals
        return dict.fromkeys((sweep.model for sweep in self.sweeps), 0.0)

    # Second derivatives

    def action(self, change: Array, exact: bool) -> Array:
        """The Hessian times a change, or else the Gauss-Newton matrix times it."""
        pushed, state_changes = self._chain.push(change, self._solutions)
        action = np.zeros(self._chain.size)
        for batch, sweeps in self._batched.items():
            _add_action(action, batch, sweeps, pushed, exact)
        for sweep in self._single:
            solution = sweep.solution
            own_change = pushed[as_range(sweep.slots)]
            seed = sweep.seed(None, self._duals[sweep.model]) if exact else None
            second_seed = sweep.second_seed(pushed, action, exact, self._of_users(sweep, action))
            if seed is not None:
                through_state = solution.second_adjoint(own_change, seed, second_seed)
            elif sweep.model in state_changes:
                assert sweep.model is not None and isinstance(solution, StationarySolution)
                [snapshot] = solution.snapshots()
                through_state = solution.pull(second_seed(snapshot, state_changes[sweep.model]))
            else:
                through_state = solution.push_and_pull(own_change, second_seed)
            action[as_range(sweep.slots)] += through_state
        return action[: self._chain.unknown_count]

    def matrix(self, exact: bool) -> Array:
        """The whole matrix of `action`, where all unknowns are scalars."""
        units = np.eye(self._chain.unknown_count)
        return np.reshape([self.action(unit, exact) for unit in units], units.shape)

    def quadratics(self) -> Iterator[tuple[Term, Indices, Array, Array]]:
        """The parts of the gradient and the Gauss-Newton matrix; see `Sweep.quadratics`."""
        everything = np.arange(self._chain.unknown_count)
        for sweep in self.sweeps:
            # Jacobians by a used state would be dense and wide, so such a term takes products.
            coupled = [each for each in sweep.terms if stand_ins_among(each.term.parameters)]
            for placed in coupled:
                groups = grouped([placed.term], self._chain)
                alone = Sum(groups, self._chain, self._solutions, self._arguments)
                yield placed.term, everything, alone.gradient(), alone.matrix(exact=False)
            others = [each for each in sweep.terms if not stand_ins_among(each.term.parameters)]
            if others:
                group = ModelTerms(sweep.model, sweep.slots, others)
                plain = Sweep(group, sweep.solution, self._arguments) if coupled else sweep
                yield from plain.quadratics(*self._sensitivities(sweep))

    def _sensitivities(self, sweep: Sweep) -> tuple[Iterator[tuple[Snapshot, Array]], Indices]:
        """The total derivatives of a sweep's states by some unknowns, and the slots of those."""
        if sweep.model is None or not stand_ins_among(sweep.model.parameters):
            return sweep.solution.sensitivities(), sweep.slots
        changes = self._all_changes[sweep.slots]
        columns = self._chain.slots_behind(sweep.model.parameters)
        return sweep.solution.tangent_columns(changes[:, columns]), columns

    @cached_property
    def _all_changes(self) -> Array:
        """The derivatives of the arguments by the unknowns."""
        changes, _ = self._chain.push(np.eye(self._chain.unknown_count), self._solutions)
        return changes


def _add_action(
    action: Array, batch: Batch, sweeps: Sequence[Sweep], change: Array, exact: bool
) -> None:
    """Add the part of `Sum.action` that comes from the sweeps of one batch."""
    solutions = [sweep.solution for sweep in sweeps]
    changes = [change[as_range(sweep.slots)] for sweep in sweeps]
    second_seeds = [sweep.second_seed(change, action, exact) for sweep in sweeps]
    if exact:
        seeds = [sweep.seed(None) for sweep in sweeps]
        through_states = batch.second_adjoints(solutions, changes, seeds, second_seeds)
    else:
        through_states = batch.pushes_and_pulls(solutions, changes, second_seeds)
    _add(action, sweeps, through_states)


def _add(total: Array, sweeps: Sequence[Sweep], parts: Sequence[Array]) -> None:
    """Add each sweep's part, which has the parameters of its model, to a vector of arguments."""
    for sweep, part in zip(sweeps, parts, strict=True):
        total[as_range(sweep.slots)] += part
