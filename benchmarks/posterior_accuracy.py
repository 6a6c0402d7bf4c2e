"""The posteriors beside closed forms and dense matrices.

    python benchmarks/posterior_accuracy.py [laplace] [sample]

The Laplace approximation is that of a linear model with Gaussian noise, whose exact covariance is
the inverse of a dense matrix. The error is the largest over all nodes and scalars.

The sampler makes four chains of 5,000 draws for each case. The error of each parameter's mean and
variance is divided by its Monte Carlo error, as ArviZ estimates that, and the largest is shown.
"""

import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (it loads the MPI library for DOLFINx)

import numpy as np

import pdeflow as pf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import posteriors

DRAWS = 5000

FIELDS = {
    "1-D": (1, 100, {}),
    "1-D, 200 precise sensors": (1, 600, {"sensors": 200, "noise": 1e-4}),
    "2-D": (2, 48, {"sensors": 60}),
    "2-D, beside two scalars": (2, 48, {"sensors": 60, "scalars": posteriors.BESIDE}),
    "2-D, quadratic": (2, 24, {"sensors": 60, "degree": 2}),
    "2-D, a short length": (2, 64, {"sensors": 60, "length": 0.06}),
    "2-D, 1,500 sensors": (2, 48, {"sensors": 2300}),
    "3-D": (3, 16, {"sensors": 60}),
}


def laplace() -> None:
    print(
        "| field | nodes | eigenvalues above 1 | largest error of a deviation |\n|---|---|---|---|"
    )
    for name, (dimension, cells, options) in FIELDS.items():
        case = posteriors.source(dimension, cells, **options)
        fit = pf.estimate(case.problem, pf.NewtonCG(), progress=False, check_mesh=False)
        gaussian = pf.laplace_approximation(case.problem, fit)
        errors = case.deviations(gaussian) / np.sqrt(case.covariance().diagonal()) - 1
        nodes = len(fit.values["f"].values)
        informed = np.count_nonzero(gaussian.eigenvalues > 1)
        print(f"| {name} | {nodes:,} | {informed} | {np.abs(errors).max():.2%} |", flush=True)


def sample() -> None:
    print("| posterior | least ESS | mean, in errors | variance, in errors |\n|---|---|---|---|")
    for name, make in posteriors.SCALAR_CASES.items():
        problem, moments = make()
        posterior = pf.sample(problem, pf.estimate(problem), DRAWS, progress=False)
        scores = [posteriors.z_scores(posterior.draws[key], *moments[key]) for key in moments]
        of_mean, of_variance = np.abs(scores).max(axis=0)
        least = min(posterior.ess.values())
        print(f"| {name} | {least:,.0f} | {of_mean:.1f} | {of_variance:.1f} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["laplace", "sample"]:
        {"laplace": laplace, "sample": sample}[part]()
