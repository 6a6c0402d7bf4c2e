"""The outer problem: the minimum of the inner problem, as a function of the nonlinear values phi.

With the residuals r, the inner solution p(phi), and the Lagrangian L of the inner problem::

    value     = (r . r + ridge . values**2) / 2        at (p(phi), phi)
    gradient  = L_phi                                  since L is stationary in p
    hessian   = L_phi,phi + L_phi,p dp/dphi + c_phi' dmultipliers/dphi

The method is that of Prabhu, Rangarajan and Kothare (2026), whose equation 10 for the Hessian lacks
the mixed terms. The Gauss-Newton matrix follows from the same formula, if the second derivatives of
r are left out of L. While there are outer constraints, their `Penalty` is a part of L too.

Derivatives are first taken by all values in the user's units, and then reduced to theta, which is
phi or its logarithm. `OuterProblem` and `OuterPoint` are an `ObjectiveFunction` and its `Point`, so
the Levenberg-Marquardt loop of `GaussNewton` minimizes them as it does any objective.
"""

import copy
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.parallel.collective import total
from pdeflow.errors import SolveError
from pdeflow.methods.bilevel.inner_problem import solve_inner
from pdeflow.methods.bilevel.interpolation import InterpolationProblem
from pdeflow.objective.box import Box
from pdeflow.objective.constraints import Penalty

# The relative error of a computed sum: some tens of times the machine precision.
_ROUND_OFF = 1e-14

# The relative accuracy claimed for the residuals, as for an objective whose models state none.
_RESOLUTION = 1e-10


class OuterProblem:
    """The objective of the first stage as a function of theta. Every evaluation is collective.

    Args:
        interpolation: The problem in all values.
        values: Gives the nonlinear slots that are not fitted their values. A linear slot that is
            not fitted is zero.
        is_fitted: Which slots are unknowns: those of `interpolation.is_fitted`, or fewer.
        ridge: The weight of each value's square, of shape (values,). Only linear slots have one.

    Attributes:
        linear: The slots of p.
        nonlinear: The slots of phi.
        variables: The map between theta and phi.
        constraints: The outer constraints.
        penalty: What stands in for those, in a view that has one.
    """

    is_likelihood = False
    resolution = _RESOLUTION

    def __init__(
        self, interpolation: InterpolationProblem, values: Array, is_fitted: Mask, ridge: Array
    ) -> None:
        self.interpolation = interpolation
        self.is_fitted = is_fitted
        self.ridge = ridge
        self.linear = np.flatnonzero(is_fitted & interpolation.is_linear)
        self.nonlinear = np.flatnonzero(is_fitted & ~interpolation.is_linear)
        self._values = np.where(interpolation.is_linear, 0, values)

        box = interpolation.box
        scale = box.scale[self.nonlinear]
        self.variables = Box(box.bounds[:, self.nonlinear], box.log[self.nonlinear], lambda: scale)
        self.constraints = interpolation.outer_constraints
        self.penalty: Penalty | None = None

    def values_at(self, theta: Array) -> Array:
        """Return all values for theta, with zeros in the linear slots."""
        values = self._values.copy()
        values[self.nonlinear] = self.variables.to_values(theta)
        return values

    def solve(self, theta: Array, near: "OuterPoint | None" = None) -> "OuterPoint":
        """Solve the inner problem at theta. It needs no first guess, so `near` is ignored."""
        return OuterPoint(self, theta)

    def with_penalty(self, penalty: Penalty | None) -> "OuterProblem":
        """Return the view with this penalty for the outer constraints, or with none."""
        view = copy.copy(self)
        view.penalty = penalty
        return view

    def constraints_at(self, point: "OuterPoint") -> tuple[Array, Array]:
        """Return the outer constraints, and their Jacobian by theta."""
        excess, slopes = self.constraints.linearize(point.values)
        return excess, slopes[:, self.nonlinear] * self.variables.value_slopes(point.theta)


