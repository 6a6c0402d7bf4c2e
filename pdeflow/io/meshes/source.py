"""A mesh file that may be gzipped."""

import contextlib
import gzip
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pdeflow.io import limits
from pdeflow.io.files import first_bytes

_GZIP_SIGNATURE = b"\x1f\x8b"

# A file is unpacked in pieces of this size, so that it is never in memory whole.
_PIECE_BYTES = 2**20

# The beginning of a file, up to this size, tells its format.
_HEAD_BYTES = 4096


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


def without_gz(path: Path) -> Path:
    """Return a path without the ending .gz, if it has that."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def plain_or_gzipped(path: Path) -> Path | None:
    """Return the file of this name, or else the one that adds .gz to it, or else None."""
    for candidate in (path, path.with_name(f"{path.name}.gz")):
        if candidate.is_file():
            return candidate
    return None


def head_of(path: Path) -> bytes:
    """Return the beginning of a file's contents, unpacked if need be."""
    if first_bytes(path, len(_GZIP_SIGNATURE)) != _GZIP_SIGNATURE:
        return first_bytes(path, _HEAD_BYTES)
    with gzip.open(path) as file:
        return file.read(_HEAD_BYTES)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Source]:
    """Give access to the contents of a file, whose size is checked, packed and unpacked."""
    if not path.is_file():  # A device or a pipe might never end.
        raise ValueError(f"there is no file {path}")
    limits.MESH_BYTES.check(path.stat().st_size, path)
    # The name does not tell, since browsers unpack a file as they save it and keep its name.
    is_gzipped = first_bytes(path, len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE
    if not is_gzipped and without_gz(path) == path:
        yield Source(path, path)
        return

    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, without_gz(path).name)
        if is_gzipped:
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
