"""`Enrichment`: models and their terms again, with every state one degree higher on the same mesh.

The forms stay as the user wrote them, with two changes that go with a higher degree:

- A quadrature degree that the user has set rises by 2, as a product of two functions does. The
  rule at the vertices, which lumps a mass, gives way to the default one.
- In an equation, a length h of the cells becomes h (p / (p + 1))**2 for the degree p. An interior
  penalty 1 / h then grows with p**2, as it must to stay stable. And an artificial diffusion, which
  a finer mesh would remove, loses most of its size.

Known functions and unknown fields keep their spaces.
"""

from typing import TYPE_CHECKING, Any, cast

import ufl
from dolfinx import fem

from pdeflow.core.elements import degrees_of, raised_element
from pdeflow.core.symbolic.expressions import Expr, Symbolic, terminals
from pdeflow.errors import InputError
from pdeflow.models.coupling import stand_ins_among

if TYPE_CHECKING:
    from pdeflow.models.base import Model

_CELL_LENGTHS = (
    ufl.classes.CellDiameter,
    ufl.classes.Circumradius,
    ufl.classes.MinCellEdgeLength,
    ufl.classes.MaxCellEdgeLength,
    ufl.classes.MinFacetEdgeLength,
    ufl.classes.MaxFacetEdgeLength,
)


class Enrichment:
    """The richer twins of some models, each made once. Every call is collective.

    Its methods raise `InputError`, with the reason, for whatever has no such twin.
    """

    def __init__(self) -> None:
        self._models: dict[Model, Model] = {}
        self._states: dict[Expr, fem.Function] = {}
        self._spaces: list[tuple[fem.FunctionSpace, fem.FunctionSpace]] = []

    def model[M: Model](self, model: M) -> M:
        """Return the twin of a model. One on a point mesh is its own."""
        if model not in self._models:
            self._models[model] = model.enriched(self)
        return cast(M, self._models[model])

    def state(self, state: fem.Function) -> fem.Function:
        """Return the twin of a state, which from then on replaces it in all that is rewritten."""
        if state not in self._states:
            self._states[state] = fem.Function(self._space(state.function_space), name=state.name)
        return self._states[state]

    def _space(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        # Spaces can be compared, but a hash would not tell two on different meshes apart.
        for given, raised in self._spaces:
            if given == V:
                return raised
        raised = fem.functionspace(V.mesh, raised_element(V.ufl_element()))
        self._spaces.append((V, raised))
        return raised

    def rewritten(self, symbolic: Symbolic) -> Symbolic:
        """Return an expression or a form in terms of the twins of the states."""
        replacements: dict[Expr, Expr] = dict(self._states)
        leaves = terminals(symbolic)
        # Making a twin is collective, and the order of a set can differ between ranks.
        for stand_in in sorted(stand_ins_among(leaves), key=lambda each: each.count()):
            replacements[stand_in] = self.model(stand_in.model).stand_in
        for leaf in leaves:
            if isinstance(leaf, ufl.Argument):
                space = self._space(leaf.ufl_function_space())
                replacements[leaf] = ufl.Argument(space, leaf.number(), leaf.part())
        rewritten = ufl.replace(symbolic, replacements)
        if not isinstance(rewritten, ufl.Form):
            return rewritten
        return ufl.Form([_with_finer_rule(integral) for integral in rewritten.integrals()])

    def equation(self, form: ufl.Form, state: fem.Function) -> ufl.Form:
        """Return `rewritten` for a form of the equation of a state, with shorter cell lengths."""
        degrees = degrees_of(state.ufl_element())
        if 0 in degrees and form.integrals_by_type("interior_facet"):
            raise InputError(
                "the equation is a finite-volume scheme, with fluxes between cells of degree 0, "
                "and so lacks the terms within the cells that a higher degree needs"
            )
        degree = min((degree for degree in degrees if degree), default=1)
        factor = (degree / (degree + 1)) ** 2
        lengths = [leaf for leaf in terminals(form) if isinstance(leaf, _CELL_LENGTHS)]
        self.state(state)
        return self.rewritten(ufl.replace(form, {length: factor * length for length in lengths}))

    def measure(self, measure: ufl.Measure) -> ufl.Measure:
        """Return a measure whose quadrature suits the twins."""
        return measure.reconstruct(metadata=_finer_rule(measure.metadata()))


def _with_finer_rule(integral: ufl.Integral) -> ufl.Integral:
    functions = (leaf for leaf in terminals(integral.integrand()) if isinstance(leaf, fem.Function))
    for function in functions:
        if function.ufl_element().has_custom_quadrature:
            raise InputError(
                f"{function.name!r} is known only at quadrature points, which are too few for a "
                "higher degree"
            )
    return integral.reconstruct(metadata=_finer_rule(integral.metadata()))


def _finer_rule(metadata: dict[str, Any]) -> dict[str, Any]:
    """The metadata of a measure, with the quadrature for one degree more."""
    if metadata.get("quadrature_rule") in ("vertex", "custom"):
        return {key: value for key, value in metadata.items() if not key.startswith("quadrature")}
    if "quadrature_degree" in metadata:
        return metadata | {"quadrature_degree": metadata["quadrature_degree"] + 2}
    return metadata
