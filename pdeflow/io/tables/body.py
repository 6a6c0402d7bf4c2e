"""Tells a table's data from the comments, footers and further tables below its names.

A row is passed over in silence only if it cannot be data. Any other row is kept, so that a damaged
one is refused with its line number, or else it is passed over with a warning.
"""

import collections
import itertools
import re
from collections.abc import Iterator

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.tables import sections
from pdeflow.io.tables.bulk import MARGIN_LINES
from pdeflow.io.tables.cells import (
    CONTINUED,
    Row,
    bare,
    filled_columns,
    is_beyond_limit,
    is_content,
    is_number,
    is_rule,
    is_word,
    is_wordy,
)
from pdeflow.io.tables.columns import Block, strings
from pdeflow.io.tables.layout import Layout
from pdeflow.io.tables.remarks import Remarks
from pdeflow.io.tables.summaries import is_summary_label

# Single rows are packed once they have this many cells, which bounds the number of Python strings,
_BATCH_CELLS = 100_000
# except for this many, which are held back until the file ends, because they may be a footer.
_FOOTER_ROWS = 20

# An error shows this many characters of the names, so that a wide table does not bury the advice.
_MAX_SHOWN_CHARACTERS = 200

# In a column with such a name, "#3" is a row that was commented out, and no sample's label.
_NAME_OF_COORDINATE = re.compile(
    r"[txyzr]\d?([\W_].*)?"
    r"|.*(time|zeit|second|minute|hour|day|week|month|year|depth|dist|position|step|iter).*",
    re.IGNORECASE,
)


