"""`NoiseParameter`: a parameter of a noise law, which is known, estimated or an expression."""

import numpy.typing as npt

from pdeflow.core.arrays import Array, as_floats, holds_ufl
from pdeflow.core.symbolic.expressions import Expr, as_expression
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.errors import InputError, SolveError
from pdeflow.objective.noise.admissible import POSITIVE, Admissible

type NoiseValue = npt.ArrayLike | Expr
"""What a user may pass for a parameter of a noise law."""


class NoiseParameter:
    """One parameter of a noise law, such as a standard deviation or a dispersion.

    Args:
        name: The name of the law's argument, by which messages about its values call it.
        given: What the user has passed: a number, an array with one value for each row,
            component or datum, a scalar `Parameter` to estimate, or any other UFL expression. The
            `Observation` checks arrays and expressions, since only it knows the rows.
        admitted: The values that the law admits.
        noun: What messages call it if it is estimated; by default "noise parameter" and its name.
        is_gaussian_scale: Whether the data, or a fixed function of them, are Gaussian with a
            standard deviation proportional to this parameter. If it is a `Parameter`, it then gets
            its interval from chi-square, and the other parameters get theirs from Student's t.
            At most one parameter of a law may say so.

    Attributes:
        value: The `Parameter`, the expression, or the known values as an array.
        unknown: The value if it is a scalar `Parameter`, and otherwise None.
        expression: The value if it is any other UFL, and otherwise None.
        is_known: Whether it is neither.

    Raises:
        InputError: If `given` is none of these, or is a `Parameter` whose start is not admitted.
    """

    def __init__(
        self,
        name: str,
        given: NoiseValue,
        admitted: Admissible = POSITIVE,
        *,
        noun: str | None = None,
        is_gaussian_scale: bool = False,
    ) -> None:
        self.name = name
        self.admitted = admitted
        self.noun = f"noise parameter {name}" if noun is None else noun
        self.is_gaussian_scale = is_gaussian_scale
        self.is_known = not holds_ufl(given)
        self.unknown: Parameter | None = None
        self.expression: Expr | None = None
        self.value: Array | Expr
        if self.is_known:
            self.value = as_floats(given, name)
        elif isinstance(given, Parameter) and given.size == 1:
            self.value = self.unknown = self._checked(given)
        else:
            self.value = self.expression = as_expression(given, name)

    def _checked(self, unknown: Parameter) -> Parameter:
        if not self.admitted.contains(unknown.value):
            raise InputError(
                f"the {self.noun} {unknown.name!r} must be one {self.admitted.requirement} number"
            )
        return unknown

    def refusal(self, value: float, rows: str) -> SolveError:
        """The error for a trial point at which it has a value that is not admitted in some rows."""
        requirement = self.admitted.requirement
        if self.unknown is None:
            return SolveError(f"{self.name} must be {requirement}, but {rows} has {value:g}")
        if self.admitted is POSITIVE:
            advice = "give it log=True or a lower bound"
        else:
            advice = f"give it bounds that keep it {requirement}"
        return SolveError(f"the {self.noun} is {value:g}; {advice}")
