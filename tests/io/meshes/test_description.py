"""What `pdeflow inspect` says of a mesh, and how it tells a mesh from a table."""

import gzip

import pytest

import pdeflow as pf
from pdeflow.io.mesh_recognition import is_mesh_file
from pdeflow.io.meshes.description import describe_mesh

SQUARE = """*Node
1, 0, 0, 7\n2, 6, 0, 7\n3, 0, 2, 7\n4, 6, 2, 7\n5, 9, 9, 9
*Element, type=CPS3, elset=All
1, 1, 2, 4\n2, 1, 4, 3
*Surface, name=Edges
1, S1\n1, S2\n1, S3
"""


def test_cells_ranges_groups_and_what_is_passed_over(tmp_path):
    (tmp_path / "m.inp").write_text(SQUARE)
    assert describe_mesh(tmp_path / "m.inp") == [
        "mesh of 2 triangle cells of first order, in 2-D space",
        "4 nodes, 4 boundary facets and 1 interior facet",
        "x from 0 to 6",
        "y from 0 to 2",
        "z is 7 throughout, and is dropped",
        "cell group 'All': 2 cells",
        "facet group 'Edges': 2 boundary facets and 1 interior facet",
        "passed over: nodes that no cell uses: 1",
    ]


def test_a_facet_file_and_a_doubt(tmp_path):
    (tmp_path / "m.inp").write_text(f"{SQUARE}*Adjust\n")
    (tmp_path / "f.inp").write_text(SQUARE.replace("Edges", "More"))
    *lines, last = describe_mesh(tmp_path / "m.inp", tmp_path / "f.inp")
    assert "facet group 'More': 2 boundary facets and 1 interior facet" in lines
    assert last.startswith(f"warning: the mesh {tmp_path / 'm.inp'}: its nodes are read as listed")


def test_a_name_cannot_control_the_terminal(tmp_path):
    (tmp_path / "m\x1b[2J.inp").write_text(f"{SQUARE}*Adjust\n")
    assert "m?[2J.inp" in describe_mesh(tmp_path / "m\x1b[2J.inp")[-1]


def test_an_absent_file(tmp_path):
    with pytest.raises(pf.InputError, match="no mesh file"):
        describe_mesh(tmp_path / "m.msh")


@pytest.mark.parametrize(
    ("name", "content", "is_mesh"),
    [
        ("m.INP", b"", True),
        ("m.xml.gz", b"", True),
        ("mesh", gzip.compress(b"$MeshFormat\n", mtime=0), True),
        ("m.dat", b'VARIABLES = "X"\nZONE N=3, E=1, ZONETYPE=FETRIANGLE\n', True),
        ("t.dat", b"zone x\n1 2\n", False),
        ("t.csv.gz", b"\x1f\x8b damaged", False),
    ],
)
def test_meshes_are_told_from_tables(tmp_path, name, content, is_mesh):
    (tmp_path / name).write_bytes(content)
    assert is_mesh_file(tmp_path / name) is is_mesh
