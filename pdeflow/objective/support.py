"""The entries of a boundary control that nothing sees.

A field lives on the whole mesh, even if it is only a Dirichlet value. A step in its inner product
would spill from the boundary into the interior, where the values mean nothing. So those are held.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from pdeflow.core.arrays import Indices, Mask
from pdeflow.core.parallel.collective import anywhere
from pdeflow.core.symbolic.expressions import Symbolic, holds_slopes, terminals
from pdeflow.core.unknowns.field import Field
from pdeflow.models.base import Model
from pdeflow.models.pde.dirichlet import Dirichlet
from pdeflow.objective.term import Term


def unseen_entries(field: Field, models: Sequence[Model], terms: Sequence[Term]) -> Mask:
    """Which entries lie in the interior, if the field is a boundary value and acts nowhere else.

    Collective.
    """
    unseen = np.zeros(field.size, dtype=bool)
    conditions = [
        condition
        for model in models
        for condition in (model.weak_form.conditions if model.weak_form else ())
        if isinstance(condition, Dirichlet) and field in terminals(condition.value)
    ]
    holders: list[Model | Term] = [*models, *terms]
    holders = [each for each in holders if any(field is held for held in each.parameters)]
    values = [condition.value for condition in conditions]
    if not conditions or field.ufl_element().discontinuous:
        return unseen
    for holder in holders:
        # A prior holds its field without any form.
        sources = [source for source in holder.sources if field in terminals(source)]
        if not sources or not all(_sees_only_trace(source, field, values) for source in sources):
            return unseen
    for condition in conditions:
        is_outer = np.isin(condition.dofs, _outer_entries(condition.V))
        if anywhere(field.mesh.comm, not is_outer.all()):
            return unseen
    is_inner = ~np.isin(np.arange(field.space.size), _outer_entries(field.function_space))
    return np.tile(is_inner, field.time_count)


def _sees_only_trace(source: Symbolic, field: Field, boundary_values: list[Symbolic]) -> bool:
    if holds_slopes(source, field):
        return False
    if not isinstance(source, ufl.Form):
        return any(source is value for value in boundary_values)
    holding = (each for each in source.integrals() if field in terminals(each.integrand()))
    return all(integral.integral_type() == "exterior_facet" for integral in holding)


def _outer_entries(V: fem.FunctionSpace) -> Indices:
    """The entries of a space or a subspace on the boundary of its mesh. Collective."""
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    blocks = fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))
    return np.ravel(blocks[:, None] * V.dofmap.bs + np.arange(V.dofmap.bs))
