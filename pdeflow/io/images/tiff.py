"""Opens one frame of a TIFF file, and decodes only the pages that are asked for.

tifffile groups the pages of a file into series. A series is an array whose axes are named by
letters: Y and X span the picture, C and S are channels, and any other axis, such as time or depth,
counts frames. The leading axes of a series number its pages, and the others lie within a page.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io import limits
from pdeflow.io.images.frame import REAL_KINDS, Frame, check_frame_size, choose_index
from pdeflow.io.images.tiff_tags import note_losses, read_tags

if TYPE_CHECKING:
    from tifffile import TiffPage, TiffPageSeries

# These are classic TIFF and BigTIFF, each in both byte orders.
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_PICTURE_AXES = "YX"
_CHANNEL_AXES = "CS"

# This is a value of the tag Compression.
_LERC = 34887


@contextlib.contextmanager
def open_tiff(file: Path, frame: int) -> Iterator[Frame]:
    """Open one frame, where the frames are counted through all series."""
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        if not tiff.pages:
            raise ValueError("it is damaged or cut short")
        _check_page_size(file, tiff.pages.first)

        # A reduced series is a thumbnail, which counts only if there is nothing else.
        all_series = [series for series in tiff.series if not series.keyframe.is_reduced]
        if not all_series:
            all_series = tiff.series
        # A mask belongs to a frame, and does not count as one. It can still be read after them.
        masks = [series for series in all_series if series.keyframe.is_mask]
        pictures = [series for series in all_series if not series.keyframe.is_mask]
        frame_count = sum(map(_frame_count, pictures or masks))
        limits.IMAGE_PLANES.check(frame_count, file)

        index = frame
        for series in (*pictures, *masks):
            if 0 <= index < _frame_count(series):
                yield _open_frame(file, series, index, frame_count)
                return
            index -= _frame_count(series)
        choose_index(file, "frame", frame, frame_count)
    raise ValueError("it has no frames")


def _frame_count(series: "TiffPageSeries") -> int:
    return math.prod(_frame_shape(series))


def _frame_shape(series: "TiffPageSeries") -> list[int]:
    """Return the shape of a series, with 1 for each axis that does not count frames."""
    sizes = zip(series.axes, series.shape, strict=True)
    return [1 if axis in _PICTURE_AXES + _CHANNEL_AXES else int(size) for axis, size in sizes]


def _channel_shape(series: "TiffPageSeries") -> list[int]:
    """Return the shape of a series, with 1 for each axis that does not count channels."""
    sizes = zip(series.axes, series.shape, strict=True)
    return [int(size) if axis in _CHANNEL_AXES else 1 for axis, size in sizes]


def _check_page_size(file: Path, page: "TiffPage") -> None:
    bytes_per_pixel = page.imagedepth * page.samplesperpixel * math.ceil(page.bitspersample / 8)
    check_frame_size(file, page.imagelength, page.imagewidth, bytes_per_pixel)
    # A tile is decoded whole, and may claim to be far larger than the picture.
    tile_pixels = page.tilelength * page.tilewidth * page.tiledepth
    limits.IMAGE_BYTES.check(tile_pixels * bytes_per_pixel, file)


def _open_frame(file: Path, series: "TiffPageSeries", frame: int, frame_count: int) -> Frame:
    keyframe = series.keyframe  # This page describes the layout of all pages of its series.
    _check_page_size(file, keyframe)
    if keyframe.dtype is None or keyframe.dtype.kind not in REAL_KINDS:
        raise InputError(f"{file} holds {keyframe.dtype} values, not real numbers")
    channel_count = math.prod(_channel_shape(series))
    limits.IMAGE_PLANES.check(channel_count, file)

    # One page often holds all channels, and is then decoded only once.
    read_page = functools.lru_cache(maxsize=1)(functools.partial(_read_page, file, series))
    opened = Frame(
        "TIFF",
        functools.partial(_read_channel, read_page, series, frame),
        channel_count,
        frame_count,
        has_alpha=keyframe.samplesperpixel in (2, 4) and any(keyframe.extrasamples),
    )

    # The metadata may differ from page to page.
    page_number, _ = _locate(series, frame, channel=0)
    page = None if series.is_truncated else series[page_number]
    if page is None or page.is_virtual or page.parent is not keyframe.parent:
        page = keyframe
    else:
        page = page.aspage()
    read_tags(opened, page)
    note_losses(opened, series)
    mask = _mask_page(page)
    if mask is not None:
        _check_page_size(file, mask)
        opened.validity_masks.append(functools.partial(_read_mask, mask))
    if _is_sparse(page):
        opened.validity_masks.append(functools.partial(_read_sparse_mask, opened, series, frame))
        if not opened.no_data and mask is None:
            opened.doubts.append(
                "is sparse but has no no-data value, so the blocks that it leaves out are zeros, "
                "as in GDAL; if they were never measured, leave them out with mask="
            )
    if keyframe.compression == _LERC:
        opened.validity_masks.append(functools.partial(_read_lerc_mask, series, frame))
    return opened


def _mask_page(page: "TiffPage") -> "TiffPage | None":
    """Return the mask that follows a page before the next picture, if there is one."""
    # The other files of a series that spans several are closed, and those formats have no masks.
    if page.is_mask or page.is_subifd or page.parent.filehandle.closed:
        return None
    pages = page.parent.pages
    for index in range(page.index + 1, len(pages)):
        later = pages.get(index)
        if not later.is_reduced:
            return later if later.is_mask else None
    return None


def _read_mask(mask: "TiffPage", channel: int) -> np.ndarray:
    """Return the mask of a channel, from a page with one mask for all or one for each."""
    planes = _decode(mask, mask).reshape(mask.shaped)
    # The axes are separate samples, depth, rows, columns and interleaved samples.
    samples = np.moveaxis(planes[:, 0], -1, 0).reshape(-1, mask.imagelength, mask.imagewidth)
    return np.asarray(samples[channel if len(samples) > 1 else 0])


def _is_sparse(page: "TiffPage") -> bool:
    """Return whether GDAL has left out strips or tiles, as it may where they hold no data."""
    first = page.parent.pages.first
    if not (first.is_geotiff or "GDAL_NODATA" in first.tags):
        return False
    # A block that is left out on purpose has neither a length nor a place.
    blocks = zip(page.dataoffsets, page.databytecounts, strict=True)
    return {start for start, count in blocks if not count} == {0}


def _read_sparse_mask(
    opened: Frame, series: "TiffPageSeries", frame: int, channel: int
) -> np.ndarray:
    """Return which pixels are valid in a sparse file, whose gaps stand for the no-data value."""
    keyframe = series.keyframe
    page_number, selection = _locate(series, frame, channel)
    is_valid = np.ones(keyframe.shaped, dtype=bool)
    if channel in opened.no_data:
        for index, count in enumerate(series[page_number].databytecounts):
            if not count:
                _, position, (_, rows, columns, _) = keyframe.decode(None, index)
                sample, depth, top, left, _ = position
                is_valid[sample, depth, top : top + rows, left : left + columns] = False
    return _select(is_valid, series, selection)


def _read_lerc_mask(series: "TiffPageSeries", frame: int, channel: int) -> np.ndarray:
    """Return which pixels are valid under LERC compression, which decodes the others as zeros."""
    import imagecodecs

    keyframe = series.keyframe
    page_number, selection = _locate(series, frame, channel)
    page = series[page_number]
    is_valid = np.ones(keyframe.shaped, dtype=bool)
    segments = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts)
    for data, index in segments:
        if data is None:  # The file is sparse.
            continue
        _, mask = imagecodecs.lerc_decode(data, masks=True)
        if mask is not None:
            _, (sample, depth, top, left, _), _ = keyframe.decode(None, index)
            rows, columns = mask.shape[-2:]
            # A tile may reach beyond the picture.
            part = is_valid[sample, depth, top : top + rows, left : left + columns]
            part[...] = mask.reshape(rows, columns, 1)[: part.shape[0], : part.shape[1]]
    return _select(is_valid, series, selection)


def _locate(
    series: "TiffPageSeries", frame: int, channel: int
) -> tuple[int, tuple[slice | int, ...]]:
    """Return the number of the page that holds a plane, and the plane's index within that page."""
    # Each of the two indices is zero along the axes of the other, so their sum has both.
    position = np.add(
        np.unravel_index(frame, _frame_shape(series)),
        np.unravel_index(channel, _channel_shape(series)),
    )
    selection = tuple(
        slice(None) if axis in _PICTURE_AXES else index
        for axis, index in zip(series.axes, position, strict=True)
    )

    leading = series.ndim - series.keyframe.ndim
    page_number = 0
    if leading:
        page_number = int(np.ravel_multi_index(tuple(position[:leading]), series.shape[:leading]))
    return page_number, selection[leading:]


