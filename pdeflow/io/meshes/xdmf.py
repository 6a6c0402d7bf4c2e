"""Reads XDMF as DOLFINx and DOLFIN write it, which meshio refuses, and leaves the rest to meshio.

The first grid is the mesh. Each further grid is a set of tags: its values number the groups, and
its name stands for all of its entities.
"""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.meshes.arrays import ElementBlock, MeshArrays
from pdeflow.io.meshes.cell_data import UNTAGGED, CellData, with_groups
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

    blocks: list[ElementBlock] = []
    block_tags = []
    named_blocks = {}
    doubts = []
    for grid in grids:
        name = grid.get("Name", "")
        if blocks and _has_other_points(grid, points, folder):
            doubts.append(f"it holds several meshes, and the grid {name!r} is not read")
            continue
        block = _block(grid, folder)
        tags = np.full(len(block.nodes), UNTAGGED)
        attribute = grid.find("Attribute/DataItem")
        if blocks and attribute is not None:
            tags = _array(attribute, folder).ravel().astype(int)
            named_blocks[name] = len(blocks)
        elif len(grids) == 1:
            tags = _own_tags(grid, folder, tags)
        blocks.append(block)
        block_tags.append(tags)

    sets = {}
    for name, index in named_blocks.items():
        sets[name] = [np.arange(0)] * index + [np.arange(len(blocks[index].nodes))]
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


def _own_tags(grid: ElementTree.Element, folder: Path, untagged: np.ndarray) -> np.ndarray:
    """Return the first integer array on the elements of a grid that is the only one."""
    for item in grid.findall("Attribute[@Center='Cell']/DataItem"):
        values = _array(item, folder).ravel()
        if np.issubdtype(values.dtype, np.integer) and len(values) == len(untagged):
            return values
    return untagged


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
