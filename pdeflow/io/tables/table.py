"""`read_table`: named columns of numbers, times and text from a text file or a workbook."""

import datetime
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import numpy as np

from pdeflow.errors import InputError, unknown_name
from pdeflow.io.files import PathLike, existing_file, warn
from pdeflow.io.tables.cells import DecimalMark
from pdeflow.io.tables.contents import Contents, NamedColumn
from pdeflow.io.tables.dates import SECONDS_PER
from pdeflow.io.tables.names import differs_in_meaning, matching_columns
from pdeflow.io.tables.options import checked_options
from pdeflow.io.tables.reader import read_contents
from pdeflow.io.tables.times import checked_origin

if TYPE_CHECKING:  # Importing anything from core loads DOLFINx.
    from pdeflow.core.arrays import Array


class Table:
    """The named columns of a file, as `read_table` returns them.

    `table["x"]` is a column of numbers, and `table["x", "y"]` is a matrix of several. `times` and
    `text` give the other kinds of column. `len(table)` is the number of data rows, and
    `"x" in table` tells whether there is such a column.

    A name need not have the column's spaces, underscores and unit, so that `"x"` finds `x (µm)`.
    Nor need it have its case, but a column with the same case comes first, and `"t"` finds `T` only
    with a warning. Units are never converted.

    A column is converted only when it is asked for, so a flaw in another does no harm.

    Attributes:
        columns: The names of the columns, in the file's order and spelling. A column that has
            values but no name is listed as the empty string.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._path = contents.remarks.file
        self.columns = [column.name for column in contents.columns]

    def __len__(self) -> int:
        """Return the number of data rows."""
        return len(self._contents.lines)

    def __contains__(self, name: str) -> bool:
        """Return whether some column matches the name."""
        return bool(matching_columns(str(name), self.columns))

    def __repr__(self) -> str:
        return f"<Table {self._path}: {len(self)} rows of {', '.join(self.columns)}>"

    def __getitem__(self, names: str | tuple[str, ...] | list[str]) -> "Array":
        """Return one column, or several side by side, as numbers.

        A value such as -9999, which may stand for a missing one, is kept with a warning.

        Args:
            names: The name of a column, or a tuple or list of names.

        Returns:
            A new array of floats, of shape (rows,) for a name and (rows, len(names)) for a tuple
            or list. A missing value gives NaN.

        Raises:
            InputError: If a name matches no column or several, if a cell is not a number, or if
                the file does not settle the decimal mark. The message names the cell's line.
        """
        if isinstance(names, tuple | list):
            return np.column_stack([self[name] for name in names])
        values, doubts = self._contents.numbers(self._column(names))
        for doubt in doubts:
            warn(doubt)
        return values

    def times(
        self,
        name: str | tuple[str, ...] | list[str],
        unit: Literal["s", "min", "h", "d"] = "s",
        since: str | datetime.date | None = None,
        *,
        order: Literal["dmy", "mdy", "ymd", "hm", "ms"] | None = None,
    ) -> "Array":
        """Return a column of dates, clock times or durations as numbers.

        Args:
            name: The name of the column, or those of several that belong together, as in
                `("Date", "Time")`.
            unit: The unit of the result: "s", "min", "h" or "d".
            since: The moment that becomes zero, as an ISO date such as "2024-03-01 08:00", or as a
                clock time if the column has no dates. By default it is the first row's. Without a
                zone, it has that of the first row. Durations keep their own zero.
            order: The order of day, month and year, such as "dmy", if the column does not settle
                it. For a column such as 12:30, "hm" means hours and minutes, and "ms" means
                minutes and seconds.

        Returns:
            A new array of floats, with NaN for a missing value.

        Raises:
            InputError: If a cell is no time, or if the column does not settle the order.

        Example:
            Count the hours from the midnight before a logger was started::

                hours = table.times("TIMESTAMP", unit="h", since="2024-03-01")
        """
        if not isinstance(unit, str) or unit not in SECONDS_PER:
            raise unknown_name("unit", unit, SECONDS_PER)
        names = name if isinstance(name, tuple | list) and name else [name]
        columns = [self._column(entry) for entry in names]
        seconds, doubts = self._contents.seconds(columns, checked_origin(since), order)
        for doubt in doubts:
            warn(doubt)
        return seconds / SECONDS_PER[unit]

    def text(self, name: str) -> np.ndarray:
        """Return a column as it is written, as an array of strings.

        Args:
            name: The name of the column.

        Example:
            Choose the rows of one condition in a long table::

                control = table.text("condition") == "control"
                signal = table["signal"][control]
        """
        return np.array(self._contents.strings(self._column(name)), dtype=np.dtypes.StringDType())

    def _column(self, name: object) -> NamedColumn:
        matches = matching_columns(str(name), self.columns)
        if not matches:
            raise self._unknown_column_error(name)
        if len(matches) > 1:
            found = [self.columns[index] for index in matches]
            choice = f"choose from {', '.join(found)}" if len(set(found)) > 1 else "pass names="
            raise InputError(f"{self._path} has {len(matches)} columns named {name!r}; {choice}")
        column = self._contents.columns[matches[0]]
        if differs_in_meaning(str(name), column.name):
            warn(
                f"{self._path} has no column {name!r}, and {column.name!r} is taken for it, though "
                f"its case differs; if that is the one, ask for {column.name!r}"
            )
        return column

    def _unknown_column_error(self, name: object) -> InputError:
        error = unknown_name("column", name, self.columns, str(self._path))
        line = self._contents.header_line
        if line is None:
            return error
        advice = f"from line {line}; header= chooses another, and names= replaces them"
        text = self._contents.text
        if text and text.source.guessed_code_page and not "".join(self.columns).isascii():
            advice += "; encoding= chooses another code page than cp1252"
        return InputError(f"{error} ({advice})")


def read_table(
    path: PathLike,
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
) -> Table:
    """Read named columns from CSV, TSV, columns between spaces, or an xlsx workbook.

    The format is detected from the file's contents. Titles, comments, a row of units, empty rows,
    summaries and footers are passed over, as `pdeflow inspect FILE` shows. The options are needed
    only where a file is ambiguous, and then an error or a warning names the one to give.

    A workbook gives the stored results of its formulas. A number that is merged over several cells,
    and a formula that was never calculated, are refused when their column is asked for.

    This function is not collective, and needs no DOLFINx. Each rank that calls it reads the whole
    file.

    Args:
        path: The file to read.
        sheet: The name of a workbook's sheet, in any case. The default is the only visible sheet
            that has numbers.
        header: The number of the line, or of the sheet's row, that names the columns, counted
            from 1. By default it is detected.
        skip: The numbers of the lines to leave out, counted from 1.
        delimiter: The character between the cells of a text file, where a space stands for any
            run of blanks. By default a comma, a semicolon, a tab, a bar or blanks are detected.
        decimal: The decimal mark, "." or ",". The other may then group thousands. By default it
            is detected for each column. It does not affect what a workbook stores as numbers.
        encoding: The encoding of a text file, such as "cp1251". By default UTF-8, UTF-16 and
            UTF-32 are detected, and any other file is read as cp1252.
        names: A name for each column, for a file that has none. They replace any that it has.
        missing: Further cells that mean missing, as texts such as "ND" or numbers such as -9999.
        comments: Whether the lines of a text file that begin with # are comments. By default they
            are, with a warning if they look like the rows of samples named #1, #2 and so on.

    Returns:
        A `Table`, in which `table["x"]` is a column of floats and `table["x", "y"]` a matrix.

    Raises:
        InputError: If an option is invalid, or if the file is absent, damaged, ambiguous, without
            data or too large.

    Example:
        Read the positions of some sensors and their signals::

            table = pf.read_table("sensors.csv")
            points = pf.Points(table["x", "y"])
            signal = table["signal"]
    """
    file = existing_file(path, "table")
    options = checked_options(
        sheet=sheet,
        header=header,
        skip=skip,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        names=names,
        missing=missing,
        comments=comments,
    )
    contents = read_contents(file, options)
    for doubt in contents.remarks.doubts:
        warn(doubt)
    return Table(contents)
