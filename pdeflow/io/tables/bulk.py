"""Parses the regular lines of a text table with PyArrow.

A line is regular if it is neither empty nor a comment, and if its quotation marks enclose whole
cells. PyArrow splits such a line exactly as `delimiters.split_line` does. Every other line is left
to that function, and so are the lines next to it, which `body` must see one by one.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pdeflow.io.tables.columns import Block, first_codes, matching, strings_ending_at
from pdeflow.io.tables.delimiters import BLANKS
from pdeflow.io.tables.lines import NEWLINE, Line, Piece

MARGIN_LINES = 24
"""This many lines stay between a block and an irregular line, for a heading or a footer."""

# For fewer lines than this, a call of the parser costs more than it saves.
_MIN_BLOCK_LINES = 16

# Python takes these characters for blanks, or drops them from the ends of a line.
_UNUSUAL_CONTROLS = b"\x0b\x0c\x1a\x1c\x1d\x1e\x1f"
_UNUSUAL_CHARACTERS = ("\ufeff".encode(), "\u200b".encode())

_SPACE = ord(" ")


class BulkParser:
    """Splits the pieces of one file, in their order, into blocks and single lines.

    Args:
        delimiter: The character between cells, or `BLANKS`.
        width: The usual number of cells in a row.
        skip: The numbers of lines that are never regular.
        line_count: The number of lines in the file.
    """

    def __init__(self, delimiter: str, width: int, skip: Collection[int], line_count: int) -> None:
        self._delimiter = delimiter
        self._names = [str(index) for index in range(width)]
        self._skip = skip
        self._line_count = line_count
        self._line_after_block = 0
        self._expects_whole_pieces = True

    def split(self, piece: Piece) -> Iterator[Block | list[Line]]:
        """Yield the blocks of regular rows in a piece, and the lines between them, in order."""
        block = self._as_one_block(piece)
        if block is None:
            yield from self._split_into_runs(piece)
        else:
            self._line_after_block = piece.numbers.stop
            yield block

    def _as_one_block(self, piece: Piece) -> Block | None:
        """Parse a piece amid regular lines as a whole, or return None if it may have others.

        Its first column then shows whether its lines were regular, which spares a search for them.
        """
        numbers = piece.numbers
        needs_no_margins = (
            numbers.start == self._line_after_block
            and numbers.stop + MARGIN_LINES <= self._line_count
        )
        if not (self._expects_whole_pieces and needs_no_margins) or self._skip:
            return None
        if b'"' in piece.data or _has_unusual_characters(piece.data, self._delimiter):
            return None
        columns = self._parse(piece.data)
        if columns and len(columns[0]) == len(numbers) and _begin_with_digits(columns[0]).all():
            return Block(np.arange(numbers.start, numbers.stop), columns)
        self._expects_whole_pieces = False  # Or else every piece might be parsed twice.
        return None

    def _split_into_runs(self, piece: Piece) -> Iterator[Block | list[Line]]:
        first_line = piece.numbers.start
        count = len(piece.numbers)
        starts = np.concatenate([[0], piece.ends])
        numbers = np.arange(first_line, first_line + count)

        def lines_between(start: int, stop: int) -> list[Line]:
            texts = piece.data[starts[start] : starts[stop]].decode().split("\n")[:-1]
            return list(enumerate(texts, first_line + start))

        is_regular = _regular_lines(piece, self._delimiter)
        if self._skip:
            is_regular &= np.fromiter((line not in self._skip for line in numbers.tolist()), bool)

        done = 0
        runs = np.flatnonzero(np.diff(is_regular, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in runs.tolist():
            # A run that goes on in the next piece needs no margin at the seam.
            if numbers[start] != self._line_after_block:
                start += MARGIN_LINES
            if stop < count or numbers[-1] + MARGIN_LINES > self._line_count:
                stop -= MARGIN_LINES
            if stop - start < _MIN_BLOCK_LINES:
                continue
            columns = self._parse(piece.data[starts[start] : starts[stop]])
            if columns is not None:
                yield lines_between(done, start)
                yield Block(numbers[start:stop], columns)
                done = stop
                self._line_after_block = first_line + stop
        yield lines_between(done, count)

    def _parse(self, data: bytes) -> list[pa.StringArray] | None:
        """Return the columns of some regular lines, or None if one has another number of cells."""
        delimiter = self._delimiter
        if delimiter == BLANKS:
            data = _with_single_spaces(data)
        # Threads would compete with the other ranks.
        reading = csv.ReadOptions(
            use_threads=False, column_names=self._names, block_size=len(data) + 1
        )
        as_text = csv.ConvertOptions(
            column_types=dict.fromkeys(self._names, pa.string()), check_utf8=False
        )
        try:
            table = csv.read_csv(
                pa.py_buffer(data), reading, csv.ParseOptions(delimiter=delimiter), as_text
            )
        except pa.ArrowInvalid:
            return None

        columns = [column.chunk(0) for column in table.combine_chunks().columns]
        has_blanks = b" " in data or (delimiter != "\t" and b"\t" in data)
        if has_blanks or not data.isascii():
            return [pc.utf8_trim_whitespace(column) for column in columns]
        return columns


def _regular_lines(piece: Piece, delimiter: str) -> np.ndarray:
    """Return which lines of a piece are regular."""
    data, ends = piece.data, piece.ends
    none = np.zeros(len(ends), dtype=bool)
    if delimiter not in " \t;|,:" or _has_unusual_characters(data, delimiter):
        return none

    # Most files begin every line with a value, which spares them the search below.
    lines = strings_ending_at(data, ends)
    is_regular = _begin_with_digits(lines)
    if not is_regular.all():
        is_regular = matching(lines, rf'[ \t"{re.escape(delimiter)}]*[-+.<\w][^\n]*\n')

    if b'"' in data:
        # A cell that continues on the next line would make that line look like a row.
        if not matching(lines, r'(?:[^"]*"[^"]*")*[^"]*').all():
            return none
        is_regular &= matching(lines, _whole_cells_pattern(delimiter))
    return is_regular


def _has_unusual_characters(data: bytes, delimiter: str) -> bool:
    """Return whether Python and PyArrow might split some lines in different ways."""
    if any(control in data for control in _UNUSUAL_CONTROLS):
        return True
    if data.isascii():
        return False
    return delimiter == BLANKS or any(character in data for character in _UNUSUAL_CHARACTERS)


def _begin_with_digits(texts: pa.StringArray) -> np.ndarray:
    """Return which texts begin with a digit or a minus sign."""
    codes = first_codes(texts)
    begin: np.ndarray = ((codes >= ord("0")) & (codes <= ord("9"))) | (codes == ord("-"))
    return begin


def _whole_cells_pattern(delimiter: str) -> str:
    """Return the pattern of a line whose quotation marks enclose whole cells."""
    if delimiter == BLANKS:
        # Runs of blanks are shortened before parsing, so a quoted cell must have none.
        cell = r'(?:"[^" \t]*(?: [^" \t]+)*"|[^" \t\r\n]+)'
        return rf"[ \t]*{cell}(?:[ \t]+{cell})*[ \t\r]*\n"
    separator = re.escape(delimiter)
    cell = rf'(?:"(?:[^"]|"")*"|[^"{separator}\n]*)'
    return rf"{cell}(?:{separator}{cell})*\r?\n"


def _with_single_spaces(data: bytes) -> bytes:
    """Return lines with one space for each run of blanks, and none at their ends."""
    codes = np.frombuffer(data.replace(b"\t", b" ").replace(b"\r", b" "), np.uint8)
    is_space = codes == _SPACE
    follows_gap = np.concatenate([[True], is_space[:-1] | (codes[:-1] == NEWLINE)])
    shortened: bytes = codes[~(is_space & follows_gap)].tobytes()
    return shortened.replace(b" \n", b"\n")
