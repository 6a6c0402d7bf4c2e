"""Loading of DOLFINx, which pip cannot always install and so may be absent."""

import importlib

# mpi4py comes first because it loads the MPI library that DOLFINx links to.
_MODULES = ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx")

_ADVICE = (
    "Install pdeflow with the extra [binary] for a prebuilt one (Linux x86-64), or into an "
    "environment that has fenics-dolfinx and petsc4py (conda, Spack or the official images)."
)


class MissingStackError(ImportError):
    """A usable DOLFINx is not installed."""


def require_stack() -> None:
    """Import MPI, PETSc and DOLFINx, or say how to get them."""
    for name in _MODULES:
        try:
            module = importlib.import_module(name)
        except (ImportError, RuntimeError) as error:
            cause = str(error).splitlines()[0]
            raise MissingStackError(f"pdeflow needs DOLFINx 0.11 ({cause}). {_ADVICE}") from error
    if tuple(map(int, module.__version__.split(".")[:2])) < (0, 11):
        raise MissingStackError(f"pdeflow needs DOLFINx 0.11, not {module.__version__}. {_ADVICE}")
    if module.default_scalar_type.__name__ != "float64":
        raise MissingStackError(f"pdeflow needs a real, double-precision DOLFINx. {_ADVICE}")
