"""The memory of a bi-level fit as its samples grow, and how reliably discovery finds its terms.

    python benchmarks/bilevel_scaling.py

Each Belousov fit runs in a process of its own. Its memory is the peak less that after the imports.
"""

import contextlib
import io
import subprocess
import sys
import time

from mpi4py import MPI

import pdeflow as pf
from pdeflow.examples import belousov, esterification

from memory import peak_mib


def measure(experiments: int) -> None:
    before = peak_mib()
    fit = pf.estimate(belousov.problem, belousov.METHOD, settings={"experiments": experiments})
    assert fit.converged
    print(peak_mib() - before, fit.starts[0].seconds)


def memory() -> None:
    print("| samples | MiB | bytes a sample | seconds |\n|---|---|---|---|")
    for index, experiments in enumerate((1, 2, 5, 10, 20)):  # the first one compiles
        printed = subprocess.check_output([sys.executable, __file__, str(experiments)], text=True)
        (used, seconds), samples = map(float, printed.split()[-2:]), 49_900 * experiments
        if index:
            print(f"| {samples:,} | {used:.0f} | {2**20 * used / samples:.0f} | {seconds:.1f} |")


def discovery() -> None:
    print("| library | seed | exactly the true terms | error in k | error in E | seconds |")
    print("|---|---|---|---|---|---|")
    truth = esterification.SIMULATED
    for terms, seed in [(84, seed) for seed in range(8)] + [(462, seed) for seed in range(8)]:
        began = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            problem = esterification.problem(MPI.COMM_WORLD, terms, seed=seed)
        seconds = time.perf_counter() - began
        found = {each.name: float(each) for each in problem._objective.variables.parameters}
        errors = [abs(found.get(name, 0.0) / value - 1) for name, value in truth.items()]
        cells = f"{set(found) == set(truth)} | {max(errors[:12]):.0e} | {max(errors[12:]):.0e}"
        print(f"| {terms} | {seed} | {cells} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(int(sys.argv[1]))
    else:
        memory()
        discovery()
