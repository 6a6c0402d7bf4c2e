"""Standard errors from the Fisher information at the estimate."""

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.methods.constrained import FEASIBLE, reach
from pdeflow.methods.krylov import Krylov
from pdeflow.objective.cost import Cost
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.noise import LeastSquares
from pdeflow.objective.objective import Objective

# Information below this, relative to that of each parameter alone, is round-off.
_NO_INFORMATION = 1e-11


def covariance_at(objective: Objective, point: Evaluation) -> tuple[Array, list[str]]:
    """The covariance in the user's units, NaN where it would mislead, and why it is. Collective."""
    variables, size = objective.variables, objective.variables.scalar_count
    covariance = np.full((size, size), np.nan)
    if variables.fields:
        return _beside_fields(objective, point)
    if not objective.observations:
        return covariance, ["there are no measurements, so there are no standard errors"]
    information, warnings = point.gauss_newton, []
    on_bound = (point.theta <= variables.lower) | (point.theta >= variables.upper)
    excess, slopes = objective.constraints_at(point)
    holding = np.abs(excess) <= 100 * FEASIBLE * reach(objective, point, slopes)
    inverse, undetermined = _constrained_inverse(information, ~on_bound, slopes[holding])
    for index in np.flatnonzero(holding & ~objective.constraints.is_equality):
        warnings.append(f"constraint {index + 1} is active; the errors take it as an equality")
    names = np.array(variables.labels)
    if on_bound.any():
        warnings.append(
            f"on a bound, and so without a standard error: {', '.join(names[on_bound])}; "
            "the other errors take that as fixed"
        )
    inert = undetermined & (information.diagonal() == 0)
    if inert.any():
        warnings.append(
            f"the predictions have no slope by {', '.join(names[inert])} here, so that is no "
            "estimate; the place or time of a jump never has one, but that of a smooth step does"
        )
    if (traded := undetermined & ~inert).any():
        warnings.append(
            f"the data do not determine {', '.join(names[traded])}: other values fit as well"
        )
    variance = _residual_variance(objective, point, fitted=float(np.sum(inverse * information)))
    if np.isnan(variance):
        warnings.append("there are too few measurements to estimate the noise level from them")
    # Terms without a noise model entered J as if their variance were 1. A sandwich corrects that.
    unscaled = [
        matrix
        for term, matrix in point.term_matrices.items()
        if isinstance(term, Cost) or isinstance(getattr(term, "noise", None), LeastSquares)
    ]
    plain = sum(unscaled, np.zeros((size, size)))
    if len(unscaled) == len(objective.terms) and not variables.prior_precision.any():
        in_theta = variance * inverse
    else:
        in_theta = inverse + (variance - 1) * inverse @ plain @ inverse
    stretch, shown = variables.stretch(point.theta), np.ix_(*[~(on_bound | undetermined)] * 2)
    covariance[shown] = (in_theta * np.outer(stretch, stretch))[shown]
    return covariance, warnings


def _beside_fields(objective: Objective, point: Evaluation) -> tuple[Array, list[str]]:
    """That of the scalars, with the regularization as the fields' prior; one solve for each."""
    variables, count = objective.variables, objective.variables.scalar_count
    covariance, model = np.full((count, count), np.nan), Krylov(objective, point)
    plain = any(isinstance(each.noise, LeastSquares) for each in objective.observations)
    if count and (plain or not objective.observations):
        return covariance, ["beside a field, standard errors need a noise model for all data"]
    for index in np.flatnonzero(model.free[:count]):
        column, gain = model.solve(np.eye(1, variables.size, index)[0], accuracy=1e-5)
        covariance[index] = column[:count] if 0 < gain < np.inf else np.nan
    stretch = variables.stretch(point.theta)[:count]
    covariance = (covariance + covariance.T) / 2 * np.outer(stretch, stretch)
    names = ", ".join(np.array(variables.labels, dtype=str)[np.isnan(covariance.diagonal())])
    return covariance, [
        f"on a bound or undetermined, and so without a standard error: {names}"
    ] * bool(names)


def _constrained_inverse(information: Array, free: Mask, normals: Array) -> tuple[Array, Mask]:
    """As `_pseudo_inverse`, for changes that are orthogonal to the rows of `normals`."""
    # Stiffness across a constraint changes nothing along it, but may make the matrix regular.
    diagonal = np.abs(information.diagonal())
    give = normals**2 @ (1 / np.maximum(diagonal, 1e-8 * diagonal.max() or 1.0))
    normals = normals[give > 0] / np.sqrt(give[give > 0, None])
    inverse, undetermined = _pseudo_inverse(information + normals.T @ normals, free)
    across = inverse @ normals.T
    along = inverse - across @ np.linalg.pinv(normals @ across, hermitian=True) @ across.T
    np.fill_diagonal(along, along.diagonal() * (along.diagonal() > 1e-13 * inverse.diagonal()))
    return along, undetermined


def _pseudo_inverse(information: Array, free: Mask) -> tuple[Array, Mask]:
    """The inverse for the free variables, and which of them a flat direction moves."""
    block = np.ix_(free, free)
    size = np.sqrt(np.abs(information[block].diagonal()))
    scaling = np.outer(*[np.where(size > 0, size, 1.0)] * 2)
    strengths, axes = np.linalg.eigh(information[block] / scaling)
    flat = strengths <= _NO_INFORMATION
    inverse, undetermined = np.zeros_like(information), np.zeros(len(free), dtype=bool)
    inverse[block] = (axes[:, ~flat] / strengths[~flat]) @ axes[:, ~flat].T / scaling
    undetermined[free] = np.linalg.norm(axes[:, flat], axis=1) > 1e-4
    return inverse, undetermined


def _residual_variance(objective: Objective, point: Evaluation, fitted: float) -> float:
    """The noise variance of the observations that have no noise model; 1 if there are none."""
    plain = [each for each in objective.observations if isinstance(each.noise, LeastSquares)]
    if not plain:
        return 1.0
    rows, everything = (
        sum(int(each.measurements.used.sum()) for each in group)
        for group in (plain, objective.observations)
    )
    freedom = rows - round(fitted) * rows / everything
    return 2 * sum(point.term_values[each] for each in plain) / freedom if freedom > 0 else np.nan
