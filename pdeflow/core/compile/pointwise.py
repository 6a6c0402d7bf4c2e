"""Scalar UFL expressions as compiled functions of plain numbers.

The expressions are written in *symbols*, which are scalar UFL constants. A *local* symbol has
another value at each point of a call, and a *shared* one has the same value at all of them. FFCx
compiles the expressions for one point, and the loop over the points is in `c/pointwise.c`.
"""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Self

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.compile.jit import load_kernel, load_library, prepare_kernel, prepare_library
from pdeflow.core.compile.structs import address_of
from pdeflow.core.symbolic.expressions import Expr, replaced
from pdeflow.core.symbolic.jacobian import Jacobian, jacobian_of

NO_LOCALS = np.zeros((0, 1))
"""The local values for a function that has only shared symbols: no rows, and one point."""

SPARE_SLOT = 1
"""The unused entry that ends the local values, the shared values and the outputs of a kernel.

UFL has no vectors of length zero, and there may be no symbols of a kind.
"""

# The time that FFCx takes grows with the square of the number of outputs, so many are compiled in
# parts of this size. Smaller ones would lose more by their fixed cost, and by sharing less.
_PART_SIZE = 512

_EVALUATE_ARGUMENTS = (
    ctypes.c_void_p,  # kernel
    ctypes.c_size_t,  # num_points
    ctypes.c_size_t,  # group_size
    ctypes.c_size_t,  # num_local
    ctypes.c_size_t,  # num_outputs
    ctypes.c_void_p,  # local
    ctypes.c_void_p,  # shared
    ctypes.c_void_p,  # weights
    ctypes.c_void_p,  # outputs
)


class _PartStruct(ctypes.Structure):
    """The struct `KernelPart` of `c/kernel.h`."""

    __slots__ = ()
    _fields_: ClassVar = [("function", ctypes.c_void_p), ("first_output", ctypes.c_long)]


