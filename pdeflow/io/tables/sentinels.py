"""Finds the numbers, such as -9999, that loggers write where they have no value."""

import re
from typing import TYPE_CHECKING

import numpy as np

from pdeflow.io.tables.cells import CellDoubt

if TYPE_CHECKING:  # Importing anything from core loads DOLFINx.
    from pdeflow.core.arrays import Array

# Nines, the codes of Campbell's loggers, of well logs, of climate records and of the DS18B20
# thermometer, and the ends of the integers of 16 and 32 bits.
_CODE = re.compile(
    r"-?9{2,}(\.9+)?|-9{2,}0+|9{3,}0|-9\.99+|-?[67]999|-888|-?8{4,}|-7{3,}|-999\.25|-127"
    r"|-?3276[78]|65535|-?214748364[78]|4294967295"
)
# Overflows and fill values, such as the 9.9e37 of a multimeter and the 1e20 of NetCDF, begin here.
_HUGE = 1e20
# Such a value is a sentinel only if all the others are smaller by this factor.
_HUGE_FACTOR = 1e6

# A code is a sentinel only if no other value comes nearer to it than this share of its size.
_MIN_GAP = 0.25

# Codes below this, such as 99.9, are also ordinary percentages. A single one is suspect only if it
# is farther from the other values than this multiple of their range.
_MIN_SURE_CODE = 100
_MIN_GAP_IN_RANGES = 3


def sentinel_doubts(values: "Array") -> list[CellDoubt]:
    """Return a doubt for the extremes that look like a code, and stand apart from the rest."""
    finite = values if np.isfinite(values).all() else values[np.isfinite(values)]
    codes, ordinary = _split_off_codes(finite)
    if not len(codes):
        return []

    if not len(ordinary):  # Among huge values, such as densities of atoms, none is a code.
        codes = codes[(codes < -_MIN_SURE_CODE) & (codes > -_HUGE)]
    else:
        # Two at each end are enough for a message, and huge values may be many.
        codes = np.unique(np.concatenate([codes[:2], codes[-2:]]))
        codes = codes[[_stands_apart(code, ordinary, values) for code in codes]]
    if not len(codes):
        return []

    listed = ", ".join(map(_spelled, codes))
    cause = (
        f"{listed} is read as a number, but may mean that the value is missing; "
        f"if it does, pass missing=[{listed}]"
    )
    return [CellDoubt(np.flatnonzero(np.isin(values, codes)).tolist(), cause)]


def _split_off_codes(values: "Array") -> tuple["Array", "Array"]:
    """Return the distinct codes at both ends of a range, sorted, and the ends of what remains."""
    codes: list[float] = []
    while len(values):
        ends = [values.min(), values.max()]
        found = [end for end in ends if _is_code(end)]
        if not found:
            return np.unique(codes), np.array(ends)
        # Huge values may be many, so they go all at once.
        is_code = (np.abs(values) >= _HUGE) | (values == found[0]) | (values == found[-1])
        codes.extend(np.unique(values[is_code]).tolist())
        values = values[~is_code]
    return np.unique(codes), values


def _spelled(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _is_code(value: float) -> bool:
    return abs(value) >= _HUGE or bool(_CODE.fullmatch(_spelled(value)))


def _stands_apart(code: float, ordinary: "Array", values: "Array") -> bool:
    lowest, highest = float(ordinary[0]), float(ordinary[-1])
    if abs(code) >= _HUGE:
        return max(abs(lowest), abs(highest)) * _HUGE_FACTOR < abs(code)
    gap = min(abs(code - lowest), abs(code - highest))
    if gap < _MIN_GAP * abs(code):
        return False
    if code < 0 and (lowest >= 0 or code < -_MIN_SURE_CODE):
        return True
    is_sure = abs(code) > _MIN_SURE_CODE or np.count_nonzero(values == code) > 1
    return gap > (highest - lowest) * (1 if is_sure else _MIN_GAP_IN_RANGES)
