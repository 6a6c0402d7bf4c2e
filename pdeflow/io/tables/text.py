"""The rows of a text table, whatever its delimiter."""

import csv
import itertools
import re
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path

from pdeflow.errors import InputError
from pdeflow.io.tables.bulk import BulkParser
from pdeflow.io.tables.cells import COMMENT, Row, is_comment, is_number
from pdeflow.io.tables.columns import Block
from pdeflow.io.tables.delimiters import (
    BLANKS,
    detect_delimiter,
    spaced_names,
    split_line,
    usual_word_count,
)
from pdeflow.io.tables.dialects import later_segments, recognize
from pdeflow.io.tables.lines import Line, OpenLines, TextFile
from pdeflow.io.tables.options import Options

# The delimiter is detected from this many lines, which reaches past a long list of settings,
_SAMPLE_LINES = 500
# and from this many characters of each, which keeps the detection quick for a wide table.
_SAMPLE_CHARACTERS = 2000

# A byte order mark, a zero-width space, the end-of-file mark of DOS, and the end of a line.
_INVISIBLE = "\ufeff\u200b\x1a\r\n"

# Excel reads the delimiter from a first line such as "sep=;".
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


class TextRows:
    """A text file as rows of cells.

    Args:
        file: The file to read.
        options: What the user has settled. Lines to skip are left out of everything here.

    Attributes:
        delimiter: The character between cells. A space stands for any run of blanks.
        source: The file's encoding and its number of lines.
        dialect: The file's format, if it is one that settles the layout.
        segments: The repeated headers of such a format, which are left out.
        has_percent_comments: Whether a percent sign begins a comment, as a hash does.
        width: The usual number of cells in a row. Once it is set, `rows` yields blocks too.
    """

    def __init__(self, file: Path, options: Options) -> None:
        self._file = file
        self.source = TextFile(file, options.encoding)
        self._skip = options.skip
        self._has_hash_comments = options.comments is not False
        self._sep_line: int | None = None
        self.width: int | None = None

        stated_delimiter, head = self._head()
        self.dialect = recognize(head)
        is_segmented = self.dialect and self.dialect.has_segments and options.header is None
        self.segments = list(later_segments(self._lines())) if is_segmented else []
        if self.segments:
            # The user's lines may be a range that goes far beyond the file.
            skipped = {line for line in range(self.source.line_count + 1) if line in options.skip}
            self._skip = skipped.union(*(segment.lines for segment in self.segments))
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
        with self.source.lines() as lines:
            for number, line in self._unskipped(lines):
                yield self._row(number, line, self._unskipped(lines))
                if self.width:
                    yield from self._in_bulk(lines, self.width)

    def line(self, number: int) -> str:
        """Return the text of a line, without the mark that makes it a comment."""
        text = next(line for found, line in self._lines() if found == number)
        return self._without_mark(text) if self._is_comment(text) else text

    def _in_bulk(self, lines: OpenLines, width: int) -> Iterator[Row | Block]:
        """Yield the rest of the file, with its regular rows in blocks."""
        parser = BulkParser(self.delimiter, width, self._skip, self.source.line_count)
        for piece in lines.pieces():
            for part in parser.split(piece):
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

    def _lines(self) -> Iterator[Line]:
        """Yield the lines that are not skipped, from the beginning of the file."""
        with self.source.lines() as lines:
            yield from self._unskipped(lines)

    def _unskipped(self, lines: Iterable[Line]) -> Iterator[Line]:
        for number, line in lines:
            if number not in self._skip and number != self._sep_line:
                yield number, line.strip(_INVISIBLE)
