"""Says how a table is understood, for `pdeflow inspect`."""

import collections
import dataclasses
from pathlib import Path
from typing import Literal

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.files import existing_file, printable
from pdeflow.io.tables.cells import is_number, is_time, quoted
from pdeflow.io.tables.contents import Contents, NamedColumn
from pdeflow.io.tables.dates import read_duration
from pdeflow.io.tables.header import UnnamedColumnsError
from pdeflow.io.tables.options import Missing, checked_options
from pdeflow.io.tables.reader import read_contents
from pdeflow.io.tables.remarks import Stretch
from pdeflow.io.tables.units import split_unit

# The kind of a column that has no numbers is judged by this many of its first cells.
_FIRST_CELLS = 200

# Longer lists would bury the rest.
_MAX_LABELS_SHOWN = 6
_MAX_STRETCHES_SHOWN = 20

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "blanks", "|": "bars"}


def describe_table(
    file: Path,
    sheet: str | None = None,
    header: int | None = None,
    skip: list[int] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    names: list[str] | None = None,
    missing: list[str] | None = None,
    comments: bool | None = None,
    order: str | None = None,
) -> list[str]:
    """Return the lines that describe a table. Each doubt is a line that begins with "warning: ".

    The arguments are those of `read_table` and the `order` of `Table.times`, with the types that a
    command line can give. A table without names, and a column that cannot be converted, are
    described all the same.

    Raises:
        InputError: If `read_table` would raise it for another cause.
    """
    file = existing_file(file, "table")
    options = checked_options(
        sheet=sheet,
        header=header,
        skip=skip or (),
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        names=names,
        missing=missing or (),
        comments=comments,
    )
    doubts = []
    try:
        contents = read_contents(file, options)
    except UnnamedColumnsError as error:
        numbered = [f"column {index + 1}" for index in range(error.count)]
        contents = read_contents(file, dataclasses.replace(options, names=numbered))
        doubts.append(str(error))
    doubts += contents.remarks.doubts

    grid = [("column", "unit", "contents")]
    for column in contents.columns:
        summary, column_doubts = _summary(contents, column, options.missing, order)
        unit = column.unit or split_unit(column.name)[1][1:-1]
        grid.append((column.name or "(no name)", unit, summary))
        doubts += column_doubts
    name_width, unit_width = (max(len(row[index]) for row in grid) for index in (0, 1))

    lines = [
        *_layout_lines(contents),
        *(f"  {name:<{name_width}}  {unit:<{unit_width}}  {text}" for name, unit, text in grid),
        *_passed_over_lines(contents.remarks.passed_over),
        *(f"warning: {doubt}" for doubt in dict.fromkeys(doubts)),
    ]
    return printable(lines)


def _layout_lines(contents: Contents) -> list[str]:
    text = contents.text
    if text is None:
        form = "a workbook"
    else:
        parts = _DELIMITERS.get(text.delimiter, repr(text.delimiter))
        form = f"{text.dialect.name if text.dialect else 'text'} in {text.source.encoding}"
        form += f", parted by {parts}" if len(contents.columns) > 1 else ""
    names = f"names on line {contents.header_line}" if contents.header_line else "no names read"
    lines = contents.lines
    return [
        f"table: {form}",
        f"{names}; {len(lines):,} row(s) of data on lines {lines[0]} to {lines[-1]}",
    ]


def _summary(
    contents: Contents, column: NamedColumn, missing: Missing, order: str | None
) -> tuple[str, list[str]]:
    """Return the kind and the range of a column, and the doubts about it."""
    first_cells = [cell for cell in column.cells.head(_FIRST_CELLS) if cell not in missing]
    has_numbers = 2 * sum(map(is_number, first_cells)) >= len(first_cells)
    has_times = 2 * sum(map(_is_time_or_duration, first_cells)) > len(first_cells)
    try:
        if has_numbers:
            values, doubts = contents.numbers(column)
            present = values[~np.isnan(values)]
            if not len(present):
                return "no values", doubts
            return f"numbers from {present.min():g} to {present.max():g}{_gaps(values)}", doubts
        if has_times:
            seconds, doubts = contents.seconds([column], since=None, order=order)
            rows = (int(np.nanargmin(seconds)), int(np.nanargmax(seconds)))
            first, last = (column.cells[row] for row in rows)
            span = np.nanmax(seconds) - np.nanmin(seconds)
            return f"times from {first} to {last}, {span:,.10g} s apart{_gaps(seconds)}", doubts
    except InputError as error:
        return f"{'numbers' if has_numbers else 'times'}, but see below", [str(error)]

    counts = collections.Counter(contents.strings(column))
    shown = [f"{quoted(label)} ({count})" for label, count in counts.most_common(_MAX_LABELS_SHOWN)]
    others = f" and {len(counts) - len(shown):,} more" if len(counts) > len(shown) else ""
    return f"text: {', '.join(shown)}{others}", []


def _is_time_or_duration(cell: str) -> bool:
    return is_time(cell) or read_duration(cell) is not None


def _gaps(values: np.ndarray) -> str:
    count = int(np.isnan(values).sum())
    return f", {count:,} missing" if count else ""


def _passed_over_lines(stretches: list[Stretch]) -> list[str]:
    # The end of a table matters more than the comments within it.
    ordered = sorted(stretches, key=lambda stretch: stretch.reason == "comments")
    lines = []
    for stretch in sorted(ordered[:_MAX_STRETCHES_SHOWN], key=lambda stretch: stretch.first):
        place = f"lines {stretch.first} to {stretch.last or 'the end'}"
        if stretch.last == stretch.first:
            place = f"line {stretch.first}"
        lines.append(f"passed over: {place} ({stretch.reason})")
    if len(stretches) > len(lines):
        lines.append("passed over: further lines like these")
    return lines
