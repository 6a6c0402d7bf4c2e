"""Finds where the smooth functions of time in a model change fast, so that no step passes them.

Error control sees a function only at the stages of a step. If all of them miss a narrow pulse or a
fast decay, the step and its halves agree, and are wrong. So the functions themselves are sampled
densely first, and the time is bisected until a parabola follows each of them roughly.
"""

from collections.abc import Callable

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.models.switches.roots import Functions, irregular_times

# Steps are never longer than this part of the span, so longer intervals need no ends of their own.
LONGEST_STEP = 1 / 64

_SAMPLES = 4096
# Samples close in on each anchor, from the spacing of the others down to 1e-11 of the span.
_APPROACH = 0.5 ** np.arange(12, 37)
_MOST_ANCHORS, _MOST_INTERVALS, _MOST_HALVINGS = 500, 4000, 32
# An interval is resolved if the parabola misses by less than this part of the function's range.
_ROUGH = 0.3
# Or if what it misses is this small a part of the function's whole integral.
_NEGLIGIBLE = 1e-7
# Given steps that miss this part of a function's integral are far too long for it.
_MISSED = 0.05


def resolving_times(evaluate: Functions, edges: Array, centres: Array) -> Array:
    """The ends of the intervals that must be shorter than `LONGEST_STEP`.

    Args:
        evaluate: The functions.
        edges: The start, the switches and the end; the functions are smooth between them.
        centres: Further times near which they may change fast.
    """
    span = edges[-1] - edges[0]
    anchors = np.concatenate([edges, centres])[:_MOST_ANCHORS]
    close = anchors[:, None] + span * np.concatenate([_APPROACH, -_APPROACH])
    samples = np.union1d(irregular_times(edges[0], edges[-1], _SAMPLES), close)
    samples = samples[(edges[0] < samples) & (samples < edges[-1])]
    is_rough = _roughness_test(evaluate, samples, edges)
    counts = np.ceil(np.diff(edges) / (LONGEST_STEP * span)).astype(int)
    pieces = zip(edges, edges[1:], counts + 1, strict=False)
    ends = np.unique(np.concatenate([np.linspace(*each) for each in pieces]))
    needed = np.zeros(0)
    for _ in range(_MOST_HALVINGS):
        rough = is_rough(ends)
        if not rough.any() or len(ends) > _MOST_INTERVALS:
            break
        lows, highs = ends[:-1][rough], ends[1:][rough]
        needed = np.concatenate([needed, lows, (lows + highs) / 2, highs])
        ends = np.union1d(ends, needed)
    return np.setdiff1d(needed, edges)


def is_missed(evaluate: Functions, times: Array, stops: Array) -> bool:
    """Whether steps between some times miss much of a function that the further stops resolve."""

    def integrals(ends: Array) -> tuple[Array, Array]:
        nodes, weights = np.polynomial.legendre.leggauss(2)
        halves = np.diff(ends)[:, None] / 2
        values = np.nan_to_num(evaluate((ends[:-1, None] + halves * (nodes + 1)).ravel()))
        parts = values * (halves * weights).ravel()
        return parts.sum(axis=1), np.abs(parts).sum(axis=1)

    resolved, sizes = integrals(np.union1d(times, stops))
    return bool(np.any(np.abs(integrals(times)[0] - resolved) > _MISSED * sizes))


def _roughness_test(
    evaluate: Functions, samples: Array, edges: Array
) -> Callable[[Array], np.ndarray]:
    """Tells which of the intervals between some ends leave a function unresolved."""

    def finite(times: Array) -> Array:  # a branch that is not taken may overflow
        return np.nan_to_num(evaluate(times), nan=0.0, posinf=0.0, neginf=0.0).clip(-1e150, 1e150)

    values, weights = finite(samples), np.gradient(samples)
    piece = np.searchsorted(edges, samples) - 1
    wholes = np.array([np.bincount(piece, np.abs(row) * weights, len(edges)) for row in values])

    def is_rough(ends: Array) -> np.ndarray:
        starts, sizes = ends[:-1], np.diff(ends)
        interval = np.searchsorted(ends, samples) - 1
        sampled, firsts = np.unique(interval, return_index=True)
        left, middle, right = (
            finite(starts + each * sizes)[:, interval] for each in (0.25, 0.5, 0.75)
        )
        place = 4 * (samples - starts[interval]) / sizes[interval] - 2
        parabola = middle + place * (right - left) / 2 + place**2 * (left + right - 2 * middle) / 2
        misses = np.abs(values - parabola)
        ranges = np.maximum.reduceat(values, firsts, 1) - np.minimum.reduceat(values, firsts, 1)
        is_off = np.maximum.reduceat(misses, firsts, 1) > _ROUGH * ranges
        missed = np.add.reduceat(misses * weights, firsts, 1)
        matters = missed > _NEGLIGIBLE * wholes[:, piece[firsts]]
        # A few samples cannot tell a range, and a step that short sees the function anyway.
        has_samples = np.diff(firsts, append=len(samples)) > 2
        rough = np.zeros(len(sizes), dtype=bool)
        rough[sampled] = np.any(is_off & matters, axis=0) & has_samples
        return rough

    return is_rough
