"""Images as microscopes and programs save them, as data and as regions."""

import sys

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import tifffile
import ufl
from dolfinx import fem, mesh

import pdeflow as pf
from pdeflow.examples import ccl21

from cases import WORLD, state_and_test
from harness import python, succeeded

PICTURE = np.random.default_rng(0).integers(1, 250, (5, 7)).astype(np.uint8)
DEEP = PICTURE.astype(np.uint16) * 251


def pillow(path, pixels, **options):
    PIL.Image.fromarray(pixels).save(path, **options)


def png(path, pixels):
    path.write_bytes(imagecodecs.png_encode(pixels))


def npy(path, pixels):
    np.save(path, pixels)


def grey(pixels, *alpha):
    return np.dstack([pixels] * 3 + [np.full_like(pixels, each) for each in alpha])


def saved(tmp_path, pixels, **options):
    np.save(tmp_path / "picture.npy", pixels)
    return pf.read_image(tmp_path / "picture.npy", **options)


@pytest.mark.parametrize(
    ("name", "write", "pixels", "options"),
    [
        ("a.png", pillow, PICTURE, {}),
        ("a.png", pillow, DEEP, {}),
        ("a.png", pillow, PICTURE > 99, {}),
        ("a.png", pillow, grey(PICTURE, 255), {}),
        ("a.png", png, grey(DEEP), {}),
        ("a.tif", pillow, DEEP, {"compression": "tiff_lzw"}),
        ("a.tif", pillow, PICTURE > 99, {}),
        ("a.tif", pillow, np.float32(PICTURE / -7), {}),
        ("a.tif", pillow, grey(PICTURE, 255), {"compression": "packbits"}),
        ("a.tif", tifffile.imwrite, PICTURE / 7, {"compression": "zlib", "tile": (16, 16)}),
        ("a.tif", tifffile.imwrite, -PICTURE.astype(np.int16), {"byteorder": ">", "bigtiff": True}),
        ("a.tif", tifffile.imwrite, grey(DEEP), {"photometric": "rgb"}),
        ("a.npy", npy, np.asfortranarray(PICTURE / 7), {}),
        ("a.npy", npy, grey(DEEP).astype(">u2"), {}),
    ],
)
def test_values_are_the_stored_numbers(tmp_path, name, write, pixels, options):
    write(tmp_path / name, pixels, **options)
    image = pf.read_image(tmp_path / name)
    np.testing.assert_array_equal(image.values.reshape(image.shape), np.atleast_3d(pixels)[..., 0])


def test_places_and_masks(tmp_path):
    pillow(tmp_path / "mask.png", np.uint8([[255, 0, 0], [0, 0, 1]]))
    options = {"pixel_size": (2, 0.5), "origin": (10, 20), "mask": tmp_path / "mask.png"}
    up = saved(tmp_path, [[1, 2, 3], [4, 5, 6]], **options)
    assert (up.values.tolist(), up.size.tolist()) == ([1, 6], [2, 0.5])
    assert up.centres.tolist() == [[11, 20.75], [15, 20.25]]
    down = saved(tmp_path, [[1, 2, 3], [4, 5, 6]], y_axis="down", **options)
    assert down.centres.tolist() == [[11, 20.25], [15, 20.75]]
    assert saved(tmp_path, PICTURE, mask=PICTURE > 99).values.min() > 99
    pillow(tmp_path / "mask.png", np.dstack([PICTURE, PICTURE, 0 * PICTURE]))
    with pytest.raises(pf.InputError, match=r"the mask .* 3 channels; save it as one grey picture"):
        saved(tmp_path, PICTURE, mask=tmp_path / "mask.png")


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "TCYX"}},
        {"imagej": True, "metadata": {"axes": "TCYX"}, "truncate": True, "byteorder": ">"},
        {"ome": True, "metadata": {"axes": "ZCYX"}, "compression": "lzw"},
        {"photometric": "rgb", "planarconfig": "separate"},
        {"photometric": "rgb"},
        None,
    ],
)
def test_stacks_of_colour_images(tmp_path, options):
    stack = np.random.default_rng(1).integers(0, 60000, (2, 3, 5, 7), dtype=np.uint16)
    path, last = tmp_path / ("a.tif" if options else "a.npy"), np.moveaxis(stack, 1, -1)
    if options:
        tifffile.imwrite(path, last if len(options) == 1 else stack, **options)
    else:
        np.save(path, last)
    for frame, channel in np.ndindex(2, 3):
        image = pf.read_image(path, frame=frame, channel=channel)
        np.testing.assert_array_equal(image.values, stack[frame, channel].ravel())
    with pytest.raises(pf.InputError, match="2 frames; choose with frame=, from 0 to 1"):
        pf.read_image(path, channel=0)
    for channel in (None, 3):
        with pytest.raises(pf.InputError, match="3 channels; choose with channel="):
            pf.read_image(path, frame=0, channel=channel)


