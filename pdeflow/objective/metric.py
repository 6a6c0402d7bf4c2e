"""The inner product of the variables, and the preconditioner that the regularization gives.

A gradient is a dual vector and a step a primal one. The metric B maps steps to gradients, and its
inverse, the Riesz map, makes a direction of descent from a gradient. B is block diagonal:

    1 / scale**2    for a scalar
    G / unit        for a field, with G the Gram matrix of its inner product

The inner product of a field with a `Matern` prior is by default that prior's precision.
The number `unit` is the squared norm of a function that equals the field's scale everywhere. So a
change of any unknown by its scale has the length 1, and iteration counts do not grow with the mesh;
see Schwedes, Ham, Funke and Piggott (2017), Mesh Dependence in PDE-Constrained Optimisation.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Mask, Operator
from pdeflow.core.assembly.forms import volume_of
from pdeflow.core.assembly.mass import SAME_PATTERN, mass_matrix
from pdeflow.core.compile.jit import compile_form
from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers.definite import MASS_OPTIONS, elliptic_options
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import holds_slopes
from pdeflow.core.times import trapezoidal_weights
from pdeflow.core.unknowns.field import Field
from pdeflow.core.watch import Watch
from pdeflow.objective.priors.covariance import MaternCovariance
from pdeflow.objective.priors.lumped import LumpedPrecision
from pdeflow.objective.priors.matern import matern_priors
from pdeflow.objective.term import Term
from pdeflow.objective.terms.cost import Cost
from pdeflow.objective.terms.regularization import slopes_of
from pdeflow.objective.variables import Variables

# This much of the inner product, by trace, makes a regularization definite. H1 needs it, since it
# does not see constants.
_DEFINITE = 0.1


class Metric:
    """The metric B of some variables. Every call is collective.

    Args:
        variables: The variables.
        terms: The terms of the objective, whose costs and priors choose the fields' default inner
            products.

    Attributes:
        scalars: Where the scalars stand among the variables.
    """

    def __init__(self, variables: Variables, terms: Sequence[Term]) -> None:
        self._variables = variables
        self._costs = [term for term in terms if isinstance(term, Cost)]
        self._priors = matern_priors(terms)
        self._watch = Watch(variables.comm, [field.mesh for field in variables.fields])
        self.scalars = slice(variables.scalar_count)

    def refresh(self) -> None:
        """Make the matrices again if a mesh has moved."""
        if self._variables.fields:
            self._watch.check(lambda: vars(self).pop("parts", None))

    @cached_property
    def parts(self) -> list[tuple["FieldMetric", slice]]:
        """For each field, its block and its place among the variables."""
        variables = self._variables
        return [(self._block(field), variables.span(field)) for field in variables.fields]

    def _block(self, field: Field) -> "FieldMetric":
        scale = self._variables.field_scales[field.name]
        if field.name in self._priors:
            return MaternMetric(field, scale, self._priors[field.name].covariance)
        kind = FieldMetric if field.times is None else TimedMetric
        return kind(field, scale, self._costs)

    def apply(self, step: Array) -> Array:
        """B times a step."""
        dual = step / self._variables.scale**2
        for part, span in self.parts:
            dual[span] = part.product(step[span]) / part.unit
        return dual

    def riesz(self, dual: Array, free: Mask | None = None) -> Array:
        """The inverse of `apply`, among the free variables; by default all are free."""
        free = np.ones(len(dual), dtype=bool) if free is None else free
        step = dual * free * self._variables.scale**2
        for part, span in self.parts:
            step[span] = part.unit * part.riesz(free[span])(dual[span])
        return step

    def lumped_inverse(self) -> Array:
        """The inverse of a diagonal metric, in which each field has a lumped L2 product."""
        inverse = self._variables.scale**2
        for part, span in self.parts:
            inverse[span] /= part.shares()
        return inverse

    def representative(self, dual: Array, free: Mask | None = None) -> Array:
        """A gradient with each field's part as the function that represents it; scalars stay."""
        free = np.ones(len(dual), dtype=bool) if free is None else free
        of_fields = [part.riesz(free[span])(dual[span]) for part, span in self.parts]
        if len(of_fields) == 1 and not self._variables.scalar_count:  # which saves a copy
            return of_fields[0]
        return np.concatenate([dual[self.scalars] * free[self.scalars], *of_fields])

    def sizes(self, step: Array) -> Array:
        """The size of each scalar of a step, and the root mean square of each field."""
        of_scalars = np.abs(step[self.scalars])
        if not self.parts:
            return of_scalars
        squares = np.array([part.shares() @ step[span] ** 2 for part, span in self.parts])
        return np.append(of_scalars, np.sqrt(self._variables.comm.allreduce(squares, MPI.SUM)))

    def length(self, step: Array, theta: Array | None = None) -> float:
        """The largest of those `sizes`, relative to the scale or to theta, if that is larger."""
        units = self.sizes(self._variables.scale)
        if theta is not None:
            units = np.maximum(units, self.sizes(theta * ~self._variables.log))
        return float(np.max(self.sizes(step) / units))


