"""Reads a mesh and shows where its entities lie, which needs no form to be compiled."""

import warnings

import numpy as np
import pytest
from dolfinx import mesh

import pdeflow as pf
from pdeflow.errors import ProblemWarning

from cases import WORLD


class Midpoints:
    """The midpoints of the cells and the facets of a mesh, as sorted lists of rounded tuples."""

    def __init__(self, grouped):
        self.grouped = grouped
        self.dimension = grouped.mesh.topology.dim

    def cells(self, *names):
        everything = np.arange(self.grouped.mesh.topology.index_map(self.dimension).size_local)
        return self._of(self.dimension, self.grouped.cells(*names) if names else everything)

    def facets(self, *names):
        return self._of(self.dimension - 1, self.grouped.facets(*names))

    def _of(self, dimension, entities):
        points = mesh.compute_midpoints(self.grouped.mesh, dimension, entities.astype(np.int32))
        return sorted(map(tuple, points[:, : self.grouped.mesh.geometry.dim].round(6).tolist()))


@pytest.fixture
def read(tmp_path):
    """Reads a file in the test's folder, after writing it if a text is given."""

    def read_file(name, text=None, facets=None):
        if text is not None:
            (tmp_path / name).write_text(text)
        facet_file = facets and tmp_path / facets
        return Midpoints(pf.read_mesh(tmp_path / name, WORLD, facets=facet_file))

    return read_file


@pytest.fixture(autouse=True)
def no_false_alarms():
    """Fails any test here in which a mesh is doubted, unless the test expects that."""
    with warnings.catch_warnings(action="error", category=ProblemWarning):
        yield
