"""Tells a misfit from any other functional of a state.

The Gauss-Newton matrix leaves out the curvature of the state by the unknowns. For a misfit, such as
(u - target)**2, that part vanishes with the residual. For a compliance such as f u it is all there
is, and beside an energy such as k |grad u|**2 it is as large as the rest.
"""

from collections import Counter

import ufl
from ufl import classes

from pdeflow.core.symbolic.expressions import Expr, terminals

# A misfit stays one inside these, as a robust loss or a barrier has it.
_TRANSPARENT = (
    classes.Conj,
    classes.Real,
    classes.Restricted,
    classes.Variable,
    classes.IndexSum,
    classes.Sqrt,
    classes.Ln,
)


def is_sum_of_squares(form: ufl.Form, states: set[Expr], weights_exclude: set[Expr]) -> bool:
    """Whether all that a functional holds of some states is squares or barriers.

    Args:
        form: The functional, as the user wrote it.
        states: The states.
        weights_exclude: The unknowns. A square that is multiplied by one is no misfit.
    """

    def is_misfit(node: Expr) -> bool:
        if states.isdisjoint(terminals(node)):
            return True
        operands = node.ufl_operands
        if isinstance(node, classes.Sum):
            return all(map(is_misfit, operands))
        if isinstance(node, _TRANSPARENT):
            return is_misfit(operands[0])
        if isinstance(node, classes.Conditional):
            return all(map(is_misfit, operands[1:]))
        if isinstance(node, classes.Power):
            exponent = operands[1]
            is_even = isinstance(exponent, classes.ScalarValue) and float(exponent) % 2 == 0
            return is_even and float(exponent) > 0
        if isinstance(node, classes.Inner | classes.Dot):
            return bool(operands[0] == operands[1])
        if isinstance(node, classes.Product | classes.Division):
            return is_weighted_misfit(_factors(node))
        return isinstance(node, classes.Exp | classes.Cosh)

    def is_weighted_misfit(factors: Counter[Expr]) -> bool:
        # Equal factors make a square.
        single = [factor for factor, count in factors.items() if count % 2]
        varying = [factor for factor in single if not states.isdisjoint(terminals(factor))]
        weights = [factor for factor in single if states.isdisjoint(terminals(factor))]
        has_known_weights = all(weights_exclude.isdisjoint(terminals(each)) for each in weights)
        return has_known_weights and len(varying) <= 1 and all(map(is_misfit, varying))

    return all(is_misfit(integral.integrand()) for integral in form.integrals())


def _factors(node: Expr) -> Counter[Expr]:
    """The factors of a product, where a quotient has the inverse of its denominator as one."""
    if isinstance(node, classes.Product):
        left, right = node.ufl_operands
        return _factors(left) + _factors(right)
    if isinstance(node, classes.Division):
        numerator, denominator = node.ufl_operands
        return _factors(numerator) + Counter([denominator**-1])
    return Counter([node])
