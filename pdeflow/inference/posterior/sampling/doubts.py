"""What chains cannot see by themselves: open ends, other modes, and the error of their time steps.

Every call is collective on the group.
"""

import contextlib
import math

import numpy as np
import scipy.special

from pdeflow.core.arrays import Array, Mask, quadratic_forms
from pdeflow.errors import SolveError
from pdeflow.estimation.reproduction import point_of
from pdeflow.estimation.saved_starts import SavedStart
from pdeflow.inference.intervals.identifiability import redundancies
from pdeflow.inference.posterior.sampling.density import Density, InfeasibleError, guessed_precision
from pdeflow.inference.posterior.sampling.verdict import listed
from pdeflow.models.timeline import Steps
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import with_halved_steps
from pdeflow.results.fit import Fit, start_order
from pdeflow.results.layout import evenly_spread

# No chain climbs over a rise of the objective this high, and no width makes up for such a mode.
_OUT_OF_REACH = 30.0
# An open end is probed at these numbers of standard deviations. A Gaussian is out of reach at the
# first, so a parameter that the data determine costs one solve for each direction.
_PROBE_DEVIATIONS = np.array([10.0, 1e2, 1e3, 1e4])
# The probes of a logarithm go no further than this, since models fail at more extreme values.
_MAX_LOG_PROBES = np.array([5.0, 10.0, 15.0, 20.0])

# A density that falls like a lower power of the distance has no integral, or all but none.
_MIN_DECAY_POWER = 1.1

# A mode with a smaller part of the main one's mass would change no 95% interval much.
_MIN_MASS_RATIO = 0.01
# The neighbourhood of a mode is the ellipsoid outside which its Gaussian has this probability.
_OUTSIDE_PROBABILITY = 0.01
# Each mode takes a solve and a Gauss-Newton matrix.
_MAX_MODES = 20

# The time steps are halved at this many draws.
_STEP_CHECKS = 10
# A change of the log-density that scatters by this much can shift a mean by as many deviations.
_MAX_STEP_SCATTER = 0.3


# Open ends


def improper_warnings(density: Density) -> list[str]:
    """The warning for parameters that can go to infinity at little cost, if there are any."""
    estimate = density.estimate
    objective = estimate.objective
    variables = objective.variables
    has_no_prior = density.free.copy()
    for prior in objective.priors:
        has_no_prior[objective.slots[prior]] = False
    open_sides = {-1: np.isinf(variables.lower), 1: np.isinf(variables.upper)}
    is_open = has_no_prior & (open_sides[-1] | open_sides[1])

    is_suspect = _redundant_among(estimate, is_open)
    covariance = np.zeros((variables.size, variables.size))
    factor = density.guess.factor
    covariance[np.ix_(density.free, density.free)] = factor @ factor.T
    for index in np.flatnonzero(is_open & ~is_suspect):
        # The variable goes alone, and with the others following as they do near the estimate.
        alone = np.eye(variables.size)[index]
        followed = covariance[index] / covariance[index, index]
        distances = _PROBE_DEVIATIONS * math.sqrt(covariance[index, index])
        if variables.log[index]:
            distances = np.minimum(distances, _MAX_LOG_PROBES)
        is_suspect[index] = any(
            _levels_off(density, side * direction, distances)
            for side, is_side_open in open_sides.items()
            if is_side_open[index]
            for direction in (followed, alone)
        )
    if not is_suspect.any():
        return []
    labels = [variables.labels[index] for index in np.flatnonzero(is_suspect)]
    return [
        f"the posterior may be improper, and its draws then mean nothing: the data do not keep "
        f"{listed(labels)} from going without limit; give each a prior, or both bounds"
    ]


def _redundant_among(estimate: Evaluation, which: Mask) -> Mask:
    """Those of some variables that can change together at no cost, while the others stay."""
    indices = np.flatnonzero(which)
    information = estimate.gauss_newton[np.ix_(indices, indices)]
    is_redundant = np.zeros(len(which), dtype=bool)
    for members, _ in redundancies(information, np.zeros((0, len(indices)))):
        is_redundant[indices[members]] = True
    return is_redundant


