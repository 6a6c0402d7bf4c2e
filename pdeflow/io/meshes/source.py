"""A mesh file that may be gzipped."""

import contextlib
import gzip
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pdeflow.io import limits
from pdeflow.io.gzipped import is_gzipped, without_gz

# A file is unpacked in pieces of this size, so that it is never in memory whole.
_PIECE_BYTES = 2**20


@dataclass(frozen=True)
class Source:
    """A file that is being read.

    Attributes:
        path: The file as it was named. Messages show it, and the files that it names lie beside it.
        plain: The file that has its contents: an unpacked copy, or else `path` itself.
    """

    path: Path
    plain: Path

    @property
    def suffix(self) -> str:
        """The ending that tells the format, in lower case."""
        return self.plain.suffix.lower()


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Source]:
    """Give access to the contents of a file, whose size is checked, packed and unpacked."""
    if not path.is_file():  # A device or a pipe might never end.
        raise ValueError(f"there is no file {path}")
    limits.MESH_BYTES.check(path.stat().st_size, path)
    is_packed = is_gzipped(path)
    if not is_packed and without_gz(path) == path:
        yield Source(path, path)
        return

    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, without_gz(path).name)
        if is_packed:
            _unpack(path, plain)
        else:
            plain.symlink_to(path.resolve())
        yield Source(path, plain)


def _unpack(path: Path, target: Path) -> None:
    size = 0
    with gzip.open(path) as packed, target.open("wb") as plain:
        while piece := packed.read(_PIECE_BYTES):
            size += len(piece)
            limits.MESH_BYTES.check(size, path)
            plain.write(piece)
