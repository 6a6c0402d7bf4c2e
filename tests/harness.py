"""Runs commands as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def python(*arguments, ranks=1, cwd=None, timeout=300, **environment):
    """Runs Python, under mpiexec if there are several ranks."""
    beside = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpiexec", path=beside), "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests"), "MPLBACKEND": "Agg"} | environment,
        check=False,
    )


def pdeflow(*arguments, **options):
    return python("-m", "pdeflow", *arguments, **options)


def succeeded(run):
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout
