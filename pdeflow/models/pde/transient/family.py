"""Linear `Transient` models whose stages have the same matrices, A + shift M for each size of step.

Each member takes its own steps, and its sweeps run by themselves. It does so through a view of its
equation, whose terms are assembled once for all and whose factors come from a `SystemPool`. The
members share the factored L2 matrix too, by which they project their initial states.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from pdeflow.models.family import Family
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.sharing import SharingEquation, sharing_views
from pdeflow.models.pde.transient.initial import InitialState, sharing_l2_matrix

if TYPE_CHECKING:
    from pdeflow.models.pde.transient.model import Transient


class Discretization(NamedTuple):
    """What a solution is computed with: the parts of its model, or in a family views of them."""

    equation: DiscreteEquation
    initial: InitialState


class TransientFamily(Family):
    """Transient models, each with the view of its equation that shares the matrices.

    Attributes:
        discretizations: That of each member.
    """

    def __init__(self, equations: "Mapping[Transient, SharingEquation]") -> None:
        self.members = list(equations)
        initials = sharing_l2_matrix([model.initial for model in equations])
        self.discretizations = {
            model: Discretization(equation, initial)
            for (model, equation), initial in zip(equations.items(), initials, strict=True)
        }


def transient_families(models: "Sequence[Transient]") -> list[Family]:
    """The families among some models. Collective."""
    if len(models) < 2:
        return []
    candidates = [model for model in models if _gains_by_sharing(model)]
    sets = sharing_views([model.equation for model in candidates])
    return [TransientFamily({candidates[i]: view for i, view in views.items()}) for views in sets]


def _gains_by_sharing(model: "Transient") -> bool:
    # A matrix that changes with the time is gone before the next model comes to that time.
    if not model.equation.has_constant_jacobian:
        return False
    # The compiled loop has cheap factors of its own, but takes no switch that moves.
    return model.switches.jump_moves or model.loop is None
