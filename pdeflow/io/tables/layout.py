"""Finds the names and the units of a table, and where its data begin."""

import itertools
from collections.abc import Iterator
from typing import cast

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.tables.alignment import Alignment, align_header, align_names
from pdeflow.io.tables.cells import (
    COMMENT,
    EXACT,
    Row,
    bare,
    is_content,
    is_missing,
    is_number,
    is_rule,
    is_word,
    is_wordy,
)
from pdeflow.io.tables.columns import Block
from pdeflow.io.tables.dialects import Dialect
from pdeflow.io.tables.header import (
    UnnamedColumnsError,
    best_header,
    header_candidates,
    rank,
    rows_above_data,
)
from pdeflow.io.tables.options import Options
from pdeflow.io.tables.remarks import Remarks, skip_option
from pdeflow.io.tables.survey import SURVEY_ROWS, ColumnSurvey
from pdeflow.io.tables.text import TextRows
from pdeflow.io.tables.units import is_no_unit

# The header is sought in at most this many rows, since instruments write long lists of settings.
_MAX_HEAD_ROWS = 5000
# In a wide table, the search ends once it has enough rows for the survey and this many cells.
_MAX_HEAD_CELLS = 10_000

# A header that does not fit is sought among this many candidates nearest to the data.
_MAX_ALIGNED_CANDIDATES = 3

# Above the names, this many rows of numbers in a run are a table rather than settings.
_MIN_TABLE_ROWS = 3

# A row is surely the units if at least this share of its words are known as units.
_SURE_SHARE_OF_UNITS = 0.5


class NoDataError(InputError):
    """A table has no data rows."""


