"""What every model offers to the objective."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from pdeflow.core.arrays import Array
from pdeflow.core.parameter import Parameter
from pdeflow.core.space import Space
from pdeflow.core.symbolic import Expr, expand
from pdeflow.core.views import mark_varying, refuse_views
from pdeflow.errors import InputError


@dataclass(frozen=True)
class Snapshot:
    """The state at one time. A steady model has one, at time zero.

    Attributes:
        requested: The times, or the requests of an ODE's terms, that this snapshot serves.
        weight: Its weight in an integral over time.
    """

    state: Array
    time: float = 0.0
    requested: tuple[object, ...] = (0.0,)
    weight: float = 1.0
    is_final: bool = True


type Seed = Callable[[Snapshot], Array]
"""Gives the derivative of the objective with respect to a snapshot's state."""

type SecondSeed = Callable[[Snapshot, Array], Array]
"""Gives the change of that derivative, from the change of the state."""


class Solution(ABC):
    """A model's state at some parameter values, and its derivatives there. All is collective.

    Parameter vectors list the components of the model's `parameters`, in the user's units.
    """

    keeps_snapshots = True
    """Whether every sweep shows the same `Snapshot` objects."""
    keeps_sensitivities = False
    """Whether they are computed once, and fit the snapshots at any other parameters."""
    has_second_adjoint = True
    accuracy = 0.0
    """The relative error by which the states jitter as the parameters move, round-off aside."""

    @abstractmethod
    def snapshots(self) -> Iterator[Snapshot]:
        """The states."""

    def final_state(self) -> Array:
        """The last state, as the owned entries of the model's function."""
        return deque(self.snapshots(), maxlen=1)[0].state

    @abstractmethod
    def sensitivities(self) -> Iterator[tuple[Snapshot, Array]]:
        """Each state with its derivatives, one column per parameter."""

    @abstractmethod
    def adjoint(self, seed: Seed) -> Array:
        """The part of the objective's gradient that acts through the states."""

    @abstractmethod
    def second_adjoint(self, change: Array, seed: Seed, second_seed: SecondSeed) -> Array:
        """The derivative of `adjoint` along a change of the parameters."""

    def push_and_pull(self, change: Array, second_seed: SecondSeed) -> Array:
        """`adjoint` for the seeds that the states' changes give: a Gauss-Newton product."""
        return self.second_adjoint(change, lambda each: np.zeros_like(each.state), second_seed)

    def diagnosis(self, seed: Seed) -> str | None:
        """What about this solution may defeat a fit."""
        return None


class Model(ABC):
    """Equations that determine a state from parameters.

    Attributes:
        state: The user's function, in terms of which observables and costs are written.
        cautions: What every fit should warn of.
    """

    state: fem.Function
    time: fem.Constant | None = None
    space: Space
    parameters: list[Parameter]
    cautions: Sequence[str] = ()

    @abstractmethod
    def refresh(self) -> int:
        """Take up any change to known data or options, and count the changes. Collective."""

    def bind(self, expression: Expr) -> Expr:
        """A term's expression, with the model's meaning for its symbols."""
        return expression

    def _claim_state(self) -> None:
        vars(self.state).setdefault("_pdeflow_models", []).append(self)


def models_of(function: object) -> list[Model]:
    """The models whose state a function is."""
    models: list[Model] = getattr(function, "_pdeflow_models", [])
    return models


def refuse_foreign_states(data: Sequence[object], user: str) -> None:
    """Refuse another model's state as known data, since it would not follow the parameters."""
    refuse_views(data, user)
    for function in data:
        if models_of(function):
            raise InputError(
                f"{user} holds the function {str(function)!r}, which is the state of a model that "
                "it does not belong to. Coupled fields belong in one model on a mixed space; to "
                "use the present values as known data, pass a .copy() of the function"
            )


def residual_form(form: ufl.Form, state: fem.Function, needs_state: bool = True) -> ufl.Form:
    """The form as a residual of the state, in which a trial function stands for the state."""
    if not isinstance(state, fem.Function):
        raise InputError(f"the state must be a fem.Function, not {type(state).__name__}")
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"the residual must be a UFL form, not {type(form).__name__}; write a == L as a - L, "
            "and multiply each term by a measure such as ufl.dx"
        )
    arguments = ufl.algorithms.extract_arguments(form)
    if not any(argument.number() == 0 for argument in arguments):
        raise InputError("the residual holds no test function")
    if any(argument.ufl_function_space() != state.function_space for argument in arguments):
        raise InputError("the residual's test function and the state must be in the same space")
    form = ufl.replace(form, {argument: state for argument in arguments if argument.number() > 0})
    mark_varying(state)
    refuse_views(form.coefficients(), "the residual")
    if needs_state and state not in form.coefficients():
        raise InputError(f"the residual does not depend on the state {state.name!r}")
    try:
        check_form_arity(expand(form), tuple(arguments[:1]))
    except ArityMismatch:
        raise InputError("every term of the residual must be linear in the test function") from None
    return form
