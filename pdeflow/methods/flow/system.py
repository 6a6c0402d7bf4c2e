"""`FlowSystem`: the coupled equations in (theta, u), as the trajectory follows them.

The residual has a block of rows for theta, and one for each steady model::

    dtheta/dr - g(theta, u)
    W (du/dr - S0 g) + lambda P(theta, u)

TS asks for the Jacobian by (theta, u), plus `shift` times that by their rates. The derivatives of
S0, and those of g across the manifold, are dropped. In the variable w = du - S0 dtheta, the part of
a change that leaves the manifold, the Jacobian is then block triangular::

    theta_rows = (shift + B^-1 H) dtheta
    state_rows = (shift W + lambda P_u) w + W S0 theta_rows

So a linear solve is one solve in theta, and then one sparse solve for each model.
"""

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import SolveError
from pdeflow.methods.flow.frame import Frame
from pdeflow.methods.flow.packing import Packing
from pdeflow.methods.flow.retraction import Retraction
from pdeflow.objective.evaluation import Evaluation


class FlowSystem:
    """The residual and the Jacobian of the flow. Every call is collective.

    They act on *packed* vectors; see `Packing`.

    Attributes:
        frame: The frame of the present step, which the mode replaces after each.
        retractions: The retraction of each steady model in that step.
    """

    def __init__(self, frame: Frame, retractions: list[Retraction]) -> None:
        self.frame = frame
        self.retractions = retractions
        self._objective = frame.point.objective
        self._variables = self._objective.variables
        self._packing = Packing(self._objective)

    def residual(self, vector: Array, rates: Array, at_start: bool) -> Array:
        """Return the residual of the flow.

        Args:
            vector: The packed point (theta, u).
            rates: Its packed rate of change.
            at_start: Whether the point is that of the frame, whose evaluation is then used again.

        Raises:
            SolveError: If the flow is undefined at the point.
        """
        frame = self.frame
        point = frame.point if at_start else self._point_at(vector)
        velocity = frame.velocity.at(point)
        theta_rate, state_rates = self._packing.unpack(rates)
        moves = point.state_changes(velocity)

        state_rows = []
        for retraction, solution, state_rate, tangent in zip(
            self.retractions, point.equilibria.values(), state_rates, moves, strict=True
        ):
            weighted_rate = retraction.weigh(state_rate - tangent)
            state_rows.append(weighted_rate + frame.retraction_factor * retraction.pull(solution))

        # The norm is the same on all ranks, so they all raise or none does.
        for retraction, rows in zip(self.retractions, state_rows, strict=True):
            if not np.isfinite(retraction.base.model.space.norm(rows)):
                raise SolveError("the residual is not finite")
        return self._packing.pack(theta_rate - velocity, state_rows)

    def _point_at(self, vector: Array) -> Evaluation:
        theta, states = self._packing.unpack(vector)
        # A stage may overshoot a bound, but the model is never evaluated beyond one.
        theta = np.clip(theta, self._variables.lower, self._variables.upper)
        return self._objective.off_manifold(theta, states, near=self.frame.point)

    def apply(self, shift: float, vector: Array) -> Array:
        """Return the Jacobian of the frame, at a shift, times a packed vector."""
        frame = self.frame
        factor = frame.retraction_factor
        theta_step, state_steps = self._packing.unpack(vector)
        theta_rows = shift * theta_step + frame.velocity.apply_stiffness(theta_step)
        moves = frame.point.state_changes(theta_step)
        couplings = frame.point.state_changes(theta_rows)

        state_rows = []
        for retraction, state_step, tangent, coupling in zip(
            self.retractions, state_steps, moves, couplings, strict=True
        ):
            across = (shift + factor) * retraction.apply(shift / factor, state_step - tangent)
            state_rows.append(across + retraction.weigh(coupling))
        return self._packing.pack(theta_rows, state_rows)

    def solve(self, shift: float, vector: Array) -> Array:
        """Return the inverse of `apply` times a packed vector."""
        frame = self.frame
        factor = frame.retraction_factor
        theta_rows, state_rows = self._packing.unpack(vector)
        theta_step = frame.velocity.solve_all(shift, theta_rows)
        moves = frame.point.state_changes(theta_step)
        couplings = frame.point.state_changes(theta_rows)

        state_steps = []
        for retraction, rows, tangent, coupling in zip(
            self.retractions, state_rows, moves, couplings, strict=True
        ):
            rhs = rows - retraction.weigh(coupling)
            across = retraction.solve(shift / factor, rhs) / (shift + factor)
            state_steps.append(across + tangent)
        return self._packing.pack(theta_step, state_steps)
