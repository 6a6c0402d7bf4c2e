"""What the data rows of a table look like, as judged from its first rows."""

import itertools
import statistics
from collections import Counter

from pdeflow.io.tables.cells import (
    EXACT,
    bare,
    is_beyond_limit,
    is_content,
    is_number,
    is_time,
    is_word,
)
from pdeflow.io.tables.options import Missing
from pdeflow.io.tables.units import is_common_unit, is_filler, is_likely_unit

SURVEY_ROWS = 500
"""How many rows are surveyed. More would cost time, and fewer would let odd rows decide."""

# A longer cell is a remark, and no unit.
_MAX_UNIT_CHARACTERS = 30


class ColumnSurvey:
    """What the data rows of a table look like.

    Args:
        rows: The cells of the table's first rows, without empty rows and comments.
        ragged: Whether rows lack their last cells if those are empty, as in a workbook.
        missing: The cells that the user has declared to mean missing.

    Attributes:
        ragged: As given.
        row_length: The usual number of cells in a data row.
        columns: The cells of each column, in the rows that look like data.
        used: The indices of the columns in which some cell is filled.
        complete: The indices of the columns in which every cell is filled.
        numeric: The indices of the columns in which at least half of the values are numbers.
        timed: The indices of the columns in which most values are dates or clock times.
    """

    def __init__(self, rows: list[list[str]], ragged: bool, missing: Missing) -> None:
        self.ragged = ragged
        self._missing = missing
        rows = rows[-SURVEY_ROWS:]  # The later rows are the least likely to be titles.
        data = [cells for cells in rows if any(map(is_number, cells))]
        if not data:
            data = rows[1:] or rows

        # Counting backward gives a tie to the length of the later rows.
        lengths = Counter(len(cells) for cells in reversed(data))
        self.row_length = lengths.most_common(1)[0][0] if data else 0
        if not ragged:
            data = [cells for cells in data if len(cells) == self.row_length]
        self._usual_fill = statistics.median_high(map(_fill, data)) if data else 0

        self.columns = list(itertools.zip_longest(*data, fillvalue=""))
        self.used: set[int] = set()
        self.complete: set[int] = set()
        self.numeric: set[int] = set()
        self.timed: set[int] = set()
        for index, column in enumerate(self.columns):
            if any(column):
                self.used.add(index)
            if all(column):
                self.complete.add(index)
            values = [cell for cell in column if cell not in missing]
            if values and 2 * sum(map(is_number, values)) >= len(values):
                self.numeric.add(index)
            elif 2 * sum(map(is_time, values)) > len(values):
                self.timed.add(index)

    def is_data(self, cells: list[str]) -> bool:
        """Return whether a row has a number or a time where the data do, and no text there."""
        numbers = self._in_numeric_columns(cells)
        return (
            (self.is_dated(cells) or any(map(is_number, numbers)))
            and all(is_number(cell) or cell in self._missing for cell in numbers)
            and self.may_be_data(cells)
        )

    def is_dated(self, cells: list[str]) -> bool:
        """Return whether a row has a time where the data do."""
        # Names may be dates too, but then the first cell is a word.
        return any(map(is_time, self._in_timed_columns(cells))) and not is_word(cells[0])

    def may_be_data(self, cells: list[str]) -> bool:
        """Return whether a row has no words where the data have values, though it may lack them."""
        values = self._in_numeric_columns(cells)
        times = self._in_timed_columns(cells)
        return (
            is_content(cells)
            and bool(values or times)
            and all(is_number(c) or c in self._missing or is_beyond_limit(c) for c in values)
            and all(is_time(cell) or cell in self._missing for cell in times)
        )

    def is_misshapen(self, cells: list[str]) -> bool:
        """Return whether a row has another length than the data, or fills fewer cells."""
        has_other_length = not self.ragged and len(cells) != self.row_length
        return has_other_length or _fill(cells) < self._usual_fill

    def is_common_units(self, cells: list[str]) -> bool:
        """Return whether a row has common units for the numeric columns, and so is no names."""
        units = self._in_numeric_columns(bare(cells))
        return (
            not any(map(is_number, cells))
            and any(map(is_common_unit, units))
            and all(is_common_unit(cell) or is_filler(cell) for cell in units)
        )

    def share_of_units(self, cells: list[str]) -> float | None:
        """Return the share of a row's words that are known as units, or None if it has no units.

        Columns of text do not count. A row has no units if it has a number other than the unit 1,
        or if it may just as well be a damaged row, which has one word throughout.
        """
        if any(is_number(cell) and cell.lstrip(EXACT) != "1" for cell in cells):
            return None
        if any(is_time(cell) for cell in cells):
            return None
        entries = self._in_numeric_columns(bare(cells)) + self._in_timed_columns(bare(cells))
        words = [cell for cell in entries if is_word(cell) and cell not in self._missing]
        if not words or any(len(word) > _MAX_UNIT_CHARACTERS or word[0] == "#" for word in words):
            return None
        is_varied = len(set(words)) > 1
        known = [
            is_likely_unit(word) or word[0] == "[" or is_varied * is_filler(word) for word in words
        ]
        if any(map(is_number, cells)):
            return 1.0 if all(known) else None
        return sum(known) / len(words) if is_varied or any(known) else None

    def _in_timed_columns(self, cells: list[str]) -> list[str]:
        return [cell for index, cell in enumerate(cells) if index in self.timed]

    def _in_numeric_columns(self, cells: list[str]) -> list[str]:
        return [cell for index, cell in enumerate(cells) if index in self.numeric]


def _fill(cells: list[str]) -> int:
    """Return the number of cells of a row that are not empty."""
    return len(cells) - cells.count("")
