"""`Censored`: any law, for data of which some are only limits.

A censored datum says that the value lies in a tail of its law, which has the probability P. So

    l = -log P.

Its slopes s and its curvatures are differences of the law's `log_tail`, of fourth order.

By the principle of missing information (Orchard and Woodbury, 1972), such a datum lacks what the
value within the tail would have told. That is the variance there of the law's own slopes:

    I_censored = I - Var(slopes | tail).

The sum over all data estimates the Fisher information without bias, although the limits of the
measured rows are not known. But a single term may be indefinite. So the methods take instead

    s s' P / (1 - P)  +  max(1 - 2 P, 0) G.

The first term is the information in knowing only the side of the limit. The second has the matrix G
of a value that is measured at the limit, and takes over where the prediction is on the wrong side.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.objective.noise.law import (
    ABOVE,
    BELOW,
    Noise,
    Triangle,
    normal_scores,
    residual_draws,
    select,
)
from pdeflow.objective.noise.variant import Variant

# The step of the differences, as a part of a typical change. Truncation and round-off then both
# leave about 1e-12 of a slope.
_DIFFERENCE_STEP = 2.0**-10

# A Gauss rule for the mean over a tail, in the cube root of the probability, which tames its far
# end. It gives four digits, and for small counts two.
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(32)
_SHARES = ((_LEGENDRE_NODES + 1) / 2) ** 3
_WEIGHTS = 1.5 * _LEGENDRE_WEIGHTS * _SHARES ** (2 / 3)

# A side with less probability than this counts as having this much, since 1 - P has no more digits.
_MIN_PROBABILITY = 1e-10

type _Function = Callable[[Array, Sequence[Array], Array], Array | Sequence[Array]]
type _Method = Callable[[Noise, Array, Sequence[Array], Array], Sequence[Array | float]]


def takes_censored_data(law: Noise) -> bool:
    """Whether a law has the two methods that censored data need."""
    kind = type(law)
    return kind.log_tail is not Noise.log_tail and kind.quantile is not Noise.quantile


class Censored(Variant):
    """A law for certain data, of which some are limits.

    Args:
        law: The law of the values.
        sides: For each datum, `BELOW` or `ABOVE` if it is a limit, and 0 if it is measured.
        is_stand_in: Whether the Gauss-Newton matrix is for the steps of methods.
    """

    def __init__(self, law: Noise, sides: Indices, is_stand_in: bool = False) -> None:
        super().__init__(law)
        self._sides = sides
        laws = {0: law, **{side: _Tail(law, side, is_stand_in) for side in (BELOW, ABOVE)}}
        masks = ((sides == side, each) for side, each in laws.items())
        self._groups: list[tuple[Mask, Noise]] = [
            (rows, each) for rows, each in masks if rows.any()
        ]

    def stand_in(self, width: float) -> "Censored":
        return Censored(self._law.stand_in(width), self._sides, is_stand_in=True)

    def _merged(self, method: _Method, y: Array, phi: Sequence[Array], data: Array) -> list[Array]:
        """Some arrays over all data, from a method that gives them for the data of one law."""
        merged: list[Array] = []
        for rows, law in self._groups:
            parts = method(law, y[rows], select(phi, rows), data[rows])
            merged = merged or [np.empty(len(y)) for _ in parts]
            for whole, part in zip(merged, parts, strict=True):
                whole[rows] = part
        return merged

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        return self._merged(lambda law, *z: [law.loss(*z)], y, phi, data)[0]

    def slopes(self, y: Array, phi: Sequence[Array], data: Array) -> Sequence[Array]:
        return self._merged(lambda law, *z: law.slopes(*z), y, phi, data)

    def curvatures(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        entries = self._merged(lambda law, *z: _entries(law.curvatures(*z)), y, phi, data)
        return _triangle(entries, 1 + len(phi))

    def gauss_newton(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        entries = self._merged(lambda law, *z: _entries(law.gauss_newton(*z)), y, phi, data)
        return _triangle(entries, 1 + len(phi))

    def residuals(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        residuals = np.empty(len(y))
        # The first draws may be those of measured counts.
        shares = residual_draws(2 * len(y))[len(y) :]
        for rows, law in self._groups:
            z = y[rows], select(phi, rows), data[rows]
            if isinstance(law, _Tail):
                residuals[rows] = law.scores(*z, shares[rows])
            else:
                residuals[rows] = law.residuals(*z)
        return residuals

    def saturated_loss(self, phi: Sequence[Array], data: Array) -> Array:
        # A prediction far beyond a limit is certain to meet it.
        return np.where(self._sides == 0, self._law.saturated_loss(phi, data), 0.0)


class _Tail(Variant):
    """The law of data that are all limits on one side."""

    def __init__(self, law: Noise, side: int, is_stand_in: bool) -> None:
        super().__init__(law)
        self._side = side
        self._is_stand_in = is_stand_in

    def loss(self, y: Array, phi: Sequence[Array], data: Array) -> Array:
        return -self._law.log_tail(y, phi, data, self._side)

    def slopes(self, y: Array, phi: Sequence[Array], data: Array) -> Sequence[Array]:
        return self._differences(self.loss, y, phi, data)

    def curvatures(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        # The default's short steps would magnify the round-off of the slopes.
        rows = self._differences(self.slopes, y, phi, data)
        return [list(row[: index + 1]) for index, row in enumerate(rows)]

    def _differences(
        self, function: _Function, y: Array, phi: Sequence[Array], data: Array
    ) -> list[Array]:
        """The derivatives of a function by y and by each parameter; zero for a known one."""
        z = [y, *phi]
        changes = self.typical_changes(y, phi)
        varied = [0, *(1 + i for i, each in enumerate(self.parameters) if not each.is_known)]
        found = {i: _difference(function, z, data, i, changes[i]) for i in varied}
        return [found.get(index, np.zeros_like(found[0])) for index in range(len(z))]

    def gauss_newton(self, y: Array, phi: Sequence[Array], data: Array) -> Triangle:
        loss = self.loss(y, phi, data)
        inside = np.maximum(np.exp(-loss), _MIN_PROBABILITY)
        outside = np.maximum(-np.expm1(-loss), _MIN_PROBABILITY)
        slopes = np.array(self.slopes(y, phi, data))
        of_side = slopes[:, None] * slopes
        if self._is_stand_in:
            at_limit = _matrices(self._law.gauss_newton(y, phi, data), len(y))
            matrix = of_side * np.exp(-loss) / outside + np.maximum(1 - 2 * inside, 0) * at_limit
        else:
            whole = _matrices(self.information(y, phi), len(y))
            # Var(slopes | tail) follows from either side, and the less likely one does not cancel.
            mean, square = self._moments(y, phi, data, inside, self._side)
            _, square_outside = self._moments(y, phi, data, outside, -self._side)
            matrix = np.where(
                inside < outside,
                whole - square + mean[:, None] * mean,
                outside / inside * (square_outside - whole) + of_side,
            )
        return [list(row[: index + 1]) for index, row in enumerate(matrix)]

    def _moments(
        self, y: Array, phi: Sequence[Array], limit: Array, probability: Array, side: int
    ) -> tuple[Array, Array]:
        """The means of the law's slopes and of their products, over a tail of some probability."""
        y_nodes, *phi_nodes = (np.repeat(values, len(_SHARES)) for values in [y, *phi])
        probabilities = np.outer(probability, _SHARES).ravel()
        values = self._law.quantile(y_nodes, phi_nodes, probabilities, side)
        # No quantile can be found of a probability that is lost in round-off.
        values = np.where(np.isfinite(values), values, np.repeat(limit, len(_SHARES)))
        by_node = np.broadcast_arrays(*self._law.slopes(y_nodes, phi_nodes, values))
        slopes = np.reshape(by_node, (-1, len(y), len(_SHARES)))
        return slopes @ _WEIGHTS, np.einsum("irn,jrn,n->ijr", slopes, slopes, _WEIGHTS)

    def scores(self, y: Array, phi: Sequence[Array], data: Array, shares: Array) -> Array:
        """Residuals at these shares of the tail, which are normal if the shares are uniform."""
        beyond = np.log(shares) - self.loss(y, phi, data)
        return -self._side * normal_scores(beyond, np.log(-np.expm1(beyond)))


def _difference(
    function: _Function, z: list[Array], data: Array, index: int, change: Array
) -> Array:
    """The derivative of a function by one entry of z, of which `change` is a typical change."""
    # A power of two adds to a value without rounding.
    step: Array = _DIFFERENCE_STEP * 2.0 ** np.floor(np.log2(change))

    def at(steps: int) -> Array:
        moved = [*z[:index], z[index] + steps * step, *z[index + 1 :]]
        return np.asarray(function(moved[0], moved[1:], data))

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def _entries(triangle: Triangle) -> list[Array | float]:
    return [entry for row in triangle for entry in row]


def _triangle(entries: Sequence[Array], size: int) -> Triangle:
    """The inverse of `_entries`."""
    remaining = iter(entries)
    return [[next(remaining) for _ in range(row + 1)] for row in range(size)]


def _matrices(triangle: Triangle, count: int) -> Array:
    """A triangle as symmetric matrices, of shape (arguments, arguments, data)."""
    matrices = np.empty((len(triangle), len(triangle), count))
    for i, row in enumerate(triangle):
        for j, entry in enumerate(row):
            matrices[i, j] = matrices[j, i] = entry
    return matrices
