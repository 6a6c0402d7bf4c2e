"""Functionals and linear forms of a state u and unknowns p, with their derivatives.

A subscript denotes a partial derivative, du and dp are changes, and w is a vector of weights::

    Functional j(u, p)    value                  j
                          gradient.state         j_u
                          gradient.parameters    j_p
                          second                 (j_uu du + j_up dp,  j_pu du + j_pp dp)

    LinearForm r(u, p)    value                  r
                          push                   r_u du + r_p dp
                          weighted               the functional w . r, whose gradients are
                                                 the adjoint actions r_u^T w and r_p^T w

Each is derived in UFL, and compiled when it is first needed.

Arrays hold owned entries, and `constants` are as `Inputs` lays them out. Every call is collective.
In a result, the entries for a `Parameter` are the same on all ranks.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import FieldInput, Inputs
from pdeflow.core.compile.jit import compile_form
from pdeflow.core.parallel.collective import total
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import (
    Expr,
    components,
    directional_derivative,
    expand,
    map_integrals,
)


def assemble_vector(space: Space, form: fem.Form | None) -> Array:
    """Assemble a compiled linear form, and return its owned entries.

    Args:
        space: The test space.
        form: The form, or None, which `compile_form` gives for an empty one.
    """
    if form is None:
        return np.zeros(space.size)
    ghosted = fem.assemble_vector(np.zeros(space.ghosted_size), form)
    return space.accumulate(ghosted)


def volume_of(mesh: Mesh) -> float:
    """Return the integral of 1 over a mesh."""
    form = compile_form(fem.Constant(mesh, 1.0) * ufl.dx(domain=mesh))
    local_volume = fem.assemble_scalar(form)
    return float(mesh.comm.allreduce(local_volume))


def state_derivative(form: ufl.Form, state: fem.Function, direction: Expr) -> ufl.Form:
    """Return the expanded Gateaux derivative of a form, which is empty if it vanishes.

    Args:
        form: The form to differentiate.
        state: The function that varies: a state, or the stand-in of a field.
        direction: Its change: a function, or a test or trial function.
    """
    if state not in form.coefficients():
        return ufl.Form([])
    return expand(ufl.derivative(form, state, direction))


def _parameter_derivative(form: ufl.Form, inputs: Inputs, direction: Sequence[Expr]) -> ufl.Form:
    """Return the derivative of a bound form with respect to `inputs.symbols`, in a direction.

    The direction has an entry for each symbol: a constant, or a component of a test function.
    """

    def derivative_of(integral: ufl.Integral) -> Expr:
        changes = direction
        if integral.integral_type() == "interior_facet":
            # A test function must be restricted to one side. Either counts the facet once.
            changes = [change("+") for change in direction]
        return directional_derivative(integral.integrand(), inputs.symbols, changes)

    return map_integrals(form, derivative_of)


def _tangent_form(form: ufl.Form, inputs: Inputs) -> ufl.Form:
    """Return the derivative of a bound form along the direction from `inputs.set_direction`."""
    derivative = _parameter_derivative(form, inputs, inputs.direction)
    for field_input in inputs.fields_in(form):
        derivative += state_derivative(form, field_input.function, field_input.direction)
    return derivative


class _DifferentiableForm:
    """A form in a private copy of the state, so that loading a point leaves the user's alone.

    Args:
        form: A form that is discretized, and bound by `inputs`.
        state: The state that it holds, or None if it has none.
        inputs: The stand-ins of its unknowns and its time.

    Attributes:
        state: The copy of the state, or None.
        space: The space of the state, or None.
        form: The form in terms of that copy.
    """

    def __init__(self, form: ufl.Form, state: fem.Function | None, inputs: Inputs) -> None:
        self.inputs = inputs
        self.space: Space | None = None
        self.state: fem.Function | None = None
        self.form = form
        if state is not None:
            self.space = Space(state.function_space)
            self.state = fem.Function(state.function_space)
            self.form = ufl.replace(form, {state: self.state})

    def load(self, state: Array, constants: Array) -> None:
        """Set the point at which the form and its derivatives are assembled."""
        self.inputs.load(constants)
        if self.space is not None:
            self.space.write(self.state, state)

    def _set_direction(self, state_change: Array, parameter_change: Array) -> None:
        """Set the direction (du, dp) of `_tangent`."""
        self.inputs.set_direction(parameter_change)
        if self.space is not None:
            self.space.write(self._state_change, state_change)

    @cached_property
    def compiled(self) -> fem.Form | None:
        return compile_form(self.form)

    @cached_property
    def _state_change(self) -> fem.Function:
        """The function that holds du."""
        assert self.space is not None
        return fem.Function(self.space.V)

    @cached_property
    def _tangent(self) -> ufl.Form:
        """The derivative of the form along (du, dp)."""
        tangent = _tangent_form(self.form, self.inputs)
        if self.state in self.form.coefficients():
            tangent += state_derivative(self.form, self.state, self._state_change)
        return tangent


class PartialGradients:
    """The gradients j_u and j_p of a functional, at the point that its owner loaded last.

    Args:
        form: The functional j.
        owner: The object in whose state and inputs the functional is written.
    """

    def __init__(self, form: ufl.Form, owner: _DifferentiableForm) -> None:
        self._form = form
        # The owner caches this object, so a reference back to it would make a cycle.
        self._inputs = owner.inputs
        self._space = owner.space
        self._state = owner.state

    def state(self) -> Array:
        """Return j_u, a dual vector, which is empty if there is no state."""
        if self._space is None:
            return np.zeros(0)
        return assemble_vector(self._space, self.state_form)

    def parameters(self) -> Array:
        """Return j_p, of shape (inputs.size,). The entries for a field are a dual vector."""
        inputs = self._inputs
        gradient = np.zeros(inputs.size)
        if self.symbol_forms:
            # Ghosts are summed too: they hold this rank's share of facets between ranks.
            shares = [
                fem.assemble_vector(np.zeros(size), form)
                .reshape(-1, len(inputs.symbols))
                .sum(axis=0)
                for form, size in self.symbol_forms
            ]
            local = np.sum(shares, axis=0)
            gradient = inputs.from_symbols(total(inputs.mesh.comm, local), inputs.loaded_time)

        for field_input, field_form in self.field_forms:
            gradient[field_input.span] = assemble_vector(field_input.field.space, field_form)
        return gradient

    @cached_property
    def state_form(self) -> fem.Form | None:
        """The compiled form of j_u."""
        assert self._space is not None
        test = ufl.TestFunction(self._space.V)
        return compile_form(state_derivative(self._form, self._state, test))

    @cached_property
    def symbol_forms(self) -> list[tuple[fem.Form, int]]:
        """The compiled forms whose entries add up to j_p, each with the length of its vector.

        They are tested with functions that sum to 1, and have a component for each symbol. That
        gives all derivatives in one pass over the mesh, where a functional for each would take a
        pass each. The functions are piecewise constant, but at vertices they must be continuous.
        """
        inputs = self._inputs
        at_vertices = self._form.integrals_by_type("vertex")
        elsewhere = [each for each in self._form.integrals() if each.integral_type() != "vertex"]
        forms = []
        for integrals, family, degree in ((elsewhere, "DG", 0), (at_vertices, "Lagrange", 1)):
            part = ufl.Form(list(integrals))
            if not inputs.symbols_in(part).any():
                continue
            V = fem.functionspace(inputs.mesh, (family, degree, (len(inputs.symbols),)))
            form = compile_form(
                _parameter_derivative(part, inputs, components(ufl.TestFunction(V)))
            )
            if form is not None:
                forms.append((form, Space(V).ghosted_size))
        return forms

    @cached_property
    def field_forms(self) -> list[tuple[FieldInput, fem.Form | None]]:
        """Each field that the functional holds, with the compiled form of its gradient."""
        forms = []
        for field_input in self._inputs.fields_in(self._form):
            test = ufl.TestFunction(field_input.field.space.V)
            derivative = state_derivative(self._form, field_input.function, test)
            forms.append((field_input, compile_form(derivative)))
        return forms


class Functional(_DifferentiableForm):
    """A scalar j(u, p). Its methods work at the point that was loaded last."""

    def value(self) -> float:
        """Return j, summed over all ranks."""
        local = 0.0 if self.compiled is None else fem.assemble_scalar(self.compiled)
        return float(total(self.inputs.mesh.comm, np.array(local)))

    @cached_property
    def gradient(self) -> PartialGradients:
        """The gradients: `gradient.state()` is j_u, and `gradient.parameters()` is j_p."""
        return PartialGradients(self.form, self)

    def second(self, state_change: Array, parameter_change: Array) -> tuple[Array, Array]:
        """Apply the Hessian to (du, dp), and return the changes of j_u and of j_p."""
        self._set_direction(state_change, parameter_change)
        return self._tangent_gradient.state(), self._tangent_gradient.parameters()

    @cached_property
    def _tangent_gradient(self) -> PartialGradients:
        """The gradients of j_u du + j_p dp, which by symmetry are the Hessian's action."""
        return PartialGradients(self._tangent, self)


