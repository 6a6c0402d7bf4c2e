"""`StackedRows`: the rows of several batches in one array, so that one run serves them all.

An integrator fills an array of shape (stacked rows, entries), one experiment at a time. A `Batch`
holds only its own rows, in a vector that goes through one component after another.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.models.lumped.batch import Batch


class StackedRows:
    """Converts between the two layouts. Nothing here is collective.

    Args:
        batches: Batches that have their rows, and need no states.
        num_experiments: How many experiments this rank has.
        num_states: The number of states of one experiment.

    Attributes:
        times: The time of each stacked row.
        by_experiment: For each experiment, the indices of its rows in order of time.
    """

    def __init__(self, batches: Sequence[Batch], num_experiments: int, num_states: int) -> None:
        self._batches = batches
        self._num_states = num_states
        self.times = np.concatenate([batch.times for batch in batches])
        experiments = np.concatenate([batch.experiments for batch in batches])
        order = np.lexsort((self.times, experiments))
        boundaries = np.searchsorted(experiments[order], np.arange(num_experiments + 1))
        self.by_experiment = [order[first:end] for first, end in pairwise(boundaries.tolist())]
        self._boundaries = list(accumulate((len(batch.times) for batch in batches), initial=0))

    def split(self, stacked: Array) -> list[Array]:
        """Cut an array of stacked rows into the rows of each batch."""
        return [stacked[first:end] for first, end in pairwise(self._boundaries)]

    def batches_with(self, states: Array) -> list[Batch]:
        """Fill the batches from an array of shape (stacked rows, states)."""
        return [
            replace(batch, state=rows.T.ravel())
            for batch, rows in zip(self._batches, self.split(states), strict=True)
        ]

    def stack(self, vectors: list[Array]) -> Array:
        """Join vectors that are laid out like the batches' states into (stacked rows, states)."""
        num_states = self._num_states
        return np.vstack(
            [vector.reshape(num_states, len(vector) // num_states).T for vector in vectors]
        )
