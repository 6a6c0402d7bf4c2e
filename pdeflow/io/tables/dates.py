"""Takes apart the text of a date, a clock time or a duration.

Nothing here decides what a whole column must settle, such as whether the day or the month is first.
"""

import datetime
import re
from typing import NamedTuple

DATE_ORDERS = ("ymd", "dmy", "mdy")

SECONDS_PER = {"s": 1, "min": 60, "h": 3600, "d": 86_400}

# A month may be shortened to any three or more of its first letters.
_MONTHS = (
    "january januar",
    "february februar",
    "march märz mrz",
    "april",
    "may mai",
    "june juni",
    "july juli",
    "august",
    "september",
    "october oktober",
    "november",
    "december dezember",
)

# Two digits stand for a year of this century below this, as POSIX has it.
_CENTURY_PIVOT = 69

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_PART = r"\d{1,4}|[^\W\d_]{3,9}"
# Between a digit and a letter, the separator may be left out, as in 01MAR2024.
_SEPARATOR = r"[-/., ]{1,2}|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)"
_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"((?:1[89]|2\d)\d\d)(\d\d)(\d\d)(?![.,\d]\d*$(?<!\d{12})(?<!\d{14}))",  # 20240301
        r"(\d{4})-(\d\d)()$",  # A month stands for its first day.
        rf"{_WEEKDAY}({_PART})(?:{_SEPARATOR})({_PART})(?:{_SEPARATOR})(\d{{1,4}})(?!\d)",
    )
]
# C's asctime has the year after the clock time, as in "Fri Mar  1 08:00:00 2024".
_YEAR_LAST = re.compile(r"([a-z ]+ \d{1,2}) (\d\d:\d\d:.*) (\d{4})", re.IGNORECASE)

_SECONDS = r"(?P<seconds>\d\d?(?:[.,]\d+)?)"
_SUFFIXES = (
    r" ?(?:(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<zone>(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|z|[a-z]{2,5})?"
)
_CLOCK = re.compile(
    rf"(?P<hours>\d{{1,7}}):(?P<minutes>\d\d?)(?::{_SECONDS}|(?P<fraction>[.,]\d+))?{_SUFFIXES}",
    re.IGNORECASE,
)
# Only after a date can these be clock times: 080000, 08.00.00, 08-00-00, and an hour and a minute
# from columns of their own.
_CLOCKS_AFTER_DATE = [
    re.compile(pattern + _SUFFIXES, re.IGNORECASE)
    for pattern in (
        r"(?P<hours>\d\d)(?P<minutes>\d\d)(?P<seconds>\d\d(?:[.,]\d+)?)?",
        rf"(?P<hours>\d\d?)[-. ](?P<minutes>\d\d?)[-. ]{_SECONDS}",
        r"(?P<hours>\d\d?)(?: (?P<minutes>\d\d?))?",
    )
]

_AMOUNT = r"\d+(?:[.,]\d+)?"
_DURATIONS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        # As pandas and Python write it. The sign belongs to the days alone.
        r"(?P<d>-?\d+) days?(?:,? \+?(?P<h>\d+):(?P<min>\d\d):(?P<s>\d\d(?:\.\d+)?))?",
        # As .NET writes it, and as a stopwatch does before its start.
        r"(?=-|\d+\.)(?P<sign>-)?(?:(?P<d>\d+)\.)?(?P<h>\d+):(?P<min>\d\d):(?P<s>\d\d(?:\.\d+)?)",
        # ISO 8601, without years and months, which have no fixed length.
        rf"(?P<sign>-)?P(?:(?P<d>{_AMOUNT})D)?"
        rf"(?:T(?:(?P<h>{_AMOUNT})H)?(?:(?P<min>{_AMOUNT})M)?(?:(?P<s>{_AMOUNT})S)?)?",
        # In words. A lone "5 m" is a length.
        rf"(?![-\d.,]+ ?m$)(?P<sign>-)?(?:(?P<d>{_AMOUNT}) ?d(?:ays?)?,? ?)?"
        rf"(?:(?P<h>{_AMOUNT}) ?h(?:(?:ou)?rs?)?,? ?)?"
        rf"(?:(?P<min>{_AMOUNT}) ?m(?:in(?:ute)?s?)?,? ?)?"
        rf"(?:(?P<s>{_AMOUNT}) ?s(?:ec(?:ond)?s?)?)?",
    )
]


