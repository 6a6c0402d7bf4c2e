"""`predict`: anything observable, with a band from a fit or from its posterior."""

from collections.abc import Sequence

import numpy as np

from pdeflow.core.arrays import Array, Indices, Mask, name_rows
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.unknowns.parameter import Unknown, distinct
from pdeflow.errors import InputError
from pdeflow.estimation.reproduction import point_of_fit, require_same_unknowns
from pdeflow.inference.bands.band import (
    Band,
    Predictions,
    Variance,
    band_of,
    dense_errors,
    errors_beside_fields,
    is_on_log_scale,
    krylov_variance,
)
from pdeflow.inference.bands.curvature import is_far_from_linear
from pdeflow.inference.bands.draws import band_of_draws, solved_at
from pdeflow.inference.intervals.uncertainty import uncertainty_at
from pdeflow.inference.posterior.gaussian.approximation import LaplaceApproximation
from pdeflow.models.coupling import unknowns_behind
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.objective.observe.observation import Observation
from pdeflow.objective.observe.probe import Probe
from pdeflow.objective.problem import Problem, objective_of
from pdeflow.results.fit import Fit, fixed_values, start_order
from pdeflow.results.laplace import LaplaceResult
from pdeflow.results.posterior import Posterior, by_label
from pdeflow.results.statistics import LEVEL, Calibration, checked_level

# A band that is narrower than this part of its value is lost in the errors of the solves.
_NARROW = 1e-5
# With this many draws, the ends of a 95% interval are off by 0.04 standard deviations.
_MAX_DRAWS = 4000

_FAR_FROM_LINEAR = (
    "prediction {} is far from linear in the estimates, so its band misleads where it is widest; "
    "the data say little about it there"
)
_ON_BOUND = "the bands take what lies on a bound as known ({}), and may be far too narrow"
_UNSOLVED = "the predictions cannot be solved at {} of {} draws, which the bands leave out"
_UNDETERMINED = "the data do not determine prediction {} in {}, so it has no band there"


def predict(
    problem: Problem,
    fit: Fit | Posterior | LaplaceResult,
    *observations: Observation,
    level: float = LEVEL,
) -> list[Band]:
    """Predict observations at a fit's estimates, each value with a confidence interval.

    The intervals say how well the data determine the model's true values. They come from the
    covariance of the estimates, by linearization, and hold for each value by itself. They leave out
    the noise of a new measurement and the error of the mesh. A warning says where the data do not
    determine a prediction, or where the model is so far from linear that its band misleads.

    For the result of `sample`, the models are solved at up to 4,000 of its draws. The value is then
    the posterior mean, `stderr` the standard deviation, and the interval a credible one between two
    quantiles. For that of `laplace_approximation`, the covariance is the Gaussian's.

    The call is collective, and every rank gets all results. For a fit it costs a few solves of the
    models. Beside a field, each predicted value costs about as much as a step of Newton-CG, or one
    adjoint solve with a Laplace approximation of the same `Problem`.

    Args:
        problem: The problem that was fitted.
        fit: Its result, from `estimate` or `load`, or a posterior of that result.
        *observations: What to predict, at any places and times. They need no data, and may be of
            further models that share the fitted unknowns. A noise law that admits only positive
            predictions, such as `LogNormal`, keeps the band positive. By default they are the
            problem's own.
        level: The confidence level, between 0 and 1.

    Returns:
        For each observation an object with the arrays `value`, `stderr`, `lower` and `upper`, each
        in the shape that its data would have.

    Raises:
        InputError: If the fit has not converged or is not of this problem, or if an observation
            needs an unknown that was not fitted.
        SolveError: If a model cannot be solved at the estimates.

    Example:
        The head at 200 m over the next ten days::

            later = pf.Observation(model, h, pf.Points([200.0]), times=np.linspace(1, 10, 50))
            [band] = pf.predict(problem, fit, later)
            plt.plot(later.times, band.value)
            plt.fill_between(later.times, band.lower, band.upper, alpha=0.3)
    """
    objective = objective_of(problem)
    observations = observations or tuple(objective.observations)
    source = fit
    if isinstance(source, Posterior | LaplaceResult):
        fit = source.fit
    if not isinstance(fit, Fit):
        kind = type(fit).__name__
        raise InputError(f"predict needs a Fit after the problem, or a posterior, not {kind}")
    _check_arguments(objective, fit, observations)
    level = checked_level(level)

    for observation in observations:
        observation.refresh()
    parts = [part for observation in observations for part in observation.parts]
    probes = [Probe(part, part.coordinates, part.times) for part in parts]
    _require_fitted_unknowns(objective, probes)

    with np.errstate(all="ignore"):
        estimate = point_of_fit(objective.fixing(fixed_values(fit)), fit)
        predictions = Predictions(estimate, probes)
        entries = _entries_of(observations, predictions)
        if isinstance(source, Posterior):
            band = _band_of_posterior(estimate, predictions, source, level)
        else:
            values = predictions.values()
            is_log = np.zeros(len(values), dtype=bool)
            for observation, own in zip(observations, entries, strict=True):
                is_log[own] = is_on_log_scale(observation, values[own])
            errors, calibration = _errors(estimate, predictions, values, is_log, entries, source)
            band = band_of(values, errors, calibration, is_log, level)
    return [Band(**{key: array[own] for key, array in vars(band).items()}) for own in entries]


