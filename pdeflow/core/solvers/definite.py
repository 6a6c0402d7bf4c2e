"""The solvers for the two kinds of definite matrix that the metrics and priors of fields have."""

import math

from pdeflow.core.solvers.candidates import multigrid_options
from pdeflow.core.space import Space

MASS_OPTIONS: dict[str, object] = {"ksp_type": "cg", "pc_type": "jacobi"}
"""A mass matrix is well conditioned on any mesh, once its diagonal is scaled."""

# Past this many entries, by the dimension of the mesh, iteration beats a factorization.
_DIRECT_LIMIT = {2: 300_000, 3: 15_000}
# Multigrid must solve so accurately that the outer iteration sees a fixed linear operator.
_MULTIGRID_TOLERANCE = 1e-9


def is_worth_factoring(space: Space) -> bool:
    """Whether a definite matrix that serves for many solves is best factored."""
    return space.global_size <= _DIRECT_LIMIT.get(space.mesh.topology.dim, math.inf)


def elliptic_options(space: Space) -> dict[str, object]:
    """The PETSc options for a definite operator of second order; none if it is factored."""
    if is_worth_factoring(space):
        return {}
    multigrid, *_ = multigrid_options(space.mesh.topology.dim)
    return {"ksp_type": "cg", "ksp_rtol": _MULTIGRID_TOLERANCE, **multigrid}
