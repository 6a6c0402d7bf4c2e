"""`FieldValues`: a finite element function as plain arrays, independent of the mesh's partition.

The numbering of the degrees of freedom changes with the number of ranks, but their coordinates do
not. So each value is stored with the coordinates of its node, and is found again by them.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from pdeflow.errors import InputError, number_above

if TYPE_CHECKING:
    from dolfinx import fem

type Numbers = npt.NDArray[np.float64]

# Neighbouring cells of a discontinuous space have nodes at the same point. Moving each by this
# fraction of the way to its cell's centre tells them apart. Saved fits depend on the value.
_INWARD_SHIFT = 0.01

# Two nodes are the same if they are this close, relative to the range of the coordinates. That
# allows for round-off, and is far below the size of any cell.
_NODE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class FieldValues:
    """The whole of a fitted field, as plain arrays that are the same on every rank.

    The arrays need no DOLFINx, and `function` turns them back into a DOLFINx function.

    Attributes:
        points: The coordinates of the nodes, of shape (nodes, 3), in the mesh's units and in no
            particular order. The nodes of a discontinuous space lie a hundredth of the way to
            their cell's centre, which tells them apart.
        values: The value at each node, of shape (nodes,) for a scalar field and
            (nodes, components) for a vector field. With `times`, these are a further first axis.
        times: The times of a field that has them, and otherwise None.

    Example:
        Given the `FieldValues` of a field that was fitted in the space `V`::

            peak = field.points[field.values.argmax()]
            conductivity = field.function(V)
    """

    points: Numbers
    values: Numbers
    times: Numbers | None = None

    def __repr__(self) -> str:
        low = self.values.min()
        high = self.values.max()
        when = "" if self.times is None else f" at {len(self.times)} times"
        return f"a field of {len(self.points)} nodes{when}, from {low:.4g} to {high:.4g}"

    @classmethod
    def gathered(
        cls, V: "fem.FunctionSpace", entries: Numbers, times: Numbers | None = None
    ) -> "FieldValues":
        """Gather a distributed field on every rank. Collective.

        Args:
            V: The field's function space.
            entries: The degrees of freedom that this rank owns, without ghosts, as a flat array.
            times: The field's times, if it has any. The entries then follow one time after another.

        Returns:
            The whole field.
        """
        comm = V.mesh.comm
        owned_count = V.dofmap.index_map.size_local
        of_times = () if times is None else (len(times),)
        owned_values = entries.reshape(*of_times, owned_count, *V.value_shape)
        owned_points = _node_coordinates(V)[:owned_count]
        points = np.concatenate(comm.allgather(owned_points))
        values = np.concatenate(comm.allgather(owned_values), axis=len(of_times))
        return cls(points, values, times)

    def arrays(self) -> dict[str, Numbers]:
        """Return the attributes that it has, by name, as files store them."""
        return {name: array for name, array in vars(self).items() if array is not None}

    def at(self, time: float) -> "FieldValues":
        """Return the field at one time, between its `times` as a model has seen it.

        Args:
            time: Any time. A field without times is the same at all.
        """
        if self.times is None:
            return self
        place = np.interp(
            number_above("the time", time, -np.inf), self.times, range(len(self.times))
        )
        left = min(int(place), len(self.times) - 2)
        fraction = place - left
        values = (1 - fraction) * self.values[left] + fraction * self.values[left + 1]
        return FieldValues(self.points, values)

    def in_order_of(self, other: "FieldValues") -> "FieldValues":
        """Return these values in the order of the nodes of another field of the same space."""
        if np.array_equal(self.points, other.points):
            return self
        import scipy.spatial  # which opening a fit does not need

        _, nearest = scipy.spatial.KDTree(self.points).query(other.points)
        return FieldValues(other.points, self._of_nodes(nearest), self.times)

    def _of_nodes(self, nodes: npt.ArrayLike) -> Numbers:
        return np.take(self.values, np.asarray(nodes), axis=int(self.times is not None))

    def function(self, V: "fem.FunctionSpace") -> "fem.Function":
        """Return the field as a DOLFINx function. Collective.

        Args:
            V: A space with the mesh and the element on which the field was fitted. It may be
                distributed over any number of ranks.

        Returns:
            A new function in `V`, with its ghost values set.

        Raises:
            InputError: On every rank, if `V` has other nodes or another value shape than the
                field. Nothing is interpolated. Also if the field has times; `at` chooses one.
        """
        from dolfinx import fem  # which a saved fit opens without

        if self.times is not None:
            raise InputError("this field has times; choose one first, as in .at(0.5).function(V)")
        function = fem.Function(V)
        function.x.array[:] = self._of_nodes(self._nodes_of(V)).ravel()
        return function

    def entries(self, V: "fem.FunctionSpace") -> Numbers:
        """Return the entries of `V` that this rank owns, as `gathered` takes them. Collective."""
        return self._of_nodes(self._nodes_of(V)[: V.dofmap.index_map.size_local]).ravel()

    def _nodes_of(self, V: "fem.FunctionSpace") -> npt.NDArray[np.intp]:
        """Find each node that this rank has of a space among `points`. Collective."""
        import scipy.spatial  # which opening a fit does not need

        distances, nearest = scipy.spatial.KDTree(self.points).query(_node_coordinates(V))
        shape = self.values.shape[1 if self.times is None else 2 :]
        matches_here = (
            V.dofmap.index_map.size_global == len(self.points)
            and tuple(V.value_shape) == shape
            and not np.any(distances > _NODE_TOLERANCE * np.ptp(self.points))
        )
        if not all(V.mesh.comm.allgather(matches_here)):
            raise InputError(
                f"this field has {len(self.points)} nodes and the shape {shape}; "
                "it needs the mesh and the element on which it was fitted"
            )
        return np.asarray(nearest)


def _node_coordinates(V: "fem.FunctionSpace") -> Numbers:
    """Return a distinct point for each node on this rank, with the ghosts last."""
    points: Numbers = V.tabulate_dof_coordinates()
    if V.ufl_element().discontinuous:
        cell_points = points[V.dofmap.list]
        centres = cell_points.mean(axis=1, keepdims=True)
        points[V.dofmap.list] = cell_points + _INWARD_SHIFT * (centres - cell_points)
    return points
