"""The term that pulls the state of a steady model onto its manifold, along the trajectory.

With R the residual, the state obeys::

    W (du/dr - S0 g) + lambda P = 0

A retraction is a choice of the weight W and the pull P, made where a step begins::

    mass      W = M    P = R           dR/dr = -lambda R_u M^-1 R
    Newton    W = I    P = R_u^-1 R    dR/dr = -lambda R

The first is equation 17 of Boiger et al. (2018). It is stable only if the model is monotone, which
means that R_u is positive definite. The Stokes and Helmholtz equations are not, and neither is a
residual that is written with the other sign. The second is stable for any regular Jacobian.
"""

from abc import ABC, abstractmethod

from pdeflow.core.arrays import Array
from pdeflow.methods.flow.frame import ON_MANIFOLD
from pdeflow.models.equilibrium import EquilibriumSolution


class Retraction(ABC):
    """The weight and the pull of one model, for one step. Every call is collective.

    Attributes:
        base: The model, linearized at the state where the step begins.
        rate: How fast the state approaches the manifold when lambda is 1.
    """

    rate = 1.0

    def __init__(self, base: EquilibriumSolution) -> None:
        self.base = base

    @abstractmethod
    def weigh(self, vector: Array) -> Array:
        """Return W times a vector."""

    @abstractmethod
    def pull(self, solution: EquilibriumSolution) -> Array:
        """Return P at any point of the step."""

    @abstractmethod
    def apply(self, shift: float, vector: Array) -> Array:
        """Return (shift W + P_u) / (1 + shift) times a vector.

        The divisor keeps the entries of the matrix moderate for every shift.
        """

    @abstractmethod
    def solve(self, shift: float, vector: Array) -> Array:
        """Return the inverse of `apply` times a vector."""


class NewtonRetraction(Retraction):
    """The retraction along the Newton correction, for which both W and P_u are the identity."""

    def weigh(self, vector: Array) -> Array:
        return vector

    def pull(self, solution: EquilibriumSolution) -> Array:
        return solution.correction

    def apply(self, shift: float, vector: Array) -> Array:
        return vector

    def solve(self, shift: float, vector: Array) -> Array:
        return vector


class MassRetraction(Retraction):
    """The retraction of the paper, along the residual, for a state that is off the manifold."""

    def __init__(self, base: EquilibriumSolution) -> None:
        super().__init__(base)
        space = base.model.space
        gap = base.correction
        # This is the Rayleigh quotient of R_u against M, along the way to the solution.
        quotient = space.dot(gap, base.residual) / space.dot(gap, self.weigh(gap))
        self.rate = quotient if 0 < quotient < 1 else 1.0  # Dirichlet rows relax at the rate 1

    def weigh(self, vector: Array) -> Array:
        return self.base.model.mass_product(vector)

    def pull(self, solution: EquilibriumSolution) -> Array:
        return solution.residual

    def apply(self, shift: float, vector: Array) -> Array:
        return self.base.shifted_system(shift).apply(vector)

    def solve(self, shift: float, vector: Array) -> Array:
        return self.base.shifted_system(shift).solve(vector)


def choose_retraction(base: EquilibriumSolution, previous: Retraction | None) -> Retraction:
    """Choose the paper's retraction while the model is monotone, and then Newton's. Collective.

    On the manifold both pulls vanish, and Newton's is chosen since it saves a factorization.

    Args:
        base: The model, linearized where the step begins.
        previous: Its retraction in the last step, if there was one.
    """
    if isinstance(previous, NewtonRetraction):
        return NewtonRetraction(base)
    if base.distance > ON_MANIFOLD and base.is_monotone():
        return MassRetraction(base)
    return NewtonRetraction(base)
