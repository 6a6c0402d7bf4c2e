"""Models that have one state and no time, from which other models may start.

With S = du/dp, a `StationarySolution` gives three products, from which all else follows:

    tangent        S dp
    pull           S' seed
    second_pull    the derivative of S' seed along dp and a change of the seed
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.points.input import refuse_functions_of_time
from pdeflow.core.symbolic.expressions import Symbolic
from pdeflow.errors import SolveError
from pdeflow.models.base import Model, SolveContext
from pdeflow.models.snapshot import Snapshot
from pdeflow.models.solution import SecondSeed, Seed, Solution


class Stationary(Model):
    """A model with one state.

    Attributes:
        is_initial_state: Whether another model starts from this one.

    Example:
        The state exp(-rate x), as a formula at the nodes::

            class Decay(Stationary):
                def __init__(self, u, rate):
                    self.state = u
                    self.space = Space(u.function_space)
                    self.parameters = distinct([rate])
                    self.sources = []
                    self.x = u.function_space.tabulate_dof_coordinates()[: self.space.size, 0]
                    self._register()

                def refresh(self):
                    return 0

                def solution(self, parameters, context):
                    [rate] = parameters
                    return DecaySolution(self, parameters, np.exp(-rate * self.x))

            class DecaySolution(StationarySolution):
                def tangent(self, change):
                    return -self.model.x * self.state * change[0]

                def pull(self, seed):
                    return np.array([self.model.space.dot(seed, -self.model.x * self.state)])
    """

    is_initial_state = False

    @abstractmethod
    def solution(self, parameters: Array, context: SolveContext) -> "StationarySolution":
        """Solve the model; see `Model.solution`."""

    def bind(self, expression: Symbolic, at_instants: bool = True) -> Symbolic:
        refuse_functions_of_time([expression], f"a term of a {self.kind} model")
        return expression


class StationarySolution(Solution):
    """The one state of a model, with its derivatives.

    A subclass writes `tangent` and `pull`. If it also writes `second_pull`, it sets
    `has_second_adjoint`.

    Args:
        model: The model that was solved.
        parameters: The values at which it was solved.
        state: This rank's entries of the state.

    Attributes:
        snapshot: That state, as the terms see it.
    """

    keeps_sensitivities = True

    def __init__(self, model: Stationary, parameters: Array, state: Array) -> None:
        if np.shape(state) != (model.space.size,):
            raise TypeError(
                f"the state of a {type(model).__name__} must have the {model.space.size} entries "
                f"that this rank owns, not the shape {np.shape(state)}"
            )
        self.model = model
        self.parameters = parameters
        self.state = state
        self.snapshot = Snapshot(state, requested=(0.0,), is_final=True)

    @abstractmethod
    def tangent(self, change: Array) -> Array:
        """S times a change of the parameters: this rank's entries of the state's change."""

    @abstractmethod
    def pull(self, seed: Array) -> Array:
        """S' times a dual vector, of which `seed` has this rank's entries; summed over ranks."""

    def second_pull(self, change: Array, seed: Array, seed_change: Array) -> Array:
        """The derivative of `pull(seed)` along a change of the parameters and of the seed."""
        raise SolveError(f"a {type(self.model).__name__} has no second adjoint")

    @cached_property
    def sensitivity(self) -> Array:
        """The matrix S, with one column for each parameter."""
        return self._columns(np.eye(len(self.parameters)))

    def _columns(self, changes: Array) -> Array:
        columns = [self.tangent(change) for change in changes.T]
        return np.reshape(columns, (changes.shape[1], len(self.state))).T

    def snapshots(self) -> Iterator[Snapshot]:
        yield self.snapshot

    def final_state(self) -> Array:
        return self.state

    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        yield self.snapshot, self.sensitivity

    def tangents(self, change: Array) -> Iterator[tuple[Snapshot, Array]]:
        yield self.snapshot, self.tangent(change)

    def tangent_columns(self, changes: Array) -> Iterator[tuple[Snapshot, Array]]:
        yield self.snapshot, self._columns(changes)

    def adjoint(self, seed: Seed) -> Array:
        return self.pull(seed(self.snapshot))

    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        return self.pull(second_seed(self.snapshot, self.tangent(change)))

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        seed_change = second_seed(self.snapshot, self.tangent(change))
        return self.second_pull(change, seed(self.snapshot), seed_change)


def allows_second_adjoint(source: StationarySolution | None) -> bool:
    """Whether second derivatives can go through the solution that a model starts from, if any."""
    return source is None or source.has_second_adjoint
