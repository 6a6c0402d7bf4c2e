"""The waits at the start of a fit and for its report, beside those of an earlier commit.

    python benchmarks/start_up.py [--commit COMMIT] [--petab FILE] [--rounds 1]

Each figure is the time of a whole process, with an empty cache of compiled code (cold) or a full
one (warm). Python's own bytecode is cached in both cases, as it is after an installation. By
default FILE is the problem of Boehm in $PDEFLOW_DATA, if that has it. The exit status is 1 if the
two codes give different objectives.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from earlier import REPOSITORY, package_at

EXAMPLES = ("ccl21", "scratch", "pumping")
BOEHM = "petab/models/Boehm_JProteomeRes2014/Boehm_JProteomeRes2014.yaml"
NETWORK_STATES = 250
# Two versions may choose other time steps, within the accuracy that a model asks for.
EQUAL = 1e-3

FIRST_GRADIENT = """
from mpi4py import MPI
import importlib, sys
import pdeflow as pf
if sys.argv[1].endswith(".yaml"):
    problem = pf.read_petab(sys.argv[1], MPI.COMM_WORLD)
else:
    problem = importlib.import_module("pdeflow.examples." + sys.argv[1]).problem(MPI.COMM_WORLD)
problem.gradient()
print(problem.value())
"""

type Waits = dict[tuple[str, str], float]


class Runner:
    """Runs Python with the package of one commit, in a scratch folder."""

    def __init__(self, source: Path, scratch: Path) -> None:
        self.scratch = scratch
        self.environment = os.environ | {
            "PYTHONPATH": str(source),
            "PYTHONPYCACHEPREFIX": str(scratch / "bytecode"),
            "PYTHONDONTWRITEBYTECODE": "",
            "MPLCONFIGDIR": str(scratch / "matplotlib"),
        }
        self.printed = ""
        self.empty_the_cache()

    def new_folder(self) -> str:
        return tempfile.mkdtemp(dir=self.scratch)

    def empty_the_cache(self) -> None:
        self.environment["XDG_CACHE_HOME"] = self.new_folder()

    def seconds(self, *arguments: str) -> float:
        began = time.perf_counter()
        run = subprocess.run(
            [sys.executable, *arguments],
            env=self.environment,
            cwd=self.scratch,
            capture_output=True,
            text=True,
        )
        if run.returncode:
            sys.exit(run.stdout + run.stderr)
        self.printed = run.stdout
        return time.perf_counter() - began

    def fit_and_report(self, case: str) -> tuple[float, float]:
        folder = self.new_folder()
        fit = self.seconds("-m", "pdeflow", "fit", case, "--starts", "1", "--out", folder)
        return fit, self.seconds("-m", "pdeflow", "report", folder)

    def waits(self, case: str) -> tuple[Waits, float]:
        """The waits of one problem, and its objective."""
        name = Path(case).stem
        waits = {}
        self.empty_the_cache()
        for cache in ("cold", "warm"):
            waits[name, f"first gradient, {cache}"] = self.seconds("-c", FIRST_GRADIENT, case)
        objective = float(self.printed.split()[-1])
        self.empty_the_cache()
        waits[name, "whole fit, cold"], first_report = self.fit_and_report(case)
        waits[name, "whole fit, warm"], second_report = self.fit_and_report(case)
        waits[name, "report"] = min(first_report, second_report)
        return waits, objective

    def network(self) -> Waits:
        self.seconds(str(Path(__file__).with_name("ode_compile.py")), str(NETWORK_STATES))
        return {(f"{NETWORK_STATES} ODEs", "first value, cold"): float(self.printed.split()[-1])}


def main() -> int:
    boehm = Path(os.environ.get("PDEFLOW_DATA", ""), BOEHM)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="483fca8")
    parser.add_argument("--petab", type=Path, default=boehm if boehm.exists() else None)
    parser.add_argument("--rounds", type=int, default=1, help="the best of these counts")
    given = parser.parse_args()
    cases = [*EXAMPLES, *([str(given.petab.resolve())] if given.petab else [])]

    seconds: dict[tuple[str, str], list[float]] = {}

    def record(code: int, waits: Waits) -> None:
        for key, wait in waits.items():
            best = seconds.setdefault(key, [math.inf, math.inf])
            best[code] = min(best[code], wait)

    are_equal = True
    with package_at(given.commit) as earlier, tempfile.TemporaryDirectory() as scratch:
        runners = [Runner(source, Path(scratch)) for source in (earlier, REPOSITORY)]
        for runner in runners:  # these fill the caches of Python and of Matplotlib
            runner.fit_and_report(cases[0])
            runner.seconds("-c", FIRST_GRADIENT, cases[-1])
        for _ in range(given.rounds):
            for case in cases:
                objectives = []
                for code, runner in enumerate(runners):
                    waits, objective = runner.waits(case)
                    record(code, waits)
                    objectives.append(objective)
                are_equal &= math.isclose(*objectives, rel_tol=EQUAL)
            for code, runner in enumerate(runners):
                record(code, runner.network())

    print(f"{'problem':<24}{'seconds until':<22}{given.commit:>8}{'today':>8}{'ratio':>8}")
    for (name, wait), (before, today) in seconds.items():
        print(f"{name:<24}{wait:<22}{before:>8.2f}{today:>8.2f}{before / today:>8.2f}")
    print(f"\nThe objectives are {'equal' if are_equal else 'DIFFERENT'}.")
    return int(not are_equal)


if __name__ == "__main__":
    sys.exit(main())
