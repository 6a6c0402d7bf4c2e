"""`choose_weight`: a regularization's weight, by the discrepancy principle or the L-curve.

A fit at the weight w minimizes J = (terms of the states) + w R + (any other terms). It has

    misfit(w) = 2 (terms of the states - saturated loss of the data),    size(w) = R.

The misfit is the deviance of the data; for Gaussian noise, the sum of ((data - y) / sigma)**2. It
grows with w, while the size shrinks.

The *discrepancy principle* (Morozov, 1966) asks for no closer fit than the truth itself would give.
For n data it solves misfit(w) = n.

The *L-curve* (Hansen, 1992) is log size against log misfit. At its corner, more weight begins to
cost much misfit, and less weight much size. The curvature at a point is taken from the circle
through it and its two neighbours. With the steps a and b between the three, it is

    2 (a x b) / (|a| |b| |a + b|).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from pdeflow.core.arrays import Array, as_floats
from pdeflow.errors import InputError, SolveError, unknown_name
from pdeflow.estimation.starts import Plan, StartRun
from pdeflow.methods.base import Method
from pdeflow.methods.newton_cg import NewtonCG
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.objective.problem import Problem, objective_of
from pdeflow.objective.terms.regularization import Regularization

_RULES = ("discrepancy", "l-curve")

# The search for the discrepancy ends after this many fits, which can cross some twenty decades.
_MAX_FITS = 25
# The accuracy of log(misfit / n). Chance moves it by sqrt(2 / n), which is more for most data sets.
_DISCREPANCY_TOLERANCE = 0.01
# If a decade of the weight changes log(misfit) by less than this, the misfit has reached its limit.
_MIN_CHANGE_PER_DECADE = 1e-5
# A secant step keeps this fraction of the bracket from both ends, so that the bracket shrinks.
_BRACKET_MARGIN = 0.1
# This stands in for the misfit of an exact fit, which has no logarithm.
_MIN_MISFIT = 1e-300

# The default L-curve: half decades, for three decades to each side of the given weight.
_CURVE_DECADES = 3
_CURVE_POINTS = 13
# With fewer points, no curvature would have another on each side to stand out from.
_MIN_CURVE_POINTS = 5
# Where points are closer than this fraction of the longest chord, the fits' own errors would make
# a corner.
_MIN_RELATIVE_CHORD = 1e-2


@dataclass(frozen=True)
class WeightChoice:
    """What `choose_weight` returns: the chosen weight, and every fit on the way to it.

    The three arrays have one entry for each fit. Plot `sizes` against `misfits` on log scales to
    see the L-curve.

    Attributes:
        weight: The chosen weight, which is one of `weights`.
        weights: The weights that were tried, in increasing order.
        misfits: The sum of the squared residuals over the noise at each, plus twice any `Cost` of
            a state.
        sizes: The value of the regularization at each, without its weight.
    """

    weight: float
    weights: Array
    misfits: Array
    sizes: Array


def choose_weight(
    problem: Problem,
    regularization: Regularization,
    rule: str = "discrepancy",
    weights: npt.ArrayLike | None = None,
    method: Method | None = None,
) -> WeightChoice:
    """Choose the weight of a regularization by fitting at several, and leave the chosen one set.

    Each fit starts from the end of the last. The unknowns keep their own values, so call `estimate`
    afterwards for the fit at the chosen weight. Collective.

    Args:
        problem: The problem that holds the regularization.
        regularization: An `L2`, `H1` or `TotalVariation` term. The search starts from its weight.
        rule: `"discrepancy"` makes the misfit equal the number of data, within 1%, and needs a
            known noise level for all of them. `"l-curve"` takes the sharpest corner of the size
            against the misfit, on log scales.
        weights: The weights of the L-curve, at least five. By default they are 13, in half decades
            around the regularization's own. The discrepancy principle does not read them.
        method: The method of the fits; by default `NewtonCG()`.

    Returns:
        The chosen `weight`, with the `weights`, `misfits` and `sizes` of all fits.

    Raises:
        InputError: If the regularization is not the problem's, the rule is unknown or does not
            apply to the data, or the weights are too few or not positive.
        SolveError: If a fit does not converge, no weight gives the misfit, or the L-curve has no
            corner. The regularization then keeps the weight that it had.

    Example:
        The weight at which the data are fitted as well as their noise allows::

            smoothness = pf.H1(field, 1e-3)
            problem = pf.Problem(observation, smoothness)
            choice = pf.choose_weight(problem, smoothness)
            fit = pf.estimate(problem, pf.NewtonCG())
    """
    objective = objective_of(problem)
    method = method or NewtonCG()
    if not isinstance(regularization, Regularization) or regularization not in objective.terms:
        raise InputError("choose_weight needs an L2, H1 or TotalVariation term of this problem")
    if rule not in _RULES:
        raise unknown_name("rule", rule, _RULES)
    method.check(objective)

    fits = _Fits(objective, regularization, method)
    given = regularization.weight
    chosen = given
    try:
        with np.errstate(all="ignore"):
            if rule == "discrepancy":
                chosen = _by_discrepancy(fits.misfit_at, given, _expected_misfit(objective))
            else:
                for weight in _curve_weights(given, weights):
                    fits.misfit_at(weight)
                chosen = _corner(*fits.curve())
    finally:
        regularization.weight = chosen
    return WeightChoice(chosen, *fits.curve())


class _Fits:
    """A sequence of fits at different weights, each of which starts from the end of the last."""

    def __init__(
        self, objective: Objective, regularization: Regularization, method: Method
    ) -> None:
        self._objective = objective
        self._regularization = regularization
        self._method = method
        self._theta = objective.variables.start()
        self._misfits: dict[float, float] = {}
        self._sizes: dict[float, float] = {}

    def misfit_at(self, weight: float) -> float:
        """Fit at a weight, note the result, and return its misfit. Collective."""
        self._regularization.weight = weight
        self._objective.refresh()
        start, end = StartRun(Plan(self._objective, self._method), 0, self._theta).run()
        if end is None or not start.converged:
            raise SolveError(f"the fit at the weight {weight:.3g} ended with: {start.status}")
        self._theta = end.theta
        self._misfits[weight] = _misfit(end)
        self._sizes[weight] = end.term_values[self._regularization] / weight
        return self._misfits[weight]

    def curve(self) -> tuple[Array, Array, Array]:
        """The weights so far in increasing order, with their misfits and sizes."""
        weights = sorted(self._misfits)
        misfits = [self._misfits[weight] for weight in weights]
        sizes = [self._sizes[weight] for weight in weights]
        return np.array(weights), np.array(misfits), np.array(sizes)


def _misfit(point: Evaluation) -> float:
    objective = point.objective
    of_states = sum(
        value
        for term, value in point.term_values.items()
        if term.model or term in objective.observations
    )
    saturated = sum(
        observation.comparison.saturated_loss(
            observation.at_data(point.noise_arguments(observation))
        )
        for observation in objective.observations
    )
    return 2 * (of_states - saturated)


# The discrepancy principle


class _Trial(NamedTuple):
    """A fit on log scales, whose `gap` is log(misfit / target)."""

    log_weight: float
    gap: float


def _expected_misfit(objective: Objective) -> float:
    """The misfit that the true model would have, which is the number of data."""
    observations = objective.observations
    applies = all(
        observation.has_known_noise and observation.comparison.law.has_discrepancy_principle
        for observation in observations
    )
    if not observations or not applies:
        raise InputError(
            "the discrepancy principle needs uncensored data with a known sigma under Normal or "
            "LogNormal noise, or counts with a known dispersion; use rule='l-curve'"
        )
    return sum(observation.count for observation in observations)


def _by_discrepancy(misfit_at: Callable[[float], float], weight: float, target: float) -> float:
    """The weight that gives a misfit: by decades until it is bracketed, and then by secants."""
    below: _Trial | None = None
    above: _Trial | None = None
    for _ in range(_MAX_FITS):
        misfit = misfit_at(weight)
        gap = math.log(max(misfit, _MIN_MISFIT) / target)
        if abs(gap) <= _DISCREPANCY_TOLERANCE:
            return weight
        trial = _Trial(math.log(weight), gap)
        if gap > 0:
            previous = above
            above = trial
        else:
            previous = below
            below = trial
        if below is not None and above is not None:
            weight = _secant_weight(below, above)
        elif previous is not None and abs(gap - previous.gap) < _MIN_CHANGE_PER_DECADE:
            break
        else:
            weight *= 0.1 if gap > 0 else 10.0
    cause = "the model cannot fit the data that well" if gap > 0 else "the field is not needed"
    raise SolveError(
        f"no weight gives the misfit {target:g}; it stays near {misfit:.4g}. Either sigma is "
        f"wrong or {cause}"
    )


def _secant_weight(below: _Trial, above: _Trial) -> float:
    """The weight at which the line through both ends of a bracket has no gap."""
    fraction = np.clip(below.gap / (below.gap - above.gap), _BRACKET_MARGIN, 1 - _BRACKET_MARGIN)
    return math.exp(below.log_weight + (above.log_weight - below.log_weight) * fraction)


# The L-curve


def _curve_weights(around: float, weights: npt.ArrayLike | None) -> list[float]:
    """The weights in decreasing order, since the most regularized fit is the easiest to start."""
    if weights is None:
        weights = around * np.logspace(-_CURVE_DECADES, _CURVE_DECADES, _CURVE_POINTS)
    increasing = np.unique(as_floats(weights, "weights"))
    are_positive = np.all(np.isfinite(increasing) & (increasing > 0))
    if len(increasing) < _MIN_CURVE_POINTS or not are_positive:
        raise InputError("an L-curve needs at least five different, positive weights")
    return [float(weight) for weight in increasing[::-1]]


def _corner(weights: Array, misfits: Array, sizes: Array) -> float:
    """The weight at which the L-curve has its greatest curvature."""
    steps = np.diff(np.log(np.column_stack((misfits, sizes))), axis=0)
    before = steps[:-1]
    after = steps[1:]
    chords = np.linalg.norm([before, after, before + after], axis=2)
    cross = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
    is_resolved = chords.min(axis=0) > _MIN_RELATIVE_CHORD * chords.max()
    curvatures = np.where(is_resolved, 2 * cross / chords.prod(axis=0), -np.inf)
    if not curvatures.max() > 0:
        raise SolveError(
            f"the L-curve has no corner between the weights {weights[0]:.3g} and {weights[-1]:.3g}"
        )
    return float(weights[1 + int(np.argmax(curvatures))])
