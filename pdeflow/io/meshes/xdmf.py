"""Reads XDMF as DOLFINx and DOLFIN write it, which meshio refuses, and leaves the rest to meshio.

The first grid is the mesh. Each further grid is a set of tags: its values number the groups, and
its name stands for all of its entities.
"""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np

from pdeflow.core.arrays import Indices
from pdeflow.errors import InputError
from pdeflow.io.meshes.arrays import ElementBlock, MeshArrays
from pdeflow.io.meshes.cell_data import UNTAGGED, CellData, choose_tags, with_groups
from pdeflow.io.meshes.header_sizes import check_header_sizes
from pdeflow.io.meshes.meshio_formats import read_with_meshio
from pdeflow.io.meshes.shapes import node_count, shape_of
from pdeflow.io.meshes.source import Source

# meshio's name for each topology. Writers differ in their capitals, so these are in lower case.
_ELEMENT_TYPES = {
    **{name.lower(): kind for name, kind in meshio.xdmf.common.xdmf_to_meshio_type.items()},
    "polyvertex": "vertex",
    "polyline": "line",
    "edge_3": "line3",
}


def read_xdmf(source: Source) -> MeshArrays:
    """Return the nodes, the elements and the groups of an XDMF file."""
    check_header_sizes(source)
    root = ElementTree.parse(source.plain).getroot()
    if len(root.findall("Domain/Grid")) == 1:
        try:
            return read_with_meshio(source)
        except InputError:
            raise
        except (Exception, SystemExit):  # meshio knows neither time series nor every spelling.
            return _read_grids(root, source.path.parent)
    return _read_grids(root, source.path.parent)


def _read_grids(root: ElementTree.Element, folder: Path) -> MeshArrays:
    grids = root.findall("Domain/Grid[Topology]")
    if not grids:  # The first step of a time series has the mesh.
        grids = root.findall("Domain/Grid/Grid[Topology]")
        if len(grids) > 1 and root.find("Domain/Grid[@CollectionType='Temporal']") is None:
            raise ValueError("it is a collection of several grids; save them as one")
        grids = grids[:1]
    if not grids or grids[0].find("Geometry/DataItem") is None:
        raise ValueError("it has no grid with both elements and the coordinates of their nodes")
    points = _array(grids[0].findall("Geometry/DataItem")[0], folder)

    blocks = [_block(grids[0], folder)]
    block_tags = [_untagged(blocks[0])]
    sets: dict[str, list[Indices]] = {}
    other_meshes: set[str] = set()
    doubts = []
    for grid in grids[1:]:
        name = grid.get("Name", "")
        if _has_other_points(grid, points, folder) or _owner_of_points(grid) in other_meshes:
            other_meshes.add(name)
            doubts.append(f"it holds several meshes, and the grid {name!r} is not read")
            continue
        block = _block(grid, folder)
        attribute = grid.find("Attribute/DataItem")
        if attribute is None:
            block_tags.append(_untagged(block))
        else:
            block_tags.append(_array(attribute, folder).ravel().astype(np.int64))
            rows_by_block = sets.setdefault(name, [])
            rows_by_block += [np.arange(0)] * (len(blocks) - len(rows_by_block))
            rows_by_block.append(np.arange(len(block.nodes)))
        blocks.append(block)

    # DOLFIN attaches cell markers to the mesh itself. Numbers from two sources must not be joined.
    if all(block.dimension < blocks[0].dimension for block in blocks[1:]):
        block_tags[0] = _own_tags(grids[0], blocks[0], folder)
    arrays = with_groups(points, blocks, CellData({"tags": block_tags}, sets))
    return replace(arrays, doubts=doubts)


def _block(grid: ElementTree.Element, folder: Path) -> ElementBlock:
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType") or topology.get("Type", "")
    if name.lower() not in _ELEMENT_TYPES:
        raise ValueError(f"it has a grid of the topology {name!r}, which cannot be read")
    element_type = _ELEMENT_TYPES[name.lower()]
    nodes = _array(topology.findall("DataItem")[0], folder).astype(np.int64)
    if nodes.ndim == 1:
        nodes = nodes.reshape(-1, node_count(element_type))
    return ElementBlock(shape_of(element_type).dimension, element_type, nodes)


def _has_other_points(grid: ElementTree.Element, points: np.ndarray, folder: Path) -> bool:
    item = grid.find("Geometry/DataItem")
    if item is None or "Reference" in item.attrib:
        return False
    return not np.array_equal(_array(item, folder), points)


def _owner_of_points(grid: ElementTree.Element) -> str | None:
    """Return the name of the grid whose geometry a grid of tags refers to, if it names one."""
    for item in grid.iter():
        reference = f"{item.get('xpointer', '')} {item.text if 'Reference' in item.attrib else ''}"
        if match := re.search(r"""Grid\[@Name=["']([^"']*)["']\]/Geometry""", reference):
            return match[1]
    return None


def _own_tags(grid: ElementTree.Element, block: ElementBlock, folder: Path) -> Indices:
    """Return the tags among the arrays that the grid of the mesh has on its own elements."""
    arrays = {}
    for index, item in enumerate(grid.findall("Attribute[@Center='Cell']/DataItem")):
        values = _array(item, folder).ravel()
        if len(values) == len(block.nodes):
            arrays[str(index)] = [values]
    _, block_tags = choose_tags(arrays)
    return block_tags[0] if block_tags else _untagged(block)


def _untagged(block: ElementBlock) -> Indices:
    return np.full(len(block.nodes), UNTAGGED)


def _array(item: ElementTree.Element, folder: Path) -> np.ndarray:
    """Return the array that a DataItem spells out, or refers to in an HDF5 file."""
    shape = tuple(map(int, item.attrib["Dimensions"].split()))
    text = (item.text or "").strip()
    if item.get("Format") != "HDF":
        values = np.array(text.split(), dtype=float).reshape(shape)
        is_integer = (item.get("NumberType") or item.get("DataType")) in ("Int", "UInt")
        return values.astype(np.int64) if is_integer else values
    file_name, _, dataset = text.rpartition(":")
    if not (folder / file_name).is_file():
        raise ValueError(f"its arrays are in the file {file_name!r}, which is not beside it")
    with h5py.File(folder / file_name) as file:
        return np.reshape(file[dataset][()], shape)
