"""`read_image`: pixels with their coordinates, as data or as the mark of a region."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import numpy.typing as npt

from pdeflow.errors import InputError
from pdeflow.io.files import PathLike, existing_file, warn
from pdeflow.io.images.planes import Plane, is_nonzero, read_plane

if TYPE_CHECKING:  # Importing anything from core loads DOLFINx.
    from dolfinx import fem
    from dolfinx.mesh import Mesh

    from pdeflow.core.arrays import Array, Mask


class Image:
    """One plane of an image file, placed in the mesh's coordinates, as `read_image` returns it.

    `values` and `centres` list the pixels that the mask keeps, row by row as in the file. They
    serve as the data and the places of an observation. `region` turns the picture into a
    coefficient for forms.

    Attributes:
        size: The width and the height of a pixel, of shape (2,), in the mesh's units.
        shape: The numbers of rows and of columns of the whole picture, whatever the mask.
    """

    def __init__(
        self,
        path: Path,
        plane: Plane,
        kept: "Mask",
        size: "Array",
        origin: "Array",
        upward: bool,
    ) -> None:
        self.size = size
        self.shape = plane.values.shape
        self._path = path
        self._plane = plane
        self._kept = kept
        self._origin = origin
        self._upward = upward

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"<Image {self._path}: {self._kept.sum()} of {columns} x {rows} pixels>"

    @cached_property
    def values(self) -> "Array":
        """The values of the kept pixels, as floats of shape (pixels,). A missing one is NaN.

        Unless the file has a calibration they are the stored numbers, so white is 255 in an 8-bit
        file and 65535 in a 16-bit file.
        """
        return np.asarray(self._plane.values[self._kept], dtype=np.float64)

    @cached_property
    def centres(self) -> "Array":
        """The x and y of the kept pixels' centres, of shape (pixels, 2), in the mesh's units."""
        rows, columns = np.nonzero(self._kept)
        if self._upward:
            rows = self.shape[0] - 1 - rows
        return self._origin + (np.column_stack((columns, rows)) + 0.5) * self.size

    def region(self, mesh: "Mesh") -> "fem.Function":
        """Return the fraction of each cell that nonzero pixels cover. Collective.

        The result stands in forms as the indicator of a region, whose outline the mesh need not
        follow. Whatever is masked, missing or beyond the picture counts as zero, and so do the
        darker pixels of a JPEG. The fractions are exact on straight cells, and a curved edge
        counts as 16 chords.

        Args:
            mesh: A flat, two-dimensional DOLFINx mesh of triangles or quadrilaterals.

        Returns:
            A piecewise constant (DG0) function on `mesh`, with values from 0 to 1.

        Raises:
            InputError: If the mesh is not flat and two-dimensional, or if no nonzero pixel lies
                on it.

        Example:
            Let a source act only within a vessel::

                vessel = pf.read_image("vessel.png", pixel_size=0.02).region(mesh)
                supply = source * vessel * v * ufl.dx
        """
        # This imports DOLFINx, which reading an image does without.
        from pdeflow.io.images.region import covered_fractions

        marked, doubts = self._plane.marked()
        for doubt in doubts:
            warn(f"{self._path} {doubt}")
        marked = marked & self._kept
        if self._upward:
            marked = marked[::-1]
        return covered_fractions(
            mesh, marked, origin=self._origin, pixel_size=self.size, path=self._path
        )


def read_image(
    path: PathLike,
    pixel_size: npt.ArrayLike = 1.0,
    origin: npt.ArrayLike = (0.0, 0.0),
    y_axis: Literal["up", "down"] = "up",
    mask: PathLike | npt.ArrayLike | None = None,
    *,
    channel: int | None = None,
    frame: int | None = None,
) -> Image:
    """Read one plane of a TIFF, PNG, JPEG or .npy image, and place it in the mesh's coordinates.

    The file may hold any type of real number. The values are the stored numbers, unless the file
    has a calibration, such as ImageJ's or GDAL's scale and offset. Pixels that it marks as missing
    are NaN. A `ProblemWarning` tells of a calibration, of lossy compression, and of whatever leaves
    the meaning of the numbers in doubt. The axes of a .npy file are (frames, rows, columns,
    channels), of which the first and the last may be absent.

    This function is not collective, and needs no DOLFINx. Each rank that calls it reads the whole
    plane.

    Args:
        path: The file to read. Its format is detected from its contents.
        pixel_size: The side of a square pixel, or its width and its height, in the mesh's units.
            The default is 1, and a resolution that the file states is not used.
        origin: The x and y of the picture's corner at which both are least. The default is (0, 0).
        y_axis: "up", the default, if y grows toward the first row, which is the picture's top.
            "down" if y grows away from it, as in ImageJ.
        mask: An image file, or an array of shape (rows, columns), that is nonzero at the pixels
            to keep. A missing pixel counts as zero. By default all pixels are kept.
        channel: The channel of a colour image, counted from 0. It may be left out if there is
            only one, or if the colours are equal and no pixel is transparent.
        frame: The frame of a stack, counted from 0 in the file's order over time and depth. It
            may be left out if there is only one.

    Returns:
        An `Image`, with the `values` and the `centres` of the kept pixels.

    Raises:
        InputError: If an argument is invalid; if the file is absent, damaged or too large; if it
            needs `channel` or `frame`; or if the mask has another shape or keeps no pixel.

    Example:
        Compare the state `u` of a model with a micrograph::

            image = pf.read_image("signal.tif", pixel_size=0.02, mask="tissue.png")
            pixels = pf.Pixels(image.centres, image.size)
            observation = pf.Observation(model, u, pixels, data=image.values)
    """
    size = _as_floats(pixel_size, "pixel_size")
    corner = _as_floats(origin, "origin")
    if size.shape not in ((), (2,)) or not np.all(np.isfinite(size) & (size > 0)):
        raise InputError(f"pixel_size is a positive number or two, not {pixel_size!r}")
    if corner.shape != (2,) or not np.isfinite(corner).all():
        raise InputError(f"origin is a corner's x and y, not {origin!r}")
    if y_axis not in ("up", "down"):
        raise InputError(f'y_axis is "up" or "down", not {y_axis!r}')
    _check_index("channel", channel)
    _check_index("frame", frame)

    file = existing_file(path, "image")
    plane = read_plane(file, channel, frame)
    for doubt in (*plane.doubts, *plane.calibration_doubts()):
        warn(f"{file} {doubt}")

    shape = plane.values.shape
    kept = np.ones(shape, dtype=bool) if mask is None else _read_mask(mask)
    if kept.shape != shape:
        raise InputError(f"the mask has the shape {kept.shape}, but {file} has {shape}")
    if not kept.any():
        raise InputError(f"the mask keeps no pixel of {file}: it is nonzero at those to keep")
    return Image(file, plane, kept, size=np.full(2, size), origin=corner, upward=y_axis == "up")


def _check_index(name: str, index: int | None) -> None:
    if index is not None and not (isinstance(index, int | np.integer) and index >= 0):
        raise InputError(f"{name} is a whole number, counted from 0, not {index!r}")


def _read_mask(mask: PathLike | npt.ArrayLike) -> "Mask":
    """Return which pixels a mask keeps, whether it is a file or an array."""
    if not isinstance(mask, str | os.PathLike):
        return is_nonzero(_as_floats(mask, "the mask"))
    file = existing_file(mask, "mask image")
    try:
        plane = read_plane(file, channel=None, frame=None)
    except InputError as error:
        # channel= and frame= apply to the image, so the advice to pass them would mislead.
        cause, _, advice = str(error).partition("; ")
        if "channel=" in advice or "frame=" in advice:
            raise InputError(f"the mask {cause}; save it as one grey picture") from None
        raise
    marked, doubts = plane.marked()
    for doubt in (*plane.doubts, *doubts):
        warn(f"the mask {file} {doubt}")
    return marked


def _as_floats(argument: Any, name: str) -> "Array":
    """Convert an argument without `core.arrays`, which would load DOLFINx."""
    try:
        # NumPy cannot convert the missing values of pandas.
        if hasattr(argument, "isna"):
            argument = argument.to_numpy(dtype=object, na_value=np.nan)
        if np.iscomplexobj(argument):
            raise InputError(f"{name} must be real numbers, not complex ones")
        return np.array(np.ma.filled(np.ma.asarray(argument, dtype=np.float64), np.nan))
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numbers, not {type(argument).__name__}") from None
