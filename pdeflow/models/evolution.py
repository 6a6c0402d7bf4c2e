"""What all time-dependent models share."""

from collections.abc import Iterable

import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array
from pdeflow.core.jit import numbers_as_data
from pdeflow.core.parameter import Parameter
from pdeflow.core.symbolic import Expr, as_expression, broadcast, terminals
from pdeflow.errors import InputError, number_above
from pdeflow.models.base import Model, models_of
from pdeflow.models.steady import Steady


class Evolution(Model):
    """A model that runs from the time `start`.

    Attributes:
        end: The final time, or None for the last one that a term names.
        source: The steady model that the initial state is made from, if any.
        initial_expression: That state, in the shape of `state`.
    """

    def __init__(
        self, state: fem.Function, initial: object, t: fem.Constant | None, end: float | None
    ) -> None:
        if t is not None and (
            type(t) is Parameter or not isinstance(t, fem.Constant) or t.ufl_shape
        ):
            raise InputError("t must be a scalar fem.Constant, whose value is the initial time")
        self.state, self.time, self.start = state, t, 0.0 if t is None else float(t)
        self.end = end if end is None else number_above("end", end, self.start)
        self.source: Steady | None
        if isinstance(initial, Steady):
            expression, self.source = initial.state, initial
        elif initial is None:
            expression, self.source = state.copy(), None
        else:
            expression = as_expression(initial, "the initial state")
            self.source = _source_of(expression)
        if not (self.source and self.source.state is state) and state in terminals(expression):
            expression = ufl.replace(expression, {state: state.copy()})
        functions = (leaf for leaf in terminals(expression) if isinstance(leaf, fem.Function))
        if any(each.function_space.mesh is not state.function_space.mesh for each in functions):
            raise InputError("the initial state must be on the mesh of its model")
        expression = numbers_as_data(expression, state.function_space.mesh)
        self.initial_expression = broadcast(expression, state.ufl_shape, "the initial state")

    def on_grid(self, times: Array) -> Array:
        """The model's own times for some that a term names."""
        return times

    def no_later_than(self, time: float) -> float:
        """The last time up to this one at which the model has a state."""
        return time

    def last_time(self, named: Iterable[float], needs_end: bool) -> float:
        """When the model ends, given the times that its terms name."""
        end = max([self.start, *named]) if self.end is None else self.end
        if needs_end and end == self.start:
            raise InputError(f"nothing says when this {type(self).__name__} ends; give it end=")
        return end


def _source_of(expression: Expr) -> Steady | None:
    models = {model for leaf in terminals(expression) for model in models_of(leaf)}
    steady = [model for model in models if isinstance(model, Steady)]
    if len(steady) > 1:
        raise InputError(
            f"the initial state involves {len(steady)} Steady models, and may involve one; give "
            "each model a function of its own, or join them on a mixed space"
        )
    return steady[0] if steady else None