class FieldMetric:
    """The matrices of one field. Every call is collective.

    Attributes:
        costs: The costs that hold the field.
        gram: The Gram matrix of its inner product, with room for the Hessians of those costs.
        weights: Each entry's part of the mesh, by the diagonal of the mass matrix; they sum to 1.
        unit: The squared norm of a function that equals the field's scale everywhere.
    """

    def __init__(self, field: Field, scale: float, costs: Sequence[Cost]) -> None:
        space = field.space
        self.field = field
        self.costs = [cost for cost in costs if any(field is held for held in cost.parameters)]
        self._is_rough = any(holds_slopes(cost.form, field) for cost in self.costs)
        inner = field.inner
        if inner is None:
            inner = "H1" if self._is_rough else "L2"
        self._is_l2 = isinstance(inner, str) and inner == "L2"
        form = _inner_product(space, inner) if isinstance(inner, str) else inner

        self.gram = mass_matrix(space, [form, *(cost.form for cost in self.costs)])
        self.weights = np.array(self.gram.getDiagonal().array_r)
        self.weights /= space.comm.allreduce(self.weights.sum())
        if not self._is_l2:
            self.gram.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(self.gram, compile_form(form))
            self.gram.assemble()
        self.unit = _unit_of(field, scale, self.product)
        self._systems: dict[tuple[bool, int], tuple[Mask, LinearSystem]] = {}

    def shares(self) -> Array:
        """Each entry's part of the whole field. Over all ranks they sum to 1."""
        return self.weights

    def product(self, step: Array) -> Array:
        """The Gram matrix times a step of the field."""
        return self.field.space.apply(self.gram.mult, step)

    def riesz(self, free: Mask) -> Operator:
        """The inverse of `product` among the free entries."""
        return self._riesz(free)

    def _riesz(self, free: Mask, place: int = 0) -> Operator:
        system = self._system(free, regularized=False, place=place)
        system.update("gram", lambda matrix: matrix.axpy(1.0, self.gram, SAME_PATTERN))
        return lambda dual: system.solver.solve(dual * free) * free

    def preconditioner(
        self, free: Mask, values_of: Callable[[Cost], Array], shift: float
    ) -> Operator | None:
        """The inverse of the costs' Hessian plus `shift` times the metric, among the free entries.

        Args:
            free: The entries that no bound holds.
            values_of: Gives the values of a cost's parameters.
            shift: The damping.

        Returns:
            None if the costs have no positive curvature in the field.
        """
        return self._preconditioner(free, values_of, shift)

    def _preconditioner(
        self, free: Mask, values_of: Callable[[Cost], Array], shift: float, place: int = 0
    ) -> Operator | None:
        is_regularized = False

        def fill(matrix: PETSc.Mat) -> None:
            nonlocal is_regularized
            for cost in self.costs:
                cost.add_field_hessian(matrix, self.field, values_of(cost))
            matrix.assemble()
            diagonal = matrix.getDiagonal()
            is_regularized = diagonal.min()[1] >= 0 and diagonal.sum() > 0
            if is_regularized:
                factor = self._definite_shift(diagonal.sum()) + shift / self.unit
            else:  # the system is factored all the same, so it must be regular
                matrix.zeroEntries()
                factor = 1.0
            matrix.axpy(factor, self.gram, SAME_PATTERN)

        system = self._system(free, regularized=True, place=place)
        system.update(object(), fill)  # a new key, since the Hessian may differ at every call
        if not is_regularized:
            return None
        return lambda dual: system.solver.solve(dual * free) * free

    def _definite_shift(self, trace: float) -> float:
        """The multiple of `gram` that makes a Hessian with this trace definite."""
        factor = _DEFINITE * trace / self.gram.getDiagonal().sum()
        if self._is_l2 and self._is_rough:
            # The trace is then that of the finest waves, which is larger by 1 / h**2.
            factor *= self.field.space.global_size ** (-2 / self.field.mesh.topology.dim)
        return float(factor)

    def _system(self, free: Mask, regularized: bool, place: int) -> LinearSystem:
        """The system of `riesz` or of `preconditioner`, kept while the same entries are free.

        Systems that are in use at once have different numbers as their `place`.
        """
        space = self.field.space
        kept = self._systems.get((regularized, place))
        if kept is not None and not anywhere(space.comm, not np.array_equal(kept[0], free)):
            return kept[1]
        is_mass_matrix = self._is_l2 and not (regularized and self._is_rough)
        defaults = MASS_OPTIONS if is_mass_matrix else elliptic_options(space)
        held = np.flatnonzero(~free).astype(np.int32)
        system = LinearSystem(space, self.gram, held, SolverOptions("pdeflow_field_", defaults))
        self._systems[regularized, place] = free.copy(), system
        return system


