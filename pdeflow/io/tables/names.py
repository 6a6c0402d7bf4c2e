"""Finds the column that a user means by a name.

A name may differ from the column's in its case, spaces and underscores, and may lack the unit. In a
word, the case hardly matters. In a symbol it does, since t is a time and T a temperature.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable

from pdeflow.io.tables.units import is_common_unit, split_unit

# One or two letters, with perhaps a number or a subscript.
_SYMBOL = re.compile(r"[^\W\d_]{1,2}(?:[ _]?\d+)?|[^\W\d_]_\w+")
# A single letter is another quantity in its other case, unless it is a coordinate. So is a t
# with a prefix or a subscript.
_CASED_SYMBOL = re.compile(r"(?![xyzXYZ])[^\W\d_](?:[ _]?\d+)?|[dΔ]?[tT](?:_\w+|max|min)?")


def matching_columns(name: str, columns: list[str]) -> list[int]:
    """Return the indices of the columns that match a name, by the strictest rule that any does."""
    exact = [index for index, column in enumerate(columns) if column == name]
    if exact:
        return exact

    spellings = (_compact, _folded)
    parts = (_whole, _before_common_unit, _before_any_unit)
    rules: list[tuple[Callable[[str], str], Callable[[str], str]]]
    if _SYMBOL.fullmatch(name.strip()):
        rules = list(itertools.product(spellings, parts))
    else:
        rules = [(spelling, part) for part in parts for spelling in spellings]
    for spelling, part in rules:
        wanted = spelling(name)
        matches = [at for at, column in enumerate(columns) if spelling(part(column)) == wanted]
        if matches:
            return matches
    return []


def differs_in_meaning(name: str, column: str) -> bool:
    """Return whether a name matches a column only by a case that changes a symbol or a unit."""
    quantity, unit = split_unit(name)
    column_quantity, column_unit = split_unit(column)
    if _CASED_SYMBOL.fullmatch(quantity) and _compact(quantity) != _compact(column_quantity):
        return True
    are_units = is_common_unit(unit) and is_common_unit(column_unit)
    return are_units and _compact(unit) != _compact(column_unit)


def _compact(name: str) -> str:
    """Return a name without its spaces, underscores, invisible characters and stray marks."""
    normal = unicodedata.normalize("NFKC", name)
    # A comment's mark may stand before the first name, and a comma after names that blanks part.
    unmarked = re.sub(r"^(?:[%#*] +|! *)(?=\w)|(?<=[\w)\]]),$", "", normal)
    return re.sub(r"[\s_\u200b\ufeff]+", "", unmarked)


def _folded(name: str) -> str:
    return _compact(name).casefold()


def _whole(column: str) -> str:
    return column


def _before_common_unit(column: str) -> str:
    quantity, unit = split_unit(column)
    return quantity if is_common_unit(unit) else column


def _before_any_unit(column: str) -> str:
    return split_unit(column)[0]
