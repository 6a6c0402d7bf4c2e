"""An example's ODE in CasADi's symbols."""

from typing import Any

import casadi
import ufl
from ufl.corealg.traversal import unique_post_traversal

OPERATIONS = {
    ufl.classes.Sum: lambda a, b: a + b,
    ufl.classes.Product: lambda a, b: a * b,
    ufl.classes.Division: lambda a, b: a / b,
    ufl.classes.Power: lambda a, b: a**b,
    ufl.classes.Exp: casadi.exp,
}


def as_casadi(rates: Any) -> casadi.Function:
    """A model's right-hand side as f(x, parameters and known numbers)."""
    groups = rates.states, [*rates.active, *rates.passive]
    inputs = [casadi.SX.sym("input", len(group)) for group in groups]
    known = {
        s: each[i] for group, each in zip(groups, inputs, strict=True) for i, s in enumerate(group)
    }
    for node in (node for output in rates.outputs for node in unique_post_traversal(output)):
        if node not in known:
            operands = [known[each] for each in node.ufl_operands]
            known[node] = OPERATIONS[type(node)](*operands) if operands else float(node)
    return casadi.Function("f", inputs, [casadi.vertcat(*(known[each] for each in rates.outputs))])
