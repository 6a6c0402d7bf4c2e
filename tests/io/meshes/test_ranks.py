"""Meshes on two ranks: the same groups as on one, and every error on both."""

import json
import warnings
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh

import pdeflow as pf
from pdeflow.errors import ProblemWarning

from harness import python, succeeded

DIVISIONS = 6
ARM_LENGTH = 30


def write_files(folder):
    """Writes what needs no second rank."""
    square = mesh.create_unit_square(MPI.COMM_SELF, DIVISIONS, DIVISIONS)
    points = square.geometry.x
    cells = square.geometry.dofmaps[0]
    halves = 1 + (points[cells, 0].mean(axis=1) > 0.5)
    meshio.Mesh(points, [("triangle", cells)], cell_data={"t": [halves]}).write(folder / "m.xdmf")
    left = np.flatnonzero(points[:, 0] == 0)
    left = left[np.argsort(points[left, 1])]
    lines = [("line", np.column_stack([left[:-1], left[1:]]))]
    for name, scale in (("f.xdmf", 1), ("other.xdmf", 7)):
        meshio.Mesh(scale * points, lines, cell_data={"t": [[5] * DIVISIONS]}).write(folder / name)

    steps = np.arange(1, ARM_LENGTH + 1)[:, None]
    arms = [steps * [np.cos(angle), np.sin(angle), 0] for angle in (0, 1, 2, 4)]
    ends = np.arange(1, 4 * ARM_LENGTH + 1)
    starts = np.where(ends % ARM_LENGTH == 1, 0, ends - 1)
    star = meshio.Mesh(np.vstack([[0, 0, 0], *arms]), [("line", np.column_stack([starts, ends]))])
    star.write(folder / "star.vtu")

    triangle = "*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*Element, type=CPS3, elset=E\n1, 1, 2, 3\n"
    (folder / "one.inp").write_text(triangle)
    (folder / "doubted.inp").write_text(f"{triangle}*Adjust\n")
    (folder / "refused.inp").write_text(f"{triangle}*Ngen\n")


def outcome(comm, name, facets=None, cell_group=None, facet_group=None):
    """Returns the global counts of vertices, cells and the members of two groups, or an error."""
    try:
        with warnings.catch_warnings(action="error", category=ProblemWarning):
            grouped = pf.read_mesh(name, comm, facets=facets)
    except (pf.InputError, ProblemWarning) as error:
        return f"{type(error).__name__}: {error}"
    topology = grouped.mesh.topology
    counts = [topology.index_map(0).size_global, topology.index_map(topology.dim).size_global]
    for dimension, members, group in (
        (topology.dim, grouped.cells, cell_group),
        (topology.dim - 1, grouped.facets, facet_group),
    ):
        if group is not None:
            is_owned = members(group) < topology.index_map(dimension).size_local
            counts.append(comm.allreduce(int(is_owned.sum())))
    return counts


def main(comm):
    square = mesh.create_unit_square(
        comm, DIVISIONS, DIVISIONS, ghost_mode=mesh.GhostMode.shared_facet
    )
    with io.VTKFile(comm, "mesh.pvd", "w") as file:
        file.write_mesh(square)
    for name, element in {"P2": ("Lagrange", 2), "DG1": ("DG", 1)}.items():
        with io.VTKFile(comm, f"{name}.pvd", "w") as file:
            file.write_function(fem.Function(fem.functionspace(square, element)))
    comm.barrier()

    names = ["mesh.pvd", "P2.pvd", "DG1.pvd", "mesh_p1_000000.vtu", "star.vtu"]
    outcomes = {name: outcome(comm, name) for name in [*names, "doubted.inp", "refused.inp"]}
    outcomes["one.inp"] = outcome(comm, "one.inp", cell_group="E")
    for facets in ("f.xdmf", "other.xdmf", "absent.xdmf"):
        outcomes[facets] = outcome(comm, "m.xdmf", facets, cell_group=2, facet_group=5)
    Path(f"{comm.rank}.json").write_text(json.dumps(outcomes))


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    write_files(folder)
    succeeded(python(__file__, ranks=2, cwd=folder, timeout=120))
    first, second = (json.loads((folder / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    return first


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("mesh.pvd", [49, 72]),
        ("P2.pvd", [49, 72]),
        ("DG1.pvd", [49, 72]),
        ("f.xdmf", [49, 72, 36, 6]),
        ("star.vtu", [121, 120]),
        ("one.inp", [3, 1, 1]),
    ],
)
def test_each_entity_occurs_once(outcomes, name, counts):
    assert outcomes[name] == counts


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("refused.inp", "InputError", "*Ngen"),
        ("other.xdmf", "InputError", "does not belong"),
        ("absent.xdmf", "InputError", "no facet file"),
        ("doubted.inp", "ProblemWarning", "*Adjust"),
        ("mesh_p1_000000.vtu", "ProblemWarning", "only one piece"),
    ],
)
def test_both_ranks_raise(outcomes, name, kind, words):
    assert outcomes[name].startswith(kind)
    assert words in outcomes[name]


if __name__ == "__main__":
    main(MPI.COMM_WORLD)