def _check_arguments(objective: Objective, fit: Fit, observations: Sequence[object]) -> None:
    for observation in observations:
        if not isinstance(observation, Observation):
            hint = "; unpack it with *" if isinstance(observation, list | tuple) else ""
            raise InputError(f"predict takes Observations, not {type(observation).__name__}{hint}")
    if not observations:
        raise InputError("there is nothing to predict; pass an Observation")
    require_same_unknowns(objective, fit)
    if not fit.converged:
        raise InputError(
            "no start of this fit converged, so its predictions have no bands; "
            "Problem.predict(fit.values) gives those at its last values"
        )
    if not min(fit.starts, key=start_order).history:
        raise InputError(
            "this fit ended with its first estimate, which does not minimize the objective, so its "
            "predictions have no bands; Problem.predict(fit.values) gives their values"
        )


def _require_fitted_unknowns(objective: Objective, probes: Sequence[Probe]) -> None:
    fitted = objective.variables.unknowns
    needed = [unknown for probe in probes for unknown in probe.parameters]
    needed += [unknown for probe in probes if probe.model for unknown in probe.model.parameters]
    needed = unknowns_behind(needed)
    missing = sorted({unknown.name for unknown in needed} - {unknown.name for unknown in fitted})
    if missing:
        raise InputError(
            f"a prediction needs {', '.join(missing)}, which the fit has not estimated; for a "
            "known value, use a fem.Constant"
        )
    distinct([*fitted, *needed])  # which refuses another declaration under a fitted name


def _entries_of(observations: Sequence[Observation], predictions: Predictions) -> list[Indices]:
    """For each observation, where its values stand among all, in the shape of its data."""
    spans = iter(predictions.spans)
    all_entries: list[Indices] = []
    for observation in observations:
        entries = np.zeros((len(observation.coordinates), *observation.shape), dtype=np.intp)
        for part in observation.parts:
            span = next(spans)
            own = np.arange(span.start, span.stop)
            entries[part.row_numbers] = own.reshape(-1, *observation.shape)
        all_entries.append(entries)
    return all_entries


