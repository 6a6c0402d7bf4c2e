"""Gradients and whole fits of small transient models, beside an earlier commit and beside SciPy.

    python benchmarks/small_transients.py [--problems FOLDER] [--commit 9fbade2]

The model of two species is written here. The folder has the problem files `timed.py`, `pumping.py`
and `tracer.py`; without it they are left out. The two commits take turns, each in a fresh process
on a warm cache of compiled code, and each time is the median of all turns. A gradient is taken at
new values, so it includes the solve. A fit is `estimate` on a new problem, with all its defaults.

SciPy has the method of lines of `contests/lines.py`. For each integrator and degree it gets the
fastest number of cells and tolerance whose predictions at the estimate are as close to converged
ones as pdeflow's are, and whose fit ends within a fifth of a standard error of pdeflow's. The
search for those settings is not timed, whereas pdeflow's choice of steps is. The peer only
minimizes, so the last column compares it with the search within `estimate`, which leaves out the
checks, the statistics, the curves and the mesh error.
"""

import argparse
import functools
import importlib
import itertools
import json
import statistics
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeflow as pf

from contests import agreement, lines, medians
from earlier import RELEASED, REPOSITORY, package_at, run_with

TURNS = 3
REPEATS = 5
# The least gain over the released commit.
GRADIENTS = {"two species": 8, "timed": 15, "timed, nonlinear": 10}
FITS = {"pumping": 5, "tracer": 5}
# The steps of two commits may differ, and the estimates then by this part of a standard error.
SAME_ESTIMATE = 0.1

CELLS = (20, 30, 45, 65, 100, 150, 220, 330, 500, 750, 1100, 1600, 2400)
TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7)
CONVERGED = lines.Setting("odeint", degree=2, cells=1000, tolerance=1e-11)


def two_species(comm: MPI.Comm) -> pf.Problem:
    """Prey and predators on 40 quadratic cells, for 500 steps, each observed at 50 times."""
    habitat = mesh.create_unit_interval(comm, 40)
    quadratic = basix.ufl.element("Lagrange", "interval", 2)
    W = fem.functionspace(habitat, basix.ufl.mixed_element([quadratic, quadratic]))
    densities = fem.Function(W)
    prey, predators = ufl.split(densities)
    v, w = ufl.TestFunctions(W)
    [x] = ufl.SpatialCoordinate(habitat)
    starts = {"motility": 0.002, "attack": 1.2, "saturation": 0.4, "death": 0.6}
    motility, attack, saturation, death = (
        pf.Parameter(habitat, name, value, log=True) for name, value in starts.items()
    )
    eaten = attack * prey * predators / (saturation + prey)
    F = motility * (prey.dx(0) * v.dx(0) + 3 * predators.dx(0) * w.dx(0)) * ufl.dx
    F += ((eaten - prey * (1 - prey)) * v + (death * predators - eaten) * w) * ufl.dx
    model = pf.Transient(F, densities, (0.8, 0.3 * ufl.exp(-20 * x**2)), dt=0.02)
    rows = {"times": np.arange(1, 51) / 5, "data": np.full((50, 2), 0.4)}
    return pf.Problem(pf.Observation(model, densities, pf.Points([0.6]), **rows))


def problem_of(case: str) -> pf.Problem:
    if case == "two species":
        return two_species(MPI.COMM_SELF)
    module, _, option = case.partition(", ")
    return importlib.import_module(module).problem(
        MPI.COMM_SELF, **{option: True} if option else {}
    )


def time_gradients(case: str) -> dict[str, list[float]]:
    problem = problem_of(case)
    variables = problem._objective.variables
    start = variables.to_names(variables.to_values(variables.start()))
    problem.gradient()
    seconds = []
    for repeat in range(1, REPEATS + 1):
        values = {name: value * (1 + repeat / 100) for name, value in start.items()}
        began = time.perf_counter()
        gradient = problem.gradient(values)
        seconds.append(time.perf_counter() - began)
    return {"seconds": seconds, "answer": list(gradient.values())}


def time_fits(case: str) -> dict[str, list[float]]:
    pf.estimate(problem_of(case))
    seconds = []
    searches = []
    for _ in range(REPEATS):
        problem = problem_of(case)
        began = time.perf_counter()
        fit = pf.estimate(problem)
        seconds.append(time.perf_counter() - began)
        searches.append(fit.starts[0].seconds)
    if not fit.converged:
        sys.exit(f"the fit of {case} has not converged")
    estimates = {"answer": list(fit.values.values()), "stderr": list(fit.stderr.values())}
    return {"seconds": seconds, "searches": searches, **estimates}


