"""The offsets from UTC of the zones that are written after clock times."""

import re

# The hours by which each zone is ahead of UTC.
_HOURS = {
    zone: hours
    for hours, zones in (
        (-10, "HST"),
        (-9, "AKST"),
        (-8, "PST AKDT"),
        (-7, "MST PDT"),
        (-6, "CST MDT"),
        (-5, "EST CDT"),
        (-4, "EDT"),
        (0, "Z UT UTC GMT WET"),
        (1, "CET MEZ WEST BST"),
        (2, "EET CEST MESZ"),
        (3, "EEST"),
        (9, "JST"),
        (10, "AEST"),
        (11, "AEDT"),
        (12, "NZST"),
        (13, "NZDT"),
    )
    for zone in zones.split()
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
