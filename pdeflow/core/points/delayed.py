"""`Delayed`: the state of an ODE at an earlier time."""

import ufl
from dolfinx import fem

from pdeflow.core.fixed_attributes import FixedAttributes
from pdeflow.core.points.input import Input
from pdeflow.core.points.mesh import is_point_mesh
from pdeflow.core.symbolic.expressions import as_expression, terminals
from pdeflow.errors import InputError


# FFCx follows only the first base of a term's class, so the UFL class comes first.
class Delayed(ufl.Constant, FixedAttributes):  # type: ignore[misc]
    """The earlier state x(t - delay), as a UFL term for the right-hand side of an `ODE`.

    It has the shape of `x`, so one delayed component is `Delayed(x, delay)[i]`. Before the initial
    time the state is the model's `history`. No step of the integration is longer than the shortest
    delay.

    Args:
        x: The whole state of the model, a function on a `point_mesh`.
        delay: A positive number in the model's unit of time, or a scalar UFL expression of
            parameters and `per_experiment` terms. Give an unknown delay `log=True` or a lower
            bound, since the model is undefined unless it is positive.

    Attributes:
        state: The function `x`.
        delay: The delay as a UFL expression.

    Raises:
        InputError: If `x` is not a whole state on a point mesh, or the delay is no scalar, or it
            holds the state, an `Input` or another `Delayed`.

    Example:
        The delayed logistic equation, with an unknown delay::

            tau = pdeflow.Parameter(mesh, "tau", 1.0, log=True)
            model = pdeflow.ODE(x * (1 - pdeflow.Delayed(x, tau)), x, initial=0.1)
    """

    def __init__(self, x: fem.Function, delay: object) -> None:
        if not isinstance(x, fem.Function) or not is_point_mesh(x.function_space.mesh):
            raise InputError("Delayed takes the whole state of an ODE; write Delayed(x, delay)[i]")
        super().__init__(x.function_space.mesh, x.ufl_shape)
        self.state = x
        self.delay = as_expression(delay, "a delay")
        varies = any(
            isinstance(leaf, Input | Delayed) or leaf is x for leaf in terminals(self.delay)
        )
        if self.delay.ufl_shape or varies:
            raise InputError("a delay is one number that does not change with the time or state")
