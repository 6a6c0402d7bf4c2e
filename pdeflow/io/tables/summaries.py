"""Finds the rows that summarize a table, where their place alone does not give them away.

In a column of text, "Max" may be the name of a sample. So a labelled row is dropped only if its
numbers are the statistic that the label says. A row that is merely suspect is kept, with a warning.
"""

import math
import re
from collections import Counter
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

_TOTAL = (
    r"(?:grand |sub-?)?totals?|sum(?:me|m?a)?|somm[ae]|gesamt(?:ergebnis)?|total général|totale"
    r"|totaal|razem|итого|合計|合计"
)
_MEAN = (
    r"mean|average|avg|ave|mittelwert|mittel|durchschnitt|moyenne|promedio|média|gemiddelde"
    r"|średnia|среднее|平均[値值]?"
)
_DEVIATION = r"s\.?d|std?\.? ?(?:dev)?|stabw|standard ?(?:deviation|abweichung)"
_ERROR = r"s\.?e\.?m?|std?\.? ?err(?:or)?|standard error"
_OTHER = r"median|min(?:imum)?|max(?:imum)?|n|count|%? ?(?:cv|rsd) ?%?|var(?:iance)?|range"


def _label(words: str) -> str:
    """Return the pattern of a label such as "Mean", "Overall mean:" or "Average (n=3)"."""
    return (
        rf"(?i:(?:overall )?(?:{words})\.?(?: values?| ?\([^()]*\)| of .*| ?(?:±|\+/-).*)? ?[:=]?)"
    )


_ANY_LABEL = re.compile(_label("|".join([_TOTAL, _MEAN, _DEVIATION, _ERROR, _OTHER])))
# These may be results too, but are too vague to pass a row over.
_VAGUE = r"all|overall|mw|media|ø|x̄|slope|intercept|r\^?[2²]"
_POSSIBLE_LABEL = re.compile(f"{_ANY_LABEL.pattern}|{_label(_VAGUE)}")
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

# A statistic proves its label unless it is rounded so coarsely that nearly any datum would match.
_MAX_CHANCE_WITH_LABEL = 0.75

# A sample with any name is suspect among this many last rows, if it has the sums or the means above
_MAX_UNKNOWN_ROWS = 3
# to so many digits that a datum would have no more than this chance of it.
_MAX_CHANCE = 0.01

