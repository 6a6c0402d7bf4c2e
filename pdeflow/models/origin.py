"""What a model or a term was made from, to find slips in how it was put together.

Two slips leave no trace in the UFL itself. A symbol that goes through `math` or NumPy, as in
`math.cos(t)`, becomes a fixed number. And a known function or constant that is given new values
for a second model changes the first one too. This module records what shows them.
"""

import zlib
from collections.abc import Iterable

from mpi4py import MPI

from dolfinx import fem

from pdeflow.core.symbolic.conversions import take_note
from pdeflow.core.symbolic.expressions import Expr, Symbolic, terminals
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.parameter import Parameter, Unknown

# Parts of the cautions: what happened to the time, and the advice for any symbol and for the time.
FROZEN_TIME = "the time t became a fixed number"
IN_UFL = "write it in UFL, as with ufl.cos, ufl.exp and ufl.conditional"
FOR_THE_TIME = f"{IN_UFL}; an Input takes a table"


def frozen_symbol_cautions(
    comm: MPI.Comm,
    parameters: Iterable[Unknown],
    time: fem.Constant | None,
    signals: Iterable[fem.Constant],
) -> list[str]:
    """A caution for each symbol that went through `math` or NumPy. Collective.

    Each conversion is reported once, by the first model or term that is made after it.

    Args:
        comm: The communicator of the model or the term.
        parameters: Its unknowns, of which fields are passed over.
        time: Its time, if it has one.
        signals: The constants that stand for its inputs.
    """
    wording = dict.fromkeys(signals, ("an input became a fixed number", IN_UFL))
    if time is not None:
        wording[time] = (FROZEN_TIME, FOR_THE_TIME)
    for unknown in parameters:
        if isinstance(unknown, Parameter):
            wording[unknown] = (f"the parameter {unknown.name!r} became a fixed number", IN_UFL)

    # The user's code may convert a symbol on some ranks only, but all must have the same cautions.
    places_by_rank = comm.allgather([take_note(symbol) for symbol in wording])
    places_by_symbol = zip(*places_by_rank, strict=True)

    cautions = []
    for (what, advice), places in zip(wording.values(), places_by_symbol, strict=True):
        place = next(filter(None, places), None)
        if place:
            cautions.append(f"{what} at {place}. If that is part of a form, {advice}")
    return cautions


def checksum(known: fem.Function | fem.Constant) -> int:
    """The checksum of this rank's values of a function or a constant."""
    values = known.x.array if isinstance(known, fem.Function) else known.value
    return zlib.crc32(values.tobytes())


def data_checksums(sources: Iterable[Symbolic], besides: Iterable[Expr]) -> dict[Expr, int]:
    """The present `checksum` of each known function and constant in some forms or expressions.

    Args:
        sources: The forms and expressions.
        besides: Functions and constants that are no data, such as the state and the inputs.
    """
    leaves = set().union(*map(terminals, sources)) - set(besides)
    return {leaf: checksum(leaf) for leaf in leaves if _is_known(leaf)}


def _is_known(leaf: Expr) -> bool:
    has_values = isinstance(leaf, fem.Function | fem.Constant)
    return has_values and not isinstance(leaf, Parameter | Field)
