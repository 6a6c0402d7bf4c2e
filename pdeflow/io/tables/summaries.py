"""Finds the rows that summarize a table, where their place alone does not give them away.

In a column of text, "Max" may be the name of a sample. So a labelled row is dropped only if its
numbers are the statistic that the label says. A row that is merely suspect is kept, with a warning.
"""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.tables.cells import EXACT, CellError, is_missing, is_number, quoted
from pdeflow.io.tables.columns import Column
from pdeflow.io.tables.numbers import NumberReader
from pdeflow.io.tables.remarks import Remarks, skip_option
from pdeflow.io.tables.survey import ColumnSurvey

if TYPE_CHECKING:  # Importing anything from core loads DOLFINx.
    from pdeflow.core.arrays import Array, Indices

_TOTAL = r"(?:grand |sub-?)?totals?|sum(?:me|a)?|somme|gesamt"
_MEAN = r"mean|average|avg|ave|mittelwert|mittel|moyenne|promedio"
_DEVIATION = r"s\.?d|std?\.? ?(?:dev)?|stabw|standard ?(?:deviation|abweichung)"
_ERROR = r"s\.?e\.?m?|std?\.? ?err(?:or)?|standard error"
_OTHER = r"median|min(?:imum)?|max(?:imum)?|n|count|%? ?(?:cv|rsd) ?%?|var(?:iance)?|range"


def _label(words: str) -> str:
    """Return the pattern of a label such as "Mean", "Overall mean:" or "Average (n=3)"."""
    return (
        rf"(?i:(?:overall )?(?:{words})\.?(?: values?| ?\([^()]*\)| of .*| ?(?:±|\+/-).*)? ?[:=]?)"
    )


_ANY_LABEL = re.compile(_label("|".join([_TOTAL, _MEAN, _DEVIATION, _ERROR, _OTHER])))
# Unlike "N", "SE" and "min", which may be directions and units, these hardly mean anything else.
_PLAIN_LABEL = _label(f"{_TOTAL}|{_MEAN}|median|std\\.? ?dev|standard deviation")
# A last row that begins with one of these is refused, unless its numbers settle what it is.
_REFUSED_LABEL = re.compile(
    r"((grand |sub)?totals?|sum(me)?|mean|average|avg|median|std?\.? ?(dev)?|sd|sem|min|max"
    r"|gesamt|mittelwert) ?:?",
    re.IGNORECASE,
)

# The statistics that a datum equals only by chance, as is not so for a median or an extreme.
_STATISTICS: dict[str, Callable[["Array"], list[float]]] = {
    _TOTAL: lambda values: [values.sum()],
    _MEAN: lambda values: [values.mean()],
    _DEVIATION: lambda values: [values.std(ddof=1), values.std()],
    _ERROR: lambda values: [values.std(ddof=1) / np.sqrt(len(values))],
}

# At most this many rows at the end of a table are looked at as summaries.
_MAX_SUMMARY_ROWS = 12

# A workbook stores a statistic in full, but may have summed in another order.
_RELATIVE_ROUND_OFF = 1e-9


def is_summary_label(cell: str) -> bool:
    """Return whether a cell names a statistic, as "Total" and "SE" do."""
    return bool(_ANY_LABEL.fullmatch(cell))


