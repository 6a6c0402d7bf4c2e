"""`FirstStage`: from a start to the first estimate of `BiLevel`.

For each start, it takes these steps:

1. Minimize the outer problem of Prabhu, Rangarajan and Kothare (2026) by Levenberg-Marquardt steps,
   with an augmented Lagrangian for its constraints.
2. Do so again from random points, since the outer problem may have several minima, and keep the
   best result.
3. Match the parameters of the initial states to the splines.
4. Move the estimate into the box in which the shooting fit searches.

`InterpolationProblem` explains the vector `values` and its slots.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.errors import SolveError
from pdeflow.methods.base import FirstStageResult, Path
from pdeflow.methods.bilevel.initial_states import misses_an_initial_state, with_initial_states
from pdeflow.methods.bilevel.interpolation import interpolation_problem
from pdeflow.methods.bilevel.options import FirstStageOptions
from pdeflow.methods.bilevel.outer_problem import OuterProblem
from pdeflow.methods.constrained import within_constraints
from pdeflow.methods.gauss_newton import levenberg_marquardt
from pdeflow.objective.objective import Objective
from pdeflow.results.status import CONVERGED, Outcome, Status, stalled

# The tolerance of the outer problem is loose, since the splines bias its minimum anyway.
_OUTER_TOLERANCE = 1e-5

# A logarithm without a bound is drawn from this far around its start. A wider range reaches more
# basins, but wastes more tries.
_LOG_RANGE = np.log(100.0)

# A linear parameter may end at zero, which a log scale cannot hold. Shooting then begins at this
# fraction of its start: small, but not so small that its gradient vanishes.
_NEARLY_ZERO = 1e-3


@dataclass(frozen=True)
class OuterResult:
    """The end of one run of the outer problem.

    Attributes:
        values: All values, including any hidden coefficients.
        status: Why the run ended.
        objective: The objective of the first stage at those values.
        iterations: The number of accepted steps.
    """

    values: Array
    status: Status
    objective: float
    iterations: int


class FirstStage:
    """The `Stage` of `BiLevel`. Making it fits the splines. That and every call are collective.

    Args:
        objective: The objective of the user's problem.
        options: The options of the method.
        is_final: Whether the first estimate is the result, so that no shooting follows.

    Attributes:
        problem: The problem that it solves, which all starts share.
    """

    def __init__(self, objective: Objective, options: FirstStageOptions, is_final: bool) -> None:
        self._variables = objective.variables
        self._options = options
        self._is_final = is_final
        self.problem = interpolation_problem(objective, options)

    def __call__(self, theta: Array, watch: Callable[[], None]) -> FirstStageResult:
        """Find the first estimate from the start theta, and call `watch` after each step."""
        variables = self._variables
        start = self.problem.start.copy()
        start[: variables.size] = variables.to_values(theta)
        result = self.best_of_tries(start, ridge=np.zeros(len(start)), watch=watch)
        parameters = self.parameters_of(result)

        has_no_logarithm = variables.log & (parameters <= 0)
        nearest = np.where(has_no_logarithm, _NEARLY_ZERO * start[: variables.size], parameters)
        return FirstStageResult(
            theta=np.clip(variables.to_theta(nearest), variables.lower, variables.upper),
            values=parameters,
            status=self._final_status(result, parameters) if self._is_final else result.status,
            objective=result.objective,
            iterations=result.iterations,
            linear=self.problem.is_linear[: variables.size],
            warnings=self.problem.warnings,
            is_final=self._is_final,
        )

    def minimize(
        self,
        start: Array,
        is_fitted: Mask,
        ridge: Array,
        max_iterations: int,
        watch: Callable[[], None] | None = None,
    ) -> OuterResult:
        """Run the outer problem once.

        Args:
            start: All values. The linear ones are ignored.
            is_fitted, ridge: See `OuterProblem`.
            max_iterations: The most steps.
            watch: Called after each step.

        Raises:
            SolveError: If the objective is undefined at the start.
        """
        outer = OuterProblem(self.problem, start, is_fitted, ridge)
        box = outer.variables
        theta = np.clip(box.to_theta(start[outer.nonlinear]), box.lower, box.upper)
        path = Path(outer.solve(theta), watch=watch)

        def descend() -> Status:
            return levenberg_marquardt(
                path.point.objective,  # the view with the present penalty
                path,
                tolerance=_OUTER_TOLERANCE,
                max_iterations=max_iterations,
                exact=self._options.exact_hessian,
            )

        # Without nonlinear unknowns, the inner solution is all there is to find.
        status = within_constraints(path, descend) if box.size else CONVERGED
        return OuterResult(path.point.values, status, path.point.value, path.iterations)

    def best_of_tries(
        self, start: Array, ridge: Array, watch: Callable[[], None] | None = None
    ) -> OuterResult:
        """Run the outer problem from a start and from random points, and return the best result.

        The arguments are those of `minimize`. A feasible result beats any infeasible one.

        Raises:
            SolveError: If every try fails. The error is that of the first.
        """
        results = []
        failures = []
        for values in [start, *self._random_starts(start)]:
            try:
                result = self.minimize(
                    values,
                    is_fitted=self.problem.is_fitted,
                    ridge=ridge,
                    max_iterations=self._options.max_iterations,
                    watch=watch,
                )
            except SolveError as error:
                failures.append(error)
            else:
                results.append(result)
        if not results:
            raise failures[0]
        return min(results, key=_rank)

    def parameters_of(self, result: OuterResult) -> Array:
        """Return the problem's parameters at a result, including those of the initial states."""
        return with_initial_states(self.problem, self._variables, result.values)

    def _random_starts(self, start: Array) -> list[Array]:
        """Draw the starts of the further tries, uniformly in theta.

        Only a nonlinear unknown with a log scale or two bounds has a range to draw from.
        """
        problem = self.problem
        box = problem.box
        has_range = box.log | np.isfinite(box.upper - box.lower)
        is_drawn = problem.is_fitted & ~problem.is_linear & has_range
        if not is_drawn.any():
            return []
        theta = box.to_theta(np.where(is_drawn, start, 1.0))  # the others may have no logarithm
        low = np.where(np.isfinite(box.lower), box.lower, theta - _LOG_RANGE)
        high = np.where(np.isfinite(box.upper), box.upper, theta + _LOG_RANGE)
        # Seeded by the start, the draws differ between starts and are the same on all ranks.
        rng = np.random.default_rng(zlib.crc32(start.tobytes()))
        draws = [box.to_values(rng.uniform(low, high)) for _ in range(self._options.tries - 1)]
        return [np.where(is_drawn, draw, start) for draw in draws]

    def _final_status(self, result: OuterResult, parameters: Array) -> Status:
        """The status of an estimate that is final, so that what it leaves out stays unmended."""
        ignored = self.problem.ignored_constraints
        excess, _ = ignored.linearize(parameters)
        is_violated = np.where(ignored.is_equality, excess != 0, excess > 0)
        if is_violated.any():
            number = ignored.rows[int(np.argmax(is_violated))].number + 1
            return stalled(f"only shooting can meet constraint {number}")
        if misses_an_initial_state(self.problem, self._variables):
            return stalled("only shooting can estimate a state before its first sample")
        return result.status


def _rank(result: OuterResult) -> tuple[bool, float]:
    return result.status.outcome is Outcome.INFEASIBLE, result.objective
