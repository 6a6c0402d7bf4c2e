"""Catches `w.sub(i)` and `w.split()` of a state or a field, which UFL takes for other functions."""

import weakref
from collections.abc import Iterable, MutableMapping

from dolfinx import fem

from pdeflow.errors import InputError


def _varying(function: fem.Function) -> MutableMapping[int, fem.Function]:
    """The states and fields of its mesh, by the vector that they share with their views."""
    notes = vars(function.function_space.mesh)
    found: MutableMapping[int, fem.Function] = notes.setdefault(
        "_pdeflow_varying", weakref.WeakValueDictionary()
    )
    return found


def mark_varying(function: fem.Function) -> None:
    _varying(function)[id(function.x._cpp_object)] = function


def refuse_views(data: Iterable[object], user: str) -> None:
    """Refuse a view as known data, since it would have no derivative and keep its values."""
    for each in (each for each in data if isinstance(each, fem.Function)):
        whole = _varying(each).get(id(each.x._cpp_object), each)
        if whole is not each:
            raise InputError(
                f"{user} holds a part of {whole.name!r} from .sub() or .split(), which would keep "
                "its present values; take the parts with ufl.split"
            )
