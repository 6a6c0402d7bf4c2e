"""The Orientation tag of TIFF and Exif, which says how a stored picture is to be shown."""

import struct
from typing import NamedTuple

import numpy as np

from pdeflow.io.images.frame import Frame

UPRIGHT = 1


class _Turn(NamedTuple):
    """What is done to the stored array: a transposition if any, then steps along both axes."""

    name: str
    is_transposed: bool
    row_step: int
    column_step: int


_TURNS = {
    2: _Turn("mirrored left to right", False, 1, -1),
    3: _Turn("turned by 180 degrees", False, -1, -1),
    4: _Turn("mirrored top to bottom", False, -1, 1),
    5: _Turn("mirrored in its main diagonal", True, 1, 1),
    6: _Turn("turned by 90 degrees clockwise", True, 1, -1),
    7: _Turn("mirrored in its other diagonal", True, -1, -1),
    8: _Turn("turned by 90 degrees anticlockwise", True, -1, 1),
}
# Some cameras write this for "not known".
_UNDEFINED = 0

_ORIENTATION_TAG = 274
# An entry of an Exif directory has a tag, a type, a count and four bytes of value.
_ENTRY_SIZE = 12
_LONG_TYPE = 4
_BYTE_ORDERS = {b"II": "<", b"MM": ">"}


def upright(plane: np.ndarray, orientation: int) -> np.ndarray:
    """Return a stored plane as it is to be shown, with the top row first."""
    if orientation == UPRIGHT:
        return plane
    turn = _TURNS[orientation]
    if turn.is_transposed:
        plane = plane.T
    return plane[:: turn.row_step, :: turn.column_step]


def note_orientation(frame: Frame, code: int | None, *, is_binding: bool = True) -> None:
    """Record a file's orientation in its frame.

    Args:
        frame: The frame.
        code: The value of the tag, or None if it cannot be read.
        is_binding: Whether the format requires a viewer to obey the tag.
    """
    if code in (UPRIGHT, _UNDEFINED):
        return
    if code not in _TURNS:
        frame.doubts.append("has an orientation that cannot be read, and is taken as it is stored")
    elif is_binding:
        frame.orientation = code
        frame.doubts.append(
            f"is {_TURNS[code].name}, as its orientation tag asks; programs that ignore the tag "
            "show it otherwise, so check coordinates and masks that come from them"
        )
    else:
        frame.doubts.append(
            f"is taken as it is stored, but has an orientation tag by which some programs show it "
            f"{_TURNS[code].name}"
        )


def exif_orientation(exif: bytes) -> int | None:
    """Return the orientation in Exif data, which have the layout of a TIFF; None if damaged."""
    try:
        order = _BYTE_ORDERS[exif[:2]]
        [directory] = struct.unpack_from(f"{order}I", exif, 4)
        [entry_count] = struct.unpack_from(f"{order}H", exif, directory)
        for index in range(entry_count):
            start = directory + 2 + index * _ENTRY_SIZE
            tag, value_type, _, value = struct.unpack_from(f"{order}HHI4s", exif, start)
            if tag == _ORIENTATION_TAG:
                layout = "I" if value_type == _LONG_TYPE else "H"
                return int(struct.unpack_from(order + layout, value)[0])
    except (KeyError, struct.error):
        return None
    return UPRIGHT
