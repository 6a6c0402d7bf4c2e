"""The initial state: the L2 projection of an expression, which may hold a steady state."""

import numpy as np
import ufl
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.forms import LinearForm
from pdeflow.core.inputs import Inputs, constants_at
from pdeflow.core.linear import LinearSystem
from pdeflow.core.parallel import total
from pdeflow.core.parameter import distinct, positions
from pdeflow.core.residual import SAME_PATTERN
from pdeflow.core.symbolic import discretize, nodes
from pdeflow.core.watch import Watch
from pdeflow.models.base import refuse_foreign_states
from pdeflow.models.evolution import Evolution
from pdeflow.models.implicit import Implicit
from pdeflow.models.steady import SteadySolution

# The quadrature degree, by dimension, for an expression that may jump inside a cell.
_DEGREE_FOR_JUMPS = {1: 199, 2: 30, 3: 15}


class InitialState:
    """u0(p, steady state). The projection keeps the integral of a discontinuous expression.

    Attributes:
        parameters: Those of the expression and the steady model, which lay out all vectors here.
    """

    def __init__(self, model: Evolution, equation: Implicit) -> None:
        space, self._start, expression = equation.space, model.start, model.initial_expression
        steady_state = model.source.state if model.source else None
        inputs = Inputs(space.mesh, [expression], [steady_state], model.time)
        refuse_foreign_states(inputs.data, "the initial state")
        upstream = model.source.parameters if model.source else []
        self.parameters = distinct([*inputs.parameters, *upstream])
        self._own, self._upstream = (
            positions(part, self.parameters) for part in (inputs.parameters, upstream)
        )
        jumps = any(isinstance(n, ufl.classes.Conditional) for n in nodes(expression))
        rule = {"degree": _DEGREE_FOR_JUMPS.get(space.mesh.topology.dim)} if jumps else {}
        form = ufl.inner(expression, ufl.TestFunction(space.V)) * ufl.dx(domain=space.mesh, **rule)
        self._load = LinearForm(inputs.bind(discretize(form)), space, steady_state, inputs)
        self._gram, self._comm = equation.gram, space.comm
        self._system = LinearSystem(space, self._gram, np.zeros(0, np.int32), equation.options)
        self._watch = Watch(space.comm, [*inputs.data, equation.options])

    def refresh(self) -> int:
        """See `Model.refresh`."""
        return self._watch.check(self._system.forget)

    def _project(self, load: Array) -> Array:
        def fill(matrix: PETSc.Mat) -> None:
            matrix.axpy(1.0, self._gram, SAME_PATTERN)

        self._system.update("the mass matrix", fill)
        return self._system.solve(load)

    def _point(self, parameters: Array, steady: SteadySolution | None) -> tuple[Array, Array]:
        state = steady.state if steady else np.zeros(0)
        return state, constants_at(parameters[self._own], self._start)

    def value(self, parameters: Array, steady: SteadySolution | None) -> Array:
        """u0. Collective, as the derivatives are."""
        self._load.load(*self._point(parameters, steady))
        return self._project(self._load.value())

    def push(self, parameters: Array, steady: SteadySolution | None, changes: Array) -> Array:
        """The change of u0 for each column of changes of the parameters."""
        result = np.zeros((self._gram.getLocalSize()[0], changes.shape[1]))
        for column in np.flatnonzero(total(self._comm, np.abs(changes).sum(axis=0))):
            change = changes[:, column]
            moved = steady.tangent(change[self._upstream]) if steady else None
            self._load.load(*self._point(parameters, steady))
            result[:, column] = self._project(self._load.push(change[self._own], moved))
        return result

    def pull(self, parameters: Array, steady: SteadySolution | None, seed: Array) -> Array:
        """The transpose of `push`, applied to a dual vector."""
        gradient = np.zeros(len(parameters))
        if self.parameters:
            weighted = self._load.weighted(*self._point(parameters, steady), self._project(seed))
            gradient[self._own] = weighted.gradient.parameters()
            if steady:
                gradient[self._upstream] += steady.pull(weighted.gradient.state())
        return gradient

    def second_pull(
        self,
        parameters: Array,
        steady: SteadySolution | None,
        change: Array,
        seed: Array,
        seed_change: Array,
    ) -> Array:
        """The derivative of `pull(seed)` along a change of the parameters and of the seed."""
        result = self.pull(parameters, steady, seed_change)
        if self.parameters:
            moved = steady.tangent(change[self._upstream]) if steady else np.zeros(0)
            weighted = self._load.weighted(*self._point(parameters, steady), self._project(seed))
            by_state, by_parameters = weighted.second(moved, change[self._own])
            result[self._own] += by_parameters
            if steady:
                first = weighted.gradient.state()
                result[self._upstream] += steady.second_pull(
                    change[self._upstream], first, by_state
                )
        return result
