"""The times at which a model or a term changes abruptly, so that steps and rules can respect them.

A *switch* is a change of sign of a function f of the time: of the difference of the two sides of a
condition, `min` or `max`, or of the argument of `abs`. It is *known* if f holds no parameter. If f
holds parameters p, the switch *moves*, and f(time, p) = 0 gives its slopes:

    d(time)/dp = -f_p / f_t

A *stop* is a further time for steps to land on, where nothing jumps at once in all places, but a
smooth function changes fast or a front passes.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array
from pdeflow.core.points.expressions import PointExpressions, Rows
from pdeflow.core.symbolic.expressions import Expr, Symbolic
from pdeflow.core.unknowns.parameter import distinct, positions, values_of
from pdeflow.models.switches.forcing import (
    exponential_times,
    is_missed,
    resolving_times,
    where_varying,
)
from pdeflow.models.switches.functions import affine_exponents, holds_unknowns, time_functions
from pdeflow.models.switches.probes import PLACES, Probes
from pdeflow.models.switches.roots import sign_changes
from pdeflow.models.switches.ties import APART, least_gaps, separating_nudge, tied_switches

# A switch is tied with a time within this part of its gap, so that a nudge by a gap frees it.
_TIE_FRACTION = 1 / 4
# A switch's margin, as a part of its gap. It is half the above, so that no margins overlap.
_MARGIN_FRACTION = 1 / 8
# Across a root, a function that changes by this many times its rate times the gap has jumped.
_JUMP_FACTOR = 1e3
# A nudge of many parameters may move a switch by this many gaps.
_NUDGE_REACH = 1e4

_EMPTY = np.zeros(0)

type _Interval = tuple[int, float, float]
"""The key of a search: its experiment, start and end."""


@dataclass(frozen=True)
class MovingSwitches:
    """The switches that move with the parameters, in order of time.

    Attributes:
        values: The parameters for which the times hold. Where a switch would meet another, they
            differ slightly from those given, so that each switch has a derivative of its own.
        times: The times of the switches.
        slopes: The derivatives of the times, of the shape (switches, parameters).
        margins: This far from each switch, an expression has its value from that side.
    """

    values: Array
    times: Array
    slopes: Array
    margins: Array

    def merged(self) -> "MovingSwitches":
        """The switches without repeats: of those within a margin of each other, the first."""
        is_new = np.diff(self.times, prepend=-np.inf) > self.margins
        return MovingSwitches(
            self.values, self.times[is_new], self.slopes[is_new], self.margins[is_new]
        )


class Switches:
    """The switches and stops of some forms or expressions.

    Making it is collective, and so is `forget`; the searches are not. Functions that hold the
    state or vary in space have no single time, and so give no switch. On a point mesh, an
    `experiment` is an index among this rank's experiments.

    Args:
        sources: The forms and expressions, as the user wrote them.
        mesh: Their mesh.
        state: The state in them.
        time: The time in them, if there is one.
        controls_error: Whether each step finds its own length, so that fewer stops are enough.

    Attributes:
        parameters: The parameters whose components make up the `values` that the methods take.
        is_forced: Whether the sources hold a smooth function of the time, other than a polynomial.
        moves: Whether any switch moves.
        jump_moves: Whether the switch of a condition moves, at which an expression may jump.
    """

    def __init__(
        self,
        sources: Iterable[Symbolic],
        mesh: Mesh,
        state: fem.Function,
        time: fem.Constant | None,
        controls_error: bool = False,
    ) -> None:
        functions = time_functions(sources, mesh, state, time)
        self._knots = functions.knots

        known = [function for function in functions.switching if not holds_unknowns(function)]
        moving = [function for function in functions.switching if holds_unknowns(function)]
        self._known = _compile(mesh, known, time)
        self._moving = _compile(mesh, moving, time, with_rates=True)

        # The functions that give stops are compiled as one, and told apart by these counts.
        scanned = [*functions.forcing, *functions.fronts, *functions.centres]
        exponents = affine_exponents(functions.forcing, time) if controls_error else []
        self._are_exponents = bool(exponents)
        scanned = exponents or scanned
        self._forcing_count = len(functions.forcing)
        self._front_count = len(functions.fronts)
        self._probes = Probes(mesh, scanned) if functions.vary_in_space else None
        if self._probes:
            self._scanned = _compile(self._probes.mesh, map(self._probes.bind, scanned), time)
        else:
            self._scanned = _compile(mesh, scanned, time)
        # A switch may turn the forcing off, and then it needs no stops.
        may_pause = controls_error and bool(functions.switching) and not exponents
        self._known_drives = _compile(mesh, functions.known_drives if may_pause else [], time)
        # Only `is_missed_by` needs these, so they are not compiled in advance.
        self._drives = PointExpressions(mesh, functions.drives, None, time)

        self.parameters = distinct([*self._moving.parameters, *self._scanned.parameters])
        self._moving_slots = positions(self._moving.parameters, self.parameters)
        self._scanned_slots = positions(self._scanned.parameters, self.parameters)

        self.is_forced = bool(functions.forcing)
        self.moves = bool(self._moving.outputs)
        self.jump_moves = any(map(holds_unknowns, functions.jumps))
        self._differ_by_experiment = any(
            map(
                _differs_by_experiment,
                (self._known, self._moving, self._scanned, self._known_drives),
            )
        )

        self._known_cache: dict[_Interval, Array] = {}
        # Stops depend on the parameters, and are kept only for the values that came last.
        self._stops_cache: dict[_Interval, Array] = {}
        self._stops_cache_values = b""

    def forget(self) -> None:
        """Search again at the next use, because known data have changed. Collective."""
        self._known_cache.clear()
        self._stops_cache.clear()
        if self._probes:
            self._probes.refresh()

    def known(self, start: float, end: float, experiment: int = 0) -> Array:
        """The known switches and the times of inputs, after `start` and up to `end`, unsorted."""
        key = (experiment, start, end)
        if key not in self._known_cache:
            # A switch on the end itself shows only in a sample beyond it.
            beyond_end = end + APART * (end - start)
            times = self._knots
            if self._known.outputs:
                evaluate = _evaluator(self._known, _EMPTY, experiment)
                _, roots = sign_changes(
                    lambda t: evaluate(t).values, start, beyond_end, hints=self._knots
                )
                times = np.append(roots, self._knots)
            self._known_cache[key] = times[(start < times) & (times <= beyond_end)]
        return self._known_cache[key]

    def moving(
        self, values: Array, start: float, end: float, experiment: int = 0, grid: Array = _EMPTY
    ) -> MovingSwitches:
        """The switches that move, strictly between `start` and `end`.

        They are kept off each other, off the known switches and off the times of a `grid`. That
        may take a nudge of the parameters, so the caller must go on with the result's `values`.
        """
        if not self.moves or start == end:
            return MovingSwitches(values, _EMPTY, np.zeros((0, len(values))), _EMPTY)

        events = np.unique([start, end, *self.known(start, end, experiment)])
        times, slopes, gaps = self._moving_roots(values, start, end, experiment, events)
        is_tied = tied_switches(times, slopes, np.union1d(events, grid), _TIE_FRACTION * gaps)
        if is_tied.any():
            # Towards the middle, so that a switch on the start or the end comes to lie inside.
            shifts = np.where(times < (start + end) / 2, gaps, -gaps)
            nudged = values + separating_nudge(values, slopes, shifts, is_tied)
            new_times, new_slopes, _ = self._moving_roots(nudged, start, end, experiment, events)
            edges = np.unique([*events, *times, *new_times])
            if self._has_same_sides(values, nudged, edges, _NUDGE_REACH * gaps.max(), experiment):
                # New gaps would be a part of the nudge itself, so each switch keeps its old one.
                gaps = gaps[np.abs(new_times[:, None] - times).argmin(axis=1)]
                values = nudged
                times = new_times
                slopes = new_slopes
            else:
                # The solution jumps at these very values, as where a control rests on a threshold.
                # It has no derivative then, and must at least be that of the given values.
                slopes[is_tied] = 0.0

        inside = (start < times) & (times < end)
        return MovingSwitches(
            values, times[inside], slopes[inside], _MARGIN_FRACTION * gaps[inside]
        )

    def _has_same_sides(
        self, values: Array, nudged: Array, edges: Array, reach: float, experiment: int
    ) -> bool:
        """Whether a nudge leaves the sign of each function between edges that exceed its reach."""
        middles = ((edges[:-1] + edges[1:]) / 2)[np.diff(edges) > reach]
        count = len(self._moving.outputs) // 2
        before, after = (
            _evaluator(self._moving, each[self._moving_slots], experiment)(middles).values[:count]
            for each in (values, nudged)
        )
        return np.array_equal(np.sign(before), np.sign(after))

    def stops(self, values: Array, start: float, end: float, experiment: int = 0) -> Array:
        """Further times for steps to land on, lest they pass a pulse, a fast decay or a front."""
        if not self._scanned.outputs or start == end:
            return _EMPTY
        if values.tobytes() != self._stops_cache_values:
            self._stops_cache_values = values.tobytes()
            self._stops_cache = {}

        key = (experiment if self._differ_by_experiment else 0, start, end)
        if key not in self._stops_cache:
            moving = self.moving(values, start, end, experiment).times
            switches = np.append(self.known(start, end, experiment), moving)
            edges = np.unique([start, end, *switches[switches < end]])
            places = range(PLACES) if self._probes else [experiment]
            stops = [self._stops_at(values[self._scanned_slots], edges, place) for place in places]
            self._stops_cache[key] = np.unique(np.concatenate(stops))
        return self._stops_cache[key]

    def is_missed_by(self, times: Array, values: Array) -> bool:
        """Whether steps between these times miss much of a function of the time. Collective."""
        stops = self.stops(values, float(times[0]), float(times[-1]))
        if not len(stops) or not self._drives.outputs:
            return False
        evaluate = _evaluator(self._drives, values_of(self._drives.parameters), experiment=0)
        return is_missed(lambda t: evaluate(t).values, times, stops)

    def _moving_roots(
        self, values: Array, start: float, end: float, experiment: int, events: Array
    ) -> tuple[Array, Array, Array]:
        """The increasing times of the moving switches, their slopes and their `least_gaps`."""
        evaluate = _evaluator(self._moving, values[self._moving_slots], experiment)
        # The outputs are the functions f, and then their rates f_t.
        count = len(self._moving.outputs) // 2
        # A switch on the start or the end shows only in a sample beyond it.
        overhang = APART * (end - start)
        functions, times = sign_changes(
            lambda t: evaluate(t).values[:count], start - overhang, end + overhang, hints=events
        )

        roots = np.arange(len(times))
        at_roots = evaluate(times)
        rates = at_roots.values[count + functions, roots]
        slopes = np.zeros((len(times), len(values)))
        slopes[:, self._moving_slots] = -at_roots.by_parameters()[functions, roots]
        # A root without a rate gets the slope zero.
        slopes /= np.where(rates == 0, np.inf, rates)[:, None]

        # A function may also jump across zero, at an input's time or at another switch. Such a
        # root belongs to that event, and does not move by the formula.
        gaps = least_gaps(times, events)
        margins = _MARGIN_FRACTION * gaps
        changes = evaluate(times + margins).values - evaluate(times - margins).values
        is_continuous = np.abs(changes[functions, roots]) <= _JUMP_FACTOR * np.abs(rates) * gaps

        crossings = np.flatnonzero(is_continuous)
        order = crossings[np.argsort(times[crossings], kind="stable")]
        return times[order], slopes[order], gaps[order]

    def _stops_at(self, values: Array, edges: Array, place: int) -> Array:
        """The stops at one probe or in one experiment, where `edges` bound the smooth pieces."""
        evaluate = _evaluator(self._scanned, values, place)
        if self._are_exponents:
            return exponential_times(evaluate(edges).values, edges)
        count = self._forcing_count
        functions, roots = sign_changes(
            lambda t: evaluate(t).values[count:], edges[0], edges[-1], hints=edges
        )
        # The root of a front is a stop itself. That of a centre only tells where to look.
        front_times: Array = roots[(functions < self._front_count) & (edges[0] < roots)]
        if not count:
            return front_times
        forcing_times = resolving_times(lambda t: evaluate(t).values[:count], edges, centres=roots)
        if self._known_drives.outputs:
            drives = _evaluator(self._known_drives, _EMPTY, place)
            forcing_times = where_varying(lambda t: drives(t).values, forcing_times, edges)
        return np.append(front_times, forcing_times)


def _compile(
    mesh: Mesh, functions: Iterable[Expr], time: fem.Constant | None, with_rates: bool = False
) -> PointExpressions:
    """Compile some functions now, while all ranks are here, so that a search is not collective."""
    expressions = PointExpressions(mesh, list(functions), None, time)
    if with_rates:
        expressions.append_rates()
    if expressions.outputs:
        expressions.compile()
    return expressions


def _differs_by_experiment(functions: PointExpressions) -> bool:
    """Whether the functions hold an input or a known function, which each experiment has anew."""
    if functions.inputs:
        return True
    return any(isinstance(known, fem.Function) for known in functions.data)


def _evaluator(
    functions: PointExpressions, values: Array, experiment: int
) -> Callable[[Array], Rows]:
    """The functions as a function of an array of times, with all else held fixed."""

    def evaluate(times: Array) -> Rows:
        no_state = np.zeros((0, len(times)))
        return functions.at(no_state, values, np.full(len(times), experiment), times)

    return evaluate
