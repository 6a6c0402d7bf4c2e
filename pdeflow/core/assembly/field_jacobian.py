"""The derivative r_p of a form that holds fields, as matrices where one point is used many times.

A product with r_p or with its transpose is normally an assembly. A Krylov solve takes dozens of
them at one point, and there a sparse matrix that is assembled once is many times faster.
"""

from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.forms import LinearForm, state_derivative
from pdeflow.core.assembly.inputs import FieldInput
from pdeflow.core.compile.jit import compile_form
from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.core.space import Space

# A matrix costs about as much as this many products, so it is made once a point has had those.
_PRODUCTS_PER_MATRIX = 4
# On a smaller state, the time that a fit saves is less than that of compiling one more form.
_MIN_SIZE = 5000
# Each scalar of the form takes an assembly and a dense column, so only a few are worth keeping.
_MAX_SCALARS = 10


class FieldJacobian:
    """The matrices of r_p at the point that was last used often. Every call is collective.

    Args:
        form: The dual vector r.
        space: Its test space.
    """

    def __init__(self, form: LinearForm, space: Space) -> None:
        self._form = form
        self._space = space
        inputs = form.inputs
        self._fields = inputs.fields_in(form.form)
        self._scalar_count = inputs.scalar_count if inputs.symbols_in(form.form).any() else 0
        self._may_pay = (
            bool(self._fields)
            and space.global_size >= _MIN_SIZE
            and self._scalar_count <= _MAX_SCALARS
        )
        self.forget()

    def forget(self) -> None:
        """Drop the matrices, because known data have changed."""
        self._key: tuple[bytes, bytes] | None = None
        self._uses = 0
        self._matrices: list[PETSc.Mat] = []

    def serves(self, state: Array, constants: Array) -> bool:
        """Count a product at a point, and return whether `push` and `pull` now hold there."""
        if not self._may_pay:
            return False
        key = state.tobytes(), constants.tobytes()
        if anywhere(self._space.comm, key != self._key):
            for matrix in self._matrices:
                matrix.destroy()
            self.forget()
            self._key = key
        self._uses += 1
        if self._uses > _PRODUCTS_PER_MATRIX and not self._matrices:
            self._assemble(state, constants)
        return bool(self._matrices)

    def push(self, change: Array) -> Array:
        """r_p times a change of the unknowns."""
        tangent = change[: self._scalar_count] @ self._columns
        for field_input, matrix in zip(self._fields, self._matrices, strict=True):
            source, target = matrix.createVecs()
            source.setArray(change[field_input.span])
            matrix.mult(source, target)
            tangent += target.array_r
        return np.asarray(tangent)

    def pull(self, weights: Array) -> Array:
        """The transpose of r_p times some weights."""
        gradient = np.zeros(self._form.inputs.size)
        if self._scalar_count:
            gradient[: self._scalar_count] = total(self._space.comm, self._columns @ weights)
        for field_input, matrix in zip(self._fields, self._matrices, strict=True):
            target, source = matrix.createVecs()
            source.setArray(weights)
            matrix.multTranspose(source, target)
            gradient[field_input.span] = target.array_r
        return gradient

    def _assemble(self, state: Array, constants: Array) -> None:
        self._form.load(state, constants)
        units = np.eye(self._scalar_count, self._form.inputs.size)
        columns = [self._form.push(unit) for unit in units]
        self._columns = np.reshape(columns, (self._scalar_count, self._space.size))
        self._matrices = [dolfinx.fem.petsc.assemble_matrix(form) for form in self._compiled]
        for matrix in self._matrices:
            matrix.assemble()

    @cached_property
    def _compiled(self) -> list[fem.Form | None]:
        """The bilinear form of the derivative by each field."""
        forms = [compile_form(self._derivative(field_input)) for field_input in self._fields]
        # A field that only chooses between the branches of a condition has no derivative.
        self._may_pay = all(form is not None for form in forms)
        return forms if self._may_pay else []

    def _derivative(self, field_input: FieldInput) -> ufl.Form:
        trial = ufl.TrialFunction(field_input.field.space.V)
        return state_derivative(self._form.form, field_input.function, trial)
