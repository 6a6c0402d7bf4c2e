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
from pdeflow.models.forcing import resolving_times
from pdeflow.models.probes import PLACES, Probes, can_probe
from pdeflow.models.roots import sign_changes

# Of the time to the next event. A step this short is well posed, and such a shift changes nothing.
_APART = 1e-9
# Switches that move alike to this tolerance are one switch, which is written twice.
_SAME_SLOPE = 1e-5
# Across a root, a function that changes this many times more than its rate explains has jumped.
_LEAP = 1e3
# Of the span. Near the time zero, a root is found only to the round-off of this time.
_LEAST_TIME = 1e-4
# A step that is this many times longer than a function of the time needs has no stage within it.
_UNRESOLVED = 16
_UNTIMED = classes.Argument | Delayed
_NO_TIMES = np.zeros(0)


@dataclass(frozen=True)
class Moving:
    """The switches that move with the parameters, in order of time.

    Attributes:
        values: The parameters for which the times hold. Where a switch would meet another, they
            differ by a trifle from those given, so that each switch has a derivative of its own.
        slopes: The derivatives of the times by those parameters, one row each.
        margins: This far from each switch, an expression has its value from that side.
    """

    values: Array
    times: Array
    slopes: Array
    margins: Array

    def merged(self) -> "Moving":
        """With only the first of the switches that are one."""
        is_new = np.diff(self.times, prepend=-np.inf) > self.margins
        return Moving(self.values, self.times[is_new], self.slopes[is_new], self.margins[is_new])


class Switches:
    """Those of some forms or expressions. Making it is collective, and using it is not.

    Functions that hold the state or vary in space have no single time, and so give no switch.

    Attributes:
        parameters: Those that the methods need values of.
        is_forced: Whether the sources hold a smooth function of the time, other than a polynomial.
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
            return (
                not (function.ufl_shape or function.ufl_free_indices)
                and any(leaf is time or isinstance(leaf, Input) for leaf in leaves)
                and not any(leaf is state or isinstance(leaf, _UNTIMED) for leaf in leaves)
            )

        def timed(functions: Iterable[Expr | None]) -> list[Expr]:
            given = (each for each in functions if each is not None)
            return list(filter(is_timed, dict.fromkeys(given)))

        def is_uniform(function: Expr) -> bool:
            spatial = fem.Function | classes.GeometricQuantity
            return is_point_mesh(mesh) or not any(
                isinstance(e, spatial) for e in terminals(function)
            )

        every_node = [node for source in sources for node in nodes(source)]
        jumps = timed(map(_difference, comparisons(every_node)))
        sharp = timed([*jumps, *map(_kink, every_node)])
        switching = list(filter(is_uniform, sharp))
        self._known = _compiled(mesh, [f for f in switching if not _holds_unknowns(f)], time)
        self._moving = _compiled(mesh, filter(_holds_unknowns, switching), time, rates=True)

        def smooth(functions: Iterable[Expr | None]) -> list[Expr]:
            of_time = (each for each in timed(functions) if time in terminals(each))
            return [each for each in of_time if is_uniform(each) or can_probe(each)]

        # A condition that varies in space switches at another time in each place.
        fronts = smooth(each for each in sharp if not is_uniform(each))
        forcing, centres = smooth(filter(_is_curved, every_node)), smooth(map(_centre, every_node))
        scanned = [*forcing, *fronts, *centres]
        self._forcing_count, self._front_count = len(forcing), len(fronts)
        self._probes = None if all(map(is_uniform, scanned)) else Probes(mesh, scanned)
        if self._probes:
            self._scanned = _compiled(self._probes.mesh, map(self._probes.bind, scanned), time)
        else:
            self._scanned = _compiled(mesh, scanned, time)
        self.parameters = distinct([*self._moving.parameters, *self._scanned.parameters])
        self.is_forced = bool(forcing)
        self.moves = bool(self._moving.outputs)
        self.jump_moves = any(_holds_unknowns(each) and is_uniform(each) for each in jumps)
        self._moving_slots = positions(self._moving.parameters, self.parameters)
        self._scanned_slots = positions(self._scanned.parameters, self.parameters)
        knots = (node.times for node in every_node if isinstance(node, Input))
        self._knots = np.unique(np.concatenate([_NO_TIMES, *knots]))
        self._found: dict[tuple[str, int, float, float], Array] = {}

    def forget(self) -> None:
        """Look again, because known data have changed. Collective."""
        self._found.clear()
        if self._probes:
            self._probes.refresh()

    def known(self, start: float, end: float, experiment: int = 0) -> Array:
        """The times of the switches that stay, and of inputs, in one of this rank's experiments."""
        key, beyond = ("known", experiment, start, end), end + _APART * (end - start)
        if key not in self._found:
            times = self._knots
            if self._known.outputs:
                at = _evaluator(self._known, _NO_TIMES, experiment)
                times = np.append(
                    sign_changes(lambda t: at(t).values, start, beyond, times)[1], times
                )
            self._found[key] = times[(start < times) & (times <= beyond)]
        return self._found[key]

    def stops(self, values: Array, start: float, end: float, experiment: int = 0) -> Array:
        """Further times for steps to land on, lest they pass a pulse, a fast decay or a front."""
        key = "stops", experiment, start, end
        if not self._scanned.outputs or start == end or key in self._found:
            return self._found.get(key, _NO_TIMES)
        switches = np.append(
            self.known(start, end, experiment), self.moving(values, start, end, experiment).times
        )
        edges = np.unique([start, end, *switches[switches < end]])
        places = range(PLACES) if self._probes else [experiment]
        found = [self._stops_at(values[self._scanned_slots], edges, place) for place in places]
        times: Array = np.unique(np.concatenate(found))
        if not self.parameters:
            self._found[key] = times
        return times

    def is_faster_than(self, step: float, values: Array, start: float, end: float) -> bool:
        """Whether a function of the time alone needs far shorter steps than these somewhere."""
        if self._probes:  # whose stops, being of many places, lie close together in any case
            return False
        return bool(np.any(_UNRESOLVED * np.diff(self.stops(values, start, end)) < step))

    def _stops_at(self, values: Array, edges: Array, place: int) -> Array:
        at, count = _evaluator(self._scanned, values, place), self._forcing_count
        which, roots = sign_changes(lambda t: at(t).values[count:], edges[0], edges[-1], edges)
        fronts: Array = roots[(which < self._front_count) & (edges[0] < roots)]
        if not count:
            return fronts
        return np.append(fronts, resolving_times(lambda t: at(t).values[:count], edges, roots))

    def moving(
        self, values: Array, start: float, end: float, experiment: int = 0, grid: Array = _NO_TIMES
    ) -> Moving:
        """The switches that move. They are kept off each other and off the times of a `grid`."""
        if not self.moves or start == end:
            return Moving(values, _NO_TIMES, np.zeros((0, len(values))), _NO_TIMES)
        events = np.unique([start, end, *self.known(start, end, experiment)])
        times, slopes, gaps = self._moving_roots(values, events, (start, end), experiment)
        if (is_tied := _ties(times, slopes, np.union1d(events, grid), gaps / 4)).any():
            inward = np.where(times < (start + end) / 2, gaps, -gaps)
            values = values + _nudge(slopes, inward, is_tied)
            tied = times
            times, slopes, _ = self._moving_roots(values, events, (start, end), experiment)
            gaps = gaps[np.abs(times[:, None] - tied).argmin(axis=1)]
        inside = (start < times) & (times < end)
        return Moving(values, times[inside], slopes[inside], gaps[inside] / 8)

    def _moving_roots(
        self, values: Array, events: Array, span: tuple[float, float], experiment: int
    ) -> tuple[Array, Array, Array]:
        """Their times, their slopes, and the least distance at which each differs from another."""
        at, (start, end) = _evaluator(self._moving, values[self._moving_slots], experiment), span
        count, beyond = len(self._moving.outputs) // 2, _APART * (end - start)
        which, times = sign_changes(
            lambda t: at(t).values[:count], start - beyond, end + beyond, events
        )
        rows, at_roots = np.arange(len(times)), at(times)
        rates = at_roots.values[count + which, rows]
        slopes = np.zeros((len(times), len(values)))
        slopes[:, self._moving_slots] = -at_roots.by_parameters()[which, rows]
        slopes /= np.where(rates == 0, np.inf, rates)[:, None]
        gaps = _gaps(times, events)
        # A function may also jump across zero, at an input's time or at another switch.
        change = (at(times + gaps / 8).values - at(times - gaps / 8).values)[which, rows]
        crossings = np.flatnonzero(np.abs(change) <= _LEAP * np.abs(rates) * gaps)
        order = crossings[np.argsort(times[crossings], kind="stable")]
        return times[order], slopes[order], gaps[order]


