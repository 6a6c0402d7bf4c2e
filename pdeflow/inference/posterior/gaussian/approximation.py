"""`laplace_approximation`: the Gaussian posterior at a fit's estimates, for fields and scalars."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.parallel.collective import on_root
from pdeflow.errors import InputError, whole_number
from pdeflow.estimation.jobs.runner import open_runner
from pdeflow.estimation.reproduction import point_of_fit
from pdeflow.inference.intervals.uncertainty import absorbed_noise_warnings
from pdeflow.inference.output.pictures import pictures_of_fields
from pdeflow.inference.output.states import write_aside
from pdeflow.inference.posterior.gaussian.joint import JointGaussian
from pdeflow.inference.posterior.gaussian.spectrum import NEGLIGIBLE
from pdeflow.inference.posterior.premises import density_of, require_minimum, take_over_folder
from pdeflow.io.field_values import FieldValues
from pdeflow.io.files import PathLike
from pdeflow.io.state_files import FileNames, write_states
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.objective.priors.matern import matern_priors
from pdeflow.objective.problem import Problem
from pdeflow.objective.variables import Variables
from pdeflow.results.fit import Fit, attach
from pdeflow.results.laplace import LaplaceResult
from pdeflow.results.posterior_files import LAPLACE, save_laplace, without_posteriors

# A bound within this many standard deviations cuts off a part of the Gaussian that matters.
_NEAR_BOUND = 2.0
# Round-off of this largest eigenvalue is about as large as the smallest ones that matter.
_MAX_EIGENVALUE = 1e14

_ON_BOUND = "the Laplace approximation takes what lies on a bound as known: {}"
_NEAR_A_BOUND = "the Laplace approximation ignores a bound within two standard deviations of {}"
_UNDETERMINED = (
    "the data and the priors do not determine {}, so the Laplace approximation leaves out the "
    "changes that they cannot see"
)


@dataclass(frozen=True, repr=False, eq=False)
class LaplaceApproximation(LaplaceResult):
    """A `LaplaceResult` that can also draw, since it keeps its part of the distributed vectors."""

    estimate: Evaluation = field(repr=False)
    gaussian: JointGaussian = field(repr=False)

    def draw(self, seed: int = 0) -> dict[str, Any]:
        """One draw of all unknowns from the Gaussian, which ignores their bounds. Collective.

        Args:
            seed: A whole number from zero. It gives the same draw on any number of ranks, within
                the accuracy of the approximation.

        Returns:
            Values like `fit.values`, which `Problem.predict` and `Problem.solve` take. A parameter
            on a log scale is drawn on that scale.
        """
        rng = np.random.default_rng(whole_number("seed", seed, least=0))
        variables = self.estimate.objective.variables
        return _like_values(variables, variables.to_values(self.gaussian.draw(rng)), self.fit)


def laplace_approximation(
    problem: Problem | Callable[..., Problem],
    fit: Fit,
    out: PathLike | None = None,
    *,
    settings: Mapping[str, object] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    progress: bool = True,
) -> LaplaceApproximation:
    """Approximate the posterior by a Gaussian at a fit's estimates, for fields and scalars.

    Its precision is that of the priors plus the Gauss-Newton matrix of the data. So it is exact for
    a linear model with Gaussian noise, and otherwise as good as the model is linear within the
    posterior. The data change a field's prior in few directions, which are found one by one until
    the rest would change no standard deviation by more than 1%. Each costs two linear solves.

    Every observation needs a noise model, and every field a `Matern` prior. The call is collective.
    All ranks share the work and the vectors, and each gets the whole result.

    Args:
        problem: The problem that was fitted: a `Problem`, or a function
            `problem(comm, **settings)` that builds it.
        fit: A converged fit, from `estimate` or `load`.
        out: The folder of the fit, or a new one, which then gets the fit too. The spectrum and the
            standard deviations are saved there, also for ParaView. By default nothing is saved.
        settings: Keyword arguments for a problem function.
        comm: The ranks that work on a problem function. A `Problem` uses those of its mesh.
        progress: Whether to show on stderr how far the standard deviations have come, if they
            take long, as on a large mesh in 3-D.

    Returns:
        An object with the `eigenvalues`, the standard deviations `std` by name, `warnings` and the
        method `draw(seed)`. `predict` takes it in place of the fit. All but `draw` is also put into
        `fit.laplace`, so the fit's summary and its report show it.

    Raises:
        InputError: If the fit has not converged or is not of this problem, an observation has no
            noise model, or a field has no `Matern` prior. Also if `out` holds another fit, is in
            use by another job, or cannot be written to.
        SolveError: If the problem cannot be solved at the estimates, or has no minimum there.

    Example:
        The uncertainty of a field `k`, and the heads for one field that the data allow::

            gaussian = pf.laplace_approximation(problem, fit)
            deviation = gaussian.std["k"].function(V)
            heads = problem.predict(gaussian.draw(seed=1))
    """
    require_minimum(fit, "laplace_approximation")
    with open_runner(problem, comm, out=out, progress=False, max_time=None) as runner:
        objective = runner.build_objective(settings or {}, runner.world.size, job_count=1)
        objective = density_of(objective, fit)
        _require_priors(objective)
        estimate = point_of_fit(objective, fit)
        take_over_folder(runner, objective, fit)
        gaussian = JointGaussian(estimate)

        variables = objective.variables
        variances, sampling_error = gaussian.variances(progress)
        deviations = np.sqrt(variances) * variables.value_slopes(estimate.theta)
        result = LaplaceResult(
            fit=without_posteriors(fit),
            eigenvalues=gaussian.eigenvalues(),
            std=_like_values(variables, deviations, fit),
            sampling_error=sampling_error,
            pictures=pictures_of_fields(objective, deviations, "deviation"),
            warnings=_warnings(estimate, gaussian, np.sqrt(variances)),
        )
        attach(fit, result)
        if runner.folder is not None:
            _save(result, variables, deviations, runner.folder)
        for warning in result.warnings:
            announce(runner.world, warning)
        return LaplaceApproximation(**vars(result), estimate=estimate, gaussian=gaussian)


def _require_priors(objective: Objective) -> None:
    priors = matern_priors(objective.terms)
    for unknown in objective.variables.fields:
        if unknown.name not in priors:
            raise InputError(
                f"the Laplace approximation needs a Matern prior on the field {unknown.name!r}. "
                "L2, H1 and TotalVariation make a fit well posed, but as priors their variance at "
                "a point can grow without bound as the mesh is refined"
            )


def _like_values(variables: Variables, flat: Array, fit: Fit) -> dict[str, Any]:
    """A flat vector by name, with each field whole and in the fit's order of nodes. Collective."""
    named: dict[str, Any] = variables.to_names(flat)
    for unknown in variables.fields:
        whole = FieldValues.gathered(unknown.function_space, flat[variables.span(unknown)])
        named[unknown.name] = whole.in_order_of(fit.values[unknown.name])
    return named


