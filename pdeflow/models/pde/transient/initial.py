"""The initial state u0: the projection of an expression e, which may hold a steady state s.

    m(u0 - e, v) = 0    for all test functions v

With the model's mass form as m, the projection keeps the heat or the amount that the model
conserves, even across a jump. Rows that have no mass, as those of algebraic fields, take the L2
product instead. If that gives no regular matrix, all rows do.

Assembled, this is A(p) u0 = b(s, p), for the parameters p. Let S = ds/dp, which the steady solution
applies, and let ' transpose. Then the exact derivatives are

    tangent (`push`)    A du0 = b_p dp + b_s S dp - (A u0)_p dp

    adjoint (`pull`)    A' adjoint = seed
                        gradient = b_p' adjoint + S' b_s' adjoint - (A u0)_p' adjoint

The last terms are there only if the mass form holds unknowns. `second_pull` differentiates the
adjoint equation once more.
"""

import copy
from collections.abc import Sequence
from functools import cached_property, partial

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.assembly.forms import Functional, LinearForm, state_derivative
from pdeflow.core.assembly.inputs import Inputs, constants_at
from pdeflow.core.assembly.mass import SAME_PATTERN
from pdeflow.core.compile.jit import compile_form
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.core.symbolic.expressions import terminals
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.instants import Instants
from pdeflow.core.unknowns.parameter import Parameter, distinct, positions
from pdeflow.core.watch import Watch
from pdeflow.errors import SolveError
from pdeflow.models.base import refuse_foreign_states
from pdeflow.models.evolution import Evolution
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point
from pdeflow.models.pde.transient.projection import (
    MassProducts,
    is_in_space,
    l2_product,
    mass_products,
    quadrature_degree,
)
from pdeflow.models.stationary import StationarySolution

# An L2 projection that changes the conserved totals by less than this part of them is as good as
# one by the mass form, and needs no caution.
_CONSERVATION_TOLERANCE = 1e-6


