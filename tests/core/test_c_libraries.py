"""pdeflow's own C: Python sees its structs as they are, and the cache notices every change."""

import ctypes
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from pdeflow.core.assembly.kernels import _IntegralStruct
from pdeflow.core.compile import jit
from pdeflow.core.compile.pointwise import _PartStruct
from pdeflow.core.compile.structs import address_of
from pdeflow.core.points.recurrence import _SegmentStruct
from pdeflow.core.points.run_struct import EventsStruct, RunStruct, SparseLUStruct
from pdeflow.core.solvers import ksp, newton
from pdeflow.models.pde.transient import growth
from pdeflow.models.pde.transient.loop import structs

SOURCES = Path(jit.__file__).with_name("c")
STRUCTS = [
    ("run.h", RunStruct),
    ("kernel.h", _PartStruct),
    ("events.h", EventsStruct),
    ("sparse_lu.h", SparseLUStruct),
    ("recurrence.c", _SegmentStruct),
    ("integral.h", _IntegralStruct),
    ("sparse_matrix.h", structs.PatternStruct),
    ("split_form.h", structs.SplitFormStruct),
    ("stage_equation.h", structs.StageEquationStruct),
    ("transient.c", structs.StepsStruct),
    ("transient.c", structs.DirectionsStruct),
]


def declared_members(source, python_name):
    """The name and the type of each member of a struct in a C file; by default of the first."""
    text = re.sub(r"/\*.*?\*/", "", source.read_text(), flags=re.DOTALL)
    bodies = {name: body for body, name in re.findall(r"typedef struct \{([^}]*)\} (\w+)", text)}
    body = bodies.get(python_name.removesuffix("Struct"), next(iter(bodies.values())))
    numbers = {"long": ctypes.c_long, "double": ctypes.c_double}
    members = []
    for declaration in body.replace("(void)", "").split(";")[:-1]:
        *_, kind, name = re.findall(r"\w+", declaration)
        is_pointer = "*" in declaration or kind in ("Kernel", "Generated", "TS", "Vec", "Mat")
        members.append((name, ctypes.c_void_p if is_pointer else numbers[kind]))
    return members


@pytest.mark.parametrize(("name", "struct"), STRUCTS)
def test_a_struct_has_the_same_members_in_python_and_in_c(name, struct):
    assert struct._fields_ == declared_members(SOURCES / name, struct.__name__)


@pytest.mark.parametrize("struct", [struct for _, struct in STRUCTS])
def test_a_misspelt_member_is_refused(struct):
    with pytest.raises(AttributeError):
        struct().num_sates = 1


def test_a_change_of_the_source_or_of_any_header_names_another_library(tmp_path):
    folder = shutil.copytree(SOURCES, tmp_path / "c")
    source = folder / "integration.c"
    digests = [jit._digest(source, ["cc"], ())]
    for file in (source, *folder.glob("*.h")):
        file.write_text(file.read_text() + "\n")
        digests.append(jit._digest(source, ["cc"], ()))
    assert len(set(digests)) == len(digests)


def test_another_version_or_build_of_petsc_names_another_library(tmp_path, monkeypatch):
    petsc = tmp_path / "libpetsc.so"

    def digest():
        return jit._digest(SOURCES / "integration.c", ["cc"], [petsc])

    petsc.write_text("one build")
    first = digest()
    assert digest() == first
    petsc.write_text("another build, in its place")
    rebuilt = digest()

    class Upgraded(jit.PETSc.Sys):
        getVersionInfo = staticmethod(lambda: {"major": 4, "minor": 0})

    monkeypatch.setattr(jit.PETSc, "Sys", Upgraded)
    assert len({first, rebuilt, digest()}) == 3


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("MAX_PROBE_ERROR", ksp._ILL_CONDITIONED_PROBE_ERROR),
        ("MAX_BACKWARD_ERROR", ksp._BACKWARD_ERROR),
        ("FIELD_TOLERANCE", newton._FIELD_TOLERANCE),
        ("STAGNATION_TOLERANCE", newton._STAGNATION_TOLERANCE),
        ("SLOW_CONTRACTION", newton._SLOW_CONTRACTION),
        ("FAST_CONTRACTION", newton._FAST_CONTRACTION),
        ("MIN_RELATIVE_MASS", growth._MIN_RELATIVE_MASS),
    ],
)
def test_the_compiled_loop_has_the_thresholds_of_the_general_one(name, value):
    header = (SOURCES / "stage_equation.h").read_text()
    assert float(re.search(rf"#define {name} (\S+)", header)[1]) == value


def test_the_address_of_any_array_without_gaps():
    entries = np.arange(6.0)
    frozen = entries[2:]
    frozen.flags.writeable = False
    for array in (entries.reshape(2, 3), entries[1:], frozen, entries[:0]):
        assert address_of(array) == array.ctypes.data
    with pytest.raises(AssertionError):
        address_of(entries[::2])
