"""Two published PEtab problems, beside AMICI with fides, through pyPESTO.

    make bench-amici, or
    PDEFLOW_DATA=FOLDER python benchmarks/amici_speed.py --amici "COMMAND" [--tune] [MODEL ...]

COMMAND starts a Python that has AMICI, pyPESTO and fides, and FOLDER/petab/models holds problems of
the PEtab benchmark collection. Both tools have one thread and take turns. Times are those of the
processor, without compiling. The exit code is 1 if a target is missed.

The first contest is the value, the gradient and the Gauss-Newton matrix at fresh points: some
beside the published estimates, and some of the random starts. pdeflow has its default accuracy. The
error is the worst of the three at any point, relative to the largest entry, against a tight run of
AMICI. AMICI has forward sensitivities, and its fastest settings whose error is at most pdeflow's.
Further rows, without a target, give it looser tolerances.

In the second, each tool goes through the same random starts for a minute. A start counts if pdeflow
finds its end within 0.01 of the best value, and one of pdeflow must have converged too. The peer
has the settings of `FITS`, with far looser tolerances. `--tune` searches for them anew.
"""

import argparse
import itertools
import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import pdeflow as pf
from pdeflow.estimation.design import draw_starts
from pdeflow.estimation.starts import Plan, StartRun
from pdeflow.objective.objective import Objective
from pdeflow.objective.problem import objective_of

from petab_starts import BEST, MARGIN

MAX_TIME_RATIO = 1.0
MIN_START_RATIO = 1.5

POINTS = 10  # of each kind
ASIDE = 0.1  # how far from the published estimates, in the logarithms
ROUNDS = 11
MAX_TRIAL_SECONDS = 0.03  # for a point; Adams on a stiff problem would take far longer
STARTS = 4000  # more than a minute takes
AGREEMENT = 1e-5

type Answers = dict[str, np.ndarray]  # with a row for each point
type Fit = Callable[[np.ndarray], tuple[bool, float]]


@dataclass(frozen=True)
class Solver:
    """The settings of AMICI."""

    relative: float
    absolute: float
    method: str = "BDF"
    linear_solver: str = "KLU"
    corrector: str = "simultaneous"

    def __str__(self) -> str:
        tolerances = f"{self.relative:.0e} and {self.absolute:.0e}"
        return f"{self.method} at {tolerances}, {self.linear_solver}, {self.corrector}"


@dataclass(frozen=True)
class Fitter:
    """The settings of AMICI, and the Hessian, `fatol`, `maxiter` and subspace of fides."""

    solver: Solver
    hessian: str = "Fisher"
    least_gain: float = 1e-6
    max_iterations: int = 1000
    subspace: str = "2D"

    def __str__(self) -> str:
        limits = f"fatol {self.least_gain:g}, maxiter {self.max_iterations}"
        return f"{self.hessian}, {self.subspace}, {limits}; {self.solver}"


REFERENCE = Solver(1e-13, 1e-16)
FITS = {
    "Boehm_JProteomeRes2014": Fitter(
        Solver(1e-4, 1e-4, linear_solver="dense"), "GNSBFGS", 1e-2, 50
    ),
    "Bruno_JExpBot2016": Fitter(Solver(1e-4, 1e-4, "adams", "dense"), "Fisher", 1e-1, 30),
}

HESSIANS = ["Fisher", "hybrid", "hybrid by fraction", "BFGS", "SR1", "FX", "SSM", "TSSM", "GNSBFGS"]
# What `--tune` tries, one list after another.
CHANGES = [
    [{"hessian": each} for each in HESSIANS],
    [{"relative": each, "absolute": each} for each in (1e-2, 1e-3, 1e-4, 1e-6)],
    [{"least_gain": each} for each in (1.0, 1e-1, 1e-2, 1e-3, 1e-6)],
    [{"max_iterations": each} for each in (20, 30, 50, 100, 1000)],
    [{"subspace": each} for each in ("2D", "full")],
    [{}, {"method": "adams"}, {"linear_solver": "KLU"}, {"corrector": "staggered"}],
]


