"""Solves a `Steady` model by pseudo-transient continuation, where Newton's method has failed.

A steady model has no dynamics, so it is given those of W du/dt + F(u) = 0. W is the L2 mass matrix
times a sign for each field: that of the field's own block of the Jacobian. So a residual may be
written as F or as -F, and a field without such a block, as a pressure is, stays algebraic.
"""

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.mass import SAME_PATTERN
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.errors import SolveError
from pdeflow.models.pde.continuation import Approach, Dynamics, follow, generic_state, own_blocks
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point

# These dynamics are only a means, so the steps need to follow them just roughly.
_ACCURACY = 1e-2
# Such steps cross a front in a few, so this many are rarely too few. Each start of a fit may pay
# them where the model has no solution.
_MAX_STEPS = 300
# For the same reason, a blow-up is given up early: once the steps are this part of the time.
_MIN_STEP = 1e-5


def solved_by_continuation(equation: DiscreteEquation, system: LinearSystem, guess: Point) -> Point:
    """Return the solution to which the dynamics lead from a guess. Collective.

    Args:
        equation: The steady equation.
        system: A system of that equation, which is overwritten.
        guess: The first state and the constants.

    Raises:
        SolveError: If they lead to none, or to one at which the Jacobian is singular.
    """

    def finish(approach: Approach) -> Point | None:
        try:
            return equation.solve(guess.with_state(approach.state))
        except SolveError:
            return None

    dynamics = _ArtificialDynamics(equation, system, guess)
    solution = follow(
        dynamics, guess.state, finish, accuracy=_ACCURACY, max_steps=_MAX_STEPS, min_step=_MIN_STEP
    )
    # Newton's method needs no solve at an exact root, and so would not notice a continuum of them.
    equation.jacobian(solution).solve(equation.residual(solution))
    return solution


class _ArtificialDynamics(Dynamics):
    """W du/dt + F(u) = 0. The arguments are those of `solved_by_continuation`."""

    def __init__(self, equation: DiscreteEquation, system: LinearSystem, guess: Point) -> None:
        super().__init__(equation, guess.constants)
        self._system = system
        space = self.space
        state = generic_state(equation, guess.state)
        slopes = own_blocks(equation, lambda v: equation.form.pull_state(state, self.constants, v))
        traces = np.nan_to_num(space.field_sums(space.random_factors * slopes), nan=1.0)
        self._signs = np.sign(traces) if traces.any() else np.ones(len(traces))
        self._row_signs = self._signs[space.field_of_entry]

    def mass_product(self, vector: Array) -> Array:
        return np.asarray(self._row_signs * self.space.apply(self.equation.gram.mult, vector))

    def jacobian(self, state: Array, shift: float) -> LinearSystem:
        form = self.equation.form

        def fill(matrix: PETSc.Mat) -> None:
            factors = self.space.vector()
            factors.setArray(shift * self._row_signs)
            self.equation.gram.copy(matrix, SAME_PATTERN)
            matrix.diagonalScale(factors, None)
            factors.destroy()
            form.add_jacobian(matrix, state, self.constants)

        key = (form.jacobian_key(state, self.constants), shift, self._signs.tobytes())
        self._system.update(key, fill)
        return self._system
