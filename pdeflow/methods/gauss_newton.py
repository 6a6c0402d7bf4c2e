"""`GaussNewton`: the reduced-space method."""

from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.methods.base import CONVERGED, Method, Path
from pdeflow.methods.quadratic import Quadratic
from pdeflow.methods.stationarity import gains_little, status_when_stalled
from pdeflow.methods.trust import TrustRadius
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.landscape import Landscape, Point
from pdeflow.objective.objective import Objective


@dataclass(frozen=True)
class GaussNewton(Method):
    """Levenberg-Marquardt steps in a trust region, within the bounds.

    Args:
        tolerance: Stop when a full step would gain less log-likelihood than this.
        max_iterations: The most steps to accept.
    """

    name = "gauss-newton"

    tolerance: float = 1e-8
    max_iterations: int = 500

    def __post_init__(self) -> None:
        self._require_positive("tolerance", "max_iterations")

    @property
    def _against_fields(self) -> str | None:
        return "GaussNewton, which needs a dense matrix of its size"

    def minimize(self, objective: Objective, path: Path[Evaluation]) -> str:
        return levenberg_marquardt(objective, path, self.tolerance, self.max_iterations)


def levenberg_marquardt[P: Point](
    objective: Landscape[P],
    path: Path[P],
    tolerance: float,
    max_iterations: int,
    exact: bool = False,
) -> str:
    """`Method.minimize` for any landscape, on its Gauss-Newton matrix or its `exact` Hessian."""

    def curvature_at(point: P) -> Array:
        return point.hessian if exact else point.gauss_newton

    trust = TrustRadius()
    path.visit(path.point)
    while not trust.stalled:
        point = path.point
        curvature = curvature_at(point)
        model = Quadratic(objective.variables, point.theta, point.gradient, curvature)
        if gains_little(objective, point, model, tolerance):
            return CONVERGED
        if path.iterations >= max_iterations:
            return "iteration limit"
        metric = np.diag(model.scale**-2)
        damping = metric * model.damping_factor(metric, trust.radius)
        theta = model.landing(model.step(damping), damping)
        step = theta - point.theta
        try:
            trial = objective.solve(theta, near=point)
            decrease, promise = point.value - trial.value, model.decrease(step)
            if trust.accepts(decrease, promise, model.length(step), point.round_off):
                curvature_at(trial)  # a point without derivatives is undefined too
                path.visit(trial)
        except SolveError as error:
            trust.reject_undefined(model.length(step), error)
    return status_when_stalled(objective, path.point, tolerance, trust.obstacle)
