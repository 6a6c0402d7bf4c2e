"""The lines that say how an image is understood."""

import numpy as np
import PIL.Image
import pytest
import tifffile

import pdeflow as pf
from pdeflow.io.images.description import describe_image, is_image_file

from harness import python, succeeded

pytestmark = pytest.mark.filterwarnings("error")

STACK = np.arange(2 * 3 * 5 * 7, dtype=np.uint16).reshape(2, 3, 5, 7)


def test_a_raster_with_missing_pixels(tmp_path):
    tags = [(42113, "s", 0, "-9999"), (33550, "d", 3, (30, 20, 0))]
    tifffile.imwrite(tmp_path / "a.tif", np.float32([[1.5, -9999, 4]]), extratags=tags)
    assert describe_image(tmp_path / "a.tif") == [
        "format: TIFF",
        "size: 1 row, 3 columns",
        "frames: 1",
        "channels: 1",
        "number type: float32",
        "pixel size: 30 x 20 in the units of the map, which is not used; give pixel_size= in the "
        "mesh's units",
        "calibration: none",
        "no-data value: -9999",
        "values: from 1.5 to 4; 1 of 3 missing",
    ]


def test_a_calibrated_stack(tmp_path):
    path = tmp_path / "a.tif"
    metadata = {"axes": "TCYX", "cf": 0, "c0": 1, "c1": 2, "unit": "um\x1b"}
    tifffile.imwrite(path, STACK, imagej=True, resolution=(4, 2), metadata=metadata)
    lines = describe_image(path)
    assert "frames: 2, of which frame 0 is described" in lines
    assert "values of channel 2: from 141 to 209; 0 of 35 missing" in lines
    assert any(line.startswith("pixel size: 0.25 x 0.5 um?, which") for line in lines)
    [warning] = [line for line in lines if line.startswith("warning: ")]
    assert "a + b x with a = 1, b = 2" in warning
    assert "values: from 281 to 349; 0 of 35 missing" in describe_image(path, channel=1, frame=1)
    with pytest.raises(pf.InputError, match="2 frames"):
        describe_image(path, frame=2)


def test_an_array_whose_axes_are_in_doubt(tmp_path):
    np.save(tmp_path / "a.npy", STACK[0])
    lines = describe_image(tmp_path / "a.npy")
    assert "frames: 3, of which frame 0 is described" in lines
    assert "along its last with channel=" in lines[-1]


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_formats_are_told_by_their_first_bytes(tmp_path, name):
    PIL.Image.fromarray(np.uint8(STACK[0, 0])).save(tmp_path / name, dpi=(254, 254))
    path = (tmp_path / name).rename(tmp_path / "a.csv")
    assert is_image_file(path)
    assert {"0.0001", "0.00393701"} & set(describe_image(path)[5].split())
    path.write_text("x,y\n")
    assert not is_image_file(path)
    assert not is_image_file(tmp_path)


def test_it_needs_no_dolfinx(tmp_path):
    np.save(tmp_path / "a.npy", STACK[0, 0])
    code = "import sys; from pdeflow.io.images.description import describe_image\n"
    code += "describe_image('a.npy'); print('dolfinx' in sys.modules)"
    assert succeeded(python("-c", code, cwd=tmp_path)).strip() == "False"
