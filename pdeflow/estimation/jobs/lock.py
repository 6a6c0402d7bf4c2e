"""Keeps two runs from writing to one folder."""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from pdeflow.core.parallel.launcher import unconnected_processes
from pdeflow.errors import InputError
from pdeflow.results.files import make_folder

# A holder's description is a short line, so whatever else is in the file is not worth showing.
_MAX_HOLDER_BYTES = 200


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a folder if need be, and keep other runs out of it. Not collective.

    The system lifts the lock however this process ends, so a kill leaves no stale one. The file
    names its holder, which may be a rank that has outlived its launcher.

    Raises:
        InputError: If the folder cannot be written to, or another process holds its lock.
    """
    make_folder(folder)
    path = folder / ".lock"
    with _opened(path) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error is that of a file system without locks, which must stay usable.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise _refusal(folder, file) from None
            if error.errno == errno.EBADF:  # NFS locks only what is open for writing
                raise _unusable(path, "it is another user's") from None
        _rewrite(file, _this_process())
        try:
            yield
        finally:
            _rewrite(file, "")


def _opened(path: Path) -> IO[bytes]:
    """Open the lock file. One that another user has left can be locked, though not written."""
    with suppress(PermissionError):
        return path.open("a+b", buffering=0)
    try:
        return path.open("rb", buffering=0)
    except OSError as error:
        raise _unusable(path, error.strerror) from None


def _unusable(path: Path, cause: str | None) -> InputError:
    return InputError(f"cannot lock {path}: {cause}; delete it if no job is writing to the folder")


def _rewrite(file: IO[bytes], text: str) -> None:
    with suppress(OSError):  # the lock holds without the text
        file.truncate(0)
        file.write(text.encode())


def _this_process() -> str:
    description = f"process {os.getpid()} on the host {socket.gethostname()}"
    job = os.environ.get("SLURM_JOB_ID")
    return f"{description}, in the Slurm job {job}" if job else description


def _refusal(folder: Path, file: IO[bytes]) -> InputError:
    message = f"another job is writing to {folder}"
    holder = ""
    with suppress(OSError):  # some network file systems let only the holder read
        file.seek(0)
        holder = file.read(_MAX_HOLDER_BYTES).decode(errors="replace")
    if holder and holder.isprintable():
        message += f": {holder}"
    advice = unconnected_processes() or (
        "wait for it, or choose another folder. If it has outlived a killed launcher, end it"
    )
    return InputError(f"{message}; {advice}")
