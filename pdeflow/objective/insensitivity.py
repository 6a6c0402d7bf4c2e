"""Finds the variables whose sensitivities are round-off alone, as that of a modulus that cancels.

Size cannot tell: on a plateau, or in small units, a true slope is as tiny. But a true slope is the
same at two neighbouring points, and round-off is not.

That test takes one solve with sensitivities if all slopes prove true, and otherwise two more. It
also shows how far above its round-off each true slope lies, so the later points of a path need no
test until a slope has fallen that far.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.errors import SolveError
from pdeflow.objective.box import Box

# Curvature below this, beside the data's squares, is worth the two solves of the test.
_SUSPECT = 1e-14
# The scaled distances of the two neighbours. They lie far enough from the point to have a slope
# where it sits on a crest, and so close together that a true slope hardly differs.
_OFFSETS = (1e-6, 1.00001e-6)
# A curvature that the neighbours reproduce to this part is real.
_REPRODUCED = 1e-3
# Two curvatures may agree better than this by chance.
_MIN_MISMATCH = 1e-9


class Insensitivity(NamedTuple):
    """The result of the test.

    Attributes:
        mask: Which variables have no slope but round-off.
        floors: For each variable, the relative curvature above which it is known to be real.
    """

    mask: Mask
    floors: Array | float


def insensitive_variables(
    box: Box,
    theta: Array,
    matrix: Array,
    signal: float,
    matrix_at: Callable[[Array], Array],
    floors: Array | float = np.inf,
) -> Insensitivity:
    """Which variables have no slope but round-off. Collective.

    Args:
        box: The variables' scales and bounds.
        theta: The point.
        matrix: The Gauss-Newton matrix there.
        signal: The weighted sum of the data's squares.
        matrix_at: Gives the Gauss-Newton matrix at another point.
        floors: Those of a test at a point nearby.
    """
    scale = box.scale
    curvatures = np.abs(matrix.diagonal()) * scale**2
    reference = max(signal, curvatures.max(initial=0.0))
    suspect = (curvatures > 0) & (curvatures < np.minimum(floors, _SUSPECT) * reference)
    if not suspect.any():
        return Insensitivity(suspect, floors)
    inward = np.where(box.upper - theta >= theta - box.lower, scale, -scale)

    def curvatures_at(offset: float) -> Array:
        neighbour = np.clip(theta + offset * inward, box.lower, box.upper)
        return np.asarray(np.abs(matrix_at(neighbour).diagonal()) * scale**2)

    # A variable that has failed the last test would fail the short one too.
    has_failed = np.ndim(floors) > 0 and np.any(suspect & np.isinf(floors))
    try:
        if not has_failed:
            beside = curvatures_at(_OFFSETS[1] - _OFFSETS[0])
            found = _compared(curvatures, beside, suspect, reference)
            if not found.mask.any():
                return found
        first, second = map(curvatures_at, _OFFSETS)
    except SolveError:
        return Insensitivity(np.zeros_like(suspect), floors)
    return _compared(first, second, suspect, reference)


def _compared(first: Array, second: Array, suspect: Mask, reference: float) -> Insensitivity:
    """The result of the test, from the scaled curvatures at two points."""
    sizes = np.maximum(first, second)
    mismatch = np.divide(np.abs(first - second), sizes, out=np.ones_like(sizes), where=sizes > 0)
    is_real = mismatch < _REPRODUCED
    # The mismatch is the share of round-off in the slope, whose square the curvature is.
    headroom = (np.maximum(mismatch, _MIN_MISMATCH) / _REPRODUCED) ** 2
    return Insensitivity(
        suspect & ~is_real, np.where(is_real, headroom * sizes / reference, np.inf)
    )