class LinearForm(_DifferentiableForm):
    """A dual vector r(u, p). The form is linear in its test function, but need not be in u.

    Args:
        form: A form with a test function that is discretized, and bound by `inputs`.
        test_space: The space of the test function, which need not be that of u.
        state: The state that the form holds, or None if it has none.
        inputs: The stand-ins of its unknowns and its time.
    """

    def __init__(
        self, form: ufl.Form, test_space: Space, state: fem.Function | None, inputs: Inputs
    ) -> None:
        super().__init__(form, state, inputs)
        self._test_space = test_space

    def value(self) -> Array:
        """Return r at the point that was loaded last."""
        return assemble_vector(self._test_space, self.compiled)

    def push(self, parameter_change: Array, state_change: Array | None = None) -> Array:
        """Return the tangent r_p dp + r_u du at the point that was loaded last.

        Without a `state_change`, a cheaper form is assembled that has only the first term.
        """
        if state_change is None:
            self.inputs.set_direction(parameter_change)
            return assemble_vector(self._test_space, self.compiled_parameter_tangent)
        self._set_direction(state_change, parameter_change)
        return assemble_vector(self._test_space, self._compiled_tangent)

    def weighted(self, state: Array, constants: Array, weights: Array) -> Functional:
        """Return the functional `weights . r`, loaded at a point.

        Every call returns the same object, so use it before calling again.
        """
        functional, weight_function = self.weighted_functional
        self._test_space.write(weight_function, weights)
        functional.load(state, constants)
        return functional

    @cached_property
    def _compiled_tangent(self) -> fem.Form | None:
        return compile_form(self._tangent)

    @cached_property
    def compiled_parameter_tangent(self) -> fem.Form | None:
        return compile_form(_tangent_form(self.form, self.inputs))

    @cached_property
    def weighted_functional(self) -> tuple[Functional, fem.Function]:
        """The functional w . r, and the function w that takes the test function's place in it."""
        weight_function = fem.Function(self._test_space.V)
        replacements = dict.fromkeys(self.form.arguments(), weight_function)
        form = ufl.replace(self.form, replacements)
        return Functional(form, self.state, self.inputs), weight_function
