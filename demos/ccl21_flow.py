# %% [markdown]
# # The flow on CCL21
#
# This demo makes Figures 1, 3 and 4 of Boiger, Fiedler, Hasenauer and Kaltenbacher on pdeflow's
# own vessel. Their mesh is not public, so the pictures agree in kind, not in detail.
#
#     python demos/ccl21_flow.py [--small] [--out FOLDER]

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples import ccl21

from common import figure_saver, settings

given = settings()
small, save = given.small, figure_saver(given.out)

# %% [markdown]
# ## The model and a simulated image (Figure 3)
#
# This is the example `ccl21`, written out because the demo needs its state `u`.

# %%
tissue = pf.read_mesh(ccl21.VESSEL, MPI.COMM_SELF)
V = fem.functionspace(tissue.mesh, ("Lagrange", 1))
u, v = fem.Function(V, name="u"), ufl.TestFunction(V)

box = {
    "D": (1.5e-2, 2.5e4),
    "alpha": (4.5e-5, 20.0),
    "s0": (2.5e-3, 3.0),
    "b": (2.5e-3, 1.0),
    "sigma": (2.5e-3, 3.0),
}
D, alpha, s0, b, sigma = (
    pf.Parameter(tissue.mesh, name, np.sqrt(low * high), bounds=(low, high), log=True)
    for name, (low, high) in box.items()
)
F = (D * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx - alpha * v * tissue.dx("vessel")
model, intensity, noise = pf.Steady(F, u), b + s0 * u / (1 + u), pf.LogNormal(sigma)

width = 5.0 if small else 1.0
grid = np.stack(np.meshgrid(*(np.arange(width / 2, end, width) for end in (100, 80))), axis=-1)
pixels = pf.Pixels(grid.reshape(-1, 2), width)
camera = pf.Problem(pf.Observation(model, intensity, pixels, noise=noise))
[image] = camera.simulate(ccl21.SIMULATED, seed=21)
problem = pf.Problem(pf.Observation(model, intensity, pixels, data=image, noise=noise))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.7), layout="constrained")
nodes, triangles = tissue.mesh.geometry.x.T[:2], tissue.mesh.geometry.dofmaps[0]
inside = np.isin(np.arange(len(triangles)), tissue.cells("vessel"))
left.tripcolor(*nodes, triangles, facecolors=inside, cmap="Reds", vmax=1.6, edgecolors="0.6")
left.set(title=f"A  The vessel, {len(triangles)} triangles", aspect=1, xlim=(0, 100), ylim=(0, 80))
shown = right.imshow(image.reshape(grid.shape[:2]), origin="lower", extent=(0, 100, 0, 80))
right.set(title="B  The simulated image")
figure.colorbar(shown, label="intensity")
save(figure, "ccl21-geometry")

# %% [markdown]
# ## Equilibration, then descent (Figure 1)
#
# The flow begins at u = 0, off the manifold. For a large retraction factor the state reaches the
# manifold before the parameters move, and the objective may rise meanwhile. Then it descends.

# %%
path = pf.estimate(problem, pf.Flow(mode="trajectory", retraction=1e9)).starts[0].history
time, residual = path["time"][1:], path["residual"][1:] / path["residual"][0]
arrival = time[np.argmax(residual < 0.01)]

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained", sharex=True)
axes[0].loglog(time, residual)
axes[0].set(ylabel="relative residual")
axes[1].plot(time, path["objective"][1:])
axes[1].set(ylabel="objective")
axes[2].loglog(time, path["values"][1:], label=list(box))
axes[2].set(ylabel="parameters")
axes[2].legend(loc="upper left", fontsize="small")
for axis in axes:
    axis.axvspan(time[0], arrival, color="0.9", zorder=0)
    axis.set(xlabel="artificial time r", title="equilibration (grey), then descent")
save(figure, "ccl21-phases")

# %% [markdown]
# ## Many starts (Figure 4, A and B)
#
# The paper compares with an interior-point method. Here the reduced-space Gauss-Newton method
# takes its place.

