"""The interpolation residuals of one ODE: the integral of f along the splines, less their change.

They cover this rank's experiments, and are weighted so that half their sum of squares is the
objective. `values` has all components of the problem's parameters, then any hidden coefficients.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.methods.bilevel.curves import Curves
from pdeflow.methods.bilevel.split import Conflicts


@dataclass(frozen=True)
class Block:
    """The derivatives of one state's residuals: a row of `slopes` for each of the `columns`."""

    columns: Indices
    slopes: Array


class Residuals(ABC):
    """Every call is collective.

    Attributes:
        changes: Those of the splines over each interval, by component; zero for a hidden one.
        weights: Of each component's residuals.
    """

    def __init__(self, curves: Curves, slots: Indices, cumulative: bool) -> None:
        self.curves, self.model, self.slots = curves, curves.model, slots
        self.weights = 1 / (curves.scale * np.sqrt(curves.intervals * len(curves.scale)))
        ends = np.cumsum([0, *(len(each.grid) - 1 for each in curves.curves)])
        self._spans = list(map(slice, ends, ends[1:]))
        self._in_gap = np.concatenate([np.zeros(0, bool), *(c.in_gap for c in curves.curves)])
        gaps = np.flatnonzero(self._in_gap)
        breaks = np.unique(np.concatenate([ends, gaps, gaps + 1]))
        self._summed = list(map(slice, breaks, breaks[1:])) if cumulative else []
        self.changes = np.zeros((len(curves.scale), ends[-1]))
        for curve, span in zip(curves.curves, self._spans, strict=True):
            for component, spline in curve.splines.items():
                self.changes[component, span] = np.diff(spline(curve.grid))

    def accumulate(self, by_interval: Array) -> Array:
        """Turn columns for the intervals into those for the residuals, in place."""
        by_interval[..., self._in_gap] = 0.0
        for span in self._summed:
            np.cumsum(by_interval[..., span], axis=-1, out=by_interval[..., span])
        return by_interval

    @abstractmethod
    def note_conflicts(self, conflicts: Conflicts) -> None:
        """Say how the residuals depend on the parameters."""

    @abstractmethod
    def affine(self, values: Array, linear: Mask, live: Mask) -> list[tuple[Array, Block]]:
        """The residuals, at values whose linear ones are zero, and their slopes by those.

        Only `live` components get a row.
        """

    @abstractmethod
    def slopes(self, values: Array, linear: Mask, live: Mask) -> list[Block]:
        """The slopes by the other components."""

    @abstractmethod
    def curvature(self, values: Array, residuals: list[Array]) -> Array:
        """The sum over this rank's residuals of each one times its Hessian."""

    def first_states(self, values: Array) -> Array:
        """The initial values that a fit gives the states; NaN where it gives none."""
        first = np.full(self.curves.first_states.shape, np.nan)
        for curve in self.curves.curves:
            for component, spline in curve.splines.items():
                first[component, curve.index] = spline(curve.grid[0])
        return first
