"""`Objective`: the sum of some terms as a function of the variables theta, which methods minimize.

An objective solves its models in the order of their dependencies, and knows none of their kinds.

No fit changes an objective. Whatever a fit varies is a *view*: a cheap copy that shares the
compiled models and terms.

    until           only the data up to a horizon
    holding         one variable held at a value
    fixing          some parameters taken as known
    stand_in        noise laws that are easier to minimize, with their corners rounded
    without         some summands left out, such as the priors
    with_penalty    an augmented Lagrangian in place of the constraints
    refined_at      time steps that are accurate at a point
    halved          every time step cut in two
    enriched        every state one degree higher

Each `Evaluation` knows the view that it belongs to, so a point carries its time steps with it.
"""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array, Mask, as_range
from pdeflow.core.parallel.petsc_comm import keep_petsc_comm
from pdeflow.core.unknowns.parameter import values_of
from pdeflow.errors import InputError, SolveError
from pdeflow.models.base import Model, SolveContext, in_solving_order
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.equilibrium import Equilibrium, equilibria_among
from pdeflow.models.family import Batch, Families
from pdeflow.models.functional import TimeIntegral
from pdeflow.models.snapshot import Demand
from pdeflow.models.solution import Solution
from pdeflow.models.timeline import Steps, Timeline
from pdeflow.objective.chain import Chain
from pdeflow.objective.constraints import Constraints, Penalty
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.exactness import with_accurate_steps
from pdeflow.objective.metric import Metric
from pdeflow.objective.observe.observation import Observation
from pdeflow.objective.priors.distribution import DistributionPrior
from pdeflow.objective.priors.matern import matern_priors
from pdeflow.objective.priors.normal import NormalPrior, declared_priors
from pdeflow.objective.source import ImportedFile
from pdeflow.objective.sums import grouped
from pdeflow.objective.support import unseen_entries
from pdeflow.objective.sweeps import NoState
from pdeflow.objective.term import Term
from pdeflow.objective.terms.constraint import Constraint
from pdeflow.objective.terms.cost import Cost
from pdeflow.objective.variables import Values, Variables
from pdeflow.results.parameter_table import ParameterTable

# The relative accuracy that linear and nonlinear solves reach, where no model states a worse one.
_SOLVER_RESOLUTION = 1e-10

type ModelSolver = Callable[[Model, Array, SolveContext], Solution]
"""Gives a model's solution from its parameters and its context, as `Model.solution` does."""


@dataclass
class _Tally:
    """A count that all views of an objective share."""

    evaluations: int = 0


