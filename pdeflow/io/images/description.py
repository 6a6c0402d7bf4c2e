"""Says how an image file is understood, for `pdeflow inspect`."""

from pathlib import Path

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.files import existing_file, first_bytes, printable
from pdeflow.io.images.formats import SIGNATURES, open_frame
from pdeflow.io.images.frame import Frame
from pdeflow.io.images.planes import Plane, choose_plane

# A spectral image has hundreds of channels, whose lines would bury the rest.
_MAX_CHANNELS_SHOWN = 32


def is_image_file(file: Path) -> bool:
    """Return whether a file begins as a TIFF, PNG, JPEG or .npy file does."""
    try:
        return first_bytes(file).startswith(SIGNATURES)
    except OSError:
        return False


def describe_image(file: Path, channel: int | None = None, frame: int | None = None) -> list[str]:
    """Return the lines that describe an image. Each doubt is a line that begins with "warning: ".

    Args:
        file: The image.
        channel: The channel whose values are described. By default, each of them is.
        frame: The frame that is described. By default it is the first.

    Raises:
        InputError: If the file is absent, damaged or too large, or has no such channel or frame.
    """
    file = existing_file(file, "image")
    with open_frame(file, channel, frame) as opened:
        refusal = _refusal(file, opened, channel)
        # A grey picture with a transparent colour is read whole, with those pixels missing.
        is_one_plane = opened.channel_count == 1 or (opened.has_colour_key and not refusal)
        shown = [channel]
        if channel is None and not is_one_plane:
            shown = list(range(min(opened.channel_count, _MAX_CHANNELS_SHOWN)))

        value_lines = []
        doubts = []
        for index in shown:
            plane = choose_plane(file, opened, index)
            suffix = f" of channel {index}" if len(shown) > 1 else ""
            value_lines += _value_lines(opened, plane, index or 0, suffix)
            doubts += [*plane.doubts, *plane.calibration_doubts()]
        lines = [*_layout_lines(opened, plane, channel, frame), *value_lines]

    if channel is None and opened.channel_count > _MAX_CHANNELS_SHOWN:
        lines.append(f"channels from {_MAX_CHANNELS_SHOWN} on: shown only when chosen")
    if refusal:
        lines.append(f"note: {refusal}")
    lines += [f"warning: {file} {doubt}" for doubt in dict.fromkeys(doubts)]
    return printable(lines)


def _refusal(file: Path, opened: Frame, channel: int | None) -> str:
    """Return why `read_image` would ask for a channel, or nothing if it would not."""
    if channel is None and opened.channel_count > 1:
        try:
            choose_plane(file, opened, None)
        except InputError as error:
            return str(error)
    return opened.refusal


def _layout_lines(opened: Frame, plane: Plane, channel: int | None, frame: int | None) -> list[str]:
    rows, columns = plane.values.shape
    frames = f"frames: {opened.frame_count}"
    if opened.frame_count > 1:
        frames += f", of which frame {frame or 0} is described"
    channels = f"channels: {opened.channel_count}"
    if opened.has_alpha:
        channels += " (the last is the opacity)"
    if channel is not None and opened.channel_count > 1:
        channels += f", of which channel {channel} is described"
    pixel_size = "none recorded"
    if opened.pixel_size:
        pixel_size = f"{opened.pixel_size}, which is not used; give pixel_size= in the mesh's units"
    return [
        f"format: {opened.format}",
        f"size: {rows} row{'s' * (rows > 1)}, {columns} column{'s' * (columns > 1)}",
        frames,
        channels,
        f"number type: {plane.stored.dtype.name}",
        f"pixel size: {pixel_size}",
    ]


def _value_lines(opened: Frame, plane: Plane, channel: int, suffix: str) -> list[str]:
    """Describe the values of a channel. Of several channels, only what each has is listed."""
    lines = []
    if plane.calibration is not None:
        lines.append(f"calibration{suffix}: {plane.calibration.formula}")
    elif not opened.calibrations and (not suffix or channel == 0):
        lines.append("calibration: none")
    if channel in opened.no_data:
        lines.append(f"no-data value{suffix}: {opened.no_data[channel]:.10g}")
    elif not opened.no_data and (not suffix or channel == 0):
        lines.append("no-data value: none")

    values = plane.values
    missing_count = np.count_nonzero(np.isnan(values))
    extent = "none"
    if missing_count < values.size:
        lowest = float(np.fmin.reduce(values, axis=None))
        highest = float(np.fmax.reduce(values, axis=None))
        extent = f"from {lowest:.7g} to {highest:.7g}"
    lines.append(f"values{suffix}: {extent}; {missing_count} of {values.size} missing")
    return lines
