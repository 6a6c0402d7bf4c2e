"""Student's t, for data with outliers.

With r = (y - data) / sigma and nu degrees of freedom,

    l = log(sigma) + log(nu pi) / 2 - log(Gamma((nu + 1) / 2) / Gamma(nu / 2))
        + (nu + 1) / 2 log(1 + r**2 / nu).

The information is that of Lange, Little and Taylor (1989). Far from the data the slope of l fades,
while the information does not, so Fisher's steps would hardly move. The methods therefore weigh a
datum by (nu + 1) / (nu + r**2), as iteratively reweighted least squares does. That parabola lies
above l, and has its minimum at the datum.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np
import scipy.special

from pdeflow.core.arrays import Array
from pdeflow.objective.noise.gamma_function import digamma_excess, log_rising_ratio
from pdeflow.objective.noise.law import (
    ABOVE,
    BELOW,
    Noise,
    Triangle,
    normal_scores,
)
from pdeflow.objective.noise.parameter import NoiseParameter, NoiseValue
from pdeflow.objective.noise.variant import Tethered

# Beyond this many degrees of freedom, the formula for their information cancels to few digits, and
# two terms of its series have five.
_MANY_DEGREES = 1e3


class StudentT(Noise):
    """Additive noise with heavy tails, for the `noise` of an `Observation`.

    A datum is its prediction plus sigma times a variable with Student's t distribution, as in
    `scipy.stats.t(freedom, loc=y, scale=sigma)`. An outlier has little effect on the estimates.

    Args:
        sigma: The scale, in the units of the data. It is a positive number, an array with one for
            each row, component or datum, a `Parameter`, or an expression, as for `Normal`.
        freedom: The degrees of freedom, in any of those forms. Few give heavy tails, and 4 is a
            common choice. With many, the law is `Normal`. Data without outliers drive an
            estimate of them to its upper bound, or else to a huge value with no standard error.

    Raises:
        InputError: If an argument is a `Parameter` that is not positive. Other values are checked
            by the `Observation`.

    Example:
        Readings of which a few are wild::

            noise = pf.StudentT(pf.Parameter(mesh, "sigma", 0.1, log=True), freedom=4)
    """

    name = "Student"
    has_chi_square_test = True
    if_too_wide = "StudentT(sigma, freedom) with a Parameter as sigma estimates it"
    if_outlying = "StudentT(sigma, freedom) with fewer degrees of freedom allows for more of them"

    def __init__(self, sigma: NoiseValue, freedom: NoiseValue) -> None:
        scale = NoiseParameter("sigma", sigma, noun="noise level")
        super().__init__(scale, NoiseParameter("freedom", freedom))
        self._is_reweighted = False

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        sigma, nu = phi
        constant = np.log(sigma) + math.log(2 * math.pi) / 2 - log_rising_ratio(nu / 2, 0.5)
        return constant + (nu + 1) / 2 * np.log1p(((y - data) / sigma) ** 2 / nu)

    def slopes(self, y: Array, phi: Sequence[Array], data: Array) -> Sequence[Array]:
        sigma, nu = phi
        r = (y - data) / sigma
        weight = (nu + 1) / (nu + r**2)
        of_constant = 1 / nu - np.log1p(1 / nu) - digamma_excess(nu / 2, 0.5)
        by_freedom = (of_constant + np.log1p(r**2 / nu) - weight * r**2 / nu) / 2
        return [weight * r / sigma, (1 - weight * r**2) / sigma, by_freedom]

    def information(self, y: Array, phi: Sequence[Array]) -> Triangle:
        sigma, nu = phi
        trigammas = scipy.special.polygamma(1, nu / 2) - scipy.special.polygamma(1, (nu + 1) / 2)
        of_freedom = np.where(
            nu < _MANY_DEGREES,
            trigammas / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3)),
            (3.5 - 13 / nu) / nu**4,
        )
        return [
            [(nu + 1) / (nu + 3) / sigma**2],
            [0.0, 2 * nu / (nu + 3) / sigma**2],
            [0.0, -2 / ((nu + 1) * (nu + 3) * sigma), of_freedom],
        ]

    def gauss_newton(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        information = self.information(y, phi)
        if not self._is_reweighted:
            return information
        sigma, nu = phi
        return [[(nu + 1) / (nu * sigma**2 + (y - data) ** 2)], *information[1:]]

    def stand_in(self, width: float) -> Noise:
        law = copy.copy(self)
        law._is_reweighted = True
        return law if self.parameters[-1].is_known else Tethered(law, width)

    def draw(self, y: Array, phi: Sequence[Array], rng: np.random.Generator) -> Array:
        sigma, nu = phi
        return y + sigma * rng.standard_t(nu, y.shape)

    def log_tail(self, y: Array, phi: Sequence[Array], limit: Array, side: int) -> Array:
        sigma, nu = phi
        r = side * (y - limit) / sigma
        with np.errstate(divide="ignore"):
            direct = np.log(scipy.special.stdtr(nu, r))
            # Where that underflows, the tail is the density over the slope of its logarithm.
            far = np.log(sigma * (nu + r**2) / (nu * np.abs(r))) - self.loss(y, phi, limit)
        return np.where(np.isfinite(direct), direct, far)

    def quantile(self, y: Array, phi: Sequence[Array], probability: Array, side: int) -> Array:
        sigma, nu = phi
        return np.asarray(y - side * sigma * scipy.special.stdtrit(nu, probability))

    def residuals(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        return normal_scores(self.log_tail(y, phi, data, BELOW), self.log_tail(y, phi, data, ABOVE))

    def spread(self, y: Array, phi: Sequence[Array]) -> Array:
        # With two degrees of freedom or fewer, there is no standard deviation.
        return np.broadcast_to(phi[0], y.shape)
