"""Files that are too large, or claim to be, are refused before they cost memory."""

import io
import json
import struct
import zipfile
import zlib

import h5py
import meshio
import numpy as np
import openpyxl
import pytest
import tifffile

from pdeflow.io import limits

from harness import python, succeeded

HUGE = 3_000_000_000
HEADROOM = 128 * 2**20

READ = """
import json, pathlib, resource, sys
import h5py, imagecodecs, openpyxl, psutil, pyarrow.compute, tifffile
import pdeflow as pf

readers = {"table": pf.read_table, "image": pf.read_image, "mesh": pf.read_mesh}
used = psutil.Process().memory_info().vms
resource.setrlimit(resource.RLIMIT_AS, (used + int(sys.argv[1]),) * 2)
errors = {}
for path in pathlib.Path().glob("*/*"):
    try:
        readers[path.parent.name](path)
    except pf.InputError as error:
        errors[f"{path.parent.name}/{path.name}"] = str(error)
print(json.dumps(errors))
"""


def text(content):
    return lambda path: path.write_text(content())


def sparse(limit):
    def write(path):
        with path.open("wb") as file:
            file.truncate(limit.maximum + 1)

    return write


def workbook(old=b"", new=b"", part=None, size=0):
    def write(path):
        book, buffer = openpyxl.Workbook(), io.BytesIO()
        book.active.append(["x"])
        book.save(buffer)
        with zipfile.ZipFile(buffer) as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                target.writestr(name, source.read(name).replace(old, new))
            if part:
                target.getinfo(part).file_size = size

    return write


def png(path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 60_000, 60_000, 8, 0, 0, 0, 0)
    path.write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + zlib.crc32(header).to_bytes(4))


def tiff(*tags):
    def write(path):
        tifffile.imwrite(path, np.ones((16, 16), np.uint8), tile=(16, 16), compression="zlib")
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in tags:
                file.pages.first.tags[tag].overwrite(60_000)

    return write


def npy(*shape):
    def write(path):
        with path.open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)

    return write


def mesh(old, new, **options):
    def write(path):
        meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(path, **options)
        content = path.read_bytes()
        assert old in content
        path.write_bytes(content.replace(old, new.replace(b"HUGE", b"%d" % HUGE), 1))

    return write


def hdf(path):
    mesh(b"", b"")(path)
    store = path.parents[1] / "store.h5"
    path.with_suffix(".h5").rename(store)
    path.write_text(path.read_text().replace(f"{path.stem}.h5", "../store.h5"))
    with h5py.File(store, "r+") as file:
        del file["data0"]
        file.create_dataset("data0", (HUGE, 3), "f8", chunks=(10, 3))


def gmsh(version, binary):
    return {"file_format": version, "binary": binary}


def sizes(*numbers):
    return np.array(numbers, np.uint64).tobytes()


CASES = {
    "table/bytes.csv": sparse(limits.TABLE_BYTES),
    "table/rows.csv": text(lambda: "x\n" + "1\n" * limits.TABLE_ROWS.maximum),
    "table/columns.csv": text(lambda: "x," * 20_000 + "\n" + "1," * 20_000 + "\n"),
    "table/cells.csv": text(
        lambda: "x," * 999 + "x\n" + ("1," * 999 + "1\n") * 600 + "1\n" * 10**5
    ),
    "table/line.csv": text(lambda: "x\n" + "1" * 2**21),
    "table/dimension.xlsx": workbook(b"A1:A1", b"A1:XFD1048576"),
    "table/sheet.xlsx": workbook(part="xl/worksheets/sheet1.xml", size=HUGE),
    "table/styles.xlsx": workbook(part="xl/styles.xml", size=2**28),
    "table/row.xlsx": workbook(b"</row>", b"<c/>" * 20_000 + b"</row>"),
    "table/cell.xlsx": workbook(b"</c>", b"<a/>" * 300_000 + b"</c>"),
    "table/nested.xlsx": workbook(b"</sheetData>", b"<a><b/>" * 10_000),
    "table/merged.xlsx": workbook(
        b"</sheetData>", b'</sheetData><mergeCell ref="A1:XFD6000"/><mergeCell ref="A2:XFD6000"/>'
    ),
    "image/pixels.png": png,
    "image/pixels.tif": tiff("ImageWidth", "ImageLength"),
    "image/tiles.tif": tiff("TileWidth", "TileLength"),
    "image/pixels.npy": npy(60_000, 60_000),
    "image/frames.npy": npy(HUGE, 2, 2, 1),
    "mesh/bytes.msh": sparse(limits.MESH_BYTES),
    "mesh/nodes2.msh": mesh(b"$Nodes\n3", b"$Nodes\nHUGE", **gmsh("gmsh22", False)),
    "mesh/cells2.msh": mesh(b"$Elements\n1", b"$Elements\nHUGE", **gmsh("gmsh22", True)),
    "mesh/nodes4.msh": mesh(sizes(1, 3, 1, 3), sizes(1, HUGE, 1, 3), **gmsh("gmsh", True)),
    "mesh/cells4.msh": mesh(b"$Elements\n1 1", b"$Elements\n1 HUGE", **gmsh("gmsh", False)),
    "mesh/block4.msh": mesh(b"2 0 0 3", b"2 0 0 HUGE", **gmsh("gmsh", False)),
    "mesh/nodes.xdmf": mesh(b'Dimensions="3 3"', b'Dimensions="HUGE 3"', data_format="XML"),
    "mesh/store.xdmf": hdf,
    "mesh/nodes.vtk": mesh(b"POINTS 3", b"POINTS HUGE"),
    "mesh/cells.vtk": mesh(b"CELLS 2", b"CELLS HUGE"),
    "mesh/grid.vtk": mesh(b"UNSTRUCTURED_GRID", b"STRUCTURED_POINTS\nDIMENSIONS 999 999 999"),
    "mesh/nodes.vtu": mesh(b'NumberOfPoints="3', b'NumberOfPoints="HUGE'),
    "mesh/nodes.mesh": mesh(b"Vertices\n3", b"Vertices\nHUGE"),
    "mesh/nodes.ply": mesh(b"vertex 3", b"vertex HUGE"),
    "mesh/nodes.xml": mesh(b'vertices size="3', b'vertices size="HUGE'),
}


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """What each file raises, in one process whose memory is capped."""
    folder = tmp_path_factory.mktemp("limits")
    for name, write in CASES.items():
        (folder / name).parent.mkdir(exist_ok=True)
        write(folder / name)
    found = json.loads(succeeded(python("-c", READ, HEADROOM, cwd=folder, timeout=60)))
    for name in CASES:
        (folder / name).unlink()
    return found


@pytest.mark.parametrize("name", CASES)
def test_refused_under_a_cap_on_memory(errors, name):
    assert "is too large: it has or claims" in errors[name]
