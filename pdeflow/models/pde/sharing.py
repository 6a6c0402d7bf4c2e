"""Finds the linear equations that have the same matrix, and lets them use one factorization.

Two steady equations A u + b = 0 have the same matrix A if they agree in

    the form of the Jacobian, with its quadrature, its regions and the values of its known data,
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
from pdeflow.core.solvers.linear_system import LinearSystem
from pdeflow.models.pde.continuation import generic_state
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point, Pullback
from pdeflow.models.pde.systems import RecentSystems


@dataclass(frozen=True)
class _Matrix:
    """What an equation's matrix consists of, on this rank.

    Attributes:
        terms: The signature of each term f_k A_k of its split, in the equation's own order.
        rest: The signature of all else that the factorization depends on.
    """

    terms: list[Hashable]
    rest: Hashable

    @property
    def signature(self) -> Hashable:
        return frozenset(self.terms), self.rest


def sharing_views(equations: Sequence[DiscreteEquation]) -> list[dict[int, "SharingEquation"]]:
    """Find the sets of two or more among some steady equations that have one matrix. Collective.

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
            lender = equations[indices[0]]
            terms = matrices[indices[0]].terms
            systems = RecentSystems(lender.space.comm, lender.new_system, capacity=1)
            shared = _Shared(lender, systems, lender.new_system())
            places = {index: list(map(terms.index, matrices[index].terms)) for index in indices}
            views.append({i: SharingEquation(equations[i], shared, places[i]) for i in indices})
    return views


def _matrix_of(equation: DiscreteEquation, signatures: Signatures) -> _Matrix:
    terms, remainder = equation.form.jacobian_signatures(signatures)
    border = equation.null_space.border if equation.null_space else None
    options = equation.options
    rest = (
        remainder,
        signatures.of_space(equation.space.V),
        digest(equation.boundary.dofs),
        border and (border.rows.shape, digest(border.rows)),
        options.prefix,
        frozenset((name, repr(value)) for name, value in options.defaults.items()),
    )
    return _Matrix(terms, rest)


@dataclass(frozen=True)
class _Shared:
    """What the views of one matrix have in common.

    Attributes:
        lender: The equation whose assembled terms, sparsity and options they use.
        systems: Keeps the factorization.
        shifted: A second system, for the matrix plus a multiple of the mass matrix.
    """

    lender: DiscreteEquation
    systems: RecentSystems
    shifted: LinearSystem


class SharingEquation(DiscreteEquation):
    """A view of a linear steady equation, whose matrix is assembled and factored for others too.

    It uses the compiled forms of the equation, and is out of date once that has been refreshed
    after a change. Every call is collective.

    Args:
        equation: The equation.
        shared: The matrix.
        places: For each term f_k A_k of the equation, which of the lender's terms equals it.

    Attributes:
        shifted: An empty system, like those of `new_system`, that the views share too.
    """

    def __init__(self, equation: DiscreteEquation, shared: _Shared, places: list[int]) -> None:
        vars(self).update(vars(equation))
        self._original = equation
        self._shared = shared
        self._is_probed = False
        self._summed_pull: SummedPull | None = None
        self._is_split = True  # so that it is checked
        self._restart_split_checks()
        self.form = equation.form.with_matrices_of(shared.lender.form, places)
        self._residuals = [self.form]
        self.gram = shared.lender.gram
        self.options = shared.lender.options
        self.systems = shared.systems
        self.shifted = shared.shifted

    @property
    def shares(self) -> bool:
        """Whether it still uses the shared matrix, which it does unless a check has failed."""
        return self.systems is self._shared.systems

    def load(self, constants: Array) -> Array:
        """The right-hand side of the equation, which is -R at the state zero."""
        load = -self.form.value_at_zero(constants)
        load[self.boundary.dofs] = self.boundary.values(constants)
        return self.null_space.border.balanced(load) if self.null_space else load

    def pull(self, at: Point, seed: Array) -> Pullback:
        adjoint, reaction = self.jacobian(at).solve_transposed(seed)
        return Pullback(self.gradient(at, adjoint, reaction), 0.0)

    def gradient(
        self, at: Point, adjoint: Array, reaction: Array, deferred: list[Pair] | None = None
    ) -> Array:
        """The derivative by the parameters that an adjoint gives; see `Residual.pull`."""
        if self._original.observer:
            self._original.observer.add(at, adjoint, reaction)
        of_form = self.form.pull(at.state, at.constants, adjoint, deferred)
        return self.boundary.pull(at.constants, reaction) - of_form

    def deferred_gradient(self, at: Point, deferred: list[Pair]) -> Array:
        """The sum of what `gradient` has left out, for any views of this matrix at this point."""
        if self._summed_pull is None:
            self._summed_pull = self.form.summed_pull(len(deferred))
        return -self._summed_pull(at.constants, deferred)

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
        by_shared_matrix = system.apply(at.state) - self.load(at.constants)
        difference = self.residual(at, unsplit=True) - by_shared_matrix
        return bool(np.all(system.is_round_off(at.state, difference)))

    def _stop_splitting(self) -> None:
        # The matrices of the others must stay as they are.
        self.systems = RecentSystems(self.space.comm, self.new_system, capacity=1)
        self.shifted = self.new_system()
        self.gram = self._original.gram
        self.options = self._original.options
        super()._stop_splitting()
