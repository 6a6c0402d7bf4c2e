"""The Dirichlet conditions of a model, on the space of one degree more.

A `Dirichlet` knows its part of the boundary, and its expression is interpolated anew. A
`fem.dirichletbc` knows only the entries that it fixes and their values. Its part of the mesh is
taken to be the entities all of whose entries it fixes, and its value is the function of the lower
degree that has those values.
"""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from pdeflow.core.arrays import Indices, Mask
from pdeflow.core.elements import part_of, scalar_subspaces
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import Expr, components
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.pde.dirichlet import Condition, Dirichlet, Entities, OfEntries, symbolic_values


def enriched_conditions(
    conditions: Iterable[Condition],
    space: Space,
    V: fem.FunctionSpace,
    time: fem.Constant | None,
    enrichment: Enrichment,
) -> list[Condition]:
    """Return conditions on a richer space, in the same order. Collective.

    Args:
        conditions: Those of a model.
        space: The model's space.
        V: The richer space.
        time: The model's time, if it has one.
        enrichment: Gives the twins of any states in the values.
    """
    enriched: list[Condition] = []
    for condition in conditions:
        values = [enrichment.rewritten(each) for each in symbolic_values([condition], V.mesh, time)]
        if isinstance(condition, OfEntries):
            enriched += _from_entries(condition.plain, space, V, values)
        elif isinstance(condition, Dirichlet):
            enriched.append(Dirichlet(part_of(V, condition.V), values[0], condition.entities))
        else:
            enriched += _from_entries(condition, space, V, values)
    return enriched


def _from_entries(
    condition: fem.DirichletBC, space: Space, V: fem.FunctionSpace, values: list[Expr]
) -> list[Dirichlet]:
    """A `Dirichlet` for each component of which a `fem.dirichletbc` fixes any entry.

    The list `values` has the condition's value as UFL, unless that is known data.
    """
    is_fixed = np.zeros(space.ghosted_size, dtype=bool)
    is_fixed[condition.dof_indices()[0]] = True
    is_fixed = _on_any_rank(space, is_fixed)

    known = fem.Function(space.V)
    condition.set(known.x.array)
    known.x.scatter_forward()
    symbols = [entry for value in values for entry in components(value)]

    conditions = []
    subspaces = scalar_subspaces(part_of(space.V, condition.function_space))
    for number, subspace in enumerate(subspaces):
        if not space.comm.allreduce(int(is_fixed[subspace.dofmap.list].sum())):
            continue
        value: Expr = known
        if symbols:
            value = symbols[number % len(symbols)]
        elif len(subspace.component()):
            value = part_of(known, subspace).collapse()
        entities = _fixed_entities(space, subspace, is_fixed)
        conditions.append(Dirichlet(part_of(V, subspace), value, entities))
    return conditions


def _fixed_entities(space: Space, subspace: fem.FunctionSpace, is_fixed: Mask) -> Entities:
    """The entities of the mesh that hold the fixed entries of a subspace without subspaces.

    The facets of the boundary come first. An edge that cuts a corner has two fixed ends too, but
    explains no further entry, and so stays free.
    """
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    candidates: list[tuple[int, Indices | None]] = [
        (topology.dim - 1, exterior_facet_indices(topology)),
        *((dimension, None) for dimension in range(topology.dim, -1, -1)),
    ]
    found: list[tuple[int, Indices]] = []
    unexplained = np.zeros_like(is_fixed)
    unexplained[subspace.dofmap.list] = is_fixed[subspace.dofmap.list]
    for dimension, allowed in candidates:
        if not space.comm.allreduce(int(unexplained.sum())):
            break
        explained = np.zeros_like(is_fixed)
        chosen = []
        for entities, entries in _closures(subspace, dimension):
            is_chosen = is_fixed[entries].all(axis=1) & unexplained[entries].any(axis=1)
            if allowed is not None:
                is_chosen &= np.isin(entities, allowed)
            chosen.append(entities[is_chosen])
            explained[entries[is_chosen]] = True
        found.append((dimension, np.unique(np.concatenate(chosen)).astype(np.int32)))
        unexplained &= ~_on_any_rank(space, explained)
    return Entities(found)


def _closures(subspace: fem.FunctionSpace, dimension: int) -> list[tuple[Indices, Indices]]:
    """For each place in a cell, the entity that each cell has there, and the entries on it."""
    topology = subspace.mesh.topology
    entries = subspace.dofmap.list
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    of_cells = topology.connectivity(topology.dim, dimension)
    count = len(subspace.ufl_element().entity_closure_dofs[dimension])
    entities = of_cells.array.reshape(len(entries), count)
    layout = subspace.dofmap.dof_layout
    return [
        (entities[:, place], entries[:, layout.entity_closure_dofs(dimension, place)])
        for place in range(count)
    ]


def _on_any_rank(space: Space, marked: Mask) -> Mask:
    """Which of this rank's entries, with its ghosts, some rank has marked."""
    return space.with_ghosts(space.accumulate(marked.astype(float))) > 0
