"""The starts in a run's folder: each finished one, and the last iterate of any other."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdeflow.errors import InputError
from pdeflow.estimation.jobs.journal import Journal
from pdeflow.io.field_values import FieldValues
from pdeflow.results.files import Tables
from pdeflow.results.fit import Start
from pdeflow.results.records import start_from_record, start_record
from pdeflow.results.store import STARTS


@dataclass(frozen=True)
class SavedStart:
    """A start with all that is needed to solve again at its last point, on any ranks.

    Attributes:
        start: Its record, which has the values of the parameters.
        fields: The values of the fields there, by name.
    """

    start: Start
    fields: dict[str, FieldValues]

    @property
    def values(self) -> dict[str, Any]:
        """The values of all unknowns, by name."""
        return {**self.start.values, **self.fields}


class StartJournal(Journal[SavedStart]):
    """The files of the starts. Table 0 of each is the history, and each field has a further one.

    Args:
        run_folder: The folder of the whole fit.
    """

    def __init__(self, run_folder: Path) -> None:
        super().__init__(run_folder / STARTS)
        self.run_folder = run_folder

    def encode(self, entry: SavedStart) -> tuple[Any, Tables]:
        document = {"start": start_record(entry.start), "fields": list(entry.fields)}
        tables = {0: entry.start.history}
        for number, field in enumerate(entry.fields.values(), 1):
            tables[number] = field.arrays()
        return document, tables

    def decode(self, document: Any, tables: Tables) -> SavedStart:
        numbered = enumerate(document["fields"], 1)
        fields = {name: FieldValues(**tables[number]) for number, name in numbered}
        start = start_from_record(document["start"], history=tables.get(0, {}))
        return SavedStart(start, fields)

    def finished_starts(self, count: int) -> tuple[list[Start], list[str]]:
        """The finished ones of the first `count` starts, and a warning for each damaged file."""
        starts = []
        warnings = []
        for index in range(count):
            try:
                saved = self.read(index, finished=True)
            except InputError as error:
                warnings.append(f"{error}; that start was run again")
                continue
            if saved is not None:
                starts.append(saved.start)
        return starts, warnings

    def last_iterate(self, index: int) -> SavedStart | None:
        """The checkpoint from which a start can go on, if it has one that is intact."""
        try:
            return self.read(index, finished=False)
        except InputError:  # the start just begins anew
            return None
