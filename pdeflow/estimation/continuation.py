"""Whether a folder holds the very run that is asked for, which may then continue.

The folder's `run.json` has the settings of its run, as `provenance` describes them. Declared
settings must be equal. The model and the data are compared by their fingerprint, so the problem's
file may be edited in any way that leaves the problem as it was.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from pdeflow.core.parallel.collective import anywhere, on_root, together
from pdeflow.errors import InputError
from pdeflow.estimation.jobs.groups import from_root
from pdeflow.estimation.reproduction import is_reproduced, point_of
from pdeflow.estimation.saved_starts import SavedStart, StartJournal
from pdeflow.objective.objective import Objective
from pdeflow.results.files import plain, reading, write_json
from pdeflow.results.fit import start_order
from pdeflow.results.store import RESULT, RUN, load

type Record = Mapping[str, Any]

# The numbers of starts and of ranks are not among these, since they may change.
_EQUAL_KEYS = ("method", "options", "seed", "grid", "horizons", "parameters", "fields")

# Objectives and simulated data differ by round-off between numbers of ranks.
_ROUND_OFF_TOLERANCES = {"probe": 1e-8, "checksums": 1e-11}

# Another version of pdeflow or its libraries may choose other time steps. Data that the problem
# file simulates then differ by its models' accuracy, and the probe, on rough steps, says nothing.
_OTHER_VERSION_TOLERANCES = {"checksums": 1e-3}


def claim_folder(
    journal: StartJournal, objective: Objective, record: Record, world: MPI.Comm
) -> list[int]:
    """Refuse a folder that holds another run, or else record this one in it. Collective.

    Args:
        journal: The starts in the folder, whose lock this run holds.
        objective: That of this rank's group.
        record: The settings of this run, with its fingerprint.
        world: All ranks of the run.

    Returns:
        The number of starts after each hypercube. The last is the number that the run now has,
        which is never less than it had before.
    """
    run_file = journal.run_folder / RUN
    new = plain(record)
    old = from_root(world, lambda: _saved_record(journal))
    batches: list[int] = []
    if old is not None:
        with reading(run_file):  # a missing key is damage
            differences = _differences(old, new)
            batches = list(old["batches"])
            is_same_to_round_off = _fingerprints_match(old, new, _ROUND_OFF_TOLERANCES)
        if differences:
            raise _another_fit(journal, ", ".join(differences))
        if not is_same_to_round_off and not _best_is_reproduced(journal, batches, objective, world):
            raise _another_fit(journal, "model or data, or in how another version solved them")
    if not batches or new["starts"] > batches[-1]:
        batches.append(new["starts"])
        on_root(world, lambda: write_json(run_file, new | {"batches": batches}))
    return batches


def _saved_record(journal: StartJournal) -> Record | None:
    """The settings of the run or the result that a folder holds, if it holds any."""
    folder = journal.run_folder
    if (folder / RUN).exists():
        with reading(folder / RUN):
            return dict(json.loads((folder / RUN).read_bytes()))
    if (folder / RESULT).exists():
        return load(folder).settings
    if not journal.is_empty():
        raise InputError(f"{folder} holds starts but no {RUN}; choose another folder")
    return None


def _another_fit(journal: StartJournal, difference: str) -> InputError:
    return InputError(
        f"{journal.run_folder} holds another fit, which differs in its {difference}; choose "
        "another folder, or remove that one"
    )


def _differences(old: Record, new: Record) -> list[str]:
    """The words for all that differs between two runs."""
    differences = [key for key in _EQUAL_KEYS if old[key] != new[key]]
    if old.get("fix", {}) != new["fix"]:  # a run from before there was `fix` has none
        differences.append("fixed parameters")
    for name, old_value in old["arguments"].items():
        # A setting that is left out may have the same default, and text may be a path, which may
        # move. The fingerprint and the hashes judge those.
        if name not in new["arguments"] or isinstance(new["arguments"][name], str):
            continue
        if old_value != new["arguments"][name]:
            differences.append(f"setting {name}")

    is_same_version = old["versions"] == new["versions"]
    tolerances = _ROUND_OFF_TOLERANCES if is_same_version else _OTHER_VERSION_TOLERANCES
    if not _fingerprints_match(old, new, tolerances):
        differences.append("model or data")
    elif _input_hashes(old) != _input_hashes(new):
        differences.append("input files")
    return differences


def _input_hashes(record: Record) -> list[str]:
    """The hashes of the files that the settings name, less that of the problem's own file."""
    inputs = record["inputs"]
    return sorted(str(digest) for path, digest in inputs.items() if path != record["file"])


def _fingerprints_match(old: Record, new: Record, tolerances: Mapping[str, float]) -> bool:
    for key, tolerance in tolerances.items():
        before = np.array(old[key], dtype=float)  # null becomes NaN
        now = np.array(new[key], dtype=float)
        if before.shape != now.shape:
            return False
        if not np.allclose(before, now, rtol=tolerance, atol=0, equal_nan=True):
            return False
    return True


def _best_is_reproduced(
    journal: StartJournal, batches: list[int], objective: Objective, world: MPI.Comm
) -> bool:
    """Whether the best finished start still has its objective, on every group. Collective."""
    best = from_root(world, lambda: _best_finished(journal, batches[-1]))

    def on_this_group() -> bool:
        if best is None:
            return False
        point = point_of(objective, best)
        return point is not None and is_reproduced(point, best.start.objective)

    return not anywhere(world, not together(world, on_this_group))


def _best_finished(journal: StartJournal, count: int) -> SavedStart | None:
    starts, _ = journal.finished_starts(count)
    defined = [start for start in starts if not math.isnan(start.objective)]
    if not defined:
        return None
    return journal.read(min(defined, key=start_order).index, finished=True)