# %%
starts = 3 if small else 100
methods = {
    "flow": pf.Flow(),
    "flow, trajectory": pf.Flow(mode="trajectory", retraction=1e7),
    "Gauss-Newton": pf.GaussNewton(),
}
fits = {name: pf.estimate(problem, method, starts=starts) for name, method in methods.items()}
best = fits["flow"].objective
print(fits["flow"])

figure, panels = plt.subplot_mosaic("ABD;CCE", figsize=(13, 7.5), layout="constrained")
for (name, fit), marker in zip(fits.items(), "ox.", strict=True):
    gaps = np.sort([start.objective - best for start in fit.starts])
    panels["A"].plot(np.maximum(gaps, 1e-10), marker, fillstyle="none", label=name)
panels["A"].axhline(1e-5 * abs(best), color="0.5", linestyle=":", label="0.001% of the best")
panels["A"].set(title="A  Sorted objective values", xlabel="start", yscale="log")
panels["A"].set(ylabel="objective less the best")
panels["A"].legend()
seconds = [[start.seconds for start in fit.starts] for fit in fits.values()]
panels["B"].boxplot(seconds, tick_labels=list(fits))
panels["B"].set(title="B  Time per start", ylabel="seconds", yscale="log")

# %% [markdown]
# ## The lower bound for the retraction factor (Figure 4C)
#
# Remark 5.2 estimates it at a point (parameters, state). We draw the parameters from their box,
# and take as state the solution for other drawn parameters. CCL21 is monotone with the constant
# min(D, 1).

# %%
rng, bounds = np.random.default_rng(0), []


def draw() -> dict[str, float]:
    return {name: np.exp(rng.uniform(*np.log(limits))) for name, limits in box.items()}


while len(bounds) < (10 if small else 1000):
    problem.solve(draw())
    values = draw()
    try:
        bounds.append(pf.Flow().retraction_bound(problem, values, min(values["D"], 1.0)))
    except pf.SolveError:  # for a small D the elements undershoot, and an intensity is negative
        continue
u.x.array[:] = 0.0
positive = np.array(bounds)[np.array(bounds) > 0]
print(f"median bound {np.median(bounds):.2g}; {len(bounds) - len(positive)} are not positive")
panels["C"].hist(np.log10(positive), bins=40)
panels["C"].set(title="C  The bound of Remark 5.2", xlabel="log10 of the bound", ylabel="points")

# %% [markdown]
# ## A sweep over the retraction factor (Figure 4D)
#
# Each factor gets the same starts and at most 300 steps of the trajectory. A start is completed
# unless it failed or stalled.

# %%
factors = [1e7] if small else 10.0 ** np.arange(-1, 12, 2)
completed, converged, times = [], [], []
for factor in factors:
    method = pf.Flow(mode="trajectory", retraction=factor, max_iterations=300)
    runs = pf.estimate(problem, method, starts=2 if small else 20).starts
    ended = [run for run in runs if run.status in ("converged", "iteration limit")]
    completed.append(100 * len(ended) / len(runs))
    converged.append(100 * np.mean([r.converged and r.objective < best + 0.01 for r in runs]))
    times.append(np.percentile([run.seconds for run in ended or runs], [25, 50, 75]))
    print(f"lambda {factor:.0e}: {converged[-1]:.0f}% converged, median {times[-1][1]:.2f} s")

panels["D"].semilogx(factors, completed, "o-", label="completed")
panels["D"].semilogx(factors, converged, "x--", label="reached the optimum")
panels["D"].set(title="D  The retraction factor", ylabel="% of starts", ylim=(-5, 105))
panels["D"].legend()
low, median, high = np.transpose(times)
panels["E"].errorbar(factors, median, (median - low, high - median), fmt="o-")
panels["E"].set(xscale="log", xlabel="lambda", ylabel="seconds per start (median, quartiles)")
save(figure, "ccl21-starts")
