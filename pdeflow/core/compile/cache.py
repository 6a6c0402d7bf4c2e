"""The folder of compiled code, which many processes share and any of them may be killed in.

Each piece of code is an *entry*: a subfolder that is named by a hash of all that it depends on. It
is built as a private draft and then renamed, so an entry is either whole or absent. Of several
processes that build the same entry, the first to finish wins.

A lock saves them from building it at the same time, but nothing else depends on it. On a cluster,
`flock` may be missing, or may be seen on one node alone.
"""

import contextlib
import fcntl
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from dolfinx import jit

from pdeflow.errors import InputError

# The subfolder for drafts and locks.
_WORK = "work"

# No compilation takes a day, so a draft of that age is what a killed process has left behind.
_ABANDONED_SECONDS = 24 * 3600


def cache_folder() -> Path:
    """Return a folder of this user's inside DOLFINx's cache, or else a private temporary one.

    Another user's folder is never taken. Its files may be closed to us, and could hold any code.

    Raises:
        InputError: If no such folder can be written.
    """
    user = os.getuid()
    usual = Path(jit.get_options()["cache_dir"], "pdeflow")
    beside_others = usual.with_name(f"pdeflow-{user}")
    private = Path(tempfile.gettempdir(), f"pdeflow-cache-{user}")
    for folder, mode in ((usual, 0o755), (beside_others, 0o755), (private, 0o700)):
        with contextlib.suppress(OSError):
            folder.mkdir(mode, parents=True, exist_ok=True)
            if folder.lstat().st_uid == user and os.access(folder, os.W_OK):
                return folder
    raise InputError(f"neither {usual} nor {private} can take compiled code; set XDG_CACHE_HOME")


@dataclass(frozen=True)
class Entry:
    """One piece of compiled code in the cache. Nothing here is collective.

    Attributes:
        folder: Where it is, once it is built.
        patterns: The files that it consists of, as patterns for `glob`.
        build: Writes those files into the empty folder that it is given.
    """

    folder: Path
    patterns: Sequence[str]
    build: Callable[[Path], object]

    def is_whole(self) -> bool:
        """Whether it has all its files. Scratch file systems delete single files by their age."""
        return all(any(self.folder.glob(pattern)) for pattern in self.patterns)

    def provide(self) -> None:
        """Build the entry, unless it is there or another process has built it in the meantime.

        Raises:
            InputError: If the cache cannot be written to.
        """
        if self.is_whole():
            return
        work = self.folder.with_name(_WORK)
        draft = self.new_draft()
        try:
            with _taking_turns(work / f"{self.folder.name}.lock"):
                if not self.is_whole():
                    self.build(draft)
                    self.publish(draft)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def new_draft(self) -> Path:
        """Make an empty, private folder in which to build the entry. The caller removes it."""
        work = self.folder.with_name(_WORK)
        draft = work / uuid.uuid4().hex
        with self._writing():
            draft.mkdir(parents=True)
        _remove_abandoned_drafts(work)
        return draft

    def publish(self, draft: Path) -> None:
        """Move a draft into place. Code that is there stays, since others may have loaded it."""
        if self.folder.exists() and not self.is_whole():
            shutil.rmtree(self.folder, ignore_errors=True)
        with self._writing():
            try:
                draft.rename(self.folder)  # which never replaces a folder that has files
            except OSError:
                if not self.is_whole():
                    raise

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot write compiled code to {self.folder}: {error.strerror}; set "
                "XDG_CACHE_HOME to move the cache"
            ) from None


@contextlib.contextmanager
def _taking_turns(lock: Path) -> Iterator[None]:
    """Wait for a lock and hold it, or go on without it if the file system refuses."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(lock.open("a")), fcntl.LOCK_EX)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def _remove_abandoned_drafts(work: Path) -> None:
    for draft in work.glob("*/"):
        with contextlib.suppress(OSError):  # its owner may remove it at any moment
            if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(draft)
