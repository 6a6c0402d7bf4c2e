"""Effective draws a second: lynx and hare beside emcee with SciPy's integrator, and CCL21.

    python benchmarks/sampling_speed.py [lynx] [ccl21]

The data are those under PDEFLOW_DATA, or else simulated. Everything runs on one core. The rate is
the least bulk ESS of any parameter, over the time of all draws with their warm-up. For emcee each
walker counts as a chain.

emcee starts from the Gaussian of pdeflow's fit, so a tenth of its steps serves as its warm-up. Its
density calls `odeint`, which is SciPy's fastest integrator here, with a rate in plain Python. Each
tool has the loosest tolerance, in decades, whose error in the log-density scatters by under 0.01.
"""

import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import emcee
import numpy as np
from scipy.integrate import odeint

import pdeflow as pf
from pdeflow.examples import ccl21, lynx_hare
from pdeflow.results.convergence import bulk_ess

WORLD = MPI.COMM_WORLD
MAX_SCATTER = 0.01
TOLERANCES = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7]

# For each of emcee's moves, its walkers and their steps. The chains span 50 autocorrelation times.
MOVES = {
    "its default move": (emcee.moves.StretchMove, 32, 6000),
    "DEMove": (emcee.moves.DEMove, 32, 2500),
    "KDEMove": (emcee.moves.KDEMove, 200, 400),
}


def data_file(name: str) -> str | None:
    file = Path(os.environ.get("PDEFLOW_DATA", "")) / name
    return str(file) if file.is_file() else None


def rates(state: np.ndarray, _: float, alpha: float, beta: float, gamma: float, delta: float):
    hare, lynx = state.tolist()
    return (alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx


class LogDensity:
    """The posterior of the logarithms, written out for the data and the priors of a fit."""

    def __init__(self, fit: pf.Fit, tolerance: float) -> None:
        self.times = fit.observations[0]["times"]
        self.logs = np.log([observed["data"] for observed in fit.observations]).T
        priors = [declared["prior"] for declared in fit.settings["parameters"].values()]
        self.mean, self.sd = np.array(priors)[:, :, 0].T
        self.reach = np.log(lynx_hare.RANGE)
        self.tolerance = tolerance

    def __call__(self, z: np.ndarray) -> float:
        gap = z - self.mean
        if np.abs(gap).max() > self.reach:
            return -np.inf
        values = np.exp(z)
        constants = tuple(values[:4].tolist())
        limits = {"rtol": self.tolerance, "atol": self.tolerance}
        numbers = odeint(rates, values[4:6], self.times, constants, **limits)
        if numbers.min() <= 0:
            return -np.inf
        residuals = ((np.log(numbers) - self.logs) / values[6:]).ravel()
        scores = gap / self.sd
        return -(residuals @ residuals + scores @ scores) / 2 - len(self.times) * z[6:].sum()


def loosest(log_densities: object) -> float:
    """The loosest tolerance at which `log_densities(tolerance)` is close to the accurate one."""
    exact = log_densities(1e-10)
    return next(each for each in TOLERANCES if np.std(log_densities(each) - exact) < MAX_SCATTER)


def row(name: str, logs: np.ndarray, seconds: float, reference: np.ndarray) -> None:
    """Print the rate of some draws, and how far their means are from those of other draws."""
    ess = min(bulk_ess(draws) for draws in logs)
    gaps = (logs.mean(axis=(1, 2)) - reference.mean(axis=(1, 2))) / reference.std(axis=(1, 2))
    print(
        f"| {name} | {seconds:.0f} | {ess:,.0f} | {ess / seconds:.0f} | {np.abs(gaps).max():.2f} |"
    )
    sys.stdout.flush()


def lynx() -> None:
    def build(**accuracy: float) -> pf.Problem:
        return lynx_hare.problem(WORLD, data_file("lynx_hare.csv"), **accuracy)

    fit = pf.estimate(build(), starts=10, progress=False)
    estimates = np.array(list(fit.values.values()))
    covariance = fit.covariance / np.outer(estimates, estimates)
    walkers = np.random.default_rng(0).multivariate_normal(np.log(estimates), covariance, 200)

    def of_pdeflow(tolerance: float) -> np.ndarray:
        problem = build(accuracy=tolerance)
        named = (dict(zip(fit.values, np.exp(z), strict=True)) for z in walkers)
        return np.array([problem.value(values) for values in named])

    own = loosest(of_pdeflow)
    peer = loosest(lambda tolerance: np.array(list(map(LogDensity(fit, tolerance), walkers))))

    print(
        "| sampler | seconds | least ESS | ESS a second | means differ by, sd |\n"
        + "|---" * 5
        + "|"
    )
    reference = None
    for accuracy in (own, 1e-9):
        problem = build(accuracy=accuracy)
        began = time.perf_counter()
        posterior = pf.sample(problem, fit, progress=False)
        seconds = time.perf_counter() - began
        logs = np.log(list(posterior.draws.values()))
        reference = logs if reference is None else reference
        row(f"pdeflow, accuracy {accuracy:.0e}", logs, seconds, reference)

    for name, (move, count, steps) in MOVES.items():
        sampler = emcee.EnsembleSampler(count, len(estimates), LogDensity(fit, peer), moves=move())
        start = emcee.State(walkers[:count], random_state=np.random.RandomState(0).get_state())
        began = time.perf_counter()
        sampler.run_mcmc(start, steps)
        seconds = time.perf_counter() - began
        logs = sampler.get_chain(discard=steps // 10).T
        row(f"emcee, {name}, tolerance {peer:.0e}", logs, seconds, reference)


def chemokine() -> None:
    files = {"mesh": data_file("ccl21/vessel.msh"), "data": data_file("ccl21/image.csv")}
    problem = ccl21.problem(WORLD, degree=1, **{key: file for key, file in files.items() if file})
    fit = pf.estimate(problem, starts=4, progress=False, check_mesh=False)
    began = time.perf_counter()
    posterior = pf.sample(problem, fit, draws=300, progress=False)
    print(f"\nCCL21 in {time.perf_counter() - began:.0f} s\n{posterior}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["lynx", "ccl21"]:
        {"lynx": lynx, "ccl21": chemokine}[part]()
