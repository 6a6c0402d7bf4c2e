"""Inspection, construction and differentiation of UFL expressions, and the quadrature of forms.

An expression or a form is called *expanded* once it has been through `expand`. It is then written
with a few operations in index notation, and its gradients are of terminals only.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.map_integrands import map_integrands
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.replace import Replacer
from ufl.corealg.map_dag import map_expr_dag, map_expr_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from pdeflow.core.arrays import as_floats
from pdeflow.core.frames import is_frame
from pdeflow.errors import InputError

type Expr = ufl.core.expr.Expr
type Symbolic = Expr | ufl.Form

# What `off_zero` adds to the base of a power. It is lost in the rounding of any base of ordinary
# size, and yet its inverse square, which a second derivative may hold, does not overflow.
_BASE_OFFSET = 1e-150

# A chain of about 150 sums exhausts Python's stack in UFL's derivatives.
_MAX_CHAIN = 40


# Inspection


def nodes(symbolic: Symbolic) -> list[Expr]:
    """Return every subexpression of an expression or a form."""
    return [node for root in roots_of(symbolic) for node in unique_pre_traversal(root)]


def terminals(symbolic: Symbolic) -> set[Expr]:
    """Return the leaves of an expression or a form."""
    return {leaf for root in roots_of(symbolic) for leaf in traverse_unique_terminals(root)}


def holds_slopes(symbolic: Symbolic, function: Expr) -> bool:
    """Whether an expression or a form holds a function's derivatives or jumps."""
    kinds = ufl.classes.Grad | ufl.classes.Restricted
    found = (node for node in nodes(expand(symbolic)) if isinstance(node, kinds))
    return any(function in terminals(node) for node in found)


def is_uniform(expression: Expr) -> bool:
    """Whether an expression is the same all over a mesh of cells."""
    spatial = ufl.Coefficient | ufl.classes.GeometricQuantity
    return not any(isinstance(leaf, spatial) for leaf in terminals(expression))


def roots_of(symbolic: Symbolic) -> list[Expr]:
    """Return the integrands of a form, or an expression by itself."""
    if isinstance(symbolic, ufl.Form):
        return [integral.integrand() for integral in symbolic.integrals()]
    return [symbolic]


# Construction


def as_expression(value: object, what: str) -> Expr:
    """Convert what a user passed to a UFL expression.

    Args:
        value: An expression, a number, or an array, a frame or a nested sequence of either.
        what: What messages call the value, such as "the initial state".

    Raises:
        InputError: If the value is of another type, is ragged or empty, or holds a number that is
            not finite, a test function or a trial function.
    """
    if is_frame(value):
        value = as_floats(value, what)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()

    if isinstance(value, list | tuple):
        entries = [as_expression(entry, what) for entry in value]
        shapes = {entry.ufl_shape for entry in entries}
        if len(shapes) != 1:
            raise InputError(f"{what} must have entries, all of one shape")
        return ufl.as_tensor(entries)

    if isinstance(value, float) and not np.isfinite(value):
        raise InputError(f"{what} holds {value}, which is not a finite number")
    if not isinstance(value, int | float | ufl.core.expr.Expr):
        raise InputError(f"{what} must be a UFL expression, not {type(value).__name__}")
    expression = ufl.as_ufl(value)
    if any(isinstance(leaf, ufl.Argument) for leaf in terminals(expression)):
        raise InputError(f"{what} cannot hold a test or trial function")
    return with_balanced_sums(expression)


def sum_of(terms: Sequence[Expr]) -> Expr:
    """Add one or more terms. Many form a balanced tree, since UFL recurses down a chain."""
    if len(terms) <= _MAX_CHAIN:
        return sum(terms[1:], terms[0])
    half = len(terms) // 2
    return sum_of(terms[:half]) + sum_of(terms[half:])


def with_balanced_sums(expression: Expr) -> Expr:
    """Rewrite each long sum, as Python's `sum` makes them, by `sum_of`."""
    replacements: dict[Expr, Expr] = {}
    within: set[Expr] = set()
    for node in nodes(expression):
        if not isinstance(node, ufl.classes.Sum) or node in within:
            continue
        terms = []
        pending = [node]
        while pending:
            part = pending.pop()
            if isinstance(part, ufl.classes.Sum):
                within.add(part)
                pending += part.ufl_operands
            else:
                terms.append(part)
        if len(terms) > _MAX_CHAIN:
            replacements[node] = sum_of(terms)
    return ufl.replace(expression, replacements) if replacements else expression


def replaced(expressions: Sequence[Expr], stand_ins: Mapping[Expr, Expr]) -> list[Expr]:
    """Apply `ufl.replace` to many expanded expressions, and only once to what they share."""
    return list(map_expr_dags(Replacer(stand_ins), [ufl.as_ufl(each) for each in expressions]))


def components(expression: Expr) -> list[Expr]:
    """Return the scalar entries of an expression, in row-major order."""
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def tensor(entries: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    """Arrange scalars in row-major order into a shape, which is the inverse of `components`."""
    if not shape:
        return entries[0]
    row_count = shape[0]
    row_size = len(entries) // row_count
    rows = [entries[row * row_size : (row + 1) * row_size] for row in range(row_count)]
    return ufl.as_tensor([tensor(row, shape[1:]) for row in rows])


def broadcast(expression: Expr, shape: tuple[int, ...], what: str) -> Expr:
    """Give an expression the value shape of a space, by repeating it if it is a scalar.

    Raises:
        InputError: If it has another shape. The message calls the expression `what`.
    """
    if not expression.ufl_shape:
        entry_count = int(np.prod(shape))
        return tensor([expression] * entry_count, shape)
    if expression.ufl_shape != shape:
        raise InputError(f"{what} has the shape {expression.ufl_shape}, but its space has {shape}")
    return expression


# Differentiation


def expand(symbolic: Symbolic) -> Symbolic:
    """Rewrite an expression or a form in index notation, with every derivative carried out.

    Complex conjugates and the wrappers of `ufl.variable` are removed too. They change no value
    here, but would hide sums and products from the analysis of linearity.
    """
    expanded = remove_complex_nodes(expand_derivatives(symbolic))
    return map_integrands(lambda integrand: map_expr_dag(_VariableRemover(), integrand), expanded)


class _VariableRemover(MultiFunction):  # type: ignore[misc]
    """Replaces each `ufl.variable` by the expression that it labels."""

    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Expr, expression: Expr, label: Expr) -> Expr:
        return expression


