"""`Stops`: the times of a grid that the terms look at, and the snapshots that serve them."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.space import Space
from pdeflow.models.pde.transient.grid import TimeGrid
from pdeflow.models.snapshot import Demand, Snapshot, Stack

# A stack has about this many entries, so that one with many directions still takes little memory.
_ENTRIES_OF_A_STACK = 2**16
# Fewer layers than this would save nothing, since the steps of so large a state outweigh Python.
_MIN_LAYERS = 8
# More rows at one time outweigh the visit of a snapshot, and may share their operators.
_MAX_ROWS_OF_A_LAYER = 64
# A solution keeps the states of its stacks, and their seeds. A term's may take this part of its
# budget.
_MAX_SHARE_OF_BUDGET = 1 / 8


def stack_limits(space: Space, vector_budget: int) -> tuple[int, int]:
    """The most layers of one stack, and of all stacks of a term. Zero rules stacks out."""
    layers = _ENTRIES_OF_A_STACK // space.global_size
    if space.comm.size > 1 or layers < _MIN_LAYERS:
        return 0, 0
    return layers, int(_MAX_SHARE_OF_BUDGET * vector_budget)


def in_stacks(demand: Demand, most_layers: int, most_times: int) -> Demand:
    """A demand for times as one for stacks of them, if that is within the `stack_limits`."""
    assert demand.times is not None
    times = np.unique(demand.times).tolist()
    if not 1 < len(times) <= most_times or len(demand.times) > _MAX_ROWS_OF_A_LAYER * len(times):
        return demand
    groups: dict[Hashable, Indices] = {
        Stack(layers): np.concatenate([demand.groups[time] for time in layers])
        for layers in itertools.batched(times, most_layers)
    }
    return replace(demand, groups=groups)


class Stops:
    """The stops of the sweeps over a grid.

    A stop has a snapshot of its own, or its state is a layer of some `Stack`, or both.

    Args:
        grid: The time steps.
        demands: What the terms need.

    Attributes:
        is_stop: For each time of the grid.
        has_snapshot: Likewise. The first and the last time always have one.
        layers: For a time of the grid, each stack that holds its state, with the layer.
    """

    def __init__(self, grid: TimeGrid, demands: Sequence[Demand]) -> None:
        self._grid = grid
        keys = [key for demand in demands for key in demand.groups]
        self.stacks = list(dict.fromkeys(key for key in keys if isinstance(key, Stack)))

        self.has_snapshot = np.full(len(grid.times), grid.integrated)
        self.has_snapshot[[0, -1]] = True
        self.has_snapshot[grid.indices_of([key for key in keys if isinstance(key, float)])] = True

        self.layers: dict[int, list[tuple[Stack, int]]] = {}
        for stack in self.stacks:
            for layer, index in enumerate(grid.indices_of(stack.times).tolist()):
                self.layers.setdefault(index, []).append((stack, layer))
        self.is_stop = self.has_snapshot.copy()
        self.is_stop[list(self.layers)] = True

    def snapshots(
        self, at_stops: Iterable[tuple[Array, ...]]
    ) -> Iterator[tuple[Snapshot, Sequence[Array]]]:
        """Make the snapshots of a forward sweep, of which the final one comes last.

        Args:
            at_stops: The state at each stop, with any further arrays that have a row for each of
                its entries. A snapshot comes with these, stacked as its state is.
        """
        gathered: dict[Stack, list[tuple[Array, ...]]] = {stack: [] for stack in self.stacks}
        for index, arrays in zip(np.flatnonzero(self.is_stop).tolist(), at_stops, strict=True):
            for stack, layer in self.layers.get(index, ()):
                gathered[stack].append(arrays)
                if layer + 1 == len(stack.times):
                    state, *others = map(np.concatenate, zip(*gathered.pop(stack), strict=True))
                    yield Snapshot(state, stack.times[0], requested=(stack,)), others
            if self.has_snapshot[index]:
                yield self._grid.snapshot(index, arrays[0]), arrays[1:]
