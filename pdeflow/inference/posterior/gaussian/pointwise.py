"""The diagonal of a covariance C that is known by its products and by its draws.

Entry by entry, the diagonal takes a product for each node, which only a small mesh can afford. The
mean of N squared draws needs fewer solves, but has the relative error sqrt(2 / N). So the long
waves, which hold most of the variance, are first taken out. For some test vectors as the rows of
T, a draw x splits into what T x tells of it and an independent rest:

    x = W' (S T x) + rest,    with S such that S T C T' S' = I, and W = S T C

The variance of the first part is the sum of the squares of W's rows, and is exact. Only that of the
rest is sampled, for as long as its error matters. No variance is subtracted from another, so the
result is accurate even where the data leave very little of the prior's.
"""

import math
import time
from collections.abc import Callable
from contextlib import closing

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array, Operator
from pdeflow.core.parallel.collective import total
from pdeflow.estimation.jobs.progress import Progress

# Up to this many entries, a product for each is no dearer than the estimate.
_MAX_EXACT_SIZE = 500
# More test vectors would save draws, at three solves and two vectors of memory each.
_TEST_VECTORS = 100
# A combination of test vectors with a smaller part of the largest variance is lost in the errors
# of the solves.
_MIN_VARIANCE_RATIO = 1e-8
# The relative standard error of a standard deviation, at the worst node. Four times this, which
# the worst of some thousand nodes may reach, is still below 2%.
_TOLERANCE = 0.004
# The error is judged after each batch of this many draws.
_BATCH = 50
# On a large mesh the draws end when they have had this many entries in all, some minutes' work...
_MAX_SAMPLED_ENTRIES = 2e8
# ...but no sooner than this, which gives an error of 2.2% even if nothing could be taken out.
_MIN_DRAW_LIMIT = 1000
# Draws that end sooner than this show no progress.
_SILENT_SECONDS = 5.0


def diagonal_of(
    comm: MPI.Comm,
    covariance: Operator,
    draw: Callable[[int], Array],
    units: Array,
    known: Array,
    progress: bool,
) -> tuple[Array, float]:
    """Find the diagonal of C, and add it to a variance that is known. Collective.

    Args:
        comm: The ranks over which the vectors are distributed.
        covariance: Multiplies a dual vector by C.
        draw: Gives some number of new random rows, with the mean zero and the covariance C.
        units: A typical standard deviation of each of this rank's entries.
        known: The other part of each entry's variance, beside which the error is measured.
        progress: Whether to show how far the draws have come, once they have taken long.

    Returns:
        The sum, and the largest relative standard error of its square root.
    """
    size = comm.allreduce(len(known))
    if size <= _MAX_EXACT_SIZE:
        return known + _entry_by_entry(comm, covariance, len(known)), 0.0

    tests, waves = _long_waves(comm, covariance, draw, units)
    exact = known + np.einsum("ij,ij->j", waves, waves)
    draw_limit = max(_MIN_DRAW_LIMIT, _MAX_SAMPLED_ENTRIES / size)
    squares = np.zeros(len(known))
    count = 0
    with closing(_LateProgress(quiet=not progress or comm.rank != 0)) as display:
        while True:
            draws = draw(_BATCH)
            draws -= total(comm, draws @ tests.T) @ waves
            squares += np.einsum("ij,ij->j", draws, draws)
            count += _BATCH

            sampled = squares / count
            share = comm.allreduce(float((sampled / (exact + sampled)).max(initial=0.0)), MPI.MAX)
            error = share / math.sqrt(2 * count)
            if error <= _TOLERANCE or count >= draw_limit:
                return exact + sampled, error
            needed = math.ceil(min(count * (error / _TOLERANCE) ** 2, draw_limit))
            if 2 * size < needed - count:  # a product takes two solves, and a draw one
                return known + _entry_by_entry(comm, covariance, len(known)), 0.0
            display.show(count, needed)


class _LateProgress:
    """The progress of the draws, which appears only once they have taken long."""

    def __init__(self, quiet: bool) -> None:
        self._due = math.inf if quiet else time.monotonic() + _SILENT_SECONDS
        self._progress: Progress | None = None

    def show(self, count: int, needed: int) -> None:
        """Show the number of draws. The first forecast of those needed stands."""
        if time.monotonic() <= self._due:
            return
        if self._progress is None:
            self._progress = Progress("laplace", "draw", needed, done_before=0, quiet=False)
        self._progress.show(count, best=math.nan)

    def close(self) -> None:
        """Take any bar away."""
        if self._progress is not None:
            self._progress.close()


def _long_waves(
    comm: MPI.Comm, covariance: Operator, draw: Callable[[int], Array], units: Array
) -> tuple[Array, Array]:
    """The matrices S T and W. Draws serve as T, since they are large where the variance is."""
    tests = draw(_TEST_VECTORS) / units**2
    images = np.array([covariance(test) for test in tests])
    variances, combinations = comm.bcast(np.linalg.eigh(total(comm, tests @ images.T)))
    is_kept = variances > _MIN_VARIANCE_RATIO * variances[-1]
    whitening = (combinations[:, is_kept] / np.sqrt(variances[is_kept])).T
    return whitening @ tests, whitening @ images


def _entry_by_entry(comm: MPI.Comm, covariance: Operator, own_size: int) -> Array:
    sizes = comm.allgather(own_size)
    own_entries = sum(sizes[: comm.rank]) + np.arange(own_size)
    diagonal = np.zeros(own_size)
    for entry in range(sum(sizes)):
        is_entry = own_entries == entry
        diagonal[is_entry] = covariance(is_entry.astype(float))[is_entry]
    return np.maximum(diagonal, 0.0)
