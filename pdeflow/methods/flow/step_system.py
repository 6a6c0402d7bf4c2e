"""`StepSystem`: the equations that PETSc TS integrates over one pseudo-transient step.

With the Newton retraction, the flow of the states is exactly dR/dr = -lambda R. So a residual keeps
its direction, and only the *fraction* of it that is left has to be integrated. With theta0 and R0
where the step begins, TS gets the differential-algebraic system::

    dtheta/dr    = g(theta0) - B^-1 H (theta - theta0)
    dfraction/dr = -lambda fraction
    0            = A^-1 (R(theta, u) - fraction R0)

Here A is R_u where the step begins, and is the one matrix that the step needs factored. In this
form, a step of any length keeps u as near to the manifold as lambda says. An implicit Euler step of
u itself would leave the manifold by the square of its length.

A stage is solved by one linearized step, which predicts::

    du = S0 dtheta + dfraction A^-1 R0

and then by the chord method for u alone. That ends as soon as the error of u is small beside what
the step promises to gain, so u stays off the manifold for as long as the steps are long.
"""

from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.errors import SolveError
from pdeflow.methods.flow.chord import Goal, NoContraction, retracted
from pdeflow.methods.flow.frame import FAR, ON_MANIFOLD, Frame
from pdeflow.methods.flow.packing import Packing
from pdeflow.models.base import Model, SolveContext
from pdeflow.models.solution import Solution
from pdeflow.objective.evaluation import Evaluation

# A step may end with a correction of this part of the state. Newton's method converges fast from
# there, and the Jacobian is about as accurate as the quadratic model of a long step.
_MAX_DISTANCE = 1e-2
# The last correction of a step, relative to the state, is at most this many times the predicted
# decrease over the signal. That ratio is the square of the relative change of the predictions. So
# the state's error changes the objective by less than the decrease, even if the misfit is as large
# as the signal.
_DISTANCE_PER_GAIN = 1.0


@dataclass(frozen=True)
class Trial:
    """The end of a step.

    Attributes:
        point: Its point.
        fraction: The part of the residual that is meant to be left there.
        predicted: The decrease of the objective that the quadratic model has predicted.
        length: That of the change of theta for which it has.
    """

    point: Evaluation
    fraction: float
    predicted: float
    length: float


