"""Damaged headers and metadata give an image or an InputError, under a cap on time and memory.

For a longer run, execute this file in an empty folder, with a seed and a number of trials.
"""

import collections
import json
import logging
import random
import re
import resource
import struct
import sys
import time
import warnings
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import psutil
import tifffile

import pdeflow as pf
from pdeflow.errors import ProblemWarning
from pdeflow.io.images.description import describe_image

from harness import python, succeeded

HEADROOM = 256 * 2**20
SECONDS_PER_FILE = 5
PIXELS = np.random.default_rng(0).integers(0, 256, (9, 11, 3), dtype=np.uint8)
GREY = PIXELS[..., 0].copy()
ODD_NUMBERS = [b"0", b"-1", b"nan", b"inf", b"1e999", b"1e-320", b"9" * 400, b"", b"true", b"21"]


def png_chunk(name, data):
    return len(data).to_bytes(4) + name + data + zlib.crc32(name + data).to_bytes(4)


def write_sample(kind, path, damage):
    """Writes a file with metadata, which pass through `damage` before they are packed."""
    exif = damage(b"II*\0" + struct.pack("<IHHHIHHI", 8, 1, 274, 3, 1, 6, 0, 0))
    sidecar = path.with_name(f"{path.name}.aux.xml")
    sidecar.unlink(missing_ok=True)
    if kind == "imagej":
        text = b"ImageJ=1.53t\ncf=7\nc0=3\nc1=2\nc2=20\nc3=200\nvunit=K\nunit=um\nzeroclip=true\n"
        tifffile.imwrite(path, GREY, description=damage(text), metadata=None)
    elif kind == "geotiff":
        items = (
            b'<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item>'
            b'<Item name="NODATA_VALUES">3</Item><Item name="add_offset">2</Item></GDALMetadata>'
        )
        tags = [(42113, "s", 0, damage(b"17")), (42112, "s", 0, damage(items)), (274, "H", 1, 8)]
        with tifffile.TiffWriter(path) as file:
            file.write(GREY.astype("f4"), extratags=tags, metadata=None)
            file.write(GREY > 9, subfiletype=4, photometric="mask", metadata=None)
    elif kind == "png":
        calibration = b"heat\0" + struct.pack(">iiBB", 0, 255, 2, 3) + b"K\x002\x003\x0010"
        chunks = {b"pCAL": damage(calibration), b"sCAL": damage(b"\x012\x003"), b"eXIf": exif}
        chunks |= {b"tRNS": damage(b"\0\7"), b"pHYs": damage(struct.pack(">IIB", 9, 9, 1))}
        whole = bytes(imagecodecs.png_encode(GREY))
        path.write_bytes(
            whole[:33] + b"".join(map(png_chunk, chunks, chunks.values())) + whole[33:]
        )
    elif kind == "npy":
        with path.open("wb") as file:
            np.save(file, GREY.astype("i2"))
        band = b'band="1"><NoDataValue>17</NoDataValue><Offset>2</Offset><Scale>3</Scale>'
        sidecar.write_bytes(
            damage(b"<PAMDataset><PAMRasterBand %b</PAMRasterBand></PAMDataset>" % band)
        )
    else:
        options = {"progressive": kind == "progressive", "exif": b"Exif\0\0" + exif, "dpi": (9, 9)}
        PIL.Image.fromarray(PIXELS).save(path, "JPEG", **options)


KINDS = ("imagej", "geotiff", "png", "npy", "jpeg", "progressive")


def damaged(data, rng):
    """Returns some bytes with one fault: a changed byte or number, a gap, a repeat or an end."""
    start = rng.randrange(len(data))
    stop = start + rng.choice([1, 2, 4, 16])
    numbers = list(re.finditer(rb"[\d.]+", data))
    match rng.randrange(7):
        case 0:
            return data[:start]
        case 1:
            return data[:start] + data[stop:]
        case 2:
            return data[:stop] + data[start:]
        case 3 | 4 if numbers:
            number = rng.choice(numbers)
            return data[: number.start()] + rng.choice(ODD_NUMBERS) + data[number.end() :]
    byte = rng.choice([0, 1, 127, 255, rng.randrange(256)])
    return data[:start] + bytes([byte]) + data[start + 1 :]


def fuzz(seed, trials):
    """Reads damaged files, and counts the outcomes. Any other outcome is raised."""
    rng = random.Random(seed)
    path = Path("sample")
    outcomes = collections.Counter()
    for trial in range(trials):
        kind = KINDS[trial % len(KINDS)]
        if rng.random() < 0.5:
            write_sample(
                kind, path, lambda data: damaged(data, rng) if rng.random() < 0.6 else data
            )
        else:
            write_sample(kind, path, lambda data: data)
            path.write_bytes(damaged(path.read_bytes(), rng))

        started = time.process_time()
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            try:
                image = pf.read_image(path, channel=0 if kind in ("jpeg", "progressive") else None)
                assert len(image.values) == len(image.centres)
                assert describe_image(path)
                outcomes["read"] += 1
            except pf.InputError:
                outcomes["refused"] += 1
        numerical = [str(each) for each in raised if each.category is RuntimeWarning]
        assert not numerical, (trial, kind, numerical)
        outcomes["warned"] += any(each.category is ProblemWarning for each in raised)
        assert time.process_time() - started < SECONDS_PER_FILE, (trial, kind)
    return outcomes


def test_damage_gives_an_image_or_an_input_error(tmp_path):
    outcomes = json.loads(succeeded(python(__file__, 0, 1200, cwd=tmp_path, timeout=60)))
    assert outcomes["read"] + outcomes["refused"] == 1200
    # The damage must be mild enough to reach the metadata, and severe enough to matter.
    assert min(outcomes.values()) > 200


if __name__ == "__main__":
    logging.disable()
    # The decoders are loaded before the cap is set.
    for each_kind in KINDS:
        write_sample(each_kind, Path("sample"), lambda data: data)
        describe_image(Path("sample"))
    cap = psutil.Process().memory_info().vms + HEADROOM
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    print(json.dumps(fuzz(seed=int(sys.argv[1]), trials=int(sys.argv[2]))))
