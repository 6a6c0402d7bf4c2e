"""Vectors of a function space, as plain arrays of the entries that this rank owns.

DOLFINx stores a function as the entries that a rank owns, followed by its ghosts: copies of entries
that other ranks own. pdeflow passes only the owned entries around, so that arithmetic on them is
plain NumPy. `Space` holds the operations that need the ghosts, the other ranks or PETSc.
"""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.core.elements import scalar_subspaces
from pdeflow.core.parallel.collective import total

# The sizes of the random factors vary, or equal terms would still cancel half of the time. They
# stay near 1, so that a product with them keeps its order of magnitude.
_MIN_RANDOM_FACTOR = 0.5
_MAX_RANDOM_FACTOR = 1.5


class Space:
    """A function space with the operations on its owned entries. Treat all as collective.

    The entries are grouped into *fields*, such as each component of a velocity and a pressure,
    which may differ in units and so in scale. On a mesh of cells, a field is a component of an
    innermost subspace. On a point mesh, every entry is a field of its own.

    Attributes:
        V: The DOLFINx function space.
        mesh: Its mesh.
        comm: The communicator of the mesh.
        size: The number of entries that this rank owns.
        ghosted_size: The number of owned entries and ghosts on this rank.
        global_size: The number of owned entries on all ranks together.
        field_count: The number of fields.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V = V
        self.mesh = V.mesh
        self.comm: MPI.Comm = V.mesh.comm
        self._is_serial = self.comm.size == 1
        self._is_point_mesh = V.mesh.topology.dim == 0

        index_map = V.dofmap.index_map
        block_size = V.dofmap.index_map_bs
        self.size: int = index_map.size_local * block_size
        self.ghosted_size: int = self.size + index_map.num_ghosts * block_size
        self.global_size: int = index_map.size_global * block_size

        if self._is_point_mesh:
            self.field_count = self.global_size
        else:
            self.field_count = len(list(scalar_subspaces(V)))

    # Functions and their ghosts

    def read(self, function: fem.Function) -> Array:
        """Return a copy of the owned entries of a function."""
        return np.array(function.x.array[: self.size])

    def write(self, function: fem.Function, values: Array) -> None:
        """Set the owned entries of a function, and update its ghosts."""
        function.x.array[: self.size] = values
        if not self._is_serial:
            function.x.scatter_forward()

    def with_ghosts(self, values: Array) -> Array:
        """Append the ghosts to owned entries.

        Args:
            values: One vector or several, of shape (size, ...).

        Returns:
            An array of shape (ghosted_size, ...). On one rank it is `values` itself, not a copy.
        """
        if self._is_serial:
            return values
        buffer = self._ghost_buffer
        result = np.empty((self.ghosted_size, *values.shape[1:]))
        for column in np.ndindex(values.shape[1:]):
            buffer.array[: self.size] = values[:, *column]
            buffer.scatter_forward()
            result[:, *column] = buffer.array
        return result

    def accumulate(self, ghosted: Array) -> Array:
        """Add the ghosts of one vector to their owners, which is the transpose of `with_ghosts`.

        Returns:
            The owned entries. On one rank they are `ghosted` itself, not a copy.
        """
        if self._is_serial:
            return ghosted
        buffer = self._ghost_buffer
        buffer.array[:] = ghosted
        buffer.scatter_reverse(la.InsertMode.add)
        return np.array(buffer.array[: self.size])

    @cached_property
    def _ghost_buffer(self) -> la.Vector:
        """The work vector through which ghosts are exchanged."""
        return la.vector(self.V.dofmap.index_map, self.V.dofmap.index_map_bs)

    # PETSc

    def vector(self) -> PETSc.Vec:
        """Return a new PETSc vector with the layout of the owned entries."""
        template, _ = self._work_vectors
        return template.duplicate()

    def apply(self, operation: "PETSc.Mat.mult", values: Array) -> Array:
        """Apply a PETSc operation to an array, and return the result as a new array.

        Args:
            operation: Called as `operation(source, target)` with two PETSc vectors, as
                `Mat.mult` and `KSP.solve` are.
            values: The owned entries of the source.
        """
        source, target = self._work_vectors
        source.setArray(values)
        operation(source, target)
        result: Array = target.array_r.copy()
        return result

    @cached_property
    def _work_vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The source and the target of `apply`, which is called too often to make its own."""
        sizes = (self.size, self.global_size)
        source = PETSc.Vec().createMPI(sizes, self.V.dofmap.index_map_bs, comm=self.comm)
        if self._is_serial:
            # The matrices of one rank are sequential, and their vectors must match.
            source.setType(PETSc.Vec.Type.SEQ)
        return source, source.duplicate()

    # Components and fields

    @cached_property
    def component_masks(self) -> list[Mask]:
        """For each component of the innermost subspaces, which owned entries belong to it."""
        component_count = len(list(scalar_subspaces(self.V)))
        return [self._component_of_entry == component for component in range(component_count)]

    @cached_property
    def field_of_entry(self) -> Indices:
        """For each owned entry, the number of its field."""
        if not self._is_point_mesh:
            return self._component_of_entry
        dofmap = self.V.dofmap
        first_entry = dofmap.index_map.local_range[0] * dofmap.index_map_bs
        return np.arange(first_entry, first_entry + self.size)

    @cached_property
    def _component_of_entry(self) -> Indices:
        """For each owned entry, the number of its component."""
        components = np.zeros(self.ghosted_size, dtype=np.intp)
        for component, subspace in enumerate(scalar_subspaces(self.V)):
            components[subspace.dofmap.list.ravel()] = component
        return components[: self.size]

    # Products and norms

    def dot(self, left: Array, right: Array) -> float:
        """Return the Euclidean inner product over all ranks."""
        return float(total(self.comm, left @ right))

    def norm(self, values: Array) -> float:
        """Return the Euclidean norm over all ranks."""
        return math.sqrt(self.dot(values, values))

    def field_norms(self, values: Array) -> Array:
        """Return the Euclidean norm of the entries of each field, over all ranks."""
        return np.sqrt(self.field_sums(values**2))

    def field_norms_of_rows(self, rows: Array) -> Array:
        """Return `field_norms` of each row, of shape (rows, fields), on a mesh of cells."""
        masks = self.component_masks
        parts = [rows] if len(masks) == 1 else [rows[:, mask] for mask in masks]
        squares = np.transpose([np.vecdot(part, part) for part in parts])
        return np.sqrt(total(self.comm, squares))

    def field_sums(self, values: Array) -> Array:
        """Return the sum of the entries of each field, over all ranks."""
        sums = np.bincount(self.field_of_entry, weights=values, minlength=self.field_count)
        # On a rank with no entries, bincount returns integers.
        return total(self.comm, sums.astype(float))

    def field_maxima(self, values: Array) -> Array:
        """Return the largest size of an entry of each field, over all ranks."""
        maxima = np.zeros(self.field_count)
        np.maximum.at(maxima, self.field_of_entry, np.abs(values))
        self.comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        return maxima

    @cached_property
    def random_factors(self) -> Array:
        """For each owned entry, a factor of either sign whose size is about 1.

        In `A (factors * x)` the terms of a row do not cancel, so the product shows their size, as
        `|A| |x|` would. The seed is fixed, so that a run can be repeated.
        """
        generator = np.random.default_rng(self.comm.rank)
        sizes = generator.uniform(_MIN_RANDOM_FACTOR, _MAX_RANDOM_FACTOR, self.size)
        signs = generator.choice([-1.0, 1.0], self.size)
        return sizes * signs
