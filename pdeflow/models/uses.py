"""The checks of a model's argument `uses`."""

from collections.abc import Iterable, Sequence

import ufl
from dolfinx import fem

from pdeflow.core.symbolic.expressions import terminals
from pdeflow.errors import InputError
from pdeflow.models.base import Model, in_solving_order
from pdeflow.models.rest import StateOfRest
from pdeflow.models.stationary import Stationary

type Uses = Model | Iterable[Model] | None


def checked_uses(uses: Uses, state: fem.Function, time: fem.Constant | None = None) -> list[Model]:
    """Return the models that the model of a state and a time uses, each once.

    Raises:
        InputError: If one is not steady or is on another mesh, if two share a function, or if one
            needs this state in turn or holds the time.
    """
    if uses is None:
        return []
    is_list = isinstance(uses, Iterable) and not isinstance(uses, str | ufl.core.expr.Expr)
    given: list[object] = list(uses) if is_list else [uses]  # type: ignore[arg-type]
    models: list[Model] = []
    for model in given:
        if not isinstance(model, Stationary):
            raise InputError(_no_steady_model(model))
        if model.space.mesh is not state.function_space.mesh:
            raise InputError(f"uses= has the model of {model.state.name!r}, on another mesh")
        if model not in models:
            models.append(model)
    if len({model.state for model in models}) < len(models):
        raise InputError("two models in uses= have the same state; give each a function of its own")
    _refuse_circle(models, state)
    _refuse_time(models, time)
    return models


def _no_steady_model(given: object) -> str:
    message = f"uses= takes a list of steady models, not {type(given).__name__}"
    if isinstance(given, Model):
        return f"{message}; pass its steady_state(), or else join both models on a mixed space"
    if isinstance(given, fem.Function):
        return f"{message}; pass the Steady model whose state that is"
    return message


def _refuse_circle(models: Sequence[Model], state: fem.Function) -> None:
    """An earlier model can hold a later one's state only as known data, which would stay fixed."""
    for model in models:
        if model.state is state:
            raise InputError(
                f"a model cannot use another of its own state {state.name!r}; give each a "
                "function of its own"
            )
    for model in in_solving_order(models):
        if model.state is not state and _holds(model, state):
            raise InputError(
                f"the models form a circle: that of {state.name!r} uses another, of "
                f"{model.state.name!r}, which holds the first one's state in turn; fields that "
                "act on each other belong in one model on a mixed space"
            )


def _refuse_time(models: Sequence[Model], time: fem.Constant | None) -> None:
    """A used model is solved once, so the time would stand still in it."""
    for model in in_solving_order(models):
        # In a state of rest the time has a meaning of its own.
        if not isinstance(model, StateOfRest) and _holds(model, time):
            raise InputError(
                "a model in uses= holds the time t, but is solved only once. Multiply its state by "
                "a function of t, or else join both models on a mixed space, with a mass form that "
                "leaves out the steady field"
            )


def _holds(model: Model, terminal: object) -> bool:
    return any(leaf is terminal for source in model.sources for leaf in terminals(source))
