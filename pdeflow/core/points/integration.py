"""A PETSc TS on a compiled right-hand side, with no Python inside the time loop.

For the equation dx/dt = f(x, t; p), the TS integrates one of three vectors y::

    Mode.STATE      y = x
    Mode.FORWARD    y = (x, S)               dS/dt = f_x S + f_p
    Mode.ADJOINT    y = (lambda, gradient)   -d lambda/dt = f_x^T lambda
                                             -d gradient/dt = f_p^T lambda

All of y is under error control. The time is divided into segments in which f is smooth, and the TS
restarts at each edge between them. The explicit scheme is the pair of orders 5 and 4 of Dormand and
Prince (1980), and the implicit one is BDF of order up to 5.

This module prepares the arrays. The time loop and the jumps at edges are in `c/integration.c`.
"""

import ctypes
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.compile.jit import load_library
from pdeflow.core.compile.pointwise import SPARE_SLOT, Pointwise
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.points.run_struct import RunStruct

NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
"""The Chebyshev-Lobatto nodes in [0, 1] at which the dense output has y, in each of its pieces."""

# PETSc's own lower limit on the step would depend on the unit of time. The time loop has a
# relative one instead.
_MIN_STEP = 1e-300

# The first step, as a part of the whole time. It errs on the short side, since steps grow fast.
_FIRST_STEP = 1e-6

_EXPLICIT_OPTIONS = {"ts_type": "rk", "ts_rk_type": "5dp"}
_IMPLICIT_OPTIONS = {
    "ts_type": "bdf",
    "ts_bdf_order": 5,
    "ts_adapt_clip": "0.1,1.5",  # BDF of high order is unstable if its steps grow fast
    "snes_type": "shell",
}
_COMMON_OPTIONS = {
    "ts_max_snes_failures": "unlimited",  # a failed stage only shortens the step
    "ts_max_step_rejections": 60,  # in a row; a step may have to shrink by many decades
    "ts_adapt_dt_min": _MIN_STEP,
}

# Arrays by the name of their member of `RunStruct`. None stands for a null pointer.
type _Members = dict[str, Array | Indices | None]


class Mode(IntEnum):
    """What is integrated: the states, the states and their sensitivities, or the adjoint."""

    STATE = 0
    FORWARD = 1
    ADJOINT = 2


class Ending(IntEnum):
    """How a run ends.

    Attributes:
        DONE: It has reached the last edge.
        ESCAPED: y has become huge or undefined, or the steps have shrunk to round-off.
        STEP_LIMIT: It has taken `max_steps` steps.
        STIFF: The implicit scheme is likely to be cheaper.
        INTERRUPTED: A signal handler has raised an exception, which the caller gets instead.
    """

    DONE = 0
    ESCAPED = 1
    STEP_LIMIT = 2
    STIFF = 3
    INTERRUPTED = 4


@dataclass(frozen=True)
class Dimensions:
    """The sizes of an equation.

    Attributes:
        states: The length of x.
        active: How many of the constants in f are parameters.
        lags: The number of delayed values in f.
        parameters: The length of p. A control makes it longer than `active`, since only two of its
            values act in one segment.
    """

    states: int
    active: int
    lags: int
    parameters: int

    def vector_size(self, mode: Mode) -> int:
        """Return the length of y."""
        if mode is Mode.STATE:
            return self.states
        if mode is Mode.FORWARD:
            return self.states * (1 + self.parameters)
        return self.states + self.parameters


@dataclass(frozen=True)
class StepControl:
    """The tolerances and limits of one run.

    Attributes:
        relative_tolerance: The error that a step may make, relative to each entry of y.
        absolute_tolerances: The error that it may make besides, for each entry of y.
        max_steps: The run ends at this many steps.
        stiff_steps: The run ends as stiff if it expects to need more steps than this, or sooner if
            a state decays within one step. With zero it never ends as stiff.
        longest_step: The longest step allowed. For a delay equation it must be at most the shortest
            delay, so that a lag never falls into the step that is being taken.
    """

    relative_tolerance: float
    absolute_tolerances: Array
    max_steps: int
    stiff_steps: int
    longest_step: float


@dataclass(frozen=True)
class Segments:
    """Consecutive intervals of time, in each of which the right-hand side is smooth.

    Attributes:
        edges: The increasing times that bound them, one more than there are segments.
        table: The constants of the right-hand side, the active ones first: (segments, constants).
        slots: The index in p of each active constant: (segments, active).
        edge_slopes: The derivatives of the edges by p, (edges, parameters); or None if none moves.
    """

    edges: Array
    table: Array
    slots: Indices
    edge_slopes: Array | None = None


@dataclass(frozen=True)
class Past:
    """The lags of a delay equation, x[lagged](t - delays), and its history before the initial time.

    Attributes:
        lagged: The component of the state that each lag is.
        delays: The delay of each lag.
        delay_slopes: The derivatives of the delays by p: (lags, parameters).
        times: The ends of the pieces of the history, counted from the initial time.
        history: x and its sensitivities at the `NODES` of each piece: (pieces, nodes, entries).
    """

    lagged: Indices
    delays: Array
    delay_slopes: Array
    times: Array
    history: Array


