"""Several fits of the same data side by side, by the criteria of Akaike and Schwarz.

Likelihoods can be compared only if they are of the same data. Two fits have the same data if they
use the same values, with the same censoring and weights, however those are ordered and shared among
observations. The times and the places count too where both fits have them; a formula has neither.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from pdeflow.errors import InputError
from pdeflow.results.cells import aligned
from pdeflow.results.fit import Fit
from pdeflow.results.named import Numbers
from pdeflow.results.summary import all_warnings

# Data that a problem file simulates differ by round-off between numbers of ranks.
_SAME_VALUE = 1e-9

# The columns of `Fit.observations` that every fit has or implies, with their words and defaults.
_OF_EVERY_FIT = {
    "data": ("values", math.nan),
    "censored": ("censored rows", 0),
    "weights": ("weights", 1),
}


def comparison(fits: Mapping[str, Fit]) -> str:
    """The table for a terminal, with the best fit by AIC first.

    Args:
        fits: The fits, by the names to show.

    Raises:
        InputError: If a fit has no data, or if those of two fits differ.
    """
    _require_same_data(fits)
    aics = {name: _criteria(fit)[0] for name, fit in fits.items()}
    least_aic, least_bic = np.fmin.reduce([_criteria(fit) for fit in fits.values()])

    rows = [["fit", "objective", "parameters", "AIC", "dAIC", "BIC", "dBIC", ""]]
    for name in sorted(fits, key=lambda name: np.nan_to_num(aics[name], nan=np.inf)):
        fit = fits[name]
        aic, bic = _criteria(fit)
        scores = [aic, aic - least_aic, bic, bic - least_bic]
        rows.append(
            [
                name,
                f"{fit.objective:.10g}",
                str(fit.goodness.parameter_count) if fit.goodness and math.isfinite(aic) else "-",
                *(f"{score:.2f}" if math.isfinite(score) else "-" for score in scores),
                _remark(fit),
            ]
        )
    count = len(_used_data(next(iter(fits.values())))["values"])
    legend = f"{count} data in each; dAIC and dBIC are the distances from the lowest, which is best"
    return "\n".join([*aligned(rows), "", legend])


def _criteria(fit: Fit) -> tuple[float, float]:
    """AIC and BIC, which are NaN unless the fit is a minimum without fields."""
    return (fit.goodness.aic, fit.goodness.bic) if fit.goodness else (math.nan, math.nan)


def _remark(fit: Fit) -> str:
    if not fit.converged:
        return "not converged"
    count = len(all_warnings(fit))
    return f"{count} warning(s)" if count else ""


def _require_same_data(fits: Mapping[str, Fit]) -> None:
    columns = {}
    for name, fit in fits.items():
        if not fit.observations:
            raise InputError(
                f"{name} has no fitted measurements, so it has no likelihood to compare"
            )
        columns[name] = _used_data(fit)
    # Two fits may share a column that a third lacks, so every pair counts.
    for first, second in itertools.combinations(fits, 2):
        difference = _difference(columns[first], columns[second])
        if difference:
            raise InputError(
                f"{first} and {second} are fits of different data, so their likelihoods cannot be "
                f"compared: {difference}"
            )


def _used_data(fit: Fit) -> dict[str, Numbers]:
    """By its word in messages, each column that all observations have, over the fitted values."""
    parts = []
    for table in fit.observations:
        shape = table["data"].shape
        rows, components = np.nonzero(~np.isnan(table["residual"]).reshape(shape[0], -1))
        part = {}
        for key, (word, default) in _OF_EVERY_FIT.items():
            column = np.broadcast_to(table.get(key, default), shape)
            part[word] = column.reshape(shape[0], -1)[rows, components]
        if "times" in table:
            part["times"] = table["times"][rows]
        for axis, coordinates in zip(table["axes"].split(), table["coordinates"].T, strict=True):
            # The number of an experiment says how a problem is written, and not where data are.
            if axis != "experiment":
                part[f"coordinates {axis}"] = coordinates[rows]
        parts.append(part)
    common = [word for word in parts[0] if all(word in part for part in parts)]
    return {word: np.concatenate([part[word] for part in parts]) for word in common}


def _difference(first: dict[str, Numbers], second: dict[str, Numbers]) -> str | None:
    """How the data of two fits differ, in words, if they do."""
    counts = len(first["values"]), len(second["values"])
    if counts[0] != counts[1]:
        return f"they have {counts[0]} and {counts[1]} values"
    words = [word for word in first if word in second]
    # One more column at a time, so that the message names the first that differs.
    for count, word in enumerate(words, 1):
        left, right = (
            _sorted_rows([data[each] for each in words[:count]]) for data in (first, second)
        )
        if not np.allclose(left, right, rtol=_SAME_VALUE, atol=0):
            return f"their {word} differ"
    return None


def _sorted_rows(columns: list[Numbers]) -> Numbers:
    """Some columns in the order of their values, in which round-off breaks no tie."""
    table = np.array(columns, dtype=float)
    keys = np.vstack((table.astype(np.float32), table))
    return table.take(np.lexsort(keys[::-1]), axis=1)  # the last key decides first
