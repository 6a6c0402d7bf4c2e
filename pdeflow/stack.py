"""Loading of the compiled stack (MPI, PETSc and DOLFINx), which pip cannot always install."""

import importlib
import os
import shlex
import shutil
import signal
import sys
import sysconfig
import threading
from pathlib import Path
from types import ModuleType

# The oldest DOLFINx whose interface pdeflow is written against, as (major, minor).
_MIN_DOLFINX_VERSION = (0, 11)

# Older ones lack `Options.used`, `TAO.getLMVMMat` and `Mat.setLMVMJ0KSP` in petsc4py.
_MIN_PETSC_VERSION = (3, 23)

_ADVICE = (
    "Install pdeflow into an environment that has fenics-dolfinx and petsc4py (conda-forge, Spack "
    "or the official images), or with the extra [binary] for a prebuilt one (Linux x86-64)."
)


class MissingStackError(ImportError):
    """A usable DOLFINx is not installed."""


def require_stack() -> None:
    """Import MPI, PETSc and DOLFINx and make them ready for use, or say how to get them.

    Raises:
        MissingStackError: If one of them cannot be imported, if DOLFINx or PETSc is too old, or if
            they were built for other scalars than real ones of double precision.
    """
    # mpi4py comes first because it loads the MPI library that DOLFINx links to.
    _import("mpi4py.MPI")
    petsc = _import("petsc4py.PETSc")
    dolfinx = _import("dolfinx")

    dolfinx_version = tuple(int(number) for number in dolfinx.__version__.split(".")[:2])
    _require_version("DOLFINx", dolfinx_version, _MIN_DOLFINX_VERSION)
    _require_version("PETSc", petsc.Sys.getVersion(), _MIN_PETSC_VERSION)
    if dolfinx.default_scalar_type.__name__ != "float64":
        raise MissingStackError(f"pdeflow needs a real, double-precision DOLFINx. {_ADVICE}")

    _put_compiler_on_path()
    _take_sigpipe_back()


def c_compiler() -> list[str]:
    """Return the words of the command that compiles C, which is the one that FFCx uses too."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _import(name: str) -> ModuleType:
    """Import a module of the stack, and turn a failure into advice."""
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError) as error:
        # mpi4py raises RuntimeError if it finds no MPI library, with a line for each that it tried.
        cause = str(error).splitlines()[0]
        raise MissingStackError(f"pdeflow needs DOLFINx 0.11 ({cause}). {_ADVICE}") from error


def _require_version(name: str, found: tuple[int, ...], least: tuple[int, ...]) -> None:
    def dotted(version: tuple[int, ...]) -> str:
        return ".".join(map(str, version))

    if found < least:
        raise MissingStackError(
            f"pdeflow needs {name} {dotted(least)} or newer, not {dotted(found)}. {_ADVICE}"
        )


def _put_compiler_on_path() -> None:
    """Find the compiler of a conda environment that was not activated, if there is no other."""
    program = c_compiler()[0]
    own_programs = str(Path(sys.base_prefix, "bin"))
    if not shutil.which(program) and shutil.which(program, path=own_programs):
        os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), own_programs])


def _take_sigpipe_back() -> None:
    """Let a write to a closed pipe raise Python's usual error. PETSc would abort the whole job."""
    # PETSc sets its handler from C, so Python still reports its own. Only one thread may set it.
    handler = signal.getsignal(signal.SIGPIPE)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, handler)