class Clock(NamedTuple):
    """A reading of a clock or a stopwatch.

    Attributes:
        seconds: The time since 0:00.
        zone: The zone as it is written, in capitals, or the empty string.
        is_short: Whether it is just two numbers, which may also be minutes and seconds.
    """

    seconds: float
    zone: str = ""
    is_short: bool = False


def split_date(cell: str) -> tuple[tuple[str, ...], str] | None:
    """Return the three parts of the date that begins a cell, and the text after it, or None."""
    if cell[:1].isalpha() and (match := _YEAR_LAST.fullmatch(cell)):
        cell = f"{match[1]} {match[3]} {match[2]}"
    for pattern in _DATES:
        if match := pattern.match(cell):
            return match.groups(), cell[match.end() :].lstrip("Tt_ ,:-")
    return None


def day_number(parts: tuple[str, ...], order: str) -> int | None:
    """Return the number of the day that some parts give in an order, or None if they give none."""
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"  # This leaves no choice, whatever the other dates of a column have.
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        full_year = int(year)
        if len(year) == 2:
            full_year += 2000 if full_year < _CENTURY_PIVOT else 1900
        return datetime.date(full_year, _month_number(month), int(day or 1)).toordinal()
    except ValueError:
        return None


def read_clock(text: str, after_date: bool) -> Clock | None:
    """Return the reading in some text, or None if it is none.

    Args:
        text: The cell, or what follows its date.
        after_date: Whether a date precedes it. Otherwise the hours may exceed 24.
    """
    if after_date and not text:
        return Clock(0.0)
    patterns = [_CLOCK, *_CLOCKS_AFTER_DATE] if after_date else [_CLOCK]
    match = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    if match is None:
        return None
    parts = match.groupdict()
    hours, minutes = int(parts["hours"]), int(parts["minutes"] or 0)
    seconds = _amount(parts.get("seconds"))
    half, zone = (parts["half"] or "").lower(), (parts["zone"] or "").upper().replace(" ", "")
    if minutes >= 60 or seconds >= 61:  # A minute with a leap second has 61.
        return None
    if parts.get("fraction"):  # Only seconds have one, as in 12:30.5.
        is_stopwatch = not (after_date or half or zone)
        return Clock(60 * hours + minutes + _amount(parts["fraction"])) if is_stopwatch else None
    if half:
        if hours > 12:
            return None
        hours = hours % 12 + (12 if half == "p" else 0)
    total = 3600 * hours + 60 * minutes + seconds
    if after_date and total > SECONDS_PER["d"] + 1:
        return None
    return Clock(total, zone, is_short=not (after_date or half or zone or parts.get("seconds")))


def read_duration(cell: str) -> float | None:
    """Return the seconds in text that can only be a duration, such as "1 h 30 min", or None."""
    for pattern in _DURATIONS:
        match = pattern.fullmatch(cell)
        if match and any(match[unit] for unit in SECONDS_PER):
            seconds = sum(_amount(match[unit]) * size for unit, size in SECONDS_PER.items())
            return -seconds if match.groupdict().get("sign") else seconds
    return None


def _amount(text: str | None) -> float:
    return float(text.replace(",", ".")) if text else 0.0


def _month_number(month: str) -> int:
    if not month.isalpha():
        return int(month)
    for number, names in enumerate(_MONTHS, start=1):
        if any(name.startswith(month.casefold()) for name in names.split()):
            return number
    raise ValueError(month)
