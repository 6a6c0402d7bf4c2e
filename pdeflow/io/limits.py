"""How large an input may be. Each reader asks before it allocates what a header claims."""

from dataclasses import dataclass
from pathlib import Path

from pdeflow.errors import InputError


@dataclass(frozen=True)
class Limit:
    """The most of something that one file may hold."""

    most: int
    what: str

    def check(self, count: int, file: Path) -> None:
        """Refuse a file that has, or claims to have, more."""
        if count > self.most:
            raise InputError(
                f"{file} is too large: it has or claims {count:,} {self.what}, "
                f"and the limit is {self.most:,}"
            )


TABLE_BYTES = Limit(2 * 2**30, "bytes")
TABLE_ROWS = Limit(20_000_000, "rows")
TABLE_COLUMNS = Limit(16_384, "columns")
TABLE_CELLS = Limit(100_000_000, "cells")
TABLE_LINE = Limit(2**20, "characters in a line")
XLSX_BYTES = Limit(2**30, "bytes when unpacked")
# Unlike the sheets, these parts are held in memory whole.
XLSX_SHARED_BYTES = Limit(2**27, "bytes of text and styles when unpacked")

IMAGE_PIXELS = Limit(100_000_000, "pixels in a frame")
IMAGE_BYTES = Limit(2**30, "bytes in a frame")
IMAGE_PLANES = Limit(1_000_000, "frames and channels")

MESH_BYTES = Limit(8 * 2**30, "bytes")
MESH_NODES = Limit(50_000_000, "nodes")
MESH_CELLS = Limit(100_000_000, "elements")
MESH_NUMBERS = Limit(1_000_000_000, "numbers in an array")
