"""The input files of Abaqus: parts, instances, sets, surfaces and included files."""

import gzip
import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.errors import ProblemWarning

# Two squares side by side, whose labels are neither consecutive nor in order.
NODES = "*Node\n30, 4., 0.\n1, 0., 0.\n2, 2., 0.\n4, 0., 2.\n5, 2., 2.\n60, 4., 2.\n"
STRIP = NODES + "*Element, type=CPS4R\n7, 1, 2, 5, 4\n*Element, type=CPE4\n3, 2, 30, 60, 5\n"
LEFT = (1, 1)
RIGHT = (3, 1)

PART = f"""*Heading
** Job name: Job-1
*Part, name=Strip
{STRIP}*Elset, elset=Far
3,
*Surface, type=ELEMENT, name=End
Far, S2
*Solid Section, elset=Far, material=Steel
,
*End Part
"""

SQUARE = [(0, 0), (2, 0), (2, 2), (0, 2)]
CUBE = [(*corner, z) for z in (0, 2) for corner in SQUARE]
TRIANGLE = [(0, 0), (6, 0), (0, 6)]
TETRAHEDRON = [(0, 0, 0), (12, 0, 0), (0, 12, 0), (0, 0, 12)]


def assembly(*instances, rest=""):
    placed = [
        f"*Instance, name={name}, part=Strip\n{placement}*End Instance\n"
        for name, placement in instances
    ]
    return f"{PART}*Assembly, name=Assembly\n{''.join(placed)}{rest}*End Assembly\n"


def one_element(element_type, corners, edges=""):
    """An element with a further node amid each edge, given as two digits that count from 1."""
    middles = [np.mean([corners[int(end) - 1] for end in edge], axis=0) for edge in edges.split()]
    points = [*corners, *middles]
    nodes = [f"{label}, {', '.join(map(str, point))}\n" for label, point in enumerate(points, 1)]
    labels = [str(label) for label in (1, *range(1, len(points) + 1))]
    lines = ",\n".join(", ".join(line) for line in itertools.batched(labels, 16))
    return f"*Node\n{''.join(nodes)}*Element, type={element_type}\n{lines}\n"


def test_each_instance_is_translated_and_then_rotated(read):
    turned = "10., 0., 0.\n10., 0., 0., 10., 0., 1., 90.\n"
    model = read("m.inp", assembly(("A", ""), ("B", "0., 5., 0.\n"), ("C", turned)))
    assert model.cells() == [(1, 1), (1, 6), (3, 1), (3, 6), (9, 1), (9, 3)]
    assert model.cells("C.Far") == [(9, 3)]
    assert model.cells("Far") == [(3, 1), (3, 6), (9, 3)]
    assert model.facets("b.END") == [(4, 6)]


def test_parts_keep_their_own_labels_and_one_without_an_instance_is_left_out(read):
    parts = [
        f"*Part, name={name}\n{one_element('CPS3', TRIANGLE)}*End Part\n" for name in ("T", "Spare")
    ]
    placed = "*Instance, name=T-1, part=t\n0., 9., 0.\n*End Instance\n"
    model = read(
        "m.inp", parts[0] + parts[1] + placed + placed.replace("-1", "-2").replace("9", "20")
    )
    assert model.cells() == [(2, 11), (2, 22)]


def test_an_instance_may_hold_the_mesh_itself(read):
    text = f"*Part, name=P\n*End Part\n*Instance, name=I, part=P\n1, 1, 0\n{STRIP}*End Instance\n"
    assert read("m.inp", text).cells() == [(2, 2), (4, 2)]


def test_the_assembly_reaches_into_its_instances(read):
    rest = """*Node
1, 50., 50., 0.
*Nset, nset=Reference
1,
*Elset, elset=Mixed, instance=B
7,
*Elset, elset=Mixed
A.Far
*Elset, elset=Far
B.7
*Elset, elset=_Top_S3, internal, instance=B, generate
3, 7, 4
*Surface, type=ELEMENT, name=Top
_Top_S3, S3
"""
    model = read("m.inp", assembly(("A", ""), ("B", "0., 5., 0.\n"), rest=rest))
    assert model.cells("Mixed") == [(1, 6), (3, 1)]
    assert model.cells("Far") == [(1, 6)]
    assert model.facets("Top") == [(1, 7), (3, 7)]
    assert len(model.grouped.mesh.geometry.x) == 12


