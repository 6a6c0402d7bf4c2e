"""`Steady`: an elliptic problem F(u; v) = 0, and the derivatives of its solution.

After discretization the state u solves R(u, p) = 0, where p are the parameters. R is the assembled
F, with u - g(p) in the Dirichlet rows. By the implicit function theorem, S = du/dp = -R_u^-1 R_p.
With ' for a transpose, the products with S are

    tangent    R_u du = -R_p dp            gives  S dp = du
    pull       R_u' adjoint = seed         gives  S' seed = -R_p' adjoint

Let L = adjoint . R. The change of S' seed along dp and a change of the seed takes one more solve,
of the second-order adjoint equation (`second_pull`):

    R_u' d(adjoint) = d(seed) - L_uu du - L_up dp
    d(S' seed)      = -R_p' d(adjoint) - L_pu du - L_pp dp

All these solves share one factorization of R_u. `DiscreteEquation` carries them out. Linear models
of one problem that have the same R_u share that factorization too; see `SteadyFamily`.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.core.assembly.mass import SAME_PATTERN
from pdeflow.core.petsc_options import SolverOptions, option_table
from pdeflow.core.points.input import refuse_functions_of_time
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.core.watch import Watch
from pdeflow.errors import SolveError, TooLargeError
from pdeflow.models.base import SolveContext, solve_into_state
from pdeflow.models.coupling import with_stand_ins
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.equilibrium import Equilibrium, EquilibriumSolution
from pdeflow.models.family import Batch, Family
from pdeflow.models.pde.dirichlet import Condition, checked_conditions
from pdeflow.models.pde.enriched_conditions import enriched_conditions
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.null_space import NullSpaceArgument, checked_null_space
from pdeflow.models.pde.point import Point
from pdeflow.models.pde.recovery import solved_by_continuation
from pdeflow.models.pde.residual_form import residual_form
from pdeflow.models.pde.sharing import sharing_views
from pdeflow.models.pde.steady_family import SteadyBatch, SteadyFamily
from pdeflow.models.stationary import StationarySolution
from pdeflow.models.uses import Uses, checked_uses


class Steady(Equilibrium):
    """A steady PDE, linear or not: F(u; v) = 0 for all test functions v.

    Making one is collective. Known functions and constants in `F` may be changed between solves,
    and the mesh may be moved.

    Args:
        F: The residual, a UFL form that is linear in a test function of the space of `u`. It may
            hold `u`, unknowns and known data. A trial function stands for `u`, so `a - L` serves
            for a linear problem. Take the parts of a mixed state with `ufl.split`.
        u: The state, which may be scalar, vector-valued or mixed. Its values are the first guess
            of Newton's method, and of pseudo-transient continuation if that fails. A fit does not
            change them.
        bcs: A `Dirichlet` or `fem.dirichletbc` condition, or a list of them; by default none.
            Where conditions overlap, the last one holds.
        petsc_options: KSP, PC and SNES options for this model alone, such as
            `{"ksp_type": "cg", "pc_type": "gamg"}`. By default, linear systems are solved by a
            sparse factorization, and large ones by multigrid. Options that PETSc has under the
            prefix `pdeflow_steady_` apply to every `Steady`, and take precedence.
        uses: Steady models on the same mesh, in any spaces, whose states stand in `F`, in `bcs` or
            in the terms of this model. They are solved first, and derivatives go through them.
        nullspace: For an equation that determines its solution only up to some functions. With
            `"constant"`, the solution has zero mean; of a vector or a mixed state, each component
            has that whose constant is free, as the pressure's is in an enclosed flow. A list of
            functions or expressions of the shape of `u`, such as the rigid motions of a free body,
            gives the solution that is orthogonal to them in L2. The load must be compatible.

    Attributes:
        state: The function `u`.

    Raises:
        InputError: If `F` is no residual of `u`, if it holds the state of a model that is not in
            `uses`, if the models form a circle, or if a condition or `nullspace` does not belong to
            the space of `u`.

    Example:
        Estimate a conductivity from two temperatures::

            line = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
            V = fem.functionspace(line, ("Lagrange", 1))
            u = fem.Function(V)
            v = ufl.TestFunction(V)
            k = pf.Parameter(line, "k", 1.0, log=True)

            F = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
            cold = pf.Dirichlet(V, 0.0, lambda x: np.isclose(x[0], 0))
            model = pf.Steady(F, u, bcs=cold)

            measured = pf.Observation(model, u, pf.Points([0.5, 1.0]), data=[0.19, 0.25])
            fit = pf.estimate(pf.Problem(measured))
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        bcs: Condition | Iterable[Condition] | None = None,
        petsc_options: Mapping[str, object] | None = None,
        *,
        uses: Uses = None,
        nullspace: NullSpaceArgument = None,
    ) -> None:
        options = SolverOptions("pdeflow_steady_", option_table(petsc_options))
        form = residual_form(F, u)
        self.uses = self.dependencies = checked_uses(uses, u)
        self._nullspace = checked_null_space(nullspace, u)
        conditions = checked_conditions(bcs, u.function_space, self.uses)
        self._discretize(with_stand_ins(form, self.uses), u, conditions, options)
        self._register()

    def _discretize(
        self, form: ufl.Form, u: fem.Function, conditions: list[Condition], options: SolverOptions
    ) -> None:
        self._form = form
        self.equation = DiscreteEquation(form, u, conditions, options, nullspace=self._nullspace)
        refuse_functions_of_time(self.equation.sources, "a Steady model")
        self.state = u
        self.space = self.equation.space
        self.parameters = self.equation.parameters
        self.sources = self.equation.sources

        # R_u plus a mass matrix has a system of its own, so that R_u stays factored beside it.
        self.shifted = self.equation.new_system()
        # A nonlinear model may have several solutions, among which the first guess chooses.
        guesses = [] if self.equation.form.is_affine else [u]
        self._guess_watch = Watch(self.space.comm, guesses)

    def enriched(self, enrichment: Enrichment) -> Self:
        state = enrichment.state(self.state)
        form = enrichment.equation(self._form, self.state)
        V = state.function_space
        bcs = enriched_conditions(self.equation.conditions, self.space, V, None, enrichment)
        twin = copy.copy(self)
        twin.uses = twin.dependencies = [enrichment.model(model) for model in self.uses]
        twin._discretize(form, state, bcs, self.equation.options)
        return twin

    @property
    def weak_form(self) -> DiscreteEquation:
        return self.equation

    def solve(self) -> fem.Function:
        """Solve the model at the parameters' own values. Collective.

        Returns:
            The function `u`, into which the solution has been written.

        Raises:
            SolveError: If the Jacobian is singular, a solver does not converge, or the load is not
                compatible with `nullspace`.
        """
        return solve_into_state(self)

    @property
    def cautions(self) -> list[str]:
        return [*super().cautions, *self.equation.cautions]

    def refresh(self) -> int:
        return self.equation.refresh(self.shifted) + self._guess_watch.check()

    @classmethod
    def families(cls, models: Sequence[Self]) -> list[Family]:
        sets = sharing_views([model.equation for model in models])
        return [SteadyFamily({models[i]: view for i, view in views.items()}) for views in sets]

    def solution(self, parameters: Array, context: SolveContext) -> "SteadySolution":
        if isinstance(context.batch, SteadyBatch):
            solved = context.batch.solve(self)
        else:
            solved = self._solved_alone(parameters, context)
        solution = SteadySolution(self, parameters, solved.state, context.batch)
        if self.equation.form.is_affine:
            solution.distance = 0.0  # it is as exact as the solver can make it
        is_rough = context.distance > 0 and not self.equation.form.is_affine
        if not (is_rough or context.may_be_infeasible):
            solution.require_validity()
        return solution

    def _solved_alone(self, parameters: Array, context: SolveContext) -> Point:
        near = context.near
        guess = near.state if isinstance(near, StationarySolution) else self.first_guess()
        point = Point(guess, constants_at(parameters))
        try:
            return self.equation.solve(point, distance=context.distance)
        except SolveError as error:
            # From a nearby solution, the caller has the cheaper remedy of a shorter step.
            if near is not None or not self._may_recover(error):
                raise
            return self._recovered(point, error)

    def _may_recover(self, failure: SolveError) -> bool:
        """Whether continuation might help, and the user has not limited the work of a solve."""
        is_limited = "snes_max_it" in self.equation.options
        return not (
            self.equation.form.is_affine or is_limited or isinstance(failure, TooLargeError)
        )

    def _recovered(self, guess: Point, failure: SolveError) -> Point:
        """Solve by continuation, after Newton's method has failed from a guess."""
        try:
            with np.errstate(all="ignore"):
                return solved_by_continuation(self.equation, self.shifted, guess)
        except SolveError:
            raise SolveError(f"{failure}; pseudo-transient continuation failed too") from None

    def linearized_at(
        self, parameters: Array, state: Array, context: SolveContext
    ) -> "SteadySolution":
        return SteadySolution(self, parameters, state, context.batch)

    def first_guess(self) -> Array:
        return self.equation.admissible(self.space.read(self.state))

    def l2_product(self, vector: Array) -> Array:
        return self.space.apply(self.equation.gram.mult, vector)

    def mass_product(self, vector: Array) -> Array:
        product = self.l2_product(vector)
        dirichlet_dofs = self.equation.boundary.dofs
        product[dirichlet_dofs] = vector[dirichlet_dofs]
        return product


