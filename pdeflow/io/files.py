"""The first check on any file that a user names."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from pdeflow.errors import InputError, unknown_name

type PathLike = str | os.PathLike[str]


def existing_file(name: PathLike, kind: str) -> Path:
    """The path of a file that exists; otherwise the error lists its neighbours of that type."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"a {kind} is named by its path, not by {type(name).__name__}")
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a {kind}")
    if not path.exists():
        neighbours = sorted(each for each in path.parent.glob("*") if each.suffix == path.suffix)
        if path.suffix and neighbours:
            raise unknown_name(kind, str(path), neighbours[:12])
        raise InputError(f"no {kind} {str(path)!r}")
    return path


def first_bytes(path: Path, count: int = 4096) -> bytes:
    """The beginning of a file, which tells its format better than its name does."""
    with path.open("rb") as file:
        return file.read(count)


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Make an `InputError` of whatever a library raises on a bad file."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # meshio even exits
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        if not cause or isinstance(error, SystemExit | LookupError):
            cause = "it is damaged, or not in the format that its ending says"
        raise InputError(f"cannot read the {kind} {path}: {cause}") from error
