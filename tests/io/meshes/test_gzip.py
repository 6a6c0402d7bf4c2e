"""Meshes of any format in gzip."""

import gzip

import meshio
import numpy as np
import pytest

import pdeflow as pf
from pdeflow.io import limits

TRIANGLE = meshio.Mesh(np.array([[0.0, 0, 0], [6, 0, 0], [0, 6, 0]]), [("triangle", [[0, 1, 2]])])


def pack(path, name):
    path.with_name(name).write_bytes(gzip.compress(path.read_bytes()))


@pytest.mark.parametrize("ending", ["msh", "inp", "xml", "vtu", "vtk", "xdmf", "mesh", "ply"])
def test_any_format(read, tmp_path, ending):
    path = tmp_path / f"m.{ending}"
    TRIANGLE.write(path, "gmsh22" if ending == "msh" else None)
    pack(path, f"m.{ending}.gz")
    path.unlink()
    assert read(f"m.{ending}.gz").cells() == [(2, 2)]


def test_the_contents_tell_whether_a_file_is_packed(read, tmp_path):
    TRIANGLE.write(tmp_path / "m.vtu")
    pack(tmp_path / "m.vtu", "packed.vtu")
    (tmp_path / "m.vtu").rename(tmp_path / "plain.vtu.gz")
    assert read("packed.vtu").cells() == read("plain.vtu.gz").cells() == [(2, 2)]


def test_a_file_that_is_cut_short(read, tmp_path):
    TRIANGLE.write(tmp_path / "m.inp")
    (tmp_path / "m.inp.gz").write_bytes(gzip.compress((tmp_path / "m.inp").read_bytes())[:-9])
    with pytest.raises(pf.InputError, match=r"cannot read the mesh .*m\.inp\.gz"):
        read("m.inp.gz")


def test_the_limit_holds_for_the_unpacked_size(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MESH_BYTES", limits.Limit(2**20, "bytes"))
    (tmp_path / "m.msh.gz").write_bytes(gzip.compress(bytes(2**24)))
    # The count in the message shows that unpacking has stopped early.
    with pytest.raises(pf.InputError, match="too large: it has or claims 2,097,152 bytes"):
        read("m.msh.gz")
