"""Reads a PNG file: its pixels, and the chunks that say what they stand for."""

import math
import struct
import zlib
from pathlib import Path

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.files import first_bytes
from pdeflow.io.images.frame import (
    MAX_COLOUR_CHANNELS,
    Calibration,
    Frame,
    check_frame_size,
    choose_index,
)
from pdeflow.io.images.orientation import exif_orientation, note_orientation

SIGNATURE = b"\x89PNG\r\n\x1a\n"

# After the signature and a length come the name IHDR, the width, the height, the bits of a sample
# and the colour type.
_HEADER = struct.Struct(">12x4sIIBB")
_GREYSCALE = 0
_TRUECOLOUR = 2
_PALETTE = 3

# Each chunk has a length, a name and a checksum of four bytes each around its data.
_CHUNK_OVERHEAD = 12
_CHUNKS_OF_METADATA = (b"PLTE", b"acTL", b"eXIf", b"pCAL", b"pHYs", b"sCAL")

# ImageJ saves an inverting lookup table, which its masks often have, as this palette.
_INVERTING_PALETTE = bytes(grey for grey in range(255, -1, -1) for _ in "RGB")

# These are the fields x0, x1, the type of equation and the number of parameters of a pCAL chunk.
_CALIBRATION_HEAD = struct.Struct(">iiBB")
# pHYs has the pixels per unit along x and y, and the unit, of which 1 is the metre.
_DENSITY = struct.Struct(">IIB")
_METRE = 1


def read_png(file: Path, frame: int) -> Frame:
    """Return the only frame of a PNG file."""
    import imagecodecs

    head = first_bytes(file, _HEADER.size)
    if len(head) < _HEADER.size:
        raise ValueError("its header is damaged")
    chunk_name, columns, rows, bits, colour_type = _HEADER.unpack(head)
    if chunk_name != b"IHDR":
        raise ValueError("its header is damaged")
    is_greyscale = colour_type == _GREYSCALE
    max_channels = 1 if is_greyscale else MAX_COLOUR_CHANNELS
    check_frame_size(file, rows, columns, bytes_per_pixel=max_channels * math.ceil(bits / 8))
    limits.IMAGE_BYTES.check(file.stat().st_size, file)
    choose_index(file, "frame", frame, count=1)

    data = file.read_bytes()
    chunks = _metadata_chunks(data)
    if b"acTL" in chunks:  # The decoder would give the first frame and hide the others.
        raise InputError(f"{file} is an animated PNG; save the frames as a TIFF stack")
    pixels = np.atleast_3d(imagecodecs.png_decode(data))
    if is_greyscale and bits < 8:
        # The decoder stretches these samples to the range of 8 bits.
        stretch = 255 // (2**bits - 1)
        pixels = pixels // stretch

    channel_count = pixels.shape[2]
    opened = Frame("PNG", lambda index: pixels[..., index], channel_count)
    opened.has_alpha = channel_count in (2, 4)
    opened.has_colour_key = opened.has_alpha and colour_type in (_GREYSCALE, _TRUECOLOUR)
    opened.pixel_size = _pixel_size(chunks)
    if colour_type == _PALETTE and chunks.get(b"PLTE") == _INVERTING_PALETTE:
        opened.doubts.append(
            "has an inverting lookup table, and the greys that it shows are read: they are 255 "
            "minus ImageJ's values, and the nonzero pixels of a mask are the bright ones; save it "
            "as a TIFF to read ImageJ's values"
        )
    if b"pCAL" in chunks:
        # The colours of a palette have 8 bits, however few its indices have.
        largest_sample = 255 if colour_type == _PALETTE else 2**bits - 1
        _note_calibration(opened, chunks[b"pCAL"], largest_sample)
    if b"eXIf" in chunks:
        note_orientation(opened, exif_orientation(chunks[b"eXIf"]), is_binding=False)
    return opened


def _metadata_chunks(png: bytes) -> dict[bytes, bytes]:
    """Return the data of the chunks that are of use here. A damaged chunk counts as empty."""
    chunks = {}
    position = len(SIGNATURE)
    while position + _CHUNK_OVERHEAD <= len(png):
        length, name = struct.unpack_from(">I4s", png, position)
        end = position + _CHUNK_OVERHEAD + length
        if name == b"IEND":
            break
        if name in _CHUNKS_OF_METADATA:
            data = png[position + 8 : end - 4]
            is_intact = zlib.crc32(name + data).to_bytes(4) == png[end - 4 : end]
            chunks[name] = data if is_intact else b""
        position = end
    return chunks


def _note_calibration(frame: Frame, chunk: bytes, largest_sample: int) -> None:
    try:
        frame.calibrate(_calibration(chunk, largest_sample))
    except (ValueError, struct.error):
        frame.doubts.append(
            "has a calibration (a pCAL chunk) that is damaged or of an unknown type, so its values "
            "are the stored numbers"
        )


def _calibration(chunk: bytes, largest_sample: int) -> Calibration:
    """Read a pCAL chunk, as the Extensions to the PNG Specification define it.

    A stored number is first mapped linearly to an integer n, from x0 to x1. One of four equations
    then gives the value.
    """
    _, _, body = chunk.partition(b"\0")
    x0, x1, equation, _ = _CALIBRATION_HEAD.unpack_from(body)
    unit, *texts = body[_CALIBRATION_HEAD.size :].decode("latin-1").split("\0")
    p = [float(text) for text in texts]
    span = x1 - x0
    # The key is the type of the equation and its number of parameters.
    equations = {
        (0, 2): ("{0:g} + {1:g} n / {span}", lambda n: p[1] * n / span),
        (1, 3): ("{0:g} + {1:g} exp({2:g} n / {span})", lambda n: p[1] * np.exp(p[2] * n / span)),
        (2, 3): ("{0:g} + {1:g} * {2:g}^(n / {span})", lambda n: p[1] * p[2] ** (n / span)),
        (3, 4): (
            "{0:g} + {1:g} sinh({2:g} (n - {3:g}) / {span})",
            lambda n: p[1] * np.sinh(p[2] * (n - p[3]) / span),
        ),
    }
    if (equation, len(p)) not in equations or span == 0 or not np.isfinite(p).all():
        raise ValueError("not an equation of pCAL")
    template, varying_part = equations[equation, len(p)]

    def value_of(stored: np.ndarray) -> np.ndarray:
        original = (stored * span + largest_sample // 2) // largest_sample + x0
        return np.asarray(p[0] + varying_part(original))  # type: ignore[no-untyped-call]

    formula = template.format(*p, span=span)
    in_unit = f", in {unit!r}" if unit else ""
    return Calibration(
        f"{formula} with n from {x0} to {x1} as x goes from 0 to {largest_sample} (pCAL{in_unit})",
        value_of,
    )


def _pixel_size(chunks: dict[bytes, bytes]) -> str:
    """Return the size of a pixel on the subject if it is recorded, or else that in print."""
    scale = chunks.get(b"sCAL", b"")
    if scale:
        width, _, height = scale[1:].decode("latin-1").partition("\0")
        return f"{width} x {height} {'m' if scale[0] == _METRE else 'rad'}"
    density = chunks.get(b"pHYs", b"")
    if len(density) == _DENSITY.size:
        along_x, along_y, unit = _DENSITY.unpack(density)
        if unit == _METRE and along_x and along_y:
            return f"{1 / along_x:g} x {1 / along_y:g} m"
    return ""