def test_pages_that_were_saved_one_by_one(tmp_path):
    for page in (PICTURE, PICTURE[:3]):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert pf.read_image(tmp_path / "a.tif", frame=1).shape == (3, 7)
    with pytest.raises(pf.InputError, match="2 frames"):
        pf.read_image(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("pixels", "options", "message"),
    [
        (np.ones((5, 6, 7)), {}, "frame=.*channel="),
        (np.ones(5), {}, "rows and columns"),
        (np.ones((0, 5)), {}, "no pixels"),
        (np.array([[None]]), {}, "object values"),
        (np.ones((2, 2), complex), {}, "not real numbers"),
        (np.dstack([grey(PICTURE), PICTURE > 99]), {}, "transparent"),
        (PICTURE, {"mask": PICTURE.T}, r"mask has the shape \(7, 5\)"),
        (PICTURE, {"mask": 0 * PICTURE}, "keeps no pixel"),
        (PICTURE, {"mask": "none.png"}, "no mask image"),
        (PICTURE, {"pixel_size": -1}, "pixel_size"),
        (PICTURE, {"origin": 0}, "origin"),
        (PICTURE, {"y_axis": "left"}, "y_axis"),
        (PICTURE, {"frame": -1}, "frame"),
    ],
)
def test_refusals(tmp_path, pixels, options, message):
    with pytest.raises(pf.InputError, match=message):
        saved(tmp_path, pixels, **options)


@pytest.mark.parametrize(
    ("name", "write"), [("a.png", pillow), ("a.tif", tifffile.imwrite), ("a.npy", npy)]
)
def test_files_that_are_cut_short(tmp_path, name, write):
    write(tmp_path / name, DEEP)
    whole = (tmp_path / name).read_bytes()
    for length in range(0, len(whole) - 20, 7):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(pf.InputError, match=name):
            pf.read_image(tmp_path / name)


def integral(expression):
    return fem.assemble_scalar(fem.form(expression * ufl.dx))


@pytest.mark.parametrize("y_axis", ["up", "down"])
def test_a_region_on_cells_that_hold_whole_pixels(tmp_path, y_axis):
    marked = np.random.default_rng(2).random((12, 20)) < 0.5
    grid = mesh.create_rectangle(WORLD, [[0, 0], [5, 3]], [5, 3], mesh.CellType.quadrilateral)
    region = saved(tmp_path, marked, pixel_size=0.25, y_axis=y_axis).region(grid)
    means = (marked[::-1] if y_axis == "up" else marked).reshape(3, 4, 5, 4).mean(axis=(1, 3))
    x, y, _ = region.function_space.tabulate_dof_coordinates().astype(int).T
    np.testing.assert_allclose(region.x.array, means[y, x], atol=1e-13)


@pytest.mark.parametrize("cells", [1, 7, 60])
def test_a_region_has_the_area_of_its_pixels(tmp_path, cells):
    square = mesh.create_unit_square(WORLD, cells, cells)
    square.geometry.x[:, 0] += 0.1 * square.geometry.x[:, 1] ** 2
    marked = np.random.default_rng(3).random((11, 13)) < 0.5
    region = saved(tmp_path, marked, pixel_size=(0.05, 0.07), origin=(0.2, 0.1)).region(square)
    assert integral(region) == pytest.approx(marked.sum() * 0.05 * 0.07, rel=1e-9)
    everything = saved(tmp_path, np.ones((9, 9)), pixel_size=0.3, origin=(-1, -1)).region(square)
    assert (everything.x.array == 1).all()


