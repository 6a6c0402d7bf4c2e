"""What the contests share."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt


@dataclass(frozen=True)
class Result:
    """Seconds, and the targets for their ratios."""

    case: str
    own: float
    peer: float
    least_gain: float | None
    notes: str
    floor: float | None = None
    most_loss: float | None = None


def medians(runs: Sequence[Callable[[], object]], rounds: int, repeats: int = 1) -> list[float]:
    """The median seconds of each. They take turns, so that a drift of the machine hits all."""
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(rounds):
        for run, taken in zip(runs, times, strict=True):
            for _ in range(repeats):
                began = time.perf_counter()
                run()
                taken.append(time.perf_counter() - began)
    return [statistics.median(each) for each in times]


def fastest[T: Callable[[], object]](runs: Sequence[T], rounds: int) -> T:
    """The one with the best settings."""
    for run in runs:
        run()  # it may compile
    return runs[int(np.argmin(medians(runs, rounds)))]


def agreement(own: npt.ArrayLike, other: npt.ArrayLike, allowed: float) -> str:
    """Words for the largest relative difference, which must be allowed."""
    difference = np.abs(np.divide(own, other) - 1).max()
    if not difference <= allowed:
        raise SystemExit(f"the answers differ: {own} and {other}")
    return f"agree to {difference:.0e}"
