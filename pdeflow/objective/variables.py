"""`Variables`: all unknowns of a problem as one flat vector.

The vector has the scalar components, which all ranks share, and then this rank's entries of each
field. So its products and tests go through `dot` and `anywhere`, and code that keeps to those need
not know whether there are fields.
"""

import itertools
from collections.abc import Iterable, Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from pdeflow.core.arrays import Array, Indices, Mask, as_floats
from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.parameter import Parameter, Unknown, distinct, values_of
from pdeflow.errors import InputError, unknown_name
from pdeflow.models.coupling import unknowns_behind
from pdeflow.objective.box import Box

type Values = Mapping[str, object]
"""Values of unknowns by name, in the user's units."""


class Variables(Box):
    """The box of some unknowns, which also converts to and from dicts by name.

    With fields, its methods are collective.

    Args:
        unknowns: Parameters and fields. Those that share a name are one unknown.
        comm: The communicator over which the fields are distributed.
        spreads: The standard deviations of the fields that have a prior, by name.

    Attributes:
        unknowns: One of each name, in the order of the flat vector.
        parameters: Those of them that are scalars or vectors.
        fields: The others.
        scalar_count: The number of the parameters' components.
        field_scales: A typical size of each field, by name.
    """

    def __init__(
        self, unknowns: Iterable[Unknown], comm: MPI.Comm, spreads: Mapping[str, float]
    ) -> None:
        self.comm = comm
        self._as_given = [each for unknown in unknowns for each in unknowns_behind([unknown])]
        self.unknowns = distinct(self._as_given)
        self.parameters = [unknown for unknown in self.unknowns if isinstance(unknown, Parameter)]
        self.fields = [unknown for unknown in self.unknowns if isinstance(unknown, Field)]
        self.is_dense = not self.fields
        self.field_scales = {
            field.name: field.typical_size(spreads.get(field.name, 0.0)) for field in self.fields
        }

        offsets = list(itertools.accumulate((unknown.size for unknown in self.unknowns), initial=0))
        self._spans = {
            unknown.name: slice(start, stop)
            for unknown, start, stop in zip(self.unknowns, offsets, offsets[1:], strict=False)
        }
        self.scalar_count = offsets[len(self.parameters)]

        log = np.zeros(offsets[-1], dtype=bool)
        bounds = np.zeros((2, offsets[-1]))
        for parameter in self.parameters:
            log[self.span(parameter)] = parameter.declaration.log
            bounds[:, self.span(parameter)] = parameter.declaration.bounds
        for field in self.fields:
            bounds[:, self.span(field)] = field.limits
        super().__init__(bounds, log, self._typical_values)

    def _typical_values(self) -> Array:
        of_fields = (np.full(field.size, self.field_scales[field.name]) for field in self.fields)
        return np.concatenate([values_of(self.parameters), *of_fields])

    @property
    def scale(self) -> Array:
        scale = super().scale
        # A field has one scale throughout, since its bounds may even meet somewhere.
        for field in self.fields:
            scale[self.span(field)] = self.field_scales[field.name]
        return scale

    # A field over many times is large, so these two make no vector where they need none.

    def to_values(self, theta: Array) -> Array:
        return super().to_values(theta) if self.is_dense or self.log.any() else theta

    def value_slopes(self, theta: Array) -> Array:
        if self.is_dense or self.log.any():
            return super().value_slopes(theta)
        return np.broadcast_to(1.0, theta.shape)

    # Layout

    @property
    def labels(self) -> list[str]:
        """The name of each scalar component, such as `k[2]` for one of a vector."""
        return [
            f"{parameter.name}{list(index)}" if index else parameter.name
            for parameter in self.parameters
            for index in np.ndindex(parameter.ufl_shape)
        ]

    def span(self, unknown: Unknown) -> slice:
        """Where an unknown stands in a flat vector."""
        return self._spans[unknown.name]

    def slots(self, unknowns: Iterable[Unknown]) -> Indices:
        """The indices of some unknowns in a flat vector; for a used state, of those behind it."""
        spans = map(self.span, unknowns_behind(unknowns))
        indices = (np.arange(span.start, span.stop) for span in spans)
        return np.concatenate([np.zeros(0, np.intp), *indices])

    # Vectors over all ranks

    def dot(self, left: Array, right: Array) -> float:
        """The Euclidean product of two flat vectors."""
        if self.is_dense:
            return float(left @ right)
        return float(total(self.comm, np.array(self.owned(left) @ self.owned(right))))

    def products(self, left: Iterable[Array], right: Iterable[Array]) -> Array:
        """The `dot` of each of some vectors with each of some others, by one reduction."""
        rows, columns = (np.array([self.owned(each) for each in side]) for side in (left, right))
        return total(self.comm, rows @ columns.T)

    def anywhere(self, condition: bool | np.bool_) -> bool:
        """Whether a condition on a flat vector holds on any rank."""
        return bool(condition) if self.is_dense else anywhere(self.comm, condition)

    def owned(self, flat: Array) -> Array:
        """This rank's part of a distributed vector, in which rank 0 has the scalars."""
        return flat if self.comm.rank == 0 else flat[self.scalar_count :]

    def whole(self, owned: Array) -> Array:
        """The inverse of `owned`, as a new array. Collective."""
        if self.comm.size == 1:
            return np.array(owned)
        scalars = self.comm.bcast(owned[: self.scalar_count])
        entries = owned[self.scalar_count :] if self.comm.rank == 0 else owned
        return np.concatenate((scalars, entries))

    # The user's names

    def start(self) -> Array:
        """The variables at the unknowns' own values, which must lie within their bounds."""
        for unknown in self.unknowns:
            unknown.check_start()
        starts = {parameter.name: parameter.value for parameter in self.parameters}
        for twin in self._as_given:
            if twin.name in starts and not np.array_equal(twin.value, starts[twin.name]):
                raise InputError(
                    f"two parameters are named {twin.name!r}, which makes them one unknown, but "
                    f"they start at {starts[twin.name]} and {twin.value}"
                )
        return np.clip(self.to_theta(values_of(self.unknowns)), self.lower, self.upper)

    def from_names(self, given: Values | None) -> Array:
        """The variables from a dict of values. An unknown that it omits keeps its own value."""
        by_name = {unknown.name: unknown for unknown in self.unknowns}
        if not isinstance(given, Mapping | None):
            raise InputError(f"values are a dict by name, with the names {', '.join(by_name)}")
        given = given or {}
        for name in given:
            if name not in by_name:
                raise unknown_name("parameter", name, by_name, "this problem")
        values = np.empty(self.size)
        for name, unknown in by_name.items():
            if name not in given:
                values[self.span(unknown)] = unknown.value.ravel()
            elif isinstance(unknown, Field):
                values[self.span(unknown)] = unknown.entries_of(given[name], "the value")
            else:
                values[self.span(unknown)] = _checked_components(
                    name, given[name], unknown.size, unknown.declaration.log
                )
        return np.log(values, out=values, where=self.log)

    def fixing(self, given: Values | None) -> "Variables":
        """A copy in which some parameters, or components such as `k[2]`, have known values.

        Raises:
            InputError: If a name is not a parameter's, or a value does not fit it.
        """
        if not isinstance(given, Mapping | None):
            raise InputError(f"fix takes a dict of values by name, not {given!r}")
        slots_of = {label: np.array([slot]) for slot, label in enumerate(self.labels)}
        slots_of |= {parameter.name: self.slots([parameter]) for parameter in self.parameters}
        values = self._typical_values()
        is_fixed = np.zeros(self.size, dtype=bool)
        for name, value in (given or {}).items():
            if any(name == field.name for field in self.fields):
                raise InputError(
                    f"the field {name!r} cannot be fixed; put a fem.Function in its place"
                )
            if name not in slots_of:
                raise unknown_name("parameter", name, slots_of, "this problem")
            slots = slots_of[name]
            if is_fixed[slots].any():
                raise InputError(f"fix has both {name!r} and another name for a part of it")
            values[slots] = _checked_components(name, value, len(slots), self.log[slots[0]])
            is_fixed[slots] = True

        lower, upper = self.bounds
        for slot in np.flatnonzero(is_fixed & ((values < lower) | (values > upper))):
            raise InputError(
                f"{self.labels[slot]!r} cannot be fixed at {values[slot]:g}, outside its bounds "
                f"[{lower[slot]:g}, {upper[slot]:g}]"
            )
        return self.with_fixed(is_fixed, values)

    def keeping(self, field: Field, entries: Mask) -> "Variables":
        """A copy in which some entries of a field keep their start."""
        if not entries.any():
            return self
        is_kept = np.zeros(self.size, dtype=bool)
        is_kept[self.span(field)] = entries
        return self.with_fixed(is_kept, values_of(self.unknowns))

    def fixed_values(self) -> dict[str, float]:
        """The value of each fixed component, by its label."""
        labels = self.labels
        slots = np.flatnonzero(self.fixed[: self.scalar_count])
        return {labels[slot]: float(self.bounds[0, slot]) for slot in slots}

    def to_names(self, flat: Array) -> dict[str, float | Array]:
        """The scalar part of a flat vector, as a dict of floats and arrays."""
        named: dict[str, float | Array] = {}
        for parameter in self.parameters:
            value = flat[self.span(parameter)].copy().reshape(parameter.ufl_shape)
            named[parameter.name] = value if value.ndim else float(value)
        return named

    def to_functions(self, flat: Array) -> dict[str, fem.Function | list[fem.Function]]:
        """The fields of a flat vector, as new functions; a list of them for a field with times."""
        by_name: dict[str, fem.Function | list[fem.Function]] = {}
        for field in self.fields:
            functions = []
            for _, entries in field.frames(flat[self.span(field)]):
                functions.append(fem.Function(field.function_space, name=field.name))
                field.space.write(functions[-1], entries)
            by_name[field.name] = functions[0] if field.times is None else functions
        return by_name


def _checked_components(name: str, given: object, size: int, is_log: bool) -> Array:
    """The components of a value that the user has given for a parameter."""
    value = as_floats(given, f"the value of {name!r}")
    if value.size != size:
        raise InputError(f"{name!r} has {size} component(s), not {value.size}")
    if not np.isfinite(value).all():
        raise InputError(f"the value of {name!r} must be finite, not {value}")
    if is_log and value.min() <= 0:
        raise InputError(
            f"the value of {name!r} must be positive, since it is on a log scale, not {value}"
        )
    return value.ravel()
