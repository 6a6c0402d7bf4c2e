"""`read_table`: columns of numbers from a text file."""

import codecs
import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.errors import InputError, unknown_name
from pdeflow.io.files import PathLike, existing_file

if TYPE_CHECKING:
    from pdeflow.core.arrays import Array

_MISSING = frozenset({"", "na", "n/a", "nan", "#n/a", "null", "none"})
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Table:
    """Named columns: `table["x"]` is one of them, and `table["x", "y"]` a matrix of several.

    Names match whatever their case and outer spaces. An empty or NA cell is NaN.
    """

    def __init__(
        self, path: Path, columns: list[str], rows: dict[int, list[str]], decimal_commas: bool
    ) -> None:
        self.columns = columns
        self._path, self._rows, self._decimal_commas = path, rows, decimal_commas

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def __repr__(self) -> str:
        return f"<Table {self._path}: {len(self)} rows of {', '.join(self.columns)}>"

    def __getitem__(self, names: str | tuple[str, ...] | list[str]) -> "Array":
        if isinstance(names, tuple | list):
            return np.column_stack([self[name] for name in names])
        matches = self._matches(names)
        if not matches:
            raise unknown_name("column", names, self.columns, str(self._path))
        if len(matches) > 1:
            raise InputError(f"{self._path} has {len(matches)} columns named {names!r}")
        return self._numbers(matches[0])

    def _matches(self, name: str) -> list[int]:
        exact = [index for index, column in enumerate(self.columns) if column == name]
        wanted = str(name).strip().casefold()
        return exact or [i for i, column in enumerate(self.columns) if column.casefold() == wanted]

    def _numbers(self, index: int) -> "Array":
        cells = {line: row[index] for line, row in self._rows.items()}
        commas = self._decimal_commas and any("," in cell for cell in cells.values())
        if commas and all(re.fullmatch(r"(-?[1-9]\d{0,2}(,\d{3})?|0)?", c) for c in cells.values()):
            line, cell = next(item for item in cells.items() if "," in item[1])
            raise self._refusal(
                line, index, f"the comma in {cell!r} may mark decimals or thousands"
            )
        numbers = np.full(len(cells), math.nan)
        for row, (line, cell) in enumerate(cells.items()):
            if cell.casefold() in _MISSING:
                continue
            if commas and "." in cell:
                raise self._refusal(line, index, f"{cell!r} has a point, but the column has commas")
            text = (cell.replace(",", ".") if commas else cell).replace("\N{MINUS SIGN}", "-")
            if not _NUMBER.fullmatch(text):
                raise self._refusal(line, index, f"{cell!r} is not a number")
            numbers[row] = float(text)
        return numbers

    def _refusal(self, line: int, index: int, cause: str) -> InputError:
        return InputError(f"{self._path}, line {line}, column {self.columns[index]!r}: {cause}")


def read_table(path: PathLike) -> Table:
    """Read a table whose first row names the columns.

    Commas, semicolons, tabs or spaces may separate them. Empty lines and lines that begin with #
    are skipped.
    """
    file = existing_file(path, "table")
    lines = [(n, line) for n, line in enumerate(_text(file).split("\n"), 1) if _has_content(line)]
    if len(lines) < 2:
        raise InputError(f"{file} has no data: it needs a line of column names and rows below it")
    delimiter = _delimiter(lines[0][1], lines[1][1])
    (first_line, columns), *rows = _split(file, lines, delimiter)
    if all(_NUMBER.fullmatch(name) for name in columns if name):
        raise InputError(f"{file}, line {first_line}: the first row must name the columns")
    while not columns[-1] and not any(any(row[len(columns) - 1 :]) for _, row in rows):
        columns.pop()
    for line, row in rows:
        if len(row) < len(columns) or any(row[len(columns) :]):
            raise InputError(
                f"{file}, line {line}: {len(row)} cells, but line {first_line} names "
                f"{len(columns)} column{'s' * (len(columns) > 1)} ({', '.join(columns)})"
            )
    return Table(file, columns, dict(rows), decimal_commas=delimiter != ",")


def _text(file: Path) -> str:
    try:
        raw = file.read_bytes()
        encoding = next(
            (name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig"
        )
        if encoding == "utf-8-sig" and b"\0" in raw:
            raise InputError(f"{file} is not a text table; save it as CSV in UTF-8")
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{file}, line {line}: not UTF-8 text; save it as CSV in UTF-8") from None


def _has_content(line: str) -> bool:
    text = line.strip()
    return bool(text.strip(',;" \t')) and not (text[0] == "#" and text[:4].casefold() != "#n/a")


def _delimiter(header: str, first_row: str) -> str | None:
    unquoted = re.sub(r'"[^"]*"', "_", header).strip()
    found = [each for each in "\t;," if each in unquoted]
    confirmed = [each for each in found if each in first_row]
    if found:
        return (confirmed or found)[0]
    return None if len(first_row.split()) > 1 else ","


def _split(
    file: Path, lines: list[tuple[int, str]], delimiter: str | None
) -> Iterator[tuple[int, list[str]]]:
    texts = (line if delimiter else line.strip().expandtabs(1) for _, line in lines)
    reader = csv.reader(
        (text + "\n" for text in texts), delimiter=delimiter or " ", skipinitialspace=True
    )
    consumed = 0
    try:
        for cells in reader:
            yield lines[consumed][0], [cell.strip() for cell in cells]
            consumed = reader.line_num
    except csv.Error as error:
        raise InputError(f"{file}, line {lines[consumed][0]}: {error}") from None
