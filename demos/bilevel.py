# %% [markdown]
# # Fitting ODEs without a first guess
#
# The bi-level method of Prabhu, Rangarajan and Kothare fits a model along splines through its data,
# which needs no simulation and so no good start. Shooting then removes the splines' bias.
#
#     python demos/bilevel.py [--small] [--out FOLDER]

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.examples import calcium, cstr, ethanol, kermack_mckendrick, mendes

from common import figure_saver, settings

given = settings()
save = figure_saver(given.out)
examples = {
    "a delay epidemic": (kermack_mckendrick, 0.01),
    "a reactor with a hidden state": (cstr, 0.001),
    "calcium": (calcium, 0.01),
    "Mendes": (mendes, 0.01),
    "ethanol": (ethanol, 0.01),
}
if given.small:
    examples = dict(list(examples.items())[:2])

# %% [markdown]
# ## The start, the first estimate and the fit
#
# Each row shows the first experiment of one example, with noisy data.

# %%
figure, axes = plt.subplots(
    len(examples), 3, figsize=(13, 2.6 * len(examples)), layout="constrained", sharey="row"
)
for (title, (example, noise)), row in zip(examples.items(), axes, strict=True):
    problem = example.problem(MPI.COMM_WORLD, noise=noise)
    fit = pf.estimate(problem, example.METHOD)
    print(f"{title}\n{fit}\n")
    [rows] = fit.observations
    shown = rows["coordinates"][:, 0] == 0
    stages = {"start": None, "first estimate": fit.first_estimate.values, "fit": fit.values}
    for axis, (stage, values) in zip(row, stages.items(), strict=True):
        axis.plot(rows["times"][shown], rows["data"][shown], ".", ms=2, alpha=0.4)
        axis.set(title=f"{title}: {stage}", xlabel="t", ylim=row[0].get_ylim())
        axis.set_prop_cycle(None)
        try:
            axis.plot(rows["times"][shown], problem.predict(values)[0][shown], linewidth=1)
        except pf.SolveError:
            axis.set_title(f"{title}: {stage} (diverges)")
save(figure, "bilevel-fits")

# %% [markdown]
# ## Discovery
#
# Predators and prey are counted, and their equations are unknown. Each gets a library of all
# monomials up to degree 2. `pdeflow fit esterification` is the paper's larger case.

# %%
point = pf.point_mesh(MPI.COMM_WORLD)
x = fem.Function(fem.functionspace(point, ("DG", 0, (2,))))
u, v = ufl.split(x)
times, first, noise = np.linspace(0, 15, 301), (1.0, 0.5), pf.Normal(0.01)
nature = pf.ODE([u - 0.8 * u * v, 0.6 * u * v - 1.2 * v], x, first)
[counts] = pf.Problem(pf.Observation(nature, x, times=times, noise=noise)).simulate()

terms = {"1": 1, "u": u, "v": v, "u^2": u**2, "u*v": u * v, "v^2": v**2}
unknown = pf.ODE([pf.library(point, "du/dt", terms), pf.library(point, "dv/dt", terms)], x, first)
observed = pf.Observation(unknown, x, times=times, data=counts, noise=noise)
found = pf.discover(pf.Problem(observed), threshold=0.1)
fit = pf.estimate(found.problem)
print(found, fit, sep="\n\n")

later = np.linspace(0, 30, 601)
[forecast] = pf.Problem(pf.Observation(found.model, x, times=later)).predict(fit.values)
figure, axis = plt.subplots(figsize=(9, 3.5), layout="constrained")
axis.plot(times, counts, ".", ms=3, alpha=0.5)
axis.set_prop_cycle(None)
axis.plot(later, forecast, label=["prey", "predators"])
axis.set(xlabel="t", title="the discovered model, beyond its data")
axis.legend()
save(figure, "bilevel-discovery")
