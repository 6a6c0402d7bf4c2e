"""Columns of cells, which are held and searched as Arrow arrays of strings.

Arrays pass between Python, NumPy and Arrow through their buffers. PyArrow's own conversions import
pandas wherever it is installed, which takes longer than to parse a million rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pdeflow.io.tables.cells import Row

if TYPE_CHECKING:  # Importing anything from core loads DOLFINx.
    from pdeflow.core.arrays import Indices, Mask

type Strings = pa.StringArray


def strings(cells: Sequence[str]) -> Strings:
    """Return some cells as an Arrow array."""
    encoded = [cell.encode() for cell in cells]
    lengths = np.fromiter(map(len, encoded), np.int32, len(encoded))
    return strings_ending_at(b"".join(encoded), np.cumsum(lengths))


def strings_ending_at(data: bytes, ends: "Indices") -> Strings:
    """Return the pieces of some UTF-8 text that end at the given offsets, without copying them."""
    offsets = np.concatenate([[0], ends]).astype(np.int32)
    return pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(data))


def matching(cells: Strings, pattern: str) -> "Mask":
    """Return which cells match a regular expression as a whole."""
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$")
    bits = np.frombuffer(found.buffers()[1], np.uint8)
    return np.unpackbits(bits, count=len(found), bitorder="little").astype(bool)


def selected(cells: Strings, mask: "Mask") -> Strings:
    """Return the cells at which a mask is true."""
    return pc.filter(cells, _booleans(mask))


def _booleans(mask: "Mask") -> pa.BooleanArray:
    bits = pa.py_buffer(np.packbits(mask, bitorder="little"))
    return pa.Array.from_buffers(pa.bool_(), len(mask), [None, bits])


def first_codes(cells: Strings) -> np.ndarray:
    """Return the first byte of each cell, or zero for an empty one."""
    _, offsets, data = cells.buffers()
    if data is None or not data.size:
        return np.zeros(len(cells), np.uint8)
    bounds = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    codes: np.ndarray = np.frombuffer(data, np.uint8).take(bounds[:-1], mode="clip")
    codes[bounds[:-1] == bounds[1:]] = 0
    return codes


def _all_begin_as_numbers(cells: Strings) -> bool:
    """Return whether no cell begins with anything but a digit, a sign or a mark."""
    codes = first_codes(cells)
    return bool((((codes >= ord("+")) & (codes <= ord("9"))) | (codes == 0)).all())


def may_contain(cells: Strings, character: str) -> bool:
    """Return False if no cell has a character. This is far quicker than to search each cell."""
    data = cells.buffers()[2]
    return data is not None and character.encode() in data.to_pybytes()


@dataclass(frozen=True)
class Block:
    """Rows that all have the same number of cells.

    Attributes:
        lines: The number of each row's line.
        columns: The cells of each column.
    """

    lines: "Indices"
    columns: list[Strings]

    @classmethod
    def of_rows(cls, rows: list[Row]) -> "Block":
        """Pack some rows, of which there is at least one."""
        columns = zip(*(cells for _, cells in rows), strict=True)
        return cls(np.array([line for line, _ in rows]), [strings(cells) for cells in columns])

    def rows(self) -> Iterator[Row]:
        """Iterate over the rows."""
        cells = zip(*(column.to_pylist() for column in self.columns), strict=True)
        return zip(self.lines.tolist(), map(list, cells), strict=True)


class Column:
    """The cells of one column of a table.

    Attributes:
        chunks: The cells, in one array for each block of rows.
    """

    def __init__(self, chunks: list[Strings]) -> None:
        self.chunks = chunks
        self._starts = np.cumsum([0, *map(len, chunks)])

    @classmethod
    def joined(cls, parts: "Sequence[Column]") -> "Column":
        """Return the column whose cells are those of some others, with spaces between them."""
        if len(parts) == 1:
            return parts[0]
        space = strings([" "])[0]
        chunks = zip(*(part.chunks for part in parts), strict=True)
        joined = [pc.binary_join_element_wise(*chunk, space) for chunk in chunks]
        return cls([pc.utf8_trim_whitespace(chunk) for chunk in joined])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, row: int) -> str:
        chunk = int(np.searchsorted(self._starts, row, side="right")) - 1
        return str(self.chunks[chunk][row - self._starts[chunk]].as_py())

    def __iter__(self) -> Iterator[str]:
        for chunk in self.chunks:
            yield from chunk.to_pylist()

    def texts(self, pattern: str) -> Iterator[tuple[int, str]]:
        """Iterate over the rows and cells that match a pattern, which must not begin as numbers do.

        This is far quicker than `matching` in a column of numbers.
        """
        for start, chunk in self.numbered_chunks():
            if not _all_begin_as_numbers(chunk):
                found = matching(chunk, pattern)
                rows = (start + np.flatnonzero(found)).tolist()
                yield from zip(rows, selected(chunk, found).to_pylist(), strict=True)

    def numbered_chunks(self) -> Iterator[tuple[int, Strings]]:
        """Iterate over the chunks, each with the index of its first row."""
        return zip(self._starts.tolist(), self.chunks, strict=False)

    def matching(self, pattern: str) -> "Mask":
        """Return which cells match a regular expression as a whole."""
        return np.concatenate([matching(chunk, pattern) for chunk in self.chunks])

    def first(self, pattern: str) -> int | None:
        """Return the first row whose cell matches a regular expression as a whole, if any does."""
        for start, chunk in self.numbered_chunks():
            found = matching(chunk, pattern)
            if found.any():
                return start + int(found.argmax())
        return None

    def emptied(self, pattern: str) -> "Column":
        """Return the column without the text of the cells that match a regular expression."""
        empty = strings([""])[0]
        return Column(
            [pc.if_else(_booleans(matching(chunk, pattern)), empty, chunk) for chunk in self.chunks]
        )

    def may_contain(self, character: str) -> bool:
        """Return False if no cell has a character."""
        return any(may_contain(chunk, character) for chunk in self.chunks)

    def head(self, count: int) -> "Column":
        """Return the column of the first cells, of which there is at least one."""
        chunks = [
            chunk[: count - start] for start, chunk in self.numbered_chunks() if start < count
        ]
        return Column(chunks)
