"""`CompiledLoop`: many steps of a small model in one call, with their derivatives.

The `states` of a `Schedule` have a row for the state before its first step, and then one for each
stage. Nothing here is collective, since the loop serves only a model on one rank.
"""

import ctypes
import math
from functools import cached_property

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.assembly.inputs import constants_at
from pdeflow.core.assembly.kernels import can_assemble
from pdeflow.core.compile.jit import load_library, prepare_library
from pdeflow.core.compile.structs import Struct, address_of
from pdeflow.core.points.elimination import symmetric_plan
from pdeflow.core.solvers.linear_system import ROUND_OFF
from pdeflow.core.unknowns.field import has_times
from pdeflow.errors import SolveError
from pdeflow.models.pde.equation import DiscreteEquation
from pdeflow.models.pde.point import Point
from pdeflow.models.pde.transient.loop.boundary import BoundaryTables, can_tabulate
from pdeflow.models.pde.transient.loop.equation import StageEquation
from pdeflow.models.pde.transient.loop.structs import DirectionsStruct, StepsStruct
from pdeflow.models.pde.transient.schedule import MAX_STAGES, Schedule

# On a surface or in a volume, PETSc's factorization gains more than Python costs once it takes
# about this many multiplications. On a line the factors never fill, and the loop is always faster.
_MAX_WORK = 1e6
# But the work space of a call would then grow large beside the model's budget of memory.
_MAX_ENTRIES = 200_000

# One call handles about this many entries of stages at most. Its arrays then stay in the
# processor's cache, and Ctrl-C is noticed soon.
_ENTRIES_OF_A_CALL = 2**17
# But a call has a cost of its own, so it may take this many steps at least.
_MIN_STEPS_OF_A_CALL = 16

# A checked stage may be this far from solving the user's forms, beyond what round-off explains.
_MAX_ERROR = 1e-10
# The checks fall on the stages 1, 4, 16 and so on, since each costs as much as a hundred stages.
_CHECK_RATIO = 4
# A loop that fails this often before it has taken any step has a matrix that needs row exchanges.
_MAX_FIRST_FAILURES = 16

_SOURCE = "transient.c"
_POINTER = ctypes.c_void_p
_SIGNATURES = {
    "take": (ctypes.c_long, [_POINTER] * 2),
    "take_each": (ctypes.c_long, [_POINTER] * 3),
    "push": (ctypes.c_bool, [_POINTER] * 6),
    "pull": (ctypes.c_bool, [_POINTER] * 5),
    "substitute": (ctypes.c_bool, [_POINTER] * 4),
    "amplify": (ctypes.c_bool, [_POINTER] * 3),
}


class LoopKeeper:
    """Makes the loop of an equation, and makes it anew whenever the known data have changed."""

    def __init__(self, equation: DiscreteEquation) -> None:
        self._equation = equation
        self._loop: CompiledLoop | None = None
        self._revision: int | None = None
        if _is_plain(equation):
            prepare_library(_SOURCE)

    @property
    def loop(self) -> "CompiledLoop | None":
        """The loop, if one serves the equation."""
        equation = self._equation
        if self._revision != equation.revision:
            plan = self._plan if _is_plain(equation) else None
            self._loop = None if plan is None else CompiledLoop(equation, plan)
            self._revision = equation.revision
        return self._loop if self._loop is not None and self._loop.serves else None

    @cached_property
    def _plan(self) -> dict[str, np.ndarray] | None:
        """That of the factorization, unless this is better left to PETSc."""
        space = self._equation.space
        pattern = self._equation.gram
        most_work = math.inf if space.mesh.topology.dim == 1 else _MAX_WORK
        # The plan costs a factorization itself. With any usual fill, the work is more than this.
        if pattern.getInfo()["nz_used"] ** 2 / space.size > most_work:
            return None
        row_starts, columns, _ = pattern.getValuesCSR()
        return symmetric_plan(row_starts, columns, most_work)


def _is_plain(equation: DiscreteEquation) -> bool:
    """Whether an equation is small, and has nothing that only the general steps can do."""
    space = equation.space
    if space.size > _MAX_ENTRIES or space.mesh.topology.dim == 0:
        return False
    if equation.null_space or equation.options.defaults or equation.options.given():
        return False
    fields = [field_input.field for field_input in equation.inputs.fields]
    spaces = [space.V, *(field.space.V for field in fields)]
    if any(map(has_times, fields)):
        return False
    return can_assemble(equation.sources, spaces) and can_tabulate(equation.boundary)


