"""`Sampler`: steps of the No-U-Turn sampler, as the library Mici makes them.

It is the multinomial variant (Hoffman and Gelman, 2014; Betancourt, 2017), in the coordinates x of
a `Frame`. The potential is split into x . x / 2, whose motion is an exact rotation, and a rest,
which kicks the momentum (Shahbaba, Lan, Johnson and Neal, 2014). The closer the posterior is to the
frame's Gaussian, the longer the steps can be. For short steps this is the leapfrog method.

Mici takes plain functions and the generator that it is given, and all its decisions rest on those.
So the ranks of a group stay in step. A trajectory ends where the density is zero or undefined, and
its last stretch is rejected.
"""

import math
from typing import NamedTuple

import numpy as np
from mici.errors import IntegratorError
from mici.integrators import LeapfrogIntegrator
from mici.states import ChainState
from mici.systems import GaussianEuclideanMetricSystem
from mici.transitions import MultinomialDynamicIntegrationTransition

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.inference.posterior.sampling.density import Density, Sounding
from pdeflow.inference.posterior.sampling.frame import Frame
from pdeflow.inference.posterior.sampling.guess import InfeasibleError

MAX_DOUBLINGS = 10
"""A trajectory is cut short at 1,023 steps, as in Stan."""

# Each trajectory takes a random part of the step, from this one up. Where a tail is heavier than
# the Gaussian's, only the shorter steps can enter it and leave it again.
_SHORTEST_PART = 0.45


class Transition(NamedTuple):
    """A draw, and the trajectory that led to it. `Posterior.statistics` explains most of these.

    Attributes:
        position: The draw, in the coordinates of the frame.
        gradient: That of the potential there, in the same coordinates.
        failure: Why a solve has failed, if one has.
    """

    position: Array
    gradient: Array
    objective: float
    energy: float
    acceptance: float
    gradients: int
    step: float
    diverged: bool
    cut_short: bool
    failure: str

    @property
    def failed(self) -> bool:
        """Whether a solve has failed."""
        return bool(self.failure)


class Sampler:
    """A chain's moves within one frame. Every call is collective on the group.

    Args:
        density: The posterior.
        frame: Gives the coordinates.
        position: Where the chain stands in those. The density must be positive there.
    """

    def __init__(self, density: Density, frame: Frame, position: Array) -> None:
        self._density = density
        self._frame = frame
        # The points of the present trajectory, by the bytes of their positions.
        self._visited: dict[bytes, Sounding] = {}
        self._position = position
        self._failure = ""
        self._is_blocked = False
        self._system = GaussianEuclideanMetricSystem(
            lambda x: self._rest(x)[1], metric=np.ones(len(position)), grad_neg_log_dens=self._rest
        )
        self._integrator = LeapfrogIntegrator(self._system)
        self._transition = MultinomialDynamicIntegrationTransition(
            self._system, self._integrator, max_tree_depth=MAX_DOUBLINGS
        )
        self._visited[position.tobytes()] = density.at(frame.point(position))

    def move(self, step: float, rng: np.random.Generator) -> Transition:
        """Follow one trajectory, in steps of at most some length, and move to one of its points."""
        self._failure = ""
        self._is_blocked = False
        self._integrator.step_size = step * rng.uniform(_SHORTEST_PART, 1.0)
        momentum = rng.standard_normal(len(self._position))
        start = ChainState(pos=self._position.copy(), mom=momentum, dir=1)
        end, statistics = self._transition.sample(start, rng)

        self._position = end.pos
        here = self._visited[end.pos.tobytes()]
        self._visited = {end.pos.tobytes(): here}
        # A step that is blocked counts as rejected, so that steps shorten where many are.
        solved = int(statistics["n_step"])
        steps = solved + self._is_blocked
        return Transition(
            position=end.pos,
            gradient=here.gradient @ self._frame.factor,
            objective=here.objective,
            energy=here.potential + float(end.mom @ end.mom) / 2,
            acceptance=float(statistics["av_metrop_accept_prob"]) * solved / steps,
            gradients=steps,
            step=step,
            diverged=bool(statistics["diverging"]),
            cut_short=solved >= 2**MAX_DOUBLINGS - 1,
            failure=self._failure,
        )

    def _rest(self, x: Array) -> tuple[Array, float]:
        """The gradient and the value of the potential, less those of the frame's Gaussian."""
        key = x.tobytes()
        if key not in self._visited:
            self._visited[key] = self._sounding(x)
        potential, gradient, _ = self._visited[key]
        return gradient @ self._frame.factor - x, potential - float(x @ x) / 2

    def _sounding(self, x: Array) -> Sounding:
        if not math.isfinite(x @ x):  # Mici takes this for a divergence, which it is
            return Sounding(math.nan, np.zeros(len(x)), math.nan)
        try:
            return self._density.at(self._frame.point(x))
        except SolveError as error:
            self._failure = str(error)
        except InfeasibleError:
            pass
        self._is_blocked = True
        raise IntegratorError("the density is zero or undefined")
