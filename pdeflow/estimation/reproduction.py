"""Solves again at the end of a start, of which only the values were kept.

A record has neither states nor time steps. Whatever follows a search, such as standard errors and
profiles, therefore begins with `point_of`, even on the group that has just run the start. So it
does not matter which group or which run that was.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import InputError, SolveError
from pdeflow.estimation.refinement import MAX_HALVINGS
from pdeflow.estimation.saved_starts import SavedStart
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import with_accurate_steps, with_halved_steps
from pdeflow.objective.objective import Objective
from pdeflow.results.fit import Fit, Start, field_estimates, start_order

# Other time steps change the objective a little, and other data or another branch of the solution
# change it much. These heuristics part the two. A log-likelihood may differ by this much:
_LIKELIHOOD_MARGIN = 0.05

# Any other objective may differ by this fraction of itself...
_RELATIVE_MARGIN = 1e-2

# ...and, since that of an exact fit is only round-off, by this fraction of the data's squares.
_SIGNAL_MARGIN = 1e-8


def is_reproduced(point: Evaluation, value: float) -> bool:
    """Whether a point's objective has some value, as nearly as time steps allow. Collective."""
    if point.objective.is_likelihood:
        margin = _LIKELIHOOD_MARGIN
    else:
        margin = _RELATIVE_MARGIN * abs(value) + _SIGNAL_MARGIN * point.signal
    return abs(point.value - value) <= margin


def point_of(objective: Objective, saved: SavedStart) -> Evaluation | None:
    """The point at which a start ended, with its states and time steps. Collective.

    Returns:
        The first solution that reproduces the start's objective, or else the one that comes
        closest. None if the start had no objective, or no solve succeeds.
    """
    start = saved.start
    if math.isnan(start.objective):
        return None
    theta = objective.variables.from_names(saved.values)
    # Both are lazy, so nothing is solved beyond the first point that serves.
    routes = (_on_ever_finer_steps(objective, theta), _along_history(objective, theta, start))
    misses: dict[Evaluation, float] = {}
    for route in routes:
        with contextlib.suppress(SolveError):
            for point in route:
                misses[point] = abs(point.value - start.objective)
                if is_reproduced(point, start.objective):
                    return point
    return min(misses, key=misses.__getitem__, default=None)


def require_same_unknowns(objective: Objective, fit: Fit) -> None:
    """Refuse a fit whose unknowns are not those of an objective."""
    names = [unknown.name for unknown in objective.variables.unknowns]
    if names != list(fit.values):
        raise InputError(
            f"the fit is of {', '.join(fit.values)}, but the problem has {', '.join(names)}"
        )


def point_of_fit(objective: Objective, fit: Fit) -> Evaluation:
    """The point of a fit's estimates, solved afresh. Collective.

    Raises:
        InputError: If the objective there is not the fit's.
        SolveError: If it is undefined there.
    """
    best = SavedStart(min(fit.starts, key=start_order), field_estimates(fit))
    point = point_of(objective, best)
    if point is None:
        raise SolveError("the problem cannot be solved at the fit's estimates")
    if not is_reproduced(point, fit.objective):
        raise InputError(
            f"this is not the problem that was fitted: at the estimates its objective is "
            f"{point.value:.10g}, and the fit's is {fit.objective:.10g}. Have the data "
            "changed? Or a prior? If another version of pdeflow made the fit, it may have solved "
            "less accurately"
        )
    if not _has_same_constraints(point, fit):
        raise InputError("this is not the problem that was fitted: its constraints differ")
    return point


def _has_same_constraints(point: Evaluation, fit: Fit) -> bool:
    """Whether the constraints have the fit's bounds and values at its estimates. Collective."""
    objective = point.objective
    constraints = objective.constraints
    if not fit.constraints:  # older fits do not list their relations
        return not constraints.functionals
    bounds = [(given.lower, given.upper) for given in constraints.given]
    if bounds != [(each.lower, each.upper) for each in fit.constraints]:
        return False
    excess, slopes = objective.constraints_at(point)
    changes = objective.variables.largest_changes(slopes, objective.variables.scale_at(point.theta))
    values = constraints.values(excess)
    for row, change in zip(constraints.rows, changes, strict=True):
        value = fit.constraints[row.number].value
        if abs(values[row.number] - value) > _RELATIVE_MARGIN * (abs(value) + change):
            return False
    return True


def _on_ever_finer_steps(objective: Objective, theta: Array) -> Iterator[Evaluation]:
    """The point on accurate time steps, and then after each halving that a start may have made."""
    point = objective.solve_accurately(theta)
    yield point
    if objective.adaptive_models:
        for _ in range(MAX_HALVINGS):
            point = with_halved_steps(point, objective.adaptive_models)
            yield point


def _along_history(objective: Objective, theta: Array, start: Start) -> Iterator[Evaluation]:
    """The point by continuation along the start's own iterates.

    From a model's first guess, Newton's method may fail or find another branch. The history has
    only the scalars, so any fields move in a straight line from their own values.
    """
    variables = objective.variables
    iterates = start.history.get("values", np.zeros((0, variables.scalar_count)))
    first = variables.start()
    point = None
    for fraction, scalars in zip(np.linspace(0, 1, len(iterates)), iterates, strict=True):
        values = variables.to_values(first + fraction * (theta - first))
        values[: len(scalars)] = scalars
        point = objective.solve(variables.to_theta(values), near=point)
    yield with_accurate_steps(objective.solve(theta, near=point), afresh=True)
