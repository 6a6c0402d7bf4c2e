"""Standard errors from the Fisher information at the estimate.

Let z be the prediction of a datum together with the estimated parameters of its noise law, I the
law's information in z, and w the weight. The Fisher information of the variables theta is

    F = sum over the data of  w (dz/dtheta)^T I (dz/dtheta),

to which priors and costs add their curvature. This is the objective's Gauss-Newton matrix. For many
data, the estimate is normal with the covariance F^-1. In the user's units p that becomes

    D F^-1 D,    D = dp/dtheta.

`identifiability` inverts F within the active bounds and constraints, and `calibration` allows for
estimated variances. A standard error that would mislead is withheld, with a remark that says why.
"""

from dataclasses import dataclass, field

import numpy as np

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.inference.intervals.calibration import (
    calibration_at,
    leverages_at,
    residual_variance,
    sandwich,
)
from pdeflow.inference.intervals.identifiability import inverse_within, redundancies
from pdeflow.inference.intervals.products import ConstrainedInverse
from pdeflow.inference.intervals.propagation import Propagation
from pdeflow.methods.constrained import allowed_violations
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.objective.observe.observation import Observation
from pdeflow.results.statistics import Calibration

FIXED = "fixed"
ON_BOUND = "on a bound"
REDUNDANT = "not identifiable"
VAGUE = "barely determined"

# A constraint is active within this many times the violation that a fit may leave.
_ACTIVE_MARGIN = 100
# A variance that is off by this factor shifts the balance between terms noticeably.
_MAX_VARIANCE_RATIO = 4.0


@dataclass
class Uncertainty:
    """What the information says of the scalar components of an estimate.

    Attributes:
        covariance: Their covariance in the user's units; NaN where it would mislead.
        calibration: What estimated variances do to their intervals.
        warnings: What the fit should warn of.
        remarks: Why a component has no standard error, by its label.
        leverages: How many parameters each observation pays for, besides its Gaussian scale.
        parameter_count: How many scalars the data determine.
        variance: The estimated variance of the data without a noise model, at a weight of 1.
        propagation: What carries the uncertainty over to predictions, if the information is formed.
    """

    covariance: Array
    calibration: Calibration
    warnings: list[str]
    remarks: dict[str, str] = field(default_factory=dict)
    leverages: dict[Observation, float] = field(default_factory=dict)
    parameter_count: int = 0
    variance: float = 1.0
    propagation: Propagation | None = None

    @classmethod
    def unknown(cls, objective: Objective, *warnings: str) -> "Uncertainty":
        """An uncertainty with no standard errors, and with warnings that say why."""
        count = objective.variables.scalar_count
        covariance = np.full((count, count), np.nan)
        return cls(covariance, Calibration.none(count), list(warnings), _fixed_remarks(objective))

    def withhold(self, labels: list[str], which: Mask, remark: str, warning: str) -> None:
        """Give some components no standard error.

        Args:
            labels: The labels of all components.
            which: The components that are meant. If there are none, nothing happens.
            remark: The reason, in a few words.
            warning: The reason in full, with {} for the labels.
        """
        names = [labels[index] for index in np.flatnonzero(which)]
        if not names:
            return
        self.covariance[which, :] = np.nan
        self.covariance[:, which] = np.nan
        self.remarks |= dict.fromkeys(names, remark)
        self.warnings.append(warning.format(", ".join(names)))


def uncertainty_at(point: Evaluation) -> Uncertainty:
    """The uncertainty of a point that minimizes the objective. Collective."""
    objective = point.objective
    if not objective.variables.is_dense:
        return _from_products(point)
    if not objective.observations:
        return Uncertainty.unknown(
            objective, "there are no measurements, so there are no standard errors"
        )
    return _from_matrix(point)


