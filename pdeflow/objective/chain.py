"""`Chain`: the states that models use, as further entries after the unknowns.

Models and terms take their values from the vector of *arguments*::

    [ the unknowns, in the user's units | the stand-in of each used state, in solving order ]

and give partial derivatives by it. Changes go down the chain, with one tangent solve for each used
model. Gradients go back up: what its users have added to a stand-in's entries is a part of the seed
of that model's one adjoint solve. Without `uses`, the arguments are the unknowns themselves.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.unknowns.parameter import Unknown
from pdeflow.models.base import Model
from pdeflow.models.coupling import is_stand_in
from pdeflow.models.solution import Solution
from pdeflow.objective.variables import Variables

type Solutions = Mapping[Model | None, Solution]


class Chain:
    """The layout of the arguments. The calls that take solutions are collective.

    Args:
        variables: The unknowns.
        models: All models, in solving order.

    Attributes:
        spans: Where the stand-in of each used model stands, in solving order.
        unknown_count: The number of the unknowns' entries on this rank.
        size: The number of arguments on this rank.
    """

    def __init__(self, variables: Variables, models: Sequence[Model]) -> None:
        self._variables = variables
        used = {each for model in models for each in model.uses}
        self.spans: dict[Model, slice] = {}
        self.unknown_count = variables.size
        self.size = variables.size
        for model in models:
            if model in used:
                self.spans[model] = slice(self.size, self.size + model.stand_in.size)
                self.size += model.stand_in.size
        self._slots = {model: self.slots(model.parameters) for model in self.spans}

    def slots(self, parameters: Iterable[Unknown]) -> Indices:
        """The indices of the entries of some unknowns and stand-ins among the arguments."""
        spans = (
            self.spans[each.model] if is_stand_in(each) else self._variables.span(each)
            for each in parameters
        )
        indices = (np.arange(span.start, span.stop) for span in spans)
        return np.concatenate([np.zeros(0, np.intp), *indices])

    def slots_behind(self, parameters: Iterable[Unknown]) -> Indices:
        """The indices of the unknowns on which those depend."""
        return self._variables.slots(parameters)

    def padded(self, values: Array) -> Array:
        """Values or changes of the unknowns, with zeros for the stand-ins. It may be `values`."""
        if not self.spans:
            return values
        return np.concatenate((values, np.zeros((self.size - len(values), *values.shape[1:]))))

    def enter(self, arguments: Array, model: Model, solution: Solution) -> None:
        """Write the state of a model into the arguments, if it is used."""
        if model in self.spans:
            arguments[self.spans[model]] = model.stand_in.values_from(solution.final_state())

    def arguments(self, values: Array, solutions: Solutions) -> Array:
        """The arguments at a point."""
        arguments = self.padded(values)
        for model in self.spans:
            self.enter(arguments, model, solutions[model])
        return arguments

    def push(self, changes: Array, solutions: Solutions) -> tuple[Array, dict[Model, Array]]:
        """Carry changes of the unknowns, a vector or columns, down the chain.

        Returns:
            The changes of the arguments, and those of each used model's state.
        """
        pushed = self.padded(changes)
        of_states = {}
        for model, span in self.spans.items():
            solution = solutions[model]
            tangents = solution.tangents if changes.ndim == 1 else solution.tangent_columns
            [(_, of_states[model])] = tangents(pushed[self._slots[model]])
            pushed[span] = model.stand_in.values_from(of_states[model])
        return pushed, of_states

    def dual(self, model: Model, gradient: Array) -> Array:
        """What the users of a model have added to a gradient, as a dual vector of its state."""
        return model.stand_in.dual_from(gradient[self.spans[model]])