class InitialState:
    """The map from the parameters and a steady solution to u0. Every call is collective.

    The methods take the components of `parameters`, and the solution of the model's `source` at
    the same point, or None if there is no source.

    Args:
        model: Gives the expression e, its source, the state and the initial time.
        equation: Gives the space, the L2 matrix and the solver's options.
        mass: The user's mass form applied to the state, if there is one.

    Attributes:
        parameters: The unknowns of the expression, the mass form and the source, which lay out all
            vectors of parameters here.
        cautions: What every fit should warn of. A solve may add to them.
    """

    def __init__(self, model: Evolution, equation: DiscreteEquation, mass: ufl.Form | None) -> None:
        space = equation.space
        self._space = space
        self._start = model.start
        self._gram = equation.gram
        self.cautions: list[str] = []

        expression = model.initial_expression
        steady_state = model.source.state if model.source else None
        degree = quadrature_degree(expression, space.mesh)
        unknown = fem.Function(space.V)
        products = None
        # Any projection gives back what the space holds, so there the simplest one serves.
        if mass is not None and not is_in_space(expression, space.V):
            products = mass_products(
                mass, expression, state=model.state, unknown=unknown, degree=degree
            )

        sources = [expression] if products is None else [expression, *products]
        inputs = Inputs(space.mesh, sources, [steady_state, unknown], model.time)
        refuse_foreign_states(inputs.data, "the initial state")
        self._lay_out_parameters(inputs.parameters, model.source.parameters if model.source else [])

        l2_form = inputs.bind(l2_product(expression, space.V, degree))
        self._l2_load = LinearForm(l2_form, space, steady_state, inputs)
        self._set_up_mass(products, inputs, unknown, steady_state)

        # Filling A decides which rows take the mass form, and which load each row of b has.
        self._has_mass: Mask = np.zeros(space.size, dtype=bool)
        self._loads: list[tuple[LinearForm, Mask]] = [(self._l2_load, ~self._has_mass)]
        self._has_fallen_back = False

        no_dirichlet_dofs = np.zeros(0, np.int32)
        self._new_system = partial(
            LinearSystem, space, self._gram, no_dirichlet_dofs, equation.options
        )
        self._system = self._new_system()
        self._watch = Watch(space.comm, [*inputs.data, equation.options, space.mesh])

    def _lay_out_parameters(self, own: list[Parameter], of_source: list[Parameter]) -> None:
        self.parameters = distinct([*own, *of_source])
        self._own = Instants(own, positions(own, self.parameters))
        self._source_slots = positions(of_source, self.parameters)

    def _set_up_mass(
        self,
        products: MassProducts | None,
        inputs: Inputs,
        unknown: fem.Function,
        steady_state: fem.Function | None,
    ) -> None:
        """Prepare m(u0, v) as `_mass` and m(e, v) as `_mass_load`, if the mass form is used."""
        self._mass: LinearForm | None = None
        self._mass_holds_unknowns = False
        if products is None:
            return
        space = self._space
        leaves = terminals(products.of_unknown)
        self._mass_holds_unknowns = any(isinstance(leaf, Parameter | Field) for leaf in leaves)
        self._mass = LinearForm(inputs.bind(products.of_unknown), space, unknown, inputs)
        load_form = inputs.bind(products.of_expression)
        self._mass_load = LinearForm(load_form, space, steady_state, inputs)

    def refresh(self) -> int:
        """Drop A if known data have changed, and count the changes; see `Model.refresh`."""
        return self._watch.check(self._system.forget)

    # The matrix A

    @property
    def _uses_mass(self) -> bool:
        return self._mass is not None and not self._has_fallen_back

    @property
    def _varying_mass(self) -> LinearForm | None:
        """The form of A u0 in the rows that have mass, if A changes with the unknowns."""
        return self._mass if self._uses_mass and self._mass_holds_unknowns else None

    def _system_at(self, constants: Array) -> LinearSystem:
        """A, factored. If the mass form gives no regular one, it is the L2 matrix from then on."""
        if self._uses_mass:
            key = constants.tobytes() if self._mass_holds_unknowns else "the mass matrix"
            try:
                self._system.update(key, lambda matrix: self._fill_with_mass(matrix, constants))
                return self._system
            except SolveError:
                self._has_fallen_back = True
        self._system.update("the L2 matrix", self._fill_with_l2)
        return self._system

    def _fill_with_l2(self, matrix: PETSc.Mat) -> None:
        self._has_mass = np.zeros(self._space.size, dtype=bool)
        self._loads = [(self._l2_load, ~self._has_mass)]
        matrix.axpy(1.0, self._gram, SAME_PATTERN)

    def _fill_with_mass(self, matrix: PETSc.Mat, constants: Array) -> None:
        """Assemble the mass matrix, and put rows of the L2 matrix in place of its empty ones."""
        assert self._mass is not None
        space = self._space
        self._mass.inputs.load(constants)
        dolfinx.fem.petsc.assemble_matrix(matrix, self._mass_matrix_form)
        matrix.assemble()

        # Random factors do not cancel in a row or a column, as equal ones might.
        has_row = space.apply(matrix.mult, space.random_factors) != 0
        has_column = space.apply(matrix.multTranspose, space.random_factors) != 0
        if anywhere(space.comm, not np.array_equal(has_row, has_column)):
            raise SolveError("the mass form omits other rows than columns")
        self._has_mass = has_row
        self._loads = [(self._l2_load, ~has_row), (self._mass_load, has_row)]

        l2_rows = self._gram.copy()
        row_factors = space.vector()
        row_factors.setArray(~has_row)
        l2_rows.diagonalScale(row_factors, None)
        matrix.axpy(1.0, l2_rows, SAME_PATTERN)
        l2_rows.destroy()

    @cached_property
    def _mass_matrix_form(self) -> fem.Form:
        assert self._mass is not None
        trial = ufl.TrialFunction(self._space.V)
        return compile_form(state_derivative(self._mass.form, self._mass.state, trial))

    # The projection

    def _point(self, parameters: Array, steady: StationarySolution | None) -> Point:
        """The arguments of b: the steady state s, and the constants at the initial time."""
        steady_state = steady.state if steady else np.zeros(0)
        own = self._own.at(parameters, self._start)
        return Point(steady_state, constants_at(own, self._start))

    def value(self, parameters: Array, steady: StationarySolution | None) -> Array:
        """This rank's entries of u0."""
        point = self._point(parameters, steady)
        system = self._system_at(point.constants)
        rhs = np.zeros(self._space.size)
        for load, rows in self._loads:
            load.load(point.state, point.constants)
            rhs += rows * load.value()

        if self._uses_mass and system.solver.is_singular:
            self._has_fallen_back = True
            return self.value(parameters, steady)
        state = system.solve(rhs)
        if self._has_fallen_back and not self.cautions:
            self._check_totals(state, point)
        return state

    def _check_totals(self, state: Array, point: Point) -> None:
        """Add a caution if the L2 projection `state` misses m(u0, v) = m(e, v)."""
        assert self._mass is not None
        space = self._space
        self._mass.load(state, point.constants)
        self._mass_load.load(point.state, point.constants)
        wanted = self._mass_load.value()
        errors = space.field_norms(self._mass.value() - wanted)
        if np.any(errors > _CONSERVATION_TOLERANCE * space.field_norms(wanted)):
            caution = (
                "the mass form is singular, so the initial state is projected in L2, which changes "
                "the totals that the mass form counts; give a function of the state's space"
            )
            self.cautions.append(announce(space.comm, caution))

    # Its derivatives

    def push(self, parameters: Array, steady: StationarySolution | None, changes: Array) -> Array:
        """Solve the tangent equation, for `changes` of shape (parameters, directions).

        Returns:
            The changes of u0, of shape (entries, directions).
        """
        space = self._space
        state_changes = np.zeros((space.size, changes.shape[1]))
        point = self._point(parameters, steady)
        state = self.value(parameters, steady) if self._varying_mass else np.zeros(0)

        # All ranks must skip the same columns, though a field's change may be zero on only some.
        column_sizes = total(space.comm, np.abs(changes).sum(axis=0))
        for column in np.flatnonzero(column_sizes):
            own_change = self._own.at(changes[:, column], self._start)
            steady_change = steady.tangent(changes[self._source_slots, column]) if steady else None
            system = self._system_at(point.constants)
            rhs = np.zeros(space.size)
            for load, rows in self._loads:
                load.load(point.state, point.constants)
                rhs += rows * load.push(own_change, steady_change)
            mass = self._varying_mass
            if mass is not None:
                mass.load(state, point.constants)
                rhs -= self._has_mass * mass.push(own_change)
            state_changes[:, column] = system.solve(rhs)
        return state_changes

    def pull(self, parameters: Array, steady: StationarySolution | None, seed: Array) -> Array:
        """Solve the adjoint equation for a dual vector, and return the gradient."""
        gradient = np.zeros(len(parameters))
        if not self.parameters:
            return gradient
        point = self._point(parameters, steady)
        adjoint = self._adjoint(point, seed)

        loads = self._weighted_loads(point, adjoint)
        for load in loads:
            self._own.add(gradient, load.gradient.parameters(), self._start)
        if steady:
            gradient[self._source_slots] += steady.pull(_gradient_by_steady_state(loads))
        if self._varying_mass:
            mass = self._weighted_mass(self.value(parameters, steady), point, adjoint)
            self._own.add(gradient, -mass.gradient.parameters(), self._start)
        return gradient

    def second_pull(
        self,
        parameters: Array,
        steady: StationarySolution | None,
        change: Array,
        seed: Array,
        seed_change: Array,
    ) -> Array:
        """The derivative of `pull(seed)` along a change of the parameters and of the seed."""
        gradient_change = np.zeros(len(parameters))
        if not self.parameters:
            return gradient_change
        point = self._point(parameters, steady)
        own_change = self._own.at(change, self._start)
        source_change = change[self._source_slots]
        adjoint = self._adjoint(point, seed)

        # The curvature of adjoint . A u0, whose part by u0 changes the adjoint as a seed does.
        if self._varying_mass:
            state_change = self.push(parameters, steady, change[:, None])[:, 0]
            mass = self._weighted_mass(self.value(parameters, steady), point, adjoint)
            by_state, by_parameters = mass.second(state_change, own_change)
            seed_change = seed_change - by_state
            self._own.add(gradient_change, -by_parameters, self._start)

        # The change of the adjoint.
        gradient_change += self.pull(parameters, steady, seed_change)

        # The curvature of adjoint . b, whose part by s goes on through the steady model.
        steady_change = steady.tangent(source_change) if steady else np.zeros(0)
        loads = self._weighted_loads(point, adjoint)
        curvatures = [load.second(steady_change, own_change) for load in loads]
        for _, by_parameters in curvatures:
            self._own.add(gradient_change, by_parameters, self._start)
        if steady:
            gradient_change[self._source_slots] += steady.second_pull(
                source_change,
                seed=_gradient_by_steady_state(loads),
                seed_change=np.sum([by_steady for by_steady, _ in curvatures], axis=0),
            )
        return gradient_change

    def _adjoint(self, point: Point, seed: Array) -> Array:
        system = self._system_at(point.constants)
        if self._mass is None:
            # The L2 matrix is symmetric, which a user's mass form need not be.
            return system.solve(seed)
        adjoint, _ = system.solve_transposed(seed)
        return adjoint

    def _weighted_loads(self, point: Point, adjoint: Array) -> list[Functional]:
        """The functionals of (s, p) whose sum is adjoint . b."""
        return [
            load.weighted(point.state, point.constants, rows * adjoint)
            for load, rows in self._loads
        ]

    def _weighted_mass(self, state: Array, point: Point, adjoint: Array) -> Functional:
        """The functional adjoint . A u0 of (u0, p), over the rows that have mass."""
        assert self._mass is not None
        return self._mass.weighted(state, point.constants, self._has_mass * adjoint)


def sharing_l2_matrix(initials: Sequence[InitialState]) -> list[InitialState]:
    """Views of some initial states with one space and one solver, which factor one L2 matrix.

    One that projects by its mass form is returned as it is. The views are out of date once known
    data have changed. Collective.
    """
    lender = initials[0]
    system = lender._new_system()

    def view_of(initial: InitialState) -> InitialState:
        view = copy.copy(initial)
        view._gram = lender._gram
        view._system = system
        return view

    return [view_of(initial) if initial._mass is None else initial for initial in initials]


def _gradient_by_steady_state(loads: list[Functional]) -> Array:
    """The dual vector b_s' adjoint, from the result of `_weighted_loads`."""
    return np.asarray(np.sum([load.gradient.state() for load in loads], axis=0))
