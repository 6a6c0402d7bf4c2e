"""The argument `nullspace`: which of its many solutions a singular equation is to give.

With the dual vectors C of some functions, the equation R(u) = 0 becomes

    R(u) + C imbalance = 0,    C' u = 0,

which `BorderedSystem` solves. The load is *compatible* if the imbalance vanishes. A load that is
compatible before it is discretized keeps a little of it, which is thus spread over the mesh.
"""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.assembly.forms import assemble_vector
from pdeflow.core.assembly.mass import SAME_PATTERN
from pdeflow.core.compile.jit import compile_form, numbers_as_data
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.parallel.collective import total
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.points.input import Input
from pdeflow.core.solvers.bordered import DEPENDENT_FUNCTIONS, Border
from pdeflow.core.solvers.definite import MASS_OPTIONS
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.core.space import Space
from pdeflow.core.symbolic.domains import require_own_functions
from pdeflow.core.symbolic.expressions import Expr, as_expression, broadcast, terminals
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.errors import InputError, SolveError

type NullSpaceArgument = str | Sequence[object] | None

# A load that misses by more than this part of its size gets a warning.
_NOTICEABLE_IMBALANCE = 1e-6
# One that misses by more is refused. Quadrature and interpolation seldom leave as much.
_MAX_IMBALANCE = 1e-3
# Round-off alone may leave this part of the equation's terms out of balance, ...
_ROUND_OFF = 1e-15
# ... and an inexact solution this multiple of what it leaves of the balanced equation.
_UNSOLVED_MARGIN = 3
# A function is a combination of the others if less than this part of it lies outside their span.
_MIN_INDEPENDENCE = 1e-11
# A constant is free if its image is at most this part of the terms that add up to that.
_NULL_IMAGE = 1e-9

_ADVICE = (
    "The sources, fluxes or forces must add up to zero, and so must the flow through a closed "
    "boundary; if only the mesh upsets that, subtract their mean. Or else nullspace has a function "
    "that is not free, because a support, a boundary condition or a time derivative determines it"
)


def checked_null_space(given: NullSpaceArgument, state: fem.Function) -> list[Expr] | str | None:
    """Return the argument as `"constant"`, or as expressions of the state's shape. Collective."""
    if given is None or (isinstance(given, str) and given == "constant"):
        return given
    if not isinstance(given, list | tuple) or not given:
        raise InputError(
            f"nullspace is 'constant' or a list of functions or expressions, not {given!r}"
        )
    what = "a function in nullspace"
    mesh = state.function_space.mesh
    expressions = []
    for entry in given:
        expression = numbers_as_data(as_expression(entry, what), mesh)
        leaves = terminals(expression)
        if any(leaf is state or isinstance(leaf, Parameter | Field | Input) for leaf in leaves):
            raise InputError(f"{what} cannot hold the state, an unknown or an Input")
        require_own_functions(leaves, mesh, what)
        # A scalar would stand for every component at once, which nobody means.
        if expression.ufl_shape != state.ufl_shape:
            broadcast(expression, state.ufl_shape, what)
            raise InputError(f"{what} is a scalar, but the state has the shape {state.ufl_shape}")
        expressions.append(expression)
    return expressions


