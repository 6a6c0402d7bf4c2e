"""The cells of a table as it was understood, and their conversion column by column."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.tables.body import Body
from pdeflow.io.tables.cells import CONTINUED, EXACT, CellDoubt, CellError, is_word, quoted
from pdeflow.io.tables.columns import Column
from pdeflow.io.tables.layout import Layout
from pdeflow.io.tables.numbers import SKIP_THIS_LINE, NumberReader
from pdeflow.io.tables.options import Options
from pdeflow.io.tables.remarks import Remarks, name_lines, skip_option
from pdeflow.io.tables.summaries import Summaries
from pdeflow.io.tables.text import TextRows
from pdeflow.io.tables.times import Origin, TimeReader

if TYPE_CHECKING:  # Importing anything from core loads DOLFINx.
    from pdeflow.core.arrays import Array

# Other programs begin their comments with these marks.
_FOREIGN_COMMENT = r"[!%*@].*\pL.*"
# A workbook's logical values are no labels.
_LOGICAL = ("TRUE", "FALSE")

_NAMES_OF_ZONES = ("tz_cd", "tz", "timezone", "time zone", "time_zone")


@dataclass(frozen=True)
class NamedColumn:
    """A column with its name, and with its cell in the row of units if there is one."""

    name: str
    unit: str
    cells: Column


class Contents:
    """The data of a table.

    Args:
        layout: The table's names and rows. The rows are consumed.
        text: The text file that they come from, or None for a workbook.
        options: What the user has settled.
        remarks: Receives what is passed over, and what is in doubt.

    Attributes:
        columns: The columns, without the margins, which have neither a name nor values.
        lines: The number of each row's line.
        header_line: The number of the line with the names, or None if the file has none.
        text: As given.
        remarks: As given.
    """

    def __init__(
        self, layout: Layout, text: TextRows | None, options: Options, remarks: Remarks
    ) -> None:
        self.text = text
        self.remarks = remarks
        self.header_line = layout.header_line
        self._missing = options.missing

        body = Body(layout, remarks)
        if not body.row_count:
            raise layout.no_data_error()
        if options.comments is None:
            body.doubt_hash_rows()
        lines = np.concatenate([block.lines for block in body.blocks])
        chunks = zip(*(block.columns for block in body.blocks), strict=True)
        cells = [Column(list(column)) for column in chunks]

        self._numbers = NumberReader(cells, options, text.delimiter if text else None)
        summaries = Summaries(cells, lines, layout.survey, self._numbers, remarks)
        count = summaries.data_row_count(body.last_gap)
        self.lines = lines[:count]
        cells = [column.head(count) for column in cells]
        self.columns = list(_named_columns(layout, cells))

        key = min(layout.survey.used, default=0)
        self._key = cells[min(key, len(cells) - 1)]
        self._is_key_text = key not in layout.survey.numeric | layout.survey.timed

    def numbers(self, column: NamedColumn) -> tuple["Array", list[str]]:
        """Return the values of a column, and the doubts about them."""
        with self._locating(column.name):
            try:
                values, doubts = self._numbers.read(column.cells)
            except CellError as error:
                if column.cells[error.row] != column.name:
                    raise
                raise CellError(error.row, self._repeated_name(error.row)) from None
        labelled = self._labelled_down_to_last(values)
        if labelled:
            skip = skip_option(self.lines[labelled].tolist())
            cause = (
                f"the row begins with {quoted(self._key[labelled[0]])}, unlike the others; "
                f"if it is no data, pass {skip}"
            )
            doubts.append(CellDoubt(labelled, cause))
        return values, self._located(doubts, column.name)

    def seconds(
        self, columns: Sequence[NamedColumn], since: Origin, order: str | None
    ) -> tuple["Array", list[str]]:
        """Return the times that some columns give together, and the doubts about them."""
        name = " ".join(column.name for column in columns)
        heading = " ".join(f"{column.name} {column.unit}" for column in columns)
        columns = [*columns, *self._zones_of(columns[-1])]
        rows = zip(*(self.strings(column) for column in columns), strict=True)
        # A date without its clock time must not become midnight.
        cells = (
            "" if any(part in self._missing for part in row) else " ".join(row) for row in rows
        )
        with self._locating(name):
            reader = TimeReader(cells, since, order, heading)
        return reader.seconds, self._located(reader.doubts, name)

    def strings(self, column: NamedColumn) -> list[str]:
        """Return the cells of a column as they are written."""
        return [cell.removeprefix(EXACT) for cell in column.cells]

    def _repeated_name(self, row: int) -> str:
        return (
            f"the name is repeated, as where a further table begins; header={self.lines[row]} "
            f"reads that one, and {SKIP_THIS_LINE} joins the two"
        )

    def _zones_of(self, times: NamedColumn) -> list[NamedColumn]:
        """Return the next column if it has the zones of some times, as the USGS writes them."""
        index = self.columns.index(times) + 1
        if index == len(self.columns) or self.columns[index].name.casefold() not in _NAMES_OF_ZONES:
            return []
        zones = self.columns[index]
        are_zones = zones.cells.matching("[A-Z]{3,5}").all()
        lack_zones = times.cells.matching(r"|.*\d[ T]\d\d?:[\d:.]+").all()
        return [zones] if are_zones and lack_zones else []

    def _labelled_down_to_last(self, values: "Array") -> list[int]:
        """Return the labelled rows with a value, or with one below them as a table's title has."""
        if not self._labelled_rows:
            return []
        last = np.flatnonzero(~np.isnan(values)).max(initial=-1)
        return [row for row in self._labelled_rows if row <= last]

    @cached_property
    def _labelled_rows(self) -> list[int]:
        """The rows that begin as a comment does, or with a word where the others have values."""
        pattern = _FOREIGN_COMMENT if self._is_key_text else rf"{_FOREIGN_COMMENT}|\pL.*"
        rows = [
            row
            for row, label in self._key.texts(pattern)
            if label not in self._missing and label not in _LOGICAL and is_word(label)
        ]
        return rows if len(rows) < len(self.lines) else []

    @contextlib.contextmanager
    def _locating(self, name: str) -> Iterator[None]:
        """Give a cell's error its file, its line and its column."""
        try:
            yield
        except CellError as error:
            line = int(self.lines[error.row])
            cause = error.cause.replace(SKIP_THIS_LINE, skip_option([line]))
            raise InputError(
                f"{self.remarks.file}, line {line}, column {name!r}: {cause}"
            ) from None

    def _located(self, doubts: list[CellDoubt], name: str) -> list[str]:
        located = []
        for rows, cause in doubts:
            lines = name_lines(self.lines[rows].tolist())
            located.append(f"{self.remarks.file}, {lines}, column {name!r}: {cause}")
        return located


def _named_columns(layout: Layout, cells: list[Column]) -> Iterator[NamedColumn]:
    """Yield the columns, each joined with those that continue it."""
    starts = [index for index, name in enumerate(layout.names) if name != CONTINUED]
    # The units are parted as the names are, or as the data are.
    positions = range(len(starts)) if len(layout.units) == len(starts) else starts
    for start, stop, position in zip(starts, [*starts[1:], len(cells)], positions, strict=True):
        column = Column.joined(cells[start:stop])
        unit = layout.units[position] if position < len(layout.units) else ""
        if layout.names[start] or column.first(".+") is not None:
            yield NamedColumn(layout.names[start], unit, column)
