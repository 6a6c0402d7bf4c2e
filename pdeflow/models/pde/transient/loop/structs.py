"""The structs of the compiled time loop. The C files document their members."""

import ctypes
from typing import ClassVar


class PatternStruct(ctypes.Structure):
    """The struct `Pattern` of `c/sparse_matrix.h`."""

    __slots__ = ()
    _fields_: ClassVar = [
        ("size", ctypes.c_long),
        ("num_entries", ctypes.c_long),
        ("row_starts", ctypes.c_void_p),
        ("columns", ctypes.c_void_p),
    ]


class SplitFormStruct(ctypes.Structure):
    """The struct `SplitForm` of `c/split_form.h`."""

    __slots__ = ()
    _fields_: ClassVar = [
        ("pattern", ctypes.c_void_p),
        ("num_factors", ctypes.c_long),
        ("num_matrices", ctypes.c_long),
        ("num_symbols", ctypes.c_long),
        ("factor_kernel", ctypes.c_void_p),
        ("factors", ctypes.c_void_p),
        ("matrices", ctypes.c_void_p),
        ("vectors", ctypes.c_void_p),
        ("remainder", ctypes.c_void_p),
        ("jacobian", ctypes.c_void_p),
        ("tangent", ctypes.c_void_p),
        ("gradient", ctypes.c_void_p),
        ("unsplit", ctypes.c_void_p),
    ]


class StageEquationStruct(ctypes.Structure):
    """The struct `StageEquation` of `c/stage_equation.h`."""

    __slots__ = ()
    _fields_: ClassVar = [
        ("pattern", ctypes.c_void_p),
        ("form", ctypes.c_void_p),
        ("mass", ctypes.c_void_p),
        ("lu", ctypes.c_void_p),
        ("is_linear", ctypes.c_long),
        ("num_fields", ctypes.c_long),
        ("fields", ctypes.c_void_p),
        ("num_dirichlet", ctypes.c_long),
        ("dirichlet", ctypes.c_void_p),
        ("random_factors", ctypes.c_void_p),
        ("variables", ctypes.c_void_p),
        ("num_numbers", ctypes.c_long),
        ("num_field_entries", ctypes.c_long),
        ("direction", ctypes.c_void_p),
        ("state", ctypes.c_void_p),
        ("weights", ctypes.c_void_p),
        ("holds_state", ctypes.c_long),
        ("in_jacobian", ctypes.c_void_p),
        ("capacity", ctypes.c_long),
        ("num_factored", ctypes.c_long),
        ("keys", ctypes.c_void_p),
        ("kept", ctypes.c_void_p),
        ("outgrows", ctypes.c_void_p),
        ("shift", ctypes.c_double),
        ("boundary", ctypes.c_void_p),
        ("place", ctypes.c_long),
        ("tries_chords", ctypes.c_long),
        ("mass_matrix", ctypes.c_void_p),
        ("stiffness", ctypes.c_void_p),
        ("jacobian", ctypes.c_void_p),
        ("anchor", ctypes.c_void_p),
        ("work", ctypes.c_void_p),
    ]


class StepsStruct(ctypes.Structure):
    """The struct `Steps` of `c/transient.c`."""

    __slots__ = ()
    _fields_: ClassVar = [
        ("count", ctypes.c_long),
        ("first_stages", ctypes.c_void_p),
        ("shifts", ctypes.c_void_p),
        ("fractions", ctypes.c_void_p),
        ("extrapolations", ctypes.c_void_p),
        ("numbers", ctypes.c_void_p),
        ("boundary", ctypes.c_void_p),
        ("states", ctypes.c_void_p),
    ]


class DirectionsStruct(ctypes.Structure):
    """The struct `Directions` of `c/transient.c`."""

    __slots__ = ()
    _fields_: ClassVar = [
        ("count", ctypes.c_long),
        ("stride", ctypes.c_long),
        ("symbols", ctypes.c_void_p),
        ("fields", ctypes.c_void_p),
        ("boundary", ctypes.c_void_p),
    ]
