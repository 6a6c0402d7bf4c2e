"""Tells when a quadrature rule is exact, so that any rule of a higher degree gives the same."""

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree

from pdeflow.core.symbolic.expressions import Expr, nodes, terminals

# With polynomials for operands, these give a polynomial whose degree UFL does not underestimate.
_POLYNOMIAL_OPERATIONS = (
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
    classes.SpatialCoordinate,
)


def with_least_exact_degree(integral: ufl.Integral) -> ufl.Integral:
    """Lower the quadrature degree of an expanded integral, as far as its value stays the same."""
    metadata = integral.metadata()
    mesh = integral.ufl_domain()
    has_default_rule = metadata.keys() == {"quadrature_degree"}
    has_affine_cells = mesh.topological_dimension > 0 and mesh.is_piecewise_linear_simplex_domain()
    integrand = integral.integrand()
    if not (has_default_rule and has_affine_cells and all(map(_is_polynomial, nodes(integrand)))):
        return integral
    degree = min(estimate_total_polynomial_degree(integrand), metadata["quadrature_degree"])
    return integral.reconstruct(metadata={"quadrature_degree": degree})


def _is_polynomial(node: Expr) -> bool:
    """Whether a node is a polynomial on each affine cell, provided that its operands are."""
    if isinstance(node, classes.FormArgument):
        return not node.ufl_element().has_custom_quadrature
    if isinstance(node, _POLYNOMIAL_OPERATIONS) or _is_cellwise_constant(node):
        return True
    if isinstance(node, classes.Division):
        _, denominator = node.ufl_operands
        return _is_cellwise_constant(denominator)
    if isinstance(node, classes.Power):
        _, exponent = node.ufl_operands
        return isinstance(exponent, classes.IntValue) and int(exponent) >= 0
    return False


def _is_cellwise_constant(expression: Expr) -> bool:
    leaves = (leaf for leaf in terminals(expression) if not isinstance(leaf, classes.MultiIndex))
    return all(leaf.is_cellwise_constant() for leaf in leaves)
