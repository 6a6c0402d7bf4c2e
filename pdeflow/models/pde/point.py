"""The arguments of the discrete equation R = 0, and what its adjoint gives; see `equation.py`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from pdeflow.core.arrays import Array


@dataclass(frozen=True)
class Point:
    """The arguments of R.

    Attributes:
        state: The state u.
        constants: The parameters and then the time, as `Inputs` lays them out.
        shift: The derivative of `rate` by the state; zero in a steady model.
        anchor: The state at which `rate` is zero.
        jacobian_state: A state close by at which R_u is taken, because it is factored there.
    """

    state: Array
    constants: Array
    shift: float = 0.0
    anchor: Array | float = 0.0
    jacobian_state: Array | None = None

    @property
    def linearized_state(self) -> Array:
        """The state at which R_u is taken."""
        return self.state if self.jacobian_state is None else self.jacobian_state

    @property
    def rate(self) -> Array:
        """The stand-in for du/dt."""
        return self.shift * (self.state - self.anchor)

    def with_state(self, state: Array) -> "Point":
        """This point with another state."""
        # `dataclasses.replace` is slow enough to show in the time loop of a small model.
        return Point(state, self.constants, self.shift, self.anchor)


@dataclass(frozen=True)
class Pullback:
    """The derivatives of a scalar function of the solution.

    Attributes:
        parameters: The derivative by the parameters, which is the same on all ranks.
        anchor: The derivative by the anchor, a dual vector; zero in a steady model.
    """

    parameters: Array
    anchor: Array | float


class AdjointObserver(Protocol):
    """What wants to see the adjoints of an equation."""

    def add(self, at: Point, adjoint: Array, reaction: Array) -> None:
        """Take up one solution, with the results of `LinearSystem.solve_transposed` there."""

    def add_stages(
        self, states: Array, adjoints: Array, residuals_at: Callable[[Array], Array]
    ) -> None:
        """Take up the stages of some steps at once, on one rank.

        Args:
            states: As rows, the state before the first step and then that of each stage.
            adjoints: Those of the stages, with the reactions in their Dirichlet entries.
            residuals_at: Gives R of each stage, for any array in the place of `states`.
        """
