"""Picks the functions of the time out of forms and expressions.

A node of the UFL tells which function is worth a search:

    node                              function     which shows
    a < b, or another comparison      a - b        a jump at its roots
    min(a, b), max(a, b)              a - b        a kink at its roots
    abs(a)                            a            a kink at its roots
    exp(a), sin(a), a**0.5, ...       the node     forcing, which may vary fast
    tanh(a), exp(a), a**2, ...        a            the centre of a step or a bell at its roots

Only functions that hold no state count, since the others are not known before the solve.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from pdeflow.core.arrays import Array
from pdeflow.core.points.delayed import Delayed
from pdeflow.core.points.input import Input
from pdeflow.core.points.mesh import is_point_mesh
from pdeflow.core.symbolic.expressions import Expr, Symbolic, is_uniform, nodes, roots_of, terminals
from pdeflow.core.symbolic.linearity import are_affine, comparisons
from pdeflow.core.unknowns.field import has_times
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.models.switches.probes import can_probe

# A square or a cube varies no faster than its base does, so it is not forcing by itself.
_LOW_EXPONENTS = (2, 3)

# Smooth steps and bells are written with these, and have their middle where the operand is zero.
_CENTRED_NODES = (classes.Tanh, classes.Erf, classes.Atan, classes.Exp, classes.Cosh, classes.Power)

# These nodes have no numerical value, so they cannot be sampled.
_NON_NUMERIC_NODES = (classes.Condition, classes.MultiIndex, classes.Label)


@dataclass(frozen=True)
class TimeFunctions:
    """The scalars in some UFL that hold the time or an input, and no state.

    Attributes:
        jumps: Functions at whose roots a condition changes sides, at the same time everywhere.
        switching: The `jumps`, and the functions at whose roots `abs`, `min` or `max` has a kink.
        fronts: Switching functions that vary in space, so that each place has its own root.
        forcing: Smooth functions that may vary on a scale of time of their own.
        centres: Functions at whose roots the forcing may have the middle of a step or a bell.
        drives: The largest expressions of the time alone that hold some forcing.
        known_drives: The largest such expressions that hold no unknown, through which alone the
            forcing acts. There are none if some forcing holds an unknown, or on a mesh of cells.
        vary_in_space: Whether any front, forcing or centre varies in space.
        knots: The times of the inputs and the fields, in increasing order.
    """

    jumps: list[Expr]
    switching: list[Expr]
    fronts: list[Expr]
    forcing: list[Expr]
    centres: list[Expr]
    drives: list[Expr]
    known_drives: list[Expr]
    vary_in_space: bool
    knots: Array


def time_functions(
    sources: Iterable[Symbolic], mesh: Mesh, state: fem.Function, time: fem.Constant | None
) -> TimeFunctions:
    """Collect the functions of the time in the forms and expressions of a model or a term."""
    select = _Selector(mesh, state, time)
    sources = list(sources)
    all_nodes = [node for source in sources for node in nodes(source)]

    jumps = select.of_time(map(difference, comparisons(all_nodes)))
    switching = select.of_time([*jumps, *map(_kink_function, all_nodes)])
    fronts = select.scannable(function for function in switching if not select.is_uniform(function))
    forcing = select.scannable(filter(_is_curved, all_nodes))
    centres = select.scannable(map(_centre_function, all_nodes))
    input_times = [node.times for node in all_nodes if isinstance(node, Input) or has_times(node)]

    return TimeFunctions(
        jumps=list(filter(select.is_uniform, jumps)),
        switching=list(filter(select.is_uniform, switching)),
        fronts=fronts,
        forcing=forcing,
        centres=centres,
        drives=_drives(all_nodes, set(forcing), select),
        known_drives=_known_drives(sources, set(forcing), select),
        vary_in_space=not all(map(select.is_uniform, [*fronts, *forcing, *centres])),
        knots=np.unique(np.concatenate([np.zeros(0), *input_times])),
    )


def holds_unknowns(function: Expr) -> bool:
    """Whether a function holds a parameter, or an input whose values are a parameter."""
    leaves = (getattr(leaf, "parameter", leaf) for leaf in terminals(function))
    return any(isinstance(leaf, Parameter) for leaf in leaves)


def affine_exponents(forcing: Sequence[Expr], time: fem.Constant | None) -> list[Expr]:
    """The exponents a + b t, if each forcing function is exp(a + b t); and otherwise none."""
    if not all(isinstance(function, classes.Exp) for function in forcing):
        return []
    exponents = [function.ufl_operands[0] for function in forcing]
    leaves = set().union(*map(terminals, exponents))
    has_input = any(isinstance(leaf, Input) for leaf in leaves)
    return exponents if not has_input and are_affine(exponents, time) else []


def difference(node: Expr) -> Expr:
    """The left operand less the right one, of a comparison, a `min` or a `max`."""
    left, right = node.ufl_operands
    return left - right


@dataclass(frozen=True, eq=False)
class _Selector:
    """Sorts expressions by how they depend on the time, the state and the place."""

    mesh: Mesh
    state: fem.Function
    time: fem.Constant | None

    def of_time(self, candidates: Iterable[Expr | None]) -> list[Expr]:
        """The distinct scalars that hold the time or an input and no state, in the given order."""
        distinct = dict.fromkeys(function for function in candidates if function is not None)
        return list(filter(self._is_of_time, distinct))

    def scannable(self, candidates: Iterable[Expr | None]) -> list[Expr]:
        """The functions of the time itself that can be sampled, if need be at probes."""
        selected = []
        for function in self.of_time(candidates):
            if self.time not in terminals(function):
                continue
            if self.is_uniform(function) or can_probe(function):
                selected.append(function)
        return selected

    def is_uniform(self, function: Expr) -> bool:
        """Whether a function is the same at all places. A point mesh has experiments instead."""
        return is_point_mesh(self.mesh) or is_uniform(function)

    def _is_of_time(self, function: Expr) -> bool:
        if function.ufl_shape or function.ufl_free_indices:
            return False
        leaves = terminals(function)
        holds_time = any(leaf is self.time or isinstance(leaf, Input) for leaf in leaves)
        needs_solution = any(
            leaf is self.state or isinstance(leaf, classes.Argument | Delayed) for leaf in leaves
        )
        return holds_time and not needs_solution


def _drives(all_nodes: list[Expr], forcing: set[Expr], select: _Selector) -> list[Expr]:
    """The uniform functions of the time that hold some forcing and are not part of another."""
    if not forcing:
        return []
    numeric = (node for node in all_nodes if not isinstance(node, _NON_NUMERIC_NODES))
    uniform = filter(select.is_uniform, select.of_time(numeric))
    forced = [function for function in uniform if not forcing.isdisjoint(nodes(function))]
    # The first of an expression's nodes is the expression itself.
    parts = {node for function in forced for node in nodes(function)[1:]}
    return [function for function in forced if function not in parts]


def _known_drives(sources: list[Symbolic], forcing: set[Expr], select: _Selector) -> list[Expr]:
    """Descend from the top of each source to the first known functions that hold some forcing."""
    if not forcing or not is_point_mesh(select.mesh) or any(map(holds_unknowns, forcing)):
        return []
    drives = []
    pending = [root for source in sources for root in roots_of(source)]
    seen = set(pending)
    while pending:
        node = pending.pop()
        if forcing.isdisjoint(nodes(node)):
            continue
        is_numeric = not isinstance(node, _NON_NUMERIC_NODES)
        if is_numeric and select.of_time([node]) and not holds_unknowns(node):
            drives.append(node)
            continue
        operands = [operand for operand in dict.fromkeys(node.ufl_operands) if operand not in seen]
        seen.update(operands)
        pending += operands
    return drives


def _is_curved(node: Expr) -> bool:
    """Whether a node may vary on a scale of time of its own, as no low polynomial does."""
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        is_low = isinstance(exponent, classes.ScalarValue) and float(exponent) in _LOW_EXPONENTS
        return not is_low
    if isinstance(node, classes.Division):
        # A nonlinear denominator may make a bell, as in 1 / (1 + t**2).
        denominator = node.ufl_operands[1]
        return any(isinstance(part, classes.Power | classes.Product) for part in nodes(denominator))
    return isinstance(node, classes.MathFunction | classes.BesselFunction)


def _kink_function(node: Expr) -> Expr | None:
    """The function at whose roots a node has a kink, if it has any."""
    if isinstance(node, classes.MinValue | classes.MaxValue):
        return difference(node)
    if isinstance(node, classes.Abs):
        return node.ufl_operands[0]
    return None


def _centre_function(node: Expr) -> Expr | None:
    """The function at whose roots a node may be the middle of a smooth step or a bell."""
    operands: Sequence[Expr] = node.ufl_operands
    is_square = isinstance(node, classes.Product) and operands[0] == operands[1]
    if is_square or isinstance(node, _CENTRED_NODES):
        return operands[0]
    return None
