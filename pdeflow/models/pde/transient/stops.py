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


def in_stacks(demand: Demand, space: Space, vector_budget: int) -> Demand:
    """A demand for times as one for stacks of them, if that pays and fits the model's budget."""
    assert demand.times is not None
    times = np.unique(demand.times).tolist()
    most_layers = _ENTRIES_OF_A_STACK // space.global_size
    is_small = space.comm.size == 1 and most_layers >= _MIN_LAYERS
    has_few_rows = len(demand.times) <= _MAX_ROWS_OF_A_LAYER * len(times)
    if not (is_small and has_few_rows and 1 < len(times) <= _MAX_SHARE_OF_BUDGET * vector_budget):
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
        stacks: The stacks that any term has asked for.
        layers: For a time of the grid, the number and the layer of each stack that holds it.
    """

    def __init__(self, grid: TimeGrid, demands: Sequence[Demand]) -> None:
        self._grid = grid
        keys = [key for demand in demands for key in demand.groups]
        self.stacks = list(dict.fromkeys(key for key in keys if isinstance(key, Stack)))

        self.has_snapshot = np.full(len(grid.times), grid.integrated)
        self.has_snapshot[[0, -1]] = True
        self.has_snapshot[grid.indices_of([key for key in keys if isinstance(key, float)])] = True

        self.layers: dict[int, list[tuple[int, int]]] = {}
        for number, stack in enumerate(self.stacks):
            for layer, index in enumerate(grid.indices_of(stack.times).tolist()):
                self.layers.setdefault(index, []).append((number, layer))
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
        gathered: list[list[tuple[Array, ...]]] = [[] for _ in self.stacks]
        for index, arrays in zip(np.flatnonzero(self.is_stop).tolist(), at_stops, strict=True):
            for number, layer in self.layers.get(index, ()):
                stack = self.stacks[number]
                gathered[number].append(arrays)
                if layer + 1 == len(stack.times):
                    state, *others = map(np.concatenate, zip(*gathered[number], strict=True))
                    gathered[number].clear()
                    yield Snapshot(state, stack.times[0], requested=(stack,)), others
            if self.has_snapshot[index]:
                yield self._grid.snapshot(index, arrays[0]), arrays[1:]
