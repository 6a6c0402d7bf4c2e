"""Meshes as Gmsh, meshio and DOLFINx write them."""

import functools

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

import pdeflow as pf

from cases import WORLD, left, state_and_test, unit_mesh
from harness import ROOT, python, succeeded

PLATE = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {1, 0, 0, 2, 1};
Coherence;
Mesh.MeshSizeMax = 0.4;
Physical Surface("small", 1) = {1};
Physical Surface("all", 2) = {1, 2};
Physical Curve("left", 1) = Curve In BoundingBox{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1};
Physical Curve("seam", 7) = Curve In BoundingBox{0.9, -0.1, -0.1, 1.1, 1.1, 0.1};
Physical Curve("rim", 8) = CombinedBoundary{Surface{1, 2};};
"""

WRITE = """
import sys, gmsh
gmsh.initialize()
gmsh.open(sys.argv[1])
gmsh.model.mesh.generate(3)
gmsh.write(sys.argv[2])
"""


@functools.cache
def gmsh_failure():
    return python("-c", "import gmsh").stderr[-200:]


@pytest.fixture
def geometry(tmp_path):
    if gmsh_failure():
        pytest.skip(f"Gmsh does not load: {gmsh_failure()}")

    def write(text, meshed=False):
        (source := tmp_path / "shape.geo").write_text(text)
        if meshed:
            succeeded(python("-c", WRITE, source, tmp_path / "shape.msh"))
        return tmp_path / "shape.msh" if meshed else source

    return write


def size(measure):
    return fem.assemble_scalar(fem.form(1 * measure))


@pytest.mark.parametrize(
    "options",
    [
        None,
        "Mesh.MshFileVersion = 2.2;",
        "Mesh.MshFileVersion = 4.1;",
        "Mesh.MshFileVersion = 4.1; Mesh.Binary = 1; Mesh.ElementOrder = 2;",
        "Mesh.RecombineAll = 1; Mesh.SubdivisionAlgorithm = 1;",
    ],
)
def test_named_numbered_and_overlapping_groups(geometry, options):
    plate = pf.read_mesh(geometry(f"{PLATE}{options or ''}\n", meshed=bool(options)), WORLD)
    assert plate.mesh.geometry.dim == 2
    areas = [plate.dx("small"), plate.dx(1), plate.dx("all"), plate.dx("small", "all"), plate.dx()]
    assert list(map(size, areas)) == pytest.approx([1, 1, 3, 3, 3])
    lengths = [plate.ds("left"), plate.ds("rim"), plate.dS("seam")]
    assert list(map(size, lengths)) == pytest.approx([1, 8, 1])
    assert not mesh.compute_midpoints(plate.mesh, 1, plate.facets("left"))[:, 0].any()
    assert mesh.compute_midpoints(plate.mesh, 2, plate.cells("small"))[:, 0].max() < 1
    with pytest.raises(pf.InputError, match=r"no cell group 'left'.*available: small, all"):
        plate.dx("left")
    with pytest.raises(pf.InputError, match="'seam' lies inside the mesh, so use dS"):
        plate.ds("seam")


def test_groups_in_a_model(geometry):
    plate = pf.read_mesh(geometry(PLATE), WORLD)
    u, v = state_and_test(plate.mesh)
    flux = ufl.inner(ufl.grad(u), ufl.grad(v))
    F = flux * ufl.dx + flux * plate.dx("small") - v("+") * plate.dS("seam")
    model = pf.Steady(F, u, bcs=pf.Dirichlet(u.function_space, 1.0, plate.facets("left")))
    [found] = pf.Problem(pf.Observation(model, u, plate.dx("small"))).predict()
    assert found == pytest.approx([1.25])


def test_a_curved_solid_without_groups(geometry):
    text = 'SetFactory("OpenCASCADE");\nSphere(1) = {0, 0, 0, 1};\n'
    ball = pf.read_mesh(geometry(f"{text}Mesh.MeshSizeMax = 0.5; Mesh.ElementOrder = 2;\n"), WORLD)
    assert size(ball.dx()) == pytest.approx(4 * np.pi / 3, rel=2e-3)
    u, v = state_and_test(ball.mesh, ("Lagrange", 2))
    model = pf.Steady((u - ufl.SpatialCoordinate(ball.mesh)[0]) * v * ufl.dx, u)
    points = np.random.default_rng(0).normal(size=(40, 3))
    points *= 0.99 / np.linalg.norm(points, axis=1, keepdims=True)
    [found] = pf.Problem(pf.Observation(model, u, pf.Points(points))).predict()
    np.testing.assert_allclose(found, points[:, 0], atol=1e-10)


def test_the_vessel_is_the_mesh_of_its_source(geometry):
    fresh = pf.read_mesh(geometry((ROOT / "meshes/vessel.geo").read_text()), WORLD)
    shipped = pf.read_mesh(ROOT / "pdeflow/examples/vessel.msh", WORLD)
    assert size(shipped.dx("vessel")) == pytest.approx(size(fresh.dx("vessel")))
    assert shipped.mesh.topology.index_map(2).size_global == pytest.approx(2170, abs=20)


def test_a_bad_geometry(geometry):
    with pytest.raises(pf.InputError, match=r"Gmsh cannot mesh.*syntax error"):
        pf.read_mesh(geometry("Point(1) = {0, 0;\n"), WORLD)


@pytest.mark.parametrize("ending", ["xdmf", "vtu", "vtk", "mesh"])
def test_meshio_formats_with_an_unused_node(tmp_path, ending):
    points = np.array([[9, 9, 9], [0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 3, 0]], dtype=float)
    cells = [("triangle", [[1, 2, 3], [1, 3, 4]]), ("line", [[1, 2]])]
    tags = {"region": [np.array([5, 6]), np.array([5])]}
    meshio.Mesh(points, cells, cell_data=tags).write(tmp_path / f"m.{ending}")
    read = pf.read_mesh(tmp_path / f"m.{ending}", WORLD)
    assert [size(read.dx(5)), size(read.dx(6)), size(read.ds(5))] == pytest.approx([1, 3, 2])


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(tmp_path, cell):
    cube = unit_mesh(3, 2, cell_type=mesh.to_type(cell))
    cube.topology.create_connectivity(2, 3)
    inlet = mesh.meshtags(cube, 2, mesh.locate_entities_boundary(cube, 2, left), 4)
    half = mesh.meshtags(cube, 3, mesh.locate_entities(cube, 3, lambda x: x[0] < 0.6), 0)
    inlet.name, half.name = "inlet", "half"
    with io.XDMFFile(WORLD, tmp_path / "cube.xdmf", "w") as file:
        file.write_mesh(cube)
        file.write_meshtags(inlet, cube.geometry)
        file.write_meshtags(half, cube.geometry)
    read = pf.read_mesh(tmp_path / "cube.xdmf", WORLD)
    measures = [read.dx(), read.dx("half"), read.dx(0), read.ds("inlet"), read.ds(4)]
    assert list(map(size, measures)) == pytest.approx([1, 0.5, 0.5, 1, 1])


@pytest.mark.parametrize("name", ["a.msh", "a.xdmf", "a.vtu", "a.unknown"])
def test_unreadable_files(tmp_path, name):
    with pytest.raises(pf.InputError, match="no mesh file"):
        pf.read_mesh(tmp_path / name, WORLD)
    (tmp_path / name).write_bytes((ROOT / "pdeflow/examples/vessel.msh").read_bytes()[:3000])
    with pytest.raises(pf.InputError, match=f"cannot read the mesh .*{name}"):
        pf.read_mesh(tmp_path / name, WORLD)
