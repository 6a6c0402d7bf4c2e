"""The statistics that a fit keeps, as plain data, and the intervals that follow from them.

With a component's standard error, and the quantile t of Student's distribution,

    reach = t sqrt(inflation) error

    on a linear scale    value - reach  to  value + reach
    on a log scale       value / exp(reach / value)  to  value * exp(reach / value)
    for a noise level    value sqrt(inflation freedom / q), at both quantiles q of chi-square

Where several noise levels are estimated, `freedom` is that of Satterthwaite (1946) and Welch
(1947). For a linear model with one noise level, the intervals on a linear scale are exact.
"""

import math
import numbers
from dataclasses import dataclass

import numpy as np

from pdeflow.errors import InputError
from pdeflow.results.named import Numbers

LEVEL = 0.95
"""The confidence level of the summary, and the default of all intervals."""

TOLERABLE_MESH_ERROR = 0.5
"""In standard errors. With this bias, a 95% interval still holds the true value in 92% of fits."""

# A known variance gets one over this many degrees of freedom. Student's t is then normal to
# round-off, and no formula needs a case for infinity.
_MIN_INVERSE_FREEDOM = 1e-15


def checked_level(level: object) -> float:
    """Check the probability of an interval, and return it as a `float`."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"the level must lie between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


@dataclass(frozen=True)
class Goodness:
    """How well the model explains the data, as in `Fit.goodness`. What does not apply is NaN.

    Attributes:
        data_count: How many measured values were fitted.
        parameter_count: How many scalars they determine, an estimated noise level included.
        aic: Akaike's criterion, -2 log L + 2 `parameter_count`, for the data alone. Of two models
            for the same data, the one with the lower is better. A fit of fields has none.
        chi_square: The sum of the squared standardized residuals, over the data whose noise level
            is known.
        freedom: Its degrees of freedom: the number of those data, less their share of the
            parameters. Beside a field it is an upper bound.
        p_value: The probability of so large a `chi_square` if the model and the noise level are
            right. A small one means a poor fit.
        neighbour_correlation: The correlation of successive residuals, along the most finely
            sampled axis. It shows a wrong model even if the noise level is estimated.
        pattern_p_value: The probability of so large a correlation among independent residuals.
    """

    data_count: int
    parameter_count: int
    aic: float
    chi_square: float
    freedom: float
    p_value: float
    neighbour_correlation: float
    pattern_p_value: float

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 log L + log(`data_count`) `parameter_count`; lower is better."""
        return self.aic + (math.log(self.data_count) - 2) * self.parameter_count


@dataclass(frozen=True)
class Calibration:
    """What estimated noise levels do to the interval of each scalar component.

    Each attribute has one entry for each component, in the order of `Fit.values`.

    Attributes:
        inverse_freedom: One over the degrees of freedom of its variance; zero if that is known.
        inflation: The factor that takes the bias of maximum likelihood out of its variance.
        is_noise: 1 if the component is itself a noise level, and otherwise 0.
    """

    inverse_freedom: Numbers
    inflation: Numbers
    is_noise: Numbers

    @classmethod
    def none(cls, count: int) -> "Calibration":
        """The calibration of `count` components whose variances are known."""
        return cls(
            inverse_freedom=np.zeros(count), inflation=np.ones(count), is_noise=np.zeros(count)
        )

    @property
    def freedom(self) -> Numbers:
        """The degrees of freedom of each component; very many for a known variance."""
        return 1 / np.maximum(self.inverse_freedom, _MIN_INVERSE_FREEDOM)

    def student(self, level: float) -> Numbers:
        """Each component's quantile of Student's t, for a two-sided interval of some level.

        Raises:
            InputError: If the level is no number between 0 and 1.
        """
        import scipy.special  # so that a fit opens quickly

        return np.asarray(scipy.special.stdtrit(self.freedom, (1 + checked_level(level)) / 2))

    def intervals(self, values: Numbers, errors: Numbers, log: Numbers, level: float) -> Numbers:
        """The confidence intervals of all components, without regard to their bounds.

        Args:
            values: The estimates, in the user's units.
            errors: Their standard errors, or NaN.
            log: Nonzero for the components on a log scale.
            level: The confidence level.

        Returns:
            The lower and the upper ends, of shape (2, components).
        """
        import scipy.special  # so that a fit opens quickly

        signs = np.array([-1.0, 1.0])
        reach = signs[:, None] * self.student(level) * np.sqrt(self.inflation) * errors
        with np.errstate(all="ignore"):  # the formula for a logarithm is evaluated for all
            ends = np.where(log, values * np.exp(reach / values), values + reach)
        for index in np.flatnonzero(np.logical_and(self.is_noise, np.isfinite(errors))):
            freedom = self.freedom[index]
            quantiles = scipy.special.chdtri(freedom, (1 + signs * level) / 2)
            ends[:, index] = values[index] * np.sqrt(self.inflation[index] * freedom / quantiles)
        return np.asarray(ends)
