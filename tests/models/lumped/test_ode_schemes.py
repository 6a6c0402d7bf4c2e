"""The two schemes of an ODE, with and without a PETSc TS: their errors, and the work they do."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.core.points.integration import Integration
from pdeflow.core.points.run import Mode
from pdeflow.objective.problem import objective_of

from cases import point_state, predict

TIMES = np.linspace(0.05, 3.0, 60)

# Any option brings in a TS, and this one leaves it as it is.
WITH_TS = {"ts_adapt_type": "basic"}


@pytest.fixture
def runs(monkeypatch):
    """The number of steps, of factorizations and of segments of each forward run."""
    counts = []
    forward = Integration.forward

    def counted(self, *arguments, **options):
        trajectory = forward(self, *arguments, **options)
        steps = len(trajectory.step_times) - 1
        counts.append((steps, self._run.num_factorizations, self._run.num_segments))
        return trajectory

    monkeypatch.setattr(Integration, "forward", counted)
    return counts


def solution_of(model, *values):
    objective = pf.Problem(pf.Observation(model, model.state, times=TIMES))._objective
    return objective.solve(np.array(values)).solutions[model]


def logistic(**options):
    point, x = point_state()
    return pf.ODE(pf.Parameter(point, "r", 2.0) * x * (1 - x), x, 0.1, **options)


def logistic_errors(model):
    """The largest errors of the state and of its sensitivity, between the steps too."""
    [(batch, slopes)] = solution_of(model, 2.0).sensitivities()
    exact = 1 / (1 + 9 * np.exp(-2 * TIMES))
    exact_slopes = TIMES * exact * (1 - exact)
    return np.abs(batch.state - exact).max(), np.abs(slopes[:, 0] - exact_slopes).max()


def stiff_chain():
    """A slow source feeds a state that decays at once, and so stays tiny."""
    point, x = point_state(2)
    k = pf.Parameter(point, "k", 1.0)
    return pf.ODE([-k * x[0], x[0] ** 2 - 1e7 * x[1]], x, (1.0, 0.0))


@pytest.mark.parametrize("options", [None, WITH_TS])
@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize("accuracy", [1e-6, 1e-10])
def test_the_error_follows_the_accuracy(scheme, accuracy, options):
    model = logistic(scheme=scheme, accuracy=accuracy, petsc_options=options)
    assert max(logistic_errors(model)) < 100 * accuracy
    [integration] = model.dynamics._integrations.values()
    assert (integration._ts is None) == (options is None)


@pytest.mark.parametrize(("scheme", "power"), [("explicit", 5), ("implicit", 6)])
def test_the_steps_grow_as_the_order_says(runs, scheme, power):
    for accuracy in (1e-8, 1e-12):
        logistic_errors(logistic(scheme=scheme, accuracy=accuracy))
    (loose, _, _), (tight, _, _) = runs
    assert 2 < tight / loose < 1e4 ** (1 / power)


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_a_ts_has_events_and_adjoints_too(scheme):
    point, x = point_state()
    k = pf.Parameter(point, "k", 1.0)
    settings = {"scheme": scheme, "petsc_options": WITH_TS}
    refilled = pf.ODE(-k * x, x, 1.0, events=[pf.Event(x < 0.5, {x: 1.0})], **settings)
    assert predict(refilled, x, None, [1.0]) == pytest.approx(2 / np.e, rel=1e-6)
    rows = pf.Observation(pf.ODE(-k * x, x, 1.0, **settings), x, times=[1.0], data=[0.0])
    assert pf.Problem(rows).gradient()["k"] == pytest.approx(-np.exp(-2), rel=1e-6)


def test_the_sensitivities_share_the_factors_of_the_states(runs):
    logistic_errors(logistic(scheme="implicit"))
    [(steps, factorizations, _)] = runs
    assert factorizations < 1.1 * steps


def test_dear_factors_serve_many_steps(runs):
    size = 12
    rng = np.random.default_rng(0)
    matrix = rng.uniform(0, 1, (size, size)) * np.geomspace(0.1, 1e4, size)
    matrix -= np.diag(matrix.sum(axis=0))
    _, x = point_state(size)
    rates = [sum(a * x[j] for j, a in enumerate(row)) for row in matrix.tolist()]
    model = pf.ODE(rates, x, np.ones(size), scheme="implicit")
    expected = scipy.linalg.expm(matrix) @ np.ones(size)
    assert np.ravel(predict(model, x, None, [1.0])) == pytest.approx(expected, rel=1e-6)
    steps, factorizations, _ = runs[-1]
    assert factorizations < steps / 2


def test_a_stiff_model_takes_one_accurate_run(runs):
    [batch] = solution_of(stiff_chain(), 1.0).snapshots()
    assert batch.state[len(TIMES) :] == pytest.approx(np.exp(-2 * TIMES) / (1e7 - 2), rel=1e-6)
    *earlier, accurate = (steps for steps, _, _ in runs)
    assert sum(earlier) < accurate / 2


def test_a_stiff_result_is_smooth_in_the_parameters():
    model = stiff_chain()
    states = [next(solution_of(model, 1 + 1e-7 * k).snapshots()).state for k in range(8)]
    assert np.abs(np.diff(np.log(states), n=2, axis=0)).max() < 1e-11


def test_a_result_does_not_depend_on_earlier_points():
    model = stiff_chain()
    first, _, again = (next(solution_of(model, k).sensitivities())[1] for k in (1.0, 1e6, 1.0))
    assert np.array_equal(first, again)


def test_only_a_slope_that_is_round_off_takes_the_long_test():
    def evaluations_and_mask(rate):
        point, x = point_state()
        k = pf.Parameter(point, "k", 1.0)
        a = pf.Parameter(point, "a", 0.7)
        rows = pf.Observation(pf.ODE(-k * rate(x, a), x, 1.0), x, times=TIMES, data=TIMES)
        objective = objective_of(pf.Problem(rows))
        mask = objective.solve(objective.variables.start()).insensitive
        return objective.evaluations, mask.sum()

    assert evaluations_and_mask(lambda x, a: x * (1 + 1e-12 * a)) == (2, 0)
    assert evaluations_and_mask(lambda x, a: ufl.ln(ufl.exp(a * x)) / a) == (4, 1)


def test_the_test_for_round_off_is_repeated_only_where_a_fit_may_end():
    point, x = point_state()
    k = pf.Parameter(point, "k", 1.0)
    a = pf.Parameter(point, "a", 0.7)
    model = pf.ODE(-k * ufl.ln(ufl.exp(a * x)) / a, x, 1.0)
    objective = objective_of(pf.Problem(pf.Observation(model, x, times=TIMES, data=np.exp(-TIMES))))
    index = objective.variables.labels.index("k")

    def at(rate, near):
        theta = objective.variables.start()
        theta[index] = rate
        before = objective.evaluations
        there = objective.solve(theta, near)
        assert there.insensitive.tolist() == [index != 0, index != 1]
        return there, objective.evaluations - before

    first, first_solves = at(3.0, None)
    far, far_solves = at(2.0, first)
    _, last_solves = at(1.0, far)
    assert first_solves > 1
    assert far_solves == 1
    assert last_solves > 1


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_an_experiment_carries_only_the_sensitivities_that_it_has(scheme):
    """Each decays from its own amount, and a second reaction acts in the last one alone."""
    count = 5
    point, x = point_state(points=count, comm=MPI.COMM_SELF)
    k = pf.Parameter(point, "k", 1.0)
    extra = pf.Parameter(point, "extra", 0.5)
    amounts = [pf.Parameter(point, f"amount{i}", 1.0 + i) for i in range(count)]
    is_in = [pf.per_experiment(point, row) for row in np.eye(count)]
    initial = sum(amount * mask for amount, mask in zip(amounts, is_in, strict=True))
    model = pf.ODE(-(k + extra * is_in[-1]) * x, x, initial, scheme=scheme)
    experiments = np.repeat(np.arange(count), len(TIMES))
    times = np.tile(TIMES, count)
    rows = pf.Observation(model, x, times=times, experiment=experiments)
    objective = pf.Problem(rows)._objective
    solution = objective.solve(objective.variables.start()).solutions[model]
    [(_, slopes)] = solution.sensitivities()

    is_last = experiments == count - 1
    decay = np.exp(-(1 + 0.5 * is_last) * times)
    exact = {f"amount{i}": decay * (experiments == i) for i in range(count)}
    exact["k"] = -times * (1.0 + experiments) * decay
    exact["extra"] = exact["k"] * is_last
    expected = np.transpose([exact[each.name] for each in model.parameters])
    assert slopes == pytest.approx(expected, abs=1e-6)
    assert np.array_equal(slopes == 0, expected == 0)
    assert model.dynamics._integration(Mode.FORWARD, scheme == "implicit")._run.num_columns == 3


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize("onset", ["at an edge", "within a segment"])
def test_a_parameter_that_acts_only_later_gets_its_sensitivity(scheme, onset):
    point, x = point_state(2)
    t = fem.Constant(point, 0.0)
    k = pf.Parameter(point, "k", 1.0)
    late = pf.Parameter(point, "late", 2.0)
    if onset == "at an edge":
        source = ufl.conditional(t > 1, 1.0, 0.0)
        exact = np.maximum(TIMES - 1, 0)
    else:  # this underflows up to the time 0.27
        source = 200 * (1 - t) * ufl.exp(-1400 * (1 - t) ** 2)
        exact = np.exp(-1400 * (1 - TIMES) ** 2) / 14
    model = pf.ODE([-k * x[0], late * source], x, (1.0, 1.0), t, scheme=scheme)
    [(_, slopes)] = solution_of(model, 1.0, 2.0).sensitivities()
    expected = scipy.linalg.block_diag([-TIMES * np.exp(-TIMES)], [exact]).T
    assert slopes == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize(
    "age",
    [lambda t: t, lambda t: 100 - t, lambda t: t - 30],
    ids=["from the start", "toward the end", "from a switch"],
)
def test_a_fast_exponential_is_not_stepped_over(runs, scheme, age):
    point, x = point_state()
    t = fem.Constant(point, 0.0)
    k = pf.Parameter(point, "k", 1e4)
    pulse = ufl.conditional(age(t) > 0, k**2 * age(t) * ufl.exp(-k * age(t)), 0.0)
    model = pf.ODE(pulse, x, 1.0, t, scheme=scheme)
    assert predict(model, x, None, [100.0]) == pytest.approx(2.0, rel=1e-6)
    assert runs[-1][2] <= 5


@pytest.mark.parametrize("acts_elsewhere", [False, True])
def test_a_sine_that_is_switched_off_costs_no_restarts(runs, acts_elsewhere):
    point, x = point_state(2)
    t = fem.Constant(point, 0.0)
    sine = ufl.sin(20 * np.pi * t)
    window = ufl.conditional(ufl.And(t > 3, t < 3.05), 1.0, 0.0)
    model = pf.ODE([window * sine, acts_elsewhere * sine * x[1]], x, (0.0, 1.0), t)
    area = 1 / (10 * np.pi)
    expected = [area, np.exp(acts_elsewhere * area)]
    assert np.ravel(predict(model, x, None, [50.05])) == pytest.approx(expected, rel=1e-5)
    assert (runs[-1][2] > 100) == acts_elsewhere


@pytest.mark.parametrize("rate", [1e2, 1e6], ids=["explicit", "implicit"])
def test_an_initial_state_that_has_died_out_does_not_stall_a_fit(rate):
    point, x = point_state(2)
    k = pf.Parameter(point, "k", 0.7, log=True)
    first = pf.Parameter(point, "first", 2.0, bounds=(1e-3, 1e3), log=True)
    model = pf.ODE([-k * x[0], fem.Constant(point, rate) * (x[0] - x[1])], x, (1, first))
    times = np.linspace(1, 5, 12)
    for seed in range(6):
        data = np.exp(-0.5 * times) + np.random.default_rng(seed).normal(0, 0.01, len(times))
        rows = pf.Observation(model, x[1], times=times, data=data, noise=pf.Normal(0.01))
        fit = pf.estimate(pf.Problem(rows), pf.GaussNewton())
        assert fit.converged
        assert fit.values["k"] == pytest.approx(0.5, abs=0.02)
