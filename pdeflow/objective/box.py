"""`Box`: the change of variables between the user's units and those in which methods search.

Each component of theta is a value p, or log p on a log scale, and lies between two bounds.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from pdeflow.core.arrays import Array, Mask


class Box:
    """Converts between theta and flat vectors in the user's units.

    Args:
        bounds: The lower and the upper bounds in the user's units, of shape (2, variables).
        log: Which components of theta are logarithms.
        start: Gives the present start, which the user may change, in the user's units.

    Attributes:
        lower, upper: The bounds on theta.
        fixed: Which variables the user has declared to be known. Their bounds meet.
        size: The number of variables on this rank.
        is_dense: Whether the variables are so few that dense matrices of their size are cheap.
    """

    is_dense = True

    def __init__(self, bounds: Array, log: Mask, start: Callable[[], Array]) -> None:
        self.bounds = np.where(log, np.maximum(bounds, 0.0), bounds)
        self.log = log
        self.size = len(log)
        self.fixed: Mask = np.zeros(self.size, dtype=bool)
        self._start = start
        with np.errstate(divide="ignore"):  # the logarithm of the bound 0 is -inf
            self.lower = self.to_theta(self.bounds[0])
            self.upper = self.to_theta(self.bounds[1])
        # These two keep the declared bounds when a variable is held.
        self._declared = self.lower.copy(), self.upper.copy()
        self._width = self.upper - self.lower

    @property
    def scale(self) -> Array:
        """A typical change of each variable: 1 for a logarithm, else from its start or bounds."""
        if self.log.all():  # reading the start would take as long as a small solve
            return np.ones(len(self.log))
        start = np.abs(self._start())
        from_start = np.minimum(start, self._width)
        from_bounds = np.where(np.isfinite(self._width), self._width, 1.0)
        return np.where(self.log, 1.0, np.where(start > 0, from_start, from_bounds))

    def scale_at(self, theta: Array) -> Array:
        """`scale`, which on a linear scale grows with a variable that has outgrown it."""
        return np.where(self.log, 1.0, np.maximum(self.scale, np.abs(theta)))

    def dot(self, left: Array, right: Array) -> float:
        """The Euclidean product of two vectors of variables."""
        return float(left @ right)

    def largest_changes(self, slopes: Array, sizes: Array) -> Array:
        """How much each row of some slopes changes at most, as the variables change by sizes."""
        return np.array([self.dot(np.abs(row), sizes) for row in slopes])

    def holding(self, index: int, theta: Array) -> Self:
        """A copy in which both bounds of one variable meet at its place in theta."""
        return self._with_bounds_at(np.arange(self.size) == index, theta, self.to_values(theta))

    def with_fixed(self, which: Mask, values: Array) -> Self:
        """A copy in which some variables are known to have their entries of `values`."""
        box = self._with_bounds_at(which, self.to_theta(values), values)
        box.fixed = self.fixed | which
        box._declared = box.lower, box.upper
        return box

    def _with_bounds_at(self, which: Mask, theta: Array, values: Array) -> Self:
        box = copy.copy(self)
        box.bounds = np.where(which, values, self.bounds)
        box.lower = np.where(which, theta, self.lower)
        box.upper = np.where(which, theta, self.upper)
        return box

    def room(self, theta: Array) -> tuple[Array, Array]:
        """How far each variable may fall and rise within its declared bounds, held or not."""
        lower, upper = self._declared
        return theta - lower, upper - theta

    def on_bound(self, theta: Array) -> Mask:
        """Which variables lie on a bound, apart from those that are fixed."""
        return ((theta <= self.lower) | (theta >= self.upper)) & ~self.fixed

    def blocks(self, theta: Array, step: Array) -> Mask:
        """Which variables a step would take out of their bounds at once."""
        return ((theta <= self.lower) & (step < 0)) | ((theta >= self.upper) & (step > 0))

    def free(self, theta: Array, gradient: Array) -> Mask:
        """Which variables have room to move, and are not pressed against a bound."""
        return ~self.blocks(theta, -gradient) & (self.lower < self.upper)

    def to_theta(self, values: Array) -> Array:
        """The variables theta, from values in the user's units."""
        return np.log(values, out=np.array(values), where=self.log)

    def to_values(self, theta: Array) -> Array:
        """The values in the user's units, from theta."""
        values = np.exp(theta, out=np.array(theta), where=self.log)
        # exp(log(bound)) may lie beyond the bound, where a model may be undefined.
        lower, upper = self.bounds
        np.copyto(values, upper, where=theta == self.upper)
        np.copyto(values, lower, where=theta == self.lower)
        return values

    def value_slopes(self, theta: Array) -> Array:
        """The derivative of `to_values`, component by component."""
        return np.exp(theta, out=np.ones_like(theta), where=self.log)
