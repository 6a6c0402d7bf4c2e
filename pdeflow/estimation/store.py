"""The result folder: strict JSON and NumPy archives, none of which needs pickle."""

import json
import math
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pdeflow.errors import InputError
from pdeflow.estimation.fit import FirstEstimate, Fit, Named, Numbers, Start
from pdeflow.io.files import PathLike
from pdeflow.io.nodal import FieldValues

FORMAT = 1

_RESULT, _HISTORY, _OBSERVATIONS = "result.json", "history.npz", "observations.npz"


def plain(value: object) -> Any:
    """The value in JSON's types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, FirstEstimate):
        value = vars(value)
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)


def make_folder(folder: Path) -> None:
    """Create a folder for output, and refuse one that cannot be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None


def claim(folder: Path, settings: Mapping[str, Any]) -> None:
    """Make sure that a fit with these settings can be saved, and replaces no other."""
    make_folder(folder)
    if not (folder / _RESULT).exists():
        return
    old, new = load(folder).settings, plain(settings)
    keys = ("method", "options", "starts", "seed", "grid", "horizons", "parameters", "fields")
    differences = [key for key in keys if old.get(key) != new[key]]
    probes = np.array([old.get("probe"), new["probe"]], dtype=float)
    if not np.isclose(probes[0], probes[1], rtol=1e-8, atol=0, equal_nan=True):
        differences.append("model or data")
    if differences:
        raise InputError(
            f"{folder} holds another fit, which differs in its {', '.join(differences)}; "
            "choose another folder, or remove that one"
        )


def save(fit: Fit, folder: Path, state_files: Sequence[Path]) -> None:
    """Write a fit. `result.json` comes last and whole, so a folder that has it is complete."""
    scalars = [each.name for each in fields(Start) if each.name != "history"]
    fitted = {k: v for k, v in fit.values.items() if isinstance(v, FieldValues)}
    files = {name: f"fields/{number}.npz" for number, name in enumerate(fitted, 1)}
    document = {
        "format": FORMAT,
        "method": fit.method,
        "objective": fit.objective,
        "parameters": {
            name: {"file": files[name]}
            if name in files
            else {"value": value, "stderr": fit.stderr[name]}
            for name, value in fit.values.items()
        },
        "agreeing": fit.agreeing,
        "warnings": fit.warnings,
        "covariance": fit.covariance,
        "states": [path.relative_to(folder).as_posix() for path in state_files],
        "settings": fit.settings,
        "starts": [{name: getattr(start, name) for name in scalars} for start in fit.starts],
    }
    histories = [start.history for start in fit.starts]
    try:
        for name, tables in ((_HISTORY, histories), (_OBSERVATIONS, fit.observations)):
            arrays: dict[str, Any] = {
                f"{index}/{key}": array
                for index, table in enumerate(tables)
                for key, array in table.items()
            }
            np.savez(folder / f".{name}", **arrays)
        for name, each in fitted.items():
            (folder / "fields").mkdir(exist_ok=True)
            np.savez(folder / files[name], points=each.points, values=each.values)
        text = json.dumps(plain(document), indent=1, allow_nan=False)
        (folder / f".{_RESULT}").write_text(text + "\n", encoding="utf-8")
        for name in (_HISTORY, _OBSERVATIONS, _RESULT):
            (folder / f".{name}").replace(folder / name)
    except OSError as error:
        raise InputError(f"cannot save the fit in {folder}: {error}\n{fit}") from None


def load(folder: PathLike) -> Fit:
    """Open the fit that `estimate` saved in a folder."""
    path = Path(folder).expanduser()
    path = path.parent if path.name == _RESULT else path
    if not (path / _RESULT).is_file():
        raise InputError(f"{path} holds no fit: it has no {_RESULT}")
    try:
        document = json.loads((path / _RESULT).read_text(encoding="utf-8"))
        if document["format"] != FORMAT:
            raise InputError(
                f"the fit in {path} has the format {document['format']!r}, and this pdeflow reads "
                f"format {FORMAT}; a newer pdeflow opens it"
            )
        return _fit(path, document, _tables(path / _HISTORY), _tables(path / _OBSERVATIONS))
    except InputError:
        raise
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"the fit in {path} is damaged: {error!r}") from None


def _tables(path: Path) -> dict[int, dict[str, Numbers]]:
    tables: dict[int, dict[str, Numbers]] = {}
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        for key in archive.files:
            index, name = key.split("/")
            tables.setdefault(int(index), {})[name] = archive[key]
    return tables


def _number(entry: Any) -> Any:
    value = np.array(entry, dtype=float)  # null becomes NaN
    return value if value.ndim else float(value)


def _named(entries: Mapping[str, Any]) -> Named:
    return {name: _number(entry) for name, entry in entries.items()}


def _first_estimate(entry: dict[str, Any] | None) -> FirstEstimate | None:
    if entry is None:
        return None
    numbers = {"values": _named(entry["values"]), "objective": _number(entry["objective"])}
    return FirstEstimate(**entry | numbers)


def _field(path: Path) -> FieldValues:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return FieldValues(archive["points"], archive["values"])


def _fit(
    folder: Path,
    document: dict[str, Any],
    histories: dict[int, dict[str, Numbers]],
    observations: dict[int, dict[str, Numbers]],
) -> Fit:
    starts = [
        Start(
            **entry
            | {"objective": _number(entry["objective"])}
            | {"first_estimate": _first_estimate(entry["first_estimate"])}
            | {key: _named(entry[key]) for key in ("values", "initial")},
            history=histories.get(entry["index"], {}),
        )
        for entry in document["starts"]
    ]
    parameters = document["parameters"].items()
    return Fit(
        method=document["method"],
        objective=_number(document["objective"]),
        values={
            k: _field(folder / v["file"]) if "file" in v else _number(v["value"])
            for k, v in parameters
        },
        stderr=_named({name: entry["stderr"] for name, entry in parameters if "stderr" in entry}),
        covariance=_number(document["covariance"]),
        starts=starts,
        agreeing=document["agreeing"],
        observations=list(observations.values()),
        warnings=document["warnings"],
        settings=document["settings"],
    )