class TimedMetric(FieldMetric):
    """The matrices of a field with times: those of one time, summed by the trapezoidal rule.

    So each time is solved by itself, and those at which no bound holds share one system.
    """

    def __init__(self, field: Field, scale: float, costs: Sequence[Cost]) -> None:
        assert field.times is not None
        self._durations = trapezoidal_weights(field.times)
        super().__init__(field, scale, costs)

    def shares(self) -> Array:
        return np.outer(self._durations / self._durations.sum(), self.weights).ravel()

    def product(self, step: Array) -> Array:
        return self._over_times([super().product] * len(self._durations), step, self._durations)

    def riesz(self, free: Mask) -> Operator:
        solves = self._for_each_time(free, self._riesz)
        return partial(self._over_times, solves, factors=1 / self._durations)

    def preconditioner(
        self, free: Mask, values_of: Callable[[Cost], Array], shift: float
    ) -> Operator | None:
        solves = self._for_each_time(
            free, lambda own, place: self._preconditioner(own, values_of, shift, place)
        )
        if solves[0] is None:
            return None
        return partial(self._over_times, solves, factors=1 / self._durations)

    def _for_each_time[T](self, free: Mask, make: Callable[[Mask, int], T]) -> list[T]:
        """Make something for each time from its free entries, once for all that have the same."""
        masks = free.reshape(len(self._durations), self.field.space.size)
        digests = self.field.space.comm.allgather([hash(mask.tobytes()) for mask in masks])
        made: dict[tuple[int, ...], T] = {}
        for mask, key in zip(masks, zip(*digests, strict=True), strict=True):
            if key not in made:
                made[key] = make(mask, len(made))
        return [made[key] for key in zip(*digests, strict=True)]

    def _over_times(self, operators: Sequence[Any], vector: Array, factors: Array) -> Array:
        """Apply an operator and a factor to each time's part of a vector."""
        result = np.empty_like(vector)
        sources = self.field.frames(vector)
        for index, (_, target) in enumerate(self.field.frames(result)):
            target[:] = factors[index] * operators[index](sources[index][1])
        return result


class MaternMetric(FieldMetric):
    """The matrices of a field with a `Matern` prior, whose covariance is the preconditioner.

    Unless the field names an inner product of its own, that is the prior's `LumpedPrecision`.
    """

    def __init__(self, field: Field, scale: float, prior: MaternCovariance) -> None:
        self._prior = prior
        self._lumped = LumpedPrecision(prior)
        self._prior_unit = _unit_of(field, scale, self._lumped.product)
        super().__init__(field, scale, costs=[])

    def product(self, step: Array) -> Array:
        return self._lumped.product(step) if self.field.inner is None else super().product(step)

    def riesz(self, free: Mask) -> Operator:
        return self._lumped.inverse(free) if self.field.inner is None else super().riesz(free)

    def preconditioner(
        self, free: Mask, values_of: Callable[[Cost], Array], shift: float
    ) -> Operator:
        is_held = anywhere(self.field.space.comm, not free.all())
        inverse = self._lumped.inverse(free) if is_held else self._prior.times
        # Any other cost or inner product is of lower order, and so changes only a few directions.
        return lambda dual: inverse(dual) / (1 + shift / self._prior_unit)


def _unit_of(field: Field, scale: float, product: Operator) -> float:
    """The squared norm, in some inner product, of a function that equals the field's scale."""
    ones = np.ones(field.size)
    return scale**2 * field.space.dot(ones, product(ones))


def _inner_product(space: Space, name: str) -> ufl.Form:
    """The bilinear form of the `L2` or the `H1` inner product."""
    trial = ufl.TrialFunction(space.V)
    test = ufl.TestFunction(space.V)
    form = ufl.inner(trial, test) * ufl.dx
    if name == "L2":
        return form
    # The squared length of the domain gives both parts the same units.
    area = fem.Constant(space.mesh, volume_of(space.mesh) ** (2 / space.mesh.topology.dim))
    dx = ufl.dx(domain=space.mesh)
    for left, right in zip(
        slopes_of(trial, space.V, dx), slopes_of(test, space.V, dx), strict=True
    ):
        form += area * ufl.inner(left.gradient, right.gradient) * left.weight * left.measure
    return form
