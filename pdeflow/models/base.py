"""`Model`: what every model offers to the objective.

A model solves itself, from the values of its parameters and the solutions of the models that it
depends on. The objective walks that graph, and knows no particular kind of model:

    demand      once for each term      which snapshots the term needs
    timeline    once for an objective   how far to run, and on which time steps
    solution    at each point           the states, with their derivatives
    refine      now and then            time steps that are accurate at a point
    enriched    once for a fit          the model one degree higher, which shows the mesh's error

Only `solution` and `refresh` must be written for a new model. `Stationary` and `Evolution` are the
bases for models without and with time, and each has a whole example in its docstring.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.fixed_attributes import FixedAttributes
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.points.mesh import entries_of, is_point_mesh
from pdeflow.core.space import Space
from pdeflow.core.symbolic.expressions import Symbolic
from pdeflow.core.symbolic.sub_functions import refuse_views
from pdeflow.core.unknowns.parameter import Parameter, positions, values_of
from pdeflow.errors import InputError
from pdeflow.models.coupling import (
    StandIn,
    is_stand_in,
    new_stand_in,
    stand_ins_among,
    with_stand_ins,
)
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.family import Batch, Family
from pdeflow.models.functional import FormFunctional, StateFunctional, TimeIntegral
from pdeflow.models.origin import data_checksums, frozen_symbol_cautions
from pdeflow.models.snapshot import Demand
from pdeflow.models.solution import Solution
from pdeflow.models.timeline import Steps, Timeline

if TYPE_CHECKING:
    from pdeflow.models.pde.equation import DiscreteEquation

_REQUIRED_ATTRIBUTES: dict[str, type] = {
    "state": fem.Function,
    "space": Space,
    "parameters": list,
    "sources": Sequence,
}


@dataclass(frozen=True)
class SolveContext:
    """What a solve may use beside the model's parameters.

    Attributes:
        solutions: The solutions of other models at the same point, among them those of all the
            model's `dependencies`.
        timeline: What `Model.timeline` or `Model.refine` has returned.
        integrals: What the model's terms integrate over time.
        near: The model's solution at a nearby point, as a first guess.
        distance: A steady state may stay this far from the solution, relative to its size.
        may_be_infeasible: Whether this is a trial point that need not meet the constraints yet. The
            caller then sees to `Solution.require_validity` where it ends.
        family: The models that share their matrix with this one, if there are any.
        batch: Those of them that are solved together with it, at the parameters that it is given.
        other_steps: Whether a model that adapts its steps in each solve should take others than
            usual, at least as accurate, so that a comparison shows what is only their error.
    """

    solutions: "Mapping[Model | None, Solution]" = field(default_factory=dict)
    timeline: Timeline = field(default_factory=Timeline)
    integrals: Sequence[TimeIntegral] = ()
    near: Solution | None = None
    distance: float = 0.0
    may_be_infeasible: bool = False
    family: Family | None = None
    batch: Batch | None = None
    other_steps: bool = False


class Model(FixedAttributes, ABC):
    """Equations that determine a state from parameters.

    A constructor sets `state`, `space`, `parameters` and `sources`, and then calls `_register`.

    Attributes:
        state: The user's function, in terms of which observables and costs are written.
        space: `Space(state.function_space)`, which counts the entries that this rank owns.
        parameters: All unknowns on which the state depends, including those of a model that it
            starts from, and the `stand_in` of each that it uses. `distinct` lists them, once each
            and in the same order on all ranks.
        sources: The model's forms and expressions, as the user wrote them; perhaps none.
        dependencies: The models whose solutions this one needs, and which are solved before it.
        uses: Those of them whose states are coefficients of its forms.
        is_time_dependent: Whether terms must say at which times they look at the state.
        time: The user's constant that stands for the time, if there is one.
        start: The initial time.
        steps: Who decides on the time steps.
        accuracy: The relative error allowed in the time stepping, if there is any.
        resolution: The relative change of a state that is lost in the noise of its solves.
        holds_functions: Whether the equation holds known functions of space.
        first_data: The checksums of the known data in `sources` when the model was made.
    """

    state: fem.Function
    space: Space
    parameters: list[Parameter]
    sources: Sequence[Symbolic]
    dependencies: "Sequence[Model]" = ()
    uses: "Sequence[Model]" = ()
    is_time_dependent = False
    time: fem.Constant | None = None
    start = 0.0
    steps = Steps.NONE
    accuracy = 0.0
    resolution = 0.0
    holds_functions = False
    _cautions: Sequence[str] = ()

    def _register(self) -> None:
        """Make the model known on its state, and look for symbols that have become numbers."""
        for name, kind in _REQUIRED_ATTRIBUTES.items():
            if not isinstance(getattr(self, name, None), kind):
                raise TypeError(
                    f"a {type(self).__name__} must set self.{name} to a {kind.__name__} before it "
                    "calls self._register()"
                )
        self.claim_state()
        self.first_data = data_checksums(self.sources, [self.state, *self.signals])
        cautions = frozen_symbol_cautions(self.space.comm, self.parameters, self.time, self.signals)
        for text in cautions:
            self.caution(text)

    @property
    def sources_with_jumps(self) -> Sequence[Symbolic]:
        """The `sources` in which a condition may cause a jump that the derivatives miss."""
        return self.sources

    def claim_state(self) -> None:
        """Become the latest model of the state, which an expression of it then stands for."""
        models: _ModelsOfState = vars(self.state).setdefault("_pdeflow_models", _ModelsOfState())
        models.latest[type(self)] = self
        models.all = [reference for reference in models.all if reference() is not self]
        models.all.append(weakref.ref(self))

    # Using other models

    @property
    def stand_in(self) -> StandIn:
        """The unknown that takes the state's place in the models that use it. Collective."""
        stand_in: StandIn | None = vars(self).get("_stand_in")
        # A twin is a copy, and so begins with the stand-in of its original.
        if stand_in is None or stand_in.model is not self:
            stand_in = self._stand_in = new_stand_in(self)
        return stand_in

    def with_used_states(self, symbolic: Symbolic) -> Symbolic:
        """A term's form or expression, with stand-ins for the states that feed this model."""
        symbolic = with_stand_ins(symbolic, self.uses)
        for used in self.uses:
            symbolic = used.with_used_states(symbolic)
        return symbolic

    # Solving

    @abstractmethod
    def solution(self, parameters: Array, context: SolveContext) -> Solution:
        """Solve the model, or prepare to do so when the states are first needed. Collective.

        Args:
            parameters: The components of `self.parameters`, in the user's units.
            context: The solutions of the dependencies, the timeline and a first guess.

        Raises:
            SolveError: On every rank, if there is no solution.
        """

    @abstractmethod
    def refresh(self) -> int:
        """Take up any change to known data or options, and count the changes so far. Collective.

        Solutions are reused until this number changes. A `Watch` does the counting. A model that
        holds no known data returns 0.
        """

    @classmethod
    def families(cls, models: Sequence[Self]) -> list[Family]:
        """The sets among some models of this class that share their matrix. Collective."""
        return []

    def timeline(
        self,
        demands: Sequence[Demand],
        horizon: float,
        parameters: Array,
        integrals: Sequence[TimeIntegral],
    ) -> Timeline:
        """The timeline before any refinement. Collective.

        Args:
            demands: What each of the model's terms needs.
            horizon: No state is needed after this time, which may be infinite.
            parameters: The values at which the steps must resolve the model's forcing.
            integrals: What the terms integrate over time.
        """
        return Timeline(demands)

    def refine(self, parameters: Array, context: SolveContext, accuracy: float) -> Timeline:
        """The context's timeline, with its steps cut until they are accurate. Collective.

        Args:
            parameters: The values at which they must be accurate.
            context: As for `solution`.
            accuracy: An accuracy to settle for, if it is looser than the model's own.
        """
        return context.timeline

    def leave_final_state(self, values: Array) -> None:
        """Put the end of a solution into the user's function. Collective."""
        self.space.write(self.state, values)

    # The error of the mesh

    def enriched(self, enrichment: Enrichment) -> Self:
        """This model with its state one degree higher; on a point mesh, itself. Collective.

        Raises:
            InputError: If there is no such model. The message gives the reason.
        """
        if is_point_mesh(self.space.mesh):
            return self
        raise InputError(f"a {self.kind} has no form that could be solved at a higher degree")

    @property
    def weak_form(self) -> "DiscreteEquation | None":
        """The discretized PDE that the model solves, if it has one."""
        return None

    # Serving terms

    def checked_times(self, times: npt.ArrayLike | None, name: str) -> Array | None:
        """The times that a term was given as its argument `name`, if the model covers them."""
        refuse_times(times, name)
        return None

    def at_infinity(self) -> "Model":
        """The model that serves the rows at t = inf of a term. Collective.

        Raises:
            InputError: If there is none.
        """
        raise InputError(f"a {type(self).__name__} has no state of rest, to give at the time inf")

    def bind(self, expression: Symbolic, at_instants: bool = True) -> Symbolic:
        """A term's expression or form, with the model's meaning for its symbols.

        Args:
            expression: As the user wrote it.
            at_instants: Whether the term takes it at single instants, or integrates it over time.
        """
        return expression

    def functional(self, form: ufl.Form, when: str | None) -> StateFunctional:
        """Compile the form of a cost, whose `when` is as in `Demand`. Collective.

        Only a model knows its rule for integrals over time, so one that has a rule overrides this.
        """
        if when == "integral":
            raise InputError(
                f"a {type(self).__name__} cannot integrate a Cost over time; give the Cost "
                "when='final' or a list of times"
            )
        return FormFunctional(self.space.mesh, self.bind(form), self.state, self.time)

    def demand(
        self,
        expression: Symbolic,
        times: Array | None,
        *,
        when: str | None = None,
        places: Array | None = None,
        relative: bool = False,
    ) -> Demand:
        """Sort the rows of a term into groups that one snapshot serves: by default, by time.

        Args:
            expression, times, when, places: See `Demand`.
            relative: Whether the term needs even the smallest values to their own digits.
        """
        if when is not None:
            return Demand(expression, times, when, places, {})
        if times is None:
            rows = np.arange(1 if places is None else len(places))
            return Demand(expression, times, when, places, {0.0: rows})
        order = np.argsort(times, kind="stable")
        distinct_times, firsts = np.unique(times[order], return_index=True)
        groups: dict[Hashable, Indices] = dict(
            zip(distinct_times.tolist(), np.split(order, firsts[1:]), strict=False)
        )
        return Demand(expression, times, when, places, groups)

    def stacked(self, demand: Demand) -> Demand:
        """The same rows in groups whose keys are each a `Stack`, if the model serves such."""
        return demand

    def snapshot_entries(self, experiments: Indices) -> Indices:
        """On a point mesh, where a snapshot's state has each component of a group's rows.

        Args:
            experiments: The experiment of each of this rank's rows, counted from its first.

        Returns:
            Indices of shape (components, rows).
        """
        return np.asarray(entries_of(self.space.V)[:, experiments])

    # Describing itself

    @property
    def kind(self) -> str:
        """What kind of model this is, in the user's words."""
        return type(self).__name__

    @property
    def equation_parameters(self) -> list[Parameter]:
        """The unknowns that the equation holds, as opposed to the initial state alone."""
        return self.parameters

    @property
    def signals(self) -> list[fem.Constant]:
        """The user's constants that stand for something that changes with the time."""
        return [] if self.time is None else [self.time]

    @property
    def cautions(self) -> list[str]:
        """What every fit should warn of. A solve may add to it."""
        return list(self._cautions)

    def caution(self, text: str) -> None:
        """Warn of something now, and in every fit. Collective."""
        if text not in self._cautions:
            self._cautions = [*self._cautions, announce(self.state.function_space.mesh.comm, text)]

    def late_mistakes(self) -> list[str]:
        """Cautions for what the user has done since the model was made. Collective."""
        return []


