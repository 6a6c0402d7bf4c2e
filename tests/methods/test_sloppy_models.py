"""The least-squares methods do not crawl where the data hardly determine some parameters."""

import numpy as np
import pytest
import ufl

import pdeflow as pf
from pdeflow.methods.steps.dense import DenseModel
from pdeflow.methods.steps.trust_region import TrustRadius
from pdeflow.objective.box import Box

from cases import WORLD

METHODS = [pf.Flow(), pf.Flow(direction="gauss-newton"), pf.GaussNewton()]
TIMES = np.linspace(0.25, 6, 24)


def curve_fit(formula, data, **starts):
    """A formula of the time, and of parameters that each range over ten decades."""
    rows = pf.point_mesh(WORLD, len(TIMES))
    parameters = {
        name: pf.Parameter(rows, name, value, bounds=(1e-5, 1e5), log=True)
        for name, value in starts.items()
    }
    expression = formula(pf.per_experiment(rows, TIMES), **parameters)
    return pf.Problem(pf.Observation(None, expression, data=data, noise=pf.Normal(0.05)))


@pytest.mark.parametrize("method", METHODS)
def test_curvature_that_gauss_newton_lacks_does_not_hold_up_a_flat_parameter(method):
    # The best two rates are equal, where their sensitivities are too. The offset belongs at zero.
    def formula(t, fast, slow, offset):
        return ufl.exp(-fast * t) + ufl.exp(-slow * t) + offset

    data = 2 * np.exp(-((TIMES / 2) ** 2)) - 0.05
    fit = pf.estimate(curve_fit(formula, data, fast=2.0, slow=0.1, offset=0.1), method)
    assert fit.converged
    assert fit.values["fast"] == pytest.approx(fit.values["slow"], rel=1e-3)
    assert fit.values["offset"] == 1e-5
    assert fit.starts[0].iterations < 40


def test_a_variable_that_its_bound_stops_does_not_use_up_the_radius():
    # The gradient frees the first variable, but the step takes it far beyond its bound.
    bounds = np.array([[0.0, -np.inf], [np.inf, np.inf]])
    box = Box(bounds, log=np.zeros(2, dtype=bool), start=lambda: np.ones(2))
    curvature = np.array([[0.010001, 0.1], [0.1, 1.0]])
    model = DenseModel(box, np.array([0.0, 1.0]), np.array([-1e-3, -0.5]), curvature)
    damping = np.eye(2) * model.damping_factor(np.eye(2), radius=1.0)
    assert model.landing(model.step(damping), damping) == pytest.approx([0, 1.5], abs=1e-4)


@pytest.mark.parametrize(("upper", "longest"), [(1e2, 1), (1e4, 2), (1e9, 3), (np.inf, 1)])
def test_a_logarithm_takes_long_steps_only_between_very_wide_bounds(upper, longest):
    box = Box(np.array([[1e-2], [upper]]), log=np.ones(1, dtype=bool), start=lambda: np.ones(1))
    model = DenseModel(box, np.zeros(1), np.array([-4.0]), np.eye(1))
    damping = np.eye(1) * model.damping_factor(np.eye(1), radius=100.0)
    assert 0.9 * longest < model.step(damping)[0] <= longest


@pytest.mark.parametrize("method", METHODS)
def test_many_decades_take_few_steps_and_few_tests_for_round_off(method):
    def formula(t, size, drift):
        return size * ufl.exp(-t) + 1e-6 * drift * t

    data = 1e4 * np.exp(-TIMES) + 0.01 * TIMES
    fit = pf.estimate(curve_fit(formula, data, size=1e-4, drift=1e-4), method)
    [start] = fit.starts
    assert fit.values == pytest.approx({"size": 1e4, "drift": 1e4}, rel=1e-3)
    assert start.iterations < 25
    assert start.evaluations < start.iterations + 15


@pytest.mark.parametrize(("gain", "creeps"), [(1e-6, True), (1e-4, False)])
def test_a_run_ends_if_it_gains_next_to_nothing_over_many_setbacks(gain, creeps):
    trust = TrustRadius()
    for _ in range(12):
        assert not trust.accepts(-gain, gain, trust.radius, round_off=0.0)
        assert trust.accepts(gain, gain, trust.radius, round_off=0.0)
        trust.require_progress(1e-4)
    assert trust.stalled == trust.creeps == creeps


def test_good_steps_may_gain_little_for_as_long_as_it_takes_to_leave_a_plateau():
    trust = TrustRadius()
    for _ in range(100):
        assert trust.accepts(1e-12, 1e-12, 1.0, round_off=0.0)
        trust.require_progress(1e-4)
    assert not trust.stalled


def branching(t, left, right):
    """What reaches one of two products. If both rates are fast, only their ratio is seen."""
    return left / (left + right) * (1 - ufl.exp(-(left + right) * t))


@pytest.mark.parametrize("method", [*METHODS, pf.LBFGS()])
def test_a_start_crosses_a_plateau_along_a_combination_of_parameters(method):
    data = 0.75 * (1 - np.exp(-0.4 * TIMES))
    fit = pf.estimate(curve_fit(branching, data, left=1e4, right=3e4), method)
    [start] = fit.starts
    assert fit.converged
    assert fit.values == pytest.approx({"left": 0.3, "right": 0.1}, rel=1e-2)
    assert len(start.history["objective"]) == start.iterations + 1


def test_a_start_stays_where_flat_ground_leads_to_nothing_lower():
    problem = curve_fit(branching, np.full(len(TIMES), 0.25), left=1e4, right=3e4)
    assert pf.estimate(problem).values == pytest.approx({"left": 1e4, "right": 3e4})
