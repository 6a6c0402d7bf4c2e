"""`Steady`: an elliptic problem F(u; v) = 0."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.inputs import Inputs, constants_at
from pdeflow.core.linear import LinearSystem
from pdeflow.core.newton import Equation, Newton
from pdeflow.core.options import SolverOptions
from pdeflow.core.parameter import values_of
from pdeflow.core.residual import SAME_PATTERN, Residual, mass_matrix
from pdeflow.core.space import Space
from pdeflow.core.watch import Watch
from pdeflow.errors import SolveError
from pdeflow.models.base import (
    Model,
    SecondSeed,
    Seed,
    Snapshot,
    Solution,
    refuse_foreign_states,
    residual_form,
)
from pdeflow.models.dirichlet import BoundaryValues, Condition, checked_conditions, symbolic_values


class Steady(Model):
    """The model F(u; v) = 0 for all test functions v, linear or not. Collective.

    Args:
        F: The residual, a UFL form in `u`, a test function and any parameters.
        u: The state. Its values are the first guess of Newton's method and of the flow; a fit
            does not change them.
        bcs: `Dirichlet` or `fem.dirichletbc` conditions.
        petsc_options: KSP, PC and SNES options for this model alone. Those given to PETSc under
            the prefix `pdeflow_steady_` apply to every model, and take precedence.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        bcs: Condition | Iterable[Condition] | None = None,
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        form = residual_form(F, u)
        self.state, self.space = u, Space(u.function_space)
        conditions = checked_conditions(bcs, self.space)
        sources = [form, *symbolic_values(conditions, self.space.mesh)]
        self._inputs = Inputs(self.space.mesh, sources, [u])
        refuse_foreign_states(self._inputs.data, "the residual or a boundary value")
        self.parameters = self._inputs.parameters
        self.options = SolverOptions("pdeflow_steady_", dict(petsc_options or {}))
        self.mass = mass_matrix(self.space, [form])
        self.boundary = BoundaryValues(conditions, self._inputs, self.space, u)
        self.form = Residual(form, u, self.space, self._inputs, self.mass)
        self._system = LinearSystem(self.space, self.mass, self.boundary.dofs, self.options)
        self._shifted = LinearSystem(self.space, self.mass, self.boundary.dofs, self.options)
        self._newton = Newton(self.space, self.options)
        plain = [c.g for c in conditions if isinstance(c, fem.DirichletBC)]
        self._watch = Watch(self.space.comm, [*self._inputs.data, *plain, self.options])
        self._guess_watch = Watch(self.space.comm, [] if self.form.linear else [u])
        self._claim_state()

    def solve(self) -> fem.Function:
        """Solve at the parameters' own values, and return `u` with the solution. Collective."""
        self.refresh()
        self.space.write(self.state, self.solution(values_of(self.parameters)).state)
        return self.state

    def refresh(self) -> int:
        stale = (self.boundary, self.form, self._system, self._shifted, self._newton)
        return self._watch.check(*(part.forget for part in stale)) + self._guess_watch.check()

    def solution(
        self,
        parameters: Array,
        guess: Array | None = None,
        residual: Array | float = 0.0,
    ) -> "SteadySolution":
        """The state whose residual is `residual`, found from a guess or else from the user's."""
        constants = constants_at(parameters)
        equation = Equation(
            lambda state: self.residual(state, constants) - residual,
            lambda state: self.jacobian(state, constants),
            self.form.linear,
        )
        if self.form.linear:
            guess = np.zeros(self.space.size)  # a guess could only add round-off
        elif guess is None:
            guess = self.space.read(self.state)
        return SteadySolution(self, parameters, self._newton.solve(equation, guess))

    def residual(self, state: Array, constants: Array) -> Array:
        """R: the assembled F, with u - g in the Dirichlet rows."""
        residual, dofs = self.form.value(state, constants), self.boundary.dofs
        residual[dofs] = state[dofs] - self.boundary.values(constants)
        return residual

    def jacobian(self, state: Array, constants: Array) -> LinearSystem:
        """R_u, factored. It holds until the next call with another point."""
        key = self.form.jacobian_key(state, constants)
        self._system.update(key, lambda matrix: self.form.add_jacobian(matrix, state, constants))
        return self._system

    def shifted_jacobian(self, state: Array, constants: Array, shift: float) -> LinearSystem:
        """A second system, which `SteadySolution.shifted_system` describes."""

        def fill(matrix: PETSc.Mat) -> None:
            self.form.add_jacobian(matrix, state, constants)
            matrix.axpy(shift, self.mass, SAME_PATTERN)
            matrix.scale(1 / (1 + shift))

        self._shifted.update((self.form.jacobian_key(state, constants), shift), fill)
        return self._shifted