@dataclass
class _ModelsOfState:
    """The models of one function.

    The latest of each kind lives on, since `initial=2 * u` may name it by its function alone. An
    earlier one, as from a notebook's cell that was run again, goes when the user drops it.
    """

    latest: dict[type, Model] = field(default_factory=dict)
    all: list[weakref.ref[Model]] = field(default_factory=list)


def models_of(function: object) -> list[Model]:
    """The models whose state a function is, in the order in which they were made."""
    models: _ModelsOfState = getattr(function, "_pdeflow_models", _ModelsOfState())
    alive = (reference() for reference in models.all)
    return [model for model in alive if model is not None]


def in_solving_order(models: Iterable[Model]) -> list[Model]:
    """Some models and all that they depend on, each once and after its dependencies."""
    models = list(models)
    for model in models:
        if not hasattr(model, "first_data"):
            raise TypeError(f"the constructor of {type(model).__name__} must call self._register()")
    dependencies = [dependency for model in models for dependency in model.dependencies]
    earlier = in_solving_order(dependencies) if dependencies else []
    return list(dict.fromkeys([*earlier, *models]))


def solved_with_dependencies(model: Model, parameters: Array) -> Solution:
    """Solve a stationary model outside any objective, after those that it needs. Collective.

    Args:
        model: The model.
        parameters: The components of its parameters. Any that only a used model holds keep their
            own values.
    """
    solutions: dict[Model | None, Solution] = {}
    names = {unknown.name for unknown in model.parameters if not is_stand_in(unknown)}
    for each in in_solving_order([model]):
        own = values_of(each.parameters)
        given = [unknown for unknown in each.parameters if unknown.name in names]
        own[positions(given, each.parameters)] = parameters[positions(given, model.parameters)]
        for stand_in in stand_ins_among(each.parameters):
            state = solutions[stand_in.model].final_state()
            own[positions([stand_in], each.parameters)] = stand_in.values_from(state)
        solutions[each] = each.solution(own, SolveContext(solutions))
    return solutions[model]


def solve_into_state(model: Model) -> fem.Function:
    """Solve a stationary model at its unknowns' own values, into its function. Collective."""
    for each in in_solving_order([model]):
        each.refresh()
    solution = solved_with_dependencies(model, values_of(model.parameters))
    model.leave_final_state(solution.final_state())
    return model.state


def refuse_times(times: object, name: str) -> None:
    """Refuse the argument `name` of a term that has no time-dependent model, if it is given."""
    if times is not None:
        raise InputError(f"{name}= needs a time-dependent model, such as Transient")


def refuse_foreign_states(data: Sequence[object], user: str) -> None:
    """Refuse another model's state as known data, since it would not follow the parameters.

    Args:
        data: The known functions and constants of some expression.
        user: What the message calls that expression.
    """
    refuse_views(data, user)
    for function in data:
        if models_of(function):
            raise InputError(
                f"{user} holds the function {str(function)!r}, which is the state of a model that "
                "it does not belong to. To feed a steady state into a model and its terms, give "
                "that model uses=[the steady one]. Fields that act on each other belong in one "
                "model on a mixed space. For the present values as known data, pass a .copy()"
            )
