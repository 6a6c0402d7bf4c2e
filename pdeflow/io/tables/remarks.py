"""What a reader has passed over in a table, and what it doubts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

# A message lists no more lines than this, so that the advice is not buried.
_MAX_LISTED_LINES = 12

# This many stretches of lines are recorded, so that a file of comments cannot exhaust the memory.
_MAX_STRETCHES = 1000


@dataclass
class Stretch:
    """Neighbouring lines that were passed over for one reason.

    Attributes:
        first: The number of the first line.
        last: The number of the last line, or None if the stretch runs to the end of the file.
        reason: What the lines are, such as "units".
    """

    first: int
    last: int | None
    reason: str


class Remarks:
    """The record of how a file was understood.

    Attributes:
        file: The table's path.
        passed_over: The lines that are neither names nor data, other than empty ones.
        doubts: The texts of the warnings to give.
    """

    def __init__(self, file: Path) -> None:
        self.file = file
        self.passed_over: list[Stretch] = []
        self.doubts: list[str] = []

    def pass_over(self, line: int, reason: str) -> None:
        """Record that a line is no data."""
        previous = self.passed_over[-1] if self.passed_over else None
        if previous and previous.reason == reason and previous.last == line - 1:
            previous.last = line
        elif len(self.passed_over) < _MAX_STRETCHES:
            self.passed_over.append(Stretch(line, line, reason))

    def pass_over_rest(self, line: int, reason: str) -> None:
        """Record that a line and all below it are no data."""
        self.passed_over.append(Stretch(line, None, reason))

    def doubt(self, lines: Sequence[int], text: str) -> None:
        """Record a doubt about some lines."""
        self.doubts.append(f"{self.file}, {name_lines(lines)}: {text}")


def name_lines(lines: Sequence[int]) -> str:
    """Name at least one line for a message, as in "line 5 (and 2 more)"."""
    more = f" (and {len(lines) - 1} more)" if len(lines) > 1 else ""
    return f"line {lines[0]}{more}"


def skip_option(lines: Sequence[int]) -> str:
    """Return the option that leaves out some lines, as a user would type it."""
    listed = ", ".join(map(str, lines[:_MAX_LISTED_LINES]))
    return f"skip=[{listed}, ...]" if len(lines) > _MAX_LISTED_LINES else f"skip=[{listed}]"
