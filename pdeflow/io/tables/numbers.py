"""Converts a column of cells to numbers, with the decimal mark that the file proves."""

import re
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pdeflow.io.tables.cells import (
    AMBIGUOUS_NUMBER,
    NUMBER_WITH,
    CellDoubt,
    CellError,
    DecimalMark,
    is_beyond_limit,
    is_number,
    is_time,
    number_in,
    quoted,
)
from pdeflow.io.tables.columns import Column, Strings, matching, may_contain, selected
from pdeflow.io.tables.delimiters import BLANKS
from pdeflow.io.tables.options import Options
from pdeflow.io.tables.sentinels import sentinel_doubts

if TYPE_CHECKING:  # Importing anything from core loads DOLFINx.
    from pdeflow.core.arrays import Array

_MARKS: tuple[DecimalMark, DecimalMark] = (".", ",")

# A column with one kind of mark usually proves it within this many cells, and then the rest of it
# need not be searched. As many cells tell whether it is a column of numbers at all.
_FIRST_CELLS = 100

SKIP_THIS_LINE = "skip=[{line}]"
"""Stands in a `CellError` for the option that leaves out the cell's line."""


class NumberReader:
    """Converts the columns of one table.

    Args:
        columns: All its columns, since one may prove the decimal mark of another.
        options: What the user has settled.
        delimiter: The character between the cells, or None for a workbook.
    """

    def __init__(self, columns: list[Column], options: Options, delimiter: str | None) -> None:
        self._columns = columns
        self._decimal = options.decimal
        self._missing = options.missing
        self._delimiter = delimiter

    def read(self, column: Column) -> tuple["Array", list[CellDoubt]]:
        """Return the values of a column, with NaN for the missing ones, and what is in doubt.

        Raises:
            CellError: If a cell is no number, or if the decimal mark is not settled.
        """
        if self._missing.texts:
            column = column.emptied(f"(?i:{'|'.join(map(re.escape, self._missing.texts))})")
        doubts: list[CellDoubt] = []
        mark = self._decimal or self._decimal_mark(column, doubts)

        values = np.empty(len(column))
        for start, cells in column.numbered_chunks():
            try:
                values[start : start + len(cells)] = self._convert(cells, mark)
            except CellError as error:
                row = start + error.row
                raise CellError(row, _why_no_number(column, row, mark)) from None
        if self._missing.values:
            values[np.isin(values, self._missing.values)] = np.nan
        return values, doubts + sentinel_doubts(values)

    def _convert(self, cells: Strings, mark: DecimalMark) -> "Array":
        """Convert the plainly spelled cells in bulk, and the others one by one."""
        with_points = cells
        if mark == ",":
            with_points = pc.replace_substring(cells, ",", ".")
        if mark == "." or not may_contain(cells, "."):
            try:
                return _cast(with_points)
            except pa.ArrowInvalid:
                pass

        values = np.full(len(cells), np.nan)
        is_plain = matching(cells, rf"[-+]?\d+(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?")
        values[is_plain] = _cast(selected(with_points, is_plain))
        is_other = ~is_plain & ~matching(cells, "|NA|NaN|nan")
        others = selected(cells, is_other).to_pylist()
        for row, cell in zip(np.flatnonzero(is_other).tolist(), others, strict=True):
            value = number_in(cell, mark)
            if value is not None:
                values[row] = value
            elif cell not in self._missing:
                raise CellError(row, "")
        return values

    def _decimal_mark(self, column: Column, doubts: list[CellDoubt]) -> DecimalMark:
        """Return the decimal mark of a column, or refuse to guess it."""
        present = [mark for mark in _MARKS if column.may_contain(mark)]
        if not present:
            return "."
        if len(present) == 1 and present[0] in _proofs(column.head(_FIRST_CELLS)):
            return present[0]

        proofs = _proofs(column)
        if len(proofs) == 2:
            point, comma = (quoted(column[proofs[mark]]) for mark in _MARKS)
            cause = f"{point} has a point, but {comma} has a comma; use one decimal mark"
            raise CellError(proofs["."], cause)
        proven = next(iter(proofs), None)

        row = column.first(AMBIGUOUS_NUMBER)
        if row is None:
            return proven or "."
        mark: DecimalMark = "," if "," in column[row] else "."
        question = (
            f"the {'comma' if mark == ',' else 'point'} in {quoted(column[row])} may mark decimals "
            "or thousands"
        )
        advice = 'pass decimal="," or decimal="."'
        settled = self._settle_ambiguity(column, mark, proven)
        if settled is None:
            raise CellError(row, f"{question}; {advice}")
        if proven is None and mark == "." and self._may_group_thousands(column):
            doubts.append(CellDoubt([row], f"{question}, and is read as decimals; {advice}"))
        return settled

    def _settle_ambiguity(
        self, column: Column, mark: DecimalMark, proven: DecimalMark | None
    ) -> DecimalMark | None:
        """Return the decimal mark of a column with a cell such as 1,234, or None if it is open.

        Args:
            column: The cells of the column.
            mark: The mark in the ambiguous cell.
            proven: The decimal mark that another cell of the column proves, if one does.
        """
        other: DecimalMark = "." if mark == "," else ","
        if proven == mark:
            return mark
        if proven == other:
            # Beside 0.5, the cell 1,234 may be a slip. Beside 1,234.5 it surely has thousands.
            has_two_marks = column.first(rf".*(?:[{mark}].*[.,]|[.,].*[{mark}]).*") is not None
            return other if has_two_marks else None
        if other in self._marks_in_table:
            return None
        # A point needs no proof, unless semicolons hint at a country with a decimal comma.
        is_default = mark == "." and self._delimiter != ";"
        return mark if is_default or mark in self._marks_in_table else None

    def _may_group_thousands(self, column: Column) -> bool:
        """Return whether the points of a column, which nothing proves, deserve a warning."""
        if column.first(r".*\d[eEdD][-+]?\d+|[-+]?\d{4,}") is not None:
            return False  # Whoever groups thousands writes neither 1.200e3 nor 1200.
        if self._delimiter not in (",", BLANKS) and not self._marks_in_table:
            return True
        # Such a file seems to have a decimal point. But no program gives 1.200 beside 980.
        if column.first(r"[-+]?[1-9]\d{1,2}") is None:
            return False
        has_trailing_zero = column.first(r".*\.\d\d0") is not None
        return has_trailing_zero or (not self._marks_in_table and _jumps(column))

    @cached_property
    def _marks_in_table(self) -> set[DecimalMark]:
        """The decimal marks that any cell of the table proves."""
        return {mark for column in self._columns for mark in _proofs(column)}


