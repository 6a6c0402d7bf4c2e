"""`Schedule`: the stages of many steps as flat arrays, for the compiled loop."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.models.pde.transient.stepper import before_switch
from pdeflow.models.pde.transient.tableau import GAMMA, Tableau, on_ladder, two_stages

MAX_STAGES = 3
"""The most stages that a method of `tableau` has."""


@dataclass(frozen=True)
class Schedule:
    """Some steps in time. Its length is their number.

    Attributes:
        first_stages: The first stage of each step, and then the number of all stages.
        times: The time of each stage.
        shifts, fractions: Those of `Tableau`, for each stage.
        extrapolations: Likewise, of shape (stages, MAX_STAGES - 1) and padded with zeros.
    """

    first_stages: Indices
    times: Array
    shifts: Array
    fractions: Array
    extrapolations: Array

    @classmethod
    def of(cls, ends: Array, sizes: Array, switches: Array, ladder: float | None) -> Self:
        """The steps of some sizes that end at some times.

        Args:
            ends, sizes: Those of each step.
            switches: The increasing times at which a step must see the model as it was before.
            ladder: The base of the ladder whose matrices the steps share, if any.
        """
        if ladder is None:
            tableaux = [two_stages(1.0)]
            chosen = np.zeros(len(sizes), np.intp)
            shifts = 1 / (GAMMA * sizes)
        else:
            distinct, chosen = np.unique(sizes, return_inverse=True)
            tableaux = [on_ladder(size, ladder) for size in distinct.tolist()]
            shifts = np.array([tableau.shift for tableau in tableaux])[chosen]

        counts = np.array([len(tableau.fractions) for tableau in tableaux])[chosen]
        first_stages = np.concatenate(([0], np.cumsum(counts)))
        step, stage = np.nonzero(np.arange(MAX_STAGES) < counts[:, None])
        rows = np.array([_padded(tableau) for tableau in tableaux])[chosen[step], stage]
        fractions = rows[:, 0].copy()

        times = ends[step] - (1 - fractions) * sizes[step]
        if len(switches):
            on_switch = np.flatnonzero(
                switches.take(switches.searchsorted(ends), mode="clip") == ends
            )
            last_times = before_switch(ends[on_switch], sizes[on_switch], ends[on_switch])
            times[first_stages[on_switch + 1] - 1] = last_times
        return cls(first_stages, times, shifts[step], fractions, rows[:, 1:].copy())

    def __len__(self) -> int:
        return len(self.first_stages) - 1

    @property
    def stage_count(self) -> int:
        """The number of stages in all steps."""
        return len(self.times)

    def part(self, first: int, end: int) -> "Schedule":
        """The steps from the number `first` up to the one before `end`."""
        first_stages = self.first_stages[first : end + 1]
        stages = slice(first_stages[0], first_stages[-1])
        return Schedule(
            first_stages - first_stages[0],
            self.times[stages],
            self.shifts[stages],
            self.fractions[stages],
            self.extrapolations[stages],
        )


def _padded(tableau: Tableau) -> Array:
    """A row for each possible stage, with its fraction and then its extrapolations."""
    rows = np.zeros((MAX_STAGES, MAX_STAGES))
    for row, fraction, factors in zip(
        rows, tableau.fractions, tableau.extrapolations, strict=False
    ):
        row[: 1 + len(factors)] = fraction, *factors
    return rows
