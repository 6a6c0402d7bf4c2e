"""`LBFGS`: limited-memory BFGS within the bounds, by the method `bqnls` of PETSc TAO.

From the last few steps s, and the changes y of the gradient over them, BFGS updates build an
approximate inverse Hessian. With B the metric of the variables, they start from::

    gamma B^-1,     gamma = s . y / (y . B^-1 y)  for the last step

See Nocedal and Wright (2006), section 7.2. TAO does the updates, the active set and the line
search. This module gives it the metric, without which the number of steps would grow with the mesh
of a field, and replaces its stopping test by that of `stationarity`.

TAO's projection on the bounds knows no other constraint, and under their penalty it takes several
times the steps. So with constraints on fields or functionals, `SecantSteps` takes its place.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers.shell import shell_jacobian
from pdeflow.errors import SolveError
from pdeflow.methods.base import Method, Path
from pdeflow.methods.stationarity import LazyTest, status_when_stalled
from pdeflow.methods.steps.backtracking import Backtracking
from pdeflow.methods.steps.secant import SecantSteps
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.results.status import CONVERGED, ITERATION_LIMIT, Status

# The first trial of a run changes no unknown by more than this part of its scale, since the
# gradient says nothing of how far the model stays defined.
_MAX_FIRST_LENGTH = 0.5
# A search may lengthen a step by this factor, which leaves room for a poor gamma on a plateau.
_MAX_STEP_FACTOR = 1e8
# An undefined trial point is reported with this multiple of the last gradient, and with a rise as
# large as the predicted decrease. These fit a parabola whose minimum is at a quarter of the step.
_UNDEFINED_GRADIENT_FACTOR = -3


@dataclass(frozen=True)
class LBFGS(Method):
    """The limited-memory BFGS method of PETSc TAO, within the bounds.

    Choose it for hundreds of unknowns, such as a control over time. A step needs one adjoint solve,
    where `GaussNewton` needs one solve for each unknown. It takes fields. PETSc options with the
    prefix `pdeflow_lbfgs_` reach the TAO, as in `-pdeflow_lbfgs_tao_monitor`.

    Args:
        memory: How many of the last steps shape the curvature; by default 20. Each keeps a few
            vectors of the size of the unknowns.
        tolerance: A start has converged when a full Gauss-Newton step would gain less
            log-likelihood than this; by default 1e-6. Without a noise model, the unit of the gain
            is a thousandth of the objective.
        max_iterations: The most steps of one start; by default 2000.

    Raises:
        InputError: If an option is not a positive number.

    Example:
        A longer memory, for an ill-conditioned problem::

            fit = pf.estimate(problem, pf.LBFGS(memory=50))
    """

    name = "lbfgs"
    tests_stationarity = True
    bears_stiff_penalty = True

    memory: int = 20
    tolerance: float = 1e-6
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        self._require_positive("memory", "tolerance", "max_iterations")

    def minimize(self, objective: Objective, path: Path[Evaluation]) -> Status:
        has_converged = LazyTest(objective, self.tolerance)

        def final_status() -> Status | None:
            if has_converged(path.point):
                return CONVERGED
            if path.iterations >= self.max_iterations:
                return ITERATION_LIMIT
            return None

        path.visit(path.point)
        status = final_status()
        is_design = objective.penalty is not None and objective.has_design_constraints
        kind = _SecantRun if is_design else _TaoRun
        # A run gives up after a failed search, where one with an empty memory may still go on.
        while status is None:
            start = path.point
            run = kind(objective, path, final_status)
            status = run.solve(int(self.memory))
            has_descended = start.value - path.point.value > start.round_off
            if status is None and not has_descended:
                return status_when_stalled(objective, path.point, self.tolerance, run.obstacle)
        return status


@dataclass
class _SecantRun:
    """Like `_TaoRun`, by `SecantSteps`."""

    objective: Objective
    path: Path[Evaluation]
    final_status: Callable[[], Status | None]
    obstacle: str = ""

    def solve(self, memory: int) -> Status | None:
        steps = SecantSteps(self.objective, memory)
        status = None
        while status is None:
            point = self.path.point
            step, normals = steps.step(point)
            search = Backtracking(self.objective, point, normals)
            accepted = search.armijo(step)
            if accepted is None:
                self.obstacle = search.obstacle
                return None
            steps.learn(point, accepted)
            self.path.visit(accepted)
            status = self.final_status()
        return status


class _TaoRun:
    """One solve of TAO from the end of a path, with its callbacks. Every call is collective.

    TAO's vectors have the scalars on rank 0 alone. `Variables.owned` and `whole` convert.

    Args:
        objective: The objective.
        path: The start so far, which gets each step that lowers the objective.
        final_status: Returns a status if the method is to end at `path.point`.

    Attributes:
        obstacle: Why the last undefined trial point was undefined; empty if there was none.
    """

    def __init__(
        self,
        objective: Objective,
        path: Path[Evaluation],
        final_status: Callable[[], Status | None],
    ) -> None:
        self._objective = objective
        self._variables = objective.variables
        self._metric = objective.metric
        self._path = path
        self._final_status = final_status
        self._status: Status | None = None
        self._last_trial = path.point
        self.obstacle = ""

        self._free = self._variables.free(path.point.theta, path.point.gradient)
        ascent = self._metric.riesz(path.point.gradient, self._free)
        length = self._metric.length(ascent)
        self._gamma = _MAX_FIRST_LENGTH if length == 0 else _MAX_FIRST_LENGTH / length

    def solve(self, memory: int) -> Status | None:
        """Run TAO, and return the final status, or None if it gave up before there was one."""
        comm = self._objective.comm
        theta = self._petsc_vector(self._path.point.theta)
        lower = self._petsc_vector(self._variables.lower)
        upper = self._petsc_vector(self._variables.upper)
        tao = PETSc.TAO().create(comm)
        ksp = PETSc.KSP().create(comm)

        tao.setSolution(theta)
        tao.setObjectiveGradient(self._evaluate, theta.duplicate())
        tao.setVariableBounds((lower, upper))
        # TAO's own tests and limits are switched off, since `_after_step` ends the run.
        options = SolverOptions("pdeflow_lbfgs_").with_defaults(
            tao_type="bqnls",
            tao_gatol=0,
            tao_grtol=0,
            tao_max_it="unlimited",
            tao_max_funcs="unlimited",
            tao_bqnls_mat_lmvm_hist_size=memory,
            tao_ls_stepmax=_MAX_STEP_FACTOR,
        )
        options.configure(tao)
        tao.setConvergenceTest(self._after_step)
        with options.active():
            tao.setUp()
        ksp.setOperators(shell_jacobian(ksp, theta, self._first_hessian, self._first_inverse))
        tao.getLMVMMat().setLMVMJ0KSP(ksp)

        try:
            tao.solve()
        except PETSc.Error as error:  # it wraps whatever a callback raises
            raise error.__cause__ or error from None
        # Destruction is collective, so it is left out after an error that one rank may have alone.
        for petsc_object in (tao, ksp, theta, lower, upper):
            petsc_object.destroy()
        PETSc.garbage_cleanup(comm)
        return self._status

    def _petsc_vector(self, flat: Array) -> PETSc.Vec:
        """Return a distributed copy of a flat vector, with PETSc's finite number for infinity."""
        entries = np.clip(self._variables.owned(flat), -PETSc.INFINITY, PETSc.INFINITY)
        return PETSc.Vec().createWithArray(entries, comm=self._objective.comm)

    def _first_hessian(self, step: Array) -> Array:
        """Return B / gamma times a step."""
        dual = self._metric.apply(self._variables.whole(step))
        return self._variables.owned(dual) / self._gamma

    def _first_inverse(self, dual: Array) -> Array:
        """Return gamma B^-1 times a dual vector, among the free variables."""
        step = self._metric.riesz(self._variables.whole(dual), self._free)
        return self._gamma * self._variables.owned(step)

    def _evaluate(self, _: PETSc.TAO, position: PETSc.Vec, result: PETSc.Vec) -> float:
        """Return the objective at a trial point of TAO, and put the gradient in `result`."""
        variables = self._variables
        accepted = self._path.point
        theta = np.clip(variables.whole(position.array_r), variables.lower, variables.upper)
        try:
            has_moved = variables.anywhere(not np.array_equal(theta, accepted.theta))
            trial = self._objective.solve(theta, accepted) if has_moved else accepted
            value = trial.value
            gradient = trial.gradient
            self._last_trial = trial
        except SolveError as error:
            # The line search cannot handle infinity, so it gets a rise that makes it step back.
            value = accepted.value + abs(variables.dot(accepted.gradient, theta - accepted.theta))
            gradient = _UNDEFINED_GRADIENT_FACTOR * accepted.gradient
            self._last_trial = accepted
            self.obstacle = str(error)
        result.setArray(variables.owned(gradient))
        return value

    def _after_step(self, tao: PETSc.TAO) -> None:
        """Record the step that TAO has taken, and stop it at the end or if it is stuck."""
        before = self._path.point
        after = self._last_trial
        if after.value < before.value:
            self._path.visit(after)
            self._rescale(before, after)
            self._status = self._final_status()
        # TAO also calls this before its first step.
        is_stuck = tao.getIterationNumber() > 0 and self._path.point is before
        if self._status is not None or is_stuck:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    def _rescale(self, before: Evaluation, after: Evaluation) -> None:
        """Update gamma after a step, which TAO omits when it is given the first Hessian."""
        dot = self._variables.dot
        self._free = self._variables.free(after.theta, after.gradient)
        gradient_change = after.gradient - before.gradient
        curvature = dot(gradient_change, after.theta - before.theta)
        if not curvature > 0:  # gamma must stay positive
            return
        squared_change = dot(gradient_change, self._metric.riesz(gradient_change, self._free))
        if squared_change > 0:
            self._gamma = curvature / squared_change
