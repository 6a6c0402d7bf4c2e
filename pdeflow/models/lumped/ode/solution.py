"""`ODESolution`: an ODE's states at all the rows that terms ask for, and their derivatives.

For dx/dt = f(x, t; p) with x(start) = x0(p), the sensitivities S = dx/dp solve::

    dS/dt = f_x S + f_p,    S(start) = dx0/dp

Where f switches at a time s(p), S jumps by (f before - f after) ds/dp. A delayed state adds its own
sensitivity to the right-hand side. `c/jumps.h` has the jumps at events.

The objective J sees the states at the times t_r of some rows, where it has the derivatives seed_r.
An integral is such a sum too, over the nodes of a quadrature rule. The adjoint runs backward from
zero, and gives the same gradient as the sensitivities::

    -d(adjoint)/dt = f_x' adjoint,    and it gains seed_r as it passes t_r

    dJ/dp = sum of S(t_r)' seed_r = (dx0/dp)' adjoint(start) + integral of f_p' adjoint dt

For a product of the Hessian with dp, the same adjoint is taken of the pair (x, dx), where
d(dx)/dt = f_x dx + f_p dp. The seed of dx is that of J, and the seed of x is its change along dx.

The equations are discretized after they are differentiated, each with its own error control. They
are in Hairer, Nørsett and Wanner (1993), Solving Ordinary Differential Equations I, and in Cao, Li,
Petzold and Serban (2003), Adjoint sensitivity analysis for differential-algebraic equations.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array, Indices, magnitudes
from pdeflow.core.parallel.collective import together, total
from pdeflow.core.points.mesh import entries_of
from pdeflow.core.points.run import Past
from pdeflow.models.lumped.batch import Batch, Request
from pdeflow.models.lumped.ode.breakpoints import Cut, breakpoints_of, cut_of, segments_of
from pdeflow.models.lumped.ode.dynamics import Dynamics
from pdeflow.models.lumped.ode.experiment import Experiment
from pdeflow.models.lumped.ode.past import pasts_of
from pdeflow.models.lumped.ode.quadrature import adaptive_rule
from pdeflow.models.lumped.ode.rows import StackedRows
from pdeflow.models.lumped.solution import LumpedSolution
from pdeflow.models.snapshot import Snapshot
from pdeflow.models.solution import SecondSeed, Seed
from pdeflow.models.stationary import StationarySolution, allows_second_adjoint
from pdeflow.models.switches.search import MovingSwitches, Switches

if TYPE_CHECKING:
    from pdeflow.models.lumped.ode.model import ODE

# A run has at least this many steps where a target or the right-hand side may vary unseen. More
# would find narrower features, at a cost to every run.
_MIN_STEPS = 100

# The steps that the right-hand side forces in this way use at most this part of `max_steps`.
_FORCED_STEP_SHARE = 1 / 4

# The longest step where nothing limits it.
_UNLIMITED_STEP = 1e300

# Up to about this many parameters, one run with sensitivities is faster than the adjoint, which
# takes three runs and restarts at each datum.
_MAX_CHEAP_SENSITIVITIES = 12

# A curve of this many points looks smooth, and its times are round fractions of the span.
_CURVE_POINTS = 501


@dataclass(frozen=True)
class Integrand:
    """What a term integrates over time, at some values of its parameters.

    Attributes:
        request: The term's request, which the rows of the quadrature rule will answer.
        values: Takes one of this rank's experiments, states in columns and their times, and
            returns the integrand as an array of shape (1, times).
        switches: The times at which the integrand changes abruptly.
        switch_values: The values of the parameters of `switches`.
    """

    request: Request
    values: Callable[[int, Array, Array], Array]
    switches: Switches
    switch_values: Array


class ODESolution(LumpedSolution["ODE"]):
    """Each rank integrates its own experiments, when their states are first needed.

    The rows of all batches are stacked, so that one run of an experiment serves all terms.

    Args:
        model, parameters, steady, requests, end: See `LumpedSolution`.
        integrands: The integrand of each request for an integral.
        other_steps: See `SolveContext`.
    """

    def __init__(
        self,
        model: "ODE",
        parameters: Array,
        steady: StationarySolution | None,
        requests: Sequence[Request],
        end: float,
        integrands: Sequence[Integrand] = (),
        other_steps: bool = False,
    ) -> None:
        super().__init__(model, parameters, steady, requests, end)
        self._integrands = integrands
        self._other_steps = other_steps
        self._has_integral = any(request.when == "integral" for request in requests)
        self.has_second_adjoint = model.has_adjoint and allows_second_adjoint(steady)
        self.accuracy = model.accuracy
        # The rows of an integral move with the parameters.
        self.keeps_sensitivities = not self._has_integral

    # The states

    def snapshots(self) -> Iterator[Snapshot]:
        yield from self._batches

    @cached_property
    def _batches(self) -> list[Batch]:
        states = self._integrate(self.model.dynamics, self._experiments, width=self._num_states)
        return self._rows.batches_with(states)

    def states_at(self, times: Array) -> Array:
        experiments = np.repeat(np.arange(self._num_experiments), len(times))
        request = Request(experiments, np.tile(times, self._num_experiments))
        # The dense output is not kept, so other times need another run.
        solution = ODESolution(
            self.model, self._parameters, self._steady, requests=[request], end=self.end
        )
        [batch] = solution.snapshots()
        states = batch.state.reshape(self._num_states, self._num_experiments, len(times))
        return states.transpose(1, 2, 0)

    def final_state(self) -> Array:
        space = self.model.space
        state = np.zeros(space.size)
        state[entries_of(space.V)] = self.states_at(np.array([self.end]))[:, 0].T
        return state

    def _output_times(self, count: int | None) -> Array:
        # If the model ends where it starts, all the times are the same.
        return np.unique(np.linspace(self.model.start, self.end, count or _CURVE_POINTS))

    # The derivatives

    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        # These come first, since their run gives the states too.
        sensitivities = self._sensitivities
        yield from zip(self._batches, sensitivities, strict=True)

    @cached_property
    def _sensitivities(self) -> list[Array]:
        """S for each batch, with a row for each entry of its state."""
        num_states = self._num_states
        num_parameters = len(self._parameters)
        first_sensitivities = self._initial_states.push(np.eye(num_parameters))
        output = self._integrate(
            self.model.dynamics,
            self._experiments,
            width=num_states * (1 + num_parameters),
            first_sensitivities=first_sensitivities,
        )
        # Terms that have seen the states keep to them, and these differ only by the tolerance.
        vars(self).setdefault("_batches", self._rows.batches_with(output[:, :num_states]))

        sensitivities = []
        for rows in self._rows.split(output[:, num_states:]):
            by_component = rows.reshape(len(rows), num_states, num_parameters).swapaxes(0, 1)
            sensitivities.append(by_component.reshape(len(rows) * num_states, num_parameters))
        return sensitivities

    def adjoint(self, seed: Seed) -> Array:
        if not self.model.has_adjoint:
            return super().adjoint(seed)
        seeds = self._rows.stack([seed(batch) for batch in self._batches])
        by_initial, gradient = self._integrate_adjoint(
            self.model.dynamics, self._experiments, seeds
        )
        return total(self._comm, gradient) + self._initial_states.pull(by_initial)

    def cheapest_gradient(self, seed: Seed) -> Array:
        if len(self._parameters) <= _MAX_CHEAP_SENSITIVITIES:
            return super().adjoint(seed)
        return self.adjoint(seed)

    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        num_states = self._num_states
        dynamics = self.model.tangent_dynamics
        dynamics.compile()
        initial_changes = self._initial_states.push(change[:, None])[..., 0]
        experiments = [
            _with_tangent(experiment, initial_change, change)
            for experiment, initial_change in zip(self._experiments, initial_changes.T, strict=True)
        ]
        output = self._integrate(dynamics, experiments, width=2 * num_states)
        tangents = self._rows.batches_with(output[:, num_states:])

        seed_changes = [
            second_seed(batch, tangent.state)
            for batch, tangent in zip(self._batches, tangents, strict=True)
        ]
        seeds = [seed(batch) for batch in self._batches]
        pair_seeds = np.hstack((self._rows.stack(seed_changes), self._rows.stack(seeds)))
        by_initial, gradient_change = self._integrate_adjoint(dynamics, experiments, pair_seeds)

        # The adjoint of dx is the first adjoint, and the adjoint of x is its change.
        through_initial = self._initial_states.second_pull(
            change, seeds=by_initial[num_states:], seed_changes=by_initial[:num_states]
        )
        return total(self._comm, gradient_change) + through_initial

    # The runs

    def _integrate(
        self,
        dynamics: Dynamics,
        experiments: list[Experiment],
        width: int,
        first_sensitivities: Array | None = None,
    ) -> Array:
        """Run all experiments forward, and return the integrator's vector y in each stacked row.

        Args:
            dynamics: The equation.
            experiments: This rank's experiments. Each is replaced by one that has the scales and
                the scheme that its run has found, so that later runs need not search again.
            width: The length of y.
            first_sensitivities: dx0/dp, of shape (states, experiments, parameters), if y is to
                include the sensitivities.
        """
        times = self._rows.times
        output = np.empty((len(times), width))

        def run_all() -> None:
            for index in range(self._num_experiments):
                rows = self._rows.by_experiment[index]
                first = None if first_sensitivities is None else first_sensitivities[:, index]
                trajectory, experiments[index] = dynamics.forward(
                    experiments[index], times[rows], first_sensitivities=first
                )
                output[rows] = trajectory.output

        together(self._comm, run_all)
        self.model.review_options()
        return output

    def _integrate_adjoint(
        self, dynamics: Dynamics, experiments: list[Experiment], seeds: Array
    ) -> tuple[Array, Array]:
        """Run the adjoints of all experiments, for seeds of shape (stacked rows, states).

        Returns:
            The derivatives by the initial states, of shape (states, experiments), and this rank's
            part of those by the parameters for fixed initial states.
        """
        times = self._rows.times
        by_initial = np.zeros((seeds.shape[1], self._num_experiments))
        gradient = np.zeros(len(self._parameters))

        def run_all() -> None:
            for index in range(self._num_experiments):
                rows = self._rows.by_experiment[index]
                by_initial[:, index], by_parameters = dynamics.adjoint(
                    experiments[index], times[rows], seeds[rows]
                )
                gradient[:] += by_parameters

        together(self._comm, run_all)
        return by_initial, gradient

    # The experiments

    @cached_property
    def _experiments(self) -> list[Experiment]:
        """This rank's experiments, ready to be run. Collective."""
        model = self.model
        parameter_sizes = magnitudes(self._parameters)
        relative = any(request.relative for request in self._requests)
        # These are collective, and a rank may have no experiment to enter the loop with.
        initial_states = self._initial_states
        pasts: Sequence[Past | None] = [None] * self._num_experiments
        if model.rates.lags:
            pasts = pasts_of(model, self._parameters, initial_states)
        model.dynamics.compile()
        ends = model.ends(self._requests, self.end)

        def make_all() -> list[Experiment]:
            cuts = [self._cut(index, end, pasts[index]) for index, end in enumerate(ends)]
            return [
                Experiment(
                    label=model.label(index),
                    initial_state=initial_states.states[:, index],
                    segments=segments,
                    parameter_sizes=parameter_sizes,
                    longest_step=self._longest_step(ends[index], pasts[index]),
                    past=pasts[index],
                    relative=relative,
                    other_steps=self._other_steps,
                )
                for index, segments in enumerate(segments_of(model, cuts))
            ]

        return together(self._comm, make_all)

    def _longest_step(self, end: float, past: Past | None) -> float:
        """The limit on the steps of an experiment that runs up to `end`."""
        model = self.model
        longest = _UNLIMITED_STEP
        if self._has_integral:
            longest = (self.end - model.start) / _MIN_STEPS
        if past is not None:
            # A delayed time must not fall into the step that is being taken.
            longest = min(longest, past.delays.min())
        if model.may_hide_features:
            num_steps = min(_MIN_STEPS, _FORCED_STEP_SHARE * model.settings.max_steps)
            forced_step = (end - model.start) / num_steps
            if forced_step != 0:  # an experiment that no term looks at ends where it starts
                longest = min(longest, forced_step)
        return longest

    def _cut(self, index: int, end: float, past: Past | None) -> Cut:
        """The intervals of one experiment in which the model and all integrands are smooth."""
        start = self.model.start
        breakpoints = breakpoints_of(self.model, self._parameters, index, end=end, past=past)
        further_times = []
        for integrand in self._integrands:
            switches = integrand.switches
            further_times.append(switches.known(start, end, index))
            further_times.append(switches.stops(integrand.switch_values, start, end, index))
            further_times.append(self._moving_switches[integrand.request, index].times)
        return cut_of(self.model, index, end, breakpoints, further_times=further_times)

    @cached_property
    def _moving_switches(self) -> dict[tuple[Request, int], MovingSwitches]:
        """The moving switches of the integrands, by request and experiment."""
        found = {}
        for integrand in self._integrands:
            for index in range(self._num_experiments):
                found[integrand.request, index] = integrand.switches.moving(
                    integrand.switch_values, self.model.start, self.end, index
                )
        return found

    # The rows

    @cached_property
    def _rows(self) -> StackedRows:
        """The rows of all requests, with a batch for each. Collective."""
        # Making the experiments is collective, so it cannot be left to the runs of the quadrature.
        _ = self._experiments
        batches = [self._empty_batch(request) for request in self._requests]
        return StackedRows(batches, self._num_experiments, self._num_states)

    def _empty_batch(self, request: Request) -> Batch:
        if request.when == "integral":
            return self._empty_integral_batch(request)
        experiments = request.experiments
        times = request.times
        if request.when == "final":
            experiments = np.arange(self._num_experiments)
            times = np.full(self._num_experiments, self.end)
        return Batch(
            state=np.zeros(0),
            requested=(request,),
            experiments=experiments,
            times=times,
            weights=np.ones(len(times)),
        )

    def _empty_integral_batch(self, request: Request) -> Batch:
        """The rows of the quadrature rule, and a row without weight at each moving switch.

        The derivative of the integral by the time of a switch needs the state there.
        """
        experiments, times, weights = self._quadrature
        moving = []
        for index in range(self._num_experiments):
            switches = self._moving_switches[request, index].merged()
            count = len(switches.times)
            if count:
                moving.append((switches, len(times) + np.arange(count)))
            experiments = np.append(experiments, np.full(count, index))
            times = np.append(times, switches.times)
            weights = np.append(weights, np.zeros(count))
        return Batch(
            state=np.zeros(0),
            requested=(request,),
            experiments=experiments,
            times=times,
            weights=weights,
            moving=tuple(moving),
        )

    @cached_property
    def _quadrature(self) -> tuple[Indices, Array, Array]:
        """The experiment, the time and the weight of each node. All integrals share the rule."""
        indices = range(self._num_experiments)
        rules = together(self._comm, lambda: [self._quadrature_of(index) for index in indices])
        times = [rule_times for rule_times, _ in rules]
        weights = [rule_weights for _, rule_weights in rules]
        experiments = np.repeat(np.arange(self._num_experiments), [len(part) for part in times])
        # A rank may have no experiments, and NumPy cannot join an empty list.
        empty = np.zeros(0)
        return experiments, np.concatenate([empty, *times]), np.concatenate([empty, *weights])

    def _quadrature_of(self, index: int) -> tuple[Array, Array]:
        """Run one experiment, and choose the times and the weights of a rule along it."""
        model = self.model

        def integrands(states: Array, times: Array) -> Array:
            return np.vstack([term.values(index, states, times) for term in self._integrands])

        trajectory, _ = model.dynamics.forward(self._experiments[index], np.zeros(0), record=True)
        times, weights = adaptive_rule(trajectory, model.start, integrands, model.accuracy)
        # A model with events runs a little beyond its end.
        return times[times <= self.end], weights[times <= self.end]


def _with_tangent(experiment: Experiment, initial_change: Array, change: Array) -> Experiment:
    """The experiment for the pair (x, dx) of `Dynamics.with_tangent`.

    Args:
        experiment: The experiment for x.
        initial_change: dx at the initial time.
        change: The change dp of the parameters.
    """
    segments = experiment.segments
    table = np.hstack((segments.table, change[segments.slots]))
    return replace(
        experiment,
        initial_state=np.append(experiment.initial_state, initial_change),
        segments=replace(segments, table=table),
        scale=None,  # dx has scales of its own, which the run must find
    )
