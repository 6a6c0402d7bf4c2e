"""UFL on a point mesh, compiled for *rows*: pairs of one of this rank's experiments and a time.

Every term of an expression is replaced by scalar symbols, which leaves a function of plain
numbers::

    outputs = g(states, time, active, passive)

An *active* symbol is a component of a parameter, and a *passive* one is a known number. An `Input`
becomes the formula of one straight piece, so the same function serves all of its pieces::

    left + (right - left) * (time - start) * inverse_length

For a control, `left` and `right` are active, and are other components of its parameter in each
piece. The *slot* of an active symbol in a row is the index of the component that it is there.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_indices

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.compile.pointwise import Pointwise
from pdeflow.core.points.delayed import Delayed
from pdeflow.core.points.input import Input
from pdeflow.core.points.mesh import entries_of, experiments_of, is_point_mesh
from pdeflow.core.symbolic.expressions import (
    Expr,
    components,
    expand,
    nodes,
    off_zero,
    partial,
    replaced,
    tensor,
    terminals,
)
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.parameter import Parameter, distinct, positions
from pdeflow.errors import InputError


class PointExpressions:
    """Scalar expressions on a point mesh, rewritten in scalar symbols.

    Args:
        mesh: The point mesh. Expressions of constants alone make sense on any other mesh too,
            which then counts as one experiment.
        expressions: The scalar expressions.
        state: The function in them that is the state, if there is one.
        time: The constant in them that is the time, if there is one.
        may_lag: Whether they may hold `Delayed` terms of that state.

    Attributes:
        comm: The communicator of the mesh.
        outputs: The expressions in the symbols.
        states: The symbols for the components of the state.
        time: The symbol for the time.
        active: The symbols that are a component of `parameters` in each row. Those of parameters
            that stand in the expressions come first, and then two for each control.
        passive: The symbols for known numbers: those of `data`, and then those of `inputs`.
        lags: For each symbol of a delayed state in the outputs, its term and its component.
        parameters: The parameters, including those of controls. Slots count their components.
        own_slots: The slots of the first active symbols, which are the same in all rows.
        data: The known functions and constants.
        inputs: The `Input` terms.

    Raises:
        InputError: If an expression holds a term that has no meaning here.
    """

    def __init__(
        self,
        mesh: Mesh,
        expressions: Sequence[Expr],
        state: fem.Function | None,
        time: fem.Constant | None,
        may_lag: bool = False,
    ) -> None:
        self.comm = mesh.comm
        self._mesh = mesh
        self._first_experiment = experiments_of(mesh)[0].start if is_point_mesh(mesh) else 0

        leaves = set().union(*map(terminals, expressions)) - {state, time}
        _require_pointwise(leaves, mesh)
        unknowns = _of_kind(leaves, Parameter)
        self.inputs = _of_kind(leaves, Input)
        for term in self.inputs:
            term.require_rows_for(mesh)
        constants = _of_kind(leaves.difference(unknowns), fem.Constant)
        self.data = [*_of_kind(leaves, fem.Function), *constants]
        self._controls = [term.parameter for term in self.inputs if term.parameter is not None]
        self.parameters = distinct([*unknowns, *self._controls])
        self.own_slots = positions(distinct(unknowns), self.parameters)

        self.states = [] if state is None else self._new_symbols(len(components(state)))
        [self.time] = self._new_symbols(1)
        self.active = self._new_symbols(len(self.own_slots))
        self.passive: list[ufl.Constant] = []
        self.lags: dict[ufl.Constant, tuple[Delayed, int]] = {}

        stand_ins: dict[Expr, Expr] = {}
        if time is not None:
            stand_ins[time] = self.time
        if state is not None:
            stand_ins[state] = tensor(self.states, state.ufl_shape)
        stand_ins |= self._parameter_stand_ins(unknowns)
        # `varying` lists the values of the symbols in the order in which these two loops add them.
        for term in self.data:
            stand_ins[term] = self._add_data(term)
        for term in self.inputs:
            stand_ins[term] = self._add_input(term)
        for term in _of_kind(leaves, Delayed):
            if not may_lag or term.state is not state:
                raise InputError("Delayed(x, ...) belongs in the right-hand side of the ODE for x")
            stand_ins[term] = self._add_lags(term)

        self.outputs = _in_symbols(expressions, stand_ins)
        # Each lag costs an interpolation at every stage, so those of unused components are dropped.
        used = set().union(*map(terminals, self.outputs))
        self.lags = {symbol: lag for symbol, lag in self.lags.items() if symbol in used}

    def _new_symbols(self, count: int) -> list[ufl.Constant]:
        return [ufl.Constant(self._mesh) for _ in range(count)]

    def _parameter_stand_ins(self, unknowns: Sequence[Parameter]) -> dict[Expr, Expr]:
        """Return each parameter as a tensor of the first active symbols."""
        own = distinct(unknowns)
        stand_ins = {}
        for parameter in unknowns:
            symbols = [self.active[index] for index in positions([parameter], own)]
            stand_ins[parameter] = tensor(symbols, parameter.ufl_shape)
        return stand_ins

    def _add_data(self, term: Expr) -> Expr:
        """Add the symbols of a known function or constant, and return what stands for it."""
        symbols = self._new_symbols(len(components(term)))
        self.passive.extend(symbols)
        return tensor(symbols, term.ufl_shape)

    def _add_input(self, term: Input) -> Expr:
        """Add the symbols of one piece of an input, and return what stands for it."""
        if _is_known_and_held(term):
            [value] = self._new_symbols(1)
            self.passive.append(value)
            return value
        left, right, start, inverse_length = self._new_symbols(4)
        if term.parameter is None:
            self.passive.extend((left, right))
        else:
            self.active.extend((left, right))
        self.passive.extend((start, inverse_length))
        return left + (right - left) * (self.time - start) * inverse_length

    def _add_lags(self, term: Delayed) -> Expr:
        """Add a symbol for each component of a delayed state, and return what stands for it."""
        symbols = self._new_symbols(len(self.states))
        for component, symbol in enumerate(symbols):
            self.lags[symbol] = (term, component)
        return tensor(symbols, term.ufl_shape)

    def append_rates(self) -> None:
        """Append the partial derivative of each output by the time, before anything is compiled."""
        self.outputs += [partial(output, self.time) for output in self.outputs]

    def possible_slots(self) -> dict[ufl.Constant, Indices]:
        """Return for each active symbol all the slots that it can have in some row."""
        slots = list(self.own_slots[:, None])
        for control in self._controls:
            control_slots = positions([control], self.parameters)
            slots += [control_slots, control_slots]  # for `left` and for `right`
        return dict(zip(self.active, slots, strict=True))

    def table(self, parameters: Array, experiments: Indices, times: Array) -> tuple[Array, Indices]:
        """Look up the values of the active and the passive symbols in some rows.

        Args:
            parameters: The values of the components of `self.parameters`.
            experiments: The experiment of each row, by its index among those of this rank.
            times: The time of each row.

        Returns:
            The values, of shape (active + passive, rows), and the slots, of shape (active, rows).
        """
        slots = self.own_slots[:, None].repeat(len(times), axis=1)
        if not (self.data or self.inputs):
            return parameters[slots], slots
        known, control_slots = self.varying(experiments, times)
        slots = np.concatenate([slots, control_slots])
        return np.concatenate([parameters[slots], known]), slots

    def varying(self, experiments: Indices, times: Array) -> tuple[Array, Indices]:
        """Look up the part of `table` that can differ between rows.

        Returns:
            The values of the passive symbols, of shape (passive, rows), and the slots of the
            controls' symbols, of shape (2 * controls, rows).
        """
        num_rows = len(times)
        # The empty blocks give the stacks their shape if nothing else is added.
        known = [np.zeros((0, num_rows))]
        slots = [np.zeros((0, num_rows), dtype=np.intp)]
        for term in self.data:
            if isinstance(term, fem.Function):
                known.append(term.x.array[self._entries[term].take(experiments, axis=1)])
            else:
                known.append(term.value.reshape(-1, 1).repeat(num_rows, axis=1))

        for term in self.inputs:
            # An input has the values of all ranks' experiments.
            global_experiments = experiments + self._first_experiment
            if _is_known_and_held(term):
                known.append(term.held(global_experiments, times)[None])
                continue
            left, right, start, inverse_length = term.pieces(global_experiments, times)
            if term.parameter is None:
                known.append(term.known[[left, right]])
            else:
                slots.append(positions([term.parameter], self.parameters)[[left, right]])
            known.append(np.array([start, inverse_length]))
        return np.concatenate(known), np.concatenate(slots)

    @cached_property
    def _entries(self) -> dict[fem.Function, Indices]:
        """Where the array of each known function has each component of each experiment."""
        functions = [term for term in self.data if isinstance(term, fem.Function)]
        return {function: entries_of(function.function_space) for function in functions}

    @cached_property
    def _by_row(self) -> Pointwise:
        return Pointwise(
            self.comm,
            self.outputs,
            local=[*self.states, *self.active, *self.passive, self.time],
            shared=[],
            active=[*self.states, *self.active],
            sparse=True,
        )

    def stepping(self) -> Pointwise:
        """Return the outputs for a time loop in C, where only the states and the time are local."""
        return Pointwise(
            self.comm,
            self.outputs,
            local=[*self.states, self.time],
            shared=[*self.active, *self.passive],
            active=[*self.states, *self.active],
        )

    def compile(self) -> None:
        """Compile the kernel of `at` now, so that single ranks can call it later. Collective."""
        _ = self._by_row.jacobian_kernel

    def at(self, states: Array, parameters: Array, experiments: Indices, times: Array) -> "Rows":
        """Evaluate the expressions and their derivatives. Collective, unless they are compiled.

        Args:
            states: The state in each row, of shape (components, rows).
            parameters: The values of the components of `self.parameters`.
            experiments: The experiment of each row, by its index among those of this rank.
            times: The time of each row.
        """
        table, slots = self.table(parameters, experiments, times)
        local = np.concatenate([states, table, times[None]])
        return Rows(self._by_row, local, slots, len(parameters))


def _require_pointwise(leaves: set[Expr], mesh: Mesh) -> None:
    """Refuse terms that have no single value in an experiment of this mesh."""
    for leaf in leaves:
        if isinstance(leaf, Field):
            raise InputError(f"the field {leaf.name!r} belongs in a Steady or Transient model")
        is_foreign = isinstance(leaf, fem.Function) and leaf.function_space.mesh is not mesh
        if is_foreign or isinstance(leaf, ufl.classes.GeometricQuantity):
            raise InputError(
                f"an expression on a point mesh cannot hold {leaf!s}, which belongs to space "
                "or to another mesh; per_experiment gives each experiment its own numbers"
            )


def _of_kind(leaves: set[Expr], kind: type) -> list[Expr]:
    """Return the terms of one class in the order of their creation.

    The order of a set differs between processes, which must all generate the same code.
    """
    terms = [leaf for leaf in leaves if isinstance(leaf, kind)]
    return sorted(terms, key=lambda term: term.count())


def _is_known_and_held(term: Input) -> bool:
    """Whether an input is one known number in each piece, so that one symbol is enough."""
    return term.hold and term.parameter is None


def _in_symbols(expressions: Sequence[Expr], stand_ins: dict[Expr, Expr]) -> list[Expr]:
    """Replace the terms of some expressions, and resolve the indices that are left."""
    outputs = replaced([off_zero(expand(expression)) for expression in expressions], stand_ins)
    # `expand_indices` walks a tree, which for nested Runge-Kutta stages is huge.
    return [expand_indices(output) if _has_indices(output) else output for output in outputs]


def _has_indices(expression: Expr) -> bool:
    return any(isinstance(node, ufl.classes.Indexed) for node in nodes(expression))


class Rows:
    """The values and the derivatives of `PointExpressions` in some rows of this rank.

    Sums over the rows cover this rank alone.

    Args:
        function: The expressions, with all their symbols local.
        local: The values of those symbols, of shape (symbols, rows).
        slots: The slot of each active symbol, of shape (active, rows).
        parameters: The number of slots, which is the length of a gradient by the parameters.

    Attributes:
        values: The values, of shape (outputs, rows).
        state_slopes: The derivatives by the states, of shape (outputs, states, rows).
        active_slopes: The derivatives by the active symbols, of shape (outputs, active, rows).
        slots: The slot of each active symbol, of shape (active, rows).
    """

    def __init__(self, function: Pointwise, local: Array, slots: Indices, parameters: int) -> None:
        self._function = function
        self._local = local
        self._num_parameters = parameters
        self.slots = slots
        self.values, self._jacobian = function.linearize(local, np.zeros(0))
        self._num_states = self._jacobian.shape[1] - len(slots)
        self.state_slopes = self._jacobian[:, : self._num_states]
        self.active_slopes = self._jacobian[:, self._num_states :]

    def push(self, state_changes: Array) -> Array:
        """Map changes of the states (states, rows, columns) to (outputs, rows, columns)."""
        return np.asarray(np.einsum("osr,src->orc", self.state_slopes, state_changes))

    def by_parameters(self) -> Array:
        """Return the derivatives at fixed states, of shape (outputs, rows, parameters)."""
        derivatives = np.zeros((*self.values.shape, self._num_parameters))
        outputs = np.arange(len(self.values))[:, None, None]
        rows = np.arange(self.values.shape[1])
        np.add.at(derivatives, (outputs, rows, self.slots), self.active_slopes)
        return derivatives

    def pull(self, weights: Array) -> tuple[Array, Array]:
        """Differentiate sum(weights * values).

        Returns:
            The derivatives by the states, of shape (states, rows), and those by the parameters.
        """
        return self._split_gradient(np.einsum("or,oar->ar", weights, self._jacobian))

    def second(self, weights: Array, state_change: Array, change: Array) -> tuple[Array, Array]:
        """Return the derivative of `pull(weights)` in a direction. The first call may compile.

        Compiling is collective.

        Args:
            weights: Fixed weights, of shape (outputs, rows).
            state_change: The change of the states, of shape (states, rows).
            change: The change of the parameters.
        """
        direction = np.vstack([state_change, change[self.slots]])
        (outputs, first, second), curvatures = self._hessian
        by_symbol = np.zeros_like(direction)
        np.add.at(by_symbol, first, weights[outputs] * curvatures * direction[second])
        return self._split_gradient(by_symbol)

    @cached_property
    def _hessian(self) -> tuple[Indices, Array]:
        return self._function.sparse_curvature(self._local, np.zeros(0))

    def _split_gradient(self, by_symbol: Array) -> tuple[Array, Array]:
        """Separate the states' part of an array (symbols, rows), and sum the rest by slot."""
        by_states = by_symbol[: self._num_states]
        by_active = by_symbol[self._num_states :]
        by_parameters = np.bincount(
            self.slots.ravel(), weights=by_active.ravel(), minlength=self._num_parameters
        )
        # With nothing to count, bincount returns integers.
        return by_states, by_parameters.astype(float)
