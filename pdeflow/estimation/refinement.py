"""Minimizes, and then makes sure that the minimum is one of the model, not of its time steps."""

import numpy as np

from pdeflow.methods.base import CONVERGED, Method, Path
from pdeflow.methods.constrained import within_constraints
from pdeflow.methods.stationarity import model_at
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective

_MOST_ROUNDS, MOST_HALVINGS = 10, 4

# Halved steps may move the estimates by a tenth of a standard error, which gains this much.
_HARMLESS_GAIN = 0.1**2 / 2


def minimize_accurately(objective: Objective, method: Method, path: Path[Evaluation]) -> str:
    """The status of a start, whose path then ends on the manifold. Collective.

    The method runs on fixed time steps. At its end they are chosen again, and it goes on until
    they stay.
    """
    return within_constraints(objective, path, lambda: _on_accurate_steps(objective, method, path))


def _on_accurate_steps(objective: Objective, method: Method, path: Path[Evaluation]) -> str:
    halvings = 0
    for attempt in range(_MOST_ROUNDS):
        status = method.minimize(objective, path)
        end = objective.settle(path.point)
        path.point = objective.adapt(end, afresh=attempt == 0) if not halvings else end
        if status.endswith("limit") or (path.point is end and status != CONVERGED):
            return status
        if path.point is not end:
            continue
        if not objective.adaptive_models or not (finer := _if_halving_matters(objective, end)):
            return _verdict(objective, end)
        if halvings == MOST_HALVINGS:
            path.warnings.append(
                "halving the time steps still moves the estimates by more than a tenth of their "
                "standard errors; give the model a smaller accuracy or dt"
            )
            return _verdict(objective, end)
        path.point, halvings = finer, halvings + 1
    return "stalled: the time steps are never accurate enough at the minimum"


def _if_halving_matters(objective: Objective, point: Evaluation) -> Evaluation | None:
    """The point on halved steps, if those have a noticeably different minimum.

    The state's accuracy alone says little of small late values or of precise data.
    """
    grids = dict(objective.grids)
    finer = objective.with_halved_steps(point)
    model = model_at(objective, point)
    model.gradient = finer.gradient
    step, gain = model.newton(lambda step, gain: False)
    if objective.is_likelihood:
        harmless = gain <= _HARMLESS_GAIN
    else:
        rows = sum(int(each.measurements.used.sum()) for each in objective.observations)
        accuracy = max(each.accuracy for each in objective.adaptive_models)
        harmless = model.length(step) <= accuracy
        harmless |= rows > 0 and gain * rows <= _HARMLESS_GAIN * 2 * abs(point.value)
    if harmless:
        objective.grids = grids
    return None if harmless else finer


def _verdict(objective: Objective, point: Evaluation) -> str:
    """`CONVERGED`, unless a parameter without any slope sits on a crest, as b = 0 does for b**2."""
    if objective.variables.fields:
        return CONVERGED
    units = np.eye(len(point.theta))[(point.gauss_newton.diagonal() == 0) & ~point.inert]
    if any(unit @ point.hessian_action(unit) < 0 for unit in units):
        return "stalled: at a saddle point, where a parameter has no slope; start it elsewhere"
    return CONVERGED
