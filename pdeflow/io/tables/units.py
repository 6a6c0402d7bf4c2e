"""Recognizes units, in a row of their own or in brackets after a name.

There are two standards. A *common* unit is so surely one that its row is never taken for the names.
A *likely* unit, such as `ft` or anything with a slash, might also be a name, so it counts only in
the row just below the names.
"""

import re

_SYMBOL = r"[fpnuµμmcdhkMG]?(?:mol|Pa|Hz|eV|Da|bar|rad|Ohm|[mgslLMKNJWVAFCSTΩ])|[hd%‰Å]"
_WORD = (
    r"(?:nano|micro|milli|centi|kilo)?(?:met(?:er|re)|second|gram|lit(?:er|re)|molar)s?"
    r"|(?:sec|min|minute|hr|hour|day|week|year|micron|cell|count|pixel|degree|unit|molecule)s?"
    r"|a\.? ?u\.?|arb\.?(?: ?u\.?| units?)?|deg ?[cf]?|°[cf]?|kelvin|percent|px|ppm|ppb|rfu|adu"
    r"|rpm|psi|atm|dimensionless|unitless"
)
_POWER = r"(?:\^|\*\*)?-?\d|⁻?[¹²³]"
_FACTOR = rf"(?:{_SYMBOL}|(?i:{_WORD}))(?:{_POWER})?"
_COMMON = re.compile(
    r"(?:1 ?/ ?|/|per )?"  # A reciprocal may come first,
    rf"{_FACTOR}(?:(?: ?[/*·] ?| per | ){_FACTOR}){{0,5}}"  # and then up to six factors.
)

_OTHER_WORD = re.compile(
    r"(?:ft|feet|foot|in|inch|inches|yd|mi|mile|lb|lbf|oz|gal|gpm|cfs|mph|kph|kn|kt|knot|btu|k?cal"
    r"|[mk]?[wa]h|torr|mmhg|inhg|[cm]*h2o|psi[ag]|ksi|db[am]?|ntu|fnu|psu|ppt|pp[mb]v|cps|cpm|cfu"
    r"|i?u|rlu|m?od|lux|lx|[kmg]?bq|m?gy|m?sv|ci|cp|cst|ha|acre|yr|month|[mk]?ohm|volt|amp|ampere"
    r"|watt|joule|newton|pascal|celsius|fahrenheit|radian|deg_?[cfk]|degrees? [a-z]+|masl|dbar"
    r"|fraction|ratio|utc|gmt)s?\.?[23²³]?",
    re.IGNORECASE,
)
# A quotient, a power, a degree, a percentage, a micro sign, or the layout of a date.
_UNIT_NOTATION = re.compile(r"[/^°º%‰µμ²³·℃℉]|\w-[123]\b|hh?:mm|yy|mm:ss", re.IGNORECASE)

# What a row of units may have for a column without a known unit: nothing, a dash, the label
# "Units:", or anything in brackets that is not a number other than 1.
_FILLER = re.compile(r"[-\u2013\u2014]*|(?i:units?:?)|[\[(](1|\D*)[\])]")

# A unit may have one more level of brackets, as W/(m K) has.
_NAME_WITH_BRACKETS = re.compile(
    r"(?P<quantity>.*?\S)\s*(?P<unit>[\[(](?:[^()\[\]]|\([^()]*\))*[\])])"
)
# These words in brackets make another quantity of a name, and are not its unit.
_STATISTIC = re.compile(
    r"\b(?:s\.?d|s\.?e\.?m?|std\w*|err\w*|unc\w*|sigma|var\w*|cv|ci|max\w*|minimum|mean|avg|fit\w*"
    r"|model\w*|pred\w*|flag|qc|log\w*|norm\w*|raw)\b",
    re.IGNORECASE,
)


def is_common_unit(cell: str) -> bool:
    """Return whether a cell is a common unit, such as `µm`, `[1/s]` or `(cells/mm^2)`."""
    return bool(_COMMON.fullmatch(cell.strip("[]() ")))


def is_likely_unit(cell: str) -> bool:
    """Return whether a cell is a unit of some field, or is written as units are."""
    if cell.startswith("#") or cell.casefold() == "n/a":
        return False  # A spreadsheet's error may have a slash too.
    unit = cell.strip("[]() ")
    return is_common_unit(unit) or bool(_OTHER_WORD.fullmatch(unit) or _UNIT_NOTATION.search(unit))


def is_no_unit(cell: str) -> bool:
    """Return whether a cell is empty, or has the dash that stands for a pure number."""
    return not cell.strip("[]() -\N{EN DASH}\N{EM DASH}")


def is_filler(cell: str) -> bool:
    """Return whether a cell may stand in a row of units for a column that has no common one."""
    return bool(_FILLER.fullmatch(cell))


def split_unit(name: str) -> tuple[str, str]:
    """Return the quantity and the unit of a name such as `T (°C)`.

    The unit keeps its brackets. If the name has none, it is empty and the quantity is the name.
    """
    match = _NAME_WITH_BRACKETS.fullmatch(name)
    if not match:
        return name, ""
    quantity, unit = match.groups()
    # Round brackets that touch the name may hold an argument, as in log(c).
    is_set_off = unit.startswith("[") or len(quantity) + len(unit) < len(name)
    if is_likely_unit(unit) or (is_set_off and not _STATISTIC.search(unit)):
        return quantity, unit
    return name, ""
