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

# One run of Gmsh writes a mesh in each form.
WRITE = """
import sys, gmsh
gmsh.initialize()
gmsh.open(sys.argv[1])
gmsh.model.mesh.generate(3)
if sys.argv[2:]:
    gmsh.model.mesh.partition(int(sys.argv[2]))
for version in (2.2, 4.1):
    for binary in (0, 1):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(f"{sys.argv[1]}-{version}-{binary}.msh")
"""

QUADS = "Mesh.RecombineAll = 1; Mesh.SubdivisionAlgorithm = 1;"
CURVED = "Mesh.ElementOrder = 2;"
INCOMPLETE = "Mesh.SecondOrderIncomplete = 1;"

# Unnamed groups that overlap, one name in two dimensions, a reversed curve and an unused centre.
DISC = """
Point(1) = {0, 0, 3}; Point(2) = {1, 0, 3}; Point(3) = {0, 1, 3}; Point(4) = {-1, 0, 3};
Point(5) = {0, -1, 3};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2};
Line(5) = {4, 2};
Curve Loop(1) = {1, 2, 5}; Plane Surface(1) = {1};
Curve Loop(2) = {3, 4, -5}; Plane Surface(2) = {2};
Mesh.MeshSizeMax = 0.25;
Physical Surface("upper half", 1) = {1};
Physical Surface(20) = {1, 2};
Physical Curve("upper half", 2) = {1, -2};
Physical Curve(21) = {1, 2, 3, 4};
Physical Point("centre") = {1};
"""


@functools.cache
def gmsh_failure():
    return python("-c", "import gmsh").stderr[-200:]


@pytest.fixture
def geometry(tmp_path):
    if gmsh_failure():
        pytest.skip(f"Gmsh does not load: {gmsh_failure()}")

    def write(text):
        (source := tmp_path / "shape.geo").write_text(f"{text}\n")
        return source

    return write


def meshed(source, *partitions):
    succeeded(python("-c", WRITE, source, *partitions))
    files = sorted(source.parent.glob("*.msh"))
    assert len(files) == 4
    return files


def size(measure):
    return fem.assemble_scalar(fem.form(1 * measure))


@pytest.mark.parametrize(
    ("options", "partitions"),
    [("", ()), (QUADS, ()), ("Mesh.FirstNodeTag = 2000000000;", ()), ("", (3,))],
)
def test_named_numbered_and_overlapping_groups(geometry, options, partitions):
    for file in meshed(geometry(PLATE + options), *partitions):
        check_plate(pf.read_mesh(file, WORLD))


def check_plate(plate):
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


@pytest.mark.parametrize("options", ["", QUADS, QUADS + INCOMPLETE])
def test_curved_cells(geometry, options, tmp_path):
    np.save(tmp_path / "quadrant.npy", [[1]])
    for file in meshed(geometry(DISC + CURVED + options)):
        disc = pf.read_mesh(file, WORLD)
        assert disc.mesh.geometry.dim == 2
        quadrant = pf.read_image(tmp_path / "quadrant.npy", 2).region(disc.mesh)
        measures = [disc.dx("upper half"), disc.dx(20), disc.ds("upper half"), disc.ds(21)]
        sizes = [*map(size, measures), size(quadrant * disc.dx())]
        assert sizes == pytest.approx(np.pi * np.array([0.5, 1, 1, 2, 0.25]), rel=5e-5)


@pytest.mark.parametrize("options", ["", INCOMPLETE])
def test_curved_hexahedra(geometry, options):
    tower = f"{DISC}Extrude {{0, 0, 2}} {{Surface{{1}}; Layers{{2}}; Recombine;}}\n"
    groups = "Physical Volume(1) = {1}; Physical Surface(30) = Boundary{Volume{1};};"
    hexahedra = "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 3;"
    for file in meshed(geometry(tower + groups + hexahedra + CURVED + options)):
        with pytest.warns(UserWarning, match="not on the mesh"):  # the other half of the disc
            half = pf.read_mesh(file, WORLD)
        sizes = list(map(size, [half.dx(1), half.ds(), half.ds(30)]))
        assert sizes == pytest.approx([np.pi, 3 * np.pi + 4, 3 * np.pi + 4], rel=5e-5)


