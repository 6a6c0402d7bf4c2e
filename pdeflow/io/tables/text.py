"""The rows of a text table, whatever its encoding and its delimiter."""

import codecs
import csv
import itertools
import re
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.files import first_bytes
from pdeflow.io.tables.bulk import Line, split_piece
from pdeflow.io.tables.cells import COMMENT, EXACT, Row, is_comment, is_number
from pdeflow.io.tables.columns import Block
from pdeflow.io.tables.delimiters import (
    BLANKS,
    detect_delimiter,
    spaced_names,
    split_line,
    usual_word_count,
)
from pdeflow.io.tables.dialects import recognize
from pdeflow.io.tables.options import Options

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

# The delimiter is detected from this many lines, which reaches past a long list of settings,
_SAMPLE_LINES = 500
# and from this many characters of each, which keeps the detection quick for a wide table.
_SAMPLE_CHARACTERS = 2000

# A byte order mark, a zero-width space, the end-of-file mark of DOS, and the newline.
_INVISIBLE = "\ufeff\u200b\x1a\n"

# Excel reads the delimiter from a first line such as "sep=;".
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)

# The body is parsed in pieces of this many characters. Larger ones are no faster.
_PIECE_CHARACTERS = 2**21


class _NumberedLines:
    """The lines of an open file with their numbers, to be taken singly or in pieces."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._count = 0

    def __iter__(self) -> Iterator[Line]:
        while line := self._stream.readline():
            self._count += 1
            yield self._count, line

    def piece(self) -> tuple[int, str]:
        """Return the number of the next line, and some whole lines from there on, if any are left."""
        text = self._stream.read(_PIECE_CHARACTERS) + self._stream.readline()
        if text and not text.endswith("\n"):
            text += "\n"
        first_line = self._count + 1
        self._count += _newline_count(text)
        return first_line, text


class TextRows:
    """A text file as rows of cells.

    The whole file is checked against its encoding and the limits before any row is kept.

    Args:
        file: The file to read.
        options: What the user has settled. Lines to skip are left out of everything here.

    Attributes:
        delimiter: The character between cells. A space stands for any run of blanks.
        encoding: The name of the file's encoding.
        guessed_code_page: Whether the file is not Unicode, and was taken to be cp1252.
        line_count: The number of lines, which bounds the number of rows.
        dialect: The file's format, if it is one that settles the layout.
        has_percent_comments: Whether a percent sign begins a comment, as a hash does.
        width: The usual number of cells in a row. Once it is set, `rows` yields blocks too.
    """

    def __init__(self, file: Path, options: Options) -> None:
        self._file = file
        self._skip = options.skip
        self._has_hash_comments = options.comments is not False
        self._sep_line: int | None = None
        self.width: int | None = None

        encoding = options.encoding
        declared = _detect_unicode(first_bytes(file)) if encoding is None else encoding
        self.encoding = declared or "utf-8"
        self._decoding_errors = "strict"
        self.guessed_code_page = False
        try:
            self.line_count = self._check_and_count_lines()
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

        stated_delimiter, head = self._head()
        self.dialect = recognize(head)
        # One such line may hold names, as in "% water,depth".
        self.has_percent_comments = len(head) > 1 and all(text[0] == "%" for _, text in head[:2])
        header = options.header or (self.dialect.header if self.dialect else 1)
        sample = self._sample(head, header)
        self.delimiter = (
            options.delimiter
            or stated_delimiter
            or (self.dialect and self.dialect.delimiter)
            or detect_delimiter(sample)
        )
        self._word_count = usual_word_count(sample) if self.delimiter == BLANKS else 0

    def rows(self) -> Generator[Row | Block]:
        """Yield each row, with the number of the line on which it begins, or blocks of rows."""
        with self._open() as stream:
            lines = _NumberedLines(stream)
            for number, line in self._unskipped(lines):
                yield self._row(number, line, self._unskipped(lines))
                if self.width:
                    yield from self._in_bulk(lines, self.width)

    def line(self, number: int) -> str:
        """Return the text of a line, without the mark that makes it a comment."""
        text = next(line for found, line in self._lines() if found == number)
        return self._without_mark(text) if self._is_comment(text) else text

    def _in_bulk(self, lines: "_NumberedLines", width: int) -> Iterator[Row | Block]:
        """Yield the rest of the file, with its regular rows in blocks."""
        while True:
            first_line, text = lines.piece()
            if not text:
                return
            for part in split_piece(text, first_line, self.delimiter, width, self._skip):
                if isinstance(part, Block):
                    yield part
                    continue
                single = self._unskipped(part)
                for number, line in single:
                    # A piece with a cell that continues has no blocks, so these are the next lines.
                    yield self._row(number, line, itertools.chain(single, self._unskipped(lines)))

    def _row(self, number: int, line: str, following: Iterator[Line]) -> Row:
        """Return the row that begins with a line, and consume any further lines that it takes."""
        if self._is_comment(line):
            # A comment is split too, since numpy.savetxt writes the names as one.
            cells = self._split(self._without_mark(line)) or [""]
            cells[0] = COMMENT + cells[0]
            return number, cells
        has_open_quote = '"' in line and line.count('"') % 2 == 1
        if has_open_quote and self.delimiter != BLANKS:
            cells = self._split_across_lines(number, line, following)
        else:
            cells = self._split(line)
        return number, cells if any(cells) else []

    def _is_comment(self, line: str) -> bool:
        if self._has_hash_comments and "#" in line and is_comment(line):
            return True
        return self.has_percent_comments and line.startswith("%")

    def _without_mark(self, comment: str) -> str:
        comment = comment.lstrip()
        return comment.lstrip(comment[0])

    def _head(self) -> tuple[str | None, list[Line]]:
        """Return the delimiter that a sep= line states, if any, and the first lines with text.

        A sep= line is skipped from here on.
        """
        filled = ((number, line) for number, line in self._lines() if line.strip())
        shortened = ((number, line[:_SAMPLE_CHARACTERS]) for number, line in filled)
        head = list(itertools.islice(shortened, _SAMPLE_LINES))
        statement = _SEP_LINE.fullmatch(head[0][1]) if head else None
        if statement:
            self._sep_line = head[0][0]
            return statement[1], head[1:]
        return None, head

    def _sample(self, head: list[Line], header: int) -> list[str]:
        """Return the lines by which to detect the delimiter: the first from the names on."""
        if header > 1:
            below = ((number, line) for number, line in self._lines() if number >= header)
            filled = ((number, line[:_SAMPLE_CHARACTERS]) for number, line in below if line.strip())
            head = list(itertools.islice(filled, _SAMPLE_LINES))
        # The detection knows comments by their hash alone.
        return [
            "# " + self._without_mark(line) if self._is_comment(line) else line.replace("#", "_", 1)
            for _, line in head
        ]

    def _split(self, line: str) -> list[str]:
        """Split a line into cells, and keep names with spaces whole where the data tell how."""
        cells = split_line(line, self.delimiter)
        if 0 < self._word_count < len(cells) and not any(map(is_number, cells)):
            for names in spaced_names(line):
                if len(names) == self._word_count:
                    return names
        return cells

    def _split_across_lines(self, number: int, line: str, following: Iterator[Line]) -> list[str]:
        """Split a row with a quoted cell that continues, and consume the lines that it takes."""

        def row_lines() -> Iterator[str]:
            yield line + "\n"
            for _, continuation in following:
                # Two stray quotation marks would make one cell of all the data between them.
                quoted_text = continuation.partition('"')[0]
                cells = split_line(quoted_text, self.delimiter)
                if len(cells) > 1 and any(map(is_number, cells)):
                    break
                yield continuation + "\n"
            raise csv.Error("a quotation mark is not closed")

        try:
            cells = next(csv.reader(row_lines(), delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{self._file}, line {number}: {error}") from None
        return [cell.strip().replace("\n", " ") for cell in cells]

    def _open(self) -> TextIO:
        return self._file.open(encoding=self.encoding, errors=self._decoding_errors)

    def _lines(self) -> Iterator[Line]:
        """Yield the lines that are not skipped, from the beginning of the file."""
        with self._open() as stream:
            yield from self._unskipped(enumerate(stream, start=1))

    def _unskipped(self, lines: Iterable[Line]) -> Iterator[Line]:
        for number, line in lines:
            if number not in self._skip and number != self._sep_line:
                yield number, line.strip(_INVISIBLE)

    def _check_and_count_lines(self) -> int:
        """Decode the file in pieces, check it against the limits, and count its lines."""
        count = 0
        open_line_length = 0
        with self._open() as stream:
            # With pieces of this size, only a line that spans pieces can be too long.
            while piece := stream.read(limits.TABLE_LINE.maximum):
                if any(control in piece for control in ("\0", EXACT, COMMENT)):
                    raise InputError(f"{self._file} is not a text table; save it as CSV or xlsx")
                first_line, newline, _ = piece.partition("\n")
                open_line_length += len(first_line)
                limits.TABLE_LINE.check(open_line_length, self._file)
                if newline:
                    open_line_length = len(piece.rpartition("\n")[2])
                count += _newline_count(piece)
                limits.TABLE_ROWS.check(count, self._file)
        return count + 1 if open_line_length else count

    def _encoding_error(self) -> InputError:
        """Return the error that names the first line in which a character had to be replaced."""
        self._check_and_count_lines()  # The strict pass ended early, so the rest is unchecked.
        spoiled = (number for number, line in self._lines() if "\N{REPLACEMENT CHARACTER}" in line)
        return InputError(
            f"{self._file}, line {next(spoiled, 1)}: not {self.encoding} text; "
            "pass the right encoding="
        )


def _newline_count(text: str) -> int:
    # This is several times faster than str.count.
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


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