def _compiled(
    mesh: Mesh, functions: Iterable[Expr], time: fem.Constant | None, rates: bool = False
) -> PointExpressions:
    expressions = PointExpressions(mesh, list(functions), None, time)
    if rates:
        expressions.append_rates()
    if expressions.outputs:
        expressions.compile()
    return expressions


def _gaps(times: Array, events: Array) -> Array:
    """A trifle of the time from each switch to the next other event, but more than round-off."""
    span = events[-1] - events[0]
    round_off = 16 * SAME_TIME * np.maximum(np.abs(times), max(abs(events[0]), _LEAST_TIME * span))
    others = np.unique([-np.inf, *events, *times, np.inf])
    before = others[np.searchsorted(others, times - round_off) - 1]
    after = others[np.searchsorted(others, times + round_off)]
    return np.asarray(np.maximum(_APART * np.minimum(times - before, after - times), round_off))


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


def _ties(times: Array, slopes: Array, fixed: Array, tolerances: Array) -> Mask:
    """Which moving switches meet a fixed time, or a switch that moves in another way."""
    differ = ~np.isclose(slopes[1:], slopes[:-1], _SAME_SLOPE, 0).all(axis=1)
    meets_next = (np.diff(times) < tolerances[1:]) & differ
    is_tied = _distances(times, fixed) < tolerances
    is_tied[1:] |= meets_next
    is_tied[:-1] |= meets_next
    return np.asarray(is_tied & slopes.any(axis=1))


def _nudge(slopes: Array, shifts: Array, is_tied: Mask) -> Array:
    """A change of the parameters that moves each tied switch by another few `shifts`."""
    nudge = np.zeros(slopes.shape[1])
    for rank, column in enumerate(np.flatnonzero(slopes[is_tied].any(axis=0))):
        moved = is_tied & (slopes[:, column] != 0)
        changes = shifts[moved] / slopes[moved, column]
        nudge[column] = np.sqrt(2.0) * (1 + rank) * changes[np.argmin(np.abs(changes))]
    return nudge


def _holds_unknowns(function: Expr) -> bool:
    leaves = (getattr(leaf, "parameter", leaf) for leaf in terminals(function))
    return any(isinstance(each, Parameter) for each in leaves)


def _is_curved(node: Expr) -> bool:
    """Whether a node may vary on a scale of time of its own, as no low polynomial does."""
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return not (isinstance(exponent, classes.ScalarValue) and float(exponent) in (2, 3))
    is_quotient = isinstance(node, classes.Division) and any(
        isinstance(each, classes.Power | classes.Product) for each in nodes(node.ufl_operands[1])
    )
    return is_quotient or isinstance(node, classes.MathFunction | classes.BesselFunction)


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
