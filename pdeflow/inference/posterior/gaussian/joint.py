"""`JointGaussian`: the Laplace approximation of all unknowns, in the variables theta.

Its precision is the Gauss-Newton matrix. With the scalars first and the fields after them, that is

    [S  B']
    [B  K ]

A scalar may have no prior, so the scalars cannot be a part of the low-rank update of K. Instead,
the fields respond to a change s of the scalars by -K^-1 B s. The scalars have the precision
S - B' K^-1 B, and the fields vary about their response with the covariance K^-1.
"""

import numpy as np

from pdeflow.core.arrays import Array, Mask, quadratic_forms
from pdeflow.core.parallel.collective import total
from pdeflow.errors import InputError, SolveError
from pdeflow.inference.intervals.identifiability import are_determined, inverse_within, redundancies
from pdeflow.inference.intervals.uncertainty import active_constraints
from pdeflow.inference.posterior.gaussian.fields import FieldGaussian
from pdeflow.inference.posterior.gaussian.spectrum import NEGLIGIBLE
from pdeflow.methods.steps.krylov import KrylovModel
from pdeflow.objective.evaluation import Evaluation

# The precision of the scalars is a difference, in which the square of this relative error remains.
_RESPONSE_ACCURACY = 1e-7


class JointGaussian:
    """The Gaussian at an estimate. Every call is collective.

    Scalars that are fixed or on a bound are held, and active constraints are equalities.

    Attributes:
        fields: The Gaussian of the fields for given scalars, if there are any.
        on_bound: Which scalars lie on a bound.
        undetermined: Which of the others can change at no cost. Such changes are left out.
        scalar_covariance: The covariance of the scalars, with zeros for those that are held.
        warnings: One for each inequality that is taken as an equality.
    """

    def __init__(self, point: Evaluation) -> None:
        variables = point.objective.variables
        count = variables.scalar_count
        self._point = point
        self._comm = variables.comm
        self._count = count
        self.on_bound: Mask = variables.on_bound(point.theta)[:count]
        self._free = ~self.on_bound & ~variables.fixed[:count]

        self.fields = FieldGaussian(point) if variables.fields else None
        if self.fields is None:
            self._rows = point.gauss_newton
            self._responses = np.zeros((count, 0))
            self._precision = point.gauss_newton
        else:
            self._rows = self._products_with(np.eye(count, variables.size))
            self._responses = self._responses_to_scalars(self.fields)
            self._precision = self._precision_along_responses()

        normals, self.warnings = active_constraints(point)
        if variables.anywhere(normals[:, count:].any()):
            raise InputError(
                "laplace_approximation takes no active Constraint that depends on a field; "
                "predict(problem, fit) gives standard errors within such constraints"
            )
        self._normals = normals[:, :count]
        self.scalar_covariance = inverse_within(self._precision, self._free, self._normals)
        self.undetermined: Mask = np.zeros(count, dtype=bool)
        free = np.flatnonzero(self._free)
        for members, _ in redundancies(self._precision[np.ix_(free, free)], self._normals[:, free]):
            self.undetermined[free[members]] = True

    def _products_with(self, changes: Array) -> Array:
        """The precision times the change of each free scalar, as rows; zero for the others."""
        products = np.zeros_like(changes)
        for index in np.flatnonzero(self._free):
            products[index] = self._point.gauss_newton_action(changes[index])
        return products

    def _responses_to_scalars(self, fields: FieldGaussian) -> Array:
        """-K^-1 B, with a row for each scalar. The low-rank inverse is only its preconditioner."""
        count = self._count
        krylov = KrylovModel(self._point.objective, self._point)
        krylov.free = np.arange(len(self._point.theta)) >= count

        def precondition(dual: Array) -> Array:
            return np.append(np.zeros(count), fields.covariance(dual[count:]))

        responses = np.zeros_like(self._rows)
        for index, row in enumerate(self._rows):
            responses[index], gain = krylov.solve(
                -row, accuracy=_RESPONSE_ACCURACY, precondition=precondition
            )
            if gain == np.inf:
                raise SolveError("the response of the fields to the scalars cannot be solved for")
        return responses[:, count:]

    def _precision_along_responses(self) -> Array:
        """S - B' K^-1 B, in the form whose error is quadratic in that of the responses."""
        count = self._count
        products = self._products_with(np.hstack((np.eye(count), self._responses)))
        matrix = products[:, :count] + total(self._comm, products[:, count:] @ self._responses.T)
        return np.asarray(matrix + matrix.T) / 2

    def eigenvalues(self) -> Array:
        """Those of the data against the priors, for the fields and the scalars that have one."""
        count = self._count
        prior = np.zeros(count)
        for term in self._point.objective.priors:
            prior[self._point.objective.slots[term]] = term.precision
        has_prior = self._free & (prior > 0)
        deviations = 1 / np.sqrt(prior[has_prior])

        # In units of the priors, the matrix of the data among those scalars and the eigenvectors.
        among_scalars = self._rows[:, :count][np.ix_(has_prior, has_prior)]
        matrix = among_scalars * np.outer(deviations, deviations) - np.eye(len(deviations))
        if self.fields is not None:
            spectrum = self.fields.spectrum
            coupling = total(self._comm, self._rows[has_prior, count:] @ spectrum.vectors.T)
            coupling = deviations[:, None] * coupling
            matrix = np.block([[matrix, coupling], [coupling.T, np.diag(spectrum.eigenvalues)]])
        eigenvalues = np.linalg.eigvalsh(matrix)[::-1]
        return np.array(eigenvalues[eigenvalues > NEGLIGIBLE])

    def variances(self, progress: bool) -> tuple[Array, float]:
        """The variance of each variable, and the relative error of the fields' deviations."""
        of_scalars = np.where(self._free, self.scalar_covariance.diagonal(), np.nan)
        of_scalars[self.undetermined] = np.nan
        if self.fields is None:
            return of_scalars, 0.0
        through_scalars = quadratic_forms(self._responses.T, self.scalar_covariance)
        of_fields, error = self.fields.variances(through_scalars, progress)
        return np.append(of_scalars, of_fields), error

    def variance_of(self, gradient: Array) -> float:
        """That of a function with some gradient; NaN if it follows an undetermined change."""
        by_fields = gradient[self._count :]
        by_scalars = gradient[: self._count] + total(self._comm, self._responses @ by_fields)
        free = self._free
        block = self._precision[np.ix_(free, free)]
        if not are_determined(by_scalars[None, free], block, self._normals[:, free]).all():
            return np.nan
        variance = by_scalars @ self.scalar_covariance @ by_scalars
        if self.fields is not None:
            variance += total(self._comm, np.array(by_fields @ self.fields.covariance(by_fields)))
        return max(float(variance), 0.0)

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw of the variables. All ranks must have equal generators."""
        deviations = np.sqrt(self.scalar_covariance.diagonal())
        # The correlations have a root that no choice of units spoils, even if they are singular.
        units = np.where(deviations > 0, deviations, 1.0)
        eigenvalues, vectors = np.linalg.eigh(self.scalar_covariance / np.outer(units, units))
        root = (vectors * np.sqrt(np.maximum(eigenvalues, 0.0))) @ vectors.T
        of_scalars = deviations * (root @ rng.standard_normal(self._count))
        of_fields = of_scalars @ self._responses
        if self.fields is not None:
            of_fields += self.fields.draw(rng)
        return np.asarray(self._point.theta + np.append(of_scalars, of_fields))
