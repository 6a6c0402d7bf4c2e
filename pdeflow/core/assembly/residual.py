"""A weak residual r(u, p, t) with its Jacobian and its derivatives, free of boundary values.

`pdeflow.core.symbolic.splitting` writes the residual of the state u, the unknowns p and the time t
as a sum of *terms* with scalar *factors* f_k, and a *remainder* n::

    r = sum_k f_k(p, t) (A_k u + b_k) + n(u, p, t)

The matrices A_k and the vectors b_k are assembled once, and only n at every use. With f_k' and
f_k'' for the gradient and the Hessian of f_k in p, a change (du, dp) and weights w::

    add_jacobian    r_u      = sum_k f_k A_k                     + n_u
    push            r_p dp   = sum_k (f_k' . dp) (A_k u + b_k)   + n_p dp
    pull            r_p^T w  = sum_k (w . (A_k u + b_k)) f_k'    + n_p^T w
    pull_state      r_u^T w  = sum_k f_k A_k^T w                 + n_u^T w

Arrays hold owned entries, and `constants` are as `Inputs` lays them out. Every call is collective.
"""

import copy
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.assembly.field_jacobian import FieldJacobian
from pdeflow.core.assembly.forms import LinearForm, assemble_vector, state_derivative
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.assembly.signatures import Signatures
from pdeflow.core.assembly.summed_pull import Pair, SummedPull
from pdeflow.core.compile.jit import compile_form, prepare_forms
from pdeflow.core.compile.pointwise import NO_LOCALS, Pointwise
from pdeflow.core.parallel.collective import total
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import discretize
from pdeflow.core.symbolic.linearity import conditions_of, is_affine
from pdeflow.core.symbolic.splitting import Split, split
from pdeflow.core.unknowns.field import has_times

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