def partial(expression: Expr, symbol: ufl.Constant) -> Expr:
    """Return the expanded derivative of an expression with respect to a scalar constant."""
    if symbol not in terminals(expression):
        return ufl.classes.Zero(expression.ufl_shape)
    # `ufl.derivative` refuses a constant, but `ufl.diff` takes a variable that stands for one.
    variable = ufl.variable(symbol)
    in_variable = ufl.replace(expression, {symbol: variable})
    return expand(ufl.diff(in_variable, variable))


def directional_derivative(
    expression: Expr, symbols: Sequence[ufl.Constant], direction: Sequence[Expr]
) -> Expr:
    """Return the directional derivative of an expression with respect to scalar constants.

    It is the sum over i of `partial(expression, symbols[i]) * direction[i]`.
    """
    pairs = zip(symbols, direction, strict=True)
    terms = [partial(expression, symbol) * change for symbol, change in pairs]
    return sum_of([ufl.classes.Zero(expression.ufl_shape), *terms])


def off_zero(expression: Expr) -> Expr:
    """Move the bases of an expression's powers and square roots just off zero.

    The derivative of `x**n` with respect to n is `x**n * log(x)`. At x = 0 its limit is zero, but
    it evaluates to NaN. The derivative of `sqrt(x)` is infinite there. Powers whose exponent is a
    literal whole number have neither trouble, and are left alone.
    """
    return map_expr_dag(_BaseShifter(), expression)


class _BaseShifter(MultiFunction):  # type: ignore[misc]
    """Adds `_BASE_OFFSET` to the bases of powers, as `off_zero` describes."""

    expr = MultiFunction.reuse_if_untouched

    def power(self, _: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, ufl.classes.ScalarValue) and float(exponent).is_integer():
            return base**exponent
        return (base + _BASE_OFFSET) ** exponent

    def sqrt(self, _: Expr, operand: Expr) -> Expr:
        return ufl.sqrt(operand + _BASE_OFFSET)


# Forms


def map_integrals(form: ufl.Form, integrand_of: Callable[[ufl.Integral], Expr]) -> ufl.Form:
    """Give each integral of a form the integrand `integrand_of(integral)`, and drop the zeros."""
    integrals = []
    for integral in form.integrals():
        mapped = integral.reconstruct(integrand_of(integral))
        if not isinstance(mapped.integrand(), ufl.classes.Zero):
            integrals.append(mapped)
    return ufl.Form(integrals)


def with_shared_tags(form: ufl.Form) -> ufl.Form:
    """Put the mesh tags that a form has for a type of integral on all its integrals of that type.

    A plain `dx(1)` takes the tags of the other integrals, and must keep them in any part of the
    form. Moreover DOLFINx reads them from the first integral of each type, even if that has none.

    Raises:
        InputError: If integrals of one type have different sets of tags.
    """
    tags_by_type: dict[str, object] = {}
    for integral in form.integrals():
        integral_type = integral.integral_type()
        tags = integral.subdomain_data()
        if tags is None:
            continue
        first_tags = tags_by_type.setdefault(integral_type, tags)
        if tags is not first_tags:
            raise InputError(
                f"the {integral_type.replace('_', ' ')} integrals of a form use two sets of mesh "
                "tags; DOLFINx takes one, so merge them"
            )

    tagged = [
        integral.reconstruct(subdomain_data=tags_by_type.get(integral.integral_type()))
        for integral in form.integrals()
    ]
    return ufl.Form(tagged)


def discretize(form: ufl.Form) -> ufl.Form:
    """Expand a form, and write out its quadrature degrees as FFCx would estimate them.

    Left to the estimate, each derivative of the form would get a rule of its own, and so belong to
    a slightly different discrete problem. A degree that the user has set is kept.
    """
    integrals = expand(with_shared_tags(form)).integrals()

    # Integrals over the same measure are compiled as one, at the highest degree among them.
    degrees: dict[str, int] = {}
    for integral in integrals:
        measure = _measure_key(integral)
        degrees[measure] = max(_estimated_degree(integral), degrees.get(measure, 0))

    discretized = []
    for integral in integrals:
        estimate = {"quadrature_degree": degrees[_measure_key(integral)]}
        discretized.append(integral.reconstruct(metadata=estimate | integral.metadata()))
    return ufl.Form(discretized)


def _measure_key(integral: ufl.Integral) -> str:
    """Return a key that integrals over the same measure share. As text, it can hold a dict."""
    return repr((integral.integral_type(), integral.subdomain_id(), integral.metadata()))


def _estimated_degree(integral: ufl.Integral) -> int:
    """Estimate the polynomial degree of an integrand, pulled back to the reference cell."""
    # UFL may give a tuple of degrees, one for each direction of a tensor-product cell.
    integrand_degree = np.max(estimate_total_polynomial_degree(integral.integrand()))
    _, scaling_degree = compute_integrand_scaling_factor(integral)
    return int(integrand_degree + np.max(scaling_degree))
