"""Finds the times at which some functions change their signs, down to neighbouring floats."""

from collections.abc import Callable

import numpy as np

from pdeflow.core.arrays import Array, Indices

type Functions = Callable[[Array], Array]
"""Takes times, and gives a row of values for each function."""

_SAMPLES, _MOST_SAMPLES = 4096, 2**20
# With fewer samples than this for each root, others may hide between them.
_SAMPLES_PER_ROOT = 8
# Nine cuts into 64 sections narrow any bracket by 2**54.
_SECTIONS, _CUTS = 64, 9
_MOST_ROUNDS = 6
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def sign_changes(
    evaluate: Functions, start: float, end: float, hints: Array
) -> tuple[Indices, Array]:
    """Which function changes its sign, and the last time before it does.

    A pulse may begin and end between two samples. So the search is repeated with samples at the
    `hints`, at the roots that it has, and where a function dips towards zero: the tip of
    abs(t - 5) shows the pulse abs(t - 5) < 0.001.
    """
    count = _SAMPLES
    samples = np.union1d(irregular_times(start, end, count), hints.clip(start, end))
    found = 0
    for _ in range(_MOST_ROUNDS):
        values = evaluate(samples)
        which, left = np.nonzero(np.diff(values > 0))
        dips = _dips(samples, values)
        if len(which) == found == 0:
            roots = np.zeros(0)
        elif len(which) != found:
            roots = _narrowed(evaluate, which, samples[left], samples[left + 1])
        if len(which) == found and not len(dips):
            break
        found = len(which)
        samples = np.unique(np.concatenate([samples, roots, dips]))
        if np.bincount(which, minlength=1).max() * _SAMPLES_PER_ROOT > count < _MOST_SAMPLES:
            count *= 2 * _SAMPLES_PER_ROOT
            samples = np.union1d(samples, irregular_times(start, end, count))
    return which, roots


def irregular_times(start: float, end: float, count: int) -> Array:
    """Nearly even samples, to which no periodic function looks slower than it is."""
    places = np.arange(count) + (np.arange(count) ** 2 * _GOLDEN_RATIO) % 1
    return np.append(start + (end - start) * places / count, end)


def _narrowed(evaluate: Functions, which: Indices, low: Array, high: Array) -> Array:
    rows = np.arange(len(which))
    for _ in range(_CUTS):
        times = np.linspace(low, high, _SECTIONS + 1, axis=1)
        is_positive = evaluate(times.ravel()).reshape(-1, *times.shape)[which, rows] > 0
        left = np.diff(is_positive).argmax(axis=1)
        low, high = times[rows, left], times[rows, left + 1]
    return low


def _dips(samples: Array, values: Array) -> Array:
    """The vertices of the parabolas through three samples of one sign, if those may reach zero."""
    sizes, is_positive = np.abs(values), values > 0
    before, middle, after = sizes[:, :-2], sizes[:, 1:-1], sizes[:, 2:]
    keeps_sign = ~(np.diff(is_positive[:, :-1]) | np.diff(is_positive[:, 1:]))
    is_dip = keeps_sign & (middle < before) & (middle <= after) & (2 * middle < before + after)
    which, left = np.nonzero(is_dip & (middle > 0))
    first, second, third = (samples[left + offset] for offset in range(3))
    fall = (middle - before)[which, left] / (second - first)
    rise = (after - middle)[which, left] / (third - second)
    vertices = (first + second) / 2 + (third - first) / 2 * fall / (fall - rise)
    may_reach_zero = middle[which, left] < np.maximum(-fall, rise) * (third - first)
    return np.asarray(vertices[may_reach_zero & np.isfinite(vertices)])