class Contest:
    """One problem in both tools. `peer` is a running `amici_peer.py`."""

    def __init__(self, model: str, objective: Objective, peer: subprocess.Popen) -> None:
        self.model = model
        self.objective = objective
        self.variables = objective.variables
        self._peer = peer

    def ask(self, request: str, **arguments: object) -> Any:
        print(json.dumps({"request": request, **arguments}), file=self._peer.stdin, flush=True)
        answer = self._peer.stdout.readline()
        if not answer:
            raise SystemExit("the peer has failed")
        return json.loads(answer)

    def named(self, theta: np.ndarray) -> dict[str, float]:
        return dict(zip(self.variables.labels, self.variables.to_values(theta), strict=True))

    def our_values(self, thetas: np.ndarray) -> Answers:
        """`inner` is the time in a fit, where the point before has tested the tiny slopes."""
        rows = []
        for theta in thetas:
            began = time.process_time()
            point = self.objective.solve(theta)
            matrix = point.gauss_newton
            between = time.process_time()
            self.objective.solve(theta, near=point).gauss_newton  # noqa: B018
            times = between - began, time.process_time() - between
            rows.append((point.value, point.gradient, matrix, *times))
        names = "values", "gradients", "matrices", "seconds", "inner"
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))

    def their_values(self, thetas: np.ndarray, solver: Solver) -> Answers:
        self.ask("configure", **asdict(solver))
        answers = self.ask("evaluate", points=[self.named(theta) for theta in thetas])
        return {name: np.array(each) for name, each in answers.items()}

    def our_fit(self, theta: np.ndarray) -> tuple[bool, float]:
        """Whether a start reaches the best value, and its time."""
        began = time.process_time()
        with np.errstate(all="ignore"):
            record, _ = StartRun(Plan(self.objective, pf.GaussNewton()), 1, theta).run()
        is_best = record.converged and record.objective <= BEST[self.model] + MARGIN
        return is_best, time.process_time() - began

    def their_fit(self, theta: np.ndarray, fitter: Fitter) -> tuple[bool, float]:
        self.ask("configure", **asdict(fitter.solver))
        options = {"fatol": fitter.least_gain, "maxiter": fitter.max_iterations}
        options["subspace_solver"] = fitter.subspace
        answer = self.ask("fit", start=self.named(theta), hessian=fitter.hessian, options=options)
        end = np.log([answer["end"][label] for label in self.variables.labels])
        try:
            is_best = self.objective.solve(end).value <= BEST[self.model] + MARGIN
        except pf.SolveError:
            is_best = False
        return is_best, answer["seconds"]


# ---- A value with sensitivities


def error_of(entries: np.ndarray, reference: np.ndarray) -> float:
    """The largest error of any point, relative to that point's largest entry."""
    errors = np.abs(entries - reference).reshape(len(entries), -1).max(axis=1)
    return float(np.max(errors / np.abs(reference).reshape(len(entries), -1).max(axis=1)))


def error_against(contest: Contest, answers: Answers, reference: Answers) -> float:
    """The worst error of the values, the gradients and the matrices."""
    # The two tools define the information on a noise level differently.
    [slots] = (contest.objective.slots[model] for model in contest.objective.models)
    matrices = [each["matrices"][:, slots][:, :, slots] for each in (answers, reference)]
    errors = [error_of(answers[name], reference[name]) for name in ("values", "gradients")]
    return float(np.max([*errors, error_of(*matrices)]))


