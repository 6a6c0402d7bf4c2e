"""Finds the cell that holds each point, so that exactly one rank owns it.

A tree of bounding boxes gives the candidate cells of a point x. For each of them, Newton's method
solves x = T(X) for the reference coordinates X, where T is the cell's geometry map. The cell holds
the point if X lies in the reference cell,

    n_f . X <= b_f    for the outward normal n_f and the offset b_f of every facet f.

All tolerances are in reference coordinates, so the units of the mesh do not matter.
"""

import weakref
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.core.cells import cell_numbers
from pdeflow.core.watch import node_checksum

# How far outside a cell a point may lie, so that rounded coordinates of the boundary are found.
_TOLERANCE = 1e-6
# A point this far inside a cell is beyond the tolerance of its neighbours.
_SAFE_DEPTH = 1e-3
# A curved cell bulges out of the box around its nodes. This fraction of the widest cell allows for
# that; a greater one gives more candidates to try.
_CURVED_PADDING = 0.2

# Of a long list of points, one in this many is searched for, and the others try its cell first.
# A longer stride saves searches, but more of its guesses fail.
_STRIDE = 8
# With fewer points than this, guessing is not worth its overhead.
_MIN_POINTS_TO_GUESS = 50 * _STRIDE
# Points are located in chunks, which bounds the memory for their candidate cells.
_CHUNK_SIZE = 50_000

# Newton's method needs a few steps for a point in its cell, and may never settle for one outside.
_MAX_NEWTON_STEPS = 20
# Reference coordinates are of order 1, so a step below this is close to round-off.
_NEWTON_TOLERANCE = 1e-13
# Its iterates stay this close to the middle of [0, 1], since T may fold far from the cell.
_NEWTON_RADIUS = 1.5

# The priority of a point that no cell holds, which loses against that of any cell.
_NO_CELL = np.iinfo(np.int64).max

_ATTRIBUTE = "_pdeflow_locator"


@dataclass(frozen=True)
class Located:
    """Where some points lie in a mesh.

    Attributes:
        found: For every point, whether any rank has found it.
        indices: The points that belong to this rank.
        cells: The local cell of each of this rank's points.
        reference: Their reference coordinates in those cells.
    """

    found: Mask
    indices: Indices
    cells: Indices
    reference: Array


class _Hits(NamedTuple):
    """Pairs of a point's index and an owned cell that holds it, with its reference coordinates."""

    indices: Indices
    cells: Indices
    reference: Array

    def take(self, which: Indices | Mask) -> "_Hits":
        return _Hits(self.indices[which], self.cells[which], self.reference[which])


def extent(mesh: Mesh) -> Array:
    """The least and the greatest coordinate along each axis, as rows. Collective."""
    nodes = mesh.geometry.x[:, : mesh.geometry.dim]
    lows = mesh.comm.allgather(nodes.min(axis=0, initial=np.inf))
    highs = mesh.comm.allgather(nodes.max(axis=0, initial=-np.inf))
    return np.column_stack((np.min(lows, axis=0), np.max(highs, axis=0)))


def locator_of(mesh: Mesh) -> "Locator":
    """A locator for a mesh as it is now, which all that need one share. Not collective."""
    reference = vars(mesh).get(_ATTRIBUTE)
    locator: Locator | None = reference() if reference else None
    if locator is None or locator.checksum != node_checksum(mesh):
        locator = Locator(mesh)
        # The tree is about as large as the mesh, so it goes with its last user.
        vars(mesh)[_ATTRIBUTE] = weakref.ref(locator)
    return locator


