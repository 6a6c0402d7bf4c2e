"""What the tags of a TIFF page say about its numbers, and about the size of its pixels."""

import re
import struct
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.io.images import gdal, imagej
from pdeflow.io.images.frame import Calibration, Frame
from pdeflow.io.images.orientation import UPRIGHT, note_orientation

if TYPE_CHECKING:
    from tifffile import TiffPage, TiffPageSeries

# These are values of the tag PhotometricInterpretation.
_WHITE_IS_ZERO = 0
_RGB = 2
_PALETTE = 3
_YCBCR = 6
_OTHER_COLOUR_SPACES = {5: "CMYK", _YCBCR: "YCbCr", 8: "CIELAB", 9: "ICCLAB", 10: "ITULAB"}

# These are values of the tag Compression.
_JPEG_COMPRESSIONS = (6, 7, 33007, 34892)
_MAYBE_LOSSY_COMPRESSIONS = {
    **dict.fromkeys((33003, 33004, 33005, 34712), "JPEG 2000"),
    **dict.fromkeys((22610, 34934), "JPEG XR"),
    **dict.fromkeys((50002, 52546), "JPEG XL"),
    **dict.fromkeys((34927, 50001), "WebP"),
    34887: "LERC",
}
# With more bits than this, JPEG has only its lossless mode.
_MAX_LOSSY_JPEG_BITS = 12
_GDAL_LOSSLESS = re.compile(r'"COMPRESSION_REVERSIBILITY"[^>]{0,80}>LOSSLESS<')

# By its tag MDFileTag, a gel scanner's file holds the signal's square root or the signal itself.
_GEL_POWERS = {2: 2, 128: 1}
_UNAPPLIED_CURVES = ("GrayResponseCurve", "LinearizationTable")

_RESOLUTION_UNITS = {2: "inch", 3: "cm"}

_TAGS_OF_MEANING = {270: "ImageDescription", 42112: "GDAL_METADATA", 42113: "GDAL_NODATA"}


def read_tags(frame: Frame, page: "TiffPage") -> None:
    """Record in a frame what the tags of its page say."""
    first = page.parent.pages.first
    _note_compression(frame, page)
    orientation = page.tags.valueof("Orientation", UPRIGHT)
    note_orientation(frame, int(orientation) if isinstance(orientation, int) else None)

    # ImageJ describes all pages in the first.
    settings = (page.parent.imagej_metadata or {}) if first.is_imagej else {}
    _note_colours(frame, page, is_imagej=bool(settings))
    if page.photometric != _RGB:
        imagej.note_calibration(frame, settings, page.dtype, is_inverted=_is_inverted(page))
    _note_gel_scaling(frame, page)
    gdal.read_tags(frame, _text(page, "GDAL_NODATA"), _text(page, "GDAL_METADATA"))
    for name in _UNAPPLIED_CURVES:
        if name in page.tags:
            frame.doubts.append(f"has a calibration in the tag {name}, which is not applied")

    try:
        frame.pixel_size = _pixel_size(page, settings.get("unit"))
    except (TypeError, ValueError, LookupError, ZeroDivisionError):
        frame.pixel_size = ""  # The size is not used, so a damaged one is no reason to refuse.


def note_losses(frame: Frame, series: "TiffPageSeries") -> None:
    """Record a doubt if tifffile has passed over damage, and has taken the pages as they come."""
    tiff = series.keyframe.parent
    first = tiff.pages.first
    for code in _listed_tags(first):
        if code in _TAGS_OF_MEANING and code not in first.tags:
            frame.doubts.append(
                f"is damaged or cut short, and has lost its tag {_TAGS_OF_MEANING[code]}, so its "
                "channels may count as frames, and a calibration or a no-data value may be missed"
            )
    image_count = (tiff.imagej_metadata or {}).get("images", 1) if first.is_imagej else 1
    if isinstance(image_count, int) and image_count > frame.frame_count * frame.channel_count:
        frame.doubts.append(
            f"has fewer than the {image_count} images that ImageJ's description of it lists, so it "
            "may be cut short, and its channels may count as frames"
        )


def _listed_tags(page: "TiffPage") -> list[int]:
    """Return the codes in a page's directory, including those whose values cannot be read."""
    layout, stream = page.parent.tiff, page.parent.filehandle
    if stream.closed:  # It is another file of a series that spans several.
        return []
    stream.seek(page.offset)
    [count] = struct.unpack(layout.tagnoformat, stream.read(layout.tagnosize))
    entries = stream.read(count * layout.tagsize)
    entry_format = f"{layout.byteorder}H{layout.tagsize - 2}x"
    return [code for [code] in struct.iter_unpack(entry_format, entries)]


def _text(page: "TiffPage", name: str) -> str | None:
    """Return a tag of a page as text. A stack may have it only on its first page."""
    value = page.tags.valueof(name)
    if value is None and page.shape == page.parent.pages.first.shape and not page.is_mask:
        value = page.parent.pages.first.tags.valueof(name)
    if isinstance(value, bytes):
        return value.rstrip(b"\0").decode(errors="replace")
    return None if value is None else str(value)