# Labels such as "total" are a condition of a long table if this share of the rows has them. Even
# the means of duplicates make up only a third.
_MIN_SHARE_OF_CONDITION = 0.4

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
        count = self._start_of_proven(labels)
        for line in self._lines[count:].tolist():
            self._remarks.pass_over(line, "a summary")

        suspects = self._plainly_labelled(count)
        if count == len(self._lines):
            suspects |= self._suspects_at_end(labels, suspects) | self._unlabelled(last_gap)
            suspects |= self._labelled_in_margin() | self._named_otherwise()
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
            label = next(filter(_POSSIBLE_LABEL.fullmatch, cells), None)
            if label is None:
                return dict(reversed(labels.items()))
            labels[row] = label
        return {}  # The labels are the categories of a long table.

    def _start_of_proven(self, labels: dict[int, str]) -> int:
        """Return the first row of the summaries at the end that one of them proves, or the end."""
        end = len(self._lines)
        # A label that repeats may be a condition, such as the medium SD.
        repeated = labels.keys() - _occurring_once(labels).keys()
        first = max(repeated) + 1 if repeated else min(labels, default=end)
        for start in range(first, end):
            if any(self._is_proven(row, labels[row], start) for row in range(start, end)):
                return start
        return end

    def _is_proven(self, row: int, label: str, data_rows: int) -> bool:
        for words, statistic in _STATISTICS.items():
            if re.fullmatch(_label(words), label):
                chance = self._chance_of_statistic(row, statistic, data_rows)
                return chance is not None and chance <= _MAX_CHANCE_WITH_LABEL
        return False

    def _chance_of_statistic(
        self, row: int, statistic: Callable[["Array"], list[float]], data_rows: int
    ) -> float | None:
        """Return roughly how likely a datum is to match a statistic as closely as a row does.

        Returns:
            None unless the row has the statistic of the data in each column that can tell.
        """
        chances = []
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
                if distances.min() <= tolerance:
                    spread = max(np.ptp(data), abs(values[row] - data.mean()))
                    chances.append(min(2 * tolerance / spread, 1.0))
                elif not (np.diff(values[: row + 1]) == 1).all():  # Row numbers go on counting.
                    return None
        return math.prod(chances) if chances else None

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
            if not len(labelled) or len(labelled) > max(_MIN_SHARE_OF_CONDITION * count, 1):
                continue
            if not column.matching(_ANY_LABEL.pattern)[:count].all():
                rows.update(labelled.tolist())
        # Any word in the first column is doubted when a column is asked for.
        for index in set(self._numeric) - {self._key}:
            rows.update(row for row, _ in self._columns[index].texts(_PLAIN_LABEL) if row < count)
        return rows

    def _suspects_at_end(self, labels: dict[int, str], plain: set[int]) -> set[int]:
        """Return the labelled rows at the end, unless their labels may well mean something else.

        Args:
            labels: The labels of the last rows.
            plain: The rows that are suspect for a label such as "Mean", as their neighbours are.
        """
        single = _occurring_once(labels)
        leading = [row for row, label in single.items() if self._first_cell(row) == label]
        doubtful = [row for row in leading if _REFUSED_LABEL.fullmatch(labels[row])]
        last = len(self._lines) - 1
        if last in doubtful:
            line = self._lines[last]
            raise InputError(
                f"{self._remarks.file}, line {line}: {quoted(labels[last])} may label data or a "
                f"summary of them; rename it, or pass skip=[{line}]"
            )
        is_plain = bool(doubtful) or not plain.isdisjoint(labels)
        stand_out = bool(leading) or len(set(labels.values())) > 1
        return set(labels) if is_plain or (stand_out and self._are_new(labels)) else set()

    def _first_cell(self, row: int) -> str:
        return next(column[row] for column in self._columns if column[row])

    def _are_new(self, labels: dict[int, str]) -> bool:
        """Return whether there are rows above some labels, and none has anything like them."""
        columns = (self._columns[index] for index in self._textual)
        return min(labels) > 0 and not any(
            column.matching(_ANY_LABEL.pattern)[: min(labels)].any() for column in columns
        )

    def _named_otherwise(self) -> set[int]:
        """Return the last rows from one that has the sums or the means, under any new name."""
        count = len(self._lines)
        if self._key not in self._textual:
            return set()
        names = self._columns[self._key]
        for start in range(max(count - _MAX_UNKNOWN_ROWS, 2), count):
            if names.first(re.escape(names[start])) != start:
                continue
            for words in (_TOTAL, _MEAN):
                chance = self._chance_of_statistic(start, _STATISTICS[words], start)
                if chance is not None and chance <= _MAX_CHANCE:
                    return set(range(start, count))
        return set()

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
        for words in _STATISTICS if lacks_key else (_TOTAL, _MEAN):
            if self._chance_of_statistic(start, _STATISTICS[words], start) is not None:
                return rows
        return set()


def _occurring_once(labels: dict[int, str]) -> dict[int, str]:
    counts = Counter(labels.values())
    return {row: label for row, label in labels.items() if counts[label] == 1}


def _half_of_last_digit(cell: str) -> float:
    """Return how far a number may have been rounded when it was written."""
    match = re.search(r"(?:[.,](\d*))?(?:[eEdD]([-+]?\d{1,2}))?$", cell.lstrip(EXACT))
    decimals, exponent = match.groups() if match else (None, None)
    return float(0.5 * 10.0 ** (int(exponent or 0) - len(decimals or "")))
