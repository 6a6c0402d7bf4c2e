"""The run of one start, from its first point to its record.

A start goes through up to three stages, each from the end of the one before:

    1. the method's own first stage, if it has one
    2. the fits up to each of the shorter horizons
    3. the fit of the whole objective, on time steps that are accurate at its end, and again
       if lower ground lies along the directions in which that end is flat

Only the last stage decides the status, and only its points make the history.
"""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import InputError, SolveError, TooLargeError
from pdeflow.estimation.design import defined_near
from pdeflow.estimation.flat_directions import across_flat_ground
from pdeflow.estimation.jobs.signals import Interrupted
from pdeflow.estimation.plateau import PlateauWatch, plateau_diagnoses
from pdeflow.estimation.refinement import minimize_accurately
from pdeflow.methods.base import FirstStageResult, Method, Path, Stage
from pdeflow.methods.constrained import within_constraints
from pdeflow.methods.corners import across_corners
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import on_manifold
from pdeflow.objective.objective import Objective
from pdeflow.objective.variables import Variables
from pdeflow.results.fit import FirstEstimate, Start
from pdeflow.results.status import INTERRUPTED, Outcome, Status


@dataclass(frozen=True)
class Plan:
    """The stages that each start goes through.

    Attributes:
        objective: The whole objective.
        method: What minimizes it, and its shorter views.
        first_stage: What moves the start before the model is solved, if anything does.
        shorter: The views of the objective up to each horizon, the shortest first.
    """

    objective: Objective
    method: Method
    first_stage: Stage | None = None
    shorter: Sequence[Objective] = ()


