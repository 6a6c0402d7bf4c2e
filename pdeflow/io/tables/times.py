"""Converts a column of dates, clock times or durations to seconds."""

import datetime
import functools
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.errors import InputError, unknown_name
from pdeflow.io.tables.cells import CellDoubt, CellError, is_number, quoted
from pdeflow.io.tables.dates import (
    DATE_ORDERS,
    SECONDS_PER,
    Clock,
    day_number,
    read_clock,
    read_duration,
    split_date,
)
from pdeflow.io.tables.zones import zone_offset

if TYPE_CHECKING:  # Importing anything from core loads DOLFINx.
    from pdeflow.core.arrays import Array

_ORDERS = (*DATE_ORDERS, "hm", "ms")
_ORDER_WORDS = {"dmy": "the day first", "mdy": "the month first", "ymd": "the year first"}

_STATED_ORDERS = {
    "ms": re.compile(r"(?<![:a-z])(mm?|min):(ss?|sec)\b", re.IGNORECASE),
    "hm": re.compile(r"(?<![:a-z])(hh?|hr):(mm?|min)\b(?!:)", re.IGNORECASE),
}
_NAME_OF_DURATION = re.compile(r"elapsed|duration|stopwatch", re.IGNORECASE)

_HOUR = SECONDS_PER["h"]
_DAY = SECONDS_PER["d"]

# Few experiments begin at night, so a first reading before this may be that of a stopwatch.
_DAWN = 6 * _HOUR

# A step back is one across midnight if, taken so, it is at most this multiple of the longest step.
_MAX_MIDNIGHT_STEP = 2

# No date or duration is longer, and a longer cell would only slow down the patterns.
_MAX_CHARACTERS = 80

type Origin = datetime.datetime | datetime.time | None


def checked_origin(since: object) -> Origin:
    """Return the moment that a user has passed as `since`."""
    if since is None or isinstance(since, datetime.datetime | datetime.time):
        return since
    if isinstance(since, str | datetime.date | np.datetime64):
        for kind in (datetime.datetime, datetime.time):
            # Without a colon, Python would take a year for an hour and a minute.
            if kind is datetime.datetime or ":" in str(since):
                try:
                    return kind.fromisoformat(str(since).strip())
                except ValueError:
                    continue
    raise InputError(f'since= is an ISO date, such as "2024-03-01 08:00", not {since!r}')


