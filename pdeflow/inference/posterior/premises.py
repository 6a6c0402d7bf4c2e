"""What any posterior requires of a problem, of its fit and of the folder that it is saved in."""

from dataclasses import replace
from pathlib import Path

from pdeflow.core.parallel.collective import on_root
from pdeflow.errors import InputError
from pdeflow.estimation.jobs.runner import Runner
from pdeflow.estimation.provenance import describe_parameters, fingerprint
from pdeflow.estimation.reproduction import require_same_unknowns
from pdeflow.objective.objective import Objective
from pdeflow.results import store
from pdeflow.results.files import plain
from pdeflow.results.fit import Fit, fixed_values, identity_of, start_order
from pdeflow.results.posterior_files import without_posteriors


def require_minimum(fit: object, function: str) -> None:
    """Refuse what is no fit that has minimized its objective, in the name of a public function."""
    if not isinstance(fit, Fit):
        raise InputError(f"{function} takes a problem and then its Fit, not {type(fit).__name__}")
    if not fit.converged:
        raise InputError(f"no start of this fit converged, so {function} has nowhere to begin")
    if not min(fit.starts, key=start_order).history:
        raise InputError(
            "this fit ended with its first estimate, which does not minimize the objective, so "
            f"{function} has nowhere to begin"
        )


def density_of(objective: Objective, fit: Fit) -> Objective:
    """The view of an objective that was fitted, if it is the negative logarithm of a density."""
    require_same_unknowns(objective, fit)
    _require_same_declarations(objective, fit)
    observations = objective.observations
    if not observations:
        raise InputError("a posterior needs measurements, and this problem has no Observation")
    for number, observation in enumerate(observations, 1):
        if not observation.has_noise_model:
            raise InputError(
                f"a posterior needs a likelihood, and {observation.name or f'observation {number}'}"
                " has no noise model; give it one such as Normal(sigma), whose sigma may be a "
                "Parameter"
            )
    return objective.fixing(fixed_values(fit))


def _require_same_declarations(objective: Objective, fit: Fit) -> None:
    """Refuse other bounds, scales or priors, which the objective at the estimates may not show."""
    for name, declared in plain(describe_parameters(objective.variables)).items():
        fitted = plain(fit.settings["parameters"][name])
        for key in ("bounds", "log", "prior"):
            if declared[key] != fitted[key]:
                raise InputError(
                    f"this is not the problem that was fitted: {name!r} differs in its {key}=; "
                    "fit it again"
                )


def take_over_folder(runner: Runner, objective: Objective, fit: Fit) -> None:
    """Lock a run's folder, if it has one, and save the fit there unless it is there. Collective."""
    folder = runner.folder
    if folder is not None:
        if "probe" not in fit.settings:  # with which `estimate` can add starts to the folder
            fit = replace(fit, settings=fit.settings | fingerprint(objective))
        runner.lock_folder()
        on_root(runner.world, lambda: _hold(folder, fit))


def _hold(folder: Path, fit: Fit) -> None:
    if not any((folder / name).exists() for name in (store.RESULT, store.RUN)):
        store.save(without_posteriors(fit), folder)
    elif identity_of(store.load(folder)) != identity_of(fit):
        raise InputError(f"{folder} holds another fit; a posterior is saved beside its own")
