"""One value and gradient of a recurrence as its record grows, beside the same recursion in NumPy.

    python benchmarks/recurrence_speed.py

The model is the satellite with its 21 black-box weights and an unknown initial state: 27 unknowns,
and three states measured at every step. The NumPy loop has analytic Jacobians.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

import pdeflow as pf
from pdeflow.examples import satellite

H, COMM = satellite.STEP, MPI.COMM_SELF
INERTIA, FIRST = np.array([0.0405, 0.0403, 0.0081]), np.array(satellite.FIRST)
WEIGHTS = np.hstack(
    (np.zeros((3, 1)), -0.3 * np.eye(3), np.zeros((3, 3)))
)  # damped, so not chaotic
J, K, AXES = [1, 2, 0], [2, 0, 1], [0, 1, 2]


def ours(applied: np.ndarray, data: np.ndarray, gradient: str) -> Callable[[], np.ndarray]:
    w = satellite.spin(COMM)
    first = pf.Parameter(w.function_space.mesh, "w0", FIRST)
    model = satellite.rigid_body(w, satellite.black_box(w), first, applied, gradient)
    problem = pf.Problem(pf.Observation(model, w, times=H * np.arange(len(data)), data=data))
    names = [each.name for each in model.parameters]  # w0, the weights, the inertias
    values = dict(zip(names, [FIRST, *WEIGHTS.ravel(), *INERTIA], strict=True))

    def evaluate() -> np.ndarray:
        problem._last = None  # or else it would remember the answer
        slopes = problem.gradient(values)
        return np.hstack([problem.value(values), *(slopes[name] for name in names)])

    return evaluate


def euler(w: np.ndarray, torque: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """dw/dt, and its derivatives given those of w."""
    gap, product = (INERTIA[J] - INERTIA[K]) / INERTIA, w[J] * w[K]
    rate = torque / INERTIA + gap * product
    by_state, by_inertia = np.zeros((3, 3)), np.diag(-rate / INERTIA)
    by_state[AXES, J], by_state[AXES, K] = gap * w[K], gap * w[J]
    by_inertia[AXES, J], by_inertia[AXES, K] = product / INERTIA, -product / INERTIA
    moved = by_state @ slopes
    moved[:, -3:] += by_inertia
    return rate, moved


def numpy_loop(applied: np.ndarray, data: np.ndarray) -> np.ndarray:
    w, slopes = FIRST, np.eye(3, 27)
    value, gradient = (w - data[0]) @ (w - data[0]) / 2, (w - data[0]) @ slopes
    for torque, measured in zip(applied, data[1:], strict=True):
        k1, d1 = euler(w, torque, slopes)
        k2, d2 = euler(w + H / 2 * k1, torque, slopes + H / 2 * d1)
        k3, d3 = euler(w + H / 2 * k2, torque, slopes + H / 2 * d2)
        k4, d4 = euler(w + H * k3, torque, slopes + H * d3)
        terms = np.concatenate(([1.0], w, w * np.abs(w)))
        extra = (WEIGHTS[:, 1:4] + 2 * WEIGHTS[:, 4:] * np.abs(w)) @ slopes
        for axis in AXES:
            extra[axis, 3 + 7 * axis : 10 + 7 * axis] += terms
        slopes = slopes + H * ((d1 + 2 * (d2 + d3) + d4) / 6 + extra)
        w = w + H * ((k1 + 2 * (k2 + k3) + k4) / 6 + WEIGHTS @ terms)
        value = value + (w - measured) @ (w - measured) / 2
        gradient = gradient + (w - measured) @ slopes
    return np.append(value, gradient)


def timed(evaluate: Callable[[], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    times = []
    for _ in range(repeats):
        began, result = time.perf_counter(), evaluate()
        times.append(time.perf_counter() - began)
    return statistics.median(times), result


def main() -> None:
    print("| steps | forward, ms | reverse, ms | forward, µs a step | NumPy, ms | to forward |")
    print("|---|---|---|---|---|---|")
    for steps in (250, 2_500, 25_000, 250_000):
        applied = satellite.torques(steps)
        data = np.random.default_rng(0).normal(0, 0.1, (steps + 1, 3))
        loop, expected = timed(partial(numpy_loop, applied, data), 5 if steps < 10**4 else 1)
        seconds = []
        for gradient in ("forward", "reverse"):
            took, found = timed(ours(applied, data, gradient), 21 if steps < 10**5 else 5)
            assert np.allclose(found, expected, rtol=1e-8, atol=0), "the answers differ"
            seconds.append(took)
        print(
            f"| {steps:,} | {1e3 * seconds[0]:.1f} | {1e3 * seconds[1]:.1f} "
            f"| {1e6 * seconds[0] / steps:.2f} | {1e3 * loop:.0f} | {loop / seconds[0]:.0f} |"
        )


if __name__ == "__main__":
    main()
