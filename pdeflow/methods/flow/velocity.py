"""`Velocity`: how theta moves during one step of the flow.

With B the metric of the direction, and H the curvature where the step begins::

    dtheta/dr = g = -B^-1 gradient,     dg/dtheta = -B^-1 H

So a linearly implicit Euler step of some duration is a step of Levenberg and Marquardt::

    (H + B / duration) step = -gradient

A variable that a bound holds at the beginning of the step is held throughout it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.methods.steps import geodesic
from pdeflow.methods.steps.dense import DenseModel, solve_free
from pdeflow.methods.steps.krylov import KrylovModel
from pdeflow.methods.steps.model import QuadraticModel
from pdeflow.methods.steps.projection import active_normals, projected
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective

# This stands in for a speed of zero, by which a radius could not be divided.
_MIN_SPEED = 1e-300
# A step of this duration is Newton's, and the time and the shift still stay in the range of floats.
_MAX_DURATION = 1e200

type TrialSolver = Callable[[Array, Evaluation], Evaluation]


class Velocity(ABC):
    """The velocity g and its linearization, for one step. Every call is collective.

    Attributes:
        model: The quadratic model with H, where the step begins.
        fastest_rate: Roughly the largest eigenvalue of B^-1 H, the rate at which the stiffest
            combination of variables relaxes.
        scale: The typical change of each variable.
    """

    model: QuadraticModel
    fastest_rate: float
    scale: Array

    @abstractmethod
    def at(self, point: Evaluation) -> Array:
        """Return g at any point of the step."""

    @abstractmethod
    def apply_stiffness(self, step: Array) -> Array:
        """Return B^-1 H times a change of theta, in the free variables."""

    @abstractmethod
    def solve_shifted(self, shift: float, rhs: Array) -> Array:
        """Solve (shift + B^-1 H) step = rhs in the free variables."""

    def solve_all(self, shift: float, rhs: Array) -> Array:
        """Like `solve_shifted`, with the held variables too, whose rows have only the shift."""
        return np.where(self.model.free, self.solve_shifted(shift, rhs), rhs / shift)

    @abstractmethod
    def duration_within(self, radius: float, last_duration: float) -> float:
        """Return the duration of an implicit Euler step that stays within a trust radius.

        Args:
            radius: The radius.
            last_duration: That of the last step, as a guess; infinite if there was none.
        """

    @abstractmethod
    def step_length(self, duration: float) -> float:
        """Return how far an implicit Euler step of some duration goes, at most."""

    @abstractmethod
    def landing(self, step: Array, duration: float) -> Array:
        """Return the theta at which an implicit Euler step ends within the bounds."""

    def corrected(self, trial: Evaluation, duration: float, solve: TrialSolver) -> Evaluation:
        """Return the end of such a step after further iterations on theta, where those are cheap.

        Args:
            trial: The end of the linearized step.
            duration: That of the step.
            solve: Gives the point at some theta, from a trial point close by.
        """
        return trial


class DenseVelocity(Velocity):
    """The velocity with dense matrices B and H.

    Args:
        point: Where the step begins.
        model: The model with H there.
        metric: The matrix B there.
        metric_at: Gives B at any other point.
    """

    model: DenseModel

    def __init__(
        self,
        point: Evaluation,
        model: DenseModel,
        metric: Array,
        metric_at: Callable[[Evaluation], Array],
    ) -> None:
        self._point = point
        self._metric = metric
        self._metric_at = metric_at
        self.model = model
        self.scale = model.scale
        # For a diagonal B this is the trace of B^-1 H, which bounds its eigenvalues.
        self.fastest_rate = float((model.curvature.diagonal() / metric.diagonal()).sum())

    def at(self, point: Evaluation) -> Array:
        metric = self._metric if point is self._point else self._metric_at(point)
        return solve_free(self.model.free, metric, -point.gradient)

    def apply_stiffness(self, step: Array) -> Array:
        free = self.model.free
        return solve_free(free, self._metric, self.model.product(step * free))

    def solve_shifted(self, shift: float, rhs: Array) -> Array:
        free = self.model.free
        matrix = self.model.curvature + shift * self._metric
        return solve_free(free, matrix, self._metric @ (rhs * free))

    def duration_within(self, radius: float, last_duration: float) -> float:
        return 1 / self.model.damping_factor(self._metric, radius, guess=1 / last_duration)

    def step_length(self, duration: float) -> float:
        return self.model.length(self.model.step(self._metric / duration))

    def landing(self, step: Array, duration: float) -> Array:
        return self.model.landing(step, self._metric / duration)

    def corrected(self, trial: Evaluation, duration: float, solve: TrialSolver) -> Evaluation:
        # The geodesic corrections are the chord method for the implicit Euler step itself.
        return geodesic.corrected(
            self._point,
            trial,
            model=self.model,
            damping=self._metric / duration,
            chord=Evaluation.chord_gradient,
            solve=solve,
        )


class SteepestVelocity(DenseVelocity):
    """The dense velocity whose B is the identity, so that g needs no model and no solve."""

    def at(self, point: Evaluation) -> Array:
        return np.where(self.model.free, -point.gradient, 0.0)

    def solve_shifted(self, shift: float, rhs: Array) -> Array:
        return solve_free(self.model.free, self.model.curvature + shift * self._metric, rhs)


class FieldVelocity(Velocity):
    """The velocity without matrices: B is the metric of the variables, and H is Gauss-Newton's.

    An implicit step takes a Krylov solve, so its length is bounded by that of the explicit step.

    Args:
        objective: The objective.
        point: Where the step begins.
    """

    model: KrylovModel

    def __init__(self, objective: Objective, point: Evaluation) -> None:
        self._variables = objective.variables
        self._metric = objective.metric
        self._point = point
        self.model = KrylovModel(objective, point)
        self.fastest_rate = self.model.steepest_rate
        own_sizes = np.where(self._variables.log, 0.0, np.abs(point.theta))
        self.scale = np.maximum(self._variables.scale, own_sizes)

    def at(self, point: Evaluation) -> Array:
        return -self._metric.riesz(point.gradient, self.model.free)

    def apply_stiffness(self, step: Array) -> Array:
        free = self.model.free
        return self._metric.riesz(self.model.product(step * free), free)

    def solve_shifted(self, shift: float, rhs: Array) -> Array:
        step, _ = self.model.solve(self._metric.apply(rhs * self.model.free), shift)
        return step

    def duration_within(self, radius: float, last_duration: float) -> float:
        # As the speed falls, the durations grow and the steps become Newton's.
        return min(radius / self._speed, _MAX_DURATION)

    def step_length(self, duration: float) -> float:
        return duration * self._speed

    def landing(self, step: Array, duration: float) -> Array:
        return projected(self._point.objective, self.model.theta, step, active_normals(self._point))

    @cached_property
    def _speed(self) -> float:
        """The length of g where the step begins."""
        speed = self.model.length(self.at(self._point))
        return _MIN_SPEED if speed == 0 else speed
