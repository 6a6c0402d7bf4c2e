"""The confidence bands of predictions, by the delta method.

A prediction y with the gradient c by the variables has the standard error sqrt(c' V c), where V is
the covariance of the estimate. Its interval is that of a parameter with this error, as
`Calibration` gives it: on a log scale if the noise law says that y is positive.

With scalars alone, one tangent solve for each parameter gives c for all rows. Beside a field each
row takes an adjoint solve for c, and a Krylov solve for V c.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.inference.intervals.products import ConstrainedInverse
from pdeflow.inference.intervals.uncertainty import Uncertainty, active_constraints
from pdeflow.models.base import Model
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import with_accurate_steps
from pdeflow.objective.objective import Objective
from pdeflow.objective.observe.observation import Observation
from pdeflow.objective.observe.probe import Probe
from pdeflow.objective.sums import Sum, grouped
from pdeflow.results.statistics import Calibration

type Variance = Callable[[Array], float]
"""Gives the variance of a function from its gradient, or NaN if that is not determined."""


@dataclass(frozen=True)
class Band:
    """Predictions with their confidence band. Each array has the shape of an observation's data.

    Attributes:
        value: The predictions at the estimates, or their mean over the draws of a posterior.
        stderr: Their standard errors, which the uncertainty of the estimates causes. One is NaN if
            the data do not determine the prediction.
        lower: The lower end of each prediction's confidence interval, or NaN likewise.
        upper: The upper end.
    """

    value: Array
    stderr: Array
    lower: Array
    upper: Array


class Predictions:
    """Some probes at an estimate, as one flat vector of all their values. All is collective.

    Args:
        estimate: The point of a fit. It must have every unknown that the probes need.
        probes: What to predict.
        accuracy: An accuracy of the time steps to settle for, if it is looser than a model's own.

    Attributes:
        spans: Where the values of each probe stand in the vector, row by row.
    """

    def __init__(
        self, estimate: Evaluation, probes: Sequence[Probe], accuracy: float = 0.0
    ) -> None:
        self._estimate = estimate
        self._probes = probes
        objective = Objective(probes)
        objective.refresh()
        # The variables of the probes are some of the estimate's.
        self._slots = estimate.objective.variables.slots(objective.variables.unknowns)
        # Steady states are taken over, and so stay on the branch that the fit has found.
        first = objective.given(estimate.theta[self._slots], estimate.equilibria)
        self._point = with_accurate_steps(first, afresh=True, accuracy=accuracy)

        ends = np.cumsum([0, *(np.prod(probe.shape) for probe in probes)])
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]

    def values(self, theta: Array | None = None) -> Array:
        """The predictions at the estimate, or at other values of its variables."""
        point = self._point
        if theta is not None:
            point = point.objective.solve(theta[self._slots], near=point)
        values = {probe: probe.empty() for probe in self._probes}
        for model, probes in self._by_model().items():
            for snapshot in point.solutions[model].snapshots():
                for probe in probes:
                    probe.read(snapshot, point.own_values(probe), values[probe])
        return np.concatenate([each.ravel() for each in values.values()])

    def jacobian(self) -> Array:
        """The gradient of each prediction by the estimate's variables, which are all scalars."""
        point = self._point
        objective = point.objective
        changes, _ = objective.chain.push(np.eye(len(point.theta)), point.solutions)
        slopes = {probe: probe.empty(len(point.theta)) for probe in self._probes}
        for model, probes in self._by_model().items():
            of_model = changes[objective.slots[model]] if model else changes[:0]
            for snapshot, sensitivity in point.solutions[model].tangent_columns(of_model):
                for probe in probes:
                    own = point.own_values(probe), changes[objective.slots[probe]]
                    probe.read_slopes(snapshot, sensitivity, *own, slopes[probe])
        chain_rule = np.diag(self._value_slopes())[self._slots]
        return np.vstack(
            [(each @ chain_rule).reshape(-1, chain_rule.shape[1]) for each in slopes.values()]
        )

    def gradient(self, index: int) -> Array:
        """One row of `jacobian`, by an adjoint solve, which also serves beside fields."""
        [(probe, span)] = (
            (probe, span)
            for probe, span in zip(self._probes, self.spans, strict=True)
            if span.start <= index < span.stop
        )
        weights = np.zeros(probe.shape)
        weights.flat[index - span.start] = 1.0
        point = self._point
        chain = point.objective.chain
        groups = grouped([probe.weighted(weights)], chain)
        by_values = np.zeros(len(self._estimate.theta))
        by_values[self._slots] = Sum(groups, chain, point.solutions, point.arguments).gradient()
        return by_values * self._value_slopes()

    def _by_model(self) -> dict[Model | None, list[Probe]]:
        by_model: dict[Model | None, list[Probe]] = {}
        for probe in self._probes:
            by_model.setdefault(probe.model, []).append(probe)
        return by_model

    def _value_slopes(self) -> Array:
        return self._estimate.objective.variables.value_slopes(self._estimate.theta)


def is_on_log_scale(observation: Observation, values: Array) -> Mask:
    """Which predictions have a band on a log scale, since their law admits no negative ones."""
    is_positive = not observation.noise.admitted_predictions.contains(np.array(-1.0))
    return is_positive & (values > 0)


def band_of(
    values: Array, errors: Array, calibration: Calibration, is_log: Mask, level: float
) -> Band:
    """The band of predictions with some errors, each on a log scale or a linear one."""
    lower, upper = calibration.intervals(values, errors, is_log.astype(float), level)
    return Band(values, np.where(np.isnan(values), np.nan, errors), lower, upper)


def dense_errors(jacobian: Array, uncertainty: Uncertainty) -> tuple[Array, Calibration]:
    """The standard errors and the calibration of predictions, from their gradients. Collective."""
    propagation = uncertainty.propagation
    assert propagation is not None
    is_finite = np.isfinite(jacobian).all(axis=1)
    gradients = np.where(is_finite[:, None], jacobian, 0.0)
    errors = np.where(is_finite, propagation.errors(gradients), np.nan)
    return errors, propagation.calibration(gradients)


def errors_beside_fields(predictions: Predictions, values: Array, variance: Variance) -> Array:
    """The standard errors of predictions, where the covariance is no matrix."""
    errors = np.full(len(values), np.nan)
    for index in np.flatnonzero(np.isfinite(values)):
        errors[index] = np.sqrt(variance(predictions.gradient(int(index))))
    return errors


def krylov_variance(estimate: Evaluation, bounds_hold_fields: bool = True) -> Variance:
    """The variances at an estimate, each by a Krylov solve with the information."""
    krylov = ConstrainedInverse(estimate, normals=active_constraints(estimate)[0])
    if not bounds_hold_fields:
        krylov.free[estimate.objective.variables.scalar_count :] = True

    def variance(gradient: Array) -> float:
        # The gain is half the variance, and infinite if the information is singular along c.
        _, gain = krylov.solve(gradient)
        return 2 * gain if gain < np.inf else np.nan

    return variance
