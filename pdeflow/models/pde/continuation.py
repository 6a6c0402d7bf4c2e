"""Pseudo-transient continuation: follows M du/dt + F(u) = 0 until Newton's method can take over.

PETSc TS takes the steps of an L-stable Rosenbrock-W method, each with one factorization. Error
control keeps them on the trajectory, so that they end in the basin of the root that the dynamics
reach. As the state settles they grow without bound, and become steps of Newton's method. See Kelley
and Keyes (1998), Convergence analysis of pseudo-transient continuation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers.integrator import Integrator
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.errors import SolveError, in_context
from pdeflow.models.pde.equation import DiscreteEquation

_TS_OPTIONS = {
    "ts_type": "rosw",
    "ts_rosw_type": "ra34pw2",
    "ts_adapt_wnormtype": "infinity",
    # A step may have to shrink by many decades where a fast reaction sets in.
    "ts_max_step_rejections": 40,
}

# The state is compared with an earlier one whenever the time has grown by this factor.
_WINDOW = 2
# It may be near rest if it has changed by less than this part of each field, and ever less.
_SMALL_CHANGE = 1e-3
# Beyond this many times the first step, the slowest motion is lost in the round-off of the fastest.
_MAX_SPAN = 1e24
# A step that meets an undefined state is tried again this many times shorter...
_RETRY_DIVISOR = 4
# ...but only so often in all, since a state that grows without bound fails again and again.
_MAX_FAILURES = 40
# The first step mends boundary values and algebraic fields by at most this many Newton steps.
_MAX_FIRST_ITERATIONS = 10

# The search for the fastest rate tries this many shifts, each at most this factor from the last.
_MAX_SHIFTS = 6
_MAX_SHIFT_FACTOR = 1e6
# It ends within this factor of the rate.
_RATE_TOLERANCE = 10


class Dynamics(ABC):
    """The equation M du/dt + F(u) = 0, with its Dirichlet rows. Every call is collective.

    Args:
        equation: Gives F and the boundary values.
        constants: The parameters and the time in them.
    """

    def __init__(self, equation: DiscreteEquation, constants: Array) -> None:
        self.equation = equation
        self.constants = constants
        self.space = equation.space
        self._coupled_rate: float | None = None

    @abstractmethod
    def mass_product(self, vector: Array) -> Array:
        """M times a vector, in all rows."""

    @abstractmethod
    def jacobian(self, state: Array, shift: float) -> LinearSystem:
        """F_u + shift M, factored."""

    def residual(self, state: Array, rate: Array) -> Array:
        """M rate + F(state), with the error of the boundary values in the Dirichlet rows."""
        residual = self.equation.form.value(state, self.constants) + self.mass_product(rate)
        dofs = self.equation.boundary.dofs
        residual[dofs] = state[dofs] - self.equation.boundary.values(self.constants)
        if not math.isfinite(self.space.norm(residual)):
            raise SolveError("the residual is not finite")
        return residual

    def is_evolving(self) -> Mask:
        """Which fields have a mass; the others are algebraic."""
        masses = own_blocks(self.equation, self.mass_product)
        return np.asarray(self.space.field_norms(masses) > 0)

    def fastest_rate(self, state: Array) -> float:
        """Roughly the largest eigenvalue of M^-1 F_u. It may factor other matrices."""
        form = self.equation.form
        norms = self.space.field_norms
        slopes = own_blocks(self.equation, lambda v: form.pull_state(state, self.constants, v))
        masses = norms(own_blocks(self.equation, self.mass_product))
        rates = norms(slopes)[masses > 0] / masses[masses > 0]
        rate = float(rates.max(where=np.isfinite(rates), initial=0.0))
        if rate > 0 and (rates.all() or masses.all()):
            return rate
        # Some field acts on itself only through others, as in the Cahn-Hilliard equation.
        if self._coupled_rate is None:
            self._coupled_rate = self._rate_by_steps(state, shift=rate or 1.0)
        return max(rate, self._coupled_rate)

    def _rate_by_steps(self, state: Array, shift: float) -> float:
        """Find the shift at which an implicit Euler step changes a random vector by about half.

        Returns:
            That shift, or zero if there is none.
        """
        space = self.space
        dofs = self.equation.boundary.dofs
        is_evolving = self.is_evolving()[space.field_of_entry]
        is_evolving[dofs] = False
        probe = space.random_factors * is_evolving
        rhs = self.mass_product(probe)
        rhs[dofs] = 0.0
        for _ in range(_MAX_SHIFTS):
            try:
                stepped = is_evolving * self.jacobian(state, shift).solve(shift * rhs)
            except SolveError:  # the shift is lost beside a singular F_u
                shift *= _MAX_SHIFT_FACTOR
                continue
            # For a mode of the rate mu, this ratio is mu / shift.
            ratio = space.norm(probe - stepped) / (space.norm(stepped) or 1 / _MAX_SHIFT_FACTOR)
            shift *= min(max(ratio, 1 / _MAX_SHIFT_FACTOR), _MAX_SHIFT_FACTOR)
            if 1 / _RATE_TOLERANCE <= ratio <= _RATE_TOLERANCE:
                return shift
        return 0.0


def own_blocks(equation: DiscreteEquation, operator: Callable[[Array], Array]) -> Array:
    """Apply the diagonal blocks of a matrix, one for each field, to `Space.random_factors`."""
    space = equation.space
    product = np.zeros(space.size)
    for in_component in space.component_masks:
        product[in_component] = operator(space.random_factors * in_component)[in_component]
    return product


def generic_state(equation: DiscreteEquation, state: Array) -> Array:
    """Return a state beside the given one, at which no term is zero by chance. Collective."""
    space = equation.space
    sizes = space.field_maxima(state)
    sizes[sizes == 0] = 1.0
    return np.asarray(state + sizes[space.field_of_entry] * np.abs(space.random_factors) / 4)


@dataclass(frozen=True)
class Approach:
    """A state that may be near rest.

    Attributes:
        state: The state.
        time: How long the dynamics have taken to get there.
        peak: The largest size that each entry has had.
    """

    state: Array
    time: float
    peak: Array


def follow[T](
    dynamics: Dynamics,
    initial: Array,
    finish: Callable[[Approach], T | None],
    *,
    accuracy: float,
    max_steps: int,
    min_step: float,
    longest_step: Callable[[Array], float] = lambda state: math.inf,
) -> T:
    """Follow some dynamics until a function can finish from their state. Collective.

    Args:
        dynamics: The equation.
        initial: The initial state.
        finish: Is called whenever the state may be near rest, and returns None if it is not.
        accuracy: The error allowed in a step, relative to the size of each field.
        max_steps: The most steps, unless the option `-pdeflow_rest_ts_max_steps` is set.
        min_step: A step below this part of the time so far is taken for a blow-up.
        longest_step: Gives a limit on the next step, from the state where it begins.

    Raises:
        SolveError: If the dynamics become undefined, or the steps are used up.
    """
    states = (initial, generic_state(dynamics.equation, initial))
    duration = accuracy / (max(map(dynamics.fastest_rate, states)) or 1.0)
    system = _System(dynamics, _first_step(dynamics, initial, duration, accuracy))
    progress = _Progress(system, initial, duration)
    is_watched = dynamics.is_evolving()[dynamics.space.field_of_entry]
    is_watched[dynamics.equation.boundary.dofs] = False

    limits = {"ts_max_steps": max_steps, "ts_max_time": _MAX_SPAN * duration}
    options = SolverOptions("pdeflow_rest_", _TS_OPTIONS | limits)
    failures = 0
    integrator = Integrator(dynamics.space.comm, system, system.start, options, time=duration)
    with integrator:
        while not (integrator.is_out_of_steps or integrator.is_out_of_time):
            integrator.set_tolerances(np.where(is_watched, progress.tolerances(accuracy), np.inf))
            try:
                step = integrator.attempt(min(duration, longest_step(system.start)))
                approach = progress.after_step(step.end, integrator.time + step.duration)
            except SolveError as error:
                failures += 1
                if failures > _MAX_FAILURES or duration < min_step * integrator.time:
                    context = f"the state has not settled by t = {integrator.time:.3g}, where"
                    raise in_context(context, error) from None
                duration /= _RETRY_DIVISOR
                continue
            duration = integrator.ts.getTimeStep()
            if duration < min_step * integrator.time:
                raise SolveError(f"the state blows up at t = {integrator.time:.3g}")
            system.start = step.end
            integrator.accept(step.end, step.duration)
            result = None if approach is None else finish(approach)
            if result is not None:
                return result
        failure = f"the state has not settled by t = {integrator.time:.3g}"
        if integrator.is_out_of_steps:
            failure += ", where the steps that -pdeflow_rest_ts_max_steps allows are used up"
        raise SolveError(failure)


def _first_step(dynamics: Dynamics, initial: Array, duration: float, accuracy: float) -> Array:
    """Take a short implicit Euler step, since a jump at the start would defeat error control."""
    state = initial
    for _ in range(_MAX_FIRST_ITERATIONS):
        system = dynamics.jacobian(state, 1 / duration)
        correction = system.solve(dynamics.residual(state, (state - initial) / duration))
        error = system.relative_errors(state, correction, accuracy).max()
        state = state - correction
        if error <= accuracy:
            break
    return state


class _System:
    """Some dynamics as an `ImplicitSystem`, whose Jacobian is that at `start`."""

    def __init__(self, dynamics: Dynamics, start: Array) -> None:
        self.dynamics = dynamics
        self.start = start
        self.last_jacobian: LinearSystem | None = None

    def residual(self, vector: Array, rates: Array, at_start: bool) -> Array:
        return self.dynamics.residual(vector, rates)

    def apply(self, shift: float, vector: Array) -> Array:
        return self.dynamics.jacobian(self.start, shift).apply(vector)

    def solve(self, shift: float, vector: Array) -> Array:
        self.last_jacobian = self.dynamics.jacobian(self.start, shift)
        return self.last_jacobian.solve(vector)


class _Progress:
    """The sizes of the fields along a trajectory, and how fast they still change."""

    def __init__(self, system: _System, initial: Array, time: float) -> None:
        self._system = system
        self._space = system.dynamics.space
        self._peak = np.maximum(np.abs(initial), np.abs(system.start))
        self._round_off = np.zeros(self._space.field_count)
        self._window = (time, system.start)
        self._last_change = 0.0

    def tolerances(self, accuracy: float) -> Array:
        """The error that each entry may gain in the next step."""
        sizes = self._space.field_maxima(self._peak)
        # A field that is still zero gets its size in this step.
        errors = np.where(sizes > 0, accuracy * sizes + self._round_off, np.inf)
        return np.asarray(errors[self._space.field_of_entry])

    def after_step(self, state: Array, time: float) -> Approach | None:
        """Take note of a step, and return its end if that may be near rest."""
        space = self._space
        assert self._system.last_jacobian is not None
        if space.field_count > 1:  # one of them may be nothing but the round-off of the others
            self._round_off = self._system.last_jacobian.round_off(state)
        self._peak = np.maximum(self._peak, np.abs(state))
        window_time, window_state = self._window
        if time < _WINDOW * window_time:
            return None

        sizes = space.field_norms(self._peak)
        changes = space.field_norms(state - window_state) - self._round_off
        change = float((changes[sizes > 0] / sizes[sizes > 0]).max(initial=0.0))
        is_slowing = change <= self._last_change or change <= np.finfo(float).eps
        self._window = (time, state)
        self._last_change = change
        if change > _SMALL_CHANGE or not is_slowing:
            return None
        return Approach(state, time, self._peak)
