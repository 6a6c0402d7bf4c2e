"""`GaussNewton`: the reduced-space method."""

from dataclasses import dataclass

import numpy as np

from pdeflow.errors import SolveError
from pdeflow.methods.base import CONVERGED, Method, Path
from pdeflow.methods.quadratic import Quadratic
from pdeflow.methods.stationarity import gains_little, status_when_stalled
from pdeflow.methods.trust import TrustRadius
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

    def minimize(self, objective: Objective, path: Path) -> str:
        trust = TrustRadius()
        path.visit(path.point)
        while not trust.stalled:
            point = path.point
            curvature = point.gauss_newton
            model = Quadratic(objective.variables, point.theta, point.gradient, curvature)
            if gains_little(objective, point, model, self.tolerance):
                return CONVERGED
            if path.iterations >= self.max_iterations:
                return "iteration limit"
            metric = np.diag(model.scale**-2)
            damping = metric * model.damping_factor(metric, trust.radius)
            theta = model.landing(model.step(damping), damping)
            step = theta - point.theta
            try:
                trial = objective.solve(theta, near=point)
                decrease, promise = point.value - trial.value, model.decrease(step)
                if trust.accepts(decrease, promise, model.length(step), point.round_off):
                    trial.gauss_newton  # noqa: B018 (a point without derivatives is undefined too)
                    path.visit(trial)
            except SolveError as error:
                trust.reject_undefined(model.length(step), error)
        return status_when_stalled(objective, path.point, self.tolerance, trust.obstacle)
