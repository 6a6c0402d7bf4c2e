"""`read_mesh`: a distributed DOLFINx mesh with named groups of cells and facets."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, default_real_type, graph
from dolfinx.io.utils import distribute_entity_data
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    MeshTags,
    create_cell_partitioner,
    create_mesh,
    exterior_facet_indices,
    meshtags_from_entities,
)

from pdeflow.core.arrays import Indices
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.parallel.collective import anywhere, on_root
from pdeflow.errors import InputError, unknown_name
from pdeflow.io.files import PathLike, existing_file, record
from pdeflow.io.meshes.loading import load_mesh
from pdeflow.io.meshes.prepare import GroupName, PreparedMesh, TaggedEntities, prepare_mesh


@dataclass(frozen=True)
class _Groups:
    """The groups of a distributed mesh's cells, or of its facets.

    Attributes:
        kind: "cell" or "facet", for error messages.
        path: The mesh file's path, for error messages.
        mesh_tags: A tag for each combination of groups, on this rank's entities.
        tags_by_group: The tags that make up each group, which are the same on all ranks.
        ignores_case: Whether the file's format takes "Left" and "LEFT" for the same name.
        passed_over: What the file holds beside the mesh, which may tell why a group is absent.
    """

    kind: str
    path: Path
    mesh_tags: MeshTags
    tags_by_group: dict[GroupName, tuple[int, ...]]
    ignores_case: bool
    passed_over: list[str]

    def tags(self, names: tuple[GroupName, ...]) -> tuple[int, ...]:
        """Return the tags that make up the union of some groups."""
        tags: set[int] = set()
        for name in names:
            tags.update(self.tags_by_group[self._as_in_file(name)])
        return tuple(sorted(tags))

    def _as_in_file(self, name: GroupName) -> GroupName:
        """Return a group's name as the file spells it, or raise if there is no such group."""
        if name in self.tags_by_group:
            return name
        if self.ignores_case:
            for known in self.tags_by_group:
                if str(known).upper() == str(name).upper():
                    return known
        names_first = sorted(self.tags_by_group, key=lambda known: isinstance(known, int))
        error = unknown_name(f"{self.kind} group", name, names_first, str(self.path))
        for note in self.passed_over:
            if isinstance(name, str) and repr(name) in note:
                raise InputError(f"{error}; passed over: {note}")
        raise error

    def entities(self, names: tuple[GroupName, ...]) -> Indices:
        """Return the local indices of the entities in the union of some groups."""
        is_member = np.isin(self.mesh_tags.values, self.tags(names))
        return np.array(self.mesh_tags.indices[is_member])


