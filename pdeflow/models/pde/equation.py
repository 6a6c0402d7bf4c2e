"""The discrete equation that a steady state and each stage of a time step solve.

For the state u, the parameters p and the time t, it is R = 0 with

    R = M(p, t) rate + F(u; p, t),    rate = shift (u - anchor)      in the free rows
    R = u - g(p, t)                                                  in the Dirichlet rows

The time stepper chooses the number `shift` and the vector `anchor`, so that `rate` stands for
du/dt. A steady model has no mass matrix M. Below, M has zeros in the Dirichlet rows.

The solution is a function of p and the anchor, whose derivatives need only solves with R_u:

    tangent (`push`)    R_u du = shift M d(anchor) - R_p dp

    adjoint (`pull`)    R_u' adjoint = seed
                        by the parameters:  -R_p' adjoint
                        by the anchor:      shift M' adjoint

The `seed` is the derivative of some scalar by u, and ' transposes. `second_pull` differentiates the
adjoint equation once more, which gives products with a Hessian.

With a null space, R leaves out its imbalance, and solves with R_u keep the state orthogonal to it.

Vectors hold this rank's owned entries. Every call is collective.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.assembly.inputs import Inputs, constants_at
from pdeflow.core.assembly.mass import mass_matrix, renew_mass_matrix
from pdeflow.core.assembly.residual import Residual
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.petsc_options import SolverOptions, ineffective
from pdeflow.core.solvers.bordered import BorderedSystem
from pdeflow.core.solvers.ksp import SINGULAR_CAUSES
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.core.solvers.newton import Equation, Newton
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import Expr
from pdeflow.core.unknowns.instants import Instants
from pdeflow.core.unknowns.parameter import values_of
from pdeflow.core.watch import Watch
from pdeflow.models.base import refuse_foreign_states
from pdeflow.models.pde.boundary_values import BoundaryValues
from pdeflow.models.pde.dirichlet import (
    Condition,
    frozen_value_cautions,
    symbolic_values,
)
from pdeflow.models.pde.null_space import NullSpace
from pdeflow.models.pde.point import AdjointObserver, Point, Pullback
from pdeflow.models.pde.systems import RecentSystems
from pdeflow.models.rest import generic_parameters


class DiscreteEquation:
    """The residual R with its solver and its derivatives.

    For speed, a `Residual` *splits* its form into matrices and vectors that it assembles once, and
    a rest. `solve` checks solutions against the unsplit forms, and gives up the split if they fail.

    Args:
        form: The form F.
        state: The state in the forms.
        conditions: The Dirichlet conditions, from `checked_conditions`.
        options: The options of the linear and the nonlinear solver.
        mass: The mass form applied to `state`, if the model is transient.
        time: The time in the forms and the conditions, if there is one.
        nullspace: The functions to which the state is orthogonal, from `checked_null_space`.

    Attributes:
        space: The state's space.
        options: The solver options.
        sources: The forms and the boundary values, as the user wrote them.
        parameters: The unknowns in the sources, in the order of a point's constants.
        instants: Gives their values at one time, which a point has.
        form: The compiled F.
        mass: The compiled mass form, if there is one.
        residuals: `form`, and then `mass` if there is one.
        boundary: The boundary values g.
        null_space: The functions to which the state is orthogonal, if there are any.
        gram: The L2 mass matrix, whose sparsity all matrices of the model share.
        new_system: Makes an empty system with the sparsity, the rows and the solver of R_u.
        systems: The factorizations of R_u that are kept.
        holds_inputs: Whether any source holds an `Input`, or a field with times.
        holds_time: Whether any source holds one of those, or the time.
        holds_functions: Whether any known datum is a function, and not a constant.
        conditions: The Dirichlet conditions, as a list.
        inputs: The stand-ins of the unknowns and the time.
        revision: It rises whenever what has been assembled is dropped.
        observer: If it is set, it is shown each adjoint.
    """

    def __init__(
        self,
        form: ufl.Form,
        state: fem.Function,
        conditions: list[Condition],
        options: SolverOptions,
        *,
        mass: ufl.Form | None = None,
        time: fem.Constant | None = None,
        nullspace: list[Expr] | str | None = None,
    ) -> None:
        self.space = Space(state.function_space)
        self.options = options
        comm = self.space.comm
        mesh = self.space.mesh

        self.conditions = conditions
        self.observer: AdjointObserver | None = None
        self.revision = 0
        forms = [form] if mass is None else [form, mass]
        self.sources = [*forms, *symbolic_values(conditions, mesh, time)]
        inputs = Inputs(mesh, self.sources, [state], time, at_instants=False)
        refuse_foreign_states(inputs.data, "the residual or a boundary value")
        self.inputs = inputs
        self.parameters = inputs.parameters
        self.instants = Instants(self.parameters)
        self.holds_inputs = inputs.holds_inputs
        self.holds_time = inputs.holds_time
        frozen = frozen_value_cautions(conditions, state)
        self._cautions = [*inputs.cautions, *(announce(comm, text) for text in frozen)]

        self.gram = mass_matrix(self.space, forms)
        self.boundary = BoundaryValues(conditions, inputs, self.space, state)
        self.form = Residual(form, state, self.space, inputs, self.gram)
        self.mass = None if mass is None else Residual(mass, state, self.space, inputs, self.gram)
        self.residuals = [self.form] if self.mass is None else [self.form, self.mass]

        self.null_space = None if nullspace is None else self._null_space(nullspace, inputs)
        self.new_system = self._maker_of_systems()
        # A linear transient model alternates between two step sizes while its accuracy is checked.
        capacity = 2 if self.mass and self.form.is_affine else 1
        self.systems = RecentSystems(comm, self.new_system, capacity)
        self._newton = Newton(self.space, options)
        self._solve_count = 0
        self._is_split = True
        self._is_solver_reviewed = False

        plain_values = [bc.g for bc in conditions if isinstance(bc, fem.DirichletBC)]
        known_data = [
            *inputs.data,
            *plain_values,
            *(self.null_space.data if self.null_space else ()),
        ]
        # The value of a `fem.dirichletbc` is a C++ object, so its class is no `fem.Function`.
        self.holds_functions = any(hasattr(known, "x") for known in known_data)
        self._data_watch = Watch(comm, [*known_data, options])
        self._mesh_watch = Watch(comm, [mesh])
        self._on_change = [self.boundary.forget, self._newton.forget]
        self._on_change += [residual.forget for residual in self.residuals]
        if self.null_space:
            self._on_change.append(self.null_space.renew)

    def _null_space(self, given: list[Expr] | str, inputs: Inputs) -> NullSpace:
        def fill_jacobian(matrix: PETSc.Mat) -> None:
            # At the start a term may vanish by chance, as one with a rate of zero does.
            parameters = generic_parameters(values_of(self.parameters))
            start = 0.0 if inputs.user_time is None else float(inputs.user_time)
            constants = self.constants_at(parameters, start)
            for residual in self.residuals:
                residual.add_jacobian(matrix, np.abs(self.space.random_factors), constants)

        return NullSpace(given, self.space, self.gram, self.boundary.dofs, fill_jacobian)

    def _maker_of_systems(self) -> Callable[[], LinearSystem]:
        # It holds no reference to the equation, which would keep the factors in a cycle.
        if self.null_space is None:
            return partial(LinearSystem, self.space, self.gram, self.boundary.dofs, self.options)
        return partial(BorderedSystem, self.space, self.gram, self.null_space.border, self.options)

    @property
    def cautions(self) -> list[str]:
        """What every fit should warn of. A solve may add to them."""
        return [*self._cautions, *(self.null_space.cautions if self.null_space else ())]

    @property
    def has_constant_jacobian(self) -> bool:
        """Whether R_u depends on the parameters and the shift alone."""
        return all(residual.has_constant_jacobian for residual in self.residuals)

    def refresh(self, *dependents: LinearSystem) -> int:
        """Drop what was assembled, if the user has changed the mesh, known data or the options.

        Args:
            dependents: Systems from `new_system`, which are then dropped too.

        Returns:
            The number of changes that have been seen so far.
        """
        reactions = [
            *self._on_change,
            *(system.forget for system in (*self.systems, *dependents)),
            self._restart_split_checks,
        ]
        mesh_changes = self._mesh_watch.check(self._renew_gram, *reactions)
        data_changes = self._data_watch.check(*reactions)
        return mesh_changes + data_changes

    def _renew_gram(self) -> None:
        renew_mass_matrix(self.gram, self.space)

    def _restart_split_checks(self) -> None:
        self._solve_count = 0
        self.revision += 1

    def evolving_fields(self, constants: Array) -> Mask:
        """Which fields the mass form holds; the others are algebraic."""
        assert self.mass
        # Random weights do not cancel in a column of M, as equal ones might.
        probe = np.random.default_rng(0).uniform(1, 2, self.space.size)
        column_sums = self.mass.pull_state(probe, constants, probe)
        return self.space.field_norms(column_sums).astype(bool)

    # The residual, its Jacobian and its root

    def constants_at(self, parameters: Array, time: float) -> Array:
        """The constants of a point, from the parameters with each field at all its times."""
        return constants_at(self.instants.at(parameters, time), time)

    def residual(self, at: Point, unsplit: bool = False) -> Array:
        """R at a point; if `unsplit`, it is assembled from the forms as the user wrote them."""
        residual = self._unbalanced_residual(at, unsplit)
        return self.null_space.border.balanced(residual) if self.null_space else residual

    def _unbalanced_residual(self, at: Point, unsplit: bool = False) -> Array:
        value_of = Residual.unsplit_value if unsplit else Residual.value
        residual = value_of(self.form, at.state, at.constants)
        if self.mass:
            residual += value_of(self.mass, at.rate, at.constants)
        dofs = self.boundary.dofs
        residual[dofs] = at.state[dofs] - self.boundary.values(at.constants)
        return residual

    def jacobian(self, at: Point) -> LinearSystem:
        """R_u at a point, factored. It holds until the next call with another point."""
        state = at.linearized_state

        def fill(matrix: PETSc.Mat) -> None:
            self.form.add_jacobian(matrix, state, at.constants)
            if self.mass:
                self.mass.add_jacobian(matrix, state, at.constants, at.shift)

        form_keys = [residual.jacobian_key(state, at.constants) for residual in self.residuals]
        return self.systems.get(form_keys, at.shift, fill)

    def solve(self, guess: Point, residual: Array | float = 0.0, distance: float = 0.0) -> Point:
        """Find the state near that of a guess at which R equals `residual`.

        Args:
            guess: The arguments of R, with the first state.
            residual: The value of R to reach.
            distance: The relative error that Newton's method may leave; see `Newton.solve`.

        Returns:
            The guess with that state.

        Raises:
            SolveError: If the linear solver or Newton's method fails.
        """
        # For a linear model a guess could only add round-off.
        first_state = np.zeros_like(guess.state)
        if not self.form.is_affine:
            first_state = self.admissible(guess.state)
        state = self._newton.solve(self._newton_equation(guess, residual), first_state, distance)
        solution = guess.with_state(state)
        if not self.accepts(solution, residual):
            return self.solve(guess, residual, distance)
        return solution

    def accepts(self, solution: Point, target: Array | float = 0.0) -> bool:
        """Count a solve, and make the checks that are due. After a failure it must be repeated."""
        self._solve_count += 1
        if not self._is_solver_reviewed and self.last_system is not None:
            self._review_solver()

        # The check costs an assembly, which is cheap beside Newton's method on a steady model.
        # Elsewhere it would undo the gain of the split, so only the solves 1, 2, 4, 8... get one.
        is_nonlinear_steady = not (self.mass or self.form.is_affine)
        is_check_due = is_nonlinear_steady or self._solve_count.bit_count() == 1
        return not is_check_due or self.confirms(solution, target)

    def admissible(self, guess: Array) -> Array:
        """A guess less its part in the null space, which no correction would remove."""
        return self.null_space.border.orthogonal_part(guess) if self.null_space else guess

    def _newton_equation(self, at: Point, target: Array | float, unsplit: bool = False) -> Equation:
        """R - target as a function of the state alone, with the other arguments of a point."""
        return Equation(
            residual=lambda state: self.residual(at.with_state(state), unsplit) - target,
            jacobian=lambda state: self.jacobian(at.with_state(state)),
            linear=self.form.is_affine,
            jumps=self.form.has_jumps,
        )

    # Checks of a solution

    @property
    def last_system(self) -> LinearSystem | None:
        """The R_u that was used last, or None if nothing is factored."""
        system = self.systems.last
        return None if system.key is None else system

    @property
    def tolerance(self) -> float:
        """The relative error that the linear solver may leave."""
        system = self.last_system
        return 0.0 if system is None else system.solver.tolerance

    def round_off(self, state: Array) -> Array:
        """For each field of a state, the norm of the error from round-off in `last_system`."""
        system = self.last_system
        return np.zeros(self.space.field_count) if system is None else system.round_off(state)

    def error(self, at: Point, negligible: float) -> float:
        """The largest relative error of a field of a solution, by the unsplit residual.

        Unless all errors are below `negligible` as they are, what round-off explains is left out.
        """
        equation = self._newton_equation(at, target=0.0, unsplit=True)
        return self._newton.error(equation, at.state, negligible)

    def require_compatible_load(self, solution: Point) -> None:
        """Raise `SolveError` if the state solves the equation only without a part of the load."""
        if self.null_space is None:
            return
        system = self.last_system or self.jacobian(solution)
        self.null_space.require_balance(self._unbalanced_residual(solution), system, solution.state)

    def confirms(self, solution: Point, target: Array | float = 0.0) -> bool:
        """Whether the split holds at a state where R is `target`. If not, it is given up."""
        if not self._is_split or self._split_holds(solution, target):
            return True
        self._stop_splitting()
        return False

    def _split_holds(self, solution: Point, target: Array | float) -> bool:
        """Whether the kept matrices and vectors give the residual of the forms at a solution."""
        unsplit = self.residual(solution, unsplit=True)
        system = self.last_system
        if system is None:
            # The guess was exact for the split form, so it must be for the unsplit one.
            return not self.space.norm(unsplit - target)
        if system.is_round_off(solution.state, unsplit - target).all():
            return True
        # An inexact solver leaves a residual, which is no fault of the split if both forms show it.
        return bool(system.is_round_off(solution.state, unsplit - self.residual(solution)).all())

    def _stop_splitting(self) -> None:
        self._is_split = False
        self.revision += 1
        for residual in self.residuals:
            residual.stop_splitting()
        for system in self.systems:
            system.forget()

    def _review_solver(self) -> None:
        """Add the cautions that the first factorization shows about the user's solver."""
        self._is_solver_reviewed = True
        cautions = []
        unread = self.options.unread(self.space.comm)
        if self.form.is_affine:
            # Options for Newton's method are idle on a linear model, and harmless.
            unread = [name for name in unread if "snes_" not in name]
        if unread:
            cautions.append(ineffective(unread))
        if self.systems.last.solver.has_null_space():
            cautions.append(
                "the Jacobian is singular, and the solver has picked one of many solutions; "
                + SINGULAR_CAUSES
            )
        self._cautions += [announce(self.space.comm, text) for text in cautions]

    # Derivatives of the solution

    def push(self, at: Point, changes: Array, anchor_changes: Array | None = None) -> Array:
        """Solve the tangent equation at a solution, for several directions.

        Args:
            at: The solution.
            changes: The changes of the parameters, of shape (parameters, directions).
            anchor_changes: The changes of the anchor, of shape (entries, directions). A transient
                model must give them.

        Returns:
            The changes of the solution, of shape (entries, directions).
        """
        rhs = self.tangent_load(at, changes, anchor_changes)
        return self.jacobian(at).solve(rhs)

    def tangent_load(self, at: Point, changes: Array, anchor_changes: Array | None = None) -> Array:
        """The right-hand sides of the tangent equation; see `push`."""
        rhs = -self.form.push(at.state, at.constants, changes)
        if self.mass and anchor_changes is not None:
            rhs -= self.mass.push(at.rate, at.constants, changes)
            for column, anchor_change in enumerate(anchor_changes.T):
                rhs[:, column] += self.mass.value(at.shift * anchor_change, at.constants)
        rhs[self.boundary.dofs] = self.boundary.push(at.constants, changes)
        return rhs

    def pull(self, at: Point, seed: Array) -> Pullback:
        """Solve the adjoint equation at a solution, for a dual vector. It transposes `push`."""
        adjoint, reaction = self.jacobian(at).solve_transposed(seed)
        if self.observer:
            self.observer.add(at, adjoint, reaction)
        return self._pullback(at, adjoint, reaction)

    def _pullback(self, at: Point, adjoint: Array, reaction: Array) -> Pullback:
        """The derivatives, from the adjoint's free entries and its Dirichlet ones, `reaction`."""
        gradient = self.boundary.pull(at.constants, reaction)
        gradient -= self.form.pull(at.state, at.constants, adjoint)
        if not self.mass:
            return Pullback(gradient, 0.0)
        rate = at.rate
        gradient -= self.mass.pull(rate, at.constants, adjoint)
        return Pullback(gradient, at.shift * self.mass.pull_state(rate, at.constants, adjoint))

    def second_pull(
        self, at: Point, change: Point, seed: Array, seed_change: Array
    ) -> tuple[Pullback, Pullback]:
        """Compute `pull`, and its derivative as the point and the seed change.

        Let L = adjoint . R, and let dL_x be the change of L_x along `change` at a fixed adjoint.
        Then the second-order adjoint equation and the changes of the two derivatives are::

            R_u' d(adjoint) = seed_change - dL_u
            by the parameters:  -R_p' d(adjoint) - dL_p
            by the anchor:      shift M' d(adjoint) - dL_anchor

        Args:
            at: The solution.
            change: The changes of the state, from `push`, of the parameters and of the anchor,
                with the shift of `at`.
            seed: The dual vector.
            seed_change: Its change.

        Returns:
            The result of `pull`, and its change.
        """
        adjoint, reaction = self.jacobian(at).solve_transposed(seed)
        by_state, by_parameters = self.curvature(at, change, adjoint, reaction)
        # The rate holds u - anchor, so this term is both the mass's part of dL_u and -dL_anchor.
        through_rate: Array | float = 0.0
        if self.mass:
            by_rate, mass_by_parameters = self.mass.second(
                at.rate, at.constants, adjoint, change.rate, change.constants
            )
            through_rate = at.shift * by_rate
            by_parameters = by_parameters + mass_by_parameters

        through_adjoint = self.pull(at, seed_change - by_state - through_rate)
        pullback_change = Pullback(
            parameters=through_adjoint.parameters - by_parameters,
            anchor=through_adjoint.anchor + through_rate,
        )
        return self._pullback(at, adjoint, reaction), pullback_change

    def curvature(
        self, at: Point, change: Point, adjoint: Array, reaction: Array
    ) -> tuple[Array, Array]:
        """The dL_u and dL_p of `second_pull`, but for the part of the mass form."""
        by_state, by_parameters = self.form.second(
            at.state, at.constants, adjoint, change.state, change.constants
        )
        by_parameters -= self.boundary.second(at.constants, reaction, change.constants)
        return by_state, by_parameters
