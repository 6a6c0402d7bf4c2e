"""The arguments z of a noise law, as functions of a model's state u and a term's parameters p.

z[0] are the predictions, and each further entry is a parameter of the law, which is one of these:

    known           the user's numbers
    an unknown      one entry of p, for all data
    an expression   sampled like the observable

One entry of p may stand in several arguments, so the parts of a derivative add up.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Indices, Mask, name_rows
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.core.symbolic.expressions import Expr, terminals
from pdeflow.core.unknowns.instants import Instants, positions_at_instant
from pdeflow.core.unknowns.parameter import distinct, positions, values_of
from pdeflow.errors import InputError
from pdeflow.models.base import Model, refuse_foreign_states
from pdeflow.models.coupling import stand_ins_among, unknowns_behind
from pdeflow.models.prediction import ObservationOperator, Prediction
from pdeflow.objective.noise.law import Noise
from pdeflow.objective.noise.loss import ByArgument
from pdeflow.objective.observe.comparison import Comparison
from pdeflow.objective.observe.observables import make_noise_observable, make_observable

type Operators = Mapping[int, ObservationOperator]
"""An operator for each argument that is an expression, by its index."""


class Arguments:
    """The compiled expressions of an observation and of its noise. All is collective.

    Args:
        model: The model whose state they hold, if any.
        mesh: Their mesh.
        expression: The observable.
        noise: The law.
        at, experiment: Those of the `Observation`.
        rewrite: Puts the model's state into the noise levels, if they are written in another.

    Attributes:
        observables: The compiled form of each argument that is an expression, by its index.
        parameters: The unknowns of all arguments, which lay out p.
        instants: Gives their values at one time, which is what p has.
        data: The known functions and constants in them.
        slots: For each of the `observables`, where its parameters stand in p.
        scalar_slots: For each argument that is an unknown, where it stands in p.
        takes_stacks: Whether all `observables` do.
        varied: The indices of the arguments that are not known, in increasing order.
        noise_holds_state: Whether a parameter of the noise holds the model's state.
        noise_unknowns: The unknowns that are a parameter of the noise, or stand in one and have no
            part in the predictions.
    """

    def __init__(
        self,
        model: Model | None,
        mesh: Mesh,
        expression: Expr,
        noise: Noise,
        *,
        at: object,
        experiment: npt.ArrayLike | None,
        rewrite: Callable[[Expr], Expr] = lambda level: level,
    ) -> None:
        self._model = model
        with_used_states = model.with_used_states if model else lambda symbolic: symbolic
        expression = with_used_states(expression)
        self._noise_parameters = dict(enumerate(noise.all_parameters, 1))
        self.observables = {0: make_observable(model, mesh, expression, at, experiment)}
        refuse_foreign_states(self.observables[0].data, "the observable")
        unknowns = {}
        levels = {}
        for index, parameter in self._noise_parameters.items():
            if parameter.unknown is not None:
                unknowns[index] = parameter.unknown
            elif parameter.expression is not None:
                _check_shape(parameter.name, parameter.expression, expression)
                levels[index] = with_used_states(rewrite(parameter.expression))
                sampled = make_noise_observable(model, mesh, levels[index], at, experiment)
                refuse_foreign_states(sampled.data, parameter.name)
                self.observables[index] = sampled

        observables = self.observables.values()
        in_expressions = [unknown for each in observables for unknown in each.parameters]
        self.parameters = distinct([*in_expressions, *unknowns.values()])
        self.instants = Instants(self.parameters)
        self.data = [known for each in observables for known in each.data]
        self.slots = {
            index: positions_at_instant(each.parameters, self.parameters)
            for index, each in self.observables.items()
        }
        self.scalar_slots = {
            index: int(positions([unknown], self.parameters)[0])
            for index, unknown in unknowns.items()
        }
        self.takes_stacks = all(each.takes_stacks for each in observables)
        self.varied = sorted([*self.slots, *self.scalar_slots])

        state = model.state if model else None
        self._without_state = [
            index
            for index, level in levels.items()
            if state not in terminals(level) and not stand_ins_among(terminals(level))
        ]
        self.noise_holds_state = len(self._without_state) < len(levels)
        predicting = [*self.observables[0].parameters, *(model.parameters if model else [])]
        names = {unknown.name for unknown in unknowns_behind(predicting)}
        in_noise_alone = [
            each for each in unknowns_behind(in_expressions) if each.name not in names
        ]
        self.noise_unknowns = distinct([*in_noise_alone, *unknowns.values()])

    def operators(self, places: Array, times: Array, key: Hashable) -> tuple[list[Operators], Mask]:
        """`Observable.operators` of all expressions; a scalar one serves every component."""
        predicting, inside = self.observables[0].operators(places, times, key)
        by_component = [{0: operator} for operator in predicting]
        for index, observable in self.observables.items():
            if index:
                own, _ = observable.operators(places, times, key)
                for component, operators in enumerate(by_component):
                    operators[index] = own[component % len(own)]
        return list(by_component), inside

    def predictions(self, block: "Block", state: Array, parameters: Array) -> dict[int, Prediction]:
        """Each expression in all the rows of a block."""
        return {
            index: operator(state, constants_at(parameters[self.slots[index]], block.time))
            for index, operator in block.operators.items()
        }

    def without_expressions(self, known: Sequence[Array], parameters: Array) -> list[Array]:
        """z from the known noise parameters and the unknowns, with NaN for each expression."""
        z = [np.full(1, np.nan), *known]
        for index, slot in self.scalar_slots.items():
            z[index] = parameters[slot : slot + 1].copy()
        return z

    def check_starts(self, block: "Block", needed: Mask, rows: Indices) -> None:
        """Refuse a noise level that holds no state, and is not admitted at the start.

        Args:
            block: Some rows.
            needed: Those of them in which it must be admitted.
            rows: Their numbers, for the message.
        """
        for index in self._without_state:
            parameter = self._noise_parameters[index]
            state = np.zeros(self._model.space.size if self._model else 0)
            starts = self.instants.at(values_of(self.parameters), block.time)[self.slots[index]]
            values = block.operators[index](state, constants_at(starts, block.time)).values
            wrong = np.flatnonzero(needed & ~parameter.admitted.contains(values))
            if len(wrong):
                raise InputError(str(parameter.refusal(values[wrong[0]], name_rows(rows[wrong]))))


def _check_shape(name: str, level: Expr, observable: Expr) -> None:
    if level.ufl_shape not in ((), observable.ufl_shape):
        raise InputError(
            f"{name} must be a scalar, or have the shape {observable.ufl_shape} of the observable, "
            f"not {level.ufl_shape}"
        )


@dataclass(frozen=True, slots=True)
class Block:
    """The rows that one snapshot serves, for one component of the observable.

    Attributes:
        rows: Their indices in the table.
        time: The time of the first.
        component: The component.
        operators: What gives the expressions in these rows.
        used: Which of the rows have data.
        comparison: Those data.
    """

    rows: Indices
    time: float
    component: int
    operators: Operators
    used: Indices | slice
    comparison: Comparison


class Reading:
    """The arguments z(u, p) of the data in one block, with their derivatives. All is collective.

    Attributes:
        block: The block.
        z: The arguments.
    """

    def __init__(self, arguments: Arguments, block: Block, state: Array, parameters: Array) -> None:
        self.block = block
        self._arguments = arguments
        self._parameter_count = len(parameters)
        self._predictions = arguments.predictions(block, state, parameters)
        self.z = arguments.without_expressions(block.comparison.known, parameters)
        for index, prediction in self._predictions.items():
            self.z[index] = prediction.values[block.used]

    def jacobians(self, state_changes: Array) -> ByArgument:
        """The derivatives of z along each column of `state_changes`, and then by each of p."""
        offset = state_changes.shape[1]
        size = offset + self._parameter_count
        jacobians = {}
        for index, prediction in self._predictions.items():
            own = prediction.jacobian(state_changes)[self.block.used]
            jacobians[index] = own
            if own.shape[1] < size:
                jacobians[index] = np.zeros((len(own), size))
                jacobians[index][:, :offset] = own[:, :offset]
                jacobians[index][:, offset + self._arguments.slots[index]] = own[:, offset:]
        for index, slot in self._arguments.scalar_slots.items():
            jacobians[index] = np.eye(1, size, offset + slot)
        return jacobians

    def push(self, state_change: Array, change: Array) -> ByArgument:
        """The change of z along a change of (u, p)."""
        arguments = self._arguments
        changes = {index: change[slot : slot + 1] for index, slot in arguments.scalar_slots.items()}
        for index, prediction in self._predictions.items():
            own_change = change[arguments.slots[index]]
            changes[index] = prediction.push(state_change, own_change)[self.block.used]
        return changes

    def pull(self, weights: ByArgument) -> tuple[Array, Array]:
        """The gradient of weights . z by u and by p."""
        by_state, by_parameters = self._summed(
            [
                prediction.pull(self._padded(weights[i]))
                for i, prediction in self._predictions.items()
            ]
        )
        for index, slot in self._arguments.scalar_slots.items():
            by_parameters[slot] += weights[index].sum()
        return by_state, by_parameters

    def second(
        self, weights: ByArgument, state_change: Array, change: Array
    ) -> tuple[Array, Array]:
        """The Hessian of weights . z, applied to a change of (u, p)."""
        slots = self._arguments.slots
        return self._summed(
            [
                prediction.second(self._padded(weights[index]), state_change, change[slots[index]])
                for index, prediction in self._predictions.items()
            ]
        )

    def _summed(self, gradients: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        """The sum of a gradient through each expression, which has that one's own parameters."""
        by_parameters = np.zeros(self._parameter_count)
        for index, (_, by_own) in zip(self._predictions, gradients, strict=True):
            by_parameters[self._arguments.slots[index]] += by_own
        by_state, *others = (by_state for by_state, _ in gradients)
        return sum(others, by_state), by_parameters

    def _padded(self, per_datum: Array) -> Array:
        """One value for each row of the block, with zeros for those without data."""
        per_row = np.zeros(len(self.block.rows))
        per_row[self.block.used] = per_datum
        return per_row
