"""`FieldGaussian`: the posterior of the fields for given scalars, as an update of their prior.

With the eigenpairs of `spectrum` as the rows of V, and the prior's covariance C, the inverse of
H + R is

    V' diag(1 / (1 + eigenvalues)) V + P C P',    P = I - V' V R.

The first part is what the data have informed, and the second what they leave of the prior. See
Flath, Wilcox, Akçelik, Hill, van Bloemen Waanders and Ghattas (2011), who write it as C less an
update. As a sum it loses no digits where the data say much.
"""

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import total
from pdeflow.core.parallel.memory import free_bytes
from pdeflow.errors import SolveError
from pdeflow.inference.posterior.gaussian.pointwise import diagonal_of
from pdeflow.inference.posterior.gaussian.spectrum import spectrum_of
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.priors.matern import matern_priors

# The orthogonalization grows with the square of the rank, and beyond this outweighs the solves.
_MAX_RANK = 3000
# The vectors, their duals and the copies of both take this many bytes for an entry, at their peak.
_BYTES_PER_ENTRY = 48
# They may take this part of the free memory.
_MEMORY_SHARE = 0.5
# The seed of the random vectors, on which the results depend only within their accuracy.
_SEED = 0


class FieldGaussian:
    """The Gaussian of all fields, each of which has a `Matern` prior. Every call is collective.

    Its vectors are this rank's entries of the fields, without the scalars.

    Args:
        point: The estimate.

    Attributes:
        spectrum: The eigenpairs.
        is_truncated: Whether the rank reached its limit before all that matter were found.

    Raises:
        SolveError: If the objective has no minimum in the fields there.
    """

    def __init__(self, point: Evaluation) -> None:
        objective = point.objective
        variables = objective.variables
        priors = matern_priors(objective.terms)
        self._comm = objective.comm
        self._priors = [priors[field.name] for field in variables.fields]
        self._ends = np.cumsum([field.size for field in variables.fields])
        self._rng = np.random.default_rng([_SEED, self._comm.rank])

        of_data = point.in_view(objective.without(self._priors))
        scalars = np.zeros(variables.scalar_count)

        def information(change: Array) -> Array:
            return of_data.gauss_newton_action(np.append(scalars, change))[len(scalars) :]

        size = sum(field.space.global_size for field in variables.fields)
        room = _MEMORY_SHARE * free_bytes(self._comm) * self._comm.size / (_BYTES_PER_ENTRY * size)
        max_rank = max(1, int(min(size, _MAX_RANK, room)))
        self.spectrum = spectrum_of(
            self._comm, information, self._prior_covariance, self._prior_draw, max_rank
        )
        self.is_truncated = len(self.spectrum.eigenvalues) == max_rank < size
        if np.any(self.spectrum.eigenvalues <= -1):
            raise SolveError(
                "the curvature of the objective is not positive at the estimate, so no Gaussian "
                "approximates the posterior; a Cost may be concave, or the noise level so small "
                "beside the prior that round-off hides it"
            )
        self._informed_variances = 1 / (1 + self.spectrum.eigenvalues)

    def covariance(self, dual: Array) -> Array:
        """The covariance times a dual vector."""
        vectors = self.spectrum.vectors
        informed = (self._informed_variances * total(self._comm, vectors @ dual)) @ vectors
        return np.asarray(informed + self._uninformed_covariance(dual))

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw with the mean zero. With equal generators on all ranks, it suits any number."""
        of_prior = np.concatenate([prior.covariance.shared_draw(rng) for prior in self._priors])
        return self._shrunk(of_prior, 1 - np.sqrt(self._informed_variances))

    def variances(self, further: Array, progress: bool) -> tuple[Array, float]:
        """The variance of each entry plus a further one, with the error of `diagonal_of`."""
        vectors = self.spectrum.vectors
        informed = np.einsum("i,ij,ij->j", self._informed_variances, vectors, vectors)
        units = np.concatenate([np.full(prior.field.size, prior.sd) for prior in self._priors])
        covariance = self._uninformed_covariance
        return diagonal_of(
            self._comm, covariance, self._uninformed_draws, units, informed + further, progress
        )

    def _shrunk(self, rows: Array, shares: Array | float) -> Array:
        """Vectors less some share of their part along each eigenvector. P takes all of it."""
        parts = total(self._comm, rows @ self.spectrum.duals.T)
        return np.asarray(rows - (shares * parts) @ self.spectrum.vectors)

    def _uninformed_draws(self, count: int) -> Array:
        return self._shrunk(np.array([self._prior_draw() for _ in range(count)]), 1.0)

    def _uninformed_covariance(self, dual: Array) -> Array:
        outside = dual - total(self._comm, self.spectrum.vectors @ dual) @ self.spectrum.duals
        return self._shrunk(self._prior_covariance(outside), 1.0)

    def _prior_covariance(self, dual: Array) -> Array:
        pairs = zip(self._priors, np.split(dual, self._ends[:-1]), strict=True)
        return np.concatenate([prior.covariance.times(part) for prior, part in pairs])

    def _prior_draw(self) -> Array:
        return np.concatenate([prior.covariance.draw(self._rng) for prior in self._priors])
