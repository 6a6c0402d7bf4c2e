"""Laws that are made from another, and keep its parameters and its draws."""

from collections.abc import Sequence

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.objective.noise.law import Noise, Triangle

# The slope of the tether for each datum, at the first width. It holds its parameter near a million.
_TETHER = 1e-12
# This part of the loss's own curvature does not slow the steps towards a finite estimate.
_CURVATURE_SHARE = 0.01


class Variant(Noise):
    """A law that differs from another in its loss."""

    def __init__(self, law: Noise) -> None:
        super().__init__(*law.parameters)
        self.name = law.name
        self.admitted_predictions = law.admitted_predictions
        self.is_relative = law.is_relative
        self._law = law

    def information(self, y: Array, phi: Sequence[Array]) -> Triangle:
        return self._law.information(y, phi)

    def draw(self, y: Array, phi: Sequence[Array], rng: np.random.Generator) -> Array:
        return self._law.draw(y, phi, rng)

    def spread(self, y: Array, phi: Sequence[Array]) -> Array:
        return self._law.spread(y, phi)


class Tethered(Variant):
    """The stand-in of a law whose last parameter x may have its best value at infinity.

    As x grows, the loss nears its limit like 1 / x, but the information about log(x) fades like
    1 / x**2. Fisher's steps would then promise the same gain for ever, so a part of the loss's own
    curvature, |slope| / x, is added to it. And the loss gains a tiny multiple of x. That keeps x
    where it still has a slope, in case the data need it once the model fits them better.

    Args:
        law: The law, or its own stand-in.
        width: That of `Noise.stand_in`, to which the multiple is proportional.
    """

    def __init__(self, law: Noise, width: float) -> None:
        super().__init__(law)
        self._slope = _TETHER * width

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        return self._law.loss(y, phi, data) + self._slope * phi[-1]

    def slopes(self, y: Array, phi: Sequence[Array], data: Array) -> Sequence[Array]:
        *others, by_last = self._law.slopes(y, phi, data)
        return [*others, by_last + self._slope]

    def gauss_newton(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        *rows, (*mixed, diagonal) = self._law.gauss_newton(y, phi, data)
        own = np.abs(self._law.slopes(y, phi, data)[-1]) / phi[-1]
        return [*rows, [*mixed, diagonal + _CURVATURE_SHARE * own]]

    def log_tail(self, y: Array, phi: Sequence[Array], limit: Array, side: int) -> Array:
        return self._law.log_tail(y, phi, limit, side)
