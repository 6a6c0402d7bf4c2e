"""Finds the row that names a table's columns, among the titles and settings above the data.

Each row above the first data row is ranked by how well it names the columns that the data use. If
two rows rank the same and nothing sets one apart as a title, the file is refused as ambiguous.
"""

import itertools
from pathlib import Path
from typing import NamedTuple

from pdeflow.errors import InputError
from pdeflow.io.tables.cells import Row, is_content, is_rule, is_wordy
from pdeflow.io.tables.survey import ColumnSurvey


class UnnamedColumnsError(InputError):
    """No line names the columns of a table.

    Attributes:
        count: The number of columns.
    """

    def __init__(self, message: str, count: int = 0) -> None:
        super().__init__(message)
        self.count = count


class HeaderRank(NamedTuple):
    """How well a row would serve as the header. Ranks compare in the order of these fields."""

    fits_data: bool
    named_columns: int
    is_wordy: bool
    is_content: bool


def rank(cells: list[str], survey: ColumnSurvey) -> HeaderRank:
    """Rank a row as a candidate for the header."""
    named = {index for index, cell in enumerate(cells) if cell}
    ends_within_data = max(named, default=-1) < survey.row_length
    reaches_last_column = len(cells) > max(survey.used, default=0)
    if named:
        named.add(0)  # The first column may be an index, which often has no name.
    return HeaderRank(
        fits_data=survey.ragged or (ends_within_data and reaches_last_column),
        named_columns=len(named & survey.used),
        is_wordy=is_wordy(cells),
        is_content=is_content(cells),
    )


def rows_above_data(rows: list[Row], survey: ColumnSurvey) -> list[Row]:
    """Return the rows above the first data row, given the first rows that are not empty.

    Until some row has named all the numeric columns, a misshapen row such as "Gain,100" is taken
    for a setting. From then on, a row whose values are all missing is data too.
    """
    has_names = False
    for index, (_, cells) in enumerate(rows):
        if survey.is_data(cells) and (has_names or not survey.is_misshapen(cells)):
            return rows[:index]
        if has_names and survey.may_be_data(cells) and len(cells) > max(survey.numeric, default=0):
            return rows[:index]
        has_names = has_names or _names_all_numbers(cells, survey)
    return rows


def header_candidates(above_data: list[Row], survey: ColumnSurvey) -> list[Row]:
    """Return the rows that may be the header."""
    candidates = []
    previous: Row | None = None
    for row in above_data:
        if is_wordy(row[1]):
            if not (previous and _gives_units_of(previous, row, survey)):
                candidates.append(row)
            previous = row

    # Names may be numbers too, as in "x, 0, 12, 24". Only the first such row can be the header.
    with_numbers = [
        (line, cells)
        for line, cells in above_data
        if is_content(cells) and not (is_wordy(cells) or is_rule(cells) or survey.is_data(cells))
    ]
    well_shaped = [row for row in with_numbers if not survey.is_misshapen(row[1])]
    return candidates + (well_shaped or with_numbers)[:1]


def best_header(
    file: Path, candidates: list[Row], above_data: list[Row], survey: ColumnSurvey
) -> Row:
    """Return the candidate that names the columns best.

    Args:
        file: The table's path, for error messages.
        candidates: The rows to choose from, of which there is at least one.
        above_data: All rows above the data that are not empty, including the comments.
        survey: What the data rows look like.

    Raises:
        InputError: If two rows can be the header.
    """
    best_rank = max(rank(cells, survey) for _, cells in candidates)
    best = [(line, cells) for line, cells in candidates if rank(cells, survey) == best_rank]
    if not best_rank.is_content:
        return best[-1]  # Among comments, the names stand closest to the data.
    if not survey.numeric:
        return best[0]  # In a table of text, the data rank as high as the names above them.
    # A logger's first reading may be a word, such as "Err".
    best = [row for row in best if not survey.is_dated(row[1])] or best

    for (upper, _), (lower, _) in itertools.pairwise(best):
        # The upper row is a title only if an empty line, and at most comments, set it apart.
        between = [cells for line, cells in above_data if upper < line < lower]
        has_empty_line = len(between) != lower - upper - 1
        if not has_empty_line or any(map(is_content, between)):
            raise InputError(
                f"{file}: line {upper} or line {lower} may name the columns; "
                "choose with header=, and leave out a line below it with skip="
            )
    return best[-1]


def _names_all_numbers(cells: list[str], survey: ColumnSurvey) -> bool:
    named = {index for index, cell in enumerate(cells) if cell} | {0}
    return not survey.is_data(cells) and rank(cells, survey).fits_data and survey.numeric <= named


def _gives_units_of(upper: Row, lower: Row, survey: ColumnSurvey) -> bool:
    """Return whether one row has the units of another, rather than names such as "m" and "s"."""
    (upper_line, names), (lower_line, cells) = upper, lower
    if is_content(cells) and not is_content(names):
        return False
    upper_rank = rank(names, survey)
    lower_rank = rank(cells, survey)
    if upper_rank[:2] < lower_rank[:2]:  # whether they fit the data, and the columns they name
        return False
    if survey.is_common_units(cells):
        return True
    # Names such as "depth, T" have some units among them, and may follow a comment or a gap.
    is_next_row = lower_line == upper_line + 1 and is_content(cells)
    return is_next_row and bool(survey.share_of_units(cells))
