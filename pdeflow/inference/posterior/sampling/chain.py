"""`Chain`: one Markov chain, which can stop after any draw and go on exactly as it would have.

Each iteration has a generator of its own, seeded by the seed, the chain's number and its own. So a
chain has no hidden state, and its first draws do not depend on how many follow.

During the warm-up, the step follows the acceptance by stochastic approximation,

    log step += gain (acceptance - target) / sqrt(iterations in the present frame),

and the frame is fitted anew to the recent draws at a few times. Both then stay as they are.
"""

import contextlib
import math
import numbers
import time
from dataclasses import dataclass, field

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import InputError, SolveError, whole_number
from pdeflow.inference.posterior.sampling.density import Density
from pdeflow.inference.posterior.sampling.frame import Frame
from pdeflow.inference.posterior.sampling.guess import InfeasibleError
from pdeflow.inference.posterior.sampling.trajectory import Sampler, Transition

# A step is an angle of the frame's rotation, and a quarter of a turn already forgets the start.
_MAX_STEP = math.pi / 2
_FIRST_STEP = 1.0
# The first change of the step is a factor of 5 at most, and the hundredth is 17%.
_GAIN = 2.0
# The frame is fitted after these parts of the warm-up, early enough to mend a poor one cheaply.
_REFITS = (0.1, 0.25, 0.5, 0.75)
# Each time, this part of the draws so far is left out, as not yet typical of the posterior.
_BURN_IN = 1 / 3
# Fewer draws say too little about a frame.
_MIN_DRAWS_OF_A_FRAME = 10

# Chains start further apart than the posterior is wide, so that R-hat sees if they do not mix.
_DISPERSION = 2.0
# Each start that does not serve brings the next one closer to the centre by this factor...
_SHRINKING = 0.85
# ...and there are this many of them.
_MAX_TRIES = 100
# A start whose potential exceeds this for each variable lies outside a curved valley, from where a
# chain could slide into any other.
_MAX_RISE_PER_VARIABLE = 10.0

STATISTICS = {
    "objective": float,
    "energy": float,
    "acceptance": float,
    "gradients": int,
    "step": float,
    "diverged": bool,
    "failed": bool,
    "cut_short": bool,
}
"""The entries of a `Transition` that are kept for each draw, with their types."""


@dataclass(frozen=True)
class ChainOptions:
    """The arguments of `sample` on which a chain's draws depend."""

    seed: int
    warmup: int
    acceptance: float

    @classmethod
    def checked(cls, seed: object, warmup: object, acceptance: object) -> "ChainOptions":
        """The options, from what the user has passed."""
        if not isinstance(acceptance, numbers.Real) or not 0 < float(acceptance) < 1:
            raise InputError(
                f"acceptance must lie between 0 and 1, such as 0.8, not {acceptance!r}"
            )
        return cls(
            seed=whole_number("seed", seed, least=0),
            warmup=whole_number("warmup", warmup, least=0),
            acceptance=float(acceptance),
        )


@dataclass
class ChainRecord:
    """All that a chain has done, from which it can go on.

    Attributes:
        softness: That of its coordinates z, which on other ranks would differ by round-off.
        frame: Its present frame.
        position: Where it stands, in the coordinates of that frame.
        step: The length of its next steps.
        points: The point z of each iteration, those of the warm-up included.
        slopes: The gradient by z at each point of the warm-up.
        statistics: For each iteration, the entries of `Posterior.statistics`.
        first_failure: Why a solve first failed after the warm-up, if one has.
        seconds: The time that it has taken.
    """

    softness: Array
    frame: Frame
    position: Array
    step: float = _FIRST_STEP
    points: list[Array] = field(default_factory=list)
    slopes: list[Array] = field(default_factory=list)
    statistics: dict[str, list[float]] = field(default_factory=dict)
    first_failure: str = ""
    seconds: float = 0.0


class Chain:
    """A chain on one group of ranks. Every call is collective.

    Args:
        density: The posterior.
        options: The seed, and how to warm up.
        number: Tells this chain from others with the same seed.
        record: What the chain has done before, if it has begun. It is continued in place.

    Raises:
        SolveError: If the density is defined at no start.
    """

    def __init__(
        self, density: Density, options: ChainOptions, number: int, record: ChainRecord | None
    ) -> None:
        self._density = density.softened(record.softness) if record else density
        self._options = options
        self._number = number
        refits = (round(part * options.warmup) for part in _REFITS)
        self._refits = [
            count for count in refits if count * (1 - _BURN_IN) >= _MIN_DRAWS_OF_A_FRAME
        ]
        self.record = record or ChainRecord(
            density.bounds.softness, density.first_frame, self._start()
        )
        self._sampler = Sampler(self._density, self.record.frame, self.record.position)

    def advance(self) -> None:
        """Make one iteration."""
        began = time.perf_counter()
        record = self.record
        transition = self._sampler.move(record.step, self._generator(1 + len(record.points)))
        record.position = transition.position
        record.points.append(record.frame.point(transition.position))
        for name in STATISTICS:
            record.statistics.setdefault(name, []).append(getattr(transition, name))

        if len(record.points) <= self._options.warmup:
            self._adapt(transition)
        else:
            record.first_failure = record.first_failure or transition.failure
        record.seconds += time.perf_counter() - began

    def _generator(self, use: int) -> np.random.Generator:
        return np.random.default_rng([self._options.seed, self._number, use])

    def _start(self) -> Array:
        """A random position near the centre of the first frame, at which the density is fair."""
        frame = self._density.first_frame
        size = len(frame.centre)
        rng = self._generator(0)
        for attempt in range(_MAX_TRIES):
            position = _DISPERSION * _SHRINKING**attempt * rng.standard_normal(size)
            with contextlib.suppress(SolveError, InfeasibleError):
                if (
                    self._density.at(frame.point(position)).potential
                    <= _MAX_RISE_PER_VARIABLE * size
                ):
                    return position
        raise SolveError(
            f"none of {_MAX_TRIES} points near the estimates can start a chain: there the models "
            "cannot be solved, the constraints are not met, or the objective is far higher"
        )

    def _adapt(self, transition: Transition) -> None:
        record = self.record
        count = len(record.points)
        record.slopes.append(np.linalg.solve(record.frame.factor.T, transition.gradient))

        since_refit = count - max((refit for refit in self._refits if refit < count), default=0)
        change = _GAIN * (transition.acceptance - self._options.acceptance) / math.sqrt(since_refit)
        record.step = min(record.step * math.exp(change), _MAX_STEP)
        if count in self._refits:
            self._refit(first=round(_BURN_IN * count))
        elif count == self._options.warmup:
            # The last steps scatter about the right one.
            settled = record.statistics["step"][count - since_refit * 3 // 4 - 1 :]
            record.step = float(np.exp(np.log(settled).mean()))

    def _refit(self, first: int) -> None:
        """Change to the frame that fits the draws from some iteration on."""
        record = self.record
        draws = record.frame.standard(np.array(record.points[first:]))
        frame = record.frame.fitted_to(draws, np.array(record.slopes[first:]) @ record.frame.factor)
        position = frame.standard(record.points[-1])
        # At the very edge of where the density is defined, round-off may move the chain beyond it.
        with contextlib.suppress(SolveError, InfeasibleError):
            self._sampler = Sampler(self._density, frame, position)
            record.frame = frame
            record.position = position
