"""Splits an input file into its keywords, with the files that it includes put in their places.

A keyword line begins with one star and a comment with two. Data lines follow their keyword::

    *Elset, elset="Left half", generate
    1, 20, 1
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pdeflow.io import limits
from pdeflow.io.gzipped import plain_or_gzipped
from pdeflow.io.meshes.source import opened
from pdeflow.io.meshes.text import decode_name

# Abaqus itself allows five levels. The count bounds files that each include the next one twice.
_INCLUDE_DEPTH = limits.Limit(20, "levels of included files")
_INCLUDED_FILES = limits.Limit(10_000, "included files")

# A keyword line that ends in a comma goes on, if options follow. Some writers end every line so.
_STARRED_LINES = re.compile(
    rb"""^[ \t]*+(?:
        \*\*[^\n]*+
      | \*(?P<keyword>[^\n]*+
          (?:(?<=,)\n[ \t]*+(?=[a-z][\w ]*+=|(?:generate|internal|unsorted)[ \t]*+[,\n])[^\n]*+)*+)
    )""",
    re.MULTILINE | re.VERBOSE | re.IGNORECASE,
)

_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')

# These keywords may keep their data lines in the file that their option INPUT names.
_KEYWORDS_WITH_INPUT = ("INCLUDE", "NODE", "ELEMENT", "NSET", "ELSET")

# The options of the keywords that are read.
_OPTIONS = {
    "INCLUDE": "INPUT PASSWORD",
    "NODE": "INPUT NSET SYSTEM",
    "ELEMENT": "ELSET FILE INPUT OFFSET TYPE",
    "NSET": "ELSET GENERATE INPUT INSTANCE INTERNAL NSET UNSORTED",
    "ELSET": "ELSET GENERATE INPUT INSTANCE INTERNAL UNSORTED",
    "SURFACE": "COMBINE CROP INTERNAL NAME PROPERTY TRIM TYPE",
    "PART": "NAME",
    "INSTANCE": "INSTANCE LIBRARY NAME PART",
}


@dataclass
class Keyword:
    """A keyword with its options and its data.

    Attributes:
        name: The keyword in capitals and without blanks, such as "ENDPART".
        options: The value of each option, by its name in capitals. A flag has the value "".
        place: The keyword as written and its line, for messages.
        chunks: The stretches of data lines between comments and included files.
    """

    name: str
    options: dict[str, str]
    place: str
    chunks: list[bytes] = field(default_factory=list)

    @property
    def data(self) -> bytes:
        """All data lines."""
        return b"\n".join(self.chunks)

    def rows(self) -> list[list[str]]:
        """Return the fields of each data line that has any, without quotes."""
        rows = [split_fields(line) for line in decode_name(self.data).split("\n")]
        return [row for row in rows if row]

    def required(self, option: str) -> str:
        """Return the value of an option that the keyword must have."""
        if not self.options.get(option):
            raise ValueError(f"{self.place} lacks the option {option}")
        return self.options[option]


def split_fields(line: str) -> list[str]:
    """Return the fields between the commas of a line, without quotes and without empty ones."""
    fields = (text.replace('"', "").strip() for text in _FIELD.findall(line))
    return [text for text in fields if text]


class KeywordReader:
    """Reads the keywords of one input file, and holds it and its included files to the limits."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._keywords: list[Keyword] = []
        self._file_count = 0
        self._byte_count = 0

    def read(self, plain: Path) -> list[Keyword]:
        """Return all keywords, given the file that has the unpacked text."""
        self._scan(plain, [self._path])
        return self._keywords

    def _scan(self, plain: Path, including: list[Path]) -> None:
        """Add the keywords of the last of some files, each of which includes the next."""
        self._byte_count += plain.stat().st_size
        limits.MESH_BYTES.check(self._byte_count, self._path)
        origin = f" of {including[-1].name}" if len(including) > 1 else ""
        for item in _keywords_and_data(_normalized(plain.read_bytes()), origin):
            if isinstance(item, bytes):
                if self._keywords:
                    self._keywords[-1].chunks.append(item)
                continue
            if item.name != "INCLUDE":
                self._keywords.append(item)
            if item.name == "INCLUDE" or (
                item.name in _KEYWORDS_WITH_INPUT and "INPUT" in item.options
            ):
                self._include(item, including)

    def _include(self, keyword: Keyword, including: list[Path]) -> None:
        name = keyword.required("INPUT").replace("\\", "/")
        # Abaqus looks in the folder of the job, which need not be that of the input file.
        folders = (including[-1].parent, self._path.parent, Path())
        found = (plain_or_gzipped(folder / name) for folder in folders)
        path = next(filter(None, found), None)
        if path is None:
            raise ValueError(f"{keyword.place} names the file {name!r}, which is not there")
        if any(path.samefile(outer) for outer in including):
            raise ValueError(f"{keyword.place} includes {name!r} within itself")

        self._file_count += 1
        _INCLUDED_FILES.check(self._file_count, self._path)
        _INCLUDE_DEPTH.check(len(including), self._path)
        with opened(path) as source:
            self._scan(source.plain, [*including, path])


def _normalized(text: bytes) -> bytes:
    """Return a text in 8 bits, with plain line ends and no blanks after a line's last comma."""
    if text.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = text.decode("utf-16").encode()
    text = text.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return re.sub(rb",[ \t]++\n", b",\n", text)


def _keywords_and_data(text: bytes, origin: str) -> Iterator[Keyword | bytes]:
    position = 0
    line_number = 1
    for starred in _STARRED_LINES.finditer(text):
        data = text[position : starred.start()]
        if data.strip():
            yield data
        line_number += data.count(b"\n")
        if starred["keyword"] is not None:
            yield _parse_keyword(decode_name(starred["keyword"]), f"line {line_number}{origin}")
        line_number += starred[0].count(b"\n")
        position = starred.end()
    yield text[position:]


def _parse_keyword(line: str, location: str) -> Keyword:
    written, *fields = split_fields(line) or [""]
    name = _canonical(written)
    options = {}
    for text in fields:
        option, _, value = text.partition("=")
        options[_spelled_out(_canonical(option), name)] = value.strip()
    return Keyword(name, options, f"*{written} in {location}")


def _spelled_out(option: str, keyword: str) -> str:
    """Return the full name of an option, of which Abaqus needs only enough letters to tell it."""
    matches = [full for full in _OPTIONS.get(keyword, "").split() if full.startswith(option)]
    return matches[0] if len(matches) == 1 else option


def _canonical(word: str) -> str:
    return "".join(word.split()).upper()
