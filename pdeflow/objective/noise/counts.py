"""Laws for counts with the mean y: Poisson's, and the negative binomial with the dispersion k.

    Poisson              l = y - data log(y) + log(data!)
    negative binomial    l = (k + data) log(1 + y / k) - data log(y) + log(data!)
                             - log(Gamma(k + data) / (Gamma(k) k**data))

The information about y is one over the variance, which is y or y + y**2 / k. That about k is the
series of Fisher (1941). With q = y / (k + y) and u = 1 - exp(-t), its sum is

    I_kk = integral over t > 0 of  exp(-k t) (-log(1 - q u) - q u) / u.

A count has a whole range of quantiles, from P(X < data) to P(X <= data). Its residual is drawn from
that range, which makes it exactly normal (Dunn and Smyth, 1996).
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.special

from pdeflow.core.arrays import Array, Mask
from pdeflow.objective.noise.admissible import Admissible
from pdeflow.objective.noise.gamma_function import digamma_excess, log_rising_ratio
from pdeflow.objective.noise.law import (
    ABOVE,
    BELOW,
    Noise,
    Triangle,
    normal_scores,
    residual_draws,
)
from pdeflow.objective.noise.parameter import NoiseParameter, NoiseValue
from pdeflow.objective.noise.variant import Tethered

# A mean this close to zero is zero to within the errors of a solve, whatever its sign. Its
# information is taken at this value, since 1 / y would multiply those errors without bound.
_NEGLIGIBLE_MEAN = 1e-6

# A probability below this is about to underflow, and has lost digits.
_MIN_PROBABILITY = 1e-280

# The nodes of the trapezoidal rule for I_kk, in log(k t). They give it three digits or more.
_LOG_NODES = np.arange(-16.0, 3.6, 0.5)
# The nodes are taken in parts, so that an array over them and the data has about this many entries.
_MAX_ENTRIES = 10**6

# Below this x, two terms of the series of -log(1 - x) - x have more digits than the formula.
_SMALL = 1e-4

_IF_NEGATIVE = (
    "where a front undershoots, refine the mesh, or observe a background rate plus "
    "ufl.max_value(u, 0)"
)


def _is_count(values: Array) -> Mask:
    return np.asarray((values >= 0) & (values < np.inf) & (values == np.round(values)))


def _is_mean(values: Array) -> Mask:
    return (values > -_NEGLIGIBLE_MEAN) & (values < np.inf)


def _ratio(data: Array, y: Array) -> Array:
    """data / y, which for a count of zero is zero even where y is."""
    return data / np.where(data > 0, y, 1.0)


class _Counts(Noise):
    """What the laws for counts share."""

    admitted_data = Admissible("counts (whole numbers from zero)", _is_count)
    admitted_predictions = Admissible("zero or more", _is_mean, _IF_NEGATIVE)
    is_relative = True
    has_chi_square_test = True
    has_discrepancy_principle = True

    @abstractmethod
    def _tail(self, y: Array, phi: Sequence[Array], limit: Array, side: int) -> Array:
        """The probability of `log_tail`, for a tail that has some counts and lacks others."""

    def log_tail(self, y: Array, phi: Sequence[Array], limit: Array, side: int) -> Array:
        y = np.maximum(y, 0.0)
        with np.errstate(all="ignore"):
            probability = self._tail(y, phi, limit, side)
            if side == BELOW:
                probability = np.where(limit < 0, 0.0, probability)
            else:
                probability = np.where(limit <= 0, 1.0, probability)
            result = np.log(probability)
            is_far = (probability < _MIN_PROBABILITY) & (limit >= 0) & (y > 0)
            if not is_far.any():
                return np.asarray(result)
            # So far out, the probabilities of the further counts fall as a geometric series.
            first = -self.loss(y, phi, limit)
            second = np.where(limit + side < 0, -np.inf, -self.loss(y, phi, limit + side))
            return np.where(is_far, first - np.log1p(-np.exp(second - first)), result)

    def residuals(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        log_probability = -self.loss(y, phi, data)
        share = residual_draws(len(y))
        fewer = self.log_tail(y, phi, data - 1, BELOW)
        more = self.log_tail(y, phi, data + 1, ABOVE)
        return normal_scores(
            np.logaddexp(fewer, log_probability + np.log(share)),
            np.logaddexp(more, log_probability + np.log1p(-share)),
        )


class Poisson(_Counts):
    """Counts of independent events, for the `noise` of an `Observation`.

    The prediction y is the mean and the variance of the count, as in `scipy.stats.poisson(y)`. The
    data must be whole numbers from zero. A prediction must not be negative, and may be zero only
    where the count is. A fit is tested by chi-square.

    Example:
        Daily cases, of which a known fifth is reported::

            pf.Observation(model, 0.2 * infected, times=days, data=cases, noise=pf.Poisson())
    """

    name = "Poisson"
    if_too_wide = "NegativeBinomial(dispersion) with a Parameter allows for more scatter"
    if_growing = if_too_wide
    if_outlying = if_too_wide

    def __init__(self) -> None:
        super().__init__()

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        # The terms in y are small near the data, so that a large count adds little round-off.
        least = data - scipy.special.xlogy(data, data) + scipy.special.gammaln(data + 1)
        return np.asarray(scipy.special.kl_div(data, np.maximum(y, 0.0)) + least)

    def slopes(self, y: Array, phi: Sequence[Array], data: Array) -> Sequence[Array]:
        return [1 - _ratio(data, y)]

    def curvatures(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        return [[_ratio(data, y**2)]]

    def information(self, y: Array, phi: Sequence[Array]) -> Triangle:
        return [[1 / np.maximum(y, _NEGLIGIBLE_MEAN)]]

    def draw(self, y: Array, phi: Sequence[Array], rng: np.random.Generator) -> Array:
        return rng.poisson(np.maximum(y, 0.0)).astype(float)

    def _tail(self, y: Array, phi: Sequence[Array], limit: Array, side: int) -> Array:
        if side == BELOW:
            return np.asarray(scipy.special.gammaincc(limit + 1, y))
        return np.asarray(scipy.special.gammainc(limit, y))

    def quantile(self, y: Array, phi: Sequence[Array], probability: Array, side: int) -> Array:
        from scipy.stats import poisson  # slow to import, and only censored counts need it

        inverse = poisson.ppf if side == BELOW else poisson.isf
        return np.asarray(inverse(probability, np.maximum(y, _NEGLIGIBLE_MEAN)))


class NegativeBinomial(_Counts):
    """Counts that scatter more than Poisson's, for the `noise` of an `Observation`.

    A count with the prediction y has the mean y and the variance y + y**2 / dispersion. The law is
    `scipy.stats.nbinom(dispersion, dispersion / (dispersion + y))`. Data and predictions are
    restricted as for `Poisson`.

    Args:
        dispersion: The smaller it is, the more the counts scatter. It is a positive number, an
            array with one for each row, component or datum, a `Parameter`, or an expression, as
            for the sigma of `Normal`. Counts that scatter no more than Poisson's drive an estimate
            of it to its upper bound, or else to a huge value with no standard error.

    Raises:
        InputError: If `dispersion` is a `Parameter` that is not positive. Other values are checked
            by the `Observation`.

    Example:
        Cases that come in clusters::

            k = pf.Parameter(mesh, "k", 5.0, bounds=(0.01, 1e6), log=True)
            pf.Observation(model, infected, times=days, data=cases, noise=pf.NegativeBinomial(k))
    """

    name = "negative binomial"
    if_too_wide = "NegativeBinomial(dispersion) with a Parameter estimates it"
    if_growing = if_too_wide
    if_outlying = "NegativeBinomial(dispersion) with a smaller dispersion allows for more of them"

    def __init__(self, dispersion: NoiseValue) -> None:
        super().__init__(NoiseParameter("dispersion", dispersion, noun="dispersion"))

    def stand_in(self, width: float) -> Noise:
        return self if self.parameters[-1].is_known else Tethered(self, width)

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        [k] = phi
        y = np.maximum(y, 0.0)
        constant = scipy.special.gammaln(data + 1) - log_rising_ratio(k, data)
        return np.asarray(constant + (k + data) * np.log1p(y / k) - scipy.special.xlogy(data, y))

    def slopes(self, y: Array, phi: Sequence[Array], data: Array) -> Sequence[Array]:
        [k] = phi
        excess = (data - y) / (k + y)
        by_dispersion = excess - np.log1p(excess) - digamma_excess(k, data)
        return [(1 - _ratio(data, y)) / (1 + y / k), by_dispersion]

    def information(self, y: Array, phi: Sequence[Array]) -> Triangle:
        [k] = phi
        y = np.maximum(y, _NEGLIGIBLE_MEAN)
        return [[1 / (y + y**2 / k)], [0.0, _dispersion_information(y, k)]]

    def draw(self, y: Array, phi: Sequence[Array], rng: np.random.Generator) -> Array:
        [k] = phi
        return rng.poisson(rng.gamma(k, np.maximum(y, 0.0) / k)).astype(float)

    def _tail(self, y: Array, phi: Sequence[Array], limit: Array, side: int) -> Array:
        [k] = phi
        if side == BELOW:
            return np.asarray(scipy.special.betaincc(limit + 1, k, y / (k + y)))
        return np.asarray(scipy.special.betainc(limit, k, y / (k + y)))

    def quantile(self, y: Array, phi: Sequence[Array], probability: Array, side: int) -> Array:
        from scipy.stats import nbinom  # slow to import, and only censored counts need it

        [k] = phi
        inverse = nbinom.ppf if side == BELOW else nbinom.isf
        return np.asarray(inverse(probability, k, k / (k + np.maximum(y, _NEGLIGIBLE_MEAN))))


def _dispersion_information(y: Array, k: Array) -> Array:
    """The integral I_kk of the module's docstring."""
    spacing = _LOG_NODES[1] - _LOG_NODES[0]
    information = np.zeros(len(y))
    parts = min(1 + len(y) * len(_LOG_NODES) // _MAX_ENTRIES, len(_LOG_NODES))
    for kt in np.array_split(np.exp(_LOG_NODES)[:, None], parts):
        u = -np.expm1(-kt / k)
        x = u * y / (k + y)
        remainder = np.where(x < _SMALL, x**2 * (1 / 2 + x / 3), -np.log1p(-x) - x)
        information += np.sum(spacing * kt / k * np.exp(-kt) * remainder / u, axis=0)
    return information
