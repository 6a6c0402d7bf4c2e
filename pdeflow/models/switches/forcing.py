"""Finds where the smooth functions of time in a model change fast, so that no step passes them.

Error control sees a function only at the stages of a step. If all of them miss a narrow pulse or a
fast decay, the step and its halves agree, and are wrong. So the functions themselves are sampled
densely first, and the time is bisected until a parabola follows each of them roughly.

Let q be the parabola through a function f at the three quartiles of an interval. The interval is
*rough*, and is halved, if the samples in it show both

    max |f - q|          >  _SHAPE_TOLERANCE * (max f - min f)
    integral of |f - q|  >  _NEGLIGIBLE_PART * integral of |f| from switch to switch

An exponential exp(a + b t) needs no search, since it matters only within a few 1 / |b| of the edge
at which it is largest.
"""

import itertools

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.models.switches.roots import Functions, irregular_times

# Steps are never longer than this part of the span, so longer intervals need no ends of their own.
LONGEST_STEP = 1 / 64

# The samples across the span. More would find narrower pulses, and cost time in every search.
_SAMPLES = 4096
# Fast changes mostly begin at a switch or a centre, so further samples close in on these anchors,
# from the spacing of the other samples down to about 1e-11 of the span.
_ANCHOR_DISTANCES = 0.5 ** np.arange(12, 37)
# Each anchor costs fifty samples, so later ones than these get none.
_MAX_ANCHORS = 500

# Bisection stops at this many intervals, since each of them costs a step in every solve.
_MAX_INTERVALS = 4000
# This many halvings of the longest step go below the closest of `_ANCHOR_DISTANCES`.
_MAX_HALVINGS = 32
# Fewer samples cannot tell a range, and a step that short sees the function anyway.
_MIN_SAMPLES_PER_INTERVAL = 3

# The parabola may miss by this part of the range. It is loose: error control does the rest.
_SHAPE_TOLERANCE = 0.3
# A miss below this part of the whole integral is ignored, as in the far tail of a bell.
_NEGLIGIBLE_PART = 1e-7
# Given steps that miss this part of a function's integral are far too long for it.
_MAX_MISSED_PART = 0.05
# Values are clipped to this size, so that their sums and products stay finite.
_MAX_VALUE = 1e150

# A sample at this part of each interval is in step with no periodic function, as a half may be.
_UNEVEN_PART = (3 - 5**0.5) / 2

# The stops of an exponential, in its time constants from the edge. The first keeps a step from
# passing a product such as t exp(-t), and beyond the second lies less than `_NEGLIGIBLE_PART`.
_TIME_CONSTANTS = np.array([4.0, 24.0])
# With a larger exponent, of either sign, an exponential is zero or infinite.
_MAX_EXPONENT = 746.0


def resolving_times(evaluate: Functions, edges: Array, centres: Array) -> Array:
    """The ends of the intervals that must be shorter than `LONGEST_STEP`, without the `edges`.

    Args:
        evaluate: The functions.
        edges: The start, the switches and the end; the functions are smooth between them.
        centres: Further times near which they may change fast.
    """
    test = _RoughnessTest(evaluate, _dense_samples(edges, centres), edges)
    ends = _longest_steps(edges)
    needed = np.zeros(0)
    for _ in range(_MAX_HALVINGS):
        is_rough = test.rough_intervals(ends)
        if not is_rough.any() or len(ends) > _MAX_INTERVALS:
            break
        lows = ends[:-1][is_rough]
        highs = ends[1:][is_rough]
        needed = np.concatenate([needed, lows, (lows + highs) / 2, highs])
        ends = np.union1d(ends, needed)
    return np.setdiff1d(needed, edges)


def exponential_times(exponents: Array, edges: Array) -> Array:
    """Like `resolving_times`, for exponentials and a scheme that controls its error.

    Args:
        exponents: Each a + b t at the edges, of shape (functions, edges).
        edges: The start, the switches and the end.
    """
    span = edges[-1] - edges[0]
    times = [np.zeros(0)]
    for exponent in exponents:
        rate = (exponent[-1] - exponent[0]) / span
        if not abs(rate) * LONGEST_STEP * span > _TIME_CONSTANTS[0]:
            continue
        largest = slice(1, None) if rate > 0 else slice(-1)
        offsets = _TIME_CONSTANTS[:, None] / rate
        is_needed = (np.abs(offsets) < np.diff(edges)) & (np.abs(exponent[largest]) < _MAX_EXPONENT)
        times.append((edges[largest] - offsets)[is_needed])
    return np.concatenate(times)


def where_varying(evaluate: Functions, stops: Array, edges: Array) -> Array:
    """The stops between those edges between which some function is not exactly constant.

    Args:
        evaluate: The functions through which the forcing acts, such as a sine times a pulse.
        stops: The times that resolve the forcing.
        edges: The start, the switches and the end.
    """
    ends = np.union1d(edges, stops)
    samples = np.union1d(stops, ends[:-1] + _UNEVEN_PART * np.diff(ends))
    values = evaluate(samples)
    pieces = np.searchsorted(edges, samples)
    changes = (values[:, 1:] != values[:, :-1]).any(axis=0) & (pieces[1:] == pieces[:-1])
    return stops[np.isin(np.searchsorted(edges, stops), pieces[1:][changes])]