class StartRun:
    """The run of one start. Collective on the objective's ranks.

    Args:
        plan: Its stages.
        index: The number that its record gets.
        theta: Where it begins.
        watch: Called after each step of every stage; it may raise `Interrupted`.

    Attributes:
        path: The accepted points on the whole objective; None until that stage has begun.
    """

    def __init__(
        self, plan: Plan, index: int, theta: Array, watch: Callable[[], None] = lambda: None
    ) -> None:
        self.path: Path[Evaluation] | None = None
        self._plan = plan
        self._index = index
        self._initial_theta = theta
        self._watch = watch
        self._began = time.perf_counter()
        self._evaluations_before = plan.objective.evaluations
        self._guess: FirstStageResult | None = None
        self._first_estimate: FirstEstimate | None = None
        self._moved = 0.0
        self._final_value = math.nan

    def run(self) -> tuple[Start, Evaluation | None]:
        """Go through the stages. A failed solve or an interruption ends up in the status.

        Returns:
            The start's record, and its last point if the objective is defined there.

        Raises:
            InputError: If this is the first start, and a model is too large for every solver.
        """
        try:
            status, end = self._run_stages()
            if end:
                self._final_value = end.value
                for solution in end.solutions.values() if status.converged else ():
                    solution.require_validity()
                status = self._diagnosed(status, end)
        except SolveError as error:
            # If not even the first start can begin, the user should not wait for all to fail.
            if isinstance(error, TooLargeError) and self._index == 0 and not self.path:
                raise InputError(str(error)) from None
            status = Status(Outcome.FAILED, str(error))
            end = None
            self._final_value = math.nan
        except Interrupted:
            status = INTERRUPTED
            end = self._last_point_on_manifold()
        return self.record(status), end

    def _last_point_on_manifold(self) -> Evaluation | None:
        """End the path on the manifold, lest the record have the objective of unsolved states."""
        if not self.path:
            return None
        with contextlib.suppress(SolveError):
            end = on_manifold(self.path.point)
            end.value  # noqa: B018 (it raises where the objective is undefined)
            self.path.point = end
        return self.path.point

    def record(self, status: Status) -> Start:
        """The start as it stands, which may be in mid-run."""
        objective = self._plan.objective
        variables = objective.variables
        value = self._final_value
        theta = self._initial_theta
        warnings: list[str] = []
        history = {}
        if self._guess:
            theta = self._guess.theta
            warnings += self._guess.warnings
        if self.path:
            theta = self.path.point.theta
            warnings += self.path.warnings
            history = {name: np.array(rows) for name, rows in self.path.history.items()}
            if status.outcome is Outcome.INTERRUPTED:
                value = self.path.point.value
        return Start(
            index=self._index,
            status=str(status),
            objective=value,
            iterations=self.path.iterations if self.path else 0,
            evaluations=objective.evaluations - self._evaluations_before,
            seconds=time.perf_counter() - self._began,
            values=variables.to_names(variables.to_values(theta)),
            initial=variables.to_names(variables.to_values(self._initial_theta)),
            moved=self._moved,
            warnings=warnings,
            first_estimate=self._first_estimate,
            history=history,
            multipliers=self.path.multipliers.tolist() if self.path and status.converged else [],
        )

    def _run_stages(self) -> tuple[Status, Evaluation | None]:
        plan = self._plan
        theta = self._initial_theta
        if plan.first_stage:
            guess = self._run_first_stage(plan.first_stage)
            theta = guess.theta
            if guess.is_final:
                return guess.status, _solve_if_defined(plan.objective, theta)

        for shorter in plan.shorter:
            with contextlib.suppress(SolveError):  # only the whole record decides
                theta = self._fit_shorter(shorter, theta)

        status, end = self._fit_whole(self._first_path(theta))

        # A first estimate can mislead, and the result must never be worse than the start.
        if self._guess:
            initial = _solve_if_defined(plan.objective, self._initial_theta)
            if initial and initial.value < end.value:
                warning = "the first estimate misled, so this is from the start"
                return self._fit_whole(self._path_from(initial, warnings=[warning]))
        return status, end

    def _first_path(self, theta: Array) -> Path[Evaluation]:
        """The path from theta. Nothing else holds its first point, so the first step frees that."""
        plan = self._plan
        first, self._moved = defined_near(plan.objective, theta, plan.method.first_distance)
        if theta is self._initial_theta:  # no stage came before, so the start really begins here
            self._initial_theta = first.theta
        return self._path_from(first, warnings=[])

    def _path_from(self, first: Evaluation, warnings: list[str]) -> Path[Evaluation]:
        # A field at every step would make the history grow with the mesh.
        scalars = slice(self._plan.objective.variables.scalar_count)
        return Path(first, warnings=warnings, recorded=scalars, watch=self._watch)

    def _run_first_stage(self, stage: Stage) -> FirstStageResult:
        guess = stage(self._initial_theta, self._watch)
        seconds = time.perf_counter() - self._began
        self._guess = guess
        self._first_estimate = _first_estimate(guess, self._plan.objective.variables, seconds)
        return guess

    def _fit_shorter(self, shorter: Objective, theta: Array) -> Array:
        """The theta at which a fit up to a horizon ends, whether or not it has converged."""
        first, _ = defined_near(shorter, theta, self._plan.method.first_distance)
        path = Path(first, recorded=slice(0), watch=self._watch)
        method = self._plan.method
        descend = partial(within_constraints, path, PlateauWatch(method, path).minimize, method)
        across_corners(method, path, first=descend, later=None)
        # A few data may drive a noise parameter to a limit, from which no slope would lead back.
        return np.where(shorter.in_noise_alone(), theta, path.point.theta)

    def _fit_whole(self, path: Path[Evaluation]) -> tuple[Status, Evaluation]:
        self.path = path
        descend = partial(minimize_accurately, self._plan.method, path)
        status = across_flat_ground(path, descend)
        return status, path.point

    def _diagnosed(self, status: Status, end: Evaluation) -> Status:
        """Add what the models say of the end: to a converged fit's warnings, or to the status."""
        diagnoses = end.diagnoses()
        if self.path and status.outcome is not Outcome.PLATEAU:
            diagnoses += plateau_diagnoses(end)
        if self.path and status.converged:
            self.path.warnings += diagnoses
            return status
        return status.with_diagnoses(diagnoses)


def _solve_if_defined(objective: Objective, theta: Array) -> Evaluation | None:
    try:
        point = objective.solve_accurately(theta)
        return point if math.isfinite(point.value) else None
    except SolveError:
        return None


def _first_estimate(guess: FirstStageResult, variables: Variables, seconds: float) -> FirstEstimate:
    """The record of a first stage."""
    labelled = zip(variables.labels, guess.linear, strict=True)
    return FirstEstimate(
        values=variables.to_names(guess.values),
        linear=[label for label, is_linear in labelled if is_linear],
        status=str(guess.status),
        objective=guess.objective,
        iterations=guess.iterations,
        seconds=seconds,
    )
