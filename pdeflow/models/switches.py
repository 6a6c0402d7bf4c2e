"""The times at which a model or a term changes abruptly, so that steps and rules can respect them.

A *switch* is a change of sign of a function of the time: of the difference of the two sides of a
condition, `min` or `max`, or of the argument of `abs`. If that function f holds parameters p, the
switch *moves*, at the rate  d(time)/dp = -f_p / f_t.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.linearity import comparisons
from pdeflow.core.parameter import Parameter, distinct, positions
from pdeflow.core.point_expressions import PointExpressions, Rows
from pdeflow.core.points import SAME_TIME, Delayed, Input, is_point_mesh
from pdeflow.core.symbolic import Expr, Symbolic, nodes, terminals
from pdeflow.models.roots import sign_changes

# Of the whole span. A step this short is still well posed, and a shift this small changes nothing.
_APART = 1e-9
# Switches that move alike to this tolerance are one switch, which is written twice.
_SAME_SLOPE = 1e-5
# Across a root, a function that changes this many times more than its rate explains has jumped.
_LEAP = 1e3
_NO_TIMES = np.zeros(0)


@dataclass(frozen=True)
class Moving:
    """The switches that move with the parameters, in order of time.

    Attributes:
        values: The parameters for which the times hold. Where a switch would meet another, they
            differ by a trifle from those given, so that each switch has a derivative of its own.
        slopes: The derivatives of the times by those parameters, one row each.
        margin: This far from a switch, an expression has its value from that side.
    """

    values: Array
    times: Array
    slopes: Array
    margin: float

    def merged(self) -> "Moving":
        """With only the first of the switches that are one."""
        is_new = np.diff(self.times, prepend=-np.inf) > self.margin
        return Moving(self.values, self.times[is_new], self.slopes[is_new], self.margin)


class Switches:
    """Those of some forms or expressions. Making it is collective, and using it is not.

    Functions that hold the state or vary in space have no single time, and are left out.

    Attributes:
        parameters: Those that the methods need values of.
        moves: Whether any switch moves.
        jump_moves: Whether that of a condition does, where the expression itself may jump.
    """

    def __init__(
        self,
        sources: Iterable[Symbolic],
        mesh: Mesh,
        state: fem.Function,
        time: fem.Constant | None,
    ) -> None:
        def is_timed(function: Expr) -> bool:
            leaves = terminals(function)
            varying = classes.GeometricQuantity | classes.Argument | Delayed
            if not is_point_mesh(mesh):
                varying |= fem.Function
            return (
                not (function.ufl_shape or function.ufl_free_indices)
                and any(leaf is time or isinstance(leaf, Input) for leaf in leaves)
                and not any(leaf is state or isinstance(leaf, varying) for leaf in leaves)
            )

        def timed(functions: Iterable[Expr]) -> list[Expr]:
            return list(filter(is_timed, dict.fromkeys(functions)))

        def compiled(functions: Iterable[Expr], rates: bool = False) -> PointExpressions:
            expressions = PointExpressions(mesh, list(functions), None, time)
            if rates:
                expressions.append_rates()
            if expressions.outputs:
                expressions.compile()
            return expressions

        every_node = [node for source in sources for node in nodes(source)]
        jumps = timed(_difference(each) for each in comparisons(every_node))
        sharp = timed([*jumps, *filter(_is_given, map(_kink, every_node))])
        smooth = timed(filter(_is_given, map(_centre, every_node)))
        self._known = compiled(each for each in sharp if not _holds_unknowns(each))
        self._moving = compiled(filter(_holds_unknowns, sharp), rates=True)
        self._pulses = compiled(each for each in smooth if time in terminals(each))
        self.parameters = distinct([*self._moving.parameters, *self._pulses.parameters])
        self.moves = bool(self._moving.outputs)
        self.jump_moves = any(map(_holds_unknowns, jumps))
        self._moving_slots = positions(self._moving.parameters, self.parameters)
        self._pulse_slots = positions(self._pulses.parameters, self.parameters)
        knots = (node.times for node in every_node if isinstance(node, Input))
        self._knots = np.unique(np.concatenate([_NO_TIMES, *knots]))
        self._found: dict[tuple[PointExpressions, int, float, float], Array] = {}

    def forget(self) -> None:
        """Look again, because known data have changed."""
        self._found.clear()

    def known(self, start: float, end: float, experiment: int = 0) -> Array:
        """The times of the switches that stay, and of inputs, in one of this rank's experiments."""
        times = np.append(self._roots(self._known, _NO_TIMES, start, end, experiment), self._knots)
        return times[(start < times) & (times <= end + _gap(start, end))]

    def pulses(self, values: Array, start: float, end: float, experiment: int = 0) -> Array:
        """The centres of smooth pulses and steps, which a long time step could pass unseen."""
        times = self._roots(self._pulses, values[self._pulse_slots], start, end, experiment)
        gap = _gap(start, end)
        return times[(start + gap < times) & (times < end - gap)]

    def _roots(
        self, functions: PointExpressions, values: Array, start: float, end: float, experiment: int
    ) -> Array:
        key = functions, experiment, start, end
        if not functions.outputs or key in self._found:
            return self._found.get(key, _NO_TIMES)
        at = _evaluator(functions, values, experiment)
        beyond = end + _gap(start, end)
        times = sign_changes(lambda times: at(times).values, start, beyond, self._knots)[1]
        if not functions.parameters:
            self._found[key] = times
        return times

    def moving(
        self, values: Array, start: float, end: float, experiment: int = 0, stops: Array = _NO_TIMES
    ) -> Moving:
        """The switches that move; they are kept apart from each other and from the `stops`."""
        gap = _gap(start, end)
        if not self.moves or start == end:
            return Moving(values, _NO_TIMES, np.zeros((0, len(values))), gap / 8)
        known = self.known(start, end, experiment)
        times, slopes = self._moving_roots(values, start, end, experiment, known)
        fixed = np.unique(np.concatenate([known, stops, [start, end]]))
        if (is_tied := _ties(times, slopes, fixed, gap / 4)).any():
            inward = np.where(times < (start + end) / 2, gap, -gap)
            values = values + _nudge(slopes[is_tied], inward[is_tied])
            times, slopes = self._moving_roots(values, start, end, experiment, known)
        inside = (start < times) & (times < end)
        return Moving(values, times[inside], slopes[inside], gap / 8)

    def _moving_roots(
        self, values: Array, start: float, end: float, experiment: int, hints: Array
    ) -> tuple[Array, Array]:
        at, gap = _evaluator(self._moving, values[self._moving_slots], experiment), _gap(start, end)
        count = len(self._moving.outputs) // 2
        which, times = sign_changes(lambda t: at(t).values[:count], start - gap, end + gap, hints)
        rows, at_roots = np.arange(len(times)), at(times)
        rates = at_roots.values[count + which, rows]
        slopes = np.zeros((len(times), len(values)))
        slopes[:, self._moving_slots] = -at_roots.by_parameters()[which, rows]
        slopes /= np.where(rates == 0, np.inf, rates)[:, None]
        # A function may also jump across zero, at an input's time or at another switch.
        change = (at(times + gap / 8).values - at(times - gap / 8).values)[which, rows]
        crossings = np.flatnonzero(np.abs(change) <= _LEAP * np.abs(rates) * gap)
        order = crossings[np.argsort(times[crossings], kind="stable")]
        return times[order], slopes[order]


