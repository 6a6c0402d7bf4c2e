"""`estimate`: runs a method from many starts, and says how well the data determine the answer."""

import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from tqdm import tqdm

from pdeflow.core.arrays import Array
from pdeflow.core.parallel import on_root, together
from pdeflow.errors import InputError, SolveError
from pdeflow.estimation import store
from pdeflow.estimation.fit import Fit, Start, merit
from pdeflow.estimation.horizons import Horizons, shortened
from pdeflow.estimation.output import observation_tables, write_model_states
from pdeflow.estimation.provenance import describe_run, describe_source
from pdeflow.estimation.starts import Plan, best_cells, bounded, draw_starts, run_start
from pdeflow.estimation.uncertainty import covariance_at
from pdeflow.io.files import PathLike
from pdeflow.io.nodal import FieldValues
from pdeflow.methods.base import Method
from pdeflow.methods.flow.flow import Flow
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.objective.problem import Problem, build_problem, objective_of, refuse_unused_parameters


def estimate(
    problem: Problem | Callable[..., Problem],
    method: Method | None = None,
    starts: int = 1,
    seed: int = 0,
    out: PathLike | None = None,
    *,
    grid: int | None = None,
    horizons: Horizons = None,
    settings: Mapping[str, object] | None = None,
    ranks_per_start: int | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    progress: bool = True,
) -> Fit:
    """Fit a problem's parameters. Collective, and every rank gets the fit.

    Args:
        problem: A `Problem`, or a function `problem(comm, **settings)` that makes one.
        method: By default `Flow()`.
        starts: The first begins at the parameters' own values, the others on a Latin hypercube
            over the bounds.
        seed: Of that hypercube.
        out: A folder to save the fit in. One that holds a different fit is refused.
        grid: Instead, cut each side of the bounds into this many cells, and start from the
            centres with the lowest objective.
        horizons: Fit the record up to each of these times first; `auto` doubles them.
        settings: Arguments for the problem function.
        ranks_per_start: How many ranks share a mesh; each such group takes its share of the
            starts. By default all. Fewer need a problem function.
        comm: The ranks that work on a problem function.
        progress: Show a progress bar on a terminal.
    """
    if not isinstance(method, Method | None):
        raise InputError(f"method must be an object such as pdeflow.Flow(), not {method!r}")
    starts, seed = _whole("starts", starts, least=1), _whole("seed", seed, least=0)
    world, built = _build(problem, settings or {}, ranks_per_start, comm)
    objective, folder = objective_of(built), None if out is None else Path(out).expanduser()
    method = method or Flow()
    with np.errstate(all="ignore"):  # undefined trial points are routine, and are checked for
        method.check(objective)
        plan = Plan(
            objective, method, method.first_stage(objective), shortened(objective, horizons)
        )
        record = describe_run(objective, method) | {"starts": starts, "seed": seed, "grid": grid}
        record["horizons"] = horizons
        record |= world.bcast(on_root(world, lambda: describe_source(problem, settings or {})))
        if folder:
            on_root(world, lambda: store.claim(folder, record))

        group, groups = world.rank // objective.comm.size, world.size // objective.comm.size
        if grid is None:
            thetas = draw_starts(objective.variables, starts, seed)
        else:
            thetas = best_cells(objective, _whole("grid", grid, least=1), starts, world)
        mine: list[Start] = []
        best_point = None
        hidden = None if progress and world.rank == 0 else True  # None: only on a terminal
        with tqdm(total=starts, desc=method.name, unit="start", disable=hidden, leave=False) as bar:
            for index in range(group, starts, groups):
                start, point = run_start(plan, index, thetas[index])
                mine.append(start)
                if min(mine, key=merit) is start:
                    best_point = point
                bar.set_postfix_str(f"best {min(mine, key=merit).objective:.8g}", refresh=False)
                bar.update(min(groups, starts - bar.n))

        shares = world.allgather(mine if objective.comm.rank == 0 else [])
        finished = sorted((start for share in shares for start in share), key=lambda s: s.index)
        owner = min(finished, key=merit).index % groups

        def conclude() -> Fit:
            fit = _fit(objective, finished, best_point, store.plain(record))
            if folder:
                files = write_model_states(objective, best_point, folder) if best_point else []
                on_root(objective.comm, lambda: store.save(fit, folder, files))
            return fit

        fit = together(world, lambda: conclude() if group == owner else None)
    shared: Fit = world.bcast(fit, root=owner * objective.comm.size)
    return shared


