"""VTK's files, as DOLFINx, DOLFIN, meshio and VTK itself write them."""

import base64
import zlib

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

import pdeflow as pf
from pdeflow.errors import ProblemWarning

from cases import WORLD, unit_mesh

POINTS = np.array([[0, 0, 0], [6, 0, 0], [0, 6, 0], [6, 6, 0]], dtype=float)
TRIANGLES = [("triangle", [[0, 1, 3], [0, 2, 3]])]
MIDPOINTS = [(2, 4), (4, 2)]


def counts(domain):
    return [domain.topology.index_map(d).size_global for d in (0, domain.topology.dim)]


def volume(domain):
    return fem.assemble_scalar(fem.form(1 * ufl.dx(domain)))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("element", [None, ("Lagrange", 2), ("DG", 1)])
def test_meshes_and_functions_of_dolfinx(read, tmp_path, cell, element):
    dimension = 3 if cell.endswith("hedron") else 2
    written = unit_mesh(dimension, 2, cell_type=mesh.to_type(cell))
    written.geometry.x[:, 0] *= 3
    with io.VTKFile(WORLD, tmp_path / "u.pvd", "w") as file:
        for time in (0, 1):
            if element is None:
                file.write_mesh(written, time)
            else:
                file.write_function(fem.Function(fem.functionspace(written, element)), time)
    for name in ("u.pvd", "u000000.pvtu", "u_p0_000000.vtu"):
        found = read(name).grouped.mesh
        assert counts(found) == counts(written)
    assert volume(found) == pytest.approx(3)


def test_a_curved_hexahedron_of_dolfinx(read, tmp_path):
    element = basix.ufl.element("Lagrange", "hexahedron", 2, shape=(3,))
    points = element.basix_element.points.copy()
    points[:, 2] *= 1 + points[:, 0] ** 2
    written = mesh.create_mesh(WORLD, np.arange(27)[None], element, points)
    with io.VTKFile(WORLD, tmp_path / "m.pvd", "w") as file:
        file.write_mesh(written)
    assert volume(read("m.pvd").grouped.mesh) == pytest.approx(4 / 3)


def test_a_marker_function_of_dolfinx_gives_groups(read, tmp_path):
    written = unit_mesh(1, 4)
    markers = fem.Function(fem.functionspace(written, ("DG", 0)))
    markers.interpolate(lambda x: 1.0 + (x[0] > 0.7))
    with io.VTKFile(WORLD, tmp_path / "m.pvd", "w") as file:
        file.write_function(markers)
    assert read("m.pvd").cells(2) == [(0.875,)]


@pytest.mark.parametrize(
    "arrays",
    [{"a": [1.0, 2.5]}, {"a": [1.0, 2.0], "b": [2.0, 1.0]}, {"vtkOriginalCellIds": [1, 2]}],
)
def test_arrays_that_need_not_be_markers_give_no_groups(read, tmp_path, arrays):
    cell_data = {name: [values] for name, values in arrays.items()}
    meshio.Mesh(POINTS, TRIANGLES, cell_data=cell_data).write(tmp_path / "m.vtu")
    with pytest.raises(pf.InputError, match="there are none"):
        read("m.vtu").cells(1)


def encoded(values, order, is_compressed):
    """The header and the data of a binary array."""
    data = values.astype(values.dtype.newbyteorder(order)).tobytes()
    header = [len(data)]
    if is_compressed:
        blocks = [zlib.compress(data[start : start + 16]) for start in range(0, len(data), 16)]
        header = [len(blocks), 16, len(data) % 16, *map(len, blocks)]
        data = b"".join(blocks)
    return np.array(header, f"{order}u8").tobytes(), data