def _gap(start: float, end: float) -> float:
    """The least distance between switches that count as different."""
    return max(_APART * (end - start), 16 * SAME_TIME * max(abs(start), abs(end)))


def _evaluator(
    functions: PointExpressions, values: Array, experiment: int
) -> Callable[[Array], Rows]:
    def at(times: Array) -> Rows:
        no_state = np.zeros((0, len(times)))
        return functions.at(no_state, values, np.full(len(times), experiment), times)

    return at


def _distances(times: Array, others: Array) -> Array:
    """From each time to the nearest of some increasing others."""
    after = np.searchsorted(others, times)
    neighbours = others[np.clip([after - 1, after], 0, len(others) - 1)]
    return np.asarray(np.abs(neighbours - times).min(axis=0))


def _ties(times: Array, slopes: Array, fixed: Array, tolerance: float) -> Mask:
    """Which moving switches meet a fixed time, or a switch that moves in another way."""
    differ = ~np.isclose(slopes[1:], slopes[:-1], _SAME_SLOPE, 0).all(axis=1)
    meets_next = (np.diff(times) < tolerance) & differ
    is_tied = _distances(times, fixed) < tolerance
    is_tied[1:] |= meets_next
    is_tied[:-1] |= meets_next
    return np.asarray(is_tied & slopes.any(axis=1))


