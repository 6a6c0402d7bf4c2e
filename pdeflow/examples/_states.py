"""The simulated measurements that the benchmarks of Prabhu, Rangarajan and Kothare share."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl

import pdeflow as pf


def simulated_states(
    model: pf.ODE,
    measured: ufl.core.expr.Expr,
    times: npt.ArrayLike,
    truth: dict[str, float],
    noise: float,
    seed: int,
) -> dict[str, Any]:
    """The arguments of an `Observation` of every experiment at the same times.

    `noise` is the standard deviation of the errors, as a fraction of each state's root mean square.
    Exact data are weighted by that size.
    """
    if not noise >= 0:
        raise pf.InputError(f"the noise must be zero or more, not {noise}")
    if MPI.COMM_WORLD.rank == 0:
        print(f"No data given: simulating some with {100 * noise:g}% noise")
    which, when = np.meshgrid(np.arange(model.experiment_count), times, indexing="ij")
    rows: dict[str, Any] = {"experiment": which.ravel(), "times": when.ravel()}
    [clean] = pf.Problem(pf.Observation(model, measured, **rows)).predict(truth)
    size = np.broadcast_to(np.sqrt(np.mean(clean**2, axis=0)), clean.shape)
    data = clean + noise * size * np.random.default_rng(seed).standard_normal(clean.shape)
    errors = {"noise": pf.Normal(noise * size)} if noise else {"weights": size**-2}
    return {**rows, "data": data, **errors}
