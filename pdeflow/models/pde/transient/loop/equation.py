"""The equation of a stage, laid out for `c/stage_equation.h`.

The kernels of all its forms gather from one array of variables::

    [ numbers | spare | direction of the symbols | of the fields | state | weights | fields ]
"""

import ctypes
from functools import cached_property, partial

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.assembly.inputs import Inputs
from pdeflow.core.assembly.kernels import Integrals, Places, integrals_of, own_entries
from pdeflow.core.assembly.residual import Residual
from pdeflow.core.compile.pointwise import SPARE_SLOT
from pdeflow.core.compile.structs import Struct
from pdeflow.core.points.elimination import Plan
from pdeflow.core.points.run_struct import SparseLUStruct
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.transient.loop.structs import (
    PatternStruct,
    SplitFormStruct,
    StageEquationStruct,
)

# Each interval between irregular data has a size of step, and so a matrix, of its own. The sweeps
# at one point share up to this many, since a search through more would cost what they save, ...
_MAX_KEPT = 256
# ... if they have no more than this many entries together, which is 4 MB.
_KEPT_ENTRIES = 2**19


class _Layout:
    """The array of variables, with a view of each of its parts."""

    def __init__(self, inputs: Inputs, size: int) -> None:
        field_entries = inputs.size - inputs.scalar_count
        direction = len(inputs.varying) + SPARE_SLOT
        self.first_of_state = direction + len(inputs.symbols) + field_entries
        self.first_of_weights = self.first_of_state + size
        first_of_fields = self.first_of_weights + size

        self.variables = np.zeros(first_of_fields + field_entries)
        self.direction = self.variables[direction : self.first_of_state]
        self.state = self.variables[self.first_of_state : self.first_of_weights]
        self.weights = self.variables[self.first_of_weights : first_of_fields]
        self.fields = self.variables[first_of_fields:]

        places = {stand_in: index for index, stand_in in enumerate(inputs.varying)}
        places |= {symbol: index for index, symbol in enumerate(inputs.direction, direction)}
        for field_input in inputs.fields:
            offset = field_input.span.start - inputs.scalar_count
            places[field_input.function] = first_of_fields + offset
            places[field_input.direction] = direction + len(inputs.symbols) + offset
        self.places: Places = places


class _Pattern:
    """The sparsity that all matrices of a model share."""

    def __init__(self, row_starts: Indices, columns: Indices) -> None:
        self._size = len(row_starts) - 1
        self._keys = np.repeat(np.arange(self._size), np.diff(row_starts)) * self._size + columns
        self.entry_count = len(columns)
        self.struct = Struct(
            PatternStruct(),
            size=self._size,
            num_entries=len(columns),
            row_starts=row_starts.astype(np.int32),
            columns=columns.astype(np.int32),
        )

    def targets(self, entries: Indices) -> Indices:
        """The `Targets` of a bilinear form."""
        keys = entries[:, :, None].astype(np.int64) * self._size + entries[:, None, :]
        return np.searchsorted(self._keys, keys).reshape(len(entries), -1)


