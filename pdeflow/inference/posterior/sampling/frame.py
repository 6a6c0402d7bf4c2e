"""`Frame`: a Gaussian near the posterior, in whose standard coordinates a chain moves.

A chain begins with the Gaussian of the fit, and corrects it during its warm-up. From the covariance
X of some draws and the covariance G of the gradients there, the new covariance C solves

    C G C = X.

For a Gaussian posterior that is exact with any draws that span the space, however few. The draws'
own covariance would need hundreds to be better than the fit's.
"""

from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array

# The present frame counts as this many draws, and decides in the directions that few draws miss.
_WEIGHT_OF_PRESENT = 2.0


@dataclass(frozen=True)
class Frame:
    """The map z = centre + factor x, whose coordinates x are standard normal under the Gaussian."""

    centre: Array
    factor: Array

    @classmethod
    def of(cls, centre: Array, precision: Array) -> "Frame":
        """The frame of the Gaussian with a definite precision, whatever the variables' units."""
        units = 1 / np.sqrt(precision.diagonal())
        return cls(centre, units[:, None] * _power(precision * np.outer(units, units), -1 / 2))

    def point(self, x: Array) -> Array:
        """The point z at one x, or at each row of an array."""
        return self.centre + x @ self.factor.T

    def standard(self, z: Array) -> Array:
        """The inverse of `point`."""
        return np.asarray(np.linalg.solve(self.factor, (z - self.centre).T).T)

    def fitted_to(self, draws: Array, gradients: Array) -> "Frame":
        """The frame for some draws, with the gradients of the negative log-density there.

        Both are rows in the coordinates of this frame.
        """
        of_gradients = scatter(gradients)
        root = _power(of_gradients, 1 / 2)
        inverse_root = _power(of_gradients, -1 / 2)
        covariance = inverse_root @ _power(root @ scatter(draws) @ root, 1 / 2) @ inverse_root
        # The mean gradient tells on which side of the centre these draws happen to lie.
        centre = draws.mean(axis=0) - covariance @ gradients.mean(axis=0)
        return Frame(self.point(centre), self.factor @ _power(covariance, 1 / 2))


def scatter(rows: Array) -> Array:
    """The scatter matrix of some rows in a frame's coordinates, which that frame makes definite."""
    deviations = rows - rows.mean(axis=0)
    return np.asarray(deviations.T @ deviations + _WEIGHT_OF_PRESENT * np.eye(rows.shape[1]))


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a definite matrix, none of whose eigenvalues is taken to be below round-off."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    eigenvalues = np.maximum(eigenvalues, np.finfo(float).eps * eigenvalues[-1])
    return np.asarray((vectors * eigenvalues**exponent) @ vectors.T)
