"""What a reduced-space method needs of a function to minimize.

`Objective` and its `Evaluation` are one such pair, and the outer problem of `BiLevel` is another.
Those two classes explain the members.
"""

from typing import Protocol, Self

from pdeflow.core.arrays import Array
from pdeflow.objective.box import Box
from pdeflow.objective.constraints import Constraints, Penalty


class Point(Protocol):
    """The function at theta. Members raise `SolveError` where they are undefined."""

    theta: Array
    values: Array

    @property
    def objective(self) -> "ObjectiveFunction[Self]": ...
    @property
    def value(self) -> float: ...
    @property
    def round_off(self) -> float: ...
    @property
    def signal(self) -> float: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def gauss_newton(self) -> Array: ...
    @property
    def hessian(self) -> Array: ...


class ObjectiveFunction[P: Point](Protocol):
    """A function of theta in a box, perhaps with constraints."""

    is_likelihood: bool
    resolution: float
    constraints: Constraints

    @property
    def variables(self) -> Box: ...
    def solve(self, theta: Array, near: P | None = None) -> P: ...
    def with_penalty(self, penalty: Penalty | None) -> "ObjectiveFunction[P]": ...
    def constraints_at(self, point: P) -> tuple[Array, Array]: ...
