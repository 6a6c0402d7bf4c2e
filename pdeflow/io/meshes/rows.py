"""Sorts and searches rows of node indices, far faster than `numpy.unique` does along an axis."""

import numpy as np

from pdeflow.core.arrays import Indices

ABSENT = -1
"""The index of something that a search has not found."""

_LARGEST_KEY = np.iinfo(np.int64).max


class RowIndex:
    """The distinct rows of an array, where rows with the same nodes in any order are the same.

    Each row is packed into one integer, as the digits of a number whose base exceeds all nodes.
    Where that would overflow, the digits so far are replaced by their rank among all rows.

    Attributes:
        rows: The first listing of each distinct row, in the lexicographic order of sorted rows.
        first_listings: The index of each distinct row in the array.
        row_of_listing: For each row of the array, its index among the distinct rows.
        counts: How often each distinct row is listed.
    """

    def __init__(self, listings: Indices) -> None:
        self._base = int(listings.max()) + 1
        self._ranked_keys: dict[int, Indices] = {}
        keys = self._pack(listings, is_building=True)

        order = np.argsort(keys)
        is_new = np.diff(keys[order], prepend=-1) != 0
        starts = np.flatnonzero(is_new)
        self._keys = keys[order[starts]]
        self.first_listings: Indices = np.minimum.reduceat(order, starts)
        self.rows: Indices = listings[self.first_listings]
        self.counts: Indices = np.diff(starts, append=len(keys))
        self.row_of_listing: Indices = np.empty(len(keys), dtype=np.int64)
        self.row_of_listing[order] = np.cumsum(is_new) - 1

    def find(self, rows: Indices) -> Indices:
        """Return the index of each of some rows among the distinct rows, or `ABSENT`."""
        keys = self._pack(rows.clip(0, self._base - 1), is_building=False)
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        is_same = (np.sort(self.rows[found]) == np.sort(rows)).all(axis=1)
        return np.where(is_same, found, ABSENT)

    def _pack(self, rows: Indices, is_building: bool) -> Indices:
        keys = np.zeros(len(rows), dtype=np.int64)
        for position, digits in enumerate(np.sort(rows).T):
            if is_building and (int(keys.max()) + 2) * self._base > _LARGEST_KEY:
                self._ranked_keys[position], keys = np.unique(keys, return_inverse=True)
            elif position in self._ranked_keys:
                keys = np.searchsorted(self._ranked_keys[position], keys)
            keys = keys * self._base + digits.astype(np.int64)
        return keys


def rows_by_value(values: Indices) -> dict[int, Indices]:
    """Return the positions at which each value occurs, with one sort for all values."""
    if len(values) == 0:
        return {}
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    starts = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    distinct = ordered[np.append(0, starts)].tolist()
    return dict(zip(distinct, np.split(order, starts), strict=True))