class Locator:
    """Locates points in the cells of a mesh. It is out of date once the mesh has moved.

    Attributes:
        checksum: That of the nodes for which it was made.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.checksum = node_checksum(mesh)
        self._mesh = mesh
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._dimension = mesh.topology.dim
        self._is_affine = self._element.dim == self._dimension + 1
        self._nodes = mesh.geometry.x[:, : mesh.geometry.dim]
        self._priority = cell_numbers(mesh)

        owned = np.arange(mesh.topology.index_map(self._dimension).size_local, dtype=np.int32)
        widest = np.ptp(self._nodes_of(owned), axis=1).max(initial=0.0)
        padding = widest * (_CURVED_PADDING if self._element.degree > 1 else _TOLERANCE)
        self._tree = geometry.bb_tree(mesh, self._dimension, padding=padding, entities=owned)

        cell_type = self._element.cell_type
        self._facet_normals = basix.cell.facet_outward_normals(cell_type)
        self._facet_offsets = (basix.geometry(cell_type) @ self._facet_normals.T).max(axis=0)

    def locate(self, points: Array) -> Located:
        """Locate points, of shape (points, coordinates), that every rank has. Collective.

        Of the cells that share a point, the first in the mesh file takes it. So even a
        discontinuous observable has one value there on any number of ranks.
        """
        cells = np.zeros(len(points), dtype=np.int32)
        reference = np.zeros((len(points), self._dimension))
        priority = np.full(len(points), _NO_CELL)
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        for start in range(0, len(finite), _CHUNK_SIZE):
            chunk = finite[start : start + _CHUNK_SIZE]
            hits = self._first_hits(points[chunk])
            rows = chunk[hits.indices]
            cells[rows] = hits.cells
            reference[rows] = hits.reference
            priority[rows] = self._priority[hits.cells]
        winner = np.empty_like(priority)
        self._mesh.comm.Allreduce(priority, winner, MPI.MIN)
        found = winner != _NO_CELL
        own = np.flatnonzero(found & (priority == winner))
        return Located(found, own, cells[own], reference[own])

    def _first_hits(self, points: Array) -> _Hits:
        """The first owned cell that holds each point, for the points that have one."""
        # A guess needs the inverse of the geometry map as a square matrix.
        can_guess = self._is_affine and points.shape[1] == self._dimension
        if len(points) < _MIN_POINTS_TO_GUESS or not can_guess:
            return self._search(points)
        guessed = self._guess(points)
        if guessed is None:
            return self._search(points)
        rest = np.delete(np.arange(len(points)), guessed.indices)
        searched = self._search(points[rest])
        return _Hits(
            indices=np.concatenate((guessed.indices, rest[searched.indices])),
            cells=np.concatenate((guessed.cells, searched.cells)),
            reference=np.concatenate((guessed.reference, searched.reference)),
        )

    def _guess(self, points: Array) -> _Hits | None:
        """The points that lie deep in the cell of their leader; None if a cell is degenerate.

        Points in a row, such as an image's, mostly share a cell. So the first point of each stride
        is located as its leader, and the others try that cell.
        """
        leaders = points[::_STRIDE]
        leader_hits = self._first_hits(leaders)
        hit_of_leader = np.full(len(leaders), -1)
        hit_of_leader[leader_hits.indices] = np.arange(len(leader_hits.indices))
        hit_of_point = np.repeat(hit_of_leader, _STRIDE)[: len(points)]
        tried = np.flatnonzero(hit_of_point >= 0)
        guess = hit_of_point[tried]

        nodes = self._nodes_of(leader_hits.cells)
        try:
            inverse_jacobians = np.linalg.inv(nodes[:, 1:] - nodes[:, :1])
        except np.linalg.LinAlgError:
            return None
        # `take` is faster than indexing for the rows of an array.
        offsets = points.take(tried, axis=0) - nodes[:, 0].take(guess, axis=0)
        reference = np.einsum("pg,pgd->pd", offsets, inverse_jacobians.take(guess, axis=0))
        # Near a facet, a neighbour with a higher priority may hold the point too.
        deep = np.flatnonzero(self._distance_outside(reference) < -_SAFE_DEPTH)
        return _Hits(tried[deep], leader_hits.cells[guess[deep]], reference.take(deep, axis=0))

    def _search(self, points: Array) -> _Hits:
        """What `_first_hits` returns, found with the tree alone."""
        hits = self._all_hits(points)
        by_point_and_priority = np.lexsort((self._priority[hits.cells], hits.indices))
        _, first_of_point = np.unique(hits.indices[by_point_and_priority], return_index=True)
        return hits.take(by_point_and_priority[first_of_point])

    def _all_hits(self, points: Array) -> _Hits:
        """Every pair of a point and an owned cell that holds it."""
        padded = np.zeros((len(points), 3))
        padded[:, : points.shape[1]] = points
        candidates = geometry.compute_collisions_points(self._tree, padded)
        cells = np.array(candidates.array)
        indices = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
        if not len(cells):
            return _Hits(indices, cells, np.zeros((0, self._dimension)))
        # Coordinates from a node of the cell keep their digits in a mesh far from the origin.
        nodes = self._nodes_of(cells)
        origin = nodes[:, 0]
        reference, miss = self._pull_back(points[indices] - origin, nodes - origin[:, None])
        inside = (miss <= _TOLERANCE) & (self._distance_outside(reference) <= _TOLERANCE)
        return _Hits(indices, cells, reference).take(inside)

    def _pull_back(self, points: Array, nodes: Array) -> tuple[Array, Array]:
        """The reference coordinates X of each point in its cell, by Newton's method.

        Args:
            points: Of shape (points, coordinates), measured from the first node of each one's cell.
            nodes: The nodes of each point's cell, measured likewise.

        Returns:
            X, and the distance |x - T(X)| that is left, relative to the cell's size. It does not
            vanish for a point beside a surface or a curve in space.
        """
        centre = basix.geometry(self._element.cell_type).mean(axis=0)
        reference = np.tile(centre, (len(points), 1))
        for _ in range(1 if self._is_affine else _MAX_NEWTON_STEPS):
            step = self._newton_step(points, nodes, reference)
            reference = np.clip(reference + step, 0.5 - _NEWTON_RADIUS, 0.5 + _NEWTON_RADIUS)
            # A point that has been clipped is outside its cell, and need not converge.
            unclipped = np.abs(reference - 0.5).max(axis=1) < _NEWTON_RADIUS
            if np.abs(step[unclipped]).max(initial=0.0) < _NEWTON_TOLERANCE:
                break
        basis = self._element.tabulate(0, reference)[0, ..., 0]
        position = np.einsum("pn,png->pg", basis, nodes)
        miss = np.abs(points - position).max(axis=1) / np.abs(nodes).max(axis=(1, 2))
        return reference, miss

    def _newton_step(self, points: Array, nodes: Array, reference: Array) -> Array:
        """The solution dX of T'(X) dX = x - T(X), for each point."""
        basis_and_slopes = self._element.tabulate(1, reference)[..., 0]
        position, *tangents = np.einsum("dpn,png->dpg", basis_and_slopes, nodes)
        jacobians = np.stack(tangents, axis=1).mT
        residuals = (points - position)[..., None]
        try:
            step = np.linalg.solve(jacobians, residuals)
        except np.linalg.LinAlgError:  # a surface or a curve in space, or a degenerate cell
            step = np.linalg.pinv(jacobians) @ residuals
        return np.asarray(step[..., 0])

    def _nodes_of(self, cells: Indices) -> Array:
        """The geometry nodes of some cells, of shape (cells, nodes, coordinates)."""
        return np.asarray(self._nodes[self._mesh.geometry.dofmaps[0][cells]])

    def _distance_outside(self, reference: Array) -> Array:
        """How far each point lies outside the reference cell; negative inside."""
        beyond_facets = self._facet_normals @ reference.T - self._facet_offsets[:, None]
        return np.asarray(beyond_facets.max(axis=0))
