"""The rows of a table in an xlsx workbook.

A workbook is a zip archive of XML parts. openpyxl reads the list of sheets, the shared text and the
styles here, and the cells of a sheet in `xlsx_sheet`.
"""

import datetime
import re
import warnings
import zipfile
from collections.abc import Collection, Generator, Iterator
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.xml.constants import ARC_CONTENT_TYPES, ARC_STYLE

from pdeflow.errors import InputError, unknown_name
from pdeflow.io import limits
from pdeflow.io.tables.cells import Row, is_number
from pdeflow.io.tables.xlsx_dates import Calendar
from pdeflow.io.tables.xlsx_sheet import SharedParts, read_sheet

# The parts of the archive that are streamed or never opened. Any other may be loaded whole.
_NEVER_LOADED = re.compile(r"(worksheets|media)/[^/]*$|calcChain")


def sheet_rows(file: Path, sheet: str | None, skip: Collection[int]) -> Generator[Row]:
    """Yield the rows of a sheet, with a single empty row for each gap between them.

    Args:
        file: The workbook.
        sheet: The sheet's name, in any case, or None for the only visible sheet with numbers.
        skip: The numbers of the rows to leave out, counted from 1.
    """
    with file.open("rb") as stream:
        workbook = _Workbook(file, stream)
        expected = 1
        for number, cells in workbook.rows(workbook.choose_sheet(sheet)):
            if number > expected and expected not in skip:
                yield expected, []
            if number not in skip:
                yield number, cells
            expected = number + 1


class _Workbook:
    """An open workbook, with everything loaded but the cells."""

    def __init__(self, file: Path, stream: BinaryIO) -> None:
        self._file = file
        self._archive = zipfile.ZipFile(stream)
        self._check_archive()

        # openpyxl warns of the features that it does not support, and none of them holds values.
        with warnings.catch_warnings(action="ignore"):
            reader = ExcelReader(stream, read_only=True, keep_links=False)
            reader.read_manifest()
            reader.read_strings()
            reader.read_workbook()
            sheets = list(reader.parser.find_sheets())
            calendar = self._calendar(reader.wb.epoch)

        self._part_by_name = {sheet.name: str(link.target) for sheet, link in sheets}
        self._visible_names = [sheet.name for sheet, _ in sheets if sheet.state == "visible"]
        # openpyxl's own value for this setting is true by default, so the XML has to be searched.
        settings = self._archive.read(reader.parser.workbook_part_name)
        self._shared = SharedParts(
            strings=reader.shared_strings,
            calendar=calendar,
            uncalculated=bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings)),
        )

    def choose_sheet(self, name: str | None) -> str:
        """Return the name of the sheet to read, as the workbook spells it."""
        names = list(self._part_by_name)
        if name is not None:
            for candidate in names:
                if candidate.casefold() == str(name).casefold():
                    return str(candidate)
            raise unknown_name("sheet", name, names, str(self._file))

        if len(names) > 1:
            with_numbers = [sheet for sheet in self._visible_names if self._has_numbers(sheet)]
            if len(with_numbers) > 1:
                listed = ", ".join(map(repr, with_numbers))
                raise InputError(f"{self._file} has the sheets {listed}; choose with sheet=")
            if with_numbers:
                return str(with_numbers[0])
        return str(names[0])

    def rows(self, sheet: str) -> Iterator[Row]:
        """Iterate over the rows that are stored for the sheet of this name."""
        return read_sheet(self._file, self._archive, self._part_by_name[sheet], self._shared)

    def _has_numbers(self, sheet: str) -> bool:
        return any(any(map(is_number, cells)) for _, cells in self.rows(sheet))

    def _check_archive(self) -> None:
        """Refuse a zip archive that is no workbook, or that unpacks to more than the limits."""
        # zipfile unpacks no more than the size that an entry states, so it cannot understate.
        sizes = {entry.filename: entry.file_size for entry in self._archive.infolist()}
        if ARC_CONTENT_TYPES not in sizes:
            raise InputError(
                f"{self._file} is not a text table or an xlsx workbook; save it as one"
            )
        limits.XLSX_BYTES.check(sum(sizes.values()), self._file)
        loaded = sum(size for part, size in sizes.items() if not _NEVER_LOADED.search(part))
        limits.XLSX_SHARED_BYTES.check(loaded, self._file)

    def _calendar(self, epoch: datetime.datetime) -> Calendar:
        if ARC_STYLE not in self._archive.namelist():
            return Calendar(epoch, date_styles=set(), duration_styles=set())
        styles = Stylesheet.from_tree(ElementTree.fromstring(self._archive.read(ARC_STYLE)))
        return Calendar(epoch, set(styles.date_formats), set(styles.timedelta_formats))
