"""What every method offers to `estimate`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from pdeflow.core.arrays import Array
from pdeflow.errors import InputError, unknown_name
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective

CONVERGED = "converged"


@dataclass
class Path:
    """The accepted points of one start. `point` is the last of them."""

    point: Evaluation
    history: dict[str, list[float | Array]] = field(default_factory=dict)
    warning: str | None = None

    def visit(self, point: Evaluation, **measures: float) -> None:
        """Move to a point, and record it with whatever else the method measures there.

        The same parameters on other time steps replace the last record, since they are no step.
        """
        if self.history and point is self.point:
            self.history = {name: rows[:-1] for name, rows in self.history.items()}
        self.point = point
        row: dict[str, float | Array] = {"objective": point.value, "values": point.values}
        for name, entry in (row | measures).items():
            self.history.setdefault(name, []).append(entry)

    @property
    def iterations(self) -> int:
        """The number of accepted steps."""
        return max(len(self.history.get("objective", ())) - 1, 0)


class Method(ABC):
    """A local minimizer. Subclasses are frozen dataclasses whose fields are their options."""

    name: ClassVar[str]

    @abstractmethod
    def minimize(self, objective: Objective, path: Path) -> str:
        """Go on from `path.point`, where the objective is defined, and say why it ended.

        A path with a history is to be continued, because its time steps have changed.

        The answer is `CONVERGED` only if a stationarity test passed. Collective.
        """

    def _require_choice(self, option: str, choices: Sequence[str]) -> None:
        if getattr(self, option) not in choices:
            raise unknown_name(option, getattr(self, option), choices, f"the method {self.name}")

    def _require_positive(self, *options: str) -> None:
        for option in options:
            value = getattr(self, option)
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"{option} must be a positive number, not {value!r}")
