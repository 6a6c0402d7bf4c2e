"""The integral over time of a form, along the grid of a transient model."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.core.points.input import inputs_in
from pdeflow.core.symbolic.linearity import conditions_of
from pdeflow.core.unknowns.parameter import positions
from pdeflow.models.functional import FormFunctional, Summand, TimeIntegral
from pdeflow.models.pde.transient.grid import GridSnapshot
from pdeflow.models.pde.transient.quadrature import Node, around_switches, trapezoidal
from pdeflow.models.snapshot import Demand, Snapshot
from pdeflow.models.switches.search import MovingSwitches, Switches


class IntegratedForm(FormFunctional):
    """A form that is integrated over time, by a rule that respects its switches.

    The arguments are those of `FormFunctional`.

    Attributes:
        switches: The times at which the integrand changes abruptly.
        switch_slots: Where their parameters stand among `parameters`.
    """

    def __init__(
        self, mesh: Mesh, form: ufl.Form, state: fem.Function, time: fem.Constant | None
    ) -> None:
        super().__init__(mesh, form, state, time, at_instants=False)
        self.switches = Switches([form], mesh, state, time)
        self.switch_slots = positions(self.switches.parameters, self.parameters)
        self.has_curvature = not self.switches.jump_moves
        # A held input jumps at its times, and a condition on any input may.
        switches_in_time = any(time in leaves for leaves in conditions_of(form))
        self._may_jump = switches_in_time or bool(inputs_in([form]))
        self._last_moving: tuple[object, MovingSwitches] | None = None

    def forget(self) -> None:
        self.switches.forget()
        self._last_moving = None

    def value_at(self, parameters: Array, state: Array, time: float) -> float:
        """The integrand at a state and a time. Collective."""
        self._compiled.load(state, constants_at(self._instants.at(parameters, time), time))
        return self._compiled.value()

    def summands(
        self, snapshot: Snapshot, parameters: Array, demand: Demand | None
    ) -> list[Summand]:
        if not isinstance(snapshot, GridSnapshot):  # the stack of another term
            return []
        if self.switches.jump_moves:
            moving = self._moving_switches(snapshot.grid.times, parameters)
            # The search may have nudged the parameters, to keep two switches apart.
            parameters = parameters.copy()
            parameters[self.switch_slots] = moving.values
            nodes = list(around_switches(snapshot, moving))
        else:
            nodes = trapezoidal(snapshot, self._may_jump)
        return [
            self._summand_at(node, snapshot, parameters)
            for node in nodes
            if node.weight or node.weight_slopes is not None
        ]

    def _moving_switches(self, times: Array, parameters: Array) -> MovingSwitches:
        """The switches that move. The last answer is kept, since each snapshot asks for it."""
        values = parameters[self.switch_slots]
        start, end = times[[0, -1]].tolist()
        key = values.tobytes(), start, end
        if self._last_moving is None or self._last_moving[0] != key:
            self._last_moving = key, self.switches.moving(values, start, end).merged()
        return self._last_moving[1]

    def _summand_at(self, node: Node, snapshot: Snapshot, parameters: Array) -> Summand:
        summand = self._summand(snapshot, parameters, node.time, node.weight)
        if node.weight_slopes is not None:
            [value] = summand.prediction.values
            summand.through_switches[self.switch_slots] = value * node.weight_slopes
        return summand


def integrands_of(integrals: Sequence[TimeIntegral]) -> list[tuple[IntegratedForm, Array]]:
    """The integrand of each integral, with the values of its parameters."""
    pairs = []
    for integral in integrals:
        assert isinstance(integral.functional, IntegratedForm)
        pairs.append((integral.functional, integral.parameters))
    return pairs
