"""The package as it was at an earlier commit, for benchmarks that compare with it."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).parents[1]
RELEASED = "9fbade2"


@contextlib.contextmanager
def package_at(commit: str) -> Iterator[Path]:
    """Give a temporary folder that holds the package of a commit of this repository."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "pdeflow"], cwd=REPOSITORY)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def run_with(source: Path, script: str | Path, *arguments: str) -> Any:
    """Run a script with the package in the folder `source`, and read its last line as JSON."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    printed = subprocess.check_output([sys.executable, script, *arguments], env=environment)
    return json.loads(printed.splitlines()[-1])
