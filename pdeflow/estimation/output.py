"""The states and predictions at a point, for ParaView and for plots."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.points import entries_of, experiments_of, is_point_mesh
from pdeflow.io.fields import write_rows, write_states
from pdeflow.models.base import Model, Solution
from pdeflow.models.ode.solution import ODESolution
from pdeflow.models.recurrence.solution import RecurrenceSolution
from pdeflow.models.transient.solution import TransientSolution
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective

_FRAMES = 50
_CURVE_POINTS = 501


def write_model_states(objective: Objective, point: Evaluation, folder: Path) -> list[Path]:
    """Write every model's state under `folder/states`, and every field beside. Collective."""
    names = ["u" if model.state.name == "f" else model.state.name for model in objective.models]
    files = []
    for number, (model, name) in enumerate(zip(objective.models, names, strict=True), 1):
        unique = name if len(names) == 1 else f"model{number}_{name}"
        solution = point.solutions[model]
        if is_point_mesh(model.space.mesh):
            files.append(
                write_rows(folder / "states", unique, model.space.comm, _rows(model, solution))
            )
        else:
            files += write_states(folder / "states", unique, model.space, _frames(solution))
    for each in objective.variables.fields:
        frames = [(0.0, point.values[objective.variables.span(each)])]
        files += write_states(folder / "fields", each.name, each.space, frames)
    return files


def _rows(model: Model, solution: Solution) -> Array:
    """For a point mesh: the experiment, the time and the components, in rows."""
    if isinstance(solution, ODESolution):
        times = np.unique(np.linspace(solution.model.start, solution.end, _CURVE_POINTS))
        states = solution.states_at(times)
    elif isinstance(solution, RecurrenceSolution):
        last = int(solution.model.steps_at(np.array(solution.end)))
        times = solution.model.times_of(np.arange(last + 1))
        states = solution.states_at(times)
    else:
        frames = list(_frames(solution))
        times = np.array([time for time, _ in frames])
        states = np.array([state[entries_of(model.space.V)] for _, state in frames]).transpose(
            2, 0, 1
        )
    labels = np.meshgrid(experiments_of(model.space.mesh)[0], times, indexing="ij")
    rows = np.dstack((*labels, states)).reshape(-1, states.shape[2] + 2)
    return rows[np.isfinite(rows).all(axis=1)]


def _frames(solution: Solution) -> Iterator[tuple[float, Array]]:
    """The states at the first, the last and the requested times, and at some between."""
    gap = np.ptp(solution.grid.times) / _FRAMES if isinstance(solution, TransientSolution) else 0.0
    written = -np.inf
    for snapshot in solution.snapshots():
        if snapshot.requested or snapshot.is_final or snapshot.time - written >= gap * (1 - 1e-9):
            written = snapshot.time
            yield snapshot.time, snapshot.state


def observation_tables(objective: Objective, point: Evaluation) -> list[dict[str, Array]]:
    """For each observation, its rows with their predictions. Collective."""
    return [
        {
            "coordinates": each.coordinates,
            "data": each.measurements.data.reshape(prediction.shape),
            "prediction": prediction,
        }
        | ({} if each.times is None else {"times": each.times})
        for each, prediction in zip(objective.observations, objective.predict(point), strict=True)
    ]
