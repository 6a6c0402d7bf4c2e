"""A transient model's states on a time grid, and the sweeps that differentiate them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.models.base import SecondSeed, Seed, Snapshot, Solution
from pdeflow.models.steady import SteadySolution
from pdeflow.models.transient.checkpoints import in_reverse
from pdeflow.models.transient.grid import TimeGrid
from pdeflow.models.transient.model import Transient
from pdeflow.models.transient.stepper import Stages, Step


class TransientSolution(Solution):
    """Steps are taken when they are first needed, and kept if all fit the model's budget."""

    keeps_snapshots = False

    def __init__(
        self, model: Transient, parameters: Array, steady: SteadySolution | None, grid: TimeGrid
    ) -> None:
        self.model, self.parameters, self.grid = model, parameters, grid
        self._origin = parameters[model.initial_slots], steady
        self._keeps_steps = 2 * len(grid) < model.vector_budget
        self._kept: list[Stages] = []

    @cached_property
    def initial_state(self) -> Array:
        """u at the first time."""
        return self.model.initial.value(*self._origin)

    def _step(self, index: int) -> Step:
        grid = self.grid
        end, size = float(grid.times[index + 1]), float(grid.steps[index])
        return self.model.step(self.parameters, grid, end, size)

    def _stages(self, index: int, state: Array) -> Stages:
        if index < len(self._kept):
            return self._kept[index]
        stages = self._step(index).take(state)
        if self._keeps_steps:
            self._kept.append(stages)
        return stages

    def _forward(self) -> Iterator[tuple[int, Stages]]:
        state = self.initial_state
        for index in range(len(self.grid)):
            stages = self._stages(index, state)
            state = stages.after
            yield index, stages

    def snapshots(self) -> Iterator[Snapshot]:
        yield self.grid.snapshot(0, self.initial_state)
        for index, stages in self._forward():
            yield self.grid.snapshot(index + 1, stages.after)

    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        return self._tangents(np.eye(len(self.parameters)))

    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        if 3 * len(self.grid) >= self.model.vector_budget:
            return super().push_and_pull(change, second_seed)
        changes = {each.time: moved[:, 0] for each, moved in self._tangents(change[:, None])}
        return self.adjoint(lambda each: second_seed(each, changes[each.time]))

    def _tangents(self, units: Array) -> Iterator[tuple[Snapshot, Array]]:
        model = self.model
        moved = model.initial.push(*self._origin, units[model.initial_slots])
        yield self.grid.snapshot(0, self.initial_state), moved
        for index, stages in self._forward():
            moved = self._step(index).push(stages, units[model.equation_slots], moved).after
            yield self.grid.snapshot(index + 1, stages.after), moved

    def _backward(self) -> Iterator[tuple[int, Stages]]:
        if self._keeps_steps:
            return reversed(list(self._forward()))

        def advance(index: int, state: Array) -> tuple[Stages, Array]:
            stages = self._stages(index, state)
            return stages, stages.after

        slots = max(self.model.vector_budget, 1)
        return in_reverse(self.initial_state, advance, len(self.grid), slots)

    def adjoint(self, seed: Seed) -> Array:
        model, gradient = self.model, np.zeros(len(self.parameters))
        dual = np.zeros(model.space.size)
        for index, stages in self._backward():
            dual = dual + seed(self.grid.snapshot(index + 1, stages.after))
            by_parameters, dual = self._step(index).pull(stages, dual)
            gradient[model.equation_slots] += by_parameters
        dual = dual + seed(self.grid.snapshot(0, self.initial_state))
        gradient[model.initial_slots] += model.initial.pull(*self._origin, dual)
        return gradient

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        model, result = self.model, np.zeros(len(self.parameters))
        own, initial_change = change[model.equation_slots], change[model.initial_slots]
        first = self.initial_state, model.initial.push(*self._origin, initial_change[:, None])[:, 0]

        def advance(
            index: int, states: tuple[Array, Array]
        ) -> tuple[tuple[Stages, Stages], tuple[Array, Array]]:
            stages = self._stages(index, states[0])
            pushed = self._step(index).push(stages, own[:, None], states[1][:, None])
            moved = Stages(states[1], pushed.middle[:, 0], pushed.after[:, 0])
            return (stages, moved), (stages.after, moved.after)

        dual = dual_change = np.zeros(model.space.size)
        slots = max((model.vector_budget - 2 * len(self._kept)) // 2, 1)
        for index, (stages, moved) in in_reverse(first, advance, len(self.grid), slots):
            snapshot = self.grid.snapshot(index + 1, stages.after)
            seeds = dual + seed(snapshot), dual_change + second_seed(snapshot, moved.after)
            dual, part, dual_change = self._step(index).second_pull(stages, moved, own, *seeds)
            result[model.equation_slots] += part
        snapshot = self.grid.snapshot(0, self.initial_state)
        seeds = dual + seed(snapshot), dual_change + second_seed(snapshot, first[1])
        result[model.initial_slots] += model.initial.second_pull(
            *self._origin, initial_change, *seeds
        )
        return result