class SteadySolution(Solution):
    """A steady model linearized at a state. The formulas hold off the solution manifold too."""

    def __init__(self, model: Steady, parameters: Array, state: Array) -> None:
        self.model, self.state = model, state
        self._constants = constants_at(parameters)
        self._snapshot = Snapshot(state)

    @property
    def system(self) -> LinearSystem:
        """R_u, which is factored again only if another point has been visited since."""
        return self.model.jacobian(self.state, self._constants)

    def shifted_system(self, shift: float) -> LinearSystem:
        """(R_u + shift * M) / (1 + shift), where the mass matrix M has unit Dirichlet rows."""
        return self.model.shifted_jacobian(self.state, self._constants, shift)

    @cached_property
    def residual(self) -> Array:
        """R."""
        return self.model.residual(self.state, self._constants)

    @cached_property
    def correction(self) -> Array:
        """R_u^-1 R: to first order, the state less the solution."""
        return self.system.solve(self.residual)

    @cached_property
    def distance(self) -> float:
        """The size of `correction` relative to the state: 0 on the manifold, and at most 2."""
        norm = self.model.space.norm
        gap = norm(self.correction)
        if not math.isfinite(gap):
            raise SolveError("the residual is not finite")
        return gap and gap / max(norm(self.state), norm(self.state - self.correction))

    @cached_property
    def sensitivity(self) -> Array:
        """S0 = -R_u^-1 R_p, with one column per parameter."""
        return self._push(np.eye(len(self._constants) - 1))

    def tangent(self, change: Array) -> Array:
        """S0 times a change of the parameters, by one solve unless S0 is at hand."""
        if "sensitivity" in vars(self):
            return self.sensitivity @ change
        return self._push(change[:, None])[:, 0]

    def _push(self, changes: Array) -> Array:
        form, boundary = self.model.form, self.model.boundary
        rhs = -form.push(self.state, self._constants, changes)
        rhs[boundary.dofs] = boundary.slopes(self._constants) @ changes
        return self.system.solve(rhs)

    def pull(self, seed: Array) -> Array:
        """S0' times a dual vector, by one transposed solve."""
        adjoint, reaction = self.system.solve_transposed(seed)
        through_form = self.model.form.pull(self.state, self._constants, adjoint)
        return self.model.boundary.pull(self._constants, reaction) - through_form

    def second_pull(self, change: Array, seed: Array, seed_change: Array) -> Array:
        """The derivative of `pull(seed)` along a change of the parameters and of the seed."""
        adjoint, reaction = self.system.solve_transposed(seed)
        by_state, by_parameters = self.model.form.second(
            self.state, self._constants, adjoint, self.tangent(change), change
        )
        by_boundary = self.model.boundary.second(self._constants, reaction, change)
        return self.pull(seed_change - by_state) + by_boundary - by_parameters

    def snapshots(self) -> Iterator[Snapshot]:
        yield self._snapshot

    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        yield self._snapshot, self.sensitivity

    def adjoint(self, seed: Seed) -> Array:
        return self.pull(seed(self._snapshot))

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        seed_change = second_seed(self._snapshot, self.tangent(change))
        return self.second_pull(change, seed(self._snapshot), seed_change)
