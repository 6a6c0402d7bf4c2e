"""`Adam`: the method of Kingma and Ba."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.errors import InputError
from pdeflow.methods.first_order import FirstOrder
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective

# Steps of a fixed size end in a cycle, so they are halved after this many without a new best.
_PATIENCE = 100


@dataclass(frozen=True)
class Adam(FirstOrder):
    """The mean gradient over its root mean square. `FirstOrder` has the other options.

    Args:
        step: About the largest change in one step: of a logarithm, or relative to the start.
        beta1, beta2: How much of each mean a step keeps.
    """

    name = "adam"

    step: float = 0.02
    beta1: float = 0.9
    beta2: float = 0.999

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("beta1", self.beta1), ("beta2", self.beta2)):
            if not (isinstance(value, int | float) and 0 <= value < 1):
                raise InputError(f"{name} must be at least 0 and below 1, not {value!r}")

    @property
    def _against_fields(self) -> str | None:
        return "Adam, which has no inner product"

    def _rule(self, objective: Objective, sizes: Array) -> Callable[[Evaluation], Array]:
        sizes = sizes * objective.variables.scale
        mean = spread = np.zeros_like(sizes)
        best, count, idle = math.inf, 0, 0

        def propose(point: Evaluation) -> Array:
            nonlocal sizes, mean, spread, best, count, idle
            count += 1
            idle = (idle + 1) * (point.value >= best)
            best = min(best, point.value)
            if idle == _PATIENCE:
                sizes, idle = sizes / 2, 0
            mean = self.beta1 * mean + (1 - self.beta1) * point.gradient
            spread = np.hypot(
                math.sqrt(self.beta2) * spread, math.sqrt(1 - self.beta2) * point.gradient
            )
            unbias = math.sqrt(1 - self.beta2**count) / (1 - self.beta1**count)
            return np.asarray(-sizes * unbias * mean / np.where(spread > 0, spread, 1.0))

        return propose
