# %% [markdown]
# # Multi-step identification
#
# Figure 2 and Table I of Donati et al., and a grey-box model of a satellite. The paper gives few
# settings, so these are pdeflow's own.
#
#     python demos/multistep.py [--small] [--out FOLDER]

# %%
import contextlib
import io
import statistics
import time

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl

import pdeflow as pf
from pdeflow.examples import logistic_map, satellite

from common import figure_saver, settings

given = settings()
save = figure_saver(given.out)
world = MPI.COMM_WORLD

# %% [markdown]
# ## Figure 2: a barrier against exploding gradients
#
# Six steps of the logistic map, by plain gradient descent. Past theta = 4 the trajectory escapes.
# This case was found by search: with slightly other settings the barrier mostly does not help.

# %%
descent = pf.SteepestDescent(0.1, backtracking=False, gradient_tolerance=1e-7, max_iterations=1000)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
for name, weight, colour in (("no barrier", 0.0, "C1"), ("barrier", 3.0, "C2")):
    [start] = pf.estimate(logistic_map.problem(world, steps=6, barrier=weight), descent).starts
    print(f"{name}: theta = {start.values['theta']:.5f}, {start.status}")
    iterations = 1 + np.arange(start.iterations + 1)
    left.semilogx(iterations, start.history["values"], ".-", color=colour, label=name)
    right.loglog(iterations, start.history["gradient"], ".-", color=colour)
left.axhline(3.5, color="0.4", linestyle="--", label="truth")
left.axhspan(4, 4.1, color="0.9", label="trajectories escape")
left.set(xlabel="iteration", ylabel="theta", ylim=(3.4, 4.1))
right.set(xlabel="iteration", ylabel="size of the gradient", ylim=(1e-7, 1e7))
left.legend()
save(figure, "multistep-barrier")

# %% [markdown]
# ## What rescues a long record
#
# Fifty noisy steps, from random initial states and chaotic starts.

# %%
rng, trials = np.random.default_rng(0), 5 if given.small else 200
remedies = {"nothing": (0.0, None), "the barrier": (1.0, None), "a growing horizon": (0.0, "auto")}
draws = [(rng.uniform(3.8, 4), rng.uniform(0.1, 0.9), seed) for seed in range(trials)]
for name, (weight, horizons) in remedies.items():
    with contextlib.redirect_stdout(io.StringIO()):
        problems = [
            logistic_map.problem(world, 50, a, b, weight, 0.01, seed) for a, b, seed in draws
        ]
    ends = [pf.estimate(p, pf.GaussNewton(), horizons=horizons).values["theta"] for p in problems]
    print(f"with {name}, {np.sum(np.abs(np.subtract(ends, 3.5)) < 0.05)} of {trials} reach 3.5")

# %% [markdown]
# ## Table I: the time of a gradient
#
# The forward recursion is linear in the horizon. The paper's earlier method forms the product of
# the Jacobians between every two steps, which is cubic. That is timed here on its products alone.


# %%
def all_products(steps: int) -> None:
    jacobian = np.eye(3)
    for later in range(steps + 1):
        for earlier in range(later):
            product = jacobian
            for _ in range(later - earlier):
                product = jacobian @ product


def seconds(run, repeats: int) -> float:
    times = []
    for repeat in range(repeats):
        began = time.perf_counter()
        run(repeat)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


print(f"\n{'steps':>6} {'recursion, s':>14} {'all products, s':>16}")
for steps in (50, 100) if given.small else (50, 100, 150, 200, 250):
    applied, w = satellite.torques(steps), satellite.spin(world)
    model = satellite.rigid_body(w, ufl.zero(3), satellite.FIRST, applied, gradient="forward")
    rows = {"times": 0.1 * np.arange(steps + 1), "data": satellite.true_spin(world, applied)}
    problem = pf.Problem(pf.Observation(model, w, **rows))
    ours = seconds(lambda repeat, p=problem: p.gradient({"I1": 0.04 + 1e-4 * repeat}), 9)
    print(f"{steps:>6} {ours:>14.5f} {seconds(lambda _, n=steps: all_products(n), 1):>16.3f}")

# %% [markdown]
# ## A satellite with drag that its physics lacks
#
# Both models are fitted to one record, and then predict the spin under other torques.

# %%
t = 0.1 * np.arange(501)
new = (
    1e-3 * np.column_stack((2 * np.cos(0.4 * t), 2 * np.sin(0.6 * t), 0.4 * np.sin(0.25 * t)))[:-1]
)
truth = satellite.true_spin(world, new)
figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained", sharey=True)
for axis, title, library in zip(
    axes, ("physics alone", "with the terms found"), (False, True), strict=True
):
    problem = satellite.problem(world, library=library)
    fit = pf.estimate(problem, satellite.METHOD, horizons="auto")
    [model] = problem.models
    other = model.with_inputs(dict.fromkeys(model.inputs, new), initial=satellite.FIRST)
    values = {name: value for name, value in fit.values.items() if name != "w0"}
    predicted = satellite.predicted(other, 500, values)
    error = np.sqrt(np.mean((predicted - truth) ** 2))
    print(f"{fit}\n{title}: a new input is predicted within {error:.2g} rad/s\n")
    axis.plot(t, truth, color="0.75", linewidth=4)
    axis.plot(t, predicted, label=["w1", "w2", "w3"])
    axis.set(title=f"{title}; the truth is grey", xlabel="t (s)")
axes[0].set(ylabel="rad/s")
axes[0].legend()
save(figure, "multistep-satellite")
