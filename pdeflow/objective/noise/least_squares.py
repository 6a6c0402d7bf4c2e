"""Plain least squares, which stands in for a law where the user has given none.

The loss (y - data)**2 / 2 is that of Gaussian noise with sigma = 1, less its constant. After the
fit, such data count as Gaussian with the variance s**2 / weight. All of them share s**2, which is
estimated from their residuals.
"""

import math
from collections.abc import Sequence

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.objective.noise.normal import Normal


class LeastSquares(Normal):
    """Half the squared residual, which is no likelihood."""

    name = "no"
    # The sigma of 1 is a convention, and says nothing of the data.
    has_chi_square_test = False
    has_discrepancy_principle = False

    def __init__(self) -> None:
        super().__init__(1.0)

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        return (y - data) ** 2 / 2

    def draw(self, y: Array, phi: Sequence[Array], rng: np.random.Generator) -> Array:
        return y


def implied_parameters(variance: float, weights: Array) -> list[Array]:
    """The phi under which `LeastSquares` gives standardized residuals, for the variance s**2."""
    return [np.sqrt(variance / weights)]


def implied_deviance(squares: float, count: float) -> float:
    """-2 log L of data whose weights are 1, at the likeliest variance s**2 = squares / count."""
    return float(count * (np.log(2 * math.pi * squares / count) + 1))
