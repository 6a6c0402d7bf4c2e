"""Columns of the covariance beside fields, where the information F is known only by its products.

With the normals N of the active constraints and Y = F^-1 N', the covariance within them is

    F^-1 - Y (N Y)^-1 Y'.
"""

import math
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.methods.steps.krylov import KrylovModel
from pdeflow.objective.evaluation import Evaluation

# The relative residual of the Krylov solve for a column of the covariance. Few digits of a standard
# error matter, but the residual is measured by the prior, which may be far wider than that error.
COLUMN_ACCURACY = 1e-8


class ConstrainedInverse:
    """That covariance at an estimate. Every call is collective.

    Args:
        point: The estimate.
        normals: The rows N.

    Attributes:
        free: The variables that no bound holds. A caller may free more of them, in place.
    """

    def __init__(self, point: Evaluation, normals: Array) -> None:
        self._variables = point.objective.variables
        self._normals = normals
        self._krylov = KrylovModel(point.objective, point)
        if len(normals):  # the gradient alone then says nothing of which bounds hold
            self._krylov.free = ~self._variables.on_bound(point.theta) & ~self._variables.fixed
        self.free = self._krylov.free

    @cached_property
    def _responses(self) -> list[tuple[Array, float]]:
        """The columns of Y, each with the gain of its solve."""
        return [self._krylov.solve(row, accuracy=COLUMN_ACCURACY) for row in self._normals]

    def solve(self, gradient: Array) -> tuple[Array, float]:
        """Return the covariance times a gradient, and half its variance, which may be infinite."""
        if not len(self._normals):
            return self._krylov.solve(gradient, accuracy=COLUMN_ACCURACY)
        if not all(math.isfinite(gain) for _, gain in self._responses):
            return np.zeros_like(gradient), math.inf
        products = self._variables.products
        responses = [response for response, _ in self._responses]
        along = np.linalg.lstsq(products(responses, self._normals), products(responses, [gradient]))
        # The part along the normals goes first, so that no two large variances are subtracted.
        return self._krylov.solve(
            gradient - along[0][:, 0] @ self._normals, accuracy=COLUMN_ACCURACY
        )
