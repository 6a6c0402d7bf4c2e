"""The states and predictions at a point, for ParaView and for plots."""

from pathlib import Path

from pdeflow.core.arrays import Array
from pdeflow.io.fields import write_states
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective


def write_model_states(objective: Objective, point: Evaluation, folder: Path) -> list[Path]:
    """Write every model's state under `folder/states`, named after its function. Collective."""
    names = ["u" if model.state.name == "f" else model.state.name for model in objective.models]
    files = []
    for number, (model, name) in enumerate(zip(objective.models, names, strict=True), 1):
        unique = name if len(names) == 1 else f"model{number}_{name}"
        states = ((each.time, each.state) for each in point.solutions[model].snapshots())
        files += write_states(folder / "states", unique, model.space, states)
    return files


def observation_tables(objective: Objective, point: Evaluation) -> list[dict[str, Array]]:
    """For each observation, its rows with their predictions. Collective."""
    return [
        {
            "coordinates": each.coordinates,
            "data": each.measurements.data.reshape(prediction.shape),
            "prediction": prediction,
        }
        for each, prediction in zip(objective.observations, objective.predict(point), strict=True)
    ]