def _jumps(column: Column) -> bool:
    """Return whether a column has whole numbers of three digits, and fractions only below ten."""
    return column.first(r"[-+]?\d{3}") is not None and column.first(r".*\d\d\..*") is None


def _cast(cells: Strings) -> "Array":
    numbers = pc.cast(cells, pa.float64())
    return np.frombuffer(numbers.buffers()[1], np.float64, count=len(numbers))


def _proofs(column: Column) -> dict[DecimalMark, int]:
    """Return the decimal marks that some cell proves, each with the first row that does.

    A cell proves a mark if it is a number with that mark, and no number with the other.
    """
    if not any(map(column.may_contain, _MARKS)):
        return {}
    with_point, with_comma = (column.matching(NUMBER_WITH[mark]) for mark in _MARKS)
    only = dict(zip(_MARKS, (with_point & ~with_comma, with_comma & ~with_point), strict=True))
    return {mark: int(rows.argmax()) for mark, rows in only.items() if rows.any()}


def _why_no_number(column: Column, row: int, mark: DecimalMark) -> str:
    cell = column[row]
    shown = quoted(cell)
    if is_number(cell):
        return f"{shown} is not a number with decimal={mark!r}"
    if is_time(cell):
        return f"{shown} is a date or a time, and not a number; table.times(name) converts it"
    if is_beyond_limit(cell):
        return (
            f"{shown} is not a number; pass missing=[{shown}] to leave such values out, or mark "
            "their rows with censored= in the Observation, with the limit as their value"
        )
    if len(column) > 1 and not any(map(is_number, column.head(_FIRST_CELLS))):
        return (
            f"{shown} is not a number, nor is any in this column; table.text(name) gives its "
            "labels, and table.times(name) its dates or durations"
        )
    return (
        f"{shown} is not a number; if it means that the value is missing, pass missing=[{shown}], "
        f"and if the line is no data, pass {SKIP_THIS_LINE}"
    )
