"""Where an ODE's experiments begin: their initial states, and for delays their histories."""

import itertools

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.integration import NODES, Past
from pdeflow.core.parallel import anywhere, total
from pdeflow.core.point_expressions import PointExpressions
from pdeflow.core.points import entries_of
from pdeflow.errors import SolveError
from pdeflow.models.ode.model import ODE
from pdeflow.models.steady import SteadySolution

_HISTORY_PIECES = 64
# A kink gains one derivative with each delay, and after this many the steps need not land on it.
_KINK_DEPTH = 3


class Outset:
    """The initial states of this rank's experiments, and their derivatives. All is collective.

    Attributes:
        states: Of shape (components, experiments).
    """

    def __init__(self, model: ODE, parameters: Array, steady: SteadySolution | None) -> None:
        self._model, self._parameters, self._steady = model, parameters, steady
        self._local = np.arange(len(model.experiments))
        self._entries: Indices = np.zeros((0, len(self._local)), int)
        if steady:
            self._entries = entries_of(steady.model.space.V)
        at_rest = (steady.state if steady else np.zeros(0))[self._entries]
        times = np.full(len(self._local), model.start)
        self._rows = model.initial.at(at_rest, parameters[model.initial_slots], self._local, times)
        self.states = self._rows.values

    def _steady_change(self, changes: Array) -> Array:
        if not self._steady:
            return np.zeros((*self._entries.shape, changes.shape[1]))
        return (self._steady.sensitivity @ changes[self._model.source_slots])[self._entries]

    def _steady_seed(self, by_entry: Array) -> Array:
        return np.bincount(self._entries.ravel(), by_entry.ravel()).astype(float)

    def push(self, changes: Array) -> Array:
        """The states' changes (components, experiments, columns), from those of the parameters."""
        direct = self._rows.by_parameters() @ changes[self._model.initial_slots]
        return np.asarray(direct + self._rows.push(self._steady_change(changes)))

    def pull(self, seeds: Array) -> Array:
        """The gradient of sum(seeds * states) over all ranks."""
        by_steady, by_own = self._rows.pull(seeds)
        gradient = self._spread(by_own)
        if self._steady:
            gradient[self._model.source_slots] += self._steady.pull(self._steady_seed(by_steady))
        return gradient

    def second_pull(self, change: Array, seeds: Array, seed_changes: Array) -> Array:
        """The derivative of `pull(seeds)` along a change of the parameters and of the seeds."""
        model, steady_change = self._model, self._steady_change(change[:, None])[..., 0]
        linear = self._rows.pull(seed_changes)
        curved = self._rows.second(seeds, steady_change, change[model.initial_slots])
        result = self._spread(linear[1] + curved[1])
        if self._steady:
            duals = map(self._steady_seed, (self._rows.pull(seeds)[0], linear[0] + curved[0]))
            own_change = change[model.source_slots]
            result[model.source_slots] += self._steady.second_pull(own_change, *duals)
        return result

    def _spread(self, by_own: Array) -> Array:
        gradient = np.zeros(len(self._parameters))
        gradient[self._model.initial_slots] = total(self._model.space.comm, by_own)
        return gradient

    def _with_slopes(
        self, expressions: PointExpressions, slots: Indices, times: Array
    ) -> tuple[Array, Array]:
        """Values (experiments, times, outputs) at a row of times each, and their slopes."""
        experiments, no_state = np.repeat(self._local, times.shape[1]), np.zeros((0, times.size))
        rows = expressions.at(no_state, self._parameters[slots], experiments, times.ravel())
        slopes = rows.by_parameters() @ np.eye(len(self._parameters))[slots]
        shape = (*times.shape, len(rows.values))
        return rows.values.T.reshape(shape), slopes.swapaxes(0, 1).reshape(*shape, slopes.shape[2])

    def pasts(self) -> list[Past]:
        """What each experiment looks back at."""
        model, count = self._model, len(self._local)
        delays, delay_slopes = self._with_slopes(
            model.delays, model.delay_slots, np.zeros((count, 1))
        )
        if anywhere(model.space.comm, not np.all((delays > 0) & (delays < np.inf))):
            raise SolveError("a delay is not positive; give it log=True or a lower bound")
        pieces = 1 if model.history_expression is None else _HISTORY_PIECES
        edges = -delays.max(axis=2) * np.linspace(1, 0, pieces + 1)
        nodes = model.start + edges[:, :-1, None] + np.diff(edges)[..., None] * NODES
        if model.history_expression is None:
            values = self.states.T[:, None]
            slopes = self.push(np.eye(len(self._parameters))).swapaxes(0, 1)[:, None]
        else:
            times = nodes.reshape(count, pieces * len(NODES))
            values, slopes = self._with_slopes(model.history, model.history_slots, times)
        lagged = np.array([component for _, component in model.rates.lags.values()])
        pasts = []
        for index in self._local:
            flat = np.hstack((values[index], slopes[index].reshape(values.shape[1], -1)))
            history = np.broadcast_to(flat, (pieces * len(NODES), flat.shape[1]))
            lags = lagged, delays[index, 0], delay_slopes[index, 0]
            pasts.append(Past(*lags, edges[index], history.reshape(pieces, len(NODES), -1)))
        return pasts


def echoes(times: Array, past: Past) -> tuple[Array, Array]:
    """The kinks that the delays make of those at some times, and the slopes of their times.

    The first time is the initial one. Only there can the state jump, so other slopes are unused.
    """
    later = [
        times + sum(delays)
        for depth in range(1, _KINK_DEPTH + 1)
        for delays in itertools.combinations_with_replacement(np.unique(past.delays), depth)
    ]
    found = np.concatenate([times[0] + past.delays, *later])
    return found, np.pad(past.delay_slopes, ((0, len(found) - len(past.delays)), (0, 0)))
