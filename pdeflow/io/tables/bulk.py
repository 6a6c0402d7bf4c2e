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

from pdeflow.io.tables.columns import MEMORY, Block, matching, strings_ending_at
from pdeflow.io.tables.delimiters import BLANKS

type Line = tuple[int, str]
"""A line's number, counted from 1, and its text."""

MARGIN_LINES = 24
"""This many lines stay out of each end of a block, since a heading or a footer may lie there."""

# For fewer lines than this, a call of the parser costs more than it saves.
_MIN_BLOCK_LINES = 16

# Python takes these characters for blanks, or drops them from the ends of a line.
_UNUSUAL = "\ufeff\u200b\x0b\x0c\x1a\x1c\x1d\x1e\x1f"

_NEWLINE = ord("\n")
_SPACE = ord(" ")


def split_piece(
    text: str, first_line: int, delimiter: str, width: int, skip: Collection[int]
) -> Iterator[Block | list[Line]]:
    """Yield the blocks of regular rows in a piece of a file, and the lines between them, in order.

    Args:
        text: Whole lines, each with its newline.
        first_line: The number of the first of them.
        delimiter: The character between cells, or `BLANKS`.
        width: The usual number of cells in a row.
        skip: The numbers of lines that are never regular.
    """
    data = text.encode()
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE) + 1
    starts = np.concatenate([[0], ends])

    def lines_between(start: int, stop: int) -> list[Line]:
        texts = data[starts[start] : starts[stop]].decode().split("\n")[:-1]
        return list(enumerate(texts, first_line + start))

    numbers = np.arange(first_line, first_line + len(ends))
    is_regular = _regular_lines(text, data, ends, delimiter)
    if skip:
        is_regular &= np.fromiter((line not in skip for line in numbers.tolist()), bool)

    done = 0
    edges = np.flatnonzero(np.diff(is_regular, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in (edges + np.array([MARGIN_LINES, -MARGIN_LINES])).tolist():
        if stop - start < _MIN_BLOCK_LINES:
            continue
        columns = _parse(data[starts[start] : starts[stop]], delimiter, width)
        if columns is not None:
            yield lines_between(done, start)
            yield Block(numbers[start:stop], columns)
            done = stop
    yield lines_between(done, len(ends))


def _regular_lines(text: str, data: bytes, ends: np.ndarray, delimiter: str) -> np.ndarray:
    """Return which lines are regular, given their text, its bytes and where each line ends."""
    none = np.zeros(len(ends), dtype=bool)
    if delimiter not in " \t;|,:" or any(character in text for character in _UNUSUAL):
        return none
    if delimiter == BLANKS and not text.isascii():
        return none

    # Most files begin every line with a value, which spares them the search below.
    first_bytes = np.frombuffer(data, np.uint8)[np.concatenate([[0], ends[:-1]])]
    begins_with_digit = (first_bytes >= ord("0")) & (first_bytes <= ord("9"))
    is_regular: np.ndarray = begins_with_digit | (first_bytes == ord("-"))
    lines = strings_ending_at(data, ends)
    if not is_regular.all():
        is_regular = matching(lines, rf'[ \t"{re.escape(delimiter)}]*[-+.<\w][^\n]*\n')

    if '"' in text:
        # A cell that continues on the next line would make that line look like a row.
        if not matching(lines, r'(?:[^"]*"[^"]*")*[^"]*').all():
            return none
        is_regular &= matching(lines, _whole_cells_pattern(delimiter))
    return is_regular


def _whole_cells_pattern(delimiter: str) -> str:
    """Return the pattern of a line whose quotation marks enclose whole cells."""
    if delimiter == BLANKS:
        # Runs of blanks are shortened before parsing, so a quoted cell must have none.
        cell = r'(?:"[^" \t]*(?: [^" \t]+)*"|[^" \t\n]+)'
        return rf"[ \t]*{cell}(?:[ \t]+{cell})*[ \t]*\n"
    separator = re.escape(delimiter)
    cell = rf'(?:"(?:[^"]|"")*"|[^"{separator}\n]*)'
    return rf"{cell}(?:{separator}{cell})*\n"


def _parse(data: bytes, delimiter: str, width: int) -> list[pa.StringArray] | None:
    """Return the columns of some regular lines, or None if a line has another number of cells."""
    if delimiter == BLANKS:
        data = _with_single_spaces(data)
    names = [str(index) for index in range(width)]
    try:
        table = csv.read_csv(
            pa.py_buffer(data),
            # Threads would compete with the other ranks.
            csv.ReadOptions(use_threads=False, column_names=names, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            memory_pool=MEMORY,
        )
    except pa.ArrowInvalid:
        return None

    columns = [column.chunk(0) for column in table.combine_chunks(MEMORY).columns]
    may_be_padded = b" " in data or (delimiter != "\t" and b"\t" in data) or not data.isascii()
    if may_be_padded:
        return [pc.utf8_trim_whitespace(column, memory_pool=MEMORY) for column in columns]
    return columns


def _with_single_spaces(data: bytes) -> bytes:
    """Return lines with one space for each run of blanks, and none at their ends."""
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    is_space = codes == _SPACE
    follows_gap = np.concatenate([[True], is_space[:-1] | (codes[:-1] == _NEWLINE)])
    return codes[~(is_space & follows_gap)].tobytes().replace(b" \n", b"\n")
