"""Decodes the arrays of a .vtu file.

An array is text, or binary in base64, or binary at an offset into the data that are appended to
the file, which are raw or in base64. Binary data follow a header of unsigned integers::

    plain:       byte_count
    compressed:  block_count, block_bytes, last_block_bytes, block_count * compressed_bytes
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from xml.etree import ElementTree

import numpy as np

from pdeflow.io import limits
from pdeflow.io.meshes.source import Source
from pdeflow.io.meshes.text import parse_numbers

_APPENDED = re.compile(rb"<AppendedData\b([^>]*)>\s*_")

_NUMBER_TYPE = re.compile(r"(U?Int(8|16|32|64)|Float(32|64))")

_LARGEST_ITEM_BYTES = 8

_CUT_SHORT = "it has an array that is cut short"

# Returns the first so many bytes of a binary array.
type _Leading = Callable[[int], bytes]


class GridFile:
    """A .vtu file whose XML has been parsed.

    Attributes:
        root: Its element <VTKFile>.
    """

    def __init__(self, source: Source) -> None:
        self._path = source.path
        content = source.plain.read_bytes()
        self._appended = memoryview(b"")
        self._is_raw = False
        appended = _APPENDED.search(content)
        if appended:  # Raw bytes are no XML, so the parser must not see them.
            self._appended = memoryview(content)[appended.end() :]
            self._is_raw = b"raw" in appended[1]
            content = content[: appended.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(content)
        self._is_big_endian = self.root.get("byte_order") == "BigEndian"

    def has_numbers(self, item: ElementTree.Element) -> bool:
        """Return whether a <DataArray> holds numbers, and not strings or bits."""
        return _NUMBER_TYPE.fullmatch(item.get("type", "")) is not None

    def array(self, item: ElementTree.Element, count: int) -> np.ndarray:
        """Return the values of a <DataArray>, of which there must be `count`."""
        limits.MESH_NUMBERS.check(count, self._path)
        dtype = self._dtype(item.get("type", ""))
        layout = item.get("format", "ascii")
        if count == 0:
            values = np.zeros(0, dtype)
        elif layout == "ascii":
            values = parse_numbers((item.text or "").encode(), dtype.newbyteorder("="))
        else:
            byte_count = count * dtype.itemsize
            data = self._bytes(self._leading(item, layout), byte_count)
            if item.get("Name") == "offsets":  # DOLFIN writes too many, and VTK ignores the rest.
                data = data[:byte_count]
            values = np.frombuffer(data, dtype, count=len(data) // dtype.itemsize)
        if len(values) != count:
            name = item.get("Name", "Points")
            fault = "more" if len(values) > count else "fewer"
            raise ValueError(f"its array {name!r} has {fault} than the {count} values that are due")
        return values.astype(dtype.newbyteorder("="))

    def _dtype(self, name: str) -> np.dtype:
        if not _NUMBER_TYPE.fullmatch(name):
            raise ValueError(f"it has an array of the unknown type {name!r}")
        return np.dtype(name.lower()).newbyteorder(">" if self._is_big_endian else "<")

    def _leading(self, item: ElementTree.Element, layout: str) -> _Leading:
        if layout == "binary":
            # VTK puts information about an array before its data.
            text = "".join([item.text or "", *(child.tail or "" for child in item)])
            encoded = memoryview("".join(text.split()).encode())
            return lambda count: _decode_leading(encoded, count)
        if layout != "appended":
            raise ValueError(f"it has an array of the unknown format {layout!r}")
        data = self._appended[int(item.attrib["offset"]) :]
        if self._is_raw:
            return lambda count: bytes(data[:count])
        return lambda count: _decode_leading(data, count)

    def _bytes(self, leading: _Leading, expected: int) -> bytes:
        """Return the data that follow a header, but unpack no more than shows a surplus."""
        header_type = self._dtype(self.root.get("header_type", "UInt32"))

        def header(length: int) -> list[int]:
            data = leading(length * header_type.itemsize)
            if length < 1 or len(data) < length * header_type.itemsize:
                raise ValueError(_CUT_SHORT)
            return list(np.frombuffer(data, header_type).tolist())

        (first,) = header(1)
        if not self.root.get("compressor"):
            return leading(header_type.itemsize + first)[header_type.itemsize :]

        block_sizes = header(3 + first)[3:]
        position = (3 + first) * header_type.itemsize
        packed = leading(position + sum(block_sizes))
        blocks = []
        wanted = expected + _LARGEST_ITEM_BYTES
        for size in block_sizes:
            blocks.append(self._unpack(packed[position : position + size], wanted))
            position += size
            wanted -= len(blocks[-1])
            if wanted == 0:
                break
        return b"".join(blocks)

    def _unpack(self, block: bytes, most: int) -> bytes:
        compressor = self.root.get("compressor")
        if compressor == "vtkZLibDataCompressor":
            return zlib.decompressobj().decompress(block, most)
        if compressor == "vtkLZMADataCompressor":
            return lzma.LZMADecompressor().decompress(block, most)
        raise ValueError(f"it is compressed by {compressor}; save it with zlib or uncompressed")


def _decode_leading(encoded: memoryview, count: int) -> bytes:
    """Decode the first bytes of base64, in which a header may have been padded on its own."""
    # Three bytes take four characters, and the padding of the header at most four more.
    text = bytes(encoded[: 4 * (count // 3 + 2)]).partition(b"<")[0].rstrip()
    runs = re.findall(rb"[^=]+=*", text[: len(text) // 4 * 4])
    return b"".join(map(base64.b64decode, runs))[:count]
