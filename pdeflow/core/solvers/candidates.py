"""The choice of linear solvers to try for a matrix, from its size and the user's options.

A matrix is factored unless it is large, which means that its factors would take too long or too
much memory. A large one is given to GMRES with one preconditioner after another. If none serves, as
for a saddle point, MUMPS still gets its turn, but is told how much memory there is. It then stops
after its analysis of the sparsity if that is too little.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.parallel.memory import free_bytes
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers.factors import FACTORIZATIONS, MEGABYTE, bytes_needed_by_mumps
from pdeflow.core.solvers.field_split import name_fields
from pdeflow.core.space import Space
from pdeflow.errors import InputError

# Up to this many unknowns, by the dimension of the mesh, PETSc's own factorizations beat those of
# MUMPS. In lower dimensions they are used at any size.
_MAX_NATIVE_SIZE = {2: 30_000, 3: 1_500}

# Beyond this many unknowns, factors take about a gigabyte, and as long to compute as many solves by
# multigrid. In lower dimensions they have no fill.
_MAX_DIRECT_SIZE = {2: 1_000_000, 3: 100_000}

# What MUMPS was seen to need for an entry of the factors, with its share of the workspace.
_BYTES_PER_FACTOR_ENTRY = 10

# Factors of this size fit wherever DOLFINx runs, so the system is not asked for its free memory.
_NEGLIGIBLE_BYTES = 1e8

# The share of the free memory that factors may be expected to take. A model can hold several.
_MAX_MEMORY_SHARE = 1 / 3

# The share of the free memory that MUMPS may take as the last resort. The fit needs some too.
_LAST_RESORT_MEMORY_SHARE = 0.8

# MUMPS may take this multiple of its own estimate, which cannot foresee the fill from pivoting.
_PIVOTING_MARGIN = 2

# Derivatives are only as good as the solves, so an iterative solver goes nearly to round-off.
_KRYLOV_OPTIONS = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_max_it": 2000}

# Multigrid takes 10 to 120 iterations where it suits a problem. With many more, the next is tried.
_MAX_TRIAL_ITERATIONS = 300

_MUMPS_OPTIONS = {
    # The percentage that is added to its guess of the workspace, which is too small for saddle
    # points.
    "mat_mumps_icntl_14": 200,
    # It counts negative pivots only if it leaves ScaLAPACK out.
    "mat_mumps_icntl_13": 1,
}

# The classical coarsening and interpolation would make the coarse matrices dense in 3-D.
_BOOMERAMG_OPTIONS = {
    "pc_type": "hypre",
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}


class Candidate(NamedTuple):
    """A linear solver to try.

    Attributes:
        options: Its PETSc options.
        is_for_large: Whether pdeflow has picked it because the matrix is large. It is then either
            an iterative solver that may not suit, or a factorization that may not fit.
    """

    options: SolverOptions
    is_for_large: bool = False


def solver_candidates(
    space: Space, matrix: PETSc.Mat, options: SolverOptions
) -> Iterator[Candidate]:
    """Yield the solvers to try in turn, the fastest first and the most robust last. Collective.

    If the user's options name a preconditioner or a package, that is the only candidate.

    Raises:
        InputError: If there is none.
    """
    with options.active():
        database = PETSc.Options(options.prefix)
        pc_type = database.getString("pc_type", "lu")
        may_iterate = database.getString("ksp_type", "gmres") != "preonly"
    package = "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "superlu_dist"

    if pc_type not in FACTORIZATIONS:
        yield Candidate(options.with_defaults(**_KRYLOV_OPTIONS))
    elif "pc_type" in options or "pc_factor_mat_solver_type" in options:
        yield Candidate(_direct(options, pc_type, package))
    elif _is_large(space, matrix):
        for each in _solvers_for_large(space, matrix, options, package, may_iterate):
            yield Candidate(each, is_for_large=True)
    else:
        for each in _factorizations(space, options, package):
            yield Candidate(each)


def create_ksp(matrix: PETSc.Mat, options: SolverOptions, space: Space | None = None) -> PETSc.KSP:
    """Return a KSP that is set up, and so holds its factors or its preconditioner. Collective.

    Args:
        matrix: The assembled matrix.
        options: The options of the KSP.
        space: The space of the matrix, whose parts a field split takes as its fields.
    """
    ksp = PETSc.KSP().create(matrix.getComm())
    ksp.setOperators(matrix)
    options.configure(ksp)
    with options.active():  # nested solvers read their options only now
        if space is not None and ksp.getPC().getType() == "fieldsplit":
            name_fields(ksp.getPC(), space, options)
        ksp.setUp()
        ksp.setUpOnBlocks()
    return ksp


def no_solver_advice(space: Space, matrix: PETSc.Mat, options: SolverOptions) -> str:
    """Return the message for a large matrix that defeats every candidate. Collective."""
    if _has_zero_on_diagonal(space, matrix):
        field_split = _saddle_point_options(space.mesh.topology.dim)
        remedy = f"For a saddle point such as this, try petsc_options={field_split}"
    else:
        remedy = (
            "No iterative solver that pdeflow may choose solves its test problem. Give the model "
            "petsc_options with a pc_type that suits it"
        )
    return (
        f"the linear system under {options.prefix} has {space.global_size:,} unknowns, whose "
        f"factors do not fit into the free memory. {remedy}, or run on more nodes. "
        "{'pc_type': 'lu'} factors it regardless of the memory"
    )


def preconditioner_advice(space: Space, matrix: PETSc.Mat) -> str:
    """Return what may end the message about a preconditioner that has failed. Collective."""
    if not _has_zero_on_diagonal(space, matrix):
        return ""
    field_split = _saddle_point_options(space.mesh.topology.dim)
    return f"; the matrix has zeros on its diagonal, for which petsc_options={field_split} is made"


def _saddle_point_options(dimension: int) -> dict[str, object]:
    """Return the options of a Schur complement preconditioner that needs no inner iterations."""
    multigrid, *_ = multigrid_options(dimension)
    return {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 200,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_detect_saddle_point": True,
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": multigrid["pc_type"],
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "jacobi",
    }


def multigrid_options(dimension: int) -> list[dict[str, object]]:
    """List the options of the algebraic multigrid preconditioners at hand, the best first."""
    gamg: dict[str, object] = {"pc_type": "gamg"}
    if not PETSc.Sys.hasExternalPackage("hypre"):
        return [gamg]
    # In 3-D, one level of aggressive coarsening makes the setup two to four times faster.
    aggressive_levels = 1 if dimension == 3 else 0
    return [{**_BOOMERAMG_OPTIONS, "pc_hypre_boomeramg_agg_nl": aggressive_levels}, gamg]


def _is_large(space: Space, matrix: PETSc.Mat) -> bool:
    dimension = space.mesh.topology.dim
    if dimension not in _MAX_DIRECT_SIZE:
        return False
    if space.global_size > _MAX_DIRECT_SIZE[dimension]:
        return True
    needed = _factor_bytes_per_rank(space, matrix)
    return needed > _NEGLIGIBLE_BYTES and needed > _MAX_MEMORY_SHARE * free_bytes(space.comm)


def _factor_bytes_per_rank(space: Space, matrix: PETSc.Mat) -> float:
    """Estimate the memory of LU factors by the fill of nested dissection on a square or a cube.

    The constants were measured for linear elements. Other elements and thin domains have less.
    """
    size = space.global_size
    fill = 1.5 * size ** (1 / 3) if space.mesh.topology.dim == 3 else math.log2(size)
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    return float(_BYTES_PER_FACTOR_ENTRY * fill * entries / space.comm.size)


def _solvers_for_large(
    space: Space, matrix: PETSc.Mat, options: SolverOptions, package: str, may_iterate: bool
) -> Iterator[SolverOptions]:
    allowed_bytes = _LAST_RESORT_MEMORY_SHARE * free_bytes(space.comm)
    # All of the preconditioners divide by the diagonal.
    iterates = may_iterate and not _has_zero_on_diagonal(space, matrix)
    if iterates:
        yield from _iterative_solvers(space, options)

    if package == "mumps":  # which alone takes a limit
        for pc_type in ("cholesky", "lu"):
            yield _mumps_within(allowed_bytes, matrix, options, pc_type)
    elif _factor_bytes_per_rank(space, matrix) <= allowed_bytes:
        yield _direct(options, "lu", package)
    elif not iterates:
        raise InputError(no_solver_advice(space, matrix, options))


def _has_zero_on_diagonal(space: Space, matrix: PETSc.Mat) -> bool:
    return anywhere(space.comm, np.any(matrix.getDiagonal().array_r == 0))


def _iterative_solvers(space: Space, options: SolverOptions) -> list[SolverOptions]:
    # Incomplete factors on each rank suit strong convection, at which multigrid may fail.
    preconditioners = multigrid_options(space.mesh.topology.dim)
    preconditioners.append({"pc_type": "bjacobi"})
    on_trial = options.with_defaults(ksp_max_it=_MAX_TRIAL_ITERATIONS)
    krylov = on_trial.with_defaults(**_KRYLOV_OPTIONS)
    return [krylov.with_defaults(**preconditioner) for preconditioner in preconditioners]


def _factorizations(space: Space, options: SolverOptions, package: str) -> list[SolverOptions]:
    factorizations = []
    max_native_size = _MAX_NATIVE_SIZE.get(space.mesh.topology.dim, math.inf)
    if space.comm.size == 1 and space.size <= max_native_size:
        factorizations.append(_direct(options, "cholesky", "petsc"))
        factorizations.append(_direct(options, "lu", "petsc"))
    elif package == "mumps":
        factorizations.append(_direct(options, "cholesky", package))
    factorizations.append(_direct(options, "lu", package))
    return factorizations


def _mumps_within(
    allowed_bytes: float, matrix: PETSc.Mat, options: SolverOptions, pc_type: str
) -> SolverOptions:
    """Return the options with which MUMPS factors a matrix if that fits, and otherwise stops."""

    def limited_to(limit_bytes: float) -> SolverOptions:
        limited = options.with_defaults(
            mat_mumps_icntl_23=max(1, int(limit_bytes / MEGABYTE)),  # zero would mean no limit
            # Under a limit it widens its workspace by itself, so a margin is only refused sooner.
            mat_mumps_icntl_14=20,
        )
        return _direct(limited, pc_type, "mumps")

    # MUMPS reserves as much address space as it is allowed, which `ulimit -v` would then deny to
    # the next matrix. So it is first given none, and stops with an estimate of what it needs.
    analysis = create_ksp(matrix, limited_to(0))
    needed = bytes_needed_by_mumps(analysis.getPC())
    analysis.destroy()
    return limited_to(min(allowed_bytes, _PIVOTING_MARGIN * needed + _NEGLIGIBLE_BYTES))


def _direct(options: SolverOptions, pc_type: str, package: str) -> SolverOptions:
    tuning = _MUMPS_OPTIONS if package == "mumps" else {}
    return options.with_defaults(
        ksp_type="preonly", pc_type=pc_type, pc_factor_mat_solver_type=package, **tuning
    )