def _note_compression(frame: Frame, page: "TiffPage") -> None:
    if page.compression in _JPEG_COMPRESSIONS and page.bitspersample <= _MAX_LOSSY_JPEG_BITS:
        frame.note_jpeg_compression()
    elif page.compression in _MAYBE_LOSSY_COMPRESSIONS:
        is_known_lossless = _GDAL_LOSSLESS.search(_text(page, "GDAL_METADATA") or "")
        if not is_known_lossless:
            frame.doubts.append(
                f"has {_MAYBE_LOSSY_COMPRESSIONS[page.compression]} compression, which may be "
                "lossy; if it is, the values differ from those that were measured"
            )


def _note_colours(frame: Frame, page: "TiffPage", *, is_imagej: bool) -> None:
    """Record a doubt if the stored numbers are not the brightness that a viewer shows."""
    if page.photometric == _WHITE_IS_ZERO and "PhotometricInterpretation" in page.tags:
        # tifffile marks every array of booleans in this way, and means nothing by it.
        if not (page.bitspersample == 1 and page.parent.is_shaped):
            frame.doubts.append(
                "shows zero as white (MINISWHITE), and is not inverted here: its larger values, "
                "and the nonzero pixels of a mask, are the dark ones"
            )
    elif page.photometric == _PALETTE:
        frame.format = "TIFF with a palette, whose indices are read"
        # In ImageJ the indices are the data, and a palette only displays them.
        if not is_imagej and _has_reordered_greys(page):
            frame.doubts.append(
                "has a palette of greys, and its values are the indices into that palette, not "
                "the greys; save it without a palette to read those"
            )
    elif page.photometric in _OTHER_COLOUR_SPACES:
        is_decoded_as_rgb = page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS
        if not is_decoded_as_rgb:
            frame.doubts.append(
                f"has the channels of {_OTHER_COLOUR_SPACES[page.photometric]}, not red, green "
                "and blue"
            )


def _greys(page: "TiffPage") -> np.ndarray | None:
    """Return the levels of a page's palette, if it has one that is all grey."""
    if page.photometric != _PALETTE:
        return None
    palette = np.asarray(page.colormap)
    if palette.ndim != 2 or not np.all(palette == palette[0]):
        return None
    return np.asarray(palette[0], dtype=np.int64)


def _has_reordered_greys(page: "TiffPage") -> bool:
    greys = _greys(page)
    return greys is not None and not np.all(np.diff(greys) > 0)


def _is_inverted(page: "TiffPage") -> bool:
    greys = _greys(page)
    if greys is None:
        return bool(page.photometric == _WHITE_IS_ZERO)
    return bool(np.all(np.diff(greys) <= 0))


def _note_gel_scaling(frame: Frame, page: "TiffPage") -> None:
    """Record the calibration of Molecular Dynamics' GEL format, which Typhoon scanners write."""
    tiff = page.parent
    if not tiff.is_mdgel:
        return
    # Some scanners keep these tags in a second page.
    tags = tiff.pages.get(0 if "MDFileTag" in tiff.pages.first.tags else 1).tags
    power = _GEL_POWERS.get(tags.valueof("MDFileTag"))
    if power is None:
        return
    numerator, denominator = tags.valueof("MDScalePixel", (1, 1))
    scale = numerator / denominator
    if power != 1 or scale != 1:
        formula = f"{scale:g} x^{power} (the scaling of a gel scanner)"
        frame.calibrate(Calibration(formula, lambda stored: scale * stored**power))


def _pixel_size(page: "TiffPage", imagej_unit: object) -> str:
    tags = page.tags
    if "ModelPixelScaleTag" in tags:
        width, height, *_ = tags.valueof("ModelPixelScaleTag")
        return f"{width:g} x {height:g} in the units of the map"
    if "ModelTransformationTag" in tags:
        matrix = np.reshape(tags.valueof("ModelTransformationTag"), (4, 4))
        width, height = np.hypot(matrix[0, :2], matrix[1, :2])
        return f"{width:g} x {height:g} in the units of the map, on a turned or mirrored grid"

    ome = dict(
        re.findall(r'PhysicalSize(X|Y|XUnit)="([^"]{1,40})"', page.parent.ome_metadata or "")
    )
    if "X" in ome:
        return f"{ome['X']} x {ome.get('Y', ome['X'])} {ome.get('XUnit', 'µm')}"

    unit = imagej_unit or _RESOLUTION_UNITS.get(page.resolutionunit)
    if not unit or "XResolution" not in tags:
        return ""
    # A resolution is a fraction: so many pixels in so many units.
    sizes = [units / pixels for pixels, units in map(tags.valueof, ("XResolution", "YResolution"))]
    return f"{sizes[0]:g} x {sizes[1]:g} {unit}"
