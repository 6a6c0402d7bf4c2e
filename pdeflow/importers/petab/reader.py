"""`read_petab`: a PEtab problem as a `Problem`."""

import importlib.util
import math
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

from pdeflow.core.compile.jit import prepare_library
from pdeflow.core.parallel.collective import on_root
from pdeflow.errors import InputError, flag, listed
from pdeflow.importers.petab.description import Description, Experiment, Study
from pdeflow.importers.petab.observations import Observer
from pdeflow.importers.petab.simulation import Simulation
from pdeflow.importers.petab.unknowns import priors_of
from pdeflow.io.files import PathLike, existing_file
from pdeflow.objective.observe.observation import Observation
from pdeflow.objective.problem import Problem, attach_imported_file, attach_parameter_table


def read_petab(path: PathLike, comm: MPI.Comm, priors: bool = True) -> Problem:
    """Read a parameter estimation problem in version 1 or 2 of the PEtab format. Collective.

    The SBML model becomes an `ODE` with a point for each experiment, and each observable becomes
    one or more `Observation` with its id as their name. The parameters have the ids, the nominal
    values, the bounds and the scales of the parameter table, and all their values are on the linear
    scale. The objective is the negative log-likelihood, less the logarithms of any priors.

    This needs the extra `pdeflow[petab]`. Nothing in the files is run as a program.

    Args:
        path: The YAML file, which names the others from its own folder.
        comm: The ranks that share out the experiments, such as `MPI.COMM_WORLD`.
        priors: Whether the priors of the parameter table count, as they do by default.

    Returns:
        The problem. A saved fit of it has the parameter table again, with the estimates in it.

    Raises:
        InputError: If a file is missing or breaks the format, or if it holds something that is not
            covered. The message names the file and the cause.

    Example:
        The likelihood at the nominal values, and a fit from a hundred starts::

            problem = pf.read_petab("Boehm_JProteomeRes2014.yaml", MPI.COMM_WORLD)
            print(problem.value())
            fit = pf.estimate(problem, starts=100, out="boehm")
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"read_petab takes a communicator after the path, not {comm!r}")
    priors = flag("priors", priors)
    # The integrator takes as long to compile as the parsers take to import, so both run at once.
    prepare_library("integration.c", with_petsc=True)
    description: Description = comm.bcast(on_root(comm, lambda: _read(path, priors)))
    file = Path(path).expanduser()
    try:
        problem = _problem(description, comm)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    attach_parameter_table(problem, description.table)
    attach_imported_file(problem, file, {"priors": priors}, description.files)
    return problem


def _read(path: PathLike, priors: bool) -> Description:
    for module in ("petab", "libsbml"):
        if importlib.util.find_spec(module) is None:
            raise InputError(
                f"reading PEtab needs the package {module}; install it by "
                "pip install 'pdeflow[petab]'"
            )
    from pdeflow.importers.petab.files import read_description  # which imports those packages

    return read_description(existing_file(path, "PEtab problem"), priors)


def _problem(description: Description, comm: MPI.Comm) -> Problem:
    simulations = []
    observations: list[Observation] = []
    for study in description.studies:
        for experiments in _groups(study):
            simulation = Simulation(comm, description, study, experiments)
            simulations.append(simulation)
            observations += Observer(study, simulation).observations()

    held = {unknown.name for observation in observations for unknown in observation.parameters}
    held |= {unknown.name for each in simulations for unknown in each.model.parameters}
    idle = [name for name in description.estimated if name not in held]
    cautions = list(description.cautions)
    if idle:
        cautions.append(
            f"the parameter table estimates {listed(idle)}, on which no measurement depends"
        )
    for caution in cautions:
        simulations[0].model.caution(caution)
    return Problem(*observations, *priors_of(description, simulations[0].unknowns, idle))


def _groups(study: Study) -> list[list[Experiment]]:
    """Group the experiments. A model has one start, and rests in all of its own or in none."""
    ends_at_rest = {row.experiment for row in study.measurements if row.time == math.inf}
    groups = defaultdict(list)
    for name, experiment in study.experiments.items():
        groups[experiment.start, experiment.rests_first, name in ends_at_rest].append(experiment)
    return list(groups.values())