def test_sets_of_sets(read):
    sets = """*Elset, elset=Early
Both
*Elset, elset="Left half"
7
*Elset, elset=R
3
*Elset, elset=Both
"left half", r
"""
    model = read("m.inp", STRIP + sets)
    assert model.cells("Left half") == [LEFT]
    assert model.cells("R") == [RIGHT]
    assert model.cells("Both") == model.cells("Early") == [LEFT, RIGHT]


@pytest.mark.parametrize(
    ("element_type", "corners", "midpoints"),
    [
        ("DC2D3", TRIANGLE, [(3, 0), (3, 3), (0, 3)]),
        ("CAX4R", SQUARE, [(1, 0), (2, 1), (1, 2), (0, 1)]),
        ("DC3D4", TETRAHEDRON, [(4, 4, 0), (4, 0, 4), (4, 4, 4), (0, 4, 4)]),
        ("C3D8RT", CUBE, [(1, 1, 0), (1, 1, 2), (1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1)]),
    ],
)
def test_the_numbers_of_faces(read, element_type, corners, midpoints):
    numbers = range(1, len(midpoints) + 1)
    surfaces = "".join(f"*Surface, name=F{number}\n1, S{number}\n" for number in numbers)
    model = read("m.inp", one_element(element_type, corners) + surfaces)
    assert [model.facets(f"F{number}") for number in numbers] == [[each] for each in midpoints]


@pytest.mark.parametrize(
    ("names", "corners", "edges", "size"),
    [
        ("CPE3 CPS3T CAX3H DCAX3 AC2D3 S3R", TRIANGLE, "", 18),
        ("CPE6MH DC2D6 DCAX6", TRIANGLE, "12 23 31", 18),
        ("CPE8RH DC2D8 CAX8RT", SQUARE, "12 23 34 41", 4),
        ("C3D10M DC3D10", TETRAHEDRON, "12 23 31 14 24 34", 288),
        ("DC3D20", CUBE, "12 23 34 41 56 67 78 85 15 26 37 48", 8),
        ("DC1D2 T2D2", [(0, 0), (5, 0)], "", 5),
    ],
)
def test_element_names(read, names, corners, edges, size):
    for name in names.split():
        domain = read("m.inp", one_element(name, corners, edges)).grouped.mesh
        assert fem.assemble_scalar(fem.form(1 * ufl.dx(domain))) == pytest.approx(size)


def test_a_line_of_three_nodes_lists_its_middle_second(read):
    text = "*Node\n1, 0\n2, 1\n3, 2\n4, 3\n5, 4\n*Element, type=DC1D3\n1, 1, 2, 3\n2, 3, 4, 5\n"
    assert read("m.inp", text).cells() == [(1,), (3,)]


def test_free_and_combined_surfaces(read):
    surfaces = """*Elset, elset=All
3, 7
*Surface, name=Skin
All,
*Surface, name=Base
All, S1
*Surface, name=Rest, combine=difference
Skin, Base
"""
    assert read("m.inp", STRIP + surfaces).facets("Rest") == [(0, 1), (1, 2), (3, 2), (4, 1)]


def test_a_node_set_stands_for_facets_only_if_it_is_just_theirs(read):
    model = read("m.inp", STRIP + "*Nset, nset=Base\n1, 2, 30\n*Nset, nset=Stray\n1, 2, 60\n")
    assert model.facets("Base") == [(1, 0), (3, 0)]
    with pytest.raises(pf.InputError, match="passed over: the node set 'Stray'"):
        model.facets("Stray")


def test_local_and_cylindrical_coordinates(read):
    system = "*System\n5, 0, 0, 5, 1, 0\n*Node, system=C\n1, 0, 0\n2, 6, 0\n3, 6, 90\n"
    assert read("m.inp", f"{system}*Element, type=CPS3\n1, 1, 2, 3\n").cells() == [(3, 2)]