def is_missed(evaluate: Functions, times: Array, stops: Array) -> bool:
    """Whether the steps between some times miss much of the integral of a function.

    Args:
        evaluate: The functions.
        times: The ends of the steps.
        stops: Further times, with which the functions are resolved.
    """
    resolved, magnitudes = _gauss_integrals(evaluate, np.union1d(times, stops))
    stepped, _ = _gauss_integrals(evaluate, times)
    return bool(np.any(np.abs(stepped - resolved) > _MAX_MISSED_PART * magnitudes))


def _gauss_integrals(evaluate: Functions, ends: Array) -> tuple[Array, Array]:
    """The integrals of each f and of each |f|, by two Gauss points in every interval."""
    nodes, weights = np.polynomial.legendre.leggauss(2)
    half_widths = np.diff(ends)[:, None] / 2
    times = ends[:-1, None] + half_widths * (nodes + 1)
    values = np.nan_to_num(evaluate(times.ravel()))
    terms = values * (half_widths * weights).ravel()
    return terms.sum(axis=1), np.abs(terms).sum(axis=1)


def _dense_samples(edges: Array, centres: Array) -> Array:
    """Increasing times strictly inside the span, which crowd around the edges and the centres."""
    start = edges[0]
    end = edges[-1]
    anchors = np.concatenate([edges, centres])[:_MAX_ANCHORS]
    offsets = (end - start) * np.concatenate([_ANCHOR_DISTANCES, -_ANCHOR_DISTANCES])
    samples = np.union1d(irregular_times(start, end, _SAMPLES), anchors[:, None] + offsets)
    return np.asarray(samples[(start < samples) & (samples < end)])


def _longest_steps(edges: Array) -> Array:
    """The ends of the fewest equal steps from edge to edge that keep to `LONGEST_STEP`."""
    span = edges[-1] - edges[0]
    step_counts = np.ceil(np.diff(edges) / (LONGEST_STEP * span)).astype(int)
    pieces = [
        np.linspace(start, end, count + 1)
        for (start, end), count in zip(itertools.pairwise(edges), step_counts, strict=True)
    ]
    return np.unique(np.concatenate(pieces))


class _RoughnessTest:
    """The functions at fixed samples, against which any division of the span can be tested."""

    def __init__(self, evaluate: Functions, samples: Array, edges: Array) -> None:
        self._evaluate = evaluate
        self._samples = samples
        self._values = self._finite_values(samples)
        self._weights = np.gradient(samples)

        # A piece reaches from one edge to the next. The integrals of |f| are (functions, pieces).
        self._piece_of_sample = np.searchsorted(edges, samples) - 1
        self._piece_integrals = np.array(
            [
                np.bincount(self._piece_of_sample, np.abs(row) * self._weights, len(edges))
                for row in self._values
            ]
        )

    def rough_intervals(self, ends: Array) -> Mask:
        """Which of the intervals between some increasing ends leave a function unresolved."""
        interval_of_sample = np.searchsorted(ends, self._samples) - 1
        misses = np.abs(self._values - self._parabolas(ends, interval_of_sample))

        # The samples are sorted, so those of an interval are a run that `reduceat` can reduce.
        sampled_intervals, run_starts = np.unique(interval_of_sample, return_index=True)
        highest = np.maximum.reduceat(self._values, run_starts, axis=1)
        lowest = np.minimum.reduceat(self._values, run_starts, axis=1)
        largest_misses = np.maximum.reduceat(misses, run_starts, axis=1)
        is_off = largest_misses > _SHAPE_TOLERANCE * (highest - lowest)

        missed_integrals = np.add.reduceat(misses * self._weights, run_starts, axis=1)
        whole_integrals = self._piece_integrals[:, self._piece_of_sample[run_starts]]
        matters = missed_integrals > _NEGLIGIBLE_PART * whole_integrals

        run_lengths = np.diff(run_starts, append=len(self._samples))
        has_samples = run_lengths >= _MIN_SAMPLES_PER_INTERVAL

        is_rough = np.zeros(len(ends) - 1, dtype=bool)
        is_rough[sampled_intervals] = np.any(is_off & matters, axis=0) & has_samples
        return is_rough

    def _parabolas(self, ends: Array, interval_of_sample: np.ndarray) -> Array:
        """At each sample, the parabolas through the functions at the quartiles of its interval."""
        starts = ends[:-1]
        widths = np.diff(ends)
        left = self._finite_values(starts + 0.25 * widths)[:, interval_of_sample]
        middle = self._finite_values(starts + 0.5 * widths)[:, interval_of_sample]
        right = self._finite_values(starts + 0.75 * widths)[:, interval_of_sample]

        # This coordinate is -1, 0 and 1 at the quartiles.
        s = 4 * (self._samples - starts[interval_of_sample]) / widths[interval_of_sample] - 2
        return np.asarray(middle + s * (right - left) / 2 + s**2 * (left + right - 2 * middle) / 2)

    def _finite_values(self, times: Array) -> Array:
        # A function may overflow at times at which its branch of a conditional is not taken.
        values = np.nan_to_num(self._evaluate(times), nan=0.0, posinf=0.0, neginf=0.0)
        return values.clip(-_MAX_VALUE, _MAX_VALUE)
