"""`SoftBounds`: coordinates z without bounds, in which a sampler keeps the bounds of theta.

With softplus(x) = log(1 + exp(x)), and a softness s for each variable,

    theta = z + s softplus((lower - z) / s) - s softplus((z - upper) / s).

Well within the bounds theta is z, and beyond them it tends to the bound. The usual logit would bend
the whole range, and so make a curved valley of every straight one. With s near the width of the
posterior, this map bends only what lies against a bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pdeflow.core.arrays import Array


@dataclass(frozen=True)
class SoftBounds:
    """The map from z to theta, variable by variable.

    Attributes:
        lower, upper: The bounds on theta, which may be infinite.
        softness: The length s over which the map bends.
    """

    lower: Array
    upper: Array
    softness: Array

    def to_theta(self, z: Array) -> Array:
        """The variables at one point, or at each row of an array."""
        below, above = self._excesses(z)
        theta = z + self.softness * (np.logaddexp(0, below) - np.logaddexp(0, above))
        return np.asarray(np.clip(theta, self.lower, self.upper))  # against round-off

    def pull_back(self, z: Array, value: float, gradient: Array) -> tuple[float, Array]:
        """The negative log-density of z and its gradient, from those of theta."""
        below, above = self._excesses(z)
        less_log_slopes = np.logaddexp(0, below) + np.logaddexp(0, above)  # up to a constant
        of_map = (expit(above) - expit(below)) / self.softness
        return value + float(less_log_slopes.sum()), gradient * self.slopes(z) + of_map

    def slopes(self, z: Array) -> Array:
        """The derivatives of theta by z."""
        below, above = self._excesses(z)
        width = (self.upper - self.lower) / self.softness
        return np.asarray(-np.expm1(-width) * expit(-below) * expit(-above))

    def curvatures(self, z: Array) -> Array:
        """What the map adds to the diagonal of the Hessian, at a minimum of `pull_back`."""
        below, above = map(expit, self._excesses(z))
        of_log_slopes = below * (1 - below) + above * (1 - above)
        return np.asarray((of_log_slopes + (above - below) ** 2) / self.softness**2)

    def _excesses(self, z: Array) -> tuple[Array, Array]:
        """How far z is below the lower bound and above the upper one, in units of the softness."""
        return (self.lower - z) / self.softness, (z - self.upper) / self.softness
