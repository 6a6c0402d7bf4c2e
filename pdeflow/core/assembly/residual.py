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
from collections.abc import Sequence

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.forms import LinearForm
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.assembly.mass import SAME_PATTERN
from pdeflow.core.assembly.split_parts import SplitParts
from pdeflow.core.compile.jit import prepare_forms
from pdeflow.core.compile.pointwise import NO_LOCALS
from pdeflow.core.parallel.collective import total
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import discretize
from pdeflow.core.symbolic.linearity import conditions_of, is_affine
from pdeflow.core.symbolic.splitting import Split, split
from pdeflow.core.unknowns.field import has_times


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
        parts: The split as it is now.
        unsplit: The whole form.
    """

    def __init__(
        self, form: ufl.Form, state: fem.Function, space: Space, inputs: Inputs, pattern: PETSc.Mat
    ) -> None:
        self._space = space
        self._inputs = inputs
        self._pattern = pattern
        self._state = state
        self._form = inputs.bind(discretize(form))
        self.unsplit = LinearForm(self._form, space, state, inputs)

        self.is_affine = is_affine(self._form, state)
        self.has_jumps = any(state in leaves for leaves in conditions_of(self._form))

        field_stand_ins = [field_input.function for field_input in inputs.fields]
        forms = split(self._form, state, varying=[*inputs.varying, *field_stand_ins])
        self.parts = SplitParts(forms, state, space, inputs, pattern)
        self.parts.prepare()
        prepare_forms([self.unsplit.form], space.comm)

    def stop_splitting(self) -> None:
        """Assemble the whole form at every use from here on, as if all were remainder."""
        forms = Split(linear={}, fixed={}, remainder=self._form)
        self.parts = SplitParts(forms, self._state, self._space, self._inputs, self._pattern)

    def forget(self) -> None:
        """Drop the assembled A_k and b_k, because known data have changed."""
        self.parts.forget()

    def with_matrices_of(self, lender: "Residual", places: Sequence[int]) -> "Residual":
        """Return a view with another residual's A_k; see `SplitParts.with_matrices_of`."""
        view = copy.copy(self)
        view.parts = self.parts.with_matrices_of(lender.parts, places)
        return view

    # The residual and its Jacobian

    def value(self, state: Array, constants: Array) -> Array:
        """Return the residual r."""
        factors, _ = self.parts.factors_at(constants)
        residual = factors @ self.parts.terms(state)
        if self.parts.has_remainder:
            self.parts.remainder.load(state, constants)
            residual += self.parts.remainder.value()
        return residual

    def value_at_zero(self, constants: Array) -> Array:
        """Return r at the state zero, with no assembly if the remainder vanishes there."""
        zero = np.zeros(self._space.size)
        if self.parts.remainder_holds_load:
            return self.value(zero, constants)
        factors, _ = self.parts.factors_at(constants)
        return np.asarray(factors @ self.parts.vectors)

    def unsplit_value(self, state: Array, constants: Array) -> Array:
        """Return r as assembled from the whole form, which serves to check the split."""
        self.unsplit.load(state, constants)
        return self.unsplit.value()

    @property
    def has_constant_jacobian(self) -> bool:
        """Whether the Jacobian depends on neither the state nor the time."""
        holds_time = self._inputs.changes_with_time[self.parts.used_by_jacobian].any()
        holds_timed_field = any(has_times(each.field) for each in self.parts.jacobian_fields)
        return not (holds_time or holds_timed_field or self.parts.jacobian_holds_state)

    def jacobian_key(self, state: Array, constants: Array) -> list[bytes]:
        """Return the values on this rank that the Jacobian depends on.

        If two keys are equal on all ranks then so are the Jacobians, and a factorization of one
        serves for the other.
        """
        key = [self._inputs.numbers(constants)[self.parts.used_by_jacobian].tobytes()]
        if self.parts.jacobian_holds_state:
            key.append(state.tobytes())
        for field_input in self.parts.jacobian_fields:
            key.append(constants[field_input.span].tobytes())
        return key

    def add_jacobian(
        self, target: PETSc.Mat, state: Array, constants: Array, scale: float = 1.0
    ) -> None:
        """Add `scale` times the Jacobian r_u to a matrix with the model's sparsity."""
        remainder_jacobian = self.parts.remainder_jacobian
        if remainder_jacobian is not None:
            self.parts.remainder.load(state, constants)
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

        factors, _ = self.parts.factors_at(constants)
        for factor, matrix in zip(factors, self.parts.matrices, strict=False):
            target.axpy(scale * factor, matrix, SAME_PATTERN)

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
        _, factor_gradients = self.parts.factors_at(constants)
        factor_changes = factor_gradients @ symbol_directions
        if factor_changes.any():
            tangents = self.parts.terms(state).T @ factor_changes
        else:
            tangents = np.zeros((self._space.size, column_count))

        if self.parts.field_jacobian.serves(state, constants):
            for tangent, direction in zip(tangents.T, directions.T, strict=True):
                tangent += self.parts.field_jacobian.push(direction)
            return tangents

        # Each column that moves the remainder costs an assembly, which all ranks must join. A rank
        # sees only its own entries of a field, so with fields no column can be passed over.
        if self.parts.remainder_holds_fields:
            moving_columns = np.arange(column_count)
        else:
            moves_remainder = symbol_directions[self.parts.used_by_remainder].any(axis=0)
            moving_columns = np.flatnonzero(moves_remainder)
        if len(moving_columns) > 0:
            self.parts.remainder.load(state, constants)
        for column in moving_columns:
            tangents[:, column] += self.parts.remainder.push(directions[:, column])
        return tangents

    def pull(self, state: Array, constants: Array, weights: Array) -> Array:
        """Return r_p^T w, the gradient of `weights . r` with respect to the unknowns."""
        gradient = self.pull_terms(state, constants, weights)
        if self.parts.field_jacobian.serves(state, constants):
            gradient += self.parts.field_jacobian.pull(weights)
        elif self.parts.remainder_holds_unknowns:
            weighted = self.parts.remainder.weighted(state, constants, weights)
            gradient += weighted.gradient.parameters()
        return gradient

    def pull_terms(self, state: Array, constants: Array, weights: Array) -> Array:
        """Return `pull` without the part of the remainder."""
        _, factor_gradients = self.parts.factors_at(constants)
        if not factor_gradients.any():
            return np.zeros(self._inputs.size)
        weighted_terms = total(self._space.comm, self.parts.terms(state) @ weights)
        return self._inputs.from_symbols(weighted_terms @ factor_gradients, constants[-1])

    def pull_state(self, state: Array, constants: Array, weights: Array) -> Array:
        """Return r_u^T w, the gradient of `weights . r` with respect to the state."""
        factors, _ = self.parts.factors_at(constants)
        gradient = np.zeros(self._space.size)
        for factor, matrix in zip(factors, self.parts.matrices, strict=False):
            gradient += factor * self._space.apply(matrix.multTranspose, weights)
        if self.parts.remainder_holds_state:
            gradient += self.parts.remainder.weighted(state, constants, weights).gradient.state()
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
        _, factor_gradients = self.parts.factors_at(constants)
        numbers = self._inputs.numbers(constants)
        factor_hessians = self.parts.factors.curvature(NO_LOCALS, numbers)[..., 0]
        symbol_change = self._inputs.to_symbols(parameter_change, constants[-1])

        by_state = np.zeros(self._space.size)
        local_by_symbols = (self.parts.terms(state) @ weights) @ (factor_hessians @ symbol_change)
        for factor_gradient, matrix in zip(factor_gradients, self.parts.matrices, strict=False):
            pulled_weights = self._space.apply(matrix.multTranspose, weights)
            by_state += (factor_gradient @ symbol_change) * pulled_weights
            local_by_symbols += factor_gradient * (pulled_weights @ state_change)
        by_symbols = total(self._space.comm, local_by_symbols)
        by_parameters = self._inputs.from_symbols(by_symbols, constants[-1])

        # A remainder that is affine in the state and holds no unknowns has no second derivatives.
        if self.parts.remainder_holds_unknowns or self.parts.jacobian_holds_state:
            weighted = self.parts.remainder.weighted(state, constants, weights)
            state_part, parameter_part = weighted.second(state_change, parameter_change)
            by_state += state_part
            by_parameters += parameter_part
        return by_state, by_parameters
