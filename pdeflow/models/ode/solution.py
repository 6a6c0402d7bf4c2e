"""An ODE's states at all the rows that terms ask for, and their derivatives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.integration import Legs
from pdeflow.core.parallel import together, total
from pdeflow.core.point_expressions import Rows
from pdeflow.core.points import entries_of
from pdeflow.models.base import SecondSeed, Seed, Snapshot, Solution
from pdeflow.models.ode.dynamics import Dynamics, Experiment
from pdeflow.models.ode.model import ODE
from pdeflow.models.steady import SteadySolution

# An integral over time has at least this many panels, since its target may vary on its own.
_LEAST_PANELS = 100


@dataclass(frozen=True, eq=False)
class Request:
    """The rows that a term needs on this rank: its own, or else all experiments `when`.

    Attributes:
        experiments: Counted from this rank's first.
        when: `final` or `integral`.
        switches: Gives the times at which the term's integrand is not smooth.
    """

    experiments: Indices
    times: Array
    when: str | None = None
    switches: Callable[[], Array] = lambda: np.zeros(0)


@dataclass(frozen=True, kw_only=True)
class Batch(Snapshot):
    """The answer to one request: `state` is the flat array of (components, rows)."""

    experiments: Indices
    times: Array
    weights: Array


class ODESolution(Solution):
    """Each rank integrates its own experiments, when their states are first needed."""

    def __init__(
        self,
        model: ODE,
        parameters: Array,
        steady: SteadySolution | None,
        requests: Sequence[Request],
        end: float,
    ) -> None:
        self.model, self._parameters, self._steady = model, parameters, steady
        self._requests, self.end, self._comm = requests, end, model.space.comm
        self._count, self._local = len(model.rates.states), np.arange(len(model.experiments))
        self._entries = (
            entries_of(steady.model.space.V) if steady else np.zeros((0, len(self._local)), int)
        )

    @cached_property
    def _initial(self) -> Rows:
        model, times = self.model, np.full(len(self._local), self.model.start)
        states = (self._steady.state if self._steady else np.zeros(0))[self._entries]
        return model.initial.at(states, self._parameters[model.initial_slots], self._local, times)

    @cached_property
    def _experiments(self) -> list[Experiment]:
        model, whens = self.model, {request.when for request in self._requests}
        switches = np.concatenate([model.switches(), *(r.switches() for r in self._requests)])
        sizes = np.where(self._parameters == 0, 1.0, np.abs(self._parameters))
        ends = np.full(len(self._local), self.end if whens - {None} else model.start)
        for request in self._requests:
            np.maximum.at(ends, request.experiments, request.times)
        longest = (self.end - model.start) / _LEAST_PANELS if "integral" in whens else 1e300
        experiments, firsts = [], self._initial.values  # collective, so not inside the loop
        for index, end in enumerate(ends):
            edges = np.unique(
                [model.start, end, *switches[(model.start < switches) & (switches < end)]]
            )
            rows = np.full(len(edges) - 1, index), edges[:-1]
            table, slots = model.rates.table(self._parameters[model.rate_slots], *rows)
            label = f" of experiment {model.experiments[index]}" * (model.experiment_count > 1)
            legs = Legs(edges, table.T, model.rate_slots[slots.T])
            experiments.append(Experiment(label, firsts[:, index], legs, sizes, longest))
        return experiments

    @cached_property
    def _layout(self) -> list[Batch]:
        """The batches, still without states."""
        self._experiments  # noqa: B018 (making them is collective)
        batches = []
        for request in self._requests:
            experiments, times = request.experiments, request.times
            if request.when == "final":
                experiments, times = self._local, np.full(len(self._local), self.end)
            weights = np.ones(len(times))
            if request.when == "integral":
                experiments, times, weights = self._quadrature
            batches.append(
                Batch(
                    np.zeros(0),
                    requested=(request,),
                    experiments=experiments,
                    times=times,
                    weights=weights,
                )
            )
        return batches

    @cached_property
    def _quadrature(self) -> tuple[Indices, Array, Array]:
        """Three Gauss points in each step, which is as accurate as the step itself."""
        nodes, weights = np.polynomial.legendre.leggauss(3)
        dynamics, nothing = self.model.dynamics, np.zeros(0)
        steps = together(
            self._comm,
            lambda: [dynamics.forward(e, nothing)[0].step_times for e in self._experiments],
        )
        starts = np.concatenate([nothing, *(each[:-1] for each in steps)])[:, None]
        sizes = np.concatenate([nothing, *map(np.diff, steps)])[:, None]
        experiments = np.repeat(self._local, [3 * (len(each) - 1) for each in steps])
        return (
            experiments,
            np.ravel(starts + sizes * (nodes + 1) / 2),
            np.ravel(sizes * weights / 2),
        )

    @cached_property
    def _rows(self) -> tuple[Array, list[Indices]]:
        """The times of all batches' rows, and for each experiment its rows in order of time."""
        times = np.concatenate([batch.times for batch in self._layout])
        experiments = np.concatenate([batch.experiments for batch in self._layout])
        order = np.lexsort((times, experiments))
        return times, np.split(order, np.searchsorted(experiments[order], self._local[1:]))

    def _by_batch(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(batch.times) for batch in self._layout])[:-1])

    def _batches(self, states: Array) -> list[Batch]:
        pairs = zip(self._layout, self._by_batch(states), strict=True)
        return [replace(batch, state=part.T.ravel()) for batch, part in pairs]

    def _forward(
        self,
        dynamics: Dynamics,
        experiments: list[Experiment],
        width: int,
        moved: Array | None = None,
    ) -> Array:
        """y for every row. The experiments take up what the runs find out about them."""
        times, groups = self._rows
        result = np.empty((len(times), width))

        def integrate() -> None:
            for index, rows in zip(self._local, groups, strict=False):
                first = None if moved is None else moved[:, index]
                course, experiments[index] = dynamics.forward(
                    experiments[index], times[rows], first
                )
                result[rows] = course.output

        together(self._comm, integrate)
        return result

    def _backward(
        self, dynamics: Dynamics, experiments: list[Experiment], seeds: Array
    ) -> tuple[Array, Array]:
        """The gradient by each experiment's first state, and this rank's by the parameters."""
        times, groups = self._rows
        by_first = np.zeros((seeds.shape[1], len(self._local)))
        gradient = np.zeros(len(self._parameters))

        def integrate() -> None:
            for index, rows in zip(self._local, groups, strict=False):
                by_first[:, index], part = dynamics.backward(
                    experiments[index], times[rows], seeds[rows]
                )
                gradient[:] += part

        together(self._comm, integrate)
        return by_first, gradient

    @cached_property
    def _states(self) -> list[Batch]:
        return self._batches(self._forward(self.model.dynamics, self._experiments, self._count))

    def _by_row(self, seeds: list[Array]) -> Array:
        return np.vstack([each.reshape(self._count, len(each) // self._count).T for each in seeds])

    def _steady_change(self, changes: Array) -> Array:
        """The steady state's change (components, experiments, columns)."""
        if not self._steady:
            return np.zeros((*self._entries.shape, changes.shape[1]))
        return (self._steady.sensitivity @ changes[self.model.source_slots])[self._entries]

    def _initial_change(self, changes: Array) -> Array:
        direct = self._initial.by_parameters() @ changes[self.model.initial_slots]
        return np.asarray(direct + self._initial.push(self._steady_change(changes)))

    def _steady_seed(self, by_entry: Array) -> Array:
        return np.bincount(self._entries.ravel(), by_entry.ravel()).astype(float)

    def states_at(self, times: Array) -> Array:
        """The states of shape (this rank's experiments, times, components)."""
        request = Request(np.repeat(self._local, len(times)), np.tile(times, len(self._local)))
        twin = ODESolution(self.model, self._parameters, self._steady, [request], self.end)
        [batch] = twin.snapshots()
        return batch.state.reshape(self._count, len(self._local), len(times)).transpose(1, 2, 0)

    def final_state(self) -> Array:
        state = np.zeros(self.model.space.size)
        state[entries_of(self.model.space.V)] = self.states_at(np.array([self.end]))[:, 0].T
        return state

    def snapshots(self) -> Iterator[Snapshot]:
        yield from self._states

    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        count, size = self._count, len(self._parameters)
        moved = self._initial_change(np.eye(size))
        result = self._forward(self.model.dynamics, self._experiments, count * (1 + size), moved)
        # Terms that have seen the states keep to them, and these differ only by the tolerance.
        batches = vars(self).setdefault("_states", self._batches(result[:, :count]))
        for batch, part in zip(batches, self._by_batch(result[:, count:]), strict=True):
            columns = part.reshape(len(part), count, size).transpose(1, 0, 2)
            yield batch, columns.reshape(len(batch.state), size)

    def adjoint(self, seed: Seed) -> Array:
        model, seeds = self.model, self._by_row([seed(batch) for batch in self._states])
        by_first, gradient = self._backward(model.dynamics, self._experiments, seeds)
        by_steady, by_initial = self._initial.pull(by_first)
        gradient[model.initial_slots] += by_initial
        gradient = total(self._comm, gradient)
        if self._steady:
            gradient[model.source_slots] += self._steady.pull(self._steady_seed(by_steady))
        return gradient

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        # The gradient of the directional derivative, by the adjoint of the system for (x, dx).
        model, count, dynamics = self.model, self._count, self.model.tangent_dynamics
        first_change = self._initial_change(change[:, None])[..., 0]
        experiments = [
            replace(
                each,
                first=np.append(each.first, first_change[:, index]),
                legs=replace(
                    each.legs, table=np.hstack((each.legs.table, change[each.legs.slots]))
                ),
                scale=None,
            )
            for index, each in enumerate(self._experiments)
        ]
        moved = self._batches(self._forward(dynamics, experiments, 2 * count)[:, count:])
        pairs = list(zip(self._states, moved, strict=True))
        seeds = [second_seed(batch, dx.state) for batch, dx in pairs], [seed(b) for b, _ in pairs]
        by_first, result = self._backward(
            dynamics, experiments, np.hstack([self._by_row(s) for s in seeds])
        )
        by_state, by_change = by_first[:count], by_first[count:]
        steady_change = self._steady_change(change[:, None])[..., 0]
        linear = self._initial.pull(by_state)
        curved = self._initial.second(by_change, steady_change, change[model.initial_slots])
        result[model.initial_slots] += linear[1] + curved[1]
        result = total(self._comm, result)
        if self._steady:
            duals = map(
                self._steady_seed, (self._initial.pull(by_change)[0], linear[0] + curved[0])
            )
            result[model.source_slots] += self._steady.second_pull(
                change[model.source_slots], *duals
            )
        return result
