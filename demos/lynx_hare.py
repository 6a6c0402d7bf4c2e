# %% [markdown]
# # Lynx and hare: a posterior, and what it predicts
#
# Hares $H$ feed lynxes $L$, as in the equations of Lotka and Volterra:
#
# $$
# H' = (\alpha - \beta L) H, \qquad L' = (\delta H - \gamma) L.
# $$
#
# We fit the rates to 21 years of pelts, draw from their posterior, and ask how well it knows the
# next twenty years.
#
#     python demos/lynx_hare.py [--data FILE] [--small] [--out FOLDER]
#
# The Hudson's Bay Company kept such counts from 1900 to 1920. Without `--data`, they are simulated.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import pdeflow as pf
from pdeflow.examples import lynx_hare

from common import figure_saver, parse_options

options = parse_options()
save = figure_saver(options.out)

# %% [markdown]
# The chains begin at a fit, and take their first steps from its curvature. The small run has too
# few draws to be trusted, and says so.

# %%
problem = lynx_hare.problem(MPI.COMM_WORLD, options.data, accuracy=1e-6)
fit = pf.estimate(problem, starts=lynx_hare.STARTS)
size = {"draws": 150, "chains": 2, "warmup": 60} if options.small else {}
posterior = pf.sample(problem, fit, **size)
print(fit)

# %% [markdown]
# The data tell the period of the cycle well, so a faster birth of hares must go with a slower
# death of lynxes. The noise levels are skewed, and their estimates lie below their means.

# %%
figure = pf.report.marginals(fit)
save(figure, "lynx_hare_marginals")

# %%
period = 2 * np.pi / np.sqrt(posterior.draws["alpha"] * posterior.draws["gamma"])
print(f"small cycles take {period.mean():.2f} ± {period.std():.2f} years")

# %% [markdown]
# A prediction solves the model at each draw. The bands widen as the draws fall out of phase.

# %%
[model] = problem.models
years = np.linspace(0, 40, 201)
species = [pf.Observation(model, model.state[index], times=years) for index in (0, 1)]
bands = pf.predict(problem, posterior, *species)

figure, axes = plt.subplots(figsize=(10, 4), layout="constrained")
for band, observed in zip(bands, fit.observations, strict=True):
    [curve] = axes.plot(years, band.value, label=observed["name"])
    axes.fill_between(years, band.lower, band.upper, color=curve.get_color(), alpha=0.2)
    axes.plot(observed["times"], observed["data"], "o", color=curve.get_color(), markersize=4)
axes.set(xlabel="time (years)", ylabel="pelts (thousands)", title="posterior mean and 95% band")
axes.legend()
save(figure, "lynx_hare_forecast")
