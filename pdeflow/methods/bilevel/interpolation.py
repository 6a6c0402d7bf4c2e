"""`InterpolationProblem`: the least-squares problem of the first stage, in all its unknowns.

It is the problem of Prabhu, Rangarajan and Kothare (2026), before its split into two levels::

    minimize    R(values) = half the sum of the squared `Residuals` of all ODE models
    subject to  the bounds and the constraints of the parameters

The vector `values` is in the user's units. It has all components of the problem's parameters, and
then the coefficients of any hidden splines. A *slot* is an index into it, and is one of these:

    linear          an unknown of the inner problem
    nonlinear       an unknown of the outer problem
    not fitted      no residual holds it, as with a noise level

A constraint is left to the shooting fit if it holds a slot that is not fitted. Otherwise it
belongs to the inner problem if it holds a linear slot, and to the outer problem if not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeGuard

from mpi4py import MPI

import numpy as np

from pdeflow.core.arrays import Array, Mask
from pdeflow.core.parallel.collective import total
from pdeflow.core.symbolic.expressions import terminals
from pdeflow.core.unknowns.parameter import values_of
from pdeflow.errors import InputError, unknown_name
from pdeflow.methods.bilevel.integrated_residuals import IntegratedResiduals
from pdeflow.methods.bilevel.linearity import NonlinearityGraph
from pdeflow.methods.bilevel.options import FirstStageOptions
from pdeflow.methods.bilevel.quadrature_residuals import QuadratureResiduals
from pdeflow.methods.bilevel.residuals import Residuals
from pdeflow.methods.bilevel.splines import ModelSplines
from pdeflow.models.base import Model
from pdeflow.models.lumped.ode.model import ODE
from pdeflow.models.timeline import Steps
from pdeflow.objective.box import Box
from pdeflow.objective.constraints import Constraints
from pdeflow.objective.objective import Objective
from pdeflow.objective.variables import Variables

# The most coefficients of a model's hidden splines. The outer problem is dense in them, so the cost
# of a step grows with the cube of their number.
_MAX_HIDDEN_VALUES = 2000


@dataclass(frozen=True)
class InterpolationProblem:
    """The residuals, the unknowns and the constraints of the first stage.

    Attributes:
        comm: The ranks over which the residuals are summed.
        residuals: The residuals of each ODE model.
        start: The declared start of each slot, of shape (values,).
        box: The bounds and the log scales of all slots.
        is_fitted: Which slots the residuals determine, of shape (values,).
        is_linear: Which of the fitted slots belong to the inner problem, of shape (values,).
        inner_constraints: The constraints of the inner problem.
        outer_constraints: The constraints of the outer problem.
        ignored_constraints: The constraints that are left to the shooting fit.
        signal: 2 R for a right-hand side of zero, against which R counts as small or large.
        warnings: What a fit should say about the splines.
    """

    comm: MPI.Comm
    residuals: Sequence[Residuals]
    start: Array
    box: Box
    is_fitted: Mask
    is_linear: Mask
    inner_constraints: Constraints
    outer_constraints: Constraints
    ignored_constraints: Constraints
    signal: float
    warnings: list[str]

    def linear_curvatures(self) -> Array:
        """Return the second derivative of R by each linear slot, at the start. Collective.

        It is zero for the other slots, and wherever it is not finite.
        """
        values = np.where(self.is_linear, 0.0, self.start)
        curvatures = np.zeros(len(values))
        for residuals in self.residuals:
            for block in residuals.affine(values, self.is_linear, self.is_fitted):
                slopes = block.jacobian.slopes
                curvatures[block.jacobian.slots] += np.einsum("sr,sr->s", slopes, slopes)
        return np.nan_to_num(total(self.comm, curvatures), posinf=0.0)


def interpolates(model: Model) -> TypeGuard[ODE]:
    """Whether the first stage can fit a model."""
    return isinstance(model, ODE)


def interpolation_problem(objective: Objective, options: FirstStageOptions) -> InterpolationProblem:
    """Fit the splines of an objective's models, and split the unknowns. Collective.

    Raises:
        InputError: If the models, the data or the options do not suit the method.
    """
    variables = objective.variables
    # A functional needs the states themselves, so it is left to the shooting fit.
    is_relation = np.array([row.functional is None for row in objective.constraints.rows], bool)
    constraints = objective.constraints.part(is_relation)
    all_residuals, start, is_fitted = _residuals_and_unknowns(objective, options)

    graph = NonlinearityGraph(variables.size)
    for residuals in all_residuals:
        residuals.add_to_graph(graph)
    holds_slot = _slots_in_constraints(constraints, variables.size)
    is_usable = ~holds_slot[:, ~(graph.occurs | variables.fixed)].any(axis=1)
    # The inner problem is convex only if its equalities are linear too.
    equalities = constraints.part(is_usable & constraints.is_equality)
    slots_of = {symbol: np.array([slot]) for slot, symbol in enumerate(constraints.symbols)}
    graph.add_terms(equalities.outputs, slots_of)
    graph.remove(variables.fixed)

    is_linear = _linear_slots(graph, variables, options.linear)
    if not is_linear.any():
        raise _no_linear_parameter(all_residuals)
    is_fitted[: variables.size] = graph.occurs
    is_inner = holds_slot[:, is_linear].any(axis=1)

    # The hidden coefficients are nonlinear, and have neither bounds nor a log scale.
    num_hidden = len(start) - variables.size
    no_bounds = np.tile([[-np.inf], [np.inf]], num_hidden)
    box = Box(
        bounds=np.hstack((variables.bounds, no_bounds)),
        log=np.pad(variables.log, (0, num_hidden)),
        start=lambda: start,
    )
    signal = sum(residuals.signal() for residuals in all_residuals)
    return InterpolationProblem(
        comm=objective.comm,
        residuals=all_residuals,
        start=start,
        box=box,
        is_fitted=is_fitted,
        is_linear=np.pad(is_linear, (0, num_hidden)),
        inner_constraints=constraints.part(is_usable & is_inner),
        outer_constraints=constraints.part(is_usable & ~is_inner),
        ignored_constraints=constraints.part(~is_usable),
        signal=objective.comm.allreduce(float(signal)),
        warnings=[text for residuals in all_residuals for text in residuals.splines.warnings],
    )


def _residuals_and_unknowns(
    objective: Objective, options: FirstStageOptions
) -> tuple[list[Residuals], Array, Mask]:
    """Make the residuals of each ODE, and append the coefficients of its hidden splines.

    Returns:
        The residuals, the start of all values, and a mask of the coefficients that are fitted.
    """
    models = [model for model in objective.models if interpolates(model)]
    if not models or any(model.steps is not Steps.NONE for model in objective.models):
        raise InputError(
            "BiLevel fits ODE models only; use Flow or GaussNewton, also for their states of rest"
        )

    all_residuals: list[Residuals] = []
    variables = objective.variables
    start = np.where(variables.fixed, variables.bounds[0], values_of(variables.parameters))
    is_fitted = np.zeros(len(start), dtype=bool)
    for model in models:
        slots = objective.slots[model]
        parts = (part for term in objective.observations for part in term.parts)
        observations = [part for part in parts if part.model is model]
        splines = ModelSplines(model, observations, start[slots], options.smoothing)
        _check_hidden_states(splines, options)
        if options.integrate_hidden and not splines.is_measured.all():
            all_residuals.append(IntegratedResiduals(splines, slots, options.cumulative))
            continue
        residuals = QuadratureResiduals(splines, slots, options.cumulative, start)
        all_residuals.append(residuals)
        hidden_start, hidden_is_fitted = _hidden_coefficients(residuals, first_slot=len(start))
        start = np.append(start, hidden_start)
        is_fitted = np.append(is_fitted, hidden_is_fitted)
    return all_residuals, start, is_fitted


def _check_hidden_states(splines: ModelSplines, options: FirstStageOptions) -> None:
    """Refuse hidden states that cannot be treated as the options ask."""
    hidden = np.flatnonzero(~splines.is_measured)
    if not len(hidden):
        return
    if splines.model.rates.lags:
        raise InputError(
            f"with a delay, BiLevel needs measurements of every state, and state {hidden[0]} "
            "has too few; use GaussNewton"
        )
    if options.integrate_hidden and options.exact_hessian:
        raise InputError("the exact Hessian needs hidden='unknowns', or every state measured")
    num_values = len(hidden) * splines.num_intervals
    if not options.integrate_hidden and num_values > _MAX_HIDDEN_VALUES:
        raise InputError(
            f"the hidden states have {num_values} values, and at most "
            f"{_MAX_HIDDEN_VALUES} can be unknowns; use hidden='integrate'"
        )


def _hidden_coefficients(residuals: QuadratureResiduals, first_slot: int) -> tuple[Array, Mask]:
    """Start each hidden spline as the constant of its initial value. Collective.

    Returns:
        The start of the coefficients from `first_slot` on, and which of them are fitted. The first
        coefficient of a spline is its initial value, so it is not fitted if that is known.
    """
    splines = residuals.splines
    # Each rank fills in the slots of its own experiments, and one sum gathers both rows.
    table = np.zeros((2, residuals.integrand.num_values))
    start, is_fitted = table
    for (component, index), slots in residuals.integrand.hidden_slots.items():
        start[slots] = splines.initial_states[component, index]
        is_fitted[slots] = 1.0
        if splines.has_known_start[component]:
            is_fitted[slots.start] = 0.0
    start, is_fitted = total(residuals.model.space.comm, table[:, first_slot:])
    return start, is_fitted > 0


def _slots_in_constraints(constraints: Constraints, num_slots: int) -> Mask:
    """Which parameters' slots each constraint holds, of shape (constraints, slots)."""
    holds_slot = np.zeros((len(constraints), num_slots), dtype=bool)
    for row, output in enumerate(constraints.outputs):
        leaves = terminals(output)
        holds_slot[row] = [symbol in leaves for symbol in constraints.symbols]
    return holds_slot


