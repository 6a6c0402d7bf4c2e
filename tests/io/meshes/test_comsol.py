"""The text files of COMSOL."""

import pytest
import ufl
from dolfinx import fem

import pdeflow as pf

HEAD = "# Created by COMSOL\n0 1\n{0} # number of tags\n{1}{0} # number of types\n{2}"

# Quadrilaterals list their vertices row by row. Domains count from 1, and boundaries from 0.
MESH = """0 0 1
4 Mesh # class
4 # version
2 # sdim
6 # number of mesh vertices
0 # lowest mesh vertex index
0 0\n2 0\n4 0\n0 2\n2 2\n4 2
2 # number of element types
3 edg # type name
2 # number of vertices per element
2 # number of elements
0 3\n2 5
2 # number of geometric entity indices
0\n6
4 quad # type name
4\n2
0 1 3 4\n1 2 4 5
2\n1\n2
"""


def document(*objects):
    count = len(objects)
    return HEAD.format(count, "5 mesh1\n" * count, "3 obj\n" * count) + "".join(objects)


def selection(label, dimension, index):
    return (
        f"0 0 1\n9 Selection\n0\n{len(label)} {label} # Label\n5 mesh1\n{dimension}\n1\n{index}\n"
    )


def area(model):
    return fem.assemble_scalar(fem.form(1 * ufl.dx(model.grouped.mesh)))


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_groups_have_the_numbers_and_the_labels_that_comsol_shows(read, line_end):
    text = document(MESH, selection("Wärme #2", 2, 2), selection("outlet", 1, 6))
    strip = read("m.mphtxt", text.replace("\n", line_end))
    assert strip.cells(2) == strip.cells("Wärme #2") == [(3, 1)]
    assert strip.facets(1) == [(0, 1)]
    assert strip.facets(7) == strip.facets("outlet") == [(4, 1)]
    assert area(strip) == pytest.approx(8)


def test_an_older_file_with_a_curved_triangle(read):
    triangle = """0 0 1\n4 Mesh\n2\n2\n6\n1\n0 0\n1 0\n0 1\n0.5 -0.15\n0 0.5\n0.5 0.5
1\n4 tri2\n6\n1\n1 2 3 4 5 6
6 # number of parameter values per element\n0 # number of parameters
1\n3
0 # number of up/down pairs
"""
    model = read("m.mphtxt", document(triangle))
    assert len(model.cells(3)) == 1
    assert area(model) == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.mphtxt", document("0 0 1\n5 Geom2\n"), "export the mesh, not the geometry"),
        ("m.mphtxt", document(MESH, MESH), "export one mesh alone"),
        ("m.mphtxt", document(MESH)[:-4], "cut short"),
        ("m.mphbin", "\0", r"export the mesh as text \(\.mphtxt\)"),
    ],
    ids=range(4),
)
def test_other_files_are_refused_with_the_remedy(read, name, text, message):
    with pytest.raises(pf.InputError, match=message):
        read(name, text)
