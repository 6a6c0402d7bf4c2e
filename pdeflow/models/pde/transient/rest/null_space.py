"""`NullSpace`: what it means that the Jacobian A is singular at a state.

The vectors l with l' A = 0 are *laws* if l' F = 0 at all states. If they move with the parameters,
then differentiating l' F = 0 and l' A = 0 gives, for any state z::

    l' F_p(z) = l' A_p extent,    where  A extent = F(z)

Vectors that fail either identity belong to a continuum of roots, among which the whole trajectory
chooses. All tests take one random combination of the vectors, since a sum that cancels for that
does so for each of them.
"""

from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, magnitudes
from pdeflow.core.parallel.collective import anywhere
from pdeflow.models.pde.transient.rest.dynamics import ModelDynamics
from pdeflow.models.pde.transient.rest.resolvent import Resolvent

# Round-off changes a total at this part of the model's fastest rate, at most.
_ROUND_OFF = 100 * float(np.finfo(float).eps)
# The vector l has at most this many times the error that the resolvent's probe has shown.
_ERROR_MARGIN = 100
# A law moves if a change of the parameters by their own size would change its total by more than
# this part. To err here costs only time.
_MIN_EFFECT = 1e-8
# A parameter opens a leak if it would drain a total at this part of the resolvent's shift.
_MIN_LEAK = 1e-6


class NullSpace:
    """The left null space of a resolvent that `conserves`. Every call is collective.

    Args:
        dynamics: The equation.
        resolvent: The solver at the state.
        sizes: The positive size of each field.
    """

    def __init__(self, dynamics: ModelDynamics, resolvent: Resolvent, sizes: Array) -> None:
        self._dynamics = dynamics
        self._form = dynamics.equation.form
        self._constants = dynamics.constants
        self._space = dynamics.space
        self._resolvent = resolvent
        self._units = sizes[self._space.field_of_entry]
        self._amounts = np.abs(dynamics.mass_product(self._units))
        self._field_amounts = self._space.field_sums(self._amounts)
        parameters = self._constants[:-1]
        self._parameter_sizes = magnitudes(parameters)

    @cached_property
    def _vector(self) -> Array:
        """A random l, in which scarce and abundant fields count alike. Its total is about 1."""
        weights = np.abs(self._space.random_factors) / self._units
        _, vector = self._resolvent.split_seed(self._dynamics.transposed_mass_product(weights))
        return vector / self._space.dot(np.abs(vector), self._amounts)

    @cached_property
    def _round_off_rate(self) -> float:
        return _ROUND_OFF * self._dynamics.fastest_rate(self._resolvent.state)

    # Tests

    def is_drifting(self) -> bool:
        """Whether F still changes the total of l at this state, as a source without a sink does."""
        residual = self._form.value(self._resolvent.state, self._constants)
        return abs(self._space.dot(self._vector, residual)) > self._round_off_rate

    def has_kept_totals(self, displacement: Array, duration: float) -> bool:
        """Whether a trajectory with some displacement and duration has kept the total of l."""
        change = self._dynamics.mass_product(displacement)
        allowed = self._round_off_rate * duration + self._error_of(change)
        return abs(self._space.dot(self._vector, change)) <= allowed

    def holds_at(self, state: Array) -> bool:
        """Whether both identities of a law hold at another state, or F is undefined there."""
        residual = self._form.value(state, self._constants)
        if not np.isfinite(self._space.norm(residual)):
            return True
        allowed = self._round_off_rate + self._error_of(residual)
        if abs(self._space.dot(self._vector, residual)) > allowed:
            return False
        slopes = self._form.pull(state, self._constants, self._vector)
        slopes -= self.slopes(self._vector, self.extent(residual))
        return not self._exceeds(slopes, allowed + self._error_of_slopes(state))

    def has_leak(self) -> bool:
        """Whether a change of the parameters would let F drain the total of l at this state."""
        state = self._resolvent.state
        slopes = self._form.pull(state, self._constants, self._vector)
        allowed = self._round_off_rate + _MIN_LEAK * self._resolvent.shift
        return self._exceeds(slopes, allowed + self._error_of_slopes(state))

    def moves(self, displacement: Array) -> bool:
        """Whether the laws move with the parameters, as some displacement that keeps them shows."""
        # That one may be zero by chance, and second derivatives see other ones too.
        other = self._units * self._space.random_factors
        other[self._dynamics.equation.boundary.dofs] = 0.0
        other -= self._resolvent.limit(np.zeros_like(other), self._dynamics.mass_product(other))
        extents = (self.extent(self._dynamics.mass_product(each)) for each in (displacement, other))
        return any(self._exceeds(self.slopes(self._vector, each), _MIN_EFFECT) for each in extents)

    # Their parts

    def extent(self, dual: Array) -> Array:
        """Solve A extent = dual in the free rows."""
        rhs = dual.copy()
        rhs[self._dynamics.equation.boundary.dofs] = 0.0
        return self._resolvent.limit(self._resolvent.system.solve(rhs))

    def slopes(self, weights: Array, extent: Array) -> Array:
        """The derivatives of weights . A extent by the parameters of the equation."""
        state = self._resolvent.state
        unchanged = np.zeros(len(self._parameter_sizes))
        _, by_parameters = self._form.second(state, self._constants, weights, extent, unchanged)
        return by_parameters

    def _exceeds(self, slopes: Array, limit: float) -> bool:
        """Whether changes of the parameters by their own size could add up to more than a limit."""
        return anywhere(self._space.comm, float(np.abs(slopes) @ self._parameter_sizes) > limit)

    def _error_of(self, dual: Array) -> float:
        """How far the error of l may change its product with a dual vector."""
        has_mass = self._field_amounts > 0
        shares = self._space.field_sums(np.abs(dual))[has_mass] / self._field_amounts[has_mass]
        return _ERROR_MARGIN * self._resolvent.tuning.error * float(shares.sum())

    def _error_of_slopes(self, state: Array) -> float:
        # The scalars come first, and so get the same factors on all ranks.
        factors = np.random.default_rng(0).uniform(1, 2, len(self._parameter_sizes))
        change = (factors * self._parameter_sizes)[:, None]
        return self._error_of(self._form.push(state, self._constants, change)[:, 0])