def _linear_slots(
    graph: NonlinearityGraph, variables: Variables, names: Sequence[str] | None
) -> Mask:
    """The slots of the parameters or components that the user has named, or else the default."""
    if names is None:
        return graph.greedy_linear_set()

    slots_of = {label: [slot] for slot, label in enumerate(variables.labels)}
    for parameter in variables.parameters:
        slots_of[parameter.name] = list(variables.slots([parameter]))
    is_linear = np.zeros(variables.size, dtype=bool)
    for name in names:
        if name not in slots_of:
            raise unknown_name("parameter", name, slots_of, "this problem")
        is_linear[slots_of[name]] = True
    is_linear &= ~variables.fixed

    offenders = graph.offenders(is_linear)
    if offenders.any():
        labels = ", ".join(np.array(variables.labels)[offenders])
        raise InputError(f"the right-hand side is not jointly linear in {labels}")
    return is_linear


def _no_linear_parameter(all_residuals: Sequence[Residuals]) -> InputError:
    if any(isinstance(residuals, IntegratedResiduals) for residuals in all_residuals):
        advice = "One that a hidden state holds can with hidden='unknowns'; try that"
    else:
        advice = "Make one do so, as with a rate k in place of 1 / tau"
    return InputError(
        f"no parameter enters the residuals linearly, which BiLevel needs. {advice}, or "
        "use GaussNewton"
    )