def trials(
    contest: Contest, thetas: np.ndarray, reference: Answers, allowed: float
) -> Iterator[tuple[Solver, Answers]]:
    """Each kind of solver at ever tighter tolerances, until it meets an error."""
    kinds = itertools.product(("BDF", "adams"), ("dense", "KLU"), ("simultaneous", "staggered"))
    for kind, ratio in itertools.product(kinds, (1, 1e-3)):
        for relative in 10 ** -np.arange(6, 12.5, 0.5):
            solver = Solver(relative, ratio * relative, *kind)
            answers = contest.their_values(thetas, solver)
            yield solver, answers
            is_hopeless = answers["seconds"].mean() > MAX_TRIAL_SECONDS
            if is_hopeless or error_against(contest, answers, reference) <= allowed:
                break


def compare_values(contest: Contest, where: str, thetas: np.ndarray) -> bool:
    """Print rows for AMICI at equal error, at equal error of the gradient, and as in its fits."""
    reference = contest.their_values(thetas, REFERENCE)
    ours = contest.our_values(thetas)
    error = error_against(contest, ours, reference)
    if not error <= AGREEMENT:
        raise SystemExit(f"the answers for {contest.model} differ by {error:.0e}")
    tried = list(trials(contest, thetas, reference, error))

    def fastest_within(measure: Callable[[Answers], float]) -> Solver:
        fitting = [pair for pair in tried if measure(pair[1]) <= measure(ours)]
        return min(fitting, key=lambda pair: pair[1]["seconds"].sum(), default=[REFERENCE])[0]

    solvers = [
        fastest_within(lambda answers: error_against(contest, answers, reference)),
        fastest_within(lambda answers: error_of(answers["gradients"], reference["gradients"])),
        FITS[contest.model].solver,
    ]
    rounds = [
        [contest.our_values(thetas), *(contest.their_values(thetas, each) for each in solvers)]
        for _ in range(ROUNDS)
    ]

    def milliseconds(tool: int, key: str = "seconds") -> float:
        return 1e3 * float(np.median([answers[tool][key] for answers in rounds], axis=0).mean())

    ratios = [milliseconds(0) / milliseconds(tool) for tool in (1, 2, 3)]
    is_met = ratios[0] <= MAX_TIME_RATIO
    verdicts = [f" ({MAX_TIME_RATIO:g}: {'met' if is_met else 'MISSED'})", "", ""]
    aims = ["equal error", "equal error of the gradient", "as in its fits"]
    for tool, solver in enumerate(solvers, 1):
        their_error = error_against(contest, rounds[0][tool], reference)
        print(
            f"| {contest.model} | {where} | {milliseconds(0):.2f} "
            f"| {milliseconds(0, 'inner'):.2f} | {error:.0e} "
            f"| {milliseconds(tool):.2f} | {milliseconds(tool, 'inner'):.2f} | {their_error:.0e} "
            f"| {ratios[tool - 1]:.2f}{verdicts[tool - 1]} | {aims[tool - 1]}: {solver} |",
            flush=True,
        )
    return is_met


# ---- Starts in a minute


@dataclass
class Tally:
    """The starts that a tool has finished within its time."""

    limit: float
    starts: int = 0
    reached: int = 0
    seconds: float = 0.0

    def add(self, is_best: bool, seconds: float) -> None:
        self.seconds += seconds
        if self.seconds <= self.limit:
            self.starts += 1
            self.reached += is_best


def race(fits: list[Fit], thetas: np.ndarray, seconds: float) -> list[Tally]:
    """Let each go through the starts. They take turns, so that a drift of the machine hits all."""
    tallies = [Tally(seconds) for _ in fits]
    while True:
        fit, tally = min(zip(fits, tallies, strict=True), key=lambda pair: pair[1].seconds)
        if tally.seconds > seconds:
            return tallies
        if tally.starts < len(thetas):
            tally.add(*fit(thetas[tally.starts]))
        else:
            tally.seconds = np.inf


def compare_starts(contest: Contest, thetas: np.ndarray, seconds: float) -> tuple[bool, str]:
    fitter = FITS[contest.model]
    fits = [contest.our_fit, partial(contest.their_fit, fitter=fitter)]
    ours, theirs = race(fits, thetas, seconds)
    ratio = ours.reached / max(theirs.reached, 1)
    is_met = ratio >= MIN_START_RATIO
    return is_met, (
        f"| {contest.model} | {ours.reached} of {ours.starts} "
        f"| {theirs.reached} of {theirs.starts} "
        f"| {ratio:.1f} ({MIN_START_RATIO:g}: {'met' if is_met else 'MISSED'}) | {fitter} |"
    )


