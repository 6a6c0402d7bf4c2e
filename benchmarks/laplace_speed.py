"""The estimate and the Laplace approximation of the subsurface example, beside hIPPYlib's.

    python benchmarks/laplace_speed.py [--hippylib "COMMAND"] [--cells 32 64 128 256]

COMMAND starts a Python that has hIPPYlib. Both tools get the same heads: those of
subsurface/heads.csv under PDEFLOW_DATA, or else simulated ones. Their times include building the
problem, but no compilation, and are medians of runs that take turns. hIPPYlib runs with its default
tolerances, and with the fastest settings that were found to reach the same minimum. It is told how
many eigenvalues exceed 1, and finds only those.

In the table of sizes, each fit runs in a process of its own. Memory is the peak less that before.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

import pdeflow as pf
from pdeflow.estimation.reproduction import point_of_fit
from pdeflow.examples import subsurface
from pdeflow.inference.posterior.gaussian.joint import JointGaussian
from pdeflow.objective.problem import objective_of

from memory import peak_mib

NOISE = 0.005
PLACES = [(0.5, 0.5), (0.25, 0.75), (0.0, 0.0)]
CELLS_OF_THE_CONTEST = 64
REPEATS = 5
PEER_SETTINGS = {
    "hIPPYlib, default tolerances": [],
    "hIPPYlib, tuned": ["GN_iter=50", "cg_coarse_tolerance=0.1", "rel_tolerance=1e-5"],
}


def heads_table() -> np.ndarray:
    """The rows x, y and head."""
    file = Path(os.environ.get("PDEFLOW_DATA", "")) / "subsurface/heads.csv"
    if file.is_file():
        return pf.read_table(file)["x", "y", "head"]
    return np.column_stack(subsurface.simulated_heads(MPI.COMM_SELF, NOISE))


def at_places(field: object) -> list[float]:
    distances = np.linalg.norm(field.points[:, None, :2] - PLACES, axis=2)
    return field.values[distances.argmin(axis=0)].tolist()


def measure(table: Path, cells: int) -> dict:
    """pdeflow's times and results, under the keys of `hippylib_subsurface.measure`."""
    began = time.perf_counter()
    problem = subsurface.problem(MPI.COMM_WORLD, table, cells)
    fit = pf.estimate(problem, pf.NewtonCG(), progress=False)
    estimated = time.perf_counter()
    gaussian = pf.laplace_approximation(problem, fit)
    whole = time.perf_counter() - estimated
    memory = peak_mib()
    # The public call cannot leave out the deviations, so the eigenpairs are timed again alone.
    again = time.perf_counter()
    JointGaussian(point_of_fit(objective_of(problem), fit))
    eigenpairs = time.perf_counter() - again
    [start] = fit.starts
    return {
        "estimate": estimated - began,
        "eigenpairs": eigenpairs,
        "deviations": whole - eigenpairs,
        "newton": start.iterations,
        "products": int(start.history["products"].sum()),
        "cost": fit.objective - fit.goodness.data_count * np.log(NOISE * np.sqrt(2 * np.pi)),
        "field": at_places(fit.values["k"]),
        "eigenvalues": gaussian.eigenvalues.tolist(),
        "std": at_places(gaussian.std["k"]),
        "memory": memory,
    }


def printed_by(command: list[object]) -> dict:
    output = subprocess.check_output(list(map(str, command)), text=True, stderr=subprocess.DEVNULL)
    return json.loads(output.splitlines()[-1])


def contest(table: Path, peer: list[str]) -> None:
    heads = table.with_suffix(".npy")
    np.save(heads, heads_table())
    script = Path(__file__).with_name("hippylib_subsurface.py")
    own = measure(table, CELLS_OF_THE_CONTEST)  # which also compiles
    rank = int(np.count_nonzero(np.array(own["eigenvalues"]) > 1))
    runs = {name: [] for name in ("pdeflow", *PEER_SETTINGS)}
    for _ in range(REPEATS):
        runs["pdeflow"].append(measure(table, CELLS_OF_THE_CONTEST))
        for name, settings in PEER_SETTINGS.items():
            command = [*peer, script, heads, CELLS_OF_THE_CONTEST, rank, *settings]
            runs[name].append(printed_by(command))

    print("| tool | Newton, CG steps | estimate | eigenpairs | both | deviations |", end="")
    print(" cost above pdeflow's | field, eigenvalues, deviations differ by |")
    print("|---" * 8 + "|")
    for name, results in runs.items():
        parts = [[run[key] for run in results] for key in ("estimate", "eigenpairs", "deviations")]
        estimate, eigenpairs, deviations = np.median(parts, axis=1)
        last = results[-1]
        field = np.abs(np.subtract(last["field"], own["field"])).max()
        spectrum = np.abs(
            np.divide(last["eigenvalues"][:rank], own["eigenvalues"][:rank]) - 1
        ).max()
        std = np.abs(np.divide(last["std"], own["std"]) - 1).max()
        print(
            f"| {name} | {last['newton']}, {last['products']} | {estimate:.2f} | {eigenpairs:.2f} "
            f"| {estimate + eigenpairs:.2f} | {deviations:.2f} | {last['cost'] - own['cost']:.0e} "
            f"| {field:.0e}, {spectrum:.1%}, {std:.1%} |"
        )


def one_size(table: Path, cells: int) -> None:
    measure(table, 8)  # which compiles
    before = peak_mib()
    result = measure(table, cells)
    flow = pf.estimate(subsurface.problem(MPI.COMM_WORLD, table, cells), progress=False)
    assert flow.converged
    result |= {"memory": result["memory"] - before, "flow": flow.starts[0].iterations}
    print(json.dumps(result))


def sizes(table: Path, all_cells: list[int]) -> None:
    print("| cells a side | Newton steps | CG steps | flow steps | eigenvalues above 1 |", end="")
    print(" estimate, s | Laplace, s | MiB | KiB a cell |\n" + "|---" * 9 + "|")
    for cells in all_cells:
        run = printed_by([sys.executable, __file__, "--one", table, "--cells", cells])
        informed = sum(eigenvalue > 1 for eigenvalue in run["eigenvalues"])
        print(
            f"| {cells} | {run['newton']} | {run['products']} | {run['flow']} | {informed} "
            f"| {run['estimate']:.1f} | {run['eigenpairs'] + run['deviations']:.1f} "
            f"| {run['memory']:.0f} | {1024 * run['memory'] / (2 * cells**2):.1f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--hippylib", type=shlex.split, metavar="COMMAND")
    parser.add_argument("--cells", type=int, nargs="*", default=[32, 64, 128, 256])
    parser.add_argument("--one", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        one_size(options.one, *options.cells)
        return
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "heads.csv"
        np.savetxt(table, heads_table(), delimiter=",", header="x,y,head", comments="")
        sizes(table, options.cells)  # first, since a child inherits its parent's peak of memory
        if options.hippylib:
            contest(table, options.hippylib)


if __name__ == "__main__":
    main()
