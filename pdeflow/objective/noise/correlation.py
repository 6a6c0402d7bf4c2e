"""Gaussian errors with the correlation exp(-|t1 - t2| / tau), at a cost linear in their number.

The data of one place, experiment and component are a *series*. Such errors are a Markov process
(that of Ornstein and Uhlenbeck), so the density of a series is the product of each datum's density
given the one before it. With the standardized error e = (y - data) / sigma, on the law's scale, and
with a prime for the datum before,

    rho = exp(-(t - t') / tau),     fresh = 1 - rho**2,     innovation = e - rho e',

    l = log(sigma) + log(2 pi) / 2 + log(fresh) / 2 + innovation**2 / (2 fresh).

The first datum of a series has rho = 0. Since E[e'] = 0 and E[e'**2] = 1, the Fisher information of
a datum along a change of (y, sigma, tau) is a sum of three squares. With s = d(sigma) / sigma,

      (dy / sigma - rho dy' / sigma')**2 / fresh
    + (rho (s - s') + d(rho))**2 / fresh
    + 2 (s - rho d(rho) / fresh)**2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.points.mesh import SAME_TIME
from pdeflow.objective.noise.loss import ByArgument
from pdeflow.objective.noise.normal import Normal

# The indices of the arguments.
_Y, _SIGMA, _TAU = range(3)


@dataclass(frozen=True)
class Series:
    """How some data follow each other in time.

    Attributes:
        order: The indices of the data, one series after another and each in the order of time.
        before: For each datum, the index of the one before it; its own if it is the first.
        lags: The time since that one; infinite for the first.
    """

    order: Indices
    before: Indices
    lags: Array

    @classmethod
    def of(cls, keys: Array, times: Array) -> "Series":
        """Sort data into series.

        Args:
            keys: Of shape (data, columns). Data with equal rows belong to one series.
            times: The time of each datum. One at `inf` follows no other.
        """
        order = np.lexsort([times, *keys.T])
        follows = (np.diff(keys[order], axis=0) == 0).all(axis=1) & np.isfinite(times[order[1:]])
        later = order[1:][follows]
        before = np.arange(len(times))
        before[later] = order[:-1][follows]
        lags = np.full(len(times), np.inf)
        lags[later] = times[later] - times[before[later]]
        return cls(order, before, lags)

    def repeats(self, times: Array) -> Indices:
        """The data that have the time of the one before them, to round-off."""
        return np.flatnonzero(np.isfinite(self.lags) & (self.lags <= SAME_TIME * np.abs(times)))

    def correlations(self, tau: Array) -> tuple[Array, Array]:
        """For each datum, rho and 1 - rho**2."""
        return np.exp(-self.lags / tau), -np.expm1(-2 * self.lags / tau)

    def draw(self, tau: Array, rng: np.random.Generator) -> Array:
        """Standard normal errors with these correlations."""
        rho, fresh = self.correlations(tau)
        innovations = np.sqrt(fresh) * rng.standard_normal(len(rho))
        # In the order of the series, e - rho e' = innovation is a bidiagonal system.
        bands = [np.ones(len(rho)), np.append(-rho[self.order[1:]], 0.0)]
        errors = np.empty(len(rho))
        errors[self.order] = scipy.linalg.solve_banded((1, 0), bands, innovations[self.order])
        return errors


class CorrelatedLoss:
    """The `Loss` of Gaussian data in series.

    Args:
        law: The law of a single datum.
        z: The arguments y, sigma and tau, each with an entry for each datum or one for all.
        data: The measured values.
        weights: The factor on each datum's l.
        series: How the data follow each other.

    Attributes:
        residuals: The innovations over their standard deviations, which grow with the data.
        least_value: The value if every prediction were its datum.
    """

    def __init__(
        self, law: Normal, z: Sequence[Array], data: Array, weights: Array, series: Series
    ) -> None:
        y, self._sigma, self._tau = np.broadcast_arrays(*z)
        self._weights = weights
        self._before = series.before
        transformed, self._y_slope, self._y_bend = law.transformed(y)
        self._errors = (transformed - law.transformed(data)[0]) / self._sigma

        self._rho, self._fresh = series.correlations(self._tau)
        # Where rho is zero, the lag does not matter and may be infinite.
        self._decay = np.where(self._rho > 0, series.lags / self._tau, 0.0)
        self._rho_slope = self._rho * self._decay / self._tau

        innovations = self._errors - self._rho * self._errors[self._before]
        self._pull = innovations / self._fresh
        self.residuals: Array = -innovations / np.sqrt(self._fresh)
        least = law.saturated_loss([self._sigma], data) + np.log(self._fresh) / 2
        self.least_value = float(weights @ least)
        self.value = self.least_value + float(weights @ self.residuals**2) / 2

    def _to_before(self, values: Array) -> Array:
        """For each datum, the value of the one after it; the transpose of indexing by `before`."""
        return np.bincount(self._before, values, minlength=len(values))

    @cached_property
    def _inner_slopes(self) -> tuple[Array, Array]:
        """The derivatives by e and by rho."""
        pull = self._pull
        by_error = self._weights * pull - self._to_before(self._weights * pull * self._rho)
        by_rho = self._rho * (pull**2 - 1 / self._fresh) - pull * self._errors[self._before]
        return by_error, self._weights * by_rho

    @cached_property
    def slopes(self) -> ByArgument:
        by_error, by_rho = self._inner_slopes
        return {
            _Y: by_error * self._y_slope / self._sigma,
            _SIGMA: (self._weights - by_error * self._errors) / self._sigma,
            _TAU: by_rho * self._rho_slope,
        }

    def action(self, changes: ByArgument, exact: bool) -> ByArgument:
        if exact:
            return self._slope_changes(*(changes.get(index, 0.0) for index in (_Y, _SIGMA, _TAU)))
        squared = self._in_squares(changes)
        return {index: self._square_roots[index].T @ squared for index in changes}

    def matrix(self, jacobians: ByArgument) -> Array:
        squared = self._in_squares(jacobians)
        return squared.T @ squared

    def _in_squares(self, changes: ByArgument) -> Array:
        """The terms whose squares add up to the information, along a change or several."""
        parts = [self._square_roots[index] @ change for index, change in changes.items()]
        return np.asarray(np.sum(parts, axis=0))

    @cached_property
    def _square_roots(self) -> dict[int, scipy.sparse.csr_array]:
        """For each argument, the matrix from its changes to the three terms of each datum."""
        count = len(self._rho)
        diagonal = scipy.sparse.diags_array
        earlier = scipy.sparse.csr_array(
            (self._rho, (np.arange(count), self._before)), (count,) * 2
        )
        nothing = scipy.sparse.csr_array((count, count))
        identity = scipy.sparse.eye_array(count)
        relative = diagonal(1 / self._sigma)
        blocks = {
            _Y: [(identity - earlier) @ diagonal(self._y_slope / self._sigma), nothing, nothing],
            _SIGMA: [nothing, (diagonal(self._rho) - earlier) @ relative, relative],
            _TAU: [
                nothing,
                diagonal(self._rho_slope),
                diagonal(-self._rho * self._rho_slope / self._fresh),
            ],
        }
        of_mean = self._weights / self._fresh
        factors = diagonal(np.sqrt(np.concatenate([of_mean, of_mean, 2 * self._weights])))
        return {index: factors @ scipy.sparse.vstack(rows) for index, rows in blocks.items()}

    def _slope_changes(
        self, y_change: Array | float, sigma_change: Array | float, tau_change: Array | float
    ) -> ByArgument:
        """The derivative of `slopes` along a change of the arguments."""
        rho = self._rho
        fresh = self._fresh
        pull = self._pull
        errors = self._errors
        before = self._before
        weights = self._weights
        by_error, by_rho = self._inner_slopes

        error_change = (self._y_slope * y_change - errors * sigma_change) / self._sigma
        rho_change = self._rho_slope * tau_change
        fresh_change = -2 * rho * rho_change
        innovation_change = error_change - rho * error_change[before] - rho_change * errors[before]
        pull_change = (innovation_change - pull * fresh_change) / fresh

        passed_back = weights * (pull_change * rho + pull * rho_change)
        by_error_change = weights * pull_change - self._to_before(passed_back)
        by_rho_change = weights * (
            rho_change * (pull**2 - 1 / fresh)
            + rho * (2 * pull * pull_change + fresh_change / fresh**2)
            - pull_change * errors[before]
            - pull * error_change[before]
        )

        of_y = by_error_change * self._y_slope + by_error * self._y_bend * y_change
        of_sigma = -by_error_change * errors - by_error * error_change
        rho_bend = self._rho_slope * (self._decay - 2) / self._tau
        return {
            _Y: (of_y - self.slopes[_Y] * sigma_change) / self._sigma,
            _SIGMA: (of_sigma - self.slopes[_SIGMA] * sigma_change) / self._sigma,
            _TAU: by_rho_change * self._rho_slope + by_rho * rho_bend * tau_change,
        }
