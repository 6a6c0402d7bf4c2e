"""The bands of predictions from the draws of a posterior, at each of which the models are solved.

A band is then a pair of quantiles, so it needs no linearization and may be lopsided. For the
report, an observation whose fit has curves gains these entries:

    curve_value, curve_lower, curve_upper    the mean of the model, and its 95% credible band
    predictive_lower, predictive_upper       for each row, the 95% interval of a new measurement
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import InputError, SolveError
from pdeflow.inference.bands.band import Band
from pdeflow.inference.bands.curves import predictions_along
from pdeflow.objective.evaluation import Evaluation
from pdeflow.results.fit import Fit
from pdeflow.results.layout import evenly_spread
from pdeflow.results.statistics import LEVEL

type Table = dict[str, Any]

# With this many draws the ends of a 95% band are off by 0.13 standard deviations, which no plot
# shows. Each takes two solves.
_DRAWS_OF_A_PLOT = 400
# The predictions of all draws are held at once, so there are fewer draws if they would exceed this
# many numbers...
_MAX_NUMBERS = 50_000_000
# ...but no fewer than give a 95% interval at all.
_MIN_DRAWS = 200


def solved_at(
    draws: Array, predict: Callable[[Array], Array], size: int, limit: int
) -> tuple[Array, int]:
    """Predict at some draws. Collective.

    Args:
        draws: The variables of each draw, as rows.
        predict: Gives the predictions for one row.
        size: How many predictions that are.
        limit: If there are more draws, about this many are used, evenly spread.

    Returns:
        A row for each draw at which the models could be solved, and the number of the others.
    """
    chosen = evenly_spread(list(draws), min(limit, max(_MIN_DRAWS, _MAX_NUMBERS // max(size, 1))))
    rows = np.empty((len(chosen), size))
    count = 0
    for theta in chosen:
        with contextlib.suppress(SolveError):
            rows[count] = predict(theta)
            count += 1
    return rows[:count], len(chosen) - count


def band_of_draws(rows: Array, level: float) -> Band:
    """The mean, the standard deviation and the central interval of each column."""
    if not len(rows):
        raise SolveError("the predictions cannot be solved at any draw")
    lower, upper = np.quantile(rows, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Band(rows.mean(axis=0), rows.std(axis=0), lower, upper)


def curves_of_draws(estimate: Evaluation, fit: Fit, draws: Array) -> list[Table]:
    """For each observation of a fit, its entries for the report; none if it has no curves."""
    numbers = [number for number, table in enumerate(fit.observations) if "curve_value" in table]
    tables: list[Table] = [{} for _ in fit.observations]
    # The draws stand without them.
    with contextlib.suppress(SolveError, InputError):
        if numbers and len(draws):
            for number, entries in _credible_bands(estimate, fit, numbers, draws).items():
                tables[number] |= entries
            for number, entries in _predictive_intervals(estimate, fit, numbers, draws).items():
                tables[number] |= entries
    return tables


def _credible_bands(
    estimate: Evaluation, fit: Fit, numbers: list[int], draws: Array
) -> dict[int, Table]:
    observations = [estimate.objective.observations[number] for number in numbers]
    tables = [fit.observations[number] for number in numbers]
    predictions = predictions_along(estimate, observations, tables)
    rows, _ = solved_at(draws, predictions.values, predictions.spans[-1].stop, _DRAWS_OF_A_PLOT)
    band = band_of_draws(rows, LEVEL)
    columns = {"curve_value": band.value, "curve_lower": band.lower, "curve_upper": band.upper}
    entries = {}
    for number, table, span in zip(numbers, tables, predictions.spans, strict=True):
        shape = table["curve_value"].shape
        entries[number] = {key: array[span].reshape(shape) for key, array in columns.items()}
    return entries


def _predictive_intervals(
    estimate: Evaluation, fit: Fit, numbers: list[int], draws: Array
) -> dict[int, Table]:
    objective = estimate.objective
    observations = [objective.observations[number] for number in numbers]
    shapes = [fit.observations[number]["data"].shape for number in numbers]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    rng = np.random.default_rng(0)

    def measure(theta: Array) -> Array:
        point = objective.solve(theta, near=estimate)
        data = [each.simulate(point.noise_arguments(each), rng) for each in observations]
        return np.concatenate([each.ravel() for each in data])

    rows, _ = solved_at(draws, measure, int(ends[-1]), _DRAWS_OF_A_PLOT)
    band = band_of_draws(rows, LEVEL)
    lower_ends = np.split(band.lower, ends[:-1])
    upper_ends = np.split(band.upper, ends[:-1])
    return {
        number: {"predictive_lower": lower.reshape(shape), "predictive_upper": upper.reshape(shape)}
        for number, shape, lower, upper in zip(numbers, shapes, lower_ends, upper_ends, strict=True)
    }
