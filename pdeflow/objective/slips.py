"""Slips that leave a valid problem, though not the one that was meant.

In each, a symbol has become a number: the time stands still, or an unknown reaches no model.
"""

from collections.abc import Iterator, Sequence

from mpi4py import MPI

from dolfinx import fem

from pdeflow.core.cautions import announce
from pdeflow.core.field import Field
from pdeflow.core.frozen import take_note
from pdeflow.core.parameter import Parameter, Unknown
from pdeflow.core.symbolic import Expr, terminals
from pdeflow.errors import InputError
from pdeflow.models.base import Model
from pdeflow.models.evolution import Evolution
from pdeflow.objective.constraint import Constraint
from pdeflow.objective.term import Term

_IN_UFL = "write it in UFL, as with ufl.cos, ufl.exp and ufl.conditional"
_FOR_THE_TIME = f"{_IN_UFL}; on a point mesh, an Input takes a table"


def slips(
    comm: MPI.Comm,
    models: Sequence[Model],
    terms: Sequence[Term],
    constraints: Sequence[Constraint],
) -> list[str]:
    """Refuse what is surely a slip, and announce and return what probably is. Collective."""
    parts: list[Model | Term] = [*models, *terms]
    leaves = {part: set().union(*map(terminals, part.sources)) for part in parts}
    evolutions = [each for each in models if isinstance(each, Evolution)]
    _refuse_time_without_model(evolutions, terms, leaves)
    found = [
        *_frozen_symbols(comm, models, terms),
        *_standing_times(evolutions, terms, leaves),
        *_unknowns_without_model(models, terms, constraints),
    ]
    return [announce(comm, text) for text in dict.fromkeys(found)]


def _refuse_time_without_model(
    models: Sequence[Evolution], terms: Sequence[Term], leaves: dict[Model | Term, set[Expr]]
) -> None:
    signals = {symbol for model in models for symbol in model.signals}
    if any(term.model is None and leaves[term] & signals for term in terms):
        raise InputError(
            "a Cost holds a model's time t or one of its inputs, which would keep one value, since "
            "the Cost names no model; pass that model, and it is integrated over time"
        )


def _frozen_symbols(
    comm: MPI.Comm, models: Sequence[Model], terms: Sequence[Term]
) -> Iterator[str]:
    """Those that went through `math` or NumPy. A model keeps the caution for its next problem."""
    parts: list[Model | Term] = [*models, *terms]
    symbols: dict[fem.Constant, tuple[str, str]] = {
        each: (f"the parameter {each.name!r}", _IN_UFL)
        for part in parts
        for each in part.parameters
        if isinstance(each, Parameter)
    }
    for model in models:
        symbols |= dict.fromkeys(model.signals, ("an input", _IN_UFL))
        if model.time is not None:
            symbols[model.time] = "the time t", _FOR_THE_TIME
    places = zip(*comm.allgather([take_note(each) for each in symbols]), strict=True)
    for (symbol, (what, advice)), on_ranks in zip(symbols.items(), places, strict=True):
        if place := next(filter(None, on_ranks), None):
            text = f"{what} became a fixed number at {place}. If that is part of a form, {advice}"
            holders = [m for m in models if any(symbol is s for s in (*m.parameters, *m.signals))]
            for model in holders:
                model.caution(text)
            yield from [] if holders else [text]


def _standing_times(
    models: Sequence[Evolution], terms: Sequence[Term], leaves: dict[Model | Term, set[Expr]]
) -> Iterator[str]:
    held = set().union(*leaves.values())
    times = {model.time for model in models} - {None}
    for model in models:
        kind = type(model).__name__
        # A time other than zero may be there to say when the model starts.
        is_idle = model.time is not None and model.time not in held and model.start == 0
        if is_idle and not any(text.startswith("the time t ") for text in model.cautions):
            yield (
                f"this {kind} is given the time t, but nothing holds it. t.value, math.cos(t), "
                f"np.interp(t, ...) and an interpolated function are fixed numbers; {_FOR_THE_TIME}"
                ". If the model does not depend on the time, leave out t="
            )
        own = leaves[model].union(*(leaves[term] for term in terms if term.model is model))
        if own & (times - {model.time}):
            yield (
                f"a {kind} or one of its terms holds the time t of another model, which stands "
                "still there; pass that constant to both as t="
            )


def _unknowns_without_model(
    models: Sequence[Model], terms: Sequence[Term], constraints: Sequence[Constraint]
) -> Iterator[str]:
    """Those that only penalties hold, and that no penalty or constraint ties to a model's."""
    if not models:
        return
    with_model: list[Model | Term] = [*models, *(term for term in terms if term.model)]
    reached = {each.name for part in with_model for each in part.parameters}
    others: list[Term | Constraint] = [*(term for term in terms if not term.model), *constraints]
    for _ in others:
        for part in others:
            names = {each.name for each in part.parameters}
            reached |= names if names & reached else set()
    unknowns: list[Unknown] = [each for part in others for each in part.parameters]
    for each in unknowns:
        if each.name not in reached:
            kind = "field" if isinstance(each, Field) else "parameter"
            yield (
                f"the {kind} {each.name!r} is in no model and no observation, so the data say "
                "nothing of it. A function that it was interpolated into is fixed numbers; write "
                f"the expression of the {kind} into the form itself"
            )