def changed(fitter: Fitter, change: dict[str, Any]) -> Fitter:
    """The settings with some of the fitter's own, or some of its solver's, replaced."""
    if change.keys() <= asdict(fitter.solver).keys():
        return replace(fitter, solver=replace(fitter.solver, **change))
    return replace(fitter, **change)


def tune(contest: Contest, thetas: np.ndarray, seconds: float) -> None:
    """Vary the peer's settings for a fit, one after another, and keep the best of each."""
    best = FITS[contest.model]
    for changes in CHANGES:
        fitters = [changed(best, change) for change in changes]
        fits = [partial(contest.their_fit, fitter=each) for each in fitters]
        tallies = race(fits, thetas, seconds)
        for fitter, tally in zip(fitters, tallies, strict=True):
            print(f"{tally.reached} of {tally.starts}: {fitter}", flush=True)
        best = fitters[int(np.argmax([tally.reached for tally in tallies]))]
    print(f"the best for {contest.model}: {best!r}")


def peer_environment() -> dict[str, str]:
    """Ours without our own programs, whose C compiler does not match the one that built AMICI."""
    own = Path(sys.prefix, "bin").resolve()
    others = [folder for folder in os.get_exec_path() if Path(folder).resolve() != own]
    return os.environ | {"PATH": os.pathsep.join(others)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("models", nargs="*", choices=list(FITS), metavar="MODEL")
    parser.add_argument("--amici", type=shlex.split, metavar="COMMAND", required=True)
    parser.add_argument("--seconds", type=float, default=60, help="for the starts of each tool")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tune", action="store_true")
    given = parser.parse_args()
    folder = Path(os.environ.get("PDEFLOW_DATA", "")) / "petab" / "models"
    if not folder.is_dir():
        print("skipped: PDEFLOW_DATA does not name a folder with petab/models/ in it")
        return 0

    header = (
        "| model | points | pdeflow, ms | in a fit | error | AMICI, ms | without pyPESTO | error "
        "| pdeflow / AMICI (target) | AMICI's settings |"
    )
    if not given.tune:
        print(header, "|---" * 10 + "|", sep="\n")
    passed = []
    start_rows = []
    for model in given.models or FITS:
        file = folder / model / f"{model}.yaml"
        objective = objective_of(pf.read_petab(file, MPI.COMM_SELF, priors=False))
        variables = objective.variables
        objective.solve(variables.start()).hessian  # noqa: B018 (it compiles everything)
        starts = np.array(draw_starts(variables, [STARTS + 1], given.seed)[1:])
        offsets = np.random.default_rng(given.seed).normal(0, ASIDE, (POINTS, variables.size))
        nearby = np.clip(variables.start() + offsets, variables.lower, variables.upper)

        command = [*given.amici, Path(__file__).with_name("amici_peer.py"), file]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, env=peer_environment(), **pipes) as peer:
            contest = Contest(model, objective, peer)
            versions = contest.ask("versions")
            if given.tune:
                tune(contest, starts, given.seconds)
                continue
            passed.append(compare_values(contest, "near the best", nearby))
            passed.append(compare_values(contest, "random", starts[:POINTS]))
            is_met, row = compare_starts(contest, starts, given.seconds)
            passed.append(is_met)
            start_rows.append(row)

    if not given.tune:
        at_best = f"starts at the best value in {given.seconds:g} s"
        print(f"\n| model | {at_best}: pdeflow | peer | ratio (target) | the peer's settings |")
        print("|---" * 5 + "|", *start_rows, sep="\n")
    print("\n" + ", ".join(f"{name} {version}" for name, version in versions.items()))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
