"""The requests to end a run early: SIGTERM, SIGUSR1, Ctrl-C and the time limit.

A request is only noted when it arrives. The ranks of a group act on it between two steps, once
they have agreed, since a rank that left in mid-step would leave the others in a collective call.

Open MPI's launcher kills the ranks a quarter of a second after a SIGTERM. SIGUSR1 it merely passes
on, as other launchers do, which makes that the signal for batch jobs.
"""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pdeflow.errors import number_above


class Interrupted(Exception):
    """The run must stop. It is raised on all ranks of a group, between two steps of a job."""


class Stop:
    """Notes whether this rank has been asked to stop. Nothing here is collective.

    Args:
        max_time: The time limit in seconds from now, or None for no limit.
    """

    def __init__(self, max_time: float | None) -> None:
        seconds = math.inf if max_time is None else number_above("max_time", max_time)
        self._deadline = time.monotonic() + seconds
        self._signal_name = ""

    @property
    def reason(self) -> str:
        """Why this rank wants to stop, in words for a warning; empty if it does not."""
        if self._signal_name:
            return self._signal_name
        return "the time limit" if time.monotonic() > self._deadline else ""

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the signals for a while. A second Ctrl-C still acts at once."""
        numbers = [signal.SIGINT, signal.SIGTERM]
        # This one has no set meaning, so a program that has given it one keeps it.
        if not callable(signal.getsignal(signal.SIGUSR1)):
            numbers.append(signal.SIGUSR1)
        previous_handlers = {}
        # Python lets no other thread set a handler.
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                previous_handlers[number] = signal.signal(number, self._note)
        try:
            yield
        finally:
            for number, handler in previous_handlers.items():
                # None stands for a handler that was set from C, which Python cannot put back.
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _frame: FrameType | None) -> None:
        if self._signal_name and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signal_name = signal.Signals(number).name
