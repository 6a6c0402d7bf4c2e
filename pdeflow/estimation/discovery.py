"""`discover`: sequential thresholding, Algorithm 1 of Prabhu, Rangarajan and Kothare."""

import copy
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.core.library import Coefficient
from pdeflow.core.parameter import Parameter
from pdeflow.core.symbolic import Expr, terminals
from pdeflow.errors import InputError, SolveError
from pdeflow.estimation.fit import Named, flattened
from pdeflow.methods.base import CONVERGED
from pdeflow.methods.bilevel.method import BiLevel
from pdeflow.methods.bilevel.stage import FirstStage, Outcome
from pdeflow.models.ode.model import ODE
from pdeflow.objective.constraint import Constraint
from pdeflow.objective.objective import Objective
from pdeflow.objective.problem import Problem, objective_of
from pdeflow.objective.term import Term

_BATCH, _MOST_BATCHES = 5, 40


@dataclass(frozen=True, repr=False)
class Discovery:
    """The terms that were kept. Printing it gives the laws.

    Attributes:
        laws: For each library, the coefficient of each kept term by its label.
        values: The estimates of all parameters that are left.
        model: The ODE with the kept terms alone, whose parameters start at those estimates.
        problem: The same data and constraints on that model.
        kept: How many terms there were at first, and after each round.
    """

    laws: dict[str, dict[str, float]]
    values: Named
    model: ODE
    problem: Problem
    kept: list[int]
    warnings: list[str]

    def __repr__(self) -> str:
        lines = [f"kept {self.kept[-1]} of {self.kept[0]} terms"]
        for name, terms in self.laws.items():
            law = " + ".join(f"{weight:.6g} {label}" for label, weight in terms.items())
            lines.append(f"{name} = {law.replace('+ -', '- ') or 0}")
        weights = {f"{name}: {label}" for name, terms in self.laws.items() for label in terms}
        others = [f"  {k} = {v:.6g}" for k, v in flattened(self.values).items() if k not in weights]
        lines += ["with", *others] if others else []
        return "\n".join([*lines, *(f"warning: {each}" for each in self.warnings)])


def discover(
    problem: Problem, threshold: float, ridge: float = 1e-9, method: BiLevel | None = None
) -> Discovery:
    """Fit an ODE's libraries, drop the small terms, and repeat until all stay. Collective.

    Args:
        problem: With one ODE, whose right-hand side holds `library` terms.
        threshold: The least size of a coefficient that stays.
        ridge: The weight of the coefficients' squares, beside the mean squared relative residual.
        method: The options of each round's bi-level fit; by default, with interval residuals.
    """
    for name, value in (("threshold", threshold), ("ridge", ridge)):
        if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"{name} must be a number, zero or more, not {value!r}")
    if not isinstance(method, BiLevel | None):
        raise InputError(f"discover takes a BiLevel method, not {method!r}")
    objective = objective_of(problem)
    variables, models = objective.variables, [m for m in objective.models if isinstance(m, ODE)]
    coefficients = [each for each in variables.parameters if isinstance(each, Coefficient)]
    if len(models) != 1 or not coefficients:
        raise InputError("discover needs one ODE, with a library(...) in its right-hand side")
    method = method or BiLevel(residual="interval", tries=1)
    stage = FirstStage(objective, method)
    slots = variables.slots(coefficients)
    if not stage.problem.linear[slots].all():
        name = coefficients[int(np.argmin(stage.problem.linear[slots]))].name
        raise InputError(
            f"the coefficient {name!r} must enter a measured state's equation linearly; if a "
            "hidden state holds it, use BiLevel(hidden='unknowns')"
        )

    weights, kept = np.zeros(len(stage.start)), np.ones(len(slots), dtype=bool)
    weights[slots], counts = ridge, [len(slots)]
    with np.errstate(all="ignore"):
        first = stage.best(stage.start, weights).values if method.tries > 1 else stage.start
        found = _round(stage, first, stage.live, weights, slots, threshold)
        while (small := kept & (np.abs(found.values[slots]) < threshold)).any():
            counts.append(int((kept := kept & ~small).sum()))
            if not kept.any():
                largest = np.abs(found.values[slots]).max()
                raise SolveError(
                    f"the threshold {threshold:g} removes every term; the largest coefficient is "
                    f"{largest:.3g}. Lower the threshold or the ridge"
                )
            live = stage.live & ~_unused(objective, models[0], coefficients, kept, len(weights))
            found = _round(stage, found.values, live, weights, slots[kept], threshold)
        values = stage.with_initial_states(found.values)

    model, smaller = _pruned(problem, models[0], coefficients, kept, values)
    laws: dict[str, dict[str, float]] = {each.law: {} for each in coefficients}
    for index in np.flatnonzero(kept):
        laws[coefficients[index].law][coefficients[index].label] = float(values[slots[index]])
    left = {each.name for each in objective_of(smaller).variables.parameters}
    named = {name: value for name, value in variables.to_names(values).items() if name in left}
    unfinished = [] if found.status == CONVERGED else [f"the last round ended with: {found.status}"]
    return Discovery(laws, named, model, smaller, counts, [*stage.warnings, *unfinished])


