"""What the text of a cell means: a number, a time, a missing value or a comment.

A number may have a decimal point or a decimal comma, and the other mark may group its thousands.
So a cell such as 0,5 proves which mark a file uses, while 1,234 is ambiguous.

The patterns here that PyArrow also uses keep to the syntax that Python and RE2 share.
"""

import re
from typing import Literal, NamedTuple

type DecimalMark = Literal[".", ","]

type Row = tuple[int, list[str]]
"""A line's number, counted from 1, and its cells. An empty line has no cells."""

# Cells are plain strings, which are cheap to store and to search in bulk. Control characters, which
# no text table may contain, carry what else is known about a cell.
EXACT = "\x02"
"""The prefix of a number that a workbook stores as one, and that no decimal mark can change."""

COMMENT = "\x03"
"""The prefix of the first cell of a comment."""

CONTINUED = "\x00"
"""The name of a cell that continues the one before it, as a clock time continues its date."""

# A message quotes this many characters of a cell, which fits the placeholders of a workbook.
_MAX_SHOWN_CHARACTERS = 80

_RULE = re.compile(r"[-=_*+ ]{3,}")

_DASHES = ("-", "--", "---", "----", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}")
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "#n/a", "<na>", "null", "none", *_DASHES}
)

# What laboratories write for a value beyond the range of their method.
_BEYOND_LIMIT = re.compile(
    r"[<>≤≥]=? ?(?:[-+.,\d].*|[a-z]{2,4})|n\.?d\.?|n/d|n\.n\.|b\.?d\.?l?\.?|blq|bql|bld|[lu]?lo[dq]"
    r"|over(?:flow)?|ovrflw|not detected",
    re.IGNORECASE,
)

_COMMENT_START = re.compile(
    r"\s*#(?!"  # A hash begins a comment, unless a spreadsheet wrote it:
    r"(?i:n/?[av])\b"  # as a missing value, such as #N/A or the German #NV,
    r"|[¡¿]?[^\W\d][\w/]*[!?]"  # as an error in any language, such as #DIV/0! or #NAME?,
    r"|#+[,;|\t]"  # or as the #### of a column that is too narrow.
    r")"
)

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}"
_DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    rf"|\d{{1,4}}[-/ .]{{0,2}}{_MONTH}[-/ .,]{{0,2}}\d{{2,4}}"
    rf"|{_MONTH}[-/ .]{{1,2}}\d{{1,2}}[-/ .,]{{1,2}}\d{{2,4}}"
)
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?"
# The rest of the cell is not looked at, since `dates` checks it when the column is asked for.
_TIME = re.compile(rf"(?:{_DATE})(?:$|[ T_,].*\d)|(?:\d+ days?,? )?-?{_CLOCK}", re.IGNORECASE)
_DATE_ALONE = re.compile(_DATE, re.IGNORECASE)

# These characters may group thousands with either decimal mark.
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"
_SIGN = "[-+\N{MINUS SIGN}]?"


def _number_pattern(decimal: str, thousands: str) -> str:
    """Return the regular expression of a number with the given marks, in either case."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACERS}]\d{{3}})+)"
    mantissa = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    exponent = rf"(?:[ed]{_SIGN}\d+)?"  # Fortran writes 1.5D+3.
    return rf"(?i:{_SIGN}(?:{mantissa}{exponent}|inf(?:inity)?))"


def _translation(decimal: str, thousands: str) -> dict[int, int | None]:
    """Return the table that respells a number with the given marks as `float` expects it."""
    return str.maketrans(f"{decimal}dD\N{MINUS SIGN}", ".ee-", thousands + _SPACERS)


NUMBER_WITH: dict[DecimalMark, str] = {
    ".": _number_pattern(decimal=".", thousands=","),
    ",": _number_pattern(decimal=",", thousands="."),
}
"""The pattern of a number with each decimal mark."""

ANY_NUMBER = rf"{EXACT}.*|{NUMBER_WITH['.']}|{NUMBER_WITH[',']}"

AMBIGUOUS_NUMBER = rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}(?:[edED].*)?"
"""The pattern of a cell such as 1,234 or 1.234, whose value depends on the decimal mark."""

_ANY_NUMBER = re.compile(ANY_NUMBER, re.ASCII)
_NUMBER_WITH = {mark: re.compile(pattern, re.ASCII) for mark, pattern in NUMBER_WITH.items()}
_TO_PYTHON = {
    ".": _translation(decimal=".", thousands=","),
    ",": _translation(decimal=",", thousands="."),
}


class CellError(Exception):
    """A cell cannot be converted. Whoever knows the file and the column makes an error of it.

    Attributes:
        row: The index of the cell in its column.
        cause: What is wrong, and what the user can do.
    """

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row
        self.cause = cause


class CellDoubt(NamedTuple):
    """A doubt about some cells of a column, given by their indices."""

    rows: list[int]
    cause: str


def quoted(cell: str) -> str:
    """Return a cell as a message shows it."""
    return repr(cell.lstrip(EXACT)[:_MAX_SHOWN_CHARACTERS])


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(cell))


def number_in(cell: str, mark: DecimalMark) -> float | None:
    """Return the value of a cell, or None if it is no number with this decimal mark."""
    if cell.startswith(EXACT):
        return float(cell[1:])
    if _NUMBER_WITH[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    return None


def is_time(cell: str) -> bool:
    """Return whether a cell looks like a date, a clock time or both."""
    return bool(_TIME.match(cell))


def is_date(cell: str) -> bool:
    """Return whether a cell looks like a date without a clock time."""
    return bool(_DATE_ALONE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, has only dashes, or says NA in one of its usual spellings."""
    return cell.casefold() in _MISSING


def is_beyond_limit(cell: str) -> bool:
    """Return whether a cell stands for a value that could not be measured, as ND and <0.05 do."""
    return bool(_BEYOND_LIMIT.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Return whether a cell is text that could be a name or a label, and is no kind of value."""
    return not (is_number(cell) or is_missing(cell) or is_time(cell) or is_beyond_limit(cell))


def is_comment(line: str) -> bool:
    """Return whether a line begins with a # that is not part of a value such as #N/A."""
    return bool(_COMMENT_START.match(line))


def is_content(cells: list[str]) -> bool:
    """Return whether a row is neither empty nor a comment."""
    return bool(cells) and not cells[0].startswith(COMMENT)


def is_rule(cells: list[str]) -> bool:
    """Return whether a row is a line of dashes or the like, as may be drawn below the names."""
    filled = list(filter(None, bare(cells)))
    return all(map(_RULE.fullmatch, filled)) and not all(map(is_missing, filled))


def filled_columns(cells: list[str]) -> list[int]:
    """Return the indices of the filled cells. A row that has any cells has a filled one."""
    return [index for index, cell in enumerate(cells) if cell]


def bare(cells: list[str]) -> list[str]:
    """Return the cells of a row, without the prefix that marks it as a comment."""
    return [cells[0].lstrip(COMMENT), *cells[1:]] if cells else []


def is_wordy(cells: list[str]) -> bool:
    """Return whether a row has some text and no number."""
    cells = bare(cells)
    return not (any(map(is_number, cells)) or all(map(is_missing, cells)) or is_rule(cells))
