"""What a run keeps in its folder as it goes, so that the same command can continue it.

Each job has one NumPy archive, which is written whole or not at all:

    000012.npz            the result of job 12
    000012.iterate.npz    its last checkpoint, while it is unfinished

An archive holds numbered tables of arrays, and a JSON document as the bytes of table -1.
"""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from pdeflow.results.files import Tables, read_document, reading, write_document


class Journal[T](ABC):
    """The files of some jobs. A subclass says how their entries are stored. Not collective.

    Args:
        folder: The folder of those files. It is created with the first of them.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @abstractmethod
    def encode(self, entry: T) -> tuple[Any, Tables]:
        """An entry as a document in JSON's types, and tables that are numbered from zero."""

    @abstractmethod
    def decode(self, document: Any, tables: Tables) -> T:
        """The entry that `encode` has stored. A table without arrays is missing."""

    def write(self, index: int, entry: T, *, finished: bool) -> None:
        """Save a job's result, which supersedes its checkpoint, or else a checkpoint."""
        write_document(self._file(index, finished), *self.encode(entry))
        if finished:
            self._file(index, finished=False).unlink(missing_ok=True)

    def read(self, index: int, *, finished: bool) -> T | None:
        """A job's result, or else its checkpoint; None if there is no such file.

        Raises:
            InputError: If the file is damaged.
        """
        file = self._file(index, finished)
        if not file.exists():
            return None
        with reading(file):
            return self.decode(*read_document(file))

    def is_empty(self) -> bool:
        """Whether no job has left a result or a checkpoint."""
        return not any(self.folder.glob("*.npz"))

    def _file(self, index: int, finished: bool) -> Path:
        suffix = ".npz" if finished else ".iterate.npz"
        return self.folder / f"{index:06}{suffix}"
