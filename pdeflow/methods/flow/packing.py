"""`Packing`: theta and the states as the one vector that PETSc TS advances."""

import itertools

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective


class Packing:
    """A *packed* vector has this rank's part of theta, and then of each steady state.

    Further entries may follow those, which `unpack` passes over.
    """

    def __init__(self, objective: Objective) -> None:
        self._variables = objective.variables
        theta_size = len(self._variables.owned(self._variables.lower))
        state_sizes = [model.space.size for model in objective.equilibria]
        offsets = itertools.accumulate([theta_size, *state_sizes], initial=0)
        self._spans = [slice(start, stop) for start, stop in itertools.pairwise(offsets)]

    def pack(self, theta: Array, states: list[Array]) -> Array:
        """Return the packed vector with these parts."""
        return np.concatenate([self._variables.owned(theta), *states])

    def of_point(self, point: Evaluation) -> Array:
        """Return the packed vector of a point."""
        return self.pack(point.theta, [solution.state for solution in point.equilibria.values()])

    def unpack(self, vector: Array) -> tuple[Array, list[Array]]:
        """Return copies of the parts, with the scalars on every rank. Collective."""
        return self.theta_of(vector), [np.array(vector[span]) for span in self._spans[1:]]

    def theta_of(self, vector: Array) -> Array:
        """Return the first of those parts alone. Collective."""
        return self._variables.whole(vector[self._spans[0]])
