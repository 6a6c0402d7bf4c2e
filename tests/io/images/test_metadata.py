"""What a file says about its numbers is applied, or else a warning says that it is not."""

import struct
import zlib

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import tifffile
from dolfinx import mesh

import pdeflow as pf
from pdeflow.errors import ProblemWarning

from cases import WORLD

# A file that leaves no doubt must give no warning.
pytestmark = pytest.mark.filterwarnings("error::pdeflow.errors.ProblemWarning")

STORED = np.array([[0, 10], [100, 255]], np.uint8)
NAN = np.nan


@pytest.fixture
def path(tmp_path):
    return tmp_path / "picture.tif"


def assert_values(path, expected, warning=None, **options):
    if warning is None:
        image = pf.read_image(path, **options)
    else:
        with pytest.warns(ProblemWarning, match=warning):
            image = pf.read_image(path, **options)
    np.testing.assert_allclose(image.values, np.ravel(expected), rtol=1e-6)


def imagej(path, pixels, curve, *coefficients, **settings):
    metadata = {"cf": curve, **{f"c{i}": c for i, c in enumerate(coefficients)}, **settings}
    tifffile.imwrite(path, pixels, imagej=True, metadata=metadata)


def geotiff(path, pixels, no_data=None, items=None, **options):
    tags = []
    if no_data is not None:
        tags.append((42113, "s", 0, no_data))
    if items is not None:
        tags.append((42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"))
    tifffile.imwrite(path, pixels, extratags=tags, **options)


def scaling(band, scale, offset):
    return (
        f'<Item name="SCALE" sample="{band}" role="scale">{scale}</Item>'
        f'<Item name="OFFSET" sample="{band}" role="offset">{offset}</Item>'
    )


def png(path, pixels, name, data):
    """Writes a PNG with one more chunk after its header, which ends at byte 33."""
    whole = bytes(imagecodecs.png_encode(pixels))
    chunk = len(data).to_bytes(4) + name + data + zlib.crc32(name + data).to_bytes(4)
    path.write_bytes(whole[:33] + chunk + whole[33:])


def test_signed_integers_of_imagej(path):
    signed = np.array([[[-1000, 0], [40, 1200]]] * 2, np.int16)
    shifted = (signed.astype(int) + 32768).astype(np.uint16)
    for pixels in (signed, shifted):
        imagej(path, pixels, 0, -32768.0, 1.0, axes="TYX")
        assert_values(path, signed[1], frame=1)
    imagej(path, shifted[0], 0, -32768.0, 1.0)
    assert_values(path, [-1000, 40, 1200], mask=path)


# These are the values that ImageJ 1.53t gives a stored 100, with the coefficients below.
CURVES = {
    0: 5.5,
    1: 205005.5,
    2: 200205006.0,
    3: 200205016.0,
    4: 25.8616963,
    5: 3.83767369,
    6: 2.42601513,
    7: 103.306882,
    8: 5.94693007e38,
    9: 3.58751514,
    10: 3.45238744,
    11: 20.9736735,
    12: 0.284351112,
    13: 23.5263265,
    21: 0.406540185,
}


@pytest.mark.parametrize("curve", CURVES)
def test_the_curves_of_imagej(path, curve):
    imagej(path, np.full((1, 1), 100, np.uint8), curve, 3.5, 0.02, 20.5, 200, 1e-7)
    assert_values(path, CURVES[curve], "calibration, which is applied.*a second time")


def test_a_curve_that_is_clipped_or_undefined(path):
    imagej(path, STORED, 0, -20, 1, zeroclip="true")
    assert_values(path, [0, 0, 80, 235], "at least 0")
    imagej(path, STORED, 6, 1, 1)
    with pytest.warns(ProblemWarning, match="which is applied"):
        assert_values(path, [NAN, *np.log([10, 100, 255])], "1 pixel.* calibration is undefined")


@pytest.mark.parametrize(
    ("dtype", "calibration", "cause"),
    [
        ("u1", (22,), "custom table"),
        ("u1", (57, 1, 2), "no curve of that number"),
        ("u1", (1, 1, 2), "coefficient c2"),
        ("u1", (0, 1, "much"), "coefficient c1"),
        ("u2", (21,), "only for 8 bits"),
        ("f4", (0, 1, 2), "applies none to float32"),
    ],
)
def test_a_calibration_that_cannot_be_applied(path, dtype, calibration, cause):
    imagej(path, STORED.astype(dtype), *calibration)
    assert_values(path, STORED, f"cf={calibration[0]}.* not applied, since .*{cause}")


def test_a_mask_or_a_region_goes_by_its_stored_numbers(path):
    imagej(path, STORED, 0, 5, 2)
    np.save(path.with_name("data.npy"), [[1, 2], [3, 4]])
    assert_values(path.with_name("data.npy"), [2, 3, 4], "mask .* changes 1 of its 4", mask=path)
    with pytest.warns(ProblemWarning, match="which is applied"):
        image = pf.read_image(path, pixel_size=0.5)
    square = mesh.create_unit_square(WORLD, 1, 1, mesh.CellType.quadrilateral)
    with pytest.warns(ProblemWarning, match="its stored numbers that count"):
        assert image.region(square).x.array == pytest.approx([0.75])


@pytest.mark.parametrize(
    ("dtype", "stored", "text"),
    [
        ("u1", 255, "255"),
        ("u2", 0, "0"),
        ("i2", -9999, "-9999.0"),
        ("i8", 2**63 - 1, str(2**63 - 1)),
        ("f4", -9999.9, "-9999.9"),
        ("f4", -0.1, " -0,1"),
        ("f8", np.float32(-9999.9), "-9999.9"),
        ("f4", np.finfo("f4").min, "-3.40282e+38"),
        ("f4", np.finfo("f4").min, "-1.7976931348623157e+308"),
        ("f8", np.finfo("f4").max, "3.402823e+38"),
        ("f4", NAN, "nan"),
        ("f4", NAN, "-1.#IND"),
        ("f4", -np.inf, "-inf"),
    ],
)
def test_the_no_data_value_is_missing(path, dtype, stored, text):
    geotiff(path, np.array([[1, stored], [2, 3]], dtype), text)
    assert_values(path, [1, NAN, 2, 3])
    assert_values(path, [1, 2, 3], mask=path)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"no_data": "none"}, "'none', which is no number"),
        ({"no_data": "-9999"}, "uint8 numbers cannot hold"),
        ({"items": "<Item"}, "metadata that cannot be read"),
        ({"items": scaling(0, "nan", 0)}, "metadata that cannot be read"),
        (
            {"items": '<Item name="lst#scale_factor">0.02</Item>'},
            "scale_factor=0.02 .* not applied",
        ),
        ({"items": '<Item name="_FillValue">0</Item>'}, "_FillValue=0 .* not applied"),
        ({"photometric": "miniswhite"}, "shows zero as white"),
        ({"colormap": np.tile(np.arange(256, dtype="u2")[::-1], (3, 1))}, "palette of greys"),
        ({"compression": "jpeg2000"}, "JPEG 2000 compression, which may be lossy"),
    ],
)
def test_what_leaves_the_stored_numbers_in_doubt(path, options, warning):
    geotiff(path, STORED, **options)
    assert_values(path, STORED, warning)


