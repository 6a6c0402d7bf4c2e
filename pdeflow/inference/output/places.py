"""The places at which a picture samples a mesh: dense where the cells are small, and never many.

a line                  the vertices, with each cell cut evenly
a plane of few cells    the cells themselves, cut into triangles
any other plane         a raster, and the centres of cells that are smaller than its pixels
a solid                 the same, in one cut through it
a surface in space      some of its nodes
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import CellType, Mesh

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.core.cells import cell_numbers
from pdeflow.objective.observe.locate import extent, locator_of

# These sizes trade the detail of a plot against the size of every saved fit.
_POINTS_OF_A_CURVE = 500
_POINTS_OF_A_MAP = 120**2
_MAX_TRIANGLES = 20_000
# The map of a long, thin domain keeps this many points across it.
_MIN_POINTS_A_SIDE = 30
# On a coarse mesh a curved state needs many cuts of each cell to look smooth, and this many do.
_MAX_CUTS = 8
# A mesh is graded if its cells differ in width by more than this factor.
_GRADED = 4.0


@dataclass(frozen=True)
class Places:
    """Some points, of which each belongs to one rank.

    Attributes:
        entries: The `points`, `shape`, `plane` and any `triangles` of a picture.
        found: Which points lie in the mesh.
        indices: The points of this rank.
        cells: The cell of each of those.
    """

    entries: dict[str, Any]
    found: Mask
    indices: Indices
    cells: Indices


def places_in(mesh: Mesh, degree: int, through: Array | None = None) -> Places:
    """The places for a function on a mesh. Collective.

    Args:
        mesh: The mesh.
        degree: The highest degree of the function within a cell.
        through: A point that the cut through a solid must hold; by default its middle.
    """
    dimension = mesh.geometry.dim
    if mesh.topology.dim < dimension:
        # A raster would miss a surface or a curve in space, so some of its own nodes serve.
        stride = 1 + mesh.geometry.index_map().size_global // _POINTS_OF_A_MAP
        return _located(mesh, np.vstack(mesh.comm.allgather(mesh.geometry.x[::stride, :dimension])))
    if dimension == 1:
        return _located(mesh, _along_line(mesh))
    cuts = _cuts_of_cells(mesh, degree) if dimension == 2 else 0
    if cuts:
        return _in_triangles(mesh, cuts)
    return _in_plane(mesh, through)


def _located(mesh: Mesh, points: Array, **entries: Any) -> Places:
    located = locator_of(mesh).locate(points)
    entries = {"points": points, "shape": np.zeros(0, int), "plane": ""} | entries
    return Places(entries, located.found, located.indices, located.cells)


def _own_nodes(mesh: Mesh) -> Array:
    """The nodes of the cells that this rank owns, of shape (cells, nodes, coordinates)."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return np.asarray(mesh.geometry.x[mesh.geometry.dofmaps[0][:count], : mesh.geometry.dim])


