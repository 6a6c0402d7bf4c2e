"""`RootSearch`: follows the dynamics of a PDE to the root at which they rest.

Pseudo-transient continuation runs until the state is near rest, and Newton's method then finds the
root with the same totals. If a mode would grow from that root, long steps have damped it. The
continuation then starts again, with steps that resolve that mode until the state has left.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.errors import SolveError
from pdeflow.models.pde.continuation import Approach, follow
from pdeflow.models.pde.transient.rest.dynamics import ModelDynamics
from pdeflow.models.pde.transient.rest.solution import TransientRestSolution
from pdeflow.models.pde.transient.rest.stability import growing_rate
from pdeflow.models.pde.transient.solution import TransientSolution

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.rest.model import TransientRest

# A front takes some ten steps to move by its own width. An oscillation uses up all of them.
_MAX_STEPS = 3000
# A step of this part of the time changes only its last digits.
_MIN_STEP = 1e-13
# The first shift of the resolvent, times the time that the dynamics have taken to settle.
_FIRST_SHIFT = 0.1

# A trajectory that chooses among a continuum of roots runs this many times as long as the
# continuation has, so that it is at rest itself.
_PATH_MARGIN = 2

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


class _Arrival(NamedTuple):
    """The end of a continuation.

    Attributes:
        point: The root, if there are only laws.
        time: How long the dynamics have taken.
        has_laws: Whether laws explain all of the Jacobian's null space, if it has any.
    """

    point: TransientRestSolution
    time: float
    has_laws: bool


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


class RootSearch:
    """The search at some parameter values. Every call is collective.

    Args:
        model: The model.
        dynamics: The equation.
        lead_in: The trajectory up to the state at which the search begins.
        prolonged: Gives that trajectory, prolonged by at least some span of time.
    """

    def __init__(
        self,
        model: "TransientRest",
        dynamics: ModelDynamics,
        lead_in: TransientSolution,
        prolonged: Callable[[float], TransientSolution],
    ) -> None:
        self._model = model
        self._space = model.space
        self._dynamics = dynamics
        self._lead_in = lead_in
        self._prolonged = prolonged
        self._initial = lead_in.final_state()
        self._unstable: list[_UnstableRoot] = []
        self._peak = np.abs(self._initial)
        self._obstacle = ""

    def run(self) -> TransientRestSolution:
        """Return the root.

        Raises:
            SolveError: If the dynamics reach none.
        """
        for _ in range(1 + _MAX_UNSTABLE_ROOTS):
            root = self._follow()
            rate = self._growing_rate(root)
            if rate is None:
                return root
            self._unstable.append(_UnstableRoot(root.state, _RESOLVING_STEP / abs(rate)))
            for each in self._unstable:
                each.was_near = each.has_left = False
        raise SolveError("the dynamics linger at an unstable steady state")

    def _follow(self) -> TransientRestSolution:
        self._obstacle = ""
        try:
            point, time, has_laws = follow(
                self._dynamics,
                self._initial,
                self._finish,
                accuracy=self._lead_in.model.accuracy,
                max_steps=_MAX_STEPS,
                min_step=_MIN_STEP,
                longest_step=self._longest_step,
            )
        except SolveError as error:
            if not self._obstacle or self._obstacle in str(error):
                raise
            raise type(error)(f"{error}; near rest, {self._obstacle}") from None
        if has_laws:
            return point

        # Only the trajectory tells which root of a continuum it reaches, and how that one moves.
        lead_in = self._prolonged(_PATH_MARGIN * time)
        root = self._root_near(self._point(lead_in.final_state(), lead_in, time))
        if root is None:
            raise SolveError("the time steps do not end where the continuation does")
        return root

    # Roots

    def _point(
        self, state: Array, lead_in: TransientSolution, time: float
    ) -> TransientRestSolution:
        return TransientRestSolution(
            self._model, state, self._dynamics, lead_in, peak=self._peak, shift=_FIRST_SHIFT / time
        )

    def _finish(self, approach: Approach) -> _Arrival | None:
        """Return what the continuation has found, or None if it must go on."""
        if any(root.was_near and not root.has_left for root in self._unstable):
            return None
        self._peak = approach.peak
        point = self._point(approach.state, self._lead_in, approach.time)
        try:
            if point.conserves and point.null_space.is_drifting():
                return None
            if point.conserves and not self._has_laws(point, approach.time):
                return _Arrival(point, approach.time, has_laws=False)
            root = self._root_near(point)
            if root is None:
                return None
            # A law makes the Jacobian singular at every state, and not only at the root.
            return _Arrival(root, approach.time, has_laws=root.conserves == point.conserves)
        except SolveError as error:
            self._obstacle = str(error)
            return None

    def _has_laws(self, point: TransientRestSolution, time: float) -> bool:
        """Whether the null space at a point is that of laws."""
        null_space = point.null_space
        return (
            null_space.has_kept_totals(point.state - self._initial, time)
            and null_space.holds_at(self._initial)
            and null_space.holds_at(self._peak)
        )

    def _root_near(self, point: TransientRestSolution) -> TransientRestSolution | None:
        """Return the root that Newton's method finds, unless that is far from the point."""
        if self._distance(point.correction, point.round_off) > _NEAR:
            return None
        for _ in range(_MAX_NEWTON_STEPS):
            last_distance = point.distance
            point = point.corrected()
            if point.distance <= _SOLVED or last_distance / 2 <= point.distance <= _STAGNATION:
                return point.corrected(keep_jacobian=True)
        raise SolveError("Newton's method converges too slowly")

    def _distance(self, change: Array, floor: Array | float = 0.0) -> float:
        """Return the largest change of a field beyond some floor, relative to the field's peak."""
        changes = self._space.field_norms(change) - floor
        sizes = self._space.field_norms(self._peak)
        return float((changes[sizes > 0] / sizes[sizes > 0]).max(initial=0.0))

    # Unstable roots

    def _growing_rate(self, root: TransientRestSolution) -> complex | None:
        """Return the rate of a mode by which the dynamics would leave a root, if there is one."""
        arguments = (self._dynamics, root.state, root.resolvent.tuning.shift, root.field_sizes)
        rate = growing_rate(*arguments, is_disturbed=np.ones(self._space.size, dtype=bool))
        if rate is None:
            return None
        rate = growing_rate(*arguments, is_disturbed=self._disturbed_entries(root))
        if rate is None:
            self._model.caution(
                "a state of rest is unstable, and is reached only because a part of the state "
                "never leaves its initial value; derivatives by unknowns that would disturb that "
                "part are wrong"
            )
        return rate

    def _disturbed_entries(self, root: TransientRestSolution) -> Mask:
        """Return the entries that have moved, with all of each field in which those can spread."""
        space = self._space
        fields = space.field_of_entry
        change = root.state - self._initial
        has_moved = (change != 0) & (space.field_norms(change) > root.round_off)[fields]
        jacobian = self._dynamics.jacobian(root.state, root.resolvent.tuning.shift)
        is_reached = (jacobian.apply(space.random_factors * has_moved) != 0) & ~has_moved
        spreads = space.field_sums(is_reached * 1.0) * space.field_sums(has_moved * 1.0) > 0
        return np.asarray(has_moved | spreads[fields])

    def _longest_step(self, state: Array) -> float:
        """Return the limit that the unstable roots put on a step from a state."""
        longest = math.inf
        for root in self._unstable:
            distance = self._distance(state - root.state)
            root.was_near |= distance <= _NEAR
            root.has_left |= root.was_near and distance >= _LEFT
            if not root.has_left:
                longest = min(longest, root.longest_step)
        return longest