class StepSystem:
    """The system of one frame after another. Every call is collective.

    Its vectors are packed ones, followed on the first rank by the fraction.

    Args:
        frame: The first frame.
        carries_states: If False, each stage solves the models.

    Attributes:
        frame: The frame of the present step.
        start: The vector at which that step begins.
        may_solve: Whether a stage falls back on whole solves where the chord method fails.
    """

    def __init__(self, frame: Frame, carries_states: bool) -> None:
        self._objective = frame.point.objective
        self._variables = self._objective.variables
        self._packing = Packing(self._objective)
        self._is_first_rank = self._objective.comm.rank == 0
        self._carries_states = carries_states
        self._zero_rows = [np.zeros(model.space.size) for model in self._objective.equilibria]
        self.may_solve = False
        self.begin(frame)

    def begin(self, frame: Frame) -> None:
        """Begin the next step at a frame."""
        self.frame = frame
        self._has_residual = frame.origin is frame.point and frame.distance > ON_MANIFOLD
        self.start = self._pack(
            frame.origin.theta, _states_of(frame.origin), float(self._has_residual)
        )
        self._stage: tuple[Array, Trial] | None = None

    def end_of(self, vector: Array) -> Trial:
        """Return the trial point for the vector to which TS has stepped."""
        if self._stage is not None:
            stage_vector, trial = self._stage
            if not anywhere(self._objective.comm, (vector != stage_vector).any()):
                return trial

        # Other schemes than implicit Euler end elsewhere than their last stage, and know no bounds.
        origin = self.frame.origin
        model = self.frame.model
        theta, states, fraction = self._unpack(vector)
        inside = np.clip(theta, self._variables.lower, self._variables.upper)
        changes = origin.state_changes(inside - theta)
        states = [state + change for state, change in zip(states, changes, strict=True)]
        change = inside - origin.theta
        predicted = model.decrease(change)
        point = self._objective.off_manifold(inside, states, near=origin)
        return Trial(point, fraction, predicted, model.length(change))

    # The equations

    def residual(self, vector: Array, rates: Array, at_start: bool) -> Array:
        """Return the residual of the system; see `ImplicitSystem`."""
        frame = self.frame
        theta_rows = self._packing.theta_of(rates) - frame.velocity.at(frame.origin)
        if at_start:
            fraction = float(self._has_residual)
            state_rows = self._zero_rows
        else:
            theta, states, fraction = self._unpack(vector)
            theta_rows += frame.velocity.apply_stiffness(theta - frame.origin.theta)
            state_rows = self._corrections(theta, states, fraction)
        return self._pack(
            theta_rows, state_rows, self._fraction_of(rates) + frame.retraction_factor * fraction
        )

    def _corrections(self, theta: Array, states: list[Array], fraction: float) -> list[Array]:
        origin = self.frame.origin
        # A stage may overshoot a bound, but the model is never evaluated beyond one.
        inside = np.clip(theta, self._variables.lower, self._variables.upper)
        point = self._objective.off_manifold(inside, states, near=origin)
        corrections = []
        for (model, base), state in zip(origin.equilibria.items(), states, strict=True):
            solution = point.equilibria[model]
            # A state that cannot be carried has been solved for, and so differs from that given.
            correction = state - solution.state + base.correction_of(solution, fraction)
            if not np.isfinite(model.space.norm(correction)):
                raise SolveError("the residual is not finite")
            corrections.append(correction)
        return corrections

    def apply(self, shift: float, vector: Array) -> Array:
        """Return the Jacobian of the frame, at a shift, times a vector."""
        frame = self.frame
        theta_step, state_steps, fraction_step = self._unpack(vector)
        theta_rows = shift * theta_step + frame.velocity.apply_stiffness(theta_step)
        predicted = self._state_steps(theta_step, fraction_step)
        state_rows = [step - part for step, part in zip(state_steps, predicted, strict=True)]
        return self._pack(theta_rows, state_rows, (shift + frame.retraction_factor) * fraction_step)

    def solve(self, shift: float, vector: Array) -> Array:
        """Return the inverse of `apply` times a vector."""
        theta_rows, state_rows, fraction_row = self._unpack(vector)
        theta_step = self.frame.velocity.solve_all(shift, theta_rows)
        fraction_step = fraction_row / (shift + self.frame.retraction_factor)
        predicted = self._state_steps(theta_step, fraction_step)
        state_steps = [rows + part for rows, part in zip(state_rows, predicted, strict=True)]
        return self._pack(theta_step, state_steps, fraction_step)

    def _state_steps(self, theta_step: Array, fraction_step: float) -> list[Array]:
        """Return the change of each state that keeps its linearized equation."""
        origin = self.frame.origin
        steps = origin.state_changes(theta_step)
        if not self._has_residual:
            return steps
        pairs = zip(steps, origin.equilibria.values(), strict=True)
        return [step + fraction_step * base.correction for step, base in pairs]

    # The solution of a stage

    def solve_stage(
        self, shift: float, guess: Array, residual: Array, max_corrections: int
    ) -> Array:
        """Solve a stage within the bounds; see `StageSolver`.

        Raises:
            NoContraction: If the chord method fails, and `may_solve` is False.
            SolveError: If a whole solve fails.
        """
        frame = self.frame
        origin = frame.origin
        step = self._packing.theta_of(guess) - origin.theta
        step -= frame.velocity.solve_all(shift, self._packing.theta_of(residual))
        theta = frame.velocity.landing(step, duration=1 / shift)
        fraction = self._fraction_of(guess)
        fraction -= self._fraction_of(residual) / (shift + frame.retraction_factor)

        # This comes first, since a linear model is about to replace the origin's factorization.
        change = theta - origin.theta
        predicted = frame.model.decrease(change)
        goal = self._goal(predicted, fraction, max_corrections)
        point = self._moved(origin, theta, goal, fraction - self._has_residual)
        if not self._has_residual:  # or the objective would change with the fraction too
            point = frame.velocity.corrected(
                point, 1 / shift, lambda other, trial: self._moved(trial, other, goal)
            )
        vector = self._pack(point.theta, _states_of(point), fraction)
        self._stage = vector, Trial(point, fraction, predicted, frame.model.length(change))
        return vector

    def without_theta_step(self, trial: Trial, max_corrections: int) -> Evaluation:
        """Return the point at which a step would have ended by its retraction alone."""
        origin = self.frame.origin
        goal = self._goal(trial.predicted, trial.fraction, max_corrections)
        return self._moved(origin, origin.theta, goal, trial.fraction - self._has_residual)

    def _goal(self, predicted: float, fraction: float, max_corrections: int) -> Goal:
        """Return how nearly the states must be solved, to judge a step that predicts a decrease."""
        origin = self.frame.origin
        # Unless the states relax at once, a larger error would be taken for a part of the flow.
        max_distance = FAR / 10 if self._has_residual else _MAX_DISTANCE
        tolerance = max_distance
        if any(base.is_carried for base in origin.equilibria.values()):
            signal = origin.signal or self.frame.model.signal()
            if signal > 0:
                tolerance = min(tolerance, _DISTANCE_PER_GAIN * abs(predicted) / signal)
        return Goal(tolerance, max_corrections, max_distance, fraction)

    def _moved(
        self, near: Evaluation, theta: Array, goal: Goal, fraction_step: float = 0.0
    ) -> Evaluation:
        """Return the point at theta, with states that are predicted from `near` and retracted."""
        origin = self.frame.origin

        def carry(model: Model, parameters: Array, context: SolveContext) -> Solution:
            base = origin.equilibria.get(model)
            if base is None:
                return model.solution(parameters, context)
            if not (base.is_carried and self._carries_states):
                return base.solved_at(parameters, context, goal.fraction)

            value_change = (theta - near.theta) * self._variables.value_slopes(origin.theta)
            slots = self._objective.slots[model]
            change = self._objective.chain.padded(value_change)[slots]
            # The states that this model uses have moved already.
            is_state = slots >= len(theta)
            change[is_state] = (parameters - near.own_values(model))[is_state]
            guess = near.equilibria[model].state + base.tangent(change)
            if fraction_step:
                guess += fraction_step * base.correction
            try:
                first = base.model.linearized_at(parameters, guess, context)
                state = retracted(base, first, context, goal)
            except NoContraction:
                if not self.may_solve:
                    raise
                return base.solved_at(parameters, context, goal.fraction)
            return base.model.linearized_at(parameters, state, context)

        return self._objective.evaluate(theta, carry, near)

    # Vectors

    def _pack(self, theta: Array, states: list[Array], fraction: float) -> Array:
        own_fraction = np.array([fraction] if self._is_first_rank else [])
        return self._packing.pack(theta, [*states, own_fraction])

    def _unpack(self, vector: Array) -> tuple[Array, list[Array], float]:
        theta, states = self._packing.unpack(vector)
        return theta, states, self._fraction_of(vector)

    def _fraction_of(self, vector: Array) -> float:
        own_fraction = vector[-1:] if self._is_first_rank else np.zeros(1)
        return float(total(self._objective.comm, own_fraction)[0])


def _states_of(point: Evaluation) -> list[Array]:
    return [solution.state for solution in point.equilibria.values()]
