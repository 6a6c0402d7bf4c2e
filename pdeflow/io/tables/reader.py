"""Opens a table's file, and runs the steps that lead to its contents."""

import contextlib
import dataclasses
from collections.abc import Collection, Generator
from pathlib import Path

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.files import first_bytes, reading
from pdeflow.io.gzipped import is_gzipped
from pdeflow.io.tables.cells import Row
from pdeflow.io.tables.columns import Block
from pdeflow.io.tables.contents import Contents
from pdeflow.io.tables.dialects import Segment
from pdeflow.io.tables.layout import Layout, NoDataError
from pdeflow.io.tables.options import Options
from pdeflow.io.tables.remarks import Remarks
from pdeflow.io.tables.text import TextRows

_ZIP_SIGNATURE = b"PK\x03\x04"
# Both .xls files and encrypted workbooks are OLE compound files.
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_contents(file: Path, options: Options) -> Contents:
    """Return the contents of a table. Its doubts are in its remarks, and have not been issued.

    Raises:
        InputError: If the file is damaged, ambiguous, without data or too large.
    """
    with reading(file, "table"):
        limits.TABLE_BYTES.check(file.stat().st_size, file)
        if _is_workbook(file):
            return _read(file, _workbook_rows(file, options.sheet, options.skip), None, options)
        if options.sheet is not None:
            raise InputError(f"{file} is no workbook, so sheet= does not apply")
        if is_gzipped(file):
            raise InputError(f"{file} is gzipped; unpack it, as with gunzip")
        try:
            return _read_text(file, options)
        except NoDataError:
            contents = _read_hash_rows(file, options) if options.comments is None else None
            if contents is None:
                raise
            return contents


def _read_text(file: Path, options: Options) -> Contents:
    text = TextRows(file, options)
    return _read(file, text.rows(), text, options)


def _read_hash_rows(file: Path, options: Options) -> Contents | None:
    """Read a file that has nothing but comments below its names, if those comments are a table."""
    try:
        contents = _read_text(file, dataclasses.replace(options, comments=False))
    except InputError:
        return None
    if len(contents.columns) < 2:
        return None
    contents.remarks.doubt(
        contents.lines[:1].tolist(),
        "all rows begin with #, and are read as data; comments=False confirms it",
    )
    return contents


def _read(
    file: Path, rows: Generator[Row | Block], text: TextRows | None, options: Options
) -> Contents:
    remarks = Remarks(file)
    with contextlib.closing(rows):
        layout = Layout(rows, text, options, remarks)
        if text is not None:
            row_count = text.source.line_count - (layout.header_line or 0)
            limits.TABLE_CELLS.check(row_count * len(layout.names), file)
            text.width = layout.survey.row_length
            _pass_over_segments(text.segments, remarks)
        return Contents(layout, text, options, remarks)


def _pass_over_segments(segments: list[Segment], remarks: Remarks) -> None:
    for segment in segments:
        for line in segment.lines:
            remarks.pass_over(line, "the header of a segment")
    restarts = [segment.lines[-1] for segment in segments if segment.restarts]
    if restarts:
        remarks.doubt(restarts, "a segment begins its time anew, and is read as part of one table")


def _is_workbook(file: Path) -> bool:
    """Return whether a file may be an xlsx workbook, and refuse a workbook of another kind."""
    signature = first_bytes(file, len(_ZIP_SIGNATURE))
    if signature == _OLE_SIGNATURE:
        raise InputError(f"{file} is an old or encrypted workbook; save it as xlsx or CSV")
    return signature == _ZIP_SIGNATURE


def _workbook_rows(file: Path, sheet: str | None, skip: Collection[int]) -> Generator[Row]:
    # openpyxl is slow to import, and text tables do without it.
    from pdeflow.io.tables.xlsx import sheet_rows

    return sheet_rows(file, sheet, skip)