def _from_matrix(point: Evaluation) -> Uncertainty:
    """The uncertainty where F can be formed."""
    variables = point.objective.variables
    information = point.gauss_newton
    normals, warnings = active_constraints(point)
    estimated = np.flatnonzero(~variables.fixed)
    found = redundancies(information[np.ix_(estimated, estimated)], normals[:, estimated])
    groups = [(estimated[members], ways) for members, ways in found]
    on_bound = _on_bound(point)
    for members, _ in groups:
        # The other errors must allow for a redundant variable to move, even from a bound.
        if len(members) > 1 or point.insensitive[members].any():
            on_bound[members] = False

    free = ~on_bound & ~variables.fixed
    inverse = inverse_within(information, free, normals)
    rank = round(np.sum(inverse * information))
    leverages = leverages_at(point, inverse)
    variance = residual_variance(point, leverages)
    covariance = sandwich(point, inverse, variance)
    result = Uncertainty(
        covariance=_in_user_units(point, covariance),
        remarks=_fixed_remarks(point.objective),
        calibration=calibration_at(point, inverse, covariance, leverages, variance),
        warnings=[*warnings, *_variance_warnings(point.objective, variance)],
        leverages=leverages,
        parameter_count=rank + int(on_bound.sum()),
        variance=variance,
        propagation=Propagation(point, free, normals, inverse, covariance, leverages, variance),
    )

    _withhold_on_bound(result, point, on_bound)
    for members, ways in groups:
        which = np.isin(np.arange(variables.size), members) & ~on_bound
        warning = f"{REDUNDANT}: {_cause_of_redundancy(point, members, ways)}"
        result.withhold(variables.labels, which, REDUNDANT, warning)
    _withhold_vague(result, point)
    return result


def _from_products(point: Evaluation) -> Uncertainty:
    """The uncertainty of the scalars beside fields, whose regularization serves as their prior.

    F is known only by its products, so each column of the covariance takes a Krylov solve.
    """
    objective = point.objective
    variables = objective.variables
    count = variables.scalar_count
    result = Uncertainty.unknown(objective)
    observations = objective.observations
    if not observations or not all(observation.has_noise_model for observation in observations):
        if count:
            result.warnings.append(
                "beside a field, standard errors need a noise model for all data"
            )
        return result

    result.warnings += absorbed_noise_warnings(objective)
    normals, warnings = active_constraints(point)
    result.warnings += warnings if count else []
    krylov = ConstrainedInverse(point, normals)
    covariance = np.full((count, count), np.nan)
    for index in np.flatnonzero(krylov.free[:count]):
        unit = np.zeros(variables.size)
        unit[index] = 1.0
        column, gain = krylov.solve(unit)
        # The gain is half the variance, and infinite if F is singular along this variable.
        if gain < np.inf and (gain > 0 or len(normals)):
            covariance[index] = column[:count]
    result.covariance = _in_user_units(point, (covariance + covariance.T) / 2)

    on_bound = _on_bound(point)
    undetermined = np.isnan(result.covariance.diagonal()) & ~on_bound & ~variables.fixed[:count]
    _withhold_on_bound(result, point, on_bound)
    warning = f"{REDUNDANT}: the data do not determine {{}}"
    result.withhold(variables.labels, undetermined, REDUNDANT, warning)
    _withhold_vague(result, point)
    return result


def absorbed_noise_warnings(objective: Objective) -> list[str]:
    """The warning if parameters of the noise are estimated together with a field.

    A field fits a part of the noise, so the level at the joint minimum is too low. If the field can
    fit all data, the objective falls without limit as the level does.
    """
    variables = objective.variables
    of_noise = (objective.in_noise_alone() & ~variables.fixed)[: variables.scalar_count]
    if not (variables.fields and of_noise.any()):
        return []
    labels = ", ".join(variables.labels[index] for index in np.flatnonzero(of_noise))
    return [
        f"the noise ({labels}) is estimated beside a field, which fits a part of it; so it comes "
        "out too small, often by far, and so do all standard errors and bands. Give it as a "
        "number, or fix it"
    ]


