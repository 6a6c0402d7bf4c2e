"""Follows one side of a profile likelihood, point by point.

The profile of the component i is

    J_i(place) = min J(theta)    over all theta with theta[i] = place,

within the bounds and the constraints. It is traced by continuation: `steps` chooses a place, the
last points predict the other variables there, and a local fit corrects them.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.estimation.contract import minimize
from pdeflow.inference.profiles.likelihood import Likelihood
from pdeflow.inference.profiles.steps import bound_of, next_step
from pdeflow.methods.base import Method, Path
from pdeflow.methods.constrained import within_constraints
from pdeflow.methods.corners import across_corners
from pdeflow.methods.gauss_newton import GaussNewton
from pdeflow.methods.newton_cg import NewtonCG
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import with_accurate_steps
from pdeflow.results.profiles import Branch, Ending
from pdeflow.results.status import Status

# The log-likelihood that a fit may leave ungained, far below what would move an interval's end.
_FIT_TOLERANCE = 1e-7

# A step whose fit fails is tried at this many lengths, each half of the last.
_MAX_RETREATS = 8


def fit_locally(method: Method, path: Path[Evaluation]) -> Status:
    """Minimize from a path's point, within the constraints and on its time steps. Collective."""
    descend = partial(within_constraints, path, lambda: minimize(method, path), method)
    return across_corners(method, path, first=descend, later=descend)


class ProfileTracer:
    """Extends one branch of a profile. Collective on the objective's ranks.

    Args:
        likelihood: What is profiled.
        branch: It may already have points, and is changed in place.
        watch: Called after each step of each fit; it may raise `Interrupted`.
    """

    def __init__(self, likelihood: Likelihood, branch: Branch, watch: Callable[[], None]) -> None:
        self._likelihood = likelihood
        self._branch = branch
        self._watch = watch
        self._variables = likelihood.objective.variables
        self._method: Method = (
            GaussNewton(_FIT_TOLERANCE) if self._variables.is_dense else NewtonCG()
        )
        # A component without a standard error gives no hint, which a zero says too.
        self._covariances = np.nan_to_num(likelihood.fit.covariance[branch.index])
        # The estimate, on the time steps of the last point.
        self._optimum = likelihood.optimum()
        # The last point, whose states and fields are the first guess for the next.
        self._last = self._optimum

    def advance(self) -> None:
        """Add one point to the branch, or else give it its ending."""
        branch = self._branch
        thetas = np.array([self._theta_of(scalars) for scalars in branch.points])
        error = math.sqrt(self._covariances[branch.index])
        step = next_step(branch, thetas, self._variables, error)
        match step.ending:
            case Ending.UNFINISHED:
                self._add_point(thetas, self._place_at(step.distance, thetas[0]))
            case Ending.CROSSED | Ending.AT_BOUND:
                theta = thetas[0]
                theta[branch.index] = self._place_at(step.distance, theta)
                branch.finish(step.ending, end=self._held_value(theta))
            case Ending.OPEN:
                branch.finish(step.ending, end=None)
            case Ending.FAILED:
                branch.fail(step.reason)

    def _theta_of(self, scalars: list[float]) -> Array:
        """The theta of a point. A branch keeps no fields, so those are the last point's."""
        values = np.append(scalars, self._last.values[len(scalars) :])
        return self._variables.to_theta(values)

    def _held_value(self, theta: Array) -> float:
        """The profiled component, in the user's units."""
        return float(self._variables.to_values(theta)[self._branch.index])

    def _place_at(self, distance: float, estimate: Array) -> float:
        """The profiled variable at a distance from the estimate, or its bound if that is nearer."""
        branch = self._branch
        place = float(estimate[branch.index] + branch.side * distance)
        bound = bound_of(branch, self._variables)
        return min(place, bound) if branch.side > 0 else max(place, bound)

    def _add_point(self, thetas: Array, place: float) -> None:
        """Add the point at a place or, if the fit fails there, one nearer to those known."""
        branch = self._branch
        index = branch.index
        # The points between the estimate and the place, from the inside outwards.
        inner = thetas[branch.side * (place - thetas[:, index]) > 0]
        inner = inner[np.argsort(branch.side * inner[:, index])]
        nearest = inner[-1]
        for _ in range(_MAX_RETREATS):
            # A prediction may overshoot to where the model is undefined.
            for guess in (self._predicted(inner, place), nearest.copy()):
                guess[index] = place
                try:
                    point = self._fit_others(guess)
                    deviance = self._deviance(point)
                except SolveError as error:
                    failure = error
                    continue
                self._last = point
                branch.points.append(point.values[: self._variables.scalar_count].tolist())
                branch.deviances.append(deviance)
                return
            place = (place + nearest[index]) / 2
        branch.fail(f"beyond {self._held_value(nearest):.6g}, {failure}")

    def _predicted(self, inner: Array, place: float) -> Array:
        """A guess along the last two points or, from the estimate alone, along the covariance."""
        variables = self._variables
        index = self._branch.index
        nearest = inner[-1]
        if len(inner) > 1:
            direction = nearest - inner[-2]
        else:
            scalars = slice(variables.scalar_count)
            direction = np.zeros(len(nearest))
            direction[scalars] = self._covariances / variables.value_slopes(nearest)[scalars]
        guess = nearest
        if direction[index] != 0:
            guess = nearest + direction * (place - nearest[index]) / direction[index]
        return np.asarray(np.clip(guess, variables.lower, variables.upper))

    def _fit_others(self, guess: Array) -> Evaluation:
        """The minimum with the profiled variable held as in a guess, on accurate time steps."""
        held = self._optimum.objective.holding(self._branch.index, guess)
        path = Path(held.solve(guess, near=self._last), recorded=slice(0), watch=self._watch)
        while True:
            status = fit_locally(self._method, path)
            if not status.converged:
                raise SolveError(f"the fit ended with: {status}")
            end = path.point
            path.point = with_accurate_steps(end)
            if path.point is end:
                return end

    def _deviance(self, point: Evaluation) -> float:
        """The deviance, with the estimate on the point's time steps so that their errors cancel."""
        optimum = self._optimum
        timelines = point.objective.timelines
        if timelines is not optimum.objective.timelines:
            view = optimum.objective.with_timelines(timelines)
            optimum = view.solve(optimum.theta, near=optimum)
        deviance = self._likelihood.deviance(point, optimum)
        # Only now, so that steps on which the estimate cannot be solved are not kept.
        self._optimum = optimum
        return deviance
