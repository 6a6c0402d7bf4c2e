"""Notices when the time or a parameter is turned into a plain number on its way into a form.

`math.cos(t)` and `np.interp(t, ...)` accept a `fem.Constant`, and give a number for its present
value. Nothing in the form tells of that afterwards, and the time is the user's own object, not one
of a class of pdeflow. So `float()` and `.value` of `fem.Constant` itself are wrapped: they return
what they always do, and leave a note on the constant, which a model collects with `take_note`.

Whether a conversion is a slip is judged from the source text of the user's call::

    math.cos(t), math.exp(k)                a slip: the conversion is hidden in the function
    float(t), t.value, np.isclose(t, 1)     no slip: the user asks for the number
    math.cos(t.value), np.sin(float(t))     a slip: the result looks like a function of time
    math.exp(k.value), for a Parameter k    no slip: synthetic data are often made this way
"""

import functools
import inspect
import linecache
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import FrameType

import basix.ufl
import ufl
from dolfinx import fem

# Attributes that are left on a constant: the place of the first slip, and whether the user has
# taken its number at all.
_NOTE = "_pdeflow_frozen_at"
_WAS_READ = "_pdeflow_was_read"

# UFL numbers its constants as they are made. Those with a lower number than this one are older than
# the wrapping, and may have been converted unseen.
_FIRST_WATCHED_COUNT = ufl.Constant(
    ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
).count()

# These packages convert a constant on behalf of their caller.
_INTERMEDIARIES = ("ufl", "numpy", "scipy")

# These packages convert a constant for their own purposes, which is never a slip.
_LIBRARIES = ("pdeflow", "dolfinx", "ffcx")

# The start of a call that plainly asks for the number: `float`, a formatted string or a comparison.
_EXPLICIT_CALL = re.compile(r"""float\(|f?["']|(math|np|numpy)\.(is|all)close\(""")

# Text that ends within the parentheses of a mathematical function.
_OPEN_FUNCTION_CALL = re.compile(r"\b(interp|sin|cos|tan|tanh|exp|log|sqrt)\([^()]*$")


def note_conversions() -> None:
    """Make every `fem.Constant` remember where it was first turned into a number by a slip."""
    value = fem.Constant.value
    fem.Constant.__float__ = _with_note(fem.Constant.__float__, is_explicit=False)
    fem.Constant.value = property(_with_note(value.fget, is_explicit=True), value.fset)


def take_note(constant: fem.Constant) -> str | None:
    """Remove and return the place at which a slip turned a constant into a number, if any did."""
    note: str | None = vars(constant).pop(_NOTE, None)
    return note


def may_have_been_read(constant: fem.Constant) -> bool:
    """Return whether the user has taken a constant's number in any way, or could have unseen."""
    return _WAS_READ in vars(constant) or constant.count() < _FIRST_WATCHED_COUNT


def callers_names_for(value: object) -> list[str]:
    """Return the names of the variables that hold an object in the user's calling code."""
    frame = inspect.currentframe()
    while frame and _package(frame) in _LIBRARIES:
        frame = frame.f_back
    if frame is None:
        return []
    variables = {**frame.f_globals, **frame.f_locals}
    return [name for name, held in variables.items() if held is value]


def _with_note[T](
    read: Callable[[fem.Constant], T], is_explicit: bool
) -> Callable[[fem.Constant], T]:
    """Wrap a way of reading a constant's number, so that it leaves notes on the constant.

    Args:
        read: The method to wrap.
        is_explicit: Whether every use of the method plainly asks for the number, as `.value` does.
    """

    @functools.wraps(read)
    def read_and_note(constant: fem.Constant) -> T:
        # The search starts at this function's caller. A further wrapper in between would make
        # every conversion look like one of pdeflow's own.
        if _NOTE not in vars(constant):
            # A name for this frame itself would make a cycle, which keeps all callers' variables.
            users_frame = _users_frame(sys._getframe(1))
            if users_frame:
                _leave_notes(constant, users_frame, is_explicit)
        return read(constant)

    return read_and_note


def _users_frame(frame: FrameType | None) -> FrameType | None:
    """Return the user's frame behind a conversion, or None if a library wanted the number."""
    while frame and _package(frame) in _INTERMEDIARIES:
        frame = frame.f_back
    if frame is None or _package(frame) in _LIBRARIES:
        return None
    return frame


def _leave_notes(constant: fem.Constant, frame: FrameType, is_explicit: bool) -> None:
    """Note that the user's code in a frame has read a constant, and where if that is a slip."""
    vars(constant)[_WAS_READ] = True

    location = inspect.getframeinfo(frame, context=0)
    text_before, call = _source_text(location)
    if is_explicit or _EXPLICIT_CALL.match(call):
        # `Parameter` is known by an attribute, since importing it here would make a circle.
        is_parameter = hasattr(constant, "declaration")
        if is_parameter or not _OPEN_FUNCTION_CALL.search(text_before):
            return

    place = f"{Path(location.filename).name}, line {location.lineno}"
    if call:
        place = f"`{call.strip()}` in {place}"
    vars(constant)[_NOTE] = place


def _source_text(location: inspect.Traceback) -> tuple[str, str]:
    """Return the text of a line before the running call, and the call as far as it is on the line.

    Both are empty if the source is not at hand, as for code that was read from standard input.
    """
    # Python counts the columns in bytes of UTF-8.
    line = linecache.getline(location.filename, location.lineno).encode()
    start: int | None = 0
    end: int | None = None
    span = location.positions
    if span:
        start = span.col_offset
        if span.end_lineno == location.lineno:
            end = span.end_col_offset

    text_before = line[:start].decode(errors="replace")
    call = line[start:end].decode(errors="replace")
    return text_before, call


def _package(frame: FrameType) -> str:
    """Return the name of the top-level package whose code a frame runs."""
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]