def _read_channel(
    read_page: Callable[[int], np.ndarray], series: "TiffPageSeries", frame: int, channel: int
) -> np.ndarray:
    page_number, selection = _locate(series, frame, channel)
    return _select(read_page(page_number), series, selection)


def _select(
    page: np.ndarray, series: "TiffPageSeries", selection: tuple[slice | int, ...]
) -> np.ndarray:
    """Return one plane of a decoded page."""
    plane = page.reshape(series.shape[-len(selection) :])[selection]
    return np.asarray(plane).reshape(series.keyframe.imagelength, series.keyframe.imagewidth)


def _read_page(file: Path, series: "TiffPageSeries", number: int) -> np.ndarray:
    keyframe = series.keyframe
    if series.is_truncated:
        # ImageJ describes only the first page of a large stack. The others follow it directly.
        offset = series.dataoffset + number * keyframe.nbytes
        dtype = keyframe.dtype.newbyteorder(keyframe.parent.byteorder)
        return np.fromfile(file, dtype, count=keyframe.size, offset=offset)
    return _decode(series[number], keyframe)


def _decode(page: "TiffPage", keyframe: "TiffPage") -> np.ndarray:
    # tifffile would give zeros for the strips or tiles that are absent.
    byte_counts = () if page is None else page.databytecounts
    if len(byte_counts) < math.prod(keyframe.chunked) or not (all(byte_counts) or _is_sparse(page)):
        raise ValueError("some of its pixels are absent")
    end = max(start + count for start, count in zip(page.dataoffsets, byte_counts, strict=True))
    if end > page.parent.filehandle.size:
        raise ValueError("it is cut short")
    return np.asarray(page.asarray(maxworkers=1))