def _whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def _build(
    problem: Problem | Callable[..., Problem],
    settings: Mapping[str, object],
    ranks_per_start: int | None,
    comm: MPI.Intracomm,
) -> tuple[MPI.Comm, Problem]:
    """All the ranks that take part, and the problem on this rank's group of them."""
    if isinstance(problem, Problem):
        if settings or ranks_per_start not in (None, problem.comm.size):
            raise InputError(
                "settings and ranks_per_start need a function problem(comm), since a Problem "
                "is already built"
            )
        refuse_unused_parameters(problem)
        return problem.comm, problem
    if not callable(problem):
        raise InputError(f"estimate needs a Problem or a function, not {type(problem).__name__}")
    size = comm.size if ranks_per_start is None else _whole("ranks per start", ranks_per_start, 1)
    if comm.size % size:
        raise InputError(f"{size} ranks per start do not divide the {comm.size} that are running")
    group = comm if size == comm.size else comm.Split(comm.rank // size)
    return comm, build_problem(problem, group, settings)


def _agreement(objective: Objective, best: Start, errors: Array) -> Callable[[Start], bool]:
    """A test of whether a start has found the same minimum as the best."""
    variables = objective.variables
    # A likelihood that differs by 0.01 means nothing.
    margin = 0.01 if objective.is_likelihood else 1e-5 * abs(best.objective)
    # An exact fit has no relative error, and each start has time steps of its own.
    resolution = max([1e-6, *(10 * model.accuracy for model in objective.adaptive_models)])

    def agrees(start: Start) -> bool:
        if variables.fields:  # a start keeps no field to compare
            return abs(start.objective - best.objective) <= margin
        optimum = variables.from_names(best.values)
        reach = np.fmax(resolution * variables.scale, 0.1 * errors / variables.stretch(optimum))
        is_close = np.all(np.abs(variables.from_names(start.values) - optimum) <= reach)
        return abs(start.objective - best.objective) <= margin or bool(is_close)

    return agrees


def _fit(
    objective: Objective, starts: list[Start], point: Evaluation | None, record: dict[str, Any]
) -> Fit:
    variables, best = objective.variables, min(starts, key=merit)
    covariance = np.full((variables.scalar_count,) * 2, np.nan)
    warnings = ["no start converged, so these values are no estimates"]
    if best.converged and not best.history:
        warnings = ["this estimate does not minimize the objective, so it has no standard errors"]
    elif best.converged and point:
        try:
            covariance, warnings = covariance_at(objective, point)
        except SolveError as error:
            warnings = [f"there are no standard errors, because {error}"]

    errors = np.sqrt(covariance.diagonal())
    agrees = _agreement(objective, best, errors)
    warnings += [*objective.cautions, *best.warnings]
    lowest = min(starts, key=lambda start: merit(start)[1:])
    if best.converged and not agrees(lowest):
        warnings.append(
            f"start {lowest.index} reached the lower objective {lowest.objective:.10g}, but did "
            f"not converge ({lowest.status})"
        )
    if len(starts) > 1 and not bounded(variables).any():
        warnings.append("no parameter has both bounds, so every start began at the same values")
    for number, each in enumerate(objective.observations, 1):
        if missing := int(np.isnan(each.measurements.data).sum()):
            warnings.append(f"observation {number} leaves out {missing} missing value(s)")
    fields = {
        each.name: FieldValues.gathered(each.function_space, point.values[variables.span(each)])
        for each in variables.fields
        if point
    }
    return Fit(
        method=record["method"],
        objective=best.objective,
        values=best.values | fields,
        stderr=variables.to_names(errors),
        covariance=covariance,
        starts=starts,
        agreeing=sum(start.converged and agrees(start) for start in starts),
        observations=observation_tables(objective, point) if point else [],
        warnings=warnings,
        settings=record,
    )