def side_by_side(case: str, earlier: Path, options: list[str]) -> tuple[float, float, dict, dict]:
    """The seconds now and at the earlier commit, and the last result of each."""
    turns = [
        [run_with(source, __file__, "--time", case, *options) for source in (REPOSITORY, earlier)]
        for _ in range(TURNS)
    ]
    now, then = (
        statistics.median(each for run in runs for each in run["seconds"])
        for runs in zip(*turns, strict=True)
    )
    return now, then, *turns[-1]


def best_peer(peer_with, integrator: str, degree: int, is_accurate, fit_with):
    """The fastest fit among the settings that are accurate, with those settings."""
    accurate: list[lines.Setting] = []
    for cells, tolerance in itertools.product(CELLS, TOLERANCES):
        setting = lines.Setting(integrator, degree, cells, tolerance)
        is_needless = any(known.tolerance >= tolerance for known in accurate)
        if not is_needless and is_accurate(peer_with(setting)):
            accurate.append(setting)
    fits = [lambda setting=setting: fit_with(peer_with(setting)) for setting in accurate]
    best = int(np.argmin(medians(fits, rounds=1)))
    return fits[best], accurate[best]


def beside_scipy(case: str) -> None:
    problem = problem_of(case)
    fit = pf.estimate(problem)
    [observation] = problem._objective.observations
    variables = problem._objective.variables
    estimates = np.array(list(fit.values.values()))
    stderr = np.array(list(fit.stderr.values()))
    peer_with = functools.partial(
        lines.Peer, getattr(lines, case), observation.coordinates[:, 0], observation.times
    )
    converged = peer_with(CONVERGED).predictions(estimates)
    own_error = np.abs(problem.predict(fit.values)[0] - converged).max()

    def is_accurate(peer: lines.Peer) -> bool:
        if not np.abs(peer.predictions(estimates) - converged).max() <= own_error:
            return False
        return bool(np.all(np.abs(fit_with(peer) - estimates) <= 2 * SAME_ESTIMATE * stderr))

    def fit_with(peer: lines.Peer) -> np.ndarray:
        bounds = np.exp([variables.lower, variables.upper])
        return peer.fit(observation.measurements.data[:, 0], np.exp(variables.start()), bounds)

    for integrator, degree in itertools.product(("BDF", "odeint"), (1, 2)):
        peer_fit, setting = best_peer(peer_with, integrator, degree, is_accurate, fit_with)
        own = time_fits(case)
        [peer] = medians([peer_fit], REPEATS)
        whole, search = (statistics.median(own[key]) for key in ("seconds", "searches"))
        print(
            f"| {case} | {integrator}, degree {degree} | {setting.cells}, {setting.tolerance:g} | "
            f"{peer:.3f} | {whole:.3f} | {peer / whole:.1f} | {peer / search:.1f} |",
            flush=True,
        )


def require_same_estimates(first, second, stderr) -> str:
    difference = np.max(np.abs(np.subtract(first, second)) / stderr)
    if not difference <= SAME_ESTIMATE:
        sys.exit(f"the estimates differ: {first} and {second}")
    return f"agree to {difference:.1g} standard errors"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", help="the folder of the problem files")
    parser.add_argument("--commit", default=RELEASED, help="the commit to compare with")
    parser.add_argument("--time", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    sys.dont_write_bytecode = True
    passed_on = ["--problems", options.problems] if options.problems else []
    sys.path += passed_on[1:]
    if options.time:
        print(json.dumps((time_fits if options.time in FITS else time_gradients)(options.time)))
        return

    targets = GRADIENTS | FITS if options.problems else {"two species": GRADIENTS["two species"]}
    missed = []
    print(f"| case | now, ms | {options.commit}, ms | times faster | answers |")
    with package_at(options.commit) as earlier:
        for case, target in targets.items():
            now, then, own, other = side_by_side(case, earlier, passed_on)
            if case in FITS:
                answers = own["answer"], other["answer"]
                words = require_same_estimates(*answers, own["stderr"])
            else:
                words = agreement(own["answer"], other["answer"], 1e-9)
            print(f"| {case} | {1e3 * now:.1f} | {1e3 * then:.0f} | {then / now:.1f} | {words} |")
            if then / now < target:
                missed.append(case)
    if options.problems:
        print("\n| fit | peer | cells, tolerance | peer, s | pdeflow, s | times faster | search |")
        for case in FITS:
            beside_scipy(case)
    if missed and options.commit == RELEASED:
        sys.exit(f"below the target: {', '.join(missed)}")


if __name__ == "__main__":
    main()