class Layout:
    """The names and units of a table's columns, and the rows below them.

    Args:
        rows: All rows of the file. The first are consumed at once, and must come singly.
        text: The text file that they come from, or None for a workbook.
        options: What the user has settled.
        remarks: Receives what is passed over, and what is in doubt.

    Attributes:
        names: The name of each cell of a row, up to the last that has one.
        units: The cells of the row of units, if there is one.
        header_line: The number of the line with the names, or None if the file has none.
        header_length: The number of cells in the header, including empty ones at its end.
        has_names_in_comment: Whether the header is a comment.
        is_padded: Whether rows may lack their last cells.
        survey: What the data rows look like.
        rows: The rows below the names and the units.
    """

    def __init__(
        self, rows: Iterator[Row | Block], text: TextRows | None, options: Options, remarks: Remarks
    ) -> None:
        self._text = text
        self._options = options
        self._remarks = remarks
        self._file = remarks.file
        self._dialect = text.dialect if text else None
        if self._dialect and options.header not in (None, self._dialect.header):
            self._dialect = None
        self._ragged = text is None or bool(self._dialect and self._dialect.ragged)
        self.units: list[str] = []

        stated_line = self._dialect.header if self._dialect else options.header
        head = self._read_head(cast("Iterator[Row]", rows), stated_line)
        filled = [(line, cells) for line, cells in head if cells]
        if stated_line is not None and not (filled and filled[0][0] == stated_line):
            raise InputError(
                f"{self._file}, line {stated_line}: header= names a line that is empty or absent"
            )
        if not filled:
            raise self.no_data_error()

        self.header_line: int | None = stated_line
        if stated_line is None:
            self.survey = self._surveyed(filled)
            self.header_line = self._find_header(filled) if options.names is None else None
        first_line = self.header_line + 1 if self.header_line else self._first_unnamed_line(filled)
        below = [(line, cells) for line, cells in head if line >= first_line]
        self.survey = self._surveyed(_first_table(below))

        self._take_names(filled, below)
        self._pass_over_preamble(
            [row for row in filled if row[0] < (self.header_line or first_line)]
        )
        self.rows = itertools.chain(self._without_units(below), rows)

    def no_data_error(self) -> NoDataError:
        """Return the error for a table without data rows."""
        return NoDataError(
            f"{self._file} has no data: it needs a line of column names and rows below it"
        )

    def _read_head(self, rows: Iterator[Row], header: int | None) -> list[Row]:
        """Consume and return the first rows, from the header's line on if that is given."""
        head = []
        cell_count = 0
        for line, cells in rows:
            if header is not None and line < header:
                self._pass_over_above(line, cells)
                continue
            limits.TABLE_COLUMNS.check(len(cells), self._file)
            head.append((line, cells))
            cell_count += len(cells)
            if len(head) > _MAX_HEAD_ROWS:
                break
            if len(head) > SURVEY_ROWS and cell_count > _MAX_HEAD_CELLS:
                break
        return head

    def _surveyed(self, rows: list[Row]) -> ColumnSurvey:
        content = [cells for _, cells in rows if is_content(cells)]
        return ColumnSurvey(content, self._ragged, self._options.missing)

    def _find_header(self, filled: list[Row]) -> int:
        """Return the number of the line with the names."""
        above_data = rows_above_data(filled, self.survey)
        candidates = header_candidates(above_data, self.survey)
        if any(rank(cells, self.survey).fits_data for _, cells in candidates):
            return best_header(self._file, candidates, above_data, self.survey)[0]

        data = filled[len(above_data) :]
        for row in sorted(candidates, reverse=True)[:_MAX_ALIGNED_CANDIDATES]:
            if self._aligned(row, data):
                return row[0]
        # Names in a comment may be numbers too, as those of OpenFOAM's probes are.
        for line, cells in above_data[-1:]:
            has_a_name_for_each = len(cells) == self.survey.row_length > 1
            if not is_content(cells) and has_a_name_for_each and is_word(bare(cells)[0]):
                return line
        # A row of names that does not fit is refused later, with the row that it does not fit.
        if not data or any(is_content(cells) and is_wordy(cells) for _, cells in candidates):
            if not candidates:
                raise self.no_data_error()
            return best_header(self._file, candidates, above_data, self.survey)[0]
        raise UnnamedColumnsError(
            f"{self._file}, line {data[0][0]}: a row above the data must name the columns; if the "
            f"file has none, pass {self.survey.row_length} name(s) as names=, and if a line of "
            "numbers does, pass its number as header=",
            self.survey.row_length,
        )

    def _first_unnamed_line(self, filled: list[Row]) -> int:
        """Return the line on which the data begin, below any names that `names=` replaces."""
        survey = self.survey
        if not survey.numeric and not survey.timed:
            return filled[0][0]
        above_data = rows_above_data(filled, survey)
        for line, cells in reversed(above_data):
            is_text = is_wordy(cells) and not survey.may_be_data(cells)
            is_setting = len(cells) != survey.row_length and is_word(cells[0])
            if is_content(cells) and (is_text or is_setting or is_rule(cells)):
                return line + 1
        return filled[0][0]

    def _aligned(self, header: Row, below: list[Row]) -> Alignment | None:
        data_lines = (line for line, cells in below if self.survey.is_data(cells))
        first_line = next(data_lines, None)
        if self._text is None or first_line is None:
            return None
        line, cells = header
        return align_header(cells, self._text.line(line), self._text.line(first_line), self.survey)

    def _take_names(self, filled: list[Row], below: list[Row]) -> None:
        given = self._options.names
        if given is not None:
            alignment = align_names(given, self.survey)
            if alignment is None and self.survey.row_length and not self._ragged:
                raise InputError(
                    f"{self._file} has {self.survey.row_length} columns, and names= has "
                    f"{len(given)} names; give each column one"
                )
            alignment = alignment or Alignment(given)
        else:
            header = next(row for row in filled if row[0] == self.header_line)
            fits = rank(header[1], self.survey).fits_data
            alignment = (None if fits else self._aligned(header, below)) or Alignment(header[1])
            if alignment.doubt:
                self._remarks.doubt([header[0]], alignment.doubt)

        self.is_padded = self._ragged or alignment.is_padded
        self.header_length = len(alignment.names)
        self.has_names_in_comment = any(
            line == self.header_line and not is_content(cells) for line, cells in filled
        )
        self.names = [name.lstrip(COMMENT + EXACT) for name in alignment.names]
        while self.names and not self.names[-1]:
            self.names.pop()
        if not self.names:
            raise InputError(f"{self._file}, line {self.header_line}: the header names no column")

    def _pass_over_above(self, line: int, cells: list[str]) -> None:
        if self._dialect and line == self._dialect.units:
            self.units = ["", *cells[1:]]  # The first cell labels the line.
            self._remarks.pass_over(line, "units")
        elif cells:
            self._remarks.pass_over(line, "titles, settings or comments")

    def _pass_over_preamble(self, rows: list[Row]) -> None:
        """Record the rows above the names, and doubt them if they hold a table of their own."""
        for line, cells in rows:
            self._pass_over_above(line, cells)

        own_names = {name.casefold() for name in self.names if name}
        content = [row for row in rows if is_content(row[1])]
        runs = itertools.groupby(enumerate(content), lambda entry: _is_of_numbers(entry[1][1]))
        for is_of_numbers, run in runs:
            indices = [index for index, _ in run]
            if not is_of_numbers:
                continue
            line, cells = content[max(indices[0] - 1, 0)]
            shares_name = is_wordy(cells) and own_names & {cell.casefold() for cell in cells}
            if shares_name or len(indices) >= _MIN_TABLE_ROWS:
                self._remarks.doubt(
                    [line],
                    "rows of numbers above the table are passed over; header= chooses the line "
                    "with the names",
                )
                return

    def _without_units(self, rows: list[Row]) -> list[Row]:
        """Drop the units, the rules and the descriptions that stand between names and data."""
        dropped = set()
        for line, cells in rows:
            if not is_content(cells):
                continue
            reason = self._reason_above_data(line, cells)
            if reason is None:
                break
            self._remarks.pass_over(line, reason)
            dropped.add(line)
        return [row for row in rows if row[0] not in dropped]

    def _reason_above_data(self, line: int, cells: list[str]) -> str | None:
        """Return what a row below the names is, or None if it is data."""
        if self.survey.is_data(cells):
            return None
        if is_rule(cells):
            return "a rule"
        if self._dialect and line in self._dialect.descriptions:
            return "descriptions of the columns"
        if self.units or not self._is_units(line, cells, self._dialect):
            return None
        self.units = [cell.lstrip(EXACT) for cell in bare(cells)]
        return "units"

    def _is_units(self, line: int, cells: list[str], dialect: Dialect | None) -> bool:
        if (dialect and line == dialect.units) or self.survey.is_common_units(cells):
            return True
        if all(map(is_no_unit, cells)):
            return self._are_dashes_units(line, cells)
        share = self.survey.share_of_units(cells)
        if share is not None and share < _SURE_SHARE_OF_UNITS:
            self._remarks.doubt(
                [line],
                f"this row of text is taken for the units; {skip_option([line])} confirms it",
            )
        return share is not None

    def _are_dashes_units(self, line: int, cells: list[str]) -> bool:
        """Return whether a first row of dashes stands for pure numbers, or for missing values."""
        dash = max(cells)
        if not is_missing(dash):  # It has brackets.
            return True
        if len(self.names) == 1 or dash in self._options.missing.texts:
            return False
        self._remarks.doubt(
            [line],
            f"this row of dashes is taken for the units; {skip_option([line])} confirms it, and "
            f"missing=[{dash!r}] reads it as a row of missing values",
        )
        return True


def _first_table(rows: list[Row]) -> list[Row]:
    """Return the rows down to the first that may begin a further table or a footer."""
    has_numbers = False
    for index, (_, cells) in enumerate(rows):
        follows_break = index > 0 and not is_content(rows[index - 1][1])
        if has_numbers and follows_break and is_content(cells) and _is_heading(cells):
            return rows[:index]
        has_numbers = has_numbers or (is_content(cells) and any(map(is_number, cells)))
    return rows


def _is_heading(cells: list[str]) -> bool:
    return all(is_word(cell) for cell in cells if cell)


def _is_of_numbers(cells: list[str]) -> bool:
    """Return whether a row has several values, and more of them than words."""
    values = [cell for cell in cells if cell and not is_word(cell)]
    return len(values) > 1 and 2 * len(values) > len(cells) - cells.count("")
