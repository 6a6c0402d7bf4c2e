"""`sample`: draws from the posterior of a fit's parameters, with each chain as a job."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.parallel.collective import on_root
from pdeflow.errors import InputError, whole_number
from pdeflow.estimation.jobs.runner import open_runner
from pdeflow.estimation.reproduction import point_of_fit
from pdeflow.inference.bands.draws import curves_of_draws
from pdeflow.inference.posterior.premises import density_of, require_minimum, take_over_folder
from pdeflow.inference.posterior.sampling.chain import STATISTICS, ChainOptions, ChainRecord
from pdeflow.inference.posterior.sampling.density import Density
from pdeflow.inference.posterior.sampling.jobs import ChainJobs
from pdeflow.inference.posterior.sampling.modes import mode_warnings
from pdeflow.inference.posterior.sampling.open_ends import improper_warnings
from pdeflow.inference.posterior.sampling.time_steps import step_warnings
from pdeflow.inference.posterior.sampling.verdict import warnings_of
from pdeflow.io.files import PathLike
from pdeflow.objective.objective import Objective
from pdeflow.objective.problem import Problem
from pdeflow.results.fit import Fit, attach, field_estimates
from pdeflow.results.posterior import Posterior
from pdeflow.results.posterior_files import save_posterior, without_posteriors


def sample(
    problem: Problem | Callable[..., Problem],
    fit: Fit,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    out: PathLike | None = None,
    *,
    warmup: int = 200,
    acceptance: float = 0.8,
    settings: Mapping[str, object] | None = None,
    ranks_per_start: int | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    progress: bool = True,
    max_time: float | None = None,
) -> Posterior:
    """Draw from the posterior of a fit's parameters, by the No-U-Turn sampler.

    The density is exp(-objective), within the bounds and the constraints. So every observation
    needs a noise model, a cost counts as a prior, and a parameter without a `prior` is uniform
    within its bounds, on its own scale. What the fit has fixed stays fixed. The chains start around
    the estimates, are preconditioned by the curvature there, and keep the time steps of a
    `Transient`. A draw takes a few gradients. Where a solve fails, the density counts as zero.

    Each warning of the result is also issued as a Python warning. They say when the draws cannot be
    trusted, when a start of the fit has found another mode of like mass, and when the posterior may
    be improper.

    The call is collective, and every rank gets the same result. SIGTERM, SIGUSR1, Ctrl-C and
    `max_time` end it after the present draw, with the draws so far and a warning.

    Args:
        problem: The problem that was fitted: a `Problem`, or a function
            `problem(comm, **settings)` that builds it. Only a function lets groups of ranks run
            several chains at once.
        fit: A converged fit without fields, from `estimate` or `load`.
        draws: How many draws each chain makes after its warm-up.
        chains: How many chains to run. Only several can show that they have not mixed.
        seed: A whole number from zero. With groups of one size, it gives the same draws on any
            number of groups, and whether or not the run was interrupted.
        out: The folder of the fit, or a new one, which then gets the fit too. By default nothing is
            saved. The chains are saved there as they go. The same call continues them, and a larger
            `draws` or `chains` adds to them.
        warmup: How many draws each chain first makes to adapt its steps, and then discards.
        acceptance: The mean acceptance to which the steps are adapted, between 0 and 1. A higher
            one gives shorter steps, which may cure divergences.
        settings: Keyword arguments for a problem function.
        ranks_per_start: How many ranks share a mesh, with the same default as in `estimate`. Each
            such group takes a chain when it is free.
        comm: The ranks that work on a problem function. A `Problem` uses those of its mesh.
        progress: Whether to show a bar on a terminal, or else log lines, on stderr.
        max_time: A limit in seconds from the call; by default there is none.

    Returns:
        The `Posterior`, with `draws`, `ess`, `rhat` and `warnings`. `predict` takes it in place of
        the fit. It is also put into `fit.posterior`, so the fit's summary and its report show it.

    Raises:
        InputError: If the fit has a field, has not converged or is not of this problem, an
            observation has no noise model, or a constraint is an equality. Also if `out` holds
            another fit, is in use by another job, or cannot be written to.
        SolveError: If the problem cannot be solved at or near the estimates.

    Example:
        The probability that a rate exceeds 2::

            posterior = pf.sample(problem, fit)
            print(posterior)
            print(np.mean(posterior.draws["rate"] > 2))
    """
    require_minimum(fit, "sample")
    _refuse_fields(fit)
    draws = whole_number("draws", draws, least=1)
    chains = whole_number("chains", chains, least=1)
    options = ChainOptions.checked(seed, warmup, acceptance)

    with open_runner(problem, comm, out=out, progress=progress, max_time=max_time) as runner:
        objective = density_of(runner.build_objective(settings or {}, ranks_per_start, chains), fit)
        _require_volume(objective)
        density = Density(point_of_fit(objective, fit))
        take_over_folder(runner, objective, fit)
        # This comes first, since the chains of an improper posterior may take very long.
        improper = runner.on_group(0, lambda: improper_warnings(density))
        for warning in improper:
            announce(runner.world, warning)

        jobs = ChainJobs(runner, density, fit, options, chains, draws)
        gathered = runner.run(jobs)
        records = [record for _, record in sorted((jobs.saved | gathered.values).items())]
        used = {"draws": draws, "chains": chains, **asdict(options)}
        posterior = runner.on_group(0, lambda: _posterior(density, fit, records, used, improper))
        attach(fit, posterior)
        folder = runner.folder
        if folder is not None:
            on_root(runner.world, lambda: save_posterior(posterior, folder))
        for warning in posterior.warnings[len(improper) :]:
            announce(runner.world, warning)
        return posterior


def _refuse_fields(fit: Fit) -> None:
    fields = ", ".join(map(repr, field_estimates(fit)))
    if fields:
        raise InputError(
            f"sample takes scalars and vectors, and this fit has the field {fields}; use "
            "laplace_approximation, or `pdeflow laplace DIR`, which takes fields and the scalars "
            "beside them"
        )


def _require_volume(objective: Objective) -> None:
    """Refuse a posterior that has no room for a chain to move in."""
    variables = objective.variables
    if objective.constraints.is_equality.any():
        raise InputError(
            "sample cannot keep an equality Constraint; write one parameter in terms of the "
            "others, or use laplace_approximation"
        )
    if np.all(variables.lower >= variables.upper):
        raise InputError("every parameter of this fit is fixed, so there is nothing to sample")


def _posterior(
    density: Density,
    fit: Fit,
    records: list[ChainRecord],
    settings: dict[str, Any],
    improper: list[str],
) -> Posterior:
    """The result of some chains, with its warnings and its bands. Collective on the group."""
    warmup = settings["warmup"]
    lengths = [min(len(record.points) - warmup, settings["draws"]) for record in records]
    unfinished = settings["chains"] - lengths.count(settings["draws"])
    length = _common_length(lengths)
    used = [record for record, own in zip(records, lengths, strict=True) if own >= length > 0]
    kept = slice(warmup, warmup + length)

    variables = density.estimate.objective.variables
    shape = (len(used), length)
    by_chain = [
        density.softened(each.softness).theta_at(np.array(each.points[kept])) for each in used
    ]
    theta = np.reshape(by_chain, (-1, variables.size))
    statistics: dict[str, Any] = {
        name: np.array([record.statistics[name][kept] for record in used], kind).reshape(shape)
        for name, kind in STATISTICS.items()
    }
    posterior = Posterior(
        fit=without_posteriors(fit),
        draws=_by_name(density, theta, shape),
        statistics=statistics,
        # The bands cost solves, and after an interruption the user has asked for an end.
        curves=curves_of_draws(density.estimate, fit, theta[: 0 if unfinished else None]),
        settings=settings,
        seconds=sum(record.seconds for record in records),
        unfinished=unfinished,
        warnings=[],
    )
    first_failure = next((record.first_failure for record in used if record.first_failure), "")
    warnings = [*improper, *warnings_of(posterior, first_failure)]
    if not unfinished:
        warnings += [*mode_warnings(density, fit, theta), *step_warnings(density, theta)]
    return replace(posterior, warnings=warnings)


def _common_length(lengths: list[int]) -> int:
    """The length at which the chains that reach it have the most draws together."""
    begun = [length for length in lengths if length > 0]
    return max(begun, key=lambda length: length * sum(each >= length for each in begun), default=0)


def _by_name(density: Density, theta: Array, shape: tuple[int, int]) -> dict[str, Array]:
    """The draws of each parameter in the user's units, from rows of all variables."""
    variables = density.estimate.objective.variables
    # The logarithm of a bound, taken back, may miss that bound by round-off.
    values = np.clip(variables.to_values(theta), *variables.bounds)
    return {
        parameter.name: values[:, variables.span(parameter)].reshape(*shape, *parameter.ufl_shape)
        for parameter in variables.parameters
    }
