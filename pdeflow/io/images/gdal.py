"""What GDAL records about a raster: the no-data value, and the scale and offset of each band.

A GeoTIFF has them in two tags. A file NAME.aux.xml beside an image of any format may have them too,
and then takes precedence. A band is what is called a channel here.
"""

import math
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from pdeflow.io import limits
from pdeflow.io.images.frame import Calibration, Frame

# The XML is held in memory whole. Even with histograms, it has a few kilobytes for each band.
_SIDECAR_BYTES = limits.Limit(2**26, "bytes of metadata")

# A conversion from netCDF or HDF may leave these as mere text, whose meaning varies with the
# source: some products subtract the offset before they scale. Each has the value that does nothing.
_SCALING_ITEMS = {"scale_factor": 1.0, "add_offset": 0.0}
_FILL_ITEMS = ("_FillValue", "missing_value")

# The largest float is a usual no-data value, and is often written with only six digits.
_SIX_DIGITS = 1e-5
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


def read_tags(frame: Frame, no_data: str | None, metadata: str | None) -> None:
    """Record in a frame what the tags GDAL_NODATA and GDAL_METADATA say, if the file has them."""
    if no_data is not None:
        _note_no_data(frame, frame.colour_channels, no_data)
    if metadata is None:
        return
    try:
        items = _parse(metadata.encode()).findall("Item")
        bands: dict[int, dict[str, str]] = {}
        for item in items:
            if item.get("role") and item.get("sample"):
                band = bands.setdefault(int(item.attrib["sample"]), {})
                band[item.attrib["role"].lower()] = item.text or ""
        for channel, band in bands.items():
            _note_scaling(
                frame, channel, band.get("scale"), band.get("offset"), band.get("unittype")
            )
        _note_items(frame, {item.get("name", ""): item.text or "" for item in items})
    except ValueError:
        frame.doubts.append(
            "has GDAL metadata that cannot be read, so a scale or an offset may be missing from "
            "its values"
        )


def read_sidecar(frame: Frame, file: Path) -> None:
    """Record in a frame what the file NAME.aux.xml says."""
    _SIDECAR_BYTES.check(file.stat().st_size, file)
    try:
        root = _parse(file.read_bytes())
        for band in root.findall("PAMRasterBand"):
            channel = int(band.get("band", "")) - 1
            no_data = band.findtext("NoDataValue")
            if no_data is not None:
                _note_no_data(frame, range(channel, channel + 1), no_data)
            scale = band.findtext("Scale")
            _note_scaling(frame, channel, scale, band.findtext("Offset"), band.findtext("UnitType"))
        _note_items(frame, {item.get("key", ""): item.text or "" for item in root.iter("MDI")})
    except (ValueError, OSError):
        frame.doubts.append(
            f"has metadata in {file.name} that cannot be read, so a scale, an offset or a no-data "
            "value may have been missed"
        )


def matches_no_data(stored: np.ndarray, value: float) -> np.ndarray:
    """Return which stored numbers are the no-data value, allowing for its rounding to a float."""
    if stored.dtype.kind != "f":
        return np.asarray(stored == value)
    if math.isnan(value):
        return np.asarray(np.isnan(stored))
    size = abs(value)
    largest = float(np.finfo(stored.dtype).max)
    if math.isclose(size, _LARGEST_SINGLE, rel_tol=_SIX_DIGITS):
        largest = min(largest, _LARGEST_SINGLE)
    least_huge = largest * (1 - _SIX_DIGITS)
    if least_huge <= size < math.inf:
        return np.asarray(stored >= least_huge if value > 0 else stored <= -least_huge)

    matches = stored == stored.dtype.type(value)
    # A raster that was converted from single precision keeps the rounded value in its pixels.
    if stored.dtype.itemsize > 4 and 1 / _LARGEST_SINGLE < size < _LARGEST_SINGLE:
        matches |= stored == np.float32(value)
    return np.asarray(matches)


def _parse(xml: bytes) -> ElementTree.Element:
    # GDAL declares no entities, and nested ones could expand beyond any memory.
    if b"<!ENTITY" in xml:
        raise ValueError("it declares entities")
    try:
        # GDAL writes text as it got it, in any encoding. The numbers are ASCII in all of them.
        return ElementTree.fromstring(xml.decode(errors="replace"))
    except ElementTree.ParseError as error:
        raise ValueError("it is not XML") from error


def _number(text: str) -> float:
    """Read a number as GDAL may have written it, in any locale and on any system."""
    text = text.strip().replace(",", ".")
    if "#QNAN" in text or "#IND" in text:
        return math.nan
    value = float(text.replace("1.#INF", "inf"))
    # An integer of 64 bits would lose its last digits as a float.
    return int(text) if text.lstrip("+-").isdigit() and abs(value) <= 2**64 else value


def _note_no_data(frame: Frame, channels: range, text: str) -> None:
    try:
        frame.no_data |= dict.fromkeys(channels, _number(text))
    except ValueError:
        frame.doubts.append(
            f"has the no-data value {text!r}, which is no number, so it marks no pixel as missing"
        )


def _note_scaling(
    frame: Frame, channel: int, scale_text: str | None, offset_text: str | None, unit: str | None
) -> None:
    if scale_text is None and offset_text is None:
        return
    scale = float(_number(scale_text or "1"))
    offset = float(_number(offset_text or "0"))
    if not math.isfinite(scale + offset) or scale == 0:
        raise ValueError("it is no scale and offset")
    if scale == 1 and offset == 0:
        frame.calibrations.pop(channel, None)
        return
    in_unit = f", in {unit!r}" if unit else ""
    sign = "-" if offset < 0 else "+"
    frame.calibrations[channel] = Calibration(
        f"{scale:g} x {sign} {abs(offset):g} (GDAL's scale and offset{in_unit})",
        lambda stored: scale * stored + offset,
    )


def _note_items(frame: Frame, items: dict[str, str]) -> None:
    """Record what the named items of metadata say about the values."""
    if "NODATA_VALUES" in items:
        colour = [_number(text) for text in items["NODATA_VALUES"].split()]
        if len(colour) != frame.channel_count:
            raise ValueError("it has not one value for each band")
        frame.validity_masks.append(lambda _: _differs_from(frame, colour))

    for key, text in items.items():
        name = key.rpartition("#")[2]  # netCDF's attributes are named VARIABLE#ATTRIBUTE.
        is_unused_scaling = (
            name in _SCALING_ITEMS
            and not frame.calibrations
            and _number(text) != _SCALING_ITEMS[name]
        )
        if is_unused_scaling or (name in _FILL_ITEMS and not frame.no_data):
            frame.doubts.append(
                f"has {key}={text} among its metadata, which GDAL does not apply, and which is "
                "not applied here"
            )


def _differs_from(frame: Frame, colour: list[float]) -> np.ndarray:
    """Return which pixels differ in some band from the colour that means "missing"."""
    differs = ~matches_no_data(frame.read_channel(0), colour[0])
    for channel in range(1, len(colour)):
        differs |= ~matches_no_data(frame.read_channel(channel), colour[channel])
    return differs
