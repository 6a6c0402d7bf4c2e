"""Finds the variables whose sensitivities are round-off alone, as that of a modulus that cancels.

Size cannot tell: on a plateau, or in small units, a true slope is as tiny. But a true slope is the
same at two neighbouring points, and round-off is not. Neither is what an ODE's steps leave of a
sensitivity that has died out, since one of the two points takes other steps.

That test takes one solve with sensitivities, and two more if a slope may lie on a crest. It
also shows how far above its round-off each true slope lies, so the later points of a path need no
test until a slope has fallen that far. Nor do they while the other variables have much to gain. No
fit ends at such a point, so it keeps the verdicts of the last test.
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
# Below this curvature, beside the data's squares, a slope is too small even for a point that is
# 1e-11 from a crest of any height that matters.
_BELOW_ANY_CREST = 1e-36
# A curvature that the neighbours reproduce to this part is real.
_REPRODUCED = 1e-3
# Two curvatures may agree better than this by chance.
_MIN_MISMATCH = 1e-9
# A gain of this part of the data's squares is that of changing every prediction by 0.1%.
_LARGE_GAIN = 5e-7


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
    matrix_at: Callable[[Array, bool], Array],
    floors: Array | float,
    gains: Callable[[], Array],
) -> Insensitivity:
    """Which variables have no slope but round-off. Collective.

    Args:
        box: The variables' scales and bounds.
        theta: The point.
        matrix: The Gauss-Newton matrix there.
        signal: The weighted sum of the data's squares.
        matrix_at: Gives the Gauss-Newton matrix at another point, with other steps or not.
        floors: Those of a test at a point nearby, or infinity if there is none.
        gains: Gives what a Gauss-Newton step in each variable alone would gain.
    """
    scale = box.scale
    curvatures = np.abs(matrix.diagonal()) * scale**2
    reference = max(signal, curvatures.max(initial=0.0))
    suspect = (curvatures > 0) & (curvatures < np.minimum(floors, _SUSPECT) * reference)
    has_verdicts = np.ndim(floors) > 0
    has_failed = suspect & np.isinf(floors) & has_verdicts
    is_minute = curvatures < _BELOW_ANY_CREST * reference
    # What has failed the last test, and is still next to nothing, needs no other.
    if not (suspect & ~(has_failed & is_minute)).any():
        return Insensitivity(suspect, floors)
    is_plain = curvatures >= _SUSPECT * reference
    if has_verdicts and (gains()[is_plain] > _LARGE_GAIN * reference).any():
        return Insensitivity(has_failed, floors)
    inward = np.where(box.upper - theta >= theta - box.lower, scale, -scale)

    def curvatures_at(offset: float, other_steps: bool) -> Array:
        neighbour = np.clip(theta + offset * inward, box.lower, box.upper)
        return np.asarray(np.abs(matrix_at(neighbour, other_steps).diagonal()) * scale**2)

    try:
        # The point itself can be one of the two, unless it sits on a crest.
        if not (has_failed & ~is_minute).any():
            beside = curvatures_at(_OFFSETS[1] - _OFFSETS[0], other_steps=True)
            found = _compared(curvatures, beside, suspect, reference)
            if (np.maximum(curvatures, beside)[found.mask] < _BELOW_ANY_CREST * reference).all():
                return found
        first = curvatures_at(_OFFSETS[0], other_steps=False)
        second = curvatures_at(_OFFSETS[1], other_steps=True)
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
