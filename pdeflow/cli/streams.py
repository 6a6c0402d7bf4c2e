"""Output that outlives its reader, as in `pdeflow fit ... | head`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TextIO, cast


class _Outlasting:
    """A stream that discards what is written to it once its reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._discarding_if_closed():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:  # A name such as "T (°C)" may not fit the locale.
                self._stream.write(text.encode("ascii", "backslashreplace").decode())
        return len(text)

    def flush(self) -> None:
        with self._discarding_if_closed():
            self._stream.flush()

    @contextmanager
    def _discarding_if_closed(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            # This also serves compiled code, and the last flush when Python exits.
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, self._stream.fileno())
            os.close(nowhere)


@contextmanager
def outlasting_readers() -> Iterator[None]:
    """A context in which a closed pipe does not end the command, so that a fit is still saved."""
    with (
        _outlasting(sys.stdout) as output,
        _outlasting(sys.stderr) as errors,
        redirect_stdout(output),
        redirect_stderr(errors),
    ):
        yield


@contextmanager
def _outlasting(stream: TextIO | None) -> Iterator[TextIO]:
    if stream is None:  # it was closed before Python began, as by `2>&-`
        with Path(os.devnull).open("w") as nowhere:
            yield nowhere
        return
    outlasting = cast(TextIO, _Outlasting(stream))
    try:
        yield outlasting
    finally:
        outlasting.flush()
