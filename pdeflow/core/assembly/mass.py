"""The L2 mass matrix of a space, whose sparsity all matrices of a model share."""

from collections.abc import Iterable

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.compile.jit import compile_form
from pdeflow.core.space import Space

# All matrices of a model copy the sparsity of its mass matrix, so adding them is adding arrays.
SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def mass_matrix(space: Space, forms: Iterable[ufl.Form]) -> PETSc.Mat:
    """Assemble the L2 mass matrix, with room in its sparsity for the Jacobian of any of `forms`."""
    matrix = dolfinx.fem.petsc.assemble_matrix(_mass_form(space, forms))
    matrix.assemble()
    # Zeroing the Dirichlet rows of a copy must not remove entries from its sparsity.
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    return matrix


def renew_mass_matrix(matrix: PETSc.Mat, space: Space) -> None:
    """Assemble a mass matrix again in place, after the mesh has moved."""
    matrix.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, _mass_form(space, forms=[]))
    matrix.assemble()


def _mass_form(space: Space, forms: Iterable[ufl.Form]) -> fem.Form:
    """Compile the L2 inner product, so that it couples all entries that any of `forms` may."""
    trial = ufl.TrialFunction(space.V)
    test = ufl.TestFunction(space.V)
    domain = space.V.ufl_domain()
    mass = ufl.inner(trial, test) * ufl.dx(domain=domain)
    if any(form.integrals_by_type("interior_facet") for form in forms):
        # These couple neighbouring cells. UFL would drop a literal zero, but keeps a constant.
        coupling = ufl.inner(ufl.avg(trial), ufl.avg(test)) * ufl.dS(domain=domain)
        mass += fem.Constant(space.mesh, 0.0) * coupling
    return compile_form(mass)
