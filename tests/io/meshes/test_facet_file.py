"""Facet groups in a second file, and XDMF as legacy DOLFIN writes it."""

import meshio
import numpy as np
import pytest

import pdeflow as pf

POINTS = np.array([[0, 0, 0], [6, 0, 0], [0, 6, 0], [6, 6, 0]], dtype=float)
TRIANGLES = [[0, 1, 3], [0, 2, 3]]


def write(path, points, kind, elements, tags):
    meshio.Mesh(points, [(kind, elements)], cell_data={"name_to_read": [tags]}).write(path)


@pytest.fixture(autouse=True)
def square(tmp_path):
    write(tmp_path / "mesh.xdmf", POINTS[:, :2], "triangle", TRIANGLES, [1, 2])


@pytest.mark.parametrize(
    ("name", "points", "lines"),
    [
        ("f.xdmf", POINTS[:, :2], [[2, 0], [1, 3]]),
        ("f.xdmf", POINTS, [[2, 0], [1, 3]]),
        ("f.xdmf", POINTS[::-1], [[1, 3], [2, 0]]),
        ("f.vtu", POINTS[::-1] * (1 + 1e-7), [[1, 3], [2, 0]]),
    ],
    ids=["as in the tutorials", "z not pruned", "renumbered", "rounded"],
)
def test_facets_are_matched_to_the_mesh(read, tmp_path, name, points, lines):
    write(tmp_path / name, points, "line", lines, [5, 6])
    square = read("mesh.xdmf", facets=name)
    assert [square.facets(5), square.facets(6)] == [[(0, 3)], [(6, 3)]]
    assert square.cells(2) == [(2, 4)]


def test_a_group_of_the_second_file_replaces_its_namesake(read, tmp_path):
    cells = [("triangle", TRIANGLES), ("line", [[0, 1], [2, 3]])]
    meshio.Mesh(POINTS, cells, cell_data={"tags": [[1, 1], [5, 7]]}).write(tmp_path / "m.vtu")
    write(tmp_path / "f.xdmf", POINTS, "line", [[0, 2]], [5])
    square = read("m.vtu", facets="f.xdmf")
    assert [square.facets(5), square.facets(7)] == [[(0, 3)], [(3, 6)]]


@pytest.mark.parametrize(
    ("points", "kind", "elements", "message"),
    [
        (POINTS * 1000, "line", [[0, 1]], r"does not belong to the mesh.*\(3000, 0, 0\)"),
        (POINTS, "line", [[1, 2]], "1 of the 1 facets in its group 5 match no single facet"),
        (POINTS, "triangle", [[0, 1, 3]], "has no facet groups"),
    ],
)
def test_a_file_of_another_mesh_is_refused(read, tmp_path, points, kind, elements, message):
    write(tmp_path / "f.xdmf", points, kind, elements, [5])
    with pytest.raises(pf.InputError, match=message):
        read("mesh.xdmf", facets="f.xdmf")


def test_an_absent_file_is_refused(read):
    with pytest.raises(pf.InputError, match="no facet file"):
        read("mesh.xdmf", facets="absent.xdmf")


def dolfin_grid(topology, elements, markers, geometry):
    """DOLFIN names every grid "mesh", and does not say that its markers are integers."""
    count, width = np.shape(elements)
    return f"""<Grid Name="mesh" GridType="Uniform">
    <Topology NumberOfElements="{count}" TopologyType="{topology}" NodesPerElement="{width}">
    <DataItem Dimensions="{count} {width}" NumberType="UInt" Format="XML">
    {" ".join(map(str, np.ravel(elements)))}</DataItem></Topology>{geometry}
    <Attribute Name="f" AttributeType="Scalar" Center="Cell">
    <DataItem Dimensions="{count} 1" Format="XML">{markers}</DataItem></Attribute></Grid>"""


def test_mesh_functions_of_dolfin_in_one_file_and_in_two(read, tmp_path):
    geometry = """<Geometry GeometryType="XY">
    <DataItem Dimensions="4 2" Format="XML">0 0 6 0 0 6 6 6</DataItem></Geometry>"""
    reference = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    document = '<Xdmf Version="3.0"><Domain>{}</Domain></Xdmf>'.format
    cells = dolfin_grid("Triangle", TRIANGLES, "1 2", geometry)
    lines = ("PolyLine", [[0, 2], [1, 3]], f"5 {2**64 - 1}")
    (tmp_path / "f.xdmf").write_text(document(dolfin_grid(*lines, geometry)))
    for square in (
        read("two.xdmf", document(cells), facets="f.xdmf"),
        read("one.xdmf", document(cells + dolfin_grid(*lines, reference))),
    ):
        assert square.cells(2) == [(2, 4)]
        assert square.facets(5) == [(0, 3)]
