"""The sections of a Gmsh .msh file, as streams of numbers that hide whether the file is binary.

A section runs from a line `$Name` to a line `$EndName`.
"""

import mmap
import re

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.io.meshes.text import parse_numbers

CUT_SHORT = "it is cut short, or holds less than it claims"

INT = "i4"
"""The binary type that Gmsh's manual calls int."""

DOUBLE = "f8"
"""The binary type that Gmsh's manual calls double."""

# Only counts and names are read as lines. Without a bound, a damaged file would be copied whole.
_MAX_LINE_BYTES = 1024

# In a binary file, the integer 1 follows the header's line and shows the byte order.
_HEADER = re.compile(
    rb"\$MeshFormat\s+(?P<version>[\d.]+) +(?P<binary>[01]) +(?P<size_bytes>[48])\s*?\n"
    rb"(?P<one>.{4})",
    re.DOTALL,
)


class MshFile:
    """A .msh file whose header has been checked.

    Attributes:
        data: The bytes of the whole file.
        is_version_4: Whether the format is 4.1. Otherwise it is a version 2.
        is_binary: Whether the numbers are stored in binary.
        size_type: The binary type that Gmsh's manual calls size_t.
    """

    def __init__(self, data: mmap.mmap) -> None:
        header = _HEADER.search(data)
        if not header:
            raise ValueError("its header is damaged")
        version = header["version"].decode()
        self.data = data
        self.is_version_4 = version == "4.1"
        self.is_binary = header["binary"] == b"1"
        self.size_type = f"u{int(header['size_bytes'])}"
        if not self.is_version_4 and not version.startswith("2"):
            raise ValueError(f"it has version {version}; save it as 4.1 or 2.2")
        if self.is_binary and np.frombuffer(header["one"], INT)[0] != 1:
            raise ValueError("it is binary in another byte order; save it as ASCII")

    def find(self, name: str) -> "Section | None":
        """Return the section of this name, or None if the file has none."""
        opening = re.search(rf"\${name}[ \r]*\n".encode(), self.data)
        return Section(self, name, opening.end()) if opening else None

    def require(self, name: str) -> "Section":
        """Return a section that every mesh must have."""
        section = self.find(name)
        if section is None:
            raise ValueError(f"it has no ${name} section")
        return section


class Section:
    """A cursor in one section. Each method consumes what it returns.

    No method allocates more than the file holds, whatever count it is given.
    """

    def __init__(self, file: MshFile, name: str, start: int) -> None:
        self._file = file
        self._name = name
        self._position = start
        self._unread_numbers: Array | None = None

    def line(self) -> bytes:
        """Read a line of text. In an ASCII file, this works only before the first `array`."""
        ahead = self._file.data[self._position : self._position + _MAX_LINE_BYTES]
        text = ahead.partition(b"\n")[0]
        self._position += len(text) + 1
        return text

    def opening_counts(self) -> list[int]:
        """Read the four counts that open a section of version 4, without parsing the rest."""
        if self._file.is_binary:
            return self.sizes(4)
        return [int(word) for word in self.line().split()]

    def array(self, count: int | None, dtype: str) -> np.ndarray:
        """Read `count` values of a binary type, or with None all that are left."""
        if self._file.is_binary:
            return self._binary_array(count, dtype)
        return self._ascii_array(count, dtype)

    def ints(self, count: int) -> list[int]:
        """Read values of the type int."""
        return list(self.array(count, INT).tolist())

    def sizes(self, count: int) -> list[int]:
        """Read values of the type size_t."""
        return list(self.array(count, self._file.size_type).tolist())

    def counted_ints(self) -> list[int]:
        """Read a list of ints that follows its length."""
        (count,) = self.sizes(1)
        return self.ints(count)

    def _binary_array(self, count: int | None, dtype: str) -> np.ndarray:
        item_bytes = np.dtype(dtype).itemsize
        stop = self._end() if count is None else self._position + count * item_bytes
        if not self._position <= stop <= len(self._file.data):
            raise ValueError(CUT_SHORT)
        raw = self._file.data[self._position : stop]
        self._position = stop
        return np.frombuffer(raw, dtype, count=len(raw) // item_bytes)

    def _ascii_array(self, count: int | None, dtype: str) -> np.ndarray:
        if self._unread_numbers is None:
            # One call for the whole section is far faster than one for each line.
            text = self._file.data[self._position : self._end()]
            self._unread_numbers = parse_numbers(text, np.float64)
        if count is None:
            count = len(self._unread_numbers)
        if not 0 <= count <= len(self._unread_numbers):
            raise ValueError(CUT_SHORT)
        values = self._unread_numbers[:count]
        self._unread_numbers = self._unread_numbers[count:]
        if dtype == DOUBLE:
            return values
        with np.errstate(invalid="raise"):  # NaN must not pass for an integer.
            return values.astype(np.int64)

    def _end(self) -> int:
        end = self._file.data.find(f"$End{self._name}".encode(), self._position)
        if end < 0:
            raise ValueError(CUT_SHORT)
        return end
