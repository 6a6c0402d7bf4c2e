"""What a piece of UFL depends on: unknowns, the time, states and known data.

Compiled code never reads the user's unknowns or time, but private *stand-ins* for them. So a fit
leaves the user's objects untouched, and parameters that share a name become one. An expression is
*bound* once it has been rewritten in the stand-ins.

The values of the stand-ins travel as one flat array, called `constants`::

    [ components of the parameters | owned entries of each field | time ]
      <------------------- Inputs.size -------------------------->

A direction or a gradient in the unknowns has the same layout, without the time. A field with times
has the entries of that one time; see `Instants`.

An `Input` has one stand-in, whose value is looked up from the time. If the input is a control, that
value is a weighted sum of two components of its parameter. So the *symbols*, by which compiled code
is differentiated, are S(t) times the unknowns, for a sparse matrix S. Their number does not grow
with the length of a control.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.points.delayed import Delayed
from pdeflow.core.points.input import Input, inputs_in
from pdeflow.core.symbolic.domains import checked_measures, require_own_functions
from pdeflow.core.symbolic.expressions import Expr, Symbolic, tensor, terminals, with_shared_tags
from pdeflow.core.unknowns.field import Field, has_times
from pdeflow.core.unknowns.instants import size_at_instant
from pdeflow.core.unknowns.parameter import Parameter, distinct, positions
from pdeflow.errors import InputError


class FieldInput:
    """The stand-ins of one field.

    Attributes:
        field: The user's field.
        span: The place of its owned entries among the constants.
        function: The stand-in for its value.
        direction: The stand-in for its change in a directional derivative.
    """

    def __init__(self, field: Field, offset: int) -> None:
        self.field = field
        self.span = slice(offset, offset + field.space.size)
        self.function = fem.Function(field.function_space)
        self.direction = fem.Function(field.function_space)


class Inputs:
    """The stand-ins for the unknowns and the time in some expressions and forms. Collective.

    Args:
        mesh: The mesh on which the sources are evaluated.
        sources: The user's expressions and forms.
        states: The functions that are solved for. They get no stand-ins here, and are not data.
        time: The user's constant for the time, if there is one.
        at_instants: Whether the sources are taken at single instants, as opposed to within steps;
            see `Input.interpolation`.

    Attributes:
        parameters: The distinct unknowns of the sources, with the fields last.
        size: The number of their components on this rank.
        scalar_count: How many of those belong to a `Parameter`, and so are the same on all ranks.
        symbols: A scalar constant for each component of a `Parameter` that stands in the sources,
            and then for each control.
        direction: For each symbol, a constant for its change in a directional derivative.
        fields: The stand-ins of each `Field`.
        time: The stand-in of the time.
        varying: The symbols, followed by the stand-ins of the known inputs and of the time.
        changes_with_time: Which of `varying` stand for an input or the time.
        user_time: The argument `time`.
        holds_inputs: Whether any source holds an `Input`, or a field with times.
        holds_time: Whether any source holds one of those, or the time.
        data: The functions and constants that are neither unknown, nor time, nor a state.
        cautions: What is probably a slip in the sources.

    Raises:
        InputError: If a source holds something of another mesh, or a `Delayed` term.
    """

    def __init__(
        self,
        mesh: Mesh,
        sources: Iterable[Symbolic],
        states: Iterable[fem.Function] = (),
        time: fem.Constant | None = None,
        at_instants: bool = True,
    ) -> None:
        sources = list(sources)
        leaves = _terminals_of_all(sources)
        unknowns = {leaf for leaf in leaves if isinstance(leaf, Parameter | Field)}
        known = leaves - unknowns - {time, *states}

        if any(isinstance(leaf, Delayed) for leaf in leaves):
            raise InputError("Delayed belongs in the right-hand side of an ODE")
        require_own_functions(known, mesh, "a form or an expression")
        self.cautions = _announce_empty_measures(sources, mesh)

        self.mesh = mesh
        self.user_time = time
        self.data = _known_data(known)
        self._at_instants = at_instants
        self._lay_out(unknowns, inputs_in(sources))
        self.holds_inputs = bool(self._controls or self._records) or any(map(has_times, unknowns))
        self.holds_time = time in leaves or self.holds_inputs

        # UFL orders the operands of sums and products by the age of their terminals, so the order
        # in which the stand-ins are made reaches the compiled code and its round-off.
        symbol_count = len(self._own_slots) + len(self._controls)
        self.symbols = [fem.Constant(mesh, 0.0) for _ in range(symbol_count)]
        fields = [unknown for unknown in self.parameters if isinstance(unknown, Field)]
        self.fields = _field_inputs(fields, mesh, offset=self.scalar_count)
        of_records = [fem.Constant(mesh, 0.0) for _ in self._records]
        self.time = fem.Constant(mesh, 0.0)
        self.direction = [fem.Constant(mesh, 0.0) for _ in self.symbols]
        self.varying = [*self.symbols, *of_records, self.time]
        self.changes_with_time = np.arange(len(self.varying)) >= len(self._own_slots)

        # `load` runs at every assembly, so it writes through views that are fetched only once.
        self._value_views = [symbol.value for symbol in self.varying]
        # The last values of the known inputs, followed by their time.
        self._known_numbers = np.full(1, np.nan)
        self._stand_ins = self._match_stand_ins(leaves)

    def _lay_out(self, unknowns: set[Parameter | Field], terms: list[Input]) -> None:
        """List all unknowns, and find where those of the sources and of each control stand."""
        for term in terms:
            term.require_rows_for(self.mesh)
        controls = [term.parameter for term in terms if term.parameter is not None]
        self.parameters = distinct([*unknowns, *controls])
        self.size = sum(map(size_at_instant, self.parameters))
        scalars = [unknown for unknown in self.parameters if isinstance(unknown, Parameter)]
        self.scalar_count = sum(parameter.size for parameter in scalars)

        self._own = distinct(unknown for unknown in unknowns if isinstance(unknown, Parameter))
        self._own_slots = positions(self._own, self.parameters)
        self._records = [term for term in terms if term.parameter is None]
        # Each control, with the slot of its first value.
        self._controls = [
            (term, int(positions([term.parameter], self.parameters)[0]))
            for term in terms
            if term.parameter is not None
        ]

    def _match_stand_ins(self, leaves: set[Expr]) -> dict[Expr, Expr]:
        """Return the replacement for each terminal that has one. Several may have one name."""
        stand_ins: dict[Expr, Expr] = {}
        for leaf in leaves:
            if isinstance(leaf, Parameter):
                symbols = [self.symbols[index] for index in self.symbols_of(leaf)]
                stand_ins[leaf] = tensor(symbols, leaf.ufl_shape)
            elif isinstance(leaf, ufl.classes.GeometricQuantity):
                # Coordinates that were named on an earlier mesh mean those of this one.
                stand_ins[leaf] = type(leaf)(self.mesh.ufl_domain())
        terms = [*(term for term, _ in self._controls), *self._records]
        stand_ins.update(zip(terms, self.varying[len(self._own_slots) : -1], strict=True))
        for field_input in self.fields:
            stand_ins[field_input.field] = field_input.function
        if self.user_time is not None:
            stand_ins[self.user_time] = self.time
        return stand_ins

    def symbols_of(self, parameter: Parameter) -> Indices:
        """Return the indices of the symbols for a parameter that stands in the sources."""
        return positions([parameter], self._own)

    @cached_property
    def names(self) -> dict[Expr, tuple[str, int]]:
        """For the stand-in of a field or a parameter's component, its name and that component."""
        names = {each.function: (each.field.name, 0) for each in self.fields}
        for parameter in self._own:
            for component, index in enumerate(self.symbols_of(parameter)):
                names[self.symbols[index]] = parameter.name, component
        return names

    def bind(self, source: Symbolic) -> Symbolic:
        """Rewrite an expression or a form in terms of the stand-ins."""
        return ufl.replace(source, self._stand_ins)

    # Between the unknowns and the symbols

    def numbers(self, constants: Array) -> Array:
        """Return the values of `varying`."""
        if not (self.fields or self.holds_inputs):
            return constants
        time = float(constants[-1])
        # A stage asks many times for the same time.
        if time != self._known_numbers[-1]:
            of_records = [self._value_of(term, term.known, time) for term in self._records]
            self._known_numbers = np.array([*of_records, time])
        return np.concatenate((self.to_symbols(constants, time), self._known_numbers))

    def _value_of(self, term: Input, values: Array, time: float) -> Array:
        """Interpolate in the first rows of an array, as in the table of an input."""
        left, right, fraction = term.interpolation(time, self._at_instants)
        return np.asarray(values[left] + fraction * (values[right] - values[left]))

    def to_symbols(self, values: Array, time: float) -> Array:
        """Return S(t) times the values or the changes of the unknowns, a vector or columns."""
        if not self._controls:
            return values[: self.scalar_count]
        of_controls = [self._value_of(term, values[first:], time) for term, first in self._controls]
        return np.concatenate((values[self._own_slots], of_controls))

    def from_symbols(self, by_symbols: Array, time: float) -> Array:
        """Return S(t)^T times derivatives by the symbols, a vector or columns.

        The result has `size` rows, of which those for the fields are zero.
        """
        own_count = len(self._own_slots)
        by_unknowns = np.zeros((self.size, *by_symbols.shape[1:]))
        by_unknowns[self._own_slots] = by_symbols[:own_count]
        for row, (term, first) in enumerate(self._controls, own_count):
            left, right, fraction = term.interpolation(time, self._at_instants)
            by_unknowns[first + left] += (1 - fraction) * by_symbols[row]
            by_unknowns[first + right] += fraction * by_symbols[row]
        return by_unknowns

    # The same at many times, which lie within steps

    def numbers_at(self, unknowns: Array, times: Array) -> Array:
        """Return `numbers` for each of some times, as rows."""
        numbers = np.empty((len(times), len(self.varying)))
        numbers[:, : len(self.symbols)] = self.to_symbols_at(unknowns[:, None], times)[:, :, 0]
        for column, term in enumerate(self._records, len(self.symbols)):
            numbers[:, column] = _values_at(term, term.known[:, None], times)[:, 0]
        numbers[:, -1] = times
        return numbers

    def to_symbols_at(self, columns: Array, times: Array) -> Array:
        """Return `to_symbols`, of shape (times, symbols, columns); without a control, one time."""
        if not self._controls:
            return columns[None, : self.scalar_count].astype(float)
        result = np.empty((len(times), len(self.symbols), columns.shape[1]))
        result[:, : len(self._own_slots)] = columns[self._own_slots]
        for symbol, (term, first) in enumerate(self._controls, len(self._own_slots)):
            result[:, symbol] = _values_at(term, columns[first:], times)
        return result

    def from_symbols_at(self, by_symbols: Array, times: Array) -> Array:
        """Return the sum of `from_symbols` over a row for each time, without the fields."""
        by_scalars = np.zeros(self.scalar_count)
        by_scalars[self._own_slots] = by_symbols[:, : len(self._own_slots)].sum(axis=0)
        for symbol, (term, first) in enumerate(self._controls, len(self._own_slots)):
            left, right, fraction = term.interpolations(times)
            np.add.at(by_scalars, first + left, (1 - fraction) * by_symbols[:, symbol])
            np.add.at(by_scalars, first + right, fraction * by_symbols[:, symbol])
        return by_scalars

    # The stand-ins

    def load(self, constants: Array) -> None:
        """Give the stand-ins of the unknowns, the inputs and the time their values. Collective."""
        for view, value in zip(self._value_views, self.numbers(constants), strict=True):
            view[...] = value
        for field_input in self.fields:
            field_input.field.space.write(field_input.function, constants[field_input.span])

    @property
    def loaded_time(self) -> float:
        """The time of the last `load`."""
        return float(self._value_views[-1])

    def set_direction(self, direction: Array) -> None:
        """Set the change of the unknowns for derivatives at the loaded point. Collective."""
        changes = self.to_symbols(direction, self.loaded_time)
        for symbol, change in zip(self.direction, changes, strict=True):
            symbol.value[...] = change
        for field_input in self.fields:
            field_input.field.space.write(field_input.direction, direction[field_input.span])

    def fields_in(self, *bound: Symbolic) -> list[FieldInput]:
        """Return the fields that some bound expressions or forms hold."""
        leaves = _terminals_of_all(bound)
        return [field_input for field_input in self.fields if field_input.function in leaves]

    def used_by(self, *bound: Symbolic) -> Mask:
        """Return which of `varying` some bound expressions or forms hold. The time is last."""
        leaves = _terminals_of_all(bound)
        return np.array([symbol in leaves for symbol in self.varying])

    def is_directed(self, *bound: Symbolic) -> bool:
        """Return whether some bound expressions hold the direction of `set_direction`."""
        directions = [*self.direction, *(field_input.direction for field_input in self.fields)]
        return not _terminals_of_all(bound).isdisjoint(directions)

    def symbols_in(self, *bound: Symbolic) -> Mask:
        """Return which of the symbols some bound expressions or forms hold."""
        return self.used_by(*bound)[: len(self.symbols)]


