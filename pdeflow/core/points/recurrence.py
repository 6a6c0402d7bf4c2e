"""A segment of the trajectory of a recurrence, and its derivatives, in compiled loops.

With A[k] and B[k] the derivatives of step k by the state and by the parameters p, the states, their
sensitivities S = dx/dp and the adjoint of J = sum(seeds * states) follow::

    x[k+1]     = f(x[k], t[k]; p)
    S[k+1]     = A[k] S[k] + B[k]
    adjoint[k] = A[k]^T adjoint[k+1] + seeds[k]

    dJ/dp = sum of S[k]^T seeds[k] = S[0]^T adjoint[0] + sum of B[k]^T adjoint[k+1]

The loops are in `c/recurrence.c`.
"""

import ctypes
from typing import ClassVar

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.compile.jit import load_library
from pdeflow.core.compile.pointwise import SPARE_SLOT, Pointwise
from pdeflow.core.compile.structs import Struct, address_of
from pdeflow.core.points.expressions import PointExpressions


class _SegmentStruct(ctypes.Structure):
    """The struct `TrajectorySegment` of `c/recurrence.c`, which documents its members."""

    __slots__ = ()  # or ctypes would accept a misspelt member, and C would never see its value
    _fields_: ClassVar = [
        ("value", ctypes.c_void_p),
        ("derivatives", ctypes.c_void_p),
        ("num_states", ctypes.c_long),
        ("num_own", ctypes.c_long),
        ("num_controls", ctypes.c_long),
        ("num_parameters", ctypes.c_long),
        ("num_steps", ctypes.c_long),
        ("table_width", ctypes.c_long),
        ("own_slots", ctypes.c_void_p),
        ("control_slots", ctypes.c_void_p),
        ("times", ctypes.c_void_p),
        ("table", ctypes.c_void_p),
        ("constants", ctypes.c_void_p),
        ("values", ctypes.c_void_p),
        ("states", ctypes.c_void_p),
    ]


def _pointer(array: Array | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if array is None else address_of(array))


class TrajectorySegment:
    """Consecutive steps of one experiment. Making a segment computes its states.

    Nothing here is collective, once `function` is compiled.

    Args:
        expressions: The components of the step f.
        function: The same step, from `expressions.stepping()`.
        slots: The index in `parameters` of each component of the expressions' parameters.
        parameters: The values of all the model's parameters.
        experiment: The index of the experiment among those of this rank.
        times: The time at which each step starts.
        first: The state at the first of those times.

    Attributes:
        states: The states, of shape (steps + 1, components).
        finite_steps: How many steps ended in a finite state. Later rows of `states` are undefined.
    """

    def __init__(
        self,
        expressions: PointExpressions,
        function: Pointwise,
        slots: Indices,
        parameters: Array,
        experiment: int,
        times: Array,
        first: Array,
    ) -> None:
        num_steps = len(times)
        num_states = len(first)
        known, controls = expressions.varying(np.full(num_steps, experiment), times)
        own_slots = slots[expressions.own_slots]
        control_slots = slots[controls]
        table_width = len(control_slots) + len(known)
        jacobian_width = num_states + len(own_slots) + len(control_slots)

        self.states = np.empty((num_steps + 1, num_states))
        self.states[0] = first
        self._struct = Struct(
            _SegmentStruct(),
            value=function.value_kernel,
            derivatives=function.jacobian_kernel,
            num_states=num_states,
            num_own=len(own_slots),
            num_controls=len(control_slots),
            num_parameters=len(parameters),
            num_steps=num_steps,
            table_width=table_width,
            own_slots=own_slots.astype(ctypes.c_long),
            control_slots=np.ascontiguousarray(control_slots.T, dtype=ctypes.c_long),
            times=np.ascontiguousarray(times),
            table=np.ascontiguousarray(np.vstack((parameters[control_slots], known)).T),
            constants=np.append(parameters[own_slots], np.zeros(table_width + SPARE_SLOT)),
            values=np.empty(num_states * (1 + jacobian_width) + SPARE_SLOT),
            states=self.states,
        )
        self._segment = ctypes.byref(self._struct.instance)
        self._library = load_library("recurrence.c")
        self.finite_steps = int(self._library.sweep_states(self._segment))

    def _sweep_sensitivities(
        self,
        first: Array,
        stored: Array | None = None,
        seeds: Array | None = None,
        gradient: Array | None = None,
    ) -> Array:
        """Return the last S. The earlier ones go into `stored`, or with `seeds` into `gradient`."""
        current_and_next = np.array([first, first])
        self._library.sweep_sensitivities(
            self._segment,
            _pointer(current_and_next),
            _pointer(stored),
            _pointer(seeds),
            _pointer(gradient),
        )
        return np.asarray(current_and_next[0])

    def sensitivities(self, first: Array) -> Array:
        """Return dx/dp for every state, of shape (steps + 1, components, parameters).

        Args:
            first: dx/dp of the first state, of shape (components, parameters).
        """
        stored = np.empty((len(self.states), *first.shape))
        stored[-1] = self._sweep_sensitivities(first, stored=stored)
        return stored

    def forward(self, first: Array, seeds: Array, gradient: Array) -> Array:
        """Differentiate sum(seeds * states) by the sensitivities, without storing them.

        Args:
            first: dx/dp of the first state, of shape (components, parameters).
            seeds: An array in the shape of `states`.
            gradient: The derivatives by the parameters are added to this.

        Returns:
            dx/dp of the last state, which is `first` for the next segment.
        """
        last = self._sweep_sensitivities(first, seeds=seeds, gradient=gradient)
        gradient += seeds[-1] @ last
        return last

    def reverse(self, last: Array, seeds: Array, gradient: Array) -> Array:
        """Differentiate sum(seeds * states) by the adjoint.

        Args:
            last: What later segments add to the adjoint of the last state.
            seeds: An array in the shape of `states`.
            gradient: The derivatives by the parameters, for a fixed first state, are added to this.

        Returns:
            The adjoint of the first state, which is `last` for the segment before.
        """
        adjoint = last + seeds[-1]
        self._library.sweep_adjoint(
            self._segment, _pointer(adjoint), _pointer(seeds), _pointer(gradient)
        )
        return np.asarray(adjoint)
