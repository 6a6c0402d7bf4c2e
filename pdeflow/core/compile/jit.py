"""Compilation of forms, expressions and pdeflow's own C, all cached on disk."""

import contextlib
import ctypes
import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import get_petsc_lib
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms import extract_elements

from pdeflow.core.arrays import Array
from pdeflow.core.compile import compiler
from pdeflow.core.compile.cache import cache_folder
from pdeflow.core.compile.compiler import Command, Recipe
from pdeflow.core.compile.generated import (
    DIGEST_LENGTH,
    KERNEL_ADDRESS,
    LIBRARY,
    Code,
    kernel_recipe,
    module_recipe,
    node_platform,
)
from pdeflow.core.parallel.collective import anywhere, on_root, together
from pdeflow.core.symbolic.expressions import Expr, with_shared_tags
from pdeflow.errors import InputError
from pdeflow.stack import c_compiler

# -fopenmp-simd honours `#pragma omp simd` without linking to an OpenMP library.
_C_FLAGS = ("-O3", "-fopenmp-simd", "-shared", "-fPIC")


def prepare_forms(forms: Iterable[ufl.Form], comm: MPI.Comm) -> None:
    """Begin to compile forms that will be needed, if there are cores for it. Not collective."""
    for form in forms:
        if not form.empty():
            _prepare(functools.partial(module_recipe, form), comm)


def _prepare(recipe_in: Callable[[Path], Recipe], comm: MPI.Comm) -> None:
    """Start a build on the rank that would do it, given what makes its recipe for a cache."""
    if comm.rank == 0 and compiler.has_spare_cores():
        with contextlib.suppress(InputError):  # which all ranks raise when the code is needed
            compiler.start(recipe_in(cache_folder()))


def compile_form(form: ufl.Form) -> fem.Form | None:
    """Compile a form, or return None if it has no integrals. Collective."""
    if form.empty():
        return None
    _require_values_at_vertices(form)
    comm = form.ufl_domain().ufl_cargo().comm
    tagged = with_shared_tags(form)
    compiled = fem.form(tagged, jit_options=_generated(tagged, comm))
    # DOLFINx tells the entities of a compiled form for all kinds of integral but this one.
    for integral in tagged.integrals_by_type("vertex"):
        compiled.vertex_tags = integral.subdomain_data()
    return compiled


def _require_values_at_vertices(form: ufl.Form) -> None:
    """FFCx refuses these too, with a `TypeError` that does not say what to do."""
    for integral in form.integrals_by_type("vertex"):
        if any(element.discontinuous for element in extract_elements(integral)):
            raise InputError(
                "a point term (dP) holds a discontinuous function, which has no one value at a "
                "vertex; put each field and state of that term in a continuous space"
            )


def compile_interpolation(expression: Expr, V: fem.FunctionSpace) -> fem.Expression:
    """Compile an expression for `interpolate` of the functions in `V`. Collective."""
    # FFCx needs a mesh in the expression, which plain numbers lack.
    anchored = expression + fem.Constant(V.mesh, np.zeros(expression.ufl_shape))
    return compile_at_points(anchored, V.element.interpolation_points, V.mesh)


def compile_at_points(expression: Expr, points: Array, mesh: Mesh) -> fem.Expression:
    """Compile an expression for some points of a mesh's reference cell. Collective."""
    comm = mesh.comm
    options = _generated((expression, points), comm)
    return fem.Expression(expression, points, comm=comm, jit_options=options)


def numbers_as_data(expression: Expr, mesh: Mesh) -> Expr:
    """Replace each entry of an expression that is a nonzero number with a `Constant`.

    A literal number becomes part of the generated code, so every other value would be compiled
    anew. Numbers inside a formula stay as they are.
    """
    if isinstance(expression, ufl.classes.ListTensor):
        return ufl.as_tensor([numbers_as_data(entry, mesh) for entry in expression.ufl_operands])
    if isinstance(expression, ufl.classes.ScalarValue):
        return fem.Constant(mesh, float(expression))
    return expression