class TimeReader:
    """The conversion of one column.

    Args:
        cells: The cells, with an empty string for each missing one.
        since: The moment that becomes zero, or None for the first row's.
        order: The order of the parts of a date or a short clock time, or None to find it.
        heading: The column's name and unit, which may say what its clock times are.

    Attributes:
        seconds: The time of each row, with NaN for the missing ones.
        doubts: What is in doubt.

    Raises:
        CellError: If a cell is no time, or if the column does not settle how to read it.
    """

    def __init__(
        self, cells: Iterable[str], since: Origin, order: str | None, heading: str
    ) -> None:
        if order is not None and order not in _ORDERS:
            raise unknown_name("order", order, _ORDERS)
        self._since = since
        stated = (name for name, pattern in _STATED_ORDERS.items() if pattern.search(heading))
        self._order = order or next(stated, None)
        self._is_elapsed = bool(_NAME_OF_DURATION.search(heading))
        self.doubts: list[CellDoubt] = []

        every_cell = list(cells)
        self._rows = [row for row, cell in enumerate(every_cell) if cell]
        # Some locales put a no-break space before AM and PM, and C pads a day with a second space.
        self._cells = [" ".join(every_cell[row][:_MAX_CHARACTERS].split()) for row in self._rows]
        self.seconds = np.full(len(every_cell), np.nan)
        if self._cells:
            has_dates = split_date(self._cells[0]) and read_duration(self._cells[0]) is None
            self.seconds[self._rows] = self._from_dates() if has_dates else self._from_clocks()

    def _error(self, index: int, cause: str) -> CellError:
        return CellError(self._rows[index], f"{quoted(self._cells[index])} {cause}")

    def _doubt(self, index: int, cause: str) -> None:
        self.doubts.append(CellDoubt([self._rows[index]], f"{quoted(self._cells[index])} {cause}"))

    def _unreadable(self, index: int, expected: str) -> CellError:
        if index == 0 and is_number(self._cells[0]):
            return self._error(0, "is a number, and no date; table[name] gives the numbers")
        if index == 0:
            expected = "a date, a clock time or a duration"
        shown = quoted(self._cells[index])
        return self._error(index, f"is not {expected}; if it is missing, pass missing=[{shown}]")

    def _from_dates(self) -> "Array":
        if isinstance(self._since, datetime.time):
            raise self._error(0, "has a date, so since= needs one too")
        # A record has few different dates and few different clock times.
        clock_in = functools.cache(functools.partial(read_clock, after_date=True))
        date_indices: dict[tuple[str, ...], int] = {}
        dates = []
        clocks = []
        for index, cell in enumerate(self._cells):
            parts, rest = split_date(cell) or ((), "")
            clock = clock_in(rest)
            if not parts or clock is None:
                raise self._unreadable(index, "a date, as the first row's is")
            dates.append(date_indices.setdefault(parts, len(date_indices)))
            clocks.append(clock)

        day_numbers = self._day_numbers(list(date_indices), dates)[dates]
        on_clock = np.array([clock.seconds for clock in clocks])
        offsets = self._zone_offsets(clocks)
        # Days are subtracted before they become seconds, which keeps the fractions of a second.
        if self._since is None:
            origin_day, origin = day_numbers[0], on_clock[0] - offsets[0]
        else:
            origin_day, origin = self._since.toordinal(), self._origin_on_clock(clocks, offsets)
        seconds: Array = (day_numbers - origin_day) * _DAY + (on_clock - offsets - origin)
        if not clocks[0].zone:
            self._doubt_end_of_summer_time(seconds, on_clock)
        self._doubt_twelve_hours(seconds, on_clock)
        self._doubt_converted_dates(list(date_indices), dates)
        return seconds

    def _day_numbers(self, distinct: list[tuple[str, ...]], dates: list[int]) -> "Array":
        """Return the number of each distinct date's day, in the order that the column settles."""
        orders = [self._order] if self._order in DATE_ORDERS else DATE_ORDERS
        readings = {}
        failures = []
        for order in orders:
            days = [day_number(parts, order) for parts in distinct]
            if None in days:
                failures.append(days.index(None))
            else:
                readings[order] = np.array(days, dtype=float)
        if not readings:
            cause = f"with order={self._order!r}" if len(orders) == 1 else "in any order"
            raise self._error(dates.index(max(failures)), f"is no date {cause} that fits all rows")

        def outcome(order: str) -> tuple[float, ...]:
            days = readings[order]
            return tuple(days - (days[0] if self._since is None else 0))

        if len(set(map(outcome, readings))) == 1:
            return next(iter(readings.values()))
        # A year of two digits hardly ever comes first, and points hardly ever follow a month.
        likely = [order for order in readings if order != "ymd"]
        if "dmy" in likely and "." in self._cells[0][: len(distinct[0][0]) + 1]:
            likely = ["dmy"]
        choices = " or ".join(f'order="{order}"' for order in readings)
        if "ymd" in readings and np.ptp(readings["ymd"]) < np.ptp(readings[likely[0]]):
            raise self._error(
                0, f"may have the year first or last, as may all rows; pass {choices}"
            )
        if len(set(map(outcome, likely))) > 1:
            raise self._error(
                0, f"may have the day or the month first, as may all rows; pass {choices}"
            )
        self._doubt(
            0, f"is read with {_ORDER_WORDS[likely[0]]}, which no row proves; pass {choices}"
        )
        return readings[likely[0]]

    def _zone_offsets(self, clocks: list[Clock]) -> "Array":
        """Return each row's offset from UTC, or zeros if all rows share an unknown zone."""
        zones = [clock.zone for clock in clocks]
        distinct = set(zones)
        offsets = {zone: zone_offset(zone, distinct) for zone in distinct}
        if len(distinct) == 1:
            return np.full(len(zones), offsets[zones[0]] or 0.0)
        for index, zone in enumerate(zones):
            if offsets[zone] is None:
                cause = "has a zone that is not known" if zone else "has no zone"
                raise self._error(
                    index, f"{cause}, and other rows have another; write it as +01:00"
                )
        return np.array([offsets[zone] for zone in zones], dtype=float)

    def _origin_on_clock(self, clocks: list[Clock], offsets: "Array") -> float:
        """Return the seconds of `since` after midnight in UTC. By default it has the first zone."""
        since = self._since
        assert since is not None
        seconds = since.hour * _HOUR + since.minute * 60 + since.second + since.microsecond / 1e6
        own_offset = since.utcoffset()
        if own_offset is None:
            return float(seconds - offsets[0])
        if zone_offset(clocks[0].zone, {clock.zone for clock in clocks}) is None:
            raise self._error(0, "has no known zone, so since= must have none either")
        return seconds - own_offset.total_seconds()

    def _doubt_end_of_summer_time(self, seconds: "Array", on_clock: "Array") -> None:
        steps = np.diff(seconds)
        is_at_night = (on_clock[1:] >= _HOUR) & (on_clock[1:] <= 3 * _HOUR)
        # An hourly record repeats one time, but a table of replicates repeats them all.
        is_back = steps <= 0
        suspects = np.flatnonzero(is_back & (steps > -_HOUR) & is_at_night)
        if len(suspects) and len(suspects) == is_back.sum():
            self._doubt(
                suspects[0] + 1,
                "is not after the row above, as when summer time ends; the times are read as they "
                "are written, so give them their zones if the clock was changed",
            )

    def _doubt_twelve_hours(self, seconds: "Array", on_clock: "Array") -> None:
        hours = on_clock // _HOUR
        steps = np.diff(seconds)
        goes_back = (hours[:-1] == 12) & (steps < 0) & (steps > -_DAY / 2) & (hours[1:] == 1)
        # A long table goes back too, but to its beginning.
        if hours.max() <= 12 and (goes_back & (seconds[1:] != seconds[0])).any():
            self._doubt(
                int(goes_back.argmax()) + 1,
                "is before the row above, as on a clock of 12 hours; the times are read as they "
                "are written, so give them AM and PM if they lack it",
            )

    def _doubt_converted_dates(self, distinct: list[tuple[str, ...]], dates: list[int]) -> None:
        """Doubt a column whose dates a spreadsheet may have converted only up to the 12th."""
        iso = [index for index, parts in enumerate(distinct) if len(parts[0]) == 4]
        is_mixed = 0 < len(iso) < len(distinct) and all(parts[0].isdecimal() for parts in distinct)
        if is_mixed and all(int(distinct[index][2] or 0) <= 12 for index in iso):
            self._doubt(
                dates.index(iso[0]),
                "is spelled unlike other dates of its column, so a spreadsheet may have swapped "
                "its day and its month; it is read as it stands, so check it",
            )

    def _from_clocks(self) -> "Array":
        durations = [read_duration(cell) for cell in self._cells]
        clocks = []
        for index, (cell, duration) in enumerate(zip(self._cells, durations, strict=True)):
            clock = read_clock(cell, after_date=False) if duration is None else Clock(duration)
            if clock is None:
                raise self._unreadable(index, "a clock time or a duration, as the first row's is")
            clocks.append(clock)
        seconds = self._with_short_readings(clocks)

        has_duration = self._is_elapsed or any(duration is not None for duration in durations)
        if has_duration or self._order == "ms" or seconds.max() > _DAY:
            if self._since not in (None, datetime.time()):
                raise self._error(0, "is a duration, so since= does not apply")
            return seconds
        if isinstance(self._since, datetime.datetime):
            raise self._error(0, 'has no date, so since= is a clock time too, such as "08:00"')

        offsets = self._zone_offsets(clocks)
        seconds = self._across_midnight(seconds - offsets)
        if self._since is not None:
            return seconds - self._origin_on_clock(clocks, offsets)
        if 0 < clocks[0].seconds < _DAWN and not clocks[0].zone:
            self._doubt(
                0,
                "is read as a clock time, and becomes zero; if it is a duration, pass "
                'since="00:00", and otherwise pass it as since=',
            )
        return seconds - float(seconds[0])

    def _with_short_readings(self, clocks: list[Clock]) -> "Array":
        """Return the seconds of each reading, where 12:30 may be hours or minutes."""
        seconds = np.array([clock.seconds for clock in clocks])
        is_short = np.array([clock.is_short for clock in clocks])
        if self._order == "ms":
            return np.where(is_short, seconds / 60, seconds)
        if self._order == "hm" or not seconds[is_short].any():
            return seconds
        index = int(np.argmax(is_short & (seconds > 0)))
        choices = 'pass order="hm" or order="ms"'
        # A stopwatch goes from 59:59 to 1:00:00, and no clock shows more than 24:00.
        if not is_short.all() or seconds.max() > _DAY:
            raise self._error(index, f"may be hours and minutes, or minutes and seconds; {choices}")
        if seconds[0] < _HOUR:
            self._doubt(index, f"is read as hours and minutes, and may have seconds; {choices}")
        return seconds

    def _across_midnight(self, seconds: "Array") -> "Array":
        """Add a day wherever the clock passes midnight, and doubt any other step back."""
        steps = np.diff(seconds)
        longest = steps.max(initial=0.0) or _DAY
        passes = (steps < -_DAY / 2) & (steps + _DAY <= _MAX_MIDNIGHT_STEP * longest)
        restarts = passes & (seconds[1:] == seconds[0])
        if self._since == datetime.time() and restarts.any():
            passes &= ~restarts
            self._doubt(
                int(restarts.argmax()) + 1,
                "is read as a duration that begins anew; if it is the next day, leave out since=",
            )
        advice = 'table.times(("Date", "Time")) takes the dates from another column'
        if passes.any():
            self._doubt(int(passes.argmax()) + 1, f"is read as a time of the next day; {advice}")
        # A long table begins anew for each condition.
        goes_back = (steps < 0) & ~passes & (seconds[1:] != seconds[0])
        if goes_back.any():
            cause = f"is before the row above, and is read as a time of the same day; {advice}"
            self._doubt(int(goes_back.argmax()) + 1, cause)
        days: Array = np.concatenate([[0.0], np.cumsum(passes)])
        return seconds + _DAY * days
