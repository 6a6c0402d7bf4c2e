"""The `pdeflow` command."""

from pdeflow.cli.entry import main

__all__ = ["main"]
