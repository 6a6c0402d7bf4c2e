"""Reads a frame of an array that NumPy has saved."""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.images.frame import (
    MAX_COLOUR_CHANNELS,
    REAL_KINDS,
    Frame,
    check_frame_size,
    choose_index,
)

SIGNATURE = b"\x93NUMPY"


def read_npy(file: Path, channel: int | None, frame: int | None) -> Frame:
    """Return a frame, by default the first. The user's options tell what three axes mean."""
    with file.open("rb") as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            stored_shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            stored_shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(stream)
        offset = stream.tell()
    if dtype.kind not in REAL_KINDS:
        raise InputError(f"{file} holds {dtype} values, not real numbers")

    shape = _with_all_axes(file, stored_shape, channel, frame)
    frame_count, rows, columns, channel_count = shape
    check_frame_size(file, rows, columns, dtype.itemsize)
    frame_index = choose_index(file, "frame", frame or 0, frame_count)
    if offset + math.prod(shape) * dtype.itemsize > file.stat().st_size:
        raise ValueError("it is cut short")

    # The file is mapped, so that only the chosen plane of a large stack is loaded.
    order: Literal["F", "C"] = "F" if is_fortran else "C"
    stack = np.memmap(file, dtype, mode="r", offset=offset, shape=shape, order=order)
    opened = Frame(
        "NumPy array",
        lambda index: np.array(stack[frame_index, :, :, index]),
        channel_count,
        frame_count,
        has_alpha=channel_count == MAX_COLOUR_CHANNELS,
    )
    if len(stored_shape) == 3 and frame is None and frame_count > 1:
        opened.refusal = (
            f"{file} has the shape {stored_shape}; choose along its first axis with frame=, or "
            "along its last with channel="
        )
    return opened


def _with_all_axes(
    file: Path, shape: tuple[int, ...], channel: int | None, frame: int | None
) -> tuple[int, ...]:
    """Return the shape of a stored array as (frames, rows, columns, channels)."""
    if len(shape) == 2:
        return (1, *shape, 1)
    if len(shape) == 4:
        return shape
    if len(shape) != 3:
        raise InputError(f"{file} has the shape {shape}, but an image has rows and columns")

    # Three axes may be a stack or a colour picture. The options tell which, or else the size.
    is_stack = channel is None and (frame is not None or shape[2] > MAX_COLOUR_CHANNELS)
    return (*shape, 1) if is_stack else (1, *shape)
