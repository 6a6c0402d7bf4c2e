"""The first check on any file that a user names."""

import os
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
