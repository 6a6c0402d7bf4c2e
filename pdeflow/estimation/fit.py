"""`Fit`: the outcome of `estimate`. It is plain data, and opens without DOLFINx."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

type Numbers = npt.NDArray[np.float64]
type Named = dict[str, float | Numbers]


@dataclass(frozen=True)
class FirstEstimate:
    """What the first stage of `BiLevel` found, before any shooting.

    Attributes:
        linear: The components of its inner problem.
        objective: That of the interpolation.
    """

    values: Named
    linear: list[str]
    status: str
    objective: float
    iterations: int
    seconds: float


@dataclass(frozen=True)
class Start:
    """One run of the method.

    Attributes:
        status: `converged` if a stationarity test passed, and otherwise why the run ended.
        objective: NaN if it was undefined from the outset.
        initial: Where the run began.
        moved: The fraction of the way to the centre of the bounds by which the drawn start was
            moved, to where the objective is defined.
        warnings: What to know of this start's result.
        history: One row per accepted point: `objective`, `values` (all components in the order
            of `values`), and for the flow `time`, `residual` and `retraction`.
    """

    index: int
    status: str
    objective: float
    iterations: int
    evaluations: int
    seconds: float
    values: Named
    initial: Named
    moved: float
    warnings: list[str]
    first_estimate: FirstEstimate | None
    history: dict[str, Numbers] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether a stationarity test passed."""
        return self.status == "converged"


@dataclass(frozen=True, repr=False)
class Fit:
    """The estimates of the best converged start, or of the best start if none converged.

    Attributes:
        values: By name: a number, an array, or for a field its `FieldValues`.
        stderr: Standard errors in the user's units; NaN where one would mislead.
        covariance: Of all scalar components, in the order of `values`.
        agreeing: How many starts converged to the best objective.
        observations: For each observation, its `coordinates`, `data` and `prediction`.
        warnings: What to know before trusting the numbers.
        settings: What the fit was made from.
        unfinished: How many starts an interruption has left.
    """

    method: str
    objective: float
    values: dict[str, Any]
    stderr: Named
    covariance: Numbers
    starts: list[Start]
    agreeing: int
    observations: list[dict[str, Numbers]]
    warnings: list[str]
    settings: dict[str, Any]
    unfinished: int

    @property
    def converged(self) -> bool:
        """Whether any start converged."""
        return any(start.converged for start in self.starts)

    @property
    def first_estimate(self) -> FirstEstimate | None:
        """That of the start that gave `values`, if the method makes one."""
        return min(self.starts, key=merit).first_estimate

    def __repr__(self) -> str:
        count, converged = len(self.starts), sum(start.converged for start in self.starts)
        seconds = sum(start.seconds for start in self.starts)
        lines = [
            f"{self.method}: {converged} of {count} start{'s' * (count > 1)} converged, "
            f"{self.agreeing} to the best objective ({seconds:.2f} s)"
        ]
        lines += [f"  {self.unfinished} of {self.settings['starts']} starts are unfinished"] * bool(
            self.unfinished
        )
        failures = Counter(start.status for start in self.starts if not start.converged)
        lines += [f"  {times} x {status}" for status, times in failures.most_common(3)]
        if math.isfinite(self.objective) or self.first_estimate:
            lines += [f"objective {self.objective:.10g}", "", *self._table()]
        if self.warnings:
            lines += ["", *(f"warning: {warning}" for warning in self.warnings)]
        return "\n".join(lines)

    def _table(self) -> list[str]:
        rows = [("parameter", "estimate" if self.converged else "last value", "std. error", "")]
        errors = flattened(self.stderr)
        scalars = {name: value for name, value in self.values.items() if name in self.stderr}
        for name, value in flattened(scalars).items():
            known = math.isfinite(errors[name])
            relative = f"({100 * errors[name] / abs(value):.3g}%)" if known and value else ""
            rows.append((name, f"{value:.6g}", f"{errors[name]:.3g}" if known else "-", relative))
        width = max(len(row[0]) for row in rows)
        lines = [f"{a:<{width}}  {b:>12}  {c:>10}  {d:<11}" for a, b, c, d in rows]
        if first := self.first_estimate:
            lines[0] += "first estimate"
            for index, (name, value) in enumerate(flattened(first.values).items(), 1):
                lines[index] += f"{value:>14.6g}{'  linear' * (name in first.linear)}"
        fields = [f"{k}: {v}" for k, v in self.values.items() if k not in scalars]
        return [line.rstrip() for line in lines if scalars] + fields


def merit(start: Start) -> tuple[bool, float, int]:
    """What orders starts, the best first."""
    value = math.inf if math.isnan(start.objective) else start.objective
    return not start.converged, value, start.index


def flattened(named: Named) -> dict[str, float]:
    """One entry per component, with names such as `k[2]` for those of a vector."""
    return {
        f"{name}{list(index) if index else ''}": float(entry)
        for name, value in named.items()
        for index, entry in np.ndenumerate(value)
    }
