"""`Instants`: the values of some unknowns at one time.

A vector of unknowns has each field at all its times, and a compiled form sees one time only. The
vector *at an instant* has the same layout, with the entries of one time for each field. It is
T(t) times the whole one, for a matrix T that interpolates. Applying T or its transpose costs as
much as one time does, so a step's cost does not grow with the number of times.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.times import bracket
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.parameter import Unknown, positions


class _Timed(NamedTuple):
    """A field's times, its first slot in the whole vector, and its place at an instant."""

    times: Array
    first: int
    span: slice

    def at(self, row: int) -> slice:
        size = self.span.stop - self.span.start
        return slice(self.first + row * size, self.first + (row + 1) * size)


class Instants:
    """The matrix T(t) of some unknowns. Nothing here is collective.

    Args:
        unknowns: The unknowns, in their order at an instant.
        slots: Where all their entries stand in the whole vector; by default they make it up.
    """

    def __init__(self, unknowns: Sequence[Unknown], slots: Indices | None = None) -> None:
        self._timed: list[_Timed] = []
        self._slots: Indices | slice = slice(None) if slots is None else slots
        steady_slots: list[Indices] = [np.zeros(0, np.intp)]
        steady_places = [np.zeros(0, np.intp)]
        offset = 0
        self.size = 0
        for unknown in unknowns:
            size = size_at_instant(unknown)
            own: Indices = offset + np.arange(size)
            if slots is not None:
                own = slots[own]
            if not isinstance(unknown, Field) or unknown.times is None:
                steady_slots.append(own)
                steady_places.append(self.size + np.arange(size))
            elif size:  # a rank may own no entry
                span = slice(self.size, self.size + size)
                self._timed.append(_Timed(unknown.times, int(own[0]), span))
            offset += unknown.size
            self.size += size
        if self._timed:
            self._slots = np.concatenate(steady_slots)
            self._places = np.concatenate(steady_places)

    def at(self, whole: Array, time: float) -> Array:
        """Return T(t) times values or changes, a vector or columns. It may be a view of them."""
        if not self._timed:
            return whole[self._slots]
        instant = np.empty((self.size, *whole.shape[1:]))
        instant[self._places] = whole[self._slots]
        for field in self._timed:
            left, right, fraction = bracket(field.times, time)
            before = whole[field.at(left)]
            instant[field.span] = before + fraction * (whole[field.at(right)] - before)
        return instant

    def add(self, gradient: Array, by_instant: Array, time: float) -> None:
        """Add T(t)' times the derivatives by the values at an instant to a whole gradient."""
        if not self._timed:
            gradient[self._slots] += by_instant
            return
        gradient[self._slots] += by_instant[self._places]
        for field in self._timed:
            left, right, fraction = bracket(field.times, time)
            gradient[field.at(left)] += (1 - fraction) * by_instant[field.span]
            gradient[field.at(right)] += fraction * by_instant[field.span]


def size_at_instant(unknown: Unknown) -> int:
    """Return the number of entries that an unknown has on this rank at one time."""
    return unknown.space.size if isinstance(unknown, Field) else unknown.size


def positions_at_instant(parts: Iterable[Unknown], whole: Iterable[Unknown]) -> Indices:
    """Like `positions`, in the vectors at an instant."""
    return positions(parts, whole, size_of=size_at_instant)