def _save(result: LaplaceResult, variables: Variables, deviations: Array, folder: Path) -> None:
    def write(draft: Path) -> list[Path]:
        files = []
        taken = FileNames()
        for unknown in variables.fields:
            frames = [(0.0, deviations[variables.span(unknown)])]
            files += write_states(
                draft / LAPLACE, f"{unknown.name}_std", unknown.space, frames, taken
            )
        return files

    on_root(variables.comm, lambda: save_laplace(result, folder))
    write_aside(variables.comm, folder, write)


def _warnings(estimate: Evaluation, gaussian: JointGaussian, deviations: Array) -> list[str]:
    """Where the Gaussian is not the posterior, given its deviations in theta. Collective."""
    variables = estimate.objective.variables
    labels = np.array(variables.labels, dtype=object)
    is_near = np.minimum(*variables.room(estimate.theta)) < _NEAR_BOUND * deviations
    near_bound = list(labels[is_near[: len(labels)]])
    for unknown in variables.fields:
        if variables.anywhere(is_near[variables.span(unknown)].any()):
            near_bound.append(f"a part of the field {unknown.name}")

    names_by_text = {
        _ON_BOUND: list(labels[gaussian.on_bound]),
        _UNDETERMINED: list(labels[gaussian.undetermined]),
        _NEAR_A_BOUND: near_bound,
    }
    of_names = [text.format(", ".join(names)) for text, names in names_by_text.items() if names]
    of_noise = absorbed_noise_warnings(estimate.objective)
    return [*of_noise, *gaussian.warnings, *of_names, *_spectrum_warnings(gaussian)]


def _spectrum_warnings(gaussian: JointGaussian) -> list[str]:
    if gaussian.fields is None:
        return []
    spectrum = gaussian.fields.spectrum
    warnings = []
    if gaussian.fields.is_truncated and spectrum.remainder > NEGLIGIBLE:
        warnings.append(
            f"the data inform more than the {len(spectrum.eigenvalues)} directions for which the "
            f"Laplace approximation has room, and eigenvalues of about {spectrum.remainder:.2g} "
            "are left out; its standard deviations are too large"
        )
    if spectrum.eigenvalues.max(initial=0.0) > _MAX_EIGENVALUE:
        warnings.append(
            "the noise is so small beside the prior that round-off spoils the small eigenvalues of "
            "the Laplace approximation, and with them its standard deviations"
        )
    return warnings
