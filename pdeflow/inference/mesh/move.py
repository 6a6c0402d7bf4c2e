"""How far the minimum moves when every state is one degree higher on the same mesh.

Let g and g+ be the gradients at the estimate with the present states and with the richer ones, and
F+ the Gauss-Newton matrix with the richer ones. To first order the minimum moves by

    step = -F+^-1 (g+ - g),

within the bounds. Constraints enter by a stiff penalty, with their multipliers. The richer states
are far closer to the exact ones, so this is about how far a far finer mesh would move it (the
saturation assumption; see Bank and Smith, 1993). Both use the same time steps, whose error
therefore cancels.

Two errors of that step are of second order: the models bend along it, and a noise level also sees
the misfit that the step itself removes. If either would matter, a second step follows from the end
of the first.
"""

import contextlib
import math
import warnings
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.elements import Transfer
from pdeflow.errors import ProblemWarning, SolveError
from pdeflow.inference.intervals.identifiability import inverse_within
from pdeflow.inference.intervals.uncertainty import Uncertainty
from pdeflow.methods.constrained import stretch_energy
from pdeflow.methods.corners import FIRST_WIDTH
from pdeflow.methods.steps.dense import convexified
from pdeflow.methods.steps.krylov import KrylovModel
from pdeflow.models.base import Model, SolveContext
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.equilibrium import equilibrium_solutions
from pdeflow.models.solution import Solution
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.objective.terms.cost import Cost

# The second step is taken if the first may be wrong by this many standard errors, which is 30% of
# the least error that gets a warning.
_MAX_ERROR_OF_STEP = 0.15
# The relative accuracy of a Krylov solve for the step, of which two digits are shown.
_STEP_ACCURACY = 1e-4
# A step is solved for at most this often. Of a field, a few entries may meet a bound every time.
_MAX_ROUNDS = 4


@dataclass(frozen=True)
class Move:
    """The move of a minimum.

    Attributes:
        step: The change of the variables theta.
        richer: The estimate itself, with the richer states.
        twins: The richer twin of each model that has a mesh of cells.
    """

    step: Array
    richer: Evaluation
    twins: dict[Model, Model]


def move_of_minimum(minimum: Evaluation, uncertainty: Uncertainty) -> Move:
    """Solve with richer states, and take the step. Collective.

    Raises:
        InputError: If a model or a term has no form of a higher degree.
        SolveError: If that cannot be solved, or gives no step.
    """
    # At a corner no gradient vanishes, so the move is that of a smooth stand-in's minimum.
    point = minimum.in_view(minimum.objective.stand_in(FIRST_WIDTH))
    objective = point.objective
    enrichment = Enrichment()
    # The twins would repeat each caution of the user's own models.
    with warnings.catch_warnings(action="ignore", category=ProblemWarning):
        view = objective.enriched(enrichment)
        twins = {model: enrichment.model(model) for model in objective.models}
        richer = _solved(view, point, twins)
        _require_stability(point, richer, twins)

        newton = _NewtonSteps(point, uncertainty, is_stand_in=point is not minimum)
        step, gain = newton.step_from(richer)
        bias = max(_bend(point, step, gain, uncertainty.variance), _noise_bias(point, gain))
        if bias > _MAX_ERROR_OF_STEP:
            # A noise level waits until the misfit is gone, which would send it far astray.
            first = np.where(objective.in_noise_alone(), 0.0, step)
            # The first step stands where the mesh is too coarse for the steps to converge.
            with contextlib.suppress(SolveError):
                moved = view.solve(point.theta + first, near=richer)
                second, second_gain = newton.step_from(moved)
                if second_gain < gain:
                    step = first + second
    return Move(step, richer, {model: twin for model, twin in twins.items() if twin is not model})


def _solved(view: Objective, point: Evaluation, twins: dict[Model, Model]) -> Evaluation:
    """The point in the richer view, on the same branch of any nonlinear equation."""
    originals = {twin: model for model, twin in twins.items()}

    def solve(twin: Model, parameters: Array, context: SolveContext) -> Solution:
        model = originals[twin]
        if twin is model:
            return point.solutions[model]
        if model in point.equilibria:
            # A twin's function is its own, and holds the first guess of Newton's method.
            guess = model.state.copy()
            model.space.write(guess, point.equilibria[model].state)
            Transfer(guess, twin.state)()
        return twin.solution(parameters, context)

    return view.evaluate(point.theta, solve, near=None)


def _require_stability(point: Evaluation, richer: Evaluation, twins: dict[Model, Model]) -> None:
    """Refuse a steady equation that is definite at its own degree, and not at the next."""
    solutions = equilibrium_solutions(richer.solutions.values())
    for model, solution in point.equilibria.items():
        if twins[model] is model or not _has_facet_terms(model):
            continue
        if solution.is_monotone() and not solutions[twins[model]].is_monotone():
            raise SolveError("the equation is no longer definite, as when a penalty is too weak")


