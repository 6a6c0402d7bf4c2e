"""Lines up a header with data rows that have another number of cells.

Many programs write their names otherwise than their data: after a label, with another delimiter,
or with no name for the row names. Each of these is tried only if the header does not fit as it is.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pdeflow.io.tables.cells import CONTINUED, bare, is_date, is_number, is_time, is_word
from pdeflow.io.tables.delimiters import BLANKS, spaced_names, split_line
from pdeflow.io.tables.survey import ColumnSurvey

# A mark of another language's comments, or a label such as "Data:" or Tecplot's "VARIABLES =".
_LABEL = re.compile(r"\s*(?:[%!;*#@/]+|[^\W\d]+ ?[:=])\s*")

_CLOCK_SUFFIX = re.compile(r"[AaPp][Mm]|[A-Z]{1,3}T|UTC|Z|[-+]\d\d:\d\d")
_REMARK_NAME = re.compile(r"(comment|note|remark|annotation|event|flag)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Alignment:
    """Names that fit the data rows.

    Attributes:
        names: One for each cell of a row. `CONTINUED` marks a cell that continues the one before.
        is_padded: Whether rows may lack the cell of the last name.
        doubt: What is uncertain about it, if anything is.
    """

    names: list[str]
    is_padded: bool = False
    doubt: str = ""


def align_header(
    cells: list[str], header: str, first_row: str, survey: ColumnSurvey
) -> Alignment | None:
    """Return the names in a header that does not fit the data, or None if nothing makes it fit.

    Args:
        cells: The header, split as the data rows are.
        header: The text of its line.
        first_row: The text of the first data row.
        survey: What the data rows look like.
    """
    names = bare(cells)
    aligned = align_names(names, survey)
    if aligned:
        return aligned
    if len(names) == survey.row_length + 1 and _REMARK_NAME.fullmatch(names[-1]):
        return Alignment(names, is_padded=True)
    for respelled in _other_splits(header):
        aligned = align_names(respelled, survey)
        if aligned and len(respelled) > 1 and all(map(_is_one_name, respelled)):
            return aligned
    if len(names) == survey.row_length - 1:
        return _with_row_names(names, header, first_row, survey)
    return None


def align_names(names: list[str], survey: ColumnSurvey) -> Alignment | None:
    """Give each cell of a row a name, where a date and its clock time may share one."""
    if len(names) in (survey.row_length, max(survey.used, default=0) + 1):
        return Alignment(names)
    suffixes = _clock_suffixes(survey)
    for continued in (suffixes, suffixes | _clocks_after_dates(survey)):
        if continued and len(names) + len(continued) == survey.row_length:
            remaining = iter(names)
            indices = range(survey.row_length)
            return Alignment([CONTINUED if at in continued else next(remaining) for at in indices])
    return None


def _other_splits(header: str) -> Iterator[list[str]]:
    label = _LABEL.match(header)
    for text in (header[label.end() :], header) if label else (header,):
        for delimiter in ("\t", ";", ",", BLANKS):
            yield split_line(text.strip(), delimiter)
        yield from spaced_names(text)
        if " @ " in text:  # COMSOL continues a name as in "T (K) @ t=0.1, k=2".
            yield re.split(r",(?! )", text.strip())


def _is_one_name(cell: str) -> bool:
    """Return whether a cell is a name, and no sign of a split that has the right count by luck."""
    return is_word(cell) and not re.search(r"\s{2}|\t|,$", cell)


def _clocks_after_dates(survey: ColumnSurvey) -> set[int]:
    dates = {index for index in survey.timed if any(map(is_date, survey.columns[index]))}
    return {index for index in survey.timed - dates if index - 1 in dates}


def _clock_suffixes(survey: ColumnSurvey) -> set[int]:
    """Return the columns of AM and PM, or of zones, that follow a clock time."""
    suffixes: set[int] = set()
    for index, column in enumerate(survey.columns):
        follows_clock = index - 1 in survey.timed or index - 1 in suffixes
        if follows_clock and all(map(_CLOCK_SUFFIX.fullmatch, column)):
            suffixes.add(index)
    return suffixes


def _with_row_names(
    names: list[str], header: str, first_row: str, survey: ColumnSurvey
) -> Alignment | None:
    """Take the first column for R's row names, which have no name of their own, if it may be."""
    labels = list(survey.columns[0])
    if len(set(labels)) < len(labels):
        return None
    # R quotes all names, and no numbers.
    is_quoted = header.startswith('"') and first_row.startswith('"')
    if is_quoted and first_row.count('"') < 2 * survey.row_length:
        return Alignment(["", *names])

    first = int(labels[0]) if labels[0].isdecimal() else 0
    counts_rows = labels == [str(first + index) for index in range(len(labels))]
    has_no_numbers = not any(is_number(label) or is_time(label) for label in labels)
    if len(labels) > 1 and first < 2 and (counts_rows or has_no_numbers):
        doubt = (
            "the rows have one more cell than there are names, and their first cell is taken for a "
            "row name, as R writes it; names= gives each column its name"
        )
        return Alignment(["", *names], doubt=doubt)
    return None