class GroupedMesh:
    """A distributed mesh with its groups of cells and facets, as `read_mesh` returns it.

    A group goes by its name or by its number in the file, and groups may overlap. Each method takes
    any number of groups and means their union, in which a shared entity counts once.

    Attributes:
        mesh: The DOLFINx mesh. It has ghost cells, so forms may integrate over interior facets.
    """

    def __init__(self, mesh: Mesh, cells: _Groups, facets: _Groups) -> None:
        self.mesh = mesh
        self._cells = cells
        self._facets = facets

    def cells(self, *names: GroupName) -> Indices:
        """Return the cells of some groups on this rank. Not collective.

        Args:
            *names: The names or the numbers of cell groups.

        Returns:
            The local indices of the cells, including ghosts. The array is empty on a rank that has
            none of them.

        Raises:
            InputError: If there is no such cell group. The message lists those that there are.
        """
        return self._cells.entities(names)

    def facets(self, *names: GroupName) -> Indices:
        """Return the facets of some groups on this rank, as `Dirichlet` takes them. Not collective.

        Args:
            *names: The names or the numbers of facet groups.

        Returns:
            The local indices of the facets, including ghosts. The array is empty on a rank that
            has none of them.

        Raises:
            InputError: If there is no such facet group. The message lists those that there are.
        """
        return self._facets.entities(names)

    def dx(self, *names: GroupName) -> ufl.Measure:
        """Return the measure that integrates over some groups of cells. Not collective.

        Args:
            *names: The names or the numbers of cell groups. With none, the measure covers the
                whole mesh.

        Returns:
            A UFL measure, to use in place of `ufl.dx`.

        Raises:
            InputError: If there is no such cell group.
        """
        return self._measure("dx", self._cells, names)

    def ds(self, *names: GroupName) -> ufl.Measure:
        """Return the measure that integrates over some groups of boundary facets. Collective.

        Args:
            *names: The names or the numbers of facet groups. With none, the measure covers the
                whole boundary.

        Returns:
            A UFL measure, to use in place of `ufl.ds`.

        Raises:
            InputError: If there is no such facet group, or if one has no facet on the boundary.
        """
        self._require_facets(names, on_boundary=True)
        return self._measure("ds", self._facets, names)

    def dS(self, *names: GroupName) -> ufl.Measure:
        """Return the measure that integrates over some groups of interior facets. Collective.

        Args:
            *names: The names or the numbers of facet groups. With none, the measure covers all
                interior facets.

        Returns:
            A UFL measure, to use in place of `ufl.dS`.

        Raises:
            InputError: If there is no such facet group, or if one has no facet in the interior.
        """
        self._require_facets(names, on_boundary=False)
        return self._measure("dS", self._facets, names)

    def _measure(
        self, integral_type: str, groups: _Groups, names: tuple[GroupName, ...]
    ) -> ufl.Measure:
        return ufl.Measure(
            integral_type,
            domain=self.mesh,
            subdomain_id=groups.tags(names) if names else "everywhere",
            subdomain_data=groups.mesh_tags,
        )

    def _require_facets(self, names: tuple[GroupName, ...], on_boundary: bool) -> None:
        """Refuse a group over which an integral would be zero in silence. Collective."""
        topology = self.mesh.topology
        boundary = exterior_facet_indices(topology)
        owned_count = topology.index_map(topology.dim - 1).size_local
        for name in names:
            facets = self.facets(name)
            # DOLFINx lists only the owned facets of the boundary, so ghosts would seem interior.
            is_on_boundary = np.isin(facets[facets < owned_count], boundary)
            if anywhere(self.mesh.comm, np.any(is_on_boundary == on_boundary)):
                continue
            if on_boundary:
                raise InputError(f"the facet group {name!r} lies inside the mesh, so use dS")
            raise InputError(
                f"the facet group {name!r} lies on the boundary of the mesh, so use ds"
            )


