"""Ready-made penalties on a `Field`."""

import ufl
from dolfinx import fem

from pdeflow.core.field import Field
from pdeflow.core.symbolic import Expr, as_expression, broadcast
from pdeflow.errors import InputError, number_above
from pdeflow.objective.cost import Cost


def slopes_of(
    function: Expr, V: fem.FunctionSpace, measure: ufl.Measure
) -> list[tuple[Expr, Expr, ufl.Measure]]:
    """Gradients with their weights and measures; across a jump, its size over a distance."""
    element, one = V.ufl_element(), ufl.as_ufl(1)
    parts = [(ufl.grad(function), one, measure)] if element.embedded_superdegree else []
    if element.discontinuous:
        # The cells' depth across the facet stands for the distance between their centres.
        depth = ufl.avg(ufl.CellVolume(V.mesh)) / ufl.FacetArea(V.mesh)("+")
        if not V.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            depth = ufl.avg(ufl.MinCellEdgeLength(V.mesh))
        parts.append(((function("+") - function("-")) / depth, depth, ufl.dS(domain=V.mesh)))
    return parts


class Regularization(Cost):
    """A weight times a size of `field - reference`. The weight may be changed later."""

    def __init__(
        self, field: Field, weight: float, reference: object = 0.0, measure: ufl.Measure = ufl.dx
    ) -> None:
        if not isinstance(field, Field):
            raise InputError(
                f"{type(self).__name__} needs a Field first, not {type(field).__name__}"
            )
        self._weight = fem.Constant(field.mesh, 1.0)
        self.weight = weight
        gap = field - broadcast(
            as_expression(reference, "the reference"), field.ufl_shape, "the reference"
        )
        super().__init__(self._weight * self._size(gap, field.function_space, measure))

    def _size(self, gap: Expr, V: fem.FunctionSpace, measure: ufl.Measure) -> ufl.Form:
        return ufl.inner(gap, gap) / 2 * measure

    @property
    def weight(self) -> float:
        """The factor of the size."""
        return float(self._weight)

    @weight.setter
    def weight(self, value: float) -> None:
        self._weight.value = number_above("the weight", value)


class L2(Regularization):
    """weight / 2 times the integral of (field - reference)**2; `measure` may be `ufl.ds`."""


class H1(Regularization):
    """weight / 2 times the integral of the squared gradient of field - reference."""

    def _size(self, gap: Expr, V: fem.FunctionSpace, measure: ufl.Measure) -> ufl.Form:
        return sum(
            ufl.inner(s, s) / 2 * weight * dx for s, weight, dx in slopes_of(gap, V, measure)
        )


class TotalVariation(Regularization):
    """weight times the integral of sqrt(|gradient|**2 + smoothing**2), which keeps edges."""

    def __init__(
        self,
        field: Field,
        weight: float,
        smoothing: float = 0.1,
        reference: object = 0.0,
        measure: ufl.Measure = ufl.dx,
    ) -> None:
        self._smoothing = number_above("the smoothing", smoothing)
        super().__init__(field, weight, reference, measure)

    def _size(self, gap: Expr, V: fem.FunctionSpace, measure: ufl.Measure) -> ufl.Form:
        floor = fem.Constant(V.mesh, self._smoothing**2)
        return sum(
            ufl.sqrt(ufl.inner(s, s) + floor) * weight * dx
            for s, weight, dx in slopes_of(gap, V, measure)
        )
