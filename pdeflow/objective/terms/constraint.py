"""`Constraint`: a relation between parameters, or bounds on a functional."""

import math
import numbers

import numpy.typing as npt
import ufl
from ufl import classes

from pdeflow.core.arrays import Array
from pdeflow.core.symbolic.expressions import Expr, expand, terminals
from pdeflow.core.unknowns.parameter import Parameter, distinct
from pdeflow.errors import InputError
from pdeflow.models.base import Model
from pdeflow.models.snapshot import Snapshot
from pdeflow.objective.term import Contribution, Term
from pdeflow.objective.terms.cost import Cost

# The bounds that each comparison puts on its left side less its right.
_BOUNDS = {
    classes.LE: (-math.inf, 0.0),
    classes.LT: (-math.inf, 0.0),
    classes.EQ: (0.0, 0.0),
    classes.GE: (0.0, math.inf),
    classes.GT: (0.0, math.inf),
}


class Constraint(Term):
    """What the estimates must meet beyond their bounds. Making one of a form is collective.

    Every method keeps it, and it adds nothing to the objective. `Fit.constraints` has its value and
    its Lagrange multiplier at the estimates.

    Args:
        condition: Either a UFL functional, as for a `Cost`, which may hold fields, parameters and
            the state of `model`. Or one comparison of expressions in parameters and numbers, such
            as `k1 + k2 <= 1`, where an equality is written `ufl.eq(k1, 2 * k2)`.
        model: The model whose state the functional holds, or None if it holds no state.
        lower: The least value that the functional may have; by default there is none.
        upper: The greatest. For an equality, give both the same number.
        when: For a time-dependent model, as for a `Cost`: `"integral"`, the default, `"final"`, or
            a list of times over which the functional is summed.
        form: Another name for `condition`, which suits a functional.

    Raises:
        InputError: If a comparison holds anything but parameters, or is given bounds or a model.
            Also if a functional has no bound, has them in the wrong order, or would be no `Cost`.

    Example:
        Use at most 40 % of a unit square, keep a mean temperature, and keep two fractions from
        exceeding the whole::

            pf.Constraint(density * ufl.dx, upper=0.4)
            pf.Constraint(u * ufl.dx, model, lower=20.0, upper=20.0)
            pf.Constraint(a + b <= 1)
    """

    def __init__(
        self,
        condition: ufl.Form | classes.Condition | None = None,
        model: Model | None = None,
        lower: float | None = None,
        upper: float | None = None,
        *,
        when: str | npt.ArrayLike | None = None,
        form: ufl.Form | None = None,
    ) -> None:
        if condition is not None and form is not None:
            raise InputError("a Constraint takes one functional or comparison, not two")
        given = form if condition is None else condition
        self.functional: Cost | None = None
        if isinstance(given, ufl.Form):
            self.lower, self.upper = _checked_bounds(lower, upper)
            self._bound_functional(given, model, when)
            return
        if type(given) not in _BOUNDS:
            raise InputError(
                "a Constraint is a functional with bounds, such as Constraint(rho * ufl.dx, "
                "upper=0.4), or one comparison of parameters, such as a + b <= 1; write an "
                "equality of parameters as ufl.eq(a, b)"
            )
        if any(argument is not None for argument in (model, lower, upper, when)):
            raise InputError(
                "a comparison is a whole Constraint on parameters, and only a functional takes "
                "more. A state cannot be bounded at every point, but its excess can, as by "
                "Constraint(ufl.max_value(u - 1, 0)**2 * ufl.dx, model, upper=1e-6)"
            )
        self.lower, self.upper = _BOUNDS[type(given)]
        self._compare(given)

    def _bound_functional(
        self, form: ufl.Form, model: Model | None, when: str | npt.ArrayLike | None
    ) -> None:
        try:
            functional = Cost(form, model, when)
        except InputError as error:
            raise InputError(str(error).replace("Cost", "Constraint")) from None
        if not (functional.parameters or model):
            raise InputError("this Constraint holds no unknown and no state")
        self.functional = functional
        self.model = model
        self.mesh = functional.mesh
        self.parameters = functional.parameters
        self.sources = functional.sources
        self.first_data = functional.first_data

    def _compare(self, condition: classes.Condition) -> None:
        left, right = condition.ufl_operands
        self.expression: Expr = expand(self.signs[0] * (left - right))
        literals = classes.ConstantValue | classes.MultiIndex
        # Two objects of one name are one unknown, but both stand in the expression.
        self.leaves = [
            leaf for leaf in terminals(self.expression) if not isinstance(leaf, literals)
        ]
        if not self.leaves or not all(isinstance(leaf, Parameter) for leaf in self.leaves):
            raise InputError(
                "a comparison in a Constraint holds parameters and numbers; for a field or a "
                "state, bound a functional, as in Constraint(u * ufl.dx, model, upper=1)"
            )
        self.parameters = distinct(self.leaves)
        self.mesh = self.parameters[0].mesh

    @property
    def is_equality(self) -> bool:
        """Whether its bounds meet."""
        return self.lower == self.upper

    @property
    def signs(self) -> list[int]:
        """For each of its rows c <= 0 or c = 0, the factor of its value in c."""
        upper = [1] if math.isfinite(self.upper) else []
        lower = [-1] if math.isfinite(self.lower) and not self.is_equality else []
        return upper + lower

    def contributions(self, snapshot: Snapshot, parameters: Array) -> list[Contribution]:
        return []


def _checked_bounds(lower: object, upper: object) -> tuple[float, float]:
    """The bounds of a functional, which are infinite where there is none."""
    bounds = []
    for name, given, missing in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
        value = missing if given is None else given
        if not isinstance(value, numbers.Real) or math.isnan(value) or value == -missing:
            raise InputError(
                f"{name} of a Constraint must be a number, not {given!r}; a bound that is a "
                "Constant or holds an unknown belongs in the functional"
            )
        bounds.append(float(value))
    least, greatest = bounds
    if math.isinf(least) and math.isinf(greatest):
        raise InputError("a Constraint on a functional needs lower=, upper= or both")
    if least > greatest:
        raise InputError(f"a Constraint has lower={least:g} above upper={greatest:g}")
    return least, greatest
