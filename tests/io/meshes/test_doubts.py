"""Warnings of solids without their inside and of parts that are not joined, and no false ones."""

import itertools

import meshio
import numpy as np
import pytest
from dolfinx import io, mesh
from scipy.spatial import ConvexHull, Delaunay

from pdeflow.errors import ProblemWarning
from pdeflow.io.files import recorded_doubts

from cases import WORLD

CUBE = np.array(list(itertools.product([0.0, 1.0], repeat=3)))
SIMPLICES = {2: "line", 3: "triangle", 4: "tetra"}


def block(dimension, divisions, shift=0.0, scale=1.0):
    """The points and the simplices of a square or a cube."""
    lattice = np.array(list(itertools.product(range(divisions + 1), repeat=dimension)))
    strides = (divisions + 1) ** np.arange(dimension)[::-1]
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(strides)]
    origins = np.flatnonzero((lattice < divisions).all(axis=1))
    return lattice / divisions * scale + shift, np.vstack([origins[:, None] + p for p in paths])


def together(first, second):
    return np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])])


def sphere():
    points = np.random.default_rng(0).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, ConvexHull(points).simplices


def slit():
    points, cells = block(2, 2)
    mouth = 1  # The node at (0, 0.5)
    is_above = points[cells].mean(axis=1)[:, 1:] > 0.5
    cells = np.where(is_above & (cells == mouth), len(points), cells)
    return np.vstack([points, points[mouth]]), cells


def scattered(dimension):
    points = np.random.default_rng(1).random((300, dimension))
    points = np.vstack([points * 0.9 + 0.05, np.unique(CUBE[:, :dimension], axis=0)])
    return points, Delaunay(points).simplices


def tilted():
    points, cells = block(2, 3)
    return np.column_stack([points, points.sum(axis=1)]), cells


@pytest.fixture
def read_simplices(read, tmp_path):
    def write_and_read(points, cells):
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        meshio.Mesh(points, [(SIMPLICES[cells.shape[1]], cells)]).write(tmp_path / "m.vtu")
        return read("m.vtu")

    return write_and_read


UNJOINED = {
    "lines": together(block(1, 2), block(1, 2, 1)),
    "duplicate nodes": together(block(2, 2), block(2, 2, [1, 0])),
    "no node in common": together(block(2, 2), block(2, 3, [1, 0.11], 0.7)),
    "solids": together(block(3, 2), block(3, 3, [1, 0.11, 0.13], 0.7)),
    "one within the other": together(block(2, 8), block(2, 1, 0.41, 0.02)),
    "micrometres": together(block(2, 2, 0, 1e-6), block(2, 2, [1e-6, 0], 1e-6)),
}


@pytest.mark.parametrize("name", UNJOINED)
def test_parts_that_touch_but_share_no_nodes(read_simplices, name):
    with pytest.warns(ProblemWarning, match="2 pieces.*share no nodes.*BooleanFragments"):
        read_simplices(*UNJOINED[name])


def test_a_seam_within_one_piece(read_simplices):
    with pytest.warns(ProblemWarning, match=r"as at \(0, 0\.5\).*unless that is a crack"):
        read_simplices(*slit())


def test_a_doubt_is_kept_for_the_fit(read_simplices):
    with recorded_doubts() as doubts, pytest.warns(ProblemWarning) as issued:
        read_simplices(*slit())
    assert doubts == [str(warning.message) for warning in issued]


def test_the_surface_of_a_box(read_simplices):
    with pytest.warns(ProblemWarning, match="3-D model without its volume.*Physical Volume"):
        read_simplices(CUBE, ConvexHull(CUBE).simplices)


@pytest.mark.parametrize(
    ("counts", "message"), [("0 0 1 1", "3-D model without its volume"), ("0 0 1 0", None)]
)
def test_gmsh_states_the_dimension_of_its_model(read, counts, message):
    volume = "1 0 0 0 1 1 1 0 1 1\n" if message else ""
    text = f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Entities\n{counts}\n1 0 0 0 6 6 0 1 4 0\n{volume}$EndEntities
$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 0\n6 0 0\n0 6 0\n$EndNodes
$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements\n"""
    if message is None:
        assert read("m.msh", text).cells(4) == [(2, 2)]
        return
    with pytest.warns(ProblemWarning, match=message):
        read("m.msh", text)


ORDINARY = {
    "a narrow gap": together(block(2, 2), block(2, 2, [1.001, 0])),
    "a thin layer": block(3, 3, 0, [1, 1, 1e-6]),
    "far from the origin": block(2, 5, 5e6),
    "scattered triangles": scattered(2),
    "scattered tetrahedra": scattered(3),
    "a membrane": sphere(),
    "a tilted plane": tilted(),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_meshes_are_not_doubted(read_simplices, name):
    points, cells = ORDINARY[name]
    assert len(read_simplices(points, cells).cells()) == len(cells)


def test_facets_of_a_group_that_are_on_no_cell(read):
    text = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n4\n1 0 0 0\n2 6 0 0\n3 0 6 0\n4 12 0 0\n$EndNodes
$Elements\n3\n1 1 2 7 1 1 2\n2 1 2 7 1 2 4\n3 2 2 8 1 1 2 3\n$EndElements\n"""
    with pytest.warns(ProblemWarning, match="group 7 that are not on the mesh: 1 of 2"):
        assert read("m.msh", text).facets(7) == [(3, 0)]


def test_the_tags_of_a_second_mesh_are_not_applied_to_the_first(read, tmp_path):
    with io.XDMFFile(WORLD, tmp_path / "m.xdmf", "w") as file:
        for name, width in (("a", 2.0), ("b", 4.0)):
            domain = mesh.create_rectangle(WORLD, [(0, 0), (width, 2)], (1, 1))
            domain.name = name
            domain.topology.create_connectivity(1, 2)
            side = 0 if name == "a" else width
            facets = mesh.locate_entities_boundary(domain, 1, lambda x, side=side: x[0] == side)
            tags = mesh.meshtags(domain, 1, facets, 1)
            tags.name = f"facets of {name}"
            file.write_mesh(domain)
            file.write_meshtags(
                tags, domain.geometry, f"/Xdmf/Domain/Grid[@Name='{name}']/Geometry"
            )
    with pytest.warns(ProblemWarning, match="several meshes"):
        assert read("m.xdmf").facets(1) == [(0, 1)]
