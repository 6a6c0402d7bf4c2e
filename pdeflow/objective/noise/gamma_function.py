"""Differences of log Gamma and of its derivative that keep their digits at large arguments.

A dispersion or a number of degrees of freedom grows without bound if the data are Poisson or
normal. The plain differences then cancel, so Stirling's formula is taken out of both terms first.
"""

import math

import numpy as np
import scipy.special

from pdeflow.core.arrays import Array

# From here on, the four terms of each series below leave less than round-off.
_ASYMPTOTIC = 30.0


def log_rising_ratio(k: Array, count: Array | float) -> Array:
    """log(Gamma(k + count) / (Gamma(k) k**count)), which tends to zero as k grows."""
    leading = (k + count - 0.5) * np.log1p(count / k) - count
    return np.asarray(leading + _log_gamma_remainder(k + count) - _log_gamma_remainder(k))


def digamma_excess(k: Array, count: Array | float) -> Array:
    """digamma(k + count) - digamma(k) - log(1 + count / k)."""
    return _digamma_remainder(k + count) - _digamma_remainder(k)


def _log_gamma_remainder(x: Array) -> Array:
    """log Gamma(x), less (x - 1/2) log(x) - x + log(2 pi) / 2."""
    direct = scipy.special.gammaln(x) - (x - 0.5) * np.log(x) + x - math.log(2 * math.pi) / 2
    series = np.polynomial.polynomial.polyval(x**-2.0, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680]) / x
    return np.where(x < _ASYMPTOTIC, direct, series)


def _digamma_remainder(x: Array) -> Array:
    """digamma(x) - log(x)."""
    even = np.polynomial.polynomial.polyval(x**-2.0, [0, -1 / 12, 1 / 120, -1 / 252, 1 / 240])
    return np.where(x < _ASYMPTOTIC, scipy.special.digamma(x) - np.log(x), even - 0.5 / x)
