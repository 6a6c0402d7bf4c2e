"""`profile`: profile likelihoods, each side of which is a job."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import on_root
from pdeflow.errors import InputError, unknown_name
from pdeflow.estimation.jobs.groups import from_root
from pdeflow.estimation.jobs.runner import JobResult, Jobs, Runner, Watch, open_runner
from pdeflow.estimation.jobs.signals import Interrupted
from pdeflow.inference.profiles.likelihood import Likelihood
from pdeflow.inference.profiles.tracer import ProfileTracer
from pdeflow.io.files import PathLike
from pdeflow.objective.problem import Problem
from pdeflow.results import store
from pdeflow.results.fit import Fit, fixed_values, profiles_of, scalar_estimates
from pdeflow.results.profiles import SIDES, Branch, Ending, Profile
from pdeflow.results.statistics import LEVEL


def profile(
    problem: Problem | Callable[..., Problem],
    fit: Fit,
    parameters: Sequence[str] | None = None,
    level: float = LEVEL,
    out: PathLike | None = None,
    *,
    settings: Mapping[str, object] | None = None,
    ranks_per_start: int | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    progress: bool = True,
    max_time: float | None = None,
) -> dict[str, Profile]:
    """Compute the profile likelihoods of a fit's scalar parameters, and their intervals.

    A profile holds one component at other values, and fits all other unknowns at each, within
    their bounds and constraints. Its interval follows the likelihood itself, so it does not depend
    on the parameter's scale, and it can be lopsided or open.

    The objective must be a likelihood: either every observation has a noise model, or the problem
    is plain least squares without costs, priors or fields.

    The call is collective, and every rank gets the same profiles. SIGTERM, SIGUSR1, Ctrl-C and
    `max_time` end it after the present step, and the ends that are not yet found are then
    `unfinished`.

    Args:
        problem: The problem that was fitted: a `Problem`, or a function
            `problem(comm, **settings)` that builds it.
        fit: A converged fit, from `estimate` or `load`.
        parameters: The names of parameters, or labels of components such as `"k[2]"`; by default
            every scalar component that was not fixed.
        level: The confidence level of the intervals, between 0 and 1.
        out: The folder in which the fit is saved; by default nothing is saved. Each point is
            written there at once. A later call goes on from those points, for another `level` too.
        settings: Keyword arguments for a problem function.
        ranks_per_start: How many ranks share a mesh, with the same default as in `estimate`. Each
            such group takes one side of a profile when it is free.
        comm: The ranks that work on a problem function. A `Problem` uses those of its mesh.
        progress: Whether to show a bar on a terminal, or else log lines, on stderr.
        max_time: A limit in seconds from the call; by default there is none.

    Returns:
        The `Profile` of each chosen component, by its label. They are also added to
        `fit.profiles`, so the fit's summary shows them.

    Raises:
        InputError: If the fit has not converged, a name is unknown, the objective is no
            likelihood, or the problem is not the one that was fitted. Also if `out` holds another
            fit, is in use by another job, or cannot be written to.
        SolveError: If the problem cannot be solved at the fit's estimates.

    Example:
        Compare the interval of a profile with the one from the standard error::

            fit = pdeflow.estimate(problem)
            profiles = pdeflow.profile(problem, fit, ["k"])
            print(profiles["k"].interval, fit.intervals()["k"])
    """
    if not isinstance(fit, Fit):
        raise InputError(f"profile takes a problem and then its Fit, not {type(fit).__name__}")
    if not fit.converged:
        raise InputError("no start of this fit converged, so there is no estimate to profile")
    components = _chosen_components(fit, parameters)
    quantiles = fit.calibration.student(level)
    job_count = len(SIDES) * len(components)

    with open_runner(problem, comm, out=out, progress=progress, max_time=max_time) as runner:
        saved = _take_over_folder(runner, fit)
        objective = runner.build_objective(settings or {}, ranks_per_start, job_count)
        likelihood = Likelihood(objective, fit)
        branches = _branches(fit, components, saved, level, likelihood.thresholds(quantiles))
        gathered = runner.run(BranchJobs(likelihood, branches, runner.folder))
        for number, branch in gathered.values.items():
            branches[number] = branch
        profiles = profiles_of(fit, branches)
        fit.profiles.update(profiles)
        _update_estimates_file(runner)
        return profiles


class BranchJobs(Jobs[Branch]):
    """The sides of some profiles as jobs.

    They need no checkpoints, since each point is saved as it is found, in the fit's own format.

    Args:
        likelihood: What is profiled, on this rank's group.
        branches: All sides, with the points that they already have.
        folder: The fit's folder, if they are to be saved.
    """

    title = "profile"
    unit = "side"

    def __init__(
        self, likelihood: Likelihood, branches: Sequence[Branch], folder: Path | None
    ) -> None:
        self.total = len(branches)
        self.pending = [number for number, branch in enumerate(branches) if not branch.has_ended]
        self._likelihood = likelihood
        self._branches = branches
        self._folder = folder

    def run(self, index: int, watch: Watch) -> JobResult[Branch]:
        branch = self._branches[index]
        tracer = ProfileTracer(self._likelihood, branch, watch)
        try:
            while not branch.has_ended:
                tracer.advance()
                self._save(branch)
        except Interrupted:
            return JobResult(branch, is_finished=False)
        return JobResult(branch, is_finished=True)

    def _save(self, branch: Branch) -> None:
        folder = self._folder
        if folder is not None:
            on_root(self._likelihood.objective.comm, lambda: store.write_branch(folder, branch))


def _chosen_components(fit: Fit, parameters: Sequence[str] | None) -> list[int]:
    """The indices of the scalar components that some names or labels mean."""
    labels = list(scalar_estimates(fit))
    names = [name for name, error in fit.stderr.items() for _ in range(np.size(error))]
    fixed = fixed_values(fit)
    if parameters is None:
        parameters = [label for label in labels if label not in fixed]
    elif isinstance(parameters, str):
        parameters = [parameters]
    # An array or a column has no truth value, and `in` would search the index of a column.
    parameters = list(parameters)
    for asked in parameters:
        if asked not in labels and asked not in names:
            raise unknown_name("scalar parameter", asked, labels, "this fit")
        meant = [label for label, name in zip(labels, names, strict=True) if asked in (label, name)]
        if all(label in fixed for label in meant):
            raise InputError(f"{asked!r} was fixed in this fit, so it has no profile")
    if not parameters:
        raise InputError("there is no scalar parameter to profile")
    return [
        index
        for index, (label, name) in enumerate(zip(labels, names, strict=True))
        if (label in parameters or name in parameters) and label not in fixed
    ]


def _take_over_folder(runner: Runner, fit: Fit) -> dict[tuple[int, int], Branch]:
    """Lock the fit's folder, if one is given, and return the branches in it. Collective."""
    folder = runner.folder
    if folder is None:
        return {}

    def require_same_fit() -> None:
        if scalar_estimates(store.load(folder)) != scalar_estimates(fit):
            raise InputError(f"{folder} holds another fit; profiles are saved beside their own")

    on_root(runner.world, require_same_fit)  # first, since the lock would create a missing folder
    runner.lock_folder()
    return from_root(runner.world, lambda: store.read_branches(folder, fit))


def _branches(
    fit: Fit,
    components: Sequence[int],
    saved: Mapping[tuple[int, int], Branch],
    level: float,
    thresholds: Array,
) -> list[Branch]:
    """Both sides of each component, with whatever points were saved for them."""
    estimates = list(scalar_estimates(fit).values())
    branches = []
    for index in components:
        for side in SIDES:
            branch = saved.get((index, side)) or Branch(index, side, points=[estimates])
            # The points serve for any level, but the end does not. A failure gets another try.
            if branch.level != level or Ending.of(branch.ending) is Ending.FAILED:
                branch.reopen()
            branch.level = float(level)
            branch.threshold = float(thresholds[index])
            branches.append(branch)
    return branches


def _update_estimates_file(runner: Runner) -> None:
    """Add the intervals to the folder's table. Collective."""
    folder = runner.folder
    if folder is not None:
        # The folder may have profiles that the caller's fit lacks, and the other way round.
        on_root(runner.world, lambda: store.write_estimates(store.load(folder), folder))
