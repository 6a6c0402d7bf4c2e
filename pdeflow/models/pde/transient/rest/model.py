"""`TransientRest`: what `Transient.steady_state` returns.

The *lead-in* is the part of the way that the model's own time steps take, with their derivatives.
Usually it is the initial state alone. If the equation holds the time, it runs until that no longer
changes. If the root is one of a continuum that no laws explain, it runs all the way to rest.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.models.base import SolveContext
from pdeflow.models.pde.continuation import generic_state
from pdeflow.models.pde.point import Point
from pdeflow.models.pde.transient.rest.dynamics import ModelDynamics
from pdeflow.models.pde.transient.rest.search import RootSearch
from pdeflow.models.pde.transient.solution import TransientSolution
from pdeflow.models.rest import RestSolution, StateOfRest, generic_parameters
from pdeflow.models.switches.quiet import Quiet, quiet_times

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.model import Transient


class TransientRest(StateOfRest["Transient"]):
    """The state of rest of a PDE."""

    evolution: "Transient"

    def dynamics_and_lead_in(
        self, parameters: Array, context: SolveContext
    ) -> tuple[ModelDynamics, TransientSolution]:
        """Return the equation once it stays as it is, and the trajectory until then. Collective."""
        model = self.evolution
        lead_in = self._lead_in(0.0, parameters, context)
        quiet = Quiet(model.start, model.start)
        if model.equation.holds_time:
            quiet = self._quiet_times(parameters, lead_in.initial_state)
            lead_in = self._lead_in(quiet.first - model.start, parameters, context)
        constants = constants_at(parameters[model.equation_slots], quiet.last)
        return ModelDynamics(model.equation, constants), lead_in

    def _lead_in(
        self, span: float, parameters: Array, context: SolveContext, fastest_rate: float = 0.0
    ) -> TransientSolution:
        """Return the trajectory over at least some span, with steps that grow from some rate's."""
        model = self.evolution
        spans = [0.0]
        if span > 0:
            # With powers of two, the steps stay the same as the parameters change a little.
            shortest = min(span, 1 / fastest_rate) if fastest_rate else span
            first, last = (math.ceil(math.log2(each)) for each in (shortest, span))
            spans = [2.0**power for power in range(first, last + 1)]
        times = [model.start + each for each in spans]
        return model.solution_until(times, parameters, model.source_solution(context))

    def _quiet_times(self, parameters: Array, initial: Array) -> Quiet:
        model = self.evolution
        equation = model.equation
        own = parameters[model.equation_slots]
        # The actual point might hide a term, as an amplitude of zero does, whose derivative counts.
        points = [(initial, own), (generic_state(equation, initial), generic_parameters(own))]
        weights = np.abs(self.space.random_factors)

        def sample(time: float) -> Array:
            sums = []
            for state, values in points:
                constants = constants_at(values, time)
                residual = equation.residual(Point(state, constants, anchor=state))
                mass_product = ModelDynamics(equation, constants).mass_product(state)
                sums += [self.space.field_sums(weights * rows) for rows in (residual, mass_product)]
            return np.concatenate(sums)

        def evaluate(times: Array) -> Array:
            return np.transpose([sample(time) for time in times])

        values = parameters[model.switch_slots]
        return quiet_times(self.space.comm, model.switches, values, model.start, [0], evaluate)

    def _follow_dynamics(self, parameters: Array, context: SolveContext) -> RestSolution:
        dynamics, lead_in = self.dynamics_and_lead_in(parameters, context)
        first, last = lead_in.time_span

        def prolonged(span: float) -> TransientSolution:
            rate = dynamics.fastest_rate(generic_state(dynamics.equation, lead_in.initial_state))
            return self._lead_in(last - first + span, parameters, context, rate)

        root = RootSearch(self, dynamics, lead_in, prolonged).run()
        if not root.holds_unsplit():
            return self._follow_dynamics(parameters, context)
        root.take_as_reached()
        return root