def _along_line(mesh: Mesh) -> Array:
    """Equally many points in each cell, or else equally many cells between two points."""
    nodes = np.unique(np.concatenate(mesh.comm.allgather(_own_nodes(mesh).ravel())))
    gaps = len(nodes) - 1
    count = (
        gaps * (_POINTS_OF_A_CURVE // gaps) if gaps <= _POINTS_OF_A_CURVE else _POINTS_OF_A_CURVE
    )
    points: Array = np.interp(np.linspace(0, gaps, count + 1), np.arange(len(nodes)), nodes)
    return points[:, None]


def _cuts_of_cells(mesh: Mesh, degree: int) -> int:
    """Into how many parts to cut each side of a cell; 0 if the cells are too many to draw."""
    triangles = mesh.topology.index_map(2).size_global
    is_triangle = mesh.topology.cell_type == CellType.triangle
    if not is_triangle:
        triangles *= 2
    if triangles > _MAX_TRIANGLES:
        return 0
    is_straight = mesh.ufl_domain().ufl_coordinate_element().degree == 1
    if is_straight and degree <= int(is_triangle):
        return 1
    return int(np.clip(np.sqrt(_MAX_TRIANGLES / 2 / triangles), 1, _MAX_CUTS))


def _in_triangles(mesh: Mesh, cuts: int) -> Places:
    """A lattice in each cell. No two cells share a point, so a jump between them stays sharp."""
    lattice, triangles = _lattice(cuts, mesh.topology.cell_type == CellType.triangle)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    own_points = element.tabulate(0, lattice)[0, ..., 0] @ _own_nodes(mesh)

    # In the order of the mesh's file, the picture is the same on any number of ranks.
    own_numbers = cell_numbers(mesh)[: len(own_points)]
    numbers = np.concatenate(mesh.comm.allgather(own_numbers))
    order = np.argsort(numbers)
    points = np.concatenate(mesh.comm.allgather(own_points))[order].reshape(-1, 2)
    own_places = np.searchsorted(numbers[order], own_numbers)

    firsts = len(lattice) * np.arange(len(numbers), dtype=np.int32)
    entries = {
        "points": points,
        "shape": np.zeros(0, int),
        "plane": "",
        "triangles": (firsts[:, None, None] + triangles).reshape(-1, 3),
    }
    indices = (firsts[own_places, None] + np.arange(len(lattice))).ravel()
    cells = np.repeat(np.arange(len(own_points), dtype=np.int32), len(lattice))
    return Places(entries, np.ones(len(points), dtype=bool), indices, cells)


def _lattice(cuts: int, is_triangle: bool) -> tuple[Array, Indices]:
    """The points of a reference cell whose sides are cut evenly, and the triangles between them."""
    pairs = itertools.product(range(cuts + 1), repeat=2)
    kept = [pair for pair in pairs if not is_triangle or sum(pair) <= cuts]
    number = {pair: index for index, pair in enumerate(kept)}
    triangles = []
    for i, j in kept:
        lower = (i, j), (i + 1, j), (i, j + 1)
        upper = (i + 1, j), (i + 1, j + 1), (i, j + 1)
        for corners in (lower, upper):
            if all(corner in number for corner in corners):
                triangles.append([number[corner] for corner in corners])
    return np.array(kept) / cuts, np.array(triangles, dtype=np.int32)


def _in_plane(mesh: Mesh, through: Array | None) -> Places:
    """The centres of pixels, and of smaller cells. A solid is cut across its thinnest side."""
    box = extent(mesh)
    nodes = _own_nodes(mesh)
    plane = ""
    if len(box) == 3:
        # Of equal sides the last is taken, so a cube is cut in z.
        normal = 2 - int(np.argmin(np.ptp(box, axis=1)[::-1]))
        level = box[normal].mean() if through is None else through[normal]
        plane = f"{'xyz'[normal]} = {level:.4g}"
        box[normal] = level
        heights = nodes[:, :, normal]
        nodes = nodes[(heights.min(axis=1) <= level) & (level <= heights.max(axis=1))]

    sides = np.ptp(box, axis=1)
    is_shown = sides > 0
    pixels_per_length = np.sqrt(_POINTS_OF_A_MAP / sides[is_shown].prod())
    counts = np.ones(len(box), dtype=int)
    counts[is_shown] = np.clip(
        np.ceil(sides[is_shown] * pixels_per_length),
        _MIN_POINTS_A_SIDE,
        _POINTS_OF_A_MAP // _MIN_POINTS_A_SIDE,
    )
    axes = [
        low + (np.arange(count) + 0.5) / count * side
        for low, side, count in zip(box[:, 0], sides, counts, strict=True)
    ]
    raster = np.array(list(itertools.product(*axes)))

    centres = _centres_of_small_cells(mesh, nodes, pixel=1 / pixels_per_length)
    if not len(centres):
        return _located(mesh, raster, shape=counts, plane=plane)
    centres[:, ~is_shown] = box[~is_shown, 0]
    points = np.unique(np.vstack((raster, centres)), axis=0)
    # With no triangles given, the plot finds its own.
    return _located(mesh, points, plane=plane, triangles=np.zeros((0, 3), np.int32))


def _centres_of_small_cells(mesh: Mesh, nodes: Array, pixel: float) -> Array:
    """On a graded mesh, the centres of some of these cells that a raster would not resolve."""
    widths = np.ptp(nodes, axis=1).max(axis=1)
    widest = max(mesh.comm.allgather(widths.max(initial=0.0)))
    is_small = (widths < 2 * pixel) & (_GRADED * widths < widest)
    count = mesh.comm.allreduce(int(is_small.sum()))
    chosen = nodes[is_small][:: 1 + count // _POINTS_OF_A_MAP]
    return np.vstack(mesh.comm.allgather(chosen.mean(axis=1)))
