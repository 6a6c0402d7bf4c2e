"""`LBFGS`: SciPy's L-BFGS-B, with pdeflow's scaling and stopping test."""

from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.methods.base import CONVERGED, Method, Path
from pdeflow.methods.stationarity import LazyTest, status_when_stalled
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective


@dataclass(frozen=True)
class LBFGS(Method):
    """Limited-memory BFGS within the bounds, from adjoint gradients.

    Args:
        memory: How many steps shape the curvature.
        tolerance: Stop when a full Gauss-Newton step would gain less log-likelihood than this.
        max_iterations: The most steps.
    """

    name = "lbfgs"

    memory: int = 20
    tolerance: float = 1e-6
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        self._require_positive("memory", "tolerance", "max_iterations")

    def minimize(self, objective: Objective, path: Path[Evaluation]) -> str:
        import scipy.optimize  # slow to import, and no other method needs it

        is_stationary = LazyTest(objective, self.tolerance)
        options = {
            "maxcor": int(self.memory),
            "ftol": 0,
            "gtol": 0,
            "maxiter": 10**9,
            "maxfun": 10**9,
        }
        path.visit(path.point)
        while not is_stationary(start := path.point):
            if path.iterations >= self.max_iterations:
                return "iteration limit"
            run = _Run(objective, path)

            def accept(_: Array, run: _Run = run) -> None:
                path.visit(run.trial)
                if path.iterations >= self.max_iterations or is_stationary(path.point):
                    raise StopIteration

            scipy.optimize.minimize(
                run,
                np.zeros_like(start.theta),
                method="L-BFGS-B",
                jac=True,
                bounds=run.bounds,
                callback=accept,
                options=options,
            )
            if not start.value - path.point.value > start.round_off:
                return status_when_stalled(objective, path.point, self.tolerance, run.obstacle)
        return CONVERGED


class _Run:
    """The objective in scaled steps from a start, in a unit that makes the first step modest."""

    def __init__(self, objective: Objective, path: Path[Evaluation]) -> None:
        self._objective, self._path, self._start = objective, path, path.point
        variables, theta = objective.variables, path.point.theta
        self._scale, self.trial, self.obstacle = variables.scale, path.point, ""
        self.bounds = np.column_stack((variables.lower - theta, variables.upper - theta))
        self.bounds /= self._scale[:, None]
        free = ~variables.blocks(theta, -path.point.gradient)
        self._unit = 2 * float(np.abs(path.point.gradient * self._scale * free).max()) or 1.0

    def __call__(self, step: Array) -> tuple[float, Array]:
        variables, last = self._objective.variables, self._path.point
        theta = np.clip(self._start.theta + step * self._scale, variables.lower, variables.upper)
        on_bounds = [step <= self.bounds[:, 0], step >= self.bounds[:, 1]]
        theta = np.select(on_bounds, [variables.lower, variables.upper], theta)
        try:
            trial = (
                last if np.array_equal(theta, last.theta) else self._objective.solve(theta, last)
            )
            value, gradient = trial.value, trial.gradient
            self.trial = trial
        except SolveError as error:
            # Its line search cannot handle infinity. A rise like this one makes it step back.
            value = last.value + abs(float(last.gradient @ (theta - last.theta)))
            gradient = -3 * last.gradient
            self.trial, self.obstacle = last, str(error)
        return value / self._unit, gradient * self._scale / self._unit
