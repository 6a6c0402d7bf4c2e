"""The headers of programs and agencies that say where their names are.

Each of these files has lines above its data that a search by shape could take for names or for
data. Each also identifies itself, so nothing needs to be guessed.
"""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pdeflow.io.tables.lines import Line


@dataclass(frozen=True)
class Dialect:
    """What the format of a file settles about its layout.

    Attributes:
        name: The name of the format.
        header: The number of the line with the names.
        delimiter: The character between cells, or None if it has to be detected.
        units: The number of the line with the units, if there is one.
        descriptions: The numbers of further lines below the names that are no data.
        ragged: Whether rows lack their last cells if those are empty.
        has_segments: Whether settings and names are repeated between the rows.
    """

    name: str
    header: int
    delimiter: str | None = None
    units: int | None = None
    descriptions: tuple[int, ...] = ()
    ragged: bool = False
    has_segments: bool = False


class Segment(NamedTuple):
    """The lines of a repeated header, and whether the time begins anew below them."""

    lines: range
    restarts: bool


def recognize(head: list[Line]) -> Dialect | None:
    """Return the dialect of a file, if it has one, given its first lines that are not empty."""
    if not head:
        return None
    for recognizer in (_campbell, _labview, _comsol, _nist, _usgs):
        dialect = recognizer(head)
        if dialect:
            return dialect
    return None


def _campbell(head: list[Line]) -> Dialect | None:
    """A line about the logger comes first, then the names, the units and the kinds of average."""
    first, text = head[0]
    match = re.match(r'"?TOA5"?([,;\t])', text)
    if not match:
        return None
    return Dialect("Campbell TOA5", first + 1, match[1], units=first + 2, descriptions=(first + 3,))


def _labview(head: list[Line]) -> Dialect | None:
    """The settings of the file and of its first segment come first, and then the names."""
    if not head[0][1].startswith("LabVIEW Measurement"):
        return None
    settings = head[1:]
    for (_, above), (number, text) in itertools.pairwise(settings):
        match = re.match(r"X_Value([\t,;])", text)
        if not match:
            continue
        units = [line for line, text in settings if line < number and text.startswith("Y_Unit_L")]
        if above.startswith("***End_of_Header***"):
            return Dialect(
                "LabVIEW",
                number,
                match[1],
                units=max(units, default=None),
                ragged=True,
                has_segments=any(re.match(r"Multi_Headings.Yes", text) for _, text in settings),
            )
    return None


def later_segments(lines: Iterable[Line]) -> Iterator[Segment]:
    """Yield the headers of LabVIEW's segments after the first, if they have the same channels."""
    first: dict[str, str] | None = None
    start = None
    settings: dict[str, str] = {}
    for number, text in lines:
        label = re.match(r"Channels|Y_Unit_Label|X0|X_Value", text)
        if not label:
            continue
        if label[0] == "Channels":
            start, settings = number, {}
        settings[label[0]] = text
        if label[0] != "X_Value" or start is None:
            continue
        if first is None:
            first = settings
        elif all(settings.get(key) == first.get(key) for key in ("Y_Unit_Label", "X_Value")):
            yield Segment(range(start, number + 1), settings.get("X0") == first.get("X0"))
        start, settings = None, {}


def _comsol(head: list[Line]) -> Dialect | None:
    """The names are the last of the lines that begin with a percent sign."""
    comments = list(itertools.takewhile(lambda line: line[1].startswith("%"), head))
    if not any(re.match(r"% Version\W+COMSOL", text) for _, text in comments):
        return None
    number, text = comments[-1]
    # A plot is saved without names, so that its last comment is a setting.
    if re.match(r"% (Description|Expressions|Nodes|Length unit|Table)[:,;]", text):
        return None
    return Dialect("COMSOL", number)


def _nist(head: list[Line]) -> Dialect | None:
    """The names follow the last "Data:", below the model and its certified values."""
    if not head[0][1].lstrip().startswith("NIST/ITL StRD"):
        return None
    labelled = [number for number, text in head if text.startswith("Data:")]
    return Dialect("NIST StRD", labelled[-1], " ") if labelled else None


def _usgs(head: list[Line]) -> Dialect | None:
    """Below the comments and the names, a row gives each column's width and type, as in 14n."""
    rows = [(number, text) for number, text in head if not text.startswith("#")]
    if len(rows) < 2 or not re.fullmatch(r"\d+[sdn](\t\d*[sdn])+\s*", rows[1][1], re.IGNORECASE):
        return None
    return Dialect("USGS RDB", rows[0][0], "\t", descriptions=(rows[1][0],), ragged=True)
