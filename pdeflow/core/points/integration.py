"""The integration of a compiled right-hand side, with no Python inside the time loop.

For the equation dx/dt = f(x, t; p), a run integrates one of three vectors y::

    Mode.STATE      y = x
    Mode.FORWARD    y = (x, S)               dS/dt = f_x S + f_p
    Mode.ADJOINT    y = (lambda, gradient)   -d lambda/dt = f_x^T lambda
                                             -d gradient/dt = f_p^T lambda

All of y is under error control. The time is divided into segments in which f is smooth, and the run
restarts at each edge between them, and at each root of a guard. The explicit scheme is the pair of
orders 5 and 4 of Dormand and Prince (1980), and the implicit one is BDF of order up to 5. If
there are PETSc options for a scheme, a TS takes its steps; see `c/stepper.h`.

This module prepares the arrays. The time loop and the jumps at edges are in `c/integration.c`.
"""

import ctypes

import numpy as np
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.compile.jit import load_library
from pdeflow.core.compile.pointwise import SPARE_SLOT
from pdeflow.core.compile.structs import Struct
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.points.elimination import elimination_plan, solves_per_factorization
from pdeflow.core.points.guards import GuardedEquation
from pdeflow.core.points.run import (
    NODES,
    Dimensions,
    Ending,
    Mode,
    Past,
    Schedule,
    Segments,
    StepControl,
    Trajectory,
)
from pdeflow.core.points.run_struct import EventsStruct, RunStruct, SparseLUStruct
from pdeflow.core.symbolic.jacobian import Jacobian

# PETSc's own lower limit on the step would depend on the unit of time. The time loop has a
# relative one instead.
_MIN_STEP = 1e-300

# The first step, as a part of the whole time. It errs on the short side, since steps grow fast.
_FIRST_STEP = 1e-6

# Kept factors need a few more Newton steps, so they pay if making them takes this many solves.
_DEAR_FACTORIZATION = 3

# NUM_KEPT of `c/run.h`.
_NUM_KEPT = 7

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

# The members in which a run notes the sizes of the states.
_SIZE_MEMBERS = ("peak", "trough", "threshold", "least")


def _check(error_code: int) -> None:
    """Raise the error of PETSc's that a C function has passed on, if there is one."""
    if error_code:
        raise PETSc.Error(error_code)


