"""Compares the gradient with the objective itself, along a line.

Along a line, the change of the objective J is the integral of its slope g. So on an interval of
length h the *defect* of the trapezoidal rule,

    J(b) - J(a) - h (g(a) + g(b)) / 2,

falls as h**3 if the gradient is right. If it is wrong the defect falls as h, and if J jumps it
stays. Bisection towards the larger defect tells these apart without knowing the scale on which J
is smooth. A right gradient mostly passes at once, for one more solve.
"""

import contextlib
import itertools
import statistics
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.objective.evaluation import Evaluation

# A slope that is off by less than this part moves no standard error noticeably.
_SLOPE_ERROR = 1e-2
# After this many halvings, an interval is too short for differences to mean anything.
_MAX_HALVINGS = 24
# Where the objective is undefined, the line is halved this many times before the next try.
_HALVINGS_WHEN_UNDEFINED = 3
# A step this short, of the first interval, shows nothing but the noise of the solves.
_NOISE_STEP = 1e-9
# Three samples may miss the worst of that noise by far, and a false warning is costly.
_NOISE_MARGIN = 100
# Closer to the noise than this factor, too little of a defect would be left to judge it.
_MIN_CLEARANCE = 4
# The slopes that a warning quotes are those of no shorter a part, where a jump would look infinite.
_SHOWN = 0.05


@dataclass(frozen=True)
class _Sample:
    """The objective and its slope at a fraction of the way along the line.

    It does not keep its point, whose states and sensitivities may take much memory.
    """

    place: float
    value: float
    slope: float


@dataclass(frozen=True)
class _Interval:
    """The part of the line between two samples."""

    left: _Sample
    right: _Sample

    @property
    def length(self) -> float:
        return self.right.place - self.left.place

    @property
    def mean_slope(self) -> float:
        return (self.left.slope + self.right.slope) / 2

    @property
    def secant(self) -> float:
        return (self.right.value - self.left.value) / self.length

    @property
    def defect(self) -> float:
        return self.length * abs(self.secant - self.mean_slope)

    @property
    def allowed_defect(self) -> float:
        return _SLOPE_ERROR * self.length * max(abs(self.left.slope), abs(self.right.slope))

    @property
    def unexplained(self) -> float:
        """The part of the defect that a kink cannot explain by a slope between the ends'."""
        low, high = sorted((self.left.slope, self.right.slope))
        return self.length * max(low - self.secant, self.secant - high, 0.0)


class LineCheck:
    """The objective along a line. Every call is collective.

    Args:
        start: The point at which the line begins.
        change: The change of theta that leads to its end.
        by_sensitivities: Check the gradient that those give, and not that of the adjoint.
    """

    def __init__(self, start: Evaluation, change: Array, by_sensitivities: bool) -> None:
        self._objective = start.objective
        self._start = start
        self._change = change
        self._by_sensitivities = by_sensitivities

    def disagreement(self) -> tuple[float, float] | None:
        """The slope by the gradient and by differences, if they disagree."""
        first = self._sample(0.0, self._start)
        last, end = self._farthest()
        interval = _Interval(first, last)
        if interval.defect <= interval.allowed_defect:
            return None
        jitter = self._objective.comm.allreduce(end.jitter())
        round_off = end.round_off
        del end  # before further points take their memory
        noise = _NOISE_MARGIN * max(self._measured_noise(last), jitter) + round_off
        return self._bisect(interval, noise)

    def _solved(self, place: float) -> Evaluation:
        variables = self._objective.variables
        theta = np.clip(self._start.theta + place * self._change, variables.lower, variables.upper)
        return self._objective.solve(theta, near=self._start)

    def _sample(self, place: float, point: Evaluation) -> _Sample:
        gradient = point.gradient_by(self._by_sensitivities)
        return _Sample(place, point.value, self._objective.variables.dot(gradient, self._change))

    def _at(self, place: float) -> _Sample:
        return self._sample(place, self._solved(place))

    def _farthest(self) -> tuple[_Sample, Evaluation]:
        """The farthest sample at which the objective is defined, with its point."""
        for halvings in range(0, _MAX_HALVINGS, _HALVINGS_WHEN_UNDEFINED):
            with contextlib.suppress(SolveError):
                place = 0.5**halvings
                point = self._solved(place)
                return self._sample(place, point), point
        raise SolveError("the objective is undefined next to these values")

    def _measured_noise(self, end: _Sample) -> float:
        """How far J jumps between points next to a sample."""
        try:
            nearby = [self._at(end.place * (1 - count * _NOISE_STEP)) for count in (3, 2, 1)]
        except SolveError:
            return 0.0
        # The median, since a true jump may lie in one of these.
        pairs = itertools.pairwise([*nearby, end])
        return statistics.median(_Interval(left, right).defect for left, right in pairs)

    def _bisect(self, interval: _Interval, noise: float) -> tuple[float, float] | None:
        shown = interval
        for _ in range(_MAX_HALVINGS):
            try:
                middle = self._at(interval.left.place + interval.length / 2)
            except SolveError:  # as where a state sits on its own jump
                break
            halves = _Interval(interval.left, middle), _Interval(middle, interval.right)
            worse = max(halves, key=lambda half: half.defect)
            if worse.defect <= worse.allowed_defect:
                return None
            if worse.defect <= _MIN_CLEARANCE * noise:
                break
            interval = worse
            if interval.length > _SHOWN:
                shown = interval
        # A kink, as that of abs(), leaves a defect too, although the gradient is right.
        if interval.unexplained <= max(noise, interval.defect / 2):
            return None
        return shown.mean_slope, shown.secant