class Summaries:
    """The search for summary rows in a table.

    Args:
        columns: The table's cells.
        lines: The number of each row's line.
        survey: What the data rows look like.
        numbers: Converts the columns.
        remarks: Receives what is passed over, and what is in doubt.
    """

    def __init__(
        self,
        columns: list[Column],
        lines: "Indices",
        survey: ColumnSurvey,
        numbers: NumberReader,
        remarks: Remarks,
    ) -> None:
        self._columns = columns
        self._lines = lines
        self._numbers = numbers
        self._remarks = remarks
        self._values: dict[int, Array | None] = {}
        present = set(range(len(columns)))
        self._numeric = sorted(survey.numeric & present)
        # A column of labels may be empty but for its summaries, which a long survey does not reach.
        self._textual = sorted(present - survey.numeric - survey.timed)
        self._key = min(survey.used & present, default=0)

    def data_row_count(self, last_gap: int) -> int:
        """Return the number of rows above the proven summaries, and doubt the suspect ones.

        Args:
            last_gap: The number of the table's last empty line, or 0.

        Raises:
            InputError: If the last row is labelled as a summary, and its numbers do not prove it.
        """
        count = len(self._lines)
        if not self._numeric:
            return count
        labels = self._labels_at_end()
        for start in labels:
            if any(self._is_proven(row, labels[row], start) for row in range(start, count)):
                count = start
                break
        for line in self._lines[count:].tolist():
            self._remarks.pass_over(line, "a summary")

        suspects = self._plainly_labelled(count)
        if count == len(self._lines):
            suspects |= self._suspects_at_end(labels) | self._unlabelled(last_gap)
            suspects |= self._labelled_in_margin()
        if suspects:
            lines = self._lines[sorted(suspects)].tolist()
            self._remarks.doubt(
                lines,
                "this row is read as data, but may be a summary or a description of the columns; "
                f"if it is, pass {skip_option(lines)}",
            )
        return count

    def _labels_at_end(self) -> dict[int, str]:
        """Return the labels of the last rows that all have one, by row and from the top."""
        labels: dict[int, str] = {}
        count = len(self._lines)
        for row in reversed(range(max(count - _MAX_SUMMARY_ROWS, 0), count)):
            cells = (column[row] for column in self._columns)
            label = next(filter(is_summary_label, cells), None)
            if label is None:
                return dict(reversed(labels.items()))
            labels[row] = label
        return {}  # The labels are the categories of a long table.

    def _is_proven(self, row: int, label: str, data_rows: int) -> bool:
        for words, statistic in _STATISTICS.items():
            if re.fullmatch(_label(words), label):
                agreements = self._agreements(row, statistic, data_rows)
                # A column that numbers the rows goes on counting.
                return any(agreements) and 2 * sum(agreements) >= len(agreements)
        return False

    def _agreements(
        self, row: int, statistic: Callable[["Array"], list[float]], data_rows: int
    ) -> list[bool]:
        """Return, for each column that can tell, whether a row has a statistic of the data."""
        agreements = []
        for index in self._numeric:
            values = self._values_of(index)
            if values is None or not np.isfinite(values[row]):
                continue
            data = values[:data_rows][np.isfinite(values[:data_rows])]
            if len(data) < 2 or data.min() == data.max():
                continue
            rounding = _half_of_last_digit(self._columns[index][row])
            tolerance = rounding + _RELATIVE_ROUND_OFF * abs(values[row])
            with np.errstate(all="ignore"):
                distances = np.abs(np.array(statistic(data)) - values[row])
            agreements.append(bool(distances.min() <= tolerance))
        return agreements

    def _values_of(self, index: int) -> "Array | None":
        if index not in self._values:
            try:
                self._values[index], _ = self._numbers.read(self._columns[index])
            except CellError:
                self._values[index] = None
        return self._values[index]

    def _plainly_labelled(self, count: int) -> set[int]:
        """Return the rows anywhere with a label such as "Mean", unless most rows have a label."""
        rows: set[int] = set()
        for index in self._textual:
            column = self._columns[index]
            labelled = np.flatnonzero(column.matching(_PLAIN_LABEL)[:count])
            if len(labelled) and not column.matching(_ANY_LABEL.pattern)[:count].all():
                rows.update(labelled.tolist())
        # Any word in the first column is doubted when a column is asked for.
        for index in set(self._numeric) - {self._key}:
            rows.update(row for row, _ in self._columns[index].texts(_PLAIN_LABEL) if row < count)
        return rows

    def _suspects_at_end(self, labels: dict[int, str]) -> set[int]:
        """Return the labelled rows at the end, unless their labels may well mean something else."""
        for row, label in reversed(labels.items()):
            first_cell = next(column[row] for column in self._columns if column[row])
            if first_cell == label and _REFUSED_LABEL.fullmatch(label):
                line = self._lines[row]
                raise InputError(
                    f"{self._remarks.file}, line {line}: {quoted(label)} may label data or a "
                    f"summary of them; rename it, or pass skip=[{line}]"
                )
        is_plain = any(re.fullmatch(_PLAIN_LABEL, label) for label in labels.values())
        return set(labels) if is_plain or self._are_new(labels) else set()

    def _are_new(self, labels: dict[int, str]) -> bool:
        """Return whether there are several labels, and no row above has anything like them."""
        if len(set(labels.values())) < 2:
            return False
        columns = (self._columns[index] for index in self._textual)
        return not any(
            column.matching(_ANY_LABEL.pattern)[: min(labels)].any() for column in columns
        )

    def _labelled_in_margin(self) -> set[int]:
        """Return the first or the last rows, if they alone have text in the first column."""
        if 0 not in self._textual:
            return set()
        count = len(self._lines)
        rows = np.flatnonzero(self._columns[0].matching(".+")).tolist()
        if not 0 < len(rows) <= min(_MAX_SUMMARY_ROWS, count // 2):
            return set()
        # A label on the first row alone may stand for all rows.
        are_first = len(rows) > 1 and rows[-1] == len(rows) - 1
        are_last = rows[0] == count - len(rows)
        return set(rows) if are_first or are_last else set()

    def _unlabelled(self, last_gap: int) -> set[int]:
        """Return the last rows, if they stand apart from the data or have their sums or means."""
        count = len(self._lines)
        key = self._columns[self._key]
        start = count
        while start > max(count - _MAX_SUMMARY_ROWS, 0) and is_missing(key[start - 1]):
            start -= 1
        lacks_key = 1 < start < count and not key.head(start).matching("").any()
        if not lacks_key:
            start = int(np.searchsorted(self._lines, last_gap))
        if start < 2 or not 0 < count - start <= _MAX_SUMMARY_ROWS:
            return set()
        rows = set(range(start, count))
        if not any(is_number(self._columns[at][row]) for at in self._numeric for row in rows):
            return set()

        follows_gap = self._lines[start - 1] < last_gap < self._lines[start]
        if lacks_key and follows_gap:
            return rows
        for words in (_TOTAL, _MEAN):
            agreements = self._agreements(start, _STATISTICS[words], start)
            if agreements and all(agreements):
                return rows
        return set()


def _half_of_last_digit(cell: str) -> float:
    """Return how far a number may have been rounded when it was written."""
    match = re.search(r"(?:[.,](\d*))?(?:[eEdD]([-+]?\d{1,2}))?$", cell.lstrip(EXACT))
    decimals, exponent = match.groups() if match else (None, None)
    return float(0.5 * 10.0 ** (int(exponent or 0) - len(decimals or "")))