def _has_facet_terms(model: Model) -> bool:
    """Whether an equation may hold a penalty, which makes a test of definiteness worth its cost."""
    return any(
        integral.integral_type() != "cell"
        for source in model.sources
        if hasattr(source, "integrals")
        for integral in source.integrals()
    )


def _bend(point: Evaluation, step: Array, gain: float, variance: float) -> float:
    """By about how many standard errors a step misses its aim, because the models are nonlinear.

    It is sqrt(2 gain / variance) of them long. A model's slopes change by about the same part of
    themselves as its parameters do, and the mean slope along the step by half of that.
    """
    if not (gain > 0 and variance > 0):
        return 0.0
    variables = point.objective.variables
    change = np.abs(step / variables.scale_at(point.theta))[: variables.scalar_count].max()
    return math.sqrt(2 * gain / variance) * float(change) / 2


def _noise_bias(point: Evaluation, gain: float) -> float:
    """By how many standard errors a misfit of some log-likelihood raises an estimated noise level.

    Among n data it adds the part gain / n to a level, whose standard error is 1 / sqrt(2 n).
    """
    objective = point.objective
    variables = objective.variables
    counts = [
        observation.count
        for observation in objective.observations
        if not variables.fixed[variables.slots(observation.noise_unknowns)].all()
    ]
    return gain * math.sqrt(2 / min(counts)) if counts else 0.0


class _NewtonSteps:
    """Steps towards the point where the richer gradient equals the estimate's own."""

    def __init__(self, point: Evaluation, uncertainty: Uncertainty, is_stand_in: bool) -> None:
        self._point = point
        within = uncertainty.propagation
        # The Gauss-Newton matrix of a stand-in lies above its curvature, and that of a cost on a
        # state may lack most of it.
        costs = [term for term in point.objective.terms if isinstance(term, Cost) and term.model]
        self._is_exact = is_stand_in or bool(costs)
        if within is not None:
            self._free = within.free
        else:
            self._free = point.objective.variables.free(point.theta, point.gradient)

    def step_from(self, richer: Evaluation) -> tuple[Array, float]:
        """The step from a point of the richer view, within the constraints, and its gain.

        The richer states miss a constraint by far more than the stiff penalty allows, which would
        multiply the constraint's curvature. So the matrix has the forces of the estimate, and the
        constraints are linearized. Those that the step meets or leaves change their part.
        """
        penalty = self._point.objective.penalty
        if penalty is None:
            return self._within_bounds(richer, 0.0)
        objective = richer.objective
        _, forces, stiffnesses = penalty.on_rows(self._point.excess)
        excess, normals = objective.constraints_at(richer)
        is_active = stiffnesses > 0
        for _ in range(_MAX_ROUNDS):
            view = objective.with_penalty(penalty.exerting(forces, is_active, excess))
            held = richer.in_view(view)
            step, gain = self._within_bounds(held, (is_active * penalty.weights * excess) @ normals)
            later = excess + objective.variables.products(normals, [step])[:, 0]
            presses = (forces + penalty.weights * later > 0) | objective.constraints.is_equality
            if np.array_equal(presses, is_active):
                break
            is_active = presses
        return step, max(gain - stretch_energy(held, step), 0.0)

    def _within_bounds(self, richer: Evaluation, pull: Array | float) -> tuple[Array, float]:
        """The step and its gain, with a pull of the constraints added to the gradient.

        A variable that would cross a bound stops there, and the others are solved for again.
        """
        variables = self._point.objective.variables
        change = richer.gradient - self._point.gradient + pull
        room = variables.lower - richer.theta, variables.upper - richer.theta
        solve = self._by_matrix if variables.is_dense else self._by_products
        free = self._free
        step = np.zeros_like(change)
        for _ in range(_MAX_ROUNDS):
            unbounded = solve(richer, change, free, held=step * ~free)
            step = np.clip(unbounded, *room)
            crosses = step != unbounded
            if not variables.anywhere(bool(crosses.any())):
                break
            free = free & ~crosses
        return step, -variables.dot(step, change) / 2

    def _by_matrix(self, richer: Evaluation, change: Array, free: Mask, held: Array) -> Array:
        """The step of the free variables, added to that which is given for the others."""
        curvature = convexified(richer.hessian) if self._is_exact else richer.gauss_newton
        if not self._is_exact and self._point.objective.constraints.functionals:
            # A constraint may hold a state far from the data, whose residuals then bend J too.
            curvature = convexified(curvature + self._point.hessian - self._point.gauss_newton)
        return held - inverse_within(curvature, free, np.zeros((0, len(free)))) @ (
            change + curvature @ held
        )

    def _by_products(self, richer: Evaluation, change: Array, free: Mask, held: Array) -> Array:
        """The same beside fields."""
        krylov = KrylovModel(richer.objective, richer)
        krylov.free = free
        step, gain = krylov.solve(-change - krylov.product(held), accuracy=_STEP_ACCURACY)
        if not math.isfinite(gain):
            raise SolveError("the objective has no curvature along the step")
        return held + step
