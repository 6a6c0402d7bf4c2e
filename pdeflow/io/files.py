"""What all readers share: finding the file that a user names, and reporting a damaged one."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from pdeflow.errors import InputError, ProblemWarning, unknown_name

type PathLike = str | os.PathLike[str]

# An error lists no more files than this, so that a full folder does not bury the message.
_MAX_NEIGHBOURS = 12

# A warning skips the frames under this folder, and so points at the user's line.
_PACKAGE_FOLDER = str(Path(__file__).parents[1])

# A reader returns plain arrays, which cannot carry its doubts through the user's code to the fit.
# Python's warnings cannot either, since they are shown only once for each line.
_RECORDED: ContextVar[list[str]] = ContextVar("recorded_doubts")


def existing_file(name: PathLike, kind: str) -> Path:
    """Return the path of a file that a user has named, with `~` expanded.

    Args:
        name: What the user passed.
        kind: What the file should be, such as "table", for the error message.

    Raises:
        InputError: If there is no such file. The message lists the files in the same folder that
            have the same ending.
    """
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"a {kind} is named by its path, not by {type(name).__name__}")
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a {kind}")
    if path.exists():
        return path
    neighbours = sorted(other for other in path.parent.glob("*") if other.suffix == path.suffix)
    if path.suffix and neighbours:
        raise unknown_name(kind, str(path), neighbours[:_MAX_NEIGHBOURS])
    raise InputError(f"no {kind} {str(path)!r}")


def first_bytes(path: Path, count: int = 4096) -> bytes:
    """Return the beginning of a file, which tells its format better than its name does."""
    with path.open("rb") as file:
        return file.read(count)


def printable(lines: list[str]) -> list[str]:
    """Return some lines in which no text from a file can control the terminal."""
    return ["".join(char if char.isprintable() else "?" for char in line) for line in lines]


def warn(doubt: str) -> None:
    """Issue a doubt about how a file was read, as a `ProblemWarning` at the user's line.

    Call it outside `reading`, which would reword a warning that the user has made an error.
    """
    record(doubt)
    warnings.warn(doubt, ProblemWarning, skip_file_prefixes=(_PACKAGE_FOLDER,))


def record(doubt: str) -> None:
    """Hand a doubt about how a file was read to `recorded_doubts`, if that is open."""
    doubts = _RECORDED.get(None)
    if doubts is not None:
        doubts.append(doubt)


@contextlib.contextmanager
def recorded_doubts() -> Iterator[list[str]]:
    """Collect the doubts about the files that are read within this context."""
    doubts: list[str] = []
    token = _RECORDED.set(doubts)
    try:
        yield doubts
    finally:
        _RECORDED.reset(token)


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever is raised while a file is read into an `InputError` that names the file.

    Within this context a reader may raise `ValueError("it is cut short")`, and the user sees
    "cannot read the mesh plate.msh: it is cut short".

    Args:
        path: The file that is read.
        kind: What the file should be, such as "mesh", for the error message.
    """
    try:
        yield
    except InputError:
        raise
    except ModuleNotFoundError as error:  # The conda package leaves some decoders out.
        raise InputError(
            f"reading the {kind} {path} needs the package {error.name}; install it with pip"
        ) from error
    except (Exception, SystemExit) as error:  # meshio calls sys.exit on some files.
        cause = getattr(error, "strerror", None)
        if not cause:
            cause = str(error).partition("\n")[0]
        # An exit code, a key or an index would tell the user nothing.
        if not cause or isinstance(error, SystemExit | LookupError):
            cause = "it is damaged, or not in the format that its ending says"
        raise InputError(f"cannot read the {kind} {path}: {cause}") from error
