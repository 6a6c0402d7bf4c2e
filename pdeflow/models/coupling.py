"""How the state of a steady model becomes a coefficient of the models that use it.

In their forms and their terms, a *stand-in* takes the place of that state. To them it is one more
unknown: a field, or on a point mesh a parameter with a row for each experiment. So they give the
partial derivatives by it, as by any unknown, and the objective applies the chain rule.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import ufl

from pdeflow.core.arrays import Array
from pdeflow.core.points.mesh import entries_of, experiments_of, is_point_mesh, per_experiment
from pdeflow.core.symbolic.expressions import Expr, Symbolic
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.parameter import Parameter, Unknown, distinct

if TYPE_CHECKING:
    from pdeflow.models.base import Model

# The first time steps are laid out before any solve. With this value no term vanishes there.
_PLACEHOLDER = 1.0


class StateField(Field):
    """The stand-in of a state on a mesh of cells, which may be in any space.

    Attributes:
        model: The model whose state it stands for.
        symbol: What replaces the state in a form.
    """

    def __init__(self, model: "Model") -> None:
        self._attach(model.space.V, _unique_name(model), times=None)
        self.x.array[:] = _PLACEHOLDER
        self.model = model

    @property
    def symbol(self) -> Expr:
        return self

    def values_from(self, state: Array) -> Array:
        """Its entries from those of the state, or of changes of the state in columns."""
        return state

    def dual_from(self, gradient: Array) -> Array:
        """The derivative by this rank's entries of the state, from that by its own."""
        return gradient


class StateParameter(Parameter):
    """The stand-in of a state on a point mesh. It has the members of a `StateField`."""

    def __init__(self, model: "Model") -> None:
        mesh = model.space.mesh
        self._experiments, count = experiments_of(mesh)
        shape = (count, *model.state.ufl_shape)
        super().__init__(mesh, _unique_name(model), np.full(shape, _PLACEHOLDER))
        self.used = True
        self.model = model
        self.symbol = per_experiment(mesh, self)
        self._entries = entries_of(model.space.V).T

    def values_from(self, state: Array) -> Array:
        """Collective, since a parameter is the same on all ranks."""
        by_experiment = np.concatenate(self.mesh.comm.allgather(state[self._entries]))
        return by_experiment.reshape(self.size, *state.shape[1:])

    def dual_from(self, gradient: Array) -> Array:
        by_experiment = gradient.reshape(self.ufl_shape[0], -1)
        dual = np.zeros(self._entries.size)
        dual[self._entries] = by_experiment[self._experiments.start : self._experiments.stop]
        return dual


type StandIn = StateField | StateParameter


def new_stand_in(model: "Model") -> StandIn:
    """Make the stand-in of a model's state. Collective."""
    return StateParameter(model) if is_point_mesh(model.space.mesh) else StateField(model)


def _unique_name(model: "Model") -> str:
    """Unknowns are told apart by their names, which those of states may not allow."""
    return f"the state {model.state.name} at {id(model):#x}"


def with_stand_ins(symbolic: Symbolic, models: Sequence["Model"]) -> Symbolic:
    """Return a form or an expression with some models' stand-ins for their states. Collective."""
    stand_ins = {model.state: model.stand_in.symbol for model in models}
    return ufl.replace(symbolic, stand_ins) if stand_ins else symbolic


def stand_ins_among(terms: Iterable[object]) -> list[StandIn]:
    """Return those of some unknowns or UFL terminals that stand for a state."""
    return [term for term in terms if is_stand_in(term)]


def unknowns_behind(parameters: Iterable[Unknown]) -> list[Unknown]:
    """Return the user's unknowns on which some depend, with any stand-in traced back to those."""
    parameters = list(parameters)
    if not stand_ins_among(parameters):
        return parameters
    found: list[Unknown] = []
    for unknown in parameters:
        if is_stand_in(unknown):
            found += unknowns_behind(unknown.model.parameters)
        else:
            found.append(unknown)
    return distinct(found)


def is_stand_in(term: object) -> TypeGuard[StandIn]:
    """Whether an unknown stands for a state."""
    return isinstance(term, StateField | StateParameter)
