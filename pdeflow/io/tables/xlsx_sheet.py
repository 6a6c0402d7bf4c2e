"""The cells of one sheet of an xlsx workbook, as rows of strings.

openpyxl's `WorkSheetParser` decodes the cells and the rows. It is handed one XML element at a time,
because the public `iter_rows` does not suit a file that may be damaged or hostile: it holds a row
of any size in memory, gives a formula without a result as an empty cell, and knows of no merged
cells unless the whole sheet is loaded.

A cell that would be misread as a number, or as a missing value, becomes a placeholder text. The
error for a column with such a cell quotes the placeholder, while the other columns stay usable.
A date or a time becomes its ISO text.
"""

import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, XMLPullParser

from openpyxl.utils import range_boundaries
from openpyxl.worksheet._reader import (
    CELL_TAG,
    FORMULA_TAG,
    INLINE_STRING,
    ROW_TAG,
    WorkSheetParser,
)

from pdeflow.io import limits
from pdeflow.io.tables.cells import COMMENT, EXACT, Row, is_comment, is_number
from pdeflow.io.tables.xlsx_dates import Calendar

_NO_RESULT = "<a formula with no result; calculate and save the workbook>"
_MERGED = "<a merged cell; unmerge it and fill it in>"

# The XML is unpacked in pieces of this size. All elements of a piece are in memory together, so
# larger pieces cost more in garbage collection than they save in calls.
_PIECE_BYTES = 2**12

_RANGE = re.compile(rb'(dimension|mergeCell) ref="([A-Z]+\d+:[A-Z]+\d+)"')
# The search for ranges looks back this far, for a match that straddles two pieces.
_MAX_RANGE_BYTES = 64

# A cell lies within <worksheet>, <sheetData> and <row>.
_CELL_DEPTH = 3


@dataclass(frozen=True)
class SharedParts:
    """What the sheets of a workbook have in common.

    Attributes:
        strings: The texts to which cells refer by their index.
        calendar: How the workbook shows numbers as dates and times.
        uncalculated: Whether the workbook asks to be calculated when it is opened. Programs that
            cannot calculate do so, and store 0 as the result of each formula.
    """

    strings: list[str]
    calendar: Calendar
    uncalculated: bool


class _MergedRange(NamedTuple):
    """The row numbers and the column indices that a merged cell covers."""

    rows: range
    columns: range


def read_sheet(
    file: Path, archive: zipfile.ZipFile, part: str, shared: SharedParts
) -> Iterator[Row]:
    """Yield the rows that a sheet stores, each up to its last cell that is not empty.

    Args:
        file: The workbook's path, for error messages.
        archive: The open workbook.
        part: The name of the sheet's XML in the archive.
        shared: The workbook's texts, styles and settings.
    """
    # The merged ranges are stored after the cells, so they need a pass of their own.
    merged = _merged_ranges(file, _pieces(archive, part))
    open_ranges: list[_MergedRange] = []
    cell_count = 0
    character_count = 0
    elements = _elements(file, _pieces(archive, part))
    for row_count, (number, cells) in enumerate(_decode_rows(file, elements, shared), start=1):
        if merged:
            open_ranges = _mark_merged(number, cells, merged, open_ranges)

        # A few bytes of XML can place a cell far to the right, or repeat a long shared text. So
        # the limits apply to the rows as they come out, and not only to the size of the XML.
        cell_count += len(cells)
        character_count += sum(map(len, filter(None, cells)))
        limits.TABLE_ROWS.check(row_count, file)
        limits.TABLE_CELLS.check(cell_count, file)
        limits.TABLE_BYTES.check(character_count, file)

        if not any(cells):
            cells = []
        elif cells[0].startswith("#") and is_comment(cells[0]) and not any(map(is_number, cells)):
            cells[0] = COMMENT + cells[0][1:].strip()
        yield number, cells


