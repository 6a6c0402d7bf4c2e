# %% [markdown]
# # Subsurface flow: a field and its uncertainty
#
# Water seeps through ground of the log-permeability $k$, and its head $u$ solves
#
# $$
# \nabla \cdot \left( e^k \nabla u \right) = 0.
# $$
#
# We estimate $k$ from the heads in 100 wells under a Matérn prior, and then ask what the wells
# leave unknown.
#
#     python demos/subsurface.py [--data FILE] [--small] [--out FOLDER]
#
# Without `--data`, the heads are simulated for ground with a channel and a lens.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import subsurface

from common import figure_saver, parse_options

options = parse_options()
save = figure_saver(options.out)

# %%
problem = subsurface.problem(MPI.COMM_WORLD, options.data, cells=20 if options.small else 64)
fit = pf.estimate(problem, pf.NewtonCG())
gaussian = pf.laplace_approximation(problem, fit)
print(fit)

# %% [markdown]
# The prior's standard deviation is 1. The wells leave over half of it everywhere, because heads do
# not change when a constant is added to $k$. Nor do they show a channel that runs along the flow.
# So the draws agree on what blocks the flow, and differ in their level and in such streaks.

# %%
estimate = fit.values["k"]
x, y = estimate.points[:, :2].T
wells = fit.observations[0]["coordinates"]
scale = {"cmap": "RdBu_r", "vmin": -2.5, "vmax": 2.5}
maps = {
    "estimate of k": (estimate, scale),
    "its standard deviation": (gaussian.std["k"], {}),
    **{f"draw {seed}": (gaussian.draw(seed)["k"], scale) for seed in (1, 2, 3)},
}

figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
panels = [*axes[0, :2], *axes[1]]
for panel, (title, (field, style)) in zip(panels, maps.items(), strict=True):
    figure.colorbar(panel.tripcolor(x, y, field.values, shading="gouraud", **style))
    panel.set(title=title, aspect="equal")
axes[0, 1].plot(*wells.T, "w.", markersize=3)
spectrum = axes[0, 2]
spectrum.semilogy(1 + np.arange(len(gaussian.eigenvalues)), gaussian.eigenvalues, ".")
spectrum.axhline(1, color="grey", linestyle="--")
spectrum.set(title="data against prior", xlabel="number", ylabel="eigenvalue")
save(figure, "subsurface")

# %% [markdown]
# The heads between the wells are known far better than the ground is.

# %%
[model] = problem.models
places = [(0.5, 0.25), (0.5, 0.5), (1.0, 0.5)]
[band] = pf.predict(problem, gaussian, pf.Observation(model, model.state, pf.Points(places)))
for place, head, error in zip(places, band.value, band.stderr, strict=True):
    print(f"head at {place}: {head:.4f} ± {error:.4f}")
