"""`Resolvent`: solves with a Jacobian A that conserved totals may make singular.

There may be one total, such as the heat in an insulated rod, or one at each node, such as the free
and the bound form of a species that does not move. So they are never listed. With a small shift,
K = A + shift M is regular, and an implicit Euler step of the linearized dynamics is::

    x <- K^-1 rhs + T x,    T = shift K^-1 M

It keeps every total l' M x with l' A = 0, and multiplies a mode of the rate mu by
shift / (shift + mu). If the shift is well below the slowest rate, a few steps from `start` end at
the x for which A x = rhs, and whose totals are those of `start`.

A smaller shift would magnify round-off in the totals. So the shift is tuned on a probe, which also
shows how many steps are needed, and whether anything is conserved. If nothing is, A is factored.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.errors import SolveError
from pdeflow.models.pde.transient.rest.dynamics import ModelDynamics

_EPSILON = float(np.finfo(float).eps)

# Each step should multiply the slowest mode by about this, which takes eight of them to round-off.
_CONTRACTION = 0.01
# The shift is tuned again if the probe needs more steps than this, or fewer than that.
_MAX_STEPS = 16
_MIN_STEPS = 4
# It changes by at most this factor at a time, and at most so often.
_MAX_SHIFT_FACTOR = 1e4
_MAX_TUNINGS = 8
# Round-off moves a total by about epsilon * (fastest rate) / shift, and by at most this many times
# as much. A mode that moves no faster cannot be told from a conserved one.
_NOISE_FACTOR = 10
# The shift stays so large that this bound is at most the first number. If there are totals, the
# probe must show that they move by no more than the second in a step.
_MAX_NOISE = 1e-2
_MAX_DRIFT = 1e-6
# If less than this part of the probe is left in the end, nothing is conserved.
_MIN_CONSERVED_PART = 1e-9


@dataclass(frozen=True)
class Tuning:
    """What the probe has shown.

    Attributes:
        shift: A shift well below the slowest rate that is not zero.
        steps: The number of steps that reach round-off.
        conserves: Whether A is singular.
        error: The relative error of the totals.
    """

    shift: float
    steps: int
    conserves: bool
    error: float


class Resolvent:
    """The solver at one state. Every call is collective.

    Args:
        dynamics: The equation.
        state: Where it is linearized.
        tuning: The result of `tuned` at this state.

    Attributes:
        shift: That of K, which is zero if A is regular.
    """

    def __init__(self, dynamics: ModelDynamics, state: Array, tuning: Tuning) -> None:
        self._dynamics = dynamics
        self.state = state
        self.tuning = tuning
        self.shift = tuning.shift if tuning.conserves else 0.0

    @property
    def system(self) -> LinearSystem:
        """K, factored."""
        return self._dynamics.jacobian(self.state, self.shift)

    def limit(self, first: Array, totals: Array | None = None) -> Array:
        """Return the x for which A x = rhs.

        Args:
            first: K^-1 rhs.
            totals: A dual vector b, for which l' M x = l' b; by default zero.
        """
        if not self.tuning.conserves:
            return first
        system = self.system
        solution = first
        if totals is not None:
            solution = first + _step(self._dynamics, system, self.shift * totals)
        for _ in range(self.tuning.steps):
            rhs = self.shift * self._dynamics.mass_product(solution)
            solution = first + _step(self._dynamics, system, rhs)
        return solution

    def split_seed(self, seed: Array) -> tuple[Array, Array]:
        """Split a dual vector into A' adjoint + M' law, where law' A = 0.

        Returns:
            K' adjoint, and the law, which is zero on the Dirichlet entries.
        """
        if not self.tuning.conserves:
            return seed, np.zeros_like(seed)
        system = self.system
        seeds = [seed]
        for _ in range(1 + self.tuning.steps):
            adjoint, _ = system.solve_transposed(seeds[-1])
            law = self.shift * adjoint
            seeds.append(self._dynamics.transposed_mass_product(law))
        return np.sum(np.array(seeds) - seeds[-1], axis=0), law


def tuned(dynamics: ModelDynamics, state: Array, shift: float) -> Tuning:
    """Tune the shift at a state, from a first guess. Collective.

    Raises:
        SolveError: If the slowest modes cannot be told from conserved totals.
    """
    fastest_rate = dynamics.fastest_rate(state)
    shift = max(shift, _EPSILON * fastest_rate / _MAX_DRIFT)
    may_grow = True
    for _ in range(_MAX_TUNINGS):
        noise = _NOISE_FACTOR * _EPSILON * fastest_rate / shift
        if noise > _MAX_NOISE:
            break
        changes, remainder = _probe(dynamics, state, shift, noise)
        if len(changes) > _MAX_STEPS:
            # The slowest mode has the factor shift / (shift + mu), which tells its rate mu.
            slowest_rate = shift * abs(changes[-2] / changes[-1] - 1)
            shift = np.clip(_CONTRACTION * slowest_rate, shift / _MAX_SHIFT_FACTOR, shift / 10)
            may_grow = False
            continue
        conserves = remainder > _MIN_CONSERVED_PART
        if conserves and may_grow and len(changes) < _MIN_STEPS and shift < fastest_rate:
            shift /= _CONTRACTION
            continue
        error = max(changes[-1], _NOISE_FACTOR * _EPSILON)
        if conserves and error > _MAX_DRIFT:
            break
        return Tuning(float(shift), len(changes), conserves, error)
    raise SolveError("the slowest modes cannot be told from conserved totals")


def _probe(
    dynamics: ModelDynamics, state: Array, shift: float, noise: float
) -> tuple[list[float], float]:
    """Take steps from a random vector until it rests, or for one more than `_MAX_STEPS`.

    Returns:
        The relative change in each step, and the part of the vector that is left.
    """
    space = dynamics.space
    system = dynamics.jacobian(state, shift)
    noise += system.solver.tolerance
    vector = np.abs(space.random_factors)
    sizes = space.field_norms(vector)
    changes: list[float] = []
    last_change = math.inf
    while len(changes) <= _MAX_STEPS:
        stepped = _step(dynamics, system, shift * dynamics.mass_product(vector))
        if not changes:  # a field in large units may take up much more than it had
            sizes = np.maximum(sizes, space.field_norms(stepped))
        change = float((space.field_norms(stepped - vector) / sizes).max())
        if not math.isfinite(change):
            raise SolveError("the Jacobian is singular")
        vector = stepped
        changes.append(change)
        if change <= _NOISE_FACTOR * _EPSILON or last_change / 2 <= change <= noise:
            break
        last_change = change
    return changes, float((space.field_norms(vector) / sizes).max())


def _step(dynamics: ModelDynamics, system: LinearSystem, rhs: Array) -> Array:
    """Return K^-1 times the free rows of a dual vector."""
    rhs[dynamics.equation.boundary.dofs] = 0.0
    return system.solve(rhs)
