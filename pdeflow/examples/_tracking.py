"""The simulated measurements that the four benchmarks of Riahi and Al Qattan share."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import pdeflow as pf

SAMPLES = 200


def simulated_tracking(
    model: pf.ODE, y: fem.Function, end: float, truth: dict[str, float], noise: float, seed: int
) -> pf.Problem:
    """Half the mean squared misfit of all states at even times, each over its root mean square.

    `noise` is the standard deviation of the data's errors, as a fraction of that size.
    """
    if not noise >= 0:
        raise pf.InputError(f"the noise must be zero or more, not {noise}")
    if MPI.COMM_WORLD.rank == 0:
        print(f"No data given: simulating some with {truth} and {100 * noise:g}% noise")
    times = np.linspace(0.0, end, SAMPLES + 1)[1:]
    [clean] = pf.Problem(pf.Observation(model, y, times=times)).predict(truth)
    size = np.sqrt(np.mean(clean**2, axis=0))
    data = clean + noise * size * np.random.default_rng(seed).standard_normal(clean.shape)
    weights = 1 / (clean.size * size**2)
    return pf.Problem(pf.Observation(model, y, times=times, data=data, weights=weights))
