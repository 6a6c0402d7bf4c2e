import os
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (it loads the MPI library for DOLFINx)

import pytest
from petsc4py import PETSc


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("PDEFLOW_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PDEFLOW_DATA does not name the folder with the reference data sets")
    return Path(folder).resolve()


@pytest.fixture
def petsc_options():
    """Sets PETSc options for one test."""
    database, names = PETSc.Options(), []

    def set_options(**options):
        for name, value in options.items():
            database[name] = value
            names.append(name)

    yield set_options
    for name in names:
        database.delValue(name)
