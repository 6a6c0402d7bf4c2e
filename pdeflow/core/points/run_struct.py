"""The structs through which Python hands an integration to C."""

import ctypes
from typing import ClassVar


class RunStruct(ctypes.Structure):
    """The members of `Run` in their order. `c/run.h` documents them."""

    __slots__ = ()  # or ctypes would accept a misspelt member, and C would never see its value
    _fields_: ClassVar = [
        # The equation
        ("value", ctypes.c_void_p),
        ("derivatives", ctypes.c_void_p),
        ("row_starts", ctypes.c_void_p),
        ("columns", ctypes.c_void_p),
        ("events", ctypes.c_void_p),
        ("check_signals", ctypes.c_void_p),
        ("mode", ctypes.c_long),
        ("num_states", ctypes.c_long),
        ("num_active", ctypes.c_long),
        ("num_lags", ctypes.c_long),
        ("num_parameters", ctypes.c_long),
        # The layout of y
        ("size", ctypes.c_long),
        ("num_columns", ctypes.c_long),
        ("column_of", ctypes.c_void_p),
        ("has_woken", ctypes.c_long),
        # PETSc's objects
        ("ts", ctypes.c_void_p),
        ("solution", ctypes.c_void_p),
        ("work", ctypes.c_void_p),
        ("matrix", ctypes.c_void_p),
        # The segments
        ("epoch", ctypes.c_double),
        ("num_segments", ctypes.c_long),
        ("table_width", ctypes.c_long),
        ("edges", ctypes.c_void_p),
        ("edge_slopes", ctypes.c_void_p),
        ("table", ctypes.c_void_p),
        ("slots", ctypes.c_void_p),
        ("jumps", ctypes.c_void_p),
        # The lags
        ("lagged", ctypes.c_void_p),
        ("delays", ctypes.c_void_p),
        ("delay_slopes", ctypes.c_void_p),
        # Step control
        ("relative_tolerance", ctypes.c_double),
        ("whole_tolerances", ctypes.c_void_p),
        ("absolute_tolerances", ctypes.c_void_p),
        ("longest_step", ctypes.c_double),
        ("max_steps", ctypes.c_long),
        ("stiff_steps", ctypes.c_long),
        # Results
        ("ending", ctypes.c_long),
        ("num_factorizations", ctypes.c_long),
        ("num_outputs", ctypes.c_long),
        ("output_times", ctypes.c_void_p),
        ("output", ctypes.c_void_p),
        ("peak", ctypes.c_void_p),
        ("least", ctypes.c_void_p),
        ("trough", ctypes.c_void_p),
        ("threshold", ctypes.c_void_p),
        # The dense output
        ("num_history", ctypes.c_long),
        ("num_pieces", ctypes.c_long),
        ("step_times", ctypes.c_void_p),
        ("dense", ctypes.c_void_p),
        # Where the run is
        ("segment", ctypes.c_long),
        ("time", ctypes.c_double),
        ("stage_time", ctypes.c_double),
        ("shift", ctypes.c_double),
        # Work space
        ("values", ctypes.c_void_p),
        ("lag_slopes", ctypes.c_void_p),
        ("lag_rates", ctypes.c_void_p),
        ("step_start", ctypes.c_void_p),
        ("velocity", ctypes.c_void_p),
        ("residual", ctypes.c_void_p),
        # The schemes that need no TS
        ("is_implicit", ctypes.c_long),
        ("next_step", ctypes.c_double),
        ("last_step", ctypes.c_double),
        ("bdf", ctypes.c_void_p),
        ("kept", ctypes.c_void_p),
        ("prediction", ctypes.c_void_p),
        ("weights", ctypes.c_void_p),
        # The LU factors of the stage matrix
        ("keeps_factors", ctypes.c_long),
        ("factored_shift", ctypes.c_double),
        ("factored", ctypes.c_void_p),
        ("sparse", ctypes.c_void_p),
        ("is_dense", ctypes.c_long),
        ("factors", ctypes.c_void_p),
        ("pivots", ctypes.c_void_p),
    ]


class EventsStruct(ctypes.Structure):
    """The members of `Events` in their order. `c/events.h` documents them."""

    __slots__ = ()
    _fields_: ClassVar = [
        # The kernels
        ("condition_kernel", ctypes.c_void_p),
        ("jump_kernel", ctypes.c_void_p),
        ("row_starts", ctypes.c_void_p),
        ("columns", ctypes.c_void_p),
        ("num_guards", ctypes.c_long),
        ("num_events", ctypes.c_long),
        ("num_assignments", ctypes.c_long),
        ("first_assignments", ctypes.c_void_p),
        ("targets", ctypes.c_void_p),
        ("fires_initially", ctypes.c_void_p),
        # The schedule
        ("num_due", ctypes.c_long),
        ("due_segments", ctypes.c_void_p),
        ("due_events", ctypes.c_void_p),
        ("due_slopes", ctypes.c_void_p),
        # Where the run is
        ("next_due", ctypes.c_long),
        ("culprit", ctypes.c_long),
        ("last_jump", ctypes.c_double),
        ("calm", ctypes.c_double),
        ("trapped_at", ctypes.c_double),
        ("sides", ctypes.c_void_p),
        ("bands", ctypes.c_void_p),
        ("is_true", ctypes.c_void_p),
        ("is_pending", ctypes.c_void_p),
        ("last_fired", ctypes.c_void_p),
        ("cause_slopes", ctypes.c_void_p),
        ("guard_slopes", ctypes.c_void_p),
        ("event_slopes", ctypes.c_void_p),
        ("anchors", ctypes.c_void_p),
        # Work space
        ("conditions", ctypes.c_void_p),
        ("jumps", ctypes.c_void_p),
        ("scan", ctypes.c_void_p),
        ("flow", ctypes.c_void_p),
        ("sample", ctypes.c_void_p),
    ]


class SparseLUStruct(ctypes.Structure):
    """The members of `SparseLU` in their order. `c/sparse_lu.h` documents them."""

    __slots__ = ()
    _fields_: ClassVar = [
        ("order", ctypes.c_void_p),
        ("row_starts", ctypes.c_void_p),
        ("columns", ctypes.c_void_p),
        ("diagonal", ctypes.c_void_p),
        ("places", ctypes.c_void_p),
        ("values", ctypes.c_void_p),
        ("row", ctypes.c_void_p),
    ]
