"""The rigid motions by which *Instance and *System place nodes."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from pdeflow.core.arrays import Array
from pdeflow.io.meshes.abaqus.keywords import Keyword
from pdeflow.io.meshes.abaqus.records import real_rows


class Placement(NamedTuple):
    """The motion x -> rotation @ x + shift."""

    rotation: Array
    shift: Array

    def apply(self, points: Array) -> Array:
        """Return the moved points."""
        return points @ self.rotation.T + self.shift


def instance_placement(keyword: Keyword) -> Placement | None:
    """Return the placement in the data lines of *Instance, or None if it has none.

    The first line is a translation. The second has two points on an axis, and the angle in degrees
    of a right-handed rotation about it, which follows the translation.
    """
    rows = real_rows(keyword, width=7)
    if len(rows) == 0:
        return None
    if len(rows) > 2 or rows[0, 3:].any():
        raise ValueError(f"{keyword.place} must have a translation, and then at most a rotation")
    translation = rows[0, :3]
    if len(rows) == 1 or rows[1, 6] == 0:
        return Placement(np.eye(3), translation)

    pivot = rows[1, :3]
    axis = _direction(rows[1, 3:6] - pivot, keyword)
    rotation = Rotation.from_rotvec(axis * rows[1, 6], degrees=True).as_matrix()
    return Placement(rotation, rotation @ (translation - pivot) + pivot)


def system_placement(keyword: Keyword) -> Placement | None:
    """Return the local coordinates that *System sets up, or None if it returns to global ones.

    The first line has the origin and a point on the x axis, and the second has a point in the x-y
    plane. Without the second the z axis stays, and with only the origin all axes do.
    """
    rows = real_rows(keyword, width=6)
    if len(rows) == 0:
        return None
    origin = rows[0, :3]
    if len(keyword.rows()[0]) <= len(origin):
        return Placement(np.eye(3), origin)

    along_x = rows[0, 3:] - origin
    z_axis = np.array([0.0, 0.0, 1.0])
    if len(rows) > 1:
        z_axis = _direction(np.cross(along_x, rows[1, :3] - origin), keyword)
    y_axis = _direction(np.cross(z_axis, along_x), keyword)
    return Placement(np.column_stack([np.cross(y_axis, z_axis), y_axis, z_axis]), origin)


def _direction(vector: Array, keyword: Keyword) -> Array:
    length = np.linalg.norm(vector)
    if not 0 < length < np.inf:
        raise ValueError(f"the points of {keyword.place} define no axis")
    return vector / length
