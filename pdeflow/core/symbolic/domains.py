"""Checks that the functions and measures of a form belong to its mesh.

DOLFINx indexes a function or a set of tags by the cells of whatever mesh it is given, so one from
another mesh gives wrong numbers or ends the process. And it takes a measure that covers nothing
for a term of zero, without a word.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags, exterior_facet_indices

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.symbolic.expressions import Expr
from pdeflow.errors import InputError


class _MeasureType(NamedTuple):
    """The usual name of a measure, and the codimension of the entities that it covers."""

    name: str
    codimension: int | None  # None for vertices, in a mesh of any dimension


# The measures that are checked, by UFL's name for their type of integral.
_MEASURE_TYPES = {
    "cell": _MeasureType("dx", codimension=0),
    "exterior_facet": _MeasureType("ds", codimension=1),
    "interior_facet": _MeasureType("dS", codimension=1),
    "vertex": _MeasureType("dP", codimension=None),
}


def require_own_functions(leaves: Iterable[Expr], mesh: Mesh, user: str) -> None:
    """Refuse a function on a mesh that differs from this one. Collective.

    Args:
        leaves: UFL terminals, of which the functions are checked.
        mesh: The mesh on which they will be evaluated.
        user: What the message calls the thing that holds them, such as "a form".
    """
    functions = [leaf for leaf in leaves if isinstance(leaf, fem.Function)]
    # Each comparison may be collective, and the order of a set of leaves can differ between ranks.
    for function in sorted(functions, key=fem.Function.count):
        if not _has_same_cells(function.function_space.mesh, mesh):
            raise InputError(
                f"{user} holds {function.name!r}, a function on another mesh; bring it to this "
                "mesh first, with interpolate_nonmatching"
            )


def checked_measures(form: ufl.Form, mesh: Mesh) -> list[str]:
    """Check the measures of a form. Collective.

    Args:
        form: A form that has been through `with_shared_tags`.
        mesh: The mesh of its model.

    Returns:
        A caution for each measure that covers nothing, without repeats.

    Raises:
        InputError: If a measure or its tags belong to another mesh, the tags have the wrong
            dimension, or the mesh lacks the ghost cells that an integral needs.
    """
    cautions: list[str] = []
    for integral in form.integrals():
        integration_mesh = Mesh(integral.ufl_domain().ufl_cargo(), None)
        if not _has_same_cells(integration_mesh, mesh):
            raise InputError("an integral is over another mesh than that of its model")
        if integral.integral_type() == "interior_facet":
            _require_ghost_cells(mesh)

        caution = _check_subdomain(integral, mesh)
        if caution is not None and caution not in cautions:
            cautions.append(caution)
    return cautions


def _check_subdomain(integral: ufl.Integral, mesh: Mesh) -> str | None:
    """Check the tags that an integral selects, and return a caution if it is empty. Collective."""
    integral_type = integral.integral_type()
    tags = integral.subdomain_data()
    # An integral over the whole mesh has a word, such as "everywhere", in place of numbers.
    labels = [label for label in np.ravel(integral.subdomain_id()) if not isinstance(label, str)]
    if not labels or integral_type not in _MEASURE_TYPES:
        return None

    measure_type = _MEASURE_TYPES[integral_type]
    measure = f"{measure_type.name}({', '.join(map(str, labels))})"
    if tags is None:
        return (
            f"{measure} has no mesh tags, so it covers nothing and its term is zero; write "
            f"ufl.Measure({measure_type.name!r}, mesh, subdomain_data=tags)"
        )
    if not isinstance(tags, MeshTags):
        # DOLFINx also takes lists of entities, which are left unchecked.
        return None

    _require_own_tags(tags, mesh, measure, measure_type.codimension)
    if anywhere(mesh.comm, _covers_something(tags, labels, integral_type, mesh)):
        return None
    entity = integral_type.replace("_", " ")
    return f"{measure} covers nothing, so its term is zero: no {entity} has that tag"


def _has_same_cells(other: Mesh, mesh: Mesh) -> bool:
    """Return whether two meshes are one, or were made alike. Collective.

    Meshes that were made alike arise when a cell of a notebook is run again, and do no harm.
    """
    if other._cpp_object is mesh._cpp_object:
        return True
    is_alike = np.array_equal(_cell_coordinates(mesh), _cell_coordinates(other))
    return not anywhere(mesh.comm, not is_alike)


def _require_ghost_cells(mesh: Mesh) -> None:
    """Refuse a mesh on which the facets between two ranks would drop out of `dS`. Collective."""
    topology = mesh.topology
    has_ghosts = anywhere(mesh.comm, topology.index_map(topology.dim).num_ghosts > 0)
    topology.create_entities(topology.dim - 1)
    if has_ghosts:
        return
    if anywhere(mesh.comm, len(topology.interprocess_facets()) > 0):
        raise InputError(
            "an integral over interior facets needs ghost cells; make the mesh with "
            f"ghost_mode={GhostMode.shared_facet}"
        )


def _require_own_tags(tags: MeshTags, mesh: Mesh, measure: str, codimension: int | None) -> None:
    """Refuse tags of another mesh, or of other entities than the measure covers. Collective."""
    is_alike = np.array_equal(_cell_vertices(tags.topology), _cell_vertices(mesh.topology))
    if anywhere(mesh.comm, not is_alike):
        raise InputError(f"the tags of {measure} belong to another mesh")

    dimension = 0 if codimension is None else mesh.topology.dim - codimension
    if tags.dim != dimension:
        raise InputError(f"{measure} needs tags of dimension {dimension}, not {tags.dim}")


def _covers_something(tags: MeshTags, labels: list[int], integral_type: str, mesh: Mesh) -> bool:
    """Return whether this rank owns an entity of the integrated type with one of the labels."""
    tagged = tags.indices[np.isin(tags.values, labels)]
    owned = tagged[tagged < mesh.topology.index_map(tags.dim).size_local]
    if integral_type in ("cell", "vertex"):
        return len(owned) > 0

    # `ds` passes over tagged facets in the interior, and `dS` over those on the boundary.
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    is_exterior = np.isin(owned, exterior_facet_indices(mesh.topology))
    if integral_type == "exterior_facet":
        return bool(np.any(is_exterior))
    return bool(np.any(~is_exterior))


def _cell_coordinates(mesh: Mesh) -> Array:
    """Return the coordinates of the nodes of this rank's cells, of shape (cells, nodes, 3)."""
    return np.asarray(mesh.geometry.x[mesh.geometry.dofmaps[0]])


def _cell_vertices(topology: cpp.mesh.Topology) -> Indices:
    """Return the vertices of this rank's cells, end to end."""
    return np.asarray(topology.connectivity(topology.dim, 0).array)
