"""Problems whose posteriors have closed forms, or follow from dense matrices of their own."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import pdeflow as pf

import cases
from cases import WORLD

# Scalars

X = np.linspace(0, 1, 12)
NOISE = 0.1
DATA = 1 + 2 * X + np.random.default_rng(0).normal(0, NOISE, len(X))
DESIGN = np.column_stack((np.ones(len(X)), X))


def curve(make, data=DATA, comm=WORLD, x=X):
    """The formula and the noise that `make(mesh, x)` gives, with any further terms after them."""
    points = pf.point_mesh(comm, len(x))
    formula, noise, *terms = make(points, pf.per_experiment(points, x))
    return pf.Problem(pf.Observation(None, formula, data=data, noise=noise), *terms)


def line(offset=None, slope=None, comm=WORLD):
    """offset + slope x, with the options of each parameter."""

    def make(points, x):
        a = pf.Parameter(points, "offset", 1.0, **offset or {})
        b = pf.Parameter(points, "slope", 1.0, **slope or {})
        return a + b * x, pf.Normal(NOISE)

    return curve(make, comm=comm)


def gaussian_of_line(precision=(0.0, 0.0), mean=(0.0, 0.0)):
    """The mean and the covariance of (offset, slope), under independent normal priors."""
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / NOISE**2 + np.diag(precision))
    return covariance @ (DESIGN.T @ DATA / NOISE**2 + np.multiply(precision, mean)), covariance


def with_priors():
    mean, covariance = gaussian_of_line(precision=(0.05**-2, 0.2**-2), mean=(0.9, 1.5))
    moments = zip(mean, np.sqrt(covariance.diagonal()), strict=True)
    problem = line({"prior": (0.9, 0.05)}, {"prior": (1.5, 0.2)})
    return problem, dict(zip(("offset", "slope"), moments, strict=True))


def bounded(deviations):
    """The slope is at most its estimate plus some standard deviations, which may be negative."""
    mean, covariance = gaussian_of_line()
    sd = math.sqrt(covariance[1, 1])
    slope = scipy.stats.truncnorm(-np.inf, deviations, mean[1], sd)
    response = covariance[0, 1] / covariance[1, 1]
    offset_variance = covariance[0, 0] + response**2 * (slope.var() - sd**2)
    return line(slope={"bounds": (0, mean[1] + deviations * sd)}), {
        "offset": (mean[0] + response * (slope.mean() - mean[1]), math.sqrt(offset_variance)),
        "slope": (slope.mean(), slope.std()),
    }


def log_normal():
    """A factor on a log scale with log-normal noise, whose posterior is log-normal and wide."""
    data = np.array([0.8, 3.1, 1.7])

    def make(points, x):
        return pf.Parameter(points, "factor", 1.0, log=True) * x, pf.LogNormal(0.7)

    law = scipy.stats.lognorm(0.7 / math.sqrt(3), scale=np.exp(np.log(data).mean()))
    return curve(make, data, x=np.ones(3)), {"factor": (law.mean(), law.std())}


def estimated_noise():
    """A line and its sigma on a log scale: Student's t, and the root of an inverse gamma."""

    def make(points, x):
        a, b = (pf.Parameter(points, name, 1.0) for name in ("offset", "slope"))
        return a + b * x, pf.Normal(pf.Parameter(points, "sigma", 1.0, log=True))

    mean, [squares], *_ = np.linalg.lstsq(DESIGN, DATA)
    freedom = len(X) - 2
    mean_variance = squares / (freedom - 2)
    log_ratio = scipy.special.gammaln((freedom - 1) / 2) - scipy.special.gammaln(freedom / 2)
    mean_sigma = math.sqrt(squares / 2) * math.exp(log_ratio)
    deviations = np.sqrt(mean_variance * np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
    return curve(make), {
        "offset": (mean[0], deviations[0]),
        "slope": (mean[1], deviations[1]),
        "sigma": (mean_sigma, math.sqrt(mean_variance - mean_sigma**2)),
    }


def counts():
    """The rate of a few counts, uniform above zero, whose posterior is a gamma distribution."""
    data = np.array([0.0, 2.0, 1.0, 0.0])

    def make(points, x):
        return pf.Parameter(points, "rate", 1.0, bounds=(0, None)) * x, pf.Poisson()

    law = scipy.stats.gamma(data.sum() + 1, scale=1 / len(data))
    return curve(make, data, x=np.ones(4)), {"rate": (law.mean(), law.std())}


def constrained():
    """`bounded`, with a Constraint in place of the bound."""
    mean, covariance = gaussian_of_line()

    def make(points, x):
        a, b = (pf.Parameter(points, name, 1.0) for name in ("offset", "slope"))
        limit = mean[1] + 0.5 * math.sqrt(covariance[1, 1])
        return a + b * x, pf.Normal(NOISE), pf.Constraint(ufl.le(b, limit))

    return curve(make), bounded(0.5)[1]


SCALAR_CASES = {
    "priors": with_priors,
    "a bound near the estimate": lambda: bounded(0.5),
    "the estimate on a bound": lambda: bounded(-3.0),
    "a log scale": log_normal,
    "estimated noise": estimated_noise,
    "counts": counts,
    "a constraint": constrained,
}


def z_scores(draws, mean, sd):
    """The errors of the mean and the variance, each over its Monte Carlo error by ArviZ."""
    import arviz

    squares = (draws - mean) ** 2
    return [
        (draws.mean() - mean) / float(arviz.mcse(draws)),
        (squares.mean() - sd**2) / float(arviz.mcse(squares)),
    ]


# Fields


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def matern_precision(V, sd, length):
    """A M^-1 A as a dense matrix, with gamma written out for each dimension."""
    dimension = V.mesh.topology.dim
    kappa = math.sqrt(16 - 4 * dimension) / length
    variance = {
        1: 1 / (4 * kappa**3),
        2: 1 / (4 * math.pi * kappa**2),
        3: 1 / (8 * math.pi * kappa),
    }
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = dense(inner(w, v) * dx)
    operator = dense(inner(grad(w), grad(v)) * dx) + kappa**2 * mass
    operator += kappa / 1.42 * dense(inner(w, v) * ds)
    return operator @ np.linalg.solve(mass, operator) * variance[dimension] / sd**2


class Source(NamedTuple):
    """A problem with a field `f`, the space of that, and how to get its dense Gaussian."""

    problem: pf.Problem
    model: pf.Steady
    V: fem.FunctionSpace
    nodes: np.ndarray
    noise: float
    sd: float
    length: float
    scalars: dict

    def response(self):
        """The state at all nodes, by the scalars and then the field. On one rank only."""
        w, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        mass = dense(w * v * dx)
        operator = dense(0.05 * inner(grad(w), grad(v)) * dx) + mass
        loads = {"level": mass.sum(axis=1), "flux": dense(w * v * ds).sum(axis=1)}
        return np.linalg.solve(operator, np.column_stack([*map(loads.get, self.scalars), mass]))

    def matrices(self):
        """The information of the data, and the precision of the priors."""
        jacobian = self.response()[self.nodes] / self.noise
        of_scalars = np.diag([prior[1] ** -2 if prior else 0.0 for prior in self.scalars.values()])
        of_field = matern_precision(self.V, self.sd, self.length)
        return jacobian.T @ jacobian, scipy.linalg.block_diag(of_scalars, of_field)

    def covariance(self):
        return np.linalg.inv(sum(self.matrices()))

    def deviations(self, gaussian):
        """Those of a Laplace approximation, in the order of the dense matrices."""
        of_field = gaussian.std["f"].function(self.V).x.array
        return np.append([gaussian.std[name] for name in self.scalars], of_field)


def source(
    dimension, cells, sensors=12, noise=0.01, sd=2.0, length=0.4, scalars=None, degree=1, **options
):
    """-0.05 u'' + u = f + level, with a flux, where `scalars` names those two and their priors.

    The sensors are a grid of nodes, or a number of random ones.
    """
    comm = options.pop("comm", WORLD)
    bounds = options.pop("bounds", None)
    domain = cases.unit_mesh(dimension, cells, comm, **options)
    u, v = cases.state_and_test(domain, ("Lagrange", degree))
    V = u.function_space
    scalars = scalars or {}
    unknown = {
        name: pf.Parameter(domain, name, 0.1, prior=prior) for name, prior in scalars.items()
    }
    f = pf.Field(V, "f", bounds=bounds)
    F = (0.05 * inner(grad(u), grad(v)) + (u - f - unknown.get("level", 0)) * v) * dx
    if "flux" in unknown:
        F -= unknown["flux"] * v * ds
    model = pf.Steady(F, u)

    rng = np.random.default_rng(1)
    if np.ndim(sensors) == 0:
        sensors = np.unique(rng.integers(0, cells + 1, (sensors, dimension)), axis=0) / cells
    coordinates = V.tabulate_dof_coordinates()[:, :dimension]
    nodes = np.array([np.linalg.norm(coordinates - place, axis=1).argmin() for place in sensors])
    data = np.sin(4 * sensors.sum(axis=1)) + rng.normal(0, noise, len(sensors))
    seen = pf.Observation(model, u, pf.Points(sensors), data=data, noise=pf.Normal(noise))
    problem = pf.Problem(seen, pf.Matern(f, sd, length))
    return Source(problem, model, V, nodes, noise, sd, length, scalars)


BESIDE = {"level": None, "flux": (0.0, 0.3)}
