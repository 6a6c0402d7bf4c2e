"""`ConjugateGradient`: nonlinear CG, as Riahi and Al Qattan apply it to identification."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.methods.base import CONVERGED, Method, Path
from pdeflow.methods.line_search import Line
from pdeflow.methods.stationarity import LazyTest, status_when_stalled
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective


def _fletcher_reeves(gradient: Array, previous: Array, direction: Array) -> float:
    return float(gradient @ gradient / (previous @ previous))


def _polak_ribiere(gradient: Array, previous: Array, direction: Array) -> float:
    return max(0.0, float(gradient @ (gradient - previous) / (previous @ previous)))


def _hestenes_stiefel(gradient: Array, previous: Array, direction: Array) -> float:
    return float(gradient @ (gradient - previous) / (direction @ (gradient - previous)))


def _dai_yuan(gradient: Array, previous: Array, direction: Array) -> float:
    return float(gradient @ gradient / (direction @ (gradient - previous)))


_BETAS: dict[str, Callable[[Array, Array, Array], float]] = {
    "fr": _fletcher_reeves,
    "pr": _polak_ribiere,
    "hs": _hestenes_stiefel,
    "dy": _dai_yuan,
}

# The first trial of a search moves no scaled variable by more than this.
_FIRST_REACH = 0.5


@dataclass(frozen=True)
class ConjugateGradient(Method):
    """Conjugate directions from adjoint gradients, with a strong Wolfe search.

    Args:
        beta: The formula: `fr`, `pr`, `hs` or `dy`.
        restart: Begin again from the gradient when successive ones are far from orthogonal.
        tolerance: Stop when a full Gauss-Newton step would gain less log-likelihood than this.
        max_iterations: The most steps.
    """

    name = "cg"

    beta: str = "pr"
    restart: bool = True
    tolerance: float = 1e-4
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        self._require_choice("beta", list(_BETAS))
        self._require_flags("restart")
        self._require_positive("tolerance", "max_iterations")

    def minimize(self, objective: Objective, path: Path[Evaluation]) -> str:
        variables, is_stationary = objective.variables, LazyTest(objective, self.tolerance)
        scale = variables.scale
        last: tuple[Array, Array] | None = None  # the scaled gradient and direction
        last_promise = np.inf
        path.visit(path.point, step=0.0, slope_before=0.0, slope_after=0.0)
        while not is_stationary(point := path.point):
            if path.iterations >= self.max_iterations:
                return "iteration limit"
            gradient = scale * point.gradient * ~variables.blocks(point.theta, -point.gradient)
            direction = -gradient
            if last is not None:
                bent = direction + self._weight(gradient, *last) * last[1]
                descends = bent @ gradient < -1e-10 * (gradient @ gradient)
                if descends and not variables.blocks(point.theta, bent).any():
                    direction = bent
            line = Line(objective, point, scale * direction)
            first = min(last_promise / -line.origin.slope, _FIRST_REACH / np.abs(direction).max())
            found = line.search(float(first))
            if found is None or found.point is None:
                if last is None and last_promise == np.inf:
                    return status_when_stalled(objective, point, self.tolerance, line.obstacle)
                last, last_promise = None, np.inf
                continue
            path.visit(
                found.point,
                step=found.step,
                slope_before=line.origin.slope,
                slope_after=found.slope,
            )
            last = None if found.step == line.longest else (gradient, direction)
            last_promise = -found.step * line.origin.slope
        return CONVERGED

    def _weight(self, gradient: Array, previous: Array, direction: Array) -> float:
        far_from_orthogonal = abs(gradient @ previous) >= 0.2 * (gradient @ gradient)  # Powell
        if self.restart and far_from_orthogonal:
            return 0.0
        return _BETAS[self.beta](gradient, previous, direction)