class Objective:
    """J(theta), or off the manifold J(theta, u) for the states u of the equilibria.

    Every call is collective.

    Args:
        terms: The observations, costs and constraints. The declared priors are added.

    Attributes:
        variables: The map between theta and the unknowns.
        terms: The summands of J.
        whole_of: For each of their `Term.parts`, the summand that it belongs to.
        observations: Those of them that have measurements.
        priors: Those of them that parameters have declared.
        constraints: What a minimum must meet beyond the bounds.
        penalty: The summand that stands in for the constraints, in a view that has one.
        models: All models, each after its dependencies.
        equilibria: Those whose states the flow carries.
        adaptive_models: Those whose time steps are chosen for an accuracy.
        timelines: How far each model runs, and on which steps.
        chain: The layout of the arguments: the unknowns, and the states that models use.
        slots: Where the parameters of each model and term stand among those.
        model_terms: The summands, grouped by their models.
        functional_terms: Such groups for the functional of each constraint that has one.
        needs_hessian: Whether the Hessian stands for the Gauss-Newton matrix, which knows little or
            nothing of a cost that is no misfit, such as a compliance.
        metric: The inner product of the variables.
        is_likelihood: Whether a noise model gives J an absolute scale.
        resolution: The relative accuracy of the states.
        imported_file: The data file that the problem was read from, for a fit to record.
        parameter_table: The problem's PEtab table, for a saved fit to write with its estimates.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        constraints = [term for term in terms if isinstance(term, Constraint)]
        summands = [term for term in terms if not isinstance(term, Constraint)]
        self.comm = _common_communicator(
            [*summands, *(each for each in constraints if each.functional)]
        )
        keep_petsc_comm(summands[0].mesh)
        models = models_of_terms(terms)
        parts: list[Model | Term] = [*models, *summands, *constraints]
        spreads = {name: prior.sd for name, prior in matern_priors(summands).items()}
        self.variables = Variables(
            [unknown for part in parts for unknown in part.parameters], self.comm, spreads
        )
        for field in self.variables.fields:
            self.variables = self.variables.keeping(field, unseen_entries(field, models, terms))
        self.constraints = Constraints(summands[0].mesh, constraints, self.variables)
        declared = declared_priors(self.variables.parameters)
        self.priors: list[NormalPrior | DistributionPrior] = [
            *declared,
            *(term for term in summands if isinstance(term, DistributionPrior)),
        ]
        self.penalty: Penalty | None = None
        self.imported_file: ImportedFile | None = None
        self.parameter_table: ParameterTable | None = None
        self._cautions: Sequence[str] = ()
        self._tally = _Tally()
        self._revision: list[int] = []
        self._horizon = math.inf
        self._lay_out([*summands, *declared])

    def _lay_out(
        self, terms: Sequence[Term], timelines: dict[Model, Timeline] | None = None
    ) -> None:
        """Set all that follows from the summands, in an objective that nobody has seen yet."""
        functionals = self.constraints.functionals
        self.models = models_of_terms([*terms, *functionals])
        self._families = Families(self.models)
        self.chain = Chain(self.variables, self.models)
        self.functional_terms = {cost: grouped([cost], self.chain) for cost in functionals}
        self.equilibria = equilibria_among(self.models)
        self.adaptive_models = [model for model in self.models if model.steps is Steps.CHOSEN]
        self.resolution = max([_SOLVER_RESOLUTION, *(model.resolution for model in self.models)])
        self.metric = Metric(self.variables, terms)
        self._group(terms)
        self.timelines = {
            model: replace(timelines[model], demands=self._demands_on(model))
            if timelines
            else self._first_timeline(model)
            for model in self.models
        }

    def _group(self, terms: Sequence[Term]) -> None:
        """Sort the summands by their models, since each model's states are swept once for all."""
        self.terms = terms
        self.observations = [term for term in terms if isinstance(term, Observation)]
        self.is_likelihood = any(term.has_noise_model for term in self.observations)
        functionals = list(self.functional_terms)
        self._parts: list[Model | Term] = [*self.models, *terms, *functionals]
        self.whole_of = {part: term for term in terms for part in term.parts}
        self.model_terms = grouped(list(self.whole_of), self.chain)
        holders = [*self._parts, *self.whole_of]
        self.slots = {holder: self.chain.slots(holder.parameters) for holder in holders}
        self._terms_of: dict[Model | None, list[Term]] = {}
        for part in (*self.whole_of, *functionals):
            self._terms_of.setdefault(part.model, []).append(part)

        # A few scalars without constraints get by with a trust region, where this matrix is poor.
        is_design = bool(self.variables.fields or functionals) and not self.observations
        costs = (term for term in terms if isinstance(term, Cost))
        self.needs_hessian = is_design and not all(cost.is_least_squares for cost in costs)

    # Description

    @property
    def evaluations(self) -> int:
        """How many points this objective and all its views have evaluated."""
        return self._tally.evaluations

    @property
    def cautions(self) -> list[str]:
        """What a fit should warn of, whatever its result."""
        found = [text for part in self._parts for text in part.cautions]
        return list(dict.fromkeys([*found, *self._cautions]))

    @property
    def time_span(self) -> tuple[float, float] | None:
        """When the first model starts and the last one ends; None if none has a time."""
        models = [model for model in self.models if model.is_time_dependent]
        if not models:
            return None
        start = min(model.start for model in models)
        end = max(self.timelines[model].end for model in models)
        return start, end

    @property
    def has_design_constraints(self) -> bool:
        """Whether there are constraints beyond relations between a few scalars alone."""
        return bool(self.functional_terms or (len(self.constraints) and self.variables.fields))

    @property
    def may_be_indefinite(self) -> bool:
        """Whether what stands for the Gauss-Newton matrix has exact curvature in it."""
        return self.needs_hessian or self.has_design_constraints

    def in_initial_states_alone(self) -> Mask:
        """Which variables no equation holds, and no observation or cost."""
        elsewhere = [unknown for model in self.models for unknown in model.equation_parameters]
        for term in self.terms:
            if not term.is_closed_form:
                elsewhere += term.parameters
        return ~np.isin(np.arange(self.variables.size), self.variables.slots(elsewhere))

    def in_noise_alone(self) -> Mask:
        """Which variables only noise laws hold, and no model, observable or cost."""
        in_noise = [unknown for term in self.observations for unknown in term.noise_unknowns]
        elsewhere = [unknown for model in self.models for unknown in model.parameters]
        for term in self.terms:
            if isinstance(term, Observation):
                elsewhere += term.observable_unknowns
            elif not term.is_closed_form:
                elsewhere += term.parameters
        slots = np.setdiff1d(self.variables.slots(in_noise), self.variables.slots(elsewhere))
        return np.isin(np.arange(self.variables.size), slots)

    def require_data(self) -> None:
        """Refuse to go on if an observation only predicts."""
        for number, observation in enumerate(self.observations, 1):
            if not observation.has_data:
                raise InputError(f"observation {number} has no data, so it can only predict")

    def refresh(self) -> list[int]:
        """Take up whatever the user has changed, and return a list that changes with it.

        Views that were made before a change are out of date after it.
        """
        revision = [part.refresh() for part in self._parts]
        self.metric.refresh()
        if revision != self._revision:  # a switch may have moved
            self._revision = revision
            self._families = Families(self.models)  # and equal matrices may differ now
            self.timelines = {model: self._first_timeline(model) for model in self.models}
        return revision

    # Views

    def with_cautions(self, cautions: Sequence[str]) -> "Objective":
        """The view that also warns of these things, beside what its models and terms say."""
        view = copy.copy(self)
        view._cautions = cautions
        return view

    def until(self, horizon: float) -> "Objective | None":
        """The view of the terms up to a time; None if no time-dependent model has a term there."""
        parts = (term.until(horizon) for term in self.terms)
        terms = [part for part in parts if part is not None]
        if not any(term.model and term.model.is_time_dependent for term in terms):
            return None
        view = copy.copy(self)
        view._horizon = horizon
        # A functional over time belongs to the whole record.
        view.constraints = self.constraints.with_functionals(
            lambda cost: None if cost.model and cost.model.is_time_dependent else cost
        )
        view._lay_out(terms)
        return view

    def holding(self, index: int, theta: Array) -> "Objective":
        """The view in which the variable `index` cannot leave its place in theta."""
        view = copy.copy(self)
        view.variables = self.variables.holding(index, theta)
        return view

    def fixing(self, values: Values | None) -> "Objective":
        """The view in which some parameters or components are known, by their names or labels."""
        view = copy.copy(self)
        view.variables = self.variables.fixing(values)
        return view

    def stand_in(self, width: float | None) -> "Objective":
        """The view with each `Term.stand_in`; this one, if no term has any."""
        terms = [term.stand_in(width) for term in self.terms]
        if all(new is old for new, old in zip(terms, self.terms, strict=True)):
            return self
        view = copy.copy(self)
        view._group(terms)
        return view

    def without(self, left_out: Collection[Term]) -> "Objective":
        """The view that lacks some summands, but has the same models and variables."""
        view = copy.copy(self)
        view._group([term for term in self.terms if term not in left_out])
        return view

    def with_penalty(self, penalty: Penalty | None) -> "Objective":
        """The view with this penalty for the constraints in place of any other, or with none."""
        terms = [term for term in self.terms if term is not self.penalty]
        view = copy.copy(self)
        view.penalty = penalty
        view._group(terms if penalty is None else [*terms, penalty])
        return view

    def with_timelines(self, timelines: Mapping[Model, Timeline]) -> "Objective":
        """The view in which some models have other timelines, as those of another view."""
        view = copy.copy(self)
        view.timelines = {**self.timelines, **timelines}
        return view

    def halved(self, models: Sequence[Model]) -> "Objective":
        """The view with every time step of some models cut in two."""
        return self.with_timelines({model: self.timelines[model].halved() for model in models})

    def enriched(self, enrichment: Enrichment) -> "Objective":
        """The view with every state one degree higher, on the same time steps.

        Unlike the other views, it compiles models and terms of its own.

        Raises:
            InputError: If a model or a term has no such form. The message gives the reason.
        """
        view = copy.copy(self)
        view.constraints = self.constraints.with_functionals(
            lambda cost: cast(Cost, cost.enriched(enrichment))
        )
        view._lay_out(
            [term.enriched(enrichment) for term in self.terms],
            timelines={enrichment.model(model): self.timelines[model] for model in self.models},
        )
        return view

    def refined_at(self, point: Evaluation, afresh: bool, accuracy: float) -> "Objective":
        """The view whose chosen steps are accurate at a point; this one, if they are already.

        The arguments are those of `with_accurate_steps`.
        """
        timelines = {}
        for model in self.adaptive_models:
            values = point.arguments
            first = self._first_timeline(model, values) if afresh else self.timelines[model]
            integrals = self._integrals(model, values)
            family = self._families.of(model)
            context = SolveContext(point.solutions, first, integrals, family=family)
            timelines[model] = model.refine(self._values_of(model, values), context, accuracy)
        if all(new.has_steps_of(self.timelines[model]) for model, new in timelines.items()):
            return self
        return self.with_timelines(timelines)

    def _first_timeline(self, model: Model, values: Array | None = None) -> Timeline:
        """The timeline before any refinement, for some values or else for the unknowns' own."""
        demands = self._demands_on(model)
        parameters = self._values_of(model, values)
        return model.timeline(demands, self._horizon, parameters, self._integrals(model, values))

    def _demands_on(self, model: Model) -> list[Demand]:
        return [term.demand for term in self._terms_of.get(model, ()) if term.demand]

    def _values_of(self, part: Model | Term, values: Array | None) -> Array:
        return values_of(part.parameters) if values is None else values[as_range(self.slots[part])]

    def _integrals(self, model: Model, values: Array | None) -> list[TimeIntegral]:
        if not model.is_time_dependent:
            return []
        terms = self._terms_of.get(model, ())
        integrals = (term.time_integral(self._values_of(term, values)) for term in terms)
        return [integral for integral in integrals if integral is not None]

    # Points

    def values_at(self, theta: Array) -> Array:
        """The unknowns in the user's units."""
        values = self.variables.to_values(theta)
        if self.variables.anywhere(not np.isfinite(values).all()):
            raise SolveError("a parameter is not finite")
        return values

    def solve(
        self,
        theta: Array,
        near: Evaluation | None = None,
        distance: float = 0.0,
        other_steps: bool = False,
    ) -> Evaluation:
        """The point on the manifold at theta.

        Args:
            theta: The variables.
            near: A point from whose states nonlinear models start.
            distance: How far steady states may stay from their manifolds, relative to their size.
            other_steps: See `SolveContext`.
        """

        def solve(model: Model, parameters: Array, context: SolveContext) -> Solution:
            context = replace(context, distance=distance, other_steps=other_steps)
            return model.solution(parameters, context)

        return self.evaluate(theta, solve, near)

    def solve_accurately(self, theta: Array) -> Evaluation:
        """The point on the manifold, in the view whose time steps are chosen for it."""
        return with_accurate_steps(self.solve(theta), afresh=True)

    def off_manifold(self, theta: Array, states: Sequence[Array], near: Evaluation) -> Evaluation:
        """The point with these states, one for each equilibrium, whether or not they solve it."""
        state_of = dict(zip(self.equilibria, states, strict=True))

        def linearize(model: Model, parameters: Array, context: SolveContext) -> Solution:
            if isinstance(model, Equilibrium):
                return model.linearized_at(parameters, state_of[model], context)
            return model.solution(parameters, context)

        return self.evaluate(theta, linearize, near)

    def given(self, theta: Array, known: Mapping[Model, Solution]) -> Evaluation:
        """The point at which some models have known solutions, and the others solve themselves."""

        def look_up(model: Model, parameters: Array, context: SolveContext) -> Solution:
            return known[model] if model in known else model.solution(parameters, context)

        return self.evaluate(theta, look_up, near=None)

    def evaluate(self, theta: Array, solver: ModelSolver, near: Evaluation | None) -> Evaluation:
        """The point at which a function gives the solution of each model, dependencies first."""
        values = self.values_at(theta)
        arguments = self.chain.padded(values)
        solutions: dict[Model | None, Solution] = {None: NoState()}
        batches: dict[Model, Batch | None] = {}
        for model in self.models:
            family = self._families.of(model)
            if family and model not in batches:
                ready = family.ready(solutions.keys(), batches.keys())
                batch = family.batch({each: self._values_of(each, arguments) for each in ready})
                batches |= dict.fromkeys(ready, batch)
            context = SolveContext(
                solutions=solutions,
                timeline=self.timelines[model],
                integrals=self._integrals(model, arguments),
                near=near.solutions[model] if near else None,
                may_be_infeasible=self.penalty is not None,
                family=family,
                batch=batches.get(model),
            )
            solutions[model] = solver(model, self._values_of(model, arguments), context)
            self.chain.enter(arguments, model, solutions[model])
        self._tally.evaluations += 1
        point = Evaluation(self, theta, values, solutions)
        if near is not None and near.objective is self:
            point.slope_floors = near.slope_floors
        return point

    def constraints_at(self, point: Evaluation) -> tuple[Array, Array]:
        """The constraint functions c, and their Jacobian by theta."""
        excess, slopes = self.constraints.linearize(point.values)
        functionals = point.functionals
        of_functionals = [functionals.slope(index) for index in range(len(functionals.excess))]
        slopes = np.vstack([slopes, *of_functionals]) * self.variables.value_slopes(point.theta)
        if self.variables.anywhere(not np.isfinite(slopes).all()):
            raise SolveError("the gradient of a Constraint is not finite")
        return np.append(excess, functionals.excess), slopes

    def predict(self, point: Evaluation) -> list[Array]:
        """The predictions of each observation."""
        return [
            point.noise_arguments(term)[0].reshape(-1, *term.shape) for term in self.observations
        ]


def models_of_terms(terms: Sequence[Term]) -> list[Model]:
    """The models that some terms need, in the order in which they are solved."""
    return in_solving_order(part.model for term in terms for part in term.parts if part.model)


def _common_communicator(terms: Sequence[Term]) -> MPI.Comm:
    comm: MPI.Comm = terms[0].mesh.comm
    alike = (MPI.IDENT, MPI.CONGRUENT)
    if any(MPI.Comm.Compare(term.mesh.comm, comm) not in alike for term in terms):
        raise InputError("all meshes of a problem must be on the same communicator")
    return comm
