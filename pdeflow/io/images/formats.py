"""Opens an image file with the reader of its format, which the first bytes tell.

The readers import a decoding library only when a file needs it, since those are slow to load.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.files import first_bytes, reading
from pdeflow.io.images import gdal, jpeg, npy, png, tiff
from pdeflow.io.images.frame import Frame

SIGNATURES = (*tiff.SIGNATURES, png.SIGNATURE, jpeg.SIGNATURE, npy.SIGNATURE)


@contextlib.contextmanager
def open_frame(file: Path, channel: int | None, frame: int | None) -> Iterator[Frame]:
    """Open one frame of an image. Whatever fails within the context becomes an `InputError`.

    Args:
        file: A TIFF, PNG, JPEG or .npy file.
        channel: The user's argument `channel`, which tells the axes of a .npy file apart.
        frame: The index of the frame. With None, the first is opened.
    """
    with reading(file, "image"), contextlib.ExitStack() as open_files:
        head = first_bytes(file)
        if head.startswith(tiff.SIGNATURES):
            opened = open_files.enter_context(tiff.open_tiff(file, frame or 0))
        elif head.startswith(png.SIGNATURE):
            opened = png.read_png(file, frame or 0)
        elif head.startswith(jpeg.SIGNATURE):
            opened = jpeg.read_jpeg(file, frame or 0)
        elif head.startswith(npy.SIGNATURE):
            opened = npy.read_npy(file, channel, frame)
        else:
            raise InputError(f"{file} is not a TIFF, PNG, JPEG or .npy image")

        # GDAL keeps in these two files what it cannot, or may not, write into the image.
        sidecar = file.with_name(f"{file.name}.aux.xml")
        if sidecar.is_file():
            gdal.read_sidecar(opened, sidecar)
        mask_file = file.with_name(f"{file.name}.msk")
        if mask_file.is_file():
            opened.validity_masks.append(lambda index: _read_mask_file(mask_file, index))
        yield opened


def _read_mask_file(file: Path, channel: int) -> np.ndarray:
    """Read GDAL's external mask, a TIFF with one band for all channels or one for each."""
    with reading(file, "image"), tiff.open_tiff(file, 0) as mask:
        return mask.read_channel(channel if mask.channel_count > 1 else 0)
