"""The names and the first bytes of files that may be gzipped."""

import gzip
from pathlib import Path

from pdeflow.io.files import first_bytes

_GZIP_SIGNATURE = b"\x1f\x8b"

# The beginning of a file, up to this size, tells its format.
_HEAD_BYTES = 4096


def is_gzipped(path: Path) -> bool:
    """Return whether a file is gzipped.

    Its name does not tell, since browsers unpack a file as they save it and keep its name.
    """
    return first_bytes(path, len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE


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
    if not is_gzipped(path):
        return first_bytes(path, _HEAD_BYTES)
    with gzip.open(path) as file:
        return file.read(_HEAD_BYTES)
