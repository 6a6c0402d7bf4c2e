"""`runge_kutta`: the step of a recurrence, from the right-hand side of an ODE."""

import ufl
from dolfinx import fem

from pdeflow.core.symbolic import Expr, as_expression, components, expand, tensor, terminals
from pdeflow.errors import InputError, unknown_name

STANDS_IN_STEP = "_pdeflow_stands_in_step"
"""The attribute that tells of a constant whether all stages of its last step took one value."""

# By order: how far each stage goes along the slope of the last, and the stages' weights.
_SCHEMES = {
    1: ((0.0,), (1.0,)),
    2: ((0.0, 1.0), (1 / 2, 1 / 2)),
    4: ((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}


def runge_kutta(
    rhs: object, x: fem.Function, dt: object, t: fem.Constant | None = None, order: int = 4
) -> Expr:
    """The state `dt` after `x` under dx/dt = rhs, by Euler's, Heun's or the classical method.

    A `Recurrence`'s inputs are held during the step. Pass `t` if the right-hand side holds it.
    """
    if order not in _SCHEMES:
        raise unknown_name("order", order, _SCHEMES)
    rate, size = expand(as_expression(rhs, "the right-hand side")), as_expression(dt, "dt")
    states, rates = components(x), components(rate)
    if len(rates) != len(states):
        shapes = rate.ufl_shape, x.ufl_shape
        raise InputError(
            f"the right-hand side has the shape {shapes[0]}, but the state has {shapes[1]}"
        )
    for leaf in terminals(rate):
        if isinstance(leaf, fem.Constant):  # only the model knows which of them is the time
            vars(leaf)[STANDS_IN_STEP] = order > 1 and leaf is not t
    slopes, result = rates, states
    for reach, weight in zip(*_SCHEMES[order], strict=True):
        if reach:
            stage = tensor(
                [a + reach * size * b for a, b in zip(states, slopes, strict=True)], x.ufl_shape
            )
            stand_ins = {x: stage} | ({} if t is None else {t: t + reach * size})
            slopes = [ufl.replace(each, stand_ins) for each in rates]
        result = [a + weight * size * b for a, b in zip(result, slopes, strict=True)]
    return tensor(result, x.ufl_shape)
