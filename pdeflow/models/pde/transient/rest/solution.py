"""`TransientRestSolution`: the state of rest of a PDE, with its derivatives.

The state solves F(u, p) = 0, and l' M (u - u0) = 0 for each *law* l, with l' F = 0 at all states.
Let A = F_u, and let ' transpose. The tangent equations are::

    A du     = -F_p dp
    l' M du  = l' (M du0 - M_p dp (u - u0) + A_p dp extent)

The last term is there only if the laws move with the parameters, as an unknown yield makes them.
In it, A extent = M (u - u0), so `extent` is how far each reaction has run. With a seed split into
A' adjoint + M' law, the adjoint equations give::

    S' seed = -F_p' adjoint + (du0/dp)' M' law - (law . M (u - u0))_p + (law . A extent)_p

`second_pull` differentiates this once more, for laws that stay. Here u0 is the end of the lead-in.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.models.base import SolveContext
from pdeflow.models.pde.point import Point
from pdeflow.models.pde.transient.rest.dynamics import ModelDynamics
from pdeflow.models.pde.transient.rest.null_space import NullSpace
from pdeflow.models.pde.transient.rest.resolvent import Resolvent, tuned
from pdeflow.models.pde.transient.solution import TransientSolution
from pdeflow.models.rest import RestSolution
from pdeflow.models.snapshot import Snapshot

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.rest.model import TransientRest

# The part of the state by which it is moved for a central difference, whose error is then least.
_DIFFERENCE_STEP = 1e-5


class TransientRestSolution(RestSolution):
    """The equations of rest at a state. Every call is collective.

    Args:
        model: The model.
        state: This rank's entries of the state.
        dynamics: The equation, at the parameters of `lead_in`.
        lead_in: The trajectory up to the time from which the equation stays. It ends at u0.
        peak: The largest size that each entry has had on the way to rest.
        shift: A first guess at the shift of the resolvent.
    """

    model: "TransientRest"

    def __init__(
        self,
        model: "TransientRest",
        state: Array,
        dynamics: ModelDynamics,
        lead_in: TransientSolution,
        *,
        peak: Array,
        shift: float,
    ) -> None:
        super().__init__(model, lead_in.parameters, state, peak)
        self.has_second_adjoint = lead_in.has_second_adjoint
        self._dynamics = dynamics
        self._equation = dynamics.equation
        self._constants = dynamics.constants
        self._slots = model.evolution.equation_slots
        self._lead_in = lead_in
        self._first_shift = shift
        self._laws_move = False
        self._has_leak = False

    def corrected(self, keep_jacobian: bool = False) -> "TransientRestSolution":
        """The same equations after a step of Newton's method."""
        corrected = self._with(self.state - self.correction, self._dynamics, self._lead_in)
        if keep_jacobian:
            corrected.resolvent = self.resolvent
        return corrected

    def carried_to(self, parameters: Array, state: Array, context: SolveContext) -> RestSolution:
        if not self.is_carried:
            return self.model.solution(parameters, context)
        return self._with(state, *self.model.dynamics_and_lead_in(parameters, context))

    def moved_to(self, state: Array, context: SolveContext) -> "TransientRestSolution":
        moved = self._with(state, *self.model.dynamics_and_lead_in(self.parameters, context))
        moved.resolvent = self.resolvent
        return moved

    def _with(
        self, state: Array, dynamics: ModelDynamics, lead_in: TransientSolution
    ) -> "TransientRestSolution":
        # A trial point is never factored, and so hands on the shift that it was given.
        resolvent: Resolvent | None = vars(self).get("resolvent")
        shift = self._first_shift if resolvent is None else resolvent.tuning.shift
        return TransientRestSolution(
            self.model, state, dynamics, lead_in, peak=self.peak, shift=shift
        )

    # The Jacobian

    @cached_property
    def resolvent(self) -> Resolvent:
        """The solver with A."""
        tuning = tuned(self._dynamics, self.state, self._first_shift)
        return Resolvent(self._dynamics, self.state, tuning)

    @property
    def conserves(self) -> bool:
        """Whether there are laws."""
        return self.resolvent.tuning.conserves

    @property
    def _point(self) -> Point:
        """The arguments of the equation of a time step, which has the Jacobian K and no rate."""
        resolvent = self.resolvent
        return Point(self.state, self._constants, resolvent.shift, self.state, resolvent.state)

    # How far the state is from rest

    @cached_property
    def residual(self) -> Array:
        """F, with the errors of the boundary values. The totals count only in `correction`."""
        return self._equation.residual(Point(self.state, self._constants, anchor=self.state))

    @cached_property
    def _displacement(self) -> Array:
        """u - u0."""
        return self.state - self._lead_in.final_state()

    @cached_property
    def round_off(self) -> Array:
        return self.resolvent.system.round_off(self.state)

    def correction_of(self, other: "TransientRestSolution", fraction: float = 0.0) -> Array:
        first = self.resolvent.system.solve(other.residual - fraction * self.residual)
        if not self.conserves:
            return first
        totals = other._dynamics.mass_product(other._displacement)
        if fraction:
            totals -= fraction * self._dynamics.mass_product(self._displacement)
        return self.resolvent.limit(first, totals)

    def error(self, negligible: float) -> float:
        unsplit = self._equation.residual(self._point, unsplit=True)
        correction = self.resolvent.limit(self.resolvent.system.solve(unsplit))
        return self.relative_size(self.state, correction)

    def holds_unsplit(self) -> bool:
        """Whether the split form holds at this root. If not, the model gives the split up."""
        return self._equation.confirms(self._point)

    # The laws

    @cached_property
    def field_sizes(self) -> Array:
        """The peak of each field, or the largest if that is zero, or else 1."""
        sizes = self.model.space.field_maxima(self.peak)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    @cached_property
    def null_space(self) -> NullSpace:
        """The left null space of A, if it `conserves`."""
        return NullSpace(self._dynamics, self.resolvent, self.field_sizes)

    def take_as_reached(self) -> None:
        """Note that the dynamics end at this root, and find out what holds around it."""
        self.is_reached = True
        if not self.conserves:
            return
        self._laws_move = self.null_space.moves(self._displacement)
        self._has_leak = self.null_space.has_leak()
        is_led_in = len(self._lead_in.grid) > 0
        if is_led_in:
            self.accuracy = self._lead_in.model.accuracy
        # Totals that a lead-in has changed, or laws that move, are known only from a whole solve.
        self.is_carried = not (self._laws_move or is_led_in)
        self.has_second_adjoint &= self.is_carried

    @cached_property
    def _extent(self) -> Array:
        return self.null_space.extent(self._dynamics.mass_product(self._displacement))

    def _law_changes(self, changes: Array) -> Array:
        """A_p dp extent for columns dp, as a central difference of F_p dp along the extent."""
        space = self.model.space
        lengths = space.field_maxima(self._extent) / self.field_sizes
        if not lengths.any():
            return np.zeros((space.size, changes.shape[1]))
        step = _DIFFERENCE_STEP / lengths.max()
        ahead, behind = (
            self._equation.form.push(self.state + move * self._extent, self._constants, changes)
            for move in (step, -step)
        )
        return np.asarray(ahead - behind) / (2 * step)

    # Derivatives

    def _require_derivatives(self) -> None:
        if self._has_leak:
            raise SolveError(
                "the state of rest has no derivatives, since a total is conserved only at these "
                "values of the unknowns"
            )

    @cached_property
    def sensitivity(self) -> Array:
        return self._tangents(np.eye(len(self.parameters)))

    def tangent(self, change: Array) -> Array:
        if "sensitivity" in vars(self):
            return self.sensitivity @ change
        return self._tangents(change[:, None])[:, 0]

    def _tangents(self, changes: Array) -> Array:
        """Solve the tangent equations, for changes of shape (parameters, directions)."""
        self._require_derivatives()
        own_changes = changes[self._slots]
        if not self.conserves:
            return self._equation.push(self._point, own_changes)

        # The lead-in comes first, since its steps replace the factorization.
        initial_changes = self._lead_in.final_changes(changes)
        tangents = self._equation.push(self._point, own_changes)
        assert self._equation.mass
        totals = -self._equation.mass.push(self._displacement, self._constants, own_changes)
        if self._laws_move:
            totals += self._law_changes(own_changes)
        for column, initial_change in enumerate(initial_changes.T):
            own_totals = totals[:, column] + self._dynamics.mass_product(initial_change)
            tangents[:, column] = self.resolvent.limit(tangents[:, column], own_totals)
        return tangents

    def pull(self, seed: Array) -> Array:
        self._require_derivatives()
        reduced_seed, law = self.resolvent.split_seed(seed)
        gradient = np.zeros(len(self.parameters))
        gradient[self._slots] = self._equation.pull(self._point, reduced_seed).parameters
        if not self.conserves:
            return gradient
        mass = self._equation.mass
        assert mass
        gradient[self._slots] -= mass.pull(self._displacement, self._constants, law)
        if self._laws_move:
            gradient[self._slots] += self.null_space.slopes(law, self._extent)
        return gradient + self._lead_in.adjoint(
            _at_end(self._dynamics.transposed_mass_product(law))
        )

    def second_pull(self, change: Array, seed: Array, seed_change: Array) -> Array:
        equation = self._equation
        assert equation.mass
        own_change = change[self._slots]
        state_change = self.tangent(change)
        reduced_seed, law = self.resolvent.split_seed(seed)
        adjoint, reaction = self.resolvent.system.solve_transposed(reduced_seed)
        by_state, by_own = equation.form.second(
            self.state, self._constants, adjoint, state_change, own_change
        )
        by_own -= equation.boundary.second(self._constants, reaction, own_change)

        gradient_change = np.zeros(len(self.parameters))
        if self.conserves:
            displacement_change = state_change - self._lead_in.final_changes(change[:, None])[:, 0]
            mass_by_state, mass_by_own = equation.mass.second(
                self._displacement, self._constants, law, displacement_change, own_change
            )
            by_state += mass_by_state
            by_own += mass_by_own
            initial_seed = _at_end(self._dynamics.transposed_mass_product(law))
            initial_seed_change = _at_end(mass_by_state)
            gradient_change += self._lead_in.second_adjoint(
                change, initial_seed, lambda snapshot, _: initial_seed_change(snapshot)
            )
        gradient_change[self._slots] -= by_own
        return gradient_change + self.pull(seed_change - by_state)


def _at_end(dual: Array) -> Callable[[Snapshot], Array]:
    """The seed of a scalar that sees only the final state."""
    return lambda snapshot: dual if snapshot.is_final else np.zeros_like(dual)
