"""Ends the whole job when some ranks fail and the others would wait for them forever.

A rank that fails enters a non-blocking barrier. If the barrier completes in time, all ranks have
failed, and the error takes its ordinary course. Otherwise the rank reports it and aborts the job.
"""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import NoReturn

from mpi4py import MPI

from pdeflow.errors import InputError, SolveError

# How long a rank that has failed waits for the others to fail too. A longer wait lets slower ranks
# catch up, but delays the report of a failure on one rank.
_GRACE_SECONDS = 3.0

# Higher ranks wait longer, by this much for each binary digit of their number. So of several ranks
# that fail, the lowest speak and end the others before their turn.
_STAGGER_SECONDS = 0.5

# The pause between two looks at the barrier, which leaves the core to ranks that still work.
_POLL_SECONDS = 0.01

# The pause before the abort, in which the launcher forwards the message.
_FORWARDING_SECONDS = 0.2

# Exit statuses. Bad input has that of a usage error, and an interrupt the shell's 128 + SIGINT.
_STATUS_FAILURE = 1
_STATUS_BAD_INPUT = 2
_STATUS_INTERRUPTED = 130


def describe(error: BaseException) -> tuple[int, str]:
    """Return the exit status and the message for an error.

    An error that pdeflow raises on purpose gets its own text, and any other its traceback.
    """
    if isinstance(error, InputError):
        return _STATUS_BAD_INPUT, f"pdeflow: {error}"
    if isinstance(error, SolveError):
        return _STATUS_FAILURE, f"pdeflow: {error}"
    if isinstance(error, KeyboardInterrupt):
        return _STATUS_INTERRUPTED, "pdeflow: interrupted"
    return _STATUS_FAILURE, "".join(traceback.format_exception(error))


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Let an error leave the block if all ranks have one, and else abort the job. Collective."""
    if comm.size == 1:
        yield
        return

    # On a communicator of its own, the barrier cannot match a call that the failure interrupted.
    barrier_comm = comm.Dup()
    try:
        yield
    except BaseException as error:
        if not _all_ranks_arrive(barrier_comm):
            status, message = describe(error)
            print(f"{message} (on rank {comm.rank})", file=sys.stderr)
            _abort(status)
        raise
    finally:
        barrier_comm.Free()


def abort_on_error() -> None:
    """Make an exception that nothing catches end all MPI ranks, and not only its own.

    Otherwise a rank that fails alone leaves the others waiting until the job's time is up.
    `estimate`, `profile` and the `pdeflow` command see to this themselves; this call covers the
    rest of a script. If all ranks raise the same error, its traceback is printed once.

    Call it on all ranks, at the top of the script. On one rank it does nothing. It wraps
    `sys.excepthook`, so it does not see a `sys.exit` on some ranks alone.

    Example:
        A script that reads a file on one rank::

            pf.abort_on_error()
            readings = np.loadtxt("readings.txt") if comm.rank == 0 else None
            readings = comm.bcast(readings)  # would wait for ever, if the file were missing
    """
    if MPI.COMM_WORLD.size == 1:
        return
    comm = MPI.COMM_WORLD.Dup()
    print_error = sys.excepthook

    def end_all_ranks(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if _all_ranks_arrive(comm):
            texts = comm.allgather(traceback.format_exception_only(error))
            if texts.index(texts[comm.rank]) == comm.rank:
                print_error(kind, error, trace)
            sys.stderr.flush()
            comm.Barrier()  # a launcher may kill all ranks when the first has ended with an error
            return
        try:
            print_error(kind, error, trace)
            print(f"(on rank {comm.rank})", file=sys.stderr)
        finally:
            status, _ = describe(error)
            _abort(status)

    sys.excepthook = end_all_ranks


def _all_ranks_arrive(comm: MPI.Comm) -> bool:
    """Enter a barrier, and return whether all other ranks enter it in time."""
    wait_seconds = _GRACE_SECONDS + _STAGGER_SECONDS * comm.rank.bit_length()
    deadline = time.monotonic() + wait_seconds
    barrier = comm.Ibarrier()
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _abort(status: int) -> NoReturn:
    """End all processes of the job, once what this one has printed is out."""
    with suppress(OSError):
        sys.stderr.flush()
    time.sleep(_FORWARDING_SECONDS)
    MPI.COMM_WORLD.Abort(status)
    # MPICH only asks the launcher to end the job, and returns. Until the kill arrives, the error
    # would travel on through the caller's handlers, and be printed again.
    os._exit(status)