def _band_of_posterior(
    estimate: Evaluation, predictions: Predictions, posterior: Posterior, level: float
) -> Band:
    """The band from the draws, with a warning if those or their solves are in doubt."""
    objective = estimate.objective
    values = np.column_stack([draws.ravel() for draws in by_label(posterior).values()])
    if not len(values):
        raise InputError("this posterior has no draws yet; the same call of sample continues it")
    draws = objective.variables.to_theta(values)
    rows, failures = solved_at(draws, predictions.values, predictions.spans[-1].stop, _MAX_DRAWS)
    if failures and len(rows):
        announce(objective.comm, _UNSOLVED.format(failures, failures + len(rows)))
    if posterior.warnings:
        announce(objective.comm, f"the bands rest on doubtful draws: {posterior.warnings[0]}")
    return band_of_draws(rows, level)


def _errors(
    estimate: Evaluation,
    predictions: Predictions,
    values: Array,
    is_log: Mask,
    entries: Sequence[Indices],
    source: Fit | LaplaceResult,
) -> tuple[Array, Calibration]:
    """The standard errors and their calibration, with a warning for any that mislead."""
    objective = estimate.objective
    observations = objective.observations
    errors = np.full(len(values), np.nan)
    calibration = Calibration.none(len(values))
    if not observations:
        announce(objective.comm, "the fit has no measurements, so the predictions have no bands")
        return errors, calibration
    if not objective.variables.is_dense:
        if not all(observation.has_noise_model for observation in observations):
            announce(objective.comm, "beside a field, bands need a noise model for all data")
            return errors, calibration
        errors = errors_beside_fields(predictions, values, _variance_function(estimate, source))
    else:
        uncertainty = uncertainty_at(estimate)
        jacobian = predictions.jacobian()
        errors, of_estimated_noise = dense_errors(jacobian, uncertainty)
        if isinstance(source, Fit):  # a Laplace approximation is Gaussian whatever it estimates
            calibration = of_estimated_noise
        assert uncertainty.propagation is not None
        for number, own in enumerate(entries, 1):
            widths = np.nan_to_num(errors[own] * np.isfinite(values[own])).ravel()
            widest = int(own.flat[np.argmax(widths)])
            is_wide = widths.max() > _NARROW * abs(values[widest])
            if is_wide and is_far_from_linear(
                uncertainty.propagation,
                predictions,
                widest,
                values[widest],
                jacobian[widest],
                is_log[widest],
            ):
                announce(objective.comm, _FAR_FROM_LINEAR.format(number))

    # A Laplace approximation ignores the bounds of fields, and has said so.
    variables = objective.variables
    held = variables.unknowns if isinstance(source, Fit) else variables.parameters
    on_bound = _names_on_bounds(estimate, held)
    if on_bound:
        announce(objective.comm, _ON_BOUND.format(", ".join(on_bound)))
    for number, own in enumerate(entries, 1):
        is_open = (np.isnan(errors[own]) & np.isfinite(values[own])).reshape(len(own), -1)
        if is_open.any():
            rows = name_rows(np.flatnonzero(is_open.any(axis=1)))
            announce(objective.comm, _UNDETERMINED.format(number, rows))
    return errors, calibration


def _variance_function(estimate: Evaluation, source: Fit | LaplaceResult) -> Variance:
    """By the eigenpairs, if those are laid out as the estimate is, and else by Krylov solves."""
    if isinstance(source, LaplaceApproximation):
        own_fields = source.estimate.objective.variables.fields
        pairs = zip(own_fields, estimate.objective.variables.fields, strict=True)
        if all(own is other for own, other in pairs):
            return source.gaussian.variance_of
    return krylov_variance(estimate, bounds_hold_fields=isinstance(source, Fit))


def _names_on_bounds(estimate: Evaluation, unknowns: Sequence[Unknown]) -> list[str]:
    """Those of some unknowns that lie on a bound, wholly or in part, apart from those of noise."""
    objective = estimate.objective
    variables = objective.variables
    is_on_bound = variables.on_bound(estimate.theta) & ~objective.in_noise_alone()
    return [
        unknown.name
        for unknown in unknowns
        if variables.anywhere(bool(is_on_bound[variables.slots([unknown])].any()))
    ]
