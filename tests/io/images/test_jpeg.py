"""JPEG files, whose compression changes the values and whose decoder forgives any damage."""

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

pytestmark = pytest.mark.filterwarnings("ignore:.*lossy JPEG compression")

COLOURS = np.random.default_rng(0).integers(0, 256, (24, 40, 3), dtype=np.uint8)
GREY = COLOURS[..., 0]
DISC = np.hypot(*np.mgrid[-20:20, -20:20]) < 13
END = b"\xff\xd9"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "photo.jpg"


def save(path, pixels, **options):
    PIL.Image.fromarray(pixels).save(path, **options)
    return path.read_bytes()


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 2}])
@pytest.mark.parametrize(
    ("pixels", "channel"), [(GREY, None), (np.dstack([GREY] * 3), None), (COLOURS, 2)]
)
def test_values_are_those_that_pillow_decodes(path, pixels, channel, options):
    save(path, pixels, **options)
    with pytest.warns(ProblemWarning, match="lossy JPEG compression"):
        image = pf.read_image(path, channel=channel)
    with PIL.Image.open(path) as decoded:
        expected = np.atleast_3d(decoded)[..., channel or 0]
    # Two builds of the decoder may round differently.
    np.testing.assert_allclose(image.values.reshape(image.shape), expected, atol=1)


def test_only_lossy_compression_is_warned_of(path, recwarn):
    path.write_bytes(imagecodecs.jpeg8_encode(GREY.copy(), lossless=True))
    np.testing.assert_array_equal(pf.read_image(path).values, GREY.ravel())
    assert not recwarn
    tifffile.imwrite(path, GREY, compression="jpeg")
    with pytest.warns(ProblemWarning, match="lossy JPEG compression"):
        pf.read_image(path)


def test_a_photograph_is_turned_upright(path):
    exif = PIL.Image.Exif()
    exif[274] = 6
    save(path, GREY, exif=exif)
    with pytest.warns(ProblemWarning, match="turned by 90 degrees clockwise"):
        image = pf.read_image(path)
    with PIL.Image.open(path) as decoded:
        expected = PIL.ImageOps.exif_transpose(decoded)
    np.testing.assert_allclose(image.values.reshape(image.shape), expected, atol=1)


@pytest.mark.parametrize(
    ("segment", "warning"),
    [
        (b"Exif\0\0II*\0\xff\xff", "orientation that cannot be read"),
        (b"FLIR\0", "not temperatures"),
    ],
)
def test_doubts_from_the_metadata(path, segment, warning):
    whole = save(path, GREY)
    path.write_bytes(whole[:2] + b"\xff\xe1" + (len(segment) + 2).to_bytes(2) + segment + whole[2:])
    with pytest.warns(ProblemWarning, match=warning):
        assert pf.read_image(path).shape == GREY.shape


def test_what_follows_the_picture(path):
    whole = save(path, GREY)
    path.write_bytes(whole + b"a film, as some telephones append")
    assert not np.isnan(pf.read_image(path).values).any()
    mask = zlib.compress(np.packbits(GREY > 99, bitorder="little"))
    path.write_bytes(whole + mask + len(whole).to_bytes(4, "little"))
    np.testing.assert_array_equal(np.isnan(pf.read_image(path).values), GREY.ravel() <= 99)


@pytest.mark.parametrize("progressive", [False, True])
def test_a_file_that_is_cut_short(path, progressive):
    # The end of a thumbnail must not pass for that of the picture.
    whole = save(path, GREY, progressive=progressive, comment=save(path, GREY[:8, :8]))
    for length in range(3, len(whole), 13):
        path.write_bytes(whole[:length])
        with pytest.raises(pf.InputError, match="cut short"):
            pf.read_image(path)
    path.write_bytes(whole[:-30] + END)
    with pytest.raises(pf.InputError, match="pixels are absent"):
        pf.read_image(path)


def test_what_is_refused_before_decoding(path, monkeypatch):
    monkeypatch.setattr(imagecodecs, "jpeg8_decode", None)
    whole = save(path, GREY)
    size = whole.index(b"\xff\xc0") + 5
    path.write_bytes(whole[:size] + (60_000).to_bytes(2) * 2 + whole[size + 4 :])
    with pytest.raises(pf.InputError, match="claims 3,600,000,000 pixels"):
        pf.read_image(path)
    path.write_bytes(whole[:-2] + whole[whole.index(b"\xff\xda") : -2] * 200 + END)
    with pytest.raises(pf.InputError, match="claims 201 scans"):
        pf.read_image(path)
    PIL.Image.fromarray(COLOURS).convert("CMYK").save(path)
    with pytest.raises(pf.InputError, match="save it as RGB"):
        pf.read_image(path, channel=0)


@pytest.mark.parametrize("white", [255, 100])
def test_the_ripples_of_compression_mark_nothing(path, white):
    save(path, np.uint8(white * DISC))
    image = pf.read_image(path, pixel_size=1 / 40)
    assert np.count_nonzero(image.values) > 1.2 * DISC.sum()

    np.save(path.with_name("data.npy"), DISC)
    with pytest.warns(ProblemWarning, match="mask .* only its stored numbers above"):
        kept = pf.read_image(path.with_name("data.npy"), mask=path)
    assert kept.values.tolist() == [1] * DISC.sum()
    square = mesh.create_unit_square(WORLD, 1, 1, mesh.CellType.quadrilateral)
    with pytest.warns(ProblemWarning, match="only its stored numbers above"):
        assert image.region(square).x.array == pytest.approx([DISC.mean()])
