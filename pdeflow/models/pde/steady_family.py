"""Linear `Steady` models with one matrix A, whose right-hand sides are solved together.

With a column for each model, the states U, their changes dU and the adjoints Z solve

    A U = loads,    A dU = -R_p dp,    A' Z = seeds.

Each of these is one pass through the factors of A. See `steady.py` for the derivatives that follow.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.core.assembly.summed_pull import Pair
from pdeflow.core.solvers.linear_system import BLOCK_WIDTH, LinearSystem
from pdeflow.errors import SolveError
from pdeflow.models.base import Model
from pdeflow.models.family import Batch, Family
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point
from pdeflow.models.pde.sharing import SharingEquation
from pdeflow.models.solution import SecondSeed, Seed, Solution

if TYPE_CHECKING:
    from pdeflow.models.pde.steady import SteadySolution


class SteadyFamily(Family):
    """Steady models, each with the view of its equation that shares the matrix."""

    def __init__(self, equations: Mapping[Model, SharingEquation]) -> None:
        self.members = list(equations)
        self._equations = equations

    def batch(self, parameters: Mapping[Model, Array]) -> "SteadyBatch":
        return SteadyBatch({model: self._equations[model] for model in parameters}, parameters)


class SteadyBatch(Batch):
    """Some members of a `SteadyFamily`, at one point.

    Args:
        equations: The view of each member's equation.
        parameters: The values of each member's parameters.

    Attributes:
        equations: The argument.
    """

    def __init__(
        self, equations: Mapping[Model, SharingEquation], parameters: Mapping[Model, Array]
    ) -> None:
        self.equations = equations
        self._parameters = parameters

    # The states

    def solve(self, model: Model) -> Point:
        """The checked solution of one member. The first call solves them all.

        Raises:
            SolveError: If the matrix is singular, or this solution is not finite.
        """
        equation = self.equations[model]
        solution = Point(self._states[model], constants_at(self._parameters[model]))
        if not math.isfinite(equation.space.norm(solution.state)):
            raise SolveError("the solution is not finite")
        return solution if equation.accepts(solution) else equation.solve(solution)

    @cached_property
    def _states(self) -> dict[Model, Array]:
        equations = list(self.equations.values())
        zero = np.zeros(equations[0].space.size)
        points = [Point(zero, constants_at(self._parameters[model])) for model in self.equations]
        loads = [each.load(at) for each, at in zip(equations, points, strict=True)]
        return dict(zip(self.equations, _solve(equations, points, loads), strict=True))

    # Their derivatives

    def adjoints(self, solutions: Sequence[Solution], seeds: Sequence[Seed]) -> list[Array]:
        steady = _as_steady(solutions)
        return _pulls(steady, _dual_vectors(steady, seeds))

    def pushes_and_pulls(
        self,
        solutions: Sequence[Solution],
        changes: Sequence[Array],
        second_seeds: Sequence[SecondSeed],
    ) -> list[Array]:
        steady = _as_steady(solutions)
        tangents = _tangents(steady, changes)
        return _pulls(steady, _dual_changes(steady, second_seeds, tangents))

    def second_adjoints(
        self,
        solutions: Sequence[Solution],
        changes: Sequence[Array],
        seeds: Sequence[Seed],
        second_seeds: Sequence[SecondSeed],
    ) -> list[Array]:
        """See `DiscreteEquation.second_pull`, whose names these are."""
        steady = _as_steady(solutions)
        tangents = _tangents(steady, changes)
        seed_changes = _dual_changes(steady, second_seeds, tangents)
        adjoints = _solve_transposed(steady, _dual_vectors(steady, seeds))
        second_order_seeds = []
        direct_parts = []
        for index, solution in enumerate(steady):
            change = Point(tangents[index], changes[index])
            by_state, by_parameters = solution.equation.curvature(
                solution.point, change, *adjoints[index]
            )
            second_order_seeds.append(seed_changes[index] - by_state)
            direct_parts.append(by_parameters)
        pulled = _pulls(steady, second_order_seeds)
        return [through - direct for through, direct in zip(pulled, direct_parts, strict=True)]


def _as_steady(solutions: Sequence[Solution]) -> "Sequence[SteadySolution]":
    return cast("Sequence[SteadySolution]", solutions)


def _dual_vectors(solutions: "Sequence[SteadySolution]", seeds: Sequence[Seed]) -> list[Array]:
    return [seed(each.snapshot) for each, seed in zip(solutions, seeds, strict=True)]


def _dual_changes(
    solutions: "Sequence[SteadySolution]", seeds: Sequence[SecondSeed], tangents: Sequence[Array]
) -> list[Array]:
    return [
        seed(solution.snapshot, tangent)
        for solution, seed, tangent in zip(solutions, seeds, tangents, strict=True)
    ]


def _tangents(solutions: "Sequence[SteadySolution]", changes: Sequence[Array]) -> list[Array]:
    """S dp for each solution."""
    pairs = list(zip(solutions, changes, strict=True))
    if all(solution.has_sensitivity for solution in solutions):
        return [solution.tangent(change) for solution, change in pairs]
    loads = [
        each.equation.tangent_load(each.point, change[:, None])[:, 0] for each, change in pairs
    ]
    return _solve([each.equation for each in solutions], [each.point for each in solutions], loads)


def _pulls(solutions: "Sequence[SteadySolution]", duals: Sequence[Array]) -> list[Array]:
    """S' times a dual vector for each solution, but with what acts through A added to one."""
    adjoints = _solve_transposed(solutions, duals)
    views = [cast(SharingEquation, solution.equation) for solution in solutions]
    gradients = []
    pairs: dict[int, Pair] = {}
    for index, (adjoint, reaction) in enumerate(adjoints):
        view = views[index]
        at = solutions[index].point
        if view.sums_remainder(at):
            pairs[index] = at.state, adjoint
            gradients.append(view.gradient_of_terms(at, adjoint, reaction))
        else:
            gradients.append(view.gradient(at, adjoint, reaction))
    if pairs:
        first = min(pairs)
        at = solutions[first].point
        gradients[first] += views[first].gradient_of_remainders(at, list(pairs.values()))
    return gradients


