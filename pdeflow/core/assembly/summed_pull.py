"""The gradient by the unknowns of a sum of bilinear forms, for many pairs of functions at once.

Models with one matrix a(p; u, v) each add the derivative of a(p; u_k, w_k) to a gradient, where u_k
is a state and w_k its adjoint. Assembled one by one, each of these would compute the geometry and
the coefficients of every cell again. Here one form holds several pairs, which share that work.
"""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array
from pdeflow.core.assembly.forms import Functional
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.space import Space

# With this many pairs, little of the shared work is left to each. More take longer to compile.
_MAX_PAIRS = 8

type Pair = tuple[Array, Array]
"""The entries of a state u_k and of its weights w_k."""


class SummedPull:
    """The gradient of sum_k a(p; u_k, w_k) by the unknowns p. Every call is collective.

    Args:
        bilinear: The form a, discretized and bound by `inputs`.
        space: The space of its test and its trial function.
        inputs: The stand-ins of its unknowns.
        count: How many pairs a sum will usually have.
    """

    def __init__(self, bilinear: ufl.Form, space: Space, inputs: Inputs, count: int) -> None:
        self._space = space
        passes = math.ceil(count / _MAX_PAIRS)
        width = math.ceil(count / passes)
        self._functions = [(fem.Function(space.V), fem.Function(space.V)) for _ in range(width)]
        test, trial = bilinear.arguments()
        integrals = []
        for state, weights in self._functions:
            integrals += ufl.replace(bilinear, {trial: state, test: weights}).integrals()
        self._functional = Functional(ufl.Form(integrals), None, inputs)

    def __call__(self, constants: Array, pairs: Sequence[Pair]) -> Array:
        """Return the gradient at some constants, in the layout of the inputs."""
        self._functional.load(np.zeros(0), constants)
        zero = np.zeros(self._space.size)
        gradient = np.zeros(self._functional.inputs.size)
        width = len(self._functions)
        # Pairs of zeros fill the last pass.
        padded = [*pairs, *[(zero, zero)] * (-len(pairs) % width)]
        for first in range(0, len(padded), width):
            for functions, pair in zip(self._functions, padded[first:], strict=False):
                for function, entries in zip(functions, pair, strict=True):
                    self._space.write(function, entries)
            gradient += self._functional.gradient.parameters()
        return gradient
