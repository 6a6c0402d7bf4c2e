"""`SplitParts`: the compiled parts of a residual, and what each of them depends on.

In the names of `residual.py`, they are the factors f_k, the matrices A_k, the vectors b_k and the
remainder n. Every call is collective.
"""

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.field_jacobian import FieldJacobian
from pdeflow.core.assembly.forms import LinearForm, assemble_vector, state_derivative
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.assembly.signatures import Signatures
from pdeflow.core.assembly.summed_pull import SummedPull
from pdeflow.core.compile.jit import compile_form, prepare_forms
from pdeflow.core.compile.pointwise import NO_LOCALS, Pointwise
from pdeflow.core.space import Space
from pdeflow.core.symbolic.splitting import Split, split


class SplitParts:
    """The parts of one split. Each is compiled and assembled when it is first needed.

    Args:
        forms: The split.
        state: The function u in its forms.
        space: The space of u and of the test function.
        inputs: The stand-ins of the unknowns and the time.
        pattern: A matrix with the sparsity of the A_k.

    Attributes:
        factors: The f_k, as functions of `Inputs.varying`. Those with a matrix come first.
        remainder: The form n.
        field_jacobian: Its derivative by the unknown fields, as a matrix.
        has_remainder: Whether n has any term.
        used_by_remainder: Which of `Inputs.symbols` n holds.
        remainder_holds_fields: Whether n holds an unknown field.
        remainder_holds_unknowns: Whether n holds any unknown.
        remainder_holds_state: Whether n holds u.
        jacobian_holds_state: Whether the Jacobian r_u does.
        used_by_jacobian: Which of `Inputs.varying` r_u holds.
        jacobian_fields: The unknown fields that r_u holds.
    """

    def __init__(
        self, forms: Split, state: fem.Function, space: Space, inputs: Inputs, pattern: PETSc.Mat
    ) -> None:
        self._space = space
        self._inputs = inputs
        self._pattern = pattern
        trial = ufl.TrialFunction(space.V)

        factors = list(forms.linear | forms.fixed)
        self.factors = Pointwise(
            space.comm, factors, local=[], shared=inputs.varying, active=inputs.symbols
        )
        self._used_by_factors = inputs.used_by(*factors)
        self._factor_key: bytes | None = None
        self._matrix_factors = list(forms.linear)
        self._matrix_forms = [
            state_derivative(form, state, trial) for form in forms.linear.values()
        ]
        self._vector_forms = [forms.fixed.get(factor, ufl.Form([])) for factor in factors]

        remainder = LinearForm(forms.remainder, space, state, inputs)
        self.remainder = remainder
        self.field_jacobian = FieldJacobian(remainder, space)
        self.has_remainder = not forms.remainder.empty()
        self.used_by_remainder = inputs.symbols_in(forms.remainder)
        self.remainder_holds_fields = bool(inputs.fields_in(forms.remainder))
        self.remainder_holds_unknowns = self.remainder_holds_fields or self.used_by_remainder.any()

        self._jacobian_form = state_derivative(remainder.form, remainder.state, trial)
        self.remainder_holds_state = not self._jacobian_form.empty()
        self.jacobian_holds_state = remainder.state in self._jacobian_form.coefficients()
        self.used_by_jacobian = inputs.used_by(self._jacobian_form, *forms.linear.keys())
        self.jacobian_fields = inputs.fields_in(self._jacobian_form)

    def prepare(self) -> None:
        """Begin to compile all that a solve needs, so that spare cores can work on it."""
        forms = [*self._matrix_forms, *self._vector_forms, self.remainder.form, self._jacobian_form]
        self.factors.prepare()
        prepare_forms(forms, self._space.comm)

    def forget(self) -> None:
        """Drop all that is assembled, because known data have changed."""
        vars(self).pop("matrices", None)
        vars(self).pop("vectors", None)
        self.field_jacobian.forget()

    def factors_at(self, constants: Array) -> tuple[Array, Array]:
        """Return the factors f_k, and their gradients f_k' of shape (factors, symbols).

        The result is kept until a value that the factors hold changes, which in a time loop is
        often never. It must not be changed in place.
        """
        numbers = self._inputs.numbers(constants)
        key = numbers[self._used_by_factors].tobytes()
        if key != self._factor_key:
            values, gradients = self.factors.linearize(NO_LOCALS, numbers)
            # The last axis is over points, of which there is one.
            self._linearized_factors = (values[:, 0], gradients[:, :, 0])
            self._factor_key = key
        return self._linearized_factors

    def terms(self, state: Array) -> Array:
        """Return the terms A_k u + b_k, of shape (factors, space.size)."""
        terms = self.vectors.copy()
        for index, matrix in enumerate(self.matrices):
            terms[index] += self._space.apply(matrix.mult, state)
        return terms

    @cached_property
    def matrices(self) -> list[PETSc.Mat]:
        """The matrices A_k."""
        matrices = [self._pattern.duplicate() for _ in self._matrix_forms]
        for matrix, form in zip(matrices, self._matrix_forms, strict=True):
            dolfinx.fem.petsc.assemble_matrix(matrix, compile_form(form))
            matrix.assemble()
        return matrices

    @cached_property
    def vectors(self) -> Array:
        """The vectors b_k as rows, which are zero for a factor that has only a matrix."""
        vectors = [assemble_vector(self._space, compile_form(form)) for form in self._vector_forms]
        # The shape is spelt out for the case of no factors.
        return np.reshape(vectors, (len(vectors), self._space.size))

    @cached_property
    def remainder_holds_load(self) -> bool:
        """Whether the remainder may have a part that is not linear in the state."""
        parts = split(self.remainder.form, self.remainder.state, varying=[])
        return bool(parts.fixed) or not parts.remainder.empty()

    @cached_property
    def remainder_jacobian(self) -> fem.Form | None:
        """The compiled n_u, unless it vanishes."""
        return compile_form(self._jacobian_form)

    # Sharing the Jacobian with other residuals

    def jacobian_signatures(self, signatures: Signatures) -> tuple[list[Hashable], Hashable]:
        """Return the signature of each term f_k A_k, and that of the rest of an affine Jacobian.

        If two residuals agree in these, then each can take the other's `jacobian_key` for its own.
        """
        inputs = self._inputs
        everywhere = ufl.dx(domain=self._space.mesh)
        terms: list[Hashable] = [
            (signatures.of_form(factor * everywhere, inputs), signatures.of_form(form, inputs))
            for factor, form in zip(self._matrix_factors, self._matrix_forms, strict=True)
        ]
        in_key = [inputs.varying[index] for index in np.flatnonzero(self.used_by_jacobian)]
        in_key += [field_input.function for field_input in self.jacobian_fields]
        key_layout = tuple(signatures.meaning(stand_in, inputs) for stand_in in in_key)
        return terms, (signatures.of_form(self._jacobian_form, inputs), key_layout)

    def with_matrices_of(self, lender: "SplitParts", places: Sequence[int]) -> "SplitParts":
        """Return a view that has the A_k of another split, until known data change.

        Args:
            lender: Parts with the same `jacobian_signatures`.
            places: For each of these terms f_k A_k, which of the lender's equals it.
        """
        view = copy.copy(self)
        view.matrices = [lender.matrices[place] for place in places]
        view.vectors = self.vectors
        return view

    def summed_pull(self, count: int) -> SummedPull:
        """Return what sums n_p^T w over about `count` states, for a remainder without a load."""
        return SummedPull(self._jacobian_form, self._space, self._inputs, count)