def test_a_region_cuts_a_triangle(tmp_path):
    square = mesh.create_unit_square(WORLD, 1, 1)
    left = saved(tmp_path, [[1, 0]], pixel_size=(0.5, 1))
    assert sorted(left.region(square).x.array) == pytest.approx([0.25, 0.75])
    with pytest.raises(pf.InputError, match=r"no nonzero pixel.*spans \[5, 7\] x \[0, 1\]"):
        saved(tmp_path, [[1, 1]], origin=(5, 0)).region(square)
    with pytest.raises(pf.InputError, match="2-D mesh"):
        left.region(mesh.create_unit_interval(WORLD, 2))


ON_RANKS = """
from mpi4py import MPI
import pytest, ufl
from dolfinx import fem, mesh
import pdeflow as pf

for cells in (1, 9):  # with one, some rank has no cell
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    region = pf.read_image("a.npy", 0.1).region(square)
    before = region.x.array.copy()
    region.x.scatter_forward()
    assert region.x.array == pytest.approx(before)
    area = square.comm.allreduce(fem.assemble_scalar(fem.form(region * ufl.dx)))
    assert area == pytest.approx(0.03)
    with pytest.raises(pf.InputError):
        pf.read_image("a.npy", origin=(5, 5)).region(square)
"""


def test_a_region_on_three_ranks(tmp_path):
    np.save(tmp_path / "a.npy", [[1, 0], [1, 1]])
    succeeded(python("-c", ON_RANKS, ranks=3, cwd=tmp_path, timeout=60))


def test_points_in_rows_find_the_cells_that_scattered_ones_do():
    square = mesh.create_unit_square(WORLD, 4, 4)
    u, v = state_and_test(square)
    label = fem.Function(fem.functionspace(square, ("DG", 0)))
    label.x.array[:] = np.arange(32)
    model = pf.Steady((u - ufl.SpatialCoordinate(square)[0]) * v * ufl.dx, u)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 81)] * 2), axis=-1).reshape(-1, 2)
    few = np.arange(0, len(points), 17)  # too few to try a neighbour's cell; many lie on borders
    observations = (pf.Observation(model, u + label, pf.Points(p)) for p in (points, points[few]))
    in_rows, scattered = pf.Problem(*observations).predict()
    np.testing.assert_allclose(in_rows[few], scattered, atol=1e-12)


def test_ccl21_takes_an_image_as_it_takes_a_table(tmp_path):
    counts = np.random.default_rng(4).integers(900, 3000, (8, 10), dtype=np.uint16)
    pillow(tmp_path / "a.png", counts)
    rows = [(10 * j + 5, 75 - 10 * i, counts[i, j] / 65535) for i, j in np.ndindex(8, 10)]
    np.savetxt(tmp_path / "a.csv", rows, header="x y intensity")
    image = ccl21.problem(WORLD, data=str(tmp_path / "a.png"), pixel_size=10, white=65535)
    table = ccl21.problem(WORLD, data=str(tmp_path / "a.csv"), pixel_size=10)
    assert image.value() == pytest.approx(table.value(), rel=1e-12)


def test_the_readers_load_no_heavy_library():
    heavy = {"dolfinx", "mpi4py", "scipy", "openpyxl", "tifffile", "imagecodecs"}
    code = "import sys, pdeflow as pf; pf.read_table, pf.read_image\n"
    code += f"print({heavy} & set(sys.modules))"
    assert succeeded(python("-c", code)).strip() == "set()"


def test_a_missing_decoder_is_named(tmp_path, monkeypatch):
    png(tmp_path / "cells.png", PICTURE)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(pf.InputError, match=r"cells\.png needs the package imagecodecs"):
        pf.read_image(tmp_path / "cells.png")