def _nudge(slopes: Array, shifts: Array) -> Array:
    """A change of the parameters that moves each of some switches by another few `shifts`."""
    nudge = np.zeros(slopes.shape[1])
    for rank, column in enumerate(np.flatnonzero(slopes.any(axis=0))):
        row = np.argmax(np.abs(slopes[:, column]))
        nudge[column] = np.sqrt(2.0) * (1 + rank) * shifts[row] / slopes[row, column]
    return nudge


def _holds_unknowns(function: Expr) -> bool:
    leaves = (getattr(leaf, "parameter", leaf) for leaf in terminals(function))
    return any(isinstance(each, Parameter) for each in leaves)


def _is_given(function: Expr | None) -> bool:
    return function is not None


def _difference(node: Expr) -> Expr:
    return node.ufl_operands[0] - node.ufl_operands[1]


def _kink(node: Expr) -> Expr | None:
    """The function at whose roots a node has a kink, if it has any."""
    if isinstance(node, classes.MinValue | classes.MaxValue):
        return _difference(node)
    return node.ufl_operands[0] if isinstance(node, classes.Abs) else None


def _centre(node: Expr) -> Expr | None:
    """The function at whose roots a node may be the middle of a smooth step or a bell."""
    operands: Sequence[Expr] = node.ufl_operands
    steps = classes.Tanh | classes.Erf | classes.Atan | classes.Exp | classes.Cosh
    is_square = isinstance(node, classes.Product) and operands[0] == operands[1]
    return operands[0] if is_square or isinstance(node, steps | classes.Power) else None


def forgiving(source: Symbolic, time: fem.Constant | None, start: float) -> Symbolic:
    """The same, but its conditions take a time within round-off of a switch as being on it.

    So `t >= 0.9` holds at 30 * 0.03, which is 0.8999999999999999.
    """
    if time is None or not any(time in terminals(each) for each in comparisons(nodes(source))):
        return source
    slack = SAME_TIME * (abs(time) + fem.Constant(time.ufl_domain(), abs(start)))
    return map_integrands(lambda each: map_expr_dag(_Forgiving(time, slack), each), source)


class _Forgiving(MultiFunction):  # type: ignore[misc]
    """Asks each condition on the time just before and just after it."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, time: fem.Constant, slack: Expr) -> None:
        super().__init__()
        self._time, self._slack = time, slack

    def binary_condition(self, node: Expr, *operands: Expr) -> Expr:
        node = self.reuse_if_untouched(node, *operands)
        if not comparisons([node]) or self._time not in terminals(node):
            return node
        before, after = (
            ufl.replace(_difference(node), {self._time: self._time + side * self._slack})
            for side in (-1, 1)
        )
        is_above = ufl.gt(ufl.min_value(before, after), 0)
        is_below = ufl.lt(ufl.max_value(before, after), 0)
        return {
            classes.GT: is_above,
            classes.LT: is_below,
            classes.LE: ufl.Not(is_above),
            classes.GE: ufl.Not(is_below),
            classes.NE: ufl.Or(is_above, is_below),
            classes.EQ: ufl.Not(ufl.Or(is_above, is_below)),
        }[type(node)]