def test_all_elements_saved_and_only_some_in_groups(geometry):
    some = DISC.replace("Physical Surface(20) = {1, 2};", "")
    files = meshed(geometry(f"{some}{CURVED}Mesh.SaveAll = 1;"))
    discs = [pf.read_mesh(file, WORLD) for file in files]
    assert [size(disc.dx()) for disc in discs] == pytest.approx([np.pi] * 4, rel=5e-5)
    for disc in discs[2:]:
        sizes = size(disc.dx("upper half")), size(disc.ds(21))
        assert sizes == pytest.approx([np.pi / 2, 2 * np.pi], rel=5e-5)
    with pytest.raises(pf.InputError, match="there are none"):  # version 2.2 loses them
        discs[0].dx("upper half")


def test_no_groups_and_files_that_are_cut_short(geometry):
    for file in meshed(geometry(PLATE.partition("Physical")[0])):
        plate = pf.read_mesh(file, WORLD)
        assert [size(plate.dx()), size(plate.ds())] == pytest.approx([3, 8])
        whole = file.read_bytes()
        for length in range(0, len(whole) - 20, 97):
            file.write_bytes(whole[:length])
            with pytest.raises(pf.InputError, match="cannot read the mesh"):
                pf.read_mesh(file, WORLD)


def test_parametric_nodes_and_windows_line_ends(geometry):
    *_, text, binary = meshed(geometry(f"{PLATE}Mesh.SaveParametric = 1;"))
    text.write_bytes(text.read_bytes().replace(b"\n", b"\r\n"))
    check_plate(pf.read_mesh(text, WORLD))
    check_plate(pf.read_mesh(binary, WORLD))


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


def test_without_gmsh_a_geometry_is_refused_with_the_remedies(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise ModuleNotFoundError('No module named gmsh')")
    (tmp_path / "shape.geo").write_text("Point(1) = {0, 0, 0};\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(pf.InputError, match=r"python-gmsh from conda-forge.*\.msh file"):
        pf.read_mesh(tmp_path / "shape.geo", WORLD)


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


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        *((each, {}) for each in ("xdmf", "vtu", "vtk", "inp", "med")),
        ("xdmf", {"data_format": "XML"}),
        ("vtu", {"binary": False}),
        ("vtk", {"binary": False}),
        ("msh", {"file_format": "gmsh22"}),
        ("msh", {"file_format": "gmsh"}),
    ],
)
@pytest.mark.parametrize("kind", ["triangle6", "quad8"])
def test_meshio_formats_with_a_parabolic_edge(tmp_path, ending, options, kind):
    corners = np.array([[0, 0, 7], [1, 0, 7], [1, 1, 7], [0, 1, 7]][: 3 + (kind == "quad8")], float)
    points = np.vstack([corners, (corners + np.roll(corners, -1, axis=0)) / 2])
    points[len(corners), 1] = -0.15
    meshio.Mesh(points, [(kind, [range(len(points))])]).write(tmp_path / f"m.{ending}", **options)
    read = pf.read_mesh(tmp_path / f"m.{ending}", WORLD)
    assert size(read.dx()) == pytest.approx((len(corners) - 2) / 2 + 2 / 3 * 0.15)


@pytest.mark.parametrize(
    "ending", ["stl", "ply", "off", "obj", "xml", "inp", "bdf", "meshb", "msh"]
)
def test_formats_without_groups(tmp_path, ending):
    points = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 3, 0]], dtype=float)
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])]).write(tmp_path / f"m.{ending}")
    read = pf.read_mesh(tmp_path / f"m.{ending}", WORLD)
    assert [size(read.dx()), size(read.ds())] == pytest.approx([4, 6 + np.sqrt(8)])


@pytest.mark.parametrize("ending", ["ply", "off", "msh", "mdpa", "dat"])
def test_meshio_does_not_read_past_the_end(tmp_path, ending):
    path = tmp_path / f"m.{ending}"
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(path)
    assert size(pf.read_mesh(path, WORLD).dx()) == pytest.approx(np.sqrt(3) / 2)
    whole = path.read_bytes()
    for length in range(0, len(whole) // 2, 3):
        path.write_bytes(whole[:length])
        with pytest.raises(pf.InputError, match=path.name):
            pf.read_mesh(path, WORLD)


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


@pytest.mark.parametrize("name", ["a.msh", "a.inp", "a.xml", "a.vtk"])
def test_an_empty_file(read, name):
    with pytest.raises(pf.InputError, match="it is empty"):
        read(name, "")
