"""`ModelDynamics`: the equation of a `Transient`, at a time from which it no longer changes."""

from pdeflow.core.arrays import Array
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.models.pde.continuation import Dynamics
from pdeflow.models.pde.point import Point


class ModelDynamics(Dynamics):
    """M du/dt + F(u) = 0, with the user's own mass form."""

    def mass_product(self, vector: Array) -> Array:
        assert self.equation.mass
        return self.equation.mass.value(vector, self.constants)

    def transposed_mass_product(self, weights: Array) -> Array:
        """M' times a vector."""
        assert self.equation.mass
        return self.equation.mass.pull_state(weights, self.constants, weights)

    def jacobian(self, state: Array, shift: float) -> LinearSystem:
        return self.equation.jacobian(Point(state, self.constants, shift, anchor=state))