class Body:
    """The data rows of a table, each with one cell for each name.

    Args:
        layout: The table's names and rows. The rows are consumed.
        remarks: Receives what is passed over, and what is in doubt.

    Attributes:
        blocks: The rows.
        row_count: Their number.
        last_gap: The number of the last empty line that has rows below it, or 0.
    """

    def __init__(self, layout: Layout, remarks: Remarks) -> None:
        self._layout = layout
        self._remarks = remarks
        self._width = len(layout.names)
        self._ahead: collections.deque[Row | Block] = collections.deque()
        self._hash_rows: list[int] = []
        self._repeated_names: list[int] = []
        self.blocks: list[Block] = []
        self.row_count = 0
        self.last_gap = 0

        held: list[Row] = []
        for part in self._parts():
            if isinstance(part, Block):
                self._add_rows(held)
                held = []
                self._add_block(part)
                continue
            held.append(part)
            if (len(held) - _FOOTER_ROWS) * self._width > _BATCH_CELLS:
                self._add_rows(held[:-_FOOTER_ROWS])
                del held[:-_FOOTER_ROWS]
        self._add_rows(self._without_footer(held))
        last_line = self.blocks[-1].lines[-1] if self.blocks else 0
        above_data = [line for line in self._repeated_names if line < last_line]
        if above_data:
            remarks.doubt(
                above_data,
                "a comment names the columns anew, and the rows below it are read as part of the "
                "same table; header= or skip= chooses one part",
            )

    def doubt_hash_rows(self) -> None:
        """Doubt the comments that look like data, unless they are rows that were commented out."""
        if self._hash_rows and (len(self._hash_rows) > self.row_count or self._may_have_labels()):
            self._remarks.doubt(
                self._hash_rows,
                "rows that begin with # are passed over as comments, but look like data; pass "
                "comments=False to read them, or comments=True to confirm it",
            )

    def _may_have_labels(self) -> bool:
        """Return whether the first column may name samples, by words or by whole numbers."""
        survey = self._layout.survey
        if 0 not in survey.numeric:
            return 0 not in survey.timed
        if _NAME_OF_COORDINATE.fullmatch(self._layout.names[0]):
            return False
        return all(cell.isdecimal() or is_word(cell) for cell in survey.columns[0])

    def _parts(self) -> Iterator[Row | Block]:
        """Yield the rows without comments and with single gaps, down to the end of the table."""
        has_data = False
        follows_gap = False
        follows_comment = False
        while part := self._next():
            if not isinstance(part, Block):
                line, cells = part
                if cells and not is_content(cells):
                    self._pass_over_comment(line, bare(cells), has_data, follows_gap)
                    follows_comment = True
                    continue
                if cells and len(cells) != self._width and is_rule(cells):
                    self._remarks.pass_over(line, "a rule")
                    cells = []
                if not cells:
                    if not follows_gap:  # A run of empty rows must not push out a footer.
                        yield line, cells
                    follows_gap = True
                    continue
                if has_data and (follows_gap or follows_comment) and self._ends_table(part):
                    return
            yield part
            has_data = True
            follows_gap = follows_comment = False

    def _next(self) -> Row | Block | None:
        return self._ahead.popleft() if self._ahead else next(self._layout.rows, None)

    def _pass_over_comment(
        self, line: int, cells: list[str], has_data: bool, follows_gap: bool
    ) -> None:
        self._remarks.pass_over(line, "comments")
        layout = self._layout
        if len(cells) not in (self._width, layout.survey.row_length):
            return
        if any(is_number(cell) or is_beyond_limit(cell) for cell in cells[1:]):
            if layout.survey.may_be_data(cells) or layout.survey.may_be_data(["0", *cells[1:]]):
                self._hash_rows.append(line)
        elif has_data and is_wordy(cells):
            shared = set(cells) & set(layout.names)
            repeats = len(shared) == self._width or (shared and (follows_gap or cells[0] in shared))
            # Each call of numpy.savetxt on one file writes a comment with its own names.
            if repeats or (layout.has_names_in_comment and self._width > 1):
                self._repeated_names.append(line)

    def _ends_table(self, row: Row) -> bool:
        """Return whether a row below a gap or a comment begins something else, and record what."""
        line, cells = row
        if not (is_wordy(cells) or sections.is_setting(cells, self._layout)):
            return False
        self._ahead.extend(itertools.islice(self._layout.rows, MARGIN_LINES - len(self._ahead)))
        single = itertools.takewhile(lambda part: not isinstance(part, Block), self._ahead)
        rows = [row, *(part for part in single if isinstance(part, tuple) and is_content(part[1]))]

        header = sections.further_header(rows, self._layout)
        if header is not None:
            reason = "a further table"
            advice = f"header={header} reads that one"
        elif self._is_summary(cells) or not sections.is_other_section(rows, self._layout):
            return False
        else:
            reason = "text that does not fit the columns"
            advice = "remove it if there are data below it"
        self._remarks.pass_over_rest(line, reason)
        self._remarks.doubt(
            [line], f"the table is read only down to here, where {reason} begins; {advice}"
        )
        return True

    def _add_block(self, block: Block) -> None:
        """Keep a block of rows, with its columns cut or padded to the names."""
        surplus = block.columns[self._width :]
        lacking = self._width - len(block.columns)
        has_surplus_text = any(cells.total_values_length for cells in surplus)
        if has_surplus_text or (lacking > 0 and not self._layout.is_padded):
            self._add_rows(list(block.rows()))
            return
        padding = [strings([""] * len(block.lines))] * lacking if lacking > 0 else []
        self._keep(Block(block.lines, block.columns[: self._width] + padding))

    def _add_rows(self, rows: list[Row]) -> None:
        """Keep the rows that are not empty, each with one cell for each name."""
        kept = []
        for line, cells in rows:
            if len(cells) == self._width:
                kept.append((line, cells))
            elif cells:
                kept.append((line, self._resized(line, cells)))
            elif self._width == 1:
                raise InputError(
                    f"{self._remarks.file}, line {line}: in a single column, an empty line may be "
                    f"a missing value; write NA, or pass skip=[{line}]"
                )
            else:
                self.last_gap = line
        if kept:
            self._keep(Block.of_rows(kept))

    def _keep(self, block: Block) -> None:
        self.row_count += len(block.lines)
        limits.TABLE_CELLS.check(self.row_count * self._width, self._remarks.file)
        self.blocks.append(block)

    def _resized(self, line: int, cells: list[str]) -> list[str]:
        """Cut or pad a row to the number of names, or refuse it if that might misplace a value."""
        layout = self._layout
        surplus = cells[self._width :]
        lacks_only_remark = layout.is_padded and len(cells) == layout.survey.row_length
        if layout.survey.ragged or lacks_only_remark or len(cells) == layout.header_length:
            # The cells are surely in their columns, so a note beside the table is harmless.
            is_safe = not any(map(is_number, filter(None, surplus)))
        else:
            # An empty cell too many may follow a trailing delimiter. But a number that was split
            # at its comma also pushes out a last cell that is empty.
            is_usual = len(cells) == layout.survey.row_length
            last_is_never_empty = self._width - 1 in layout.survey.complete
            is_safe = bool(surplus) and not any(surplus) and (is_usual or last_is_never_empty)

        if not is_safe:
            raise self._length_error(line, len(cells))
        return cells[: self._width] + [""] * (self._width - len(cells))

    def _length_error(self, line: int, length: int) -> InputError:
        """Return the error for a row that does not have a cell for each name."""
        layout = self._layout
        source = f"line {layout.header_line}" if layout.header_line else "names="
        columns = "columns" if self._width > 1 else "column"
        names = ", ".join(name for name in layout.names if name != CONTINUED)
        advice = f"correct it, or pass header=, delimiter= or skip=[{line}]"
        if length == layout.survey.row_length:  # The names are the odd ones out.
            advice = f"pass {length} names as names=, or else {advice}"
        return InputError(
            f"{self._remarks.file}, line {line}: {length} cells, but {source} names "
            f"{self._width} {columns} ({names[:_MAX_SHOWN_CHARACTERS]}); {advice}"
        )

    def _without_footer(self, rows: list[Row]) -> list[Row]:
        """Drop the summary rows at the end of a table, and the prose below an empty row."""
        end = len(rows)
        for index in reversed(range(len(rows))):
            cells = rows[index][1]
            if not cells:
                end = index
            elif self._is_summary(cells) or sections.is_end_mark(cells, self._layout):
                if index == end - 1:
                    end = index
            elif not sections.is_prose(cells, self._layout):
                break
        for line, cells in rows[end:]:
            if cells:
                self._remarks.pass_over(
                    line, "a summary" if self._is_summary(cells) else "a footer"
                )
        return rows[:end]

    def _is_summary(self, cells: list[str]) -> bool:
        """Return whether a row has a label such as "Mean" where the data have no text."""
        survey = self._layout.survey
        first = filled_columns(cells)[0]
        is_text_column = first in survey.used - survey.numeric - survey.timed
        return bool(survey.numeric) and not is_text_column and is_summary_label(cells[first])
