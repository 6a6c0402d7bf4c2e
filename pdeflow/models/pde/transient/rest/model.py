"""`TransientRest`: what `Transient.steady_state` returns.

1. If the equation holds the time, the model's own steps run until it no longer changes.
2. Pseudo-transient continuation follows the dynamics from there, until they are near rest.
3. Newton's method finds the root, and keeps the conserved totals.
4. If a mode would grow from that root, long steps have damped it by mistake. The continuation
   then starts again, with steps that are short enough for that mode until it has left the root.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.errors import SolveError
from pdeflow.models.base import SolveContext
from pdeflow.models.pde.continuation import Approach, follow, generic_state
from pdeflow.models.pde.equation import Point
from pdeflow.models.pde.transient.rest.dynamics import ModelDynamics
from pdeflow.models.pde.transient.rest.solution import TransientRestSolution
from pdeflow.models.pde.transient.rest.stability import growing_rate
from pdeflow.models.pde.transient.solution import TransientSolution
from pdeflow.models.rest import RestSolution, StateOfRest
from pdeflow.models.switches.quiet import Quiet, quiet_times

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.model import Transient


# A front takes some ten steps to move by its own width. An oscillation uses up all of them.
_MAX_STEPS = 3000
# A step of this part of the time changes only its last digits.
_MIN_STEP = 1e-13
# The first shift of the resolvent, times the time that the dynamics have taken to settle.
_FIRST_SHIFT = 0.1

# The steps keep a conserved total to round-off, so to far less than this part of their accuracy.
_MAX_DRIFT = 0.1

# Newton's method takes over if no field is further from the root than this part of its peak.
_NEAR = 1e-2
# It then needs few steps, and ends with a correction of this part of each field.
_MAX_NEWTON_STEPS = 8
_SOLVED = 1e-13
# Corrections that stop shrinking below this part have met round-off.
_STAGNATION = 1e-8

# An implicit step of this part of a mode's time scale follows its growth to a few parts in 1,000.
_RESOLVING_STEP = 0.5
# A state has left an unstable root when it is this part of its peak away.
_LEFT = 0.1
# The dynamics may pass this many unstable roots.
_MAX_UNSTABLE_ROOTS = 3


class TransientRest(StateOfRest["Transient"]):
    """The state of rest of a PDE."""

    evolution: "Transient"

    def dynamics_and_lead_in(
        self, parameters: Array, context: SolveContext
    ) -> tuple[ModelDynamics, TransientSolution]:
        """Return the equation once it stays as it is, and the trajectory until then. Collective."""
        model = self.evolution
        source = model.source_solution(context)
        lead_in = model.solution_until(model.start, parameters, source)
        quiet = Quiet(model.start, model.start)
        if model.equation.holds_time:
            quiet = self._quiet_times(parameters, lead_in.initial_state)
            lead_in = model.solution_until(quiet.first, parameters, source)
        constants = constants_at(parameters[model.equation_slots], quiet.last)
        return ModelDynamics(model.equation, constants), lead_in

    def _quiet_times(self, parameters: Array, initial: Array) -> Quiet:
        model = self.evolution
        equation = model.equation
        # The initial state alone might hide a term, as a factor that is zero there does.
        states = (initial, generic_state(equation, initial))
        weights = np.abs(self.space.random_factors)

        def sample(time: float) -> Array:
            constants = constants_at(parameters[model.equation_slots], time)
            residuals = [equation.residual(Point(u, constants, anchor=u)) for u in states]
            return np.concatenate([self.space.field_sums(weights * each) for each in residuals])

        def evaluate(times: Array) -> Array:
            return np.transpose([sample(time) for time in times])

        values = parameters[model.switch_slots]
        return quiet_times(self.space.comm, model.switches, values, model.start, [0], evaluate)

    def _follow_dynamics(self, parameters: Array, context: SolveContext) -> RestSolution:
        dynamics, lead_in = self.dynamics_and_lead_in(parameters, context)
        search = _Search(self, dynamics, lead_in)
        for _ in range(1 + _MAX_UNSTABLE_ROOTS):
            root = search.run()
            if not root.holds_unsplit():
                return self._follow_dynamics(parameters, context)
            if search.is_stable(root):
                root.examine_laws()
                root.is_reached = True
                return root
        raise SolveError("the dynamics linger at an unstable steady state")


@dataclass
class _UnstableRoot:
    """A root that the steps must not be drawn into.

    Attributes:
        state: The root.
        longest_step: The longest step that follows the growth from it.
        was_near: Whether the present trajectory has come near it.
        has_left: Whether it has then left again.
    """

    state: Array
    longest_step: float
    was_near: bool = False
    has_left: bool = False


@dataclass
class _Search:
    """The continuation at some parameter values. Every call is collective."""

    model: TransientRest
    dynamics: ModelDynamics
    lead_in: TransientSolution
    _unstable: list[_UnstableRoot] = field(default_factory=list)
    _peak: Array = field(default_factory=lambda: np.zeros(0))
    _obstacle: str = ""

    def run(self) -> TransientRestSolution:
        """Follow the dynamics to a root."""
        self._unstable = [_UnstableRoot(root.state, root.longest_step) for root in self._unstable]
        try:
            return follow(
                self.dynamics,
                self.lead_in.final_state(),
                self._finish,
                accuracy=self.model.evolution.accuracy,
                max_steps=_MAX_STEPS,
                min_step=_MIN_STEP,
                longest_step=self._longest_step,
            )
        except SolveError as error:
            if not self._obstacle:
                raise
            raise type(error)(f"{error}; near rest, {self._obstacle}") from None

    def is_stable(self, root: TransientRestSolution) -> bool:
        """Whether the dynamics stay at a root. If not, the next run takes care near it."""
        space = self.model.space
        sizes = root.field_sizes
        arguments = (self.dynamics, root.state, root.resolvent.tuning.shift, sizes)
        rate = growing_rate(*arguments, is_free=np.ones(len(sizes), dtype=bool))
        if rate is None:
            return True

        has_moved = space.field_norms(root.state - self.lead_in.final_state()) > root.round_off
        if not has_moved.all():
            rate = growing_rate(*arguments, is_free=has_moved)
        if rate is None:
            self.model.caution(
                "a state of rest is unstable, and is reached only because a field never leaves its "
                "initial value; derivatives by unknowns that would disturb that field are wrong"
            )
            return True
        self._peak = root.peak
        self._unstable.append(_UnstableRoot(root.state, _RESOLVING_STEP / abs(rate)))
        return False

    def _finish(self, approach: Approach) -> TransientRestSolution | None:
        """Return the root beside a state, if there is one."""
        if any(root.was_near and not root.has_left for root in self._unstable):
            return None
        point = TransientRestSolution(
            self.model,
            approach.state,
            self.dynamics,
            self.lead_in,
            peak=approach.peak,
            shift=_FIRST_SHIFT / approach.time,
        )
        try:
            if point.is_drifting():
                return None
            if point.drift() <= _MAX_DRIFT * self.model.evolution.accuracy:
                distance = _distance(self.model, point.correction, approach.peak, point.round_off)
                return _newton(point) if distance <= _NEAR else None
        except SolveError as error:
            self._obstacle = str(error)
            return None
        self._obstacle = ""
        raise SolveError(
            "the state is one of a continuum that no conserved total explains, and so depends on "
            "the whole way there; observe the Transient at a late time"
        )

    def _longest_step(self, state: Array) -> float:
        """Return the limit that the unstable roots put on a step from a state."""
        longest = math.inf
        for root in self._unstable:
            distance = _distance(self.model, state - root.state, self._peak)
            root.was_near |= distance <= _NEAR
            root.has_left |= root.was_near and distance >= _LEFT
            if not root.has_left:
                longest = min(longest, root.longest_step)
        return longest


def _distance(
    model: TransientRest, change: Array, peak: Array, floor: Array | float = 0.0
) -> float:
    """Return the largest change of a field beyond some floor, relative to the field's peak."""
    changes = model.space.field_norms(change) - floor
    sizes = model.space.field_norms(peak)
    return float((changes[sizes > 0] / sizes[sizes > 0]).max(initial=0.0))


def _newton(point: TransientRestSolution) -> TransientRestSolution:
    """Return the root that Newton's method finds from a point close by."""
    for _ in range(_MAX_NEWTON_STEPS):
        last_distance = point.distance
        point = point.corrected()
        if point.distance <= _SOLVED or last_distance / 2 <= point.distance <= _STAGNATION:
            return point.corrected(keep_jacobian=True)
    raise SolveError("Newton's method converges too slowly")
