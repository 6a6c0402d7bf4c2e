"""`Trajectory`: the steps that follow the flow itself, as Boiger et al. (2018) do.

PETSc TS estimates the error of each step of a `FlowSystem`, and chooses its length.
"""

from typing import ClassVar

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.methods.flow.frame import FAR, Frame
from pdeflow.methods.flow.mode import RETRY_DIVISOR, Mode, Run
from pdeflow.methods.flow.packing import Packing
from pdeflow.methods.flow.retraction import Retraction, choose_retraction
from pdeflow.methods.flow.system import FlowSystem
from pdeflow.objective.evaluation import Evaluation

# The tolerance of the trajectory shrinks fast where the objective rises, and recovers slowly, so
# that few steps are wasted on finding it again.
_TOLERANCE_REDUCTION = 0.1
_TOLERANCE_RECOVERY = 1.2
# An error estimate below this is round-off.
_MIN_TOLERANCE = 1e-12
# A step of the trajectory that is shorter than this part of the fastest time scale leads nowhere.
_MIN_RELATIVE_DURATION = 1e-10
# After this many steps without a decrease, the trajectory is taken to have stalled.
_MAX_IDLE_STEPS = 30
# A step after which the next is this many times longer is not idle: a slow parameter may move only
# once the steps have grown much longer.
_FAST_GROWTH = 5


class Trajectory(Mode):
    """Error-controlled steps of a Rosenbrock-W method, which needs no exact Jacobian."""

    ts_options: ClassVar = {
        "ts_type": "rosw",
        "ts_rosw_type": "ra34pw2",
        "ts_adapt_wnormtype": "infinity",
        "snes_linesearch_type": "basic",
    }

    def __init__(self, point: Evaluation, run: Run) -> None:
        super().__init__(point, run)
        self._tolerance = run.accuracy
        self._idle_steps = 0
        self._packing = Packing(self._objective)
        retractions = [choose_retraction(base, None) for base in point.equilibria.values()]
        self._system = FlowSystem(self._frame_at(point, retractions, run.min_rate), retractions)
        self._start_integrator(self._system, self._packing.of_point(point))

    @property
    def frame(self) -> Frame:
        return self._system.frame

    def advance(self) -> bool:
        frame = self._system.frame
        integrator = self.integrator
        # The first step changes the fastest of theta and the states by about the accuracy.
        rate = max(frame.fastest_rate, frame.relaxation_rate * frame.distance)
        duration = self._next_duration or self._run.accuracy / rate
        self._set_tolerances(frame)
        try:
            step = integrator.attempt(duration)
            self._begin_at(self._within_bounds(step.end), step.duration)
        except SolveError as error:
            self.obstacle = str(error)
            self._next_duration = duration / RETRY_DIVISOR
            self.stalled = self._next_duration * rate < _MIN_RELATIVE_DURATION
            return False

        proposed_duration = integrator.ts.getTimeStep()
        self._next_duration = proposed_duration
        if frame.distance <= min(self._tolerance, FAR):
            is_speeding_up = proposed_duration > _FAST_GROWTH * step.duration
            self._watch_descent(frame, self._system.frame, is_speeding_up)
        return True

    def _within_bounds(self, end: Array) -> Evaluation:
        """Return the end of a step, projected on the bounds."""
        variables = self._objective.variables
        theta, states = self._packing.unpack(end)
        inside = np.clip(theta, variables.lower, variables.upper)
        if variables.anywhere(not np.array_equal(inside, theta)):
            self.integrator.ts.restartStep()  # a multistep method must not build on a jump
        return self._objective.off_manifold(inside, states, near=self.frame.point)

    def _begin_at(self, point: Evaluation, duration: float) -> None:
        """Accept a step that has ended at a point, unless the flow is undefined there."""
        system = self._system
        # Far from the manifold, the gradient changes with the state and not with theta.
        if not system.frame.is_far:
            self._run.direction.update(system.frame.point, point)
        pairs = zip(point.equilibria.values(), system.retractions, strict=True)
        retractions = [choose_retraction(base, previous) for base, previous in pairs]
        system.frame = self._frame_at(point, retractions, system.frame.fastest_rate)
        system.retractions = retractions
        self.integrator.accept(self._packing.of_point(point), duration)

    def _frame_at(self, point: Evaluation, retractions: list[Retraction], min_rate: float) -> Frame:
        run = self._run
        unit_rate = min((retraction.rate for retraction in retractions), default=1.0)
        return Frame(point, run.direction, run.retraction, min_rate=min_rate, unit_rate=unit_rate)

    def _watch_descent(self, before: Frame, after: Frame, is_speeding_up: bool) -> None:
        """Adapt the tolerance after a step along the manifold, and notice a stall.

        The true flow descends there, so a rise means that the errors are too large. With a fixed
        tolerance, long steps could hover around a minimum, one tolerance away from it.
        """
        decrease = before.value - after.value
        round_off = before.point.round_off
        factor = _TOLERANCE_REDUCTION if decrease < -round_off else _TOLERANCE_RECOVERY
        self._tolerance = float(
            np.clip(self._tolerance * factor, _MIN_TOLERANCE, self._run.accuracy)
        )

        if decrease > round_off:
            self._idle_steps = 0
        elif not is_speeding_up:
            self._idle_steps += 1
        self.stalled = self._idle_steps > _MAX_IDLE_STEPS

    def _set_tolerances(self, frame: Frame) -> None:
        """Allow each variable and state an error relative to its size."""
        state_errors = [
            np.full_like(base.state, self._tolerance * self._state_size(frame, index))
            for index, base in enumerate(frame.point.equilibria.values())
        ]
        theta_errors = self._tolerance * frame.velocity.scale
        self.integrator.set_tolerances(self._packing.pack(theta_errors, state_errors))

    def _state_size(self, frame: Frame, index: int) -> float:
        """Return a positive size for the state of one steady model."""
        base = self._system.retractions[index].base
        size = self._largest_entry(base.state, base.state - base.correction)
        if size != 0:
            return size

        # The state and the solution are both zero, so take the size after a step of the length 1.
        velocity = frame.velocity.at(frame.point)
        speed = frame.model.length(velocity)
        unit_step = velocity if speed == 0 else velocity / speed
        size = self._largest_entry(frame.point.state_changes(unit_step)[index])
        return 1.0 if size == 0 else size

    def _largest_entry(self, *vectors: Array) -> float:
        local = np.abs(vectors).max(initial=0.0)
        return float(self._objective.comm.allreduce(local, MPI.MAX))
