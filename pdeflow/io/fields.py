"""Writes states as VTK files, which ParaView opens, or for a point mesh as a table."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.io import VTKFile

from pdeflow.core.arrays import Array
from pdeflow.core.parallel import on_root
from pdeflow.core.space import Space


def _harmless(name: str) -> str:
    """The user's name for a function, fit for a file name, XML and a spreadsheet."""
    return re.sub(r"\W", "_", name, flags=re.ASCII)


def write_rows(folder: Path, name: str, comm: MPI.Comm, rows: Array) -> Path:
    """Write each rank's rows of (experiment, time, components) as one CSV file. Collective."""
    path, parts = folder / f"{_harmless(name)}.csv", comm.gather(rows)
    header = ["experiment", "t", *(f"{path.stem}_{index}" for index in range(rows.shape[1] - 2))]

    def write() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, np.vstack(parts or []), "%.15g", ",", header=",".join(header), comments="")

    on_root(comm, write)
    return path


def write_states(
    folder: Path, name: str, space: Space, states: Iterable[tuple[float, Array]]
) -> list[Path]:
    """Write (time, state) pairs, with one .pvd file for each field of a mixed space. Collective."""
    state, files = fem.Function(space.V), {}
    with ExitStack() as stack:
        for time, values in states:
            space.write(state, values)
            for field in visible_parts(state, _harmless(name)):
                path = folder / f"{field.name}.pvd"
                if path not in files:
                    files[path] = stack.enter_context(VTKFile(space.comm, path, "w"))
                files[path].write_function(field, time)
    return list(files)


def visible_parts(function: fem.Function, name: str) -> Iterator[fem.Function]:
    """The parts of a function, each in a space that VTK can show."""
    V, element = function.function_space, function.ufl_element()
    if element.is_mixed:
        for index in range(V.num_sub_spaces):
            yield from visible_parts(function.sub(index).collapse(), f"{name}_{index}")
        return
    degree, shape = element.embedded_superdegree, tuple(V.value_shape)
    if element.family_name == "P" and degree <= 2 and not element.is_symmetric:
        shown = function
    else:
        shown = fem.Function(fem.functionspace(V.mesh, ("DG", min(max(degree, 1), 2), shape)))
        shown.interpolate(function)
    shown.name = name
    yield shown
