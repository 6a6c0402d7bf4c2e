# %% [markdown]
# # A pumping test, and errors that persist
#
# A well draws water from a confined aquifer, and two piezometers log how the head $h$ falls:
#
# $$
# S_s h_t = \frac{k}{r} (r h_r)_r.
# $$
#
# Successive readings of one piezometer err alike. We fit the conductivity $k$ and the storage $S_s$
# twice: with independent errors, and with errors whose correlation is $e^{-|t_1 - t_2| / \tau}$.
#
#     python demos/pumping.py [--data FOLDER] [--small] [--out FOLDER]
#
# Kruseman and de Ridder (1990) give such a test, at Oude Korendijk. Without `--data`, the readings
# are simulated.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import pumping

from common import figure_saver, parse_options

options = parse_options()
save = figure_saver(options.out)

# %% [markdown]
# The first fit warns that its residuals are correlated, so that its errors are too small. The
# second takes the advice, and has the lower AIC.

# %%
fits = {}
for label, correlated in (("independent", False), ("correlated", True)):
    settings = {"data": options.data, "correlated": correlated}
    fits[label] = pf.estimate(pumping.problem, settings=settings)
    print(f"{label} errors\n{fits[label]}\n")

# %% [markdown]
# Under a correlation, a residual is the part of an error that the reading before it does not
# explain. Those of a right model are independent, and show no pattern.

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 6), layout="constrained", sharex=True, sharey="row")
for (heads, residuals), (label, fit) in zip(axes.T, fits.items(), strict=True):
    [observed] = fit.observations
    radii = observed["coordinates"][:, 0]
    for radius in np.unique(radii):
        rows = radii == radius
        minutes = observed["times"][rows] * pumping.MINUTES_A_DAY
        [curve] = heads.semilogx(minutes, observed["prediction"][rows], label=f"{radius:g} m")
        heads.plot(minutes, observed["data"][rows], ".", color=curve.get_color())
        residuals.plot(minutes, observed["residual"][rows], ".-", linewidth=0.5)
    heads.set(title=f"{label}: k = {fit.values['k']:.1f} ± {fit.stderr['k']:.1f} m/d")
    residuals.set(xlabel="time (min)")
axes[0, 0].set(ylabel="head (m)")
axes[0, 0].legend()
axes[1, 0].set(ylabel="residual")
save(figure, "pumping")