class NullSpace:
    """The functions to which a state is orthogonal. Every call is collective.

    Args:
        given: What `checked_null_space` has returned.
        space: The space of the state.
        gram: Its L2 mass matrix.
        dirichlet: This rank's Dirichlet entries.
        fill_jacobian: Adds a Jacobian of the equation to a matrix. It shows which components of a
            vector or a mixed state are meant by `"constant"`.

    Attributes:
        expressions: The functions.
        border: What the equation's linear systems need of them.
        data: The known functions and constants in them.
        cautions: What every fit should warn of. A solve may add to them.
    """

    def __init__(
        self,
        given: list[Expr] | str,
        space: Space,
        gram: PETSc.Mat,
        dirichlet: Indices,
        fill_jacobian: Callable[[PETSc.Mat], None],
    ) -> None:
        self._space = space
        self._gram = gram
        self._dirichlet = dirichlet
        self.expressions = self._free_constants(fill_jacobian) if isinstance(given, str) else given
        self.border = Border(space, dirichlet, *self._orthonormal_basis())
        leaves = set().union(*map(terminals, self.expressions))
        self.data = [leaf for leaf in leaves if isinstance(leaf, fem.Function | fem.Constant)]
        self.cautions: list[str] = []

    def renew(self) -> None:
        """Take up a change of the mesh or of known data."""
        self.border.renew(*self._orthonormal_basis())

    def _duals(self, expressions: list[Expr]) -> Array:
        """The dual vectors of some functions, as columns."""
        space = self._space
        test = ufl.TestFunction(space.V)
        forms = [ufl.inner(each, test) * ufl.dx(domain=space.mesh) for each in expressions]
        return np.column_stack([assemble_vector(space, compile_form(form)) for form in forms])

    def _mass_system(self) -> LinearSystem:
        """Its solves take a dual vector to the function's projection on the space."""
        options = SolverOptions("pdeflow_field_", MASS_OPTIONS)
        mass = LinearSystem(self._space, self._gram, np.zeros(0, np.int32), options)
        mass.update("mass", lambda matrix: matrix.axpy(1.0, self._gram, SAME_PATTERN))
        return mass

    def _orthonormal_basis(self) -> tuple[Array, Array]:
        """Functions of the same span as the given ones, and their dual vectors, by Gram-Schmidt.

        Far from the origin a rotation is nearly a translation, so the given ones would lose digits.
        """
        comm = self._space.comm
        mass = self._mass_system()
        duals = self._duals(self.expressions)
        functions = np.zeros_like(duals)
        for number, dual in enumerate(duals.T):
            removed = 0.0
            for _ in range(2):  # the second pass removes the round-off of the first
                parts = total(comm, dual @ functions)
                dual -= duals @ parts
                removed += float(parts @ parts)
            function = mass.solve(dual.copy())
            square = self._space.dot(function, dual)
            if not square > _MIN_INDEPENDENCE**2 * removed:
                raise InputError(DEPENDENT_FUNCTIONS)
            dual /= np.sqrt(square)
            functions[:, number] = function / np.sqrt(square)
        return functions, duals

    def _free_constants(self, fill_jacobian: Callable[[PETSc.Mat], None]) -> list[Expr]:
        """A constant for each component that the equation determines only up to one."""
        space = self._space
        shape = tuple(ufl.TestFunction(space.V).ufl_shape)
        units = np.eye(int(np.prod(shape)))
        candidates = [fem.Constant(space.mesh, unit.reshape(shape)) for unit in units]
        functions = self._mass_system().solve(self._duals(candidates))
        fixed_squares = total(space.comm, np.sum(functions[self._dirichlet] ** 2, axis=0))
        squares = total(space.comm, np.sum(functions**2, axis=0))
        free = np.flatnonzero(fixed_squares <= _NULL_IMAGE**2 * squares)
        if len(candidates) > 1:
            jacobian = self._gram.duplicate()
            fill_jacobian(jacobian)
            free = np.array([i for i in free if self._annihilates(jacobian, functions[:, i])])
            jacobian.destroy()
        if not len(free):
            raise InputError(
                "nullspace is 'constant', but the equation and its Dirichlet conditions leave no "
                "constant free; leave it out, or list the functions that are free"
            )
        return [candidates[index] for index in free]

    def _annihilates(self, jacobian: PETSc.Mat, function: Array) -> bool:
        """Whether a matrix or its transpose maps a function to zero, in the free rows."""
        space = self._space
        for multiply in (jacobian.mult, jacobian.multTranspose):
            image = space.apply(multiply, function)
            terms = space.apply(multiply, space.random_factors * function)
            image[self._dirichlet] = 0.0
            if np.all(space.field_norms(image) <= _NULL_IMAGE * space.field_norms(terms)):
                return True
        return False

    def require_balance(self, residual: Array, system: LinearSystem, state: Array) -> None:
        """Refuse a load that a solution leaves unbalanced, or warn of one that is nearly right.

        Args:
            residual: R at that solution, with its imbalance.
            system: The Jacobian there, or close by.
            state: The solution.

        Raises:
            SolveError: If the load is not compatible.
        """
        border = self.border
        free = state.copy()
        free[self._dirichlet] = 0.0
        load = residual - system.apply(free)
        noise = _ROUND_OFF * np.abs(system.terms(state))
        noise += _UNSOLVED_MARGIN * np.abs(border.balanced(residual))
        sizes = np.stack((np.abs(load), noise)) @ np.abs(border.functions)
        scales, floors = total(self._space.comm, sizes)
        misses = np.abs(border.imbalance(residual))
        is_real = misses > floors
        imbalance = np.max(misses[is_real] / np.maximum(scales, misses)[is_real], initial=0.0)
        if imbalance > _MAX_IMBALANCE:
            raise SolveError(
                "the load is not compatible with the nullspace, so there is no solution: it is out "
                f"of balance by {imbalance:.2g} of its size. {_ADVICE}"
            )
        if imbalance > _NOTICEABLE_IMBALANCE and not self.cautions:
            caution = (
                f"the load is not quite compatible with the nullspace: {imbalance:.1g} of it is "
                "out of balance, and is left out. That is harmless if the mesh is the cause"
            )
            self.cautions.append(announce(self._space.comm, caution))
