"""Problems that are not among the examples, written from the docs as a new user would.

Their data come from closed forms and from SciPy, and no fit starts at the true values.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import pdeflow as pf


def assert_recovers(fit, truth, relative_error):
    assert fit.converged
    assert not fit.warnings
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3 * fit.stderr[name], name
        assert fit.stderr[name] < relative_error * value, name


def assert_matches_scipy(fit, residuals, truth):
    """Compare with a fit of the independent model, whose residuals are in units of the noise."""
    scale = np.array(list(truth.values()))
    start = np.full(len(scale), 1.2)
    best = least_squares(lambda ratio: residuals(*ratio * scale), start, "3-point", xtol=1e-12)
    errors = scale * np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    for name, value, error in zip(truth, scale * best.x, errors, strict=True):
        assert fit.values[name] == pytest.approx(value, abs=0.01 * error), name
        assert fit.stderr[name] == pytest.approx(error, rel=1e-3), name
    assert fit.goodness.chi_square == pytest.approx(2 * best.cost, rel=1e-4)


# An aluminium strip in plane stress, pulled and bent at its end, in SI units.

ALUMINIUM = {"E": 70e9, "nu": 0.33}
PULL, BEND, GAUGE_NOISE = 5e7, 1e9, 2e-7
GAUGES = np.array([(x, y) for x in (0.03, 0.08, 0.13, 0.19) for y in (-0.02, 0.003, 0.02)])


def strip_displacement(E, nu):
    x, y = GAUGES.T
    along = (PULL + BEND * y) * x
    across = -nu * (PULL * y + BEND * y**2 / 2) - BEND * x**2 / 2
    return np.column_stack((along, across)) / E


def strip_problem(comm, data):
    strip = mesh.create_rectangle(comm, [[0, -0.02], [0.2, 0.02]], [8, 2])
    V = fem.functionspace(strip, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(strip), ufl.FacetNormal(strip)
    E = pf.Parameter(strip, "E", 2e11, bounds=(1e9, 1e12), log=True)
    nu = pf.Parameter(strip, "nu", 0.1, bounds=(0, 0.49))

    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
    F = ufl.inner(stress, ufl.grad(v)) * ufl.dx - (PULL + BEND * x[1]) * n[0] * v[0] * ufl.ds
    roller = pf.Dirichlet(V.sub(0), 0.0, lambda x: np.isclose(x[0], 0))
    pin = pf.Dirichlet(V.sub(1), 0.0, lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 0))
    model = pf.Steady(F, u, bcs=[roller, pin])
    noise = pf.Normal(GAUGE_NOISE)
    return pf.Problem(pf.Observation(model, u, pf.Points(GAUGES), data=data, noise=noise))


def test_elastic_moduli_from_displacements():
    data = np.random.default_rng(1).normal(strip_displacement(**ALUMINIUM), GAUGE_NOISE)
    fit = pf.estimate(strip_problem(MPI.COMM_WORLD, data), starts=3)

    assert fit.agreeing == 3
    assert_recovers(fit, ALUMINIUM, relative_error=0.02)
    assert_matches_scipy(
        fit, lambda E, nu: (strip_displacement(E, nu) - data).ravel() / GAUGE_NOISE, ALUMINIUM
    )


# Steady Navier-Stokes flow on Taylor-Hood elements: Kovasznay's wake at Re = 40, and a channel.

FLUID = {"viscosity": 0.05, "inflow": 2.0}
REYNOLDS = FLUID["inflow"] / FLUID["viscosity"]
DECAY = REYNOLDS / 2 - np.hypot(REYNOLDS / 2, 2 * np.pi)
FLOW_NOISE = 0.02
PROBES, TAPS = np.split(np.random.default_rng(2).uniform(0.1, 0.9, (40, 2)), [30])


def wake(x, y, library=np):
    fading, angle = library.exp(DECAY * x), 2 * np.pi * y
    return [1 - fading * library.cos(angle), DECAY / (2 * np.pi) * fading * library.sin(angle)]


def parabola(x, y, library=np):
    return [4 * y * (1 - y), 0 * y]


def flow_sensors(shape, velocity, pressure, degree=2):
    """Observe a flow whose boundary velocity is the unknown inflow times a known shape.

    The shape holds no unknown, so velocities tell of the viscosity only through convection.
    """
    box = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
    quadratic = basix.ufl.element("Lagrange", box.basix_cell(), degree, shape=(2,))
    linear = basix.ufl.element("Lagrange", box.basix_cell(), 1)
    W = fem.functionspace(box, basix.ufl.mixed_element([quadratic, linear]))
    w, x = fem.Function(W), ufl.SpatialCoordinate(box)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    viscosity = pf.Parameter(box, "viscosity", 0.5, bounds=(0.005, 5), log=True)
    inflow = pf.Parameter(box, "inflow", 0.7, bounds=(0.1, 5))

    momentum = viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * u, v)
    F = (momentum - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    given = inflow * ufl.as_vector(shape(x[0], x[1], ufl))
    sides = pf.Dirichlet(W.sub(0), given, lambda x: True)
    pin = pf.Dirichlet(W.sub(1), 0.0, lambda x: np.isclose(x[0], 1) & np.isclose(x[1], 0.5))
    model = pf.Steady(F, w, bcs=[sides, pin])

    rng, noise = np.random.default_rng(3), pf.Normal(FLOW_NOISE)
    velocity, pressure = rng.normal(velocity, FLOW_NOISE), rng.normal(pressure, FLOW_NOISE)
    return (
        pf.Observation(model, u, pf.Points(PROBES), data=velocity, noise=noise),
        pf.Observation(model, p, pf.Points(TAPS), data=pressure, noise=noise),
    )


@pytest.fixture
def wake_sensors():
    velocity = FLUID["inflow"] * np.column_stack(wake(*PROBES.T))
    pressure = FLUID["inflow"] ** 2 / 2 * (np.exp(2 * DECAY) - np.exp(2 * DECAY * TAPS[:, 0]))
    return flow_sensors(wake, velocity, pressure)


@pytest.fixture
def channel_sensors():
    velocity = FLUID["inflow"] * np.column_stack(parabola(*PROBES.T))
    pressure = 8 * FLUID["viscosity"] * FLUID["inflow"] * (1 - TAPS[:, 0])
    return flow_sensors(parabola, velocity, pressure)


def test_viscosity_and_inflow_of_a_wake(wake_sensors):
    assert_recovers(pf.estimate(pf.Problem(*wake_sensors)), FLUID, relative_error=0.01)


def test_convection_lets_velocities_alone_determine_the_viscosity(wake_sensors):
    velocity, _ = wake_sensors
    assert_recovers(pf.estimate(pf.Problem(velocity)), FLUID, relative_error=0.1)


def test_viscosity_and_inflow_of_a_channel(channel_sensors):
    assert_recovers(pf.estimate(pf.Problem(*channel_sensors)), FLUID, relative_error=0.03)


def test_channel_velocities_alone_leave_the_viscosity_undetermined(channel_sensors):
    velocity, _ = channel_sensors
    fit = pf.estimate(pf.Problem(velocity))

    assert fit.converged
    assert fit.remarks == {"viscosity": "not identifiable"}
    assert np.isnan(fit.stderr["viscosity"])
    assert any("viscosity" in warning for warning in fit.warnings)
    error = FLOW_NOISE / np.linalg.norm(parabola(*PROBES.T))
    assert fit.stderr["inflow"] == pytest.approx(error, rel=1e-3)
    assert abs(fit.values["inflow"] - FLUID["inflow"]) < 3 * error


def test_an_unstable_pair_of_elements_fails_at_every_start_and_says_why():
    sensors = flow_sensors(parabola, 0 * PROBES, 0 * TAPS[:, 0], degree=1)
    fit = pf.estimate(pf.Problem(*sensors), starts=4)
    assert not fit.converged
    assert all("unstable pair" in each.status for each in fit.starts)


# An SIR epidemic, with the number of infected counted every other day.

EPIDEMIC = {"beta": 0.45, "gamma": 0.15, "I0": 8.0}
POPULATION, COUNT_NOISE = 1e4, 0.08
DAYS = np.arange(2.0, 61.0, 2.0)


def infected_by_scipy(beta, gamma, I0):
    def rates(t, state):
        infections = beta * state[0] * state[1] / POPULATION
        return [-infections, infections - gamma * state[1]]

    initial = [POPULATION - I0, I0]
    return solve_ivp(rates, (0, DAYS[-1]), initial, "DOP853", DAYS, rtol=1e-11, atol=1e-11).y[1]


def epidemic_problem(comm, path):
    table, points = pf.read_table(path), pf.point_mesh(comm, 1)
    x = fem.Function(fem.functionspace(points, ("DG", 0, (3,))))
    beta = pf.Parameter(points, "beta", 1.0, bounds=(0.01, 5), log=True)
    gamma = pf.Parameter(points, "gamma", 0.5, bounds=(0.01, 5), log=True)
    I0 = pf.Parameter(points, "I0", 1.0, bounds=(0.1, 1000), log=True)

    susceptible, infected, _ = ufl.split(x)
    infections, recoveries = beta * susceptible * infected / POPULATION, gamma * infected
    rates = [-infections, infections - recoveries, recoveries]
    model = pf.ODE(rates, x, initial=(POPULATION - I0, I0, 0))
    rows = {"times": table["day"], "data": table["infected"]}
    return pf.Problem(pf.Observation(model, infected, **rows, noise=pf.LogNormal(COUNT_NOISE)))


def test_epidemic_from_a_table_to_a_report(tmp_path):
    scatter = np.random.default_rng(3).lognormal(0, COUNT_NOISE, len(DAYS))
    counts = np.round(infected_by_scipy(**EPIDEMIC) * scatter)
    path, out = tmp_path / "cases.csv", tmp_path / "run"
    np.savetxt(path, np.column_stack((DAYS, counts)), "%g", ",", header="Day,Infected", comments="")
    problem = epidemic_problem(MPI.COMM_WORLD, path)
    fit = pf.estimate(problem, starts=3, out=out)

    def residuals(beta, gamma, I0):
        return np.log(infected_by_scipy(beta, gamma, I0) / counts) / COUNT_NOISE

    assert_recovers(fit, EPIDEMIC, relative_error=0.06)
    assert_matches_scipy(fit, residuals, EPIDEMIC)

    for end in pf.profile(problem, fit, ["I0"], out=out)["I0"].interval:
        held = least_squares(lambda rates, end=end: residuals(*rates, end), [0.5, 0.2])
        assert 2 * held.cost - fit.goodness.chi_square == pytest.approx(1.96**2, abs=0.02)

    pf.report.write(pf.load(out), tmp_path / "report.html")
    assert "gamma" in (tmp_path / "report.html").read_text(encoding="utf-8")