def _solve(
    equations: Sequence[DiscreteEquation], points: Sequence[Point], loads: Sequence[Array]
) -> list[Array]:
    """Solve with the Jacobian of each equation, for one load each."""
    solved: dict[int, Array] = {}
    for system, indices in _by_system(equations, points):
        columns = system.solve(_as_columns(loads, indices))
        solved.update(zip(indices, _each_column(columns), strict=True))
    return [solved[index] for index in range(len(loads))]


def _solve_transposed(
    solutions: "Sequence[SteadySolution]", duals: Sequence[Array]
) -> list[tuple[Array, Array]]:
    """The adjoint and the reaction of each solution, for one dual vector each."""
    equations = [solution.equation for solution in solutions]
    solved: dict[int, tuple[Array, Array]] = {}
    for system, indices in _by_system(equations, [solution.point for solution in solutions]):
        adjoints, reactions = system.solve_transposed(_as_columns(duals, indices))
        pairs = zip(_each_column(adjoints), _each_column(reactions), strict=True)
        solved.update(zip(indices, pairs, strict=True))
    return [solved[index] for index in range(len(duals))]


def _by_system(
    equations: Sequence[DiscreteEquation], points: Sequence[Point]
) -> Iterator[tuple[LinearSystem, list[int]]]:
    """Blocks of equations with their factored matrix, which is one unless a check has failed."""
    indices_of: dict[object, list[int]] = {}
    for index, equation in enumerate(equations):
        indices_of.setdefault(equation.systems, []).append(index)
    for indices in indices_of.values():
        system = equations[indices[0]].jacobian(points[indices[0]])
        for first in range(0, len(indices), BLOCK_WIDTH):
            yield system, indices[first : first + BLOCK_WIDTH]


def _as_columns(vectors: Sequence[Array], indices: Sequence[int]) -> Array:
    """Some of the vectors as columns, each of which is contiguous in memory."""
    return np.array([vectors[index] for index in indices]).T


def _each_column(columns: Array) -> list[Array]:
    return list(np.ascontiguousarray(columns.T))