class Kernel:
    """Scalar expressions that are evaluated at many points in one compiled call.

    Making a kernel is collective, and calling it is not.

    Args:
        comm: The ranks that compile it together.
        outputs: The expressions, in no other terms than the symbols.
        local: The symbols that have another value at each point.
        shared: The symbols that have one value for all points.
        wait: Whether to wait for the compiler. If not, `load` must come before any use, and it is
            that call which is collective.

    Attributes:
        address: What C takes as a `Kernel`, for as long as this object lives; see `c/kernel.h`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        outputs: Sequence[Expr],
        local: Sequence[ufl.Constant],
        shared: Sequence[ufl.Constant],
        wait: bool = True,
    ) -> None:
        # FFCx wants a mesh. Piecewise constants on an abstract one are read straight from memory.
        domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
        element = basix.ufl.element("DG", "interval", 0, shape=(len(local) + SPARE_SLOT,))
        local_vector = ufl.Coefficient(ufl.FunctionSpace(domain, element))
        shared_vector = ufl.Constant(domain, (len(shared) + SPARE_SLOT,))

        entries = {symbol: local_vector[index] for index, symbol in enumerate(local)}
        entries |= {symbol: shared_vector[index] for index, symbol in enumerate(shared)}
        expressions = replaced(outputs, entries)
        # The spare output ties a part to the mesh, even if all the others are plain numbers. It is
        # zero, and so does no harm to the first output of the next part.
        spare = shared_vector[len(shared)]

        prepare_library("pointwise.c")
        self._comm = comm
        self._num_outputs = len(expressions) + SPARE_SLOT
        # The recipe of each part, by its first output.
        self._recipes = {}
        for first in range(0, len(expressions), _PART_SIZE):
            vector = ufl.as_vector([*expressions[first : first + _PART_SIZE], spare])
            self._recipes[first] = prepare_kernel(vector, np.zeros((1, 1)), comm)
        if wait:
            self.load()

    def load(self) -> Self:
        """Wait until the kernel is compiled, and return it. Collective."""
        self._parts = (_PartStruct * (len(self._recipes) + 1))()
        for part, (first, recipe) in zip(self._parts, self._recipes.items(), strict=False):
            part.function = load_kernel(recipe, self._comm)
            part.first_output = first
        del self._recipes  # which hold the expressions
        self.address = ctypes.addressof(self._parts)
        self._evaluate = load_library("pointwise.c").evaluate
        self._evaluate.argtypes = _EVALUATE_ARGUMENTS
        self._evaluate.restype = None
        return self

    def __call__(self, local: Array, shared: Array, weights: Sequence[float] = (1.0,)) -> Array:
        """Evaluate the expressions.

        Args:
            local: The values of the local symbols, of shape (symbols, points).
            shared: The values of the shared symbols.
            weights: Each group of this many consecutive points is summed with these weights, as
                for a quadrature rule. By default each point is a group of its own.

        Returns:
            An array of shape (outputs, groups).
        """
        num_local, num_points = local.shape
        group_size = len(weights)
        # C gets only addresses, so these names must keep the arrays alive during the call.
        local_values = np.ascontiguousarray(local)
        shared_values = np.concatenate((shared, (0.0,)))
        weight_values = np.array(weights)
        outputs = np.empty((self._num_outputs, num_points // group_size))
        self._evaluate(
            self.address,
            num_points,
            group_size,
            num_local,
            self._num_outputs,
            address_of(local_values),
            address_of(shared_values),
            address_of(weight_values),
            address_of(outputs),
        )
        return outputs[:-SPARE_SLOT]


class Pointwise:
    """Scalar expressions with their first and second derivatives.

    Each of the three kernels is compiled when it is first needed, and that first use is collective.

    Args:
        comm: The ranks that compile together.
        outputs: The expressions, in no other terms than the symbols.
        local: The symbols that have another value at each point.
        shared: The symbols that have one value for all points.
        active: The symbols, of either kind, by which the expressions are differentiated.
        sparse: Whether the kernels leave out the derivatives that are always zero. That suits many
            outputs, each of which holds few symbols.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        outputs: Sequence[Expr],
        local: Sequence[ufl.Constant],
        shared: Sequence[ufl.Constant],
        active: Sequence[ufl.Constant],
        sparse: bool = False,
    ) -> None:
        self._comm = comm
        self._sparse = sparse
        self._outputs = outputs
        self._local = local
        self._shared = shared
        self._active = active

    def _kernel(self, expressions: Sequence[Expr]) -> Kernel:
        return Kernel(self._comm, expressions, self._local, self._shared, wait=False)

    def _differentiate(self, expressions: Sequence[Expr]) -> Jacobian:
        jacobian = jacobian_of(expressions, self._active)
        return jacobian if self._sparse else jacobian.filled()

    @cached_property
    def jacobian(self) -> Jacobian:
        """The derivatives of the outputs by the active symbols."""
        return self._differentiate(self._outputs)

    @cached_property
    def _hessian(self) -> Jacobian:
        """The derivatives of the entries of `jacobian`."""
        return self._differentiate(self.jacobian.entries)

    @cached_property
    def value_kernel(self) -> Kernel:
        """The kernel for the outputs alone."""
        return self._unloaded_value_kernel.load()

    @cached_property
    def jacobian_kernel(self) -> Kernel:
        """The kernel for the outputs, followed by the entries of `jacobian`."""
        return self._unloaded_jacobian_kernel.load()

    @cached_property
    def _unloaded_value_kernel(self) -> Kernel:
        return self._kernel(self._outputs)

    @cached_property
    def _unloaded_jacobian_kernel(self) -> Kernel:
        return self._kernel([*self._outputs, *self.jacobian.entries])

    @cached_property
    def _second(self) -> Kernel:
        return self._kernel(self._hessian.entries).load()

    def compile(self) -> tuple[Kernel, Kernel]:
        """Compile the two public kernels now, so that single ranks can use them. Collective."""
        _ = self._unloaded_value_kernel, self._unloaded_jacobian_kernel  # side by side
        return self.value_kernel, self.jacobian_kernel

    def prepare(self) -> None:
        """Begin to compile the kernel of `linearize`, without waiting for it. Not collective."""
        _ = self._unloaded_jacobian_kernel

    def linearize(self, local: Array, shared: Array) -> tuple[Array, Array]:
        """Return the values (outputs, points) and the derivatives (outputs, active, points)."""
        result = self.jacobian_kernel(local, shared)
        num_outputs = len(self._outputs)
        shape = (num_outputs, len(self._active), local.shape[1])
        if not self._sparse:
            return result[:num_outputs], result[num_outputs:].reshape(shape)
        derivatives = np.zeros(shape)
        derivatives[self.jacobian.rows, self.jacobian.columns] = result[num_outputs:]
        # A view would keep all of the result alive.
        return result[:num_outputs].copy(), derivatives

    def curvature(self, local: Array, shared: Array) -> Array:
        """Return the second derivatives, of shape (outputs, active, active, points)."""
        assert not self._sparse
        shape = (len(self._outputs), len(self._active), len(self._active), local.shape[1])
        return self._second(local, shared).reshape(shape)

    def sparse_curvature(self, local: Array, shared: Array) -> tuple[Indices, Array]:
        """Return the second derivatives that are listed.

        Returns:
            The output and the two active symbols of each, of shape (3, entries), and the values, of
            shape (entries, points).
        """
        first = self._hessian.rows
        places = [self.jacobian.rows[first], self.jacobian.columns[first], self._hessian.columns]
        return np.array(places), self._second(local, shared)
