"""Whether the draws miss a mode that a start of the fit has found.

A start that has ended beyond all draws marks a half-space that no chain has entered. Its mass is
estimated by importance sampling from the Gaussian at that start, and compared with the mass on the
near side, from the Gaussian at the estimate. So a plateau counts by its whole extent, and the far
end of a valley that the chains have covered counts for nothing. Every call is collective.
"""

import contextlib
from functools import cached_property

import numpy as np
import scipy.special

from pdeflow.core.arrays import Array, Mask
from pdeflow.errors import SolveError
from pdeflow.estimation.reproduction import point_of
from pdeflow.estimation.saved_starts import SavedStart
from pdeflow.inference.posterior.sampling.density import Density
from pdeflow.inference.posterior.sampling.frame import scatter
from pdeflow.inference.posterior.sampling.guess import InfeasibleError
from pdeflow.inference.posterior.sampling.open_ends import OUT_OF_REACH
from pdeflow.objective.objective import Objective
from pdeflow.results.fit import Fit, Start, start_order

# A mode with a smaller part of the main one's mass would change no 95% interval much.
_MIN_MASS_RATIO = 0.01
# A half-space begins this many deviations of the draws beyond the last, so it holds no mere tail.
_MARGIN = 0.25
# Two minima are the same within this many standard deviations.
_SAME_MODE = 0.1
# This many solves give the mass of a mode within some tens of percent.
_SOLVES_PER_MODE = 200
# More modes would take as many solves as a chain does.
_MAX_MODES = 20


def mode_warnings(density: Density, fit: Fit, draws: Array) -> list[str]:
    """The warning for the largest mode that the draws miss, if any matters.

    Args:
        density: The posterior.
        fit: Its fit, with the starts.
        draws: All variables theta of each draw, as rows.
    """
    objective = density.estimate.objective
    main = _Mode(density)
    modes = [main]
    ratios: dict[int, float] = {}
    for start in sorted(fit.starts, key=start_order):
        if not start.converged or start.objective > fit.objective + OUT_OF_REACH:
            break
        theta = objective.variables.from_names(start.values)
        if len(modes) > _MAX_MODES or any(mode.is_at(theta) for mode in modes):
            continue
        unvisited = _HalfSpace(density, draws, towards=theta)
        other = _mode_of(objective, start) if unvisited.is_needed else None
        if other is not None:
            modes.append(other)
            missed = other.log_mass(unvisited.holds(other.points))
            sampled = main.log_mass(~unvisited.holds(main.points))
            ratios[start.index] = float(np.exp(missed - sampled))

    numbers = [number for number, ratio in ratios.items() if ratio > _MIN_MASS_RATIO]
    if not numbers:
        return []
    largest = max(numbers, key=ratios.__getitem__)
    ratio = float(f"{ratios[largest]:.1g}")
    return [
        f"the draws miss another mode or a plateau of the posterior: start {largest} of the fit "
        f"found one with about {ratio:g} times the mass that was sampled; bounds or priors can "
        "choose between them"
    ]


def _mode_of(objective: Objective, start: Start) -> "_Mode | None":
    """The mode at which a start has ended, if the problem can be solved there."""
    point = point_of(objective, SavedStart(start, {}))
    try:
        return None if point is None else _Mode(Density(point))
    except SolveError:
        return None


class _HalfSpace:
    """What lies beyond all draws in the direction of a point, as their covariance sees that.

    Attributes:
        is_needed: Whether the point itself lies beyond all draws.
    """

    def __init__(self, density: Density, draws: Array, towards: Array) -> None:
        self._density = density
        standard = self._standard(draws)
        covariance = scatter(standard) / len(draws)
        gap = self._standard(towards) - standard.mean(axis=0)
        self._normal = np.linalg.solve(covariance, gap)
        last = (standard @ self._normal).max()
        self._edge = last + _MARGIN * np.sqrt(gap @ self._normal)
        self.is_needed = bool(self._standard(towards) @ self._normal > last)

    def holds(self, points: Array) -> Mask:
        """Which rows of variables lie in it."""
        return np.asarray(self._standard(points) @ self._normal > self._edge)

    def _standard(self, theta: Array) -> Array:
        return self._density.guess.standard(theta[..., self._density.free])


class _Mode:
    """A minimum of the objective, with some points that are drawn from its Gaussian."""

    def __init__(self, density: Density) -> None:
        self._density = density
        frame = density.first_frame
        # All modes have the same variates, so the errors of their masses partly cancel.
        normals = np.random.default_rng(0).standard_normal((_SOLVES_PER_MODE, len(frame.centre)))
        z = frame.point(normals)
        self.points = density.theta_at(z)
        with np.errstate(divide="ignore"):  # far beyond a bound, a point has no volume
            of_bounds = np.log(density.bounds.slopes(z)).sum(axis=1)
        of_frame = np.linalg.slogdet(frame.factor)[1]
        self._log_volumes = of_bounds + of_frame + (normals**2).sum(axis=1) / 2

    def is_at(self, theta: Array) -> bool:
        """Whether some variables are those of this minimum."""
        density = self._density
        return bool(np.linalg.norm(density.guess.standard(theta[density.free])) < _SAME_MODE)

    def log_mass(self, is_counted: Mask) -> float:
        """The logarithm of the mass that some of the points stand for, up to a common constant."""
        log_weights = np.where(is_counted, self._log_volumes - self._objectives, -np.inf)
        return float(scipy.special.logsumexp(log_weights))

    @cached_property
    def _objectives(self) -> Array:
        objectives = np.full(len(self.points), np.inf)
        for number, theta in enumerate(self.points):
            with contextlib.suppress(SolveError, InfeasibleError):
                objectives[number] = self._density.solve(theta).value
        return objectives