class Integration:
    """The work space for one mode and one scheme, which serves any number of runs.

    Nothing here is collective, once `equation` is compiled.

    Args:
        equation: The right-hand side and the events.
        dimensions: Their sizes.
        mode: What is integrated. `Mode.ADJOINT` goes with `adjoint`, and the others with `forward`.
        implicit: Whether the scheme is the implicit one.
        options: PETSc options. If there are any, they configure a TS that starts as that scheme.
    """

    def __init__(
        self,
        equation: GuardedEquation,
        dimensions: Dimensions,
        mode: Mode,
        implicit: bool,
        options: SolverOptions,
    ) -> None:
        self._library = load_library("integration.c", with_petsc=True)
        size = dimensions.vector_size(mode)
        function = equation.rates
        self._y = np.zeros(size)
        self._solution = PETSc.Vec().createWithArray(self._y, comm=PETSc.COMM_SELF)
        self._tolerances = np.zeros(size)
        self._sizes = np.zeros((len(_SIZE_MEMBERS), dimensions.states))
        self._step_times = np.zeros(0)
        self._struct = Struct(
            RunStruct(),
            value=function.value_kernel,
            derivatives=function.jacobian_kernel,
            check_signals=ctypes.cast(ctypes.pythonapi.PyErr_CheckSignals, ctypes.c_void_p),
            mode=mode,
            is_implicit=implicit,
            num_states=dimensions.states,
            num_active=dimensions.active,
            num_lags=dimensions.lags,
            num_parameters=dimensions.parameters,
            size=size,
            solution=self._solution.handle,
            whole_tolerances=self._tolerances,
            **dict(zip(_SIZE_MEMBERS, self._sizes, strict=True)),
            **_work_arrays(dimensions, function.jacobian, size),
        )
        self._run = self._struct.instance
        self._equation = equation  # whose kernels for the events must outlive their struct
        self._events = Struct(EventsStruct(), trapped_at=np.nan)
        if not equation.is_smooth:
            arrays = equation.event_arrays(dimensions.parameters, size)
            self._events = Struct(EventsStruct(), **equation.event_numbers(), **arrays)
            self._struct.set(events=self._events)
        self._room_in_table = self._events.instance.num_guards + dimensions.lags + SPARE_SLOT

        if implicit:
            self._plan_factors(function.jacobian)
        self._ts: PETSc.TS | None = None
        if options.defaults or options.given():
            self._ts = self._make_ts(implicit, options)

    def _plan_factors(self, jacobian: Jacobian) -> None:
        plan = elimination_plan(jacobian)
        if plan is not None:
            self._struct.set(sparse=Struct(SparseLUStruct(), **plan))
        # The other modes solve their linear equations in one step, which takes fresh factors.
        is_dear = solves_per_factorization(plan, self._run.num_states) > _DEAR_FACTORIZATION
        self._run.keeps_factors = is_dear and self._run.mode == Mode.STATE

    def _make_ts(self, implicit: bool, options: SolverOptions) -> PETSc.TS:
        self._work = self._solution.duplicate()
        self._absolute_tolerances = self._solution.duplicate()
        ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setSolution(self._solution)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setErrorIfStepFails(False)
        self._run.ts = ts.handle
        self._run.work = self._work.handle

        if implicit:
            self._attach_implicit(ts.getSNES())
        else:
            _check(self._library.attach_explicit(ctypes.byref(self._run)))
        scheme_options = _IMPLICIT_OPTIONS if implicit else _EXPLICIT_OPTIONS
        options.with_defaults(**scheme_options, **_COMMON_OPTIONS).configure(ts)
        return ts

    def _attach_implicit(self, snes: PETSc.SNES) -> None:
        run = self._run
        snes.setType("shell")
        # The TS insists on a matrix, and this kind takes no memory.
        self._matrix = PETSc.Mat().createConstantDiagonal(len(self._y), 1.0, comm=PETSc.COMM_SELF)
        run.matrix = self._matrix.handle
        _check(self._library.attach_implicit(ctypes.byref(run), ctypes.c_void_p(snes.handle)))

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
        step_times = self._room_for_times(num_history + control.max_steps + 1)
        step_times[0] = 0.0
        dense = None
        if record or past is not None:
            # Memory that no step writes to is never touched.
            dense = np.empty((num_history + control.max_steps, len(NODES), len(first)))
            self._struct.set(dense=dense)
            if past is not None:
                self._set_past(past, dense)
        self._set_segments(segments, segments.edges - epoch)

        output = self._integrate(first, control, times - epoch)

        # Copies, so that a trajectory does not keep the unused room alive.
        recorded = None
        if record and dense is not None:
            recorded = dense[num_history : run.num_pieces].copy()
        own_times = step_times[num_history : run.num_pieces + 1].copy()
        return self._trajectory(epoch + run.time, output, own_times, recorded)

    def _room_for_times(self, count: int) -> Array:
        """Return the array for the ends of the steps, with at least so many entries."""
        if len(self._step_times) < count:
            self._step_times = np.empty(count)
            self._struct.set(step_times=self._step_times)
        return self._step_times

    def _set_past(self, past: Past, dense: Array) -> None:
        """Point the struct to the lags, and begin the dense output with the history."""
        self._step_times[: len(past.times)] = past.times
        dense[: len(past.history)] = past.history[..., : dense.shape[-1]]
        self._struct.set(
            lagged=np.ascontiguousarray(past.lagged, dtype=ctypes.c_long),
            delays=np.ascontiguousarray(past.delays),
            delay_slopes=np.ascontiguousarray(past.delay_slopes),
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
        self._struct.set(
            step_times=along.step_times, dense=along.dense, jumps=np.ascontiguousarray(jumps)
        )
        self._set_segments(segments, segments.edges + epoch)

        no_times = np.zeros(0)
        output = self._integrate(np.zeros(run.size), control, no_times)
        return self._trajectory(epoch - run.time, output, no_times, dense=None)

    def _set_segments(self, segments: Segments, edges: Array) -> None:
        """Point the struct to the segments, with these shifted edges."""
        run = self._run
        num_segments, num_constants = segments.table.shape
        run.num_segments = num_segments
        run.table_width = num_constants + self._room_in_table
        run.next_step = _FIRST_STEP * (edges[-1] - edges[0])
        table = np.zeros((num_segments, run.table_width))
        table[:, :num_constants] = segments.table
        self._struct.set(
            edges=edges,
            edge_slopes=segments.edge_slopes,
            table=table,
            slots=np.ascontiguousarray(segments.slots, dtype=ctypes.c_long),
        )
        self._events.instance.num_due = 0
        if segments.schedule is not None:
            self._set_schedule(segments.schedule)

    def _set_schedule(self, schedule: Schedule) -> None:
        self._events.set(
            num_due=len(schedule.events),
            due_segments=np.ascontiguousarray(schedule.segments, dtype=ctypes.c_long),
            due_events=np.ascontiguousarray(schedule.events, dtype=ctypes.c_long),
            due_slopes=np.ascontiguousarray(schedule.slopes),
        )

    def _integrate(self, first: Array, control: StepControl, times: Array) -> Array:
        """Run the loop, and return y at the times."""
        run = self._run
        run.relative_tolerance = control.relative_tolerance
        run.longest_step = control.longest_step
        run.max_steps = control.max_steps
        run.stiff_steps = control.stiff_steps
        run.num_outputs = len(times)
        self._y[:] = first
        self._tolerances[:] = control.absolute_tolerances
        output = np.empty((len(times), len(first)))
        self._struct.set(output_times=times, output=output)
        if self._ts is not None:
            self._reset(self._ts, control)
        try:
            _check(self._library.integrate(ctypes.byref(run)))
        finally:
            self._struct.set(output=None, dense=None)  # or it would keep these large arrays alive
        return output

    def _reset(self, ts: PETSc.TS, control: StepControl) -> None:
        self._absolute_tolerances.setArray(control.absolute_tolerances)
        ts.setTolerances(control.relative_tolerance, self._absolute_tolerances)
        ts.setStepLimits(_MIN_STEP, control.longest_step)
        ts.setStepNumber(0)
        ts.setTimeStep(self._run.next_step)

    def _trajectory(
        self, time: float, output: Array, step_times: Array, dense: Array | None
    ) -> Trajectory:
        """Return the result of the last run, which has ended at a time of the model."""
        sizes = self._sizes.copy()
        events = self._events.instance
        return Trajectory(
            ending=Ending(self._run.ending),
            time=time,
            final=self._y.copy(),
            output=output,
            peak=sizes[0],
            trough=sizes[1],
            threshold=sizes[2],
            step_times=step_times,
            dense=dense,
            culprit=events.culprit,
            trapped_at=self._run.epoch + events.trapped_at,
        )


def _work_arrays(dimensions: Dimensions, jacobian: Jacobian, size: int) -> dict[str, np.ndarray]:
    """Allocate the arrays of the struct that serve every run, for a vector y of this size."""
    num_states = dimensions.states
    return {
        "row_starts": np.array(jacobian.row_starts, dtype=ctypes.c_long),
        "columns": np.array(jacobian.columns, dtype=ctypes.c_long),
        "column_of": np.zeros(dimensions.parameters, dtype=ctypes.c_long),
        "absolute_tolerances": np.zeros(size),
        "values": np.zeros(num_states + len(jacobian.entries) + SPARE_SLOT),
        "lag_rates": np.zeros(dimensions.lags),
        "lag_slopes": np.zeros(dimensions.lags * dimensions.parameters),
        "step_start": np.zeros(size),
        "velocity": np.zeros(size),
        "residual": np.zeros(size),
        "kept": np.zeros(_NUM_KEPT * size),
        "prediction": np.zeros(size),
        "weights": np.zeros(size),
        "factored": np.zeros(len(jacobian.entries)),
        "factors": np.zeros(num_states * num_states),
        "pivots": np.zeros(num_states, dtype=ctypes.c_long),
    }
