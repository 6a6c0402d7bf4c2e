"""The cells from which the move of a minimum comes, by the dual-weighted residual method.

The goal is the move along its own direction, step' F step. A product of the richer objective's
Gauss-Newton matrix with the step solves for the adjoints z of that goal. Let I interpolate a richer
function in the present space. For the state u and the residual R of a steady model or of one stage
of a time step, the error of the goal is about

    (z - I z) . R(I u).

Each entry of that product belongs to one node, and is shared among the cells around it. So a cell
counts only if the mesh resolves neither the state nor what the data see of it. See Becker and
Rannacher (2001), An optimal control approach to a posteriori error estimation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array
from pdeflow.core.colouring import ColouredPattern
from pdeflow.core.elements import Transfer
from pdeflow.core.space import Space
from pdeflow.inference.mesh.move import Move
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point


@dataclass(frozen=True)
class Sources:
    """The share of each cell of one mesh in the error.

    Attributes:
        mesh: The mesh.
        shares: For each cell that this rank owns. Over all ranks and meshes they add up to 1.
    """

    mesh: Mesh
    shares: Array

    @property
    def total(self) -> float:
        """The share of the whole mesh. Collective."""
        return float(self.mesh.comm.allreduce(self.shares.sum()))

    def worst_place(self) -> Array:
        """The centre of the cell with the greatest share. Collective."""
        candidate: tuple[float, list[float]] = (-1.0, [])
        if len(self.shares):
            cell = int(np.argmax(self.shares))
            geometry = self.mesh.geometry
            centre = geometry.x[geometry.dofmaps[0][cell], : geometry.dim].mean(axis=0)
            candidate = (float(self.shares[cell]), centre.tolist())
        _, place = max(self.mesh.comm.allgather(candidate))
        return np.array(place)

    def cells_holding(self, part: float) -> tuple[int, int]:
        """How few cells hold some part of this mesh's share, and how many it has. Collective."""
        gathered = self.mesh.comm.gather(self.shares)
        counts = None
        if gathered is not None:
            running = np.cumsum(np.sort(np.concatenate(gathered))[::-1])
            counts = int(np.searchsorted(running, part * running[-1])) + 1, len(running)
        few, count = self.mesh.comm.bcast(counts)
        return few, count


def sources_of(move: Move) -> list[Sources]:
    """The sources on each mesh that has any, the greatest first. Collective.

    Raises:
        SolveError: If the adjoints are undefined.
    """
    indicators: dict[DiscreteEquation, _Indicator] = {}
    for model, twin in move.twins.items():
        equation = twin.weak_form
        if equation is not None and equation not in indicators:
            indicators[equation] = _Indicator(equation, model.space)
            equation.observer = indicators[equation]
    try:
        move.richer.gauss_newton_action(move.step)
    finally:
        for equation in indicators:
            equation.observer = None

    by_mesh: dict[Mesh, Array] = {}
    for equation, indicator in indicators.items():
        mesh = equation.space.mesh
        by_mesh[mesh] = by_mesh.get(mesh, 0.0) + np.abs(indicator.by_cell())
    comm: MPI.Comm = move.richer.objective.comm
    total = comm.allreduce(sum(float(sizes.sum()) for sizes in by_mesh.values()))
    if not total > 0:
        return []
    found = [Sources(mesh, sizes / total) for mesh, sizes in by_mesh.items()]
    totals = [sources.total for sources in found]
    return [found[index] for index in np.argsort(totals)[::-1] if totals[index] > 0]


class _Indicator:
    """Sums (z - I z) . R(I u), entry by entry, over the adjoint solves of a richer equation."""

    def __init__(self, equation: DiscreteEquation, present: Space) -> None:
        self._equation = equation
        self._space = equation.space
        self._function = fem.Function(self._space.V)
        lower = fem.Function(present.V)
        self._transfers = Transfer(self._function, lower), Transfer(lower, self._function)
        self._sums = np.zeros(self._space.size)

    def _interpolated(self, entries: Array) -> Array:
        """I times a vector."""
        self._space.write(self._function, entries)
        for transfer in self._transfers:
            transfer()
        return self._space.read(self._function)

    def add(self, at: Point, adjoint: Array, reaction: Array) -> None:
        """Add the part of one solution; see `AdjointObserver`."""
        anchor = at.anchor
        if isinstance(anchor, np.ndarray):
            anchor = self._interpolated(anchor)
        lowered = replace(at, state=self._interpolated(at.state), anchor=anchor)
        weights = adjoint - self._interpolated(adjoint)
        # In a Dirichlet row R is the error of the boundary value, and the reaction weighs it.
        weights[self._equation.boundary.dofs] = reaction
        self._sums += weights * self._equation.residual(lowered)

    def add_stages(
        self, states: Array, adjoints: Array, residuals_at: Callable[[Array], Array]
    ) -> None:
        """Add the parts of many stages; see `AdjointObserver`."""
        dofs = self._equation.boundary.dofs
        weights = adjoints.copy()
        weights[:, dofs] = 0.0
        weights -= self._interpolated_rows(weights)
        weights[:, dofs] = adjoints[:, dofs]
        self._sums += np.einsum("ij,ij->j", weights, residuals_at(self._interpolated_rows(states)))

    def _interpolated_rows(self, rows: Array) -> Array:
        return np.ascontiguousarray((self._interpolation @ rows.T).T)

    @cached_property
    def _interpolation(self) -> scipy.sparse.csr_array:
        """I as a matrix, on one rank. An entry sees only those of the cells around it."""
        row_starts, columns, _ = self._equation.gram.getValuesCSR()
        pattern = scipy.sparse.csr_array((np.ones(len(columns)), columns, row_starts))
        return ColouredPattern(pattern).matrix_of(self._interpolated)

    def by_cell(self) -> Array:
        """The sums of the cells that this rank owns, which share their nodes equally."""
        space = self._space
        topology = space.mesh.topology
        dofmap = space.V.dofmap
        blocks = dofmap.list[: topology.index_map(topology.dim).size_local]
        entries = blocks[:, :, None] * dofmap.bs + np.arange(dofmap.bs)
        own_counts = np.bincount(entries.ravel(), minlength=space.ghosted_size).astype(float)
        each = space.with_ghosts(self._sums / space.accumulate(own_counts))
        return np.asarray(each[entries].sum(axis=(1, 2)))
