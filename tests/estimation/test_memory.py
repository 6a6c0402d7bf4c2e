"""A fit lets go of the points that it has left, since each holds states and sensitivities."""

import weakref

import numpy as np

import pdeflow as pf
from pdeflow.estimation.starts import Plan, StartRun
from pdeflow.objective.problem import objective_of

from cases import point_state


def test_a_start_keeps_only_its_last_points():
    point, x = point_state()
    model = pf.ODE(-pf.Parameter(point, "k", 5.0) * x, x, 1.0)
    times = np.linspace(0.1, 2, 8)
    objective = objective_of(pf.Problem(pf.Observation(model, x, times=times, data=np.exp(-times))))
    visited = []
    alive = []

    def watch():
        if not any(each() is run.path.point for each in visited):
            visited.append(weakref.ref(run.path.point))
        alive.append(sum(each() is not None for each in visited))

    run = StartRun(Plan(objective, pf.GaussNewton()), 0, objective.variables.start(), watch)
    with np.errstate(all="ignore"):  # as in `estimate`
        start, _ = run.run()
    assert start.converged
    assert len(visited) > 3
    assert max(alive) == 2  # the two ends of a step
