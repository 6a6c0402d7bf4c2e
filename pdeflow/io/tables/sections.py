"""Recognizes what may follow a table's data: a further table, a list of settings, or prose."""

import itertools
import re

from pdeflow.io.tables.cells import Row, filled_columns, is_missing, is_number, is_word, is_wordy
from pdeflow.io.tables.layout import Layout

# Prose begins with a word or a label that more text follows, or with the word "end".
_PROSE = re.compile(r"\W*([^\W\d]{2,}\W* +\S|[^\W\d]\S*: +\S|end\b)", re.IGNORECASE)
_END_MARK = re.compile(r"\W*(end|eof)(\b|_)\D*", re.IGNORECASE)


def is_prose(cells: list[str], layout: Layout) -> bool:
    """Return whether a row is prose, which is a footer if an empty line is above it."""
    filled = filled_columns(cells)
    words = cells[filled[0] : filled[-1] + 1]
    if any(is_number(word) or is_missing(word) for word in words):
        return False
    fills_all_columns = len(words) > 1 and len(words) == len(layout.names)
    if fills_all_columns and not words[0].endswith(":"):
        return False
    return bool(_PROSE.match(" ".join(words)))


def is_end_mark(cells: list[str], layout: Layout) -> bool:
    """Return whether a row says no more than that the data end, where a value would have to be."""
    is_misplaced = _has_wrong_length(cells, layout) or 0 in layout.survey.numeric
    says_end = _END_MARK.fullmatch(" ".join(cells))
    return bool(says_end) and is_wordy(cells) and is_misplaced


def is_setting(cells: list[str], layout: Layout) -> bool:
    """Return whether a row begins with a word, and cannot be a row of the table."""
    survey = layout.survey
    first = filled_columns(cells)[0]
    if not is_word(cells[first]):
        return False
    if _has_wrong_length(cells, layout):
        return True
    is_text_column = first in survey.used - survey.numeric - survey.timed
    return not is_text_column and (survey.is_misshapen(cells) or is_wordy(cells))


def is_other_section(rows: list[Row], layout: Layout) -> bool:
    """Return whether some rows below a gap all do not fit, and are more than prose or one word."""
    others = [cells for _, cells in rows if not is_prose(cells, layout)]
    has_values = any(len(set(cells) - {""}) > 1 and not is_wordy(cells) for cells in others)
    has_title = is_wordy(rows[0][1]) and is_setting(rows[0][1], layout)

    def fits(cells: list[str]) -> bool:
        is_shorter = layout.is_padded and layout.survey.is_misshapen(cells)
        has_other_shape = is_shorter or _has_wrong_length(cells, layout)
        return not (is_setting(cells, layout) or (has_title and has_other_shape))

    return (has_values or len(others) > 1) and not any(map(fits, others))


def further_header(rows: list[Row], layout: Layout) -> int | None:
    """Return the line that names a further table, if some rows below a gap begin one."""
    heading: Row | None = None
    for row, (_, following) in itertools.pairwise(rows):
        cells = row[1]
        if not is_wordy(cells):
            if not is_setting(cells, layout):
                return None
            continue
        # Of a title, the names and the units, the names are the first that are the fullest.
        if heading is None or len(_words(cells)) > len(_words(heading[1])):
            heading = row
        if not is_wordy(following):
            if _names_columns(heading[1], following, layout):
                return heading[0]
            heading = None
    return None


def _has_wrong_length(cells: list[str], layout: Layout) -> bool:
    return not layout.is_padded and len(cells) not in (len(layout.names), layout.survey.row_length)


def _names_columns(cells: list[str], first_row: list[str], layout: Layout) -> bool:
    """Return whether a row of words names some columns, rather than being a damaged row."""
    words = _words(cells)
    if len(words) < min(2, len(layout.names)) or not any(map(is_number, first_row)):
        return False
    own_names = {name.casefold() for name in layout.names}
    if any(word.casefold() in own_names for word in words):
        return True
    in_numeric_columns = [cell for at, cell in enumerate(cells) if at in layout.survey.numeric]
    has_other_length = len(cells) == len(first_row) and len(cells) != layout.survey.row_length
    return has_other_length or len(_words(in_numeric_columns)) > 1


def _words(cells: list[str]) -> set[str]:
    """Return the different cells that could be names, as a spreadsheet's errors cannot."""
    return {cell for cell in cells if is_word(cell) and cell[0] not in "#<"}
