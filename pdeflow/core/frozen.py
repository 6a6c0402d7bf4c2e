"""Notices when the time or a parameter is turned into a plain number on its way into a form.

`math.cos(t)` and `np.interp(t, ...)` accept a `fem.Constant`, and give a number for its present
value. Nothing in the form tells of that afterwards, and the time is the user's own object. So
`Constant.__float__` is wrapped: it returns what it did, and leaves a note on the constant.
"""

import functools
import inspect
import linecache
from pathlib import Path
from types import FrameType

from dolfinx import fem

_NOTE = "_pdeflow_frozen_at"
_LIBRARIES = ("pdeflow", "dolfinx", "ufl", "numpy", "scipy")


def note_conversions() -> None:
    """Let every `fem.Constant` remember where it was first turned into a number unawares."""
    convert = fem.Constant.__float__

    @functools.wraps(convert)
    def noting(constant: fem.Constant) -> float:
        caller = inspect.currentframe()
        if caller and _NOTE not in vars(constant) and (place := _place(caller.f_back)):
            vars(constant)[_NOTE] = place
        return float(convert(constant))

    fem.Constant.__float__ = noting


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _place(frame: FrameType | None) -> str | None:
    """Words for the user's call, unless it asks for the number outright or is not the user's."""
    while frame and _package(frame) in ("ufl", "numpy", "scipy"):
        frame = frame.f_back
    if frame is None or _package(frame) in _LIBRARIES:
        return None
    found = inspect.getframeinfo(frame, context=0)
    line = linecache.getline(found.filename, found.lineno).encode()
    span = found.positions
    if span and span.end_lineno == found.lineno:
        line = line[span.col_offset : span.end_col_offset]
    call = line.decode(errors="replace").strip()
    if "float(" in call or "%" in call:
        return None
    return f"{f'`{call}` in ' if call else ''}{Path(found.filename).name}, line {found.lineno}"


def take_note(constant: fem.Constant) -> str | None:
    """Where the constant was turned into a number since this was last asked, if it was."""
    note: str | None = vars(constant).pop(_NOTE, None)
    return note


def callers_name_for(value: object, names: tuple[str, ...]) -> str | None:
    """Which of some names the user's calling code has for an object, if any."""
    frame = inspect.currentframe()
    while frame and _package(frame) in _LIBRARIES:
        frame = frame.f_back
    known = {**frame.f_globals, **frame.f_locals} if frame else {}
    return next((name for name in names if known.get(name) is value), None)