def write_appended(path, encoding, order, is_compressed, **changes):
    arrays = {
        "Points": POINTS.ravel(),
        "connectivity": np.array([0, 1, 3, 0, 2, 3]),
        "offsets": np.array([3, 6]),
        "types": np.array([5, 5]),
    }
    items = []
    appended = b""
    for name, values in (arrays | changes).items():
        items.append(
            f'<DataArray Name="{name}" type="{values.dtype.name.capitalize()}" format="appended" '
            f'offset="{len(appended)}"/>'
        )
        encode = base64.b64encode if encoding == "base64" else bytes
        appended += b"".join(map(encode, encoded(values, order, is_compressed)))
    options = 'compressor="vtkZLibDataCompressor"' * is_compressed
    text = f"""<VTKFile type="UnstructuredGrid" header_type="UInt64" {options}
    byte_order="{"BigEndian" if order == ">" else "LittleEndian"}"><UnstructuredGrid>
    <Piece NumberOfPoints="4" NumberOfCells="2"><Points>{items[0]}</Points>
    <Cells>{"".join(items[1:])}</Cells></Piece></UnstructuredGrid>
    <AppendedData encoding="{encoding}">\n_"""
    path.write_bytes(text.encode() + appended + b"\n</AppendedData></VTKFile>")


@pytest.mark.parametrize("encoding", ["raw", "base64"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("is_compressed", [False, True])
def test_appended_data(read, tmp_path, encoding, order, is_compressed):
    write_appended(tmp_path / "m.vtu", encoding, order, is_compressed)
    assert read("m.vtu").cells() == MIDPOINTS


@pytest.mark.parametrize("is_compressed", [False, True])
def test_only_the_offsets_may_be_too_many_as_in_dolfin(read, tmp_path, is_compressed):
    path = tmp_path / "m.vtu"
    write_appended(path, "base64", "<", is_compressed, offsets=np.arange(3, 19, 3))
    assert read("m.vtu").cells() == MIDPOINTS
    write_appended(path, "base64", "<", is_compressed, Points=np.arange(15.0))
    with pytest.raises(pf.InputError, match="'Points' has more than the 12 values"):
        read("m.vtu")


@pytest.mark.parametrize("compression", [None, "zlib", "lzma"])
def test_inline_binary_data(read, tmp_path, compression):
    meshio.Mesh(POINTS, TRIANGLES).write(tmp_path / "m.vtu", compression=compression)
    assert read("m.vtu").cells() == MIDPOINTS


def test_pieces_without_point_numbers_are_joined_by_position(read, tmp_path):
    for rank, corners in enumerate(TRIANGLES[0][1]):
        meshio.Mesh(POINTS[corners], [("triangle", [[0, 1, 2]])]).write(tmp_path / f"m_{rank}.vtu")
    text = """<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>
    <Piece Source="m_0.vtu"/><Piece Source="m_1.vtu"/></PUnstructuredGrid></VTKFile>"""
    assert counts(read("m.pvtu", text).grouped.mesh) == [4, 2]
    with pytest.warns(ProblemWarning, match="only one piece"):
        read("m_1.vtu")
    (tmp_path / "m_1.vtu").unlink()
    with pytest.raises(pf.InputError, match=r"'m_1\.vtu', which is not there"):
        read("m.pvtu")


def test_a_list_that_lists_itself(read):
    text = '<VTKFile type="Collection"><Collection><DataSet file="m.pvd"/></Collection></VTKFile>'
    with pytest.raises(pf.InputError, match="where a grid should be"):
        read("m.pvd", text)


LEGACY = (
    "# vtk DataFile Version {}\nm\nASCII\nDATASET {}\nPOINTS 4 float\n0 0 0 6 0 0 0 6 0 6 6 0\n"
)


def test_meshio_says_why_it_refuses_a_file(read):
    with pytest.raises(pf.InputError, match="POLYDATA"):
        read("m.vtk", LEGACY.format("4.2", "POLYDATA"))


def test_cells_that_meshio_skips_are_doubted(read):
    cells = """CELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\nCONNECTIVITY vtktypeint64\n0 1 3 0 2 3
CELL_TYPES 2\n5\n6\n"""
    with pytest.warns(ProblemWarning, match="meshio cannot read, and these are left out"):
        read("m.vtk", LEGACY.format("5.1", "UNSTRUCTURED_GRID") + cells)
