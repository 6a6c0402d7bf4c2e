"""The loss of some data as a function of the *arguments* z of their law.

The arguments are the predictions y, which have the index 0, and then each parameter of the law.
Only those that *vary* with the unknowns have derivatives, and these are kept by their index.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.objective.noise.law import Noise, Triangle

type ByArgument = dict[int, Array]
"""An array for each argument that varies, with a row for each datum or one row for them all."""


class Loss(Protocol):
    """The negative log-likelihood j of some data, at one z. Nothing is collective."""

    @property
    def value(self) -> float:
        """The scalar j."""

    @property
    def slopes(self) -> ByArgument:
        """The derivatives of j, with a row for each datum."""

    def action(self, changes: ByArgument, exact: bool) -> ByArgument:
        """The Hessian of j, or else its Gauss-Newton matrix, times a change of z."""

    def matrix(self, jacobians: ByArgument) -> Array:
        """The Gauss-Newton matrix in some coordinates, from the derivatives of z by those."""


class IndependentLoss:
    """The `Loss` of independent data: the sum of their weights times the law's loss.

    Args:
        law: The law.
        z: Its arguments.
        data: The measured values.
        weights: The factor on each datum's loss.
        varied: The indices of the arguments that vary.
    """

    def __init__(
        self, law: Noise, z: Sequence[Array], data: Array, weights: Array, varied: Sequence[int]
    ) -> None:
        self._law = law
        self._at = (z[0], z[1:], data)
        self._weights = weights
        self._varied = varied
        self.value = float(weights @ law.loss(*self._at))

    @cached_property
    def slopes(self) -> ByArgument:
        slopes = self._law.slopes(*self._at)
        return {index: self._weights * slopes[index] for index in self._varied}

    @cached_property
    def _gauss_newton(self) -> Triangle:
        return self._law.gauss_newton(*self._at)

    @cached_property
    def _curvatures(self) -> Triangle:
        return self._law.curvatures(*self._at)

    def action(self, changes: ByArgument, exact: bool) -> ByArgument:
        triangle = self._curvatures if exact else self._gauss_newton
        return {
            row: self._weights
            * sum(_entry(triangle, row, column) * changes[column] for column in changes)
            for row in changes
        }

    def matrix(self, jacobians: ByArgument) -> Array:
        size = jacobians[0].shape[1]
        matrix = np.zeros((size, size))
        for row, left in jacobians.items():
            for column, right in jacobians.items():
                entry = _entry(self._gauss_newton, row, column)
                if column <= row and not _vanishes(entry):
                    part = _weighted_product(left, self._weights * entry, right)
                    matrix += part if column == row else part + part.T
        return matrix


def chained(slopes: ByArgument, jacobians: ByArgument) -> Array:
    """The gradient in some coordinates, from the slopes by z and the derivatives of z by those."""
    parts = [_row_sum(slopes[index], jacobian) for index, jacobian in jacobians.items()]
    return np.asarray(np.sum(parts, axis=0))


def _row_sum(weights: Array, jacobian: Array) -> Array:
    """The weighted sum of a Jacobian's rows, of which one may serve for all data."""
    return weights.sum() * jacobian[0] if len(jacobian) == 1 else weights @ jacobian


def _weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """left^T diag(weights) right, without repeating a row that serves for all data."""
    if len(left) == 1:
        return np.outer(left[0], _row_sum(weights, right))
    if len(right) == 1:
        return np.outer(weights @ left, right[0])
    return (left.T * weights) @ right


def _entry(triangle: Triangle, row: int, column: int) -> Array | float:
    return triangle[row][column] if column <= row else triangle[column][row]


def _vanishes(entry: Array | float) -> bool:
    """Whether a law has given an entry as the number zero."""
    return not isinstance(entry, np.ndarray) and entry == 0
