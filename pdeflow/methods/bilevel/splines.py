"""One state's samples in one experiment, as a cubic spline."""

from dataclasses import dataclass

import numpy as np
import scipy.interpolate

from pdeflow.core.arrays import Array

LEAST_SAMPLES = 4
_GAP = 8


@dataclass(frozen=True)
class Samples:
    """Values at increasing times.

    Attributes:
        precision: The inverse variances, up to a common factor unless `is_absolute`.
    """

    times: Array
    values: Array
    precision: Array
    is_absolute: bool

    @classmethod
    def merged(cls, times: Array, values: Array, precision: Array, is_absolute: bool) -> "Samples":
        """From rows in any order; replicates become their weighted mean."""
        distinct, group = np.unique(times, return_inverse=True)
        if len(distinct) > 1:  # times such as 0.3 and 3 * 0.1 are replicates too
            is_new = np.diff(distinct, prepend=-np.inf) > 1e-10 * np.ptp(distinct)
            distinct, group = distinct[is_new], (np.cumsum(is_new) - 1)[group]
        summed = np.bincount(group, precision).astype(float)
        return cls(distinct, np.bincount(group, precision * values) / summed, summed, is_absolute)

    def from_exactly(self, time: float, value: float) -> "Samples":
        """The samples after a value that has no error."""
        later = self.times > time + 1e-10 * np.ptp(self.times)
        rows = zip(
            (time, value, 1e6 * self.precision.max()),
            (self.times, self.values, self.precision),
            strict=True,
        )
        times, values, precision = (np.append(first, rest[later]) for first, rest in rows)
        return Samples(times, values, precision, self.is_absolute)

    def gaps(self) -> Array:
        """The rows (start, end) of the intervals that are far longer than those around them."""
        lengths = np.diff(self.times)
        sums = np.convolve(lengths, np.ones(3))
        around = np.maximum(np.append(0.0, sums[: len(lengths) - 1]), np.append(sums[3:], 0.0)) / 3
        starts = np.flatnonzero((lengths > _GAP * around) & (len(lengths) > 5))
        return np.column_stack((self.times[starts], self.times[starts + 1]))

    def _surprises(self) -> tuple[Array, Array]:
        """How far each value is from the cubic through its neighbours, and the noise's part."""
        count = len(self.times) - 4
        near = [slice(first, first + count) for first in (0, 1, 3, 4)]
        middle = slice(2, 2 + count)
        miss, variance = self.values[middle].copy(), 1 / self.precision[middle]
        for own in near:
            others = (self.times[other] for other in near if other != own)
            weight = np.prod([(self.times[middle] - t) / (self.times[own] - t) for t in others], 0)
            miss -= weight * self.values[own]
            variance += weight**2 / self.precision[own]
        return np.abs(miss), np.sqrt(variance)

    def noise_level(self) -> float:
        """The factor on the errors that `precision` gives, as far as the values bear it out."""
        miss, spread = self._surprises()
        seen = float(np.median(miss / spread)) / 0.6745 if len(miss) else 0.0
        return min(1.0, 2 * seen) if self.is_absolute else seen

    def roughness(self, noise_level: float) -> float:
        """The root mean square by which neighbours fail to foretell a value, beyond the noise."""
        miss, spread = self._surprises()
        excess = np.maximum(miss - 4 * noise_level * spread, 0.0)
        if not self.is_absolute:  # a level that was only estimated may itself be unresolved motion
            excess = np.maximum(excess, noise_level * spread / 10)
        return float(np.sqrt(np.mean(excess**2))) if len(miss) else np.inf

    def spline(self, noise_level: float) -> scipy.interpolate.BSpline:
        """The not-a-knot interpolant, or a regression spline with knots to suit the noise."""
        if not noise_level:
            return scipy.interpolate.make_interp_spline(self.times, self.values)
        # FITPACK adds knots only where they are needed, so it keeps a spike that a penalty blurs.
        weights, count = np.sqrt(self.precision) / noise_level, len(self.times)
        allowed = count + np.sqrt(2 * count)
        found = scipy.interpolate.splrep(
            self.times, self.values, weights, s=allowed, full_output=True
        )
        # It spends all that is allowed on smoothness, which biases rates. So its knots are doubled
        # where the samples permit, for a plain least-squares fit.
        knots = found[0][0]
        places = np.searchsorted(self.times, np.unique(knots))
        between = self.times[(places[:-1] + places[1:]) // 2][np.diff(places) >= 8]
        return scipy.interpolate.make_lsq_spline(
            self.times, self.values, np.sort(np.append(knots, between)), w=weights
        )