@dataclass(frozen=True)
class Trajectory:
    """The result of a run.

    Attributes:
        ending: Why the run ended. Unless it is `DONE`, the arrays hold only up to `time`.
        time: Where it ended, in the time of the model.
        final: y at that time.
        output: y at each output time: (times, entries).
        peak: The largest size of each state.
        trough: The least size from which each state has grown a thousandfold again, or infinity.
        step_times: Where the steps begin and end, counted from the initial time. An adjoint run
            does not list its steps.
        dense: If it was asked for, y at the `NODES` of each step: (steps, nodes, entries).
    """

    ending: Ending
    time: float
    final: Array
    output: Array
    peak: Array
    trough: Array
    step_times: Array
    dense: Array | None


def _check(error_code: int) -> None:
    """Raise the error of PETSc's that a C function has passed on, if there is one."""
    if error_code:
        raise PETSc.Error(error_code)


class Integration:
    """One TS for one mode and one scheme, which serves any number of runs.

    Nothing here is collective, once `function` is compiled.

    Args:
        function: The right-hand side. Its local symbols are the states and the time. Its shared
            symbols are the active constants, the other constants and the lags. It is differentiated
            by the states, the active constants and the lags.
        dimensions: How many of these there are.
        mode: What is integrated. `Mode.ADJOINT` goes with `adjoint`, and the others with `forward`.
        implicit: Whether the scheme is the implicit one.
        options: PETSc options, which take precedence over the scheme's own.
    """

    def __init__(
        self,
        function: Pointwise,
        dimensions: Dimensions,
        mode: Mode,
        implicit: bool,
        options: SolverOptions,
    ) -> None:
        self._library = load_library("integration.c", with_petsc=True)
        size = dimensions.vector_size(mode)
        self._run = RunStruct(
            value=function.value_kernel.address,
            derivatives=function.jacobian_kernel.address,
            check_signals=ctypes.cast(ctypes.pythonapi.PyErr_CheckSignals, ctypes.c_void_p),
            mode=mode,
            num_states=dimensions.states,
            num_active=dimensions.active,
            num_lags=dimensions.lags,
            num_parameters=dimensions.parameters,
            size=size,
        )
        self._work_arrays = _work_arrays(dimensions, size)
        self._bind(self._work_arrays)

        self._solution = PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF)
        self._work = self._solution.duplicate()
        self._absolute_tolerances = self._solution.duplicate()
        self._ts = PETSc.TS().create(PETSc.COMM_SELF)
        self._ts.setSolution(self._solution)
        self._ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        self._ts.setErrorIfStepFails(False)
        self._run.ts = self._ts.handle
        self._run.solution = self._solution.handle
        self._run.work = self._work.handle

        if implicit:
            self._attach_implicit()
        else:
            _check(self._library.attach_explicit(ctypes.byref(self._run)))
        scheme_options = _IMPLICIT_OPTIONS if implicit else _EXPLICIT_OPTIONS
        options.with_defaults(**scheme_options, **_COMMON_OPTIONS).configure(self._ts)

    def _attach_implicit(self) -> None:
        run = self._run
        snes = self._ts.getSNES()
        snes.setType("shell")
        # The TS insists on a matrix, and this kind takes no memory.
        self._matrix = PETSc.Mat().createConstantDiagonal(run.size, 1.0, comm=PETSc.COMM_SELF)
        run.matrix = self._matrix.handle
        _check(self._library.attach_implicit(ctypes.byref(run), ctypes.c_void_p(snes.handle)))

    def _bind(self, members: _Members) -> None:
        """Point the struct at contiguous arrays, which the caller keeps alive while C uses them."""
        for name, array in members.items():
            setattr(self._run, name, None if array is None else array.ctypes.data)

    def forward(
        self,
        first: Array,
        segments: Segments,
        control: StepControl,
        times: Array,
        *,
        record: bool = False,
        past: Past | None = None,
    ) -> Trajectory:
        """Integrate the states, and in `Mode.FORWARD` their sensitivities.

        Args:
            first: y at the first edge.
            segments: The intervals to integrate over.
            control: The tolerances and limits.
            times: The output times, in increasing order.
            record: Whether the trajectory keeps its dense output.
            past: The lags and the history of a delay equation.
        """
        run = self._run
        # Steps may be far finer than the round-off of a time such as seconds since 1970.
        epoch = float(segments.edges[0])
        run.epoch = epoch
        num_history = 0 if past is None else len(past.history)
        run.num_history = num_history
        run.num_pieces = num_history

        # There is room for the most steps. Memory that no step writes to is never touched.
        step_times = np.empty(num_history + control.max_steps + 1)
        step_times[0] = 0.0
        dense = None
        if record or past is not None:
            dense = np.empty((len(step_times), len(NODES), run.size))
        members: _Members = {"step_times": step_times, "dense": dense, "jumps": None}
        if past is not None:
            assert dense is not None
            step_times[: num_history + 1] = past.times
            dense[:num_history] = past.history[..., : run.size]
            members["lagged"] = np.ascontiguousarray(past.lagged, dtype=ctypes.c_long)
            members["delays"] = np.ascontiguousarray(past.delays)
            members["delay_slopes"] = np.ascontiguousarray(past.delay_slopes)
        members |= self._segment_members(segments, segments.edges - epoch)

        output, peak, trough = self._integrate(first, control, times - epoch, members)

        # Copies, so that a trajectory does not keep the unused room alive.
        recorded = None
        if record and dense is not None:
            recorded = dense[num_history : run.num_pieces].copy()
        return Trajectory(
            ending=Ending(run.ending),
            time=epoch + run.time,
            final=np.array(self._solution.array_r),
            output=output,
            peak=peak,
            trough=trough,
            step_times=step_times[num_history : run.num_pieces + 1].copy(),
            dense=recorded,
        )

    def adjoint(
        self, along: Trajectory, segments: Segments, control: StepControl, jumps: Array
    ) -> Trajectory:
        """Integrate the adjoint and the gradient from zero, backward to the initial time.

        Args:
            along: A trajectory of the states alone, with its dense output.
            segments: The intervals in the time -t, so the last one of the model comes first.
            control: The tolerances and limits.
            jumps: What is added to the adjoint as each of these begins: (segments, states).
        """
        run = self._run
        # The dense output counts from the initial time, so this run must do so too.
        epoch = -float(segments.edges[-1])
        run.epoch = epoch
        run.num_pieces = len(along.step_times) - 1
        members: _Members = {
            "step_times": along.step_times,
            "dense": along.dense,
            "jumps": np.ascontiguousarray(jumps),
        }
        members |= self._segment_members(segments, segments.edges + epoch)

        no_times = np.zeros(0)
        output, peak, trough = self._integrate(np.zeros(run.size), control, no_times, members)
        return Trajectory(
            ending=Ending(run.ending),
            time=epoch - run.time,
            final=np.array(self._solution.array_r),
            output=output,
            peak=peak,
            trough=trough,
            step_times=no_times,
            dense=None,
        )

    def _segment_members(self, segments: Segments, edges: Array) -> _Members:
        """Size the struct for the segments, and return their arrays with these shifted edges."""
        run = self._run
        num_segments, num_constants = segments.table.shape
        run.num_segments = num_segments
        run.table_width = num_constants + run.num_lags + SPARE_SLOT
        table = np.zeros((num_segments, run.table_width))
        table[:, :num_constants] = segments.table
        return {
            "edges": edges,
            "edge_slopes": segments.edge_slopes,
            "table": table,
            "slots": np.ascontiguousarray(segments.slots, dtype=ctypes.c_long),
        }

    def _integrate(
        self, first: Array, control: StepControl, times: Array, members: _Members
    ) -> tuple[Array, Array, Array]:
        """Run the time loop. Returns y at the times, and each state's peak and trough."""
        run = self._run
        run.relative_tolerance = control.relative_tolerance
        run.max_steps = control.max_steps
        run.stiff_steps = control.stiff_steps
        run.num_outputs = len(times)

        # If there is no segment, every output is the first value.
        output = np.tile(first, (len(times), 1))
        peak = np.abs(first[: run.num_states])
        trough = np.full(run.num_states, np.inf)
        members = members | {
            "absolute_tolerances": np.ascontiguousarray(control.absolute_tolerances),
            "output_times": times,
            "output": output,
            "peak": peak,
            "least": np.full(run.num_states, np.inf),
            "trough": trough,
        }
        self._bind(members)

        edges = members["edges"]
        assert edges is not None
        self._reset_stepper(first, control, span=edges[-1] - edges[0])
        _check(self._library.integrate(ctypes.byref(run)))
        return output, peak, trough

    def _reset_stepper(self, first: Array, control: StepControl, span: float) -> None:
        self._solution.setArray(first)
        self._absolute_tolerances.setArray(control.absolute_tolerances)
        self._ts.setTolerances(control.relative_tolerance, self._absolute_tolerances)
        self._ts.setStepLimits(_MIN_STEP, control.longest_step)
        self._ts.setStepNumber(0)
        self._ts.setTimeStep(_FIRST_STEP * span)


def _work_arrays(dimensions: Dimensions, size: int) -> _Members:
    """Allocate the work space of the struct, for a vector y of this size."""
    num_states = dimensions.states
    jacobian_width = num_states + dimensions.active + dimensions.lags
    return {
        "values": np.zeros(num_states * (1 + jacobian_width) + SPARE_SLOT),
        "lag_slopes": np.zeros(dimensions.lags * dimensions.parameters),
        "step_start": np.zeros(size),
        "velocity": np.zeros(size),
        "residual": np.zeros(size),
        "factors": np.zeros(num_states * num_states),
        "pivots": np.zeros(num_states, dtype=ctypes.c_long),
    }
