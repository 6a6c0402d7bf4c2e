"""The parts of a fit as JSON, and back.

A record has the attributes of its dataclass as keys, so their names and their order are part of the
folder's format. JSON has no arrays and no NaN, and reading restores them from lists and nulls.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pdeflow.results.files import plain
from pdeflow.results.fit import ConstraintValue, FirstEstimate, Start
from pdeflow.results.named import Named, Numbers
from pdeflow.results.statistics import Calibration, Goodness

type Record = dict[str, Any]


def numbers_from(entry: Any) -> Any:
    """A float from a number or null, or an array from a list of those."""
    numbers = np.array(entry, dtype=float)  # null becomes NaN
    return numbers if numbers.ndim else float(numbers)


def start_record(start: Start) -> Record:
    """A start in JSON's types, less its history, which goes into an archive."""
    names = [field.name for field in dataclasses.fields(Start) if field.name != "history"]
    return {name: plain(getattr(start, name)) for name in names}


def start_from_record(record: Record, history: dict[str, Numbers]) -> Start:
    """The start that has a record and a history."""
    restored = {
        "values": _named_from(record["values"]),
        "initial": _named_from(record["initial"]),
        "objective": numbers_from(record["objective"]),
        "first_estimate": _first_estimate_from(record["first_estimate"]),
    }
    return Start(**(record | restored), history=history)


def calibration_from_record(record: Record) -> Calibration:
    """The calibration that has a record."""
    return Calibration(**{name: numbers_from(entry) for name, entry in record.items()})


def constraint_from_record(record: Record) -> ConstraintValue:
    """The constraint that has a record, in which a missing bound is null."""
    missing = {"lower": -math.inf, "upper": math.inf}
    return ConstraintValue(
        **{
            name: missing.get(name, math.nan) if entry is None else entry
            for name, entry in record.items()
        }
    )


def goodness_from_record(record: Record | None) -> Goodness | None:
    """The goodness that has a record, whose counts stay whole numbers."""
    if record is None:
        return None
    restored: Record = {
        name: math.nan if entry is None else entry for name, entry in record.items()
    }
    return Goodness(**restored)


def _named_from(record: Mapping[str, Any]) -> Named:
    return {name: numbers_from(entry) for name, entry in record.items()}


def _first_estimate_from(record: Record | None) -> FirstEstimate | None:
    if record is None:
        return None
    restored = {
        "values": _named_from(record["values"]),
        "objective": numbers_from(record["objective"]),
    }
    return FirstEstimate(**(record | restored))
