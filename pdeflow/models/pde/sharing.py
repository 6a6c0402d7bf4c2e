"""Finds the linear equations that have the same matrix, and lets them use one factorization.

A steady equation A u + b = 0 has the matrix A, and a stage of M du/dt + A u + b = 0 has the matrix
A + shift M. Two equations have the same one, at any shift, if they agree in

    the forms of A and M, with their quadrature, their regions and the values of their known data,
    the space, and the entries that Dirichlet conditions fix,
    the functions in `nullspace`,
    the options of the solver.

The loads b and the Dirichlet values are free. Each such equation is then replaced by a *view*, a
`SharingEquation`, which takes its matrices from the first of them.

The forms prove that the matrices are equal, and each view checks it too: the shared matrix must
give the residual of the view's own, unsplit form. One that fails goes on with a matrix of its own.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.signatures import Signatures, digest
from pdeflow.core.assembly.summed_pull import Pair, SummedPull
from pdeflow.models.pde.continuation import generic_state
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point, Pullback
from pdeflow.models.pde.systems import PooledSystems, RecentSystems, SystemPool


@dataclass(frozen=True)
class _Matrix:
    """What an equation's matrix consists of, on this rank.

    Attributes:
        terms: For each of its `residuals`, the signature of each term f_k A_k of the split, in the
            equation's own order.
        rest: The signature of all else that the factorization depends on.
    """

    terms: list[list[Hashable]]
    rest: Hashable

    @property
    def signature(self) -> Hashable:
        return *map(frozenset, self.terms), self.rest

    def places_in(self, other: "_Matrix") -> list[list[int]]:
        """For each of the terms, which one equals it in a matrix with the same signature."""
        pairs = zip(self.terms, other.terms, strict=True)
        return [list(map(others.index, own)) for own, others in pairs]


def sharing_views(equations: Sequence[DiscreteEquation]) -> list[dict[int, "SharingEquation"]]:
    """Find the sets of two or more among some equations that have one matrix. Collective.

    Returns:
        For each set, the view of each of its equations, by the index of that.
    """
    linear = [index for index, equation in enumerate(equations) if equation.form.is_affine]
    if len(linear) < 2:
        return []
    signatures = Signatures()
    matrices = {index: _matrix_of(equations[index], signatures) for index in linear}
    firsts: dict[Hashable, int] = {}
    labels = [firsts.setdefault(matrices[index].signature, index) for index in linear]

    # A rank sees only its own cells, so two matrices are equal if they are so on every rank.
    labels_by_rank = equations[0].space.comm.allgather(labels)
    sets: dict[tuple[int, ...], list[int]] = {}
    for index, on_all_ranks in zip(linear, zip(*labels_by_rank, strict=True), strict=True):
        sets.setdefault(on_all_ranks, []).append(index)

    views = []
    for indices in sets.values():
        if len(indices) > 1:
            shared = _Shared(equations[indices[0]])
            places = {index: matrices[index].places_in(matrices[indices[0]]) for index in indices}
            views.append({i: SharingEquation(equations[i], shared, places[i]) for i in indices})
    return views


def _matrix_of(equation: DiscreteEquation, signatures: Signatures) -> _Matrix:
    parts = [residual.parts.jacobian_signatures(signatures) for residual in equation.residuals]
    border = equation.null_space.border if equation.null_space else None
    options = equation.options
    rest = (
        tuple(remainder for _, remainder in parts),
        signatures.of_space(equation.space.V),
        digest(equation.boundary.dofs),
        border and (border.rows.shape, digest(border.rows)),
        options.prefix,
        frozenset((name, repr(value)) for name, value in options.defaults.items()),
    )
    return _Matrix([terms for terms, _ in parts], rest)


class _Shared:
    """What the views of one matrix have in common.

    Attributes:
        lender: The equation whose assembled terms, sparsity and options they use.
        shifted: A second system, for the matrix plus a multiple of the mass matrix.
    """

    def __init__(self, lender: DiscreteEquation) -> None:
        self.lender = lender
        self.shifted = lender.new_system()
        self._single = RecentSystems(lender.space.comm, lender.new_system, capacity=1)
        self._pool = SystemPool(lender.space.comm, lender.new_system)

    def systems_for(self, equation: DiscreteEquation) -> RecentSystems:
        """What keeps the factorizations of a view: one for all, unless there are shifts."""
        if equation.mass is None:
            return self._single
        return PooledSystems(self._pool, equation.systems.capacity)


class SharingEquation(DiscreteEquation):
    """A view of a linear equation, whose matrix is assembled and factored for others too.

    It uses the compiled forms of the equation, and is out of date once that has been refreshed
    after a change. Every call is collective.

    Args:
        equation: The equation.
        shared: The matrix.
        places: For each term f_k A_k of each of its `residuals`, which of the lender's equals it.

    Attributes:
        shifted: An empty system, like those of `new_system`, that the views share too.
    """

    def __init__(
        self, equation: DiscreteEquation, shared: _Shared, places: list[list[int]]
    ) -> None:
        vars(self).update(vars(equation))
        self._original = equation
        self._shared = shared
        self._is_probed = False
        self._summed_pull: SummedPull | None = None
        self._is_split = True  # so that it is checked
        self._restart_split_checks()
        pairs = zip(equation.residuals, shared.lender.residuals, places, strict=True)
        self.residuals = [own.with_matrices_of(lent, where) for own, lent, where in pairs]
        self.form = self.residuals[0]
        self.mass = self.residuals[1] if equation.mass else None
        self.gram = shared.lender.gram
        self.options = shared.lender.options
        self.systems = shared.systems_for(equation)
        self.shifted = shared.shifted

    def load(self, at: Point) -> Array:
        """The right-hand side of the equation, which is -R at the state zero."""
        load = -self.form.value_at_zero(at.constants)
        if self.mass:
            load -= self.mass.value(at.with_state(np.zeros_like(load)).rate, at.constants)
        load[self.boundary.dofs] = self.boundary.values(at.constants)
        return self.null_space.border.balanced(load) if self.null_space else load

    def pull(self, at: Point, seed: Array) -> Pullback:
        adjoint, reaction = self.jacobian(at).solve_transposed(seed)
        self._show(at, adjoint, reaction)
        return self._pullback(at, adjoint, reaction)

    def _show(self, at: Point, adjoint: Array, reaction: Array) -> None:
        """Show an adjoint to the observer, which is set on the original."""
        if self._original.observer:
            self._original.observer.add(at, adjoint, reaction)

    def gradient(self, at: Point, adjoint: Array, reaction: Array) -> Array:
        """The derivative by the parameters that a steady adjoint gives."""
        self._show(at, adjoint, reaction)
        return self._pullback(at, adjoint, reaction).parameters

    def sums_remainder(self, at: Point) -> bool:
        """Whether the remainder's part of `gradient` takes an assembly, which views can share."""
        parts = self.form.parts
        if not self._is_split or not parts.remainder_holds_unknowns or parts.remainder_holds_load:
            return False
        return not parts.field_jacobian.serves(at.state, at.constants)

    def gradient_of_terms(self, at: Point, adjoint: Array, reaction: Array) -> Array:
        """`gradient` without the part of the remainder."""
        self._show(at, adjoint, reaction)
        of_terms = self.form.pull_terms(at.state, at.constants, adjoint)
        return self.boundary.pull(at.constants, reaction) - of_terms

    def gradient_of_remainders(self, at: Point, pairs: list[Pair]) -> Array:
        """The sum of that part, for the states and adjoints of any views of this matrix."""
        if self._summed_pull is None:
            self._summed_pull = self.form.parts.summed_pull(len(pairs))
        return -self._summed_pull(at.constants, pairs)

    def _review_solver(self) -> None:
        super()._review_solver()
        self._original._is_solver_reviewed = True  # the list of cautions is that of the original

    def _split_holds(self, solution: Point, target: Array | float) -> bool:
        """Whether the shared matrix and the kept vectors give the residual of the forms."""
        if not self._is_probed:
            self._is_probed = True
            # Two matrices may agree on a solution, as on zero, and yet have different adjoints.
            if not self._agrees_at(solution.with_state(generic_state(self, solution.state))):
                return False
        return self._agrees_at(solution)

    def _agrees_at(self, at: Point) -> bool:
        system = self.jacobian(at)
        by_shared_matrix = system.apply(at.state) - self.load(at)
        difference = self.residual(at, unsplit=True) - by_shared_matrix
        return bool(np.all(system.is_round_off(at.state, difference)))

    def _stop_splitting(self) -> None:
        # The matrices of the others must stay as they are.
        self.systems = RecentSystems(self.space.comm, self.new_system, self.systems.capacity)
        self.shifted = self.new_system()
        self.gram = self._original.gram
        self.options = self._original.options
        super()._stop_splitting()