def _levels_off(density: Density, direction: Array, distances: Array) -> bool:
    """Whether the density far along a direction is in reach, and falls too slowly to integrate."""
    estimate = density.estimate
    variables = estimate.objective.variables
    rises: list[float] = []
    # The probes end where the density does, and those before it may have shown a plateau.
    with contextlib.suppress(SolveError, InfeasibleError):
        for distance in distances:
            theta = np.clip(estimate.theta + distance * direction, variables.lower, variables.upper)
            rises.append(density.solve(theta).value - estimate.value)
            if rises[-1] > _OUT_OF_REACH:
                return False
    if len(rises) < 2:
        return False
    near, far = distances[len(rises) - 2 : len(rises)]
    return bool(rises[-1] - rises[-2] <= _MIN_DECAY_POWER * math.log(far / near))


# Other modes


def mode_warnings(density: Density, fit: Fit, draws: Array) -> list[str]:
    """The warning for the largest mode that a start has found and no draw is near, if any matters.

    Args:
        density: The posterior.
        fit: Its fit, with the starts.
        draws: All variables theta of each draw, as rows.
    """
    objective = density.estimate.objective
    main = _Mode(density.estimate)
    modes = [main]
    missed: dict[int, float] = {}
    for start in sorted(fit.starts, key=start_order):
        if not start.converged or start.objective > fit.objective + _OUT_OF_REACH:
            break
        theta = objective.variables.from_names(start.values)
        if len(modes) > _MAX_MODES or any(mode.is_near(theta[None]) for mode in modes):
            continue
        point = point_of(objective, SavedStart(start, {}))
        with contextlib.suppress(SolveError):
            if point is not None:
                modes.append(_Mode(point))
                if not modes[-1].is_near(draws):
                    missed[start.index] = float(np.exp(modes[-1].log_mass - main.log_mass))

    numbers = [number for number, ratio in missed.items() if ratio > _MIN_MASS_RATIO]
    if not numbers:
        return []
    largest = max(numbers, key=missed.__getitem__)
    return [
        f"the draws miss {len(numbers)} other mode(s) of the posterior: start {largest} of the fit "
        f"found one with about {missed[largest]:.2g} times the mass of the mode that was sampled; "
        "bounds or priors can choose between them"
    ]


class _Mode:
    """A minimum of the objective, with its Gaussian in the free variables."""

    def __init__(self, point: Evaluation) -> None:
        variables = point.objective.variables
        self._free = variables.lower < variables.upper
        self._centre = point.theta[self._free]
        self._precision = guessed_precision(point)
        self.log_mass = -point.value - float(np.linalg.slogdet(self._precision)[1]) / 2

    def is_near(self, points: Array) -> bool:
        """Whether any of some rows of variables lies in its neighbourhood."""
        squares = quadratic_forms(points[:, self._free] - self._centre, self._precision)
        limit = scipy.special.chdtri(len(self._centre), _OUTSIDE_PROBABILITY)
        return bool(np.any(squares <= limit))


# Time steps


def step_warnings(density: Density, draws: Array) -> list[str]:
    """The warning if the estimate's time steps are too coarse for some draws, given as rows."""
    objective = density.estimate.objective
    models = [model for model in objective.models if model.steps is not Steps.NONE]
    changes = []
    for theta in evenly_spread(list(draws), _STEP_CHECKS) if models else ():
        with contextlib.suppress(SolveError, InfeasibleError):
            point = density.solve(theta)
            changes.append(with_halved_steps(point, models).value - point.value)
    if not changes or np.std(changes) <= _MAX_STEP_SCATTER:
        return []
    return [
        "the time steps of the fit are too coarse for the posterior: halving them changes the "
        f"log-density by {np.std(changes):.2g} from draw to draw; give the model a tighter "
        "accuracy or shorter steps, and fit again"
    ]
