"""`SteepestDescent`: Algorithms 1 and 2 of Riahi and Al Qattan."""

import math
from dataclasses import dataclass

import numpy as np

from pdeflow.errors import SolveError
from pdeflow.methods.base import CONVERGED, Method, Path
from pdeflow.methods.stationarity import LazyTest, status_when_stalled
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective


@dataclass(frozen=True)
class SteepestDescent(Method):
    """theta - step * gradient, projected on the bounds.

    Args:
        step: The factor of the gradient. A step to an undefined point is halved in any case.
        backtracking: Halve the step until the objective falls.
        tolerance: Stop when a full Gauss-Newton step would gain less log-likelihood than this.
        max_iterations: The most steps.
    """

    name = "descent"

    step: float = 1.0
    backtracking: bool = True
    tolerance: float = 1e-4
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        self._require_positive("step", "tolerance", "max_iterations")

    def minimize(self, objective: Objective, path: Path[Evaluation]) -> str:
        is_stationary = LazyTest(objective, self.tolerance)
        path.visit(path.point)
        while not is_stationary(path.point):
            if path.iterations >= self.max_iterations:
                return "iteration limit"
            following = self._following(objective, path.point)
            if isinstance(following, str):
                return status_when_stalled(objective, path.point, self.tolerance, following)
            path.visit(following)
        return CONVERGED

    def _following(self, objective: Objective, point: Evaluation) -> Evaluation | str:
        """The next point; if there is none, why the last undefined trial was undefined."""
        variables, step, obstacle = objective.variables, self.step, ""
        ceiling = point.value if self.backtracking else math.inf
        while True:
            theta = np.clip(point.theta - step * point.gradient, variables.lower, variables.upper)
            if np.all(np.abs(theta - point.theta) <= 1e-15 * variables.scale):
                return obstacle
            try:
                trial = objective.solve(theta, near=point)
                if trial.value < ceiling and np.isfinite(trial.gradient).all():
                    return trial
            except SolveError as error:
                obstacle = str(error)
            step /= 2
