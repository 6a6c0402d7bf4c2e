"""Runs a subcommand, and turns what goes wrong into a message and an exit status."""

import importlib
import os
import sys
import time
import traceback
from collections.abc import Sequence

from pdeflow.cli.arguments import parser
from pdeflow.cli.problem_file import examples, summary_of
from pdeflow.errors import InputError, SolveError, unknown_name
from pdeflow.stack import MissingStackError, require_stack

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130

# How long a rank that has failed waits for the others to fail too.
_GRACE_SECONDS = 3.0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    try:
        arguments = parser().parse_args(argv)
        if arguments.command == "examples":
            return _examples(arguments.name)
        # The dense algebra is tiny, so threads would only compete with other ranks.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        require_stack()
    except (InputError, MissingStackError) as error:
        print(f"pdeflow: {error}", file=sys.stderr)
        return _BAD_INPUT

    from mpi4py import MPI

    world = MPI.COMM_WORLD.Dup()  # kept apart from whatever the failure interrupted
    try:
        command = getattr(importlib.import_module("pdeflow.cli.commands"), arguments.command)
        return int(command(arguments))
    except InputError as error:
        status, message = _BAD_INPUT, f"pdeflow: {error}"
    except SolveError as error:
        status, message = _FAILED, f"pdeflow: {error}"
    except KeyboardInterrupt:
        status, message = _INTERRUPTED, "pdeflow: interrupted"
    except Exception:
        status, message = _FAILED, traceback.format_exc()

    everyone, deadline = world.Ibarrier(), time.monotonic() + _GRACE_SECONDS
    while not everyone.Test():
        if time.monotonic() > deadline:  # the others wait for this rank in a collective call
            print(f"{message} (on rank {world.rank})", file=sys.stderr, flush=True)
            time.sleep(0.2)  # lets the launcher forward the message
            MPI.COMM_WORLD.Abort(status)
        time.sleep(0.01)
    if world.rank == 0:
        print(message, file=sys.stderr)
    return status


def _examples(name: str | None) -> int:
    files = examples()
    if name is None:
        width = max(map(len, files))
        print(*(f"{each:<{width}}  {summary_of(file)}" for each, file in files.items()), sep="\n")
    elif name in files:
        print(files[name].read_text(encoding="utf-8"), end="")
    else:
        raise unknown_name("example", name, files)
    return 0