def constants_at(parameters: Array, time: float = 0.0) -> Array:
    """Return the array of constants for these values of the unknowns and this time."""
    return np.concatenate((parameters, (time,)))


def _values_at(term: Input, columns: Array, times: Array) -> Array:
    """Interpolate in the first rows of some columns, as in the table of an input."""
    left, right, fraction = term.interpolations(times)
    return np.asarray(columns[left] + fraction[:, None] * (columns[right] - columns[left]))


def _terminals_of_all(sources: Iterable[Symbolic]) -> set[Expr]:
    """Return the terminals that any of some expressions or forms holds."""
    leaves: set[Expr] = set()
    for source in sources:
        leaves |= terminals(source)
    return leaves


def _announce_empty_measures(sources: list[Symbolic], mesh: Mesh) -> list[str]:
    """Check the measures of the forms, and announce and return the cautions. Collective."""
    forms = [with_shared_tags(source) for source in sources if isinstance(source, ufl.Form)]
    cautions = []
    for form in forms:
        for caution in checked_measures(form, mesh):
            cautions.append(announce(mesh.comm, caution))
    return cautions


def _known_data(known: set[Expr]) -> list[fem.Function | fem.Constant]:
    """Return the functions and then the constants among some terminals, each oldest first."""
    data = [leaf for leaf in known if isinstance(leaf, fem.Function | fem.Constant)]
    return sorted(data, key=lambda leaf: (isinstance(leaf, fem.Constant), leaf.count()))


def _field_inputs(fields: list[Field], mesh: Mesh, offset: int) -> list[FieldInput]:
    """Make the stand-ins of fields whose entries follow each other from `offset` on."""
    field_inputs = []
    for field in fields:
        if field.mesh is not mesh:
            raise InputError(f"the field {field.name!r} must be on the mesh of what uses it")
        field_inputs.append(FieldInput(field, offset))
        offset += field.space.size
    return field_inputs
