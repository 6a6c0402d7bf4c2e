"""What every image format yields: the stored numbers of a frame, and what they stand for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io import limits

MAX_COLOUR_CHANNELS = 4
"""A colour picture has at most red, green, blue and alpha."""

REAL_KINDS = "biuf"
"""NumPy's codes for the kinds of real numbers: boolean, signed, unsigned and floating."""


@dataclass(frozen=True)
class Calibration:
    """A function from a stored number x to the value that it stands for.

    Attributes:
        formula: The function as text, with its origin and its unit.
        function: The function, for an array of floats.
        is_encoding: Whether it only recovers signed integers that were stored as unsigned ones.
    """

    formula: str
    function: Callable[[np.ndarray], np.ndarray]
    is_encoding: bool = False


@dataclass
class Frame:
    """One frame of an open image file. The reader of a format fills in what the file records.

    Attributes:
        format: The name of the file's format.
        read_channel: Returns the stored numbers of a channel, of shape (rows, columns).
        channel_count: How many channels the frame has.
        frame_count: How many frames the file has.
        has_alpha: Whether the last channel is the opacity.
        has_colour_key: Whether that opacity only marks one colour, as GDAL marks missing pixels.
        is_lossy: Whether the compression is known to have changed the numbers.
        orientation: The code of TIFF and Exif by which the picture is to be turned; 1 is upright.
        calibrations: The calibration of each channel that has one.
        no_data: The stored number that means "missing", for each channel that has one.
        validity_masks: Functions that return which pixels of a channel were measured.
        pixel_size: The size of a pixel that the file records, as text.
        refusal: Why no plane can be read without a further option, if the counts do not tell.
        doubts: What a user should be warned of. Each continues a sentence that the path begins.
    """

    format: str
    read_channel: Callable[[int], np.ndarray]
    channel_count: int
    frame_count: int = 1
    has_alpha: bool = False
    has_colour_key: bool = False
    is_lossy: bool = False
    orientation: int = 1
    calibrations: dict[int, Calibration] = field(default_factory=dict)
    no_data: dict[int, float] = field(default_factory=dict)
    validity_masks: list[Callable[[int], np.ndarray]] = field(default_factory=list)
    pixel_size: str = ""
    refusal: str = ""
    doubts: list[str] = field(default_factory=list)

    @property
    def colour_channels(self) -> range:
        """The indices of all channels but the opacity."""
        return range(self.channel_count - self.has_alpha)

    def calibrate(self, calibration: Calibration) -> None:
        """Give all channels but the opacity one calibration."""
        self.calibrations = dict.fromkeys(self.colour_channels, calibration)

    def note_jpeg_compression(self) -> None:
        """Record that the numbers have been through JPEG's lossy compression."""
        self.is_lossy = True
        self.doubts.append(
            "has lossy JPEG compression, which changes the values, most of all near edges, and "
            "correlates their errors within blocks of 8 x 8 pixels, so standard errors from it "
            "may be too small; use the uncompressed original if there is one"
        )


def check_frame_size(file: Path, rows: int, columns: int, bytes_per_pixel: int) -> None:
    """Refuse a frame that is empty, or that would be too large once it is decoded."""
    pixel_count = rows * columns
    byte_count = pixel_count * bytes_per_pixel
    limits.IMAGE_PIXELS.check(pixel_count, file)
    limits.IMAGE_BYTES.check(byte_count, file)
    if byte_count == 0:
        raise InputError(f"{file} has no pixels")


def choose_index(file: Path, option: str, chosen: int | None, count: int) -> int:
    """Return the index of the frame or the channel to read.

    Args:
        file: The image's path, for error messages.
        option: The name of the user's argument, "frame" or "channel".
        chosen: The value of that argument. It may be None if there is only one to choose.
        count: How many frames or channels the file has.
    """
    limits.IMAGE_PLANES.check(count, file)
    if chosen is None and count == 1:
        return 0
    if chosen is None or not 0 <= chosen < count:
        noun = option if count == 1 else f"{option}s"
        raise InputError(f"{file} has {count} {noun}; choose with {option}=, from 0 to {count - 1}")
    return chosen