class _SplitForm:
    """A `Residual` as the struct `SplitForm`. Its derivatives are compiled when they are needed."""

    def __init__(
        self, residual: Residual, inputs: Inputs, layout: _Layout, pattern: _Pattern
    ) -> None:
        self.parts = parts = residual.parts
        self._unsplit_form = residual.unsplit
        self._inputs = inputs
        self._layout = layout
        factor_count = len(parts.vectors)
        places = {**layout.places, parts.remainder.state: layout.first_of_state}
        self._places = places
        matrices = [matrix.getValuesCSR()[2] for matrix in parts.matrices]
        self.struct = Struct(
            SplitFormStruct(),
            pattern=pattern.struct,
            num_factors=factor_count,
            num_matrices=len(matrices),
            num_symbols=len(inputs.symbols),
            factor_kernel=parts.factors.jacobian_kernel,
            factors=np.zeros(factor_count * (1 + len(inputs.symbols)) + SPARE_SLOT),
            matrices=np.reshape(matrices, (len(matrices), pattern.entry_count)),
            vectors=parts.vectors,
            remainder=integrals_of([(parts.remainder.compiled, own_entries)], places),
            jacobian=integrals_of([(parts.remainder_jacobian, pattern.targets)], places),
        )

    @cached_property
    def tangent(self) -> Integrals:
        if not self.parts.remainder_holds_unknowns:
            return Integrals()
        form = self.parts.remainder.compiled_parameter_tangent
        return integrals_of([(form, own_entries)], self._places)

    @cached_property
    def gradient(self) -> Integrals:
        """Its result has the layout of the direction."""
        if not self.parts.remainder_holds_unknowns:
            return Integrals()
        functional, weights = self.parts.remainder.weighted_functional
        symbol_count = len(self._inputs.symbols)
        first = symbol_count - self._inputs.scalar_count
        by_symbols = [
            (form, lambda entries: entries % symbol_count)
            for form, _ in functional.gradient.symbol_forms
        ]
        by_fields = [
            (form, partial(np.add, first + field_input.span.start))
            for field_input, form in functional.gradient.field_forms
        ]
        layout = self._layout
        own_places = {functional.state: layout.first_of_state, weights: layout.first_of_weights}
        return integrals_of([*by_symbols, *by_fields], {**layout.places, **own_places})

    @cached_property
    def unsplit(self) -> Integrals:
        form = self._unsplit_form
        places = {**self._layout.places, form.state: self._layout.first_of_state}
        return integrals_of([(form.compiled, own_entries)], places)


class StageEquation:
    """A `DiscreteEquation` as the struct `StageEquation`, until its known data change.

    Args:
        equation: One on a single rank, with a mass form.
        plan: The members of the struct `SparseLU` for its pattern.
    """

    def __init__(self, equation: DiscreteEquation, plan: Plan) -> None:
        assert equation.mass
        inputs = equation.inputs
        space = equation.space
        self._scalar_count = inputs.scalar_count
        self._layout = layout = _Layout(inputs, space.size)
        pattern = _Pattern(*equation.gram.getValuesCSR()[:2])
        form = _SplitForm(equation.form, inputs, layout, pattern)
        mass = _SplitForm(equation.mass, inputs, layout, pattern)
        self._forms = form, mass

        holds_state = form.parts.jacobian_holds_state
        length = 3 * pattern.entry_count + len(plan["values"])
        affordable = min(_KEPT_ENTRIES // length, _MAX_KEPT)
        capacity = 1 if holds_state else max(equation.systems.capacity, affordable)
        self._keys = np.full((capacity, 1 + len(inputs.varying)), np.nan)
        self._struct = Struct(
            StageEquationStruct(),
            pattern=pattern.struct,
            form=form.struct,
            mass=mass.struct,
            lu=Struct(SparseLUStruct(), **plan),
            is_linear=equation.form.is_affine,
            num_fields=space.field_count,
            fields=space.field_of_entry.astype(np.int32),
            num_dirichlet=len(equation.boundary.dofs),
            dirichlet=equation.boundary.dofs.astype(np.int32),
            random_factors=space.random_factors,
            variables=layout.variables,
            num_numbers=len(inputs.varying),
            num_field_entries=len(layout.fields),
            direction=layout.direction,
            state=layout.state,
            weights=layout.weights,
            holds_state=bool(holds_state),
            in_jacobian=(form.parts.used_by_jacobian | mass.parts.used_by_jacobian).astype(float),
            capacity=capacity,
            keys=self._keys,
            kept=np.zeros((capacity, length)),
            outgrows=np.zeros(capacity, ctypes.c_long),
            anchor=np.zeros(space.size),
            work=np.zeros((3, space.size)),
        )

    def at(self, parameters: Array, needs: str | None = None) -> int:
        """Return the address of the struct, with some values of the unknown fields.

        Args:
            parameters: The values of the equation's parameters.
            needs: The further member of `SplitForm` that C will read, if any.
        """
        if needs is not None:
            for form in self._forms:
                form.struct.set(**{needs: getattr(form, needs)})
        fields = parameters[self._scalar_count :]
        if len(fields) and not np.array_equal(fields, self._layout.fields):
            self._layout.fields[:] = fields
            self._keys[:] = np.nan  # they know nothing of the fields
        return self._struct.address
