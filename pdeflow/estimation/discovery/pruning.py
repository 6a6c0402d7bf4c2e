"""`pruned`: a problem without some of its libraries' terms.

The dropped coefficients are replaced by zero in the model and in the constraints. UFL simplifies
0 * term to zero, so the terms go too, with any parameter that only they hold. The user's own model
and problem stay as they are.
"""

import copy
from collections.abc import Collection, Mapping

import numpy.typing as npt
import ufl

from pdeflow.core.symbolic.expressions import Expr, terminals
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.models.lumped.model import LumpedModel
from pdeflow.objective.problem import Problem, objective_of
from pdeflow.objective.term import Term
from pdeflow.objective.terms.constraint import Constraint
from pdeflow.objective.terms.penalties import Sparsity


def parameters_in(*expressions: Expr) -> list[Parameter]:
    """List the parameters of some expressions in the order of creation, which all ranks share."""
    leaves = set().union(*map(terminals, expressions))
    parameters = [leaf for leaf in leaves if isinstance(leaf, Parameter)]
    return sorted(parameters, key=Parameter.count)


def zeros_for(model: LumpedModel, dropped: Collection[str]) -> dict[Expr, Expr]:
    """Map a model's coefficients of some names to zero, for `ufl.replace`."""
    parameters = parameters_in(model.rate)
    return {parameter: ufl.zero() for parameter in parameters if parameter.name in dropped}


def pruned(
    problem: Problem,
    model: LumpedModel,
    dropped: Collection[str],
    values: Mapping[str, npt.ArrayLike],
    keep_sparsity: bool,
) -> tuple[LumpedModel, Problem]:
    """Make the model and the problem without some terms. Collective.

    Args:
        problem: The problem with all terms.
        model: Its model with the libraries.
        dropped: The names of the coefficients to drop.
        values: The estimates by name, at which the model's own parameters then start.
        keep_sparsity: Whether `Sparsity` terms stay, for the coefficients that are left.
    """
    stand_ins = zeros_for(model, dropped)
    # A new start needs a new parameter. One that is used elsewhere too must stay the same object.
    shared = _names_used_elsewhere(problem, model)
    pruned_rate = ufl.replace(model.rate, stand_ins)
    for parameter in parameters_in(pruned_rate, model.initial_expression):
        if parameter.name not in shared:
            stand_ins[parameter] = parameter.starting_at(values[parameter.name])
    smaller_model = model.replaced(stand_ins)

    terms: list[Term] = []
    for term in problem._parts:
        if isinstance(term, Constraint):
            expression = ufl.replace(term.expression, stand_ins)
            if parameters_in(expression):
                relation = ufl.eq if term.is_equality else ufl.le
                terms.append(Constraint(relation(expression, 0)))
        elif isinstance(term, Sparsity):
            kept = [weight for weight in term.coefficients if weight.name not in dropped]
            if keep_sparsity and kept:
                coefficients = [stand_ins.get(weight, weight) for weight in kept]
                terms.append(Sparsity(coefficients, term.weight, term.smoothing))
        else:
            # The term is compiled for the state, which both models share, so a copy serves.
            moved = copy.copy(term)
            moved.model = smaller_model if term.model is model else term.model
            terms.append(moved)
    return smaller_model, Problem(*terms)


def _names_used_elsewhere(problem: Problem, model: LumpedModel) -> set[str]:
    """The names of the parameters in anything that `pruned` does not make anew."""
    parameters = list(model.parameters_of_the_past)
    for term in problem._parts:
        if not isinstance(term, Sparsity | Constraint):
            parameters += term.parameters
    for other in objective_of(problem).models:
        if other is not model:
            parameters += other.parameters
    return {parameter.name for parameter in parameters}