def test_included_files(read, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/nodes.txt.gz").write_bytes(gzip.compress(NODES.encode()[6:]))
    (tmp_path / "parts/rows.txt").write_text("3, 2, 30, 60, 5")
    (tmp_path / "parts/strip.inp").write_text(
        "*Node, input=nodes.txt\n*Element, type=CPS4\n7, 1, 2, 5, 4\n*Include, input=rows.txt\n"
    )
    assert read("m.inp", "*INCLUDE, INPUT=parts\\strip.inp\n").cells() == [LEFT, RIGHT]


@pytest.mark.parametrize(
    "respell",
    [
        str.upper,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text,
        lambda text: text.replace("\n", " ,\n"),
        lambda text: text.replace("\n", "\n** a remark\n\n"),
        lambda text: text.replace(", type", ",\n  type").replace("4.", "0.4D1"),
        lambda text: text.replace(", ", ",\t").rstrip(),
    ],
)
def test_spellings(read, respell):
    model = read("m.inp", respell(STRIP + "*Elset, elset=Far\n3\n"))
    assert model.cells() == [LEFT, RIGHT]
    assert model.cells("Far") == [RIGHT]


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("*Ngen\n1, 30\n", r"\*Ngen in line 12"),
        ("*Elcopy, old set=A\n", r"\*Elcopy in line 12"),
        ("*Element, type=COH2D4\n9, 1, 2, 5, 4\n", "element type COH2D4"),
        ("*Element, type=CPS4\n9, 1, 2, 5, 99\n", "node 99, which is not defined"),
        ("*Element, type=CPS4\n9, 1, 2, 5\n10, 1, 2, 5, 4, 30\n", "without just 4 nodes"),
        ("*Element, type=CPS3\n9, 1, 2, 5\n", "quad and triangle"),
        ("*Node\n9, <width>, 0\n", "'<width>' in place of a number"),
        ("*Node, system=S\n9, 1, 0, 0\n", "SYSTEM=S"),
        ("*Elset, elset=A\nB\n", "element set 'B', which is unknown"),
        ("*Elset, elset=A\nB\n*Elset, elset=B\nA\n", "which is unknown"),
        ("*Instance, name=I, part=P\n*End Instance\n", "unknown part 'P'"),
        ("*Include, input=absent.inp\n", "'absent.inp', which is not there"),
        ("*Include, input=m.inp\n", "within itself"),
        ("*Elset, elset=A, generate\n1, 3000000000\n", "too large"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(read, addition, message):
    with pytest.raises(pf.InputError, match=message):
        read("m.inp", STRIP + addition)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (assembly(("A", ""), ("B", "4., 0., 0.\n")), "2 pieces.*share no nodes"),
        (STRIP + "*Node\n9, 9, 9\n*Element, type=B21\n9, 60, 9\n", "1 of its elements are left"),
        (STRIP + "*Node\n60, 5, 2\n", "node 60 more than once"),
        (STRIP + "*Elset, elset=A\n3, 8\n", "labels that are not defined, such as 8"),
        (STRIP + "*Surface, name=S\n3, S5\n", "surface 'S' is left out"),
        (STRIP + "*Imperfection, file=modes\n", r"not as \*Imperfection"),
        (f"*Part, name=P\n{STRIP}", "may be cut short"),
    ],
    ids=range(7),
)
def test_what_may_be_misread_is_doubted(read, text, message):
    with pytest.warns(ProblemWarning, match=message):
        read("m.inp", text)


def test_options_may_be_abbreviated(read):
    strip = read("m.inp", STRIP + "*ELSET,ELS=Odd,GEN\n1,7,2\n")
    assert strip.cells("Odd") == [LEFT, RIGHT]


def test_element_sets_that_differ_by_case_are_kept_apart(read):
    with pytest.warns(ProblemWarning, match="'A' and 'a' are kept apart"):
        strip = read("m.inp", STRIP + "*Elset, elset=A\n7\n*Elset, elset=a\n3\n")
    assert (strip.cells("A"), strip.cells("a")) == ([LEFT], [RIGHT])


def test_a_node_set_gains_no_side_that_it_may_not_mean(read):
    strip = read("m.inp", STRIP + "*Nset, nset=Faces\n1, 2, 30, 4, 5, 60\n")
    with pytest.raises(pf.InputError, match=r"also span a side.*define a surface"):
        strip.facets("Faces")
    square = one_element("CPS8", SQUARE, "12 23 34 41") + "*Nset, nset=Faces\n1, 2, 3, 4, 5, 7\n"
    assert read("n.inp", square).facets("Faces") == [(1, 0), (1, 2)]