class OuterPoint:
    """The outer problem at theta. Making it is collective, and so is each derivative's first use.

    Attributes:
        objective: The outer problem.
        inner: The solution of the inner problem.
        values: All values, with that solution in the linear slots.
        value: The objective, with any penalty.
        signal: Twice the objective for a right-hand side of zero.
        round_off: The error in `value`.

    Raises:
        SolveError: If the residuals are not finite, or the inner problem is infeasible.
    """

    def __init__(self, objective: OuterProblem, theta: Array) -> None:
        interpolation = objective.interpolation
        self.objective = objective
        self.theta = theta
        self.signal = interpolation.signal
        self._interpolation = interpolation

        values = objective.values_at(theta)
        self._blocks_by_model = [
            residuals.affine(values, interpolation.is_linear, objective.is_fitted)
            for residuals in interpolation.residuals
        ]
        self._blocks = [block for blocks in self._blocks_by_model for block in blocks]
        self._gram = self._linear_hessian(len(values))
        self.inner = solve_inner(
            gram=self._gram,
            gradient_at=self._linear_gradient,
            values=values,
            linear=objective.linear,
            bounds=interpolation.box.bounds,
            constraints=interpolation.inner_constraints,
        )
        self.values = self.inner.values

        self._residuals_by_model = [
            [block.at(self.values) for block in blocks] for blocks in self._blocks_by_model
        ]
        local_squares = np.zeros(())
        for residuals in self._residuals_by_model:
            for residual in residuals:
                local_squares += residual @ residual
        squares = total(interpolation.comm, local_squares)

        penalty_value = 0.0
        self._penalty_gradient: Array | float = 0.0
        self._penalty_hessian: Array | float = 0.0
        if objective.penalty is not None:
            penalty = objective.penalty.at(self.values)
            penalty_value, self._penalty_gradient, self._penalty_hessian = penalty
        self.value = float(_finite(squares + objective.ridge @ self.values**2)) / 2 + penalty_value
        # A residual is a difference of numbers as large as the data, and has their round-off.
        self.round_off = _ROUND_OFF * (abs(self.value) + float(np.sqrt(squares * self.signal)))

    # Derivatives by theta

    @cached_property
    def gradient(self) -> Array:
        """The gradient by theta."""
        gradient, _ = self._lagrangian_derivatives
        value_slopes = self.objective.variables.value_slopes(self.theta)
        return np.asarray(gradient[self.objective.nonlinear] * value_slopes)

    @cached_property
    def gauss_newton(self) -> Array:
        """The Hessian by theta, without the curvature of the residuals and of the log scales."""
        _, matrix = self._lagrangian_derivatives
        return self._reduced_to_theta(matrix)

    @cached_property
    def hessian(self) -> Array:
        """The exact Hessian by theta."""
        # Where phi = exp(theta), the chain rule adds the gradient to the diagonal.
        from_logs = np.diag(np.where(self.objective.variables.log, self.gradient, 0.0))
        return np.asarray(self._reduced_to_theta(self.lagrangian_hessian) + from_logs)

    def _reduced_to_theta(self, matrix: Array) -> Array:
        """Eliminate p from a Hessian of the Lagrangian, and change from phi to theta."""
        reduced = self.inner.reduced_hessian(matrix, self.objective.nonlinear)
        value_slopes = self.objective.variables.value_slopes(self.theta)
        return reduced * np.outer(value_slopes, value_slopes)

    # Derivatives by all values

    def _linear_hessian(self, num_values: int) -> Array:
        """The Hessian of the inner objective, which is zero outside the linear slots."""
        gram = np.zeros((num_values, num_values))
        for block in self._blocks:
            jacobian = block.jacobian
            gram[np.ix_(jacobian.slots, jacobian.slots)] += jacobian.slopes @ jacobian.slopes.T
        return self._total(gram) + np.diag(self.objective.ridge)

    def _linear_gradient(self, values: Array) -> Array:
        """The gradient of the inner objective, at the linear entries of `values`."""
        gradient = np.zeros(len(values))
        for block in self._blocks:
            gradient[block.jacobian.slots] += block.jacobian.slopes @ block.at(values)
        return self._total(gradient) + self.objective.ridge * values

    @cached_property
    def _lagrangian_derivatives(self) -> tuple[Array, Array]:
        """The gradient of L, valid in the nonlinear slots, and its Gauss-Newton matrix in all."""
        size = len(self.values)
        gradient = np.zeros(size)
        nonlinear_part = np.zeros((size, size))
        mixed_part = np.zeros((size, size))
        for model_residuals, blocks, residuals in zip(
            self._interpolation.residuals,
            self._blocks_by_model,
            self._residuals_by_model,
            strict=True,
        ):
            jacobians = model_residuals.nonlinear_jacobian(
                self.values, self._interpolation.is_linear, self.objective.is_fitted
            )
            for by_phi, block, residual in zip(jacobians, blocks, residuals, strict=True):
                by_p = block.jacobian
                slots = by_phi.slots
                gradient[slots] += by_phi.slopes @ residual
                nonlinear_part[np.ix_(slots, slots)] += by_phi.slopes @ by_phi.slopes.T
                mixed_part[np.ix_(slots, by_p.slots)] += by_phi.slopes @ by_p.slopes.T

        gradient = self._total(gradient) + self.inner.multipliers @ self.inner.constraint_jacobian
        matrix = self._total(nonlinear_part + mixed_part + mixed_part.T) + self._gram
        matrix += self.inner.constraint_curvature
        return gradient + self._penalty_gradient, matrix + self._penalty_hessian

    @cached_property
    def lagrangian_hessian(self) -> Array:
        """The exact Hessian of L, of shape (values, values)."""
        pairs = zip(self._interpolation.residuals, self._residuals_by_model, strict=True)
        curvatures = [
            model_residuals.curvature(self.values, residuals)
            for model_residuals, residuals in pairs
        ]
        _, gauss_newton = self._lagrangian_derivatives
        return np.asarray(gauss_newton + self._total(np.sum(curvatures, axis=0)))

    def _total(self, local: Array) -> Array:
        """Sum over the ranks. The check follows the sum, so that all ranks fail together."""
        return _finite(total(self._interpolation.comm, local))


def _finite(array: Array) -> Array:
    if not np.isfinite(array).all():
        raise SolveError("the right-hand side is not finite along the splines")
    return array
