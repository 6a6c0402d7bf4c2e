"""`Frame`: the point where a step of the flow begins, and the choices that are made there.

The free variables, the linearization and the factor lambda all depend on the point. They are frozen
during a step, so that the integrator sees a smooth equation.
"""

import math

from pdeflow.methods.flow.directions import Direction
from pdeflow.models.base import SolveContext
from pdeflow.objective.evaluation import Evaluation

ON_MANIFOLD = 1e-9
"""The relative distance below which a state counts as a solution. Solves reach a tenth of it."""

FAR = 1e-3
"""Beyond this relative distance the retraction dominates the flow, so the objective may rise."""

# The automatic lambda makes the states relax this much faster than any variable, so that theta
# hardly moves before its gradient is that on the manifold. Implicit steps bear the stiffness.
_RATE_SEPARATION = 1e6


class Frame:
    """What stays fixed during one step. Every call is collective.

    Args:
        point: Where the last step has ended. Its states need not solve their models.
        direction: The direction of descent.
        given_factor: The user's lambda, or None to choose one.
        min_rate: The least `fastest_rate` to assume while the states are far from the manifold.
        relaxed: The point to which the states relax before theta has moved, if lambda is so large.
        unit_rate: The rate at which the slowest state approaches its manifold when lambda is 1.

    Attributes:
        point: Where the last step has ended.
        origin: Where this one begins: at `relaxed`, or else at `point`.
        distance: The largest relative distance of a state of `point` from its manifold.
        is_far: Whether the retraction dominates the step.
        velocity: How theta moves during the step.
        model: The quadratic model of that velocity, at `origin`.
        fastest_rate: The rate at which the stiffest combination of variables relaxes.
        retraction_factor: The factor lambda.
        relaxation_rate: The rate at which the slowest state approaches its manifold.

    Raises:
        SolveError: If the objective or its derivatives are undefined at the point.
    """

    def __init__(
        self,
        point: Evaluation,
        direction: Direction,
        given_factor: float | None,
        *,
        min_rate: float = 0.0,
        relaxed: Evaluation | None = None,
        unit_rate: float = 1.0,
    ) -> None:
        self.point = point
        self.value = point.value
        self.distance = distance_of(point)
        self.origin = point if relaxed is None else relaxed
        self.is_far = relaxed is None and self.distance > FAR
        self.velocity = direction.velocity_at(self.origin)
        self.model = self.velocity.model

        self.fastest_rate = self.velocity.fastest_rate
        if self.is_far:
            # Far from the manifold the curvature may even vanish, so what it was on it counts too.
            self.fastest_rate = max(self.fastest_rate, min_rate)

        if given_factor is None:
            self.retraction_factor = _RATE_SEPARATION * self.fastest_rate / unit_rate
        else:
            self.retraction_factor = given_factor
        self.relaxation_rate = self.retraction_factor * unit_rate

    @property
    def residual_norm(self) -> float:
        """The Euclidean norm of the assembled residuals of all steady models at `point`."""
        solutions = self.point.equilibria.items()
        norms = [model.space.norm(solution.residual) for model, solution in solutions]
        return math.hypot(*norms)


def distance_of(point: Evaluation) -> float:
    """Return the largest relative distance of a state from its manifold. Collective."""
    return max((solution.distance for solution in point.equilibria.values()), default=0.0)


def first_residual(frame: Frame) -> float:
    """Return the `residual_norm` at the user's states, from which a start has come. Collective.

    It is the scale of the later residuals, even if the states have left it in no time.
    """
    norms = []
    for model, solution in frame.point.equilibria.items():
        guess = solution.model.first_guess()
        if guess is not None:
            context = SolveContext(batch=solution.batch)
            solution = solution.model.linearized_at(solution.parameters, guess, context)
        norms.append(model.space.norm(solution.residual))
    norm = math.hypot(*norms)
    return norm if math.isfinite(norm) else frame.residual_norm


def at_first_guess(solved: Evaluation) -> Evaluation:
    """Return a point with the states in the user's functions, where a model has such a guess."""
    objective = solved.objective
    states = []
    for model in objective.equilibria:
        guess = model.first_guess()
        states.append(solved.equilibria[model].state if guess is None else guess)
    return objective.off_manifold(solved.theta, states, near=solved)