def _scalar_slopes(point: Evaluation) -> Array:
    """The diagonal of D for the scalars."""
    variables = point.objective.variables
    return variables.value_slopes(point.theta)[: variables.scalar_count].copy()


def _in_user_units(point: Evaluation, covariance: Array) -> Array:
    slopes = _scalar_slopes(point)
    slopes[point.objective.variables.fixed[: len(slopes)]] = np.nan  # they have no covariance
    return covariance * np.outer(slopes, slopes)


def _fixed_remarks(objective: Objective) -> dict[str, str]:
    return dict.fromkeys(objective.variables.fixed_values(), FIXED)


def _on_bound(point: Evaluation) -> Mask:
    """Which of the estimated scalars are on a bound."""
    variables = point.objective.variables
    return variables.on_bound(point.theta)[: variables.scalar_count]


def active_constraints(point: Evaluation) -> tuple[Array, list[str]]:
    """The normals of the constraints that hold as equalities, and a warning for each inequality."""
    objective = point.objective
    excess, normals = objective.constraints_at(point)
    active = np.abs(excess) <= _ACTIVE_MARGIN * allowed_violations(point, excess, normals)
    rows = [objective.constraints.rows[index] for index in np.flatnonzero(active)]
    warnings = [
        f"constraint {row.number + 1} is active; the errors take it as an equality"
        for row in rows
        if not row.is_equality
    ]
    return normals[active], warnings


def _variance_warnings(objective: Objective, variance: float) -> list[str]:
    """What is amiss with the estimated variance of the data without a noise model."""
    if np.isnan(variance):
        return ["there are too few measurements to estimate the noise level from them"]
    has_absolute_terms = bool(objective.priors) or objective.is_likelihood
    is_near_one = 1 / _MAX_VARIANCE_RATIO < variance < _MAX_VARIANCE_RATIO
    if has_absolute_terms and not is_near_one and variance > 0:
        return [
            "data without a noise model count as if their sigma were 1 beside the priors and "
            f"the other data, but their residuals say {np.sqrt(variance):.2g}; give "
            "them a noise model, whose sigma may be a Parameter"
        ]
    return []


def _cause_of_redundancy(point: Evaluation, members: Indices, ways: int) -> str:
    """Why the data do not determine a set of variables, with {} for their labels."""
    if len(members) > 1:
        return f"the data do not determine {{}}, only combinations of them; fix {ways} of them"
    if point.objective.in_noise_alone()[members].any():
        return (
            "the likelihood does not change with {} here, as with a correlation time far below the "
            "spacing of the data; unless it was started there, the noise law can do without it"
        )
    if point.insensitive[members].any():
        return "no prediction depends on {}; fix it, or measure something else"
    return (
        "the predictions have no slope by {} here, so that is no estimate; the place or "
        "time of a jump never has one, but that of a smooth step does"
    )


def _withhold_on_bound(result: Uncertainty, point: Evaluation, on_bound: Mask) -> None:
    warning = "on a bound, and so without a standard error: {}; the other errors take that as fixed"
    result.withhold(point.objective.variables.labels, on_bound, ON_BOUND, warning)


def _withhold_vague(result: Uncertainty, point: Evaluation) -> None:
    """Withhold errors that span a range over which the model is unlikely to be linear."""
    variables = point.objective.variables
    scalars = slice(variables.scalar_count)
    theta_errors = np.sqrt(result.covariance.diagonal()) / _scalar_slopes(point)
    widths = (variables.upper - variables.lower)[scalars]
    exceeds_bounds = theta_errors > widths / 2
    exceeds_value = variables.log[scalars] & (theta_errors > 1)
    warning = (
        "the data barely determine {}: a standard error would exceed the value or half the range "
        "of the bounds; `pdeflow profile` tells which values they rule out"
    )
    result.withhold(variables.labels, exceeds_bounds | exceeds_value, VAGUE, warning)
