"""Runs the C compiler for entries of the cache, on several of them at once if there are cores.

Code is compiled when it is first needed, by `provide`. Whoever knows earlier that it will be needed
calls `start`. The compiler then runs beside Python, which goes on to generate the next piece.

The compilers are child processes, so there are no threads, and Python is never forked. An early
build holds no lock, since it is not looked after while Python is busy; if another process has been
faster, its result is dropped. Nor does it raise: whatever has failed is tried again by `provide`,
where all ranks expect the error. Nothing here is collective.
"""

import atexit
import contextlib
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pdeflow.core.compile.cache import Entry
from pdeflow.core.parallel.launcher import own_cores
from pdeflow.errors import InputError
from pdeflow.stack import c_compiler

# One Python generates code about as fast as this many compilers consume it.
_MAX_COMPILERS = 6
# A small part of the shortest run of a compiler.
_POLL_SECONDS = 0.002

_LOG = "compiler.log"
# The end of the log has the error, and what comes before it is mostly warnings.
_QUOTED_LINES = 10

type Command = Sequence[str | Path]


@dataclass(frozen=True)
class Recipe:
    """How to make an entry of the cache with one run of the compiler.

    Attributes:
        folder, patterns: See `Entry`.
        write: Writes any sources into the folder that it is given, and returns the command that
            compiles them into it.
    """

    folder: Path
    patterns: Sequence[str]
    write: Callable[[Path], Command]

    @property
    def entry(self) -> Entry:
        """The entry, whose `provide` waits for the compiler."""
        return Entry(self.folder, self.patterns, lambda draft: _Compiler(self, draft).wait())


class _Compiler:
    """One run of the compiler, which begins when this object is made.

    Raises:
        InputError: If there is no compiler.
    """

    def __init__(self, recipe: Recipe, draft: Path) -> None:
        program = c_compiler()[0]
        if not shutil.which(program):
            raise InputError(
                f"pdeflow needs a working C compiler, and {program} is not on the path; install "
                "it, or name another in the environment variable CC"
            )
        self.recipe = recipe
        self.draft = draft
        command = recipe.write(draft)
        try:
            with (draft / _LOG).open("wb") as log:
                # In a group of its own, it can be stopped with the programs that it starts.
                self._process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0
                )
        except OSError as error:
            raise InputError(f"pdeflow needs a working C compiler: {error}") from error

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def wait(self) -> None:
        """Wait for the result. If that is interrupted, the compiler is stopped.

        Raises:
            InputError: If the compiler has failed.
        """
        try:
            status = self._process.wait()
        finally:
            self.stop()
        if status != 0:
            lines = (self.draft / _LOG).read_text(errors="replace").splitlines()
            failure = f"pdeflow needs a working C compiler: {c_compiler()[0]} exits with {status}"
            raise InputError("\n".join([failure, *lines[-_QUOTED_LINES:]]))

    def stop(self) -> None:
        if self.is_running:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGTERM)
            self._process.wait()


# The builds that `start` has begun, by the folders of their entries.
_early: dict[Path, _Compiler] = {}


def has_spare_cores() -> bool:
    """Whether `start` does anything."""
    return own_cores() > 1


def start(recipe: Recipe) -> None:
    """Begin to build an entry that will be needed, unless there is no core for that."""
    if recipe.folder in _early or not has_spare_cores() or recipe.entry.is_whole():
        return
    _wait_for_a_core()
    with contextlib.suppress(Exception), contextlib.ExitStack() as on_failure:
        draft = recipe.entry.new_draft()
        on_failure.callback(shutil.rmtree, draft, ignore_errors=True)
        _early[recipe.folder] = _Compiler(recipe, draft)
        on_failure.pop_all()


def _wait_for_a_core() -> None:
    while True:
        for folder in [folder for folder, compiler in _early.items() if not compiler.is_running]:
            _finish(folder)
        if len(_early) < min(own_cores(), _MAX_COMPILERS):
            return
        time.sleep(_POLL_SECONDS)


def provide(recipe: Recipe) -> None:
    """Make sure that the cache has an entry.

    Raises:
        InputError: If the cache cannot be written to, or there is no working compiler.
    """
    if recipe.folder in _early:
        _finish(recipe.folder)
    recipe.entry.provide()


def _finish(folder: Path) -> None:
    """Wait for an early build, and put it into the cache if it has succeeded."""
    compiler = _early.pop(folder)
    try:
        with contextlib.suppress(InputError, OSError):
            compiler.wait()
            compiler.recipe.entry.publish(compiler.draft)
    finally:
        shutil.rmtree(compiler.draft, ignore_errors=True)


@atexit.register
def _end_early_builds() -> None:
    """Keep those that are done, and do not wait for the others."""
    for folder, compiler in list(_early.items()):
        compiler.stop()
        _finish(folder)


# A forked child cannot wait for its parent's compilers, and would take them to have succeeded.
os.register_at_fork(after_in_child=_early.clear)
