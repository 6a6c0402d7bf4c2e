"""The times at which an expression on a point mesh is not smooth, in each experiment."""

import numpy as np
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array
from pdeflow.core.parameter import Parameter
from pdeflow.core.point_expressions import PointExpressions, Rows
from pdeflow.core.points import Delayed, Input
from pdeflow.core.symbolic import Expr, nodes, terminals
from pdeflow.models.switches import sign_changes, switching_functions

STATE_SWITCH = (
    "a condition holds the state of an ODE; if the expression jumps there, derivatives miss that "
    "the jump moves, so use a smooth step such as tanh"
)


class Switches:
    """Those of inputs, and of conditions on the time. Making it is collective.

    Attributes:
        parameters: Those that move a switch; none unless `may_move`.
        on_state: Whether a condition holds the state, whose time cannot be known beforehand.
    """

    def __init__(
        self, expression: Expr, state: fem.Function, time: fem.Constant | None, may_move: bool
    ) -> None:
        def follows_state(part: Expr) -> bool:
            return any(leaf is state or isinstance(leaf, Delayed) for leaf in terminals(part))

        def is_timed(function: Expr) -> bool:
            leaves = terminals(function)
            unknown = (getattr(leaf, "parameter", leaf) for leaf in leaves)
            moves = any(isinstance(each, Parameter) for each in unknown)
            holds_time = any(leaf is time or isinstance(leaf, Input) for leaf in leaves)
            return holds_time and not follows_state(function) and (may_move or not moves)

        conditions = (n for n in nodes(expression) if isinstance(n, ufl.classes.Condition))
        self.on_state = any(map(follows_state, conditions))
        timed = list(filter(is_timed, switching_functions([expression])))
        self._functions = PointExpressions(state.function_space.mesh, timed, None, time)
        self.parameters = self._functions.parameters
        knots = (leaf.times for leaf in terminals(expression) if isinstance(leaf, Input))
        self._knots = np.concatenate([np.zeros(0), *knots])
        self._known: dict[tuple[int, float], tuple[Array, Array]] = {}
        if timed:
            self._functions.compile()

    def forget(self) -> None:
        """Look again, because known data have changed."""
        self._known.clear()

    def within(
        self, experiment: int, start: float, end: float, values: Array
    ) -> tuple[Array, Array]:
        """The times in one of this rank's experiments, and their slopes by `parameters`."""
        if (experiment, end) in self._known:
            return self._known[experiment, end]

        def at(times: Array) -> Rows:
            no_state = np.zeros((0, len(times)))
            return self._functions.at(no_state, values, np.full(len(times), experiment), times)

        times, slopes = self._knots, np.zeros((len(self._knots), len(values)))
        if self._functions.outputs:
            which, roots = sign_changes(lambda t: at(t).values, start, end, self._knots)
            own, step = (which, np.arange(len(roots))), 1e-7 * (end - start)
            rate = (at(roots + step).values - at(roots - step).values)[own] / (2 * step)
            moves = -at(roots).by_parameters()[own] / np.where(rate == 0, np.inf, rate)[:, None]
            moves[np.isclose(roots[:, None], self._knots, 1e-14, 0).any(axis=1)] = 0.0
            times, slopes = np.concatenate((roots, times)), np.vstack((moves, slopes))
        inside = (start < times) & (times < end)
        if not self.parameters:
            self._known[experiment, end] = times[inside], slopes[inside]
        return times[inside], slopes[inside]
