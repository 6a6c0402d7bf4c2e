"""Splits the lines of a text table into cells, and detects the delimiter.

Each candidate is scored by how well it isolates numbers::

    score = sum over the lines of  weight * (cells that are numbers) / (cells with a digit)

The right delimiter leaves nearly every digit in a cell that is a number. A wrong one leaves cells
such as "0.5;1.5".
"""

import csv
import re
import statistics
from collections.abc import Iterator

from pdeflow.io.tables.cells import is_comment, is_number, is_time

BLANKS = " "
"""The delimiter that stands for any run of spaces and tabs."""

# A tie goes to the earlier one. The comma is last, since it may also be a decimal mark.
_CANDIDATES = "\t;|,"

_QUOTED_OR_BARE_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')

# Where blanks part the cells, names with spaces in them are parted at a gap that is wider than a
# space, or else at one that is neither before nor in a unit's brackets.
_WIDE_GAP = r"\s{2,}|\t"
_GAP_BESIDE_UNITS = r"(?<!\s)\s+(?![\s\[(])(?![^\[(]{0,100}[\])])"
# COMSOL continues a name as in "T (K) @ t=0.1, k=2".
_GAP_BESIDE_PARAMETERS = rf"(?<![@,]){_GAP_BESIDE_UNITS}(?!@)"

# A line with words may be a title, so it only breaks ties between the lines without any.
_WORDY_LINE_WEIGHT = 0.01

# Blanks often pad another delimiter, and then score well too. So the other one wins unless its
# score is below this fraction of theirs, as that of a stray character is. This is a heuristic.
_MIN_SCORE_RATIO = 0.2

# "1,5 2,5" may be parted at blanks or at commas. Blanks win if their score exceeds this multiple
# of the commas' score, which gives a near tie to the blanks,
_BLANKS_OVER_COMMAS = 0.95
# or this multiple if some comma is not between digits, which gives a near tie to the commas.
_BLANKS_OVER_LOOSE_COMMAS = 1.05


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without their quotation marks and the blanks around them."""
    if delimiter == BLANKS:
        # str.split is faster, but would also split at a no-break space that groups thousands.
        if line.isascii() and '"' not in line:
            return line.split()
        return [(quoted or bare).strip() for quoted, bare in _QUOTED_OR_BARE_WORD.findall(line)]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return list(map(str.strip, cells))


def spaced_names(line: str) -> Iterator[list[str]]:
    """Yield the ways to split a line at blanks into names that may have spaces in them."""
    yield re.split(_WIDE_GAP, line.strip())
    yield re.split(_GAP_BESIDE_PARAMETERS if " @ " in line else _GAP_BESIDE_UNITS, line.strip())


def detect_delimiter(sample: list[str]) -> str:
    """Return the delimiter of a table, or `BLANKS`, given its first lines that are not empty."""
    lines = [line for line in sample if not is_comment(line)]
    lines_with = {}
    scores = {}
    for candidate in _CANDIDATES:
        lines_with[candidate] = [line for line in lines if candidate in line]
        scores[candidate] = _score(lines_with[candidate], candidate)
    best = max(_CANDIDATES, key=lambda candidate: scores[candidate])
    blanks_score = _score(lines, BLANKS)

    if not blanks_score and not scores[best]:
        # There are no numbers to judge by.
        return max(_CANDIDATES, key=lambda candidate: len(lines_with[candidate]))
    if best == "\t" and _only_numbers_have_tabs(sample):
        return BLANKS
    if 2 * len(lines_with[best]) > len(lines):
        # A serial number on a line of its own must not outweigh the rows with words in them.
        blanks_score = _score(lines_with[best], BLANKS)
    if scores[best] > _MIN_SCORE_RATIO * blanks_score:
        is_decimal_mark = best == "," and _commas_are_decimal(sample, lines_with[","])
        if not is_decimal_mark:
            return best
    # A single column is not split at blanks, so that its name may have spaces.
    return BLANKS if usual_word_count(lines) > 1 else "\t"


def usual_word_count(sample: list[str]) -> int:
    """Return the commonest number of words in the lines that hold numbers, or 0 if none does."""
    rows = [split_line(line, BLANKS) for line in sample if not is_comment(line)]
    counts = [len(words) for words in rows if any(map(is_number, words))]
    return max(statistics.multimode(counts), default=0)


def _only_numbers_have_tabs(sample: list[str]) -> bool:
    """Return whether each line with a tab begins with a number, so that spaces part the names."""
    return all(re.match(r"\s*[-+.]?\d", line) for line in sample if "\t" in line)


def _commas_are_decimal(sample: list[str], lines_with_commas: list[str]) -> bool:
    """Return whether the commas are decimal marks, in columns that blanks part."""
    word_counts = set()
    for line in lines_with_commas:
        if _score([line], BLANKS):
            word_counts.add(len(split_line(line, BLANKS)))

    # Several columns need a line without commas that has a name for each.
    headers = (split_line(line.lstrip("# "), BLANKS) for line in sample if "," not in line)
    if word_counts != {1} and not any(len(names) in word_counts for names in headers):
        return False

    has_loose_comma = any(re.search(r"(?<!\d),|,(?!\d)", line) for line in sample)
    factor = _BLANKS_OVER_LOOSE_COMMAS if has_loose_comma else _BLANKS_OVER_COMMAS
    return _score(lines_with_commas, BLANKS) > factor * _score(lines_with_commas, ",")


def _score(lines: list[str], delimiter: str) -> float:
    score = 0.0
    for line in lines:
        with_digits = [cell for cell in split_line(line, delimiter) if re.search(r"\d", cell)]
        if delimiter not in (",", BLANKS):  # Only these two may cut a time or a number in two.
            with_digits = [cell for cell in with_digits if not is_time(cell)]
        # "1," is a number with a decimal comma, but more likely the remains of "1, 2".
        number_count = sum(is_number(cell) and not cell.endswith(",") for cell in with_digits)
        has_words = re.search(r"[^\W\d]{2}", line)
        weight = _WORDY_LINE_WEIGHT if has_words else 1.0
        score += weight * number_count / max(len(with_digits), 1)
    return score