class SteadySolution(EquilibriumSolution):
    """A steady model, linearized at a state. Every call is collective.

    The state need not solve the model: S is -R_u^-1 R_p wherever R_u is regular.

    Args:
        model, parameters, state: See `StationarySolution`.
        batch: The models that share R_u with this one at these parameters, if there are any.
        jacobian_state: A state close by at which R_u is taken, if not at `state` itself.

    Attributes:
        equation: The model's equation, or in a batch the view of it that shares R_u.
        point: The arguments of R.
    """

    model: Steady
    has_second_adjoint = True

    def __init__(
        self,
        model: Steady,
        parameters: Array,
        state: Array,
        batch: Batch | None = None,
        jacobian_state: Array | None = None,
    ) -> None:
        super().__init__(model, parameters, state)
        self.batch = batch
        self._view = batch.equations[model] if isinstance(batch, SteadyBatch) else None
        self.equation = self._view or model.equation
        self.point = Point(state, constants_at(parameters), jacobian_state=jacobian_state)
        self.is_carried = not model.equation.form.is_affine

    # The Jacobian

    @property
    def system(self) -> LinearSystem:
        """The Jacobian R_u, which is factored again only if another point was visited since."""
        return self.equation.jacobian(self.point)

    def is_monotone(self) -> bool:
        return self.system.solver.is_positive_definite()

    def shifted_system(self, shift: float) -> LinearSystem:
        """(R_u + shift M) / (1 + shift), where the mass matrix M has unit Dirichlet rows.

        The divisor makes the Dirichlet rows of the sum unit rows, as a `LinearSystem` has them. All
        solutions of the model share the result, so it holds until the next call.
        """
        form = self.equation.form
        constants = self.point.constants

        def fill(matrix: PETSc.Mat) -> None:
            form.add_jacobian(matrix, self.state, constants)
            matrix.axpy(shift, self.equation.gram, SAME_PATTERN)
            matrix.scale(1 / (1 + shift))

        key = (form.jacobian_key(self.state, constants), shift)
        shifted = (self._view or self.model).shifted
        shifted.update(key, fill)
        return shifted

    # How far the state is from the solution

    @cached_property
    def residual(self) -> Array:
        """The residual R: the assembled F, with u - g in the Dirichlet rows."""
        return self.equation.residual(self.point)

    @cached_property
    def round_off(self) -> Array:
        return self.system.round_off(self.state)

    def correction_of(self, other: "SteadySolution", fraction: float = 0.0) -> Array:
        residual = other.residual - fraction * self.residual if fraction else other.residual
        # Between two states the Jacobian is only approximate, so the solve may be so too.
        return self.system.solve(residual, roughly=other is not self)

    def moved_to(self, state: Array, context: SolveContext) -> "SteadySolution":
        jacobian_state = self.point.linearized_state
        return SteadySolution(self.model, self.parameters, state, self.batch, jacobian_state)

    def solved_at(
        self, parameters: Array, context: SolveContext, fraction: float
    ) -> "SteadySolution":
        if not fraction:
            return self.model.solution(parameters, context)
        guess = self.state if context.near is None else context.near.final_state()
        point = Point(guess, constants_at(parameters))
        solved = self.equation.solve(point, fraction * self.residual)
        return SteadySolution(self.model, parameters, solved.state, context.batch)

    def is_confirmed(self, context: SolveContext) -> bool:
        return not self.is_carried or self.equation.confirms(self.point)

    def require_validity(self) -> None:
        self.equation.require_compatible_load(self.point)

    def error(self, negligible: float) -> float:
        return self.equation.error(self.point, negligible)

    # Derivatives

    @cached_property
    def sensitivity(self) -> Array:
        """The matrix S = -R_u^-1 R_p, with one column for each parameter."""
        return self.equation.push(self.point, np.eye(len(self.parameters)))

    @property
    def has_sensitivity(self) -> bool:
        """Whether S is at hand."""
        return "sensitivity" in vars(self)

    def tangent(self, change: Array) -> Array:
        """S times a change of the parameters, by one solve unless S is at hand."""
        if self.has_sensitivity:
            return self.sensitivity @ change
        return self.equation.push(self.point, change[:, None])[:, 0]

    def pull(self, seed: Array) -> Array:
        """S' times a dual vector, by one transposed solve."""
        return self.equation.pull(self.point, seed).parameters

    def second_pull(self, change: Array, seed: Array, seed_change: Array) -> Array:
        point_change = Point(self.tangent(change), change)
        _, pullback_change = self.equation.second_pull(self.point, point_change, seed, seed_change)
        return pullback_change.parameters
