"""What is said if the launcher and the MPI library do not understand each other."""

import pytest

from pdeflow.core.parallel.launcher import unconnected_processes

from harness import pdeflow

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


@pytest.fixture
def launched_with(monkeypatch):
    def warning(**variables):
        for name in SIZE_VARIABLES:
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))
        return unconnected_processes()

    return warning


@pytest.mark.parametrize(
    ("variables", "launcher", "remedy"),
    [
        ({"SLURM_STEP_NUM_TASKS": 4}, "srun", "--mpi=pmi2"),
        ({"SLURM_STEP_NUM_TASKS": 4, "PMI_SIZE": 4}, "srun", "--mpi=pmix"),
        ({"PMI_SIZE": 4}, "the launcher", "Use the mpiexec"),
        ({"SLURM_STEP_NUM_TASKS": 2, "PMI_SIZE": 4}, "the launcher", "Use the mpiexec"),
        ({"SLURM_STEP_NUM_TASKS": 2, "OMPI_COMM_WORLD_SIZE": 4}, "Open MPI's", "Use the mpiexec"),
    ],
)
def test_processes_that_work_alone_get_the_remedy(launched_with, variables, launcher, remedy):
    warning = launched_with(**variables)
    assert warning.startswith(launcher)
    assert "started 4 processes, but MPI reports a size of 1" in warning
    assert remedy in warning


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"SLURM_NTASKS": 64},  # a batch script that runs one process
        {"SLURM_STEP_NUM_TASKS": 1},
        {"SLURM_STEP_NUM_TASKS": 4, "PMI_SIZE": 1},  # each task has called mpiexec -n 1
        {"PMI_SIZE": "many"},
    ],
)
def test_one_process_that_is_meant_to_be_alone_is_not_warned(launched_with, variables):
    assert launched_with(**variables) == ""


def test_the_command_says_it_even_when_quiet():
    run = pdeflow("fit", "pom1", "--starts", 1, "--quiet", SLURM_STEP_NUM_TASKS="2")
    assert run.stderr.count("srun started 2 processes, but MPI reports a size of 1") == 1