def _round(
    stage: FirstStage, values: Array, live: Mask, ridge: Array, slots: Indices, threshold: float
) -> Outcome:
    """A fit that ends early once the coefficients in `slots` have settled and some are small.

    The parameters inside a term without weight are undetermined, and would wander for long.
    """
    for _ in range(_MOST_BATCHES):
        found = stage.run(values, live, ridge, most=_BATCH)
        change, values = np.abs(found.values - values)[slots].max(), found.values
        has_small = np.any(np.abs(values[slots]) < threshold)
        if found.status != "iteration limit" or (has_small and change < threshold / 5):
            break
    return found


def _dropped(coefficients: Sequence[Coefficient], kept: Mask) -> dict[Expr, Expr]:
    return {each: ufl.zero() for each, stays in zip(coefficients, kept, strict=True) if not stays}


def _unused(
    objective: Objective, model: ODE, coefficients: Sequence[Coefficient], kept: Mask, size: int
) -> Mask:
    """The values that only dropped terms hold."""
    left = terminals(ufl.replace(model.rate, _dropped(coefficients, kept)))
    names = {each.name for each in left if isinstance(each, Parameter)}
    gone = [e for e in terminals(model.rate) if isinstance(e, Parameter) and e.name not in names]
    return np.isin(np.arange(size), objective.variables.slots(gone))


def _pruned(
    problem: Problem, model: ODE, coefficients: Sequence[Coefficient], kept: Mask, values: Array
) -> tuple[ODE, Problem]:
    objective, stand_ins = objective_of(problem), _dropped(coefficients, kept)
    rate, found = ufl.replace(model.rate, stand_ins), objective.variables.to_names(values)
    # A parameter that has a place outside the right-hand side stays the same object.
    others = [each.parameters for each in (model.initial, model.delays, model.history)]
    others += [each.parameters for each in objective.steady_models]
    others += [each.parameters for each in objective.terms]
    shared = {each.name for parameters in others for each in parameters}
    for each in sorted(
        (e for e in terminals(rate) if isinstance(e, Parameter)), key=Parameter.count
    ):
        if each.name not in shared:
            stand_ins[each] = each.starting_at(model.space.mesh, found[each.name])
    smaller = model.with_rate(ufl.replace(rate, stand_ins))
    parts: list[Term | Constraint] = []
    for part in problem._parts:
        if isinstance(part, Constraint):
            relation, expression = (
                ufl.eq if part.is_equality else ufl.le,
                ufl.replace(part.expression, stand_ins),
            )
            if any(isinstance(leaf, Parameter) for leaf in terminals(expression)):
                parts.append(Constraint(relation(expression, 0)))
        else:
            parts.append(twin := copy.copy(part))  # it knows the state, which both models share
            twin.model = smaller if part.model is model else part.model
    return smaller, Problem(*parts)
