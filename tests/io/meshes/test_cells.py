"""Cells that DOLFINx would misshape, or crash on, if they reached it as the file lists them."""

import meshio
import pytest
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.errors import ProblemWarning

TRIANGLE = [(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)]


@pytest.fixture
def area(read, tmp_path):
    def of(points, kind, cells):
        meshio.Mesh(points, [(kind, cells)]).write(tmp_path / "m.vtu")
        return fem.assemble_scalar(fem.form(1 * ufl.dx(read("m.vtu").grouped.mesh)))

    return of


def test_a_hanging_node_of_second_order(area):
    fine = [(2, 2), (1.5, 0.5), (2, 1), (1.5, 1.5), (0.5, 1.5), (1, 2)]
    cells = [[0, 1, 2, 3, 4, 5], [1, 6, 4, 8, 9, 7], [4, 6, 2, 9, 11, 10]]
    with pytest.warns(ProblemWarning, match=r"share no nodes, as at \(1, 1\)"):
        assert area(TRIANGLE + fine, "triangle6", cells) == pytest.approx(4)


def test_two_nodes_amid_one_edge_must_coincide(area):
    cells = [[1, 6, 2, 7, 8, 9], [0, 1, 2, 3, 4, 5]]
    points = [*TRIANGLE, (2, 2), (2, 1), (1, 2)]
    assert area([*points, (1, 1)], "triangle6", cells) == pytest.approx(4)
    with pytest.raises(pf.InputError, match="middle node in different places"):
        area([*points, (1.1, 1.1)], "triangle6", cells)


def test_quadrilaterals_that_share_two_edges(area):
    points = [(0, 0), (4, 0), (4, 4), (0, 4), (2, 2)]
    with pytest.raises(pf.InputError, match=r"more than one facet, near \(2\.5, 1\.5, 0\)"):
        area(points, "quad", [[0, 1, 2, 4], [0, 4, 2, 3]])