def read_mesh(
    path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD, *, facets: PathLike | None = None
) -> GroupedMesh:
    """Read a mesh with its groups of cells and facets, and distribute it. Collective.

    The cells must be of one type: intervals, triangles, quadrilaterals, tetrahedra or hexahedra,
    of first or second order. Nodes that no cell uses are dropped, and so are trailing coordinates
    that are constant, such as the z of a flat mesh.

    The groups come from Gmsh's physical groups, from Abaqus's sets and surfaces, from the markers
    of DOLFIN and DOLFINx, from COMSOL's domains, boundaries and selections, or else from the file's
    first integer cell array. A mesh needs none.

    Rank 0 issues a `ProblemWarning` if the mesh is probably not what was meant: if it is only the
    surface of a solid, for instance, or has parts that touch but share no nodes.

    Args:
        path: A file of Gmsh (.msh, or .geo for Gmsh to mesh), Abaqus (.inp), COMSOL (.mphtxt),
            DOLFIN (.xml) or VTK (.vtu, .pvtu, .pvd), an XDMF file, or a file in another format of
            meshio. Its ending tells the format, and it may be gzipped. Only rank 0 reads it.
        comm: The ranks over which to distribute the mesh. The default is all of them.
        facets: A second file with facet groups, in any of these formats, or a mesh function in
            DOLFIN's XML. Its nodes may be numbered in another way. Its groups replace those facet
            groups of the first file that have the same name or number.

    Returns:
        A `GroupedMesh`, with the DOLFINx mesh as `.mesh`, and the measures and the entities of
        its groups.

    Raises:
        InputError: On every rank, if a file is absent, damaged or too large, if the cells are
            of several types or of an unsupported type, if Gmsh cannot mesh the geometry, or if
            `facets` does not belong to the mesh.

    Example:
        Heat one part of a plate, and find the facets of its rim::

            plate = pf.read_mesh("plate.msh")
            V = fem.functionspace(plate.mesh, ("Lagrange", 1))
            heating = ufl.TestFunction(V) * plate.dx("heater")
            rim = plate.facets("left", "right")
    """
    prepared = _read_on_root(path, facets, comm)
    for doubt in prepared.doubts:
        record(doubt)
        announce(comm, doubt)

    mesh = _distribute_mesh(prepared, comm)

    def groups(kind: str, dimension: int, tagged: TaggedEntities) -> _Groups:
        return _Groups(
            kind=kind,
            path=Path(path),
            mesh_tags=_distribute_tags(mesh, dimension, tagged),
            tags_by_group=tagged.tags_by_group,
            ignores_case=prepared.ignores_case,
            passed_over=prepared.passed_over,
        )

    return GroupedMesh(
        mesh,
        cells=groups("cell", mesh.topology.dim, prepared.tagged_cells),
        facets=groups("facet", mesh.topology.dim - 1, prepared.tagged_facets),
    )


def _read_on_root(path: PathLike, facets: PathLike | None, comm: MPI.Comm) -> PreparedMesh:
    """Return the whole mesh on rank 0, and only its description on the others. Collective."""

    def read() -> PreparedMesh:
        file = existing_file(path, "mesh file")
        facet_file = None if facets is None else existing_file(facets, "facet file")
        return prepare_mesh(load_mesh(file, facet_file))

    whole = on_root(comm, read)
    description: PreparedMesh = comm.bcast(None if whole is None else whole.without_arrays())
    return description if whole is None else whole


def _distribute_mesh(prepared: PreparedMesh, comm: MPI.Comm) -> Mesh:
    """Partition the cells, and send each to its rank. Collective."""
    coordinate_element = basix.ufl.element(
        "Lagrange",
        prepared.cell_name,
        prepared.degree,
        basix.LagrangeVariant.equispaced,
        shape=prepared.points.shape[1:],
        dtype=default_real_type,
    )
    # With too low a bound, DOLFINx would cut a branching mesh apart between the ranks.
    links = max(prepared.cells_per_facet, 2)
    if prepared.cells_per_facet > 1:
        # Ghost cells let forms integrate over interior facets.
        partitioner = create_cell_partitioner(GhostMode.shared_facet, links)
    else:  # ParMETIS fails where no cell has a neighbour.
        partitioner = create_cell_partitioner(_all_on_root, GhostMode.none, links)
    return create_mesh(
        comm, prepared.cells, coordinate_element, prepared.points, partitioner, links
    )


def _all_on_root(
    _comm: MPI.Comm, _part_count: int, cells: cpp.graph.AdjacencyList_int64, _has_ghosts: bool
) -> cpp.graph.AdjacencyList_int32:
    """Return the rank of each cell, as a partitioner of DOLFINx does."""
    return cpp.graph.AdjacencyList_int32(np.zeros((cells.num_nodes, 1), dtype=np.int32))


def _distribute_tags(mesh: Mesh, dimension: int, tagged: TaggedEntities) -> MeshTags:
    """Send each tag to the ranks that have its entity. Collective."""
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    entities, values = distribute_entity_data(mesh, dimension, tagged.vertices, tagged.tags)
    return meshtags_from_entities(mesh, dimension, graph.adjacencylist(entities), values)
