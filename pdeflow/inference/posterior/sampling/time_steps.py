"""Whether the time steps of the estimate, which all draws keep, are fine enough for those."""

import contextlib

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.inference.posterior.sampling.density import Density
from pdeflow.inference.posterior.sampling.guess import InfeasibleError
from pdeflow.models.timeline import Steps
from pdeflow.objective.exactness import with_halved_steps
from pdeflow.results.layout import evenly_spread

# The time steps are halved at this many draws.
_STEP_CHECKS = 10
# A change of the log-density that scatters by this much can shift a mean by as many deviations.
_MAX_STEP_SCATTER = 0.3


def step_warnings(density: Density, draws: Array) -> list[str]:
    """The warning if they are too coarse for some draws, given as rows. Collective."""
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