def _pieces(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    with archive.open(part) as stream:
        while piece := stream.read(_PIECE_BYTES):
            yield piece


def _elements(file: Path, pieces: Iterable[bytes]) -> Iterator[Element]:
    """Yield each cell whole, and each other element without its children, in bounded memory."""
    parser: XMLPullParser[Element] = XMLPullParser(events=("start", "end"))
    ancestors: list[Element] = []
    pending_bytes = 0
    for piece in pieces:
        parser.feed(piece)
        pending_bytes += len(piece)
        events: Iterator[tuple[str, Element]] = parser.read_events()  # type: ignore[assignment]
        for event, element in events:
            if event == "start":
                ancestors.append(element)
                continue
            ancestors.pop()
            within_cell = len(ancestors) > _CELL_DEPTH and ancestors[_CELL_DEPTH].tag == CELL_TAG
            if ancestors and not within_cell:
                del ancestors[-1][:]  # Otherwise the tree would grow to hold the whole sheet.
                pending_bytes = 0
                yield element
        limits.TABLE_LINE.check(pending_bytes, file)
        limits.XLSX_DEPTH.check(len(ancestors), file)
    parser.close()


def _decode_rows(file: Path, elements: Iterable[Element], shared: SharedParts) -> Iterator[Row]:
    """Yield each row with its cells in their columns."""
    decoder = WorkSheetParser(None, shared.strings, data_only=True)
    cells: list[str] = []
    for element in elements:
        if element.tag == CELL_TAG:
            column, text = _decode_cell(decoder, element, shared)
            address = element.get("r")
            if address and not text:
                continue  # A cell that is only formatted must not lengthen its row.
            if column <= len(cells):
                raise ValueError(f"its cell {address} is out of order")
            limits.TABLE_COLUMNS.check(column, file)
            cells += [""] * (column - 1 - len(cells))
            cells.append(text)
        elif element.tag == ROW_TAG:
            number, _ = decoder.parse_row(element)
            decoder.row_dimensions.clear()  # It would keep the height of every row.
            yield number, cells
            cells = []


def _decode_cell(
    decoder: WorkSheetParser, element: Element, shared: SharedParts
) -> tuple[int, str]:
    """Return the column of a cell, counted from 1, and its text."""
    kind = element.get("t", "n")
    if kind != "s" and element.find(INLINE_STRING) is None:
        # Ask for the value as it is stored. A conversion would fail on NaN and INF, and would
        # respell the numbers that name columns.
        element.set("t", "str")
    cell = decoder.parse_cell(element)
    column = cell["column"]
    text = cell["value"] or ""

    if kind == "n":
        lacks_result = not text or (text == "0" and shared.uncalculated)
        if lacks_result and element.find(FORMULA_TAG) is not None:
            return column, _NO_RESULT
    if not text:
        return column, ""
    if kind == "n":
        value = float(text)  # A damaged number must fail here, where the error names the file.
        if cell["style_id"] in shared.calendar.date_styles:
            return column, shared.calendar.text(value, cell["style_id"])
        return column, EXACT + text
    if kind == "b":
        return column, "FALSE" if text == "0" else "TRUE"
    return column, text.strip().replace("\n", " ")


def _merged_ranges(file: Path, pieces: Iterable[bytes]) -> dict[tuple[int, int], _MergedRange]:
    """Return the merged ranges by their first row and column, and check the size that is claimed.

    The bytes are searched and not parsed, which would double the time to read a sheet.
    """
    merged = {}
    overlap = b""
    for piece in pieces:
        text = overlap + piece
        overlap = piece[-_MAX_RANGE_BYTES:]
        if b' ref="' not in text:
            continue
        for tag, reference in _RANGE.findall(text):
            left, top, right, bottom = range_boundaries(reference.decode())
            limits.TABLE_ROWS.check(bottom, file)
            limits.TABLE_CELLS.check(bottom * right, file)
            if tag == b"mergeCell":
                rows = range(top, bottom + 1)
                merged[top, left - 1] = _MergedRange(rows, columns=range(left - 1, right))
    # Ranges that overlap could otherwise have the same cells marked without end.
    area = sum(max(len(rows), 1) * len(columns) for rows, columns in merged.values())
    limits.TABLE_CELLS.check(area, file)
    return merged


def _mark_merged(
    number: int,
    cells: list[str],
    merged: dict[tuple[int, int], _MergedRange],
    open_ranges: list[_MergedRange],
) -> list[_MergedRange]:
    """Put a placeholder in each cell of a row that a merged number covers.

    Such a number may hold for each of its cells or for one, so the others are not missing values.
    Merged text, such as a title, is harmless.

    Args:
        number: The number of the row.
        cells: The cells of the row, which are changed in place.
        merged: All merged ranges, by their first row and column.
        open_ranges: The result of this function for the row before.

    Returns:
        The ranges of merged numbers that cover this row.
    """
    covering = [block for block in open_ranges if number < block.rows.stop]
    for column, cell in enumerate(cells):
        if cell.startswith(EXACT) and (number, column) in merged:
            covering.append(merged[number, column])
    for block in covering:
        cells += [""] * (block.columns.stop - len(cells))
        for column in block.columns:
            if not cells[column]:
                cells[column] = _MERGED
    return covering
