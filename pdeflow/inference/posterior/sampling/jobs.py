"""The chains of a run as jobs, which are saved as they go and continue from their files."""

import hashlib
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pdeflow.core.parallel.collective import on_root
from pdeflow.errors import InputError, SolveError
from pdeflow.estimation.jobs.groups import from_root
from pdeflow.estimation.jobs.journal import Journal
from pdeflow.estimation.jobs.runner import JobResult, Jobs, Runner, Watch
from pdeflow.estimation.jobs.signals import Interrupted
from pdeflow.inference.posterior.sampling.chain import Chain, ChainOptions, ChainRecord
from pdeflow.inference.posterior.sampling.density import Density
from pdeflow.inference.posterior.sampling.frame import Frame
from pdeflow.inference.posterior.sampling.guess import InfeasibleError
from pdeflow.results.files import Tables, make_folder
from pdeflow.results.fit import Fit, identity_of
from pdeflow.results.posterior_files import POSTERIOR

# This many hexadecimal digits tell apart the few runs that one folder sees.
_KEY_LENGTH = 12
# Solves on another number of ranks change a log-density by far less, and so may a harmless edit.
_OBJECTIVE_MARGIN = 0.01


class ChainJournal(Journal[ChainRecord]):
    """The files of some chains. A chain can always be lengthened, so each is a checkpoint."""

    def encode(self, entry: ChainRecord) -> tuple[Any, Tables]:
        document = {key: getattr(entry, key) for key in ("step", "first_failure", "seconds")}
        arrays = {
            "softness": entry.softness,
            "centre": entry.frame.centre,
            "factor": entry.frame.factor,
            "position": entry.position,
            "points": np.array(entry.points),
            "slopes": np.array(entry.slopes),
        }
        return document, {0: arrays, 1: entry.statistics}

    def decode(self, document: Any, tables: Tables) -> ChainRecord:
        arrays = tables[0]
        return ChainRecord(
            softness=arrays["softness"],
            frame=Frame(arrays["centre"], arrays["factor"]),
            position=arrays["position"],
            points=list(arrays["points"]),
            slopes=list(arrays["slopes"]),
            statistics={name: array.tolist() for name, array in tables.get(1, {}).items()},
            **document,
        )


class ChainJobs(Jobs[ChainRecord]):
    """The chains of one run. Making them is collective on the world.

    Args:
        runner: The run, whose folder is locked if it has one.
        density: The posterior, on this rank's group.
        fit: Its fit.
        options: What the draws depend on. Chains for other options are kept apart.
        chains: How many chains there are.
        draws: How many draws each needs after its warm-up.

    Attributes:
        saved: What earlier runs have left of each chain, by its number.
    """

    title = "sample"
    unit = "chain"

    def __init__(
        self,
        runner: Runner,
        density: Density,
        fit: Fit,
        options: ChainOptions,
        chains: int,
        draws: int,
    ) -> None:
        self._density = density
        self._options = options
        self._length = options.warmup + draws
        self._journal: ChainJournal | None = None
        self.saved: dict[int, ChainRecord] = {}
        if runner.folder is not None:
            self._journal = ChainJournal(_folder_of_chains(runner.folder, fit, options, density))
            self.saved = from_root(runner.world, lambda: self._read(chains))
            runner.on_group(0, self._require_same_density)
        self.total = chains
        self.pending = [number for number in range(chains) if not self._is_whole(number)]

    def run(self, index: int, watch: Watch) -> JobResult[ChainRecord]:
        chain = Chain(self._density, self._options, index, self.saved.get(index))
        record = chain.record
        try:
            while len(record.points) < self._length:
                chain.advance()
                watch(lambda: self._save(index, record))
        except Interrupted:
            pass  # what it has drawn is as good as a longer chain's beginning
        self._save(index, record)
        return JobResult(record, is_finished=len(record.points) >= self._length)

    def _is_whole(self, number: int) -> bool:
        return number in self.saved and len(self.saved[number].points) >= self._length

    def _read(self, chains: int) -> dict[int, ChainRecord]:
        assert self._journal is not None
        make_folder(self._journal.folder)
        records = {number: self._journal.read(number, finished=False) for number in range(chains)}
        return {number: record for number, record in records.items() if record is not None}

    def _require_same_density(self) -> None:
        """Refuse saved chains whose last objective is not what this problem has there."""
        assert self._journal is not None
        for record in self.saved.values():
            try:
                objective = self._density.softened(record.softness).at(record.points[-1]).objective
            except (SolveError, InfeasibleError):
                objective = math.nan
            if not abs(objective - record.statistics["objective"][-1]) <= _OBJECTIVE_MARGIN:
                raise InputError(
                    f"the chains in {self._journal.folder} were drawn for another model or other "
                    "data; delete that folder to draw them anew, or choose another seed"
                )

    def _save(self, index: int, record: ChainRecord) -> None:
        journal = self._journal
        if journal is not None:
            comm = self._density.estimate.objective.comm
            on_root(comm, lambda: journal.write(index, record, finished=False))


def _folder_of_chains(folder: Path, fit: Fit, options: ChainOptions, density: Density) -> Path:
    """A folder for each posterior and each choice of options, so that none replaces another."""
    # The objective at the estimates, which was checked, does not show the constraints.
    excess, _ = density.estimate.objective.constraints_at(density.estimate)
    premises = [identity_of(fit), asdict(options), [f"{each:.6g}" for each in excess]]
    key = hashlib.sha256(json.dumps(premises).encode()).hexdigest()[:_KEY_LENGTH]
    return folder / POSTERIOR / f"chains-{key}"
