"""What the package asks of DOLFINx, PETSc and the C compiler."""

import sys
from pathlib import Path

import pytest
from petsc4py import PETSc

from pdeflow import stack

from harness import pdeflow, succeeded


def test_an_old_petsc_is_refused_by_its_version(monkeypatch):
    class Old(PETSc.Sys):
        getVersion = staticmethod(lambda: (3, 21, 6))

    monkeypatch.setattr(PETSc, "Sys", Old)
    with pytest.raises(stack.MissingStackError, match=r"PETSc 3\.23 or newer, not 3\.21\.6"):
        stack.require_stack()


def test_a_missing_compiler_is_named(tmp_path):
    run = pdeflow("fit", "pom1", CC="no-such-cc", XDG_CACHE_HOME=str(tmp_path))
    assert run.returncode == 2
    assert "no-such-cc is not on the path" in run.stderr


@pytest.mark.skipif(not Path(sys.prefix, "conda-meta").exists(), reason="it needs conda's compiler")
def test_a_conda_environment_compiles_with_nothing_on_the_path(tmp_path):
    (tmp_path / "decay.py").write_text(
        "import cases, pdeflow as pf\n"
        "def problem(comm):\n"
        "    point, x = cases.point_state()\n"
        "    model = pf.ODE(-pf.Parameter(point, 'k', 1.0) * x, x, 1.0)\n"
        "    return pf.Problem(pf.Observation(model, x, times=[1.0]))\n"
    )
    folder = str(tmp_path)
    succeeded(pdeflow("simulate", "decay.py", cwd=folder, PATH=folder, XDG_CACHE_HOME=folder))
    assert list(tmp_path.rglob("library.so"))
