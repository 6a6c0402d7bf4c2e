"""Quasi-Newton steps that know the constraints, for fields with many entries on their bounds.

The penalty's own curvature N' W N is known, so limited-memory BFGS learns only that of the
Lagrangian, and only among the free variables. With its inverse H, the gradient g of the objective
without the penalty, and the forces f that the constraints will exert at the end of the step::

    step = -H (g + N' f)
    f    = multipliers + W (c + N step),    but not below zero for an inequality

The second line is a small quadratic program in f. As the weights W grow, this becomes the step of
sequential quadratic programming; see Nocedal and Wright (2006), sections 7.2 and 18.3.
"""

import math
from collections import deque

import numpy as np
import scipy.linalg
import scipy.optimize

from pdeflow.core.arrays import Array, Mask, Operator
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective

# The first step changes no unknown by more than this part of its scale.
_MAX_FIRST_LENGTH = 0.5
# No later one changes any by more than this many times its size, beyond which the pairs say little.
_MAX_LENGTH = 1.0
# A pair counts if its step and its change of the gradient have at least this cosine.
_MIN_COSINE = 1e-8
# An older pair counts only if at most this part of its squared step lies in entries that are now
# held. Its change of the gradient is the response to the whole step, and would mislead.
_MAX_HELD_PART = 0.1
# The forces decide which bounds hold, and those decide the forces. This many rounds settle both.
_MAX_ROUNDS = 3


class SecantSteps:
    """The memory of one run, and the steps that it gives. Every call is collective.

    Args:
        objective: A view with a penalty.
        memory: How many steps to keep.
    """

    def __init__(self, objective: Objective, memory: int) -> None:
        assert objective.penalty is not None
        self._objective = objective
        self._variables = objective.variables
        self._penalty = objective.penalty
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)
        self._gamma = 0.0
        self._forces: Array | None = None

    def _parts(self, point: Evaluation) -> tuple[Array, Array, Array]:
        """The gradient g without the penalty, the constraints c and their normals N."""
        excess, normals = self._objective.constraints_at(point)
        return point.gradient - self._penalty.on_rows(excess).forces @ normals, excess, normals

    def step(self, point: Evaluation) -> tuple[Array, Array]:
        """Return the step from a point, and the normals of the constraints that it presses on."""
        variables = self._variables
        gradient, excess, normals = self._parts(point)
        forces = self._penalty.on_rows(excess).forces if self._forces is None else self._forces
        free = variables.free(point.theta, gradient + forces @ normals)
        for _ in range(_MAX_ROUNDS):
            inverse = self._inverse(free, gradient)
            images = np.array([inverse(dual) for dual in (gradient, *normals)])
            forces = self._forces_for(excess, variables.products(normals, images))
            step = -images[0] - forces @ images[1:]
            is_blocked = variables.blocks(point.theta, step)
            if not variables.anywhere(is_blocked.any()):
                break
            free = free & ~is_blocked
        self._forces = forces
        step /= max(1.0, self._objective.metric.length(step, point.theta) / _MAX_LENGTH)
        return step, normals[(forces != 0) | self._penalty.constraints.is_equality]

    def _forces_for(self, excess: Array, products: Array) -> Array:
        """Solve the program in f, given N H g and N H N' side by side."""
        penalty = self._penalty
        matrix = products[:, 1:] + np.diag(1 / penalty.weights)
        rhs = penalty.multipliers / penalty.weights + excess - products[:, 0]
        sizes = np.sqrt(matrix.diagonal())
        root = scipy.linalg.cholesky((matrix + matrix.T) / 2 / np.outer(sizes, sizes))
        target = scipy.linalg.solve_triangular(root, rhs / sizes, trans="T")
        size = np.abs(target).max() or 1.0
        lower = np.where(penalty.constraints.is_equality, -np.inf, 0.0)
        scaled = scipy.optimize.lsq_linear(root, target / size, (lower, np.inf), method="bvls").x
        return np.asarray(scaled * size / sizes)

    def _inverse(self, free: Mask, gradient: Array) -> Operator:
        """H among the free variables, by the two-loop recursion."""
        dot = self._variables.dot
        metric = self._objective.metric
        pairs = self._pairs_within(free)
        if pairs:
            # The mean of both lengths of Barzilai and Borwein (1988). The usual, shorter one would
            # hardly move the many directions that a filter leaves without curvature.
            step, change, curvature = pairs[-1]
            short = curvature / dot(change, metric.riesz(change, free))
            long = dot(step, metric.apply(step)) / curvature
            self._gamma = math.sqrt(short * long)
        elif not self._gamma:
            self._gamma = _MAX_FIRST_LENGTH / (metric.length(metric.riesz(gradient, free)) or 1.0)

        def inverse(dual: Array) -> Array:
            rest = dual * free
            weights = []
            for step, change, curvature in reversed(pairs):
                weights.append(dot(step, rest) / curvature)
                rest -= weights[-1] * change
            result = self._gamma * metric.riesz(rest, free)
            for step, change, curvature in pairs:
                result += (weights.pop() - dot(change, result) / curvature) * step
            return result

        return inverse

    def _pairs_within(self, free: Mask) -> list[tuple[Array, Array, float]]:
        """The free parts of the pairs that still count, each with its curvature."""
        dot = self._variables.dot
        pairs = []
        for number, (whole_step, whole_change) in enumerate(self._pairs, start=1):
            step, change = whole_step * free, whole_change * free
            squared_step = dot(step, step)
            is_outdated = squared_step < (1 - _MAX_HELD_PART) * dot(whole_step, whole_step)
            if is_outdated and number < len(self._pairs):
                continue
            curvature = dot(step, change)
            if curvature > _MIN_COSINE * math.sqrt(squared_step * dot(change, change)):
                pairs.append((step, change, curvature))
        return pairs

    def learn(self, before: Evaluation, after: Evaluation) -> None:
        """Take up the step between two points."""
        assert self._forces is not None
        gradients = []
        for point in (before, after):
            gradient, _, normals = self._parts(point)
            gradients.append(gradient + self._forces @ normals)
        self._pairs.append((after.theta - before.theta, gradients[1] - gradients[0]))
