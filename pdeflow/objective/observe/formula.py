"""The mesh of an observation that has no model, which its own expressions must name."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.points.input import Input
from pdeflow.core.points.mesh import is_point_mesh
from pdeflow.core.symbolic.expressions import Expr, terminals
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.errors import InputError


def mesh_of_formula(expressions: Sequence[Expr], at: object) -> Mesh:
    """The mesh on which a formula and its noise levels are evaluated.

    A function or a coordinate belongs to one mesh, and so decides. A parameter does only if there
    is neither, since it may come from the mesh of a model with which the formula shares it.

    Args:
        expressions: The formula, and the expressions of its noise.
        at: The argument of the `Observation`.

    Raises:
        InputError: If nothing in them has a mesh.
    """
    leaves = set().union(*map(terminals, expressions))

    def oldest_first(kind: type) -> list[Expr]:
        found: list[Expr] = [leaf for leaf in leaves if isinstance(leaf, kind)]
        return sorted(found, key=lambda leaf: leaf.count())

    functions = oldest_first(fem.Function)
    if functions:
        return functions[0].function_space.mesh

    of_parameters = [parameter.mesh for parameter in oldest_first(Parameter)]
    # Points and measures need cells, and experiments need points.
    suitable = [mesh for mesh in of_parameters if is_point_mesh(mesh) == (at is None)]
    domains = [at.ufl_domain()] if isinstance(at, ufl.Measure) and at.ufl_domain() else []
    geometric = (leaf for leaf in leaves if isinstance(leaf, ufl.classes.GeometricQuantity))
    domains += sorted((leaf.ufl_domains()[0] for leaf in geometric), key=ufl.Mesh.ufl_id)
    domains += [term.ufl_domain() for term in oldest_first(Input)]
    domains += [mesh.ufl_domain() for mesh in (*suitable, *of_parameters)]
    domains += [constant.ufl_domain() for constant in oldest_first(fem.Constant)]
    if not domains:
        raise InputError(
            "an Observation without a model needs a formula of parameters, not plain numbers"
        )
    known = (mesh for mesh in of_parameters if mesh.ufl_domain() is domains[0])
    return next(known, None) or Mesh(domains[0].ufl_cargo(), domains[0])
