"""Tests of whether the model explains the data, and Akaike's criterion.

The noise laws give residuals r that are standard normal under the right model.

The *chi-square test* covers the observations whose noise is known. With the weights w,

    chi_square = sum w r**2,    freedom = sum over observations of (count - leverage),

and the p-value is the chance of a greater chi_square. Beside fields the leverages are not known and
count as zero, so the test errs towards passing.

The *test of neighbours* finds a wrong model even where an estimated noise level hides it from the
first test. It orders each series of residuals along its most finely sampled axis. For independent
residuals, the products of neighbours are uncorrelated and have the mean zero, so

    z = sum r[i] r[i+1] / sqrt(sum (r[i] r[i+1])**2)

is about standard normal, whatever their variances. The p-value is the chance of a greater z.

*Akaike's criterion* (Akaike, 1974) for k parameters that the data determine is

    AIC = -2 log L + 2 k,

where L is the likelihood of the data alone, without priors and costs.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from pdeflow.core.arrays import Array
from pdeflow.inference.intervals.uncertainty import Uncertainty
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.noise.least_squares import implied_deviance
from pdeflow.objective.objective import Objective
from pdeflow.objective.observe.observation import Observation
from pdeflow.results.statistics import Goodness

type Table = dict[str, Any]

# Residuals this small beside the data are the errors of the solves, which do have a pattern.
_EXACT_FIT = 1e-4
# Leverages that add up to a whole number do so only within round-off.
_FREEDOM_DECIMALS = 6


def goodness_at(point: Evaluation, uncertainty: Uncertainty, tables: Sequence[Table]) -> Goodness:
    """How well an estimate explains the data.

    Args:
        point: The estimate.
        uncertainty: Its uncertainty, which has the leverages and the number of parameters.
        tables: The rows of each observation, as in `Fit.observations`.
    """
    objective = point.objective
    observations = objective.observations
    parameter_count = uncertainty.parameter_count
    if not all(observation.has_noise_model for observation in observations):
        parameter_count += 1  # the variance that such data share
    # Counting the parameters takes the whole information matrix.
    aic = _deviance(point) + 2 * parameter_count if objective.variables.is_dense else math.nan
    chi_square, freedom = _chi_square(point, uncertainty, tables)
    correlation, pattern_p_value = _neighbour_test(tables)
    return Goodness(
        data_count=sum(int(observation.measurements.used.sum()) for observation in observations),
        parameter_count=parameter_count,
        aic=aic,
        chi_square=chi_square,
        freedom=freedom,
        p_value=float(scipy.special.chdtrc(freedom, chi_square)),
        neighbour_correlation=correlation,
        pattern_p_value=pattern_p_value,
    )


def _chi_square(
    point: Evaluation, uncertainty: Uncertainty, tables: Sequence[Table]
) -> tuple[float, float]:
    """The statistic and its degrees of freedom; both are NaN if there is nothing to test."""
    chi_square = 0.0
    freedom = 0.0
    for observation, table in zip(point.objective.observations, tables, strict=True):
        if has_chi_square_test(observation, point.objective):
            used = observation.measurements.used
            squares = table["residual"].reshape(used.shape)[used] ** 2
            chi_square += float(observation.measurements.weights[used] @ squares)
            freedom += observation.count - uncertainty.leverages.get(observation, 0.0)
    freedom = round(freedom, _FREEDOM_DECIMALS)
    if freedom <= 0:
        return math.nan, math.nan
    return chi_square, freedom


def has_chi_square_test(observation: Observation, objective: Objective) -> bool:
    """Whether the chi-square test covers an observation."""
    variables = objective.variables
    # An estimated noise level makes the mean square of the residuals 1, however poor the fit is.
    is_known = variables.fixed[variables.slots(observation.noise_unknowns)].all()
    return observation.noise.has_chi_square_test and bool(is_known)


def _deviance(point: Evaluation) -> float:
    """-2 log L of the data alone; those without a noise model get their likeliest variance."""
    values = point.term_values
    observations = point.objective.observations
    modelled = [observation for observation in observations if observation.has_noise_model]
    plain = [observation for observation in observations if not observation.has_noise_model]
    deviance = 2 * sum(values[observation] for observation in modelled)
    if plain:
        squares = 2 * sum(values[observation] for observation in plain)
        count = sum(observation.count for observation in plain)
        deviance += implied_deviance(squares, count)
        # A weight divides its datum's variance, which shows in the constant of the density.
        tables = [observation.measurements for observation in plain]
        deviance -= sum(np.log(table.weights[table.used]).sum() for table in tables)
    return float(deviance) if math.isfinite(deviance) else math.nan


def _neighbour_test(tables: Sequence[Table]) -> tuple[float, float]:
    """The correlation of neighbouring residuals, and the chance of one so high."""
    all_series = [series for table in tables for series in _ordered_residuals(table)]
    products = np.concatenate([np.zeros(0), *(series[1:] * series[:-1] for series in all_series)])
    spread = np.linalg.norm(products)
    if not spread > 0:
        return math.nan, math.nan
    # Residuals far below the noise may have any pattern, so a mean square counts as 1 at least.
    squares = sum(max(float(series @ series), len(series)) for series in all_series)
    correlation = products.sum() / squares
    z = products.sum() / spread
    return float(correlation), float(scipy.special.ndtr(-z))


def _ordered_residuals(table: Table) -> list[Array]:
    """A series of residuals for each component, unless that is fitted exactly."""
    rows = len(table["data"])
    axes = [*table["coordinates"].T, table.get("times", np.zeros(rows))]
    # The first key of `lexsort` varies fastest, so neighbours lie along the finest axis.
    finest_first = sorted(axes, key=lambda axis: -len(np.unique(axis)))
    order = np.lexsort(finest_first)

    def by_component(key: str) -> Array:
        return np.asarray(table[key].reshape(rows, -1)[order].T)

    all_series = []
    for residuals, data, predictions in zip(
        by_component("residual"), by_component("data"), by_component("prediction"), strict=True
    ):
        used = np.isfinite(residuals)
        if not is_exact(data[used], predictions[used]):
            all_series.append(residuals[used])
    return all_series


def is_exact(data: Array, predictions: Array) -> bool:
    """Whether some data are fitted so closely that their residuals are no noise."""
    return not np.linalg.norm(data - predictions) > _EXACT_FIT * np.linalg.norm(data)
