"""Turns one channel of one frame into values, in the same way for every image format."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.images.formats import open_frame
from pdeflow.io.images.frame import MAX_COLOUR_CHANNELS, Calibration, Frame, choose_index
from pdeflow.io.images.gdal import matches_no_data
from pdeflow.io.images.orientation import upright

# Programs write these for "no data", often without recording that they did.
_USUAL_SENTINELS = (-999, -9999, -99999, -32767, -32768)
# So too a number near the largest float. Nothing that is measured in sensible units is this large.
_HUGE = 1e30


@dataclass(frozen=True)
class Plane:
    """One channel of one frame, as arrays of shape (rows, columns) with the top row first.

    Attributes:
        stored: The numbers in the file, in its number type.
        values: What they stand for, with NaN where a pixel is missing.
        calibration: The function from the former to the latter, if there is one.
        is_lossy: Whether compression has changed the numbers.
        doubts: What a user should be warned of, however the plane is used. Like all doubts here,
            each continues a sentence that the file's path begins.
    """

    stored: np.ndarray
    values: np.ndarray
    calibration: Calibration | None
    is_lossy: bool
    doubts: list[str]

    def calibration_doubts(self) -> list[str]:
        """Return the doubt for a program that might itself convert the stored numbers."""
        if self.calibration is None or self.calibration.is_encoding:
            return []
        return [
            f"has a calibration, which is applied: a stored number x gives the value "
            f"{self.calibration.formula}; do not convert the values a second time"
        ]

    def marked(self) -> tuple[np.ndarray, list[str]]:
        """Return which pixels the plane marks as a mask or a region, and the doubts about that."""
        nonzero_values = is_nonzero(self.values)
        is_calibrated = self.calibration is not None and not self.calibration.is_encoding
        if not (is_calibrated or self.is_lossy):
            return nonzero_values, []

        is_present = ~np.isnan(self.values)
        if self.is_lossy:
            # Compression leaves faint ripples around an outline, which lies at half the contrast.
            threshold = float(self.stored.max(where=is_present, initial=0)) / 2
            marked = is_present & (self.stored > threshold)
            rule = f"is lossy, so only its stored numbers above {threshold:g} count as nonzero"
        else:
            # A mask that was drawn on a calibrated picture inherits a calibration not meant for it.
            marked = is_present & (self.stored != 0)
            rule = "has a calibration, but it is its stored numbers that count as zero or not"
        changed_count = np.count_nonzero(marked != nonzero_values)
        if not changed_count:
            return marked, []
        return marked, [
            f"{rule}, which changes {changed_count} of its {marked.size} "
            "pixels; a PNG in black and white leaves no doubt"
        ]


def is_nonzero(numbers: np.ndarray) -> np.ndarray:
    """Return which numbers are neither zero nor NaN."""
    return np.asarray((numbers != 0) & ~np.isnan(numbers))


def read_plane(file: Path, channel: int | None, frame: int | None) -> Plane:
    """Read one channel of one frame.

    Args:
        file: A TIFF, PNG, JPEG or .npy file.
        channel: The index of the channel, or None if the file leaves no choice.
        frame: The index of the frame, or None if the file leaves no choice.
    """
    with open_frame(file, channel, frame) as opened:
        if opened.refusal:
            raise InputError(opened.refusal)
        if frame is None:
            choose_index(file, "frame", frame, opened.frame_count)
        return choose_plane(file, opened, channel)


def choose_plane(file: Path, frame: Frame, channel: int | None) -> Plane:
    """Return the chosen channel of a frame. A grey picture saved in colour needs no choice."""
    if channel is None and _is_grey_in_colour(frame):
        if not frame.has_alpha:
            return _plane(frame, 0)
        opacity = frame.read_channel(frame.channel_count - 1)
        if opacity.min() == opacity.max() > 0:
            return _plane(frame, 0)
        if not frame.has_colour_key:
            raise InputError(f"{file} has transparent pixels; channel=0 reads what is under them")
        return _plane(frame, 0, visible=opacity)

    index = choose_index(file, "channel", channel, frame.channel_count)
    plane = _plane(frame, index)
    if frame.has_alpha and index in frame.colour_channels:
        is_hidden = frame.read_channel(frame.channel_count - 1) == 0
        count = np.count_nonzero(upright(is_hidden, frame.orientation) & ~np.isnan(plane.values))
        if count:
            plane.doubts.append(
                f"has {count} transparent pixel(s), which may be missing data, and what is under "
                f"them is read; channel={frame.channel_count - 1} has the opacity, for a mask"
            )
    return plane


def _is_grey_in_colour(frame: Frame) -> bool:
    if not 1 < frame.channel_count <= MAX_COLOUR_CHANNELS:
        return False
    meanings = set()
    for channel in frame.colour_channels:
        calibration = frame.calibrations.get(channel)
        meanings.add((calibration and calibration.formula, str(frame.no_data.get(channel))))
    first = frame.read_channel(0)
    others = map(frame.read_channel, frame.colour_channels[1:])
    are_equal = all(np.array_equal(first, other, equal_nan=True) for other in others)
    return are_equal and len(meanings) == 1


def _plane(frame: Frame, channel: int, visible: np.ndarray | None = None) -> Plane:
    """Return a channel with its values. Where `visible` is zero, they are missing."""
    stored = frame.read_channel(channel)
    doubts = list(frame.doubts)
    masks = [read_mask(channel) for read_mask in frame.validity_masks]
    if visible is not None:
        masks.append(visible)
    if any(mask.shape != stored.shape for mask in masks):
        raise ValueError("its mask of missing pixels has another size than the picture")
    if channel in frame.no_data:
        masks.append(~matches_no_data(stored, frame.no_data[channel]))
        doubts += _no_data_doubts(frame.no_data[channel], stored.dtype)

    values = stored
    for mask in masks:
        if not mask.all():
            values = np.where(mask, _as_doubles(values), np.nan)
    doubts += _sentinel_doubts(values)

    calibration = frame.calibrations.get(channel)
    if calibration is not None:
        values, undefined_count = _calibrated(values, calibration)
        if undefined_count:
            doubts.append(
                f"has {undefined_count} pixel(s) at which its calibration is undefined; they count "
                "as missing"
            )
    return Plane(
        upright(stored, frame.orientation),
        upright(values, frame.orientation),
        calibration,
        frame.is_lossy,
        doubts,
    )


def _as_doubles(numbers: np.ndarray) -> np.ndarray:
    # Some programs mark missing pixels with a signalling NaN, of whose conversion NumPy warns.
    with np.errstate(invalid="ignore"):
        return np.asarray(numbers, dtype=np.float64)


def _calibrated(numbers: np.ndarray, calibration: Calibration) -> tuple[np.ndarray, int]:
    """Return the values of some stored numbers, and how many of those numbers have none."""
    with np.errstate(all="ignore"):
        values = calibration.function(_as_doubles(numbers))
    is_undefined = np.isfinite(numbers) & ~np.isfinite(values)
    is_missing = is_undefined | np.isnan(numbers)
    return np.where(is_missing, np.nan, values), int(np.count_nonzero(is_undefined))


def _no_data_doubts(value: float, dtype: np.dtype) -> list[str]:
    """Return a doubt if the pixels cannot hold the no-data value, and may hold a garbled one."""
    if dtype.kind not in "iu" or math.isnan(value):
        return []
    integers = np.iinfo(dtype)
    if integers.min <= value <= integers.max and value == int(value):
        return []
    return [
        f"has the no-data value {value:g}, which its {dtype.name} numbers cannot hold, so it "
        "marks no pixel as missing"
    ]


def _sentinel_doubts(numbers: np.ndarray) -> list[str]:
    """Return a doubt if an extreme number looks like a no-data value, and stands far apart."""
    if numbers.dtype.kind not in "if":
        return []
    doubts = []
    extremes = {float(reduce(numbers, axis=None)) for reduce in (np.fmin.reduce, np.fmax.reduce)}
    for extreme in sorted(extremes):
        if extreme in _USUAL_SENTINELS or _HUGE < abs(extreme) < np.inf:
            count = np.count_nonzero(numbers == extreme)
            is_beyond_half = numbers < extreme / 2 if extreme < 0 else numbers > extreme / 2
            if np.count_nonzero(is_beyond_half) == count:
                doubts.append(
                    f"has {extreme:g} in {count} pixel(s), which looks like a no-data value but is "
                    "not recorded as one; if it is one, leave those pixels out with mask="
                )
    return doubts
