"""How a form or an expression depends on a function, read from the operations that it holds.

A derivative cannot tell: that of sign(u), or of any condition on u, vanishes in UFL. So each node
is classified from the classes of its operands, from the leaves upward. Nothing is simplified on
the way, so that `u * u - u * u` counts as nonlinear.
"""

from collections.abc import Iterable

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from pdeflow.core.symbolic.expressions import Expr, Symbolic, nodes, terminals

# Degrees in the function. They are numbers so that those of a product's factors can be added.
_CONSTANT = 0
_AFFINE = 1
_NONLINEAR = 2

# The operations of an expanded form that are linear in all their operands taken together.
_LINEAR_OPERATIONS = (
    classes.ComponentTensor,
    classes.Grad,
    classes.Indexed,
    classes.IndexSum,
    classes.ListTensor,
    classes.Restricted,
    classes.Sum,
)


def is_affine(form: ufl.Form, function: ufl.Coefficient) -> bool:
    """Return whether an expanded form is a linear map of a function, plus a part without it."""
    return are_affine([integral.integrand() for integral in form.integrals()], function)


def are_affine(expressions: Iterable[Expr], terminal: Expr) -> bool:
    """Return whether each expression is a linear map of a terminal, plus a part without it."""
    degrees: dict[Expr, int] = {}
    for expression in expressions:
        for node in unique_post_traversal(expression):
            if node == terminal:
                degree = _AFFINE
            else:
                degree = _degree(node, [degrees[operand] for operand in node.ufl_operands])
            if degree >= _NONLINEAR:
                return False
            degrees[node] = degree
    return True


def _degree(node: Expr, operand_degrees: list[int]) -> int:
    """Return the degree of an operation whose operands are each constant or affine."""
    if all(degree == _CONSTANT for degree in operand_degrees):
        return _CONSTANT
    if isinstance(node, classes.Product):
        return sum(operand_degrees)
    if isinstance(node, _LINEAR_OPERATIONS):
        return _AFFINE
    if isinstance(node, classes.Division):
        _, denominator_degree = operand_degrees
        return _AFFINE if denominator_degree == _CONSTANT else _NONLINEAR
    if isinstance(node, classes.Conditional):
        condition_degree = operand_degrees[0]
        return _AFFINE if condition_degree == _CONSTANT else _NONLINEAR
    return _NONLINEAR


def vanishes_with(scalar: Expr, symbol: Expr) -> bool:
    """Return whether a scalar is zero wherever a symbol is, as far as its sums and products show.

    So `x * y + x**2` vanishes with x, but `sin(x)` is not seen to. An exponent is taken to be
    positive, and a denominator to be nonzero.
    """
    vanishes: dict[Expr, bool] = {}
    for node in unique_post_traversal(scalar):
        operand_vanishes = [vanishes[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Product):
            vanishes[node] = any(operand_vanishes)
        elif isinstance(node, classes.Sum):
            vanishes[node] = all(operand_vanishes)
        elif isinstance(node, classes.Division | classes.Power):
            # The numerator or the base decides.
            vanishes[node] = operand_vanishes[0]
        elif isinstance(node, classes.Conditional):
            # Both branches must vanish, whatever the condition.
            vanishes[node] = all(operand_vanishes[1:])
        else:
            vanishes[node] = isinstance(node, classes.Zero) or node == symbol
    return vanishes[scalar]


def comparisons(among: Iterable[Expr]) -> list[Expr]:
    """Pick out the nodes that compare two numbers, across which an expression may jump."""
    return [node for node in among if _is_comparison(node)]


def conditions_of(symbolic: Symbolic) -> list[set[Expr]]:
    """Return the terminals of each comparison in an expression or a form."""
    return [terminals(comparison) for comparison in comparisons(nodes(symbolic))]


def _is_comparison(node: Expr) -> bool:
    """Return whether a node is a condition on two numbers, and not on two other conditions."""
    is_logical = isinstance(node, classes.AndCondition | classes.OrCondition)
    return isinstance(node, classes.BinaryCondition) and not is_logical