def compile_kernel(expression: Expr, points: Array, comm: MPI.Comm) -> int:
    """Compile an expression of abstract UFL terms, which belong to no DOLFINx mesh. Collective.

    Args:
        expression: What the kernel computes.
        points: Where it does so, in the reference cell.
        comm: The ranks that compile together.

    Returns:
        The address of FFCx's C function, whose signature `Generated` is in `c/kernel.h`.
    """
    return load_kernel(prepare_kernel(expression, points, comm), comm)


def prepare_kernel(expression: Expr, points: Array, comm: MPI.Comm) -> Recipe:
    """The first half of `compile_kernel`, which does not wait for the compiler. Not collective."""
    recipe = kernel_recipe(expression, points, cache_folder())
    if comm.rank == 0:
        compiler.start(recipe)
    return recipe


def load_kernel(recipe: Recipe, comm: MPI.Comm) -> int:
    """The second half of `compile_kernel`. Collective."""
    _provide(recipe, comm)
    # ctypes never unloads a library, so the address stays valid.
    library = together(comm, lambda: ctypes.CDLL(str(recipe.folder / LIBRARY)))
    get_address = getattr(library, KERNEL_ADDRESS)
    get_address.restype = ctypes.c_void_p
    return int(get_address())


def _generated(code: Code, comm: MPI.Comm) -> dict[str, Path]:
    """Put FFCx's module for a form, or for an expression at points, in the cache. Collective.

    Left to itself, FFCx would build in the shared folder, where a process that is killed leaves a
    claim that blocks all others.

    Returns:
        The `jit_options` with which DOLFINx finds that module.
    """
    recipe = module_recipe(code, cache_folder())
    _provide(recipe, comm)
    return {"cache_dir": recipe.folder}


def _provide(recipe: Recipe, comm: MPI.Comm) -> None:
    if anywhere(comm, not recipe.entry.is_whole()):
        on_root(comm, lambda: compiler.provide(recipe))
        together(comm, lambda: compiler.provide(recipe))  # a node may have a cache of its own


@functools.cache
def load_library(name: str, with_petsc: bool = False) -> ctypes.PyDLL:
    """Load one of pdeflow's C files, and compile it first unless the cache has it. Not collective.

    Its functions keep the interpreter lock, so they can ask Python for pending signals. An
    exception from a signal handler is raised when the function returns.

    Args:
        name: The name of a file in the folder `c`.
        with_petsc: Whether it calls PETSc.

    Raises:
        InputError: If there is no working C compiler.
    """
    recipe = _library_recipe(name, with_petsc, cache_folder())
    compiler.provide(recipe)
    return ctypes.PyDLL(str(recipe.folder / LIBRARY))


@functools.cache
def prepare_library(name: str, with_petsc: bool = False) -> None:
    """Begin to compile what `load_library` will need, if there are cores for it. Not collective."""
    _prepare(functools.partial(_library_recipe, name, with_petsc), MPI.COMM_WORLD)


def _library_recipe(name: str, with_petsc: bool, cache: Path) -> Recipe:
    source = Path(__file__).with_name("c") / name
    linked = [get_petsc_lib()] if with_petsc else []
    command = [*c_compiler(), *_C_FLAGS]

    def write(folder: Path) -> Command:
        return [*command, source, *linked, "-lm", "-o", folder / LIBRARY]

    digest = _digest(source, command, linked)
    return Recipe(cache / f"{source.stem}_{digest}", [LIBRARY], write)


def _digest(source: Path, command: Sequence[str], linked: Sequence[Path]) -> str:
    """Hash all that a library depends on: its source, every header, the command and the stack."""
    files = [source, *sorted(source.parent.glob("*.h"))]
    code = b"".join(file.read_bytes() for file in files)
    petsc = (PETSc.Sys.getVersionInfo(), PETSc.IntType, PETSc.ScalarType)
    builds = [_build_of(library) for library in linked]
    environment = repr((command, petsc, builds, node_platform())).encode()
    return hashlib.sha256(code + environment).hexdigest()[:DIGEST_LENGTH]


def _build_of(library: Path) -> tuple[str, int, int]:
    """What tells two builds of a library apart, even if one has replaced the other in its place."""
    status = library.stat()
    return str(library.resolve()), status.st_size, status.st_mtime_ns
