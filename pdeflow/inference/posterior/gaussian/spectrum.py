"""The large eigenpairs of the data's information H against a prior's precision R.

    H v = eigenvalue R v,    v' R v = 1

Lanczos's method builds vectors q that are orthonormal in R, each from the covariance R^-1 times the
product H q of the last. It keeps their duals R q too, so it never multiplies by R. The eigenpairs
are those of the small matrix q_i' H q_j (Rayleigh and Ritz).

The data inform few directions, so H is soon small on what the vectors leave out. One sequence of
them finds a multiple eigenvalue only once, as a symmetric domain or a vector field has them. So the
search ends only when a new sequence from a random start finds nothing either.

SLEPc's Krylov-Schur solver, which restarts as its basis grows, took twice as many products for the
same eigenvalues, and each product takes two solves of the model.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array, Operator
from pdeflow.core.parallel.collective import total

NEGLIGIBLE = 0.02
"""Leaving out eigenvalues up to this size changes no standard deviation by more than 1%."""

# A sequence ends after this many products in a row that are negligible. Each raises the weight of a
# larger eigenvalue that is still hidden by its ratio to the others.
_QUIET_STEPS = 3
# What is left of a product after orthogonalization is round-off below this part of it.
_ROUND_OFF = 1e-12
# The arrays of vectors grow by this many rows at a time.
_ROWS_PER_GROWTH = 64


@dataclass(frozen=True)
class Spectrum:
    """Eigenpairs, largest first. The vectors are rows of this rank's entries.

    Attributes:
        eigenvalues: All that were found, also some that are negligible.
        vectors: The vectors v.
        duals: The vectors R v.
        remainder: About how large H still is on the directions that they leave out.
    """

    eigenvalues: Array
    vectors: Array
    duals: Array
    remainder: float


def spectrum_of(
    comm: MPI.Comm,
    information: Operator,
    covariance: Operator,
    draw: Callable[[], Array],
    max_rank: int,
) -> Spectrum:
    """Find all eigenpairs that are not negligible, or as many as allowed. Collective.

    Args:
        comm: The ranks over which the vectors are distributed.
        information: Multiplies a vector by H.
        covariance: Multiplies a dual vector by the inverse of R.
        draw: Gives a new random vector whose covariance is that inverse.
        max_rank: The most vectors to make.
    """
    start = draw()
    basis = _Basis(comm, covariance, len(start))
    while True:
        sizes = _extend_by_sequence(basis, information, start, max_rank)
        if basis.rank == max_rank:
            return basis.spectrum(remainder=max(sizes[-_QUIET_STEPS:], default=0.0))
        if max(sizes, default=0.0) < NEGLIGIBLE:
            return basis.spectrum(remainder=max(sizes, default=0.0))
        start = draw()


def _extend_by_sequence(
    basis: "_Basis", information: Operator, start: Array, max_rank: int
) -> list[float]:
    """Add one Lanczos sequence, and return the size of H on the new directions at each step."""
    sizes: list[float] = []
    vector, dual, _ = basis.next_from(information(basis.outside(start)))
    while vector is not None and basis.rank < max_rank:
        image = information(vector)
        curvature = basis.add(vector, dual, image)
        vector, dual, coupling = basis.next_from(image)
        sizes.append(float(np.hypot(curvature, coupling)))
        if len(sizes) >= _QUIET_STEPS and max(sizes[-_QUIET_STEPS:]) < NEGLIGIBLE:
            break
    return sizes


class _Basis:
    """The vectors q, with their duals and the matrix of H among them."""

    def __init__(self, comm: MPI.Comm, covariance: Operator, size: int) -> None:
        self.rank = 0
        self._comm = comm
        self._covariance = covariance
        self._vectors = np.zeros((0, size))
        self._duals = np.zeros((0, size))
        self._rows: list[Array] = []

    def outside(self, vector: Array) -> Array:
        """The part of a vector that is orthogonal to all."""
        vectors = self._vectors[: self.rank]
        return vector - total(self._comm, self._duals[: self.rank] @ vector) @ vectors

    def next_from(self, dual: Array) -> tuple[Array | None, Array, float]:
        """The unit vector in which a dual one leaves the basis, its dual, and how far it does so.

        The unit vector is None if nothing but round-off is left.
        """
        inside = 0.0
        for _ in range(2):  # the second pass removes the round-off of the first
            parts = total(self._comm, self._vectors[: self.rank] @ dual)
            dual = dual - parts @ self._duals[: self.rank]
            inside = max(inside, float(np.linalg.norm(parts)))
        vector = self._covariance(dual)
        norm = np.sqrt(max(float(total(self._comm, np.array(vector @ dual))), 0.0))
        if norm <= _ROUND_OFF * inside:
            return None, dual, 0.0
        return vector / norm, dual / norm, float(norm)

    def add(self, vector: Array, dual: Array, image: Array) -> float:
        """Take up a unit vector with its dual and its product with H, and return q' H q."""
        if self.rank == len(self._vectors):
            room = ((0, max(_ROWS_PER_GROWTH, self.rank // 2)), (0, 0))
            self._vectors = np.pad(self._vectors, room)
            self._duals = np.pad(self._duals, room)
        self._vectors[self.rank] = vector
        self._duals[self.rank] = dual
        self.rank += 1
        self._rows.append(total(self._comm, self._vectors[: self.rank] @ image))
        return float(self._rows[-1][-1])

    def spectrum(self, remainder: float) -> Spectrum:
        """The eigenpairs within the basis."""
        matrix = np.zeros((self.rank, self.rank))
        for index, row in enumerate(self._rows):
            matrix[index, : index + 1] = row
        # All ranks must rotate alike, and the sign of an eigenvector is arbitrary.
        eigenvalues, columns = self._comm.bcast(np.linalg.eigh(matrix, UPLO="L"))
        rotation = np.ascontiguousarray(columns.T[::-1])
        return Spectrum(
            eigenvalues=eigenvalues[::-1].copy(),
            vectors=rotation @ self._vectors[: self.rank],
            duals=rotation @ self._duals[: self.rank],
            remainder=remainder,
        )