def test_files_that_leave_no_doubt(path):
    geotiff(path, STORED, "nan", scaling(0, 1, 0))
    assert_values(path, STORED)
    tifffile.imwrite(path, STORED > 50)
    assert_values(path, STORED > 50)


@pytest.mark.parametrize("planarconfig", ["contig", "separate"])
def test_each_band_has_its_scale_and_offset(path, planarconfig):
    bands = np.stack([STORED] * 2, axis=-1 if planarconfig == "contig" else 0)
    geotiff(path, bands, "255", scaling(1, 0.5, -3), planarconfig=planarconfig)
    assert_values(path, [0, 10, 100, NAN], channel=0)
    assert_values(path, [-3, 2, 47, NAN], "0.5 x - 3", channel=1)
    with pytest.raises(pf.InputError, match="2 channels"):
        pf.read_image(path)


def test_a_colour_that_means_missing(path):
    colours = np.uint8([[[0, 0, 0], [0, 5, 0]]])
    geotiff(path, colours, items='<Item name="NODATA_VALUES">0 0 0</Item>')
    assert_values(path, [NAN, 0], channel=0)


def test_a_sidecar_takes_precedence(path):
    geotiff(path, STORED, "0")
    sidecar = path.with_name("picture.tif.aux.xml")
    band = "<NoDataValue>2.55E+02</NoDataValue><Scale>2</Scale>"
    sidecar.write_text(f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>')
    assert_values(path, [0, 20, 200, NAN], "GDAL's scale")
    sidecar.write_text('<!DOCTYPE a [<!ENTITY b "c">]><PAMDataset/>')
    assert_values(path, [NAN, 10, 100, 255], r"picture\.tif\.aux\.xml that cannot be read")


def test_masks_within_the_file_and_beside_it(path):
    with tifffile.TiffWriter(path) as file:
        file.write(STORED, metadata=None)
        file.write(STORED[:1, :1], subfiletype=1, metadata=None)
        file.write(STORED < 200, subfiletype=4, photometric="mask", metadata=None)
    assert_values(path, [0, 10, 100, NAN])
    assert_values(path, STORED < 200, frame=1)

    tifffile.imwrite(path, STORED)
    tifffile.imwrite(path.with_name("picture.tif.msk"), np.uint8([[255, 0], [255, 255]]))
    assert_values(path, [0, NAN, 100, 255])
    tifffile.imwrite(path.with_name("picture.tif.msk"), np.uint8([[255, 0]]))
    with pytest.raises(pf.InputError, match=r"mask .* another size"):
        pf.read_image(path)


def test_the_mask_within_lerc_compression(path):
    tile = np.arange(256, dtype=np.float32).reshape(16, 16)
    is_valid = tile % 3 > 0
    tiles = iter([bytes(imagecodecs.lerc_encode(tile, masks=is_valid))] * 2)
    tifffile.imwrite(path, tiles, shape=(10, 20), dtype="f4", tile=(16, 16), compression="lerc")
    assert_values(path, np.tile(np.where(is_valid, tile, NAN), 2)[:10, :20], "LERC")


@pytest.mark.parametrize("no_data", ["-9999", "nan", "-3.40282e+38"])
def test_the_gaps_of_a_sparse_geotiff_are_missing(path, no_data):
    tile = np.arange(256, dtype=np.float32).reshape(16, 16)
    layout = {"shape": (10, 40), "dtype": "f4", "tile": (16, 16)}
    expected = np.hstack([tile, tile * NAN, tile * NAN])[:10, :40]
    geotiff(path, iter([tile, None, None]), no_data, **layout)
    assert_values(path, expected)
    geotiff(path, iter([tile, None, None]), no_data, compression="lerc", **layout)
    assert_values(path, expected, "LERC")


def test_gaps_without_a_no_data_value(path):
    tile = np.ones((16, 16), np.uint8)
    layout = {"shape": (16, 32), "dtype": "u1", "tile": (16, 16)}
    geo_keys = (34735, "H", 4, (1, 1, 0, 0))
    tifffile.imwrite(path, iter([tile, None]), extratags=[geo_keys], **layout)
    assert_values(path, np.hstack([tile, 0 * tile]), "is sparse but has no no-data value")
    tifffile.imwrite(path, iter([tile, None]), **layout)
    with pytest.raises(pf.InputError, match="pixels are absent"):
        pf.read_image(path)


def test_a_stack_that_is_cut_short_does_not_pass_for_a_whole_one(path):
    stack = np.arange(6 * 40 * 40, dtype=np.uint16).reshape(3, 2, 40, 40)
    tifffile.imwrite(path, stack, ome=True, metadata={"axes": "TCYX"})
    path.write_bytes(path.read_bytes()[:-20])
    assert_values(path, stack[0, 1], "has lost its tag ImageDescription", frame=1)
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "TCYX"})
    path.write_bytes(path.read_bytes()[: stack.nbytes // 2])
    assert_values(path, stack[0, 0], "fewer than the 6 images")


def test_a_png_with_an_inverting_lookup_table(tmp_path):
    path = tmp_path / "picture.png"
    picture = PIL.Image.fromarray(STORED)
    picture.putpalette(np.repeat(np.arange(256), 3).tolist())
    picture.save(path)
    assert_values(path, STORED)
    picture.putpalette(np.repeat(np.arange(256)[::-1], 3).tolist())
    picture.save(path)
    assert_values(path, 255 - STORED, "255 minus ImageJ's values")


def test_a_no_data_value_that_is_not_recorded(path):
    tifffile.imwrite(path, np.float32([[1, -9999]]))
    assert_values(path, [1, -9999], "-9999 in 1 pixel.* looks like a no-data value")
    tifffile.imwrite(path, np.int16([[-999, -950]]))
    assert_values(path, [-999, -950])


def test_the_square_roots_of_a_gel_scanner(path):
    tags = [(33445, "I", 1, 2), (33446, "2I", 1, (1, 4))]
    tifffile.imwrite(path, STORED.astype("u2"), extratags=tags, metadata=None)
    assert_values(path, STORED.astype(float) ** 2 / 4, "gel scanner")


@pytest.mark.parametrize("code", range(2, 9))
def test_the_orientation_tag(path, code):
    pixels = np.arange(6, dtype=np.uint8).reshape(2, 3)
    shown = PIL.Image.fromarray(pixels)
    shown.getexif()[274] = code
    shown.save(path.with_suffix(".png"), exif=shown.getexif())
    assert_values(path.with_suffix(".png"), pixels, "taken as it is stored, but")

    tifffile.imwrite(path, pixels, extratags=[(274, "H", 1, code)])
    upright = np.array(PIL.ImageOps.exif_transpose(shown))
    assert_values(path, upright, "as its orientation tag asks", mask=np.ones_like(upright))


def test_the_transparent_colour_of_a_png(path):
    png(path, STORED.astype(np.uint16), b"tRNS", (10).to_bytes(2))
    assert_values(path, [0, NAN, 100, 255])
    assert_values(path, STORED, "1 transparent pixel", channel=0)


@pytest.mark.parametrize(
    ("equation", "parameters", "formula"),
    [
        (0, b"2\x003", lambda n: 2 + 3 * n / 510),
        (1, b"2\x003\x000.5", lambda n: 2 + 3 * np.exp(0.5 * n / 510)),
        (2, b"2\x003\x0010", lambda n: 2 + 3 * 10 ** (n / 510)),
        (3, b"2\x003\x004\x005", lambda n: 2 + 3 * np.sinh(4 * (n - 5) / 510)),
    ],
)
def test_the_calibration_of_a_png(path, equation, parameters, formula):
    def chunk(equation):
        count = parameters.count(0) + 1
        return b"heat\0" + struct.pack(">iiBB", -10, 500, equation, count) + b"K\0" + parameters

    png(path, STORED, b"pCAL", chunk(equation))
    assert_values(path, formula(2.0 * STORED - 10), "pCAL, in 'K'")
    png(path, STORED, b"pCAL", chunk(9))
    assert_values(path, STORED, "damaged or of an unknown type")
