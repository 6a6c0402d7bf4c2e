"""The ways in which pdeflow fails or warns on purpose, and the commonest checks of arguments."""

import difflib
import math
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A file, model or setting cannot be used; the message says which and why."""


class SolveError(RuntimeError):
    """The state or the objective is undefined at these parameter values.

    It is raised on every rank together. Methods treat it as a rejected trial point.
    """


class ProblemWarning(UserWarning):
    """The problem can be solved, but is probably not the one that was meant."""


def whole_number(name: str, value: object, least: int) -> int:
    """The value of an argument that counts something."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def number_above(name: str, value: object, least: float = 0.0) -> float:
    """The value of an argument that is finite and, by default, positive."""
    if not isinstance(value, numbers.Real) or not least < float(value) < math.inf:
        wanted = f"a number above {least:g}" if least else "a positive number"
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    return float(value)


def flag(name: str, value: object) -> bool:
    """The value of an argument that is true or false. Any text would be true, even "no"."""
    if isinstance(value, str):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def unknown_name(kind: str, name: object, known: Iterable[object], where: str = "") -> InputError:
    """The error for a name that does not exist, listing those that do."""
    names = [str(entry) for entry in known]
    message = f"no {kind} {name!r}{f' in {where}' if where else ''}"
    if not names:
        return InputError(f"{message}; there are none")
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return InputError(f"{message}{hint}; available: {', '.join(names)}")
