"""Where starts begin, and the running of one of them."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.errors import InputError, SolveError
from pdeflow.estimation.fit import FirstEstimate, Start
from pdeflow.estimation.refinement import minimize_accurately
from pdeflow.methods.base import CONVERGED, Guess, Method, Path
from pdeflow.methods.constrained import within_constraints
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.objective.variables import Variables

# An undefined start is moved by these fractions of its way to the centre of the bounds, in turn.
_RETREAT = (0.0, 0.25, 0.5, 0.75, 1.0)

# Far from the minimum, time steps of this accuracy are good enough.
_ROUGH = 1e-2

_MOST_CELLS = 10**6


def bounded(variables: Variables) -> Mask:
    """Which variables have a box to draw from; a field has none."""
    is_scalar = np.arange(variables.size) < variables.scalar_count
    return np.asarray(np.isfinite(variables.upper - variables.lower) & is_scalar)


def draw_starts(variables: Variables, count: int, seed: int) -> Array:
    """theta for each start: the parameters' own values, then a Latin hypercube over the bounds."""
    starts, drawn = np.tile(variables.start(), (count, 1)), bounded(variables)
    if count > 1 and drawn.any():
        from scipy.stats import qmc  # slow to import, and one start does not need it

        unit = qmc.LatinHypercube(int(drawn.sum()), rng=seed).random(count - 1)
        starts[1:, drawn] = qmc.scale(unit, variables.lower[drawn], variables.upper[drawn])
    return starts


def best_cells(objective: Objective, cells: int, count: int, world: MPI.Comm) -> Array:
    """The centres with the lowest objective, of a grid over the bounds. Collective on `world`."""
    variables, cut = objective.variables, bounded(objective.variables)
    sides = int(cut.sum())
    if not sides or not count <= cells**sides <= _MOST_CELLS:
        raise InputError(
            f"a grid of {cells} cells a side over {sides} bounded parameter(s) has {cells**sides} "
            f"cells; it needs bounds, and from {count} (the starts) to {_MOST_CELLS} cells"
        )
    fractions = (np.indices((cells,) * sides).reshape(sides, -1).T + 0.5) / cells
    centres = np.tile(variables.start(), (len(fractions), 1))
    centres[:, cut] = variables.lower[cut] + fractions * (variables.upper - variables.lower)[cut]
    values, size = np.full(len(centres), np.inf), objective.comm.size
    for index in range(world.rank // size, len(centres), world.size // size):
        with contextlib.suppress(SolveError):
            values[index] = _roughly(objective, centres[index]).value
    world.Allreduce(MPI.IN_PLACE, values, MPI.MIN)
    return centres[np.argsort(values, kind="stable")[:count]]


def _roughly(objective: Objective, theta: Array) -> Evaluation:
    return objective.adapt(objective.solve(theta), afresh=True, accuracy=_ROUGH)


def defined_near(objective: Objective, theta: Array) -> tuple[Evaluation, float]:
    """The first point towards the centre at which the objective is defined, and how far it is."""
    variables = objective.variables
    centre = np.where(bounded(variables), (variables.lower + variables.upper) / 2, theta)
    failures = []
    for fraction in _RETREAT[: 1 if np.array_equal(centre, theta) else None]:
        try:
            point = _roughly(objective, theta + fraction * (centre - theta))
            point.value  # noqa: B018 (it raises where the objective is undefined)
        except SolveError as error:
            failures.append(error)
        else:
            return point, fraction
    raise failures[0]


@dataclass(frozen=True)
class Plan:
    """What each start goes through: a method's first stage, the shorter horizons, the whole."""

    objective: Objective
    method: Method
    first_stage: Callable[[Array], Guess] | None = None
    shorter: Sequence[Objective] = ()

    @property
    def evaluations(self) -> int:
        """How many there have been so far."""
        return sum(each.evaluations for each in (*self.shorter, self.objective))


def _through_horizons(plan: Plan, theta: Array) -> Array:
    """A stage that fails is passed over, since only the whole record decides."""
    for stage in plan.shorter:
        with contextlib.suppress(SolveError):
            path = Path(defined_near(stage, theta)[0], recorded=slice(0))
            within_constraints(stage, path, partial(plan.method.minimize, stage, path))
            theta = path.point.theta
    return theta


def run_start(plan: Plan, index: int, theta: Array) -> tuple[Start, Evaluation | None]:
    """Run the method from one start. The point is its end, on the manifold. Collective."""
    objective, method, first_stage = plan.objective, plan.method, plan.first_stage
    began, evaluations, variables = time.perf_counter(), plan.evaluations, objective.variables
    path, guess, first_estimate, moved = None, None, None, 0.0
    try:
        if first_stage:
            guess = first_stage(theta)
            first_estimate = _recorded(guess, variables, time.perf_counter() - began)
        if guess and guess.is_final:
            status, end = guess.status, _if_defined(objective, guess.theta)
        else:
            first, moved = defined_near(
                objective, _through_horizons(plan, guess.theta if guess else theta)
            )
            theta, path = (
                theta if guess or plan.shorter else first.theta,
                Path(first, recorded=objective.geometry.scalars),
            )
            status, end = minimize_accurately(objective, method, path), path.point
            # A first estimate can mislead, and the result must never be worse than the start.
            if guess and (own := _if_defined(objective, theta)) and own.value < end.value:
                path = Path(own, warnings=["the first estimate misled, so this is from the start"])
                status, end = minimize_accurately(objective, method, path), path.point
        value = end.value if end else math.nan
        if end and path and status == CONVERGED:
            path.warnings += end.diagnoses()
        elif end:
            status = "; ".join([status, *end.diagnoses()])
    except SolveError as error:
        status, end, value = f"failed: {error}", None, math.nan
    last = path.point.values if path else variables.to_values(guess.theta if guess else theta)
    start = Start(
        index=index,
        status=status,
        objective=value,
        iterations=path.iterations if path else 0,
        evaluations=plan.evaluations - evaluations,
        seconds=time.perf_counter() - began,
        values=variables.to_names(last),
        initial=variables.to_names(variables.to_values(theta)),
        moved=moved,
        warnings=[*(guess.warnings if guess else ()), *(path.warnings if path else ())],
        first_estimate=first_estimate,
        history={name: np.array(rows) for name, rows in (path.history if path else {}).items()},
    )
    return start, end


def _if_defined(objective: Objective, theta: Array) -> Evaluation | None:
    try:
        point = objective.solve_accurately(theta)
        return point if math.isfinite(point.value) else None
    except SolveError:
        return None


def _recorded(guess: Guess, variables: Variables, seconds: float) -> FirstEstimate:
    values = variables.to_names(guess.values)
    linear = [name for name, flag in zip(variables.labels, guess.linear, strict=True) if flag]
    return FirstEstimate(values, linear, guess.status, guess.objective, guess.iterations, seconds)
