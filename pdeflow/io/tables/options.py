"""The options of `read_table`, checked and brought into one form."""

import numbers
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from pdeflow.errors import InputError, flag
from pdeflow.io.tables.cells import DecimalMark, is_missing, number_in


@dataclass(frozen=True)
class Missing:
    """The cells that a user has declared to mean missing.

    Attributes:
        texts: Such cells as text, without their case.
        values: Those that are numbers, which match however they are spelled.
    """

    texts: frozenset[str] = frozenset()
    values: tuple[float, ...] = ()

    def __contains__(self, cell: str) -> bool:
        """Return whether the text of a cell means missing, by custom or as declared."""
        return is_missing(cell) or cell.casefold() in self.texts


@dataclass(frozen=True)
class Options:
    """The options of `read_table`, which describes them."""

    sheet: str | None
    header: int | None
    skip: Collection[int]
    delimiter: str | None
    decimal: DecimalMark | None
    encoding: str | None
    names: list[str] | None
    missing: Missing
    comments: bool | None


def checked_options(
    *,
    sheet: str | None = None,
    header: int | None = None,
    skip: Iterable[int] = (),
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    names: Iterable[str] | None = None,
    missing: Iterable[str | float] | str | float = (),
    comments: bool | None = None,
) -> Options:
    """Return the options that a user has passed to `read_table`.

    Raises:
        InputError: If one is invalid.
    """
    if header is not None and not _is_line_number(header):
        raise InputError(f"header= is the number of a line, counted from 1, not {header!r}")
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
        raise InputError(f"delimiter= is one character, not {delimiter!r}")
    if delimiter in ('"', "\r", "\n"):
        raise InputError(f"delimiter= cannot be {delimiter!r}")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal= is "." or ",", not {decimal!r}')
    return Options(
        sheet=sheet,
        header=header,
        skip=_line_numbers(skip),
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        names=None if names is None else _names(names),
        missing=_missing(missing, decimal),
        comments=None if comments is None else flag("comments=", comments),
    )


def _is_line_number(number: object) -> bool:
    if isinstance(number, bool) or not isinstance(number, int | np.integer):
        return False
    return int(number) > 0


def _line_numbers(skip: Iterable[int]) -> Collection[int]:
    """Check `skip`, which may be an iterator. A range is kept, since it may be long."""
    if isinstance(skip, range) and skip.step > 0 and skip.start > 0:
        return skip
    if isinstance(skip, Iterable):
        lines = list(skip)
        if all(map(_is_line_number, lines)):
            return set(lines)
    raise InputError(f"skip= is a list of line numbers, counted from 1, not {skip!r}")


def _names(names: Iterable[str]) -> list[str]:
    is_ordered = isinstance(names, Iterable) and not isinstance(names, str | set | frozenset)
    listed = list(names) if is_ordered else []
    if not any(listed) or not all(isinstance(name, str) and name.isprintable() for name in listed):
        raise InputError(f'names= has a name for each column, as in ["t", "c"], not {names!r}')
    return [str(name) for name in listed]


def _missing(missing: Iterable[str | float] | str | float, decimal: DecimalMark | None) -> Missing:
    is_single = isinstance(missing, str) or not isinstance(missing, Iterable)
    entries: list[object] = [missing] if is_single else list(missing)  # type: ignore[arg-type]
    texts = set()
    values = []
    for entry in entries:
        if isinstance(entry, str):
            texts.add(entry.strip().casefold())
            value = number_in(entry.strip(), decimal or ("," if "," in entry else "."))
            if value is not None:
                values.append(value)
        elif isinstance(entry, numbers.Real) and not isinstance(entry, bool):
            values.append(float(entry))
        else:
            raise InputError(f'missing= lists texts or numbers, as in ["ND", -9999], not {entry!r}')
    return Missing(frozenset(texts), tuple(values))