class Residual:
    """A residual of which only the remainder is ever assembled again.

    Args:
        form: The user's form, with a test function.
        state: The function u in it.
        space: The space of u and of the test function.
        inputs: The stand-ins of the form's unknowns and its time.
        pattern: A matrix whose sparsity has room for the Jacobian, from `mass_matrix`.

    Attributes:
        is_affine: Whether the residual is affine in the state.
        has_jumps: Whether it holds a condition on the state, across which it may jump.
    """

    def __init__(
        self, form: ufl.Form, state: fem.Function, space: Space, inputs: Inputs, pattern: PETSc.Mat
    ) -> None:
        self._space = space
        self._inputs = inputs
        self._pattern = pattern
        self._state = state
        self._form = inputs.bind(discretize(form))
        self._unsplit = LinearForm(self._form, space, state, inputs)

        self.is_affine = is_affine(self._form, state)
        self.has_jumps = any(state in leaves for leaves in conditions_of(self._form))

        field_stand_ins = [field_input.function for field_input in inputs.fields]
        self._use_split(split(self._form, state, varying=[*inputs.varying, *field_stand_ins]))
        self._prepare_code()

    def _prepare_code(self) -> None:
        """Begin to compile all that a solve needs, so that spare cores can work on it."""
        whole_forms = [self._remainder.form, self._remainder_jacobian, self._unsplit.form]
        self._factors.prepare()
        prepare_forms([*self._matrix_forms, *self._vector_forms, *whole_forms], self._space.comm)

    def stop_splitting(self) -> None:
        """Assemble the whole form at every use from here on, as if all were remainder."""
        self._use_split(Split(linear={}, fixed={}, remainder=self._form))
        self.forget()
        vars(self).pop("_compiled_remainder_jacobian", None)
        vars(self).pop("_remainder_holds_load", None)

    def forget(self) -> None:
        """Drop the assembled A_k and b_k, because known data have changed."""
        vars(self).pop("_matrices", None)
        vars(self).pop("_vectors", None)
        self._field_jacobian.forget()

    # The residual and its Jacobian

    def value(self, state: Array, constants: Array) -> Array:
        """Return the residual r."""
        factors, _ = self._linearize_factors(constants)
        residual = factors @ self._terms(state)
        if self._has_remainder:
            self._remainder.load(state, constants)
            residual += self._remainder.value()
        return residual

    def value_at_zero(self, constants: Array) -> Array:
        """Return r at the state zero, with no assembly if the remainder vanishes there."""
        zero = np.zeros(self._space.size)
        if self._remainder_holds_load:
            return self.value(zero, constants)
        factors, _ = self._linearize_factors(constants)
        return np.asarray(factors @ self._vectors)

    def unsplit_value(self, state: Array, constants: Array) -> Array:
        """Return r as assembled from the whole form, which serves to check the split."""
        self._unsplit.load(state, constants)
        return self._unsplit.value()

    @property
    def has_constant_jacobian(self) -> bool:
        """Whether the Jacobian depends on neither the state nor the time."""
        holds_time = self._inputs.changes_with_time[self._used_by_jacobian].any()
        holds_timed_field = any(has_times(each.field) for each in self._jacobian_fields)
        return not (holds_time or holds_timed_field or self._jacobian_holds_state)

    def jacobian_key(self, state: Array, constants: Array) -> list[bytes]:
        """Return the values on this rank that the Jacobian depends on.

        If two keys are equal on all ranks then so are the Jacobians, and a factorization of one
        serves for the other.
        """
        key = [self._inputs.numbers(constants)[self._used_by_jacobian].tobytes()]
        if self._jacobian_holds_state:
            key.append(state.tobytes())
        for field_input in self._jacobian_fields:
            key.append(constants[field_input.span].tobytes())
        return key

    def add_jacobian(
        self, target: PETSc.Mat, state: Array, constants: Array, scale: float = 1.0
    ) -> None:
        """Add `scale` times the Jacobian r_u to a matrix with the model's sparsity."""
        remainder_jacobian = self._compiled_remainder_jacobian
        if remainder_jacobian is not None:
            self._remainder.load(state, constants)
            if scale == 1.0:
                dolfinx.fem.petsc.assemble_matrix(target, remainder_jacobian)
                target.assemble()
            else:
                # Assembly adds to a matrix, but cannot scale what it adds.
                unscaled = target.duplicate()
                dolfinx.fem.petsc.assemble_matrix(unscaled, remainder_jacobian)
                unscaled.assemble()
                target.axpy(scale, unscaled, SAME_PATTERN)
                unscaled.destroy()

        factors, _ = self._linearize_factors(constants)
        for factor, matrix in zip(factors, self._matrices, strict=False):
            target.axpy(scale * factor, matrix, SAME_PATTERN)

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
        in_key = [inputs.varying[index] for index in np.flatnonzero(self._used_by_jacobian)]
        in_key += [field_input.function for field_input in self._jacobian_fields]
        key_layout = tuple(signatures.meaning(stand_in, inputs) for stand_in in in_key)
        return terms, (signatures.of_form(self._remainder_jacobian, inputs), key_layout)

    def with_matrices_of(self, lender: "Residual", places: Sequence[int]) -> "Residual":
        """Return a view that has another residual's A_k, until known data change.

        Args:
            lender: A residual with the same `jacobian_signatures`.
            places: For each of this one's terms f_k A_k, which of the lender's equals it.
        """
        view = copy.copy(self)
        view._matrices = [lender._matrices[place] for place in places]
        view._vectors = self._vectors
        return view

    def summed_pull(self, count: int) -> SummedPull:
        """Return what gives the parts that `pull` has deferred, for about `count` residuals."""
        return SummedPull(self._remainder_jacobian, self._space, self._inputs, count)

    # Tangents and adjoints

    def push(self, state: Array, constants: Array, directions: Array) -> Array:
        """Return the tangent r_p dp for several directions dp.

        Args:
            state: The state u.
            constants: The unknowns and the time.
            directions: The directions as columns, of shape (inputs.size, columns).

        Returns:
            An array of shape (space.size, columns).
        """
        column_count = directions.shape[1]
        symbol_directions = self._inputs.to_symbols(directions, constants[-1])
        _, factor_gradients = self._linearize_factors(constants)
        factor_changes = factor_gradients @ symbol_directions
        if factor_changes.any():
            tangents = self._terms(state).T @ factor_changes
        else:
            tangents = np.zeros((self._space.size, column_count))

        if self._field_jacobian.serves(state, constants):
            for tangent, direction in zip(tangents.T, directions.T, strict=True):
                tangent += self._field_jacobian.push(direction)
            return tangents

        # Each column that moves the remainder costs an assembly, which all ranks must join. A rank
        # sees only its own entries of a field, so with fields no column can be passed over.
        if self._remainder_holds_fields:
            moving_columns = np.arange(column_count)
        else:
            moves_remainder = symbol_directions[self._used_by_remainder].any(axis=0)
            moving_columns = np.flatnonzero(moves_remainder)
        if len(moving_columns) > 0:
            self._remainder.load(state, constants)
        for column in moving_columns:
            tangents[:, column] += self._remainder.push(directions[:, column])
        return tangents

    def pull(
        self, state: Array, constants: Array, weights: Array, deferred: list[Pair] | None = None
    ) -> Array:
        """Return r_p^T w, the gradient of `weights . r` with respect to the unknowns.

        Given a list `deferred`, it may leave out the remainder's part, and append the state and the
        weights to that list instead. `summed_pull` then gives the parts of all in the list.
        """
        _, factor_gradients = self._linearize_factors(constants)
        if factor_gradients.any():
            weighted_terms = total(self._space.comm, self._terms(state) @ weights)
            gradient = self._inputs.from_symbols(weighted_terms @ factor_gradients, constants[-1])
        else:
            gradient = np.zeros(self._inputs.size)
        if self._field_jacobian.serves(state, constants):
            gradient += self._field_jacobian.pull(weights)
        elif self._remainder_holds_unknowns:
            if deferred is None or self._remainder_holds_load:
                weighted = self._remainder.weighted(state, constants, weights)
                gradient += weighted.gradient.parameters()
            else:
                deferred.append((state, weights))
        return gradient

    def pull_state(self, state: Array, constants: Array, weights: Array) -> Array:
        """Return r_u^T w, the gradient of `weights . r` with respect to the state."""
        factors, _ = self._linearize_factors(constants)
        gradient = np.zeros(self._space.size)
        for factor, matrix in zip(factors, self._matrices, strict=False):
            gradient += factor * self._space.apply(matrix.multTranspose, weights)
        if not self._remainder_jacobian.empty():
            gradient += self._remainder.weighted(state, constants, weights).gradient.state()
        return gradient

    def second(
        self,
        state: Array,
        constants: Array,
        weights: Array,
        state_change: Array,
        parameter_change: Array,
    ) -> tuple[Array, Array]:
        """Apply the Hessian of `weights . r` in (u, p) to a change (du, dp).

        Beside the remainder's contribution, its two parts are::

            by_state      = sum_k (f_k' . dp) A_k^T w
            by_parameters = sum_k (w . (A_k u + b_k)) f_k'' dp + (du . A_k^T w) f_k'

        Returns:
            The changes of r_u^T w and of r_p^T w.
        """
        _, factor_gradients = self._linearize_factors(constants)
        numbers = self._inputs.numbers(constants)
        factor_hessians = self._factors.curvature(NO_LOCALS, numbers)[..., 0]
        symbol_change = self._inputs.to_symbols(parameter_change, constants[-1])

        by_state = np.zeros(self._space.size)
        local_by_symbols = (self._terms(state) @ weights) @ (factor_hessians @ symbol_change)
        for factor_gradient, matrix in zip(factor_gradients, self._matrices, strict=False):
            pulled_weights = self._space.apply(matrix.multTranspose, weights)
            by_state += (factor_gradient @ symbol_change) * pulled_weights
            local_by_symbols += factor_gradient * (pulled_weights @ state_change)
        by_symbols = total(self._space.comm, local_by_symbols)
        by_parameters = self._inputs.from_symbols(by_symbols, constants[-1])

        # A remainder that is affine in the state and holds no unknowns has no second derivatives.
        if self._remainder_holds_unknowns or self._jacobian_holds_state:
            weighted = self._remainder.weighted(state, constants, weights)
            state_part, parameter_part = weighted.second(state_change, parameter_change)
            by_state += state_part
            by_parameters += parameter_part
        return by_state, by_parameters

    # The parts of the split

    @property
    def parts(self) -> "AssembledParts":
        """The split as it is now, for compiled code that evaluates it by itself."""
        return AssembledParts(
            factors=self._factors,
            matrices=self._matrices,
            vectors=self._vectors,
            remainder=self._remainder,
            remainder_jacobian=self._compiled_remainder_jacobian,
            remainder_holds_unknowns=bool(self._remainder_holds_unknowns),
            jacobian_holds_state=self._jacobian_holds_state,
            used_by_jacobian=self._used_by_jacobian,
            unsplit=self._unsplit,
        )

    def _use_split(self, parts: Split) -> None:
        """Set up the forms of a split, and note what each of its parts depends on."""
        inputs = self._inputs
        trial = ufl.TrialFunction(self._space.V)

        # The factors that have a matrix come first, so a zip with `_matrices` ends after them.
        factors = list(parts.linear | parts.fixed)
        self._factors = Pointwise(
            self._space.comm, factors, local=[], shared=inputs.varying, active=inputs.symbols
        )
        self._used_by_factors = inputs.used_by(*factors)
        self._factor_key: bytes | None = None
        self._matrix_factors = list(parts.linear)
        self._matrix_forms = [
            state_derivative(form, self._state, trial) for form in parts.linear.values()
        ]
        self._vector_forms = [parts.fixed.get(factor, ufl.Form([])) for factor in factors]

        remainder = LinearForm(parts.remainder, self._space, self._state, inputs)
        self._remainder = remainder
        self._field_jacobian = FieldJacobian(remainder, self._space)
        self._has_remainder = not parts.remainder.empty()
        self._used_by_remainder = inputs.symbols_in(parts.remainder)
        self._remainder_holds_fields = bool(inputs.fields_in(parts.remainder))
        self._remainder_holds_unknowns = (
            self._remainder_holds_fields or self._used_by_remainder.any()
        )

        self._remainder_jacobian = state_derivative(remainder.form, remainder.state, trial)
        self._jacobian_holds_state = remainder.state in self._remainder_jacobian.coefficients()
        self._used_by_jacobian = inputs.used_by(self._remainder_jacobian, *parts.linear.keys())
        self._jacobian_fields = inputs.fields_in(self._remainder_jacobian)

    def _linearize_factors(self, constants: Array) -> tuple[Array, Array]:
        """Return the factors f_k, and their gradients f_k' of shape (factors, symbols).

        The result is kept until a value that the factors hold changes, which in a time loop is
        often never. It must not be changed in place.
        """
        numbers = self._inputs.numbers(constants)
        key = numbers[self._used_by_factors].tobytes()
        if key != self._factor_key:
            values, gradients = self._factors.linearize(NO_LOCALS, numbers)
            # The last axis is over points, of which there is one.
            self._linearized_factors = (values[:, 0], gradients[:, :, 0])
            self._factor_key = key
        return self._linearized_factors

    def _terms(self, state: Array) -> Array:
        """Return the terms A_k u + b_k, of shape (factors, space.size)."""
        terms = self._vectors.copy()
        for index, matrix in enumerate(self._matrices):
            terms[index] += self._space.apply(matrix.mult, state)
        return terms

    @cached_property
    def _matrices(self) -> list[PETSc.Mat]:
        """The matrices A_k."""
        matrices = [self._pattern.duplicate() for _ in self._matrix_forms]
        for matrix, form in zip(matrices, self._matrix_forms, strict=True):
            dolfinx.fem.petsc.assemble_matrix(matrix, compile_form(form))
            matrix.assemble()
        return matrices

    @cached_property
    def _vectors(self) -> Array:
        """The vectors b_k as rows, which are zero for a factor that has only a matrix."""
        vectors = [assemble_vector(self._space, compile_form(form)) for form in self._vector_forms]
        # The shape is spelt out for the case of no factors.
        return np.reshape(vectors, (len(vectors), self._space.size))

    @cached_property
    def _remainder_holds_load(self) -> bool:
        """Whether the remainder may have a part that is not linear in the state."""
        parts = split(self._remainder.form, self._remainder.state, varying=[])
        return bool(parts.fixed) or not parts.remainder.empty()

    @cached_property
    def _compiled_remainder_jacobian(self) -> fem.Form | None:
        return compile_form(self._remainder_jacobian)


class AssembledParts(NamedTuple):
    """The parts of a `Residual`.

    Attributes:
        factors: The f_k, as functions of `Inputs.varying`.
        matrices: The A_k, which belong to the first factors.
        vectors: The b_k, as rows.
        remainder: The form n.
        remainder_jacobian: The compiled n_u, unless it vanishes.
        remainder_holds_unknowns: Whether n does.
        jacobian_holds_state: Whether r_u does.
        used_by_jacobian: Which of `Inputs.varying` r_u holds.
        unsplit: The whole form.
    """

    factors: Pointwise
    matrices: list[PETSc.Mat]
    vectors: Array
    remainder: LinearForm
    remainder_jacobian: fem.Form | None
    remainder_holds_unknowns: bool
    jacobian_holds_state: bool
    used_by_jacobian: Mask
    unsplit: LinearForm
