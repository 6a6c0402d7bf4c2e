"""The XML files of legacy DOLFIN, with their markers."""

import gzip
import itertools

import numpy as np
import pytest

import pdeflow as pf
from pdeflow.errors import ProblemWarning

# DOLFIN numbers the edges of these two triangles 0-1, 0-2, 0-3, 1-3, 2-3.
POINTS = [(0, 0), (6, 0), (0, 6), (6, 6)]
CELLS = [(3, 0, 1), (0, 2, 3)]
UNSET = 2**64 - 1


def document(content):
    return (
        f'<?xml version="1.0"?>\n<dolfin xmlns:dolfin="http://fenicsproject.org">{content}</dolfin>'
    )


def mesh(points=POINTS, cells=CELLS, domains=""):
    vertices = [f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y) in enumerate(points)]
    triangles = [
        f'<triangle index="{i}" v0="{a}" v1="{b}" v2="{c}"/>' for i, (a, b, c) in enumerate(cells)
    ]
    return document(
        f'<mesh celltype="triangle" dim="2"><vertices size="{len(points)}">{"".join(vertices)}'
        f'</vertices><cells size="{len(cells)}">{"".join(triangles)}</cells>{domains}</mesh>'
    )


def function(dimension, values):
    entities = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    return document(
        f'<mesh_function type="uint" dim="{dimension}" size="{len(values)}">{entities}'
        "</mesh_function>"
    )


def collection(dimension, *entries):
    values = [f'<value cell_index="{c}" local_entity="{e}" value="{v}"/>' for c, e, v in entries]
    return (
        f'<mesh_value_collection type="uint" dim="{dimension}" size="{len(values)}">'
        f"{''.join(values)}</mesh_value_collection>"
    )


@pytest.mark.parametrize("ending", ["xml", "xml.gz"])
def test_the_files_of_dolfin_convert_are_found(read, tmp_path, ending):
    texts = {
        "m": mesh(),
        "m_physical_region": function(2, [1, 2]),
        "m_facet_region": function(1, [0, 5, 7, 6, UNSET]),
    }
    pack = gzip.compress if ending.endswith("gz") else bytes
    for name, text in texts.items():
        (tmp_path / f"{name}.{ending}").write_bytes(pack(text.encode()))
    square = read(f"m.{ending}")
    assert [square.cells(1), square.cells(2)] == [[(4, 2)], [(2, 4)]]
    assert [square.facets(number) for number in (5, 6, 7)] == [[(0, 3)], [(6, 3)], [(3, 3)]]
    with pytest.raises(pf.InputError, match="no facet group"):
        square.facets(UNSET)


def test_a_collection_counts_facets_by_the_opposite_sorted_vertex(read, tmp_path):
    markers = collection(1, (0, 0, 6), (1, 2, 5))
    (tmp_path / "f.xml").write_text(document(f"<mesh_function>{markers}</mesh_function>"))
    beside = read("m.xml", mesh(), facets="f.xml")
    within = read("n.xml", mesh(domains=f"<domains>{markers}{collection(2, (1, 0, 9))}</domains>"))
    for square in (beside, within):
        assert [square.facets(5), square.facets(6)] == [[(0, 3)], [(6, 3)]]
    assert within.cells(9) == [(2, 4)]


@pytest.mark.parametrize("x", [0, 5], ids=["boundary", "interface"])
def test_the_numbering_of_older_versions_is_recognized_and_doubted(read, tmp_path, x):
    size = 12
    points = list(itertools.product(range(size + 1), repeat=2))
    corners = [i * (size + 1) + j for i in range(size) for j in range(size)]
    cells = [(c, c + step, c + size + 2) for c in corners for step in (1, size + 1)]
    cells = np.random.default_rng(0).permutation(cells).tolist()
    as_met = dict.fromkeys(edge for a, b, c in cells for edge in ((b, c), (a, c), (a, b)))
    values = [5 * (points[a][0] == points[b][0] == x) for a, b in as_met]
    (tmp_path / "m_facet_region.xml").write_text(function(1, values))
    with pytest.warns(ProblemWarning, match="older versions of DOLFIN"):
        square = read("m.xml", mesh(points, cells))
    assert square.facets(5) == [(x, j + 0.5) for j in range(size)]


def test_a_choice_between_files_of_cell_markers_is_doubted(read, tmp_path):
    (tmp_path / "m_a.xml").write_text(function(2, [1, 2]))
    assert read("m.xml", mesh()).cells(1) == [(4, 2)]
    (tmp_path / "m_b.xml").write_text(function(2, [2, 1]))
    with pytest.warns(ProblemWarning, match=r"from m_a\.xml, and not from m_b\.xml"):
        read("m.xml")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m_facet_region.xml", function(1, [1] * 6), "markers for 6 facets, and the mesh has 5"),
        ("m_facet_region.xml", function(2, [1, 2]), "marks entities of dimension 2"),
        ("m_facet_region.xml", document(collection(1, (2, 0, 1))), "cells that the mesh does not"),
        ("m_physical_region.xml", function(2, [1]), "markers for 1 cells, but the mesh has 2"),
        ("m.xml", function(1, [1]), "pass it as facets="),
        ("m.xml", mesh().replace('size="2"', 'size="3"'), "other cells than it claims"),
        ("m.xml", document("<parameters/>"), "no <mesh> element"),
    ],
    ids=range(7),
)
def test_files_that_do_not_fit_are_refused(read, tmp_path, name, text, message):
    (tmp_path / "m.xml").write_text(mesh())
    (tmp_path / name).write_text(text)
    with pytest.raises(pf.InputError, match=message):
        read("m.xml")
