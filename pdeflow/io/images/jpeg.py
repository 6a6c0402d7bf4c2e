"""Reads a JPEG file, and makes sure that it is whole.

A JPEG is a sequence of segments, each after a marker of two bytes (ITU-T T.81, annex B). The
decoder makes up whatever pixels are absent without a word, so the checks are made here.
"""

import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.images.frame import Frame, check_frame_size, choose_index
from pdeflow.io.images.orientation import exif_orientation, note_orientation

SIGNATURE = b"\xff\xd8\xff"

# Within the coded pixels, 0xFF is followed by a zero or by a restart marker, which end nothing.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_END_OF_IMAGE = 0xD9
_START_OF_SCAN = 0xDA
_JFIF = 0xE0
_EXIF = 0xE1

# The marker of the frame's header tells how the pixels are coded.
_BASELINE_HEADERS = (0xC0, 0xC1)
_PROGRESSIVE_HEADER = 0xC2
_LOSSLESS_HEADER = 0xC3
_ARITHMETIC_HEADERS = (0xC9, 0xCA)
_HEADERS = (*_BASELINE_HEADERS, _PROGRESSIVE_HEADER, _LOSSLESS_HEADER, *_ARITHMETIC_HEADERS)
# The header has the bits of a sample, and the numbers of rows, columns and channels.
_HEADER = struct.Struct(">BHHB")
_GREY_OR_COLOUR = (1, 3)

# After its name and version, JFIF has a unit and the pixels per unit along x and y.
_DENSITY = struct.Struct(">7xBHH")
_DENSITY_UNITS = {1: "inch", 2: "cm"}

# Each scan costs a pass over the picture, however short it is. Encoders write about ten.
_SCANS = limits.Limit(100, "scans")
# Each segment is held as an object. A real file has a few dozen, of up to 64 KiB each.
_SEGMENTS = limits.Limit(100_000, "segments")

# Any bytes do that are no marker, and that differ from the zeros which the decoder makes up.
_PADDING = bytes(range(1, 255))


class _Segment(NamedTuple):
    marker: int
    start: int
    content: bytes


def read_jpeg(file: Path, frame: int) -> Frame:
    """Return the only frame of a JPEG file. Colours are red, green and blue."""
    limits.IMAGE_BYTES.check(file.stat().st_size, file)
    choose_index(file, "frame", frame, count=1)
    data = file.read_bytes()
    segments = list(_segments(file, data))
    _SCANS.check(sum(segment.marker == _START_OF_SCAN for segment in segments), file)
    header = _checked_header(file, segments)
    pixels = _decode(data[: segments[-1].start], header.marker)

    name = "progressive JPEG" if header.marker == _PROGRESSIVE_HEADER else "JPEG"
    opened = Frame(name, lambda index: pixels[..., index], channel_count=pixels.shape[2])
    if header.marker != _LOSSLESS_HEADER:
        opened.note_jpeg_compression()
    picture_length = segments[-1].start + 2
    trailer = data[picture_length:]
    # GDAL appends a mask, and then the length of the picture in four bytes.
    if trailer[-4:] == picture_length.to_bytes(4, "little"):
        opened.validity_masks.append(lambda _: _unpack_mask(trailer[:-4], pixels.shape[:2]))
    if _application_data(segments, _EXIF, b"FLIR\0"):
        opened.doubts.append(
            "comes from a thermal camera, but its pixels are the colours of the display, not "
            "temperatures; export the temperatures as a TIFF or a table"
        )
    exif = _application_data(segments, _EXIF, b"Exif\0")
    if exif:
        note_orientation(opened, exif_orientation(exif[len(b"Exif\0\0") :]))
    opened.pixel_size = _pixel_size(_application_data(segments, _JFIF, b"JFIF\0"))
    return opened


def _segments(file: Path, data: bytes) -> Iterator[_Segment]:
    """Yield the segments of the first picture in a file, the last of which is its end."""
    position = 2
    count = 0
    while found := _MARKER.search(data, position):
        marker = found.group()[1]
        if marker == _END_OF_IMAGE:
            yield _Segment(marker, found.start(), b"")
            return
        count += 1
        _SEGMENTS.check(count, file)
        # The length counts its own two bytes. By it, a thumbnail's markers are passed over.
        length = int.from_bytes(data[found.end() : found.end() + 2])
        position = found.end() + length
        yield _Segment(marker, found.start(), data[found.end() + 2 : position])
    raise ValueError("it is cut short")


def _checked_header(file: Path, segments: list[_Segment]) -> _Segment:
    """Return the header of the frame, unless it claims a picture that is not to be decoded."""
    headers = [segment for segment in segments if segment.marker in _HEADERS]
    if len(headers) != 1 or len(headers[0].content) < _HEADER.size:
        raise ValueError("its header is damaged, or is of a rare kind of JPEG")
    bits, rows, columns, channel_count = _HEADER.unpack_from(headers[0].content)
    check_frame_size(file, rows, columns, bytes_per_pixel=channel_count * math.ceil(bits / 8))
    if channel_count not in _GREY_OR_COLOUR:
        # Programs disagree on whether the numbers of a CMYK file count ink or its absence.
        raise InputError(f"{file} has {channel_count} channels, as for print; save it as RGB")
    return headers[0]


def _decode(data: bytes, header_marker: int) -> np.ndarray:
    """Return the pixels, of shape (rows, columns, channels), from all before the end marker."""
    import imagecodecs

    end = bytes([0xFF, _END_OF_IMAGE])
    pixels = imagecodecs.jpeg8_decode(data + end)
    # The decoder never looks beyond the last pixel, so padding changes the picture only if the
    # data end too soon. Arithmetic coding, though, may leave out its last zeros.
    if header_marker not in _ARITHMETIC_HEADERS:
        padded = imagecodecs.jpeg8_decode(data.rstrip(b"\xff") + _PADDING + end)
        if not np.array_equal(pixels, padded):
            raise ValueError("some of its pixels are absent, so it is damaged or cut short")
    return np.atleast_3d(np.asarray(pixels))


def _unpack_mask(packed: bytes, shape: tuple[int, ...]) -> np.ndarray:
    """Return GDAL's mask, which has a bit for each pixel and is compressed with zlib."""
    pixel_count = math.prod(shape)
    byte_count = math.ceil(pixel_count / 8)
    bits = zlib.decompressobj().decompress(packed, byte_count)
    if len(bits) < byte_count:
        raise ValueError("its mask of missing pixels is cut short")
    mask = np.unpackbits(np.frombuffer(bits, np.uint8), count=pixel_count, bitorder="little")
    return mask.reshape(shape)


def _application_data(segments: list[_Segment], marker: int, name: bytes) -> bytes:
    """Return the first segment that has a marker and begins with a name, or no bytes."""
    contents = (segment.content for segment in segments if segment.marker == marker)
    return next((content for content in contents if content.startswith(name)), b"")


def _pixel_size(jfif: bytes) -> str:
    if len(jfif) < _DENSITY.size:
        return ""
    unit, along_x, along_y = _DENSITY.unpack_from(jfif)
    if unit not in _DENSITY_UNITS or not (along_x and along_y):
        return ""
    return f"{1 / along_x:g} x {1 / along_y:g} {_DENSITY_UNITS[unit]}"
