"""What a piece of UFL depends on: parameters, time, a state and known data."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.parameter import Parameter, distinct, positions
from pdeflow.core.points import Delayed, Input
from pdeflow.core.symbolic import Symbolic, tensor, terminals
from pdeflow.errors import InputError


class Inputs:
    """Private stand-ins for the parameters and the time in some expressions and forms.

    Compiled code reads the stand-ins, so a fit never touches the user's objects, and parameters
    that share a name become one. Their values travel as one array of *constants*: the `size`
    components of `parameters`, then the time.

    Attributes:
        symbols: The stand-in of each parameter component.
        direction: As many constants again, for directional derivatives.
        data: The functions and constants that are neither unknown, nor time, nor a state.
    """

    def __init__(
        self,
        mesh: Mesh,
        sources: Iterable[Symbolic],
        states: Iterable[fem.Function] = (),
        time: fem.Constant | None = None,
    ) -> None:
        leaves = set().union(*map(terminals, sources))
        unknowns = {leaf for leaf in leaves if isinstance(leaf, Parameter)}
        if any(isinstance(leaf, Input) for leaf in leaves):
            raise InputError("an Input belongs in an ODE or a Recurrence, or in a term of one")
        if any(isinstance(leaf, Delayed) for leaf in leaves):
            raise InputError("Delayed belongs in the right-hand side of an ODE")
        known = leaves - unknowns - {time, *states}
        self.mesh, self.user_time = mesh, time
        self.parameters = distinct(unknowns)
        self.size = sum(parameter.size for parameter in self.parameters)
        self.data = sorted(
            (leaf for leaf in known if isinstance(leaf, fem.Function | fem.Constant)),
            key=lambda leaf: (isinstance(leaf, fem.Constant), leaf.count()),
        )
        self.symbols = [fem.Constant(mesh, 0.0) for _ in range(self.size)]
        self.time = fem.Constant(mesh, 0.0)
        self.direction = [fem.Constant(mesh, 0.0) for _ in range(self.size)]
        self.varying = [*self.symbols, self.time]
        self._values = [symbol.value for symbol in self.varying]
        self._stand_ins = {
            unknown: tensor(
                [self.symbols[index] for index in positions([unknown], self.parameters)],
                unknown.ufl_shape,
            )
            for unknown in unknowns
        }
        if time is not None:
            self._stand_ins[time] = self.time

    def bind(self, source: Symbolic) -> Symbolic:
        """The expression or form in terms of the stand-ins."""
        return ufl.replace(source, self._stand_ins)

    def load(self, constants: Array) -> None:
        """Give the stand-ins their values."""
        for view, value in zip(self._values, constants, strict=True):
            view[...] = value

    def aim(self, direction: Array) -> None:
        """Set the direction of directional derivatives."""
        for symbol, value in zip(self.direction, direction, strict=True):
            symbol.value[...] = value

    def used_by(self, *bound: Symbolic) -> Mask:
        """Which of the constants the bound expressions or forms hold."""
        leaves = set().union(*map(terminals, bound))
        return np.array([symbol in leaves for symbol in self.varying])


def constants_at(parameters: Array, time: float = 0.0) -> Array:
    """The array of constants for these parameter values and this time."""
    return np.concatenate((parameters, (time,)))