class CompiledLoop:
    """The steps of an equation in C. A `LoopKeeper` makes it.

    Attributes:
        serves: Whether it is still in use. It gives up if a check fails, or if it takes no step.
    """

    def __init__(self, equation: DiscreteEquation, plan: dict[str, np.ndarray]) -> None:
        self.serves = True
        self._equation = equation
        self._inputs = equation.inputs
        self._library = load_library(_SOURCE)
        for name, (result, arguments) in _SIGNATURES.items():
            function = getattr(self._library, name)
            function.restype = result
            function.argtypes = arguments
        self._stage_equation = StageEquation(equation, plan)
        self._boundary = BoundaryTables(equation.boundary, equation.inputs)
        self._stages_taken = 0
        self._next_check = 1
        self._failures = 0

    def steps_of_a_call(self, columns: int = 1) -> int:
        """How many steps to hand over at once, if each stage has so many vectors."""
        entries = MAX_STAGES * self._equation.space.size * max(columns, 1)
        return max(_ENTRIES_OF_A_CALL // entries, _MIN_STEPS_OF_A_CALL)

    def _steps(
        self, schedule: Schedule, parameters: Array, states: Array
    ) -> tuple[Struct[StepsStruct], Array]:
        """The struct `Steps`, and the numbers in it."""
        numbers = self._inputs.numbers_at(parameters, schedule.times)
        struct = Struct(
            StepsStruct(),
            count=len(schedule),
            first_stages=schedule.first_stages.astype(ctypes.c_long, copy=False),
            shifts=schedule.shifts,
            fractions=schedule.fractions,
            extrapolations=schedule.extrapolations,
            numbers=numbers,
            boundary=self._boundary.values(_first_constants(schedule, parameters), numbers),
            states=states,
        )
        return struct, numbers

    # Forward

    def take(self, schedule: Schedule, parameters: Array, states: Array) -> int:
        """Fill in the states after the first, and return how many steps have succeeded."""
        if not self.serves:
            return 0
        steps, _ = self._steps(schedule, parameters, states)
        count: int = self._library.take(self._stage_equation.at(parameters), steps.address)
        self._failures += count < len(schedule)
        self.serves = self._passes_checks(schedule.part(0, count), parameters, states)
        if not self._stages_taken and self._failures >= _MAX_FIRST_FAILURES:
            self.serves = False
        return count if self.serves else 0

    def take_each(self, schedule: Schedule, parameters: Array, befores: Array) -> Array:
        """Take each step from a state of its own, and return the states after them.

        The result ends before the first step that fails, or that may have damped a growing state.
        """
        states = np.empty((1 + schedule.stage_count, befores.shape[1]))
        steps, _ = self._steps(schedule, parameters, states)
        equation = self._stage_equation.at(parameters)
        count = self._library.take_each(equation, steps.address, address_of(befores))
        return states[schedule.first_stages[1 : 1 + count]]

    def _passes_checks(self, taken: Schedule, parameters: Array, states: Array) -> bool:
        """Substitute any stages that are due into the user's forms, as DOLFINx assembles them."""
        earlier = self._stages_taken
        self._stages_taken += taken.stage_count
        while self._next_check <= self._stages_taken:
            point = _point_of(taken, parameters, states, stage=self._next_check - earlier - 1)
            self._next_check *= _CHECK_RATIO
            try:
                if not self._equation.error(point, _MAX_ERROR) <= _MAX_ERROR:
                    return False
            except SolveError:  # the general steps will say what is wrong
                return False
        return True

    # Derivatives

    def push(
        self,
        schedule: Schedule,
        parameters: Array,
        states: Array,
        *,
        changes: Array,
        state_changes: Array,
        is_stop: Mask,
    ) -> tuple[Array, Array] | None:
        """Solve the tangent equations, or return None if the general steps must.

        Args:
            schedule, parameters, states: Those of `take`.
            changes: The changes of the parameters, of shape (parameters, directions).
            state_changes: Those of the first state, of shape (entries, directions).
            is_stop: For each step, whether the changes after it are wanted.

        Returns:
            These, of shape (stops, entries, directions), and those of the last state.
        """
        if not self.serves:
            return None
        inputs = self._inputs
        steps, numbers = self._steps(schedule, parameters, states)
        of_symbols = np.ascontiguousarray(inputs.to_symbols_at(changes, schedule.times).mT)
        constants = _first_constants(schedule, parameters)
        directions = Struct(
            DirectionsStruct(),
            count=changes.shape[1],
            stride=0 if len(of_symbols) == 1 else of_symbols[0].size,
            symbols=of_symbols,
            fields=np.ascontiguousarray(changes[inputs.scalar_count :].T, dtype=float),
            boundary=self._boundary.push(constants, numbers, changes, of_symbols),
        )
        work = np.empty((1 + MAX_STAGES, *state_changes.T.shape))
        work[0] = state_changes.T
        stored = np.empty((np.count_nonzero(is_stop), *work.shape[1:]))
        arrays = map(address_of, (is_stop, work, stored))
        equation = self._stage_equation.at(parameters, needs="tangent")
        if not self._library.push(equation, steps.address, directions.address, *arrays):
            return None
        return stored.mT, work[0].T

    def pull(
        self, schedule: Schedule, parameters: Array, states: Array, adjoints: Array
    ) -> Array | None:
        """Solve the adjoint equations, or return None if the general steps must.

        Args:
            schedule, parameters, states: Those of `take`.
            adjoints: The partial derivatives of a scalar by the states. They are overwritten: the
                first row with the whole derivative, and the others with the adjoint of each stage,
                which has its reactions in the Dirichlet entries.

        Returns:
            The derivative by the parameters.
        """
        if not self.serves:
            return None
        inputs = self._inputs
        symbol_count = len(inputs.symbols)
        steps, numbers = self._steps(schedule, parameters, states)
        by_symbols = np.empty((schedule.stage_count, symbol_count))
        work = np.zeros(symbol_count + inputs.size - inputs.scalar_count)
        arrays = map(address_of, (adjoints, by_symbols, work))
        equation = self._stage_equation.at(parameters, needs="gradient")
        if not self._library.pull(equation, steps.address, *arrays):
            return None

        reactions = adjoints[1:, self._equation.boundary.dofs]
        constants = _first_constants(schedule, parameters)
        gradient = self._boundary.pull(constants, numbers, reactions, by_symbols)
        gradient[: inputs.scalar_count] += inputs.from_symbols_at(by_symbols, schedule.times)
        gradient[inputs.scalar_count :] += work[symbol_count:]
        return gradient

    # Checks

    def residuals(self, schedule: Schedule, parameters: Array, states: Array) -> Array:
        """R of each stage, as the user's own forms give it at any states."""
        return self._substituted(schedule, parameters, states, errors=None)

    def errors(self, schedule: Schedule, parameters: Array, states: Array) -> Array:
        """For each step, a bound on its `Step.error`, which may be infinite."""
        errors = np.full(schedule.stage_count, np.inf)
        self._substituted(schedule, parameters, states, errors)
        return np.maximum.reduceat(errors, schedule.first_stages[:-1])

    def _substituted(
        self, schedule: Schedule, parameters: Array, states: Array, errors: Array | None
    ) -> Array:
        steps, _ = self._steps(schedule, parameters, states)
        residuals = np.empty_like(states[1:])
        self._library.substitute(
            self._stage_equation.at(parameters, needs="unsplit"),
            steps.address,
            address_of(residuals),
            None if errors is None else address_of(errors),
        )
        return residuals

    def round_off(self, schedule: Schedule, parameters: Array, states: Array) -> Array:
        """`DiscreteEquation.round_off` after each step, of shape (steps, fields)."""
        steps, _ = self._steps(schedule, parameters, states)
        # Where a Jacobian cannot be factored, no round-off is allowed for.
        amplified = np.zeros((len(schedule), states.shape[1]))
        equation = self._stage_equation.at(parameters)
        self._library.amplify(equation, steps.address, address_of(amplified))
        return ROUND_OFF * self._equation.space.field_norms_of_rows(amplified)


def _first_constants(schedule: Schedule, parameters: Array) -> Array:
    return constants_at(parameters, schedule.times[0])


def _point_of(schedule: Schedule, parameters: Array, states: Array, stage: int) -> Point:
    """The arguments of R in one stage."""
    first = schedule.first_stages[np.searchsorted(schedule.first_stages, stage, side="right") - 1]
    before = states[first]
    factors = schedule.extrapolations[stage, : stage - first]
    anchor = before + factors @ (states[1 + first : 1 + stage] - before)
    constants = constants_at(parameters, schedule.times[stage])
    return Point(states[1 + stage], constants, schedule.shifts[stage], anchor)
