"""The optimization variables theta: all parameter components, as logarithms where asked."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import numpy.typing as npt

from pdeflow.core.arrays import Array, Indices, Mask, as_floats
from pdeflow.core.parameter import Parameter, distinct, values_of
from pdeflow.errors import InputError, unknown_name

type Values = Mapping[str, npt.ArrayLike]


class Box:
    """Converts between theta and flat vectors in the user's units.

    Attributes:
        bounds: The lower and the upper ones, in those units.
        lower, upper: The bounds on theta.
        log: Which components are logarithms.
    """

    def __init__(self, bounds: Array, log: Mask, start: Callable[[], Array]) -> None:
        self.bounds = np.where(log, np.maximum(bounds, 0.0), bounds)
        self.log, self.size, self._start = log, len(log), start
        with np.errstate(divide="ignore"):
            self.lower, self.upper = map(self.to_theta, self.bounds)

    @property
    def scale(self) -> Array:
        """A typical change of each variable: 1 for a logarithm, else from its start or bounds."""
        start, width = np.abs(self._start()), self.upper - self.lower
        otherwise = np.where(np.isfinite(width), width, 1.0)
        return np.where(self.log, 1.0, np.where(start > 0, np.minimum(start, width), otherwise))

    def blocks(self, theta: Array, step: Array) -> Mask:
        """Which variables a step would take out of their bounds at once."""
        return ((theta <= self.lower) & (step < 0)) | ((theta >= self.upper) & (step > 0))

    def to_theta(self, values: Array) -> Array:
        """theta from the user's units."""
        return np.log(values, out=np.array(values), where=self.log)

    def to_values(self, theta: Array) -> Array:
        """The user's units from theta; a variable on its bound gets exactly that bound."""
        values = np.exp(theta, out=np.array(theta), where=self.log)
        lower, upper = self.bounds
        return np.where(theta == self.lower, lower, np.where(theta == self.upper, upper, values))

    def stretch(self, theta: Array) -> Array:
        """The derivative of `to_values`, component by component."""
        return np.exp(theta, out=np.ones_like(theta), where=self.log)


class Variables(Box):
    """The box of some parameters, which also converts to and from dicts by name."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self._twins = list(parameters)
        self.parameters = distinct(self._twins)
        declared = [parameter.declaration for parameter in self.parameters]
        sizes = [parameter.size for parameter in self.parameters]
        ends = list(itertools.accumulate(sizes, initial=0))
        self._spans = {d.name: slice(*ends[i : i + 2]) for i, d in enumerate(declared)}
        log = np.repeat([each.log for each in declared], sizes).astype(bool)
        bounds = np.hstack([np.zeros((2, 0)), *(each.bounds for each in declared)])
        super().__init__(bounds, log, lambda: values_of(self.parameters))
        flat = [[(0.0,) * size, (math.inf,) * size] for size in sizes]
        priors = (each.prior or none for each, none in zip(declared, flat, strict=True))
        self._prior_mean, sd = np.hstack([np.zeros((2, 0)), *priors])
        self.prior_precision: Array = 1 / sd**2
        self._prior_offset = float(np.log(sd[np.isfinite(sd)] * math.sqrt(2 * math.pi)).sum())

    @property
    def labels(self) -> list[str]:
        """The name of each component, such as `k[2]` for one of a vector."""
        return [
            f"{each.name}{list(index) if index else ''}"
            for each in self.parameters
            for index in np.ndindex(each.ufl_shape)
        ]

    def slots(self, parameters: Iterable[Parameter]) -> Indices:
        """Where some of the parameters stand in a flat vector."""
        spans = (self._spans[each.name] for each in parameters)
        return np.array([slot for s in spans for slot in range(s.start, s.stop)], dtype=np.intp)

    def start(self) -> Array:
        """theta at the parameters' own values, which must lie within their bounds."""
        own = {parameter.name: parameter.value for parameter in self.parameters}
        for twin in self._twins:
            twin.check_start()
            if not np.array_equal(twin.value, own[twin.name]):
                raise InputError(
                    f"two parameters are named {twin.name!r}, which makes them one unknown, but "
                    f"they start at {own[twin.name]} and {twin.value}"
                )
        return np.clip(self.to_theta(values_of(self.parameters)), self.lower, self.upper)

    def prior(self, theta: Array) -> tuple[float, Array]:
        """The negative log-density of the priors, and its gradient."""
        gradient = self.prior_precision * (theta - self._prior_mean)
        return self._prior_offset + float(gradient @ (theta - self._prior_mean)) / 2, gradient

    def from_names(self, given: Values | None) -> Array:
        """theta from a dict in the user's units; a parameter that it omits keeps its own value."""
        by_name = {parameter.name: parameter for parameter in self.parameters}
        values = values_of(self.parameters)
        if not isinstance(given, Mapping | None):
            raise InputError(f"values are a dict by name, with the names {', '.join(by_name)}")
        for name, entry in (given or {}).items():
            if name not in by_name:
                raise unknown_name("parameter", name, by_name, "this problem")
            parameter, value = by_name[name], as_floats(entry, f"the value of {name!r}")
            if value.size != parameter.size:
                raise InputError(f"{name!r} has {parameter.size} component(s), not {value.size}")
            if not np.isfinite(value).all() or (parameter.declaration.log and value.min() <= 0):
                kind = (
                    "positive, since it is on a log scale" if np.isfinite(value).all() else "finite"
                )
                raise InputError(f"the value of {name!r} must be {kind}, not {value}")
            values[self._spans[name]] = value.ravel()
        return self.to_theta(values)

    def to_names(self, flat: Array) -> dict[str, float | Array]:
        """A flat vector as a dict of floats and arrays."""
        named: dict[str, float | Array] = {}
        for parameter in self.parameters:
            value = flat[self._spans[parameter.name]].copy().reshape(parameter.ufl_shape)
            named[parameter.name] = value if value.ndim else float(value)
        return named
