"""The offsets from UTC of the zones that are written after clock times."""

import re

# The hours by which each zone is ahead of UTC.
_HOURS = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{
        "AKST": -9,
        "AKDT": -8,
        "HST": -10,
        "JST": 9,
        "AEST": 10,
        "AEDT": 11,
        "NZST": 12,
        "NZDT": 13,
    },
}
# China and Bangladesh use these letters too. Each is sure only beside its other season.
_SURE_BESIDE = {"CST": "CDT", "BST": "GMT"}

_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?")

# No zone is farther from UTC.
_MAX_HOURS = 14


def zone_offset(zone: str, beside: set[str]) -> float | None:
    """Return the seconds by which a zone is ahead of UTC, or None if that is not known.

    Args:
        zone: The zone, in capitals and without spaces.
        beside: All zones in the same column.
    """
    if match := _OFFSET.fullmatch(zone):
        sign, hours, minutes = match.groups(default="0")
        if int(hours) > _MAX_HOURS or int(minutes) >= 60:
            return None
        return (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)
    if zone in _HOURS and _SURE_BESIDE.get(zone, zone) in beside:
        return 3600 * _HOURS[zone]
    return None
