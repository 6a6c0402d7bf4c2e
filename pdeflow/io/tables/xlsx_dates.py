"""The dates and times of a workbook, which stores them as numbers of days, as ISO text."""

import datetime
from dataclasses import dataclass

from openpyxl.utils.datetime import from_excel

_NO_DATE = "<a number that is formatted as a date, and is none; format it as a number>"

# A smaller number would be a date in the first year of the workbook's calendar. It is rather the
# reading of a stopwatch, whose format may well hide the days.
_FIRST_DATE = 366

_MILLISECONDS_PER_DAY = 86_400_000


@dataclass(frozen=True)
class Calendar:
    """How a workbook shows numbers as dates and times.

    Attributes:
        epoch: The day from which it counts, in 1899 or in 1904.
        date_styles: The indices of the styles that show a date, a clock time or a duration.
        duration_styles: Those of them that show a duration, such as [h]:mm.
    """

    epoch: datetime.datetime
    date_styles: set[int]
    duration_styles: set[int]

    def text(self, days: float, style: int) -> str:
        """Return the text of a number in one of the date styles, to the millisecond."""
        try:
            if style in self.duration_styles or days < 0:
                whole_days, rest = divmod(
                    round(days * _MILLISECONDS_PER_DAY), _MILLISECONDS_PER_DAY
                )
                return f"{whole_days} days {_clock(rest)}"
            if days < _FIRST_DATE:
                return _clock(round(days * _MILLISECONDS_PER_DAY))
            return str(from_excel(days, self.epoch)).removesuffix(" 00:00:00")
        except (OverflowError, ValueError):
            return _NO_DATE


def _clock(milliseconds: int) -> str:
    seconds, fraction = divmod(milliseconds, 1000)
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours:02}:{minutes:02}:{seconds:02}.{fraction:03}".removesuffix(".000")
