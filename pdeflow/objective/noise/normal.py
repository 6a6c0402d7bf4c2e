"""Gaussian noise, on the data themselves or on their logarithms.

With the standardized error r = (y - data) / sigma,

    l = log(sigma) + log(2 pi) / 2 + r**2 / 2.

Since E[r] = 0 and E[r**2] = 1, the information in (y, sigma) is diag(1, 2) / sigma**2.

The log-normal law is the same in log(y) and log(data). The change of variables adds log(data) to
the loss, so that likelihoods under the two laws can be compared.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.special

from pdeflow.core.arrays import Array
from pdeflow.objective.noise.admissible import POSITIVE
from pdeflow.objective.noise.law import Noise, Triangle
from pdeflow.objective.noise.parameter import NoiseParameter, NoiseValue


class Normal(Noise):
    """Additive Gaussian noise, for the `noise` of an `Observation`.

    A datum with the prediction y adds its negative log-likelihood to the objective::

        log(sigma) + log(2 pi) / 2 + ((data - y) / sigma)**2 / 2

    With a known sigma, a fit is tested by chi-square. With an estimated one, the intervals of the
    other parameters come from Student's t.

    Args:
        sigma: The standard deviation, in the units of the data. It is a positive number, an array
            with one for each row, component or datum, or a scalar `Parameter` to estimate, best
            with `log=True`. Several observations may share that parameter. It may also be any UFL
            expression of parameters and the state, which is sampled like the observable.
        correlation: The correlation time tau, in the unit of the observation's `times`, and in any
            of the forms of `sigma`. Errors at one place, in one experiment and component, then have
            the correlation `exp(-|t1 - t2| / tau)`. By default all errors are independent.

    Attributes:
        sigma: The `Parameter`, the expression, or the known values as an array.

    Raises:
        InputError: If an argument is a `Parameter` that is not positive. Other values are checked
            by the `Observation`.

    Example:
        A known level, an estimated one, one that grows with the state, and a drifting sensor::

            known = pf.Normal(0.05)
            sigma = pf.Parameter(mesh, "sigma", 0.1, log=True)
            estimated = pf.Normal(sigma)
            growing = pf.Normal(sigma + pf.Parameter(mesh, "b", 0.1, log=True) * u)
            drifting = pf.Normal(sigma, correlation=pf.Parameter(mesh, "tau", 1.0, log=True))
    """

    name = "normal"
    has_chi_square_test = True
    has_discrepancy_principle = True
    if_too_wide = "Normal(sigma) with a Parameter, or an expression such as a + b * u, estimates it"
    if_growing = "Normal(a + b * u) or LogNormal(sigma) allows for that"

    def __init__(self, sigma: NoiseValue, correlation: NoiseValue | None = None) -> None:
        self._correlation_time = None
        if correlation is not None:
            self._correlation_time = NoiseParameter(
                "correlation", correlation, noun="correlation time"
            )
        # Beside an estimated correlation time, the estimate of sigma does not follow chi-square.
        is_scale = self._correlation_time is None or self._correlation_time.is_known
        scale = NoiseParameter("sigma", sigma, noun="noise level", is_gaussian_scale=is_scale)
        super().__init__(scale)
        self.sigma = scale.value

    @property
    def correlation_time(self) -> NoiseParameter | None:
        return self._correlation_time

    def transformed(self, values: Array) -> tuple[Array, Array | float, Array | float]:
        """Data or predictions on the scale on which the errors add, with two derivatives."""
        return values, 1.0, 0.0

    def displaced(self, y: Array, errors: Array) -> Array:
        """The data that have some errors on that scale."""
        return y + errors

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        [sigma] = phi
        return np.log(sigma) + math.log(2 * math.pi) / 2 + ((y - data) / sigma) ** 2 / 2

    def slopes(self, y: Array, phi: Sequence[Array], data: Array) -> Sequence[Array]:
        [sigma] = phi
        r = (y - data) / sigma
        return [r / sigma, (1 - r**2) / sigma]

    def curvatures(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        [sigma] = phi
        r = (y - data) / sigma
        variance = sigma**2
        return [[1 / variance], [-2 * r / variance, (3 * r**2 - 1) / variance]]

    def information(self, y: Array, phi: Sequence[Array]) -> Triangle:
        [sigma] = phi
        variance = sigma**2
        return [[1 / variance], [0.0, 2 / variance]]

    def draw(self, y: Array, phi: Sequence[Array], rng: np.random.Generator) -> Array:
        [sigma] = phi
        return self.displaced(y, sigma * rng.standard_normal(y.shape))

    def log_tail(self, y: Array, phi: Sequence[Array], limit: Array, side: int) -> Array:
        [sigma] = phi
        distance = self.transformed(y)[0] - self.transformed(limit)[0]
        return np.asarray(scipy.special.log_ndtr(side * distance / sigma))

    def quantile(self, y: Array, phi: Sequence[Array], probability: Array, side: int) -> Array:
        [sigma] = phi
        return self.displaced(y, -side * sigma * scipy.special.ndtri(probability))

    def simulate(self, y: Array, phi: Sequence[Array], rng: np.random.Generator) -> Array:
        # The formula takes any y. So every row uses up one random number, and its noise does not
        # depend on which other rows have a prediction.
        return self.draw(y, phi, rng)


class LogNormal(Normal):
    """Multiplicative noise, for the `noise` of an `Observation`.

    The logarithm of a datum is normal around the logarithm of its prediction y, which is therefore
    the median. Data and predictions must be positive. A datum adds to the objective::

        log(sigma) + log(2 pi) / 2 + (log(data / y) / sigma)**2 / 2 + log(data)

    Args:
        sigma: The standard deviation of the natural logarithm; if it is small, the relative error.
            It is a positive number, an array with one for each row, component or datum, a scalar
            `Parameter` to estimate, best with `log=True`, or an expression, as for `Normal`.
        correlation: The correlation time of the logarithms, as for `Normal`. By default all errors
            are independent.

    Attributes:
        sigma: The `Parameter`, the expression, or the known values as an array.

    Raises:
        InputError: If an argument is a `Parameter` that is not positive. Other values are checked
            by the `Observation`.

    Example:
        Errors of about 5%::

            pf.Observation(model, u, sensors, data=readings, noise=pf.LogNormal(0.05))
    """

    name = "log-normal"
    admitted_data = POSITIVE
    admitted_predictions = POSITIVE
    is_relative = True
    if_too_wide = "LogNormal(sigma) with a Parameter estimates it"

    def transformed(self, values: Array) -> tuple[Array, Array | float, Array | float]:
        return np.log(values), 1 / values, -1 / values**2

    def displaced(self, y: Array, errors: Array) -> Array:
        return y * np.exp(errors)

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        log_data = np.log(data)
        return super().loss(np.log(y), phi, log_data) + log_data

    def slopes(self, y: Array, phi: Sequence[Array], data: Array) -> Sequence[Array]:
        by_log, by_sigma = super().slopes(np.log(y), phi, np.log(data))
        return [by_log / y, by_sigma]

    def curvatures(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        [by_log], [mixed, by_sigma] = super().curvatures(np.log(y), phi, np.log(data))
        slope = self.slopes(y, phi, data)[0]
        return [[by_log / y**2 - slope / y], [mixed / y, by_sigma]]

    def information(self, y: Array, phi: Sequence[Array]) -> Triangle:
        [by_log], sigma_row = super().information(y, phi)
        return [[by_log / y**2], sigma_row]
