"""The lines of a text file, whatever its encoding, singly or in pieces of UTF-8."""

import codecs
import contextlib
import io
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.files import first_bytes
from pdeflow.io.tables.cells import COMMENT, EXACT

type Line = tuple[int, str]
"""A line's number, counted from 1, and its text."""

NEWLINE = ord("\n")

# UTF-32 comes before UTF-16, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# In UTF-16, every other byte of ASCII text is zero. Without a byte order mark, a file counts as
# UTF-16 if more than one in this many of its bytes is a zero at such a position,
_BYTES_PER_ZERO = 4
# and fewer than one in this many is a zero at another. Both leave room for other scripts.
_BYTES_PER_STRAY_ZERO = 50

# No text table has these characters.
_FORBIDDEN = f"\0{EXACT}{COMMENT}"

# A file is checked in pieces of this size, two of which do not exceed the longest line allowed,
_CHECKED_SIZE = 2**19
# and parsed in pieces of about this size. Larger ones are no faster.
_PIECE_SIZE = 2**22

# Newlines are counted in parts of this size, since a larger mask needs fresh pages of memory.
_COUNTED_SIZE = 2**17

_RETURN = ord("\r")


class Piece:
    """Some whole lines of a file.

    Attributes:
        data: The lines in UTF-8, each with its newline, which may follow a carriage return.
        numbers: The numbers of the lines.
    """

    def __init__(self, data: bytes, first_line: int) -> None:
        self.data = data if data.endswith(b"\n") else data + b"\n"
        self.numbers = range(first_line, first_line + _newline_count(self.data))

    @cached_property
    def ends(self) -> np.ndarray:
        """The offset of the end of each line."""
        return np.flatnonzero(np.frombuffer(self.data, np.uint8) == NEWLINE) + 1


class OpenLines:
    """The lines of an open file with their numbers, to be taken singly or in pieces.

    Args:
        stream: A stream of text, or of bytes in UTF-8.
    """

    def __init__(self, stream: io.TextIOWrapper | BinaryIO) -> None:
        self._stream = stream
        self._count = 0

    def __iter__(self) -> Iterator[Line]:
        while line := self._stream.readline():
            self._count += 1
            yield self._count, line if isinstance(line, str) else line.decode()

    def pieces(self) -> Iterator[Piece]:
        """Yield the remaining lines in pieces. Single lines may be taken between them."""
        while data := self._read_whole_lines():
            piece = Piece(data, self._count + 1)
            self._count += len(piece.numbers)
            yield piece

    def _read_whole_lines(self) -> bytes:
        stream = self._stream
        if isinstance(stream, io.TextIOWrapper):
            return (stream.read(_PIECE_SIZE) + stream.readline()).encode()
        # To find the end of the last line first spares a copy of the piece.
        start = stream.tell()
        stream.seek(start + _PIECE_SIZE)
        size = _PIECE_SIZE + len(stream.readline())
        stream.seek(start)
        return stream.read(size)


class TextFile:
    """A text file, which is checked against its encoding and the limits as a whole.

    Args:
        file: The file to read.
        encoding: Its encoding, or None to detect it.

    Attributes:
        encoding: The name of the file's encoding.
        guessed_code_page: Whether the file is not Unicode, and was taken to be cp1252.
        line_count: The number of lines.
    """

    def __init__(self, file: Path, encoding: str | None) -> None:
        self._file = file
        declared = _detect_unicode(first_bytes(file)) if encoding is None else encoding
        self.encoding = declared or "utf-8"
        self.guessed_code_page = False
        self._decoding_errors = "strict"

        plain_count = self._count_plain_lines() if self.encoding == "utf-8" else None
        self._is_plain = plain_count is not None
        try:
            self.line_count = plain_count or self._check_and_count_lines()
        except LookupError:
            raise InputError(f"encoding={encoding!r} is not a known text encoding") from None
        except UnicodeError:
            self._decoding_errors = "replace"
            if declared:
                raise self._encoding_error() from None
            # Code pages agree on digits and delimiters, so a wrong guess spoils only names.
            self.encoding = "cp1252"
            self.guessed_code_page = True
            self.line_count = self._check_and_count_lines()

    @contextlib.contextmanager
    def lines(self) -> Iterator[OpenLines]:
        """Open the file at its beginning."""
        with self._file.open("rb") if self._is_plain else self._open_text() as stream:
            yield OpenLines(stream)

    def _open_text(self) -> io.TextIOWrapper:
        return self._file.open(encoding=self.encoding, errors=self._decoding_errors)

    def _count_plain_lines(self) -> int | None:
        """Count the lines of a sound file whose bytes the parser can take as they are.

        Returns:
            None if the file has to be decoded, or may have to be refused.
        """
        count = 0
        is_line_open = False
        with self._file.open("rb") as stream:
            while piece := stream.read(_CHECKED_SIZE) + stream.readline(_CHECKED_SIZE):
                has_long_line = len(piece) == 2 * _CHECKED_SIZE
                if has_long_line or any(code in piece for code in _FORBIDDEN.encode()):
                    return None
                if _has_lone_return(piece):
                    return None
                if not piece.isascii() and "\ufffd" in piece.decode(errors="replace"):
                    return None
                count += _newline_count(piece)
                limits.TABLE_ROWS.check(count, self._file)
                is_line_open = not piece.endswith(b"\n")
        return count + is_line_open

    def _check_and_count_lines(self) -> int:
        """Decode the file in pieces, check it against the limits, and count its lines."""
        count = 0
        open_line_length = 0
        with self._open_text() as stream:
            # Only a line that spans pieces can be too long.
            while piece := stream.read(_CHECKED_SIZE):
                if any(control in piece for control in _FORBIDDEN):
                    raise InputError(f"{self._file} is not a text table; save it as CSV or xlsx")
                first_end = piece.find("\n")
                open_line_length += len(piece) if first_end < 0 else first_end
                limits.TABLE_LINE.check(open_line_length, self._file)
                if first_end >= 0:
                    open_line_length = len(piece) - piece.rfind("\n") - 1
                count += _newline_count(piece.encode())
                limits.TABLE_ROWS.check(count, self._file)
        return count + 1 if open_line_length else count

    def _encoding_error(self) -> InputError:
        """Return the error that names the first line in which a character had to be replaced."""
        self._check_and_count_lines()  # The strict pass ended early, so the rest is unchecked.
        with self.lines() as lines:
            spoiled = next((number for number, line in lines if "\ufffd" in line), 1)
        return InputError(
            f"{self._file}, line {spoiled}: not {self.encoding} text; pass the right encoding="
        )


def _newline_count(data: bytes) -> int:
    # This is several times faster than bytes.count.
    codes = np.frombuffer(data, np.uint8)
    parts = (codes[start : start + _COUNTED_SIZE] for start in range(0, len(codes), _COUNTED_SIZE))
    return sum(int(np.count_nonzero(part == NEWLINE)) for part in parts)


def _has_lone_return(data: bytes) -> bool:
    """Return whether a carriage return ends some line without a newline after it."""
    if _RETURN not in data:
        return False
    codes = np.frombuffer(data, np.uint8)
    return bool(((codes[:-1] == _RETURN) & (codes[1:] != NEWLINE)).any())


def _detect_unicode(head: bytes) -> str | None:
    """Return the encoding that the first bytes of a file show, or None if they show none."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    many_on_one_side = max(even_zeros, odd_zeros) > len(head) / _BYTES_PER_ZERO
    few_on_the_other = min(even_zeros, odd_zeros) < len(head) / _BYTES_PER_STRAY_ZERO
    if many_on_one_side and few_on_the_other:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None
