"""`Solution`: a model's state at some parameter values, and its derivatives there.

For an objective J(u(p), p), a solution supplies all that concerns the map p -> u:

    snapshots        u
    sensitivities    S = du/dp, a column for each parameter
    adjoint          S' J_u, for the gradient
    push_and_pull    S' J_uu S dp, for a product with the Gauss-Newton matrix
    second_adjoint   the change of S' J_u along dp, for a product with the Hessian

The objective hands over J_u one snapshot at a time, through a *seed* function. So a solution need
not keep all its states, and may go through them in any order. States and seeds have this rank's
entries. A vector of parameters is the same on all ranks, so the solution sums products over them.

With few parameters the sensitivities are cheap, and `SensitivitySolution` derives the rest.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import total
from pdeflow.core.points.mesh import entries_of
from pdeflow.core.space import Space
from pdeflow.models.family import Batch
from pdeflow.models.snapshot import Snapshot

type Seed = Callable[[Snapshot], Array]
"""Gives J_u at a snapshot. Call it exactly once for each, since it also sums the terms' own J_p."""

type SecondSeed = Callable[[Snapshot, Array], Array]
"""Gives the change of J_u at a snapshot, from the change of its state."""

# Files show a state at least this often over the whole span, which makes a smooth animation.
_FRAMES = 50
# Sums of steps miss a time by round-off, which must not cost a frame.
_FRAME_SLACK = 1e-9


class Solution(ABC):
    """A model's state at some parameter values. Every call is collective.

    Vectors of parameters list the components of the model's `parameters`, in the user's units.
    Whatever is undefined raises `SolveError` on every rank.

    Attributes:
        keeps_snapshots: Whether every sweep shows the same `Snapshot` objects, so that what was
            computed from one may be kept.
        keeps_sensitivities: Whether the sensitivities are computed once, and also fit the
            snapshots of a solution at other parameters.
        has_second_adjoint: Whether `second_adjoint` is written, and holds at this point. If not,
            the Hessian comes from differences of gradients.
        accuracy: The relative error by which the states jitter as the parameters move, as they
            do if each solve chooses its own steps. Round-off does not count.
        batch: Takes the derivatives of this solution together with those of other models at the
            same point, if there are any with the same matrix.
    """

    keeps_snapshots = True
    keeps_sensitivities = False
    has_second_adjoint = False
    accuracy = 0.0
    batch: Batch | None = None

    @abstractmethod
    def snapshots(self) -> Iterator[Snapshot]:
        """The states that the terms have asked for."""

    @abstractmethod
    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        """Each snapshot with its derivatives, of shape (entries, parameters)."""

    def tangents(self, change: Array) -> Iterator[tuple[Snapshot, Array]]:
        """Each snapshot with the change of its state, along one change of the parameters."""
        for snapshot, sensitivity in self.sensitivities():
            yield snapshot, sensitivity @ change

    def tangent_columns(self, changes: Array) -> Iterator[tuple[Snapshot, Array]]:
        """Like `tangents`, for changes of shape (parameters, directions)."""
        for snapshot, sensitivity in self.sensitivities():
            yield snapshot, sensitivity @ changes

    @abstractmethod
    def adjoint(self, seed: Seed) -> Array:
        """The part of the objective's gradient that acts through the states."""

    def cheapest_gradient(self, seed: Seed) -> Array:
        """What `adjoint` gives, by the sensitivities if the solution knows them to be cheaper."""
        return self.adjoint(seed)

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        """The derivative of `adjoint` along a change of the parameters."""
        raise NotImplementedError(f"{type(self).__name__} has no second adjoint")

    @abstractmethod
    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        """`adjoint` for the seeds that a change of the parameters gives through the states."""

    def error(self, negligible: float) -> float:
        """How far the states are from solving the forms as the user wrote them.

        The error is relative to the size of each field, and may be overstated up to `negligible`.
        A model that evaluates its expressions as they are has none.
        """
        return 0.0

    def require_validity(self) -> None:  # noqa: B027 (most solutions are always valid)
        """Raise `SolveError` if the states solve only a relaxed form of their equation."""

    def diagnosis(self, seed: Seed) -> str | None:
        """What about this solution may defeat a fit, in words, if anything does."""
        return None

    def final_state(self) -> Array:
        """The last state, as this rank's entries of the model's function."""
        return deque(self.snapshots(), maxlen=1)[0].state

    @property
    def time_span(self) -> tuple[float, float]:
        """The first and the last time."""
        return 0.0, 0.0

    def frames(self) -> Iterator[tuple[float, Array]]:
        """Times and states for output: the first, the last, those requested, and some between."""
        first, last = self.time_span
        spacing = (last - first) / _FRAMES * (1 - _FRAME_SLACK)
        shown = -np.inf
        for snapshot in self._frame_candidates():
            if snapshot.requested or snapshot.is_final or snapshot.time - shown >= spacing:
                shown = snapshot.time
                yield snapshot.time, snapshot.state

    def _frame_candidates(self) -> Iterator[Snapshot]:
        """A snapshot for each time at which the solution has a state."""
        return self.snapshots()

    def series(self, space: Space, count: int | None = None) -> tuple[Array, Array]:
        """On a point mesh, the states as curves over time, for output.

        Args:
            space: The model's space.
            count: About how many times to give, if the solution has a choice.

        Returns:
            The times, and the states of shape (this rank's experiments, times, components).
        """
        frames = list(self.frames())
        times = np.array([time for time, _ in frames])
        states = np.array([state for _, state in frames])
        return times, states[:, entries_of(space.V)].transpose(2, 0, 1)


class SensitivitySolution(Solution):
    """A solution that needs only `sensitivities`, from which its products follow.

    Args:
        comm: The communicator over which the states are distributed.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def snapshots(self) -> Iterator[Snapshot]:
        for snapshot, _ in self.sensitivities():
            yield snapshot

    def adjoint(self, seed: Seed) -> Array:
        products = [seed(snapshot) @ sensitivity for snapshot, sensitivity in self.sensitivities()]
        return total(self._comm, np.sum(products, axis=0))

    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        products = []
        for snapshot, sensitivity in self.sensitivities():
            seed_change = second_seed(snapshot, sensitivity @ change)
            products.append(seed_change @ sensitivity)
        return total(self._comm, np.sum(products, axis=0))
